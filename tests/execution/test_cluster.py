"""Runs on a real Dask scheduler, with workers that are processes of their own."""

import json
import shutil
import subprocess
import sys

import pytest

import merlin

RUN = ("problem.py", "-c", "bfgs noc 100", "--json")


def test_losing_a_worker_in_mid_call_loses_no_work(cluster, stage):
    unbroken = stage.finish(stage.start(*RUN))
    stage.forget_calls()
    cluster.grow_to(2)
    run = stage.start(*RUN, "--cluster", cluster.address, hold=40)
    cluster.kill(stage.held())
    stage.release()
    assert stage.finish(run) == unbroken
    assert set(stage.calls()) == set(cluster.workers)


def test_a_killed_run_goes_on_from_its_journal(cluster, stage):
    unbroken = stage.finish(stage.start(*RUN))
    stage.forget_calls()
    cluster.grow_to(1)
    (stage.folder / "scheduler.json").write_text(json.dumps({"address": cluster.address}))
    options = ("--cluster", "scheduler.json", "--journal", "run.journal")
    run = stage.start(*RUN, *options, hold=40)
    stage.held()
    run.kill()
    run.wait()
    stage.release()
    assert stage.finish(stage.start(*RUN, *options)) == unbroken
    assert len(stage.calls()) <= 100 + 4  # one gradient may have been in flight


def test_a_lost_scheduler_ends_the_run_with_one_message(stage):
    pytest.importorskip("distributed")
    options = ["--host", "127.0.0.1", "--port", "0", "--scheduler-file", "scheduler.json"]
    options += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *options]
    scheduler = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    stage.processes.append(scheduler)
    stage.wait_until((stage.folder / "scheduler.json").exists)
    run = stage.start(*RUN, "--cluster", "scheduler.json", "--journal", "run.journal")
    assert "has no workers yet" in run.stderr.readline()
    stage.wait_until((stage.folder / "run.journal").read_bytes)  # its first call is under way
    scheduler.kill()
    errors = run.communicate(timeout=120)[1]
    assert (run.returncode, "is lost" in errors) == (1, True)
    assert len(errors.splitlines()) == 1, errors


def test_a_python_problem_travels_with_its_modules_and_data(cluster, folder, cli):
    cluster.grow_to(1)
    (folder / "physics.py").write_text("def misfit(x, data):\n    return x[0] - data\n")
    (folder / "data.txt").write_text("2\n4\n" * 10_000)
    (folder / "mean.py").write_text(
        "import numpy, physics\n"
        "data, x0 = numpy.loadtxt('data.txt'), [0.0]\n"
        "def residuals(x): return physics.misfit(x, data)\n"
    )
    done = cli("mean.py", "-c", "leve", "--json", "--cluster", cluster.address)
    assert done.json["parameters"][0]["value"] == pytest.approx(3), done.stderr


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_fortran_travels_as_its_build(cluster, folder, cli, examples):
    cluster.grow_to(1)
    commands = "lmargin all -1; rmargin all 1; multistart starts 4 by value"
    run = (examples / "lennard_jones.f90", "-n", 9, "-c", commands, "--json")
    found = cli(*run, "--cluster", cluster.address).json
    assert found["value"] == pytest.approx(-3)
    assert found == cli(*run).json


def test_python_takes_a_client_or_its_executor(cluster):
    cluster.grow_to(1)

    def solve(workers):
        result = merlin.minimize(lambda x: ((x - 3) ** 4).sum(), [0, 1], noc=20, workers=workers)
        return result.x.tolist(), result.history

    assert solve(cluster.client) == solve(cluster.client.get_executor()) == solve(None)
    with pytest.raises(KeyError, match="absent"):
        merlin.minimize(lambda x: {}["absent"], [0.0], workers=cluster.client)


def test_quick_calls_that_share_a_task_give_the_serial_run(cluster):
    cluster.grow_to(2)

    def solve(workers):
        found = merlin.minimize(lambda x: ((x - 3) ** 4).sum(), range(9), noc=45, workers=workers)
        return found.x.tolist(), found.history, found.nfev

    assert solve(cluster.client) == solve(None)


@pytest.mark.parametrize("address", ["", "scheduler", "8786"])
def test_an_address_needs_host_and_port(address, cli):
    pytest.importorskip("distributed")
    done = cli("--cluster", address, "-c", "workers")
    assert (done.returncode, "tcp://HOST:PORT" in done.stderr) == (1, True)


def test_without_dask_the_message_says_what_to_install(monkeypatch, capsys, folder):
    from merlin.cli import main

    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["--cluster", "scheduler.json", "-c", "workers"]) == 1
    assert "merlin-opt[cluster]" in capsys.readouterr().err
