"""With a journal, a run that is cut short ends where an unbroken one does."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from processes import needs_sigterm, send

SAMPLES = Path(__file__).parent / "samples"
COMMANDS = "simplex noc 25; bfgs noc 90"
JOURNAL = ("--journal", "run.journal")


@pytest.fixture
def journaled(here, stage):
    return lambda commands=COMMANDS: here("problem.py", "-c", commands, *JOURNAL)


@pytest.mark.parametrize(
    ("commands", "workers", "moments"),
    [
        (COMMANDS, 1, (1, 27, 110)),
        (COMMANDS, 2, (3, 50)),
        pytest.param("multistart starts 3 noc 90", 2, (40,), marks=pytest.mark.portability),
        ("global noc 400", 2, (290,)),
    ],
)
def test_a_run_that_is_killed_again_and_again_ends_as_if_unbroken(
    stage, here, commands, workers, moments
):
    unbroken = here("problem.py", "-c", commands)
    stage.forget_calls()
    arguments = ("problem.py", "-c", commands, "--workers", workers, *JOURNAL)
    for moment in moments:
        run = stage.start(*arguments, hold=moment)
        stage.held()
        run.kill()
        run.wait()
        stage.await_end_of(*set(stage.calls()))  # no worker outlives it
        for sign in stage.folder.glob("held-*"):
            sign.unlink()
    assert here("problem.py", "-c", commands, *JOURNAL) == unbroken
    repeated = len(stage.calls()) - unbroken["calls"]["function"]
    assert len(moments) <= repeated <= len(moments) * (workers + 1)  # one checks the journal


def test_a_power_cut_may_leave_any_part_of_the_file(stage, journaled):
    unbroken, path = journaled("bfgs noc 12"), Path("run.journal")
    whole = path.read_bytes()
    ends = [k + 1 for k, byte in enumerate(whole) if byte == ord("\n")]
    for length in [0, 7, ends[0], ends[0] + 30, ends[1], ends[5] - 1, ends[5] + 3, len(whole) - 9]:
        for rest in (b"", b"\0" * 50):  # Some file systems keep the length and lose the content.
            path.write_bytes(whole[:length] + rest)
            stage.forget_calls()
            assert journaled("bfgs noc 12") == unbroken
            kept = sum(end <= length for end in ends[2:])
            assert len(stage.calls()) == 12 - kept + (kept > 0)
            assert path.read_bytes() == whole


def test_a_finished_run_replays_for_one_call_and_can_be_continued(stage, journaled, here):
    first = journaled("bfgs noc 30")
    stage.forget_calls()
    assert journaled("bfgs noc 30") == first
    assert len(stage.calls()) == 1
    longer = journaled("bfgs noc 50")
    assert len(stage.calls()) == 1 + 21
    assert longer == here("problem.py", "-c", "bfgs noc 50")


def test_a_damaged_record_is_made_again(stage, journaled, here):
    unbroken, path = journaled(), Path("run.journal")
    lines = path.read_bytes().splitlines(keepends=True)
    lines[10] = lines[10].replace(b'"answer":', b'"answer":1')
    path.write_bytes(b"".join(lines))
    stage.forget_calls()
    assert journaled() == unbroken
    assert len(stage.calls()) == 2
    assert "1 damaged record" in here.errors


def test_noise_derivatives_and_undefined_points_replay_exactly(here):
    Path("noisy.py").write_text(
        "import numpy as np\n"
        "x0, rng = [9.0, 7.0], np.random.default_rng()\n"
        "def residuals(x): return np.log(x) + rng.normal(0, 1e-6, 2)\n"
        "def jacobian(x): return np.diag(1 / x) + rng.normal(0, 1e-6)\n"
    )
    run = ("noisy.py", "-c", "leve noc 30; point 1 -1; shortdis; point 1 9 2 7; bfgs noc 30")
    assert here(*run, *JOURNAL) == here(*run, *JOURNAL) != here(*run)
    assert b"NaN" in Path("run.journal").read_bytes()


@pytest.mark.parametrize("edited", ["fit.py", "fit_helper.py"])
def test_a_journal_from_edited_code_is_refused(here, edited):
    Path("fit_helper.py").write_text("def gradient(x): return 2 * x\n")
    Path("fit.py").write_text(
        "from fit_helper import gradient\nx0 = [0.0]\ndef objective(x): return x[0] ** 2\n"
    )
    assert here("fit.py", "-c", "shortdis", *JOURNAL)["value"] == 0
    before = Path("run.journal").read_bytes()
    Path(edited).write_text(Path(edited).read_text().replace("2", "4"))
    assert "from a different problem" in here("fit.py", "-c", "shortdis", *JOURNAL)
    assert Path("run.journal").read_bytes() == before


def write_text(name, form="{}"):
    def write(value):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(form.format(value))

    return write


def write_database(value):
    with closing(sqlite3.connect("data.db")) as database:
        database.execute(f"pragma user_version = {value}")


def write_library(value):
    Path("c.c").write_text(f"int centre(void) {{ return {value}; }}")
    subprocess.run(["cc", "-shared", "-fPIC", "c.c", "-o", "libc_.so"], check=True)


def bowl(centre, top=""):
    return f"{top}\nx0 = [0.0]\ndef objective(x): return 1 + (x[0] - {centre}) ** 2\n"


DEPENDENCIES = {
    "a module imported in a call": (
        write_text("lazy_helper.py", "C = {}"), bowl("__import__('lazy_helper').C")
    ),
    "a file read in a call": (write_text("c"), bowl("np.loadtxt('c')", "import numpy as np")),
    "a folder named Library": (
        write_text("Library/c"), bowl("c", "import numpy as np; c = np.loadtxt('Library/c')")
    ),
    "a database": (
        write_database,
        bowl("c", "import sqlite3\ndb = sqlite3.connect('data.db')\n"
             "c = db.execute('pragma user_version').fetchone()[0]\ndb.close()"),
    ),
    "noise as well": (
        write_text("c"),
        bowl("np.loadtxt('c') + np.random.default_rng().normal(0, 1e-6)", "import numpy as np"),
    ),
}  # fmt: skip


@pytest.mark.parametrize(("write", "source"), DEPENDENCIES.values(), ids=DEPENDENCIES)
def test_a_change_is_noticed_whatever_its_cause(here, write, source):
    Path("bowl.py").write_text(source)
    run = ("bowl.py", "-c", "bfgs noc 30", *JOURNAL)
    write(2)
    assert here(*run)["parameters"][0]["value"] < 3
    write(70)
    assert "something that it depends on has changed" in here(*run)


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
def test_a_rebuilt_ctypes_library_is_noticed(here, cli):
    Path("bowl.py").write_text(bowl("c", "import ctypes; c = ctypes.CDLL('./libc_.so').centre()"))
    run = ("bowl.py", "-c", "bfgs", *JOURNAL)
    write_library(2)
    assert cli(*run).returncode == 0  # in a process of its own, which can let go of the library
    write_library(70)
    assert "something that it depends on has changed" in here(*run)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_a_file_that_fortran_reads_is_noticed(here):
    Path("a.f90").write_text(
        "function funmin(x, n)\ndimension x(n)\nopen (9, file='c')\nread (9, *) c\nclose (9)\n"
        "funmin = (x(1) - c)**2\nend\n"
    )
    run = ("a.f90", "-n", 1, "-c", "bfgs", *JOURNAL)
    Path("c").write_text("2\n")
    assert here(*run) == here(*run)
    Path("c").write_text("70\n")
    assert "something that it depends on has changed" in here(*run)


@pytest.mark.parametrize(
    "routines",
    [
        "def residuals(x): return np.ma.array([1 + 2j, 9, 3], mask=[0, 1, 0]) - complex(*x)",
        "from scipy import sparse\ndef residuals(x): return x**3 - 2\n"
        "def jacobian(x): return sparse.diags_array(3 * x**2).tocsr()",
    ],
    ids=["complex and masked", "sparse"],
)
def test_any_kind_of_answer_is_replayed(here, routines):
    Path("any.py").write_text(f"import numpy as np\nx0 = [1.0, 2.0]\n{routines}\n")
    run = ("any.py", "-c", "leve", *JOURNAL)
    first, recorded = here(*run), Path("run.journal").read_bytes()
    assert first["success"]
    assert here(*run) == first == here(*run[:3])
    assert Path("run.journal").read_bytes() == recorded


def test_a_gradient_by_differences_takes_room_in_proportion_to_n(here):
    n = 400
    Path("wide.py").write_text(f"x0 = [0.1 + 0.2] * {n}\ndef objective(x): return x @ x\n")
    run = ("wide.py", "-c", f"bfgs noc {n + 1}", *JOURNAL)
    first, recorded = here(*run), Path("run.journal").read_bytes()
    assert len(recorded) < 200 * n
    assert here(*run) == first
    assert Path("run.journal").read_bytes() == recorded


def test_another_formula_or_size_is_a_different_problem(here):
    assert here("-c", "function (x-1)^2; bfgs", *JOURNAL)["success"]
    assert "different problem" in here("-c", "function (x-2)^2; bfgs", *JOURNAL)
    Path("any.py").write_text("def objective(x): return x @ x")
    assert here("any.py", "-n", "2", "-c", "shortdis", "--journal", "other")["value"] == 0
    assert "different problem" in here("any.py", "-n", "3", "-c", "shortdis", "--journal", "other")


def test_a_session_may_go_through_several_problems(here):
    run = ("-c", "function (x-1)^2; bfgs; function (x-2)^2; point x 0; bfgs", *JOURNAL)
    first, recorded = here(*run), Path("run.journal").read_bytes()
    assert first["parameters"][0]["value"] == pytest.approx(2)
    assert here(*run) == first
    assert Path("run.journal").read_bytes() == recorded


def test_a_second_process_is_turned_away(stage, journaled):
    run = stage.start("problem.py", "-c", COMMANDS, "--json", *JOURNAL, hold=5)
    stage.held()
    assert "in use by another process" in journaled()
    stage.release()
    assert stage.finish(run) == journaled()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="os.fork is missing")
def test_a_forked_helper_does_not_keep_a_dead_runs_lock(stage, here):
    Path("forks.py").write_text(
        "import os, time\n"
        "x0 = [1.0]\n"
        "def objective(x):\n"
        "    if os.environ.get('HOLD') and os.fork() == 0:\n"
        "        open(f'held-{os.getpid()}', 'w').close()\n"
        "    while os.environ.get('HOLD') and not os.path.exists('go'):\n"
        "        time.sleep(0.01)\n"
        "    return os._exit(0) if os.environ.get('HOLD') else 5.0\n"
    )
    run = stage.start("forks.py", "-c", "shortdis", *JOURNAL, hold=1)
    stage.held()
    run.kill()
    run.wait()
    assert here("forks.py", "-c", "shortdis", *JOURNAL)["value"] == 5


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"my results\n", "is not a journal"),
        (b"MERLIN journal, format 3\n", "cannot read"),
        ("MERLIN journal, format 1\n".encode("utf-16"), "another encoding"),
        (b"MERLIN journal, format 1\r00000000 {}\r", "other line ends"),
    ],
)
def test_another_file_is_left_alone(journaled, content, complaint):
    Path("run.journal").write_bytes(content)
    assert complaint in journaled()
    assert Path("run.journal").read_bytes() == content


def test_a_journal_that_went_through_windows_can_be_continued(stage, journaled):
    first, path = journaled("bfgs noc 10"), Path("run.journal")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert journaled("bfgs noc 10") == first
    assert journaled("bfgs noc 15") == journaled("bfgs noc 15")
    assert len(stage.calls()) == 15 + 3  # each replay repeats one


def test_the_sample_of_format_1_replays(here, folder):
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    found = here("unreachable.py", "-c", "point 1 0.5", "--journal", "format1.journal")
    assert found["value"] == 6.25


def test_a_journal_of_format_1_is_continued_in_that_format(here, folder):
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    path = Path("with-data-1.journal")
    old = path.read_bytes()
    run = ("with_data.py", "-c", "simplex noc 30")
    assert here(*run) == here(*run, "--journal", path)
    assert path.read_bytes().startswith(old)
    assert "older format" in here.errors
    assert len(path.read_bytes()) > len(old)
    Path("centre.txt").write_text("70\n")
    assert "different problem" in here(*run, "--journal", path)


def test_the_sample_of_format_2_replays(here, folder):
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    moves = "shortdis; point 3 0.5; shortdis; point 17 -1"
    assert here("logged.py", "-c", moves, "--journal", "format2.journal")["value"] == 6.25
    assert Path("calls.log").read_text() == "."
    assert Path("format2.journal").read_bytes() == (SAMPLES / "format2.journal").read_bytes()


@needs_sigterm
def test_sigterm_keeps_the_lowest_point_and_the_run_can_go_on(stage, here):
    unbroken = here("problem.py", "-c", COMMANDS)
    stage.forget_calls()
    arguments = ("problem.py", "-c", COMMANDS, "--json", "--workers", 2, *JOURNAL)
    run = stage.start(*arguments, hold=60)
    stage.held()
    send(run, signal.SIGTERM)
    stopped = json.loads(run.communicate(timeout=120)[0])
    assert (run.returncode, stopped["status"]) == (130, "interrupted")
    stage.await_end_of(*set(stage.calls()))
    assert stopped["value"] < here("problem.py", "-c", "simplex noc 25")["value"]
    assert here("problem.py", "-c", COMMANDS, *JOURNAL) == unbroken
