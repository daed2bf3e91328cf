"""What a global search has left to spend, and its lowest point."""

import math
import time
from dataclasses import replace

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Derived, Evaluator
from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.registry import Minimizer
from merlin.engine.result import Point, Result
from merlin.engine.workspace import Workspace
from merlin.numerics.arrays import Matrix, Vector

_CALLS_A_PARAMETER = 1000


class Budget:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.n, limits = evaluator, evaluator.n, evaluator.limits
        if limits.calls == limits.seconds == math.inf:
            evaluator.limit(replace(limits, calls=_CALLS_A_PARAMETER * (self.n + 1)))
        self._before = evaluator.tally.function

    @property
    def spent(self) -> int:
        """With the calls of a local run that is under way."""
        return self.evaluator.tally.function - self._before

    @property
    def left(self) -> float:
        """The calls that remain or, at the rate so far, fit into the time that remains."""
        limits, spent = self.evaluator.limits, self.spent
        if limits.seconds == math.inf or not spent:
            return limits.calls - spent
        ahead = max(self.evaluator.deadline - time.monotonic(), 0.0)
        return min(limits.calls - spent, spent * ahead / max(limits.seconds - ahead, 1e-9))

    @property
    def total(self) -> float:
        return self.spent + self.left

    @property
    def best(self) -> Sample:
        return self.evaluator.best

    @property
    def record(self) -> float:
        """The lowest value of f at a feasible point."""
        return value_of(self.best)

    @property
    def fall(self) -> float:
        """Of the record, since the first feasible point."""
        return self.evaluator.history[0][1] - self.record if self.evaluator.history else 0.0

    def values(self, points: Matrix) -> Vector:
        """f from one batch, with infinity where it is undefined or a constraint is broken."""
        return np.array([value_of(sample) for sample in self.samples(points)])

    def samples(self, points: Matrix) -> list[Sample]:
        best = self.best
        try:
            return self.evaluator.samples(list(points))
        finally:
            if self.best is not best:  # what a run had left belongs to another place
                self.evaluator.take_over(Derived(self.best))

    def run(
        self,
        minimizer: Minimizer,
        start: Derived,
        settings: Settings,
        steps: Vector,
        calls: float = math.inf,
        origin: Point | None = None,
    ) -> tuple[Result, Sample]:
        """A local run from `start`, whose sample has an infinite value if none is known yet."""
        evaluator, table, first = self.evaluator, self.evaluator.table, start.sample
        assert first is not None
        all_steps, refines = table.steps.copy(), first is self.best
        all_steps[table.free] = steps
        branch = Workspace.of(
            evaluator, replace(table, values=evaluator.whole(first.x), steps=all_steps)
        )
        branch.derived = Derived(first if first.f < math.inf else None, curvature=start.curvature)
        settings = {**settings, "iter": None, "useh": 1}
        result = driver.child(evaluator, branch, minimizer, settings, calls, origin)
        end = branch.derived.sample or first
        if refines and end.feasible:  # it may have kept a point that ties with its start
            evaluator.take_over(replace(branch.derived, sample=end))
        return result, end


def value_of(sample: Sample) -> float:
    return sample.f if sample.feasible else math.inf


def without_arrays(sample: Sample) -> Sample:
    """To save memory. A run from it calls f anew if it needs what was dropped."""
    return sample._replace(residuals=None, gradient=None)
