"""A calibration read backwards: the value of the predictor at which the model gives a reading."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from merlin.errors import MerlinError, require_among
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.report import percent
from merlin.numerics.arrays import EPS, Vector
from merlin.reports.lines import Line, table_lines, warning
from merlin.reports.rounding import rounded

_BEYOND = np.geomspace(1e-9, 1e3, 481)  # spans of the data, for a reading that they do not reach
_HALVINGS = 120
_STEP = 1e-2  # of the distance between neighbouring points of the grid, for the slope


class Inversion(NamedTuple):
    """`error` includes the scatter of the reading itself. Both are NaN where there is no one x."""

    x: Any
    error: Any


class InversionInterval(NamedTuple):
    x: Any
    error: Any
    low: Any
    high: Any


class Calibration:
    """`readings` are values of the formula's left side. `held` has the other predictors."""

    def __init__(self, curve: Curve, readings: Any, sigma: Any, held: Mapping[str, float]) -> None:
        self._curve, self._held = curve, held
        self._axis = self._chosen_axis()
        try:
            given = np.broadcast_arrays(np.asarray(readings, float), np.asarray(sigma, float))
        except (TypeError, ValueError):
            raise MerlinError(
                f"the readings and their sigma must be numbers, not {readings!r:.40}"
            ) from None
        if sigma is not None and (wrong := given[1][(given[1] < 0) | np.isinf(given[1])]).size:
            raise MerlinError(
                f"a reading's sigma must be finite and not negative, not {wrong[0]:g}"
            )
        self.readings, self.warnings = given[0].ravel(), list[str]()
        with np.errstate(all="ignore"):
            x, width = np.reshape([*map(self._solved, self.readings)], (-1, 2)).T
            errors = self._errors(x, width, None if sigma is None else given[1].ravel())
        self.found = Inversion(*(one.reshape(given[0].shape)[()] for one in (x, errors)))

    def _chosen_axis(self) -> int:
        term = self._curve.term
        names = term.model.columns
        require_among(self._held, names, "the model has no predictor")
        if term.model.is_complex or not self._curve.is_invertible:
            raise MerlinError(
                "to invert, the model must be a real curve that has values between rows"
            )
        varying = [j for j in self._curve.varying if names[j] not in self._held]
        if len(varying) != 1:
            listed = ", ".join(names[j] for j in varying) or "none"
            raise MerlinError(
                f"to invert, exactly one predictor must vary (here: {listed}); give the values of "
                "the others in Python, or fit --by them"
            )
        return varying[0]

    def _columns(self, x: Vector) -> list[Vector]:
        names, columns = self._curve.term.model.columns, self._curve.columns_along(self._axis, x)
        held = {name: np.full(len(x), value) for name, value in self._held.items()}
        return [held.get(name, column) for name, column in zip(names, columns, strict=True)]

    def _values(self, x: Vector) -> Vector:
        return self._curve.values(self._columns(x), len(x))

    def _solved(self, reading: float) -> tuple[float, float]:
        """x, and a length over which the curve is nearly straight there."""
        term = self._curve.term
        rows, name = term.predictors[self._axis], term.labels[self._axis + 1]
        low, high = rows.min(), rows.max()
        inside = np.union1d(np.linspace(low, high, 2001), rows[:: len(rows) // 2000 + 1])
        if (rows > 0).any():
            inside = np.union1d(inside, np.geomspace(rows[rows > 0].min(), high, 2001))
        found = self._roots(inside, reading) if math.isfinite(reading) else []
        if len(found) > 1:
            places = ", ".join(f"{x:.4g}" for x, _ in found[:6])
            self.warnings.append(
                f"the curve gives {reading:g} at several {name} ({places}); fit a --range with one"
            )
        elif not found and math.isfinite(reading):
            below = np.r_[low, low - (high - low) * _BEYOND, np.minimum(low * _BEYOND, low)]
            sides = np.unique(below)[::-1], np.r_[high, high + (high - low) * _BEYOND]
            found = [root for side in sides for root in self._roots(self._onward(side), reading)]
            found = sorted(found, key=lambda root: max(low - root[0], root[0] - high))[:1]
            self.warnings.append(
                f"{reading:g} lies outside the calibration, so its {name} is extrapolated"
                if found
                else f"the curve never reaches {reading:g}"
            )
        return found[0] if len(found) == 1 else (math.nan, math.nan)

    def _onward(self, grid: Vector) -> Vector:
        """The part of the way from the data before the curve turns, or passes a pole."""
        rises = np.sign(np.diff(self._values(grid)))
        first = next(iter(rises[rises != 0]), 0.0)
        ends = np.flatnonzero(~(rises * first >= 0))
        return np.sort(grid[: max(ends[0] + 1, 2)] if len(ends) else grid)

    def _roots(self, grid: Vector, reading: float) -> list[tuple[float, float]]:
        """By bisection, which also tells a root from a pole or a jump."""
        gaps = self._values(grid) - reading
        signs = np.sign(gaps)
        k = np.flatnonzero((signs[:-1] * signs[1:] < 0) | (signs[:-1] == 0))
        k = np.r_[k, len(grid) - 2] if signs[-1] == 0 else k
        near, far = grid[k], grid[k + 1]
        for _ in range(_HALVINGS if len(k) else 0):
            middle = (near + far) / 2
            same = (self._values(middle) - reading) * signs[k] > 0
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        left = np.abs(self._values(far) - reading) if len(k) else far
        is_root = left <= 1e-6 * np.abs(gaps[k] - gaps[k + 1]) + 8 * EPS * abs(reading)
        return list(zip(far[is_root], (grid[k + 1] - grid[k])[is_root], strict=True))

    def _errors(self, x: Vector, width: Vector, sigma: Vector | None) -> Vector:
        """The curve's own error and the reading's, both over the slope."""
        errors, known, curve = np.full(len(x), math.nan), np.isfinite(x), self._curve
        if not known.any():
            return errors
        x, step = x[known], np.maximum(_STEP * width, 1e3 * EPS * np.abs(x))[known]
        here, ahead, behind = (self._values(x + side * step) for side in (0, 1, -1))
        slopes = np.nanmean([ahead - here, here - behind], axis=0) / step
        columns = self._columns(x)
        own = curve.reading_errors(self.readings[known], columns) if sigma is None else sigma[known]
        errors[known] = np.hypot(curve.errors(columns, len(x)), own) / np.abs(slopes)
        return errors

    def within(self, level: float) -> InversionInterval:
        (x, error), factor = self.found, self._curve.level.errors_within(level)
        return InversionInterval(x, error, x - factor * error, x + factor * error)

    def records(self, level: float | None) -> list[dict[str, float]]:
        """With a level, each has the ends of an interval too."""
        found = self.within(level) if level else self.found
        rows = np.column_stack([self.readings, *map(np.ravel, found)]).tolist()
        return [dict(zip(("y", *found._fields), row, strict=True)) for row in rows]

    def lines(self, level: float | None) -> Iterator[Line]:
        labels, interval = self._curve.term.labels, f"{percent(level)} interval" if level else ""
        rows = [[labels[0], labels[self._axis + 1], "", interval]]
        for y, x, error, *ends in (one.values() for one in self.records(level)):
            value, *words, spread = rounded(x, error, *ends)
            cells = [value, f"± {spread}", "[{}, {}]".format(*words) if ends else ""]
            rows.append([f"{y:.10g}", *(cells if math.isfinite(x) else ["-", "", ""])])
        yield Line("inverse prediction, with the scatter of one reading", "heading")
        yield from table_lines(rows, ">><>")
        yield from map(warning, self.warnings)
