"""What the compiler and the machine ask of the shell, which lies above them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from merlin.engine.panel import Entry, Panel
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError, suggestion


@dataclass(frozen=True)
class Signature:
    """A command's input, and the names of its results if they are known before it runs.

    `usage` names its plain words, of which it takes from `fewest` to `most`.
    """

    name: str
    panel: Panel
    results: tuple[str, ...] | None
    is_minimizer: bool
    usage: str
    fewest: int
    most: float

    def entry(self, keyword: str) -> Entry:
        if not self.panel.entries:
            advice = "give it numbers, or text in quotes, as in fix (2, 'tau')"
            raise MerlinError(f"{self.name} has no settings; {advice}")
        return self.panel.entry(keyword)

    def check_result(self, keyword: str) -> None:
        """Refuse a name that is neither a result nor a setting, whose value can be taken too."""
        if self.results is None or keyword in self.results or keyword in self.panel:
            return
        settings = [entry.keyword for entry in self.panel]
        hint = suggestion(keyword, [*settings, *self.results])
        hint = hint or f"; it gives {', '.join(self.results) or 'none'}"
        raise MerlinError(f"{self.name} has no result {keyword:.40}{hint}")


class Catalog(Protocol):
    """The registered commands, plug-ins included, and a way to warn."""

    def names(self) -> Iterable[str]: ...

    def signature(self, name: str) -> Signature | None: ...

    def warn(self, text: str) -> None: ...


class Host(Catalog, Protocol):
    """The session. A command that Ctrl-C stopped raises KeyboardInterrupt."""

    @property
    def has_problem(self) -> bool: ...

    @property
    def workspace(self) -> Workspace:
        """Raises MerlinError until there is a problem."""
        ...

    def command(
        self, name: str, words: Sequence[str], settings: Mapping[str, str], quiet: bool
    ) -> Mapping[str, object]:
        """Run a command, and give its results and its panel's values by name."""
        ...

    def execute(self, line: str, quiet: bool) -> None: ...

    def seconds(self) -> float:
        """The time since the program began."""
        ...

    def errors(self) -> Sequence[float]:
        """Each parameter's standard error at the current point."""
        ...

    def assign(self, column: str, values: Mapping[int, float]) -> None:
        """Change a column of the parameter table, at indices from 0."""
        ...

    def display(self, text: str) -> None: ...

    def ask(self, prompt: str) -> list[str]:
        """The words of the next line of input."""
        ...
