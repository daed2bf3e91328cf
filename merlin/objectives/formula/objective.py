"""A general objective given as a formula."""

import re

from merlin.engine.problem import Problem
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.syntax import ROW, parse

_MOST_FOR_HESSIAN = 200_000  # characters times parameters squared


def formula_problem(text: str) -> Problem:
    """Every name is a parameter, in alphabetical order with x2 before x10. `f = ` may lead."""
    formula = parse(re.sub(r"^\s*\w+\s*(\([\w\s,]*\))?\s*=(?!=)", "", text))
    if formula.left is not None:
        raise formula.error("a function to minimize has no left side")
    if not formula.places:
        raise formula.error("the function has no parameter")
    if ROW in formula.places:
        raise formula.error("row() counts the rows of data, so only a model can use it", ROW)
    names = sorted(formula.places, key=natural_order)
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


def natural_order(name: str) -> tuple[str, int, str]:
    stem = name.rstrip("0123456789")
    return stem.casefold(), int(name[len(stem) :][:18] or -1), name
