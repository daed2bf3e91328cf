"""Many parameters under sparse constraints: right answers, true verdicts, and no dense matrix.

Most verdicts are tried on many copies of a small problem, in x[0::2] and x[1::2].
"""

import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, isotonic_regression, minimize

import merlin

INF = np.inf
COPIES = 60
ON_CIRCLE = np.array([2, 1]) / math.sqrt(5)


def pairs(first, second):
    """A Jacobian with a row for each copy."""
    entries = np.column_stack(np.broadcast_arrays(first, second, np.ones(COPIES))[:2]).ravel()
    return sparse.csr_array((entries, np.arange(2 * COPIES), 2 * np.arange(COPIES + 1)))


def solved(f, slopes, x0, **options):
    """The sum of f(a, b) over the copies, which all start at x0."""
    return merlin.minimize(
        lambda x: np.sum(f(x[0::2], x[1::2])),
        np.tile(np.asarray(x0, float), COPIES),
        jac=lambda x: pairs(*slopes(x[0::2], x[1::2])).data,
        **options,
    )


DISTANCE = lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: (2 * a - 4, 2 * b - 2)


def discs(lower=-INF, upper=1, slopes=(2, 2)):
    return NonlinearConstraint(
        lambda x: x[0::2] ** 2 + x[1::2] ** 2,
        lower,
        upper,
        lambda x: pairs(slopes[0] * x[0::2], slopes[1] * x[1::2]),
    )


def assert_each_is(found, point, **tolerances):
    assert found.success, found.message
    assert "starting with interior" in str(found.notes)
    assert "sqp" not in str(found.notes)
    assert_allclose(found.x.reshape(-1, 2), [point] * COPIES, **tolerances or {"rtol": 1e-6})


def steering(steps):
    """From rest to rest over a unit distance in the least time, with |force| ≤ 1. That takes 2.

    The time is in every row, and so makes a dense row and column of the Hessian.
    """
    rise = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(steps, steps + 1))
    change = sparse.block_array(
        [[rise, None, None], [None, rise, sparse.csr_array((steps, steps))]]
    )
    mean, one = abs(rise) / 2, sparse.eye_array(steps)
    rate = sparse.block_array([[0 * rise, mean, None], [None, None, one]]).tocsr() / steps
    n = 3 * steps + 3

    def hess(x, weights):
        last = sparse.csr_array(np.append(-weights @ rate, 0)[None])
        return sparse.vstack([sparse.csr_array((n - 1, n)), last])

    rows = NonlinearConstraint(
        lambda x: change @ x[:-1] - x[-1] * (rate @ x[:-1]),
        0,
        0,
        lambda x: sparse.hstack([change - x[-1] * rate, -(rate @ x[:-1])[:, None]]),
        hess,
    )
    return {
        "fun": lambda x: x[-1],
        "x0": np.r_[np.linspace(0, 1, steps + 1), 0, np.ones(steps - 1), np.zeros(steps + 1), 1],
        "jac": lambda x: np.eye(1, n, n - 1)[0],
        "hess": lambda x: sparse.csr_array((n, n)),
        "bounds": [(None, None)] * (2 * steps + 2) + [(-1, 1)] * steps + [(0, None)],
        "fixed": [0, steps, steps + 1, 2 * steps + 1],
        "constraints": rows,
    }


@pytest.mark.parametrize("lacking", [(), ("hess",), ("hess", "jac")], ids=str)
def test_optimal_control_with_any_of_the_derivatives(lacking):
    problem = steering(60)
    for name in lacking:
        setattr(problem["constraints"], name, None)
    found = merlin.minimize(**problem | ({"hess": None} if lacking else {}))
    assert found.success, found.message
    assert found.fun == pytest.approx(2, rel=1e-8)
    assert_allclose(found.x[122:-1], np.repeat([1.0, -1.0], 30), atol=1e-12)
    assert found.nit < 30
    assert found.njev < len(found.x)  # for the pattern and all the Hessians
    assert bool(found.nhev) == (not lacking)


