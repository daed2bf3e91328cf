"""merlin.minimize_quadratic, over the ball and on the sphere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from quadratic_families import family

import merlin


@pytest.mark.parametrize("on_surface", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3, 8, 32, 100])
def test_finschis_families_to_his_accuracy(n, on_surface):
    rng = np.random.default_rng(n)
    for known in (known for _ in range(3) for known in family(n, rng, on_surface)):
        found = merlin.minimize_quadratic(known.G, known.g, known.radius, on_surface=on_surface)
        assert known.error(found.x) < 1.3e-9
        length = np.linalg.norm(found.x) / known.radius
        assert length == pytest.approx(1, abs=1e-12) if on_surface else length < 1 + 1e-12


def test_the_papers_example():
    G, g = [[5, 4], [4, 5]], [2, 3]
    ball = merlin.minimize_quadratic(G, g, 3)
    sphere = merlin.minimize_quadratic(G, g, 3, on_surface=True)
    assert (ball.case, ball.multiplier, sphere.case) == ("interior", 0, "normal")
    assert_allclose(ball.x, [0.222222, -0.777778], atol=1e-6)
    assert_allclose(sphere.x, [1.796036, -2.402968], atol=1e-6)
    assert_allclose((G + sphere.multiplier * np.eye(2)) @ sphere.x, [-2, -3])


def test_the_hard_case():
    found = merlin.minimize_quadratic(np.diag([-2.0, 1.0]), [0, 3], 2)
    assert (found.case, found.multiplier, found.fun) == (
        "hard",
        pytest.approx(2),
        pytest.approx(-5.5),
    )
    assert_allclose(np.abs(found.x), [3**0.5, 1])


@pytest.mark.parametrize(("size", "least"), [(-1.0, -2.0), (0.0, 0.0), (1.0, 2.0)])
def test_a_multiple_of_the_identity_with_no_slope(size, least):
    found = merlin.minimize_quadratic(size * np.eye(3), np.zeros(3), 2, on_surface=True)
    assert (found.fun, np.linalg.norm(found.x)) == pytest.approx((least, 2))


@pytest.mark.parametrize(
    ("G", "g", "radius", "words"),
    [
        (np.eye(3), [1, 2], 1, "n by n"),
        (np.eye(2), [1, np.nan], 1, "finite"),
        (np.eye(2), [1, 2], 0, "positive"),
        ("G", [1, 2], 1, "real numbers"),
    ],
)
def test_bad_input_is_refused(G, g, radius, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.minimize_quadratic(G, g, radius)


def test_a_hard_case_whose_newton_step_is_lost_in_rounding():
    rng = np.random.default_rng(8)
    for _ in range(2500):
        G, g, radius = rng.normal(size=(3, 3)), rng.normal(size=3), 10 ** rng.uniform(-1, 1)
        G, lowest = G + G.T, np.linalg.eigh(G + G.T)[1][:, 0]
        g -= lowest * (lowest @ g)
        found = merlin.minimize_quadratic(G, g, radius)
        assert np.linalg.norm(G @ found.x + found.multiplier * found.x + g) < 1e-7 * (1 + radius)
