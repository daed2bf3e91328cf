"""The line editor: completion, highlighting, history and the status bar, on prompt_toolkit."""

import math
import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.formatted_text import OneStyleAndTextTuple, StyleAndTextTuples
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.input.typeahead import store_typeahead
from prompt_toolkit.input.vt100_parser import Vt100Parser
from prompt_toolkit.key_binding import KeyPress
from prompt_toolkit.lexers import Lexer
from prompt_toolkit.output import ColorDepth, create_output
from prompt_toolkit.styles import Style

from merlin.engine.panel import read_number
from merlin.reports.lines import counted
from merlin.shell.language import syntax
from merlin.shell.language.registry import COMMANDS
from merlin.shell.output import graphics
from merlin.shell.output.display import wants_colour
from merlin.shell.output.layout import escape_controls
from merlin.shell.output.replies import formatted, outcome
from merlin.shell.session import Session
from merlin.shell.storage import config
from merlin.shell.terminal.completion import suggestions

_ANSWER_SECONDS = 2.0  # enough for a terminal at the far end of ssh
_STYLE = Style.from_dict(
    {
        "prompt": "bold ansigreen",
        "command": "bold ansiblue",
        "unknown": "ansired",
        "keyword": "ansimagenta",
        "number": "ansicyan",
        "quoted": "ansiyellow",
        "comment": "ansibrightblack",
        "arrow": "bold",
    }
)


class Editor(Completer, Lexer):
    def __init__(self, session: Session) -> None:
        self.session = session
        self._context = ""  # the command whose input is being asked for
        self._answer: str | None = None
        settings, colour = session.prompt_settings, wants_colour(sys.stdout)
        self._prompt: PromptSession[str] = PromptSession(
            completer=self,
            complete_while_typing=False,
            lexer=self if colour else None,
            style=_STYLE if colour else None,
            color_depth=None if colour else ColorDepth.MONOCHROME,
            history=_history() if settings.history else InMemoryHistory(),
            enable_history_search=True,
            auto_suggest=AutoSuggestFromHistory() if colour else None,
            bottom_toolbar=(lambda: status_line(session)) if settings.statusbar else None,
            enable_suspend=True,
            vi_mode=settings.keys == "vi",
            reserve_space_for_menu=6,
            output=create_output(sys.stdout),
        )
        # A terminal that does not report its cursor merely goes without the status bar.
        self._prompt.app.renderer.cpr_not_supported_callback = None

    def read(self, label: str) -> str:
        asker = label.partition(" ")[0]
        self._context = f"{asker} " if asker in COMMANDS else ""
        return self._prompt.prompt([("class:prompt", f"{label}> ")], handle_sigint=False)

    def ask_terminal(self) -> str:
        """The terminal's answer about images. Keys that come with it are kept for the prompt."""
        if self._answer is None and os.name == "posix":
            keyboard, keys = self._prompt.input, list[KeyPress]()
            with keyboard.raw_mode():
                print(graphics.QUESTION, end="", flush=True)
                self._answer = _await_answer(keyboard.fileno())
            typed = graphics.CELL.sub("", graphics.ATTRIBUTES.sub("", self._answer))
            Vt100Parser(keys.append).feed_and_flush(typed)
            store_typeahead(keyboard, keys)
        return self._answer or ""

    def get_completions(self, document: Document, event: CompleteEvent) -> Iterator[Completion]:
        for found in suggestions(self.session, self._context + document.text_before_cursor):
            yield Completion(found.text, -found.replaces, display_meta=escape_controls(found.note))

    def lex_document(self, document: Document) -> Callable[[int], StyleAndTextTuples]:
        def styled(number: int) -> StyleAndTextTuples:
            line = self._context + document.lines[number]
            return [*highlighted(self.session, line)][2 * bool(self._context) :]

        return styled


def _await_answer(descriptor: int) -> str:
    received, deadline = b"", time.monotonic() + _ANSWER_SECONDS
    while not graphics.ATTRIBUTES.search(text := received.decode(errors="replace")):
        ready = select.select([descriptor], [], [], max(0, deadline - time.monotonic()))[0]
        if not ready or not (more := os.read(descriptor, 1024)):
            break
        received += more
    return text


def highlighted(session: Session, line: str) -> Iterator[OneStyleAndTextTuple]:
    """The line in pieces, each with its style."""
    if line.lstrip().startswith("!"):
        yield "class:quoted", line
        return
    meanings: list[str] | None = None
    for piece in syntax.pieces(line):
        style = piece.kind
        if piece.kind == "end":
            meanings = None
        elif piece.kind == "plain" and read_number(piece.source) is not None:
            style, meanings = "number", meanings or []
        elif piece.kind == "plain" and meanings is None:
            word = piece.source.lower()
            macros = [name for name in session.state.macros if name.startswith(word)]
            meanings = session.meanings(word) + macros
            style = "command" if meanings else "unknown"
        elif piece.kind == "plain" and meanings and meanings[0] in COMMANDS:
            style = "keyword" if piece.source.lower() in COMMANDS[meanings[0]].panel else style
        yield f"class:{style}", piece.source


def status_line(session: Session) -> str:
    """f, the calls and the last outcome. It never calls the function, which may be slow."""
    workspace, result = session.state.workspace, session.current_result
    if workspace is None:
        return " waiting for the problem's size" if session.state.draft else " no problem yet"
    sample = workspace.derived.sample
    value = formatted(sample.f if sample.f < math.inf else math.nan, 10) if sample else "?"
    free = f"{workspace.table.free.sum()} of {len(workspace.table)} free"
    parts = [f"f = {value}", counted(workspace.calls.function, "call")]
    if result:
        parts.append(f"{result.method}: {outcome(result)}")
    if (printout := session.state.modes["printout"]) != "fullprint":
        parts.append(printout)
    if session.display.hideout:
        parts.append(f"output to {session.display.hideout.path.name}")
    return escape_controls(" " + " | ".join([*parts, free]))  # a narrow screen cuts off the end


class _History(FileHistory):
    def store_string(self, string: str) -> None:
        with suppress(OSError, UnicodeError):  # a full disk must not stop the session
            super().store_string(string)


def _history() -> History:
    path = config.history_file()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)
    except OSError:
        return InMemoryHistory()
    return _History(path)
