"""The prompt, in a real pseudo-terminal."""

import os
import re
import signal
import sys

import pytest
from processes import terminals

CURSOR_QUERY = "\x1b[6n"
LINE_BEGINS, LINE_ENDS = "\x1b[?2004h", "\x1b[?2004l"  # the editor switches bracketed paste
SEQUENCE = re.compile(r"\x1b\[[0-9;?]*[ ]?[a-zA-Z]")
COLOUR = re.compile(r"\x1b\[(\d+;)*[349]\d(;\d+)*m")
UNANNOUNCED = dict.fromkeys(["TERM_PROGRAM", "LC_TERMINAL", "TMUX", "STY", "INSIDE_EMACS"], "")

SLOW = """
import time
x0 = [-1.2, 1.0] * 10
def objective(x):
    time.sleep(0.01)
    return sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
"""


class Terminal:
    def __init__(self, *arguments, rows=40, **env):
        self.child = terminals().spawn(
            sys.executable,
            ["-m", "merlin", *map(str, arguments)],
            env=os.environ | {"TERM": "xterm", "PAGER": "cat", "MERLIN_IMAGES": "none"} | env,
            dimensions=(rows, 80),
            encoding="utf-8",
            timeout=120,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.child.delaybeforesend = None
        self.everything = ""
        self.greeting = self.until(LINE_BEGINS)

    def until(self, text):
        """What is shown before `text`. Meanwhile the program is told where the cursor is."""
        seen = ""
        while True:
            found = self.child.expect_exact([text, CURSOR_QUERY])
            seen += self.child.before
            if found == 0:
                self.everything += seen
                return SEQUENCE.sub("", seen).replace("\r\n", "\n")
            self.child.send("\x1b[1;1R")

    def press(self, keys):
        """Keys that end a line; gives what was printed before the next prompt."""
        self.child.send(keys)
        self.until(LINE_ENDS)
        return self.until(LINE_BEGINS)

    def enter(self, line):
        return self.press(line + "\r")

    def leave(self, keys="\x04"):
        self.child.send(keys)
        self.until(terminals().EOF)
        assert "Traceback" not in self.everything
        return self.child.wait()


@pytest.fixture
def terminal(folder):
    opened = []

    def start(*arguments, **env):
        opened.append(Terminal(*arguments, **env))
        return opened[-1]

    yield start
    for each in opened:
        each.child.close(force=True)


def test_completion_a_panel_an_error_and_ctrl_d(terminal, examples, folder):
    t = terminal(examples / "rosenbrock.py")
    t.until("Number of parameters")
    t.enter("2")
    t.child.send("godf\t")
    t.until("ather")
    t.enter(" 1 rho")
    t.child.send("bfgs \t")
    t.until("Limit on function calls")
    t.press("\x03")

    assert "did you mean rho?" in t.enter("point 2 5 roh 1")
    assert "Value: 1\n" in t.enter("valdis")

    panel = t.enter("bfgs")
    assert "Enter runs it" in panel
    assert max(map(len, panel.splitlines())) <= 80
    assert "did you mean noc?" in t.enter("nco 4")
    assert "stopped (call limit)" in t.enter("noc 4")
    t.until("bfgs: call limit")  # the status bar
    t.enter("leve")
    assert t.press("\x03").strip() == ""
    assert "Keyword" in t.enter("leve > log")
    t.enter("")
    assert (folder / "log").read_text().startswith("leve converged")
    assert "dfp converged" in t.enter("paneloff; dfp")
    assert COLOUR.search(t.everything)
    assert t.leave() == 0


def test_nothing_runs_unasked(terminal, examples):
    t = terminal(examples / "rosenbrock.py", "-n", 2, rows=24)
    assert "Ctrl-L" in t.enter("clear")
    assert "the mode is general" in t.enter("general; leve")
    panel = t.enter("bfgs")
    assert "Keyword" in panel
    assert len(panel.splitlines()) < 12
    assert "wolfe" in t.enter("all")
    assert "bfgs was not run" in t.enter("point 1 5")
    assert "Undid: point 1 5" in t.enter("undo")
    assert "function call" not in t.everything.replace("Limit on function call", "")
    assert "auto converged" in t.enter("auto")
    assert t.enter("!echo a  # b; echo c &").split() == ["a"]
    assert "exit status 3" in t.enter("!exit 3")
    t.enter("bfgs")
    assert "Syntax: fix" in t.enter("help fix")
    assert "noc: Limit on function calls" in t.enter("noc?")
    assert t.leave("quit 4\r") == 4
    assert "iteration" not in t.everything.rpartition("noc: Limit")[2]


def test_progress_and_ctrl_c_which_keeps_the_lowest_point_of_a_run(terminal, folder):
    (folder / "slow.py").write_text(SLOW)
    t = terminal("slow.py")
    start = float(t.enter("valdis").split()[-1])
    t.child.send("roll noc 100000; echo never\r")
    t.until(LINE_ENDS)
    assert "\n" not in t.until("roll: f = ")  # one live line, not a flood
    t.child.sendintr()
    report = t.until(LINE_BEGINS)
    assert "roll stopped (interrupted)" in report
    assert "never" not in report
    lowest = t.enter("valdis").split()[-1]
    assert f"f = {lowest}\n" in report
    assert float(lowest) < start

    for name, rest in (("covariance", ""), ("graph", " 1 0 1 2 0 1")):
        t.child.send(f"{name}{rest}\r")
        t.until(LINE_ENDS)
        t.until(f"\r{name}: ")
        t.child.sendintr()
        assert re.search(rf"{name} was interrupted after \d+ call", t.until(LINE_BEGINS))
    assert t.leave("quit 3\r") == 3


def test_greeting_history_and_no_color(terminal, folder):
    t = terminal(NO_COLOR="1")
    assert len(t.greeting.strip().splitlines()) == 3
    assert "`load problem.py`" in t.greeting
    t.enter("echo remember me")
    assert "error" in t.enter("nonsense")
    assert t.leave() == 0
    assert not COLOUR.search(t.everything)
    assert not list(folder.iterdir())

    t = terminal()
    assert t.press("\x12remem\r\r").strip() == "remember me"  # Ctrl-R searches
    assert t.leave() == 0


def test_questions_macros_pasting_and_many_parameters(terminal, folder):
    (folder / "big.py").write_text("x0 = [1.0] * 1000\nobjective = sum")
    t = terminal("big.py")
    assert "and 970 more" in t.enter("shortdis")
    t.enter("point")
    t.enter("all 2")
    assert "Value: 2000" in t.enter("valdis")

    t.enter("macro .m")
    t.enter("echo one")
    assert "type the line again" in t.enter("echo 'two")
    t.enter("clear")
    assert t.enter(".m").strip() == "one"

    pasted = t.enter("\x1b[200~fix 2-\nbfgs\nnoc 2\necho last\x1b[201~")
    assert "bfgs remembers noc 2" in pasted
    assert "Keyword" not in pasted

    (folder / "notes").write_text("mine")
    t.enter("delete notes")
    assert "left as it is" in t.enter("")
    assert t.leave("exit\r") == 0


def test_plots_fit_the_screen_and_long_output_goes_to_the_pager(terminal, examples, folder):
    (folder / "wide.py").write_text("x0 = [0.0] * 30\nobjective = lambda x: x @ x")
    t = terminal(rows=24, PAGER="tee paged")
    t.enter("load wide.py; shortdis; help bfgs; echo a command was still waiting")
    assert not (folder / "paged").exists()
    t.enter("covariance")
    assert "x30" in (folder / "paged").read_text()
    (folder / "paged").unlink()
    t.enter(f"data {examples}/fits/decay.csv; model counts = a*exp(-t/tau) + b; fit; leve print 0")
    for line in ("plot", "runs", "graph a tau points 9"):
        assert 18 < len(t.enter(line).splitlines()) <= 22
    assert not (folder / "paged").exists()
    assert t.leave() == 0


def test_the_terminal_is_asked_about_images_once_and_no_key_is_lost(terminal):
    t = terminal("-i", "-c", "function a^2", MERLIN_IMAGES="auto", **UNANNOUNCED)
    t.child.send("graph a\r")
    t.until("\x1b[c")
    t.child.send("calc 6\x1b[6;20;10t\x1b[?62;4;22c*7\r")
    width, height = re.search(r'\x1bPq"1;1;(\d+);(\d+)', t.until("\x1b\\")).groups()
    assert (int(width), int(height)) == pytest.approx((790, 560), abs=1)
    t.until("42\r\n")
    t.until(LINE_BEGINS)
    assert "\x1bPq" in t.enter("graph a")
    assert "\x1b[c" not in t.everything
