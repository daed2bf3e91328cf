"""What every minimizer promises (docs/minimizers.md), checked across the registry."""

import math
import re
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import merlin

quick = settings(max_examples=8, derandomize=True, deadline=None, database=None)


def rosenbrock(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def bowl(x):
    """Tilted and not quite quadratic, with f = 1 at (3, 4)."""
    u, v = x[0] - 3, x[1] - 4
    return [u + 0.3 * v, v + 0.02 * u * u, 1.0]


def triples(low, high):
    return st.lists(st.floats(low, high), min_size=3, max_size=3).map(np.array)


@quick
@given(lower=triples(-2, 2), widths=triples(0, 2), shares=triples(0, 1), held=st.integers(0, 2))
def test_margins_and_fixed_parameters_hold_at_every_call(any_solve, lower, widths, shares, held):
    upper = lower + widths
    x0 = np.minimum(lower + shares * widths, upper)
    any_solve(rosenbrock, x0, bounds=list(zip(lower, upper, strict=True)), fixed=[held], noc=300)
    points = np.array(any_solve.points)
    assert ((lower <= points) & (points <= upper)).all()
    assert (points[:, held] == x0[held]).all()


@quick
@given(x0=triples(-3, 3), noc=st.integers(1, 150))
def test_the_budget_is_hard_and_the_lowest_point_comes_back(any_solve, x0, noc):
    found = any_solve(rosenbrock, x0, noc=noc)
    assert found.nfev == len(any_solve.values) <= noc
    assert found.fun == min(any_solve.values)
    assert found.fun == rosenbrock(found.x) @ rosenbrock(found.x)


def test_a_budget_that_ends_at_any_stage_keeps_the_lowest_point(solve):
    # With a stride of 7, the later budgets still end in different parts of an iteration.
    for noc in (*range(1, 30), *range(30, 101, 7)):
        found = solve(rosenbrock, [-1.2, 1.0], noc=noc)
        assert (found.fun, found.nfev) == (min(solve.values), len(solve.values))
        if found.nfev < noc:  # A larger budget would only repeat this run.
            assert found.success
            break


def test_a_budget_below_one_gradient_is_kept(solve):
    found = solve(rosenbrock, np.zeros(20), noc=5)
    assert (found.status, found.success, len(solve.values)) == ("calls", False, 5)
    assert "noc" in found.message


def test_calls_of_the_derivatives_are_counted(any_solve):
    calls = []

    def derivative(x):
        calls.append(x)
        jacobian = np.array([[1, 0.3], [0.04 * (x[0] - 3), 1], [0, 0]])
        return jacobian if any_solve.by_residuals else 2 * np.array(bowl(x)) @ jacobian

    found = any_solve(bowl, [0.5, 1.0], jac=derivative)
    assert (found.nfev, found.njev) == (len(any_solve.values), len(calls))
    assert_allclose(found.x, [3, 4], rtol=1e-5)


def test_equal_margins_fix_a_parameter(any_solve):
    found = any_solve(rosenbrock, [2.0, 2.0, 2.0], bounds=[(0, 10), (0, 10), (2, 2)])
    assert found.success
    assert_allclose(found.x, [1.188614, 1.413597, 2], atol=1e-5)


def test_a_start_outside_is_moved_onto_the_margin_with_a_warning(solve):
    with pytest.warns(UserWarning, match="onto a bound"):
        found = solve(bowl, [9.0, 1.0], bounds=[(0, 5), (0, 5)])
    assert_array_equal(solve.points[0], [5, 1])
    assert_allclose(found.x, [3, 4], rtol=1e-5)


def test_nothing_is_free(any_solve):
    found = any_solve(bowl, [1.0, 2.0], fixed=[0, 1])
    assert (found.status, found.nfev, list(found.x)) == ("fixed", 1, [1, 2])


def refuse():
    raise merlin.Undefined


def test_it_steps_back_from_where_f_is_undefined_however_that_shows(any_solve):
    def run(undefined, **options):
        def fenced(x):
            if x[0] > 3.0001 or x[1] > 4.0001 or len(any_solve.points) == 7:
                return [undefined()] * 3
            return bowl(x)

        return any_solve(fenced, [1.0, 1.0], **options).x, any_solve.points

    assert_allclose(run(lambda: math.nan)[0], [3, 4], rtol=1e-4)
    assert np.isnan(any_solve.values).any()
    x, points = run(lambda: math.nan, noc=20)
    assert len(points) > 7
    for undefined in (lambda: math.inf, lambda: 1 / 0, lambda: math.sqrt(-1), refuse):
        assert_equal(run(undefined, noc=20), (x, points))


def test_undefined_at_the_start_fails_after_one_call(solve):
    found = solve(lambda x: [math.nan], [1.0, 1.0])
    assert (found.status, found.success, found.nfev) == ("undefined", False, 1)


def test_any_other_exception_reaches_the_caller(any_solve):
    def faulty(x):
        return bowl(x) if len(any_solve.points) < 6 else {}["missing"]

    with pytest.raises(KeyError, match="missing"):
        any_solve(faulty, [1.0, 1.0])


def test_an_interrupt_keeps_the_lowest_point(any_solve):
    def interrupted(x):
        if len(any_solve.points) == 9:
            raise KeyboardInterrupt
        return rosenbrock(x)

    found = any_solve(interrupted, [-1.2, 1.0])
    assert (found.status, found.fun) == ("interrupted", min(any_solve.values))


def test_target_iterations_and_time_end_a_run(solve):
    reached = solve(bowl, [1.0, 1.0], target=1.5)
    assert (reached.status, reached.success) == ("target", True)
    assert 1 <= reached.fun <= 1.5
    counted = solve(rosenbrock, [-1.2, 1.0], iter=2)
    assert (counted.status, counted.success, counted.nit) == ("iterations", False, 2)
    timed = solve(lambda x: time.sleep(0.002) or rosenbrock(x), [-1.2, 1.0], time=0.005)
    assert (timed.status, timed.success) == ("time", False)


powers = st.integers(-40, 40)


@quick
@given(of_f=st.integers(-20, 20), of_x=st.tuples(powers, powers))
def test_units_do_not_matter(solve, of_f, of_x):
    units = 2.0 ** np.array(of_x)
    found = solve(lambda x: 2.0**of_f * np.array(bowl(x / units)), units * [1.0, 7.0])
    assert found.success, found.message
    assert_allclose(found.x / units, [3, 4], rtol=1e-5)


@pytest.mark.parametrize("powers", [(40, -40), (-40, 40), (-40, -40), (40, 40)])
def test_units_do_not_matter_at_their_extremes(solve, powers):
    units = 2.0 ** np.array(powers)
    found = solve(lambda x: np.array(bowl(x / units)) * units[0] ** 0.5, units * [1.0, 7.0])
    assert found.success, found.message
    assert_allclose(found.x / units, [3, 4], rtol=1e-5)


@quick
@given(of_f=st.integers(-20, 20), of_x=st.tuples(powers, powers))
def test_leve_has_the_same_iterates_in_any_units(of_f, of_x):
    def iterates(size, units):
        seen = []
        merlin.least_squares(
            lambda x: size * rosenbrock(x / units),
            units * [-1.2, 1.0],
            method="leve",
            callback=lambda x: seen.append(x / units),
        )
        return seen

    assert_array_equal(iterates(2.0**of_f, 2.0 ** np.array(of_x)), iterates(1.0, np.ones(2)))


@pytest.mark.parametrize("x0", [(1e-10, 1.0), (0.0, 0.0)])
def test_a_start_near_zero_is_no_trap(solve, x0):
    found = solve(lambda x: x - [3, 4], x0)
    assert found.success
    assert_allclose(found.x, [3, 4], rtol=1e-6)


def test_the_same_input_gives_the_same_run_even_if_f_alters_its_argument(any_solve):
    def careless(x):
        terms = x - 1
        x[:] = 0
        return terms

    any_solve(lambda x: x - 1, [3.0, 3.0])
    tidy = any_solve.points
    found = any_solve(careless, [3.0, 3.0])
    assert_array_equal(any_solve.points, tidy)
    assert_allclose(found.x, [1, 1], rtol=1e-6)


def test_the_message_gives_the_figure_beside_its_threshold(method):
    found = merlin.minimize(lambda x: sum(np.square(bowl(x))), [1.0, 1.0], method=method)
    assert found.success
    assert found.status in ("gradient", "x", "f")
    assert re.search(
        r"is (zero|\S+e-\d+), (below|within) ([fxg]tol =|the limit of) \d", found.message
    )


def test_a_function_with_no_floor_is_unbounded(method):
    found = merlin.minimize(lambda x: x[0] + x[1] ** 2, [1.0, 1.0], method=method)
    assert (found.status, found.success) == ("unbounded", False)


def test_a_flat_direction_is_named(method):
    found = merlin.minimize(lambda x: (x[0] - 2) ** 2 + 1, [1.0, 1.0], method=method)
    assert found.status == "singular"
    assert "x2" in found.message
    assert found.x[0] == pytest.approx(2)


def test_a_saddle_is_not_taken_for_a_minimum(method):
    def saddle(x):
        return x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + (x[0] ** 4 + x[1] ** 4) / 4

    found = merlin.minimize(saddle, [0.0, 0.0], method=method)
    assert found.success
    assert found.fun == pytest.approx(-0.5)


def test_a_saddle_of_a_sum_of_squares_is_not_taken_for_a_minimum(any_solve):
    found = any_solve(lambda x: [x[0] * x[1] - 1, (x[0] - x[1]) / 8], [0.0, 0.0])
    assert found.success, found.message
    assert found.fun < 1e-12


def test_a_point_of_inflection_is_not_taken_for_a_minimum(method):
    found = merlin.minimize(lambda x: x[0] ** 3 + x[0] ** 4, [1.0], method=method)
    assert found.x[0] == pytest.approx(-0.75, rel=1e-5)


def test_a_crease_is_not_taken_for_a_minimum(method):
    def creased(x):
        return 10 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])

    found = merlin.minimize(creased, [-1.2, 1.0], method=method, noc=5000)
    assert found.fun < 1e-6 if found.success else found.status == "calls", found.message


