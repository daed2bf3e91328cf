"""Normal errors whose size is fitted, and readings beyond a limit: maximum likelihood.

A reading adds z² + 2·ln σ + ln 2π to f. One that is known only to lie beyond a limit adds −2·ln Φ,
with Φ the chance of that (Tobin 1958). Neither is a square, so f comes with its gradient and the
Fisher information.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from merlin.fitting.likelihoods.gaussian import Gaussian, both_parts, for_both_parts
from merlin.fitting.likelihoods.likelihood import Likelihood, R
from merlin.fitting.models.formula import FormulaModel
from merlin.fitting.models.rows import Rows
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.numerics.box import Box
from merlin.objectives.formula.syntax import FIT

_LOG_2PI = math.log(2 * math.pi)
_SIZES = np.logspace(-20, 20, 81)  # that are tried for a parameter of σ
_SWEEPS = 3
_FAINTEST = 0.05  # the share of the rows whose y may be near zero by chance
_AS_GOOD = 1.0  # in f: of such starts the largest is taken, since σ may not respond to a tiny one


class Limits(NamedTuple):
    """`sides` is −1 where y is the limit below which a reading lay, 1 above, and otherwise 0.

    Another time, a reading would be censored below its row's `floor` and above its `ceiling`.
    """

    sides: Vector
    floor: Vector
    ceiling: Vector

    @classmethod
    def of(cls, y: Vector, sides: Vector) -> "Limits":
        """A reading within the limits is taken to have had the nearest that other rows show."""
        floors = np.r_[-math.inf, np.unique(y[sides < 0])]
        ceilings = np.r_[np.unique(y[sides > 0]), math.inf]
        below, above = np.searchsorted(floors, y, "right") - 1, np.searchsorted(ceilings, y)
        return cls(sides, floors[below], ceilings[above])


@dataclass(frozen=True)
class FittedGaussian(Likelihood):
    """σ is the size of `formula`. Its columns are `columns` and then fit(), and its parameters
    stand at `places` in x. Those that the model lacks are `own`."""

    formula: FormulaModel
    columns: tuple[Vector, ...]
    places: tuple[int, ...]
    own: tuple[str, ...]
    limits: Limits | None = None
    is_complex: bool = False

    name, title, family = "normal", "-2 ln L", "normal"
    has_residuals = is_rowwise = False
    is_weighted, lifts = True, (0.0, 1.0)
    fault = "gives a sigma of 0, or none,"

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.own

    @property
    def arrays(self) -> list[Any]:
        return [*self.columns, np.array(self.formula.formula.text), *(self.limits or ())]

    def rows(self, which: slice | Indices) -> Self:
        limits = self.limits and Limits(*(array[which] for array in self.limits))
        return replace(self, columns=tuple(c[which] for c in self.columns), limits=limits)

    def size(self, rows: int) -> int:
        return 2 * rows if self.is_complex else rows

    def weighted(self, values: Any) -> Any:
        return both_parts(values) if self.is_complex else values

    def reduced(self, f: float, dof: int) -> None:
        """−2·ln L has no natural zero."""

    def _inputs(self, x: Vector, fitted: Any, columns: Any = None) -> tuple[Vector, list[Any]]:
        fit = np.abs(fitted) if self.is_complex else fitted
        return x[list(self.places)], [*(self.columns if columns is None else columns), fit]

    def _sigma(self, x: Vector, fitted: Vector) -> Vector:
        sigma = np.abs(self.formula.value(*self._inputs(x, fitted)))
        return np.broadcast_to(sigma, len(fitted))

    def _each_part(self, values: Any) -> Any:
        return np.repeat(values, 2, axis=-1) if self.is_complex else values

    def _scores(self, y: Vector, fitted: Vector, sigma: Vector) -> tuple[float, Vector, Vector]:
        """f; z; and half of f's derivative by z, which is z's mean given what the row shows."""
        z = self.weighted(fitted - y) / (sigma := self._each_part(sigma))
        costs, pulls = z * z + 2 * np.log(sigma) + _LOG_2PI, z.copy()
        if self.limits and (cut := self.limits.sides != 0).any():
            from scipy.special import erfcx, log_ndtr

            sides = self.limits.sides[cut]
            costs[cut] = -2 * log_ndtr(sides * z[cut])
            pulls[cut] = -sides * math.sqrt(2 / math.pi) / erfcx(-sides * z[cut] / math.sqrt(2))
        return float(costs.sum()), z, pulls

    def _evaluated(self, rows: Rows, x: Vector) -> tuple[float, Vector, Vector]:
        fitted = np.broadcast_to(rows.predict(x), len(rows.y))
        return self._scores(rows.y, fitted, self._sigma(x, fitted))

    def deviations(self, rows: Rows, x: Vector) -> Vector:
        return self._evaluated(rows, x)[2]

    def _differentiated(self, rows: Rows, x: Vector) -> tuple[float, Vector, Vector, Any, Any]:
        """`_scores`, then the derivatives of the model over σ, and those of ln σ."""
        slopes = np.empty((len(x), len(rows.y)), rows.y.dtype)
        fitted = np.broadcast_to(rows.predict_with_slopes(x, slopes), len(rows.y))
        own, columns = self._inputs(x, fitted)
        by_own = np.empty((len(own), len(fitted)))
        signed = np.broadcast_to(self.formula.value_and_slopes(own, columns, by_own), len(fitted))
        by_fit = self.formula.with_slopes_by_columns((len(self.columns),))([*own, *columns])[1]
        of_fit = (slopes * np.conj(fitted)).real / columns[-1] if self.is_complex else slopes
        of_sigma = np.where(of_fit == 0, 0.0, by_fit * of_fit)
        of_sigma[list(self.places)] += by_own
        of_model = self.weighted(slopes / np.abs(signed))
        scores = self._scores(rows.y, fitted, np.abs(signed))
        return *scores, of_model, self._each_part(of_sigma / signed)

    @property
    def _measured(self) -> Any:
        return np.True_ if self.limits is None else self.limits.sides == 0

    def deviance(self, rows: Rows, x: Vector, with_gradient: bool) -> tuple[float, Vector]:
        if not with_gradient:
            return self._evaluated(rows, x)[0], np.zeros(0)
        f, z, pulls, of_model, of_sigma = self._differentiated(rows, x)
        return f, 2 * (of_model @ pulls + of_sigma @ (self._measured - pulls * z))

    def fisher(self, rows: Rows, x: Vector) -> Matrix:
        """A censored row adds the curvature of its own term."""
        _, z, pulls, of_model, of_sigma = self._differentiated(rows, x)
        weights = np.sqrt(np.maximum(pulls * (pulls - z), 0.0))
        of_mean = np.where(self._measured, of_model, weights * (of_model - z * of_sigma))
        return np.vstack([of_mean.T, math.sqrt(2) * (of_sigma * self._measured).T])

    def approximation(self, rows: Rows, lift: float) -> tuple[Vector, Vector | None]:
        """The rows weigh the same, or with a lift as if σ followed y or its own columns."""
        if not lift:
            return rows.y, None
        if self.formula.parameters and FIT in self.formula.graph.names:
            sigma = np.abs(rows.y)
        else:
            sigma = self._sigma(np.ones(max(self.places, default=0) + 1), rows.y)
        usable = sigma[(sigma > 0) & np.isfinite(sigma)]
        if not len(usable):
            return rows.y, None
        return rows.y, np.fmin(np.fmax(sigma, np.quantile(usable, _FAINTEST)), usable.max())

    def is_started(self, f: float) -> bool:
        return f < math.inf and not (self.columns or FIT in self.formula.graph.names)

    def started(self, rows: Rows, x: Vector, unknown: Mask, box: Box) -> Vector:
        """Each in turn takes the best of many sizes, with the model held."""
        x, fitted = x.copy(), np.broadcast_to(rows.predict(x), len(rows.y))

        def cost(i: int, size: float) -> float:
            there = np.where(np.arange(len(x)) == i, size, x)
            f = self._scores(rows.y, fitted, self._sigma(there, fitted))[0]
            return f if math.isfinite(f) else math.inf

        first = len(x) - len(self.own)
        which = first + np.flatnonzero(unknown[first:])
        for i in np.tile(which, _SWEEPS if len(which) > 1 else 1).tolist():
            sizes = _SIZES if self._is_even(i) else np.r_[-_SIZES[::-1], _SIZES]
            sizes = np.unique(np.clip(sizes, box.lower[i], box.upper[i]))
            costs = np.array([cost(i, size) for size in sizes])
            if costs.min() < math.inf:
                x[i] = sizes[costs <= costs.min() + _AS_GOOD][-1]
        return x

    def _is_even(self, i: int) -> bool:
        """Whether σ is the same when the parameter at this place changes its sign."""
        own, *columns = np.random.default_rng(0).uniform(0.5, 2, (len(self.columns) + 2, 16))
        own = np.resize(own, len(self.places))
        turned = np.where(np.equal(self.places, i), -own, own)
        here, there = (np.abs(self.formula.value(one, columns)) for one in (own, turned))
        return bool(np.isfinite(here).any() and np.array_equal(here, there, equal_nan=True))

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """A parameter whose sign does not matter is reported as positive."""
        places = dict(zip(self.formula.parameters, self.places, strict=True))
        return {name: (0.0, math.inf) for name in self.own if self._is_even(places[name])}

    def at(self, rows: Rows, x: Vector) -> Gaussian:
        sigma = self._sigma(x, np.broadcast_to(rows.predict(x), len(rows.y)))
        sigma = for_both_parts(sigma) if self.is_complex else sigma
        return Gaussian(sigma, is_complex=self.is_complex)

    def simulated(
        self, rows: R, x: Vector, random: np.random.Generator, scale: float
    ) -> tuple[R, Self]:
        new = self.at(rows, x).simulated(rows, x, random, scale)[0]
        if (limits := self.limits) is None:
            return new, self
        y = np.clip(new.y, limits.floor, limits.ceiling)
        return replace(new, y=y), replace(self, limits=limits._replace(sides=np.sign(new.y - y)))

    def pulls(self, rows: Rows, x: Vector, fitted: Vector) -> Vector:
        return -self.deviations(rows, x)

    def sides(self) -> Vector | None:
        return self.limits.sides if self.limits else None

    def reading_errors(self, rows: Rows, x: Vector, y: Vector, at: list[Vector]) -> Any:
        known = dict(zip(rows.model.columns, at, strict=True))
        for name, column in zip(self.formula.columns, self.columns, strict=False):
            if name not in known and np.ptp(column):
                return None
            known.setdefault(name, column[0])
        columns = [known[name] for name in self.formula.columns if name != FIT]
        return np.abs(self.formula.value(*self._inputs(x, y, columns)))

    def further_columns(
        self, rows: Rows, x: Vector, labels: tuple[str, ...]
    ) -> list[tuple[str, Vector]]:
        return [("censored", self.limits.sides)] if self.limits else []
