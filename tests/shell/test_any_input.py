"""No line of input gives a traceback or a half-applied change."""

import io
import os
import tempfile
from contextlib import chdir
from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import merlin
from merlin.engine.problem import Problem
from merlin.shell.language import syntax
from merlin.shell.language.registry import COMMANDS
from merlin.shell.terminal.completion import suggestions
from merlin.shell.terminal.editor import highlighted

EXAMPLES = int(os.environ.get("MERLIN_FUZZ", 150))
# These start other programs or leave the folder, which random words must not choose.
NAMES = [name for name in COMMANDS if name not in ("program", "workers", "cd")]
NUMBERS = [
    "0",
    "1",
    "2",
    "3",
    "-1",
    "0.5",
    "1D-3",
    "1e308",
    "-1e308",
    "1e999",
    "5e-324",
    "nan",
    "inf",
]
WORDS = ["all", "/fixed", "/free", "1-2", "2-1", "x*", "[", "rho", "x2", "r", "s", "store", "best"]
WORDS += ["next", ".m", "$1", "go", "quad", "=", "''", "τ", "²", "٣", "9" * 5000, "bfgs", "reset"]
SIGNS = [";", ">", ">>", "#", "\\", "&", '"', "'", ",", "?", "\0"]
# Without / and ~, a file name stays inside the test's own folder.
TEXT = st.text(st.characters(exclude_characters="/~\n\r"), max_size=12)
SETUP = "godfather 1 rho; margin all -3 3; memo r; memo; macro .m; fix $1; clear; alias go sh"
FEW_CALLS = {name: {"noc": 30} for name in NAMES if "noc" in COMMANDS[name].panel}


@st.composite
def lines(draw):
    name = draw(st.sampled_from(NAMES))
    keywords = [entry.keyword for entry in COMMANDS[name].panel]
    groups = ["/fixed", "/free"] if "PARAMETER" in COMMANDS[name].usage.slots[:1] else []
    words = [word for word in WORDS if "/" not in word] + groups
    word = st.sampled_from(NUMBERS) | st.sampled_from(words + keywords * 2)
    if not draw(st.integers(0, 3)):
        words = [word for word in words if "/" not in word]
        word = st.sampled_from(NUMBERS + words + SIGNS) | TEXT
        name = draw(st.sampled_from([name, ".m", "go"]) | TEXT)
    return " ".join([name, *draw(st.lists(word, max_size=6))])


def valley(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def picture(session):
    """All that a command may change."""
    workspace = session.state.workspace
    return session.state, workspace and (workspace.problem, workspace.table, workspace.modes)


@settings(max_examples=EXAMPLES, deadline=None, derandomize=True, database=None,
          suppress_health_check=list(HealthCheck))  # fmt: skip
@given(st.lists(lines(), min_size=1, max_size=4))
def test_any_lines(tmp_path, typed):
    problem = Problem(residuals=valley, x0=[-1.2, 1])
    with chdir(tempfile.mkdtemp(dir=tmp_path)), merlin.Session(problem, output=io.StringIO()) as s:
        s.run(SETUP)
        s.change(panels=FEW_CALLS)
        for line in typed:
            suggestions(s, line)
            assert "".join(text for _, text in highlighted(s, line)) == line
            check(s, line)


def check(session, line):
    before, calls = picture(session), session.calls.function
    files = {path: path.read_bytes() for path in Path().iterdir()}
    try:
        session.run(line)
    except merlin.MerlinError:
        if ";" not in line and session.calls.function == calls:  # a run keeps its lowest point
            after = picture(session)
            assert after[0] is before[0]
            assert after[1] == before[1]
            hidden = session.display.hideout
            assert hidden or {path: path.read_bytes() for path in Path().iterdir()} == files


@settings(max_examples=EXAMPLES, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text(st.sampled_from("ab1 \t,;#>\\\"'&$=(τ")), min_size=1, max_size=4))
def test_any_words_can_be_quoted(words):
    (statement,) = syntax.parse(" ".join(["echo", *map(syntax.quote, words)]))
    assert (statement.words[1:], statement.redirection) == (words, None)
