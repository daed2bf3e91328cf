"""Problems with constraints whose answers are known, in each of the forms that state them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import logsumexp, xlogy

import merlin
from merlin.engine.result import Point
from merlin.minimizers import MINIMIZERS

INF = np.inf
# Problem 71 of Hock and Schittkowski (1981).
HS71 = {"x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4}
HS71_X, HS71_MULTIPLIERS = [1, 4.7429996, 3.8211500, 1.3794083], [0.5522937, -0.1614686]


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def distance(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


@pytest.mark.parametrize(
    "constraints",
    [
        ["x1*x2*x3*x4 >= 25", "x1^2 + x2^2 + x3^2 + x4^2 = 40"],
        NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [INF, 40]),
        [
            {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
            {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
        ],
    ],
    ids=["formulas", "object", "dictionaries"],
)
def test_each_form_gives_the_minimum_and_its_multipliers(constraints):
    ours = merlin.minimize(hs71, **HS71, constraints=constraints)
    theirs = optimize.minimize(
        hs71, **HS71, constraints=constraints, method=merlin.scipy_method("sqp")
    )
    for found in (ours, theirs):
        assert found.success, found.message
        assert found.violation <= 1e-9
        assert "violation" in found.message
        assert_allclose(found.x, HS71_X, rtol=1e-6)
        assert_allclose(found.multipliers, HS71_MULTIPLIERS, rtol=1e-5)


def test_a_call_written_for_slsqp_works_unchanged():
    found = merlin.minimize(
        lambda x: (distance(x), 2 * (x - [2, 1])),
        [0, 0],
        method="SLSQP",
        jac=True,
        constraints={"type": "ineq", "fun": lambda x: 1 - x.sum()},
        tol=1e-8,
        options={"maxiter": 100, "ftol": 1e-9, "eps": 1e-7},
    )
    assert found.success
    assert_allclose(found.x, [1, 0], atol=1e-8)
    assert_allclose(found.jac, [-2, -2], rtol=1e-6)


def test_the_callback_of_trust_constr_may_stop_a_run():
    found = merlin.minimize(
        hs71,
        **HS71,
        method="trust-constr",
        constraints="x1^2 + x2^2 + x3^2 + x4^2 = 40",
        callback=lambda x, state: state.nit == 2,
    )
    assert (found.status, found.nit) == ("interrupted", 2)


def test_a_function_may_give_no_rows():
    found = merlin.minimize(distance, [0, 0], constraints={"type": "eq", "fun": lambda x: x[:0]})
    assert_allclose(found.x, [2, 1], rtol=1e-6)


def test_too_many_parameters_are_refused_at_once():
    n = 200_000
    total = LinearConstraint(np.ones(n), 0, 0)
    with pytest.raises(merlin.MerlinError, match="use interior"):
        merlin.minimize(np.sum, np.zeros(n), method="sqp", constraints=total)


def test_a_multiplier_is_the_change_of_f_for_a_unit_of_the_limit():
    def solved(limit):
        return merlin.minimize(distance, [0, 0], constraints=[f"x1^2 + x2^2 <= {limit}", "x1 <= 9"])

    slope = (solved(1.001).fun - solved(0.999).fun) / 0.002
    assert_allclose(solved(1).multipliers, [slope, 0], rtol=1e-5)


@pytest.mark.parametrize("method", [name for name in MINIMIZERS if not MINIMIZERS[name].is_search])
def test_no_method_ignores_a_constraint(method):
    found = merlin.least_squares(
        lambda x: x - [2, 1], [0.1, 0.2], method=method, constraints="x1^2 + x2^2 <= 1", noc=1500
    )
    assert found.success, found.message
    assert_allclose(found.x, np.array([2, 1]) / math.sqrt(5), rtol=1e-6)
    assert ("augmented Lagrangian" in found.message) == (method not in ("auto", "sqp", "interior"))


def test_a_plug_in_runs_inside_an_augmented_lagrangian():
    def compass(evaluator, start, settings):
        (x, f), step = start, 0.25
        while step > 1e-7:
            trials = [x + step * d for d in np.vstack([np.eye(2), -np.eye(2)])]
            values = evaluator.values(trials)
            step /= 1 if values.min() < f else 2
            x, f = (trials[values.argmin()], values.min()) if values.min() < f else (x, f)
            yield Point(x, f)

    merlin.minimizer(compass)
    found = merlin.minimize(distance, [0, 0], method="compass", constraints="x1*x2 = 1", noc=2000)
    assert all(words in found.notes[0] for words in ("compass", "augmented Lagrangian"))
    assert found.x.prod() == pytest.approx(1)


def test_tolmin_keeps_every_iterate_on_the_linear_constraints():
    seen, rows = [], np.array([[1, 1, 1, 1], [1, -2, 0, 0]])
    found = merlin.minimize(
        lambda x: x @ np.log(x + 1e-9) + x @ [0, 1, 2, 3],
        [3, 2, 1, 1],
        method="tolmin",
        bounds=(0, None),
        constraints=LinearConstraint(rows, [1, -INF], [1, 0]),
        callback=lambda x: seen.append(rows @ x),
    )
    assert found.success
    assert len(seen) > 3
    assert_allclose(np.array(seen)[:, 0], 1, rtol=1e-13)
    assert np.array(seen)[:, 1].max() < 1e-13


@pytest.mark.parametrize(
    "constraints",
    [
        ["x1 + x2 = 1", "2*x1 + 2*x2 = 2", "x1 + x2 <= 1"],
        ["x1 + x2 = 1", "x1 - x2 = 1", "x1^2 + x2^2 = 1", "x1*x2 = 0"],
        NonlinearConstraint(lambda x: [np.exp(x.sum() - 1), x.sum() ** 3, x.sum()], 1, 1),
    ],
    ids=["linear", "more than parameters", "nonlinear"],
)
def test_redundant_constraints(constraints):
    found = merlin.minimize(distance, [0.3, 0.4], constraints=constraints)
    assert found.success, found.message
    assert_allclose(found.x, [1, 0], atol=1e-6)


def test_a_start_where_the_constraint_has_no_gradient():
    found = merlin.minimize(lambda x: x.sum(), [0, 0], constraints="x1^2 + x2^2 = 2")
    assert found.success
    assert_allclose(found.x, [-1, -1], rtol=1e-6)


def test_a_sum_of_squares_takes_fewer_calls_as_residuals():
    t = np.linspace(0, 4, 20)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - 3 * np.exp(-t) - 0.5

    problem = {"x0": [1, 3, 0.1], "constraints": "x1*x2 + x3 = 3.3"}
    squares = merlin.least_squares(residuals, **problem)
    plain = merlin.minimize(lambda p: residuals(p) @ residuals(p), **problem)
    assert squares.success
    assert_allclose(squares.x, plain.x, rtol=1e-5)
    assert squares.nfev < 0.8 * plain.nfev


def test_fixed_parameters_count_in_a_constraint():
    found = merlin.minimize(
        lambda x: x @ x, [1, 1, 4], names=list("abc"), fixed=["c"], constraints="a + b + c = 10"
    )
    assert_allclose(found.x, [3, 3, 4])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("x1 + y <= 1", "no parameter is named y"),
        ("x1 + x2", "compares with"),
        ("2 <= x1 <= 1", "no value lies between"),
        ({"type": "le", "fun": sum}, "'eq'"),
        (LinearConstraint([1, 2, 3], 0, 1), "needs 2 columns"),
        (NonlinearConstraint(lambda x: x, [0, 0, 0], 1), "3 limits"),
        (NonlinearConstraint(sum, 0, 1, jac=lambda x: [1, 1, 1]), "shape"),
        ({"type": "ineq", "fun": lambda x: x[0] + x[1] <= 1}, "True or False"),
        ([sum], "constraint 1: expected a formula"),
    ],
)
def test_a_faulty_constraint_is_explained(constraints, message):
    with pytest.raises(merlin.MerlinError, match=message):
        merlin.minimize(distance, [0.5, 0.5], constraints=constraints)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_trace_amounts_of_an_entropy(with_gradient):
    energy = np.linspace(0, 30, 8)
    found = merlin.minimize(
        lambda p: p @ energy + xlogy(p, p).sum(),
        np.full(8, 1 / 8),
        jac=(lambda p: energy + np.log(p) + 1) if with_gradient else None,
        bounds=(0, 1),
        constraints=LinearConstraint(np.ones(8), 1, 1),
        noc=1500,
    )
    assert found.success, found.message
    assert found.fun == pytest.approx(-logsumexp(-energy), abs=1e-8)


def test_square_roots_of_small_shares():
    worth = 0.25 ** np.arange(7)
    budget = LinearConstraint(np.ones(7), -INF, 1)
    found = merlin.minimize(
        lambda x: -worth @ np.sqrt(x),
        np.full(7, 0.01),
        bounds=(0, None),
        constraints=budget,
        noc=2000,
    )
    assert found.success, found.message
    assert found.fun == pytest.approx(-np.linalg.norm(worth), abs=1e-7)


@pytest.mark.parametrize(
    ("f", "constraints", "least"),
    [
        (lambda w: np.linalg.norm(w - [0.5, 0.3, 0.2]), "x1 + x2 + x3 = 1", 0),
        (lambda w: abs(w - 2).max(), "x1^2 + x2^2 + x3^2 <= 1", 2 - 3**-0.5),
        (
            lambda w: np.sum((w - [1, 0.8, 0.1]) ** 2),
            {"type": "ineq", "fun": lambda w: 1 - abs(w).sum()},
            0.33,
        ),
    ],
    ids=["cone", "largest", "kinked constraint"],
)
def test_a_kink_converges_and_says_so(f, constraints, least):
    found = merlin.minimize(f, [0.3, 0.2, 0.1], constraints=constraints)
    assert found.success, found.message
    assert found.fun == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("x0", [(0.2, 0.3, 0.5), (1, 0, 0), (0.9, 0.9, 0.9)])
def test_f_is_called_only_on_a_linear_equality(x0):
    sums = []
    found = merlin.minimize(
        lambda p: sums.append(p.sum()) or np.sum((p - [0.6, 0.5, 0.4]) ** 2),
        x0,
        bounds=(0, 1),
        constraints=LinearConstraint(np.ones(3), 1, 1),
    )
    assert (found.success, found.fun) == (True, pytest.approx(1 / 12))
    assert_allclose(sums, 1, atol=1e-10)
    assert_allclose(found.multipliers, [-1 / 3], rtol=1e-4)


@pytest.mark.parametrize(("n", "least"), [(2, 2), (3, 3)])
def test_a_saddle_of_the_violation_is_no_proof_of_infeasibility(n, least):
    row = {"type": "ineq", "fun": lambda x: x.prod() - 1}
    found = merlin.minimize(lambda x: x @ x, np.zeros(n), bounds=(-3, 3), constraints=row)
    assert (found.success, found.fun) == (True, pytest.approx(least))


def test_a_pattern_a_hessian_and_a_tolerance_are_used():
    goal, ball = np.linspace(1, 2, 40), NonlinearConstraint(lambda x: x @ x, 0, 40, lambda x: 2 * x)
    dense, sparse = (
        merlin.least_squares(
            lambda x: x**2 - goal, np.ones(40), constraints=ball, jac_sparsity=pattern
        )
        for pattern in (None, np.eye(40))
    )
    assert sparse.fun == pytest.approx(dense.fun)
    assert sparse.nfev < dense.nfev / 4
    valley = {"x0": np.zeros(6), "jac": optimize.rosen_der, "constraints": "x1 + x6 <= 1"}
    plain, newton, loose = (
        merlin.minimize(optimize.rosen, **valley, **more)
        for more in ({}, {"hess": optimize.rosen_hess}, {"tol": 1e-3})
    )
    assert newton.fun == pytest.approx(plain.fun)
    assert max(newton.nit, loose.nit) < plain.nit
    assert loose.fun == pytest.approx(plain.fun, abs=1e-2)


def test_time_ends_a_large_quadratic_program():
    y = np.sin(np.arange(900))
    rising = NonlinearConstraint(np.diff, 0, INF, lambda x: np.diff(np.eye(900), axis=0))
    found = merlin.minimize(
        lambda x: np.sum((x - y) ** 2),
        0 * y,
        jac=lambda x: 2 * (x - y),
        method="sqp",
        constraints=rising,
        time=0.2,
    )
    assert found.status == "time"
