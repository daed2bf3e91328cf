"""Limited-memory BFGS (Nocedal 1980), with bounds by projection, in O(n) memory."""

from collections import deque
from functools import partial

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.steps import quasi_newton
from merlin.minimizers.steps.metric import first_lengths
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import Mask, Vector
from merlin.numerics.linalg import scipy_linalg

# auto keeps more pairs while they are cheap, so that it passes smoothly from bfgs to lbfgs.
_STORED_NUMBERS, _MOST_PAIRS = 60_000, 100


class _LimitedMetric:
    """The inverse Hessian as a diagonal and the latest pairs (δ, γ, δᵀγ)."""

    def __init__(self, context: Context, pairs: int, point: Point, g: Vector) -> None:
        measured, self._box = context.measured, context.evaluator.box
        lengths = measured.lengths if measured else first_lengths(context.evaluator, point, g)
        self._inverse: Vector = lengths**2
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=pairs)
        self._held: Mask | None = None

    def direction(self, x: Vector, g: Vector) -> Vector:
        """The chord to the projected step, so that any number of bounds can be met at once."""
        box = self._box
        if not box.bounded:
            return self._times(-g)
        self._held = box.blocked(x, -g)
        step = self._times(np.where(self._held, 0.0, -g))
        step[self._held] = 0.0
        return box.chord(x, step, g, -self._inverse * g)

    def _times(self, v: Vector) -> Vector:
        """The two-loop recursion, in the place of v."""
        add = scipy_linalg().blas.daxpy
        weights = []
        for delta, gamma, curvature in reversed(self._pairs):
            weights.append(delta.dot(v) / curvature)
            v = add(gamma, v, a=-weights[-1])
        v *= self._inverse
        for delta, gamma, curvature in self._pairs:
            v = add(delta, v, a=weights.pop() - gamma.dot(v) / curvature)
        return v

    def update(self, delta: Vector, gamma: Vector, curvature: float) -> None:
        if self._held is not None:
            gamma = np.where(self._held, 0.0, gamma)
            curvature = float(delta.dot(gamma))
        self._pairs.append((delta, gamma, curvature))
        self._inverse *= curvature / gamma.dot(self._inverse * gamma)

    def diagonal(self) -> Vector:
        return 1 / self._inverse


def descend(context: Context, start: Point, frugal: bool = False) -> Iterates:
    pairs = context.settings["pairs"]
    if frugal:
        pairs = max(pairs, min(_STORED_NUMBERS // context.evaluator.n, _MOST_PAIRS))
    return quasi_newton.descend(context, start, partial(_LimitedMetric, context, pairs), frugal)


@registered()
def lbfgs(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Limited-memory BFGS, for very many parameters"""
    return checked_run(descend, evaluator, start, settings)
