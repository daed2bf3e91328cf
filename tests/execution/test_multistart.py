"""Local runs from many starts."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import merlin
from merlin.engine.problem import Problem

CAMEL = "function (4 - 2.1*x^2 + x^4/3)*x^2 + x*y + (4*y^2 - 4)*y^2; lmargin all -2; rmargin all 2"
BOX = [(-5, 5)] * 2


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def search(fun=himmelblau, **options):
    return merlin.minimize(fun, [0, 0], **{"method": "multistart", "bounds": BOX, **options})


def facts(found):
    minima = [(m.x.tolist(), m.fun, m.count, m.success) for m in found.minima]
    return minima, found.x.tolist(), found.message, found.nfev, found.nit, found.history


def test_equally_low_minima_are_told_apart_by_place():
    found = search(starts=16)
    expected = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    assert sorted(m.x.tolist() for m in found.minima) == pytest.approx(np.array(expected), abs=1e-5)
    assert (found.success, sum(m.count for m in found.minima), found.nit) == (True, 16, 16)
    assert [m.count for m in search(starts=16, by="value").minima] == [16]


def test_the_table_lists_the_minima_and_pick_takes_one(new_shell):
    shell = new_shell()
    printed = shell(f"{CAMEL}; multistart starts 40 seed 1")
    assert shell.session.value == pytest.approx(-1.031628453)
    assert "40 starts," in printed
    rows = [line.split() for line in printed.splitlines() if " yes " in line]
    assert sum(int(row[2]) for row in rows) == 40
    shell("pick 3")
    assert shell.session.value == pytest.approx(-0.215463824)
    assert shell.session.value == pytest.approx(float(rows[2][1]))


def test_the_seed_decides_the_starts():
    assert facts(search(starts=4, seed=1)) == facts(search(starts=4, seed=1))
    assert search(starts=4, seed=1).history != search(starts=4, seed=2).history


def test_starts_fill_the_margins_evenly_and_spare_fixed_parameters():
    seen = []
    search(
        lambda x: seen.append(x) or 1.0, starts=8, noc=8, fixed=[1], bounds=[(0, 8), (None, None)]
    )
    assert sorted(int(x[0]) for x in seen) == list(range(8))
    assert {x[1] for x in seen} == {0}


def test_a_local_run_stays_in_its_basin():
    """With `explore`, every run would go on to the deepest of these ripples."""
    found = merlin.minimize(
        lambda x: 0.05 * x[0] ** 2 - np.cos(3 * x[0]), [0], method="multistart", bounds=[(-9, 9)]
    )
    assert len(found.minima) >= 5


@pytest.mark.parametrize("noc", [1, 7, 20, 203])
def test_noc_limits_the_whole_search(noc):
    values = []
    found = search(lambda x: values.append(himmelblau(x)) or values[-1], noc=noc)
    assert (len(values), found.nfev, found.fun) == (noc, noc, min(values))
    assert not found.success


def test_workers_find_what_a_serial_search_does(new_shell):
    def terms(x):
        return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7, np.sqrt(x[0] + 4)]

    def searches(workers):
        session = new_shell(Problem(residuals=terms, x0=[0, 0], bounds=BOX)).session
        session.run(f"workers {workers}")
        methods = ("auto", "simplex", "leve")
        return [facts(session.minimize("multistart", starts=4, local=one)) for one in methods]

    assert searches(2) == searches(1)


def test_a_run_that_moves_to_a_worker_repeats_no_call(folder):
    def logged(x):
        with open(f"calls-{time.perf_counter_ns()}", "a") as log:  # Windows cannot share one
            log.write(".")
        return himmelblau(x)

    found = search(logged, starts=6, workers=2)
    assert found.nfev == sum(log.stat().st_size for log in folder.glob("calls-*"))


def test_a_worker_that_keeps_dying_in_one_run_costs_only_its_point(folder):
    values = []
    search(lambda x: values.append(x.tolist()) or himmelblau(x), starts=1, local="simplex")
    fatal = values[30]

    def failing(manner):
        return lambda x: manner() if x.tolist() == fatal else himmelblau(x)

    with pytest.warns(UserWarning, match="the worker ended"):
        found = search(failing(lambda: os._exit(1)), starts=2, local="simplex", workers=2)
    assert facts(found) == facts(search(failing(lambda: np.nan), starts=2, local="simplex"))


def test_slow_starts_run_side_by_side():
    meeting = threading.Barrier(4, timeout=60)

    def slow(x):
        meeting.wait()
        time.sleep(0.01)
        return himmelblau(x)

    with ThreadPoolExecutor(4) as threads:
        assert search(slow, starts=4, noc=20, local="roll", workers=threads).nfev == 20


def test_a_target_ends_the_search_at_the_same_start_on_any_workers():
    def tilted(x):
        return himmelblau(x) + x[0] + x[1]

    serial = search(tilted, target=-5)
    with ThreadPoolExecutor(4) as threads:
        parallel = search(tilted, target=-5, workers=threads)
    assert (serial.status, serial.nit < 20) == ("target", True)
    assert (parallel.x.tolist(), parallel.nit) == (serial.x.tolist(), serial.nit)


@pytest.mark.parametrize("threads", [0, 3])
def test_an_interruption_keeps_the_lowest_point(threads):
    values = []

    def impatient(x):
        if len(values) >= 150:
            raise KeyboardInterrupt
        values.append(himmelblau(x))
        return himmelblau(x)

    with ThreadPoolExecutor(3) as pool:
        found = search(impatient, local="roll", workers=pool if threads else None)
    assert (found.status, found.success) == ("interrupted", False)
    assert found.fun == min(values)


def test_a_lower_point_that_is_known_is_not_given_up(new_shell):
    shell = new_shell()
    shell("function x^2/100 - exp(-1e6*(x - 3)^2); lmargin x -5; rmargin x 5; point x 3; shortdis")
    found = shell.session.run("multistart starts 3")
    assert (found.success, shell.session.x.tolist()) == (False, [3])
    shell("pick 1")
    assert shell.session.x == pytest.approx([0], abs=1e-6)


def test_what_cannot_be_searched_is_explained(shell):
    assert "set them for x1, x2" in shell.error("multistart")
    assert "did you mean bfgs" in shell.error("multistart local bgfs")
    assert "undefined at all 20 starts" in search(lambda x: np.nan).message


def test_a_lower_point_that_breaks_a_constraint_is_no_minimum():
    ring = {"type": "eq", "fun": lambda x: x @ x - 4}
    options = {"method": "multistart", "bounds": BOX, "constraints": ring, "starts": 4}
    found = merlin.minimize(himmelblau, [3, 2], **options)
    assert (found.success, found.feasible, len(found.multipliers)) == (True, True, 1)
    assert [m.x @ m.x for m in found.minima] == pytest.approx([4] * len(found.minima))
    cut_short = merlin.minimize(himmelblau, [3, 2], noc=8, **options)
    assert (cut_short.feasible, cut_short.minima) == (False, ())
    assert "no start led to a feasible point" in cut_short.message
