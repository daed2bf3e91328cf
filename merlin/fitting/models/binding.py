"""Binding a model to a data set: which columns it uses, which rows, and their uncertainties."""

import inspect
import numbers
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from merlin.errors import MerlinError
from merlin.fitting.data import doubts
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import Column, DataError, Dataset
from merlin.fitting.data.naming import Naming
from merlin.fitting.data.selection import Range, Selection
from merlin.fitting.models.kinds.choice import Scatter
from merlin.fitting.models.kinds.errors_in_x import ErrorsInX
from merlin.fitting.models.kinds.row_values import Rows, RowValues
from merlin.fitting.models.model import FunctionModel, Model, arguments
from merlin.fitting.models.roles import Role, columns_among, doubts_about, role_of
from merlin.fitting.models.series import Series
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.syntax import TO_REAL, Formula, parse

_SMALLEST = 1e-145  # the squares of smaller data's residuals would underflow
_LIKE_THE_UNIT = ("i", "j", "I", "J")
_THE_UNIT = "the imaginary unit is written 1j"

Divider = Callable[[Selection], Series | None]


@dataclass(frozen=True)
class Source:
    """A data set, with the choice of its uncertainties and its rows.

    `selection` has the rows that a condition or a group leaves, and serves for one binding.
    """

    dataset: Dataset
    columns: Sequence[str] | None
    scatter: Scatter
    ranges: tuple[Range, ...] = ()
    excluded: tuple[Range, ...] = ()
    selection: Selection | None = None

    @property
    def auxiliary(self) -> dict[str, Formula]:
        """The names that σ and the like use, each with a formula in which it stands."""
        return {name: one for one in self.scatter.formulas(self.dataset) for name in one.places}


def bind(model: str | Callable[..., Any], source: Source, started: Collection[str]) -> Series:
    """`started` has the names that are surely parameters."""
    return _binding(model, source, started).series()


def divider(model: str | Callable[..., Any], source: Source, started: Collection[str]) -> Divider:
    """Reads the columns once for all the groups into which the source's rows fall.

    The result gives what `bind` would for a group, or None if it must be bound on its own, as one
    with a fault or with rows to leave out must.
    """
    try:
        return _binding(model, source, started).divider()
    except MerlinError:
        return lambda group: None


def _binding(
    model: str | Callable[..., Any], source: Source, started: Collection[str]
) -> "_Binding":
    if callable(model):
        return _FunctionBinding(model, source, started)
    if not isinstance(model, str):
        raise MerlinError(f"a model is a formula or a function, not {model!r:.40}")
    return _FormulaBinding(parse(model), source, started)


