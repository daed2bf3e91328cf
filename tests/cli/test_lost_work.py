"""A batch keeps its work when the objective, the disk or the reader of its output fails."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from processes import needs_resource_limits, start_merlin

from merlin.cli import main

PROBLEM = """
x0, values = [-1.2, 1.0], []
def objective(x):
    if len(values) == {calls}:
        raise KeyError(f"the lowest was {{min(values):.8f}}")
    values.append(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    return values[-1]
"""


def test_an_exception_shows_the_lowest_point(folder, capsys):
    Path("p.py").write_text(PROBLEM.format(calls=40))
    assert main(["p.py", "-c", "simplex; memo f.rec"]) == 1
    printed, errors = capsys.readouterr()
    shown = float(printed.partition("lowest point so far has f = ")[2].split()[0])
    assert shown == pytest.approx(float(errors.split()[-1].strip("'")), abs=1e-8)
    assert "x2" in printed


@needs_resource_limits
def test_a_journal_that_fills_its_disk_shows_the_lowest_point(folder):
    import resource

    def cramped():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    Path("p.py").write_text(PROBLEM.format(calls=-1))
    command = [sys.executable, "-B", "-m", "merlin", "p.py", "-c", "bfgs", "--journal", "j"]
    done = subprocess.run(command, preexec_fn=cramped, capture_output=True, text=True)
    assert (done.returncode, "cannot write the journal" in done.stderr) == (1, True)
    assert "lowest point so far has f = " in done.stdout


def test_the_commands_finish_when_their_reader_has_gone(folder):
    Path("p.py").write_text(PROBLEM.format(calls=-1))
    reading, writing = os.pipe()
    os.close(reading)
    commands = "bfgs print 2 noc 30; memo f.rec"
    run = start_merlin("p.py", "-c", commands, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (run.communicate()[1], run.returncode) == (b"", 0)
    assert "\nvalue " in Path("f.rec").read_text()


@pytest.mark.skipif(not shutil.which("sh"), reason="sh is not installed")
@pytest.mark.parametrize(
    ("redirection", "status", "complaint"),
    [(">&-", 0, ""), (">/dev/full", 1, "could not be written: No space left")],
    ids=["closed", "full"],
)
def test_the_commands_finish_without_their_output(folder, redirection, status, complaint):
    if "full" in redirection and not os.path.exists("/dev/full"):
        pytest.skip("this system has no /dev/full")
    Path("p.py").write_text(PROBLEM.format(calls=-1))
    line = f'"$0" -m merlin p.py -c "bfgs print 2 noc 30; memo f.rec" {redirection}'
    done = subprocess.run(["sh", "-c", line, sys.executable], capture_output=True, text=True)
    assert (done.returncode, bool(done.stderr)) == (status, bool(complaint))
    assert complaint in done.stderr
    assert "\nvalue " in Path("f.rec").read_text()
