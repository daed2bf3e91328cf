"""Quantities that are formulas of the parameters: tied parameters, and derived ones."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from merlin.errors import MerlinError, suggestion
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linear.forms import Sparse, sparse_matrix
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.syntax import Formula, parse, with_names_replaced


def definition(text: str, expand: Callable[[str], str] = str) -> tuple[str, str]:
    """The two sides of NAME = FORMULA. `expand` writes out the defined names on the right."""
    head, sign, body = text.partition("=")
    text = f"{head}={expand(body)}" if sign and not head.count("`") % 2 else text
    formula = parse(text)
    if formula.left is None or formula.left.op != "name":
        raise formula.error("write this as NAME = FORMULA")
    return formula.left.label, formula.text[len(formula.left_text) :].lstrip()[1:].strip()


def written_out(text: str, formulas: Mapping[str, str]) -> str:
    """The formula with each of these quantities replaced by its own formula."""
    for _ in formulas:
        if parse(text).places.keys().isdisjoint(formulas):
            break
        text = with_names_replaced(text, lambda n: f"({formulas[n]})" if n in formulas else None)
    return text


class Quantities:
    """Formulas of the parameters and of one another. One named as a parameter replaces it.

    `names` has the parameters and then the other quantities.
    """

    def __init__(self, parameters: Sequence[str], formulas: Mapping[str, str]) -> None:
        self.formulas = dict(formulas)
        self.names = tuple(dict.fromkeys([*parameters, *formulas]))
        self._count = len(parameters)
        self.places = {name: place for place, name in enumerate(self.names)}
        parsed = {name: self._checked(parse(str(text))) for name, text in formulas.items()}
        try:
            order = list(TopologicalSorter({n: f.places for n, f in parsed.items()}).static_order())
        except CycleError as cycle:
            raise MerlinError(
                f"the definitions go in a circle: {' → '.join(cycle.args[1])}"
            ) from None
        self._steps = [
            (self.places[n], [self.places[p] for p in f.places], Expression(f, list(f.places)))
            for n, f in ((name, parsed[name]) for name in order if name in parsed)
        ]

    def values(self, x: Any) -> Any:
        """Every quantity at the point x, or at each column of it."""
        values = np.zeros((len(self.names), *np.shape(x)[1:]))
        values[: self._count] = x
        for place, inputs, expression in self._steps:
            values[place] = expression.value(values[inputs])
        return values

    def jacobian(self, x: Vector) -> Matrix:
        """The derivative of every quantity by every parameter."""
        values, matrix = self.values(x), np.eye(len(self.names), self._count)
        for place, inputs, expression in self._steps:
            matrix[place] = expression.gradient(values[inputs]) @ matrix[inputs]
        return matrix

    def sparse_jacobian(self, x: Vector | None) -> Sparse:
        """The same for many parameters. With no x, a positive number marks each dependence."""
        values, rows = None if x is None else self.values(x), dict[int, dict[int, float]]()
        for place, inputs, expression in self._steps:
            slopes = np.ones(len(inputs)) if values is None else expression.gradient(values[inputs])
            row = rows[place] = defaultdict(float)
            for slope, source in zip(slopes.tolist(), inputs, strict=True):
                for column, entry in rows.get(source, {source: 1.0}).items():
                    row[column] += slope * entry
        plain = np.delete(np.arange(self._count), [place for place in rows if place < self._count])
        computed = [(i, j, entry) for i, row in rows.items() for j, entry in row.items()]
        entries = np.vstack(
            [np.c_[plain, plain, np.ones(len(plain))], np.reshape(computed, (-1, 3))]
        )
        places = tuple(entries[:, :2].T.astype(int))
        return sparse_matrix((entries[:, 2], places), shape=(len(self.names), self._count))

    def value_of(self, place: int, x: Vector) -> float:
        return float(self.values(x)[place])

    def gradient_of(self, place: int, x: Vector) -> Vector:
        """By the chain rule in reverse, which needs no matrix however many parameters there are."""
        values, slopes = self.values(x), np.eye(1, len(self.names), place)[0]
        for own, inputs, expression in reversed(self._steps):
            if weight := slopes[own]:
                slopes[own] = 0.0
                slopes[inputs] += weight * expression.gradient(values[inputs])
        return np.asarray(slopes[: self._count])

    def inputs(self, name: str) -> set[str]:
        """The parameters from which a quantity is computed in the end."""
        if name not in self.formulas:
            return {name}
        return set().union(*map(self.inputs, parse(str(self.formulas[name])).places))

    def _checked(self, formula: Formula) -> Formula:
        if formula.left is not None:
            raise formula.error("give only the right side of the definition")
        for name in formula.places:
            if name not in self.places:
                hint = suggestion(name, self.names)
                raise formula.error(f"no parameter is named {name}{hint}", name)
        return formula
