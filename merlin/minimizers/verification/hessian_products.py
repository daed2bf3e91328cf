"""Products of the Hessian with vectors, one gradient each, in units that are measured."""

import math
from collections.abc import Callable

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.numerics.arrays import TINY, Vector

_SAMPLES, _MOST_ROUNDS = 3, 10
_BALANCED = (1 / 32, 8.0)  # lengths of rows; three samples seldom stray outside by chance
_LONGEST = 2.0**8  # unit of a parameter that f ignores, in its sizes: its differences stay near
_LEAP = 2.0**10  # for the unit of a parameter to which f has not responded yet
_LEAST_SIZE = 1e-8  # of the fall of f: what stands in for an f that has vanished
_OFF_BOUND = 2.0**-26  # of its size: the room that a parameter needs for a difference


class HessianProducts:
    """`times(v)` is D·H·D·v with D = diag(`lengths`), over the parameters that are off the bounds.

    `span` is the size of the changes of f, which sets the difference step. `supplied` is the
    user's own product, which spares the differences.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        point: Point,
        g: Vector,
        span: float,
        lengths: Vector | None,
        supplied: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self._evaluator, self._point, self._g, self._supplied = evaluator, point, g, supplied
        x, box, sizes = point.x, evaluator.box, evaluator.sizes(point.x)
        self.error = evaluator.accuracy.precision ** (0.5 if evaluator.exact_gradient else 0.25)
        """Of a product, and so also the share of the reach over which it is differenced."""
        self._reach = math.sqrt(max(abs(point.f), _LEAST_SIZE * span)) or 1.0
        self._longest = _LONGEST * np.maximum(sizes, evaluator.scales.at_zero) / self._reach
        self.lengths: Vector = sizes / self._reach if lengths is None else lengths
        self.lengths = np.minimum(self.lengths, self._longest)
        self.moving = (np.minimum(x - box.lower, box.upper - x) > _OFF_BOUND * sizes).astype(float)

    def times(self, v: Vector) -> Vector:
        evaluator, (x, f), direction = self._evaluator, self._point, self.lengths * v
        if self._supplied is not None:
            return np.asarray(self.lengths * self.moving * self._supplied(direction))
        # Between the rounding of the largest term and the distance over which f changes shape.
        largest = max(float(np.abs(x / self.lengths).max()), self._reach)
        h = self.error * math.sqrt(largest * self._reach) / (float(np.abs(v).max()) or 1.0)
        h = min(h, evaluator.box.reach(x, direction))
        near = evaluator.box.move(x, h * direction)
        if evaluator.exact_gradient:
            (there,) = evaluator.supplied_gradients([near])
        else:
            there = evaluator.gradient(near, f) if (f := evaluator.value(near)) < math.inf else None
        if there is None:
            return np.full_like(v, np.nan)
        return np.asarray(self.lengths * self.moving * (there - self._g) / h)

    def lone_steps(self) -> Vector:
        """A parameter at a bound is either held by it, or takes a step of its own."""
        x, steps = self._point.x, -(self.lengths**2) * self._g * (1 - self.moving)
        return self._evaluator.box.clip(x + steps) - x

    def equilibrate(self) -> None:
        """Rescale until all rows have like lengths (Ruiz 2001), found from random vectors."""
        rng = np.random.default_rng(0)
        for _ in range(_MOST_ROUNDS if self.moving.any() else 0):
            signs = rng.choice([-1.0, 1.0], (_SAMPLES, len(self.moving))) * self.moving
            rows = np.sqrt(np.mean([self.times(v) ** 2 for v in signs], axis=0))
            if not np.isfinite(rows).all():
                return
            rows = np.where(self.moving > 0, rows, 1.0)
            silent = np.maximum(_LEAP * self.lengths, self._longest / _LEAP**3)
            wanted = np.where(rows > 0, self.lengths / np.sqrt(rows + TINY), silent)
            settled = (rows >= _BALANCED[0]) | (self.lengths >= self._longest)
            self.lengths = np.minimum(wanted, self._longest)
            if (settled & (rows <= _BALANCED[1])).all():
                return
