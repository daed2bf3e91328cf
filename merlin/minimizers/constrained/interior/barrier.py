"""The barrier problem, and Newton's step for it.

It is to minimize φ = f − μ·Σ ln(gap) subject to c(x) = s. A gap is the distance of a parameter, or
of a row's slack s, from one of its limits, and each has a multiplier of its own: its dual.
"""

import math
from typing import NamedTuple

import numpy as np

from merlin.engine.gate import Sample
from merlin.minimizers.constrained.interior.curvature import Curvature
from merlin.minimizers.constrained.interior.gaps import Gaps, longest_step
from merlin.minimizers.constrained.interior.newton_system import NewtonSystem
from merlin.minimizers.constrained.iterate import Iterate
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.numerics.arrays import EPS, TINY, Vector
from merlin.numerics.linear.forms import largest_in_rows, with_column_factors

_FIRST_MU = 300.0  # times the push: how many times the barrier outweighs f at first
_MOST_SHARE = 0.1  # of the unit of f: the most of that weight for one limit
_MOST_OF_SQUARES = 0.1  # of a sum of squares, which cannot fall by more than its value
_LEAST_ROW = 1e-4  # of its violation: the scale of a row that has hardly any slope
_WILD = 1e4  # times the slope of f: a first estimate of the multipliers that is not believed
_OFF_CENTRE = 1e10  # the most by which a dual may differ from μ/gap
# Where a row repeats a bound, as a given first state may, there is no interior. Their multipliers
# would grow without limit, unless a miss of μ over these many units of f is left alone.
_MOST_FOR_EQUALITY, _MOST_FOR_INEQUALITY = 1e4, 1e8
# Of μ over a scale. Without this slope, a lone limit would push away for ever where f is level.
_TILT = 0.1
_MOST_EXCUSED = 1e-7  # of f and its terms


class Place(NamedTuple):
    """The gaps are kept apart from x and the slacks, which would round the smallest away."""

    sample: Sample
    slacks: Vector
    gaps: Vector

    @property
    def misses(self) -> Vector:
        return self.sample.constraints - self.slacks


class Step(NamedTuple):
    dv: Vector  # of x and then of the slacks
    of_multipliers: Vector
    of_gaps: Vector
    of_duals: Vector
    slope: float  # of φ
    decrement: float  # the change of φ that it predicts, without cancellation


