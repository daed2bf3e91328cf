"""Real processes to stop at chosen moments, and a real Dask cluster on the loopback interface."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from processes import has_ended, start_merlin, wait_until

# It logs each call. From call number $HOLD on, it leaves a sign and waits for the file `go`.
PROBLEM = """
import os, time
from pathlib import Path

here = Path(__file__).parent
x0 = [-1.2, 1.0, -0.5, 0.8]
bounds = [(-2, 2)] * 4
hold = int(os.environ.get("HOLD", 0))

def objective(x):
    with open(here / f"calls-{os.getpid()}.log", "a") as log:  # Windows cannot share an append
        log.write(f"{time.time_ns()}\\n")
    if hold and sum(len(log.read_text().split()) for log in here.glob("calls-*")) >= hold:
        (here / f"held-{os.getpid()}").touch()
        while not (here / "go").exists():
            time.sleep(0.01)
    return sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
"""


class Stage:
    """A folder with problem.py, and the `merlin` processes that were started on it."""

    wait_until = staticmethod(wait_until)

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        (folder / "problem.py").write_text(PROBLEM)

    def start(self, *arguments, hold=0):
        self.processes.append(
            start_merlin(
                *arguments,
                env=os.environ | {"HOLD": str(hold)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return self.processes[-1]

    def finish(self, process):
        """What a process with --json printed."""
        printed, errors = process.communicate(timeout=240)
        assert process.returncode == 0, errors
        return json.loads(printed)

    def held(self):
        """Wait for a call to be held, and name the process that is making it."""
        sign = wait_until(lambda: next(self.folder.glob("held-*"), None))
        for path in self.folder.glob("held-*"):
            path.unlink()
        return int(sign.name.removeprefix("held-"))

    def release(self):
        (self.folder / "go").touch()

    def calls(self):
        """The process that made each call so far."""
        logs = self.folder.glob("calls-*")
        made = ((int(when), int(log.stem[6:])) for log in logs for when in log.read_text().split())
        return [pid for _, pid in sorted(made)]

    def forget_calls(self):
        for log in self.folder.glob("calls-*"):
            log.unlink()

    def await_end_of(self, *pids):
        wait_until(lambda: all(map(has_ended, pids)))


@pytest.fixture
def here(cli_here):
    """Runs `merlin ARGUMENTS --json` in this process: gives the JSON, or else the error."""

    def run(*arguments, stdin=""):
        done = cli_here(*arguments, "--json", stdin=stdin)
        run.errors = done.stderr
        return done.stderr if done.returncode else done.json

    return run


@pytest.fixture
def impatient(monkeypatch):
    """A wait for workers is reported, and given up, sooner than usual."""
    for name, seconds in (("POLL", 0.02), ("SILENT", 0.1), ("GRACE", 0.0)):
        monkeypatch.setattr(f"merlin.execution.waiting._{name}_SECONDS", seconds)


@pytest.fixture
def stage(folder):
    stage = Stage(folder)
    yield stage
    stage.release()
    for process in stage.processes:
        process.kill()
        process.communicate()


def _start_worker(scheduler, folder):
    options = ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
    options += ["--dashboard-address", "127.0.0.1:0"]  # where it answers health checks
    return subprocess.Popen(
        [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, *options],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])},
        stderr=subprocess.DEVNULL,
    )


@pytest.fixture
def start_worker():
    return _start_worker


class Cluster:
    """Its workers have no nanny to restart them, and a folder from which no problem can be seen."""

    def __init__(self, folder):
        import distributed

        self.folder, self.workers = folder, {}
        self._local = distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=_NO_PAGES
        )
        self.address = self._local.scheduler_address
        self.client = distributed.Client(self.address, set_as_default=False)

    def grow_to(self, count):
        self.workers = {pid: w for pid, w in self.workers.items() if w.poll() is None}
        while len(self.workers) < count:
            worker = _start_worker(self.address, self.folder)
            self.workers[worker.pid] = worker
        wait_until(lambda: len(self.client.nthreads()) == len(self.workers))

    def kill(self, pid):
        self.workers[pid].kill()
        self.workers[pid].wait()

    def close(self):
        for pid in self.workers:
            self.kill(pid)
        self.client.close()
        self._local.close()


_NO_PAGES = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    pytest.importorskip("distributed", reason="a cluster needs the extra `cluster`")
    cluster = Cluster(tmp_path_factory.mktemp("workers"))
    yield cluster
    cluster.close()
