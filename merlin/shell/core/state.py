"""The part of a session that a command can change, and that an error or `undo` puts back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from merlin.engine.evaluator import Derived, Modes
from merlin.engine.problem import Problem
from merlin.engine.result import Calls, Result
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.files import Stamp
from merlin.objectives.loading import Draft

if TYPE_CHECKING:  # sessions without data start without the fitting code
    from merlin.shell.core.fit_setup import Setup

# Each mode's options. A command of the same name selects each.
MODES = {
    "printout": ("fullprint", "halfprint", "noprint"),
    "errors": ("iaf", "batch"),
    "panels": ("panelon", "paneloff"),
    "backup": ("fullback", "lastback", "noback"),
    "user": ("expert", "rookie"),
    "callby": ("index", "name"),
}


class Record(NamedTuple):
    """A parameter table with the value of f there, which is NaN if unknown or undefined."""

    table: Table
    value: float
    note: str = ""


@dataclass(frozen=True)
class Origin:
    """`kind` names a builder, `label` is for people, and `details` holds only what JSON can."""

    kind: str
    label: str
    details: Mapping[str, Any]

    @property
    def place(self) -> str:
        return str(self.details.get("path", self.label))


@dataclass(frozen=True)
class Annotations:
    """Formulas by name. `level` is the rise of f that marks one error, or auto, or scaled.

    `constraints` follow the problem's own, of which those at the places `dropped` are removed.
    """

    ties: Mapping[str, str] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    level: float | str = "auto"
    constraints: tuple[str, ...] = ()
    dropped: tuple[int, ...] = ()


class AnnotatedProblem(NamedTuple):
    annotations: Annotations
    problem: Problem
    labels: tuple[str, ...]
    base: Problem  # as it was before them


@dataclass(frozen=True)
class State:
    """Nothing in it is changed in place: `Session.change` makes a new one."""

    title: str = ""
    modes: Mapping[str, str] = field(default_factory=dict)
    target: float | None = None
    backup_file: str | None = None
    panels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    macros: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    definitions: tuple[str, ...] = ()
    shelves: Mapping[str, tuple[Record, ...]] = field(default_factory=dict)
    results: tuple[Result, ...] = ()
    cursors: Mapping[str, int] = field(default_factory=dict)
    """For each file, how many records lie before the one that `pick FILE next` takes."""
    annotated: AnnotatedProblem | None = None
    fit: "Setup | None" = None
    workspace: Workspace | None = None
    origin: Origin | None = None
    draft: Draft | None = None
    """A problem that waits for its sizes."""
    loaded: tuple[Origin, Mapping[Path, Stamp]] | None = None

    @property
    def sources(self) -> Mapping[Path, Stamp]:
        """The files of the problem's code, as they were when it was loaded."""
        return self.loaded[1] if self.loaded and self.loaded[0] is self.origin else {}

    @property
    def input_files(self) -> list[Path]:
        """All that the problem and the data were read from."""
        named = [self.origin.place] if self.origin and "path" in self.origin.details else []
        data = self.fit.files if self.fit else []
        return [*self.sources, *map(Path, [*named, *data])]


class Snapshot(NamedTuple):
    """A state, with what its workspace then held."""

    state: State
    held: tuple[Problem, Table, Modes, Derived, Calls] | None

    @classmethod
    def of(cls, state: State) -> "Snapshot":
        w = state.workspace
        held = None if w is None else (w.problem, w.table, w.modes, w.derived, w.calls_at_reset)
        return cls(state, held)

    def reinstate(self) -> State:
        w = self.state.workspace
        if w and self.held and self.differs(Snapshot.of(self.state)):
            w.problem, w.table, w.modes, w.derived, w.calls_at_reset = self.held
        return self.state

    def differs(self, other: "Snapshot") -> bool:
        if self.state is not other.state:
            return True
        if self.held is None or other.held is None:
            return False
        problem, table, modes, _, reset = self.held
        same = problem is other.held[0] and table is other.held[1] and reset is other.held[4]
        return not same or modes != other.held[2]
