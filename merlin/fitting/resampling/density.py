"""The posterior density of a fit: its likelihood and priors, flat within bounds and constraints."""

import math

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.fitting.resampling.minimum import Minimum
from merlin.numerics.arrays import EPS, Matrix, Vector, column_norms

_FARTHEST = 1e12  # scales from the fit; walkers in an improper posterior would overflow
_NEWTON_STEPS = 20
_SOLVED = 1e-9  # of a parameter's scale
_DIFFERENCE = 1e-6  # of the same


class Posterior:
    """A function of the `sampled` parameters. The `dependent` ones follow by the equalities."""

    def __init__(self, minimum: Minimum, covariance: Covariance) -> None:
        self.minimum, self._unit = minimum, covariance.level.unit
        misfit, table = minimum.misfit, minimum.table
        self._floor = minimum.value(table.values)
        # Averaging the likelihood over an unknown σ, with the prior 1/σ, leaves f^(−N/2).
        unknown_sigma = covariance.level.dof is not None and misfit.likelihood.is_chi_square
        terms = misfit.observations if misfit.knows_errors else misfit.size
        self._terms = terms if unknown_sigma else 0
        self.scales = np.zeros(len(table))
        for i in np.flatnonzero(table.free).tolist():
            self.scales[i] = self._scale(i, covariance.stiffness[i])
        self._equalities, self.dependent = self._eliminated()
        if self.dependent:
            self._usual_slopes = self._slopes(table.values, self._equalities, self.dependent)
        self.sampled = np.setdiff1d(np.flatnonzero(table.free), self.dependent)

    def rise(self, fall: float) -> float:
        """By how much f rises where the log density has fallen by this much."""
        if self._terms:
            return self._floor * math.expm1(2 * fall / self._terms)
        return 2 * fall * self._unit

    def points(self, coordinates: Matrix) -> Matrix:
        """All N parameters for each row of the sampled ones."""
        points = np.repeat(self.minimum.table.values[np.newaxis], len(coordinates), axis=0)
        points[:, self.sampled] = coordinates
        if len(self.dependent):
            for x in points:
                self._solve(x)
        return self.minimum.settled(points)

    def logs(self, points: Matrix) -> Vector:
        """The log of the density at each point, against that at the fit."""
        minimum, f = self.minimum, np.full(len(points), math.inf)
        near = np.abs(points - minimum.table.values) < _FARTHEST * self.scales
        possible = minimum.table.contains(points) & near[:, self.sampled].all(axis=1)
        if minimum.constraints:
            possible[possible] = [minimum.keeps_inequalities(x) for x in points[possible]]
        if possible.any():
            f[possible] = minimum.values(points[possible])
        if self._terms:
            return np.asarray(-self._terms / 2 * np.log(np.maximum(f / self._floor, EPS)))
        return np.asarray((self._floor - f) / (2 * self._unit))

    def _scale(self, i: int, stiffness: float) -> float:
        """Roughly how far this parameter can move alone. A bound or a step may decide that."""
        minimum, table = self.minimum, self.minimum.table
        size = min(abs(table.values[i]) or 1.0, table.upper[i] - table.lower[i])
        step = min(math.sqrt(self._unit) / stiffness, 1e3 * size) if stiffness > 0 else size
        for _ in range(30):
            sides = table.values + np.outer([-step, step], np.arange(len(table)) == i)
            sides = minimum.settled(sides[minimum.table.contains(sides)])
            if any(minimum.value(x) - self._floor < self.rise(2.0) for x in sides):
                break
            step /= 3
        return float(step)

    def _eliminated(self) -> tuple[list[int], list[int]]:
        """Independent equalities, and as many parameters, those that they determine best."""
        from scipy.linalg import qr

        table, rows = self.minimum.table, np.flatnonzero(self.minimum.layout.equality).tolist()
        if not rows:
            return [], []
        free = np.flatnonzero(table.free).tolist()
        slopes = self._slopes(table.values, rows, free)
        slopes /= np.maximum(column_norms(slopes.T), 1e-300)[:, np.newaxis]
        triangle, columns = qr(slopes, mode="r", pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > 1e-6).sum())
        firm = qr(slopes.T, mode="r", pivoting=True)[1][:rank]
        return [rows[k] for k in firm], [free[k] for k in columns[:rank]]

    def _slopes(self, x: Vector, rows: list[int], indices: list[int]) -> Matrix:
        """Of some rows of the constraints, by parameters in units of their scales."""
        steps = np.maximum(_DIFFERENCE * self.scales, 1e-9 * np.abs(x))
        steps = np.where(x + steps > self.minimum.table.upper, -steps, steps)
        moved = [self.minimum.rows(x + step)[rows] for step in np.diag(steps)[indices]]
        changes = np.transpose(moved - self.minimum.rows(x)[rows])
        return np.asarray(changes * self.scales[indices] / steps[indices])

    def _solve(self, x: Vector) -> None:
        """Newton's method for the dependent parameters, in place. They end as NaN if it fails."""
        rows, own = self._equalities, self.dependent
        slopes, before = self._usual_slopes, math.inf
        for _ in range(_NEWTON_STEPS):
            misses = self.minimum.rows(x)[rows] - self.minimum.layout.lower[rows]
            if (size := np.abs(misses).max()) > before / 30:  # old slopes serve while they work
                slopes = self._slopes(x, rows, own)
            before = size
            try:
                step = self.scales[own] * np.linalg.solve(slopes, misses)
            except np.linalg.LinAlgError:
                break
            x[own] -= step
            if not np.isfinite(step).all():
                break
            if (np.abs(step) <= _SOLVED * self.scales[own] + 8 * EPS * np.abs(x[own])).all():
                return
        x[own] = math.nan
