"""Local runs from many starts, spread over the margins by a Sobol sequence."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, register_search
from merlin.engine.result import Calls, Observer, Progress, Result, Status, Stop
from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution import remote_runs
from merlin.execution.parallel_runs import as_they_come
from merlin.minimizers.strategies.minima import Minimum, distinct, level_test
from merlin.numerics.arrays import Matrix
from merlin.reports.lines import Line, table_lines

_MOST_DIMENSIONS = 21201  # for which Joe and Kuo give direction numbers
_MOST_NUMBERS = 50_000_000  # in all the starts together
_MOST_SHOWN = 8  # minima in a report


@dataclass(frozen=True, eq=False, repr=False)
class Search(Result):
    """A Result with the distinct minima, lowest first. `nit` counts the local runs."""

    minima: tuple[Minimum, ...] = ()

    _ITERATION = "start"

    def _details(self) -> Iterator[Line]:
        if not self.minima:
            return
        rows = [["minimum", "f", "times found", ""]]
        for k, one in enumerate(self.minima[:_MOST_SHOWN]):
            doubt = "" if one.success else f"not converged ({one.status.meaning})"
            rows.append([f"minima[{k}]", f"{one.fun:.12g}", str(one.count), doubt])
        yield from (Line(""), *table_lines(rows, "<>><"))
        if hidden := len(self.minima[_MOST_SHOWN:]):
            yield Line(f"  and {hidden:,} higher", "faint")

    @classmethod
    def ended(cls, workspace: Workspace, stop: Stop, calls: Calls, **fields: Any) -> Self:
        """At the workspace's point."""
        table, sample = workspace.table, workspace.derived.sample
        return cls(
            table.values,
            sample.f if sample and sample.f < math.inf else math.nan,
            stop.success,
            stop.status,
            stop.message,
            nfev=calls.function,
            njev=calls.gradient + calls.jacobian,
            nhev=calls.hessian,
            names=table.labels if any(table.names) else None,
            **workspace.constraint_fields(),
            **fields,
        )


def multistart(workspace: Workspace, settings: Settings, observer: Observer) -> Search:
    """Run a minimizer from many starts within the bounds, and list the distinct minima."""
    runs = _Runs(workspace, settings)
    try:
        stop = runs.follow(observer.progress)
    except (KeyboardInterrupt, StopIteration):
        stop = Stop(Status.INTERRUPTED, "interrupted; the lowest point so far is kept")
    finally:
        runs.keep_lowest()
    return runs.result(stop)


register_search("multistart", multistart)


def sobol_starts(table: Table, count: int, seed: int) -> Matrix:
    """A row for each start. A longer search with the same seed begins with the same ones."""
    free = np.flatnonzero(table.free)
    lower, upper = table.lower[free], table.upper[free]
    if open_ended := [table.label(i) for i in free[np.isinf(lower) | np.isinf(upper)]]:
        raise MerlinError(
            f"multistart needs both bounds (margins) of every free parameter; set them for "
            f"{listing(open_ended)}"
        )
    if not 0 < len(free) <= _MOST_DIMENSIONS:
        raise MerlinError(f"multistart needs 1 to {_MOST_DIMENSIONS} free parameters")
    if count * len(table) > _MOST_NUMBERS:
        raise MerlinError(f"{len(table)} parameters allow {_MOST_NUMBERS // len(table)} starts")
    from scipy.stats import qmc

    unit = qmc.Sobol(len(free), seed=seed).random_base2((count - 1).bit_length())[:count]
    starts = np.tile(table.values, (count, 1))
    starts[:, free] = np.clip((1 - unit) * lower + unit * upper, lower, upper)
    return starts


