"""Normal errors of a given size, or of one that the residuals show, under any loss.

Complex values first become two real ones. They are then whitened: divided by σ, or multiplied by
the inverse root of a covariance matrix, which is generalized least squares (Aitken 1936).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from merlin.fitting.likelihoods.likelihood import Factor, FitSummary, Likelihood
from merlin.fitting.likelihoods.losses import Loss
from merlin.fitting.models.rows import Rows
from merlin.numerics.arrays import Indices, Matrix, Vector

_MEDIAN_OF = 5  # rows, in the running median that stands in for y under a robust loss


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """A complex `sigma` has the errors of y's two parts. One that is `relative` is the modulus of
    y, and leaves its scale to the scatter. root·rootᵀ is a covariance, read from the `file`."""

    sigma: Vector | None = None
    loss: Loss = field(default_factory=Loss)
    is_complex: bool = False
    relative: bool = False
    root: Matrix | None = None
    file: str = ""

    @property
    def name(self) -> str:
        return self.loss.name

    @property
    def title(self) -> str:
        return self.loss.title

    @property
    def errors(self) -> Vector | None:
        return self.sigma

    @property
    def knows_errors(self) -> bool:
        return self.sigma is not None and not self.relative

    @property
    def is_robust(self) -> bool:
        return self.loss.is_robust

    @property
    def is_independent(self) -> bool:
        return self.root is None

    @property
    def stacks(self) -> bool:
        return self.is_rowwise and self.root is None and not self.is_complex

    @property
    def arrays(self) -> list[Any]:
        return [self.sigma] + [self.root] * (self.root is not None)

    @property
    def identity(self) -> str:
        return repr(self.loss)

    @property
    def files(self) -> list[str]:
        return [self.file] * bool(self.file)

    @property
    def pull_label(self) -> str | None:
        if self.sigma is None:
            return None
        return "relative residual" if self.relative else "residual / sigma"

    def rows(self, which: slice | Indices) -> Self:
        return self if self.sigma is None else replace(self, sigma=self.sigma[which])

    def joined(self, others: list[Any]) -> Self:
        if self.sigma is None:
            return self
        return replace(self, sigma=np.concatenate([one.sigma for one in (self, *others)]))

    def size(self, rows: int) -> int:
        return 2 * rows if self.is_complex else rows

    def weighted(self, values: Any) -> Any:
        values = self._real(values)
        if self.root is not None:
            from scipy.linalg import solve_triangular

            return solve_triangular(self.root, values.T, lower=True, check_finite=False).T
        return values if self.sigma is None else values / self._real(self.sigma)

    def unweighted(self, deviations: Vector) -> Vector:
        if self.root is not None:
            deviations = self.root @ deviations
        elif self.sigma is not None:
            deviations = deviations * self._real(self.sigma)
        return np.ascontiguousarray(deviations).view(complex) if self.is_complex else deviations

    def _real(self, values: Any) -> Any:
        return both_parts(values) if self.is_complex else values

    def linearized(self, rows: Rows, x: Vector) -> tuple[Matrix, Factor]:
        if self.is_complex or self.root is not None:
            return super().linearized(rows, x)
        both = np.empty((len(x) + 1, len(rows.y)))
        both[-1] = self.weighted(rows.predict_with_slopes(x, both[:-1]) - rows.y)
        return both, 1.0 if self.sigma is None else 1 / self.sigma

    def residuals(self, z: Vector, y: Vector) -> tuple[Vector, Factor]:
        return self.loss.residuals(z)

    def information(self, z: Vector, y: Vector) -> Factor:
        return self.loss.information(z)

    def scatter(self, z: Vector, y: Vector) -> Vector:
        return self.loss.scatter(z)

    def approximation(self, rows: Rows, lift: float) -> tuple[Vector, Vector | None]:
        """Under a robust loss y gives way to a running median, which outliers cannot mislead."""
        if not self.is_robust or len(rows.predictors) != 1 or len(rows.y) <= 3 * _MEDIAN_OF:
            return rows.y, self.sigma
        order = self.in_order(rows)
        padded = np.pad(rows.y[order], _MEDIAN_OF // 2, mode="reflect")
        windows = np.lib.stride_tricks.sliding_window_view(padded, _MEDIAN_OF)
        return np.median(windows, axis=1)[np.argsort(order)], self.sigma

    def pulls(self, rows: Rows, x: Vector, fitted: Vector) -> Vector:
        return (rows.y - fitted) / (1.0 if self.sigma is None else self.sigma)

    def error_bars(self, y: Vector) -> Vector | None:
        return None if self.relative else self.sigma

    def reading_errors(self, rows: Rows, x: Vector, y: Vector, at: list[Vector]) -> Any:
        if self.relative:
            return np.abs(y)
        if self.sigma is None:
            return 1.0
        return None if np.ptp(self.sigma) else self.sigma[0]

    def further_columns(
        self, rows: Rows, x: Vector, labels: tuple[str, ...]
    ) -> list[tuple[str, Vector]]:
        if self.root is None or self.is_complex:
            return []
        return [("decorrelated residual", -self.deviations(rows, x))]

    def doubts(self, found: FitSummary) -> Iterator[str]:
        if not self.is_robust or found.is_exact:
            return
        z, rank = found.z, found.rank
        inside = int(np.count_nonzero(np.abs(z) <= self.loss.threshold))
        # For normal noise the median of |z| is 0.67 σ, and 1.35 σ is the usual threshold.
        advice = f"a threshold near {2 * np.median(np.abs(z)):.2g} would suit the scatter"
        if inside - rank < (len(z) - rank) / 4:
            yield f"few residuals are within the threshold, so the errors are unreliable; {advice}"
        elif inside == len(z) and self.sigma is None:
            yield f"no residual reaches the threshold, so outliers keep their weight; {advice}"


def for_both_parts(sigma: Any) -> Any:
    """A real σ is that of the real and of the imaginary part alike."""
    return sigma if sigma is None or np.iscomplexobj(sigma) else sigma * (1 + 1j)


def both_parts(values: Any) -> Any:
    """The real and imaginary part of each number, side by side along the last axis."""
    return np.ascontiguousarray(values, complex).view(float)
