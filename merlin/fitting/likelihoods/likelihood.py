"""What a fit asks of the way in which its data scatter about the model.

A likelihood first turns the rows into deviations z, such as (model − y)/σ, and then those into
residuals whose squares add up to −2·ln L, so that any minimizer applies. One that is no sum of
squares gives its `deviance` and `fisher` instead. Starts, intervals, resampling, plots and reports
ask these methods, and never which likelihood they have.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from merlin.fitting.data.selection import Selection
from merlin.fitting.likelihoods.row_values import ColumnReader, RowValues
from merlin.fitting.models.rows import Rows
from merlin.fitting.spec import FitSpec
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.numerics.box import Box

Factor = Vector | float
R = TypeVar("R", bound=Rows)


class FitSummary(NamedTuple):
    """What a finished fit shows, over all its terms. `weights` are each row's `information`.

    `is_pinned` tells whether a row at the edge of what the model may predict holds it there.
    """

    z: Vector
    weights: Vector
    rank: int
    scaled: bool
    is_exact: bool
    is_undetermined: bool
    is_pinned: Callable[[], bool]


class Observations(NamedTuple):
    """A likelihood with the y that it fits. `described` has the options for the report."""

    likelihood: "Likelihood"
    y: Vector
    label: str
    described: Mapping[str, str] = {}
    notes: tuple[str, ...] = ()


Binder = Callable[[Selection], Observations]
"""Gives the likelihood of some of the rows, such as a group's."""


