"""CMA-ES, with restarts that double the population (Auger and Hansen 2005).

A run that ends at a new lowest point is checked like any other method's. One that settles higher
is given up early.
"""

import math
from collections.abc import Generator

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import OUT_OF_BUDGET, Halt, Iterates, Point, Stop
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.convergence import Convergence, stalled
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.region import Region
from merlin.minimizers.steps.evolution import Evolution
from merlin.minimizers.steps.search_steps import first_steps
from merlin.minimizers.verification.checked_run import descend_and_check
from merlin.numerics.arrays import Vector
from merlin.numerics.search_distribution import SearchDistribution, default_population

_FIRST_WIDTH = 0.2  # of the region: the first deviation of a parameter without a step
_MOST_DOUBLINGS = 9
_HOPELESS = 3e-3  # a larger share gives up on runs that are just entering a curved valley
_SAME = 1e-8  # of f: two runs that end so close have found the same value
_NEAR = 1e-7  # of the sizes: so close to the lowest minimum, a run has come back to it
_RETURNED = stalled("the run has come back to the lowest minimum")


class _Runs:
    def __init__(self, evaluator: Evaluator, start: Point, settings: Settings) -> None:
        self._evaluator, self._start, self._settings = evaluator, start, settings
        self._convergence = Convergence(evaluator, start, settings)
        self._region = Region(evaluator.table)
        self._rng = np.random.default_rng(settings["seed"])
        self._first_population: int = settings["population"] or default_population(evaluator.n)
        self._ends: list[float] = []
        self._checked, self._slack = math.inf, 0.0  # the lowest minimum, and what is level with it

    def run(self) -> Iterates:
        claim = yield from self._evolve(self._start.x, self._first_deviations())
        stop = yield from self._check(claim)
        while self._wants_restart():
            try:
                claim = yield from self._restart()
            except Halt as halt:
                if self._is_lower() or halt.stop.status not in OUT_OF_BUDGET:
                    raise
                break
            if self._is_lower():
                stop = yield from self._check(claim)
        tally = f"{self._agreeing()} of {len(self._ends)} runs ended at this value"
        return stop._replace(message=f"{stop.message} ({tally})") if self._ends[1:] else stop

    def _first_deviations(self) -> Vector:
        """The steps, else a share of the range. Without bounds, a size may prove too large."""
        evaluator, region = self._evaluator, self._region
        steps, deviations = np.abs(evaluator.steps), _FIRST_WIDTH * region.widths
        if (region.open & (steps == 0)).any():
            evaluator.differences.check_scales(*self._start)
            sizes = evaluator.sizes(self._start.x)
            deviations = np.where(region.open, np.minimum(deviations, sizes), deviations)
        return np.where(steps > 0, np.minimum(steps, region.widths / 2), deviations)

    def _wants_restart(self) -> bool:
        """By default, until most of the runs, and at least two, have ended at the lowest value."""
        runs, asked = len(self._ends), self._settings["restarts"]
        if asked is not None:
            return bool(runs <= asked)
        return runs <= _MOST_DOUBLINGS and self._agreeing() <= max(1, runs // 2)

    def _agreeing(self) -> int:
        return sum(end <= self._checked + self._slack for end in self._ends)

    def _is_lower(self) -> bool:
        return self._evaluator.best.f < self._checked - self._slack

    def _restart(self) -> Iterates:
        region = self._region
        region.follow(self._evaluator.best.x)
        mean = np.where(region.open, self._start.x, region.draw_central(self._rng))
        return self._evolve(mean, _FIRST_WIDTH * region.widths)

    def _evolve(self, mean: Vector, deviations: Vector) -> Iterates:
        """A whole run, with twice the population of the one before."""
        population = self._first_population << min(len(self._ends), _MOST_DOUBLINGS)
        distribution = SearchDistribution.around(mean, deviations, population)
        claim, end = yield from self._follow(distribution, restart=bool(self._ends))
        self._ends.append(self._checked if claim is _RETURNED else end)
        return claim

    def _follow(
        self, distribution: SearchDistribution, restart: bool = False
    ) -> Generator[Point, None, tuple[Stop, float]]:
        evaluator = self._evaluator
        run = Evolution(distribution, evaluator.box, self._rng, bool(self._settings["trend"]))
        while not (claim := self._claim(run, restart)):
            run.advance(lambda points: evaluator.values(list(points)), evaluator.best.x)
            yield lowest(evaluator)
        return claim, run.best.f

    def _has_returned(self, run: Evolution) -> bool:
        """All its trials are at the lowest minimum, by their values or by their places."""
        if self._is_lower():
            return False
        x = self._evaluator.best.x
        reach = np.abs(run.distribution.mean - x) + run.distribution.deviations
        is_near = bool((reach <= _NEAR * self._evaluator.sizes(x)).all())
        return is_near or run.best.f + run.spread <= self._checked + self._slack

    def _claim(self, run: Evolution, restart: bool) -> Stop | None:
        if reason := run.exhausted():
            return stalled(reason)
        if run.spread == math.inf:
            return None
        if restart and self._has_returned(run):
            return _RETURNED
        if run.cannot_reach(self._evaluator.best.f, _HOPELESS):
            return stalled("the run has settled above a known point")
        if not run.spread:
            return stalled("f is the same at every trial")
        return self._convergence.claim(run.best, run.distribution.deviations, run.spread)

    def _check(self, claim: Stop) -> Iterates:
        """If the check finds a way on, a run goes on from there in the shape that it measured."""
        evaluator, point = self._evaluator, lowest(self._evaluator)
        context = Context(evaluator, self._settings, self._convergence, point.f)

        def descend(context: Context, point: Point) -> Iterates:
            return (yield from self._follow(self._as_measured(context, point.x)))[0]

        stop = yield from descend_and_check(descend, context, point, claim)
        self._checked = self._ends[-1] = f = evaluator.best.f
        size, floor = self._convergence.size(f), self._convergence.floor(f)
        share = max(_SAME, self._convergence.ftol)
        self._slack = max(share * size, floor, evaluator.accuracy.least_significant)
        return stop

    def _as_measured(self, context: Context, x: Vector) -> SearchDistribution:
        steps = np.abs(first_steps(context, x))
        return SearchDistribution.around(x, steps, self._first_population)


@registered()
def cmaes(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Evolution strategy for rugged or noisy functions, without derivatives"""
    require_matrices(5, evaluator.n)
    evaluator.use_differences()
    return _Runs(evaluator, start, settings).run()
