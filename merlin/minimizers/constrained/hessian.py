"""The quasi-Newton model of the Hessian of the Lagrangian.

The changes of ∇f and of the constraints' Jacobian over the latest steps are kept apart, and the
matrix is built from them afresh with the present multipliers. So the wild multipliers of the first
iterations leave no trace in it. The user's Hessian of f, or the Gauss-Newton matrix of a sum of
squares, is added, and the updates then model only what that leaves out
(Dennis, Gay and Welsch 1981).
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from merlin.minimizers.constrained.linearization import Linearization
from merlin.numerics.arrays import TINY, Mask, Matrix, Vector, norm
from merlin.numerics.elimination import null_space, unit_rows
from merlin.numerics.linalg import cholesky, eigen
from merlin.numerics.linear.forms import row_norms

_MOST_PAIRS = 30
_LEAST_COSINE = 1e-2  # between a step and the error of its secant, for a rank-one update
_MANY = 10  # parameters, among which a step and a change of slope are not aligned by chance
_ALIGNED = 0.8  # their cosine, if the curvatures differ by less than about three times
_STALE = 1e8
_CONDITION = 1e10  # beyond which the quadratic programs lose their accuracy


class _Pair(NamedTuple):
    step: Vector
    of_gradient: Vector  # less what the known curvature explains
    of_jacobian: Matrix  # the nonlinear rows
    f: float


class LagrangianHessian:
    def __init__(self, n: int, nonlinear: Mask) -> None:
        self._nonlinear = nonlinear
        self._pairs: deque[_Pair] = deque()
        self._most = min(2 * n + 4, _MOST_PAIRS)
        self._base: Matrix | None = None  # what older steps have left

    @property
    def is_blank(self) -> bool:
        return self._base is None and not self._pairs

    def forget(self) -> None:
        self._pairs.clear()
        self._base = None

    def learn(self, old: Linearization, new: Linearization) -> None:
        step, change = new.x - old.x, new.gradient - old.gradient
        if old.curvature is not None and new.curvature is not None:
            change = change - (old.curvature + new.curvature) @ step / 2
        rows = self._nonlinear
        self._pairs.append(_Pair(step, change, (new.jacobian - old.jacobian)[rows], new.sample.f))

    def matrix(
        self, point: Linearization, multipliers: Vector, sizes: Vector, guess: float
    ) -> Matrix:
        """In units of the sizes. `guess` is the curvature to assume until a step has shown any."""
        is_known, scale = point.curvature is not None, np.outer(sizes, sizes)
        steps, changes = self._secants(point, multipliers, sizes)
        typical = _typical_curvature(steps, changes) if len(steps) else guess
        matrix = None if self._base is None else self._base * scale
        # Curvature from where f was far steeper would swamp what the latest steps have shown.
        if matrix is None or (
            len(steps) and abs(matrix.diagonal()).max() > _STALE * max(typical, guess)
        ):
            self._base = None
            matrix = np.diag(_first_diagonal(steps, changes, sizes, guess) * (not is_known))
        left, right = _updates(steps, changes, changes - steps @ matrix)
        if len(self._pairs) > self._most:
            self._pairs.popleft()
            self._base = (matrix + left[:2].T @ right[:2]) / scale
        matrix += left.T @ right
        return matrix if point.curvature is None else matrix + point.curvature * scale

    def _secants(
        self, point: Linearization, multipliers: Vector, sizes: Vector
    ) -> tuple[Matrix, Matrix]:
        """A row for each step, and one for the change of the Lagrangian's gradient over it."""
        pairs, shape = self._pairs, (len(self._pairs), len(sizes))
        steps = np.array([pair.step for pair in pairs]).reshape(shape)
        changes = np.array([pair.of_gradient for pair in pairs]).reshape(shape)
        if point.squares is not None:  # the term that it omits shrinks with the residuals
            f = point.sample.f
            changes *= np.sqrt([f / pair.f if pair.f > f else 1.0 for pair in pairs])[:, None]
        if (weights := multipliers[self._nonlinear]).any():
            changes -= np.array([weights @ pair.of_jacobian for pair in pairs]).reshape(shape)
        return steps / sizes, changes * sizes


def _first_diagonal(steps: Matrix, changes: Matrix, sizes: Vector, guess: float) -> Vector:
    """A multiple of the identity in units of the sizes or, if that explains the latest steps all
    but exactly, in the user's units. A start can make like parameters seem unlike."""
    if not len(steps):
        return np.full(len(sizes), guess)
    own_steps, own_changes = steps * sizes, changes / sizes
    alignments = np.sum(unit_rows(own_steps[-3:]) * unit_rows(own_changes[-3:]), axis=1)
    if len(sizes) >= _MANY and (alignments > _ALIGNED).all():
        return _typical_curvature(own_steps, own_changes) * sizes**2
    return np.full(len(sizes), _typical_curvature(steps, changes))


def _typical_curvature(steps: Matrix, changes: Matrix) -> float:
    latest = np.array([norm(y) / norm(s) for s, y in zip(steps[-3:], changes[-3:], strict=True)])
    return float(np.exp(np.log(latest + TINY).mean()))


def _updates(steps: Matrix, changes: Matrix, misses: Matrix) -> tuple[Matrix, Matrix]:
    """L and R, with two rows for each step, such that adding LᵀR updates the matrix whose secant
    equations are out by `misses`.

    The update is the symmetric rank-one, which may be indefinite as the Lagrangian's Hessian is.
    Where its denominator is small, the least change (Powell's symmetric Broyden update) stands in.
    """
    left, right = np.zeros((2, 2 * len(steps), steps.shape[1]))
    lengths, exact = row_norms(steps).tolist(), (1e-9 * row_norms(changes)).tolist()
    for k, (s, length) in enumerate(zip(steps, lengths, strict=True)):
        miss = misses[k] - right[: 2 * k].dot(s).dot(left[: 2 * k])
        along, size = float(miss.dot(s)), norm(miss)
        if size <= exact[k] or not length:
            continue
        if abs(along) > _LEAST_COSINE * size * length:
            left[2 * k], right[2 * k] = miss, miss / along
        else:
            left[2 * k] = right[2 * k + 1] = unit = s / length
            left[2 * k + 1] = right[2 * k] = (miss - along / length * unit / 2) / length
    return left, right


def convexified(hessian: Matrix, rows: Matrix, held: Mask, least: float) -> Matrix:
    """A positive definite matrix that gives the same step while these constraints stay active.

    In a basis of their null space and its complement, the reduced Hessian and its Schur complement
    get positive eigenvalues, of at least `least`. The block between them is left alone.
    """
    n = len(hessian)
    least = max(least, float(np.abs(hessian).max()) / _CONDITION)
    if cholesky(hessian - least * np.eye(n)) is not None:
        return hessian
    basis = np.hstack(parts := null_space(rows, held))
    k, turned = parts[0].shape[1], basis.T @ hessian @ basis
    turned[:k, :k] = _positive(turned[:k, :k], least)
    coupling = turned[k:, :k] @ np.linalg.solve(turned[:k, :k], turned[:k, k:])
    least = max(least, float(np.abs(coupling).max(initial=0.0)) * 1e-4)
    turned[k:, k:] = coupling + _positive(turned[k:, k:] - coupling, least)
    matrix = basis @ turned @ basis.T
    return np.asarray((matrix + matrix.T) / 2 + np.eye(n) * np.abs(matrix).max() * 1e-13)


def _positive(matrix: Matrix, least: float) -> Matrix:
    values, vectors = eigen(matrix)
    return np.asarray(vectors * np.maximum(np.abs(values), least) @ vectors.T)
