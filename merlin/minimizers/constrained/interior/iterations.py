"""The iterations of the interior-point method: μ falls whenever the barrier problem is solved."""

import math
from collections.abc import Generator

import numpy as np

from merlin.engine.gate import Sample
from merlin.engine.result import Point
from merlin.minimizers.constrained.interior.barrier import Barrier, Step
from merlin.minimizers.constrained.interior.gaps import longest_step
from merlin.minimizers.constrained.interior.line_search import LineSearch
from merlin.minimizers.convergence import MOST_CONSTANT
from merlin.numerics.arrays import Vector

# Of the sizes: how far a point is moved off its limits. A restart must keep what has been gained.
FIRST_PUSH, _PUSH_IF_FEASIBLE, _PUSH_IF_NOT = 1e-2, 1e-5, 1e-3
_MU_FALL = 0.2
_CENTRED, _NEARLY_MET = 0.5, 10.0  # times μ: the decrement for each gap, and any row's violation
# If μ has fallen too early, the iterates creep along curved limits. It then goes up again.
_CREEPING, _MOST_CREEPING, _MU_RISE, _MOST_RISES = 0.3, 6, 100.0, 5
_JAMMED, _GAIN, _MOST_IDLE = 1e-3, 0.9, 10
# Constraints can hold the residuals far from zero. Gauss-Newton's steps are then too long.
_MOST_CUTS = 2
# On a singular arc of a control problem, f has countless minima that differ in the last digits.
_ACCEPTABLE, _MOST_ACCEPTABLE = 1e-8, 5  # a share of f, and iterations in a row within it


class Iterations(Barrier):
    def begin(self, sample: Sample, push: float) -> None:
        super().begin(sample, push)
        self._search, self._first_mu = LineSearch(self), self.mu
        self._idle = self._creeping = self._rises = 0

    def restart(self, sample: Sample) -> None:
        self.curvature.forget(squares_too=sample.feasible)
        self.begin(sample, _PUSH_IF_FEASIBLE if sample.feasible else _PUSH_IF_NOT)

    def acceptable(self) -> float:
        """The decrease that may be left if ftol proves out of reach."""
        size = min(abs(self.point.sample.f), MOST_CONSTANT * self.span)
        return max(self.negligible(), _ACCEPTABLE * size)

    def run(self, most: float = math.inf) -> Generator[Point, None, bool]:
        near = 0
        while self._idle < _MOST_IDLE and self.factor():
            negligible = self.negligible()
            step = self._step_for_next_mu(negligible / (4 * self.limits.count + 4))
            remaining, sample = self.remaining(step), self.place.sample
            if sample.feasible and remaining <= negligible:
                return True
            remaining += float(np.abs(self.multipliers) @ np.abs(self.place.misses))
            is_near = remaining <= _ACCEPTABLE * abs(sample.f) and remaining <= self.acceptable()
            near = near + 1 if is_near else 0
            if near == _MOST_ACCEPTABLE:
                return True
            if self._advanced(step, negligible):
                yield Point(self.point.x.copy(), self.point.sample.f)
            elif self.evaluator.central or self.linearizer.exact:
                break
            else:  # forward differences may be to blame
                self.evaluator.sharpen()
                self.stand_at(self.linearizer.at(sample))
        self._idle = 0
        return False

    def _step_for_next_mu(self, least: float) -> Step:
        if self._creeping >= _MOST_CREEPING and self._rises < _MOST_RISES:
            self._creeping, self._rises = 0, self._rises + 1
            self.set_mu(min(_MU_RISE * self.mu, self._first_mu))
        while self._is_centred(step := self.step(self.mu)) and self.mu > 2 * least:
            self.set_mu(max(self.mu * min(_MU_FALL, math.sqrt(self.mu / self.unit)), least))
        return step

    def _is_centred(self, step: Step) -> bool:
        if step.decrement > _CENTRED * self.mu * max(self.limits.count, 1):
            return False
        worst = 0.0 if self.place.sample.feasible else self.violations(self.place).max()
        is_inside = longest_step(self.place.gaps, step.of_gaps, 1.0) == 1
        return is_inside and bool(worst <= _NEARLY_MET * self.mu / self.unit)

    def _advanced(self, step: Step, negligible: float) -> bool:
        f, before = self.place.sample.f, self._errors()
        if not (alpha := self._search.advance(step)):
            return False
        if self._search.cuts >= _MOST_CUTS:
            self.curvature.doubt_squares(self.point)
        fall = f - self.place.sample.f
        is_idle = abs(fall) <= negligible and (self._errors() >= _GAIN * before).all()
        self._idle = self._idle + 1 if is_idle or alpha < _JAMMED else 0
        is_far = step.decrement > _NEARLY_MET * self.mu * self.limits.count > 0
        self._creeping = self._creeping + 1 if is_far and fall <= _CREEPING * step.decrement else 0
        return True

    def _errors(self) -> Vector:
        """θ and the duality gap."""
        return np.array([self.violations(self.place).sum(), self.duals @ self.place.gaps])
