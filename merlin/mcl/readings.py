"""The names through which a program reads the session."""

from collections.abc import Callable
from typing import Any, NamedTuple

from merlin.engine.workspace import Workspace
from merlin.mcl.host import Host
from merlin.mcl.values import Array, Scalar, Value, filling, number, place_in
from merlin.numerics.arrays import Vector


class Reading(NamedTuple):
    """`read` gives a number, or for rank 1 a sequence."""

    read: Callable[[Host], Any]
    rank: int = 0
    is_writable: bool = False


def _gradient(host: Host) -> Vector:
    """Zero along a fixed parameter, so that norm(grad) measures what is left to minimize."""
    gradient = host.workspace.gradient()
    gradient[~host.workspace.table.free] = 0.0
    return gradient


def _terms(host: Host) -> int:
    return len(host.workspace.residuals()) if host.workspace.problem.residuals else 0


READINGS = {
    "value": Reading(lambda host: host.workspace.value()),
    "dim": Reading(lambda host: len(host.workspace.table)),
    "terms": Reading(_terms),
    "tcount": Reading(lambda host: host.workspace.calls.function),
    "pcount": Reading(lambda host: host.workspace.calls_since_reset.function),
    "gcount": Reading(lambda host: host.workspace.calls.gradient),
    "hcount": Reading(lambda host: host.workspace.calls.hessian),
    "jcount": Reading(lambda host: host.workspace.calls.jacobian),
    "seconds": Reading(lambda host: host.seconds()),
    "x": Reading(lambda host: host.workspace.table.values, 1, is_writable=True),
    "lower": Reading(lambda host: host.workspace.table.lower, 1, is_writable=True),
    "upper": Reading(lambda host: host.workspace.table.upper, 1, is_writable=True),
    "fixed": Reading(lambda host: host.workspace.table.fixed, 1, is_writable=True),
    "step": Reading(lambda host: host.workspace.table.steps, 1, is_writable=True),
    "name": Reading(lambda host: host.workspace.table.labels, 1),
    "grad": Reading(_gradient, 1),
    "error": Reading(lambda host: host.errors(), 1),
    "res": Reading(lambda host: host.workspace.residuals(), 1),
}
# What people guess, for the compiler's suggestions.
OTHER_NAMES = {
    "calls": "tcount",
    "gradient": "grad",
    "lmargin": "lower",
    "residual": "res",
    "residuals": "res",
    "rmargin": "upper",
    "time": "seconds",
}


def read(host: Host, name: str, subscript: Value | None) -> Value:
    reading = READINGS[name]
    found = reading.read(host)
    if not reading.rank:
        return float(found)
    if subscript is None:
        return Array.row(map(_scalar, found))
    if name == "res":
        return float(found[place_in(range(1, len(found) + 1), subscript, name)])
    return _scalar(found[_parameter(host.workspace, name, subscript)])


def changes(
    workspace: Workspace, name: str, subscript: Value | None, value: Value
) -> dict[int, float]:
    """What assigning to a column, or to one element of it, sets at each index from 0."""
    role = f"an element of {name}"
    if subscript is None:
        items = filling(name, (range(len(workspace.table)),), value)
        return {index: number(item, role) for index, item in enumerate(items)}
    return {_parameter(workspace, name, subscript): number(value, role)}


def _parameter(workspace: Workspace, name: str, subscript: Value) -> int:
    if isinstance(subscript, str):
        return workspace.table.index(subscript)
    return place_in(range(1, len(workspace.table) + 1), subscript, name)


def _scalar(item: Any) -> Scalar:
    return item if isinstance(item, str) else float(item)
