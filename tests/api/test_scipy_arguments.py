"""Calls written for SciPy, made directly and through `scipy_method`."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

import merlin

START = [-1.2, 1.0]
T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.02 * np.sin(37 * T) + 2.0 * (np.arange(30) % 11 == 5)


def decay(p, t=T, y=Y):
    return p[0] * np.exp(-p[1] * t) + p[2] - y


def decay_jacobian(p):
    return np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones_like(T)]


def inside_scipy(fun, x0, method="auto", **arguments):
    return optimize.minimize(fun, x0, method=merlin.scipy_method(method), **arguments)


@pytest.fixture(params=[merlin.minimize, inside_scipy], ids=["direct", "inside"])
def minimize(request):
    return request.param


def test_args_reach_every_routine(minimize):
    found = minimize(
        lambda x, shift: rosen(x - shift),
        START,
        args=2.0,
        jac=lambda x, shift: rosen_der(x - shift),
        hess=lambda x, shift: rosen_hess(x - shift),
    )
    assert_allclose(found.x, [3, 3], rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "BFGS", "Nelder-Mead", "L-BFGS-B", "CG"])
@pytest.mark.parametrize(
    "loose", [{"tol": 1e-3}, {"options": {"gtol": 1e-3}}, {"options": {"xatol": 1e-3, "fatol": 1}}]
)
def test_a_constant_in_f_loosens_no_tolerance(minimize, method, loose):
    found = minimize(lambda x: rosen(x) + 1000, START, method=method, **loose)
    assert found.success
    assert_allclose(found.x, [1, 1], atol=5e-3)


def test_tolerances_are_absolute(minimize):
    def run(**given):
        return minimize(
            lambda x: 1 + np.sum((x - 2) ** 4), START, jac=lambda x: 4 * (x - 2) ** 3, **given
        )

    loose, usual = run(tol=1e-2), run()
    assert loose.nit < usual.nit
    assert np.abs(run(options={"gtol": 1e-9}).jac).max() <= 1e-9
    tiny = minimize(lambda x: 1e-12 * rosen(x), START, options={"gtol": 1e-5})
    assert_allclose(tiny.x, [1, 1], atol=0.02)


def test_limits_and_the_difference_step(minimize):
    assert minimize(rosen, START, options={"maxiter": 3}).nit == 3
    assert minimize(rosen, START, options={"maxfev": 9, "disp": False}).nfev == 9
    seen = []
    minimize(lambda x: seen.append(x[0]) or rosen(x), START, options={"eps": 1e-3, "maxfev": 2})
    assert seen[1] - seen[0] == pytest.approx(1e-3)
    with pytest.warns(UserWarning, match="maxls has no effect"):
        assert minimize(rosen, START, options={"maxls": 5}).success


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", False])
def test_a_difference_scheme_stands_for_a_gradient(minimize, jac):
    assert_allclose(minimize(rosen, START, jac=jac, hess=optimize.BFGS()).x, [1, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("Powell", "auto"), ("TNC", "lbfgs"), ("trust-exact", "newton")]
)
def test_method_names(minimize, theirs, ours):
    assert minimize(rosen, START, method=theirs).method == ours


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_the_result_has_the_gradient_and_the_inverse_hessian(minimize, jac):
    found = minimize(lambda x: rosen(x) + 1, START, jac=jac)
    assert_allclose(found["jac"], rosen_der(found.x), atol=1e-5)
    assert_allclose(found.hess_inv, np.linalg.inv(rosen_hess(found.x)), rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "bfgs", "newton", "congra", "simplex"])
@pytest.mark.parametrize("noc", [1, 20, 5000])
def test_a_function_that_gives_its_gradient_too_is_counted_truly(minimize, method, noc):
    calls = []

    def both(x):
        calls.append(x)
        return rosen(x), rosen_der(x)

    found = minimize(both, START, jac=True, method=method, options={"maxfev": noc})
    assert found.nfev == len(calls) <= noc
    assert found.fun == min(map(rosen, calls))
    assert found.success == (noc == 5000)


def test_the_adapter_and_the_result_pickle():
    method = pickle.loads(pickle.dumps(merlin.scipy_method("bfgs")))
    assert optimize.minimize(rosen, START, method=method).success
    assert pickle.loads(pickle.dumps(merlin.minimize(rosen, START))).success


@pytest.mark.parametrize("jac", ["2-point", decay_jacobian])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_losses_agree_with_scipy(loss, jac):
    given = {"loss": loss, "f_scale": 0.1, "jac": jac, "bounds": (0, np.inf)}
    theirs = optimize.least_squares(decay, [2.5, 0.6, 0.4], **given, ftol=1e-14, xtol=1e-14)
    ours = merlin.least_squares(decay, [2.5, 0.6, 0.4], **given, max_nfev=2000)
    assert ours.success
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-8)
    assert_allclose(ours.x, theirs.x, rtol=1e-4)


def test_least_squares_gives_its_jacobian_and_residuals():
    found = merlin.least_squares(decay, [1, 1, 0], method="lm", args=(T,), kwargs={"y": Y})
    assert_allclose(found.jac, decay_jacobian(found.x), atol=1e-5)
    assert_allclose(found.residuals, decay(found.x))


@pytest.mark.parametrize(
    ("n", "bounds", "expected"),
    [
        (3, (0, 2), [2, 2, 2]),
        (2, [(0, 2)], [2, 2]),
        (3, ([0, 0, 0], [1, 2, 3]), [1, 2, 3]),
        (2, (0, [1, 2]), [1, 2]),
        (1, ([0], [2]), [2]),
        (2, ([0, -np.inf], [1, 2]), [1, 2]),
        (2, ((0, 1), (0.5, 3)), [1, 3]),
        (2, [[0, 1], [0.5, 3]], [1, 3]),
    ],
)
def test_forms_of_bounds(n, bounds, expected):
    with warnings.catch_warnings(action="error"):
        found = merlin.least_squares(lambda x: x - 9, np.ones(n), bounds=bounds)
    assert_allclose(found.x, expected)


def test_bounds_that_read_both_ways_stay_pairs_with_a_warning():
    with pytest.warns(UserWarning, match=r"0 ≤ x1 ≤ 1 and 5 ≤ x2 ≤ 10.*Bounds"):
        found = merlin.least_squares(lambda x: x - 20, [1, 6], bounds=([0, 1], [5, 10]))
    assert_allclose(found.x, [1, 10])


@pytest.mark.parametrize("bounds", [([1, 1.5], [3, 3]), [[1, 1.5], [3, 4]], ((1, 1.5), (3, 4))])
def test_bounds_that_hold_the_start_only_as_scipys_are_read_so(bounds):
    found = merlin.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [2, 2], bounds=bounds
    )
    assert_allclose(found.x, [1.22437, 1.5], atol=1e-5)


def test_a_list_of_tuples_stays_pairs_wherever_the_start_is():
    with pytest.warns(UserWarning, match="one pair for each|start was"):
        found = merlin.least_squares(lambda x: x, [2, 2], bounds=[(1, 1.5), (3, 4)])
    assert_allclose(found.x, [1, 3])


def test_max_nfev_leaves_out_the_calls_for_differences():
    goal = np.linspace(1, 2, 60)
    assert merlin.least_squares(lambda x: x**2 - goal, np.ones(60), max_nfev=50).success
    cut = merlin.least_squares(lambda x: x**2 - goal, np.ones(60), max_nfev=2)
    assert (cut.status, cut.nfev) == ("calls", 62)
    assert "max_nfev" in cut.message
    given = merlin.least_squares(
        lambda x: x**2 - goal, np.ones(60), jac=lambda x: np.diag(2 * x), max_nfev=3
    )
    assert given.nfev == 3


@pytest.mark.parametrize("method", ["multistart", "global"])
def test_a_search_hands_tol_and_eps_to_its_local_runs(method):
    points = []
    found = merlin.minimize(
        lambda x: points.append(x) or rosen(x),
        START,
        method=method,
        bounds=(-2, 2),
        tol=1e-3,
        eps=1e-5,
        noc=4000,
    )
    assert np.isclose(np.abs(np.diff(points, axis=0)).max(axis=1), 1e-5).mean() > 0.05
    assert found.success
    assert method != "global" or "fatol" in found.message
