"""The interactive prompt."""

import sys
from collections import deque
from collections.abc import Callable

from merlin import system
from merlin.reports.lines import Line
from merlin.shell.core import problems
from merlin.shell.dispatcher import Leave
from merlin.shell.language.inputs import Input
from merlin.shell.language.syntax import Statement
from merlin.shell.output.display import is_terminal
from merlin.shell.session import Session

HOW_TO_BEGIN = """\
MERLIN. Begin with `load problem.py`, or `function (x-1)^2 + (y-2)^2`.
To fit: `data FILE`, then `model y = a*exp(-x/b)`. `auto` minimizes.
`shortdis` shows the point, `help` says more, Tab completes, Ctrl-D leaves."""


def run_prompt(session: Session) -> int:
    """Take commands from the keyboard until the user ends the session; return the exit status."""
    session.interactive = True
    session.set_mode("errors", "iaf")
    session.show(_greeting(session))
    session.display.may_page = True
    keyboard = Keyboard(session)
    while session.exit_status is None:
        try:
            session.dispatcher.follow(keyboard)
            break
        except Leave as leave:
            return leave.status or 0
        except KeyboardInterrupt:
            keyboard.drop_rest_of_line()
    return session.exit_status or 0


def _greeting(session: Session) -> Line:
    state = session.state
    if state.workspace is None and state.draft is None:
        return Line(HOW_TO_BEGIN)
    keys = HOW_TO_BEGIN.rpartition("\n")[2]
    commands = "`auto` minimizes, `point` and `fix` set parameters, `list` names every command."
    return Line(f"MERLIN. Loaded {problems.description(session)}.\n{commands}\n{keys}")


class Keyboard(Input):
    """Lines as they are typed. Several that are pasted at once are read as a file would be."""

    interactive = True

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._pasted: deque[str] = deque()
        self._has_moved_on = False
        self._read: Callable[[str], str] = lambda label: input(f"{label}> ")
        if system.has_keyboard() and is_terminal(sys.stdout):
            from merlin.shell.terminal.editor import Editor

            editor = Editor(session)
            self._read, session.display.ask_terminal = editor.read, editor.ask_terminal

    @property
    def will_ask(self) -> bool:
        return not self._waiting and not self._pasted

    def is_escape(self, line: str) -> bool:
        # With -i, standard input may be a file.
        return line.lstrip().startswith("!") and system.has_keyboard()

    def read_line(self, question: str | None) -> str | None:
        if not self._pasted:
            draft = self._session.state.draft
            self._session.display.erase_progress()
            try:
                typed = self._read(question or (problems.question(draft) if draft else "merlin"))
            except EOFError:
                if question:  # Ctrl-D cancels a question, and ends only an idle session
                    raise KeyboardInterrupt from None
                return None
            self._pasted.extend(typed.rstrip("\n").split("\n"))
        return self._pasted.popleft()

    def answer(self, question: str, is_command: Callable[[Statement], bool]) -> Statement | None:
        was_asked, found = self.will_ask, super().answer(question, is_command)
        self._has_moved_on = was_asked and found is None
        return found

    def take(self, question: str | None = None) -> Statement | None:
        self._has_moved_on = False
        return super().take(question)

    def drop_rest_of_line(self) -> None:
        """A command that was typed in place of an answer is no part of the one that failed."""
        if not self._has_moved_on:
            self._waiting.clear()
            self._pasted.clear()
