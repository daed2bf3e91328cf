"""Local runs from many starts, spread over the bounds by a Sobol sequence."""

import math
from collections.abc import Generator
from contextlib import closing
from functools import partial

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, registered
from merlin.engine.result import Iterates, Minimum, Point, Result, SearchEnd, Status, Stop
from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution import remote_runs
from merlin.execution.parallel_runs import as_they_come
from merlin.minimizers.strategies.minima import distinct, level_test
from merlin.numerics.arrays import Matrix

_MOST_DIMENSIONS = 21201  # for which Joe and Kuo give direction numbers
_MOST_NUMBERS = 50_000_000  # in all the starts together


@registered(is_search=True)
def multistart(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Run a minimizer from many starts within the bounds, and list the distinct minima."""
    runs = _Runs(evaluator, settings)
    try:
        stop = yield from runs.follow()
    except driver.ENDINGS as end:
        stop = driver.ending(evaluator, end)
    finally:
        ends = runs.absorbed()
    minima = distinct(ends, evaluator.table, settings["radius"], settings["by"] == "value")
    return SearchEnd.of(stop or _verdict(ends, minima, evaluator.best.f), minima, len(ends))


def sobol_starts(table: Table, count: int, seed: int) -> Matrix:
    """A row for each start. A longer search with the same seed begins with the same ones."""
    free = np.flatnonzero(table.free)
    lower, upper = table.lower[free], table.upper[free]
    if open_ended := [table.label(i) for i in free[np.isinf(lower) | np.isinf(upper)]]:
        raise MerlinError(
            f"multistart needs both bounds of every free parameter; set them for "
            f"{listing(open_ended)}"
        )
    if len(free) > _MOST_DIMENSIONS:
        raise MerlinError(f"multistart allows {_MOST_DIMENSIONS} free parameters")
    if count * len(table) > _MOST_NUMBERS:
        raise MerlinError(f"{len(table)} parameters allow {_MOST_NUMBERS // len(table)} starts")
    from scipy.stats import qmc

    unit = qmc.Sobol(len(free), seed=seed).random_base2((count - 1).bit_length())[:count]
    starts = np.tile(table.values, (count, 1))
    starts[:, free] = np.clip((1 - unit) * lower + unit * upper, lower, upper)
    return starts


class _Runs:
    """No run depends on another, so that the outcome is the same on any number of workers."""

    def __init__(self, evaluator: Evaluator, settings: Settings) -> None:
        self._evaluator, self._noc, options = evaluator, settings["noc"], evaluator.options
        self._minimizer = local = MINIMIZERS[settings["local"]]
        if local.is_search:
            raise MerlinError(f"local must be a local minimizer, and {local.name} is not")
        panel = options.local_panel or options.tightened(local.panel.defaults())
        self._settings = {**panel, "iter": settings["iter"]}
        if "explore" in local.panel:  # Each run is to stay in the basin of its start.
            self._settings |= local.panel.check({"explore": 0})
        count = min(settings["starts"], self._noc or settings["starts"])
        self._starts = sobol_starts(evaluator.table, count, settings["seed"])
        self._branches: dict[int, Workspace] = {}
        self._results: dict[int, Result] = {}
        self._wanted, self._absorbed = count, 0

    def follow(self) -> Generator[Point, None, Stop | None]:
        """Why the search ended early, if it did."""
        evaluator, jobs = self._evaluator, [partial(self._run, k) for k in range(self._wanted)]
        with closing(as_they_come(Workspace.of(evaluator), jobs)) as runs:
            for done, run in enumerate(runs, 1):
                self._absorb(done)
                if run.status == Status.TARGET:
                    self._wanted = done  # A serial search would not have seen the later runs.
                elif run.status in (Status.INTERRUPTED, Status.TIME):
                    driver.end_with_child(evaluator, run)
                yield Point(*evaluator.best[:2])
                if run.status == Status.TARGET:
                    return Stop(run.status, f"{run.message}, from start {done}", run.success)
        return None

    def absorbed(self) -> list[Result]:
        """The runs that have ended. The point never moves uphill, for they may miss a known one."""
        self._absorb(self._wanted)
        return [self._results[k] for k in sorted(self._results) if k < self._wanted]

    def _absorb(self, count: int) -> None:
        for index in range(self._absorbed, count):
            if branch := self._branches.pop(index, None):
                run = self._results.get(index)
                branch.derived.multipliers = run.multipliers if run else None
                self._evaluator.absorb(
                    branch.derived, *((run.nfev, run.history) if run else (0, ()))
                )
        self._absorbed = count

    def _run(self, index: int, branch: Workspace) -> Result:
        share, spare = divmod(self._noc or 0, len(self._starts))
        limits = driver.child_limits(self._evaluator, share + (index < spare) or None)
        branch.table, self._branches[index] = self._evaluator.table.at(self._starts[index]), branch
        try:
            settings, options = self._settings | limits, self._evaluator.options
            self._results[index] = remote_runs.run(branch, self._minimizer, settings, options)
        finally:  # n² numbers for each start would add up
            branch.derived.curvature = branch.derived.last_slopes = None
        return self._results[index]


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
    return Stop(lowest.status, message, lowest.success)
