"""Signals, and bringing an interactive session back."""

import os
import signal
import sys
from pathlib import Path

import pytest
from processes import needs_sigterm, send, terminals

from merlin.cli import main


@pytest.fixture
def terminal(folder):
    """Starts `merlin ARGUMENTS` on a terminal, and waits for its prompt."""
    pexpect, started = terminals(), []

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
def typed(here):
    """A whole interactive session, without the cost of a terminal."""
    return lambda lines, *arguments: here(*arguments, "-i", stdin=lines)


def test_a_session_comes_back_after_kill_9(stage, terminal, here):
    commands = "title Night shift; fix 2; bfgs noc 30; alias b bfgs"
    expected = here("problem.py", "-c", commands)
    child = terminal("problem.py")
    child.sendline(f"{commands}; workers")
    child.expect("one at a time")
    child.kill(signal.SIGKILL)
    resumed = here("--resume")
    assert {**resumed, "calls": None} == {**expected, "calls": None}
    further = here("--resume", "-c", "b")  # The alias and the panel are back too.
    assert (further["value"] < expected["value"], further["calls"]["function"]) == (True, 60)


def test_sigterm_ends_a_run_at_the_prompt_and_keeps_its_lowest_point(stage, terminal, here):
    child = terminal("problem.py", hold=41)
    child.sendline("bfgs noc 1000")
    stage.held()
    child.kill(signal.SIGTERM)
    child.expect("interrupted")
    child.expect(terminals().EOF)
    assert child.wait() == 130
    expected = here("problem.py", "-c", "bfgs noc 40")
    assert here("--resume")["parameters"] == expected["parameters"]


def test_sigterm_ends_an_idle_prompt(stage, terminal):
    child = terminal("problem.py")
    child.kill(signal.SIGTERM)
    child.expect(terminals().EOF)
    assert b"Traceback" not in child.before
    assert child.wait() == 130


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(signal.SIGTERM, marks=needs_sigterm),
        signal.SIGINT,
    ],
)
def test_an_interrupted_batch_shows_its_point_and_goes_no_further(stage, number):
    run = stage.start("problem.py", "-c", "bfgs; save after.session", hold=30)
    stage.held()
    send(run, number)
    printed, errors = run.communicate(timeout=120)
    assert (run.returncode, errors) == (130, "")
    assert "bfgs stopped (interrupted)" in printed
    assert "x4" in printed
    assert not Path("after.session").exists()


def test_the_last_session_is_this_folders_last_that_did_something(typed, here, folder, monkeypatch):
    assert "no interactive session" in here("--resume")
    typed("function (x-1)^2\ntitle here\n")
    typed("help\n")
    here("-c", "function x^2; title batch")
    (folder / "other").mkdir()
    monkeypatch.chdir(folder / "other")
    assert here("--resume")["title"] == "here"
    typed("function (x-2)^2\ntitle there\n")
    monkeypatch.chdir(folder)
    assert typed("bfgs\n", "--resume")["title"] == "here"
    assert here("--resume")["parameters"][0]["value"] == pytest.approx(1)


def test_a_problem_that_has_moved_does_not_cost_the_point(stage, typed, here):
    left = typed("bfgs noc 20\n", "problem.py")
    Path("problem.py").rename("moved.py")
    assert here("--resume")["parameters"] == left["parameters"]
    assert "cannot read" in here.errors
    assert here("moved.py", "--resume", "-c", "bfgs")["value"] < left["value"]


def test_a_named_problem_resumes_its_own_session_and_any_can_be_chosen(stage, typed, here, capfd):
    left = typed("title mine\nbfgs noc 20\n", "problem.py")
    typed("function (x-1)^2\ntitle formula\n")
    resumed = here("problem.py", "--resume")
    assert (resumed["title"], resumed["parameters"]) == ("mine", left["parameters"])
    Path("other.py").write_text("x0 = [1.0]\ndef objective(x): return x @ x\n")
    assert "no interactive session of other.py" in here("other.py", "--resume")
    assert main(["--sessions"]) == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines()]
    numbers = [row[0] for row in rows if row[0].isdigit()]
    assert [here("--session", number)["title"] for number in numbers] == ["formula", "mine"]
    assert "no session 3" in here("--session", 3)


@needs_sigterm
@pytest.mark.parametrize(("recovery", "signals"), [("return 1e30", 1), ("wait(); return 1e30", 2)])
def test_an_objective_that_swallows_the_signal_is_stopped_all_the_same(stage, recovery, signals):
    Path("stubborn.py").write_text(
        "import time\nx0 = [1.0]\n"
        "def wait(): print('waiting', flush=True); [time.sleep(0.1) for _ in range(6000)]\n"
        f"def objective(x):\n    try: return 5 if x[0] == 1 else wait()\n    except: {recovery}\n"
    )
    run = stage.start("stubborn.py", "-c", "bfgs")
    for _ in range(signals):
        assert run.stdout.readline() == "waiting\n"
        send(run, signal.SIGTERM)
    assert "(interrupted): f = 5" in run.communicate(timeout=120)[0]
    assert run.returncode == 130


def test_the_workers_and_the_journal_come_back(stage, typed, cli_here):
    typed("simplex noc 2\n", "problem.py", "--journal", "calls.journal", "--workers", "2")
    size = os.path.getsize("calls.journal")
    assert "Calls are made by 2 " in cli_here("--resume", "-c", "workers; bfgs noc 5").stdout
    assert os.path.getsize("calls.journal") > size


def test_a_command_typed_in_place_of_an_answer_runs(stage, terminal):
    child = terminal("problem.py")
    for command, printed in ("workers", "one at a time"), ("define", "no definitions"):
        child.sendline("mixed")
        child.expect("PARAMETER MODE")
        child.sendline(command)
        child.expect(printed)
