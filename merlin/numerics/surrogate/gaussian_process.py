"""Regression by a Gaussian process (Rasmussen and Williams 2006).

The covariance is a Matérn 5/2 kernel with a length for each coordinate, plus polynomial kernels
of the first and second degree. So the model can become an exact quadratic near a smooth minimum.
Its hyperparameters are logarithms: the `AMPLITUDES` first, then the lengths.
"""

import math

import numpy as np

from merlin.numerics.arrays import Matrix, Vector

AMPLITUDES = 5  # variances: Matérn, linear terms, squares, all products, and unexplained scatter
_USUAL = np.log([0.5, 1.0, 0.3, 0.1, 1e-4])  # the centres of their normal priors
_LEAST, _MOST = np.log([1e-9, 1e-4, 1e-6, 1e-9, 1e-11]), np.log([1e2, 1e2, 1e2, 1e2, 1.0])
_AMPLITUDE_SPREAD, _LENGTH_SPREAD = 4.0, 0.8  # the deviations of the priors
_LONGEST = 4.0  # the logarithm of a length, and minus that of the shortest
_CONSTANT = 10.0  # the variance of the mean level
_JITTER = 1e-13  # of the diagonal, which keeps the matrix positive definite in spite of rounding
_FIRST_MOVES = 0.5, 0.12  # of the logarithm of an amplitude and of a length, in tuning


def usual_hyperparameters(n: int) -> Vector:
    return np.concatenate([_USUAL, np.zeros(n)])


class GaussianProcess:
    """Given values y, with these variances, at the rows of z. Rows and values are of size one."""

    def __init__(self, z: Matrix, y: Vector, variances: Vector, hyperparameters: Vector) -> None:
        from scipy.linalg import cho_solve, cholesky

        self.z, self.y, self.variances, self.hyperparameters = z, y, variances, hyperparameters
        self._amplitudes, self.lengths = np.split(np.exp(hyperparameters), [AMPLITUDES])
        self._parts, self._slopes = self._kernels(z)
        matrix = self._covariance(self._parts)
        matrix.flat[:: len(y) + 1] *= 1 + _JITTER * len(y)
        matrix.flat[:: len(y) + 1] += variances + self._amplitudes[-1]
        self._factor = cholesky(matrix, lower=True, check_finite=False)
        self._weights = cho_solve((self._factor, True), y, check_finite=False)

    def log_likelihood(self) -> float:
        """Without its constant term."""
        return float(-self.y @ self._weights / 2 - np.log(self._factor.diagonal()).sum())

    def tuned(self, steps: int) -> "GaussianProcess":
        """With more probable hyperparameters. Each moves by the sign of its slope, as in Rprop."""
        n, model = len(self.lengths), self
        moves, before = np.repeat(_FIRST_MOVES, [AMPLITUDES, n]), np.zeros(AMPLITUDES + n)
        least, most = np.append(_LEAST, [-_LONGEST] * n), np.append(_MOST, [_LONGEST] * n)
        for _ in range(steps):
            signs = np.sign(model._posterior_slopes())
            moves = moves * np.choose((signs * before).astype(int) + 1, [0.5, 1, 1.3])
            before = signs
            moved = np.clip(model.hyperparameters + moves * signs, least, most)
            model = GaussianProcess(self.z, self.y, self.variances, moved)
        return model

    def believing(self, points: Matrix) -> "GaussianProcess":
        """As if the values at these points had come out as predicted."""
        y = np.append(self.y, self.predict(points)[0])
        variances = np.append(self.variances, np.zeros(len(points)))
        return GaussianProcess(np.vstack([self.z, points]), y, variances, self.hyperparameters)

    def predict(self, points: Matrix) -> tuple[Vector, Vector]:
        """The mean and the standard deviation at each row."""
        from scipy.linalg import solve_triangular

        cross = self._covariance(self._kernels(points)[0])
        explained = solve_triangular(self._factor, cross.T, lower=True, check_finite=False)
        norms, (matern, linear, squares, products, _) = (points**2).sum(axis=1), self._amplitudes
        prior = _CONSTANT + matern + linear * norms + products * norms**2
        prior += squares * np.square(points**2).sum(axis=1)
        variances = np.maximum(prior - (explained**2).sum(axis=0), _JITTER)
        return cross @ self._weights, np.sqrt(variances)

    def derivatives(self, x: Vector) -> tuple[Vector, Matrix]:
        """The gradient and the Hessian of the mean."""
        z, w, (matern, linear, squares, products, _) = self.z, self._weights, self._amplitudes
        s = np.sqrt(5 * (((x - z) / self.lengths) ** 2).sum(axis=1))
        offsets, decay = (x - z) / self.lengths**2, matern * w * np.exp(-s)
        slopes = -5 / 3 * (1 + s) * decay
        quadratic = 2 * products * (z.T * w) @ z + 2 * squares * np.diag(w @ z**2)
        hessian = 25 / 3 * (offsets.T * decay) @ offsets + np.diag(slopes.sum() / self.lengths**2)
        return slopes @ offsets + linear * w @ z + quadratic @ x, hessian + quadratic

    def _kernels(self, points: Matrix) -> tuple[list[Matrix], Matrix]:
        """Each kernel between the points and z, and -2 dk/d(r²) for Matérn's."""
        from scipy.spatial.distance import cdist

        s = math.sqrt(5) * cdist(points / self.lengths, self.z / self.lengths)
        decay, dots = np.exp(-s), points @ self.z.T
        near = (1 + s) * decay
        return [near + s * s * decay / 3, dots, points**2 @ self.z.T**2, dots * dots], 5 / 3 * near

    def _covariance(self, parts: list[Matrix]) -> Matrix:
        total = np.full_like(parts[0], _CONSTANT)
        for amplitude, part in zip(self._amplitudes[:-1], parts, strict=True):
            total += amplitude * part
        return total

    def _posterior_slopes(self) -> Vector:
        from scipy.linalg import solve_triangular

        root = solve_triangular(self._factor, np.eye(len(self.y)), lower=True, check_finite=False)
        excess = (np.outer(self._weights, self._weights) - root.T @ root) / 2
        by_amplitudes = [*(np.vdot(excess, part) for part in self._parts), np.trace(excess)]
        pairs, u = self._amplitudes[0] * excess * self._slopes, self.z / self.lengths
        by_lengths = 2 * (pairs.sum(axis=1) @ u**2 - (u * (pairs @ u)).sum(axis=0))
        amplitudes, lengths = np.split(self.hyperparameters, [AMPLITUDES])
        return np.append(
            self._amplitudes * by_amplitudes - (amplitudes - _USUAL) / _AMPLITUDE_SPREAD**2,
            by_lengths - lengths / _LENGTH_SPREAD**2,
        )


def log_expected_improvement(mean: Vector, deviation: Vector, record: float) -> Vector:
    """Of the amount by which normal values fall below the record. It does not underflow."""
    from scipy.special import erfcx

    u = np.clip((record - mean) / deviation, -1e4, None)
    tail = -np.abs(u)
    below = np.log1p(tail * math.sqrt(math.pi / 2) * erfcx(-tail / math.sqrt(2)))
    below -= (tail**2 + math.log(2 * math.pi)) / 2
    return np.asarray(
        np.log(deviation) + np.where(u > 0, np.log(abs(u) + np.exp(below) + 1e-300), below)
    )
