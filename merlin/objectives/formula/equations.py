"""A system of equations given as formulas, such as `x^2 + y^2 = 25, x - y = 1`."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.objective import natural_order
from merlin.objectives.formula.syntax import CLOSERS, ROW, Formula, normalized, parse, tokens

_CONDITIONS = ("<", "<=", ">", ">=", "!=", "and", "or", "not")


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
        self.names = sorted({name for one in formulas for name in one.places}, key=natural_order)
        self._rows = [Expression(one, self.names) for one in formulas]

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.text,)

    def residuals(self, x: Vector) -> Vector:
        return np.array([row.value(x) for row in self._rows], float)

    def jacobian(self, x: Vector) -> Matrix:
        return np.array([row.gradient(x) for row in self._rows])


def _parts(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    cuts, depth = [-1], 0
    for token in tokens(text):
        depth += (token.kind in CLOSERS) - (token.kind in CLOSERS.values())
        if token.kind == "end" or (token.kind == "," and not depth):
            cuts.append(token.place)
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
        raise formula.error("an equation has one =, and commas part the equations")
    if not formula.places:
        raise formula.error("the equation has no unknown; a decimal mark must be a point")
    if ROW in formula.places:
        raise formula.error("row() counts the rows of data, so only a model can use it", ROW)
    return replace(formula, left=None, right=right if left is None else left - right)
