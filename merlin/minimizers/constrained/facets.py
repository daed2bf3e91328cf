"""Which constraints hold a point, and with what multipliers.

Rows and then bounds are treated alike, as facets with unit normals in units of the sizes.
"""

import math
from collections.abc import Iterable

import numpy as np

from merlin.numerics.arrays import Mask, Vector, norm
from merlin.numerics.box import Box
from merlin.numerics.elimination import DEPENDENT, pivoted_qr
from merlin.numerics.linear.forms import row_norms
from merlin.numerics.quadratic_program import Polyhedron, nearest

_TOUCHING, _TOLERANCES = 1e-10, 128.0  # of the sizes, and of those of a step's program
_LOOSE = 1e-5  # for a second try, if rows that are nearly dependent defeat the program


class Facets:
    def __init__(self, region: Polyhedron) -> None:
        self._region, (self._rows, n) = region, region.matrix.shape
        norms = row_norms(region.matrix)
        self.norms = np.r_[np.where(norms > 0, norms, 1.0), np.ones(n)]
        self.normals = np.vstack([region.matrix, np.eye(n)]) / self.norms[:, None]
        touching = np.r_[_TOLERANCES * region.tolerances, np.zeros(n)] / self.norms
        ends = -np.r_[region.lower, region.box.lower], np.r_[region.upper, region.box.upper]
        distances = np.array(ends) / self.norms
        self.below, self.above = np.where(distances > np.maximum(touching, _TOUCHING), distances, 0)
        self.distances: Vector = np.minimum(self.below, self.above)

    def forces(self, gradient: Vector) -> Vector:
        """The multipliers of the unit normals that leave least of a gradient: those of its
        projection on the cone of feasible directions."""
        size, m = norm(gradient), self._rows
        lower, upper = np.where(self.below, -math.inf, 0.0), np.where(self.above, math.inf, 0.0)
        sides = np.sign(self.above - self.below)[:m] * (self.distances[:m] == 0)
        for tolerance in (DEPENDENT, _LOOSE) if size else ():
            box, rows = Box(lower[m:], upper[m:]), self.normals[:m]
            cone = Polyhedron(box, rows, lower[:m], upper[:m], np.full(m, tolerance))
            if found := nearest(-gradient / size, cone, sides):
                return np.asarray(size * np.r_[found.row_multipliers, found.box_multipliers])
        return np.zeros(len(self.normals))

    def multipliers(self, gradient: Vector) -> Vector:
        """Those of the rows, in their own units."""
        return np.asarray((self.forces(gradient) / self.norms)[: self._rows])

    def independent(self, ranks: Iterable[tuple[Mask, float]]) -> Mask:
        """As many of each rank in turn as stand at its angle to each other and to those before."""
        chosen, seen = np.zeros((2, len(self.normals)), bool)
        span = np.zeros((self.normals.shape[1], 0))
        for rank, tolerance in ranks:
            new, seen = np.flatnonzero(rank & ~seen), seen | rank
            if len(new):
                normals = self.normals[new].T
                q, _, order, count = pivoted_qr(normals - span @ (span.T @ normals), tolerance)
                chosen[new[order[:count]]], span = True, np.hstack([span, q[:, :count]])
        return chosen
