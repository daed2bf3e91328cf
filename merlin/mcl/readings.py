"""The names through which a program reads the session."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from merlin.engine.workspace import Workspace
from merlin.mcl.values import Array, Scalar, Value, number, place_in


class Reading(NamedTuple):
    """`read` gives a number, or for rank 1 a sequence."""

    read: Callable[[Workspace], Any]
    rank: int = 0
    is_writable: bool = False


def _gradient(workspace: Workspace) -> Sequence[float]:
    """Zero along a fixed parameter, so that norm(grad) measures what is left to minimize."""
    gradient = workspace.gradient()
    gradient[~workspace.table.free] = 0.0
    return list(gradient)


def _errors(workspace: Workspace) -> Sequence[float]:
    return [math.nan]


READINGS = {
    "value": Reading(Workspace.value),
    "dim": Reading(lambda w: len(w.table)),
    "terms": Reading(lambda w: len(w.residuals()) if w.problem.residuals else 0),
    "tcount": Reading(lambda w: w.calls.function),
    "pcount": Reading(lambda w: w.calls_since_reset.function),
    "gcount": Reading(lambda w: w.calls.gradient),
    "hcount": Reading(lambda w: w.calls.hessian),
    "jcount": Reading(lambda w: w.calls.jacobian),
    "x": Reading(lambda w: w.table.values, 1, is_writable=True),
    "lower": Reading(lambda w: w.table.lower, 1, is_writable=True),
    "upper": Reading(lambda w: w.table.upper, 1, is_writable=True),
    "fixed": Reading(lambda w: w.table.fixed, 1, is_writable=True),
    "step": Reading(lambda w: w.table.steps, 1, is_writable=True),
    "name": Reading(lambda w: w.table.labels, 1),
    "grad": Reading(_gradient, 1),
    "error": Reading(_errors, 1),
    "res": Reading(Workspace.residuals, 1),
}


def read(workspace: Workspace, name: str, subscript: Value | None) -> Value:
    reading = READINGS[name]
    found = reading.read(workspace)
    if not reading.rank:
        return float(found)
    if subscript is None:
        return Array.row(map(_scalar, found))
    if name == "res":
        return float(found[place_in(range(1, len(found) + 1), subscript, name)])
    return _scalar(found[_parameter(workspace, name, subscript)])


def changes(
    workspace: Workspace, name: str, subscript: Value | None, value: Value
) -> dict[int, float]:
    """What assigning to a column, or to one element of it, sets at each index from 0."""
    count = len(workspace.table)
    indices = range(count) if subscript is None else [_parameter(workspace, name, subscript)]
    target = Array.row([0.0] * len(indices))
    target.assign(name if subscript is None else f"an element of {name}", value)
    role = f"an element of {name}"
    return {index: number(item, role) for index, item in zip(indices, target.items, strict=True)}


def _parameter(workspace: Workspace, name: str, subscript: Value) -> int:
    if isinstance(subscript, str):
        return workspace.table.index(subscript)
    return place_in(range(1, len(workspace.table) + 1), subscript, name)


def _scalar(item: Any) -> Scalar:
    return item if isinstance(item, str) else float(item)
