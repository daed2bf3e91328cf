"""The parts of a formula that depend on whole columns, through `interp`, `spline` or `convolve`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from merlin.fitting.models.model import Data
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.curves import OF_COLUMNS, Table
from merlin.objectives.formula.graph import Node, name, names_of, rewritten
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.syntax import Formula, mistake

_UNEVEN = 0.2  # of a step: times may be rounded by less, and a missing row moves some by a half
_MOSTLY = 0.8  # of the steps of a column, if it is the axis


class Summaries:
    """The tables of `interp` and the ends of splines in some formulas, under names of their own."""

    def __init__(self) -> None:
        self._parts: dict[str, tuple[Node, Formula]] = {}

    def named_in(self, formula: Formula) -> Node:
        """Its right side, with those names."""

        def named(node: Node) -> Node:
            if node.op not in OF_COLUMNS or node.op == "convolve":
                return node
            self._parts[label := f"`summary{len(self._parts)}"] = node, formula
            return name(label)

        return rewritten([formula.right], named)[0]

    def __contains__(self, label: str) -> bool:
        return label in self._parts

    def columns(self, known: Collection[str]) -> frozenset[str]:
        """Those that they read, which must all be among the `known` ones."""
        for node, formula in self._parts.values():
            if (others := sorted(node.names - {*known})) or not all(a.names for a in node.args):
                whose = "x and y of interp" if node.op == "table" else "x of spline"
                which = f", unlike {others[0]}" if others else ""
                raise _fault(formula, OF_COLUMNS[node.op], f"the {whose} must be data{which}")
        return names_of(node for node, _ in self._parts.values())

    def values(
        self, labels: Collection[str], data: Data, rows: Any = slice(None)
    ) -> dict[str, Any]:
        """A table comes from these rows, and a spline spans all those that are scored."""
        found: dict[str, Any] = {}
        for label in self._parts.keys() & labels:
            node, formula = self._parts[label]
            with np.errstate(all="ignore"):
                both = Program(node.args, list(data.columns))(list(data.columns.values()))
            if node.op == "table":
                found[label] = _table(both[0][rows], both[1][rows], formula)
                continue
            x = both[0][data.scored]
            if not np.isfinite(x).all() or not np.ptp(x):
                raise _fault(formula, "spline", "the x of spline must be finite, and must vary")
            found[label] = float(x.min() if node.op == "least" else x.max())
        return found


def _fault(formula: Formula, word: str, message: str) -> Exception:
    return mistake(formula.text, max(formula.text.lower().find(word), 0), message)


def _table(x: Vector, y: Vector, formula: Formula) -> Table:
    points = np.unique(np.column_stack([x, y])[np.isfinite(x) & np.isfinite(y)], axis=0)
    if not len(points):
        raise _fault(formula, "interp", "no row has both the x and the y of interp")
    if len(twice := points[1:][np.diff(points[:, 0]) == 0]):
        message = (
            f"the curve of interp has several values at {twice[0, 0]:g}; give it one, or use --by "
            "if the rows are of several runs"
        )
        raise _fault(formula, "interp", message)
    return Table(points[:, 0].copy(), points[:, 1].copy())


def with_convolutions(
    root: Node, columns: Mapping[str, Vector], formula: Formula, axis: str | None
) -> Node:
    """The model is called with the `columns`, less the rows that have an empty cell in one."""

    def convolved(node: Node) -> Node:
        if node.op != "convolve":
            return node
        if node.is_complex or not columns:
            raise _fault(formula, "convolve", "convolve takes real formulas that use a column")
        filled = np.isfinite(list(columns.values())).all(axis=0)
        if axis and (fault := _unevenness(axis, columns[axis][filled])):
            message = f"convolve needs evenly spaced rows in ascending order, but {fault}"
            raise _fault(formula, "convolve", message)
        (kernel, values), rows = node.args, name(next(iter(columns)))
        return Node("causal", kernel / Node("total", kernel, rows), values, rows)

    return rewritten([root], convolved)[0]


def axis_among(columns: Mapping[str, Vector]) -> str | None:
    """Nothing says along which column a convolution runs, so it is the one with the evenest steps.

    None if no column runs mostly one way, as where all are measured curves.
    """
    alike = {}
    for label, x in columns.items():
        steps = np.diff(x[np.isfinite(x)])
        if len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) > _MOSTLY:
            alike[label] = float(np.median(np.abs(steps / np.median(steps) - 1)))
    return min(alike, key=alike.__getitem__, default=None)


def _unevenness(label: str, x: Vector) -> str:
    steps = np.diff(x)
    if len(x) < 2 or np.abs(x - np.linspace(x[0], x[-1], len(x))).max() < _UNEVEN * steps.mean():
        return ""
    k = int(np.abs(steps - (usual := np.median(steps))).argmax())
    return f"{label} goes from {x[k]:g} to {x[k + 1]:g}, where its usual step is {usual:g}"
