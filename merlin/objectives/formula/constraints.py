"""Constraints given as formulas, such as `0 <= a + b <= 1`."""

import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from merlin.engine.constraints import Constraint
from merlin.errors import suggestion
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linear.forms import MOST_FOR_SMALL, AnyMatrix, is_finite, sparse_matrix
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import TO_REAL, Formula, parse, renamed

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
    text: str, places: Mapping[str, int], output: Output | None = None
) -> Constraint:
    """A row for each comparison, but one for `low <= ... <= high`. `<` is read as `<=`.

    `places` has the parameters. With `output`, any other name is that of a by-product of f.
    """
    name, text = split_name(text)
    formula = parse(text)
    others = [label for label in formula.places if label not in places]
    if others and output is None:
        hint = suggestion(others[0], list(places))
        raise formula.error(f"no parameter is named {others[0]}{hint}", others[0])
    formula.refuse_column_functions()
    if not formula.places:
        raise formula.error("a constraint needs a parameter")
    if formula.right.is_complex or (formula.left and formula.left.is_complex):
        raise formula.error(f"a constraint needs real numbers; {TO_REAL}")
    lower, _, upper = zip(*_rows(formula), strict=True)
    family = _family(renamed(text, {label: f"p{k}" for k, label in enumerate(formula.places)}))
    columns = tuple(places[label] for label in formula.places if label in places)
    new = partial(Constraint, name=name, formula=formula.text, columns=columns)
    low, high = np.array([lower, upper])
    if output and others:
        sources = [places.get(label, label) for label in formula.places]
        return new(
            low, high, function=partial(_of_outputs, family, sources, output), shares_call=True
        )
    if family.linear_form is not None:
        slopes, shift = family.linear_form
        matrix = _placed(slopes, [columns], len(places))
        return new(low - shift, high - shift, matrix=matrix, offset=shift)
    function = partial(family.values, columns=[columns])
    jacobian = partial(family.jacobian, columns=[columns])
    return new(low, high, function=function, jacobian=jacobian, family=family)


class _Family:
    """The constraints that differ only in their parameters; see `engine.constraints.Family`."""

    def __init__(self, text: str) -> None:
        formula = parse(text)
        self._text, self._names = text, list(formula.places)
        self._nodes = [row[1] for row in _rows(formula)]

    def __reduce__(self) -> tuple[Any, ...]:
        return _family, (self._text,)

    def values(self, x: Vector, columns: Any) -> Matrix:
        return _computed(self._values, x.take(columns))

    def jacobian(self, x: Vector, columns: Any) -> AnyMatrix:
        return _placed(_computed(self._slopes, x.take(columns)), columns, len(x))

    @cached_property
    def linear_form(self) -> tuple[Matrix, Vector] | None:
        """The slopes and the constants, if every row is linear."""
        if not all(map(_is_linear, self._nodes)):
            return None
        origin = np.zeros((1, len(self._names)))
        slopes = _computed(self._slopes, origin)
        return (slopes, _computed(self._values, origin)[0]) if is_finite(slopes) else None

    @cached_property
    def _values(self) -> Program:
        return Program(self._nodes, self._names)

    @cached_property
    def _slopes(self) -> Program:
        slopes = [derivative(node, label) for node in self._nodes for label in self._names]
        return Program(slopes, self._names)


@lru_cache(maxsize=64)
def _family(text: str) -> _Family:
    return _Family(text)


def _computed(program: Program, inputs: Matrix) -> Matrix:
    """A row of outputs for each row of inputs."""
    with np.errstate(all="ignore"):
        if len(inputs) == 1:  # numbers are several times quicker than short arrays
            return np.array([program(list(inputs[0]))], float)
        outputs = program(list(inputs.T))
    return np.column_stack([np.broadcast_to(one, len(inputs)) for one in outputs]).astype(float)


def _placed(slopes: Matrix, columns: Any, n: int) -> AnyMatrix:
    """The Jacobian by all n parameters, from each member's slopes by its own `columns`."""
    slopes = slopes.reshape(-1, len(columns[0]))
    places = np.repeat(columns, len(slopes) // len(columns), axis=0)
    if n <= MOST_FOR_SMALL:
        matrix = np.zeros((len(places), n))
        np.put_along_axis(matrix, places, slopes, axis=1)
        return matrix
    ends = np.arange(len(places) + 1) * places.shape[1]
    matrix = sparse_matrix((slopes.flatten(), places.ravel(), ends), (len(places), n))
    matrix.sort_indices()
    return matrix


def _of_outputs(family: _Family, sources: list[Any], output: Output, x: Vector) -> Matrix:
    """`sources` has, for each name in the formula, a parameter's index or an output's name."""
    known = np.array([output(x, at) if isinstance(at, str) else x[at] for at in sources])
    return family.values(known, [range(len(known))])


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
