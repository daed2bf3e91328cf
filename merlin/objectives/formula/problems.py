"""Problems given as formulas: a function to minimize, or equations such as `x*y = 2, x = y`."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.definitions import outermost
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.syntax import ROW, Formula, normalized, parse

_MOST_FOR_HESSIAN = 200_000  # characters times parameters squared
_CONDITIONS = ("<", "<=", ">", ">=", "!=", "and", "or", "not")


def formula_problem(text: str) -> Problem:
    """Every name is a parameter, in alphabetical order with x2 before x10. `f = ` may lead."""
    formula = parse(re.sub(r"^\s*\w+\s*(\([\w\s,]*\))?\s*=(?!=)", "", text))
    if formula.left is not None:
        raise formula.error("a function to minimize has no left side")
    if not formula.places:
        raise formula.error("the function has no parameter")
    _refuse_row(formula)
    names = sorted(formula.places, key=_natural_order)
    expression = Expression(formula, names)
    # The graph of second derivatives grows with the square of n; differences then do better.
    small = len(formula.text) * len(names) ** 2 <= _MOST_FOR_HESSIAN
    return Problem(
        objective=expression.value,
        gradient=expression.gradient,
        hessian=expression.hessian if small else None,
        names=names,
        identity=lambda: f"function {formula.text}",
    )


def _natural_order(name: str) -> tuple[str, int, str]:
    stem = name.rstrip("0123456789")
    return stem.casefold(), int(name[len(stem) :][:18] or -1), name


def equations_problem(text: str) -> Problem:
    """Every name is an unknown. Each residual is left minus right; a lone formula equals 0."""
    system = _System(normalized(text))
    return Problem(
        residuals=system.residuals,
        jacobian=system.jacobian,
        names=system.names,
        identity=lambda: f"solve {system.text}",
    )


class _System:
    def __init__(self, text: str) -> None:
        self.text = text
        formulas = [_difference(part) for part in _parts(text)]
        self.names = sorted({name for one in formulas for name in one.places}, key=_natural_order)
        self._rows = [Expression(one, self.names) for one in formulas]

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.text,)

    def residuals(self, x: Vector) -> Vector:
        return np.array([row.value(x) for row in self._rows], float)

    def jacobian(self, x: Vector) -> Matrix:
        return np.array([row.gradient(x) for row in self._rows])


def _parts(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    cuts = [-1, *(token.place for token in outermost(text) if token.kind == ","), len(text)]
    parts = [text[a + 1 : b] for a, b in pairwise(cuts)]
    if not all(map(str.strip, parts)):
        raise MerlinError("an equation is missing; write them as in x^2 + y^2 = 25, x - y = 1")
    return parts


def _difference(text: str) -> Formula:
    formula = parse(text)
    left, right = formula.left, formula.right
    if left is None and right.op == "==":
        left, right = right.args
    if right.op in _CONDITIONS or (left is not None and left.op in _CONDITIONS):
        raise formula.error("an equation has one =, and commas separate the equations")
    if not formula.places:
        raise formula.error("the equation has no unknown; a decimal mark must be a point")
    _refuse_row(formula)
    return replace(formula, left=None, right=right if left is None else left - right)


def _refuse_row(formula: Formula) -> None:
    if ROW in formula.places:
        raise formula.error("row() counts the rows of data, so only a model can use it", ROW)
