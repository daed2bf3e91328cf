"""Finding where a fitted formula becomes infinite between its rows.

Noise is fitted best by a pole between two rows, and the errors of such a fit look small.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from merlin.fitting.models.model import Columns, Model
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program

_GRID, _PASSES = 101, 5  # which locate a zero within 1e-10 of the gap between two rows
_APPROACH = np.array([-1e-3, 1e-3, -1e-6, 1e-6])  # shares of that gap, on both sides of the zero
_GROWTH = 10.0  # over that approach, 1/√x grows 30 times and sin(x)/x does not

Divisor = tuple[int, Program]


def doubts_of_poles(
    model: Model, found: Sequence[Divisor], x: Vector, columns: Columns
) -> Iterator[str]:
    for axis, divisor in found:
        with np.errstate(all="ignore"):
            place = _pole(model, divisor, axis, x, columns)
        if place is not None:
            yield (
                f"the fitted curve is infinite at {model.columns[axis]} = {place:.4g}, between two "
                "rows; if it should have no pole there, give the parameters bounds"
            )
            return


def divisors(model: Model) -> list[Divisor]:
    """Each one whose zero moves with the parameters along one column, after that column's index."""
    found = []
    for node in in_order([model.graph] if model.graph else []):
        for factor in _factors(_divisor(node)):
            axes = [j for j, name in enumerate(model.columns) if name in factor.names]
            if len(axes) == 1 < len(factor.names) and not factor.is_complex:
                found.append((axes[0], Program([factor], model.parameters + model.columns)))
    return found


def _divisor(node: Node) -> Sequence[Node]:
    if node.op == "^" and node.args[1].op == "number" and node.args[1].value < 0:
        return node.args[:1]
    return node.args[1:] if node.op == "/" else ()


def _factors(nodes: Sequence[Node]) -> Iterator[Node]:
    """A square or a modulus would hide a factor's change of sign."""
    waiting = list(nodes)
    while waiting:
        if (node := waiting.pop()).op in ("*", "/", "^", "square", "sqrt", "abs", "negate"):
            waiting += node.args if node.op == "*" else node.args[:1]
        else:
            yield node


def _pole(model: Model, divisor: Program, axis: int, x: Vector, columns: Columns) -> float | None:
    signs = np.sign(divisor([*x, *columns])[0])
    if not ((signs > 0).any() and (signs < 0).any()):
        return None
    order = np.argsort(columns[axis])
    if not (changes := np.flatnonzero(signs[order[:-1]] * signs[order[1:]] < 0)).size:
        return None
    row, after = order[changes[0] : changes[0] + 2]

    def at(places: Vector) -> Columns:
        return [
            places if j == axis else np.full(len(places), c[row]) for j, c in enumerate(columns)
        ]

    ends = columns[axis][[row, after]]
    gap = ends[1] - ends[0]
    for _ in range(_PASSES):
        grid = np.linspace(ends[0], ends[1], _GRID)
        beyond = max(int(np.argmax(np.sign(divisor([*x, *at(grid)])[0]) != signs[row])), 1)
        ends = grid[beyond - 1 : beyond + 1]
    far, near = np.abs(model.value(x, at(ends[0] + gap * _APPROACH))).reshape(2, 2)
    return float(ends[0]) if np.nanmax([*near, 0.0]) > _GROWTH * np.nanmax([*far, 0.0]) else None
