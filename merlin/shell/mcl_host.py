"""The session as an MCL program sees it. Every change goes through the one dispatcher."""

import os
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple

from merlin import system
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.mcl.host import Signature
from merlin.reports.lines import Line
from merlin.shell.core.state import Snapshot
from merlin.shell.language import syntax
from merlin.shell.language.inputs import Input
from merlin.shell.language.registry import COMMANDS, RUN_RESULTS
from merlin.shell.output.layout import escape_controls
from merlin.shell.session import Session
from merlin.shell.terminal.prompt import Keyboard

_SETTERS = {"x": "point", "lower": "lmargin", "upper": "rmargin", "step": "step"}


class _Override(NamedTuple):
    """A panel value that the program has changed."""

    before: object
    after: object


class SessionHost:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._began = time.monotonic()
        self._overrides: dict[tuple[str, str], _Override] = {}
        self._errors: tuple[Snapshot, Sequence[float]] | None = None
        self._answers = _source_of_answers(session)

    def names(self) -> Iterable[str]:
        return (name.replace("-", "_") for name in COMMANDS)

    def signature(self, name: str) -> Signature | None:
        if _registered(name) not in COMMANDS:
            return None
        command = COMMANDS[_registered(name)]
        undeclared = command.is_plugin and command.results == ("calls",)
        results = None if undeclared else command.results
        words = command.usage.line, command.usage.fewest, command.usage.most
        return Signature(command.name, command.panel, results, results == RUN_RESULTS, *words)

    @property
    def has_problem(self) -> bool:
        return self._session.state.workspace is not None

    @property
    def workspace(self) -> Workspace:
        return self._session.workspace

    def command(
        self, name: str, words: Sequence[str], settings: Mapping[str, str], quiet: bool
    ) -> Mapping[str, object]:
        session = self._session
        name = _registered(name)
        before = session.panel(name)
        try:
            with self._silenced(quiet):
                results = session.call(name, *words, **settings)
        finally:
            self._note_overrides(name, settings, before)
        return session.panel(name) | {str(key).casefold(): value for key, value in results.items()}

    def restore_panels(self) -> None:
        """Take back the program's settings, so that they do not limit the user's next run."""
        for (name, keyword), override in self._overrides.items():
            if name in COMMANDS and self._session.panel(name).get(keyword, ...) == override.after:
                self._session.remember(name, {keyword: override.before})

    def _note_overrides(
        self, name: str, settings: Mapping[str, str], before: Mapping[str, object]
    ) -> None:
        after = self._session.panel(name)
        # With cancel = 0 the call does nothing else, so its settings are meant to last.
        is_lasting = settings.get("cancel") == "0"
        for keyword in settings.keys() & before.keys():
            override = self._overrides.pop((name, keyword), None)
            if not is_lasting:
                first = (
                    override.before
                    if override and override.after == before[keyword]
                    else before[keyword]
                )
                self._overrides[name, keyword] = _Override(first, after[keyword])

    def _silenced(self, quiet: bool) -> AbstractContextManager[None]:
        display = self._session.display
        return display.diverted(Path(os.devnull), append=True) if quiet else nullcontext()

    def execute(self, line: str, quiet: bool) -> None:
        with self._silenced(quiet):
            self._session.run(line)

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def errors(self) -> Sequence[float]:
        """Asked of `covariance` once for each state, since a loop reads them one at a time."""
        if self._errors is None or self._errors[0].differs(Snapshot.of(self._session.state)):
            with self._silenced(True):
                errors = self._session.call("covariance")["errors"]
            self._errors = Snapshot.of(self._session.state), errors
        return self._errors[1]

    def assign(self, column: str, values: Mapping[int, float]) -> None:
        if column != "fixed":
            words = (word for index, value in values.items() for word in (index + 1, value))
            self._session.call(_SETTERS[column], *words)
            return
        for name, status in (("fix", True), ("loose", False)):
            if chosen := [index + 1 for index, value in values.items() if bool(value) == status]:
                self._session.call(name, *chosen)

    def display(self, text: str) -> None:
        self._session.show(Line(text, verbatim=True))

    def warn(self, text: str) -> None:
        self._session.warn(text)

    def ask(self, prompt: str) -> list[str]:
        if not isinstance(self._answers, Keyboard) and system.has_keyboard():
            print(escape_controls(prompt), end=" ", file=sys.stderr, flush=True)
        line = self._answers.next_line(prompt)
        if line is None:
            raise MerlinError("get has nothing to read: the input has ended")
        return [word for statement in syntax.parse(line) for word in statement.words]


def _source_of_answers(session: Session) -> Input:
    """Standard input, through the reader that the shell already has on it, if any."""
    for source in session.inputs:
        if isinstance(source, Keyboard) or source.name == "standard input":
            return source
    return Input.of_standard_input()


def _registered(name: str) -> str:
    """A name in MCL has no hyphen, so an underscore may stand for one."""
    return name if name in COMMANDS else name.replace("_", "-")
