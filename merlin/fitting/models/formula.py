"""A formula as a model: pointwise, with exact derivatives, and with a structure to recognize."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from merlin.errors import suggestion
from merlin.fitting.data.naming import Naming
from merlin.fitting.models.draft import DENSITY_EXAMPLE, Draft, Response, Scope
from merlin.fitting.models.measured import Summaries, axis_among, with_convolutions
from merlin.fitting.models.model import Columns, Component, Data, Model, at_row
from merlin.fitting.models.poles import Divisor, divisors, doubts_of_poles
from merlin.fitting.models.roles import columns_among, doubts_about, require_spelling
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.definitions import (
    COEFFICIENT,
    Definitions,
    summands,
    with_coefficients,
)
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.graph import Node, constant, in_order, names_of, substitute
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.roots import Roots
from merlin.objectives.formula.syntax import FIT, Formula, normalized, parse

THE_UNIT = "the imaginary unit is written 1j"
ONLY_IN_SIGMA = f"{FIT} is the model's own value, which only sigma may use"
_LIKE_THE_UNIT = ("i", "j", "I", "J")


class FormulaModel(Expression, Model):
    pointwise = has_slopes = is_vectorized = True
    graph: Node

    def __init__(
        self,
        formula: Formula,
        parameters: Sequence[str],
        columns: Sequence[str] = (),
        may_be_complex: bool = True,
    ) -> None:
        super().__init__(formula, parameters, columns, may_be_complex)
        self.graph = formula.right
        self._by_columns: dict[tuple[int, ...], Program] = {}
        self._components: dict[str, list[Component]] = {}

    def values(self, points: Matrix, columns: Columns, rows: int) -> Matrix:
        found = np.empty((len(points), rows), complex if self.is_complex else float)
        found[:] = self.value(points.T[:, :, np.newaxis], columns)
        return found

    def with_slopes_by_columns(self, indices: Sequence[int]) -> Program:
        if (key := tuple(indices)) not in self._by_columns:
            self._by_columns[key] = super().with_slopes_by_columns(key)
        return self._by_columns[key]

    def doubts(self, x: Vector, columns: Columns) -> Iterator[str]:
        return doubts_of_poles(self, self._divisors, x, columns)

    @cached_property
    def _divisors(self) -> list[Divisor]:
        return divisors(self) if self.pointwise else []

    def components(self, title: str) -> list[Component]:
        """Each group of a fit asks for the same ones."""
        if title not in self._components:
            self._components[title] = self._summands(title)
        return self._components[title]

    def _summands(self, title: str) -> list[Component]:
        texts, labels = summands(self.formula.text), summands(title)
        if self.is_complex or len(texts) < 2:
            return []
        models = [self._part(parse(text)) for text in texts]
        own = zip(labels if len(labels) == len(texts) else texts, models, strict=True)
        return [Component(label, m, is_polynomial(m.graph, self.columns)) for label, m in own]

    def _part(self, formula: Formula) -> "FormulaModel":
        return FormulaModel(formula, self.parameters, self.columns)


class ExtendedModel(FormulaModel):
    """A formula with roots, measured curves, splines or convolutions.

    `root` is its right side with names for the `summaries`. It has values once `over` has given
    it the data, which it needs unless it has only roots.
    """

    takes_whole_columns = True

    def __init__(
        self,
        formula: Formula,
        root: Node,
        summaries: Summaries,
        parameters: Sequence[str],
        columns: Sequence[str],
        axis: str | None = None,
        data: Data | None = None,
    ) -> None:
        self._given = formula, root, summaries, parameters, columns, axis
        self.axis, self._data, self.folded = axis, data, folded_among(parameters, [formula])
        self.pointwise = all(node.op != "convolve" for node in in_order([root]))
        if data:
            known = summaries.values(root.names, data)
            root = substitute(root, {label: constant(one) for label, one in known.items()})
            own = {name: data.columns[name] for name in columns}
            root = with_convolutions(root, own, formula, axis)
        super().__init__(replace(formula, right=root), parameters, columns)
        self._roots = [node for node in in_order([root]) if node.op == "roots"]
        self.logarithmic = names_of(self._roots).intersection(parameters)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (*self._given, self._data)

    def over(self, data: Data) -> Self:
        return type(self)(*self._given, data)

    def is_pointwise_at(self, x: Vector, columns: Columns) -> bool:
        return self.pointwise

    def components(self, title: str) -> list[Component]:
        return [] if self._roots else super().components(title)

    def _part(self, formula: Formula) -> FormulaModel:
        root = (summaries := Summaries()).named_in(formula)
        return ExtendedModel(formula, root, summaries, *self._given[3:], self._data)

    def doubts(self, x: Vector, columns: Columns) -> Iterator[str]:
        yield from super().doubts(x, columns)
        for roots in self._solutions(x, columns):
            with np.errstate(all="ignore"):
                rows = np.flatnonzero(roots.are_several())
            if len(rows):
                yield (
                    f"{roots.equations.statement}: there are several roots at {len(rows):,} of the "
                    f"rows, first at {at_row(self, columns, rows[0])}, and the fit may have the "
                    "wrong one; give a range that holds only one, as in `for x in 0:1`"
                )

    def why_undefined(self, x: Vector, columns: Columns) -> str:
        failed = (one for one in self._solutions(x, columns) if np.isnan(one.x).any())
        return next((f"no root was found for `{one.equations.statement}`" for one in failed), "")

    def _solutions(self, x: Vector, columns: Columns) -> list[Roots]:
        with np.errstate(all="ignore"):
            return self._program(self._roots)([*x, *columns])


def folded_among(parameters: Sequence[str], formulas: Sequence[Formula]) -> frozenset[str]:
    has_spline = any("spline" in formula.column_functions for formula in formulas)
    return frozenset(name for name in parameters if has_spline and COEFFICIENT.fullmatch(name))


def is_polynomial(root: Node, columns: Collection[str]) -> bool:
    def keeps_it(node: Node) -> bool:
        if node.op == "^":
            return node.args[1].op == "number" and node.args[1].value in range(100)
        if node.op == "/":
            return node.args[1].names.isdisjoint(columns)
        return node.op in ("name", "+", "-", "*", "negate", "square")

    return all(keeps_it(node) for node in in_order([root]) if not node.names.isdisjoint(columns))


@lru_cache(maxsize=8)
def _model(text: str, parameters: tuple[str, ...], columns: tuple[str, ...]) -> FormulaModel:
    """One for all the groups of a fit, so that it is compiled and differentiated once."""
    return FormulaModel(parse(text), parameters, columns)


class FormulaDraft(Draft):
    def __init__(self, text: str, definitions: Definitions) -> None:
        formula = parse(definitions.expand(text))
        self.formula = formula = parse(with_coefficients(formula.text, formula.left_text or "y"))
        self._title = normalized(text)
        self._definitions = definitions.texts if self._title != formula.text else ()
        left = formula.left
        if FIT in formula.places:
            raise formula.error(ONLY_IN_SIGMA, FIT)
        if left is not None and not left.names:
            raise formula.error("the left side must use a column")
        if left is not None and formula.is_distribution:
            if left.op != "name":
                raise formula.error(
                    f"the left side of ~ must be one column, as in {DENSITY_EXAMPLE}"
                )
            self.variable = left.label
            formula.refuse_column_functions()
        self.names = [name for name in formula.places if name in formula.right.names]
        self._on_left = [name for name in formula.places if left and name in left.names]
        self.fitted = self._on_left or ["y"]

    def responses(self, scope: Scope) -> list[Response]:
        formula, naming, started = self.formula, scope.naming, scope.parameters
        quoted = {name for name in formula.places if f"`{name}`" in formula.text}
        fitted = self._on_left or ["y"] * ("y" not in self.names)
        columns = columns_among(naming, self.names, fitted, started, quoted)
        self._check_columns(scope, columns)
        root = (summaries := Summaries()).named_in(formula)
        whole = {name: columns[name] for name in sorted(summaries.columns(columns))}
        predictors = {n: columns[n] for n in self.names if n in columns and n in root.names}
        axis = None
        if "convolve" in formula.column_functions:
            axis = axis_among({name: naming.column(k).values for name, k in predictors.items()})
            predictors = dict(sorted(predictors.items(), key=lambda item: item[0] != axis))
        parameters = [name for name in self.names if name not in columns]
        self._check_parameters(scope, predictors, parameters)
        measured = {name: columns[name] for name in fitted if name in columns}
        require_spelling(naming, predictors, {*quoted, *started, *measured})
        model = (
            ExtendedModel(formula, root, summaries, parameters, list(predictors), axis)
            if formula.column_functions
            else _model(formula.text, tuple(parameters), tuple(predictors))
        )
        notes = list(doubts_about(naming, predictors, measured, parameters, {*quoted, *started}))
        notes += [
            f"{name} is taken as a parameter; {THE_UNIT}"
            for name in parameters
            if model.is_complex and name in _LIKE_THE_UNIT[:2] and name not in started
        ]
        notes += self._doubts_of_the_sides(naming, predictors)
        left = parse(formula.left_text) if formula.left else None
        return [Response(self._title, model, predictors, left, notes, self._definitions, whole)]

    def _check_columns(self, scope: Scope, columns: Mapping[str, int]) -> None:
        formula = self.formula
        for name in formula.places:
            if name in self._on_left and name not in columns:
                also = "; parameters belong on the right" if columns.keys() & self._on_left else ""
                also = f"; {THE_UNIT}" if name in _LIKE_THE_UNIT else also
                raise formula.error(scope.naming.not_found(name) + also, name)
            if name in columns and name in scope.parameters:
                raise formula.error(f"{name} is a column, so it cannot be a parameter too", name)

    def _check_parameters(
        self, scope: Scope, predictors: Collection[str], parameters: Sequence[str]
    ) -> None:
        formula, naming = self.formula, scope.naming
        if not parameters:
            listed = ", ".join(predictors) or "none"
            raise formula.error(f"the model has no parameter: its names are all columns ({listed})")
        unstarted = [name for name in parameters if name not in scope.parameters]
        if predictors or len(parameters) < 2 or not unstarted:
            return
        columns = [naming.name(k) for k in range(naming.row_index)]
        likely = [name for name in unstarted if name in ("x", "t")]
        likely += [name for name in unstarted if suggestion(name, columns)]
        if not likely and len(unstarted) > 1:
            raise formula.error(
                f"the model uses no column: none of {', '.join(unstarted)} is a column of "
                f"{naming.dataset.source}, which has {', '.join(columns[:30])}"
            )
        name = (likely or unstarted)[0]
        raise formula.error(f"the model uses no column: {naming.not_found(name)}", name)

    def _doubts_of_the_sides(self, naming: Naming, predictors: Mapping[str, int]) -> Iterator[str]:
        formula, left = self.formula, self.formula.left_text.strip()
        if self.variable:
            return
        # In `h ~ normal` and `h ~ gaussian(x, m, s)`, ~ means =, with no column to fit against.
        if formula.has_tilde and all(k == naming.row_index for k in predictors.values()):
            yield (
                f"this is not a fit of the distribution of {left}; for that, {left} must stand "
                f"on both sides, as in {left} ~ gaussian({left}, m, s)"
            )
        # In y/x = a + b*x, x is plainly a predictor, and only y was measured.
        if self._on_left and set(self._on_left) <= predictors.keys():
            name = self._on_left[0]
            yield (
                f"{name} stands on both sides, and on the right it is the measured {name}, noise "
                "and all; that biases the fit and makes its errors unreliable, so rearrange the "
                f"equation for {name}, or write `solve {left} = ... for {name}`"
            )
