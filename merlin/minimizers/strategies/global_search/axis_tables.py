"""A global search along all the axes through one point, as if f were a sum of one term for each.

Each axis has a table of places, and of how far f rose there above the centre. A round adds a place
to every table: the bottom of a parabola if one promises a gain, and otherwise the middle of the
interval in which the gentlest curvature would hide a lower value (Pošík and Baudiš 2015).
"""

import math
from collections.abc import Callable

import numpy as np

from merlin.engine.result import Point
from merlin.minimizers.region import Region
from merlin.numerics.arrays import Matrix, Vector

_WORTHWHILE = 1e-4  # of an axis's median rise: the least gain that is looked for
_ADDITIVE = 1e-5  # of the rises
_SLIGHT = 0.01  # of the widths: the tables still hold after a move of the centre by this


class AxisTables:
    """f is `additive` if the rises along the axes to a `probe` add up to the rise at the probe."""

    def __init__(
        self, centre: Point, probe: Vector, region: Region, evaluate: Callable[[Matrix], Vector]
    ) -> None:
        self.centre, self._region, self._evaluate = centre, region, evaluate
        self._axes = np.arange(len(centre.x))
        self._places, self._rises = centre.x[:, None].copy(), np.zeros((len(centre.x), 1))
        self._add(region.lower)
        self._add(region.upper)
        rises = self._add(probe)
        miss = evaluate(probe[None])[0] - centre.f - rises.sum()
        self.additive = bool(abs(miss) < _ADDITIVE * np.abs(rises).sum())

    def advance(self) -> bool:
        """One round, of a call for each axis. True if the centre moved down."""
        gained = self._move_down()
        self._add(self._region.bounds.clip(self._next_places()))
        return self._move_down() or gained

    def shift(self, centre: Point) -> bool:
        """Take in a lower point that was found otherwise, unless it is too far for the tables."""
        if (np.abs(centre.x - self.centre.x) > _SLIGHT * self._region.widths).any():
            if self.additive:
                self._add(centre.x)
                self._move_down()
            return self.additive
        self._places[self._axes, self._rises.argmin(axis=1)] = centre.x
        self.centre = centre
        self._sort()
        return True

    def _add(self, places: Vector) -> Vector:
        points = np.tile(self.centre.x, (len(places), 1))
        points[self._axes, self._axes] = places
        rises = self._evaluate(points) - self.centre.f
        # An undefined place counts as high, but not so high that its neighbours are never tried.
        rises = np.where(np.isfinite(rises), rises, self._rises.max(axis=1))
        self._places = np.column_stack([self._places, places])
        self._rises = np.column_stack([self._rises, rises])
        self._sort()
        return rises

    def _sort(self) -> None:
        order = self._axes[:, None], self._places.argsort(axis=1, kind="stable")
        self._places, self._rises = self._places[order], self._rises[order]

    def _move_down(self) -> bool:
        """Along all the axes that gained, if that is better than the best of them alone."""
        lowest = self._axes, self._rises.argmin(axis=1)
        (x, f), gains, places = self.centre, self._rises[lowest], self._places[lowest]
        if not (moved := gains < 0).any():
            return False
        together = math.inf
        if moved.sum() > 1:
            together = self._evaluate(np.where(moved, places, x)[None])[0]
        if not together < f + gains.min():
            moved = self._axes == gains.argmin()
        self.centre = Point(np.where(moved, places, x), float(min(together, f + gains.min())))
        # A gain that was not taken says nothing at the new centre, except that f varies there.
        self._rises = np.abs(self._rises - np.where(moved, gains, 0.0)[:, None])
        return True

    def _next_places(self) -> Vector:
        places, rises, axes = self._places, self._rises, self._axes
        least = _WORTHWHILE * np.median(rises, axis=1, keepdims=True)
        gaps, roots = np.diff(places), np.sqrt(rises + least)
        k = np.where(gaps > 0, (roots[:, 1:] + roots[:, :-1]) / gaps, math.inf).argmin(axis=1)
        middles = places[axes, k] + gaps[axes, k] / 2
        chords = np.diff(rises) / gaps
        bends = np.diff(chords) / (gaps[:, 1:] + gaps[:, :-1])
        slopes = chords[:, :-1] + bends * gaps[:, :-1]
        moves = -slopes / (2 * bends)
        bottoms = rises[:, 1:-1] + slopes * moves / 2
        bracketed = (chords[:, :-1] < 0) & (chords[:, 1:] > 0) & np.isfinite(bottoms)
        k = (bottoms := np.where(bracketed, bottoms, math.inf)).argmin(axis=1)
        promising = bottoms[axes, k] < -least[:, 0]
        return np.asarray(np.where(promising, places[axes, k + 1] + moves[axes, k], middles))
