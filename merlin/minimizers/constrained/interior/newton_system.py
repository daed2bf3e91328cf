"""The primal-dual equations of one iteration, factored with the inertia of a minimum.

The unknowns are v = (x, s). With the Lagrangian's Hessian W and the barrier's Σ, a step solves

    (W + Σ + δ·D)·dv − Aᵀ·dλ = −slopes,    A·dv = −misses,    where A·dv = J·dx − ds.

The slacks are eliminated, and each row of a low-rank part of W gets an unknown of its own. The
shift δ is raised until the matrix is positive along the constraints, which the signs of the pivots
tell (Wächter and Biegler 2006). D is what each row of W lacks of diagonal dominance, so that one
concave corner does not damp the whole step.
"""

import numpy as np

from merlin.minimizers.constrained.interior.curvature import Hessian
from merlin.numerics.arrays import Mask, Vector, norm
from merlin.numerics.linear.forms import AnyMatrix, stacked
from merlin.numerics.linear.krylov import conjugate_residuals
from merlin.numerics.linear.symmetric import Block, SymmetricMatrix

# Of the metric. It keeps the pivots from zero, also where rows repeat each other.
_FLOOR = 1e-10
_EVERYWHERE = 1e-4  # of the metric: the least of D
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-12, 1e20
_RISE, _DECAY, _MOST_DECAY = 8.0, 3.0, 100.0  # of the shift
_MOST_REFINEMENTS, _SOLVED, _DEPENDENT = 4, 1e-9, 1e-4
_FREE = 1e-60  # of the metric: the stiffness of a slack that has no limit


class NewtonSystem:
    """`added` is the diagonal that the factors have beyond W + Σ."""

    def __init__(self, equality: Mask) -> None:
        self._equality, self._matrix = equality, SymmetricMatrix(0)
        self._next_shift, self._decay = _FIRST_SHIFT, 1.0

    def assign(self, hessian: Hessian, jacobian: AnyMatrix) -> None:
        self._hessian, (m, n) = hessian, jacobian.shape
        self._n, size = n, n + m + len(hessian.signs)
        if self._matrix.size != size:
            self._matrix = SymmetricMatrix(size)
        rows = Block(stacked([jacobian], n), n), Block(hessian.rows, n + m)
        self._matrix.assign([*map(Block, hessian.parts), *rows])

    @property
    def diagonal(self) -> Vector:
        """That of W, but for its low-rank part."""
        return self._matrix.diagonal[: self._n]

    def times(self, dx: Vector) -> Vector:
        """W·dx"""
        _, rows, signs = self._hessian
        return np.asarray(
            (self._matrix @ self._padded(dx))[: self._n] + (signs * (rows @ dx)) @ rows
        )

    def factor(self, barrier: Vector, metric: Vector, pull: float, least_shift: float) -> bool:
        """`barrier` is Σ, and `metric` a curvature of the usual size for each unknown. `pull` is
        the largest multiplier in those units. False if no shift serves."""
        n, self._barrier, self._metric = self._n, barrier, metric
        self._floors = self._padded(_FLOOR * metric[:n], -_FLOOR / max(pull, 1.0) / metric[n:])
        if self._has_inertia(least_shift * metric):
            self._next_shift = max(self._next_shift / _DECAY, _LEAST_SHIFT)
            return True
        units, shape, shift = metric[:n] ** -0.5, _EVERYWHERE * metric, self._next_shift
        beside = self._matrix.off_diagonal(self._padded(units))[:n] / units
        shape[:n] += np.maximum(beside - self.diagonal, 0.0)
        while not self._has_inertia(least_shift * metric + shift * shape):
            if (shift := _RISE * shift) > _MOST_SHIFT:
                return False
        was_enough = shift == self._next_shift
        self._decay = min(_DECAY * self._decay, _MOST_DECAY) if was_enough else _DECAY
        self._next_shift = max(shift / self._decay, _LEAST_SHIFT)
        return True

    def _has_inertia(self, shifts: Vector) -> bool:
        n, signs, metric = self._n, self._hessian.signs, self._metric
        self.stiffness = stiffness = self._barrier + shifts
        self._give = np.where(self._equality, 0.0, 1 / (stiffness[n:] + _FREE * metric[n:]))
        self._shifts = np.concatenate([stiffness[:n], -self._give, -signs])
        self.added = shifts
        self.added[:n] += self._floors[:n]
        sizes = metric[:n] + stiffness[:n], 1 / metric[n:] + self._give, np.abs(signs)
        self._weights = 1 / np.sqrt(np.concatenate(sizes))
        wanted: int = n + int((signs < 0).sum())
        return self._matrix.factor(self._shifts + self._floors) == wanted

    def _padded(self, *parts: Vector) -> Vector:
        return np.concatenate([*parts, np.zeros(self._matrix.size - sum(map(len, parts)))])

    def solve(self, slopes: Vector, misses: Vector, refined: bool = True) -> tuple[Vector, Vector]:
        """dv and dλ. Unless they are `refined`, they are those of the matrix with its floors."""
        n, m = self._n, len(misses)
        right = -self._padded(slopes[:n], misses + slopes[n:] * self._give)
        found = self._refined(right) if refined else self._matrix.solve(right)
        forces = -found[n : n + m]
        return np.concatenate([found[:n], -(slopes[n:] + forces) * self._give]), forces

    def _refined(self, right: Vector) -> Vector:
        """By conjugate residuals, which soon make up for a few eigenvalues below the floors."""
        matrix, weights, found = self._matrix, self._weights, self._matrix.solve(right)
        residual = -weights * (right - matrix @ found - self._shifts * found)
        enough = _SOLVED * norm(weights * right)
        iterates = conjugate_residuals(
            lambda v: weights * (matrix @ v + self._shifts * v),
            lambda r: matrix.solve(r / weights),
            found,
            residual,
            lambda lengths: len(lengths) <= _MOST_REFINEMENTS and lengths[-1] > enough,
            _DEPENDENT,  # the rest has no solution, as where rows repeat each other
        )
        return [found, *(step for step, _ in iterates)][-1]
