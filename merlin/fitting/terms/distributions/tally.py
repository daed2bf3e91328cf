"""The values of a sample with how often each occurs, and ways to put them in bins."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from merlin.numerics.arrays import Vector

_FEWEST_BINS, _MOST_BINS = 8, 100
_TAIL = 0.02  # the share at each end that is no guide to the width of a picture
_DECADES = 100.0  # the ratio of the quantiles at those tails, for logarithmic bins
_SKEWED = 0.07  # the median's share of the upper one of them, for the same
_OFF_LATTICE = 1e-3  # of a step


@dataclass(frozen=True)
class Tally:
    """`values` are in order."""

    values: Vector
    counts: Vector

    @classmethod
    def of(cls, sample: Vector) -> Self:
        values = np.sort(sample)
        if (is_new := values[1:] != values[:-1]).all():
            return cls(values, np.ones(len(values)))
        firsts = np.flatnonzero(np.append(True, is_new))
        return cls(values[firsts], np.diff(firsts, append=len(values)).astype(float))

    @cached_property
    def _below(self) -> Vector:
        return np.append(0.0, np.cumsum(self.counts))

    @property
    def total(self) -> float:
        return float(self._below[-1])

    def quantiles(self, shares: Vector) -> Vector:
        places = np.searchsorted(self._below, shares * self.total, "right") - 1
        return self.values[np.minimum(places, len(self.values) - 1)]

    def counts_in(self, edges: Vector) -> Vector:
        """A bin has its lower edge, and the last one its upper edge too."""
        places = np.searchsorted(self.values, edges)
        places[-1] = np.searchsorted(self.values, edges[-1], "right")
        return np.diff(self._below[places])

    @cached_property
    def step(self) -> float:
        """That to which the values were rounded, if they often coincide; otherwise 0."""
        if not 1 < len(self.values) < 0.9 * self.total:
            return 0.0
        gaps = np.diff(self.values)
        steps = gaps / gaps.min()
        if np.abs(steps - np.rint(steps))[steps < 100].max() > _OFF_LATTICE:
            return 0.0
        return float(gaps[steps < 100].sum() / np.rint(steps[steps < 100]).sum())

    @cached_property
    def _core(self) -> tuple[float, float]:
        """The span of the values, less those that lie far beyond the rest."""
        tail = max(_TAIL, min(1.5 / self.total, 0.25))
        low, high = self.quantiles(np.array([tail, 1 - tail]))
        near = self.values[np.abs(self.values - (low + high) / 2) <= 1.5 * (high - low)]
        ends = near if len(near) > 1 else self.values
        return float(ends[0]), float(ends[-1])

    def even_edges(self, low: float, high: float) -> Vector:
        """Bins for a picture of the range: of equal width, or of equal ratio over many decades."""
        count = int(np.clip(2 * math.sqrt(self.total), _FEWEST_BINS, _MOST_BINS))
        small, median, large = self.quantiles(np.array([_TAIL, 0.5, 1 - _TAIL]))
        first, last = self.values[[0, -1]]
        if first > 0 and large > _DECADES * small and median < _SKEWED * large and not self.step:
            return np.geomspace(first, last, count + 1)
        first, last = self._core
        span = last - first or abs(first) or 1.0
        first = low if first - low < span / 2 else max(first - span / 50, low)
        last = high if high - last < span / 2 else min(last + span / 50, high)
        if not self.step:
            return np.linspace(first, last, count + 1)
        width = self.step * math.ceil((last - first) / count / self.step)
        first = float(self._between_steps(first - self.step / 4))
        edges = first + width * np.arange(math.ceil((last - first) / width) + 1)
        return np.unique(np.clip(edges, low, high))

    def uneven_edges(self, count: int) -> Vector:
        """Bins from the least value to the greatest, which are narrower where values crowd."""
        if len(self.values) == 1:
            return self.even_edges(-math.inf, math.inf)
        first, last = self._core
        gaps = np.minimum(np.diff(self.values), (last - first) / 10)
        lengths = np.append(0.0, np.cumsum(gaps))
        progress = lengths / (lengths[-1] or 1.0) + (self._below[1:] - self.counts / 2) / self.total
        steps = np.linspace(float(progress[0]), float(progress[-1]), count + 1)
        edges = np.asarray(np.interp(steps, progress, self.values))
        if self.step:
            edges[[0, -1]] += self.step * np.array([-0.5, 0.5])
            edges = self._between_steps(edges)
        return np.unique(edges)

    def _between_steps(self, edges: Vector | float) -> Vector:
        """A bin must hold a whole number of steps, or its count would jump from one to the next."""
        origin = self.quantiles(np.array([0.5]))[0] + self.step / 2
        return np.asarray(origin + self.step * np.rint((edges - origin) / self.step))

    def condensed(self, cells: int) -> "Tally":
        """Two weighted values for each of some narrow cells, which keep its first three moments.

        This is Gauss's two-point rule, so the sum of a smooth function hardly changes.
        """
        values, counts = self.values, self.counts
        stride = max(len(values) // (8 * cells), 1)
        outer = np.geomspace(1, len(values) // 2, cells // 20).astype(int)
        # Cells of equal count, and cells whose width falls with the root of the density.
        spread = np.sqrt(np.diff(values[::stride]))
        spread = np.cumsum(np.minimum(spread, spread.sum() / 100))
        wide = np.searchsorted(spread, np.linspace(0, spread[-1], cells // 2)) * stride
        even = np.linspace(0, len(values), cells // 2, endpoint=False).astype(int)
        firsts = np.unique(np.concatenate([even, wide, outer, len(values) - outer]))
        sizes, sums = np.diff(firsts, append=len(values)), np.add.reduceat(counts, firsts)
        within = values - np.repeat(values[firsts], sizes)
        means = np.add.reduceat(counts * within, firsts) / sums
        within -= np.repeat(means, sizes)
        squares = counts * within * within
        variances = np.add.reduceat(squares, firsts) / sums
        with np.errstate(all="ignore"):
            lean = np.nan_to_num(np.add.reduceat(squares * within, firsts) / sums / variances) / 2
            half = np.sqrt(variances + lean**2)
            tilt = np.nan_to_num(lean / half)
        points = values[firsts] + (means + lean + np.array([-half, half]))
        weights = sums * np.array([1 + tilt, 1 - tilt]) / 2
        points, which = np.unique(np.clip(points, values[0], values[-1]), return_inverse=True)
        return Tally(points, np.asarray(np.bincount(which.ravel(), weights.ravel()), float))
