"""The part of a session that runs no commands: its state, its problem and its display."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from merlin import files, released
from merlin.engine.problem import Problem
from merlin.engine.result import Calls, Result
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.call_router import CallRouter
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.definitions import Definitions
from merlin.reports.lines import Line, counted
from merlin.shell.core.failed_calls import FailureLog
from merlin.shell.core.state import MODES, Origin, Snapshot, State
from merlin.shell.language import selection
from merlin.shell.language.inputs import Input
from merlin.shell.language.registry import COMMANDS
from merlin.shell.output.display import Display


@dataclass(frozen=True)
class PromptSettings:
    history: bool = True
    keys: str = "emacs"
    statusbar: bool = True


class Context:
    """`Session` adds the commands to this. Code that runs none asks for no more than this."""

    def __init__(self, output: TextIO | None, sizes: tuple[int | None, int | None]) -> None:
        self.state = State(
            modes={mode: options[0] for mode, options in MODES.items()} | {"errors": "batch"}
        )
        self.display = Display(output, lambda: self.state.modes["printout"])
        self.sizes = sizes
        """N and M for a problem that comes without its own."""
        self.prompt_settings = PromptSettings()
        self.failures = FailureLog(self.warn)
        self.router = CallRouter(self.failures.add, self.warn)
        """What carries out the calls of this problem and of any that follows it."""
        self.after_command: list[Callable[[], None]] = [self.failures.sum_up]
        self.inputs: list[Input] = []
        self.commit()

    def command_names(self) -> list[str]:
        return sorted({*COMMANDS, *self.state.aliases})

    def meanings(self, word: str) -> list[str]:
        """The commands and aliases that `word` could stand for."""
        word = word.lower()
        if word in COMMANDS or word in self.state.aliases:
            return [word]
        fitting = [name for name in self.command_names() if word and name.startswith(word)]
        older = [name for name in fitting if not self.is_newer(name)]
        second = [name for name in fitting if name in older or name in released.LATER_COMMANDS]
        return next((names for names in (older, second) if len(names) == 1), fitting)

    def is_newer(self, name: str) -> bool:
        return COMMANDS.is_newer(name) and name not in self.state.aliases

    def panel(self, name: str) -> dict[str, Any]:
        """The current values of a command's panel."""
        return COMMANDS[name].panel.defaults() | dict(self.state.panels.get(name.lower(), {}))

    def remember(self, name: str, changes: Mapping[str, Any]) -> None:
        panel, current = COMMANDS[name].panel, self.panel(name)
        kept = {k: v for k, v in changes.items() if panel.entry(k).remember and v != current[k]}
        if kept:
            panels = self.state.panels
            self.change(panels={**panels, name: {**panels.get(name, {}), **kept}})

    def show(self, *things: object) -> None:
        self.display.show(*things)

    def warn(self, message: str) -> None:
        self.display.warn(message)

    def expand(self, formula: str) -> str:
        """The formula with the names that `define` gave written out."""
        return Definitions(self.state.definitions).expand(formula)

    # The problem and its parameters

    @property
    def workspace(self) -> Workspace:
        """The session's workspace, or an error that says how to get one."""
        state = self.state
        if state.workspace is not None:
            return state.workspace
        if state.draft is None:
            raise MerlinError(
                "there is no problem yet; `load FILE` or `function FORMULA` gives one"
            )
        if state.draft.needs_m:
            raise MerlinError(
                "the numbers of parameters and of squared terms are not known; "
                "give a first line `N M`, or -n and -m"
            )
        raise MerlinError(
            "the number of parameters is not known; give a first line `N`, -n, or x0 in the problem"
        )

    @property
    def table(self) -> Table:
        return self.workspace.table

    @table.setter
    def table(self, table: Table) -> None:
        """A value outside its margins moves onto the nearer one, with a warning."""
        if len(table) != len(self.table):
            raise MerlinError(f"the problem has {len(self.table)} parameters, not {len(table)}")
        self.workspace.table, warning = table.inside()
        if warning:
            self.warn(warning)

    @property
    def x(self) -> Vector:
        """A copy of all the parameters' values."""
        return self.table.values.copy()

    @x.setter
    def x(self, values: Sequence[float] | Vector) -> None:
        self.table = self._table_at(values)

    @property
    def names(self) -> tuple[str, ...]:
        return self.table.labels

    def select(self, *words: str | int) -> list[int]:
        """The places in `x` of the parameters that typed words mean: `select("2-5", "rho")`."""
        return selection.select(self.table, map(str, words))

    @property
    def value(self) -> float:
        """f at the current point; NaN where it is undefined."""
        return self.workspace.value()

    def evaluate(self, x: Sequence[float] | Vector) -> float:
        """f at another point, counted; NaN where it is undefined or outside the margins."""
        return self.workspace.branch(self._table_at(x)).value()

    @property
    def calls(self) -> Calls:
        return self.state.workspace.calls if self.state.workspace else Calls()

    @property
    def results(self) -> tuple[Result, ...]:
        """The outcomes of the runs on this problem."""
        return self.state.results

    @property
    def result(self) -> Result | None:
        """The outcome of the latest run."""
        return self.results[-1] if self.results else None

    @property
    def current_result(self) -> Result | None:
        """The same, unless the point, its bounds or the problem have changed since."""
        workspace = self.state.workspace
        is_current = workspace and workspace.derived.other.get("result") is self.result
        return self.result if is_current else None

    def open_journal(self, name: str) -> None:
        if held := self.router.open_journal(files.user_path(name)).held:
            self.show(Line(f"{name} holds {counted(held, 'call')} to replay.", "faint"))

    def install(
        self, problem: Problem, table: Table | None = None, origin: Origin | None = None
    ) -> None:
        """Make this the session's problem, with new counters and no runs."""
        self.change(workspace=Workspace(problem, table), origin=origin, draft=None, results=())
        self.workspace.runner = self.router

    # State

    def change(self, **fields: Any) -> None:
        self.state = replace(self.state, **fields)

    def set_mode(self, mode: str, option: str) -> None:
        if self.state.modes[mode] != option:
            self.change(modes={**self.state.modes, mode: option})

    def commit(self) -> None:
        """Keep what has changed so far, even if the running command then fails."""
        self.committed = Snapshot.of(self.state)

    def adopt(self, snapshot: Snapshot) -> None:
        self.state = snapshot.reinstate()

    @property
    def files_in_use(self) -> list[Path]:
        """The problem's files, its data, the running command files and the journal."""
        running = [source.path for source in self.inputs if source.path]
        journal = [self.router.journal.place] if self.router.journal else []
        return [*self.state.input_files, *running, *journal]

    def protect(self, path: Path) -> None:
        """Refuse to write over a file in use, or to erase it."""
        if os.path.realpath(path) in map(os.path.realpath, self.files_in_use):
            raise MerlinError(f"{path} is one of this session's inputs; it was left as it is")

    def _table_at(self, values: Sequence[float] | Vector) -> Table:
        if np.shape(values) != self.table.values.shape:
            raise MerlinError(f"x must be {len(self.table)} numbers, one for each parameter")
        return self.table.at(np.asarray(values, float))