class Barrier(Iterate):
    """`unit` is the scale of f, and `scales` are those of x and then of the rows."""

    def __init__(self, linearizer: Linearizer, start: Sample, ftol: float) -> None:
        super().__init__(linearizer, start, ftol)
        self.n, box, layout = len(start.x), self.evaluator.box, self.layout
        self.limits = Gaps(np.r_[box.lower, layout.lower], np.r_[box.upper, layout.upper])
        # A parameter that happens to start near zero must not be held there by its size.
        guesses = np.minimum(self.sizes_that_matter(), max(np.abs(start.x).max(), 1.0))
        self.sizes = np.maximum(linearizer.sizes, np.where(self.evaluator.steps == 0, guesses, 0.0))
        self.curvature = Curvature(linearizer, self.sizes)
        self.system = NewtonSystem(layout.equality)
        self._factored: Linearization | None = None

    def begin(self, sample: Sample, push: float) -> None:
        """Off the limits by this share of the scales, with duals that suit."""
        sample, n, limits = self._off_bounds(sample, push), self.n, self.limits
        self.stand_at(self.point if sample is self.point.sample else self.linearizer.at(sample))
        self._measure_rows()
        # The further a row is broken, the more room its slack needs, or the first steps would jam.
        excess, widths = np.abs(self.layout.excess(sample.constraints)), limits.upper - limits.lower
        room = push * np.minimum(self.scales, widths)
        room[n:] = np.maximum(room[n:], np.minimum(excess, widths[n:] / 2))
        slacks = np.clip(sample.constraints, (limits.lower + room)[n:], (limits.upper - room)[n:])
        gaps = np.maximum(limits.at(np.r_[sample.x, slacks]), EPS * room[limits.places] + TINY)
        self.place = Place(self.point.sample, slacks, gaps)
        self._weigh_barrier(push)
        self._tilts = _TILT * np.isinf(widths[limits.places]) / self.scales[limits.places]
        self.duals = self.mu / gaps
        self.multipliers = limits.total(limits.signs * self.duals)[n:]
        if not self.layout.linear.all():
            self._estimate_multipliers()

    def _weigh_barrier(self, push: float) -> None:
        """Against the likely change of f: what each parameter alone could gain within its size, and
        what meeting the rows may cost. A far heavier one would push a good start from its well."""
        point, slopes = self.point, np.abs(self.point.gradient * self.sizes)
        self.unit = float(slopes.max()) or abs(point.sample.f) or 1.0
        if not self.limits.count:
            self.set_mu(0.0)
            return
        parts = self.curvature.at(point, 0 * point.sample.constraints, self.unit).parts
        bends = np.abs(sum(part.diagonal() for part in parts)) * self.sizes**2
        excess = self.layout.excess(point.sample.constraints) / self.scales[self.n :]
        bend, misses = _typical(bends), np.minimum(np.abs(excess), 1.0)
        # At the minimum without the rows, f has no slope until they have moved the point.
        self.unit = max(self.unit, bend * float(misses.max(initial=0.0)))
        gain = slopes @ np.minimum(slopes / (bends + TINY), 1.0)
        change = float(gain + bend * misses @ misses) or self.unit
        if point.squares is not None and point.sample.f:
            change = min(change, _MOST_OF_SQUARES * point.sample.f)
        self.set_mu(_FIRST_MU * push * min(change / self.limits.count, _MOST_SHARE * self.unit))

    def _off_bounds(self, sample: Sample, push: float) -> Sample:
        box = self.evaluator.box
        for share in (push, push**2, push**4):  # f may be undefined so far in
            room = share * np.minimum(self.sizes, box.upper - box.lower)
            x = np.clip(sample.x, box.lower + room, box.upper - room)
            if np.array_equal(x, sample.x):
                break
            if (moved := self.evaluator.sample(x)).f < math.inf:
                return moved
        return sample

    def _estimate_multipliers(self) -> None:
        """By least squares, since the first Hessian must know how the rows bend."""
        if self.factor(least_shift=1.0):
            change = self.system.solve(self._slopes(self.mu), 0 * self.multipliers, False)[1]
            if np.abs(change * self.scales[self.n :]).max() < _WILD * self._force:
                self.multipliers = self.multipliers + change
        self._factored = None

    def _measure_rows(self) -> None:
        slopes = largest_in_rows(with_column_factors(self.point.jacobian, self.sizes))
        excess = np.abs(self.layout.excess(self.point.sample.constraints))
        rows = np.where(slopes > 0, np.maximum(slopes, _LEAST_ROW * excess), excess)
        self.scales = np.concatenate([self.sizes, np.where(rows > 0, rows, 1.0)])

    def set_mu(self, mu: float) -> None:
        """θ keeps its weights for as long as μ stays."""
        self.mu, self._weights = mu, 1 / self.scales[self.n :]
        most = np.where(self.layout.equality, _MOST_FOR_EQUALITY, _MOST_FOR_INEQUALITY)
        self._allowed = mu / (self.unit * most * self._weights)

    def violations(self, place: Place) -> Vector:
        """In the rows' scales, and beyond what is allowed. Their sum is θ."""
        allowed = self._allowed + self.linearizer.feasibility.tolerances / 4
        return np.asarray(np.maximum(np.abs(place.misses) - allowed, 0.0) * self._weights)

    def phi(self, place: Place) -> float:
        return place.sample.f - self.mu * float(np.log(place.gaps).sum() - self._tilts @ place.gaps)

    @property
    def span(self) -> float:
        """μ needs a floor even at a start where f is level."""
        return super().span or self.unit

    def slack(self) -> float:
        """What this point and the lowest have gained from the rows' tolerances."""
        lowest = self.layout.excess(self.evaluator.best.constraints)
        used = np.abs(self.place.misses) + np.abs(lowest)
        tolerances = self.linearizer.feasibility.tolerances
        return self._credible(float(np.abs(self.multipliers) @ np.minimum(used, tolerances)))

    def rounding(self, noise: bool = True) -> float:
        of_f = 4 * noise * self.evaluator.accuracy.noise_at(self.point.sample.f)
        return max(self._credible(super().rounding(noise)), of_f)

    def _credible(self, error: float) -> float:
        """Where there is no interior, huge multipliers cancel. They must excuse nothing."""
        size = abs(self.point.sample.f) + np.abs(self.point.gradient) @ np.abs(self.point.x)
        return min(error, _MOST_EXCUSED * float(size))

    def remaining(self, step: Step) -> float:
        """What f may yet gain by the model: the duality gap, Newton's decrement, and the pull on
        whatever is held by a dual that should change its sign."""
        pull = np.maximum(-self.duals - step.of_duals, 0.0) @ self.scales[self.limits.places]
        return float(self.duals @ self.place.gaps + pull) + step.decrement

    def factor(self, least_shift: float = 0.0) -> bool:
        """Prepare for steps from the present point. False if its derivatives allow none."""
        point, system = self.point, self.system
        if self._factored is not point:
            self._measure_rows()
            slope = float(np.abs(point.gradient * self.sizes).max())
            hessian = self.curvature.at(point, self.multipliers, slope or self.unit)
            system.assign(hessian, point.jacobian)
            bend = _typical(np.abs(system.diagonal) * self.sizes**2)
            self._force = max(slope, bend, self.mu) or self.unit
            pull = float(np.abs(self.multipliers * self.scales[self.n :]).max(initial=0.0))
            barrier = self.limits.total(self.duals / self.place.gaps)
            metric = self._force / self.scales**2
            is_regular = system.factor(barrier, metric, pull / self._force, least_shift)
            self._factored = point if is_regular else None
            self._gradient = self._lagrangian_gradient()
        return self._factored is point

    def _lagrangian_gradient(self) -> Vector:
        """Over x and the slacks, without the duals."""
        return np.concatenate([self.point.lagrangian_gradient(self.multipliers), self.multipliers])

    def _pushes(self, mu: float) -> Vector:
        return np.asarray(mu * (1 / self.place.gaps - self._tilts))

    def _slopes(self, mu: float) -> Vector:
        return self._gradient - self.limits.total(self.limits.signs * self._pushes(mu))

    def step(self, mu: float, misses: Vector | None = None) -> Step:
        """To the barrier's minimum for this μ. Other `misses` give a second-order correction."""
        gaps, slopes = self.place.gaps, self._slopes(mu)
        misses = self.place.misses if misses is None else misses
        if mu:
            misses = misses - np.minimum(np.maximum(misses, -self._allowed), self._allowed)
        dv, of_multipliers = self.system.solve(slopes, misses)
        of_gaps = self.limits.change(dv)
        of_duals = (mu - self.duals * of_gaps) / gaps - self.duals
        slope = float(self.point.gradient @ dv[: self.n] - self._pushes(mu) @ of_gaps)
        decrement = abs(slopes @ dv) + abs((self.multipliers + of_multipliers) @ misses)
        return Step(dv, of_multipliers, of_gaps, of_duals, slope, float(decrement))

    def trial(self, step: Step, alpha: float) -> Place | None:
        """None where f or a row is undefined."""
        (sample, slacks, gaps), dv = self.place, alpha * step.dv
        sample = self.evaluator.sample(self.evaluator.box.clip(sample.x + dv[: self.n]))
        if sample.f == math.inf:
            return None
        return Place(sample, slacks + dv[self.n :], gaps + alpha * step.of_gaps)

    def advance(self, place: Place, step: Step, alpha: float, tau: float) -> None:
        """The duals take a step of their own, which leaves them a share 1 − `tau` at least."""
        duals = self.duals + longest_step(self.duals, step.of_duals, tau) * step.of_duals
        central, change = self.mu / place.gaps, step.of_multipliers
        self.duals = np.minimum(np.maximum(duals, central / _OFF_CENTRE), central * _OFF_CENTRE)
        self.evaluator.scales.widen_to(place.sample.x - self.origin)
        np.maximum(self.sizes, self.linearizer.sizes, out=self.sizes)
        self.stand_at(self.linearizer.at(place.sample))
        self.place = place._replace(sample=self.point.sample)
        if alpha < 1:  # short steps would leave the multipliers behind, so they go as far as helps
            left = self._lagrangian_gradient() - self.limits.total(self.limits.signs * self.duals)
            removed = self.scales * np.concatenate([change @ self.point.jacobian, -change])
            best = float((self.scales * left) @ removed) / (float(removed @ removed) + TINY)
            alpha = min(max(alpha, best), 1.0)
        self.multipliers = self.multipliers + alpha * change


def _typical(magnitudes: Vector) -> float:
    """The geometric mean of those that are not zero, which a few huge ones cannot sway."""
    return math.exp(np.log(some).mean()) if len(some := magnitudes[magnitudes > 0]) else 0.0