def test_a_dense_row_and_column_make_no_dense_matrix():
    problem = steering(2000)
    problem["constraints"].hess = None
    tracemalloc.start()
    found = merlin.minimize(**problem, iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.nit == 2
    assert peak < 8 * 4000 * 6000 / 10


@pytest.mark.parametrize("as_residuals", [False, True])
def test_isotonic_regression_and_its_multipliers(as_residuals):
    n, random = 1500, np.random.default_rng(0)
    y = np.log1p(np.arange(n)) + random.normal(size=n)
    rising = LinearConstraint(sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), 0)
    if as_residuals:
        given = {"jac_sparsity": sparse.eye_array(n), "constraints": rising}
        found = merlin.least_squares(lambda x: x - y, y, **given)
    else:
        given = {"jac": lambda x: 2 * (x - y), "constraints": rising}
        found = merlin.minimize(lambda x: (x - y) @ (x - y), y, **given)
    exact = isotonic_regression(y).x
    assert found.success, found.message
    assert_allclose(found.x, exact, atol=1e-6)
    assert_allclose(found.multipliers, -2 * np.cumsum(exact - y)[:-1], atol=1e-4)
    assert not found.multipliers[np.diff(exact) > 1e-3].any()


def test_a_dense_hessian_gives_what_sqp_gives():
    n, random = 120, np.random.default_rng(0)
    factors = random.normal(size=(n, 5))
    risk = factors @ factors.T + np.diag(random.uniform(1, 2, n))
    problem = {"jac": lambda w: 2 * risk @ w, "bounds": (0, 1)}
    problem |= {"x0": np.full(n, 1 / n), "constraints": LinearConstraint(np.ones(n), 1, 1)}
    by_sqp, found = (
        merlin.minimize(lambda w: w @ risk @ w, method=name, **problem)
        for name in ("auto", "interior")
    )
    assert by_sqp.notes[0].startswith("starting with sqp")
    assert found.success, found.message
    assert found.fun == pytest.approx(by_sqp.fun, rel=1e-8)
    assert_array_equal(found.x == 0, by_sqp.x == 0)


@pytest.mark.parametrize("noc", [1, 2, 7, 14])
def test_margins_and_budget_hold(noc):
    points = []
    found = solved(
        lambda a, b: points.append(np.r_[a, b]) or DISTANCE[0](a, b),
        DISTANCE[1],
        [0.8, 0.1],
        bounds=(0, 0.8),
        constraints=discs(),
        noc=noc,
    )
    assert found.nfev == len(points) <= noc
    assert 0 <= np.min(points) <= np.max(points) <= 0.8
    assert found.feasible


@pytest.mark.parametrize("powers", [(40, -40, 40, -40), (-40, 40, 0, 40), (0, 0, -40, -40)])
def test_units_do_not_matter(powers):
    of_f, of_row, u, v = 2.0 ** np.array(powers)
    units, plain = np.tile([u, v], COPIES), discs()
    found = solved(
        lambda a, b: of_f * DISTANCE[0](a / u, b / v),
        lambda a, b: of_f * np.array(DISTANCE[1](a / u, b / v)) / [[u], [v]],
        [3 * u, 0.5 * v],
        constraints=NonlinearConstraint(
            lambda x: of_row * plain.fun(x / units),
            -INF,
            of_row,
            lambda x: plain.jac(x / units) * (of_row / units),
        ),
    )
    assert_each_is(found, ON_CIRCLE * [u, v])


@pytest.mark.parametrize("x0", [(0, 0), (1e-10, 1e-10), (1e-100, 0.5), (1e6, -1e6)])
def test_the_start_is_no_guide_to_the_scale(x0):
    assert_each_is(solved(*DISTANCE, x0, constraints=discs()), ON_CIRCLE)


def test_it_steps_back_from_undefined_points():
    calls = []

    def fenced(a, b):
        calls.append(a)
        if len(calls) in (2, 5, 6) or (a > 0.9).any():
            raise merlin.Undefined
        return DISTANCE[0](a, b)

    assert_each_is(solved(fenced, DISTANCE[1], [0.1, 0.4], constraints=discs()), ON_CIRCLE)
    assert len(calls) > 6


def test_a_start_is_moved_onto_linear_rows_off_which_f_is_undefined():
    n = 500

    def entropy(p):
        return p @ np.log(p) if abs(p.sum() - 1) < 0.1 else math.nan

    found = merlin.minimize(
        entropy,
        np.linspace(1, 2, n),
        jac=lambda p: 1 + np.log(p),
        bounds=(0, None),
        constraints=LinearConstraint(np.ones(n), 1, 1),
        method="interior",
    )
    assert found.success, found.message
    assert_allclose(found.x, 1 / n, rtol=1e-5)


def test_a_run_stays_in_its_well():
    def depth(a):
        assert 280 < a.min() <= a.max() < 320
        return np.exp(-(((a - 302) / 3) ** 2))

    found = solved(
        lambda a, b: (b - 2) ** 2 / 100 - depth(a),
        lambda a, b: (2 * (a - 302) / 9 * depth(a), (b - 2) / 50),
        [300, 1.4],
        constraints=LinearConstraint(pairs(0.01, 1), ub=4.52),
    )
    assert_each_is(found, [302, 1.5], rtol=1e-3)


