"""Whether a point is a root. Each equation is judged in its own units, from values alone.

A residual counts as zero if a negligible move of x changes it by as much. The move is made to both
sides and the lesser change counts, so that neither a jump nor a wall passes for a root.
"""

import math
from dataclasses import dataclass

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.numerics.arrays import Mask, Vector

_DIRECTIONS = 3  # random ones; the terms of an equation may cancel along one, but not along all
_SPREAD = 4.0  # the change of a noisy or rounded residual can fall so far short of its error
_NEGLIGIBLE = 2.0**-42  # of x: a thousand roundings
# At a multiple root the slope vanishes, so the terms are measured over a longer move. The residual
# must be within their rounding, and have fallen as far since the start.
_LONG, _ROUNDING = 2.0**-6, 2.0**-44
# Moves that find the stairs of an equation which is computed in low precision, or cancels.
_STAIRS = tuple(2.0**-k for k in (56, 48, 40, 32, 24, 16))
_ZERO = 2.0**-10  # of its first size: an unknown below this is tried at exactly zero
_NOISES = 4.0  # standard deviations


@dataclass(frozen=True)
class RootCheck:
    first_sizes: Vector
    xtol: float

    def verdict(self, evaluator: Evaluator, first: Vector) -> tuple[bool, str]:
        """On the lowest point, with the figures in words. `first` has the residuals at the start.

        A root becomes the evaluator's best point.
        """
        at = evaluator.best
        sizes, limits = self._figures(evaluator, at, first)
        zeroed = evaluator.box.clip(np.where(np.abs(at.x) < _ZERO * self.first_sizes, 0.0, at.x))
        if (sizes > limits).any() and (zeroed != at.x).any():  # Nothing is negligible against 0.
            other = evaluator.sample(zeroed)
            if other.f < math.inf and other.f <= at.f:
                at, (sizes, limits) = other, self._figures(evaluator, other, first)
        is_root = bool((sizes <= limits).all())
        if is_root and (flat := self._vanished(evaluator, at, (sizes == 0) & (first != 0))).any():
            return False, f"equation {flat.argmax() + 1} is zero all around, as after an underflow"
        if is_root:
            evaluator.adopt(at)
        if not sizes.any():
            return True, "every residual is exactly zero"
        k = int(np.argmax(sizes * (is_root or sizes > limits)))
        which = "the largest residual" if is_root else f"the residual of equation {k + 1}"
        limit = f", and up to {limits[k]:.2g} counts as zero" if limits[k] else ""
        return is_root, f"{which} is {sizes[k]:.2g}{limit}"

    def _figures(self, evaluator: Evaluator, at: Sample, first: Vector) -> tuple[Vector, Vector]:
        """The residuals' sizes and their limits. Each test is made only if the others fail."""
        assert at.residuals is not None
        sizes, accuracy = np.abs(at.residuals), evaluator.accuracy
        stated = max(_NOISES * accuracy.stated.noise, evaluator.options.fatol or 0.0)
        limits = np.full(len(sizes), stated)
        if (sizes <= limits).all():
            return sizes, limits
        move = np.maximum(max(_NEGLIGIBLE, self.xtol) * np.abs(at.x), evaluator.scales.resolution)
        near = _changes(evaluator, at, move, enough=sizes / _SPREAD)
        limits = np.maximum(limits, _SPREAD * near)
        if ((sizes > limits) & (sizes <= _ROUNDING * np.abs(first))).any():
            terms = _changes(evaluator, at, _LONG * np.abs(at.x)) / _LONG
            limits = np.maximum(limits, _ROUNDING * np.minimum(terms, np.abs(first)))
        if (sizes > limits).any() and not near[sizes > limits].any():
            limits = np.maximum(limits, _SPREAD * self._stairs(evaluator, at, sizes > limits))
        return sizes, limits

    def _vanished(self, evaluator: Evaluator, at: Sample, zero: Mask) -> Mask:
        """Which of these residuals stay zero on both sides, as exp(−x²) does at x = 30."""
        if zero.any():
            signs = np.random.default_rng(0).uniform(-1, 1, len(at.x))
            step = _LONG * signs * np.maximum(np.abs(at.x), self.first_sizes)
            points = [evaluator.box.move(at.x, side * step) for side in (1, -1)]
            for answer in evaluator.terms("residuals", points):
                zero = zero & (answer is not None and answer == 0)
        return zero

    def _stairs(self, evaluator: Evaluator, at: Sample, wanted: Mask) -> Vector:
        """The first change of each residual that the shortest move leaves as it is, if that change
        takes it through zero."""
        sizes = np.maximum(np.abs(at.x), self.first_sizes)
        level = wanted & (_changes(evaluator, at, _STAIRS[0] * sizes) == 0)
        found = np.zeros(len(wanted))
        for share in _STAIRS[1:]:
            if level.any():
                changes = _changes(evaluator, at, share * sizes, monotonic=True)
                found = np.where(level, changes, found)
                level &= changes == 0
        return np.where(found > 0, found, 0.0)


def _changes(
    evaluator: Evaluator,
    at: Sample,
    move: Vector,
    enough: Vector | float = math.inf,
    monotonic: bool = False,
) -> Vector:
    """How far each residual changes to both sides, or to the one that is in the domain.

    With `monotonic`, a residual that changes to both sides only in the same sense gets −1.
    """
    assert at.residuals is not None
    rng, found = np.random.default_rng(0), np.zeros(len(at.residuals))
    bends = np.zeros(len(found), bool)
    for _ in range(_DIRECTIONS):
        step = move * rng.uniform(0.5, 1, len(move)) * rng.choice([-1, 1], len(move))
        points = [evaluator.box.move(at.x, side * step) for side in (1, -1)]
        answers = evaluator.terms("residuals", [x for x in points if (x != at.x).any()])
        if sides := [answer - at.residuals for answer in answers if answer is not None]:
            change = np.abs(sides).min(axis=0)
            bent = (np.sign(sides[0]) == np.sign(sides[-1])) & (change > 0) & monotonic
            found, bends = np.maximum(found, change * ~bent), bends | bent
        if (found >= enough).all():
            break
    return np.where(bends & (found == 0), -1.0, found)
