"""The strategy `global`: what it finds, what it says, and the limits that it keeps."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import merlin

BOX = [(-5, 5)] * 2


def search(fun, x0=(1.0, 1.0), **options):
    return merlin.minimize(fun, x0, method="global", **options)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def tilted(x):
    """Four minima, of which the lowest is near (-3.78, -3.28)."""
    return himmelblau(x) + x[0]


def rastrigin(x):
    return float(np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x)))


def recording(fun):
    def recorded(x):
        recorded.points.append(x.copy())
        recorded.values.append(fun(x))
        return recorded.values[-1]

    recorded.points, recorded.values = [], []
    return recorded


def test_it_lists_the_minima_and_says_how_often_the_lowest_was_found():
    found = search(tilted, bounds=BOX)
    assert found.success
    places = [[-3.79, -3.29], [-2.82, 3.13], [2.98, 2.01], [3.57, -1.85]]
    assert_allclose([minimum.x for minimum in found.minima], places, atol=0.01)
    assert all(minimum.success for minimum in found.minima)
    assert found.minima[0].fun == found.fun
    assert found.minima[0].count > 1
    assert found.message.startswith(f"{found.minima[0].count} of {found.nit} starts reached")


def test_a_large_constant_does_not_make_the_minima_one():
    found = search(lambda x: 1e8 + tilted(x), bounds=BOX, noc=1500)
    assert found.x[0] == pytest.approx(-3.79, abs=0.01)
    assert found.message.startswith(f"{found.minima[0].count} of")


def test_a_sum_of_one_parameter_terms_takes_few_calls_and_a_zero_is_confirmed():
    found = search(rastrigin, np.full(6, 3.0), bounds=[(-3, 7)] * 6, noc=900)
    assert found.success, found.message
    assert found.fun < 1e-10


def test_a_second_search_confirms_a_minimum_that_the_first_left_near_zero():
    found = search(rastrigin, [1e-12, 3e-18], bounds=BOX, noc=600)
    assert (found.success, found.fun) == (True, 0)


def test_ripples_across_the_axes():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    given = {"bounds": [(-3, 7)] * 3, "target": 1e-6, "noc": 30_000}  # enough for any seed
    found = search(lambda x: rastrigin(turn @ x), [3.0] * 3, **given)
    assert (found.status, found.success) == ("target", True)


def test_a_cluster_of_atoms_with_its_gradient():
    def energy_and_gradient(x):
        offsets = x.reshape(-1, 1, 3) - x.reshape(-1, 3)
        inverse = 1 / (np.sum(offsets**2, axis=2) + np.diag(np.full(len(offsets), np.inf)))
        sixth = inverse**3
        pulls = 24 * inverse * sixth * (1 - 2 * sixth)
        return 2 * np.sum(sixth**2 - sixth), np.einsum("ij,ijk->ik", pulls, offsets).ravel()

    x0 = np.random.default_rng(0).uniform(-2, 2, 21)
    found = search(energy_and_gradient, x0, jac=True, bounds=(-2, 2), noc=1500)
    assert found.success, found.message
    assert found.fun == pytest.approx(-16.505384)


def test_a_frequency_from_residuals():
    t = np.linspace(0, 10, 60)
    options = {"bounds": [(0.5, 5), (0.1, 10)], "method": "global", "noc": 600}
    found = merlin.least_squares(
        lambda p: p[0] * np.sin(p[1] * t) - 2 * np.sin(7.3 * t), [1, 1], **options
    )
    assert found.success
    assert_allclose(found.x, [2, 7.3])


@pytest.mark.parametrize("noc", [1, 2, 9, 30, 77, 150, 400])
def test_any_budget_is_kept_and_the_lowest_point_comes_back(noc):
    fun = recording(rastrigin)
    found = search(fun, [3.0, 2.5, 2.0], bounds=[(-1, 4)] * 3, fixed=[1], noc=noc)
    points = np.array(fun.points)
    assert 0.7 * noc <= found.nfev == len(points) <= noc
    assert found.fun == min(fun.values) == rastrigin(found.x) == found.history[-1][1]
    assert all(fun.values[calls - 1] == f for calls, f in found.history)
    assert ((points >= -1) & (points <= 4)).all()
    assert (points[:, 1] == 2.5).all()
    if noc < 10:
        assert (found.status, found.success) == ("calls", False)
        assert "not confirmed" in found.message


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_units_do_not_matter(unit):
    units = np.array([unit, 1 / unit])
    found = search(lambda x: unit * tilted(x / units), units, bounds=BOX * units[:, None], noc=900)
    assert found.success, found.message
    assert_allclose(found.x / units, [-3.79, -3.29], atol=0.01)


def test_steps_stand_in_for_margins_and_pick_moves_to_another_minimum(new_shell):
    shell = new_shell(lambda x: tilted(x - 1000), x0=[1001.0, 1001.0])
    printed = shell("step all 0.5; global")
    assert "starts reached" in printed
    assert_allclose(shell.session.table.values - 1000, [-3.79, -3.29], atol=0.01)
    shell("pick 2")
    assert_allclose(shell.session.table.values - 1000, [-2.82, 3.13], atol=0.01)


def test_without_margins_or_steps_it_says_where_it_searches():
    found = search(tilted, noc=900)
    assert all(name in found.notes[0] for name in ("x1", "x2"))
    assert found.x[0] == pytest.approx(-3.79, abs=0.01)


def test_a_plateau_that_draws_the_first_run_away_hides_no_well_near_the_start():
    found = search(lambda x: 1 / (1 + x[0] ** 2) - 3 * np.exp(-50 * (x[0] + 1) ** 2), [2])
    assert found.success
    assert found.x[0] == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    "slope",
    [lambda x: x[0], lambda x: -math.log(x[0]), lambda x: 1 / abs(x[0]), lambda x: math.exp(-x[0])],
    ids=["x", "-log", "1/x", "exp"],
)
def test_a_slope_that_never_ends_is_no_success(slope):
    assert not search(slope, [1.0], noc=600).success


def test_an_undefined_start_is_no_obstacle_and_an_undefined_region_is_reported():
    found = search(lambda x: math.log(x[0]) ** 2, [-1.0], bounds=[(-2, 3)], noc=200)
    assert found.success
    assert found.x == pytest.approx([1])
    nowhere = search(lambda x: math.nan, noc=50)
    assert (nowhere.status, nowhere.nfev, nowhere.minima) == ("undefined", 50, ())


def test_a_constant_ends_within_the_budget_as_a_plateau():
    found = search(lambda x: 1.0, noc=1500)
    assert (found.status, found.success, len(found.minima)) == ("singular", False, 1)


@pytest.mark.parametrize("calls", [5, 40, 90, 300])
def test_an_interrupt_or_an_exception_keeps_the_lowest_point(calls):
    def failing(error):
        fun = recording(tilted)

        def until_then(x):
            if len(fun.values) == calls:
                raise error
            return fun(x)

        return until_then, fun.values

    fun, values = failing(KeyboardInterrupt)
    found = search(fun, bounds=BOX)
    assert (found.status, found.fun) == ("interrupted", min(values))
    fun, values = failing(KeyError)
    with pytest.raises(KeyError) as raised:
        search(fun, bounds=BOX)
    assert repr(float(min(values))) in raised.value.__notes__[-1]


def test_time_iter_and_a_callback_end_it():
    timed = search(lambda x: time.sleep(0.002) or tilted(x), bounds=BOX, time=0.01)
    assert (timed.status, timed.success) == ("time", False)
    counted = search(tilted, bounds=BOX, iter=3)
    assert (counted.nit, counted.success) == (3, True)

    def stop(x):
        raise StopIteration

    assert search(tilted, bounds=BOX, callback=stop).status == "interrupted"


def test_the_seed_alone_chooses_the_run():
    def facts(**options):
        found = search(rastrigin, [3.0, 3.0], bounds=BOX, noc=300, **options)
        return found.x.tolist(), found.nfev, found.message, found.history

    with ThreadPoolExecutor(3) as threads:
        assert facts(workers=threads) == facts() != facts(seed=1)


def test_a_fit_leaves_a_wrong_start(cli_here, folder):
    t = np.linspace(0, 10, 60)
    np.savetxt(folder / "wave.txt", np.c_[t, 2 * np.sin(7.3 * t) + 0.01 * np.cos(40 * t)])
    words = ("fit", "wave.txt", "y = a*sin(w*x)", "a=1", "w=5", "--json")
    found = cli_here(*words, "--method", "global").json
    assert "starts reached" in found["message"]
    values = found["values"]
    assert (abs(values["a"]), abs(values["w"])) == pytest.approx((2, 7.3), abs=0.01)


@pytest.mark.parametrize("limits", [(0, np.inf), (0, 0)], ids=["inequality", "equality"])
def test_constraints_hold_at_the_lowest_point(limits):
    ring = NonlinearConstraint(lambda x: 13 - x @ x, *limits)
    found = search(tilted, [0.5, -3.0], bounds=[(-1, 5), (-5, 5)], constraints=ring, noc=900)
    assert (found.success, found.feasible) == (True, True)
    assert_allclose(found.x, [3, 2], atol=0.05)
    assert len(found.multipliers) == 1
    assert all(minimum.x @ minimum.x < 13 + 1e-8 for minimum in found.minima)


def test_constraints_that_cannot_be_met_are_reported():
    nowhere = NonlinearConstraint(lambda x: 1 + x @ x, -np.inf, 0)
    found = search(tilted, bounds=BOX, constraints=nowhere)
    assert (found.status, found.feasible, found.minima) == ("infeasible", False, ())
