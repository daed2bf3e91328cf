"""The decisions of auto, each on a problem that calls for it."""

import re
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import merlin
from merlin.minimizers import MINIMIZERS

START = [-1.2, 1.0]


def told(found, words):
    return any(words in note for note in found.notes)


def methods_in(text):
    return [word for word in re.findall(r"\w+", text) if word in MINIMIZERS and word != "auto"]


def test_it_chooses_by_what_the_problem_offers():
    runs = {
        "bfgs": merlin.minimize(rosen, START),
        "newton": merlin.minimize(rosen, START, jac=rosen_der, hess=rosen_hess),
        "leve": merlin.least_squares(lambda x: x - 1, START),
        "lbfgs": merlin.minimize(lambda x: x @ x, np.ones(500), jac=lambda x: 2 * x),
    }
    for method, found in runs.items():
        assert (found.success, methods_in(found.notes[0])) == (True, [method])
    assert runs["newton"].nhev


def test_a_quadratic_costs_about_one_gradient_a_parameter():
    weights = np.logspace(0, 3, 12)

    def calls(method):
        found = merlin.minimize(
            lambda x: weights @ x**2, np.ones(12), jac=lambda x: 2 * weights * x, method=method,
            target=1e-10,
        )  # fmt: skip
        return found.nfev + found.njev

    assert calls("auto") < 0.7 * calls("bfgs")


@pytest.mark.parametrize(
    "slip", [lambda g: g * [1, -1], lambda g: g + np.r_[0.5, 0], np.zeros_like]
)
def test_it_reports_a_wrong_gradient_and_does_without(slip):
    found = merlin.minimize(rosen, START, jac=lambda x: slip(rosen_der(x)))
    assert told(found, "disagree")
    assert found.success
    assert_allclose(found.x, [1, 1], rtol=1e-5)


def test_it_reports_a_wrong_jacobian_and_does_without():
    found = merlin.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        START,
        jac=lambda x: [[20 * x[0], 10], [-1, 0]],
    )
    assert told(found, "disagree")
    assert_allclose(found.x, [1, 1], rtol=1e-5)


@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_it_measures_noise_and_gets_down_to_it(level, seed):
    def noisy(x):
        return rosen(x) + level * (zlib.crc32(x.tobytes(), seed) / 2**31 - 1)

    found = merlin.minimize(noisy, START)
    assert "noise" in found.message
    assert rosen(found.x) < 3 * level


def test_it_does_without_derivatives_at_a_crease():
    found = merlin.minimize(lambda x: 1 + 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, START)
    assert told(found, "kink")
    assert found.success
    assert found.fun == pytest.approx(1, abs=1e-6)


def test_bfgs_takes_over_where_large_residuals_slow_leve():
    def residuals(x):
        return [x[0] + 1, 0.999 * x[0] ** 2 + x[0] - 1]

    found = merlin.least_squares(residuals, [1.0])
    slow = merlin.least_squares(residuals, [1.0], method="leve", noc=3 * found.nfev)
    assert ["leve", "bfgs"] in map(methods_in, found.notes)
    assert found.fun == pytest.approx(2, abs=1e-10)
    assert slow.status == "calls"


def test_it_does_not_leap_onto_a_plateau():
    t = np.arange(1.0, 9.0)

    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) - 40 * np.exp(-0.7 * t)) ** 2)

    found = merlin.minimize(misfit, [200.0, 0.5])
    assert len(found.notes) == 1
    assert found.success
    assert_allclose(found.x, [40, 0.7], rtol=1e-5)


def rippled(x):
    return 1 + x @ x + 20 * np.sum(np.sin(x) ** 2)


def test_it_leaves_a_minimum_for_a_deeper_one_only_if_told_to():
    found = merlin.minimize(rippled, [3.1, 2.9], explore=True)
    stayed = merlin.minimize(rippled, [3.1, 2.9])
    assert len(found.notes) > len(stayed.notes)
    assert (found.success, found.fun) == (True, pytest.approx(1))
    assert stayed.success
    assert stayed.fun > 9


