"""A fitted density as a curve through its histogram."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from merlin.fitting.results.curves import Curve
from merlin.fitting.results.estimates import Estimates
from merlin.fitting.terms.distributions.density import LogProgram, Logs
from merlin.fitting.terms.distributions.events import Histogram
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Matrix, Vector
from merlin.objectives.formula.graph import Node

_NEGLIGIBLE = 1e-18  # the share of the integral at a point that cannot matter


class DensityCurve(Curve):
    """Unless `per_bin`, its height is the density itself.

    Otherwise it is the events per bin, or per unit where the bins have widths of no pattern.
    """

    def __init__(
        self, misfit: Misfit, estimates: Estimates, k: int, name: str, per_bin: bool
    ) -> None:
        super().__init__(misfit, estimates, k, name)
        self._histogram, self._per_bin = cast(Histogram, self.term), per_bin
        self._events = self._histogram.events
        self._integral = self._events.integral(self._x)
        lower, upper = self._histogram.limits
        with np.errstate(all="ignore"):
            self._widths, self._ratios = upper - lower, np.log(upper / lower)
        self._is_even = _mostly_equal(self._widths)
        self._is_geometric = not self._is_even and _mostly_equal(self._ratios)
        self._units: Vector | float = 1.0
        if not (self._is_even or self._is_geometric):
            self._units, labels = self._widths, ("events per unit", *self.term.labels[1:])
            self.term = replace(self._histogram, y=self.term.y / self._widths, labels=labels)

    @cached_property
    def fitted(self) -> Vector:
        return self._expected / self._units

    @cached_property
    def _expected(self) -> Vector:
        return self._histogram.expected(self._x)[self._histogram.bins]

    @cached_property
    def scaled_residuals(self) -> Vector:
        """Signed roots of each bin's deviance, which stay near normal where counts are few."""
        with np.errstate(all="ignore"):
            counts = self._histogram.y
            means = np.maximum(self._expected, 1e-15 * counts)
            return -self._histogram.residuals(means - counts)[0]

    @property
    def error_bars(self) -> Vector:
        return np.sqrt(self._histogram.y) / self._units

    @property
    def x_errors(self) -> Vector | None:
        return None if self._is_even or self._is_geometric else self._widths / 2

    def band(self, values: Vector, half: Vector) -> tuple[Vector, Vector]:
        return np.maximum(values - half, 0.0), values + half

    @property
    def pull_label(self) -> str:
        return "pull"

    @property
    def is_composite(self) -> bool:
        return not all(part.is_polynomial for part in self.components)

    @property
    def is_invertible(self) -> bool:
        return False

    def grid(self, log: bool = False) -> Vector:
        """The quadrature's points crowd wherever the density has a feature."""
        low, high = self._histogram.limits[0, 0], self._histogram.limits[1, -1]
        even = (np.geomspace if log and low > 0 else np.linspace)(low, high, 600)
        points = self._integral.points[self._integral.masses > 1e-5]
        return np.union1d(even, points[(low < points) & (points < high)])

    def values(self, columns: Sequence[Vector], rows: int) -> Vector:
        with np.errstate(all="ignore"):
            heights = self._heights(self._events.model.logs(self._x, columns[0]), columns[0])
        return np.maximum(heights, 0.0)

    def component_values(self, columns: Sequence[Vector], rows: int) -> Matrix:
        with np.errstate(all="ignore"):
            found = [self._heights(logs, columns[0]) for logs in self._of_components(columns[0])]
        return np.reshape(found, (len(found), rows))

    def areas(self) -> list[tuple[float, float]]:
        """Each component's events in the range, or unless extended its share, with the error."""
        integral, extended = self._integral, self._events.extended
        kept = integral.masses > _NEGLIGIBLE
        points, total = integral.points[kept], self._events.expected(integral) if extended else 1.0
        found = []
        with np.errstate(all="ignore"):
            whole = self._events.model.logs(self._x, points)
            for part in self._of_components(points):
                ratios = np.sign(part.signs * whole.signs) * np.exp(part.values - whole.values)
                masses = total * integral.masses[kept] * np.nan_to_num(ratios, posinf=0, neginf=0)
                slopes = self._events.normalized(part.scores, integral) @ masses
                found.append((float(masses.sum()), float(self._propagated(slopes[:, None])[0])))
        return found

    def _of_components(self, points: Vector) -> list[Logs]:
        names = self._events.model.parameters
        programs = (
            LogProgram(cast(Node, part.model.graph), (*names, self._events.model.variable), names)
            for part in self.components
        )
        return [program([*self._x, points], points.shape) for program in programs]

    def _heights(self, logs: Logs, points: Vector) -> Vector:
        """Outside the range a density is zero, and the curve of a picture has a gap."""
        events, integral = self._events, self._integral
        heights = np.sign(logs.signs) * integral.sign * np.exp(logs.values - integral.log_total)
        if self._per_bin or events.extended:
            heights *= events.expected(integral)
        if self._per_bin and self._is_even:
            heights *= np.median(self._widths)
        elif self._per_bin and self._is_geometric:
            heights *= points * np.median(self._ratios)
        inside = [(low <= points) & (points <= high) for low, high in events.support]
        return np.where(np.any(inside, axis=0), heights, np.nan if self._per_bin else 0.0)

    def _slopes(self, columns: Sequence[Vector], rows: int) -> Matrix:
        scores = self._events.model.logs(self._x, columns[0], scores=True).scores
        return self._events.normalized(scores, self._integral) * self.values(columns, rows)


def _mostly_equal(values: Vector) -> bool:
    """The range may cut the outer bins short."""
    inner = values[1:-1] if len(values) > 4 else values
    return bool(np.ptp(inner) < 0.01 * abs(inner[0]))


def curve_for(
    misfit: Misfit, estimates: Estimates, k: int, name: str = "", per_bin: bool = True
) -> Curve:
    if misfit.has_events:
        return DensityCurve(misfit, estimates, k, name, per_bin)
    return Curve(misfit, estimates, k, name)