class _Binding:
    """What formulas and functions share: the response, σ, and the choice of rows."""

    title: str
    model: Model
    left: Formula | None = None

    def __init__(self, source: Source, names: Sequence[str]) -> None:
        self.source, self.auxiliary = source, source.auxiliary
        self.selection = source.selection or Selection(
            naming_for(source.dataset, [*names, *self.auxiliary], source.columns)
        )
        self.naming, self.rows = self.selection.naming, Rows(self.selection)
        self.predictors: dict[str, int] = {}
        self.measured: dict[str, int] = {}
        self.defaults: dict[str, float] = {}
        self.notes = list(self.naming.dataset.notes)

    def series(self) -> Series:
        y, sigma, of_its_kind = self._read()
        series = self._series_of(self.selection, y, sigma, self._columns.values())
        return self._checked(of_its_kind(series)) if of_its_kind else series

    def divider(self) -> Divider:
        y, sigma, of_its_kind = self._read()
        marked = [
            k for k in self._columns.values() if doubts.has_markers(self.rows.column(k).values)
        ]

        def series_of(group: Selection) -> Series | None:
            if of_its_kind or not self.selection.includes(group):
                return None
            return self._series_of(group, y, sigma, marked)

        return series_of

    def _read(self) -> tuple[RowValues, Vector | None, Callable[[Series], Series] | None]:
        """y and σ at all rows. Those that cannot be used are left out of the selection."""
        selection, scatter = self.selection, self.source.scatter
        first = next(iter(self.predictors.values()), None)
        selection.restrict(self.source.ranges, self.source.excluded, first)
        for name, index in self.predictors.items():
            selection.require_numbers(name, self.naming.column(index))
        y = self._response()
        scatter.check(np.iscomplexobj(y.values))
        self._match_model(y)
        return y, self._sigma(y), scatter.kind(self.rows, y, list(self.predictors))

    def _series_of(
        self, selection: Selection, y: RowValues, sigma: Vector | None, suspects: Collection[int]
    ) -> Series:
        """`suspects` are the columns in which to look for markers of missing values."""
        account, by_modulus = selection.account(), self.source.scatter.by_modulus
        _require_squarable(y.name, measured := selection.take(y.values), sigma)
        return Series(
            self.title,
            self.model,
            tuple(map(selection.take, self._predictor_values)),
            measured,
            None if sigma is None else selection.take(sigma),
            (y.name, *self._predictor_labels),
            account,
            (*self.notes, *self._doubts(selection, suspects), *selection.doubts()),
            self.defaults,
            self._roles,
            relative=by_modulus,
            scatter={"weights": "modulus"} if by_modulus else {},
        )

    @cached_property
    def _columns(self) -> dict[str, int]:
        return self.measured | self.predictors

    @cached_property
    def _predictor_values(self) -> list[Vector]:
        return [self.naming.column(k).values for k in self.predictors.values()]

    @cached_property
    def _predictor_labels(self) -> list[str]:
        return list(map(self.naming.label, self.predictors.values()))

    @cached_property
    def _roles(self) -> tuple[Role, ...]:
        columns = (self._columns | self._auxiliary_columns).items()
        return tuple(role_of(n, k, self.naming, self.rows.column(k).remark) for n, k in columns)

    def _checked(self, series: Series) -> Series:
        names = list(self.predictors)
        for j in series.sigma_x if isinstance(series, ErrorsInX) else ():
            if names[j] in self.measured:
                raise MerlinError(
                    f"{names[j]} has errors, so it cannot be on the left side too; "
                    "solve the formula for the measured y"
                )
        return series

    @property
    def _auxiliary_columns(self) -> dict[str, int]:
        return {name: self.rows.index(formula, name) for name, formula in self.auxiliary.items()}

    def _doubts(self, selection: Selection, suspects: Collection[int]) -> Iterator[str]:
        for index, (name, column) in self._named_columns.items():
            if index in suspects:
                yield from doubts.of_column(name, selection.take(column.values))
            if column.caution:
                yield f"{name} {column.caution}"
        yield from self._doubts_of_x

    @cached_property
    def _named_columns(self) -> dict[int, tuple[str, Column]]:
        return {k: (self.naming.name(k), self.rows.column(k)) for k in self._columns.values()}

    @cached_property
    def _doubts_of_x(self) -> list[str]:
        naming = self.naming
        return [
            doubt
            for name, index in self.predictors.items()
            if not naming.matches(name, any_case=True) or (name == "x" and naming.header is None)
            for doubt in doubts.of_x(naming, index)
        ]

    def _response(self) -> RowValues:
        if self.left is None:
            index = self._implied_response()
            self.measured = {self.naming.name(index): index}
            return RowValues(self.rows.at(index), self.naming.label(index))
        values = self.rows.computed(self.left)
        self.measured = {name: self.rows.index(self.left, name) for name in self.left.places}
        if self.left.right.op == "name":
            return RowValues(values, self.naming.label(self.measured[self.left.right.label]))
        self.selection.drop(~np.isfinite(values), f"{self.left.text} is undefined", suspect=True)
        return RowValues(values, self.left.text)

    def _implied_response(self) -> int:
        naming = self.naming
        taken = {*self.predictors.values(), *self._auxiliary_columns.values()}
        if (y := naming.find("y")) is not None and y not in self.predictors.values():
            return y
        others = [k for k in naming.numeric if k not in taken]
        if len(others) != 1:
            raise DataError(f"name what is fitted, as in `y = ...`: {naming.absence('y')}")
        return others[0]

    def _match_model(self, y: RowValues) -> None:
        """Complex data need a complex model, and real data a real one."""
        model, is_complex = self.model, np.iscomplexobj(y.values)
        if isinstance(model, FunctionModel):
            self.model = replace(model, is_complex=is_complex)
        elif is_complex and not model.is_complex:
            raise model.formula.error(
                f"{y.name} holds complex numbers, but the model is real; {_THE_UNIT}"
            )
        elif model.is_complex and not is_complex:
            raise model.formula.error(
                f"the model is complex, but {y.name} is real; fit both parts, as in "
                f"Re + 1j*Im = ..., or take one real number: {TO_REAL}"
            )

    def _sigma(self, y: RowValues) -> Vector | None:
        sigma = self.source.scatter.read_sigma(self.rows, y)
        if sigma is None:
            return None
        is_column = (
            isinstance(self.source.scatter.sigma, str) and parse(sigma.name).right.op == "name"
        )
        left = self.left and self.left.right
        if left and is_column and left.op != "name" and not left.is_complex:
            self.notes.append(
                f"{sigma.name} is taken as the uncertainty of {y.name}; if it is that of the "
                "column itself, give a formula for sigma that converts it"
            )
        return np.asarray(sigma.values)


@lru_cache(maxsize=8)
def _expression(text: str, parameters: tuple[str, ...], columns: tuple[str, ...]) -> Expression:
    """One for all the groups of a fit, so that it is compiled and differentiated once."""
    return Expression(parse(text), parameters, columns, may_be_complex=True)


