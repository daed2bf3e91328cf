"""A model gives the expected value at each row: from a formula, or from a Python function."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from merlin.errors import MerlinError
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.expression import Expression


@dataclass(frozen=True)
class FunctionModel:
    """A function that takes its columns and its parameters as named arguments.

    Unless it is known to work `row_by_row` it sees whole columns, since a row's value may depend on
    the others, as in a convolution.
    """

    function: Callable[..., Any]
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    positional: tuple[str, ...]
    is_complex: bool = False
    row_by_row: bool = False

    def value(self, x: Vector, columns: Sequence[Vector]) -> Any:
        given: dict[str, Any] = dict(zip(self.parameters, x, strict=True))
        given |= {name: column.copy() for name, column in zip(self.columns, columns, strict=True)}
        answer = np.asarray(self.function(*(given.pop(n) for n in self.positional), **given))
        rows = len(columns[0]) if columns else answer.size
        if answer.dtype == float and answer.shape == (rows,) and not self.is_complex:
            return answer.copy()  # as most are; what follows takes longer than many a model
        if answer.dtype.kind not in "biufc" or np.squeeze(answer).shape not in ((), (rows,)):
            raise MerlinError(f"the model must return {rows} numbers, not {answer!r:.60}")
        if self.is_complex:
            return answer.astype(complex).ravel()
        return np.where(answer.imag == 0, answer.real, np.nan).astype(float).ravel()


Model = Expression | FunctionModel


def arguments(function: Callable[..., Any], extra: Sequence[str]) -> dict[str, inspect.Parameter]:
    """The function's named arguments. `extra` names stand in for its *args or **kwargs."""
    try:
        declared = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise MerlinError("the model must be a function with named arguments") from None
    found = {p.name: p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    for p in [p for p in declared if p.name not in found][:1]:
        kind = p.POSITIONAL_ONLY if p.kind == p.VAR_POSITIONAL else p.KEYWORD_ONLY
        found |= {name: inspect.Parameter("_", kind) for name in extra if name not in found}
    return found


def curves(model: Model, points: Matrix, columns: Sequence[Vector], rows: int) -> Matrix:
    """The model's values for many trial points, a row for each. Any failure is NaN."""
    found = np.full((len(points), rows), np.nan, complex if model.is_complex else float)
    if isinstance(model, Expression):
        found[:] = model.value(points.T[:, :, np.newaxis], columns)
        return found
    for row, x in zip(found, points, strict=True):
        with suppress(Exception):  # a wild guess is our doing; a real fault shows in the fit itself
            row[:] = model.value(x, columns)
    return found
