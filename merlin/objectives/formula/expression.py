"""An expression as a function of its parameters and its data, with exact derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import Node
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import TO_REAL, Formula

_STEP = 2.0**-26


class Expression:
    """The right side of a formula. Each name in it is one of `parameters` or of `columns`."""

    takes_whole_columns = False

    def __init__(
        self,
        formula: Formula,
        parameters: Sequence[str],
        columns: Sequence[str] = (),
        may_be_complex: bool = False,
    ) -> None:
        if not self.takes_whole_columns:
            formula.refuse_column_functions()
        self.is_complex = formula.right.is_complex
        if self.is_complex and not may_be_complex:
            raise formula.error(f"this must be a real number; {TO_REAL}")
        self.formula, self.parameters, self.columns = formula, tuple(parameters), tuple(columns)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.formula, self.parameters, self.columns, self.is_complex)

    def value(self, x: Any, columns: Sequence[Vector] = ()) -> Any:
        """The value, in the shape to which the entries of x and the columns broadcast."""
        with np.errstate(all="ignore"):
            return self._value([*x, *columns])[0]

    def gradient(self, x: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return np.array(self._with_slopes(list(x))[1:], float)

    def hessian(self, x: Vector) -> Matrix:
        """The lower triangle of the second derivatives."""
        lower = np.zeros((len(x), len(x)))
        with np.errstate(all="ignore"):
            lower[np.tril_indices(len(x))] = self._curvatures(list(x))
        return lower

    def value_and_slopes(self, x: Vector, columns: Sequence[Vector], slopes: Matrix) -> Any:
        """The value at each row of the columns. Row j of `slopes` receives its derivative by xⱼ."""
        with np.errstate(all="ignore"):
            value, *found = self._with_slopes([*x, *columns])
            for row, slope in zip(slopes, found, strict=True):
                row[:] = slope
            for j in np.flatnonzero(~np.isfinite(slopes.sum(axis=1))):
                rows = np.flatnonzero(~np.isfinite(slopes[j]))
                found = self._difference(x, int(j), columns)
                slopes[j, rows] = np.broadcast_to(found, slopes[j].shape)[rows]
        return value

    def with_slopes_by(self, indices: Sequence[int]) -> Program:
        """A function from the parameters and columns to the value and these derivatives."""
        return self._program([self.formula.right, *(self._slopes[j] for j in indices)])

    def with_slopes_by_columns(self, indices: Sequence[int]) -> Program:
        """The same, with the derivatives by these columns."""
        root = self.formula.right
        return self._program([root, *(derivative(root, self.columns[j]) for j in indices)])

    def _difference(self, x: Vector, j: int, columns: Sequence[Vector]) -> Any:
        """The slope where the chain rule met 0·∞, as that of x^b does at x = 0.

        The value there seldom depends on the parameter at all, and then this is exact too.
        """
        step = np.zeros(np.shape(x))
        step[j] = _STEP * np.where(x[j] != 0, np.abs(x[j]), 1.0)
        here, ahead, behind = (self.value(x + side * step, columns) for side in (0, 1, -1))
        return np.where(np.isfinite(ahead), ahead - here, here - behind) / step[j]

    def _program(self, outputs: Sequence[Node]) -> Program:
        return Program(outputs, self.parameters + self.columns)

    @cached_property
    def _slopes(self) -> list[Node]:
        return [derivative(self.formula.right, label) for label in self.parameters]

    @cached_property
    def _value(self) -> Program:
        return self._program([self.formula.right])

    @cached_property
    def _with_slopes(self) -> Program:
        return self._program([self.formula.right, *self._slopes])

    @cached_property
    def _curvatures(self) -> Program:
        pairs = zip(*np.tril_indices(len(self.parameters)), strict=True)
        return self._program([derivative(self._slopes[i], self.parameters[j]) for i, j in pairs])
