"""Conjugate gradients, in O(n) memory (MERLIN-3.0, section 3.3).

The work is done in scaled parameters, x / scale, so that their units do not matter.
"""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.steps.linesearch import LineSearch
from merlin.minimizers.steps.metric import first_lengths
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import EPS, Vector, norm

_QUIET_STEPS = 3  # one short step proves nothing in a narrow valley


class _Directions:
    """The search directions of one descent, in scaled parameters."""

    def __init__(self, context: Context, scale: Vector) -> None:
        self._evaluator, self._scale = context.evaluator, scale
        self._formula: str = context.settings["formula"]
        self._last = self._slopes = np.zeros_like(scale)
        self._square = 0.0  # of the last slopes
        self.age = 0  # steps since the last restart

    def next(self, point: Point, g: Vector) -> Vector:
        box, slopes = self._evaluator.box, g * self._scale
        on_bounds = box.bounded and box.clear_move(point.x, 0 * g) is None
        if on_bounds:
            held = box.blocked(point.x, -g)
            slopes[held] = 0.0
            if self._last[held].any():
                self.age = 0
        square = float(slopes.dot(slopes))
        direction = self._conjugate(point, slopes, square) if self.age and self._square else -slopes
        leaves_box = on_bounds and box.blocked(point.x, direction).any()
        if leaves_box or not direction.dot(slopes) < -1e-3 * square:
            direction, self.age = -slopes, 0
        self._last, self._slopes, self.age = direction, slopes, self.age + 1
        self._square = square
        return direction * self._scale

    def _conjugate(self, point: Point, slopes: Vector, square: float) -> Vector:
        if self._formula == "pr":
            share = (square - float(slopes.dot(self._slopes))) / self._square
            return max(share, 0.0) * self._last - slopes
        if self.age > len(slopes) > 2 - (self._formula == "fr"):
            self.age = 0
            return -slopes
        if self._formula == "fr":
            return square / self._square * self._last - slopes
        return self._generalized(point, slopes)

    def _generalized(self, point: Point, slopes: Vector) -> Vector:
        """Steps 4 to 6: conjugacy is measured, by one more gradient a little way along d."""
        evaluator, scale = self._evaluator, self._scale
        d = self._last - slopes.dot(self._last) / slopes.dot(slopes) * slopes
        relative = EPS ** (1 / 2 if evaluator.exact_gradient else 1 / 4)
        probe = point.x - d * scale * relative / norm(d * scale / evaluator.sizes(point.x) + 1e-300)
        if not d.any() or not evaluator.box.contains(probe):
            return -slopes
        f = point.f if evaluator.exact_gradient else evaluator.value(probe)
        if f == math.inf:
            return -slopes
        change = slopes - np.where(slopes != 0, evaluator.gradient(probe, f) * scale, 0.0)
        curvature = float(change.dot(d))
        return slopes.dot(change) / curvature * d - slopes if curvature > 0 else -slopes


def _descend(context: Context, point: Point) -> Iterates:
    evaluator, convergence = context.evaluator, context.convergence
    line = LineSearch(context)
    g = evaluator.gradient(*point)
    scale = context.measured.lengths if context.measured else first_lengths(evaluator, point, g)
    directions = _Directions(context, scale)
    fall, length, quiet = math.nan, math.nan, 0
    while not (claim := convergence.claim_by_gradient(point, g)):
        direction = directions.next(point, g)
        slope = float(g.dot(direction))
        if not -math.inf < slope < 0:
            return stalled("no direction leads downhill")
        # Expect the fall of the last step again (Fletcher 1987, eq. 2.6.8), but not from a much
        # longer step: near the minimum each fall is far below the last.
        first = min(-2 * fall / slope, 4 * length) if fall > 0 else 1.0
        found = line.search(point, slope, direction, first)
        if found is None:
            if directions.age == 1 and not evaluator.may_sharpen:
                return stalled("the line search found no lower point")
            evaluator.sharpen()
            g, directions.age, fall = evaluator.gradient(*point), 0, math.nan
            continue
        fall, length, point = point.f - found.f, found.t, Point(found.x, found.f)
        g = evaluator.gradient(*point) if found.g is None else found.g
        yield point
        claim = convergence.claim(point, length * direction, fall)
        quiet = quiet + 1 if claim else 0
        if claim and quiet == _QUIET_STEPS:
            return claim
    return claim


@registered()
def congra(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Conjugate gradients, for many parameters"""
    return checked_run(_descend, evaluator, start, settings)
