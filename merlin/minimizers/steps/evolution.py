"""One run of CMA-ES inside the bounds, a generation at a time."""

import math
from collections.abc import Callable
from statistics import median

import numpy as np

from merlin.engine.result import Point
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.box import Box
from merlin.numerics.quadratic_trend import QuadraticTrend, coefficients
from merlin.numerics.search_distribution import SearchDistribution

_MOST_FOR_A_TREND = 40  # parameters; past that its fit costs far more than a whole generation
_TRUSTED = 0.4  # Kendall's τ above which the trend's order is worth more than three more calls
_CALLED = 0.25  # the share of a generation that is called while the trend is trusted
_FEWEST_JUDGED = 12  # points for τ: with fewer, chance alone often passes the test
_MOST_JUDGED = 200  # its cost is quadratic, and these many settle it
_EARLIER = 0.8  # the share of a run's generations after which its gain counts as recent


class Evolution:
    """With `guided`, a quadratic trend adds its minimum to each generation and spares calls.

    `best` is this run's lowest point, and `spread` how much f varied in the last few generations.
    """

    def __init__(
        self,
        distribution: SearchDistribution,
        box: Box,
        rng: "np.random.Generator",
        guided: bool = True,
    ) -> None:
        n, population = len(distribution.mean), distribution.population
        self.distribution, self._box, self._rng = distribution, box, rng
        self.best, self.spread = Point(distribution.mean, math.inf), math.inf
        self._lowest: list[float] = []
        self._medians: list[float] = []
        self._guided, self._trusted = guided and n <= _MOST_FOR_A_TREND, False
        self._seen, self._values = np.empty((0, n)), np.empty(0)
        self._memory = max(3 * coefficients(n), 2 * population)
        self._trend: QuadraticTrend | None = None

    def advance(self, evaluate: Callable[[Matrix], Vector], fallback: Vector) -> None:
        """Draw a generation, call f in one batch, and learn from the order of the values.

        If all are undefined, it draws back to its lowest point or, lacking one, to `fallback`.
        """
        distribution, trend = self.distribution, self._trend
        draws = distribution.draw(self._rng)
        if trend and (best := trend.best_draw(distribution)) is not None:
            draws[0] = best
        drawn = distribution.points(draws)
        points = called = self._box.clip(drawn)
        if trend and self._trusted:
            promising = trend.predict(points).argsort(kind="stable")
            called = points[promising[: max(2, int(_CALLED * len(points)))]]
        values = evaluate(called)
        self._record(called, values)
        if self._guided:
            self._refit(called, values)
        if values.min() == math.inf:
            home = self.best.x if self.best.f < math.inf else fallback
            self.distribution = distribution.retreated(home)
            return
        if trend and called is not points:
            values = (self._trend or trend).predict(points)
        order = (values + self._penalties(drawn, points, values)).argsort(kind="stable")
        self.distribution = distribution.updated(draws[order])

    def cannot_reach(self, record: float, share: float) -> bool:
        """Both the spread of f and its recent gain are below a share of the way to `record`."""
        if not self.spread < (enough := share * (self.best.f - record)):
            return False
        return min(self._lowest[: 1 + int(_EARLIER * len(self._lowest))]) - self.best.f < enough

    def exhausted(self) -> str | None:
        """Why more generations would be of no use, if that is so."""
        distribution, generations = self.distribution, len(self._lowest)
        if distribution.has_collapsed:
            return "the trials have shrunk to a point"
        window = max(20 + 30 * len(distribution.mean) // distribution.population, generations // 5)
        if generations < 3 * window or generations % 10:
            return None
        for history in (self._lowest, self._medians):
            if median(history[-window:]) < median(history[-2 * window : -window]):
                return None
        return f"f has not fallen in {window} generations"

    def _record(self, points: Matrix, values: Vector) -> None:
        ordered = sorted(values.tolist())
        if ordered[0] < self.best.f:
            self.best = Point(points[values.argmin()], ordered[0])
        defined = [f for f in ordered if f < math.inf] or ordered
        self._lowest.append(ordered[0])
        self._medians.append(defined[len(defined) // 2])
        window = 3 + 8 * points.shape[1] // self.distribution.population
        if len(self._lowest) >= window and self.best.f < math.inf:
            self.spread = max(self._medians[-window:]) - min(self._lowest[-window:])

    def _refit(self, points: Matrix, values: Vector) -> None:
        """Judge the trend by the newest calls, and then fit it to them too."""
        defined = values < math.inf
        self._seen = np.concatenate([self._seen, points[defined]])[-self._memory :]
        self._values = np.concatenate([self._values, values[defined]])[-self._memory :]
        newest = slice(-min(max(_FEWEST_JUDGED, len(values)), _MOST_JUDGED), None)
        self._trusted = (
            self._trend is not None
            and bool(defined.all())  # the trend knows nothing of where f is undefined
            and _agreement(self._trend.predict(self._seen[newest]), self._values[newest]) > _TRUSTED
        )
        self._trend = QuadraticTrend.fitted(self._seen, self._values, self.distribution)

    def _penalties(self, drawn: Matrix, points: Matrix, values: Vector) -> Vector | float:
        """A point beyond a bound is called on it, and ranked worse the further out it was.

        One deviation out costs the interquartile range of f, so the mean can settle just outside a
        bound that holds the minimum, but cannot drift away.
        """
        if not self._box.bounded or np.array_equal(drawn, points):
            return 0.0
        defined = np.sort(values[values < math.inf])
        usual = defined[3 * len(defined) // 4] - defined[len(defined) // 4] if len(defined) else 0
        beyond = np.square((drawn - points) / self.distribution.deviations).mean(axis=1)
        return np.asarray(usual * beyond)


def _agreement(a: Vector, b: Vector) -> float:
    """Kendall's τ: 1 if both are in the same order, and about 0 if they are unrelated."""
    pairs = len(a) * (len(a) - 1)
    return float(np.vdot(np.sign(a[:, None] - a), np.sign(b[:, None] - b))) / max(pairs, 1)
