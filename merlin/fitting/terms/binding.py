"""Binding a response to a data set: the rows that it uses, their values and their likelihood."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from merlin.errors import MerlinError
from merlin.fitting.data import doubts
from merlin.fitting.data.dataset import Column, DataError
from merlin.fitting.data.selection import Range, Selection
from merlin.fitting.likelihoods.choice import ErrorModel
from merlin.fitting.likelihoods.row_values import ColumnReader, RowValues
from merlin.fitting.models.draft import Response
from merlin.fitting.models.formula import THE_UNIT
from merlin.fitting.models.model import Context, Data, Model
from merlin.fitting.models.roles import Role, role_of
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Vector
from merlin.objectives.formula.syntax import Formula

_SMALLEST = 1e-145  # the squares of smaller data's residuals would underflow


@dataclass(frozen=True)
class Source:
    """What the user says of one response's rows. The `known` names are surely parameters."""

    scatter: ErrorModel
    known: Collection[str]
    ranges: tuple[Range, ...] = ()
    excluded: tuple[Range, ...] = ()


class Binding:
    """Making one reads the columns, and leaves the rows that cannot be used out of `selection`."""

    def __init__(self, response: Response, source: Source, selection: Selection) -> None:
        self.response, self.source, self.selection = response, source, selection
        self.naming, self._reader = selection.naming, ColumnReader(selection)
        self._predictors, self._measured = response.predictors, dict[str, int]()
        self._notes = [*self.naming.dataset.notes, *response.notes]
        first = next(iter(self._predictors.values()), None)
        selection.restrict(source.ranges, source.excluded, first)
        for name, index in self._predictors.items():
            if name not in response.model.optional:
                selection.require_numbers(name, self.naming.column(index))
        y, spec = self._response(), source.scatter.spec
        self._model = response.model.suited(np.iscomplexobj(y.values), spec.sigma_x is not None)
        self._require_match(y)
        self._likelihood = source.scatter.read(self._reader, y, self._model, source.known)
        self._notes += self._doubts_of_sigma(y)

    def term(self, rows: Selection | None = None, pool: Indices | None = None) -> Term:
        """Of some of the selected rows, or of all. A model that needs them gets those in `pool`,
        which has the whole group before any condition chose among it."""
        rows = rows or self.selection
        account, observed = rows.account(), self._likelihood(rows)
        for name in self._predictors.keys() & self._measured.keys():
            if observed.likelihood.x_errors(list(self._predictors).index(name)) is not None:
                raise MerlinError(
                    f"{name} has errors, so it cannot be on the left side too; "
                    "solve the formula for the measured y"
                )
        if abs(observed.y[0]) < _SMALLEST and not observed.likelihood.knows_errors:
            _require_squarable(observed.label, observed.y)
        numbers = np.arange(len(self.naming.dataset)) if self._needs_pool else np.zeros(0, int)
        pool = numbers if pool is None else pool
        model, context, doubts_of_context = self._model, None, list[str]()
        if self._needs_pool:
            model = model.over(self._data(scored := rows.take(numbers), pool))
            context, doubts_of_context = self._context(model, scored, pool)
        notes = (*self._notes, *self._doubts(rows), *observed.notes, *doubts_of_context)
        return Term(
            model,
            tuple(map(rows.take, self._predictor_values)),
            observed.y,
            observed.likelihood,
            self.response.title,
            (observed.label, *self._predictor_labels),
            account,
            notes,
            self._roles,
            self.response.definitions,
            dict(observed.described),
            context=context,
        )

    @property
    def _needs_pool(self) -> bool:
        return bool(self.response.whole) or not self._model.pointwise

    def _data(self, scored: Indices, pool: Indices) -> Data:
        named = {**self._predictors, **self.response.whole}
        columns = {name: self.naming.column(k).values[pool] for name, k in named.items()}
        return Data(columns, np.searchsorted(pool, scored))

    def _context(
        self, model: Model, scored: Indices, pool: Indices
    ) -> tuple[Context | None, list[str]]:
        if model.pointwise or not self._predictors:
            return None, []
        for name, values in zip(self._predictors, self._predictor_values, strict=True):
            pool = pool if name in model.optional else pool[np.isfinite(values[pool])]
        if len(scored) == len(pool):
            return None, []
        context = Context(
            tuple(values[pool] for values in self._predictor_values), np.searchsorted(pool, scored)
        )
        if model.accepts(context):
            return context, []
        return None, ["the model fails on all the rows, so it gets only those that are fitted"]

    @cached_property
    def _columns(self) -> dict[str, int]:
        return self._measured | dict(self._predictors)

    @cached_property
    def _predictor_values(self) -> list[Vector]:
        return [self.naming.column(k).values for k in self._predictors.values()]

    @cached_property
    def _predictor_labels(self) -> list[str]:
        return list(map(self.naming.label, self._predictors.values()))

    @cached_property
    def _roles(self) -> tuple[Role, ...]:
        columns = {**self._columns, **self.response.whole, **self._auxiliary}.items()
        return tuple(role_of(n, k, self.naming, self._reader.column(k).remark) for n, k in columns)

    @cached_property
    def _auxiliary(self) -> Mapping[str, int]:
        """The columns that σ and the like use."""
        scatter, known = self.source.scatter, {*self.source.known, *self.response.model.parameters}
        unknowns = scatter.unknowns(self.naming, known)
        return {
            name: self._reader.index(formula, name)
            for formula in scatter.formulas(self.naming.dataset)
            for name in formula.places
            if name not in unknowns
        }

    def _doubts(self, rows: Selection) -> Iterator[str]:
        for name, column, has_markers in self._named_columns:
            if has_markers or rows is self.selection:
                yield from doubts.of_column(name, rows.take(column.values))
            if column.caution:
                yield f"{name} {column.caution}"
        yield from self._doubts_of_x
        yield from rows.doubts()

    @cached_property
    def _named_columns(self) -> list[tuple[str, Column, bool]]:
        columns = {k: self._reader.column(k) for k in self._columns.values()}
        return [(self.naming.name(k), c, doubts.has_markers(c.values)) for k, c in columns.items()]

    @cached_property
    def _doubts_of_x(self) -> list[str]:
        naming = self.naming
        return [
            doubt
            for name, index in self._predictors.items()
            if not naming.matches(name, any_case=True) or (name == "x" and naming.header is None)
            for doubt in doubts.of_x(naming, index)
        ]

    def _response(self) -> RowValues:
        left, reader = self.response.left, self._reader
        if isinstance(left, Formula):
            self._measured = {name: reader.index(left, name) for name in left.places}
        else:
            index = self._implied_response() if left is None else left
            self._measured = {self.naming.name(index): index}
        sides = self._censoring()
        if not isinstance(left, Formula) or left.right.op == "name":
            ((name, index),) = self._measured.items()
            return RowValues(reader.at(index, name), self.naming.label(index), sides.get(name))
        values = reader.computed(left)
        self.selection.drop(~np.isfinite(values), f"{left.text} is undefined", suspect=True)
        turned = [side * np.sign(reader.slope(left, name)) for name, side in sides.items()]
        if len(turned) > 1:
            raise MerlinError("only one column of the left side may have censored readings")
        return RowValues(values, left.text, *turned)

    def _censoring(self) -> dict[str, Vector]:
        """With the option, each limit becomes its row's value, and the result has its side."""
        found = {}
        for name, index in self._measured.items():
            if (limits := self._reader.column(index).limits()) is None:
                continue
            below, above = map(np.isfinite, limits)
            if self.source.scatter.spec.censored:
                self._reader.fill(index, np.fmin(*limits))
                found[name] = above * 1.0 - below
            elif count := np.count_nonzero(self.selection.take(below | above)):
                self._notes.append(
                    f"{name} has readings beyond a limit ({count:,}), and leaving them out biases "
                    "the fit; --censored uses them"
                )
        return found

    def _implied_response(self) -> int:
        naming = self.naming
        taken = {*self._predictors.values(), *self._auxiliary.values()}
        if (y := naming.find("y")) is not None and y not in self._predictors.values():
            return y
        others = [k for k in naming.numeric if k not in taken]
        if len(others) != 1:
            raise DataError(f"name what is fitted, as in `y = ...`: {naming.not_found('y')}")
        return others[0]

    def _require_match(self, y: RowValues) -> None:
        """Complex data need a complex model, and real data a real one."""
        if self._model.is_complex == np.iscomplexobj(y.values):
            return
        if not self._model.is_complex:
            raise MerlinError(f"{y.name} holds complex numbers, but the model is real; {THE_UNIT}")
        raise MerlinError(
            f"the model is complex, but {y.name} is real; fit both parts, as in "
            "Re + 1j*Im = ..., or take one real number with real(), imag(), abs() or arg()"
        )

    def _doubts_of_sigma(self, y: RowValues) -> Iterator[str]:
        left, sigma = self.response.left, self.source.scatter.spec.sigma
        if not isinstance(left, Formula) or left.right.op == "name" or left.right.is_complex:
            return
        formula = next(self.source.scatter.formulas(self.naming.dataset), None)
        is_name = isinstance(sigma, str) and formula and formula.right.op == "name"
        if formula and is_name and formula.right.label in self._auxiliary:
            yield (
                f"{formula.text} is taken as the uncertainty of {y.name}; if it is that of the "
                "column itself, give a formula for sigma that converts it"
            )


def _require_squarable(label: str, y: Vector) -> None:
    if 0 < (size := np.abs(y).max()) < _SMALLEST:
        raise DataError(
            f"{label} is at most {size:g}, too small to square; rescale it or give sigma"
        )
