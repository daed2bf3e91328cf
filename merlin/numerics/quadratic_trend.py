"""A quadratic fitted to the latest calls by least squares, as a guide for CMA-ES.

After Hansen's lq-CMA-ES (2019). On a smooth function it is nearly exact, and on a rugged one it
averages over the ripples. It is fitted in coordinates in which the search distribution is round.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from merlin.numerics.arrays import TINY, Matrix, Vector, norm
from merlin.numerics.search_distribution import SearchDistribution

_MOST_FOR_CROSS_TERMS = 16  # parameters: with them, the fit's cost grows as n⁶
_SURPLUS = 1.2  # points for each coefficient, at the least
_RIDGE = 1e-11  # points on a bound share a coordinate, which makes the fit singular
_EMPHASIS = 20.0  # the weight of the lowest point against that of the highest


def coefficients(n: int) -> int:
    """Of the richest model that is used for n parameters."""
    return (n + 1) * (n + 2) // 2 if n <= _MOST_FOR_CROSS_TERMS else 2 * n + 1


@dataclass(frozen=True)
class QuadraticTrend:
    frame: SearchDistribution  # whose draws are the coordinates
    slopes: Vector
    bends: Matrix  # half of the Hessian

    @classmethod
    def fitted(cls, points: Matrix, values: Vector, frame: SearchDistribution) -> Self | None:
        """With cross terms once the points allow them; None if they allow no quadratic at all."""
        count, n = points.shape
        if count < _SURPLUS * (2 * n + 1) or not (height := np.ptp(values)):
            return None
        crossed = n <= _MOST_FOR_CROSS_TERMS and count >= _SURPLUS * coefficients(n)
        rows, columns = _pairs(n, crossed)
        weights = _EMPHASIS - (_EMPHASIS - 1) / count * values.argsort(kind="stable").argsort()
        try:
            z = (points - frame.mean) @ frame.whitening
            terms = np.hstack([z, z[:, rows] * z[:, columns], np.ones((count, 1))])
            terms *= weights[:, None]
            normal = terms.T @ terms
            normal.flat[:: len(normal) + 1] *= 1 + _RIDGE
            found = np.linalg.solve(normal, (weights * (values - values.min()) / height) @ terms)
        except np.linalg.LinAlgError:
            return None
        if not math.isfinite(found.sum()):
            return None
        bends = np.zeros((n, n))
        bends[rows, columns] = found[n:-1]
        return cls(frame, found[:n], (bends + bends.T) / 2)

    def predict(self, points: Matrix) -> Vector:
        """Values in the order of f's, though not in its units."""
        z = (points - self.frame.mean) @ self.frame.whitening
        return np.asarray(((z @ self.bends + self.slopes) * z).sum(axis=1))

    def best_draw(self, distribution: SearchDistribution) -> Vector | None:
        """The draw that gives the model's minimum, cut to a length that chance might give."""
        n, frame = len(self.slopes), self.frame
        radius = math.sqrt(n) + 2 * n / (n + 2)
        gradient = self.slopes + 2 * (distribution.mean - frame.mean) @ frame.whitening @ self.bends
        try:
            curvatures, axes = np.linalg.eigh(2 * self.bends)
            slopes = gradient @ axes
            step = -axes @ (slopes / np.maximum(curvatures, np.abs(slopes) / radius + TINY))
            draw = frame.factor @ step @ distribution.whitening
        except np.linalg.LinAlgError:
            return None
        return draw * radius / max(radius, length) if math.isfinite(length := norm(draw)) else None


@lru_cache(maxsize=8)
def _pairs(n: int, crossed: bool) -> tuple[Any, ...]:
    return np.triu_indices(n) if crossed else np.diag_indices(n)
