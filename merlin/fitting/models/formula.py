"""A formula as a model: pointwise, with exact derivatives, and with a structure to recognize."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from merlin.errors import suggestion
from merlin.fitting.data.naming import Naming
from merlin.fitting.models.draft import DENSITY_EXAMPLE, Draft, Response, Scope
from merlin.fitting.models.model import Columns, Component, Model
from merlin.fitting.models.roles import columns_among, doubts_about, require_spelling
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.definitions import Definitions, summands
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import FIT, Formula, normalized, parse

THE_UNIT = "the imaginary unit is written 1j"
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

    def values(self, points: Matrix, columns: Columns, rows: int) -> Matrix:
        found = np.empty((len(points), rows), complex if self.is_complex else float)
        found[:] = self.value(points.T[:, :, np.newaxis], columns)
        return found

    def with_slopes_by_columns(self, indices: Sequence[int]) -> Program:
        if (key := tuple(indices)) not in self._by_columns:
            self._by_columns[key] = super().with_slopes_by_columns(key)
        return self._by_columns[key]

    def components(self, title: str) -> list[Component]:
        texts, labels = summands(self.formula.text), summands(title)
        if self.is_complex or len(texts) < 2:
            return []
        models = [FormulaModel(parse(text), self.parameters, self.columns) for text in texts]
        return [
            Component(label, model, is_polynomial(model.graph, self.columns))
            for label, model in zip(
                labels if len(labels) == len(texts) else texts, models, strict=True
            )
        ]


def component_values(parts: Sequence[Component], x: Vector, columns: Columns, rows: int) -> Matrix:
    """A row of values for each component."""
    found: list[Any] = [np.broadcast_to(part.model.value(x, columns), rows) for part in parts]
    return np.reshape(found, (len(parts), rows))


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
        self.formula = formula = parse(definitions.expand(text))
        self._title = normalized(text)
        self._definitions = definitions.texts if self._title != formula.text else ()
        left = formula.left
        if FIT in formula.places:
            raise formula.error(f"{FIT} is the model's own value, which only sigma may use", FIT)
        if left is not None and not left.names:
            raise formula.error("the left side must use a column")
        if left is not None and formula.is_distribution:
            if left.op != "name":
                raise formula.error(
                    f"the left side of ~ must be one column, as in {DENSITY_EXAMPLE}"
                )
            self.variable = left.label
        self.names = [name for name in formula.places if name in formula.right.names]
        self._on_left = [name for name in formula.places if left and name in left.names]
        self.fitted = self._on_left or ["y"]

    def responses(self, scope: Scope) -> list[Response]:
        formula, naming, started = self.formula, scope.naming, scope.parameters
        quoted = {name for name in formula.places if f"`{name}`" in formula.text}
        fitted = self._on_left or ["y"] * ("y" not in self.names)
        columns = columns_among(naming, self.names, fitted, started, quoted)
        self._check_columns(scope, columns)
        predictors = {name: columns[name] for name in self.names if name in columns}
        parameters = [name for name in self.names if name not in columns]
        self._check_parameters(scope, predictors, parameters)
        measured = {name: columns[name] for name in fitted if name in columns}
        require_spelling(naming, predictors, {*quoted, *started, *measured})
        model = _model(formula.text, tuple(parameters), tuple(predictors))
        notes = list(doubts_about(naming, predictors, measured, parameters, {*quoted, *started}))
        notes += [
            f"{name} is taken as a parameter; {THE_UNIT}"
            for name in parameters
            if model.is_complex and name in _LIKE_THE_UNIT[:2] and name not in started
        ]
        notes += self._doubts_of_the_sides(naming, predictors)
        left = parse(formula.left_text) if formula.left else None
        return [Response(self._title, model, predictors, left, notes, self._definitions)]

    def _check_columns(self, scope: Scope, columns: Mapping[str, int]) -> None:
        formula = self.formula
        for name in formula.places:
            if name in self._on_left and name not in columns:
                also = "; parameters belong on the right" if columns.keys() & self._on_left else ""
                also = f"; {THE_UNIT}" if name in _LIKE_THE_UNIT else also
                raise formula.error(scope.naming.absence(name) + also, name)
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
        raise formula.error(f"the model uses no column: {naming.absence(name)}", name)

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
                f"equation for {name} if you can"
            )
