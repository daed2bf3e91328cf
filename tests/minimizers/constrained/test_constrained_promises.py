"""What every minimizer promises holds under constraints too, and the verdicts are true."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import merlin

INF = np.inf
ON_CIRCLE = np.array([2, 1]) / math.sqrt(5)
quick = settings(max_examples=10, derandomize=True, deadline=None, database=None)


def distance(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


def disc(scale=1.0, units=1.0):
    return NonlinearConstraint(lambda x: scale * np.sum((x / units) ** 2), -INF, scale)


@pytest.fixture(params=["auto", "interior"], scope="module")
def minimize(request):
    return partial(merlin.minimize, method=request.param)


@pytest.mark.parametrize("method", ["auto", "bfgs", "interior"])
@pytest.mark.parametrize("noc", [1, 2, 5, 9, 14, 23, 60])
def test_margins_and_budget_hold_and_the_best_point_comes_back(method, noc):
    points, asked = [], []
    found = merlin.minimize(
        lambda x: points.append(x) or distance(x),
        [0.8, 3.0],
        method=method,
        bounds=[(0, 0.8), (0, 3)],
        constraints=NonlinearConstraint(lambda x: asked.append(x) or x @ x, -INF, 1),
        noc=noc,
    )
    assert found.nfev == len(points) <= noc
    assert all(0 <= x[0] <= 0.8 and 0 <= x[1] <= 3 for x in points + asked)
    if feasible := [distance(x) for x in points if x @ x <= 1]:
        assert found.feasible
        assert found.fun <= min(feasible) + 1e-9
    else:
        assert found.violation <= min(x @ x for x in points) - 1 + 1e-9
        assert found.feasible or "no point was feasible" in found.message


powers = st.integers(-40, 40)


@quick
@given(of_f=powers, of_row=powers, of_x=st.tuples(powers, powers))
def test_units_do_not_matter(minimize, of_f, of_row, of_x):
    units = 2.0 ** np.array(of_x)
    found = minimize(
        lambda x: 2.0**of_f * distance(x / units),
        units * [3, 0.5],
        constraints=disc(2.0**of_row, units),
    )
    assert found.success, found.message
    assert_allclose(found.x / units, ON_CIRCLE, rtol=1e-5)


@pytest.mark.parametrize("x0", [(0, 0), (1e-10, 1e-10), (1e-100, 0.5), (1e6, -1e6)])
def test_the_start_is_no_guide_to_the_scale(minimize, x0):
    found = minimize(distance, x0, constraints=disc())
    assert found.success, found.message
    assert_allclose(found.x, ON_CIRCLE, rtol=1e-5)


def test_a_constraint_on_a_tiny_start_does_not_vouch_for_its_scale(minimize):
    found = minimize(distance, [1e-30, 0.5], constraints=["x1 >= 0", "x2 <= 0.5"])
    assert_allclose(found.x, [2, 0.5], rtol=1e-6)


def test_a_large_parameter_that_matters_in_its_last_digits(minimize):
    origin = np.array([1.7e9, 0])
    found = minimize(
        lambda x: distance(x - origin),
        origin + 0.3,
        constraints=NonlinearConstraint(lambda x: np.sum((x - origin) ** 2), 0, 1),
    )
    assert found.success, found.message
    assert_allclose(found.x - origin, ON_CIRCLE, atol=2e-3)


def test_a_run_stays_in_its_well_and_on_its_table(minimize):
    def wells(x):
        assert 280 < x[0] < 320
        return -math.exp(-(((x[0] - 302) / 3) ** 2)) + (x[1] - 2) ** 2 / 100

    found = minimize(wells, [300, 1.4], constraints="x2 <= 1.5")
    assert_allclose(found.x, [302, 1.5], rtol=1e-6)


@pytest.mark.parametrize("place", ["f", "constraint"])
def test_it_steps_back_from_undefined_points(minimize, place):
    refused = []

    def fenced(routine, x):
        if x[0] > 0.9:
            refused.append(x)
            raise merlin.Undefined
        return routine(x)

    f, c = distance, disc().fun
    found = minimize(
        (lambda x: fenced(f, x)) if place == "f" else f,
        [0.1, 0.1],
        constraints=NonlinearConstraint(c if place == "f" else lambda x: fenced(c, x), 0, 1),
    )
    assert refused
    assert_allclose(found.x, ON_CIRCLE, rtol=1e-5)


def test_an_exception_in_a_constraint_reaches_the_caller(minimize):
    with pytest.raises(KeyError):
        minimize(distance, [0, 0], constraints={"type": "eq", "fun": lambda x: {}[0]})


@pytest.mark.parametrize(
    ("constraints", "bounds", "named"),
    [
        (["x1 + x2 >= 3", "x1 - x2 <= 50", "x1 + x2 <= 1"], None, ["x2 >= 3", "x2 <= 1"]),
        (["x1^2 + x2^2 <= 1", "x1 - x2 <= 50", "x1 + x2 >= 3"], None, ["^2 <= 1", "x2 >= 3"]),
        (["x1 + x2 >= 3", "x1 - x2 <= 50"], (0, 1), ["x2 >= 3", "bounds of"]),
        (["x1^2 + x2^2 = -1"], None, ["= -1"]),
    ],
)
def test_infeasible_names_the_constraints_that_conflict(minimize, constraints, bounds, named):
    found = minimize(distance, [0.5, 0.2], bounds=bounds, constraints=constraints)
    assert (found.status, found.success, found.feasible) == ("infeasible", False, False)
    assert found.violation > 0.1
    assert all(part in found.message for part in named), found.message
    assert "<= 50" not in found.message


@pytest.mark.parametrize(
    ("f", "x0", "constraints", "least"),
    [
        (lambda x: x[1], [0, 1], "x1^2 + x2^2 = 1", -1),
        (lambda x: -x.prod(), [0, 0, 0], ["x1 + x2 + x3 <= 3", "x1>=0 and x2>=0 and x3>=0"], -1),
        (lambda x: x[0] ** 3 + x[1], [0, 0], ["x2 >= 0", "x1 >= -1"], -1),
    ],
    ids=["maximum", "level on every axis", "inflection"],
)
def test_a_stationary_point_is_not_taken_for_a_minimum(minimize, f, x0, constraints, least):
    found = minimize(f, x0, constraints=constraints)
    assert found.success, found.message
    assert found.fun == pytest.approx(least)


@pytest.mark.parametrize("wrong", ["gradient", "jacobian"])
def test_wrong_derivatives_are_noticed(minimize, wrong):
    found = minimize(
        distance,
        [0.1, 0.1],
        jac=lambda x: 2 * (x - [2, 1 + (wrong == "gradient")]),
        constraints=NonlinearConstraint(
            lambda x: x @ x, 0, 1, jac=lambda x: x * [2, 2 + (wrong == "jacobian")]
        ),
    )
    assert any("disagree" in note for note in found.notes)
    assert_allclose(found.x, ON_CIRCLE, rtol=1e-5)


@pytest.mark.parametrize(
    "f",
    [lambda x: -x[0], lambda x: math.exp(-x[0]), lambda x: 1 / x[0]],
    ids=["line", "exp", "1/x"],
)
def test_no_finite_minimum_is_no_success(minimize, f):
    found = minimize(f, [1, 1], bounds=(0.1, None), constraints="x1 = 2*x2", noc=2000)
    assert not found.success, found.message


def test_a_likelihood_that_only_levels_off_is_no_success(minimize):
    def separated(x):
        return 5 + np.logaddexp(0, -x[0] - x[1]) + (x[0] - x[1]) ** 2 + (x[2] - 2) ** 2

    found = minimize(separated, [0, 0, 0], constraints="x3^2 <= 1")
    assert not found.success
    assert "no finite minimum" in found.message


def test_the_check_does_not_leave_a_well_whose_floor_is_zero(minimize):
    found = minimize(
        lambda x: np.sum((x - 5) ** 2 / 2 - (x - 5) ** 4 / 4), [5.4, 4.5], constraints="x1*x2 <= 90"
    )
    assert found.success
    assert_allclose(found.x, [5, 5], rtol=1e-6)


def test_a_minimum_that_is_not_unique_is_called_so(minimize):
    found = minimize(lambda x: x.sum(), [2, 2], constraints=LinearConstraint([1, 1], 1, INF))
    assert (found.status, found.success, found.fun) == ("singular", True, pytest.approx(1))


def test_values_printed_to_eight_digits(minimize):
    found = minimize(
        lambda x: float(f"{distance(x):.7e}"),
        [0.3, 0.3],
        constraints=NonlinearConstraint(lambda x: float(f"{x @ x:.7e}"), 0, 1),
    )
    assert found.success, found.message
    assert_allclose(found.x, ON_CIRCLE, atol=2e-3)


def test_a_pole_excuses_no_violation(minimize):
    row = NonlinearConstraint(lambda x: x[0] / (x[1] - 1), 1, 1)
    found = minimize(lambda x: x[0] ** 2, [1, 3], constraints=row, noc=1500)
    assert found.feasible
    assert abs(row.fun(found.x) - 1) < 1e-4
