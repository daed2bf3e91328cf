"""Near the barrier's point, a problem with many constraints as one that has only bounds.

The view's f is that at the nearest point which keeps the active rows and breaks no other. Sparse
solves lead there, so it needs no basis of the tangents, as the `LocalView` of a small problem does.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.problem import Answer, Kind, Problem
from merlin.minimizers.constrained.interior.barrier import Barrier, Step
from merlin.numerics.arrays import Vector

_CLOSING = 0.9  # of its gap: a limit is active if the step for μ = 0 closes so much
_MOST_CORRECTIONS = 5  # on the way back to the constraints


class ActiveView:
    """Answers the calls of a nested evaluator. `step` is the barrier's for μ = 0."""

    def __init__(self, barrier: Barrier, step: Step) -> None:
        self._barrier, self._outer, self._step = barrier, barrier.evaluator, step
        limits, active = barrier.limits, step.of_gaps < -_CLOSING * barrier.place.gaps
        held = np.where(limits.lower == limits.upper, limits.lower, math.nan)
        held[limits.places[active]] = limits.limits[active]
        self._held_at, self._targets = np.split(held, [barrier.n])
        self.moving = np.isnan(self._held_at)
        forces = barrier.multipliers + step.of_multipliers
        self.multipliers = np.where(np.isnan(self._targets), 0.0, forces)
        self.lowest, self._level = barrier.point.sample, math.inf

    def evaluator(self) -> Evaluator | None:
        """It starts on the active limits or, if f is undefined there, at the barrier's point."""
        barrier, outer, x = self._barrier, self._outer, self._barrier.point.x
        table, everyone = outer.free_table(x), np.arange(len(x))
        view = outer.derived_problem(["objective"], table, self, outer.options, everyone)
        view.allow_any_value()
        view.typical[:], view.accuracy.noise = barrier.sizes, barrier.rounding()
        exact = np.where(self.moving, outer.box.clip(x + self._step.dv[: len(x)]), self._held_at)
        for start in (exact, x):
            if view.value(start) < math.inf:
                return view
            self._targets[:] = math.nan
        return None

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        return map(self._value, points)

    def _value(self, x: Vector) -> float | None:
        """By the chord method. What it leaves of the misses is allowed for to first order."""
        barrier, before, targets = self._barrier, math.inf, self._targets
        tolerances = barrier.linearizer.feasibility.tolerances
        loose = ~barrier.linearizer.on_bounds(x)
        for _ in range(_MOST_CORRECTIONS):
            if (sample := self._outer.recall(x)).rows is None:
                break
            values = sample.constraints
            misses = np.where(np.isnan(targets), barrier.layout.excess(values), values - targets)
            if (size := float(np.abs(misses / tolerances).max(initial=0.0))) <= 1:
                if (value := sample.f - float(self.multipliers @ misses)) < self._level:
                    self.lowest, self._level = sample, value
                return value
            if not size < before:
                break
            move = barrier.system.solve(0 * barrier.scales, misses)[0][: len(x)]
            x, before = self._outer.box.clip(x + loose * move), size
        return None
