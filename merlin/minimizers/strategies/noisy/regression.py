"""A quadratic fitted to noisy values by weighted least squares.

Each value errs by its noise, and by the terms beyond the quadratic, which grow as the cube of its
distance. Their size is the one that makes the values likeliest. So the fit reaches as far as f is
quadratic, and averages over everything within that reach.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from merlin.minimizers.costs import MOST_FOR_REGRESSION
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linalg import cholesky, solve_factored, solve_upper

_VAGUE = 1e3  # the prior's width for the value and the slopes, against that for the curvature
_PRIOR = 0.5  # of the last fit's curvature: by how much it may have changed
_BY_CUBIC = 2.0  # or by this many times the cubic terms, if that is more
_MOST_DOUBLINGS = 6  # of the cubic terms' size, in one fit


class Quadratic(NamedTuple):
    """value + slopesᵀz + ½zᵀ·bends·z, and `cubic` as the size of what it leaves out at |z| = 1."""

    value: float
    slopes: Vector
    bends: Matrix
    cubic: float
    slope_errors: Matrix  # E with E·Eᵀ the covariance of the slopes

    def fall(self, z: Vector) -> float:
        return -float(z @ (self.slopes + self.bends @ z / 2))


class _Fit(NamedTuple):
    cost: float  # minus the logarithm of the evidence
    terms: Vector
    factor: Matrix  # of the normal matrix, in units of the prior's widths


def term_count(n: int) -> int:
    return 1 + n + len(_pairs(n)[0])


def fit_quadratic(
    points: Matrix, values: Vector, errors: Vector, bends: Matrix, cubic: float
) -> Quadratic | None:
    """`bends` and `cubic` are those of the last fit. All values are in units of the noise."""
    n = points.shape[1]
    rows, columns = _pairs(n)
    design = np.c_[np.ones(len(points)), points, points[:, rows] * points[:, columns]]
    misses = values - np.sum(points @ bends * points, axis=1) / 2
    cubes = np.sum(points**2, axis=1) ** 1.5
    vague = np.full(n + 1, _VAGUE * (1 + np.median(np.abs(misses))))

    @cache
    def fit(power: int) -> _Fit:
        size = cubic * 2.0**power
        width = max(_PRIOR * float(np.abs(np.diag(bends)).mean()) / 2, _PRIOR, _BY_CUBIC * size)
        widths = np.r_[vague, np.full(len(rows), width)]
        return _solve(design, widths, misses, np.hypot(errors, size * cubes))

    power = 0
    for _ in range(_MOST_DOUBLINGS):
        if (better := min(power, power - 1, power + 1, key=lambda k: fit(k).cost)) == power:
            break
        power = better
    cost, terms, factor = fit(power)
    if cost == math.inf:
        return None
    cubic *= 2.0**power
    change = np.zeros((n, n))
    change[rows, columns] = terms[n + 1 :]
    spread = solve_upper(factor, np.eye(len(terms))[:, 1 : n + 1], transposed=True).T * vague[0]
    return Quadratic(float(terms[0]), terms[1 : n + 1], bends + change + change.T, cubic, spread)


def _pairs(n: int) -> tuple[Any, ...]:
    return np.triu_indices(n) if n <= MOST_FOR_REGRESSION else np.diag_indices(n)


def _solve(design: Matrix, widths: Vector, values: Vector, errors: Vector) -> _Fit:
    """Ridge regression, where each term has a normal prior of the given width."""
    design, values = design * widths / errors[:, None], values / errors
    factor = cholesky(design.T @ design + np.eye(len(widths)))
    if factor is None:
        return _Fit(math.inf, widths, design)
    terms = solve_factored(factor, values @ design)
    misses = design @ terms - values
    cost = (misses @ misses + terms @ terms) / 2 + np.log(np.r_[errors, np.diag(factor)]).sum()
    return _Fit(float(cost) if np.isfinite(cost) else math.inf, terms * widths, factor)
