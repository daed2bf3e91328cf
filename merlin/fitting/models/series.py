"""A series: one model with the rows of one data set, and how the data scatter about the model.

`Series` itself has real values with independent errors in y. Each class in `kinds/` overrides what
is different about its data, and the rest of a fit asks only what is defined here.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from merlin.fitting.data.dataset import Places
from merlin.fitting.data.selection import Account
from merlin.fitting.models.model import Model
from merlin.fitting.models.roles import Role
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.expression import Expression

Factor = Vector | float


@dataclass(frozen=True)
class Series:
    """`y` is the formula's left side at each row. `labels` are those of y, then the predictors.

    A `relative` sigma says only how the rows compare, and leaves its scale to the scatter.
    `scatter` has the options, other than σ, that say how they scatter, for the report.
    """

    cost: ClassVar[int] = 1
    """Roughly how many evaluations of the model a row's deviation takes."""

    title: str
    model: Model
    predictors: tuple[Vector, ...]
    y: Vector
    sigma: Vector | None
    labels: tuple[str, ...]
    account: Account
    notes: tuple[str, ...] = ()
    defaults: dict[str, float] = field(default_factory=dict)
    roles: tuple[Role, ...] = ()
    definitions: tuple[str, ...] = ()
    relative: bool = False
    scatter: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """How many deviations there are."""
        return len(self.y)

    @property
    def is_divisible(self) -> bool:
        """Whether rows may be taken apart from the others. A Python function may need them all."""
        return isinstance(self.model, Expression) or self.model.row_by_row

    @property
    def arrays(self) -> list[Vector | None]:
        """All the data on which the deviations depend."""
        return [*self.predictors, self.y, self.sigma]

    @property
    def files(self) -> list[str]:
        """Where the data came from, which no output may overwrite."""
        return [self.account.source]

    def rows(self, which: slice | Places) -> Self:
        sigma = None if self.sigma is None else self.sigma[which]
        predictors = tuple(column[which] for column in self.predictors)
        return replace(self, predictors=predictors, y=self.y[which], sigma=sigma)

    def weighted(self, values: Any) -> Any:
        """Values at the rows (the last axis) as `size` real numbers in units of the errors."""
        return values if self.sigma is None else values / self.sigma

    def unweighted(self, deviations: Vector) -> Vector:
        return deviations if self.sigma is None else deviations * self.sigma

    def deviations(self, x: Vector) -> Vector:
        """z = (model − y)/σ, or whatever is independent and of unit variance in its place."""
        return np.asarray(self.weighted(self.model.value(x, self.predictors) - self.y))

    def tangent_deviations(self, x: Vector, centre: Vector) -> Vector:
        """Deviations that have the true ones' values and slopes where x is `centre`."""
        return self.deviations(x)

    def linearized(self, x: Vector) -> tuple[Matrix, Factor]:
        """A formula's derivatives of z, a row for each parameter, and z as the last row.

        The derivatives are yet to be multiplied by the factor, which saves a pass over them.
        """
        assert isinstance(self.model, Expression)
        both = np.empty((len(x) + 1, len(self.y)))
        both[-1] = self.weighted(
            self.model.value_and_slopes(x, self.predictors, both[:-1]) - self.y
        )
        return both, 1.0 if self.sigma is None else 1 / self.sigma

    def in_order(self, terms: Vector) -> Vector:
        """The terms along the first predictor, so that a wrong model makes neighbours alike."""
        if not self.predictors:
            return terms
        order = self.predictors[0].argsort(kind="stable")
        if len(terms) == len(order):
            return terms[order]
        return terms.reshape(len(self.y), -1)[order].T.ravel()

    def likeness(self, terms: Vector) -> float:
        """The sum of the products of neighbouring terms."""
        ordered = self.in_order(terms)
        return float(ordered[1:] @ ordered[:-1])

    def means(self) -> Factor:
        """What a model with no shape at all would give at each row."""
        return cast(Factor, self.y.sum() / len(self.y))

    def sizes(self, terms: Vector) -> Vector:
        """One real number for each row's terms."""
        return terms

    def error_bars(self) -> Vector | Matrix | None:
        """Their length at each row, or two rows of lengths: down and up."""
        return None if self.relative else self.sigma

    def further_columns(self, x: Vector) -> list[tuple[str, Vector]]:
        """What a table of the rows shows beyond the usual, at the parameters x."""
        return []

    def plain(self, **changes: Any) -> "Series":
        """The same rows, with whatever a subclass adds left out."""
        return Series(**{one.name: getattr(self, one.name) for one in fields(Series)} | changes)

    def approximation(self) -> "Series":
        """A series with nearly the same best fit, whose z is `weighted(model − y)` row by row."""
        return self

    def simulated(self, x: Vector, random: np.random.Generator, scale: float) -> Self:
        """New data about the model at x, with normal errors `scale` times the stated ones."""
        return self.with_deviations(x, scale * random.standard_normal(self.size))

    def resampled(self, x: Vector, random: np.random.Generator) -> Self:
        """Rows drawn with replacement, if they may be taken apart."""
        return self.rows(np.sort(random.integers(len(self.y), size=len(self.y))))

    def with_deviations(self, x: Vector, z: Vector) -> Self:
        return replace(self, y=self.model.value(x, self.predictors) - self.unweighted(z))
