"""Descent over integers and choices, with the real parameters left to runs of their own.

From the cheapest to the costliest, until none leads lower:

1. Moves of one discrete parameter, with the real ones held. One that gains is doubled.
2. The same moves, with the real parameters minimized again after each.
3. Moves of two at once, which follow a diagonal valley or a constraint, and then Newton's step
   for the quadratic through all those values.

A point is lower if its `rank` is, so an infeasible start first lessens the violation.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Derived, Evaluator
from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, Minimizer
from merlin.engine.result import OUT_OF_BUDGET, Halt, Iterates, Point, Status, Stop
from merlin.engine.workspace import Workspace
from merlin.minimizers.constrained.descent import Descent
from merlin.minimizers.constrained.linearization import Linearizer
from merlin.minimizers.verification.evidence import Evidence, judge, names
from merlin.numerics.arrays import Matrix, Vector

_MOST_PAIRED = 64  # moves, whose pairs take 2000 calls
_PAIRS_SOLVED = 2  # the most promising get a run over the real parameters
_NEIGHBOURS_CALLS = 40  # for each real parameter, to check a higher minimum that SQP has claimed
_NEWTON_SHARES = (1.0, 0.5, 0.25, 0.125)
_LAST_WHOLE = 2.0**53  # beyond it, adding 1 changes nothing

Visit = Callable[[Sample], Sample]


class _End(NamedTuple):
    """Of a run over the real parameters."""

    sample: Sample
    stop: Stop
    derived: Derived
    minimizer: Minimizer


def _held(sample: Sample) -> Sample:
    return sample


def _first_gain(here: Sample, steps: list[Visit]) -> Sample:
    found = (step(here) for step in steps)
    return next((one for one in found if one.rank < here.rank), here)


def _sqp_steps(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """SQP without its check, which can cost ten times as much."""
    descent = Descent(Linearizer(evaluator), evaluator.recall(start.x), settings["ftol"])
    converged = yield from descent.run(math.inf)
    return Stop(Status.F if converged and evaluator.best.feasible else Status.STALLED, "")


_SQP_STEPS = Minimizer("sqp", _sqp_steps, {}, keeps_constraints=True)


class DiscreteDescent:
    """`inner` minimizes the real parameters, for each set of discrete values."""

    def __init__(self, evaluator: Evaluator, inner: Minimizer, settings: Settings) -> None:
        self._evaluator, self._domains, self._inner = evaluator, evaluator.domains, inner
        self._settings = {**settings, "iter": None, "useh": 1}
        self._real = ~evaluator.domains.discrete
        self._origin = evaluator.options.origin or Point(*evaluator.best[:2])
        self._ends: dict[bytes, _End] = {}
        self._latest = Derived()

    def rough(self, go_on: Callable[[], bool]) -> Iterates:
        """With no check. Step 2 is left out too, unless constraints may block step 1."""
        here = self._evaluator.best
        steps: list[Visit] = [self._sweep, self._solved]
        steps += [self._by_neighbours] * (self._evaluator.feasibility is not None)
        while go_on():
            if (lower := _first_gain(here, steps)) is here:
                return Stop(Status.X, "")
            here = lower
            yield Point(here.x, here.f)
        return Stop(Status.ITERATIONS, "")

    def checked(self) -> Iterates:
        evaluator, here = self._evaluator, self._evaluator.best
        period, turns = 2 * len(self._domains.of), count(1)
        steps: list[Visit] = [self._sweep, self._solved, self._by_neighbours, self._confirmed]
        while not (gone := np.abs(here.x) * ~self._real >= _LAST_WHOLE).any():
            creeps = next(turns) % period == 0 and period > 2  # as step 1 does along a valley
            if (lower := _first_gain(here, [self._by_pairs] * creeps + steps)) is here:
                verdict = self._verdict(here)
                try:
                    lower = self._by_pairs(here)
                except Halt as halt:  # the verdict needs no step 3
                    if halt.stop.status not in OUT_OF_BUDGET or evaluator.best.rank < here.rank:
                        raise
                if lower is here:
                    return verdict
            here = lower
            yield Point(here.x, here.f)
        way = f"{names(evaluator, gone)} passed {_LAST_WHOLE:.3g}"
        return Stop(Status.UNBOUNDED, f"f still fell as {way}; check the sign of f or set bounds")

    def _samples(self, here: Sample, moves: Matrix) -> list[Sample]:
        return self._evaluator.samples([self._domains.moved(here.x, move) for move in moves])

    def _ranked(self, here: Sample, moves: Matrix) -> list[tuple[Vector, Sample]]:
        trials = zip(moves, self._samples(here, moves), strict=True)
        return sorted(trials, key=lambda trial: trial[1].rank)

    def _extended(self, here: Sample, move: Vector, visit: Visit = _held) -> Sample:
        """Make a move, and then ones of twice the length, for as long as they lead lower."""
        while move.any() and np.abs(move).max() <= _LAST_WHOLE:
            there = visit(self._samples(here, move[None])[0])
            if there.rank >= here.rank:
                break
            here, move = there, 2 * move * ~self._domains.unordered
        return here

    def _sweep(self, start: Sample) -> Sample:
        """Step 1. Then all the parameters go on the way they went, as in Hooke and Jeeves."""
        here = start
        for move, trial in self._ranked(start, self._domains.moves(start.x)):
            if trial.rank < start.rank and not move[here.x != start.x].any():
                here = self._extended(here, move)
        whole = [i for i, domain in self._domains.of.items() if not domain.values]
        way = np.zeros(len(start.x))
        way[whole] = (here.x - start.x)[whole]
        return self._extended(here, way) if np.count_nonzero(way) > 1 else here

    def _by_neighbours(self, here: Sample) -> Sample:
        return self._first_lower(here, self._ranked(here, self._domains.moves(here.x)))

    def _first_lower(self, here: Sample, trials: list[tuple[Vector, Sample]]) -> Sample:
        found = (self._extended(here, move, self._solved) for move, _ in trials)
        return next((one for one in found if one is not here), here)

    def _by_pairs(self, here: Sample) -> Sample:
        moves = self._domains.moves(here.x)
        if len(moves) > _MOST_PAIRED:
            return here
        pairs = np.array([a + b for a, b in combinations(moves, 2) if not a @ b])
        trials = self._ranked(here, pairs)
        trials += self._ranked(here, np.array([*self._newton_moves(here, moves)]))
        trials.sort(key=lambda trial: trial[1].rank)
        return self._first_lower(here, trials[:_PAIRS_SOLVED])

    def _newton_moves(self, here: Sample, moves: Matrix) -> Iterator[Vector]:
        """By central differences, whose points are all remembered."""
        inner = (np.count_nonzero(moves, axis=0) == 2) & ~self._domains.unordered
        axes = np.eye(len(inner))[inner]
        if len(axes) < 2:
            return

        def f(moves: Matrix) -> Vector:
            return np.array([sample.f for sample in self._samples(here, moves)])

        hessian = np.diag(f(axes) - 2 * here.f + f(-axes))
        for i, j in combinations(range(len(axes)), 2):
            a, b = axes[i], axes[j]
            mixed = f(np.array([a + b, -a - b, a - b, b - a])) @ [1, 1, -1, -1] / 4
            hessian[i, j] = hessian[j, i] = mixed
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0:
            step = np.linalg.lstsq(hessian, (f(-axes) - f(axes)) / 2, rcond=None)[0] @ axes
            yield from (np.round(share * step) for share in _NEWTON_SHARES)

    def _key(self, sample: Sample) -> bytes:
        return sample.x[~self._real].tobytes()

    def _solved(self, start: Sample) -> Sample:
        """The lowest point with these discrete values. Each set has one run, unless it missed."""
        if not self._real.any() or start.f == math.inf:
            return start
        known = self._ends.get(self._key(start))
        if known is not None and known.sample.rank <= start.rank:
            return known.sample
        return self._run(start, _SQP_STEPS if self._evaluator.feasibility else self._inner)

    def _confirmed(self, here: Sample) -> Sample:
        """Checked runs here and at each neighbour, where SQP's steps alone have been taken."""
        for sample in [here, *self._samples(here, self._domains.moves(here.x))]:
            end = self._ends.get(self._key(sample))
            if end is None or end.minimizer is not _SQP_STEPS:
                continue
            if sample is here:
                found = self._run(here, self._inner)
            else:  # auto would spend long on making sure that constraints conflict
                n = int(self._real.sum())
                calls = (
                    (_NEIGHBOURS_CALLS + n) * (n + 1) if end.stop.status == Status.F else math.inf
                )
                found = self._run(end.sample, MINIMIZERS["sqp"], calls)
            if found.rank < here.rank:
                return found
        return here

    def _run(self, start: Sample, minimizer: Minimizer, calls: float = math.inf) -> Sample:
        evaluator, real = self._evaluator, self._real
        table = evaluator.table.at(evaluator.whole(start.x))
        branch = Workspace.of(evaluator, table.with_fixed(evaluator.free[~real].tolist()))
        branch.derived = Derived(start._replace(x=start.x[real]), curvature=self._latest.curvature)
        origin = Point(self._origin.x[real], max(self._origin.f, start.f))
        settings = {**minimizer.panel.defaults(), **self._settings}
        result = driver.child(evaluator, branch, minimizer, settings, calls, origin)
        if result.status == Status.CALLS and evaluator.left < 1:
            raise evaluator.out_of_calls()
        derived = driver.seen_by(evaluator, branch)
        stop = Stop(result.status, result.message, result.success)
        end = self._ends[self._key(start)] = _End(derived.sample or start, stop, derived, minimizer)
        if branch.derived.curvature:
            self._latest = branch.derived
        return end.sample

    def _verdict(self, here: Sample) -> Stop:
        evaluator, end = self._evaluator, self._ends.get(self._key(here))
        if not here.feasible:
            message = "no neighbouring value of a discrete parameter lessens the violation"
            return Stop(Status.INFEASIBLE, f"{message}; try global or another start")
        evaluator.take_over(end.derived if end else Derived(here))
        moves = self._domains.moves(here.x)
        around = [self._solved(sample) for sample in self._samples(here, moves)]
        rises = np.array([one.f - here.f if one.feasible else math.inf for one in around])
        idle = ~self._real & ~moves[rises != 0].any(axis=0)
        found = f"none of the {len(moves)} neighbouring values is lower"
        found += f" (f rises by {rises.min():.2g} or more)" * bool(0 < rises.min() < math.inf)
        if end is not None:  # the driver adds the violation itself
            message = end.stop.message.partition("; constraint violation")[0]
            if not end.stop.success:
                return end.stop._replace(message=message)
            found += f", and for the real parameters, {message}"
        evidence = Evidence(
            fall=0.0,
            tolerance=Stop(end.stop.status if end else Status.X, found),
            gain=-rises.min(),
            flat=f"f does not change with {names(evaluator, idle)}" * bool(idle.any()),
        )
        return judge(evidence) or Stop(Status.STALLED, "a neighbour is lower; run again")
