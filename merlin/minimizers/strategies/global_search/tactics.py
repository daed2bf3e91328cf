"""The ways in which a global search looks for a lower minimum.

Each is a generator that yields after a turn: one local run, or one batch of calls. No turn holds a
loop without an end, so the strategy alone decides how long the search goes on.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from merlin.engine.gate import Sample
from merlin.engine.result import Point
from merlin.minimizers.region import Region
from merlin.minimizers.steps.evolution import Evolution
from merlin.minimizers.strategies.global_search.axis_tables import AxisTables
from merlin.minimizers.strategies.global_search.basins import Basin
from merlin.minimizers.strategies.global_search.budget import Budget, without_arrays
from merlin.minimizers.strategies.global_search.local_runs import LocalRuns
from merlin.numerics.arrays import Matrix
from merlin.numerics.search_distribution import SearchDistribution, default_population

Turns = Iterator[None]

# Lengths are shares of the region's widths.
_MOST_DRAWN = 64  # points from which one start is chosen
_MOST_REMEMBERED = 200  # earlier starts
_FIRST_RADIUS = 0.25  # within which a lower known point rules out a start
_RESTART_STEP, _REFINING_STEP = 0.01, 1e-3  # the first steps of local runs
_FIRST_HOP, _LONGEST_HOP, _SHORTEST_HOP = 0.05, 0.3, 1e-6
_RETURNED = 0.15  # of a hop's length: a run this near to where the hop began is on its way back
_LEFT = 3.0  # a restart so far from the middle of the region has left it
_GROUP = 3  # neighbouring parameters that a hop draws anew
_FAR = 0.2  # a group that is drawn nearer than this to where it was would only go back
_QUIET_ROUNDS = 8  # along the coordinates, after which a local run finishes the last gain
_MOST_ROUNDS = 400  # after which the tables begin afresh
_WIDE, _NARROW = 0.2, 0.1  # CMA-ES's first deviations
_MOST_DOUBLINGS = 8
_XTOL, _FTOL = 1e-11, 1e-12  # at which CMA-ES has converged
_HOPELESS = 0.1  # bolder than cmaes's, since the local runs see to smooth valleys


class Tactics:
    def __init__(self, budget: Budget, region: Region, runs: LocalRuns, seed: int) -> None:
        self._budget, self._region, self._runs = budget, region, runs
        self._rng = np.random.default_rng(seed)
        self.separable = False

    @property
    def _lowest(self) -> Point:
        return Point(self._budget.best.x, self._budget.record)

    def restarts(self) -> Turns:
        return self._restarts(self._region)

    def restarts_near_start(self) -> Turns:
        """A long way down a plateau stretches the region, but the user's start says much too."""
        return self._restarts(Region(self._budget.evaluator.table))

    def _restarts(self, region: Region) -> Turns:
        """Local runs from low random points that have no lower known point near them.

        As in multi-level single linkage, "near" shrinks as the starts fill the region.
        """
        budget, n = self._budget, self._budget.n

        def has_left(point: Point) -> bool:
            is_far = region.distances(point.x, region.lower + region.widths / 2) > _LEFT
            return bool(is_far) and point.f > budget.record

        pool: list[Sample] = []
        used: list[Sample] = []
        for turn in count(1):
            drawn = budget.samples(region.draw(min(2 * n + 4, _MOST_DRAWN), self._rng))
            pool += [without_arrays(sample) for sample in drawn if sample.f < math.inf]
            pool = sorted(pool, key=lambda sample: sample.rank)[:_MOST_DRAWN]
            if pool:
                known = used + [basin.sample for basin in self._runs.basins.lowest_first]
                k = _first_isolated(pool, known, region, _FIRST_RADIUS * turn ** (-1 / n))
                start, pool = pool[k], pool[k + 1 :]
                used = [*used[-_MOST_REMEMBERED:], start]
                self._runs.descend(start, _RESTART_STEP * region.widths, True, has_left)
            yield

    def hops(self) -> Turns:
        """Local runs from near the lowest point, as in basin hopping. Two kinds take turns.

        One moves all the parameters, by a length that grows while the runs come back. The other
        draws a few neighbouring parameters anew, such as those of one atom or one peak.
        """
        length, n = _FIRST_HOP, self._budget.n
        while True:
            home = self._lowest
            if self._hop(home, self._perturbed(home, length), length):
                length = min(1.6 * length, _LONGEST_HOP)
            elif not self._budget.record < home.f:
                length = max(0.8 * length, _SHORTEST_HOP)
            yield
            if n > _GROUP:
                self._hop(self._lowest, self._regrouped(self._lowest), length)
                yield

    def _hop(self, home: Point, points: Matrix, length: float) -> bool:
        """A local run from the lowest of the points. True if it came back to `home`."""
        region = self._region
        start = min(self._budget.samples(points), key=lambda sample: sample.rank)
        if start.f == math.inf:
            return False
        near = _RETURNED * region.distances(start.x, home.x)

        def has_returned(point: Point) -> bool:
            return point.f >= home.f and bool(region.distances(point.x, home.x) < near)

        steps = length / 10 * region.widths
        return has_returned(self._runs.descend(start, steps, False, has_returned))

    def _perturbed(self, home: Point, length: float) -> Matrix:
        region, n = self._region, self._budget.n
        moves = self._rng.standard_normal((min(n + 1, _MOST_DRAWN), n))
        moves *= length * self._rng.lognormal(0, 0.5) / np.sqrt((moves**2).mean(axis=1))[:, None]
        return region.bounds.clip(home.x + moves * region.widths)

    def _regrouped(self, home: Point) -> Matrix:
        region, n = self._region, self._budget.n
        drawn = region.draw(min(n + 1, _MOST_DRAWN), self._rng)
        offsets = np.arange(n) - self._rng.integers(n, size=(len(drawn), 1))
        points = np.where((offsets >= 0) & (offsets < _GROUP), drawn, home.x)
        far = (np.abs(points - home.x) > _FAR * region.widths).any(axis=1)
        return points[far] if far.any() else points

    def coordinates(self) -> Turns:
        """A global search along every axis at once, which solves a `separable` f."""
        budget, region = self._budget, self._region
        while True:
            tables = AxisTables(self._lowest, region.draw_central(self._rng), region, budget.values)
            self.separable = tables.additive
            quiet, gained = 0, False
            for _ in range(_MOST_ROUNDS):
                yield
                if budget.record < tables.centre.f and not tables.shift(self._lowest):
                    break
                if tables.advance():
                    quiet, gained = 0, True
                elif (quiet := quiet + 1) >= _QUIET_ROUNDS and gained:
                    self._runs.descend(
                        budget.best, _REFINING_STEP * region.widths, independent=False
                    )
                    gained = False

    def evolution(self) -> Turns:
        """CMA-ES with a doubling population, in turn over the region and around the lowest."""
        budget, region = self._budget, self._region
        for turn in count():
            wide = turn % 2 == 0
            mean = region.lower + region.widths / 2 if turn == 0 else budget.best.x
            mean = region.draw_central(self._rng) if wide and turn else mean
            population = default_population(budget.n) << min(turn + 1, _MOST_DOUBLINGS)
            deviations = (_WIDE if wide else _NARROW) * region.widths
            distribution = SearchDistribution.around(mean, deviations, population)
            run = Evolution(distribution, region.bounds, self._rng)
            self._runs.count += 1
            yield from self._generations(run, wide)

    def _generations(self, run: Evolution, independent: bool) -> Turns:
        budget, over = self._budget, False
        while not over:
            if run.distribution.population > budget.left - self._runs.spare:
                yield  # a turn without a call ends this tactic, and leaves the calls for the check
            run.advance(budget.values, budget.best.x)
            tiny = (run.distribution.deviations < _XTOL * self._region.widths).all()
            settled = run.spread < math.inf and (run.spread <= _FTOL * abs(run.best.f) or tiny)
            if over := bool(
                settled or run.cannot_reach(budget.record, _HOPELESS) or run.exhausted()
            ):
                self._runs.basins.add(Basin(Sample(*run.best), independent, bool(settled)))
            yield


def _first_isolated(pool: list[Sample], known: list[Sample], region: Region, radius: float) -> int:
    places = np.array([sample.x for sample in known]).reshape(-1, len(region.widths))
    values = np.array([sample.f for sample in known])
    for k, sample in enumerate(pool):
        if not (region.distances(places[values < sample.f], sample.x) < radius).any():
            return k
    return len(pool) - 1
