"""A session: one problem, and all that the shell remembers around it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TextIO

from merlin import files
from merlin.engine import driver
from merlin.engine.options import Options
from merlin.engine.problem import Problem, Routine
from merlin.engine.registry import Minimizer
from merlin.engine.result import Result, Search, Status
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.execution.journal.identity import known_by_code
from merlin.minimizers import MINIMIZERS
from merlin.numerics.arrays import Vector
from merlin.objectives.python_file import draft_of
from merlin.reports.lines import counted
from merlin.shell.core import problems, run_summary
from merlin.shell.core.context import Context
from merlin.shell.core.freshness import Freshness
from merlin.shell.core.state import Record
from merlin.shell.dispatcher import Dispatcher, Leave
from merlin.shell.language import syntax
from merlin.shell.language.inputs import Input
from merlin.shell.output import progress
from merlin.shell.output.replies import results_of
from merlin.shell.storage import records
from merlin.shell.storage.config import configure

RUNS_KEPT = 1000
_CUT_SHORT = (*run_summary.LIMITS, Status.INTERRUPTED)


class Session(Context):
    """The shell, for use from Python: `Session("problem.py").run("bfgs noc 100")`.

    `problem` is a file, a function of x, or None. Its size comes from the file, from `x0`, from
    `n` (with `m` squared terms), or from a first line `N [M]`. Commands write to `output`, or to
    standard output. `config` names a file to read after the user's own configuration.
    docs/plugins.md lists the members that scripts and plug-ins may rely on.
    """

    def __init__(
        self,
        problem: str | os.PathLike[str] | Routine | Problem | None = None,
        *,
        x0: Sequence[float] | Vector | None = None,
        n: int | None = None,
        m: int | None = None,
        output: TextIO | None = None,
        config: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(output, (n, m))
        self.dispatcher = Dispatcher(self)
        self.picks: tuple[Record, ...] = ()
        """What `pick K` chooses from: the points that were last listed."""
        self.inspected: Record | None = None
        self.exit_status: int | None = None
        self.interactive = False
        self.freshness = Freshness(self)
        configure(self, None if config is None else files.user_path(config))
        self.configured_panels = self.state.panels
        if problem is not None:
            self._begin_with(problem, x0, n, m)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def value(self) -> float:
        with self.freshness.called_from_python():
            return super().value

    def evaluate(self, x: Sequence[float] | Vector) -> float:
        with self.freshness.called_from_python():
            return super().evaluate(x)

    def run(self, text: str) -> Any:
        """Carry out lines of commands. Return what the last gave: for a minimizer, its Result."""
        source = Input.of_text(text, "the commands" if "\n" in text.strip() else "")
        if self.inputs:
            return self.dispatcher.follow(source)
        try:
            with self.freshness.called_from_python():
                return self.dispatcher.follow(source)
        except Leave as leave:
            self.exit_status = leave.status
            return None

    def call(self, name: str, /, *words: object, **settings: Any) -> dict[str, Any]:
        """Carry out one command with computed words and panel values, and get its named results."""
        calls = self.calls
        spent = calls.function
        statement = syntax.statement_of([name, *map(str, words)])
        with self.freshness.called_from_python():
            data = self.dispatcher.execute(statement, settings)
        return {"calls": calls.function - spent} | results_of(data)

    def minimize(self, method: str, /, **settings: Any) -> Result:
        """Run a minimizer from the current point, with its panel changed for this run only."""
        minimizer = MINIMIZERS[method]
        values = self.run_settings(minimizer.name, settings)
        last = self.current_result
        if last and last.method == minimizer.name == "auto" and last.status in _CUT_SHORT:
            values["useh"] = 1  # go on with the curvature that the last run had learned
        return self.carry_out(minimizer, values, self.run_options(method, values))

    def carry_out(
        self, minimizer: Minimizer, values: Mapping[str, Any], options: Options | None = None
    ) -> Result:
        """Run a method with a value for each of its settings, and record the run."""
        workspace, method = self.workspace, minimizer.name
        before, start = replace(workspace.calls), records.current(self, f"before {method}")
        try:
            with (
                self.freshness.called_from_python(),
                progress.watching(self.display, workspace, minimizer, values) as observer,
            ):
                result = driver.run(workspace, minimizer, values, observer, options)
        finally:
            if workspace.calls != before:  # whatever went wrong, the lowest point survives
                self.commit()
        records.shelve(self, "data", [start])
        self.add_result(result)
        self.commit()
        return result

    def run_settings(self, method: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        """A minimizer's panel with `changes` and the session's target."""
        values = self.panel(method) | MINIMIZERS[method].panel.check(changes)
        if values["target"] is None:
            values["target"] = self.state.target
        return values

    def run_options(self, method: str, settings: Mapping[str, Any]) -> Options:
        """A search runs its local method with that method's own panel."""
        local = MINIMIZERS[method].is_search and settings.get("local")
        return Options(local_panel=self.panel(MINIMIZERS[local].name) if local else None)

    def add_result(self, result: Result) -> None:
        """Record a run that has moved the session's point."""
        self.change(results=(*self.results[1 - RUNS_KEPT :], result))
        self.workspace.derived.other["result"] = result
        records.back_up(self, result.method)
        if isinstance(result, Search):
            self.picks = tuple(
                Record(self.table.at(m.x), m.fun, f"found by {counted(m.count, 'start')}")
                for m in result.minima
            )

    def close(self) -> None:
        """Release workers and files."""
        self.router.close()
        if self.display.hideout:
            self.display.hideout.close()
            self.display.hideout = None

    def _begin_with(self, problem: object, x0: Any, n: int | None, m: int | None) -> None:
        if x0 is not None and n is None:
            n = len(Table.create(x0))
        if isinstance(problem, str | os.PathLike):
            problems.load(self, files.user_path(problem), n, m)
        elif isinstance(problem, Problem) or callable(problem):
            whole = problem if isinstance(problem, Problem) else known_by_code(Problem(problem))
            problems.install_draft(self, draft_of(whole), None, n, m)
        else:
            raise MerlinError(f"a problem is a file or a function of x, not {problem!r:.40}")
        if x0 is not None:
            self.x = Table.create(x0).values
