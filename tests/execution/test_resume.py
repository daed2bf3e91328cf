"""Signals, and bringing an interactive session back."""

import os
import signal
import sys
from pathlib import Path

import pexpect
import pytest


@pytest.fixture
def terminal(folder):
    """Starts `merlin ARGUMENTS` on a terminal, and waits for its prompt."""
    started = []

    def start(*arguments, hold=0):
        environment = os.environ | {
            "TERM": "xterm",
            "HOLD": str(hold),
            "PROMPT_TOOLKIT_NO_CPR": "1",
        }
        child = pexpect.spawn(
            sys.executable, ["-m", "merlin", *arguments], env=environment, timeout=120
        )
        started.append(child)
        child.expect("merlin>")
        return child

    yield start
    for child in started:
        child.close(force=True)


@pytest.fixture
def typed(cli):
    """A whole interactive session, without the cost of a terminal."""
    return lambda lines, *arguments: cli(*arguments, "-i", "--json", stdin=lines).json


def test_a_session_comes_back_after_kill_9(stage, terminal, cli):
    commands = "title Night shift; fix 2; bfgs noc 30; alias b bfgs"
    expected = cli("problem.py", "-c", commands, "--json").json
    child = terminal("problem.py")
    child.sendline(f"{commands}; workers")
    child.expect("one at a time")
    child.kill(signal.SIGKILL)
    resumed = cli("--resume", "--json").json
    assert {**resumed, "calls": None} == {**expected, "calls": None}
    further = cli("--resume", "-c", "b", "--json").json  # The alias and the panel are back too.
    assert (further["value"] < expected["value"], further["calls"]["function"]) == (True, 60)


def test_sigterm_ends_a_run_at_the_prompt_and_keeps_its_lowest_point(stage, terminal, cli):
    child = terminal("problem.py", hold=41)
    child.sendline("bfgs noc 1000")
    stage.held()
    child.kill(signal.SIGTERM)
    child.expect("interrupted")
    child.expect(pexpect.EOF)
    assert child.wait() == 130
    expected = cli("problem.py", "-c", "bfgs noc 40", "--json").json
    assert cli("--resume", "--json").json["parameters"] == expected["parameters"]


def test_sigterm_ends_an_idle_prompt(stage, terminal):
    child = terminal("problem.py")
    child.kill(signal.SIGTERM)
    child.expect(pexpect.EOF)
    assert b"Traceback" not in child.before
    assert child.wait() == 130


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_an_interrupted_batch_shows_its_point_and_goes_no_further(stage, number):
    run = stage.start("problem.py", "-c", "bfgs; save after.session", hold=30)
    stage.held()
    run.send_signal(number)
    printed, errors = run.communicate(timeout=120)
    assert (run.returncode, errors) == (130, "")
    assert "bfgs stopped (interrupted)" in printed
    assert "x4" in printed
    assert not Path("after.session").exists()


def test_the_last_session_is_this_folders_last_that_did_something(typed, cli, folder, monkeypatch):
    assert "no interactive session" in cli("--resume").stderr
    typed("function (x-1)^2\ntitle here\n")
    typed("help\n")
    cli("-c", "function x^2; title batch")
    (folder / "other").mkdir()
    monkeypatch.chdir(folder / "other")
    assert cli("--resume", "--json").json["title"] == "here"
    typed("function (x-2)^2\ntitle there\n")
    monkeypatch.chdir(folder)
    assert typed("bfgs\n", "--resume")["title"] == "here"
    assert cli("--resume", "--json").json["parameters"][0]["value"] == pytest.approx(1)


def test_a_problem_that_has_moved_does_not_cost_the_point(stage, typed, cli):
    left = typed("bfgs noc 20\n", "problem.py")
    Path("problem.py").rename("moved.py")
    done = cli("--resume", "--json")
    assert done.json["parameters"] == left["parameters"]
    assert "cannot read" in done.stderr
    assert cli("moved.py", "--resume", "-c", "bfgs", "--json").json["value"] < left["value"]
