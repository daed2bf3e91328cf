"""The exact minimum of q(s) = gᵀs + ½sᵀGs over a ball or on its surface.

The solution has (G + νI)s = −g with G + νI positive semidefinite (Finschi 1996, theorems 1 and
2). Finschi factors G + νI afresh for each ν. Here G is made tridiagonal once, for the arithmetic
of four such factorizations; after that each ν, and the lowest eigenvector, costs only O(n).
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from merlin.errors import MerlinError
from merlin.numerics.arrays import EPS, Matrix, Vector, norm, power_of_two
from merlin.numerics.linalg import scipy_linalg

Case = Literal["interior", "normal", "hard"]


@dataclass(frozen=True, eq=False)
class QuadraticMinimum:
    """`case` is interior (ν = 0), normal, or hard (G + νI is singular and x is not unique)."""

    x: Vector
    fun: float
    multiplier: float
    case: Case


def minimize_quadratic(
    G: Any, g: Any, radius: float, *, on_surface: bool = False
) -> QuadraticMinimum:
    """Minimize gᵀx + ½xᵀGx subject to ‖x‖ ≤ radius, or with `on_surface` to ‖x‖ = radius."""
    try:
        G, g = np.array(G, dtype=float, ndmin=2), np.array(g, dtype=float, ndmin=1)
        radius = float(radius)
    except (TypeError, ValueError) as error:
        raise MerlinError(f"G, g and radius must hold real numbers: {error}") from None
    if g.ndim != 1 or not len(g) or G.shape != (len(g), len(g)):
        raise MerlinError(f"G must be n by n for a g of n entries, not {G.shape} for {g.shape}")
    if not (np.isfinite(G).all() and np.isfinite(g).all()):
        raise MerlinError("G and g must be finite")
    if not 0 < radius < math.inf:
        raise MerlinError(f"the radius must be positive and finite, not {radius:g}")
    G = G / 2 + G.T / 2
    x, multiplier, case = trust_step(G, g, radius, on_surface)
    return QuadraticMinimum(x, float(x @ (g + G @ x / 2)), multiplier, case)


def trust_step(
    G: Matrix, g: Vector, radius: float, on_surface: bool = False
) -> tuple[Vector, float, Case]:
    """The minimizer, ν and the case, for a symmetric G."""
    unit = power_of_two(max(float(np.abs(G).max()), norm(g) / radius) or 1.0)
    reduced = _Tridiagonal(G / unit)
    step, shift, case = _unit_step(reduced, reduced.rotate(g / radius / unit, "T"), on_surface)
    return radius * reduced.rotate(step, "N"), shift * unit, case


class _Tridiagonal:
    """T = QᵀGQ. It has one more, uncoupled, row than G, since LAPACK's wrappers refuse n = 1."""

    def __init__(self, G: Matrix) -> None:
        self._lapack = scipy_linalg().lapack
        packed, diagonal, off, self._tau, _ = self._lapack.dsytrd(G, lower=1, lwork=64 * len(G))
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        self.size = float(np.abs(diagonal).max() + 2 * np.abs(off).max(initial=0.0))
        self._diagonal = np.append(diagonal, 2 * self.size + 1)
        self._off = np.append(off, 0.0)

    def rotate(self, v: Vector, transpose: str) -> Vector:
        """Qᵀv with a zero appended ("T"), or Q times all but the last entry of v ("N")."""
        v = np.append(v, 0.0) if transpose == "T" else v[:-1].copy()
        if n := len(self._tau):
            tail = v[1 : n + 1, None]
            tail[:] = self._lapack.dormqr("L", transpose, self._reflectors, self._tau, tail, 64)[0]
        return v

    def lowest_pair(self) -> tuple[float, Vector]:
        found = self._lapack.dstebz(self._diagonal, self._off, 3, 0, 0, 1, 1, 1e-300, "B")
        _, values, blocks, splits, _ = found
        vectors, _ = self._lapack.dstein(self._diagonal, self._off, values[:1], blocks, splits)
        return float(values[0]), vectors[:, 0]

    def solve(self, shift: float, b: Vector) -> Vector | None:
        """(T + shift·I)⁻¹b, or None if that matrix is not positive definite."""
        *_, x, failed = self._lapack.dptsv(self._diagonal + shift, self._off, b)
        return None if failed else np.asarray(x)


def _unit_step(t: _Tridiagonal, g: Vector, on_surface: bool) -> tuple[Vector, float, Case]:
    lowest, z = t.lowest_pair()
    least = -math.inf if on_surface else 0.0
    rounding = 4 * EPS * (t.size + norm(g)) or EPS
    # ‖s(ν)‖ ≥ |zᵀg| / (λ + ν), so this ν is not beyond the solution's.
    gap = max(abs(float(z @ g)), EPS * abs(lowest), EPS * EPS)
    while (s := t.solve(shift := max(gap - lowest, least), -g)) is None:
        gap = 4 * max(gap, lowest + shift)
    if not on_surface and shift <= rounding and norm(s) <= 1:
        return s, 0.0, "interior"
    s, shift = _newton_on_length(t, g, s, shift, rounding)
    # Both ways to length 1 leave a residual in (T + νI)s = −g. The model's values cannot tell which
    # is smaller, since they differ only by its square.
    length, padded = norm(s), _padded(s, z)
    by_scaling = norm(g) * abs(1 / length - 1) if length else math.inf
    is_padded = norm(padded - s) * abs(lowest + shift) <= by_scaling
    case: Case = "hard" if lowest + shift <= 256 * rounding else "normal"
    return padded if is_padded else s / length, shift, case


def _newton_on_length(
    t: _Tridiagonal, g: Vector, s: Vector, shift: float, rounding: float
) -> tuple[Vector, float]:
    """Newton's method on 1/‖s(ν)‖ = 1, which climbs to the root from below (section 2.1).

    Next to the pole its steps are lost in the rounding of T + νI, and so are lengthened.
    """
    least = math.ulp(shift)
    while (length := norm(s)) > 1 + 4 * EPS and least <= 16 * max(rounding, math.ulp(shift)):
        unit = s / length
        image = t.solve(shift, unit)
        better = shift + max(0.0 if image is None else (length - 1) / float(unit @ image), least)
        shorter = t.solve(better, -g)
        if shorter is not None and norm(shorter) < length:
            s, shift = shorter, better
        else:
            least = max(2 * least, rounding / 16)
    return s, shift


def _padded(s: Vector, z: Vector) -> Vector:
    """s with the multiple of the eigenvector z, the smaller of two, that gives it length 1."""
    along = float(s @ z)
    square = along * along + 1 - float(s @ s)
    return s + z * (math.copysign(math.sqrt(square), along) - along if square >= 0 else math.nan)
