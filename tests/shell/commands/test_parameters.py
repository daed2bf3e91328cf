"""The commands that change the parameter table, and the loading of problems."""

import math

import numpy as np
import pytest

import merlin


@pytest.fixture
def six(new_shell):
    shell = new_shell(lambda x: float(((x - np.arange(6)) ** 2).sum()), n=6)
    shell("godfather 1 a 2 w1 3 w2 4 w10 5 τ 6 max-rate")
    return shell


@pytest.mark.parametrize(
    ("words", "fixed"),
    [
        ("1 6 4", [1, 4, 6]),
        ("2-5", [2, 3, 4, 5]),
        ("5-", [5, 6]),
        ("W1-w10", [2, 3, 4]),
        ("w*", [2, 3, 4]),
        ("w?,τ", [2, 3, 5]),
        ("max-rate", [6]),
        ("ALL; loose 2-5", [1, 6]),
        ("1; fix /free; loose /fixed; fix 3", [3]),
        ("1; fixall", [1, 2, 3, 4, 5, 6]),
        ("1; loosall", []),
    ],
)
def test_ways_to_choose_parameters(six, words, fixed):
    six(f"fix {words}")
    assert (np.flatnonzero(six.session.table.fixed) + 1).tolist() == fixed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fix 1 7", "there is no parameter 7: they run from 1 to 6"),
        ("fix 0", "there is no parameter 0"),
        ("fix 5-2", "runs backwards"),
        ("fix 1 z*", "no parameter's name matches z*"),
        ("fix w11", "did you mean w1?"),
        ("point 1 5 2 five", "five is not a number"),
        ("point 1 5 2 1e999", "not a finite number"),
        ("point 1 5 2", "2 needs a value"),
        ("godfather 2 b 3 a", "two parameters would be named a"),
        ("godfather 2 A", "letter case is ignored"),
        ("godfather 2 3b", "cannot be a name"),
        ("godfather 2 all", "cannot be a name"),
        ("margin 1 0 1 2 5 4", "w1 would have its lower bound above its upper one"),
        ("margin 1 0", "a parameter and both bounds"),
        ("lmargin 1 inf", "unusable bound"),
        ("demargin", "`demargin all`"),
    ],
)
def test_a_refused_change_leaves_the_table(six, text, message):
    table = six.session.table
    assert message in six.error(text)
    assert six.session.table is table


def test_names(six):
    six("godfather a w1 w1 a; noname 3-5")
    assert six.session.names == ("w1", "a", "x3", "x4", "x5", "max-rate")
    six("noname\ngodfather\nP\nQ\n\nfix q")
    assert six.session.names[:3] == ("P", "Q", "x3")
    assert six.session.table.fixed[1]


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [
        ("margin all -3 4", [-3, -3], [4, 4]),
        ("lmargin 1 -3; rmargin 2 4", [-3, -math.inf], [math.inf, 4]),
        ("margin\n1 -3\n2 4", [-3, -math.inf], [math.inf, 4]),
        ("margin\n\n2 4", [-math.inf] * 2, [math.inf, 4]),
        ("margin all -3 4; ldemargin 1; rdemargin 2", [-math.inf, -3], [4, math.inf]),
        ("margin all -3 4\ndemargin\n1\n2", [-math.inf, -3], [4, math.inf]),
        ("margin all -3 4; demargin 1", [-math.inf, -3], [math.inf, 4]),
    ],
)
def test_margins(shell, text, lower, upper):
    shell(text)
    assert (shell.session.table.lower.tolist(), shell.session.table.upper.tolist()) == (
        lower,
        upper,
    )


def test_a_value_outside_new_margins_moves_with_a_warning(shell, capsys):
    assert "margin" in shell("margin 1 0 0.5; shortdis 1")
    assert "x1 from -1.2 to 0" in capsys.readouterr().err
    assert shell.session.run("bfgs").x == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize("name", ["stepall", "adjust"])
def test_steps_are_worked_out_for_the_free_parameters(six, name):
    six("point all 4; fix 1; step 1 0.25")
    before = six.session.value
    six(name)
    assert six.session.table.steps[[0, 1, 2, 3, 5]] == pytest.approx([0.25, -3, -2, -1, 1], 1e-4)
    assert six.session.x[0] == 4
    assert six.session.value < before
    assert "0.25" in six("stepdis 1")


def test_init_reads_a_value_for_each_parameter(shell, folder):
    (folder / "x").write_text("# start\n1.5D0,\n-2\n")
    shell("init x")
    assert shell.session.x.tolist() == [1.5, -2]
    (folder / "x").write_text("1,5\n2,5")
    assert "holds 4 numbers, but there are 2" in shell.error("init x")
    (folder / "x").write_text("1\nb")
    assert "x, line 2: b is not a number" in shell.error("init x")


