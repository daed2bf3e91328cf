"""Differences that keep to the linear constraints, off which f may be undefined or meaningless."""

import math
from typing import Any

import numpy as np

from merlin.engine.differencing.stencils import Sampler, Stencils
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.box import Box
from merlin.numerics.elimination import Elimination, eliminate, unit_rows
from merlin.numerics.linear.forms import row_norms
from merlin.numerics.quadratic_program import Polyhedron, least_norm, nearest

_RANK = 1e-11  # linear rows are exact, so only their rounding makes them dependent
_ROUNDING = 1e-13  # of a move: a basic parameter that would follow by less stays


class TangentStencils(Stencils):
    """Each `own` parameter moves in turn, and the `basic` ones follow so as to keep the equalities.

    `region` holds the linear rows in units of `sizes`. The stencils reach as far as `lengths`.
    """

    def __init__(
        self,
        box: Box,
        sample: Sampler,
        x: Vector,
        region: Polyhedron,
        sizes: Vector,
        lengths: Vector,
    ) -> None:
        norms = row_norms(region.matrix)
        equal = (region.lower == region.upper) & (norms > 0)
        # Off the equalities there is nothing to keep, and the slopes across them lead back.
        equal &= bool((np.abs(region.lower[equal]) <= norms[equal] * (lengths / sizes).max()).all())
        self.equalities, self._sizes = unit_rows(region.matrix[equal]), sizes
        n, room = len(x), np.minimum(-region.box.lower, region.box.upper)
        none = Elimination(np.arange(n), np.arange(0), np.zeros((0, n)))
        own, self.basic, follows = eliminate(self.equalities, room, _RANK) if equal.any() else none
        self.own = np.isin(np.arange(n), own)
        self._follows = np.zeros((len(self.basic), n))
        self._follows[:, own] = np.where(np.abs(follows) < _ROUNDING, 0.0, follows)
        back, ahead = sizes * self._reach(region, lengths / sizes)
        self.is_blocked = bool((np.maximum(back, ahead) < lengths)[own].any() and equal.any())
        """Some direction leaves the bounds either way, as at a degenerate vertex."""
        self._follows *= sizes[self.basic, None] / sizes
        self._basic_box = Box(box.lower[self.basic], box.upper[self.basic])
        super().__init__(Box(box.clip(x - back), box.clip(x + ahead)), sample)

    def jacobian(self, entries: Matrix, across: Matrix | None) -> Matrix:
        """From the slopes along the tangents, and along the `basic` axes if those are known.

        If not, it is the shortest with these slopes, which is the same for any choice of basis.
        """
        if not len(self.basic):
            return entries.T
        if across is not None:
            return np.asarray((entries + across - self._follows.T @ across[self.basic]).T)
        scaled, normals = entries * self._sizes[:, None], self.equalities.T
        return np.asarray((scaled - normals @ least_norm(normals, scaled)).T / self._sizes)

    def _reach(self, region: Polyhedron, lengths: Vector) -> Matrix:
        """Backward and forward along each direction. Inequalities count if they leave room."""
        box, basic, unequal = region.box, self.basic, region.lower < region.upper
        hard = np.minimum(
            [-box.lower, box.upper], _room(self._follows, box.lower[basic], box.upper[basic])
        )
        rates = region.matrix[unequal] + region.matrix[unequal][:, basic] @ self._follows
        limits = region.lower[unequal].clip(max=0.0), region.upper[unequal].clip(min=0.0)
        soft = np.minimum(hard, _room(rates, *limits))
        return np.where(soft.max(axis=0) >= lengths, soft, hard)

    def _moved(self, x: Vector, index: Any, value: Any) -> Vector:
        point = super()._moved(x, index, value)
        if len(self.basic):
            moves = self._follows[:, index] * (value - x[index])
            point[self.basic] = self._basic_box.clip(x[self.basic] + moves)
        return point


def clear_of_bounds(region: Polyhedron, lengths: Vector) -> Vector | None:
    """The shortest step along the linear equalities that ends so far from every bound."""
    equal, box = region.lower == region.upper, region.box
    none, lengths = np.zeros(int(equal.sum())), np.minimum(lengths, (box.upper - box.lower) / 4)
    inner = Box(box.lower + lengths, box.upper - lengths)
    rows = Polyhedron(inner, region.matrix[equal], none, none, region.tolerances[equal])
    found = nearest(np.zeros(len(lengths)), rows)
    return found and found.d


def _room(rates: Matrix, lower: Vector, upper: Vector) -> Matrix:
    """For each column of rates, the lengths backward and forward that keep within the limits."""
    found = []
    for signed in (-rates, rates):
        limits = np.where(signed > 0, upper[:, None], lower[:, None])
        found.append(np.where(signed != 0, limits / signed, math.inf).min(axis=0, initial=math.inf))
    return np.array(found)
