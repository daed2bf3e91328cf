"""A model gives the expected value at each row, from its parameters and some columns.

A new kind of model sets `parameters` and `columns`, and defines `value`. Everything else has a
default that needs only that, and is overridden where the model knows better. Starts, intervals,
resampling, plots and reports ask these methods, and never what kind of model they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from merlin.engine.differencing.stencils import Stencils
from merlin.engine.problem import Problem
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics.arrays import EPS, Indices, Matrix, Vector, column_norms, norm
from merlin.numerics.box import Box
from merlin.objectives.formula.graph import Node
from merlin.objectives.formula.program import Program

Columns = Sequence[Vector]

_STEP = EPS ** (1 / 3)  # of a parameter, for a central difference
_ORDINARY = 1e-9, 1e-3  # of the values: a smaller change is rounding, and a larger one may be bent
_SAME = 1e-9  # relative, between a row's value among all the rows and among some


class Context(NamedTuple):
    """The columns at all the rows that a model predicts, and which of those rows are scored."""

    columns: tuple[Vector, ...]
    scored: Indices


class Data(NamedTuple):
    """Every row of a data set or group, with NaN in empty cells, and which rows are scored."""

    columns: Mapping[str, Vector]
    scored: Indices


class Component(NamedTuple):
    """A term of a sum as it was written, with its sign. One that `is_polynomial` is background."""

    label: str
    model: "Model"
    is_polynomial: bool


class Model(ABC):
    """Its methods take x, the values of `parameters`, and an array for each of `columns`."""

    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    is_complex = False

    pointwise = False
    """Whether a row's value depends on that row alone. If not, the model gets all the rows."""

    has_slopes = False
    """Whether `value_and_slopes` is exact. If not, the minimizer takes its own differences."""

    is_vectorized = False
    """Whether the entries of x may be arrays, which broadcast against the columns."""

    graph: Node | None = None
    """The expression, if it is one. Peaks, steps and like terms are recognized in it."""

    optional: frozenset[str] = frozenset()
    """The columns in which an empty cell is NaN to the model, and drops no row."""

    starts: Mapping[str, float] = {}
    """Those that count as the user's own, unless the user gives others."""

    axis: str | None = None
    """The column along which its rows are one curve, whatever the other columns do."""

    folded: frozenset[str] = frozenset()
    """The parameters that mean nothing one by one, such as a spline's. A report sums them up."""

    logarithmic: frozenset[str] = frozenset()
    """The parameters that may span decades. A fit first steps in the logarithms of their sizes."""

    digits: int | None = None
    """The significant digits of its values, if it has fewer than the arithmetic does."""

    @abstractmethod
    def value(self, x: Vector, columns: Columns) -> Any:
        """An array with a number for each row, or one number for all. NaN is undefined."""

    def scored(self, x: Vector, context: Context) -> Any:
        values = self.value(x, context.columns)
        return values[context.scored] if np.ndim(values) else values

    def value_and_slopes(self, x: Vector, columns: Columns, slopes: Matrix) -> Any:
        """The value. Row j of `slopes` receives its derivative by xⱼ."""
        return differences(self, x, columns, slopes)

    def values(self, points: Matrix, columns: Columns, rows: int) -> Matrix:
        """A row of values for each of many trial points. Any failure is NaN."""
        found = np.full((len(points), rows), np.nan, complex if self.is_complex else float)
        for row, x in zip(found, points, strict=True):
            with suppress(Exception):  # a wild guess is ours; a real fault shows in the fit itself
                row[:] = self.value(x, columns)
        return found

    def with_slopes_by(self, indices: Sequence[int]) -> Program | None:
        """A function of arrays of parameters and the columns: the value and these derivatives."""
        return None

    def with_slopes_by_columns(self, indices: tuple[int, ...]) -> Program | None:
        """The same, with the derivatives by these columns."""
        return None

    def components(self, title: str) -> list[Component]:
        """The terms, if it is a sum. `title` is the model as the user wrote it."""
        return []

    def is_pointwise_at(self, x: Vector, columns: Columns) -> bool:
        """Whether some of the rows, in reverse, get the values that they have among all."""
        if self.pointwise or not columns:
            return self.pointwise
        rows = len(columns[0])
        some = np.arange(rows)[::-1][np.arange(rows) % 3 > 0]
        among_all = self.values(x[np.newaxis], columns, rows)[0, some]
        alone = self.values(x[np.newaxis], [column[some] for column in columns], len(some))[0]
        is_known = np.isfinite(among_all).any()
        return bool(is_known and np.allclose(alone, among_all, _SAME, 0, equal_nan=True))

    def between(self, x: Vector, columns: Columns) -> "Model | None":
        """A pointwise model that continues this one between these rows, for a smooth curve.

        None if it has values only at the rows, as a convolution does.
        """
        return self if self.is_pointwise_at(x, columns) else None

    def suited(self, is_complex: bool, pointwise: bool) -> "Model":
        """The model for such data, and for errors in x if `pointwise`, if it can be either way."""
        if pointwise and not self.pointwise:
            raise MerlinError("errors in x need a model whose rows do not depend on one another")
        return self

    def over(self, data: Data) -> "Model":
        """The model for this data set or group, with whatever it takes from whole columns."""
        return self

    def doubts(self, x: Vector, columns: Columns) -> Iterator[str]:
        """Warnings about the model at a fitted point."""
        return iter(())

    def why_undefined(self, x: Vector, columns: Columns) -> str:
        """The cause of a missing value at these rows, if more can be said than that it is NaN."""
        return ""

    def accepts(self, context: Context) -> bool:
        """Whether it can be given all these rows, and not just those that are scored."""
        return True

    def split(self, given: Sequence[Any]) -> Sequence[Any]:
        """The arguments of `Fit.predict` as one for each column."""
        return given


