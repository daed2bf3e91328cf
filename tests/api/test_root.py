"""`merlin.root` and `solve`: success means a root."""

import numpy as np
import pytest

import merlin


def freudenstein_roth(x):
    return np.array(
        [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]]
    )


def powell_singular(x):
    return [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]


def single(x):
    x = x.astype(np.float32)
    return [x[0] ** 2 + x[1] ** 2 - 7, x[0] - 3 * x[1]]


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_minimum_is_no_root_and_other_starts_find_one(unit):
    stuck = merlin.root(lambda x: unit * freudenstein_roth(x), [0.5, -2], starts=1)
    assert not stuck.success
    assert "only a minimum" in stuck.message
    found = merlin.root(lambda x: unit * freudenstein_roth(x), [0.5, -2])
    assert (found.success, found.status) == (True, "root")
    assert found.x == pytest.approx([5, 4], rel=1e-12)
    assert "root found" in str(found)


@pytest.mark.parametrize(
    ("equations", "start", "right", "error"),
    [
        (lambda x: x**2 - 2, [1], [2**0.5], 1e-15),
        (np.sin, [0.5], [0], 1e-15),
        (lambda x: x**2, [3], [0], 1e-8),
        (lambda x: (x - 1.1) ** 2, [3], [1.1], 1e-7),
        (lambda x: (x - 1.1) ** 3, [3], [1.1], 1e-5),
        (lambda x: np.exp(x) - 1 - 1e-10, [1], [1e-10], 1e-15),
        (lambda x: np.sin(x + np.pi), [0.5], [0], 1e-15),
        (lambda x: x * np.exp(-x), [2], [0], 1e-15),
        (lambda x: np.log(x - 2), [1], [3], 1e-15),
        (lambda x: x * 1e19 - 1.6, [1], [1.6e-19], 1e-33),
        (lambda x: [1e-9 * (x[0] ** 2 - 2), 1e9 * (x[1] ** 3 - 8)], [1, 1], [2**0.5, 2], 1e-12),
        (lambda x: [1e-6 * (x[0] * x[1] - 2), 1e6 * (x[0] - 2 * x[1])], [3, 3], [2, 1], 1e-12),
        (powell_singular, [3, -1, 0, 1], [0, 0, 0, 0], 1e-7),
        (single, [1, 1], [3 * 0.7**0.5, 0.7**0.5], 1e-6),
    ],
)  # fmt: skip
def test_roots_of_many_kinds(equations, start, right, error):
    found = merlin.root(equations, start)
    assert found.success, found.message
    assert found.x == pytest.approx(right, abs=error, rel=0)


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        (lambda x: x**2 + 1e-20, [1]),
        (lambda x: x**2 + 1, [1e12]),
        (lambda x: (x - 1.7e9) ** 2 + 1, [1.7e9 + 100]),
        (lambda x: np.exp(-x) / (1 + x**2) + 1e-200, [1]),
        (lambda x: 1 / x, [1]),
        (lambda x: np.where(x > 2, 1.0, -1.0) + x - 2, [1]),
        (lambda x: [x[0] - 1e-20, x[0] + 1e-20], [1]),
        (lambda x: [1e9 * (x[0] - 1), 1e-9 * (x[1] ** 2 + 1)], [3, 3]),
        (lambda x: np.nan, [1]),
    ],
)
def test_what_only_looks_like_a_root(equations, start):
    found = merlin.root(equations, start, starts=2, iter=80)
    assert not found.success, found.message


def test_an_underflow_is_no_root_but_the_edge_of_a_level_stretch_is():
    assert not merlin.root(lambda x: np.exp(-(x**2)), [1], starts=6, iter=5).success
    assert merlin.root(lambda x: np.maximum(x - 2, 0), [5]).success


@pytest.mark.parametrize("method", ["hybr", "lm", "krylov", "bfgs"])
def test_scipys_call(method):
    def both(x, a):
        return [x[0] ** 2 - a, x[0] * x[1] - 1], [[2 * x[0], 0], [x[1], x[0]]]

    heard = []
    found = merlin.root(both, [1, 1], (4,), method, True, 1e-10, lambda x, f: heard.append(f))
    assert found.success
    assert found.x == pytest.approx([2, 0.5])
    assert found.fun == pytest.approx([0, 0], abs=1e-9)
    assert heard[0].shape == (2,)


def test_bounds_and_noc_hold_for_all_the_starts():
    seen = []
    found = merlin.root(lambda x: seen.append(x[0]) or x**2 - 4, [0.5], bounds=(-1, 1), noc=60)
    assert (found.success, found.status) == (False, "calls")
    assert found.nfev == len(seen) == 60
    assert np.abs(seen).max() <= 1


def test_solve_at_the_prompt(folder):
    session = merlin.Session()
    assert session.run("solve x^2 + y^2 = 25, max(x, 0) - y = 1").success
    assert session.x == pytest.approx([4, 3])
    session.run("save s.session")
    session = merlin.Session()
    session.run("restore s.session; point x -3 y -3")
    assert session.run("solve").success
    assert session.x == pytest.approx([-(24**0.5), -1])
    assert not session.run("solve x^2 = -1").success


@pytest.mark.parametrize(
    ("text", "complaint"),
    [("", "give the equations"), ("x = 1,", "missing"), ("x = 1,5", "decimal"), ("x < 1", "one =")],
)
def test_solve_names_a_slip(text, complaint):
    with pytest.raises(merlin.MerlinError, match=complaint):
        merlin.Session().run(f"solve {text}")
