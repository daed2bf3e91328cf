"""The way in which a problem is stated changes neither the minimum found nor the verdict."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import merlin
from merlin.minimizers import MINIMIZERS

START = [1.3, 0.6]
FAR_AWAY = {"type": "ineq", "fun": lambda x: 400 - x @ x}
LOCAL = [name for name in MINIMIZERS if not MINIMIZERS[name].is_search]


def smooth(x):
    """f = 1 at (2, 1)."""
    u, v = x[0] - 2, x[1] - 1
    return np.array([u + 0.3 * v, v + 0.05 * u * u, 1.0])


def kinked(x):
    u, v = x[0] - 2, x[1] - 1
    return np.array([u + 0.3 * v, np.sqrt(1 + abs(v))])


def rounded(x):
    return np.array([float(f"{term + 3:.6g}") for term in smooth(x)]) - 3


def noisy(x):
    return smooth(x) + 1e-5 * np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=3)


def single(x):
    return smooth(x.astype(np.float32)).astype(np.float32)


# Each with its exact form, and how far above the minimum its errors let a run end.
KINDS = {
    smooth: (smooth, 1e-9),
    kinked: (kinked, 1e-6),
    rounded: (smooth, 1e-3),
    noisy: (smooth, 2e-3),
    single: (smooth, 1e-4),
}
every_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def solved(kind, method, by_residuals=None, **options):
    if by_residuals or (by_residuals is None and MINIMIZERS[method].needs_residuals):
        return merlin.least_squares(kind, START, method=method, **options)
    return merlin.minimize(lambda x: kind(x) @ kind(x), START, method=method, **options)


def assert_at_the_minimum(kind, *results):
    exact, slack = KINDS[kind]
    for found in results:
        assert found.success, found.message
        assert exact(found.x) @ exact(found.x) - 1 < slack


@every_kind
@pytest.mark.parametrize("method", LOCAL)
def test_an_inactive_constraint_changes_nothing(method, kind):
    constrained = solved(kind, method, constraints=FAR_AWAY)
    assert_at_the_minimum(kind, solved(kind, method), constrained)
    assert_array_equal(constrained.multipliers, [0])


@every_kind
@pytest.mark.parametrize("method", ["auto", "sqp", "bfgs", "quadra", "leve", "hybrid"])
def test_residuals_end_as_their_sum_does(method, kind):
    assert_at_the_minimum(kind, solved(kind, method, by_residuals=True))


@every_kind
@pytest.mark.parametrize("method", ["auto", "leve", "hybrid", "sqp"])
def test_a_sparse_jacobian_ends_as_a_dense_one_does(method, kind):
    pattern = np.ones((len(kind(np.ones(2))), 2))
    assert_at_the_minimum(kind, solved(kind, method, True, jac_sparsity=pattern))


@every_kind
@pytest.mark.parametrize("method", ["auto", "leve", "simplex", "global"])
def test_ask_and_tell_makes_the_calls_of_a_direct_run(method, kind):
    direct = merlin.least_squares(kind, START, method=method, noc=150)
    run = merlin.AskTell(START, residuals=True, method=method, noc=150)
    for x in run:
        run.tell(kind(x))
    assert (run.result.message, run.result.nfev) == (direct.message, direct.nfev)
    assert_array_equal(run.result.x, direct.x)


@every_kind
@pytest.mark.parametrize("by_residuals", [False, True])
@pytest.mark.parametrize("limit", ["x3 = x1 + x2", "x3 >= x1^2 + x2"])
def test_an_active_constraint_ends_as_its_elimination_does(kind, by_residuals, limit):
    """The third parameter is pressed against the constraint, which then costs exactly 1."""

    def wider(x):
        slack = x[2] - x[1] - (x[0] if "^" not in limit else x[0] ** 2)
        return np.r_[kind(x[:2]), 1 + slack]

    entry = merlin.least_squares if by_residuals else merlin.minimize
    f = wider if by_residuals else lambda x: wider(x) @ wider(x)
    found = entry(f, [*START, 4.0], constraints=limit)
    exact, slack = KINDS[kind]
    assert found.success, found.message
    assert exact(found.x[:2]) @ exact(found.x[:2]) - 1 < slack
    assert found.violation < 1e-9
