"""The filter line search, with second-order corrections (Wächter and Biegler 2006).

A step is accepted if it lowers either the barrier function φ or the violation θ, and no earlier
iterate was better in both. Near the constraints it must lower φ.
"""

import math
from typing import NamedTuple

import numpy as np

from merlin.minimizers.constrained.interior.barrier import Barrier, Place, Step
from merlin.minimizers.constrained.interior.gaps import longest_step
from merlin.numerics.arrays import EPS, TINY

_THETA_GAIN, _PHI_GAIN, _ARMIJO = 1e-5, 1e-8, 1e-8
_THETA_POWER, _SLOPE_POWER = 1.1, 2.3  # of the test of whether φ alone judges a step
_NEARLY_MET, _FAR_OFF = 1e-4, 1e4  # θ, against its first value
_SAFETY = 0.05  # of the step below which none can be accepted
_MOST_CORRECTIONS, _CORRECTED = 4, 0.99
_TINY = 1e-9  # of the scales: such a step is within the tolerances, and only the duals matter
_TAU = 0.99, 1 - 1e-8  # the share of a gap that one step may close
# The paper has no limit on a step's length. A local method must earn the right to long ones.
_FIRST_RADIUS, _GROWTH = 2.0**-6, 16.0  # in the sizes
_UNFORESEEN = 10.0  # times the predicted change: a rise of φ that no fall of θ excuses


class Move(NamedTuple):
    place: Place
    step: Step
    alpha: float


class LineSearch:
    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self._radius, self._mu = barrier, _FIRST_RADIUS, math.nan
        self.cuts = 0  # steps that had to be shortened
        self._first_theta = max(float(barrier.violations(barrier.place).sum()), 1.0)

    def advance(self, step: Step) -> float:
        """Move the barrier's point. Returns the share of the step that was taken, or 0."""
        barrier = self._barrier
        if self._mu != barrier.mu:
            self._mu, self._filter = barrier.mu, list[tuple[float, float]]()
            self._tau = min(max(_TAU[0], 1 - barrier.mu / barrier.unit), _TAU[1])
        self._theta = float(barrier.violations(barrier.place).sum())
        self._phi, self._slope = barrier.phi(barrier.place), step.slope
        self._foreseen = abs(step.slope) + step.decrement
        self._error = 4 * barrier.rounding() + 16 * EPS * abs(self._phi) + barrier.slack()
        first = alpha = self._longest(step)
        while (move := self._tried(step, alpha, corrects=alpha == first)) is None:
            if not (alpha := alpha / 2) > self._shortest(step):
                return 0.0
        length = move.alpha * self._length(move.step)
        if alpha == first:
            self._radius = max(self._radius, _GROWTH * length)
        else:
            self.cuts += 1
            self._radius = max(self._radius / 2, 2 * length)
        barrier.advance(*move, self._tau)
        return move.alpha

    def _length(self, step: Step) -> float:
        return float(np.abs(step.dv[: self._barrier.n] / self._barrier.sizes).max()) + TINY

    def _longest(self, step: Step) -> float:
        inside = longest_step(self._barrier.place.gaps, step.of_gaps, self._tau)
        return min(inside, self._radius / self._length(step))

    def _shortest(self, step: Step) -> float:
        least = _THETA_GAIN
        if (fall := -self._slope / self._barrier.unit) > 0:
            least = min(least, _PHI_GAIN * self._theta / fall, self._switching_step())
        return max(_SAFETY * least, 4 * EPS / min(self._length(step), 1.0))

    def _switching_step(self) -> float:
        """A longer step promises so much that φ alone judges it."""
        fall = np.float64(max(-self._slope, 0.0) / self._barrier.unit)
        return float(self._theta**_THETA_POWER / fall**_SLOPE_POWER) if fall else math.inf

    def _tried(self, step: Step, alpha: float, corrects: bool) -> Move | None:
        barrier, share, before = self._barrier, alpha, math.inf
        misses, is_curved = barrier.place.misses, not barrier.layout.linear.all()
        for _ in range(1 + _MOST_CORRECTIONS):
            if (place := barrier.trial(step, share)) is None:
                break
            theta = float(barrier.violations(place).sum())
            is_tiny = np.abs(step.dv / barrier.scales).max() < _TINY
            if is_tiny or self._accepts(theta, barrier.phi(place) - self._error, alpha):
                return Move(place, step, share)
            helps = theta >= self._theta if before == math.inf else theta < _CORRECTED * before
            if not (corrects and is_curved and helps):
                break
            misses, before = share * misses + place.misses, theta
            share = self._longest(step := barrier.step(barrier.mu, misses))
        return None

    def _accepts(self, theta: float, phi: float, alpha: float) -> bool:
        is_beaten = any(theta >= old[0] and phi >= old[1] for old in self._filter)
        is_unforeseen = phi - self._phi > _UNFORESEEN * alpha * self._foreseen
        if is_beaten or is_unforeseen or theta > _FAR_OFF * self._first_theta:
            return False
        if self._theta <= _NEARLY_MET * self._first_theta and alpha > self._switching_step():
            return phi <= self._phi + _ARMIJO * alpha * self._slope
        gain = _PHI_GAIN * self._theta * self._barrier.unit
        wanted = (1 - _THETA_GAIN) * self._theta, self._phi - gain
        if (is_better := theta < wanted[0] or phi <= wanted[1]) and self._theta:
            self._filter.append(wanted)
        return is_better
