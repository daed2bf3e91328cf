"""Constraints given as formulas, such as `0 <= a + b <= 1`."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from merlin.engine.constraints import Constraint
from merlin.errors import suggestion
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import TO_REAL, Formula, parse

T = TypeVar("T")

_RELATIONS = ("<", "<=", ">", ">=", "==")
_NAMED = re.compile(r"\s*([^\W\d]\w*)\s*:\s*")
_Row = tuple[float, Node, float]
Output = Callable[[Vector, str], float]
"""Gives a named by-product of the call of f that has just been made at x."""


def split_name(text: str) -> tuple[str, str]:
    """The name, which may be empty, and the formula of `budget: a + b <= 1`."""
    named = _NAMED.match(text)
    return (named[1], text[named.end() :]) if named else ("", text)


def reworded(constraint: T, change: Callable[[str], str]) -> T | str:
    """The constraint with its formula changed, if it is one, and its name kept."""
    if not isinstance(constraint, str):
        return constraint
    name, formula = split_name(constraint)
    return f"{name}: " * bool(name) + change(formula)


def formula_constraint(
    text: str, labels: Sequence[str], output: Output | None = None
) -> Constraint:
    """A row for each comparison, but one for `low <= ... <= high`. `<` is read as `<=`.

    With `output`, any name but a parameter's is that of a by-product of f.
    """
    name, text = split_name(text)
    formula = parse(text)
    others = [label for label in formula.places if label not in labels]
    if others and output is None:
        hint = suggestion(others[0], labels)
        raise formula.error(f"no parameter is named {others[0]}{hint}", others[0])
    formula.refuse_column_functions()
    if not formula.places:
        raise formula.error("a constraint needs a parameter")
    if formula.right.is_complex or (formula.left and formula.left.is_complex):
        raise formula.error(f"a constraint needs real numbers; {TO_REAL}")
    lower, nodes, upper = zip(*_rows(formula), strict=True)
    places = [labels.index(label) if label in labels else label for label in formula.places]
    rows = _FormulaRows(formula, places, output if others else None)
    constraint = Constraint(np.array(lower), np.array(upper), name=name, formula=formula.text)
    if others:
        return replace(constraint, function=rows.values, shares_call=True)
    origin = np.zeros(len(labels))
    if all(map(_is_linear, nodes)) and np.isfinite(matrix := rows.jacobian(origin)).all():
        shift = rows.values(origin)
        low, high = constraint.lower - shift, constraint.upper - shift
        return replace(constraint, lower=low, upper=high, matrix=matrix, offset=shift)
    return replace(constraint, function=rows.values, jacobian=rows.jacobian)


class _FormulaRows:
    """`places` has, for each name in the formula, a parameter's index or an output's name."""

    def __init__(self, formula: Formula, places: list[Any], output: Output | None) -> None:
        self._formula, self._places, self._output = formula, places, output

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._formula, self._places, self._output)

    def values(self, x: Vector) -> Vector:
        output = self._output
        known = [output(x, at) if output and isinstance(at, str) else x[at] for at in self._places]
        with np.errstate(all="ignore"):
            return np.array(self._programs[0](list(np.array(known))), float)

    def jacobian(self, x: Vector) -> Matrix:
        with np.errstate(all="ignore"):
            slopes = np.array(self._programs[1](list(x[self._places])), float)
        matrix = np.zeros((len(slopes) // len(self._places), len(x)))
        matrix[:, self._places] = slopes.reshape(len(matrix), -1)
        return matrix

    @cached_property
    def _programs(self) -> tuple[Program, Program]:
        nodes, names = [row[1] for row in _rows(self._formula)], list(self._formula.places)
        slopes = [derivative(node, label) for node in nodes for label in names]
        return Program(nodes, names), Program(slopes, names)


def _rows(formula: Formula) -> list[_Row]:
    if formula.left is not None:
        if {formula.left.op, formula.right.op} & {*_RELATIONS, "and"}:
            raise formula.error("write <= or >= with the = last, and == inside a chain")
        pending = [Node("==", formula.left, formula.right)]
    else:
        pending = [formula.right]
    rows: list[_Row] = []
    while pending:
        node = pending.pop()
        if node.op == "and":
            pending += node.args[::-1]
        elif node.op not in _RELATIONS:
            raise formula.error("a constraint compares with <=, >= or =, as in a + b <= 1")
        else:
            low, middle, high = _row(node)
            if rows and rows[-1][1] is middle:  # the two halves of low <= middle <= high
                before = rows.pop()
                low, high = max(low, before[0]), min(high, before[2])
            rows.append((low, middle, high))
    return rows


def _row(comparison: Node) -> _Row:
    """A number on either side is the limit. Otherwise the row is left minus right, against 0."""
    left, right = comparison.args
    below, above = comparison.op[0] in "<=", comparison.op[0] in ">="
    if left.op == "number":
        left, right, below, above = right, left, above, below
    if right.op != "number":
        left, limit = left - right, 0.0
    else:
        limit = right.value
    return limit if above else -math.inf, left, limit if below else math.inf


def _is_linear(root: Node) -> bool:
    for node in in_order([root]):
        varying = [bool(arg.names) for arg in node.args]
        scales = (node.op == "*" and not all(varying)) or (node.op == "/" and not varying[1])
        if any(varying) and not scales and node.op not in ("+", "-", "negate"):
            return False
    return True
