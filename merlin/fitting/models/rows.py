"""A model with the rows at which it is compared with the data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from merlin.fitting.models.model import Context, Model
from merlin.numerics.arrays import Indices, Matrix, Vector

T = TypeVar("T", bound=np.generic)


@dataclass(frozen=True)
class Rows:
    """`predictors` and `y` are those of the rows that are scored.

    A model that is not pointwise may need others too, which are then in the `context`. An x may
    have further parameters after the model's own, as fitted errors do.
    """

    model: Model
    predictors: tuple[Vector, ...]
    y: Vector
    context: Context | None = field(default=None, kw_only=True)

    @property
    def inputs(self) -> tuple[Vector, ...]:
        """The columns that the model is called with."""
        return self.context.columns if self.context else self.predictors

    def own(self, x: NDArray[T]) -> NDArray[T]:
        """The model's parameters among the term's."""
        return x[: len(self.model.parameters)]

    def predict(self, x: Vector) -> Any:
        if self.context:
            return self.model.scored(self.own(x), self.context)
        return self.model.value(self.own(x), self.predictors)

    def predict_with_slopes(self, x: Vector, slopes: Matrix) -> Any:
        """Row j of `slopes` receives the derivative by xⱼ."""
        count = len(self.model.parameters)
        slopes[count:] = 0.0
        if not self.context:
            return self.model.value_and_slopes(x[:count], self.predictors, slopes[:count])
        columns, scored = self.context
        everywhere = np.empty((count, len(columns[0])), slopes.dtype)
        values = self.model.value_and_slopes(x[:count], columns, everywhere)
        slopes[:count] = everywhere[:, scored]
        return np.broadcast_to(values, len(columns[0]))[scored]

    def trials(self, points: Matrix) -> Matrix:
        """A row of predictions for each of many points. Any failure is NaN."""
        points = points[:, : len(self.model.parameters)]
        if not self.context:
            return self.model.values(points, self.predictors, len(self.y))
        columns, scored = self.context
        return self.model.values(points, columns, len(columns[0]))[:, scored]

    def rows(self, which: slice | Indices) -> Self:
        """The same with only these rows scored."""
        context = self.context
        if not self.model.pointwise and self.predictors:
            scored = context.scored if context else np.arange(len(self.y))
            context = Context(self.inputs, scored[which])
        predictors = tuple(column[which] for column in self.predictors)
        return replace(self, predictors=predictors, y=self.y[which], context=context)

    def without_unscored(self, x: Vector) -> Self:
        """Cheaper and very likely the same, if the model needs no other rows at x."""
        if self.context and self.model.is_pointwise_at(self.own(x), self.context.columns):
            return replace(self, context=None)
        return self

    def moved(self, change: Callable[[Vector], Vector]) -> Self:
        """The same with each column changed, but for those that may have gaps."""
        own = zip(self.model.columns, self.inputs, strict=True)
        columns = tuple(x if name in self.model.optional else change(x) for name, x in own)
        if not self.context:
            return replace(self, predictors=columns)
        predictors = tuple(column[self.context.scored] for column in columns)
        return replace(self, predictors=predictors, context=self.context._replace(columns=columns))
