"""A Gaussian process fitted to the values around one point, whatever their units."""

import math

import numpy as np

from merlin.numerics.arrays import TINY, Matrix, Vector
from merlin.numerics.surrogate.gaussian_process import GaussianProcess, usual_hyperparameters

_MOST_POINTS, _POINTS_A_COORDINATE = 150, 10  # the nearest; the time grows as their number cubed
_COLD_STEPS, _WARM_STEPS = 15, 2  # of tuning, without and with the previous hyperparameters
_KNEES = (1e6, 3.0, 0.3)  # in median heights above the lowest value: see `_compressed`
_NOISE_BELOW_KNEE = 20.0  # deviations, so that noise stays symmetric near the lowest value
_HUGE = 1e140  # so that no ratio of values overflows
_DAMPINGS = np.append(0, np.logspace(-7, 1, 17))  # of the greatest curvature, for Newton's steps


class LocalProcess:
    """`process` works in the coordinates (u - centre) / spread, on compressed values."""

    def __init__(
        self, u: Matrix, f: Vector, centre: Vector, noise: float, hyperparameters: Vector | None
    ) -> None:
        distances, n = np.linalg.norm(u - centre, axis=1), len(centre)
        most = _MOST_POINTS if noise else min(_POINTS_A_COORDINATE * n + 20, _MOST_POINTS)
        self.near = near = np.argsort(distances, kind="stable")[:most]
        self._centre, self._spread = centre, math.sqrt(np.mean(distances[near] ** 2)) or 1.0
        f = f.clip(-_HUGE, _HUGE)
        self._lowest, heights = f[near].min(), f[near] - f[near].min()
        usual = max(float(np.median(heights)) or float(heights.max()) or 1.0, 1 / _HUGE)
        steps = _COLD_STEPS if hyperparameters is None else _WARM_STEPS
        start = usual_hyperparameters(n) if hyperparameters is None else hyperparameters
        knees = [max(share * usual, _NOISE_BELOW_KNEE * noise) for share in _KNEES]
        fits = [_compressed(self.scaled(u[near]), heights, noise, knee, start) for knee in knees]
        _, self._knee, self._unit, process = max(fits, key=lambda fit: fit[0])
        self.process = process.tuned(steps)

    def scaled(self, u: Matrix) -> Matrix:
        return (u - self._centre) / self._spread

    def means(self, u: Matrix) -> Vector:
        """The predicted values of f."""
        y = self.process.predict(self.scaled(u))[0]
        return np.asarray(self._lowest + self._knee * np.expm1(self._unit * y))

    def newton_steps(self, u: Vector, moving: list[int]) -> Matrix:
        """Steps downhill in the mean, from Newton's to short ones, in the `moving` coordinates."""
        gradient, hessian = self.process.derivatives(self.scaled(u))
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(moving, moving)])
        curvatures = np.abs(curvatures) + TINY**0.25
        damped = curvatures + _DAMPINGS[:, None] * curvatures.max()
        steps = np.zeros((len(damped), len(u)))
        steps[:, moving] = -self._spread * (gradient[moving] @ axes / damped) @ axes.T
        return steps


def _compressed(
    z: Matrix, heights: Vector, noise: float, knee: float, hyperparameters: Vector
) -> tuple[float, float, float, GaussianProcess]:
    """A process for log(1 + height / knee), so that a few huge values do not hide the low ones.

    It follows the log-likelihood of the heights themselves, the knee, and the unit of its values.
    """
    y = np.log1p(heights / knee)
    unit = math.sqrt(np.mean(y**2) + (noise / knee) ** 2) or 1.0
    slopes = 1 / (knee + heights) / unit
    process = GaussianProcess(z, y / unit, (noise * slopes) ** 2, hyperparameters)
    return process.log_likelihood() + float(np.log(slopes).sum()), knee, unit, process
