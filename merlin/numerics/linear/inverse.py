"""Products with (JᵀJ)⁻¹ for a large J, which need not have full rank."""

import numpy as np

from merlin.errors import MerlinError
from merlin.numerics.arrays import Mask, Vector, norm
from merlin.numerics.linear.forms import AnyMatrix, norms_of_columns
from merlin.numerics.linear.preconditioners import SolverHistory, UnitColumns
from merlin.numerics.linear.system import System

_NEGLIGIBLE = 1e-6  # of a vector's length
_MOST_PROBES = 24
_DAMPING, _MOST_BIAS = 1e-12, 0.03  # what remains of the bias is its square


class NormalInverse:
    """A direction is flat if the unit columns shrink it by the factor `flat` or more.

    Only the `moving` columns count, and the others' entries are zero in every answer.
    """

    def __init__(
        self, jacobian: AnyMatrix, flat: float = 1e-10, moving: Mask | None = None
    ) -> None:
        self._norms, self._flat = norms_of_columns(jacobian), flat
        self._moving = np.ones(len(self._norms), bool) if moving is None else moving
        self._live = self._moving & (self._norms > 0)
        columns = UnitColumns(jacobian, self._norms, SolverHistory(lambda: None))
        self._system = System(columns, np.flatnonzero(self._live), flat)
        self._has_flat: bool | None = None

    def split(self, v: Vector) -> tuple[Vector, Vector]:
        """(JᵀJ)⁺v, and the part of v/norms that lies along flat directions."""
        live, product = self._live, np.zeros_like(v)
        flat = np.where(self._moving & ~live, v, 0.0)
        if size := norm(scaled := v[live] / self._norms[live]):
            flat[live] = size * self._flat_part(scaled / size)
            product[live] = size * self._solved((scaled - flat[live]) / size) / self._norms[live]
        return product, flat

    def _solved(self, v: Vector) -> Vector:
        """Rounding leaves v a flat part, which would grow without end but for a slight damping.

        A second solve corrects for that damping, and shows whether it mattered.
        """
        system = self._system
        if not self._has_flat:
            return _converged(system.inverse_times(v))
        found = -system.least_squares(system.a @ _converged(system.inverse_times(v, _DAMPING)))
        bias = _DAMPING * _converged(system.inverse_times(found, _DAMPING))
        bias = -system.least_squares(system.a @ bias)
        return _converged(found + bias if norm(bias) <= _MOST_BIAS * norm(found) else None)

    def gain(self, residuals: Vector) -> float:
        """By how much a Gauss-Newton step would lower the sum of their squares."""
        if not self._live.any():
            return 0.0
        return norm(self._system.a @ self._system.least_squares(residuals)) ** 2

    def rank(self) -> int:
        """Exact with few flat directions; with many, their number is a projection's mean trace."""
        random, count = np.random.default_rng(1), int(self._live.sum())
        parts: list[Vector] = []
        while count and len(parts) < _MOST_PROBES:
            parts.append(self._flat_part(random.standard_normal(count)))
            if np.linalg.matrix_rank(np.array(parts), 1e3 * _NEGLIGIBLE) < len(parts):
                return count - len(parts) + 1
        return count - round(float(np.sum(np.square(parts))) / _MOST_PROBES)

    def _flat_part(self, v: Vector) -> Vector:
        if self._has_flat is None:
            probe = np.random.default_rng(0).standard_normal(len(v))
            found = self._system.flat_part(probe, self._flat, 100 * _NEGLIGIBLE)
            self._has_flat = bool(_converged(found).any())
        if not self._has_flat:
            return np.zeros_like(v)
        return _converged(self._system.flat_part(v, self._flat, _NEGLIGIBLE))


def _converged(found: Vector | None) -> Vector:
    if found is None:
        raise MerlinError(
            "the Jacobian is too ill-conditioned for its inverse to be found by iteration; "
            "fix some parameters, or give it as a sparse matrix if it is a LinearOperator"
        )
    return found