@dataclass(frozen=True)
class Likelihood:
    """By itself, least squares of real data with no weights. It holds what it needs of each row."""

    @classmethod
    def read(cls, reader: ColumnReader, y: RowValues, spec: FitSpec) -> Binder:
        """Refuse the values of y that it cannot have, and read any columns of its own."""
        return lambda rows: Observations(cls(), rows.take(y.values), y.name)

    @property
    def name(self) -> str:
        return "squares"

    @property
    def title(self) -> str:
        """What the report calls f."""
        return "chi-square"

    family = ""
    """The name of a distribution that needs no σ, such as Poisson."""

    has_residuals = True
    """Whether f is a sum of squares."""

    cost = 1
    """Roughly how many evaluations of the model a row's deviation takes."""

    is_rowwise = True
    """Whether `deviations` is `weighted(model − y)`."""

    lifts: ClassVar[tuple[float, ...]] = (0.0,)
    """What tells its approximations apart. The search for starts tries each until `is_started`."""

    fault = "is not positive"
    """What is wrong with a finite value of the model at which f is undefined."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that it has beside the model's. They follow them in x."""
        return ()

    @property
    def errors(self) -> Vector | None:
        """Each row's σ, if it is given."""
        return None

    @property
    def is_weighted(self) -> bool:
        return self.errors is not None

    @property
    def knows_errors(self) -> bool:
        """Whether the size of the errors need not come from the scatter of the residuals."""
        return bool(self.family)

    @property
    def can_exchange_residuals(self) -> bool:
        return not self.family

    @property
    def is_robust(self) -> bool:
        return False

    @property
    def is_chi_square(self) -> bool:
        return not (self.family or self.is_robust)

    @property
    def is_independent(self) -> bool:
        """Whether rows may be taken apart from the others."""
        return True

    @property
    def stacks(self) -> bool:
        """Whether `joined` can put the rows of several terms together."""
        return False

    @property
    def arrays(self) -> list[Any]:
        """All the numbers on which it depends."""
        return []

    @property
    def identity(self) -> str:
        """What tells it from others in a journal, beside its `arrays`. Stored journals have it."""
        return f"{type(self).__name__}(threshold=1.0)"

    @property
    def files(self) -> list[str]:
        return []

    @property
    def pull_label(self) -> str | None:
        """What `pulls` are called, unless they are the plain residuals."""
        return "residual / sigma" if self.family else None

    def rows(self, which: slice | Indices) -> Self:
        return self

    def joined(self, others: list[Any]) -> Self:
        return self

    def size(self, rows: int) -> int:
        """How many deviations so many rows have."""
        return rows

    # From the model to deviations.

    def weighted(self, values: Any) -> Any:
        """Values at the rows (the last axis) as `size` real numbers in units of the errors."""
        return values

    def unweighted(self, deviations: Vector) -> Vector:
        return deviations

    def deviations(self, rows: Rows, x: Vector) -> Vector:
        """z = (model − y)/σ, or whatever is independent and of unit variance in its place."""
        return np.asarray(self.weighted(rows.predict(x) - rows.y))

    def tangent_deviations(self, rows: Rows, x: Vector, centre: Vector) -> Vector:
        """Deviations that have the true ones' values and slopes where x is `centre`."""
        return self.deviations(rows, x)

    def linearized(self, rows: Rows, x: Vector) -> tuple[Matrix, Factor]:
        """The derivatives of z, a row for each parameter, and z as the last row.

        The derivatives are yet to be multiplied by the factor, which may save a pass over them.
        """
        both = np.empty((len(x) + 1, len(rows.y)), rows.y.dtype)
        both[-1] = rows.predict_with_slopes(x, both[:-1]) - rows.y
        return self.weighted(both), 1.0

    # From deviations to f.

    def residuals(self, z: Vector, y: Vector) -> tuple[Vector, Factor]:
        """The numbers whose squares add up to f, and their derivatives by z."""
        return z, 1.0

    def information(self, z: Vector, y: Vector) -> Factor:
        """Half of f's curvature in z: each row's weight in the covariance. It may be < 0."""
        return 1.0

    def scatter(self, z: Vector, y: Vector) -> Vector:
        """Numbers whose squares, over the information, estimate the variance of z."""
        return np.asarray(z * np.sqrt(self.information(z, y)))

    def centred(self, z: Vector, y: Vector) -> Vector:
        """Numbers that average to zero if the model is right, in which to look for a pattern."""
        return self.residuals(z, y)[0]

    def deviance(self, rows: Rows, x: Vector, with_gradient: bool) -> tuple[float, Vector]:
        """f, and its gradient if that is wanted."""
        both, weights = self.linearized(rows, x)
        residuals, factor = self.residuals(both[-1], rows.y)
        return float(residuals @ residuals), 2 * both[:-1] @ (residuals * factor * weights)

    def fisher(self, rows: Rows, x: Vector) -> Matrix:
        """A with AᵀA the Fisher information, which is half the Hessian to expect."""
        both, weights = self.linearized(rows, x)
        return np.asarray((both[:-1] * weights * np.sqrt(self.information(both[-1], rows.y))).T)

    def reduced(self, f: float, dof: int) -> float | None:
        """f for each degree of freedom, if that should be near 1."""
        return f / dof if dof > 0 else None

    # Starts.

    def approximation(self, rows: Rows, lift: float) -> tuple[Vector, Vector | None]:
        """A y and a σ whose least squares have nearly this minimum. `lift` is one of `lifts`."""
        return rows.y, None

    def is_started(self, f: float) -> bool:
        """Whether a start with this value spares the search its other approximations."""
        return f < math.inf

    def started(self, rows: Rows, x: Vector, unknown: Mask, box: Box) -> Vector:
        """x with starts for the `unknown` ones of its own parameters."""
        return x

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        return {}

    # Resampling and display.

    def simulated(
        self, rows: R, x: Vector, random: np.random.Generator, scale: float
    ) -> tuple[R, Self]:
        """New data about the model at x, with normal errors `scale` times the stated ones."""
        noise = self.unweighted(scale * random.standard_normal(self.size(len(rows.y))))
        return replace(rows, y=rows.predict(x) - noise), self

    def at(self, rows: Rows, x: Vector) -> "Likelihood":
        """The likelihood with its own parameters at their values, for display."""
        return self

    def pulls(self, rows: Rows, x: Vector, fitted: Vector) -> Vector:
        """(data − model)/σ at each row."""
        return -self.scatter(self.weighted(fitted - rows.y), rows.y)

    def error_bars(self, y: Vector) -> Vector | Matrix | None:
        """Their length at each row, or two rows of lengths: down and up."""
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(self.information(0 * y, y) ** -0.5, posinf=0.0))

    def x_errors(self, predictor: int) -> Vector | None:
        return None

    def sides(self) -> Vector | None:
        """−1 at each row whose true value lies below its y, 1 above, and otherwise 0."""
        return None

    def reading_errors(self, rows: Rows, x: Vector, y: Vector, at: list[Vector]) -> Any:
        """The σ of new readings y at these values of the columns; None if the fit cannot tell."""
        return self.error_bars(y)

    def band(self, values: Vector, half: Vector) -> tuple[Vector, Vector]:
        return values - half, values + half

    def least_counts(self, means: Vector) -> Vector:
        """How many of the rarest outcome each row expects."""
        return means

    def in_order(self, rows: Rows) -> Indices:
        """The rows along the first predictor, so that a wrong model makes neighbours alike."""
        if not rows.predictors:
            return np.arange(len(rows.y))
        return rows.predictors[0].argsort(kind="stable")

    def further_columns(
        self, rows: Rows, x: Vector, labels: tuple[str, ...]
    ) -> list[tuple[str, Vector]]:
        """What a table of the rows shows beyond the usual. `labels` are the predictors'."""
        return []

    def doubts(self, found: FitSummary) -> Iterator[str]:
        """Reasons of its own to distrust the fit."""
        yield from ()