def test_redundant_rows():
    lines = [LinearConstraint(pairs(k, k), k, k) for k in (1, 2)]
    rows = [*lines, LinearConstraint(pairs(1, 1), ub=1), discs(1, 1)]
    assert_each_is(solved(*DISTANCE, [0.6, 0.3], constraints=rows), [1, 0], atol=1e-6)


def test_a_row_that_repeats_a_margin_loosens_nothing():
    rows = [discs(), LinearConstraint(pairs(0, 1), 0, 0)]
    found = solved(*DISTANCE, [0.5, 0.5], bounds=(0, None), constraints=rows)
    assert_each_is(found, [1, 0], atol=1e-9)


@pytest.mark.parametrize("is_linear", [True, False])
def test_infeasible_names_the_rows_that_conflict(is_linear):
    least = np.where(np.arange(COPIES) == 6, 3, -5)
    limit = LinearConstraint(pairs(1, 1), ub=1) if is_linear else discs()
    found = solved(*DISTANCE, [0.5, 0.2], constraints=[limit, LinearConstraint(pairs(1, 1), least)])
    assert (found.status, found.feasible) == ("infeasible", False)
    assert "satisfies row 7 of constraint 1, row 7 of constraint 2 at once" in found.message
    assert ("near here" in found.message) != is_linear


@pytest.mark.parametrize(
    ("f", "slopes", "x0", "rows", "least"),
    [
        (lambda a, b: b, lambda a, b: (0, 1), [0, 1], discs(1, 1), -1),
        (lambda a, b: a * b, lambda a, b: (b, a), [0, 0], discs(), -0.5),
        (lambda a, b: a + b, lambda a, b: (1, 1), [0, 0], discs(2, 2), -2),
        (
            lambda a, b: a**3 + b,
            lambda a, b: (3 * a**2, 1),
            [0, 0],
            [LinearConstraint(pairs(0, 1), 0), LinearConstraint(pairs(1, 0), -1)],
            -1,
        ),
    ],
    ids=["maximum", "saddle", "row without a slope", "inflection"],
)
def test_a_stationary_point_is_not_taken_for_a_minimum(f, slopes, x0, rows, least):
    found = solved(f, slopes, x0, constraints=rows)
    assert found.success, found.message
    assert "sqp" not in str(found.notes)
    assert found.fun == pytest.approx(least * COPIES)


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda a: -a, lambda a: -1),
        (lambda a: np.exp(-a), lambda a: -np.exp(-a)),
        (lambda a: 3 + np.exp(-a), lambda a: -np.exp(-a)),
        (lambda a: 5 + 1 / a, lambda a: -(a**-2)),
    ],
    ids=["line", "exp", "3 + exp", "1/x"],
)
@pytest.mark.parametrize("x0", [(1, 1), (3, 1.5)])
def test_no_finite_minimum_is_no_success(f, slope, x0):
    given = {"bounds": (0.1, None), "constraints": LinearConstraint(pairs(1, -2), 0, 0)}
    found = solved(lambda a, b: f(a), lambda a, b: (slope(a), 0), x0, **given, noc=600)
    assert found.status in ("unbounded", "singular")
    assert not found.success, found.message


def test_a_parameter_that_f_ignores_does_not_run_from_its_one_margin():
    given = {"bounds": (0, None), "constraints": LinearConstraint(pairs(1, 0), ub=1)}
    found = solved(lambda a, b: (a - 2) ** 2, lambda a, b: (2 * a - 4, 0), [0.5, 1], **given)
    assert found.success, found.message
    assert found.fun == pytest.approx(COPIES)
    assert found.x.max() < 100


@pytest.mark.parametrize("wrong", ["gradient", "jacobian"])
def test_wrong_derivatives_are_noticed(wrong):
    found = solved(
        DISTANCE[0],
        lambda a, b: (2 * a - 4, 2 * b - 2 - (wrong == "gradient")),
        [0.1, 0.1],
        constraints=discs(slopes=(2, 2 + (wrong == "jacobian"))),
    )
    assert any("disagree" in note for note in found.notes)
    assert_each_is(found, ON_CIRCLE, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"jac": lambda x: sparse.eye_array(3, 120)}, "must have 60 rows"),
        ({"jac": lambda x: sparse.eye_array(60, 7)}, "constraint 1 needs 120 columns"),
        ({"hess": lambda x, v: np.eye(3)}, "hessian of constraint 1 must be 120 by 120"),
    ],
)
def test_a_derivative_of_the_wrong_shape_is_explained(change, message):
    rows = discs()
    vars(rows).update(change)
    with pytest.raises(merlin.MerlinError, match=message):
        solved(*DISTANCE, [0.1, 0.1], constraints=rows)


