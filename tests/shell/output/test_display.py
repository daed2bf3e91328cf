"""What the display commands show, graphs, and redirection."""

import io
import math
import re

import pytest

import merlin
from merlin.reports.lines import Line
from merlin.shell.output.layout import as_text
from merlin.shell.output.replies import Grid

SHORTDIS = """\
Title: A valley
Calls        Function  Gradient  Hessian  Jacobian
Total               2         0        0         0
Since reset         1         0        0         0

Index  Name  Value  Status  Left  Right
    1  rho     0.5  margin    -1    0.5
    2  x2        1  fixed
Value: 56.5
"""


def test_shortdis(shell):
    shell("valdis; reset; title A valley; godfather 1 rho; point 1 0.5; margin 1 -1 0.5; fix 2")
    assert shell("shortdis") == SHORTDIS


def test_termdis(shell):
    assert shell("termdis").splitlines()[1].split() == ["1", "-4.4", "19.36"]
    assert len(shell("termdis 2").splitlines()) == 3
    assert "from 1 to 2" in shell.error("termdis 3")


def test_tables_fit_80_columns_with_1000_parameters_and_long_names(new_shell):
    shell = new_shell(lambda x: x @ x, x0=[-1.234567890123456e-100] * 1000)
    shell(f"godfather 1 {'名前' * 30}; margin all -1.23456789e+100 1.23456789e+100")
    lines = shell("shortdis; graddis; memo; inspect store; catalog; list; modedis").splitlines()
    assert sum("-1.23456789012346e-100" in line for line in lines) == 1000
    assert max(len(line) + line.count("名") + line.count("前") for line in lines) <= 80


def test_a_table_has_one_layout_whatever_its_letters():
    def table(name):
        rows = [("1", name, Line("2.5", "good")), ("10", "b", "")]
        return as_text(Grid(("No", "Name", "Value"), rows, "><>"), 80, colour=False)

    assert table("tau").replace("tau", "τau") == table("τau")


def test_history_and_list(shell):
    shell("macro .m; valdis; clear\n.m\nbfgs\nnoc 3")
    assert shell("history 3") == "   2  .m\n   3  bfgs noc 3\n   4  history 3\n"
    assert "ldemargin" in shell("list margin")
    assert "bfgs" not in shell("list margin")
    assert "epsilon 2.22e-16" in shell("limits")


def test_a_graph_finds_the_lowest_point_and_moves_only_if_asked(shell):
    picture = shell("graph 2 0 2 points 51")
    assert "f = 4.84 at x2 = 1.44" in picture
    assert max(map(len, picture.splitlines())) <= 80
    assert "\x1b" not in picture
    assert (shell.session.x[1], shell.session.calls.function) == (1, 52)
    shell("graph 1 -2 2 2 -2 2 points 5 move 1")
    assert shell.session.x.tolist() == [1, 1]


def test_a_graph_stays_inside_the_margins_and_skips_undefined_points(new_shell):
    seen = []
    shell = new_shell(lambda x: seen.append(x[0]) or math.log(x[0]) ** 2, x0=[0.5])
    assert "f = 0 at x1 = 1" in shell("margin 1 -1 3; graph 1 -9 9")
    assert (min(seen), max(seen)) == (-1, 3)
    assert "undefined all over" in shell.error("graph 1 -1 0")


@pytest.mark.parametrize("f", [lambda x: 0.0, lambda x: 1e300 * x[0], lambda x: 1 + 1e-15 * x[0]])
def test_flat_and_huge_functions_can_be_drawn(new_shell, f):
    shell = new_shell(f, x0=[1, 1])
    assert shell("graph 1; graph 1 scale log; graph 1 2 points 4").count("Lowest") == 3


def test_runs_lists_and_draws_the_runs(shell):
    text = shell("simplex noc 30; bfgs; runs")
    assert ["1", "simplex", "call", "limit"] in [line.split()[:4] for line in text.splitlines()]
    assert text.splitlines()[-1].split() == ["*", "simplex", "+", "bfgs"]


@pytest.mark.parametrize(
    ("name", "words", "start"),
    [
        ("a.ps", "1", b"%!PS"),
        ("a.PDF", "1 2 points 5", b"%PDF"),
        ("a.svg", "", b"<?xml"),
        ("a.png", "2 0 3", b"\x89PNG"),
    ],
)
def test_psgraph(shell, folder, name, words, start):
    shell(rf"title $\frac costs 5% of $x_; bfgs; psgraph {name} {words}")
    assert (folder / name).read_bytes().startswith(start)


def test_psgraph_refuses_a_bad_file_before_any_call(shell):
    assert "must end in .png" in shell.error("psgraph a.doc 1")
    assert "no folder" in shell.error("psgraph nowhere/a.png 1")
    assert shell.session.calls.function == 0


def test_redirection_of_commands_and_macros(shell, folder):
    out = shell("echo old > a; macro .m; echo one; echo two > b; clear; .m>a; echo 3 >> 'a'")
    assert (out, (folder / "a").read_text(), (folder / "b").read_text()) == (
        "",
        "one\n3\n",
        "two\n",
    )
    assert shell("bfgs\nnoc 5 > a") == ""
    assert (folder / "a").read_text().startswith("bfgs stopped")


def test_hideout_takes_a_stretch_of_output(shell, folder):
    assert shell("hideout log; echo a; echo b > c; reveal; echo d") == "d\n"
    shell("hideout log append; echo e")
    assert (folder / "log").read_text() == "a\ne\n"


def test_redirection_spares_what_it_would_spoil(new_shell, folder, examples):
    (folder / "p.py").write_bytes((examples / "quartic.py").read_bytes())
    (folder / "deck").write_text("echo > deck")
    shell = new_shell("p.py", n=3)
    shell("memo r; save s; echo kept > text")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for text in ("sh > p.py", "sh >> r", "hideout s", "source deck", "fix 9 > text", "fix 9 > new"):
        shell.error(text)
    assert "cannot write" in shell.error("bfgs > nowhere/log")
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert shell.session.result is None


def test_a_narrow_screen_drops_empty_columns_before_it_gives_up_the_table(shell):
    grid = shell.session.run("point 1 4.99999999999999; shortdis").shown[3].shown[0]
    assert as_text(grid, 40, False).split()[:5] == ["Index", "Name", "Value", "Status", "1"]


def test_a_console_without_a_file_descriptor(examples):
    class Console(io.StringIO):
        def isatty(self):
            return True

    console = Console()
    with merlin.Session(examples / "rosenbrock.py", n=2, output=console) as session:
        assert session.run("bfgs").success
        session.run("shortdis; graph 1")
    assert "bfgs converged" in console.getvalue()


@pytest.mark.parametrize("name", ["bfgs", "data", "margin"])
def test_help_on_a_narrow_screen_splits_no_word(shell, name):
    def words(width):
        text = "\n".join(
            as_text(part, width, False) for part in shell.session.run(f"help {name}").shown
        )
        assert max(map(len, text.splitlines())) <= width
        return set(re.findall(r"\w+", text))

    assert words(40) == words(60) == words(200)
