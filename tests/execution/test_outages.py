"""An outage stops a run and leaves the journal sound; a region where f fails does neither."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen

import merlin

PROGRAM = """
import os, sys
here = os.path.dirname(__file__)
with open(os.path.join(here, "log"), "a") as log:
    log.write(".")
if os.path.exists(os.path.join(here, "down")) and os.path.getsize(log.name) > 6:
    sys.exit("licence server down")
x, y = map(float, sys.stdin.read().split())
print(100 * (y - x * x) ** 2 + (1 - x) ** 2)
"""


class Simulator:
    def __init__(self, down_from=np.inf, defined=lambda x: True):
        self.calls, self.down_from, self.defined = 0, down_from, defined

    def __call__(self, x):
        self.calls += 1
        if self.calls >= self.down_from or not self.defined(x):
            raise merlin.Undefined
        return rosen(x)


def test_a_program_is_quoted_and_the_same_command_carries_on(here, folder):
    Path("sim.py").write_text(PROGRAM)
    Path("down").touch()
    words = f'"{Path(sys.executable).as_posix()}" -S sim.py'
    job = "-c", f"program {words} n 2; point 1 -1.2 2 1; journal j; simplex noc 20"
    assert "now fails too" in here(*job)
    assert Path("log").stat().st_size == 6 + 8 + 3
    still_down = here(*job)
    assert "licence server down" in still_down
    assert "delete" not in still_down
    Path("down").unlink()
    assert here(*job)["calls"]["function"] == 20
    assert "failure" not in Path("j").read_text()


@pytest.mark.parametrize("threads", [0, 3])
@pytest.mark.parametrize("method", ["auto", "simplex", "multistart", "global"])
def test_after_an_outage_a_run_ends_as_if_unbroken(folder, method, threads):
    run = partial(merlin.minimize, x0=[-1.2, 1], method=method, bounds=(-2, 2), noc=120)
    with ThreadPoolExecutor(3) as pool:
        run = partial(run, workers=pool if threads else None)
        with pytest.raises(merlin.MerlinError, match="now fails too"):
            run(Simulator(down_from=20), journal="j")
        assert '"answer":null' not in Path("j").read_text()
        assert run(Simulator(), journal="j").fun == run(Simulator()).fun


def test_an_outage_in_the_last_calls_is_noticed(folder):
    whole = merlin.minimize(rosen, [-1.2, 1], method="simplex", iter=20)
    with pytest.raises(merlin.MerlinError, match="lowest point so far"):
        merlin.minimize(Simulator(whole.nfev), [-1.2, 1], method="simplex", iter=20, journal="j")


def test_a_wide_undefined_region_is_no_outage_and_is_replayed(folder):
    run = partial(merlin.minimize, x0=[1, 0], method="global", bounds=(-9, 9), noc=200)
    first, second = (Simulator(defined=lambda x: abs(x - 1).max() < 1.5) for _ in range(2))
    found = run(first, journal="j")
    assert Path("j").read_text().count('"answer":null') > 20
    assert found.nfev <= first.calls <= found.nfev + 6
    assert run(second, journal="j").fun == found.fun
    assert second.calls < 10


def test_a_journal_from_python_knows_code_and_checks_data(folder):
    def residuals(x, target):
        return x - target

    run = partial(merlin.least_squares, x0=[0.0], journal=folder / "j")
    assert run(residuals, args=(2,)).x == run(residuals, args=(2,)).x
    with pytest.raises(merlin.MerlinError, match="has changed"):
        run(residuals, args=(3,))
    with pytest.raises(merlin.MerlinError, match="edited"):
        run(lambda x, target: target - x, args=(2,))
    with pytest.raises(merlin.MerlinError, match="name of a file"):
        run(residuals, args=(2,), journal=True)


def test_a_fit_is_replayed(folder):
    calls, t = [], np.arange(8.0)
    data = {"t": t, "y": 3 * np.exp(-0.4 * t) + 0.01 * np.cos(5 * t)}

    def decay(t, a, k):
        calls.append(1)
        return a * np.exp(-k * t)

    first = merlin.fit(decay, data, {"a": 1, "k": 1}, journal="j")
    made = len(calls)
    again = merlin.fit(decay, data, {"a": 1, "k": 1}, journal="j")
    assert again.values == first.values
    assert len(calls) - made < made / 4
    assert again.confidence()  # after the journal is closed


def test_merlin_fit_keeps_a_journal(cli_here, folder):
    Path("d.csv").write_text("t,y\n0,3\n1,2.1\n2,1.3\n3,0.9\n4,0.6\n")
    job = "fit", "d.csv", "y = a*exp(-k*t)", "--journal", "j", "--json"
    first, recorded = json.loads(cli_here(*job).stdout), Path("j").read_text()
    assert first["success"]
    assert '"answer"' in recorded
    assert json.loads(cli_here(*job).stdout) == first
    assert Path("j").read_text() == recorded