def test_a_journal_replays_sparse_derivatives(tmp_path):
    problem, journal = steering(40), tmp_path / "run.journal"
    first = merlin.minimize(**problem, journal=journal)
    size = journal.stat().st_size
    again = merlin.minimize(**problem, journal=journal)
    assert first.success
    assert_array_equal(again.x, first.x)
    assert journal.stat().st_size == size


@pytest.mark.parametrize(
    ("constraint", "tie"), [("a + k = 3", "3 - a"), ("a*k + c = 2", "(2 - c)/a")]
)
def test_a_constraint_in_each_of_many_groups_gives_the_errors_of_a_tie(constraint, tie):
    random, group, t = np.random.default_rng(0), np.arange(900) // 15, np.arange(900) % 15 / 3
    a = random.uniform(1.5, 2.2, 60)[group]
    data = {"t": t, "y": a * np.exp(-t) + 0.3 + random.normal(0, 0.05, 900), "g": group}
    held, tied = (
        merlin.fit(
            "y = a*exp(-k*t) + c", data, {"a": 2, "k": 1, "c": 0.2}, by="g", shared="c", **way
        ).joint
        for way in ({"constraints": constraint}, {"ties": {"k": tie}})
    )
    assert held.success, held.message
    assert held.dof == tied.dof
    assert held.values == pytest.approx(tied.values, rel=1e-6)
    assert held.errors == pytest.approx(tied.errors, rel=1e-5)


def peak(t, h, m, w):
    return h * np.exp(-(((t - m) / w) ** 2))


@pytest.mark.parametrize(
    ("constraint", "slack"),
    [
        ("h + m >= 4.5", lambda h, m, w: h + m - 4.5),
        ("h*w + m <= 4.5", lambda h, m, w: 4.5 - h * w - m),
        ("h*w <= 2", lambda h, m, w: 2 - h * w),
        ("h/w >= 2", lambda h, m, w: h / w - 2),
    ],
)
def test_many_groups_that_a_constraint_pulls_far_from_their_best_fit(constraint, slack):
    random, t, count = np.random.default_rng(0), np.arange(20) / 4, 40
    truth = random.uniform([[1], [2], [0.5]], [[3], [3], [1]], (3, count))
    y = peak(t, *truth[:, :, None]) + 0.3 + random.normal(0, 0.02, (count, 20))
    data = {"t": np.tile(t, count), "y": y.ravel(), "g": np.repeat(range(count), 20)}
    model, start = "y = h*exp(-((t - m)/w)^2) + c", {"h": 2, "m": 2.5, "w": 0.7, "c": 0.2}
    found = merlin.fit(model, data, start, by="g", shared="c", constraints=constraint).joint
    assert found.success, found.message

    def alone(own, x0):
        rows = {"type": "ineq", "fun": lambda p: slack(*p)}
        misfit = lambda p: np.sum((peak(t, *p) + found.values["c"] - own) ** 2)  # noqa: E731
        return minimize(misfit, x0, constraints=rows, tol=1e-10).fun

    assert found.chisq == pytest.approx(sum(map(alone, y, truth.T)), rel=1e-5)


def test_a_dense_row_with_a_jacobian_spares_the_differences_of_the_others():
    calls, rows = [], discs()
    ball = NonlinearConstraint(lambda x: x @ x, -INF, 100, lambda x: 2 * x)
    unknown = NonlinearConstraint(lambda x: calls.append(x) or rows.fun(x), -INF, 1)
    found = solved(*DISTANCE, [0.1, 0.1], constraints=[unknown, ball], method="interior")
    assert found.success, found.message
    assert_allclose(found.x[:2], ON_CIRCLE, rtol=1e-6)
    assert len(calls) < found.nit * len(found.x)


def test_thousands_of_parameters_without_a_gradient_get_a_warning_at_once():
    rising = LinearConstraint(sparse.eye_array(1000, 1001, k=1) - sparse.eye_array(1000, 1001), 0)
    with pytest.warns(UserWarning, match="1,001 calls; give the gradient"):
        merlin.minimize(lambda x: x @ x, np.arange(1001.0), constraints=rising, noc=3)
