"""A Python function as a model. Its arguments are named for columns and parameters."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from merlin.errors import MerlinError, Undefined
from merlin.fitting.data.dataset import DataError
from merlin.fitting.data.naming import Naming
from merlin.fitting.models.draft import Draft, Response, Scope
from merlin.fitting.models.model import Columns, Context, Model
from merlin.fitting.models.roles import columns_among, require_spelling
from merlin.numerics.arrays import Vector

_Argument = inspect.Parameter
Part = str | tuple[int, int]
"""One of several responses in an answer: its key, or its index and the axis of that."""


class Convention(NamedTuple):
    """How a function is called, where its signature does not say.

    `named` are the parameters that the user has named, and `listed` counts starts given in a list;
    either tells what *args stands for. The columns `stacked` along `axis` are its first argument.
    """

    named: Sequence[str] = ()
    listed: int = 0
    stacked: tuple[str, ...] = ()
    axis: int = 0


@dataclass(frozen=True)
class Call:
    """A function with the names of its arguments. The latest answer serves all its responses."""

    function: Callable[..., Any]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    positional: tuple[str, ...]
    stacked_along: int | None = None
    _latest: dict[bytes, Any] = field(default_factory=dict, init=False, compare=False)

    def __call__(self, x: Vector, columns: Columns) -> Any:
        given: dict[str, Any] = dict(zip(self.parameters, x, strict=True))
        if self.stacked_along is None:
            given |= {n: column.copy() for n, column in zip(self.inputs, columns, strict=True)}
        else:
            given[self.inputs[0]] = np.stack(columns, self.stacked_along)
        positional = [given.pop(name) for name in self.positional]
        return self.function(*positional, **given)

    def remembered(self, x: Vector, columns: Columns) -> Any:
        key = b"".join(array.tobytes() for array in (x, *columns))
        if (answer := self._latest.get(key)) is None:
            answer = self(x, columns)
            self._latest.clear()
            self._latest[key] = answer
        return answer


@dataclass(frozen=True)
class FunctionModel(Model):
    """`trial` is a point at which the function may be tried out."""

    call: Call
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    trial: Vector
    starts: Mapping[str, float] = field(default_factory=dict)
    part: Part | None = None
    is_complex: bool = False
    pointwise: bool = False

    def value(self, x: Vector, columns: Columns) -> Any:
        if self.part is None:
            answer = np.asarray(self.call(x, columns))
        elif isinstance(self.part, str):
            answer = np.asarray(self.call.remembered(x, columns)[self.part])
        else:
            answer = np.take(self.call.remembered(x, columns), *self.part)
        rows = len(columns[0]) if columns else answer.size
        if answer.dtype == float and answer.shape == (rows,) and not self.is_complex:
            return answer.copy()  # as most are; what follows takes longer than many a model
        if answer.dtype.kind not in "biufc" or np.squeeze(answer).shape not in ((), (rows,)):
            raise MerlinError(f"the model must return {rows} numbers, not {answer!r:.60}")
        if not self.is_complex:
            answer = np.where(answer.imag == 0, answer.real, np.nan)
        values = answer.astype(complex if self.is_complex else float).ravel()
        return values if len(values) == rows > 1 else values[0]

    def scored(self, x: Vector, context: Context) -> Any:
        """Rows may have been left out because the function cannot take them."""
        try:
            return super().scored(x, context)
        except Exception as error:
            columns = [column[context.scored] for column in context.columns]
            if isinstance(error, Undefined) or not self.is_pointwise_at(x, columns):
                raise
            return self.value(x, columns)

    def suited(self, is_complex: bool, pointwise: bool) -> "FunctionModel":
        return replace(self, is_complex=is_complex, pointwise=pointwise)

    def accepts(self, context: Context) -> bool:
        with np.errstate(all="ignore"), suppress(Exception):
            self.scored(self.trial, context)
            return True
        columns = [column[context.scored] for column in context.columns]
        return bool(np.isnan(self.values(self.trial[np.newaxis], columns, len(columns[0]))).all())

    def split(self, given: Sequence[Any]) -> Sequence[Any]:
        axis = self.call.stacked_along
        if axis is None or len(given) != 1 or hasattr(given[0], "keys"):
            return given
        return list(np.moveaxis(np.asarray(given[0]), -axis, 0))


def _parts(answer: Any, rows: int) -> list[Part]:
    """None for a single response. Several are a mapping by name, or a sequence or matrix."""
    if hasattr(answer, "keys") and not hasattr(answer, "dtype"):
        return list(answer)
    shape = np.shape(answer)
    if len(shape) != 2 or rows not in shape or 1 in shape:
        return []
    axis = int(shape[1] != rows)
    return [(k, axis) for k in range(shape[axis])]


class FunctionDraft(Draft):
    def __init__(self, function: Callable[..., Any], convention: Convention) -> None:
        self._function, self._convention = function, convention
        self._declared = _arguments(function, convention)
        self.fitted, self.names = ["y"], list(self._declared)

    def as_density(self, scope: Scope) -> Response:
        name, numeric = self.names[0], scope.naming.numeric
        index = scope.naming.find(name)
        if index is None and len(numeric) != 1:
            raise DataError(scope.naming.not_found(name))
        index = numeric[0] if index is None else index
        return self._response(scope, (name,), {name: index})._replace(left=index)

    def responses(self, scope: Scope) -> list[Response]:
        whole = self._response(scope, *self._inputs(scope))
        model = cast(FunctionModel, whole.model)
        return [
            whole._replace(model=replace(model, part=part), left=column)
            for part, column in _measured(model, whole.predictors, scope).items()
        ]

    def _response(
        self, scope: Scope, inputs: tuple[str, ...], predictors: Mapping[str, int]
    ) -> Response:
        names, starts = [], {}
        for name, argument in self._declared.items():
            default = argument.default
            is_start = isinstance(default, numbers.Real) and not isinstance(default, bool)
            if is_start and name not in inputs:
                starts[name] = float(default)
            if is_start or default is argument.empty or name in (*inputs, *scope.parameters):
                names.append(name)  # any other is an option of the function's
        if not (parameters := tuple(name for name in names if name not in inputs)):
            raise MerlinError("the model has no parameter; write it as model(x, a, b, ...)")
        kinds = {name: self._declared[name].kind for name in names}
        by_place = _Argument.POSITIONAL_ONLY in kinds.values()
        positional = tuple(n for n in names if by_place and kinds[n] != _Argument.KEYWORD_ONLY)
        axis = self._convention.axis if self._convention.stacked else None
        call = Call(self._function, parameters, inputs, positional, axis)
        trial = _trial(parameters, starts, scope)
        model = FunctionModel(call, parameters, tuple(predictors), trial, starts)
        title = f"{getattr(self._function, '__name__', 'model')}({', '.join(names)})"
        return Response(title, model, predictors)

    def _inputs(self, scope: Scope) -> tuple[tuple[str, ...], dict[str, int]]:
        """The arguments that are data, and the columns that they get."""
        naming, names = scope.naming, self.names
        defaulted = (n for n, one in self._declared.items() if one.default is not one.empty)
        started = {n for n in defaulted if n != names[0] and not naming.matches(n)}
        started.update(scope.parameters)
        if stacked := self._convention.stacked:
            return tuple(names[:1]), naming.resolve(stacked)
        columns = columns_among(naming, names, ["y"] * ("y" not in names), started)
        predictors = {n: k for n, k in columns.items() if n in names and n not in started}
        if not predictors and names and names[0] not in started:
            predictors = {names[0]: _first_argument(naming, names[0])}
        else:
            require_spelling(naming, predictors, names[:1])
        return tuple(predictors), predictors


def _first_argument(naming: Naming, name: str) -> int:
    index = naming.find("x")
    if (index := naming.implied_x if index is None else index) is None:
        raise DataError(f"the model uses no column: {naming.not_found(name)}")
    return index


def _measured(
    model: FunctionModel, predictors: Mapping[str, int], scope: Scope
) -> dict[Part | None, int | None]:
    """The column for each part of the answer. If several could be meant, one call finds out."""
    naming, parts = scope.naming, list[Part]()
    others = [k for k in naming.numeric if k not in (*predictors.values(), *scope.taken)]
    if predictors and others and (len(others) > 1 or naming.find("y") is None):
        columns = [naming.column(k).values for k in predictors.values()]
        known = np.isfinite(columns).all(axis=0)
        columns = [column[known] for column in columns]
        with suppress(Exception), np.errstate(all="ignore"):  # the fit itself shows a real fault
            parts = _parts(model.call(model.trial, columns), len(columns[0]))
    if not parts:
        return {None: None}
    if all(isinstance(part, str) for part in parts):
        names = list(map(str, parts))
        if not (found := naming.resolve(names)):
            raise DataError(f"none of the model's results is fitted: {naming.not_found(names[0])}")
        return {name: found[name] for name in names if name in found}
    if len(parts) != len(others):
        raise DataError(
            f"the model returns {len(parts)} responses, but the data have {len(others)} other "
            f"columns ({', '.join(map(naming.name, others[:12]))}); return a dictionary that "
            "names the column of each"
        )
    return dict(zip(parts, others, strict=True))


def _trial(parameters: Sequence[str], defaults: Mapping[str, float], scope: Scope) -> Vector:
    starts, whole_line = {**defaults, **scope.starts}, (-math.inf, math.inf)
    return np.array(
        [np.clip(starts.get(n, 1.0), *scope.bounds.get(n, whole_line)) for n in parameters]
    )


def _arguments(function: Callable[..., Any], convention: Convention) -> dict[str, _Argument]:
    """The function's named arguments, and those that its *args or **kwargs stand for."""
    try:
        declared = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise MerlinError("the model must be a function with named arguments") from None
    found = {p.name: p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    for rest in [p for p in declared if p.name not in found][:1]:
        names = convention.named
        kind: Any = _Argument.KEYWORD_ONLY
        if rest.kind == rest.VAR_POSITIONAL:
            kind, count = _Argument.POSITIONAL_ONLY, convention.listed - (len(found) - 1)
            names = [f"{rest.name}{k}" for k in range(count)] if convention.listed else names
            if len(found) < 2 and not names:
                raise MerlinError(f"give starts, which say how many parameters *{rest.name} holds")
        found |= {name: _Argument("_", kind) for name in names if name not in found}
    return found