class _FormulaBinding(_Binding):
    def __init__(self, formula: Formula, source: Source, started: Collection[str]) -> None:
        names = list(formula.places)
        super().__init__(source, names if formula.left else ["y", *names])
        self.title = formula.text
        on_left = formula.left.names if formula.left else frozenset()
        if formula.left is not None and not on_left:
            raise formula.error("the left side must use a column")
        used = [name for name in names if name in formula.right.names]
        quoted = {name for name in names if f"`{name}`" in formula.text}
        fitted = [name for name in names if name in on_left] or ["y"] * ("y" not in used)
        columns = columns_among(self.naming, used, fitted, started, quoted)
        for name in names:
            if name in on_left and name not in columns:
                also = "; parameters belong on the right" if on_left & set(columns) else ""
                also = f"; {_THE_UNIT}" if name in _LIKE_THE_UNIT else also
                raise formula.error(self.naming.absence(name) + also, name)
            if name in columns and name in started:
                raise formula.error(f"{name} is a column, so it cannot be a parameter too", name)
        self.predictors = {name: columns[name] for name in used if name in columns}
        parameters = [name for name in used if name not in columns]
        response = {name: columns[name] for name in fitted if name in columns}
        self.notes += doubts_about(
            self.naming, self.predictors, response, parameters, {*quoted, *started}
        )
        self.left = parse(formula.left_text) if formula.left else None
        self.model = _expression(formula.text, tuple(parameters), tuple(self.predictors))
        self.notes += [
            f"{name} is taken as a parameter; {_THE_UNIT}"
            for name in parameters
            if self.model.is_complex and name in _LIKE_THE_UNIT[:2] and name not in started
        ]
        self._check_roles(formula, parameters, started)
        self.notes += self._meant_as_distribution(formula)

    def _meant_as_distribution(self, formula: Formula) -> Iterator[str]:
        """In `h ~ normal` and `h ~ gaussian(x, m, s)`, ~ means =, with no column to fit against."""
        uses_data = any(k != self.naming.row_index for k in self.predictors.values())
        if formula.has_tilde and not (formula.is_distribution or uses_data):
            left = formula.left_text.strip()
            yield (
                f"this is not a fit of the distribution of {left}; for that, {left} must stand "
                f"on both sides, as in {left} ~ gaussian({left}, m, s)"
            )

    def _check_roles(
        self, formula: Formula, parameters: list[str], started: Collection[str]
    ) -> None:
        naming = self.naming
        if not parameters:
            listed = ", ".join(self.predictors) or "none"
            raise formula.error(f"the model has no parameter: its names are all columns ({listed})")
        unstarted = [name for name in parameters if name not in started]
        if not self.predictors and len(parameters) > 1 and unstarted:
            likely = [n for n in unstarted if "did you mean" in naming.absence(n)]
            likely = [n for n in unstarted if n in ("x", "t")] + likely + unstarted[::-1]
            if len(likely) == len(unstarted) > 1:  # nothing points to one of them
                absent = naming.absence(likely[0]).partition(" is not ")[2]
                names = ", ".join(unstarted)
                raise formula.error(f"the model uses no column: none of {names} is {absent}")
            raise formula.error(f"the model uses no column: {naming.absence(likely[0])}", likely[0])


class _FunctionBinding(_Binding):
    def __init__(
        self, function: Callable[..., Any], source: Source, started: Collection[str]
    ) -> None:
        declared = arguments(function, list(started))
        names = list(declared)
        super().__init__(source, [*names, "y"])
        columns = columns_among(self.naming, names, ["y"] * ("y" not in names), started)
        self.predictors = {
            name: k for name, k in columns.items() if name in names and name not in started
        }
        if not self.predictors and names and names[0] not in started:
            self.predictors = {names[0]: self._first_argument(self.naming, names[0])}
        for name, argument in declared.items():
            if name in self.predictors or argument.default is argument.empty:
                continue
            if isinstance(argument.default, numbers.Real) and not isinstance(
                argument.default, bool
            ):
                self.defaults[name] = float(argument.default)
            elif name not in started:
                names.remove(name)  # an option of the function's, and no parameter
        parameters = tuple(name for name in names if name not in self.predictors)
        if not parameters:
            raise MerlinError("the model has no parameter; write it as model(x, a, b, ...)")
        by_place = any(p.kind == p.POSITIONAL_ONLY for p in declared.values())
        positional = tuple(
            n for n in names if by_place and declared[n].kind != inspect.Parameter.KEYWORD_ONLY
        )
        self.model = FunctionModel(function, parameters, tuple(self.predictors), positional)
        self.title = f"{getattr(function, '__name__', 'model')}({', '.join(names)})"

    @staticmethod
    def _first_argument(naming: Naming, name: str) -> int:
        index = naming.find("x")
        if (index := naming.implied_x if index is None else index) is None:
            raise DataError(f"the model uses no column: {naming.absence(name)}")
        return index


def _require_squarable(label: str, y: Vector, sigma: Vector | None) -> None:
    if sigma is not None or abs(y[0]) >= _SMALLEST:
        return
    if 0 < (size := np.abs(y).max()) < _SMALLEST:
        raise DataError(
            f"{label} is at most {size:g}, too small to square; rescale it or give sigma"
        )
