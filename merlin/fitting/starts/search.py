"""Finding the starts that are not given.

The parameters that enter the model linearly are solved for at every trial. The others are drawn
from merlin.fitting.terms.goodness import CLEAR_PATTERN
from a seeded spread, and the best trials are recombined, as in differential evolution. Peaks are
moved to those of the residuals, and a few trials are refined by short runs of `leve`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from merlin.engine.driver import run_named
from merlin.engine.workspace import Workspace
from merlin.fitting.starts.equivalent_fits import Aliases, EquivalentFits
from merlin.fitting.starts.guesses import Guesser
from merlin.fitting.starts.locations import Location, Peak, locations, peaks
from merlin.fitting.starts.logarithms import Stopping, descend_in_logarithms
from merlin.fitting.starts.subproblem import branch_for
from merlin.fitting.starts.symmetry import ordered
from merlin.fitting.terms.goodness import CLEAR_PATTERN, pattern
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.objectives.formula.program import Program
from merlin.objectives.formula.ties import ties_of

ROWS = 600
_ROWS_SURVEYED = 30_000
_POPULATION = 200
_PARENTS = 12
_REFINED = 4
_REFINE_ITERATIONS = 30
_MOST_ROUNDS = 12
_UNSELECTED = 8  # trials refined whatever their score, in a round that follows a poor fit
_PEAKS = 5  # of the residuals, tried for each of the model's
_MOST_NUMBERS = 200_000  # in the arrays of one batch of trials, which then stay in the cache
_TIE = 1e-6
_ALIAS_TIE = 0.02  # the rounding errors of a very fast alias can fit some of the noise


class Search:
    """A search for a least-squares fit's `unknown` parameters, with the others where they are.

    It works on the rows of `sample`, or else on evenly spread ones. `incumbent` is the best point
    so far, and `on_trial` is given its sum of squares after each short run.
    """

    def __init__(
        self,
        misfit: Misfit,
        workspace: Workspace,
        unknown: Mask,
        seed: int,
        sample: Misfit | None = None,
    ) -> None:
        self._misfit = (sample or misfit.thinned(ROWS)).without_unscored(workspace.table.values)
        self.incumbent, of_errors = workspace.table.values, misfit.of_errors
        self.on_trial: Callable[[float], None] = lambda lowest: None
        self._workspace, unknown = branch_for(workspace, self._misfit), unknown & ~of_errors
        self._table = workspace.table.with_fixed(np.flatnonzero(of_errors).tolist())
        self._ties = ties_of(workspace.problem)
        self._random = np.random.default_rng(seed)
        self._whole = misfit
        self._target = np.concatenate([one.weighted(one.y) for one in self._misfit.terms])
        self._negligible = 1e-20 * float(self._target @ self._target)
        self._aliases, self._avoids_aliases = Aliases(self._misfit), False
        self._unknown = unknown
        self.linear = self._linear_parameters()
        self._sought = np.flatnonzero(unknown & ~self.linear)
        self._locations = list(locations(self._misfit, unknown & ~self.linear))

    @cached_property
    def _guesser(self) -> Guesser:
        return Guesser(self._whole.thinned(_ROWS_SURVEYED).terms, self._random)

    def solved(self) -> Vector:
        """The present point, with the unknown linear parameters at their best."""
        return np.asarray(self._completed(self._table.values[np.newaxis])[0][0])

    def best(self) -> Vector:
        if not len(self._sought):
            return self.solved()
        incumbent, lowest = self._evolved()
        if self._aliases.among(self._tied(incumbent[np.newaxis]))[0]:
            self._avoids_aliases = True
            slower, f = self._evolved()
            incumbent = slower if f <= lowest * (1 + _ALIAS_TIE) + self._negligible else incumbent
        equivalents = EquivalentFits(
            self._table, self._sought, self.linear, self._fine_curves, self._completed
        )
        if (wrapped := equivalents.wrapped(incumbent)) is not incumbent:
            incumbent = self._refined(wrapped)[0]
        unbounded = np.isinf(self._table.lower) & np.isinf(self._table.upper)
        movable = self._unknown & unbounded & (self._ties is None)
        return ordered(self._misfit, equivalents.most_positive(incumbent), movable, self.linear)

    def _evolved(self) -> tuple[Vector, float]:
        """The best point of some rounds of recombination, and its sum of squares."""
        incumbent, lowest, idle, poor = self._table.values, np.inf, 0, False
        patience = 1 if len(self._sought) == 1 else 2 if len(self._sought) < 4 else 3
        for _ in range(_MOST_ROUNDS):
            before = lowest
            for x in self._promising(incumbent if lowest < np.inf else None, poor):
                x, f = self._refined(x)
                better = f < lowest * (1 - _TIE) or (
                    f <= lowest * (1 + _TIE) and self._size(x) < self._size(incumbent)
                )
                if better and not self._is_avoided(x[np.newaxis])[0]:
                    self.incumbent, incumbent, lowest = x, x, f
                self.on_trial(lowest)
            idle = 0 if lowest < before * (1 - 1e-3) or lowest == np.inf else idle + 1
            poor = pattern(self._misfit, self._tied(incumbent)) > CLEAR_PATTERN
            if lowest <= self._negligible or idle >= patience * (2 if poor else 1):
                break
        return incumbent, lowest

    def _promising(self, incumbent: Vector | None, poor: bool) -> Matrix:
        """A few good trials: some recombined from fresh draws, and some that vary the incumbent."""
        count = len(self._sought)
        points, scores = self._completed(self._drawn(self._table.values, _POPULATION, self._sought))
        # The best scores may all lie in one wide, wrong valley.
        poor = poor and bool(scores.min() < np.inf)
        usable = points[scores <= np.median(scores[scores < np.inf])] if poor else points[:0]
        chosen = [usable[: 0 if self._locations else _UNSELECTED]]
        for _ in range(min(count - 1, 4)):
            parents = np.argsort(scores)[:_PARENTS]
            children, theirs = self._completed(self._varied(points[parents]))
            points, scores = np.vstack([points[parents], children]), np.r_[scores[parents], theirs]
        if incumbent is None or count == 1:
            chosen.append(self._distinct(points, scores, _REFINED if count > 1 else 2))
        else:
            variants = self._completed(self._varied(incumbent[np.newaxis]))
            chosen += [self._distinct(points, scores, 2), self._distinct(*variants, _REFINED)]
        if self._locations:
            chosen.insert(0, self._by_pursuit(points[np.argmin(scores)]))
            chosen += [] if incumbent is None else [self._by_pursuit(incumbent)]
        return np.vstack(chosen)

    def _by_pursuit(self, x: Vector) -> Matrix:
        """Move one peak after another to where it explains most, as in matching pursuit."""
        found, lowest = x[np.newaxis][:0], np.inf
        positions = len({one.parameter for one in self._locations})
        for _ in range(positions if self._misfit.is_vectorized else 1):
            if not (trials := self._relocated(x)):
                break
            points, scores = self._completed(np.array(trials))
            if not scores.min() < 0.98 * lowest:
                break
            x, lowest = points[scores.argmin()], scores.min()
            found = self._distinct(points, scores, 2)
        return found

    def _relocated(self, x: Vector) -> list[Vector]:
        """x with one of the model's peaks on one of the residuals', as wide as before or as it."""
        terms, tied = self._misfit.terms, self._tied(x)
        residuals = self._target - np.nan_to_num(self._curves(x[np.newaxis])[0])
        spans = zip(terms, self._misfit.spans, strict=True)
        own = [one.sizes(residuals[span]) for one, span in spans]
        axes = {(one.term, one.predictor) for one in self._locations}
        found = {(k, j): peaks(terms[k].predictors[j], own[k], _PEAKS) for k, j in axes}

        def moved(location: Location, peak: Peak) -> list[Vector]:
            there = x.copy()
            there[location.parameter] = location.solved(self._misfit, tied, peak.position)
            resized = there.copy()
            resized[location.others] = peak.half_width
            return [there, resized] if location.others else [there]

        return [
            np.clip(trial, self._table.lower, self._table.upper)
            for location in self._locations
            for peak in found[location.term, location.predictor]
            for trial in moved(location, peak)
            if np.isfinite(trial).all()
        ]

    def _distinct(self, points: Matrix, scores: Vector, count: int) -> Matrix:
        """The best trials, but for those that score like a better one and may be the same fit."""
        order = [k for k in np.argsort(scores) if scores[k] < np.inf]
        chosen = order[:1]
        for k in order:
            if len(chosen) < count and scores[k] > 1.05 * scores[chosen[-1]]:
                chosen.append(k)
        return points[list(dict.fromkeys([*chosen, *order]))[:count]]

    def _drawn(self, x: Vector, count: int, which: np.ndarray) -> Matrix:
        points = np.tile(x, (count, 1))
        for i in which.tolist():
            points[:, i] = self._guesser.draw(count, self._table.lower[i], self._table.upper[i])
        return points

    def _varied(self, parents: Matrix) -> Matrix:
        """Children with about two entries drawn anew. Neighbours, such as a peak's, go together."""
        children = parents[self._random.integers(len(parents), size=_POPULATION)]
        first = self._random.integers(len(self._sought), size=(_POPULATION, 1))
        length = self._random.integers(1, 3, size=(_POPULATION, 1))
        anew = np.zeros(children.shape, bool)
        anew[:, self._sought] = (np.arange(len(self._sought)) - first) % len(self._sought) < length
        return np.where(anew, self._drawn(self._table.values, _POPULATION, self._sought), children)

    def _refined(self, x: Vector) -> tuple[Vector, float]:
        side = self._workspace.branch(self._table.at(x))
        if (logarithmic := self._misfit.logarithmic).any():
            stopping = Stopping(1e-8, 1e-2, _REFINE_ITERATIONS)
            f = descend_in_logarithms(side, logarithmic, stopping).fun
        else:
            calls = 2 * _REFINE_ITERATIONS * (1 if self._misfit.has_slopes else len(self._table))
            f = run_named(side, "leve", iter=_REFINE_ITERATIONS, ftol=1e-8, noc=calls).fun
        return side.table.values, f if np.isfinite(f) else np.inf

    def _size(self, x: Vector) -> float:
        return float(np.log1p(np.abs(x[self._sought])).sum())

    def _is_avoided(self, points: Matrix) -> Mask:
        if not self._avoids_aliases:
            return np.zeros(len(points), bool)
        return self._aliases.among(self._tied(points))

    def _tied(self, x: Matrix) -> Matrix:
        return self._ties.quantities.values(x.T).T if self._ties else x

    def _curves(self, points: Matrix) -> Matrix:
        return self._misfit.trials(self._tied(points))

    def _fine_curves(self, points: Matrix) -> Matrix:
        return self._aliases.curves(self._tied(points))

    def _linear_parameters(self) -> Mask:
        """A set of unknowns in which the model is affine: tested at the middle of random pairs."""
        which = np.flatnonzero(self._unknown & ~self._misfit.logarithmic)  # 0 may have no value
        count = max(min(24, 20 * _MOST_NUMBERS // len(self._target)), 4)
        here, there = (self._drawn(self._table.values, count, which) for _ in range(2))
        return self._linear_among(which, here, there)

    def _linear_among(self, which: Indices, here: Matrix, there: Matrix) -> Mask:
        linear = np.zeros(len(self._table), bool)
        first = self._curves(here)
        for i in which:
            trial = linear | (np.arange(len(linear)) == i)
            other = np.where(trial, there, here)
            second, middle = self._curves(other), self._curves((here + other) / 2)
            size = np.maximum(np.abs(first), np.abs(second)).max(axis=1)
            bend = np.abs(first + second - 2 * middle).max(axis=1)
            seen = np.isfinite(bend) & (first != second).any(axis=1)
            if seen.any() and (bend[seen] <= 1e-9 * size[seen] + 1e-300).all():
                linear = trial
        return linear

    def _completed(self, points: Matrix) -> tuple[Matrix, Vector]:
        """The points with their linear parameters solved for, and the sum of squares of each."""
        batch = max(_MOST_NUMBERS // (len(self._target) * (int(self.linear.sum()) + 2)), 1)
        parts = [self._solve(points[k : k + batch].copy()) for k in range(0, len(points), batch)]
        return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _solve(self, points: Matrix) -> tuple[Matrix, Vector]:
        which = np.flatnonzero(self.linear)
        lower, upper = self._table.lower[which], self._table.upper[which]
        points[:, which] = base = np.clip(0.0, lower, upper)
        size = np.maximum(np.abs(base), 1.0)
        steps = np.where(
            base < upper, np.minimum(upper - base, size), np.maximum(lower - base, -size)
        )
        offset, shapes = self._basis(points, steps)
        gap = self._target - offset
        if len(which):
            points[:, which] = np.clip(base + _least_squares(shapes, gap), lower, upper)
            gap -= ((points[:, which] - base)[:, np.newaxis] @ shapes)[:, 0]
        scores = np.einsum("km,km->k", gap, gap)
        usable = np.isfinite(scores) & ~self._is_avoided(points)
        return np.nan_to_num(points), np.where(usable, scores, np.inf)

    def _basis(self, points: Matrix, steps: Vector) -> tuple[Matrix, Matrix]:
        """The model at each point, and its derivatives by the linear parameters."""
        shapes = np.empty((len(points), len(steps), len(self._target)))
        if self._basis_program is None:
            offset = self._curves(points)
            for j, move in enumerate(np.eye(len(self._table))[self.linear] * steps[:, None]):
                shapes[:, j] = (self._curves(points + move) - offset) / steps[j]
            return offset, shapes
        (one,) = self._misfit.terms
        inputs = [*one.own(points.T)[:, :, np.newaxis], *one.predictors]
        offset, *slopes = self._basis_program(inputs)
        ones = np.ones(len(one.y))
        for j, slope in enumerate(slopes):
            shapes[:, j] = one.weighted(slope * ones)
        return np.broadcast_to(one.weighted(offset * ones), (len(points), one.size)), shapes

    @cached_property
    def _basis_program(self) -> Program | None:
        """A formula gives all those derivatives in one pass, where differences take one each."""
        first, *others = self._misfit.terms
        if self._ties or others or first.context:
            return None
        return first.model.with_slopes_by(np.flatnonzero(self.linear).tolist())


def _least_squares(shapes: Matrix, gaps: Matrix) -> Matrix:
    """For each trial, the mix of its shapes that is nearest its gap, with a slight ridge."""
    sizes = np.abs(shapes).max(axis=2)
    usable = np.isfinite(sizes) & (sizes > 1e-150)
    units = np.where(usable[:, :, None], shapes / sizes[:, :, None], 0.0)
    normal = units @ units.transpose(0, 2, 1) + 1e-12 * gaps.shape[1] * np.eye(sizes.shape[1])
    right = units @ np.nan_to_num(gaps, posinf=0, neginf=0)[:, :, None]
    mix = np.linalg.solve(normal, right)[:, :, 0]
    return np.where(usable, mix / sizes, 0.0)