class _Runs:
    """No run depends on another, so that the outcome is the same on any number of workers."""

    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        self.workspace, self.settings = workspace, settings
        self.minimizer = MINIMIZERS[settings["local"]]
        if self.minimizer.search:
            raise MerlinError(f"local must be a local minimizer, and {self.minimizer.name} is not")
        self.local = {**(settings.get("local_panel") or self.minimizer.panel.defaults())}
        self.local |= {key: settings[key] for key in ("noc", "iter", "target")}
        if "explore" in self.minimizer.panel:  # Each run is to stay in the basin of its start.
            self.local |= self.minimizer.panel.check({"explore": 0})
        self.table = workspace.table.inside()[0]
        count = min(settings["starts"], settings["noc"] or settings["starts"])
        self.starts = sobol_starts(self.table, count, settings["seed"])
        seconds = math.inf if settings["time"] is None else settings["time"]
        self.deadline = time.monotonic() + seconds
        self.calls_before = replace(workspace.calls)
        self.branches: dict[int, Workspace] = {}
        self.runs: dict[int, Result] = {}
        self.wanted = len(self.starts)

    def follow(self, progress: Callable[[Progress], None] | None) -> Stop | None:
        """Why the search ended early, if it did."""
        jobs = [partial(self._run, index) for index in range(len(self.starts))]
        lowest, spent = None, 0
        with closing(as_they_come(self.workspace, jobs)) as runs:
            for done, run in enumerate(runs, 1):
                if run.status == Status.INTERRUPTED:
                    raise KeyboardInterrupt
                spent += run.nfev
                if lowest is None or run.rank < lowest.rank:
                    lowest = run
                if progress:
                    noc = self.settings["noc"] or 0
                    progress(Progress(done, lowest.x, lowest.fun, spent, noc))
                if run.status == Status.TARGET:
                    self.wanted = done  # A serial search would not have seen the later runs.
                    return Stop(run.status, f"{run.message}, from start {done}", run.success)
                if run.status == Status.TIME:
                    seconds = self.settings["time"]
                    return Stop(Status.TIME, f"the {seconds:g} s allowed have passed; raise time")
        return None

    def _run(self, index: int, branch: Workspace) -> Result:
        settings = {**self.local, "time": None}
        if settings["noc"]:
            share, spare = divmod(settings["noc"], len(self.starts))
            settings["noc"] = share + (index < spare)
        if self.deadline < math.inf:
            settings["time"] = max(0.0, self.deadline - time.monotonic())
        branch.table = self.table.at(self.starts[index])
        self.branches[index] = branch
        try:
            self.runs[index] = remote_runs.run(branch, self.minimizer, settings)
        finally:
            branch.derived.curvature = None  # n² numbers for each start would add up
        return self.runs[index]

    def keep_lowest(self) -> None:
        """The point never moves uphill: a search may well miss a minimum that is known."""
        for index in sorted(self.branches):
            branch, known = self.branches[index], self.workspace.derived.sample
            sample = branch.derived.sample
            if index < self.wanted and sample and (known is None or sample.rank < known.rank):
                self.workspace.table = branch.table
                self.workspace.derived.sample = sample
                run = self.runs.get(index)
                self.workspace.derived.multipliers = run.multipliers if run else None

    def result(self, stop: Stop | None) -> Search:
        runs = [self.runs[index] for index in sorted(self.runs) if index < self.wanted]
        minima = distinct(runs, self.table, self.settings["radius"], self.settings["by"] == "value")
        sample = self.workspace.derived.sample
        stop = stop or _verdict(runs, minima, sample.f if sample else math.nan)
        calls = self.workspace.calls - self.calls_before
        fields = {"nit": len(runs), "history": _history(runs), "minima": tuple(minima)}
        return Search.ended(self.workspace, stop, calls, method="multistart", **fields)


def _verdict(runs: list[Result], minima: list[Minimum], f: float) -> Stop:
    if not minima and (defined := [run for run in runs if not math.isnan(run.fun)]):
        nearest = min(defined, key=lambda run: run.rank)
        return Stop(nearest.status, f"no start led to a feasible point: {nearest.message}")
    if not minima:
        return Stop(
            Status.UNDEFINED, f"f is undefined at all {len(runs)} starts; narrow the bounds"
        )
    lowest = minima[0]
    if not level_test(runs)(lowest.fun, f):
        message = f"the point stays, being lower than the {lowest.fun:.10g} of the best start"
        return Stop(Status.STALLED, f"{message}; try more starts, or `pick` a minimum")
    if not lowest.success:
        reason = next(run.message for run in runs if run.fun == lowest.fun)
        return Stop(lowest.status, f"the lowest run did not converge: {reason}")
    message = f"{lowest.count} of {len(runs)} starts reached the lowest minimum"
    if undefined := sum(math.isnan(run.fun) for run in runs):
        message += f"; f is undefined at {undefined}"
    if lowest.count == 1:
        message += "; more starts may find a lower one"
    return Stop(lowest.status, message, success=True)


def _history(runs: list[Result]) -> tuple[tuple[int, float], ...]:
    """Each new lowest value against the calls, as if the runs had been made in turn."""
    history: list[tuple[int, float]] = []
    spent = 0
    for run in runs:
        record = history[-1][1] if history else math.inf
        history += [(spent + calls, f) for calls, f in run.history if f < record]
        spent += run.nfev
    return tuple(history)