class Surrogate(NamedTuple):
    """A cheap least-squares fit whose minimum lies near that of a costly one."""

    model: Model
    predictors: tuple[Vector, ...]
    y: Vector


class Costly(ABC):
    """A model that is too slow for thousands of trials, and helps the search for starts instead."""

    expensive: frozenset[str]
    """The parameters whose change costs much."""

    @property
    @abstractmethod
    def work(self) -> float:
        """A count of all that it has done so far, in units of about a second."""

    @abstractmethod
    def roughly(self) -> Model:
        """The same model with fewer digits, and quicker."""

    @abstractmethod
    def typical(self, known: Mapping[str, float]) -> Mapping[str, float]:
        """For each parameter, a value that suits the data and the `known` values of others."""

    @abstractmethod
    def surrogate(self) -> Surrogate | None:
        """It has the same parameters, though it may not depend on them all."""


def component_values(parts: Sequence[Component], x: Vector, columns: Columns, rows: int) -> Matrix:
    """A row of values for each component."""
    found: list[Any] = [np.broadcast_to(part.model.value(x, columns), rows) for part in parts]
    return np.reshape(found, (len(parts), rows))


def at_row(model: Model, columns: Columns, row: int) -> str:
    own = zip(model.columns, columns, strict=True)
    return ", ".join(f"{name} = {x[row]:g}" for name, x in own if name not in model.optional)


def differences(
    model: Model, x: Vector, columns: Columns, slopes: Matrix, box: Box | None = None
) -> Any:
    """As `value_and_slopes`, by central differences. The engine searches for any unusual step."""
    here = np.broadcast_to(model.value(x, columns), slopes.shape[1])
    known = np.isfinite(here)
    box = box or Box(np.full(len(x), -np.inf), np.full(len(x), np.inf))
    unit, free = norm(np.abs(here[known])) or 1.0, box.lower < box.upper

    def outputs(point: Vector) -> Any:
        return (model.values(point[np.newaxis], columns, len(here))[0, known] / unit).view(float)

    def sample(points: Sequence[Vector]) -> list[Vector | None]:
        return [one if np.isfinite(one).all() else None for one in map(outputs, points)]

    centre, steps = (here[known] / unit).astype(slopes.dtype).view(float), _STEP * np.abs(x)
    found = Stencils(box, sample).quotients(x, centre, steps, 2, free & (steps > 0))
    changes = (column_norms(found.T) * steps)[free]
    if known.any() and not ((_ORDINARY[0] < changes) & (changes < _ORDINARY[1])).all():
        table = Table.create(x, None, np.c_[box.lower, box.upper])
        with Workspace(Problem(residuals=outputs), table).exploring() as evaluator:
            evaluator.sharpen()
            found[free] = evaluator.linearize(evaluator.best.x).matrix.T
    slopes[:] = 0.0
    slopes[:, known] = unit * found.view(slopes.dtype)
    return here
