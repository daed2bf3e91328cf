"""The nearest points of a curve, where a shift of one x moves several whitened deviations e.

The shifts u, in units of σx, minimize |e|² + |u|². With G = ∂e/∂u, the distance is e − G·u
whitened by I + G·Gᵀ. That matrix has a block for each complex row, or one for all correlated rows.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from merlin.fitting.likelihoods.gaussian import Gaussian
from merlin.fitting.models.rows import Rows
from merlin.numerics.arrays import Matrix, Vector

_TOLERANCE = 1e-7  # of σx: the distance then has an error of about its square
_DIFFERENCE = 1e-4  # of σx
_MOST_STEPS = 60


class CoupledFeet(NamedTuple):
    """`heights` are e at the foot points, and `roots` the Cholesky factor of each block."""

    predictors: tuple[Vector, ...]
    distances: Vector
    heights: Vector
    roots: Any

    def across(self, changes: Matrix) -> Matrix:
        """The changes of the distances that these changes of e make, along the last axis."""
        blocks = np.moveaxis(changes.reshape(-1, *self.roots.shape[:2]), 0, -1)
        return np.moveaxis(np.linalg.solve(self.roots, blocks), -1, 0).reshape(changes.shape)


def coupled_points(
    rows: Rows, errors: Gaussian, sigma_x: Mapping[int, Vector], x: Vector
) -> CoupledFeet:
    """By Gauss-Newton steps, which are halved in a block until it comes nearer."""
    count, sigma = len(rows.y), np.array(list(sigma_x.values()))
    blocks = count if errors.is_independent else 1

    def predictors(u: Matrix) -> tuple[Vector, ...]:
        shifts = dict(zip(sigma_x, u.reshape(count, -1).T * sigma, strict=True))
        return tuple(column + shifts.get(j, 0.0) for j, column in enumerate(rows.predictors))

    def gaps(u: Matrix) -> Any:
        return rows.model.value(x, predictors(u)) - rows.y

    def heights(u: Matrix) -> Any:
        return errors.weighted(gaps(u)).reshape(blocks, -1)

    def slopes(u: Matrix) -> Any:
        steps = (np.resize(axis, u.shape) for axis in _DIFFERENCE * np.eye(len(sigma)))
        by_shift = np.array([gaps(u + step) - gaps(u - step) for step in steps]) / (2 * _DIFFERENCE)
        if blocks == 1:  # each row's shift is a column of its own
            by_shift = (np.eye(count)[:, np.newaxis] * by_shift).reshape(-1, count)
        found = errors.weighted(by_shift).reshape(len(by_shift), blocks, -1)
        return np.nan_to_num(found.transpose(1, 2, 0), posinf=0.0, neginf=0.0)

    with np.errstate(all="ignore"):
        u, share = np.zeros((blocks, sigma.size // blocks)), np.ones((blocks, 1))
        e = heights(u)
        for turn in range(_MOST_STEPS + 1):
            g = slopes(u)
            variances = np.eye(g.shape[1]) + g @ g.transpose(0, 2, 1)
            above = (e - np.einsum("bdq,bq->bd", g, u))[..., np.newaxis]
            step = share * (-(g * np.linalg.solve(variances, above)).sum(axis=1) - u)
            if turn == _MOST_STEPS or not (np.abs(step) > _TOLERANCE).any():
                break
            trial = heights(u + step)
            rise = ((trial - e) * (trial + e)).sum(axis=1) + (step * (2 * u + step)).sum(axis=1)
            nearer = (rise <= 0)[:, np.newaxis]
            u, e = np.where(nearer, u + step, u), np.where(nearer, trial, e)
            share = np.where(nearer, np.minimum(2 * share, 1.0), share / 2)
        roots = np.linalg.cholesky(variances)
        return CoupledFeet(predictors(u), np.linalg.solve(roots, above).ravel(), e.ravel(), roots)
