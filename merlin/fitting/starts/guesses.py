"""Plausible values for a parameter whose meaning is unknown, drawn from the scales of the data."""

import math
from collections.abc import Sequence

import numpy as np

from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Vector

_STRONGEST_WAVES = 3


class Guesser:
    """A parameter is most often a place on x, a width, a rate, a frequency or a pure number."""

    def __init__(self, terms: Sequence[Term], random: np.random.Generator) -> None:
        self._random = random
        axes = [(x, one.y) for one in terms for x in one.predictors if np.isfinite(x).all()]
        axes = axes or [(np.arange(len(terms[0].y), dtype=float), terms[0].y)]
        self._axes = [(_Spectrum if np.iscomplexobj(y) else _Axis)(x, y) for x, y in axes]

    def draw(self, count: int, lower: float, upper: float) -> Vector:
        """`count` values inside the bounds, in random order."""
        share = -(-count // len(self._axes))
        values = np.concatenate([axis.draw(self._random, share) for axis in self._axes])
        return within(self._random.permutation(values)[:count], lower, upper, self._random)


def within(values: Vector, lower: float, upper: float, random: np.random.Generator) -> Vector:
    """The values, with others in place of those that are outside the bounds."""
    if math.isfinite(upper - lower):
        spare = random.uniform(lower, upper, len(values))
    elif math.isfinite(lower):
        spare = lower + np.abs(values)
    else:
        spare = upper - np.abs(values)
    return np.where((lower <= values) & (values <= upper), values, spare)


class _Axis:
    """One predictor, with the response along it."""

    def __init__(self, x: Vector, y: Vector) -> None:
        order = np.argsort(x, kind="stable")
        self.x, self.y = x[order], y[order]
        self.span = float(self.x[-1] - self.x[0]) or abs(float(x[0])) or 1.0
        self.size = float(np.abs(x).max()) or 1.0
        self.height = float(np.abs(y).max()) or 1.0
        self.frequencies = self._frequencies()
        standing = np.abs(self.y - np.median(self.y)) / self.height
        self._odds = np.cumsum(standing + (standing.mean() or 1.0))

    def draw(self, random: np.random.Generator, count: int) -> Vector:
        def spread(low: float, high: float, negative: float = 0.0) -> Vector:
            signs = np.where(random.random(count) < negative, -1.0, 1.0)
            return np.asarray(signs * 10 ** random.uniform(low, high, count))

        widths = self.span * spread(-math.log10(min(len(self.x), 300)) - 0.3, 0.5, 0.05)
        waves = random.choice(self.frequencies, count) + random.normal(0, 0.1 / self.span, count)
        forms = [waves, 2 * math.pi * waves, 1 / waves, 1 / (2 * math.pi * waves)]
        kinds = [
            (0.24, self._places(random, count)),
            (0.20, widths),
            (0.13, spread(-0.5, 2, 0.2) / self.span),
            (0.17, spread(-1, 1, 0.3)),
            (0.08, np.choose(random.integers(0, 4, count), forms)),
            (0.07, self.size ** random.choice([-3, -2, -1, 1, 2], count) * spread(-1.5, 1.5, 0.2)),
            (0.04, np.abs(random.choice(self.x, count)) * spread(-0.3, 0.3)),
            (0.04, self.height * spread(-1.5, 0.5, 0.2)),
            (0.03, spread(-8, 8, 0.3)),
        ]
        return _mixed(kinds, random)

    def _places(self, random: np.random.Generator, count: int) -> Vector:
        """Places on x, half of them in proportion to how far y stands out from its median.

        They lie between rows, since on a row a step has no derivative.
        """
        rows = np.searchsorted(self._odds, self._odds[-1] * random.random(count))
        return np.asarray(self.x[rows] + 0.01 * np.gradient(np.r_[self.x, self.x[-1]])[rows])

    def _frequencies(self) -> Vector:
        """The peaks of the periodogram, which a random draw would almost never hit."""
        t, y = (self.x - self.x[0]) / self.span, self.y / self.height
        level = y - y.mean() - (t - t.mean()) * ((t - t.mean()) @ y) / (len(t) * t.var() or 1.0)
        # Binned on a grid finer than the rows, uneven data can go through an FFT.
        bins = 2 ** math.ceil(math.log2(4 * len(t) + 8))
        binned = np.bincount(np.rint(t * bins).astype(int), level)
        power = np.abs(np.fft.rfft(binned, 4 * bins))[2 : 2 * len(t) + 3]
        cycles = np.arange(2, len(power) + 2) / 4
        peaks = np.flatnonzero((power >= np.r_[0, power[:-1]]) & (power >= np.r_[power[1:], 0]))
        strongest = peaks[np.argsort(-power[peaks])[:_STRONGEST_WAVES]]
        return np.asarray(cycles[strongest] / self.span)


class _Spectrum(_Axis):
    """Complex data, most often along a frequency f that spans many decades.

    A time constant, a resistance, a capacitance or an inductance matters where it is comparable
    with 1/f, |y|, 1/(f·|y|) or |y|/f. So the draws are such products, at random rows.
    """

    _POWERS = np.array([(-1, 0), (-1, 0), (0, 1), (0, 1), (-1, -1), (-1, -1), (-1, 1), (1, 0),
                        (0, -1), (0.5, 1), (-0.8, -1), (0, 0)])  # fmt: skip

    def __init__(self, x: Vector, y: Vector) -> None:
        super().__init__(x, np.abs(y))
        self._delays = _Axis(x, y.real).frequencies

    def draw(self, random: np.random.Generator, count: int) -> Vector:
        rows = random.integers(len(self.x), size=count)
        f = np.abs(self.x[rows]) * random.choice([1, 2 * math.pi], count)
        of_f, of_y = self._POWERS[random.integers(len(self._POWERS), size=count)].T
        size = np.fmax(self.y[rows], 1e-6 * self.height)
        products = np.where(f > 0, f, self.size) ** of_f * size**of_y
        delays = random.choice(self._delays, count) * random.choice([1, 2 * math.pi], count)
        kinds = [
            (0.55, products * 10 ** random.uniform(-0.7, 0.7, count)),
            (0.15, random.uniform(0.4, 1, count)),  # an exponent, as of a constant-phase element
            (0.05, delays),
            (0.25, super().draw(random, count)),
        ]
        return _mixed(kinds, random)


def _mixed(kinds: Sequence[tuple[float, Vector]], random: np.random.Generator) -> Vector:
    """Each entry from one of the pools, which are chosen in these shares."""
    shares, pools = zip(*kinds, strict=True)
    return np.asarray(np.choose(random.choice(len(kinds), len(pools[0]), p=shares), pools))
