"""Workers give the serial result, or say why they cannot."""

import calendar
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import numpy as np
import pytest

import merlin

PRECISE = """
import mpmath
mpmath.mp.dps = 50
x0 = [0.0]
def objective(x):
    big = mpmath.mpf(10) ** 30
    return float((big + (mpmath.mpf(x[0]) - 3) ** 2) - big)
"""


def test_a_librarys_precision_reaches_the_workers(new_shell, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("mpmath").mp, "dps", 15)  # to be put back afterwards
    Path("precise.py").write_text(PRECISE)
    serial = new_shell("precise.py").session.run("bfgs")
    shell = new_shell("precise.py")
    shell("workers 2")
    assert shell.session.evaluate([0.0]) == 9
    parallel = shell.session.run("bfgs")
    assert (parallel.history, parallel.nfev) == (serial.history, serial.nfev)


def test_any_other_setting_that_stays_behind_stops_the_run(new_shell, monkeypatch):
    monkeypatch.setattr(calendar.c, "firstweekday", 0)
    Path("week.py").write_text(
        "import calendar\ncalendar.setfirstweekday(3)\nx0 = [0.1]\n"
        "def objective(x): return (x[0] - calendar.firstweekday()) ** 2\n"
    )
    shell = new_shell("week.py")
    said = shell.error("workers 2; bfgs")
    assert "do not compute the same function" in said
    assert "gives 8.41, not 0.01" in said
    assert "do not compute the same function" in shell.error("bfgs noc 200")
    assert shell.session.run("workers 1; bfgs").x == pytest.approx([3])


def test_a_setting_that_a_script_changes_between_runs_is_noticed(new_shell, monkeypatch):
    monkeypatch.setattr(calendar.c, "firstweekday", 0)
    shell = new_shell(lambda x: (x[0] - calendar.firstweekday()) ** 2, x0=[0.1])
    assert shell.session.run("workers 2; bfgs").success
    calendar.setfirstweekday(3)
    assert "do not compute the same function" in shell.error("point 1 0.1; bfgs")


def test_noise_is_no_difference_and_the_check_stays_within_noc(folder):
    def noisy(x):
        with open(f"calls-{os.getpid()}", "a") as log:
            log.write(f"{os.getpid()}\n")
        return 1 + np.random.default_rng().normal(0, 1e-3) + x @ x

    result = merlin.minimize(noisy, [0.1, 0.7], method="simplex", noc=30, target=1.2, workers=2)
    callers = [pid for log in folder.glob("calls-*") for pid in log.read_text().split()]
    assert result.status == "target"
    assert 1 <= callers.count(str(os.getpid())) == len(callers) - result.nfev <= 30 - result.nfev


def test_complex_and_masked_residuals_come_back_whole():
    data = np.ma.array([1 + 2j, 99, 3 + 4j], mask=[0, 1, 0])
    serial, parallel = (
        merlin.least_squares(lambda x: data - complex(*x), [0.0, 0.0], workers=workers)
        for workers in (None, 2)
    )
    assert parallel.x.tolist() == serial.x.tolist() == pytest.approx([2, 3])


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_calls_that_share_a_scratch_file_take_turns(new_shell, capsys):
    Path("a.f90").write_text(
        "function funmin(x, n)\ndimension x(n), y(n)\n"
        "open (9, file='scratch', form='unformatted')\nwrite (9) x\nclose (9)\n"
        "do k = 1, 100000\ncall random_number(y)\nend do\n"
        "open (9, file='scratch', form='unformatted')\nread (9) y\nclose (9)\n"
        "funmin = sum((y - 1)**2)\nend\n"
    )
    serial, parallel = (
        new_shell("a.f90", n=4).session.run(f"workers {count}; bfgs noc 25") for count in (1, 2)
    )
    assert parallel.history == serial.history
    assert "scratch file" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("use", "takes_turns"),
    [
        ("p.write_text(str(x)); p.read_text(); time.sleep(0.1); p.unlink()", True),
        ("print(x, file=(log := p.open('a'))); log.close(); p.read_text()", False),
    ],
    ids=["deleted again", "a log"],
)
def test_a_scratch_file_is_noticed_without_inotify(
    new_shell, capsys, monkeypatch, use, takes_turns
):
    monkeypatch.setattr("merlin.execution.scratch_files._inotify", lambda: -1)
    monkeypatch.setattr("tempfile.tempdir", os.getcwd())  # away from other programs' files
    Path("p.py").write_text(
        "import pathlib, time\nx0, p = [1.0, 2.0], pathlib.Path('scratch')\n"
        f"def objective(x): {use}; return x @ x\n"
    )
    new_shell("p.py")("workers 2; bfgs noc 3")
    assert ("scratch file" in " ".join(capsys.readouterr().err.split())) == takes_turns


@pytest.mark.usefixtures("impatient")
def test_a_wait_is_reported_and_time_ends_it():
    release = Event()

    def stuck(x):
        return release.wait(120) if x[0] < 0.9 else x @ x

    with ThreadPoolExecutor(2) as threads:
        with pytest.warns(UserWarning, match="waiting .* for a call on the workers"):
            result = merlin.minimize(stuck, [1.0], method="bfgs", time=1, workers=threads)
        release.set()
    assert (result.status, result.fun <= 1) == ("time", True)
    assert "while waiting for" in result.message


def test_a_call_that_hangs_is_ended_at_its_time_limit(new_shell):
    shell = new_shell(lambda x: time.sleep(600) if x[0] > 2 else (x[0] - 1) ** 2, x0=[3.0])
    assert "for 0.5 s at most" in shell("workers timeout 0.5")
    assert np.isnan(shell.session.value)
    assert "time limit" in shell("failures")
    assert shell.session.run("workers timeout 0; point 1 0.5; bfgs").x == pytest.approx([1])
    assert "workers timeout SECONDS" in shell.error("workers 2 3")


@pytest.mark.parametrize("workers", [1, 2])
def test_a_session_follows_a_variable_that_its_script_changes(new_shell, workers):
    centre = 2
    session = new_shell(lambda x: (x[0] - centre) ** 2, x0=[0.0]).session
    assert session.run(f"workers {workers}; bfgs").x == pytest.approx([2])
    centre = 70
    assert session.value == pytest.approx(68**2)
    assert session.minimize("bfgs").x == pytest.approx([70])
