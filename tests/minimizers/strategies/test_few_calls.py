"""The surrogate: in `global` with few calls, and in AskTell's batches."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import merlin
from merlin.numerics.surrogate.gaussian_process import GaussianProcess, usual_hyperparameters

LAB = {"x0": [70, 20], "bounds": [(40, 140), (5, 90)]}


def loss(x):
    return -92 * np.exp(-(((x[0] - 95) / 32) ** 2) - ((x[1] - 40) / 36) ** 2)


def bowl(x):
    return float(np.arange(1, len(x) + 1) @ (x - 1) ** 2)


def few(f, x0, noc, **more):
    return merlin.minimize(f, x0, method="global", noc=noc, **{"bounds": (-4, 5), **more})


def test_the_derivatives_of_the_model_are_those_of_its_mean():
    z = np.random.default_rng(0).normal(size=(12, 2))
    model = GaussianProcess(z, np.sin(z).sum(axis=1), np.zeros(12), usual_hyperparameters(2))
    model, x, h = model.tuned(5), np.array([0.3, -0.2]), 1e-4 * np.eye(2)
    gradient, hessian = model.derivatives(x)
    assert_allclose(gradient, (model.predict(x + h)[0] - model.predict(x - h)[0]) / 2e-4, 1e-5)
    changes = [model.derivatives(x + e)[0] - model.derivatives(x - e)[0] for e in h]
    assert_allclose(hessian, np.array(changes) / 2e-4, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_ten_calls_a_parameter_find_a_bowl_in_any_unit_but_prove_nothing(unit):
    found = few(lambda x: unit * bowl(x), [4, -3, 4], 30)
    assert found.fun < 1e-3 * unit
    assert found.nfev <= 30
    assert not found.success
    assert "not confirmed" in found.message


def test_success_comes_from_the_check_of_a_minimum():
    found = few(lambda x: 1 + bowl(x), [4, -3], 100)
    assert found.success
    assert found.minima[0].success
    assert_allclose(found.x, 1, atol=1e-5)


@pytest.mark.parametrize("elsewhere", [np.nan, 1e308])
def test_a_region_without_useful_values_is_left(elsewhere):
    assert few(lambda x: bowl(x) if x[0] < 2 else elsewhere, [4, -3], 50).fun < 0.05


def test_workers_get_a_point_each():
    together = Barrier(2, timeout=30)

    def slow(x):
        if not np.array_equal(x, [4, -3]):
            together.wait()
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        assert few(slow, [4, -3], 21, workers=pool).fun < 0.01


def test_in_noise_the_best_predicted_point_beats_a_lucky_value():
    rng, seen = np.random.default_rng(0), []

    def measured(x):
        seen.append(bowl(x) + rng.normal())
        return seen[-1]

    found = few(measured, [4, -3], 40, noise=1)
    assert bowl(found.x) < 0.2
    assert found.fun > min(seen)
    assert (found.nfev, found.success) == (40, False)


def test_batches_are_told_in_any_order_and_stored_in_between():
    rng, asked = np.random.default_rng(1), []
    run = merlin.AskTell(**LAB, noise=1, noc=30, seed=1)
    while batch := run.ask(4):
        asked += batch
        run = pickle.loads(pickle.dumps(run))
        assert_array_equal(run.pending, batch)
        for x in batch[::-1]:
            run.tell(loss(x) + rng.normal(), at=x)
    assert len(np.unique(asked, axis=0)) == run.result.nfev == 30
    assert_array_equal(np.round(asked, 2), asked)
    assert loss(run.result.x) < -90
    assert run.result.fun == pytest.approx(-92, abs=2)
    assert (run.result.status, run.result.success) == ("calls", False)


def test_one_at_a_time_in_noise_asks_for_no_difference_step():
    run, asked = merlin.AskTell(**LAB, noise=1, noc=12, step=[5, 1]), []
    for x in run:
        asked.append(x)
        run.tell(loss(x))
    assert len(asked) == 12
    assert not (np.array(asked) % [5, 1]).any()


def test_points_that_were_not_asked_for_count_but_those_outside_cannot_win():
    run = merlin.AskTell(**LAB)
    run.tell(loss(run.ask()))
    run.tell(-92, at=[95, 40])
    run.tell(-99, at=[150, 40])
    first, second = run.ask(2)
    run.tell(None, at=first + 0.01)
    assert_array_equal(run.pending, [second])
    assert (run.stop().x.tolist(), run.result.fun, run.result.nfev) == ([95, 40], -92, 4)


def test_a_fixed_parameter_stays_and_a_target_ends_the_batches():
    run = merlin.AskTell(**LAB, fixed={1: 40}, target=-91)
    with pytest.raises(merlin.MerlinError, match="x2 is fixed at 40"):
        run.tell(0, at=[70, 41])
    while batch := run.ask(2):
        for x in batch:
            run.tell(loss(x), at=x)
    assert run.result.success
    assert run.result.x[1] == 40
    assert run.result.nfev < 20


def test_a_local_method_is_stored_too_but_has_one_point_at_a_time():
    run = merlin.AskTell(**LAB, method="bfgs", seed=3)
    for _ in range(7):
        (x,) = run.ask(4)
        run.tell(loss(x), at=x)
    with pytest.raises(merlin.MerlinError, match="point that it asked for"):
        run.tell(0, at=[50, 50])
    run = pickle.loads(pickle.dumps(run))
    for x in run:
        run.tell(loss(x))
    direct = merlin.minimize(loss, **LAB, method="bfgs")
    assert (run.result.fun, run.result.nfev) == (direct.fun, direct.nfev)
    assert pickle.loads(pickle.dumps(run)).result.fun == direct.fun
