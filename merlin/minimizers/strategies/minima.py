"""Telling the distinct minima among the ends of many local runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from merlin.engine.result import Minimum, Result
from merlin.engine.table import Table
from merlin.numerics.arrays import Vector


def distinct(runs: Sequence[Result], table: Table, radius: float, by_value: bool) -> list[Minimum]:
    """Lowest first. Each minimum stands at the lowest feasible end that belongs to it."""
    ends = [run for run in runs if np.isfinite(run.fun) and run.feasible]
    ends.sort(key=lambda run: run.fun)
    if not ends:
        return []
    widths = np.where(table.free, table.upper - table.lower, 1e300)  # tied ones follow the free
    level_with = level_test(ends)
    places, values = np.empty((len(ends), len(table))), np.empty(len(ends))
    minima: list[Minimum] = []
    for end in ends:
        if by_value:
            same = level_with(values[: len(minima)], end.fun)
        else:
            same = are_near(places[: len(minima)], end.x, widths, radius)
        if same.any():
            index = int(same.argmax())
            minima[index] = _joined(minima[index], end)
        else:
            places[len(minima)], values[len(minima)] = end.x, end.fun
            minima.append(Minimum(end.x, end.fun, 1, end.success, end.status))
    return minima


def level_test(runs: Sequence[Result]) -> Callable[[Any, float], Any]:
    """Whether two values are as good as equal."""
    usual = float(np.median([abs(run.history[0][1]) for run in runs if run.history] or 0))
    return lambda values, f: np.abs(values - f) <= level_slack(f, usual)


def level_slack(f: float, usual: float) -> float:
    """How far from f a value is as good as equal. Near zero, the usual |f| at a start sets that."""
    return 1e-7 * abs(f) + 1e-13 * usual


def are_near(places: Vector, x: Vector, widths: Vector, radius: float) -> Any:
    """Whether a point, or each of a matrix's rows, is within the relative `radius` of x."""
    reach = radius * np.minimum(widths, np.abs(x) + widths / 16)
    return (np.abs(places - x) <= reach).all(axis=-1)


def _joined(minimum: Minimum, end: Result) -> Minimum:
    if end.success and not minimum.success:
        minimum = replace(minimum, success=True, status=end.status)
    return replace(minimum, count=minimum.count + 1)