def test_a_budget_that_ends_the_look_around_does_not_undo_the_success():
    def bowl(x):
        return 1 + np.sum((x - 2) ** 2)

    settled = merlin.minimize(bowl, [1.0, 5.0])
    cut = merlin.minimize(bowl, [1.0, 5.0], noc=settled.nfev + 3, explore=True)
    assert (cut.success, cut.nfev) == (True, settled.nfev + 3)


def test_an_exception_in_the_look_around_does_not_undo_the_success():
    def on_a_table(x):
        if not 250 <= x[0] <= 400:
            raise KeyError("off the table")
        return 1 + (x[0] - 320) ** 2

    found = merlin.minimize(on_a_table, [300.0], explore=True)
    assert told(found, "off the table")
    assert (found.success, found.x[0]) == (True, pytest.approx(320))


def test_a_near_minimum_of_a_function_with_no_floor_is_kept():
    found = merlin.minimize(lambda x: x[0] ** 3 - 3 * x[0], [2.0])
    assert (found.success, found.x[0]) == (True, pytest.approx(1))


def test_the_shell_prints_each_decision(shell):
    printed, notes = " ".join(shell("auto").split()), shell.session.result.notes
    assert methods_in(notes[0]) == ["leve"]
    assert all(note in printed for note in notes)


def test_a_step_that_is_short_only_beside_a_huge_x_is_no_convergence():
    found = merlin.minimize(lambda x: np.cosh(x[0] - 1e9) + np.cosh(x[1] - 2e9), [1e9 + 9, 2e9 - 7])
    assert found.success
    assert found.fun == pytest.approx(2, abs=1e-6)


def test_it_does_not_crawl_for_ever_once_f_is_zero():
    found = merlin.minimize(lambda x: x[0] ** 8 + 100 * (x[1] - x[0] ** 2) ** 2, [1.0, 2.0])
    assert found.success
    assert found.fun < 1e-12
    assert (found.status, "as good as zero" in found.message) == ("singular", True)


def bowl_in_a_box(x):
    return 5 + (x[0] - 3) ** 2 + 4 * (x[1] - x[0] + 1) ** 2 + 2 * x[2]


@pytest.mark.parametrize("seed", range(3))
def test_it_notices_a_large_noise_at_once_and_averages_over_it(seed):
    rng, calls, noticed = np.random.default_rng(seed), [], []

    def simulated(x):
        calls.append(x)
        return bowl_in_a_box(x) * (1 + 0.01 * rng.standard_normal())

    bounds = [(None, None), (None, None), (0, 5)]
    found = merlin.minimize(
        simulated, [1.0, 4.0, 1.0], bounds=bounds, callback=lambda _: noticed.append(len(calls))
    )
    assert told(found, "noise")
    assert noticed[0] < 35
    assert found.success, found.message
    assert bowl_in_a_box(found.x) - 5 < 0.05  # one noise
    assert found.nfev < 1000


def test_a_noisy_function_is_not_called_off_its_table():
    rng = np.random.default_rng(0)

    def measured(x):
        assert 250 <= x[0] <= 400
        return 1 + (x[0] - 320) ** 2 / 100 + 0.02 * rng.standard_normal()

    assert merlin.minimize(measured, [300.0]).x[0] == pytest.approx(320, abs=1.5)


def test_noise_alone_is_no_minimum():
    rng = np.random.default_rng(0)
    found = merlin.minimize(lambda x: 1 + 0.01 * rng.standard_normal(), [1.0, 2.0])
    assert not found.success
    assert "noise" in found.message


def test_a_start_on_a_wall_is_not_taken_for_noise():
    found = merlin.minimize(lambda x: 1e10 if x[0] > 1 else 1 + (x[0] + 2) ** 2, [1.0])
    assert not told(found, "noise")
    assert (found.success, found.x[0]) == (True, pytest.approx(-2))


@pytest.mark.parametrize("jac", [None, lambda x: 2 * x + 60 * np.sin(6 * x)])
def test_terms_that_cancel_to_zero_near_the_origin_are_no_plateau(jac):
    found = merlin.minimize(
        lambda x: x @ x + 20 - 10 * np.cos(6 * x).sum(), [1e-12, 3e-18], jac=jac
    )
    assert found.success, found.message