@pytest.mark.parametrize("method", ["auto", "bfgs", "trust", "lbfgs", "newton", "congra"])
def test_a_curved_ring_of_minima_is_a_success(method):
    def energy(x):  # of four atoms, which no turn or shift changes
        places = x.reshape(4, 3)
        inverse = np.sum((places[:, None] - places) ** 2, axis=2)[np.triu_indices(4, 1)] ** -3
        return np.sum(inverse**2 - 2 * inverse)

    start = np.r_[np.eye(3).ravel(), 1, 1, 1] + np.random.default_rng(0).normal(0, 0.1, 12)
    found = merlin.minimize(energy, start, method=method)
    assert found.success, found.message
    assert found.fun == pytest.approx(-6, abs=1e-9)


def test_an_inflection_beside_a_bowl_is_not_taken_for_a_minimum(method):
    found = merlin.minimize(
        lambda x: x[0] ** 3 + x[1] ** 2, [1.0, 1.0], bounds=[(-1, 2)] * 2, method=method
    )
    assert found.fun == pytest.approx(-1)


@pytest.mark.parametrize("x0", [(5.0, 5.0), (0.0, 10.0)])
@pytest.mark.parametrize("hess", [None, lambda x: 2 * np.eye(2)], ids=["plain", "hessian"])
def test_the_zero_of_a_wrong_gradient_is_not_taken_for_a_minimum(method, hess, x0):
    found = merlin.minimize(
        lambda x: sum((x - [1, 2]) ** 2),
        x0,
        jac=lambda x: 2 * (x - [1, 3]),
        hess=hess,
        method=method,
    )
    assert found.fun < 1e-10 if found.success else "gradcheck" in found.message


def test_a_wrong_gradient_does_not_hold_a_run_at_a_margin(method):
    found = merlin.minimize(
        lambda x: sum((x - [1, 2]) ** 2),
        [0.0, 0.0],
        jac=lambda x: -2 * (x - [1, 2]),
        bounds=[(0, 5)] * 2,
        method=method,
    )
    assert found.fun < 1e-10 if found.success else "gradcheck" in found.message


@pytest.mark.parametrize(
    "tail", [lambda x: 1 / x[0], lambda x: math.exp(-x[0])], ids=["1/x", "exp"]
)
def test_a_slope_that_never_ends_is_no_success(method, tail):
    assert not merlin.minimize(tail, [1.0], bounds=[(0.1, None)], method=method, noc=5000).success
