"""Runs on a real Dask scheduler, with workers that are processes of their own."""

import json
import shutil
import subprocess
import sys

import psutil
import pytest
from processes import WINE

import merlin
from merlin.execution.pools.cluster import ClusterPool

pytestmark = pytest.mark.skipif(WINE, reason="Dask waits forever for a tick of Wine's clock")

RUN = ("problem.py", "-c", "bfgs noc 30")


def test_quick_calls_that_share_a_task_give_the_serial_run(cluster):
    cluster.grow_to(2)

    def solve(workers):
        found = merlin.minimize(lambda x: ((x - 3) ** 4).sum(), range(9), noc=21, workers=workers)
        return found.x.tolist(), found.history, found.nfev

    assert solve(cluster.client) == solve(None)


def test_losing_a_worker_in_mid_call_loses_no_work(cluster, stage, here):
    unbroken = here(*RUN)
    stage.forget_calls()
    cluster.grow_to(2)
    run = stage.start(*RUN, "--cluster", cluster.address, "--json", hold=12)
    cluster.kill(stage.held())
    stage.release()
    assert stage.finish(run) == unbroken
    assert set(stage.calls()) == set(cluster.workers)


def test_a_killed_run_goes_on_from_its_journal(cluster, stage, here):
    unbroken = here(*RUN)
    stage.forget_calls()
    cluster.grow_to(1)
    (stage.folder / "scheduler.json").write_text(json.dumps({"address": cluster.address}))
    options = ("--cluster", "scheduler.json", "--journal", "run.journal")
    run = stage.start(*RUN, *options, hold=12)
    stage.held()
    run.kill()
    run.wait()
    stage.release()
    assert here(*RUN, *options) == unbroken
    assert len(stage.calls()) <= 30 + 4 + 1  # a gradient in flight, and the check of the journal


@pytest.mark.usefixtures("impatient")
def test_a_scheduler_that_has_no_workers_freezes_or_is_lost_is_named(
    stage, new_shell, capsys, start_worker
):
    pytest.importorskip("distributed")
    options = ["--host", "127.0.0.1", "--port", "0", "--scheduler-file", "scheduler.json"]
    options += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *options]
    scheduler = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    stage.processes.append(scheduler)
    stage.wait_until((stage.folder / "scheduler.json").exists)
    session = new_shell("problem.py").session
    session.router.use(ClusterPool.at("scheduler.json", session.warn))
    assert "has no workers yet" in capsys.readouterr().err
    psutil.Process(scheduler.pid).suspend()
    frozen = session.run("bfgs time 0.3")
    psutil.Process(scheduler.pid).resume()
    assert (frozen.status, "scheduler does not answer" in frozen.message) == ("time", True)

    session.close()

    stage.processes.append(start_worker("--scheduler-file=scheduler.json", stage.folder))
    run = stage.start(*RUN, "--cluster", "scheduler.json", hold=12)
    stage.held()
    scheduler.kill()
    printed, errors = run.communicate(timeout=120)
    errors = [line for line in errors.splitlines() if "wait" not in line]
    assert (run.returncode, len(errors), "is lost" in errors[0]) == (1, 1, True), errors
    assert "The lowest point so far has f = " in printed


def test_a_python_problem_travels_with_its_modules_and_data(cluster, folder, here):
    cluster.grow_to(1)
    (folder / "physics.py").write_text("def misfit(x, data):\n    return x[0] - data\n")
    (folder / "data.txt").write_text("2\n4\n" * 10_000)
    (folder / "mean.py").write_text(
        "import numpy, physics\n"
        "data, x0 = numpy.loadtxt('data.txt'), [0.0]\n"
        "def residuals(x): return physics.misfit(x, data)\n"
    )
    found = here("mean.py", "-c", "leve", "--cluster", cluster.address)
    assert found["parameters"][0]["value"] == pytest.approx(3)


def test_a_precision_travels_and_a_different_file_stops_the_run(cluster, folder, here, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("mpmath").mp, "dps", 15)  # to be put back afterwards
    cluster.grow_to(1)
    (folder / "p.py").write_text(
        "import mpmath\nmpmath.mp.dps = 50\nx0 = [0.1]\n"
        "def objective(x): return float(mpmath.mpf(10) ** 30 + 9 - 10**30)\n"
    )
    assert here("p.py", "-c", "shortdis", "--cluster", cluster.address)["value"] == 9
    (folder / "c").write_text("2")
    (cluster.folder / "c").write_text("70")
    (folder / "c.py").write_text("x0 = [0.1]\ndef objective(x): return int(open('c').read())\n")
    assert "gives 2, not 70" in here("c.py", "-c", "bfgs", "--cluster", cluster.address)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_fortran_travels_as_its_build(cluster, here, examples):
    cluster.grow_to(1)
    run = (examples / "rosenbrock.f", "-n", 2, "-m", 2, "-c", "leve noc 4")
    found = here(*run, "--cluster", cluster.address)
    assert (found["calls"]["function"], found) == (4, here(*run))


def test_python_takes_a_client_or_its_executor(cluster):
    cluster.grow_to(1)

    def solve(workers):
        result = merlin.minimize(lambda x: ((x - 3) ** 4).sum(), [0, 1], noc=6, workers=workers)
        return result.x.tolist(), result.history

    assert solve(cluster.client) == solve(cluster.client.get_executor()) == solve(None)
    with pytest.raises(KeyError, match="absent"):
        merlin.minimize(lambda x: {}["absent"], [0.0], workers=cluster.client)


def test_a_global_search_gives_the_serial_run(cluster):
    cluster.grow_to(1)

    def solve(workers):
        options = {"method": "global", "bounds": (-3, 4), "noc": 120, "workers": workers}
        result = merlin.minimize(lambda x: (x[0] ** 2 - 2) ** 2 + x[0] * x[1], [0, 1], **options)
        return result.x.tolist(), result.nit, result.history

    assert solve(cluster.client) == solve(None)


@pytest.mark.parametrize("address", ["", "scheduler", "8786"])
def test_an_address_needs_host_and_port(address, here):
    pytest.importorskip("distributed")
    assert "tcp://HOST:PORT" in here("--cluster", address, "-c", "workers")


def test_without_dask_the_message_says_what_to_install(monkeypatch, here):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "merlin-opt[cluster]" in here("--cluster", "scheduler.json", "-c", "workers")


@pytest.mark.usefixtures("impatient")
def test_when_the_last_worker_dies_the_wait_is_named_and_time_ends_it(cluster):
    cluster.grow_to(1)
    for pid in cluster.workers:
        cluster.kill(pid)
    cluster.grow_to(0)
    with pytest.warns(UserWarning, match="waiting .* which has no workers"):
        result = merlin.minimize(lambda x: x @ x, [1.0], time=0.5, workers=cluster.client)
    assert (result.status, "has no workers" in result.message) == ("time", True)
