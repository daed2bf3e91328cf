"""The times at which rates jump, bend or peak. An integration stops at each, and so misses none."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from merlin.errors import Undefined
from merlin.numerics.arrays import EPS, Vector
from merlin.objectives.formula.derivatives import PIECEWISE_CONSTANT, derivative
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.program import Program

STEPWISE = {*PIECEWISE_CONSTANT, "piece", "knot", "gradient"}

_MOST_SWITCHES = 20_000
_CELLS = np.linspace(0, 1, 257)
_PARTS = np.linspace(0, 1, 33)
_COMPARED = ("<", "<=", ">", ">=", "min", "max")
_AT_ZERO = ("sign", "abs", "square", "logistic", "tanh", "erf", "erfc")  # a pulse may centre there


class Switches:
    """Of some expressions, in whatever parts depend on the time and on none of the `states`.

    `inputs` are the time, the `count` parameters, and the other names.
    """

    def __init__(
        self, roots: Sequence[Node], states: Sequence[str], inputs: Sequence[str], count: int
    ) -> None:
        timed = [n for n in in_order(roots) if inputs[0] in n.names and n.names.isdisjoint(states)]
        stepwise = set(in_order(node for node in timed if node.op in STEPWISE))
        self._levels = [
            (
                Program([level], inputs),
                Program([derivative(inner, name) for name in inputs[: count + 1]], inputs),
            )
            for node in timed
            for level, inner in _levels(node, node in stepwise)
        ]
        self.names = frozenset[str]().union(*(n.names for n in timed if any(_levels(n, True))))

    def between(self, first: float, last: float, values: Sequence[Any]) -> dict[float, Vector]:
        """Each time, with its derivatives by the parameters.

        Inner parts come first. Their switches join the grid on which outer ones are sought, which
        so finds a pulse of any width, such as abs(t - 5) < 0.001.
        """
        grid, found = first + _CELLS * (last - first), dict[float, Vector]()
        close = 8 * EPS * max(abs(first), abs(last))
        for level, slopes in self._levels:
            before, after = _changes(lambda t, f=level: f([t, *values])[0], grid, close)  # type: ignore[misc]
            grid = np.union1d(grid, np.r_[before, after])
            known = np.array([-math.inf, *sorted(found), math.inf])
            places = known.searchsorted(after)
            after = after[np.minimum(known[places] - after, after - known[places - 1]) > 2 * close]
            by_time, *others = np.broadcast_arrays(*slopes([after, *values]), after)[:-1]
            moves = np.nan_to_num(
                -np.reshape(others, (len(others), len(after))) / by_time, False, 0, 0, 0
            )
            found |= dict(zip(after.tolist(), moves.T, strict=True))
        return found


def _levels(node: Node, is_switched: bool) -> Iterator[tuple[Node, Node]]:
    """A function that changes at each switch of the node, and a smooth one that places them."""
    inner = node.args[0] if node.args else node
    if node.op in _COMPARED:
        yield Node(">", gap := inner - node.args[1], 0), gap
    elif node.op in _AT_ZERO:
        yield Node(">", inner, 0), inner
    elif node.op in ("floor", "ceil", "round"):
        yield node, inner
    elif node.op == "knot":
        yield Node("piece", *node.args), node.args[1]
    elif node.op in ("sin", "cos") and is_switched:
        yield Node("floor", inner / (math.pi / 2)), inner


def _changes(level: Callable[[Any], Any], grid: Vector, close: float) -> tuple[Vector, Vector]:
    """The times just before and just after each change, by dividing the cells that have one."""
    times = grid[np.newaxis]
    while True:
        values = np.nan_to_num(np.broadcast_to(level(times), times.shape))
        changes = values[:, 1:] != values[:, :-1]
        before, after = times[:, :-1][changes], times[:, 1:][changes]
        if len(before) > _MOST_SWITCHES:
            raise Undefined(f"the rates switch more than {_MOST_SWITCHES:,} times")
        if (after - before <= close).all():
            return before, after
        times = before[:, np.newaxis] + _PARTS * (after - before)[:, np.newaxis]
        times[:, -1] = after
