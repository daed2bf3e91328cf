"""merlin.AskTell: the caller's own loop drives a minimizer."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

import merlin


def test_it_asks_for_the_points_of_an_ordinary_run(solve):
    def residuals(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    direct, asked = solve(residuals, [-1.2, 1.0], noc=200), []
    run = merlin.AskTell([-1.2, 1.0], method=solve.method, residuals=solve.by_residuals, noc=200)
    for x in run:
        asked.append(x)
        run.tell(residuals(x) if solve.by_residuals else residuals(x) @ residuals(x))
    assert_array_equal(asked, solve.points)
    assert (run.result.fun, run.result.status) == (direct.fun, direct.status)


def test_it_says_when_a_gradient_is_due():
    run = merlin.AskTell([-1.2, 1.0], jac=True)
    while (x := run.ask()) is not None:
        run.tell({"value": rosen, "gradient": rosen_der}[run.wants](x))
    assert run.result.njev > 0
    assert_allclose(run.result.x, [1, 1], rtol=1e-6)


def test_none_means_undefined():
    run = merlin.AskTell([5.0])
    for (x,) in run:
        run.tell(x - np.log(x) if x > 0 else None)
    assert run.result.x[0] == pytest.approx(1, rel=1e-6)


def test_a_slip_is_refused_and_the_run_goes_on():
    with merlin.AskTell([1.0, 2.0], method="simplex") as run:
        with pytest.raises(merlin.MerlinError, match="1 number"):
            run.tell([1, 2])
        run.tell(7.0)
        run.tell(3.0)
    assert (run.result.status, run.result.fun) == ("interrupted", 3.0)
    with pytest.raises(merlin.MerlinError, match="has ended"):
        run.tell(1.0)


def test_a_wrong_keyword_fails_at_once():
    with pytest.raises(merlin.MerlinError, match="nocc"):
        merlin.AskTell([1.0], nocc=5)


def test_a_forgotten_run_leaves_no_thread():
    before = set(threading.enumerate())
    run = merlin.AskTell([1.0])
    (thread,) = set(threading.enumerate()) - before
    del run
    thread.join(timeout=30)
    assert not thread.is_alive()


def test_masked_and_complex_residuals_count_as_in_a_direct_run():
    run = merlin.AskTell([0.0], residuals=True)
    for x in run:
        run.tell(np.ma.array([x[0] - 1 + 1j * (x[0] - 3), x[0] - 1000], mask=[False, True]))
    assert run.result.x[0] == pytest.approx(2)


def test_arguments_for_a_function_are_refused():
    with pytest.raises(merlin.MerlinError, match="no args"):
        merlin.AskTell([1.0], args=(7,))
