"""Where a global search draws its points: the bounds, or a range that stands in for them."""

import numpy as np

from merlin.engine.table import Table
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.box import Box

_STEPS = 10.0  # to either side of the start
_SIZES = 2.0  # likewise, without a step: enough to change the sign
_ABSENT = 1e15  # times the reach: a bound such as 1e30 is a way to write "none"
_LONGEST = 1e300  # so that no width overflows
_RUN_OFF = 1e40  # times the first range: a search that went so far follows a slope without an end
_MANY_DECADES = 1e3


class Region:
    """A box over the free parameters. Where a bound is missing, it moves to follow the search."""

    def __init__(self, table: Table) -> None:
        self.start, self._steps = table.values[table.free], np.abs(table.steps[table.free])
        self._domains = table.allowed(table.free)
        self.bounds = Box(self._domains.lower, self._domains.upper)
        reach = np.maximum(self._reach(self.start), 1.0)
        self._open_below = self.start / _ABSENT - self.bounds.lower / _ABSENT > reach
        self._open_above = self.bounds.upper / _ABSENT - self.start / _ABSENT > reach
        self.open = self._open_below | self._open_above
        self._first_extent = reach + np.abs(self.start)
        self.follow(self.start)

    def run_off(self, x: Vector) -> Mask:
        return np.asarray(self.open & (np.abs(x) / _RUN_OFF > self._first_extent))

    def follow(self, lowest: Vector) -> None:
        """Cover the surroundings of the start and the lowest point, unless that has run off."""
        lowest = np.where(self.run_off(lowest), self.start, lowest)
        reach, bounds = self._reach(lowest), self.bounds
        below, above = np.minimum(self.start, lowest), np.maximum(self.start, lowest)
        self.lower = np.where(self._open_below, bounds.clip(below - reach), bounds.lower)
        self.upper = np.where(self._open_above, bounds.clip(above + reach), bounds.upper)
        self.widths: Vector = self.upper - self.lower

    def draw(self, count: int, rng: "np.random.Generator") -> Matrix:
        """Uniform points. Where a positive range spans many decades, half are uniform in log x."""
        unit = rng.random((count, len(self.lower)))
        points = self.lower + unit * self.widths
        decades = (self.lower > 0) & (self.upper / _MANY_DECADES > self.lower)
        low, high = np.log(self.lower[decades]), np.log(self.upper[decades])
        points[::2, decades] = np.exp(low + (high - low) * unit[::2, decades])
        for i, domain in self._domains.of.items():  # each allowed value gets an equal share
            if values := [v for v in domain.values if self.lower[i] <= v <= self.upper[i]]:
                points[:, i] = np.take(values, (unit[:, i] * len(values)).astype(int))
            elif not decades[i]:
                points[:, i] += unit[:, i] - 0.5
        return self.bounds.clip(points)

    def draw_central(self, rng: "np.random.Generator") -> Vector:
        """A point that leaves room for trials on both sides of it."""
        return np.asarray(self.lower + self.widths * rng.uniform(0.1, 0.9, len(self.lower)))

    def distances(self, points: Matrix, x: Vector) -> Vector:
        """The root mean square of the differences, as a share of the widths."""
        return np.asarray(np.sqrt(np.square((points - x) / self.widths).mean(axis=-1)))

    def _reach(self, x: Vector) -> Vector:
        sizes = np.maximum(np.abs(x), np.where(self.start == 0, 1.0, np.abs(self.start)))
        reach = np.where(self._steps > 0, _STEPS * self._steps, _SIZES * sizes)
        reach = np.maximum(reach, _STEPS * self._domains.discrete)  # an integer's step is 1
        return np.asarray(np.clip(reach, 4 * np.spacing(np.abs(x)), _LONGEST))
