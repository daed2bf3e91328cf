"""Moving a model's peaks to where the residuals have theirs.

A random draw seldom lands on a narrow peak, least of all when its position is a formula of the
parameters, as in Bragg's law. So each `x - position` in the model is solved for a parameter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Mask, Vector
from merlin.objectives.formula.graph import Node, in_order, terms
from merlin.objectives.formula.program import Program

_MAGNITUDES = np.logspace(-15, 15, 1501)


class Peak(NamedTuple):
    position: float
    half_width: float


class Location(NamedTuple):
    """A position on one predictor of one term, which `parameter` moves.

    `position` is a function of that term's parameters; None if it is the parameter itself.
    `others` are the nonlinear parameters of the same term, among which is its width.
    """

    term: int
    predictor: int
    parameter: int
    others: list[int]
    position: Program | None = None

    def solved(self, misfit: Misfit, x: Vector, target: float) -> float:
        """The value of the parameter that puts the position at `target`; NaN if there is none."""
        if (position := self.position) is None:
            return target

        def gaps(values: Vector) -> Vector:
            places = misfit.places[self.term][: len(misfit.terms[self.term].model.parameters)]
            inputs = [values if i == self.parameter else x[i] for i in places]
            return np.asarray(position(inputs)[0] - target)

        for grid in (np.r_[0.0, _MAGNITUDES], np.r_[0.0, -_MAGNITUDES]):
            for _ in range(3):
                gap = gaps(grid)
                if not len(crossings := np.flatnonzero(gap[:-1] * gap[1:] <= 0)):
                    break
                k = crossings[np.argmin(np.abs(gap[crossings]))]  # a pole changes sign too
                root = grid[k] + (grid[k + 1] - grid[k]) * gap[k] / (gap[k] - gap[k + 1])
                grid = np.linspace(grid[k], grid[k + 1], 50)
            else:
                return float(root)
        return np.nan


def locations(misfit: Misfit, sought: Mask) -> Iterator[Location]:
    """Of a Python function nothing is known, so any parameter may be a position."""
    for k, (one, places) in enumerate(zip(misfit.terms, misfit.places, strict=True)):
        model = one.model
        index = {n: int(i) for n, i in zip(model.parameters, places, strict=False) if sought[i]}
        if model.graph is None:
            order = list(index.values()) if len(model.columns) == 1 else []
            yield from (Location(k, 0, i, order[j + 1 : j + 2]) for j, i in enumerate(order))
            continue
        for _, term in terms(model.graph):
            for column, position in _shifts(term, model.columns):
                others = [i for n, i in index.items() if n in term.names - position.names]
                program = None if position.op == "name" else Program([position], model.parameters)
                for i in (i for n, i in index.items() if n in position.names):
                    yield Location(k, model.columns.index(column), i, others, program)


def _shifts(term: Node, columns: tuple[str, ...]) -> Iterator[tuple[str, Node]]:
    """Each sum of a column and of parts that have no column, and where that sum is zero."""
    for node in in_order([term]):
        if node.op not in ("+", "-"):
            continue
        parts = terms(node)
        data = [(sign, part) for sign, part in parts if not part.names.isdisjoint(columns)]
        if len(data) == 1 and data[0][1].op == "name":
            (own, column), rest = data[0], [part for part in parts if part != data[0]]
            first, *more = [-part if sign == own else part for sign, part in rest]
            yield column.label, sum(more, first)


def peaks(x: Vector, residuals: Vector, count: int) -> list[Peak]:
    """The tallest peaks and dips. Each hides its flanks, out to three half widths."""
    order = np.argsort(x, kind="stable")
    x, heights = x[order], np.nan_to_num(residuals[order] - np.median(residuals))
    heights = np.convolve(heights, [0.25, 0.5, 0.25])[1:-1]
    left, found = np.abs(heights), list[Peak]()
    while len(found) < count and left.max() > 0:
        top = int(left.argmax())
        low = np.flatnonzero(heights / heights[top] < 0.5)
        first, last = low[low < top].max(initial=0), low[low > top].min(initial=len(x) - 1)
        sides = [side for side in (x[top] - x[first], x[last] - x[top]) if side > 0]
        found.append(Peak(float(x[top]), half := 0.7 * float(min(sides, default=1.0))))
        left[first : last + 1] = 0
        left[np.abs(x - x[top]) <= 3 * half] = 0
    return found