def test_undo_takes_back_one_change_at_a_time(shell):
    shell("fix 2; shortdis; bfgs noc 9; alias go auto")
    assert shell("undo") == "Undid: alias go auto\n"
    shell("undo")
    assert shell.session.x.tolist() == [-1.2, 1]
    assert shell.session.value == pytest.approx(24.2)
    assert (shell.session.result, shell.session.panel("bfgs")["noc"]) == (None, None)
    assert shell.session.calls.function >= 9
    shell("undo")
    assert shell.session.table.free.all()
    assert "nothing to undo" in shell.error("undo")


BOWL = "def objective(x):\n    return sum((x - {}) ** 2)\n"


@pytest.mark.parametrize(
    ("extra", "commands"),
    [
        ("x0 = [0, 0, 0]", "load p.py"),
        ("names = ['a', 'b', 'c']", "load p.py"),
        ("bounds = [(0, None)] * 3", "load p.py"),
        ("from numpy import *", "load p.py 3"),
        ("", "load p.py\n3"),
    ],
)
def test_where_the_size_comes_from(new_shell, folder, extra, commands):
    (folder / "p.py").write_text(BOWL.format(2) + extra)
    assert new_shell().session.run(f"{commands}\nbfgs").x == pytest.approx([2, 2, 2])
    assert [path.name for path in folder.iterdir()] == ["p.py"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f(x): return 0", "p.py must define objective(x) or residuals(x)"),
        ("objective = 3", "must be a function of x"),
        ("def objective(x) return 0", "SyntaxError"),
        ("import sys\nsys.exit(4)", 'p.py", line 2'),
        (BOWL.format(1) + "x0 = [1, 2]\nnames = ['a']", "p.py: names must be a list of 2"),
    ],
)
def test_a_bad_problem_file_leaves_the_old_problem(shell, folder, source, message):
    (folder / "p.py").write_text(source)
    error = shell.error("load p.py")
    assert message in error
    assert "merlin/" not in error.replace(str(folder), "")
    assert shell.session.value == pytest.approx(24.2)


def test_reload_keeps_the_table_and_the_counters(new_shell, folder, capsys):
    (folder / "p.py").write_text(BOWL.format(2))
    shell = new_shell("p.py", n=2)
    shell("godfather 1 a; fix 2; quad; bfgs")
    calls = shell.session.calls.function
    (folder / "p.py").write_text(BOWL.format(3))
    shell("reload")
    assert shell.session.value == pytest.approx(10)
    assert shell.session.calls.function == calls + 1
    assert shell.session.result.method == "bfgs"
    assert shell.session.workspace.modes.gradient == "quad"
    (folder / "p.py").write_text(BOWL.format(3) + "names = ['new', 'b', 'a']")
    shell("reload")
    assert shell.session.x == pytest.approx([0, 0, 2])
    assert "had 2 parameters and now has 3" in capsys.readouterr().err


def test_a_new_problem_has_no_runs(shell, examples):
    shell("bfgs")
    shell.session.call("load", examples / "quartic.py", 3)
    assert (shell.session.result, shell.session.calls.function) == (None, 0)


def test_an_exception_shows_the_users_traceback_and_keeps_the_lowest_point(new_shell, folder):
    (folder / "p.py").write_text(
        "seen = []\ndef objective(x):\n    if len(seen) == 12:\n        raise KeyError('mine')\n"
        "    seen.append(x[0])\n    return (x[0] - 50) ** 4"
    )
    shell = new_shell("p.py", n=1)
    error = shell.error("simplex")
    assert error.count("File ") == 1
    assert "line 4, in objective" in error
    assert shell.session.value < 50**4


def test_commands_say_how_to_get_a_problem(new_shell, examples):
    assert "there is no problem yet" in new_shell().error("shortdis")
    assert "give a first line `N`" in new_shell(examples / "quartic.py").error("bfgs")


def test_a_session_from_python(capsys):
    with merlin.Session(lambda x: (x[0] - 3) ** 2 + x[1] ** 2, x0=[0, 1]) as session:
        assert session.run("fix 2; bfgs noc 100").x == pytest.approx([3, 1])
        assert session.call("valdis") == {"calls": 0, "value": pytest.approx(1)}
        assert session.evaluate([0, 0]) == 9
        session.run("quit 4; point 1 0")
        assert (session.exit_status, session.x[0]) == (4, pytest.approx(3))
    assert "bfgs converged" in capsys.readouterr().out


def test_undo_takes_back_a_reset(shell):
    shell("point 1 3; valdis; reset; undo")
    assert (shell.session.x[0], shell.session.workspace.calls_since_reset.function) == (3, 1)
