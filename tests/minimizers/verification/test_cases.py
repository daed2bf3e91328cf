"""Problems of kinds that are known to trip optimizers, put to every method at its defaults."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import merlin


def test_tiny_values_pass_no_absolute_tolerance(solve):
    t, truth = np.linspace(1, 2, 100), [1.2e-8, 1.4, 0.11]

    def peak(p):
        return p[0] * np.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2))

    found = solve(lambda p: peak(p) - peak(truth), [1.5e-8, 1.6, 0.2])
    assert found.success
    assert_allclose(np.abs(found.x), truth, rtol=1e-5)


def test_a_huge_offset(solve):
    t = 2.442e9 + 2000.0 * np.arange(-15, 16)
    data = 25 * np.exp(-((t - 2.442e9) ** 2) / (2 * 12000.0**2))

    def misfit(p):
        area, centre, width = p
        height = area / (width * math.sqrt(2 * math.pi))
        return height * np.exp(-((t - centre) ** 2) / (2 * width**2)) - data

    found = solve(misfit, [7e5, 2.442e9 + 1000, 11000.0])
    assert found.success
    assert found.x[0] == pytest.approx(751988.48, rel=1e-6)


def test_infinite_on_a_margin(method):
    found = merlin.minimize(lambda x: x[0] - math.log(x[0]), [5], bounds=[(0, 10)], method=method)
    assert found.success
    assert found.x[0] == pytest.approx(1, rel=1e-5)


def test_the_best_point_of_a_kink_is_kept(method):
    seen = []

    def size(x):
        seen.append(abs(x[0]))
        return seen[-1]

    found = merlin.minimize(size, [1.1], jac=np.sign, method=method)
    assert found.fun == min(seen) < 1e-8


def test_no_call_leaves_the_box_from_its_corner(solve):
    found = solve(lambda x: x, [0.6, 20.0], bounds=[(0, 0.6), (0, 20)])
    points = np.array(solve.points)
    assert ((points >= 0) & (points <= [0.6, 20])).all()
    assert found.success
    assert_allclose(found.x, [0, 0], atol=1e-6)


def test_a_start_on_a_margin_leaves_it(method):
    found = merlin.minimize(lambda x: x[0] ** 2 - 3, [4.0], bounds=[(0, 4)], method=method)
    assert found.success
    assert found.x[0] == pytest.approx(0, abs=1e-5)


def test_a_margin_met_on_the_way_does_not_hold(solve):
    found = solve(lambda x: x, [1.0, 1.0], bounds=[(-0.3, None)] * 2)
    assert found.success
    assert_allclose(found.x, [0, 0], atol=1e-6)


@pytest.mark.parametrize("x0", [(0.0, 0.0), (0.75, 0.75)])
def test_least_squares_at_a_margin(solve, x0):
    found = solve(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], x0, bounds=[(None, 0.75)] * 2)
    assert found.success
    assert_allclose(found.x, [0.75, 0.5625], atol=1e-6)


@pytest.mark.parametrize("rounded", [lambda f: round(f, 6), np.float32], ids=["six", "float32"])
def test_a_rounded_objective(method, rounded):
    found = merlin.minimize(lambda x: rounded(sum((x - [1, 2]) ** 2)), [0, 0], method=method)
    assert found.success
    assert_allclose(found.x, [1, 2], atol=2e-3)


def test_a_function_near_underflow_is_no_success(method):
    found = merlin.minimize(lambda x: 1e-320 * (1 + (x[0] - 3) ** 2), [1.0], method=method)
    assert not found.success
    assert "multiply" in found.message


def test_residuals_whose_squares_underflow_are_refused():
    with pytest.raises(merlin.MerlinError, match="underflow"):
        merlin.least_squares(lambda x: 1e-200 * (x - 3), [1.0, 1.0])


def test_a_large_constant_loosens_no_test(method):
    def raised(x):
        return 1e10 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    found = merlin.minimize(raised, [-1.2, 1.0], method=method)
    assert found.fun - 1e10 < 2e-3


@pytest.mark.parametrize(
    "residuals",
    [
        lambda x: [x[0] - 1, x[1] ** 2 - 1, x[1]],
        lambda x: [x[0] + x[1] - 1, (x[0] - x[1]) ** 2 - 1, x[0] - x[1]],
        lambda x: [x[0] - 1, (x[0] * x[1]) ** 2 - 1, x[1]],
    ],
    ids=["on an axis", "oblique", "late"],
)
def test_a_saddle_of_a_sum_of_squares_is_left(solve, residuals):
    found = solve(residuals, [0.0, 0.0])
    assert found.success, found.message
    assert found.fun < 0.75 + 1e-8


def test_residuals_that_only_level_off_have_no_minimum(solve):
    assert not solve(lambda x: [math.exp(-x[0]), 1.0], [1.0], noc=3000).success


def test_an_axis_that_is_flat_by_itself_may_lead_down_with_another(method):
    found = merlin.minimize(
        lambda x: x[1] * (x[1] + x[0]), [0.0, 0.0], bounds=(-1, 1), method=method
    )
    assert (found.success, found.fun) == (True, pytest.approx(-0.25))


def test_a_plateau_beside_a_wall_is_named(method):
    found = merlin.minimize(
        lambda x: np.sum(np.maximum(x - 5, 0) ** 2) + 1, [3.0, 2.0], method=method
    )
    assert (found.status, found.fun) == ("singular", 1)
    assert "plateau" in found.message


@pytest.mark.parametrize("method", ["auto", "bfgs", "newton", "lbfgs", "trust", "quadra"])
def test_a_parameter_that_f_ignores_is_not_sent_far_away(method):
    seen = []
    merlin.minimize(lambda x: seen.append(x[1]) or (x[0] - 1) ** 2, [3.0, 2.0], method=method)
    assert np.abs(seen).max() <= 10


def test_a_zero_near_which_f_always_curves_down_somewhere():
    def f(x):
        terms = np.r_[x[:10] ** 3 - x[1:11] * x[2:12], x[10] - x[0], x[11] - x[1]]
        return terms @ terms

    def gradient(x):
        return np.array([f(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(12)])

    found = merlin.minimize(f, np.full(12, 1000.0), jac=gradient, noc=3000)
    assert (found.success, found.fun < 1e-20) == (True, True), found.message


@pytest.mark.parametrize("nudge", [0, 5e-9])
def test_the_tip_of_a_cone_with_concave_sides(method, nudge):
    def ackley(x):
        radius, ripple = np.sqrt(np.mean(x * x)), np.mean(np.cos(2 * np.pi * x))
        return 20 + np.e - 20 * np.exp(-0.2 * radius) - np.exp(ripple)

    found = merlin.minimize(ackley, np.full(4, 0.2 * (1 + nudge)), method=method)
    assert found.success, found.message
    assert found.fun < 1e-8


def test_equations_that_miss_each_other_have_no_root():
    found = merlin.least_squares(lambda x: x[0] - 1.7e9 - np.arange(2), [1.6e9], method="hybrid")
    assert found.status != "root"
    assert "not a root" in found.message
