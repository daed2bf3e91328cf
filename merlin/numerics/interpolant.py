"""Quadratics through scattered points, with the least Hessian that fits (Powell 2004).

With points yₖ the Hessian is Σ λₖyₖyₖᵀ, and λ, the constant and the gradient solve one symmetric
system. Its inverse also gives the Lagrange functions, which tell how well the points are placed.
"""

import numpy as np

from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linalg import scipy_linalg


class Interpolant:
    """The system for a set of offsets from a centre, one a row."""

    def __init__(self, offsets: Matrix) -> None:
        count, n = offsets.shape
        self.distances: Vector = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        apart = self.distances[self.distances > 0]
        self._unit = float(np.median(apart)) if apart.size else 1.0
        self._y = offsets / self._unit
        system = np.zeros((count + n + 1, count + n + 1))
        system[:count, :count] = (self._y @ self._y.T) ** 2 / 2
        system[:count, count], system[:count, count + 1 :] = 1.0, self._y
        system[count:, :count] = system[:count, count:].T
        balance = np.ones(len(system))
        balance[:count] = 1 / np.maximum(self.distances / self._unit, 1.0) ** 2
        lapack = scipy_linalg().lapack
        factors, pivots, singular = lapack.dgetrf(system * balance * balance[:, None])
        self._inverse: Matrix = lapack.dgetri(factors, pivots)[0] * balance * balance[:, None]
        self.sound = not singular and bool(np.isfinite(self._inverse).all())

    def gradients(self, values: Matrix) -> Matrix:
        """The gradient of the fit to each column of values, as rows."""
        count = len(values)
        return (self._inverse[count + 1 :, :count] @ values).T / self._unit

    def fit(self, values: Vector) -> tuple[Vector, Matrix]:
        """The gradient and the Hessian at the centre."""
        count = len(values)
        solution = self._inverse[:, :count] @ values
        hessian = (self._y.T * solution[:count]) @ self._y
        return solution[count + 1 :] / self._unit, hessian / self._unit / self._unit

    def exchange(self, offset: Vector) -> tuple[Vector, float]:
        """How the determinant would change if the new point replaced each old one, or joined them.

        These are σ and β of Powell (2006, eq. 4.12), the second relative to a point far from all.
        """
        y, count = offset / self._unit, len(self._y)
        w = np.concatenate([(self._y @ y) ** 2 / 2, [1.0], y])
        lagrange = self._inverse @ w
        alone = float(y @ y) ** 2 / 2
        beta = max(alone - float(w @ lagrange), 0.0)
        sigma = np.abs(np.diag(self._inverse)[:count]) * beta + lagrange[:count] ** 2
        return sigma, beta / alone if alone else 0.0
