"""The session as an MCL program sees it. Every change goes through the one dispatcher."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path

from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.mcl.host import Signature
from merlin.shell import syntax
from merlin.shell.display import harmless
from merlin.shell.inputs import Input
from merlin.shell.registry import COMMANDS
from merlin.shell.replies import Text
from merlin.shell.session import Session

_SETTERS = {"x": "point", "lower": "lmargin", "upper": "rmargin", "step": "step"}


class SessionHost:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._earlier: dict[str, dict[str, object]] = {}  # the panel values that it changed
        inputs = session.dispatcher.inputs
        on_standard_input = inputs and (inputs[0].interactive or inputs[0].name == "standard input")
        self._answers = inputs[0] if on_standard_input else Input.of_standard_input()

    def names(self) -> Iterable[str]:
        return (name.replace("-", "_") for name in COMMANDS)

    def signature(self, name: str) -> Signature | None:
        if _registered(name) not in COMMANDS:
            return None
        command = COMMANDS[_registered(name)]
        undeclared = command.is_plugin and command.results == ("calls",)
        return Signature(command.name, command.panel, None if undeclared else command.results)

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
        self._note_changes(name, settings)
        with session.display.diverted(Path(os.devnull), append=True) if quiet else nullcontext():
            results = session.call(name, *words, **settings)
        return session.panel(name) | {str(key).casefold(): value for key, value in results.items()}

    def restore_panels(self) -> None:
        """Take back the program's settings, which would otherwise hobble the user's next run."""
        for name, values in self._earlier.items():
            self._session.remember(name, values)

    def _note_changes(self, name: str, settings: Mapping[str, str]) -> None:
        panel, earlier = self._session.panel(name), self._earlier.setdefault(name, {})
        for keyword in settings.keys() & panel.keys():
            earlier.setdefault(keyword, panel[keyword])
            if (
                settings.get("cancel") == "0"
            ):  # the call does nothing else, so this is meant to last
                del earlier[keyword]

    def execute(self, line: str) -> None:
        self._session.run(line)

    def errors(self) -> Sequence[float]:
        raise MerlinError("error needs the covariance command")

    def assign(self, column: str, values: Mapping[int, float]) -> None:
        if column != "fixed":
            words = (word for index, value in values.items() for word in (index + 1, value))
            self._session.call(_SETTERS[column], *words)
            return
        for name, status in (("fix", True), ("loose", False)):
            if chosen := [index + 1 for index, value in values.items() if bool(value) == status]:
                self._session.call(name, *chosen)

    def display(self, text: str) -> None:
        self._session.show(Text(text, verbatim=True))

    def warn(self, text: str) -> None:
        self._session.warn(text)

    def ask(self, prompt: str) -> list[str]:
        if not self._answers.interactive and sys.stdin and sys.stdin.isatty():
            print(harmless(prompt), end=" ", file=sys.stderr, flush=True)
        line = self._answers.read_line(prompt)
        if line is None:
            raise MerlinError("get has nothing to read: the input has ended")
        return [word for statement in syntax.parse(line) for word in statement.words]


def _registered(name: str) -> str:
    """A name in MCL has no hyphen, so an underscore may stand for one."""
    return name if name in COMMANDS else name.replace("_", "-")
