"""A global search's local runs: quick ones that may stop early, and checked ones."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from merlin.engine.evaluator import Derived, Evaluator
from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, Minimizer
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.region import Region
from merlin.minimizers.strategies.discrete import DiscreteDescent
from merlin.minimizers.strategies.global_search.basins import Basin, Basins
from merlin.minimizers.strategies.global_search.budget import Budget
from merlin.minimizers.strategies.method_choice import choose_methods
from merlin.numerics.arrays import Vector

_HOPELESS = 0.05  # the last few iterations gained less than this share of the way to the record
_NEGLIGIBLE = 1e-20  # or this share of the fall, as on a plateau where f tends to zero
_SHORT = 1e-3  # of the region's widths: the first step of a run that is taken up again
_FINER = 256  # how much shorter the differences become after a stall
_CONSTRAINED_CALLS = 100  # for each parameter, in one run under constraints
_FTOL = 1e-13  # minima may differ by less than auto's tolerance
_CONVERGED = (Status.F, Status.X, Status.GRADIENT, Status.SINGULAR)
_GIVEN_UP = Stop(Status.ITERATIONS, "")

Test = Callable[[Point], bool]


def _never(point: Point) -> bool:
    return False


class LocalRuns:
    """`count` is the number of starts so far. A quick run stops when `spare` calls are left."""

    def __init__(self, budget: Budget, region: Region) -> None:
        self._budget, self._region = budget, region
        self.basins = Basins(region)
        self.count, self.spare = 0, 0.0
        self._last_checked: Sample | None = None
        self.conflict: Stop | None = None  # why a run could not meet the constraints
        panels = [MINIMIZERS[name].panel for name in ("lbfgs", "leve", "bfgs", "auto")]
        self._settings = {k: v for panel in panels for k, v in panel.defaults().items()}
        if not budget.evaluator.feasibility:
            self._settings["ftol"] = _FTOL
        self._settings = budget.evaluator.options.tightened(self._settings)

    def descend(
        self, start: Sample, steps: Vector, independent: bool, is_futile: Test = _never
    ) -> Point:
        """A quick run, whose first steps are no longer than `steps`."""
        self.count += 1
        if independent:
            self.basins.note_start(start.f)
        end = self._quick_run(start, steps, self._budget.record, is_futile)
        end.independent, point = independent, Point(end.sample.x, end.sample.f)
        if not is_futile(point):
            self.basins.add(end)
        return point

    def finish(self, basin: Basin) -> None:
        """Go on to the bottom of a basin, and check it unless it proves to be a known one."""
        budget = self._budget
        if not basin.settled:
            end = self._quick_run(basin.sample, _SHORT * self._region.widths, math.inf, _never)
            basin = self.basins.move(basin, end)
        if basin.verdict is None and budget.left > self.spare:
            start, calls = Derived(basin.sample), budget.left - self.spare
            self.basins.move(basin, self._checked_run(start, calls))

    def polish(self) -> None:
        """Refine and check the lowest point, unless a check has ended there already."""
        best = self._budget.best
        if best is self._last_checked:
            return
        start = Derived(best, curvature=self._budget.evaluator.curvature)
        basin = self.basins.at(best.x, best.f) or Basin(best, independent=False)
        self.basins.move(basin, self._checked_run(start, math.inf))

    def _checked_run(self, start: Derived, calls: float) -> Basin:
        assert start.sample is not None
        # A minimum that lies near zero must not set the parameters' sizes to its tiny values.
        budget, widths = self._budget, self._region.widths
        sizes = np.clip(budget.evaluator.sizes(start.sample.x), np.minimum(widths / 100, 1), widths)
        origin = Point(self._region.start, self.basins.usual)
        result, end = budget.run(
            MINIMIZERS["auto"], start, self._settings, sizes / 10, calls, origin
        )
        verdict = Stop(result.status, result.message, result.success)
        if end is budget.best and result.status != Status.CALLS:
            self._last_checked = end
        if result.status == Status.INFEASIBLE and (end is budget.best or not self.conflict):
            self.conflict = verdict
        return Basin(end, False, result.success, verdict)

    def _quick_run(self, start: Sample, steps: Vector, record: float, is_futile: Test) -> Basin:
        budget = self._budget
        if budget.evaluator.feasibility and not budget.evaluator.domains:  # SQP, with its check
            calls: float = _CONSTRAINED_CALLS * (budget.n + 1)
            if not budget.best.feasible:  # showing that constraints conflict takes longer
                calls = max(calls, budget.total / 4)
            calls = min(calls, budget.left - self.spare)
            end = self._checked_run(Derived(start), calls)
            if end.verdict and end.verdict.status == Status.CALLS:
                end.verdict = None
            return end
        follow = partial(self._follow, record=record, is_futile=is_futile)
        quick = Minimizer("descent", follow, {}, keeps_constraints=True, keeps_domains=True)
        result, found = budget.run(quick, Derived(start), self._settings, steps)
        return Basin(found, False, result.status in _CONVERGED)

    def _follow(
        self, evaluator: Evaluator, start: Point, settings: Settings, record: float, is_futile: Test
    ) -> Iterates:
        """A descent, until it cannot beat the record, reaches a known basin or runs too long."""
        if evaluator.domains:
            follow = partial(self._follow, record=record, is_futile=_never)
            descent = DiscreteDescent(evaluator, Minimizer("descent", follow, {}), settings)
            rough = descent.rough(
                lambda: self._budget.left > self.spare and not is_futile(lowest(evaluator))
            )
            return (yield from rough)
        iterates = _descent(evaluator, start, settings, record)
        values, window = [start.f], min(2 + evaluator.n // 4, 8)
        while len(values) < 60 + 10 * evaluator.n and self._budget.left > self.spare:
            try:
                point = next(iterates)
            except StopIteration as end:
                return Stop(end.value.status, end.value.message)
            yield point
            values.append(point.f)
            gain = values[-1 - window] - point.f if len(values) > window else math.inf
            negligible = _NEGLIGIBLE * min(self._budget.fall, 1.0)
            if gain < max(_HOPELESS * (point.f - record), negligible) or is_futile(point):
                break
            known = self.basins.at(evaluator.whole(point.x)[self._budget.evaluator.free], point.f)
            if known and known.settled and known.sample.f <= point.f:
                break
        return _GIVEN_UP


def _descent(evaluator: Evaluator, start: Point, settings: Settings, record: float) -> Iterates:
    """auto's first method, without the check of a minimum.

    Differences blur a valley that is narrower than their steps. So a run that stalls at a new
    record goes on with shorter ones, for as long as that helps.
    """
    context = Context(evaluator, settings, Convergence(evaluator, start, settings), start.f)
    descend = choose_methods(evaluator).candidates[0].descend
    stop = yield from descend(context, start)
    while stop.status == Status.STALLED and not evaluator.exact_gradient:
        point = lowest(evaluator)
        if not point.f < min(start.f, record):
            break
        start, steps = point, evaluator.differences.steps(point.x, 2) / _FINER
        evaluator.differences.calibrate(steps, np.ones(evaluator.n, bool))
        evaluator.known_gradient = None
        stop = yield from descend(context, start)
    return stop
