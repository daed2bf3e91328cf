"""Records of points, and the safety of the files that hold them."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from processes import needs_resource_limits

SAMPLE = Path(__file__).parent / "samples" / "records-1.rec"
FINITE = st.floats(allow_nan=False, allow_infinity=False)
TITLES = st.text(
    st.characters(exclude_categories=["Cs"])
)  # as by default, but much quicker to set up


def test_the_sample_file_is_read_and_written_alike(shell, folder):
    shell.session.call("pick", SAMPLE, 1)
    table = shell.session.table
    assert (table.labels, table.values[0], table.steps[0]) == (("ρ", "x2"), 0.1 + 0.2, 0.125)
    assert (table.fixed[1], table.lower[0], table.upper[1]) == (True, -1, 200)
    shell("""title 'A "first" try'; memo copy; title ''""")
    shell.session.call("pick", SAMPLE)
    shell("memo copy")
    written, sample = (folder / "copy").read_text("utf-8"), SAMPLE.read_text("utf-8")
    assert written.splitlines()[:6] == sample.splitlines()[:6]
    assert written.splitlines()[7:] == sample.splitlines()[7:]


@settings(max_examples=20, deadline=None, derandomize=True, database=None,
          suppress_health_check=[HealthCheck.function_scoped_fixture])  # fmt: skip
@given(st.lists(FINITE, min_size=3, max_size=3).map(sorted), FINITE, TITLES)
def test_every_bit_comes_back(new_shell, numbers, step, title):
    session = new_shell(lambda x: x[0], n=1).session
    lower, value, upper = map(repr, numbers)
    session.run(f"point 1 {value}; margin 1 {lower} {upper}; step 1 {step!r}")
    session.call("title", title)
    before, title = session.table, session.state.title
    for there, back in (("discard r", "pick r"), ("save s", "restore s")):
        session.run(f"{there}; demargin 1; point 1 1; step 1 1; {back}")
        for column in ("values", "lower", "upper", "steps"):
            assert getattr(session.table, column).tobytes() == getattr(before, column).tobytes()
    assert session.state.title == title


@pytest.fixture
def three(shell):
    shell("point 1 0; memo r; point 1 1; memo r; point 1 2; memo r; point 1 9")
    return shell


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("pick r", 2),
        ("pick r 1", 0),
        ("pick r best", 1),
        ("inspect r; pick 2", 1),
        ("INSPECT\nr 1\nPICK", 0),
        ("pick r next; pick r next", 1),
        ("pick r 2; rewind r; pick r next", 0),
        ("pick r; pick dispo", 9),
        ("bfgs; pick DATA", 9),
        ("memo; point 1 5; pick store", 9),
        ("discard r; point 1 5; pick r 1", 9),
    ],
)
def test_ways_to_pick(three, text, x):
    three(text)
    assert three.session.x[0] == x


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pick r 4", "K must be an integer from 1 to 3"),
        ("pick", "no points have been listed"),
        ("pick r 3; pick r next", "`rewind` starts again"),
        ("pick store", "the in-memory list store holds no records"),
        ("pick missing", "cannot read missing"),
        ("save s; pick s", "it is a session file"),
        ("memo nowhere/r", "there is no folder nowhere"),
    ],
)
def test_refusals(three, text, message):
    assert message in three.error(text)


def test_a_record_of_another_size_is_refused(three, new_shell):
    assert "has 2 parameters, but the problem 3" in new_shell(sum, n=3).error("pick r")


def test_catalog_and_delete(three, folder):
    (folder / "notes").write_text("mine")
    listing = three("save s; catalog")
    assert [line.split()[:2] for line in listing.splitlines()[-2:]] == [
        ["r", "3"],
        ["s", "session"],
    ]
    three("delete r; delete dispo")
    assert sorted(path.name for path in folder.iterdir()) == ["notes", "s"]
    assert "holds no records" in three.error("inspect dispo")


@pytest.mark.parametrize("name", ["memo", "discard", "save", "msave", "accum", "fullback"])
def test_a_file_that_is_not_ours_is_never_overwritten(shell, folder, name):
    (folder / "thesis").write_text("years of work")
    shell("margin all -2 2; macro .m; clear")
    assert "it was left as it is" in shell.error(f"{name} thesis")
    assert (folder / "thesis").read_text() == "years of work"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format 1", "format 3", "needs a newer MERLIN"),
        ("0.125", "__import__('os')", "line 5: __import__('os') is not a number"),
        ("2 1.0 fixed", "3 1.0 fixed", "line 6: 3 is out of place"),
        ("value 0.0", "", "ends in the middle of a record"),
    ],
)
def test_a_damaged_file_is_refused_with_its_place(shell, folder, old, new, message):
    (folder / "r").write_text(SAMPLE.read_text("utf-8").replace(old, new), "utf-8")
    assert message in shell.error("pick r")


def test_nothing_is_added_to_a_record_that_was_cut_short(shell, folder):
    (folder / "r").write_bytes(SAMPLE.read_bytes()[:-12])
    assert "ends in the middle of a record" in shell.error("memo r")


def test_accum_keeps_new_points_below_the_target(shell):
    assert "x1 lacks one" in shell.error("accum")
    shell("margin 1 -2 2; fix 2; accum points 4 target 50; accum")
    found = shell.session.state.shelves["inipo"]
    points = np.array([record.table.values for record in found])
    assert len(set(points[:, 0])) == 8
    assert (points[:, 1] == 1).all()
    assert all(shell.session.evaluate(r.table.values) == r.value < 50 for r in found)
    assert shell.session.x.tolist() == [-1.2, 1]
    assert shell.session.call("accum", target=-1, noc=40) == {"calls": 40, "count": 0}


def test_nothing_is_written_unasked(shell, folder):
    shell("margin all -2 2; point 1 0; memo; accum; bfgs; graph 1; pick store; discard backup")
    assert not list(folder.iterdir())


# A limit on the size of files stands in for a full disk; unhandled, its signal kills in mid-write.
CRAMPED = """
import resource, signal, sys, merlin
session = merlin.Session(sum, n=300)
signal.signal(signal.SIGXFSZ, signal.{})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
session.run("iaf\\nsave s\\nmemo r\\ndiscard r")
"""


@needs_resource_limits
@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_leaves_the_earlier_content(three, folder, killed):
    three("save s")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code = CRAMPED.format("SIG_DFL" if killed else "SIG_IGN")
    done = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True)
    assert {path: path.read_bytes() for path in before} == before
    if killed:
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert done.stderr.count("cannot write") == 3
        assert set(folder.iterdir()) == set(before)


def test_sessions_that_add_to_one_file_lose_no_record(new_shell, folder):
    shells = [new_shell(sum, n=1) for _ in range(3)]
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda shell: shell("memo r; " * 8), shells))
    assert (folder / "r").read_text().count("\nvalue ") == 24
    assert [path.name for path in folder.iterdir()] == ["r"]


def test_a_file_in_a_code_page_is_read_with_a_warning_and_never_rewritten(shell, folder, capsys):
    shell("godfather 1 ρ; memo r")
    resaved = (folder / "r").read_text("utf-8").encode("cp1253")
    (folder / "r").write_bytes(resaved)
    shell("pick r")
    assert "r, line 5: this is not UTF-8" in capsys.readouterr().err
    assert "left as it is" in shell.error("memo r")
    assert (folder / "r").read_bytes() == resaved


def test_at_the_prompt_pick_shows_the_point(shell):
    shell("point 1 0.625; memo; point 1 5")
    assert "0.625" not in shell("pick store")
    shell.session.interactive = True
    assert "0.625" in shell("point 1 5; pick store")
