"""Workers change how long a run takes, and nothing else."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import psutil
import pytest

import merlin
from merlin.minimizers import MINIMIZERS

START = [-1.2, 1.0, 0.5]


def terms(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def chain(x):
    return terms(x) @ terms(x)


def facts(result):
    return result.x.tolist(), result.fun, result.status, result.nfev, result.nit, result.history


@pytest.mark.parametrize("method", [name for name in MINIMIZERS if not MINIMIZERS[name].is_search])
def test_every_minimizer_gives_the_serial_result(method):
    options = {"method": method, "bounds": [(-2, 2)] * 3, "noc": 150}
    serial = merlin.least_squares(terms, START, **options)
    with ThreadPoolExecutor(3) as threads:
        assert facts(merlin.least_squares(terms, START, workers=threads, **options)) == facts(
            serial
        )


def test_processes_take_a_closure():
    shift = np.array([0.1, 0.2, 0.3])
    serial, parallel = (
        merlin.minimize(lambda x: chain(x - shift), START, method="bfgs", workers=workers)
        for workers in (None, 2)
    )
    assert parallel.success
    assert facts(parallel) == facts(serial)


def test_a_process_pool_takes_a_closure_and_stays_open():
    weights = np.linspace(1, 2, 20_000)  # too large to go with every call

    def weighted(x):
        return chain(x) * weights.mean()

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        parallel = merlin.minimize(weighted, START, noc=60, workers=pool)
        assert pool.submit(abs, -1).result() == 1
    assert facts(parallel) == facts(merlin.minimize(weighted, START, noc=60))
    with pytest.raises(merlin.MerlinError, match="executor can make no more calls"):
        merlin.minimize(weighted, START, workers=pool)


@pytest.mark.parametrize(
    ("method", "alone"), [("bfgs", 1), ("simplex", 2), ("leve", 1), ("random", 2)]
)
def test_the_calls_of_a_batch_are_in_flight_together(method, alone):
    meeting, made = threading.Barrier(3, timeout=60), []

    def meet(x):
        made.append(x)
        if len(made) > alone:
            meeting.wait()
        return terms(x)

    with ThreadPoolExecutor(3) as threads:
        result = merlin.least_squares(meet, START, method=method, noc=alone + 3, workers=threads)
    assert result.nfev == alone + 3


def test_noc_holds_whatever_the_size_of_a_batch():
    with ThreadPoolExecutor(8) as threads:
        for noc in range(1, 30):
            made = []
            result = merlin.minimize(
                lambda x, made=made: made.append(x) or chain(x),
                np.zeros(9),
                noc=noc,
                workers=threads,
            )
            assert len(made) == result.nfev == noc


def test_an_exception_comes_back_as_itself_with_the_lowest_point():
    class Refusal(Exception):
        pass

    def touchy(x):
        if x[0] > 0:
            raise Refusal("too far right")
        return chain(x)

    with pytest.raises(Refusal, match="too far right") as caught:
        merlin.minimize(touchy, START, workers=2)
    notes = "\n".join(caught.value.__notes__)
    assert "in touchy" in notes
    assert "lowest point so far" in notes


def test_an_objective_on_a_worker_can_interrupt_the_run():
    def impatient(x):
        if x[0] > 0:
            raise KeyboardInterrupt
        return chain(x)

    result = merlin.minimize(impatient, START, method="bfgs", workers=2)
    assert result.status == "interrupted"
    assert facts(result) == facts(merlin.minimize(impatient, START, method="bfgs"))


def test_a_point_that_kills_its_worker_is_undefined():
    def fatal(x):
        return -x[0] if x[0] == 0.49 else os._exit(9)

    with pytest.warns(UserWarning, match="the worker ended with exit status 9"):
        result = merlin.minimize(fatal, [0.49], method="simplex", noc=2, workers=2)
    assert (result.nfev, result.x[0]) == (2, 0.49)


@pytest.mark.portability
def test_a_worker_that_is_killed_costs_one_call(stage, here):
    arguments = ("problem.py", "-c", "bfgs noc 80", "--json")
    unbroken = here(*arguments)
    stage.forget_calls()
    run = stage.start(*arguments, "--workers", 2, hold=30)
    psutil.Process(stage.held()).kill()
    stage.release()
    assert stage.finish(run) == unbroken
    assert len(stage.calls()) == unbroken["calls"]["function"] + 1
    assert run.pid not in stage.calls()


def test_a_script_without_a_main_guard_runs_once_and_its_workers_print_any_letter(folder):
    (folder / "plain.py").write_text(
        "import merlin\nprint('began')\n"
        "def f(x): print('\\u03c3'); return (x - 1) @ (x - 1)\n"
        "print('calls:', merlin.minimize(f, [0.0, 3.0], method='bfgs', workers=2).nfev)\n"
    )
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    first, *printed, last = subprocess.check_output([sys.executable, "plain.py"], env=env).split(
        os.linesep.encode()
    )[:-1]
    assert (first, printed) == (b"began", [rb"\u03c3"] * int(last.removeprefix(b"calls:")))


def test_the_command_changes_the_workers_in_mid_session(stage, new_shell):
    shell = new_shell("problem.py")
    assert "2 workers" in shell("workers 2")
    shell("bfgs noc 10")
    workers = set(stage.calls())
    assert os.getpid() not in workers
    assert "one at a time" in shell("workers 1")
    stage.await_end_of(*workers)
    shell("bfgs noc 10")
    assert stage.calls()[-1] == os.getpid()


def test_a_problem_that_holds_an_open_file_is_loaded_by_each_worker(folder, new_shell, capsys):
    (folder / "helper_of_logger.py").write_text("def square(v): return v * v\n")
    (folder / "logger.py").write_text(
        "import threading, helper_of_logger\n"
        "lock, log = threading.Lock(), open('points.log', 'a')\n"
        "helper_of_logger.log = log\n"
        "def objective(x):\n"
        "    with lock:\n"
        "        print(x, file=log)\n"
        "    print('called')\n"
        "    return helper_of_logger.square(x - 1).sum()\n"
    )
    shell = new_shell("logger.py", n=2)
    shell("workers 2; bfgs; workers 1")
    assert shell.session.x == pytest.approx([1, 1])
    calls = shell.session.calls.function
    assert len((folder / "points.log").read_text().splitlines()) == calls
    assert capsys.readouterr().out.count("called") == calls
    sys.modules["helper_of_logger"].log.close()  # or the collector warns of it in some later test


def test_a_function_that_cannot_travel_is_explained():
    lock = threading.Lock()
    with pytest.raises(merlin.MerlinError, match=r"cannot be sent to workers.*lock"):
        merlin.minimize(lambda x: chain(x) + lock.locked(), START, workers=2)


@pytest.mark.parametrize("workers", [0, -2, 2.5, "two", 10**6])
def test_a_wrong_number_of_workers_is_refused(workers, shell):
    with pytest.raises(merlin.MerlinError, match="workers must be from 1 to 1024"):
        merlin.minimize(chain, START, workers=workers)
    assert "from 1 to 1024" in shell.error(f"workers {workers}")


def test_profiles_and_contours_are_those_of_a_serial_run(new_shell):
    def printed(workers):
        shell = new_shell()
        shell(f"workers {workers}; function (a - 1)^2 + (exp(b) - 2*a - 1)^2; auto")
        return shell("confidence; contour a b points 8"), shell.session.calls

    assert printed(2) == printed(1)


@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_bfgs_makes_few_calls_alone_as_it_ends_on_a_minimum_of_zero(centre):
    """Each call that no batch holds leaves all the workers but one idle."""
    points = []

    def bowl(x):
        points.append(x)
        return (x - centre) @ (x - centre)

    assert merlin.minimize(bowl, np.full(16, 1 - centre), method="bfgs").success
    # From one point of a stencil to the next, four parameters change at most.
    alone = [x for before, x in pairwise(points) if (x != before).sum() > 4]
    assert len(alone) <= 25
