"""Points that fit the rows equally well, and which of them a person would have meant."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from merlin.engine.table import Table
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector

_TURNS = (2 * math.pi, 1.0, 360.0)
_SAME_CURVE = 1e-3  # of its height
_SAME_SCORE = 1e-6
_SHARES = (0.1415926, 0.381966, 0.7071068)  # irrational, so that no alias is in step with all


class Aliases:
    """On evenly spaced rows a wave fits as well as faster ones, which swing between the rows."""

    def __init__(self, misfit: Misfit) -> None:
        self._misfit = misfit

    def among(self, points: Matrix) -> Mask:
        """A curve that the rows resolve moves less on part of the way to the next than on all."""
        here = self._misfit.trials(points)
        whole, *parts = (np.abs(moved.trials(points) - here).sum(axis=1) for moved in self._moved)
        return np.asarray(np.max(parts, axis=0) > whole)

    def curves(self, points: Matrix) -> Matrix:
        """The model at the rows and between them, where an alias shows itself."""
        return np.hstack([misfit.trials(points) for misfit in (self._misfit, *self._moved[1:])])

    @cached_property
    def _moved(self) -> list[Misfit]:
        return [self._shifted(share) for share in (1.0, *_SHARES)]

    def _shifted(self, share: float) -> Misfit:
        """The fit with each row moved this share of the way to the next."""

        def shift(column: Vector) -> Vector:
            levels, places = np.unique(column, return_inverse=True)
            return np.asarray(column + share * np.diff(levels, append=levels[-1])[places])

        return self._misfit.with_terms([one.moved(shift) for one in self._misfit.terms])


@dataclass(frozen=True)
class EquivalentFits:
    """`sought` indexes the nonlinear parameters that may change.

    For many points at once, `curves` gives the model at and between the rows, and `completed` the
    points with their `linear` parameters solved for, and their sums of squares.
    """

    table: Table
    sought: Indices
    linear: Mask
    curves: Callable[[Matrix], Matrix]
    completed: Callable[[Matrix], tuple[Matrix, Vector]]

    def wrapped(self, x: Vector) -> Vector:
        """x with whole turns taken off each phase, since a phase of 1e10 has few digits left."""
        for i in self.sought:
            others = np.abs(x[self.sought[self.sought != i]])
            periods = np.r_[_TURNS, others, 1 / others, 2 * math.pi / others]
            periods = periods[(periods > 0) & (periods < abs(x[i]))]
            points = _with(x, i, [math.remainder(x[i], period) for period in periods])
            same = self._are_like(x, points) & self.table.contains(points)
            x = points[same.argmax()] if same.any() else x
        return x

    def most_positive(self, x: Vector) -> Vector:
        """Widths and frequencies matter most, then amplitudes, and the sign of a phase least."""
        weights = np.where(self.linear, 2, 4)
        for i in self.sought:
            weights[i] = 1 if self._are_like(x, _with(x, i, x[i] + np.array(_TURNS))).any() else 4
        order = np.arange(len(x), 0, -1)
        for _ in range(len(x)):
            points, scores = self.completed(np.array([x, *self._mirrors(x)]))
            equal = (scores <= scores[0] * (1 + _SAME_SCORE)) & (scores < np.inf)
            ranks = [(weights @ signs, order @ signs) for signs in points < 0]
            equal &= self._are_like(points[0], points) & self.table.contains(points)
            ties = np.flatnonzero(equal).tolist()
            if not (best := min(ties, key=ranks.__getitem__, default=0)):
                break
            x = points[best]
        return x

    def _mirrors(self, x: Vector) -> Iterator[Vector]:
        """x with a sign turned, alone or with a neighbour's, or with a phase half a turn away."""
        axes = np.eye(len(x))[self.sought]
        for k, axis in enumerate(axes):
            yield x * (1 - 2 * axis)
            yield from (x - math.copysign(turn / 2, x @ axis) * axis for turn in _TURNS)
            yield from (x * (1 - 2 * (axis + other)) for other in axes[k + 1 : k + 3])

    def _are_like(self, x: Vector, points: Matrix) -> Mask:
        curves = self.curves(np.vstack([x, points]))
        curves = curves[:, np.isfinite(curves[0])]
        if not curves.size:
            return np.zeros(len(points), bool)
        gaps = np.abs(curves[1:] - curves[0]).max(axis=1)
        return np.asarray(gaps <= _SAME_CURVE * np.ptp(curves[0]))


def _with(x: Vector, i: int, values: Vector | list[float]) -> Matrix:
    points = np.tile(x, (len(values), 1))
    points[:, i] = values
    return points
