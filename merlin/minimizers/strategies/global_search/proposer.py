"""Which points to try next, when each is costly. `global`, AskTell and `merlin ask` all ask here.

The first points fill the region. Each later one has the greatest expected improvement, by a
Gaussian process, within a trust region around the best point. That region is as wide as the best
point's neighbours are far: failures crowd it and so shrink it, and a long step widens it. So the
proposals need no record but the points and their values, in any order.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from merlin.engine.accuracy import StatedAccuracy
from merlin.engine.domains import Domains
from merlin.engine.result import Point
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.minimizers.region import Region
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.surrogate.gaussian_process import log_expected_improvement
from merlin.numerics.surrogate.local_process import LocalProcess

FEW_CALLS = 50  # a parameter; with more, local runs and CMA-ES do better
MOST_PARAMETERS = 40  # with more, the model's few points say little, and cost much time
MOST_IN_A_BATCH = 400  # a plate of 384 wells; the time grows as the fourth power
# Lengths are shares of the region's widths.
_DESIGN_WIDTH = 0.6  # of the middle part that the first points fill: minima are seldom in corners
_REACH = 2.0  # of the trust region, in distances to the (n + 1)th neighbour
_WIDEST = 0.5
_NARROWEST_IN_NOISE = 0.15  # points that are nearer together would show only the noise
_CANDIDATES, _REFINEMENTS = 100, 2  # random ones in each round, and the rounds after the first
_DESIGN_CANDIDATES = 10  # the furthest of more would always be a corner
_SETTLED = 1e-4  # a trust region so small has found its minimum
_ELSEWHERE = 0.02  # and then new points keep this far from all others
_NARROWEST_DISCRETE = 0.3  # or else refining the real parameters would freeze the others
_APART_IF_DISCRETE = 2e-3  # finer real steps are wasted while the discrete values may yet change
_APART = 1e-7  # nearer points count as one
_LEGIBLE = 1e-3  # of the widths, rounded down to a power of ten: the grid for settings made by hand
_CAUTION = 2.0  # times the deviation, since a model tuned on few points is too sure of itself
_FAR_OUTSIDE = 100.0  # a point that is further off is modelled as if it were only so far


def is_few(calls: float, n: int) -> bool:
    return calls <= FEW_CALLS * n and n <= MOST_PARAMETERS


class _TrustRegion(NamedTuple):
    model: LocalProcess
    centre: Vector
    radii: Vector
    apart: float  # the least distance from a new point to any other


@dataclass
class Proposer:
    """`grid` is the least change of each real parameter, or 0. An undefined value is infinite."""

    region: Region
    domains: Domains
    grid: Vector
    noise: float = 0.0
    seed: int = 0
    _hyperparameters: Vector | None = field(default=None, init=False)  # only saves time

    @classmethod
    def of(cls, table: Table, stated: StatedAccuracy, seed: int, by_hand: bool = False) -> Self:
        """For the free parameters. Settings are round if they are made by hand, or f is noisy."""
        region, domains = Region(table), table.allowed(table.free)
        grid = 10 ** np.floor(np.log10(_LEGIBLE * region.widths)) * (by_hand or stated.noise > 0)
        if stated.step is not None:
            if stated.step.size not in (1, len(table)):
                raise MerlinError(f"give one step, or {len(table)}, one a parameter")
            steps = np.broadcast_to(stated.step, len(table))[table.free]
            grid = np.where(steps > 0, steps, grid)
        return cls(region, domains, grid * ~domains.discrete, stated.noise, seed)

    def has_settled(self, x: Matrix, f: Vector) -> bool:
        """Whether the lowest point is so closely surrounded that little is left to gain there."""
        lowest = None if self.noise or len(x) <= x.shape[1] + 1 else self._lowest(x, f)
        return lowest is not None and self._crowding(x, x[lowest]) < _SETTLED

    def propose(self, x: Matrix, f: Vector, pending: Matrix, count: int) -> Matrix:
        """New points, given the values f at the rows of x. Fewer, if the allowed ones run out."""
        rng = np.random.default_rng([self.seed, len(x), len(pending)])
        taken, n = np.vstack([x, pending]), x.shape[1]
        known, apart = len(x), _APART
        if self.domains:  # half a step of a whole number must stay allowed
            apart = min(_APART_IF_DISCRETE, 0.5 / self.region.widths[self.domains.discrete].max())
        if (lowest := self._lowest(x, f)) is not None:
            self.region.follow(x[lowest])
        if self.has_settled(x, f):  # drop the near points, so that the trust region widens
            distances = self.region.distances(x, x[lowest])
            kept = (distances == 0) | (distances > _ELSEWHERE)
            x, f, apart = x[kept], f[kept], _ELSEWHERE
        trust = None
        if count > 0 and lowest is not None and np.isfinite(f).sum() > 1:
            model, centre = self._fitted(x, f)
            self._hyperparameters = model.process.hyperparameters
            trust = _TrustRegion(model, centre, self._radii(model, centre, x), apart)
        for _ in range(count):
            is_guided = len(taken) > n + 1
            point = self._promising(trust, taken, known, rng) if trust and is_guided else taken[:0]
            taken = np.vstack([taken, point if len(point) else self._filling(taken, rng)])
        return taken[known + len(pending) :]

    def best(self, x: Matrix, f: Vector) -> Point | None:
        """The lowest point seen or, in noise, the lowest that the model predicts."""
        if (lowest := self._lowest(x, f)) is None:
            return None
        if not self.noise or np.isfinite(f).sum() <= x.shape[1] + 1:
            return Point(x[lowest], float(f[lowest]))
        model, centre = self._fitted(x, f)
        for _ in range(_REFINEMENTS + 1):
            points = np.vstack([centre, self._downhill(model, centre)])
            points = self._allowed(np.clip(points, x.min(axis=0), x.max(axis=0)))
            mean, deviation = model.process.predict(model.scaled(self._encoded(points)))
            centre = points[(mean + deviation).argmin()]  # not where the model only guesses
        return Point(centre, float(model.means(self._encoded(centre[None]))[0]))

    def _eligible(self, x: Matrix, f: Vector) -> Mask:
        """A point from outside the bounds or the domains informs the model, but cannot be best."""
        return np.asarray(np.isfinite(f) & (self.domains.snap(x) == x).all(axis=1))

    def _lowest(self, x: Matrix, f: Vector) -> int | None:
        eligible = self._eligible(x, f)
        return int(np.where(eligible, f, math.inf).argmin()) if eligible.any() else None

    def _fitted(self, x: Matrix, f: Vector) -> tuple[LocalProcess, Vector]:
        """The model and the best of the points. Where f is undefined, it counts as the worst."""
        u, defined, lowest = self._encoded(x), np.isfinite(f), self._lowest(x, f)
        filled = np.where(defined, f, f[defined].max())
        model = LocalProcess(u, filled, u[lowest], self.noise, self._hyperparameters)
        if not self.noise:
            return model, x[lowest]
        near = model.near[self._eligible(x, f)[model.near]]
        return model, x[near[model.means(u[near]).argmin()]]

    def _filling(self, taken: Matrix, rng: "np.random.Generator") -> Matrix:
        """The start, then the middle, then what is far from all points taken. One row, or none."""
        region = self.region
        middle, drawn = region.lower + region.widths / 2, region.draw(_CANDIDATES, rng)
        central = np.where(self.domains.discrete, drawn, middle + _DESIGN_WIDTH * (drawn - middle))
        is_design = len(taken) <= len(middle) + 1
        for group in (
            region.start[None],
            middle[None],
            central[: _DESIGN_CANDIDATES * is_design],
            drawn,
        ):
            points = self._allowed(group)
            gaps = self._gaps(points, taken)
            if gaps.max(initial=0) > _APART:
                return points[[gaps.argmax()]]
        return taken[:0]

    def _promising(
        self, trust: _TrustRegion, taken: Matrix, known: int, rng: "np.random.Generator"
    ) -> Matrix:
        """One row, or none. The rows of `taken` after the `known` ones await their values."""
        model, centre, radii, apart = trust
        process = model.process
        if len(taken) > known:
            process = process.believing(model.scaled(self._encoded(taken[known:])))
        rivals = self._encoded(np.vstack([centre, taken[known:]]))
        record = process.predict(model.scaled(rivals))[0].min()
        best = taken[:0]
        for turn in range(_REFINEMENTS + 1):
            home = best[0] if len(best) else centre
            points = np.vstack(
                [self._downhill(model, home), self._perturbed(home, radii / 2**turn, rng)]
            )
            points = np.where(
                self.domains.discrete, points, np.clip(points, centre - radii, centre + radii)
            )
            points = np.vstack([best, self._allowed(points)])
            if self.domains:
                points = np.vstack([points, self.domains.neighbours(home)])
            points = points[self._gaps(points, taken) > apart]
            if len(points):
                mean, deviation = process.predict(model.scaled(self._encoded(points)))
                best = points[
                    [log_expected_improvement(mean, _CAUTION * deviation, record).argmax()]
                ]
        return best

    def _radii(self, model: LocalProcess, centre: Vector, x: Matrix) -> Vector:
        """Of the trust region, which is longer where f varies more slowly."""
        radius = max(_REACH * self._crowding(x, centre), _NARROWEST_IN_NOISE * bool(self.noise))
        lengths = np.ones(len(centre))
        ordered = ~self.domains.unordered
        lengths[ordered] = model.process.lengths[: ordered.sum()]
        shape = np.sqrt(lengths / math.exp(np.log(lengths).mean()))
        shares = np.clip(radius * shape, _NARROWEST_DISCRETE * self.domains.discrete, _WIDEST)
        return np.maximum(shares * self.region.widths, self.grid)

    def _crowding(self, x: Matrix, centre: Vector) -> float:
        """The distance to the (n + 1)th neighbour."""
        return float(np.sort(self.region.distances(x, centre))[: len(centre) + 2][-1])

    def _perturbed(self, home: Vector, radii: Vector, rng: "np.random.Generator") -> Matrix:
        """Random moves of all sizes, in few parameters or many."""
        shape = _CANDIDATES, len(home)
        moves = rng.standard_normal(shape) * radii * 10 ** rng.uniform(-1, 0, (_CANDIDATES, 1))
        points = np.where(self.domains.unordered, self.region.draw(_CANDIDATES, rng), home + moves)
        return np.where(rng.random(shape) < rng.uniform(0.1, 1.2, (_CANDIDATES, 1)), points, home)

    def _downhill(self, model: LocalProcess, home: Vector) -> Matrix:
        """Newton's steps on the model, with the discrete parameters held and with them rounded."""
        ordered, u = ~self.domains.unordered, self._encoded(home[None])[0]
        groups = [~self.domains.discrete[ordered]]
        if self.domains:
            groups.append(np.ones(ordered.sum(), bool))
        steps = [
            model.newton_steps(u, np.flatnonzero(group).tolist()) for group in groups if group.any()
        ]
        moves = np.vstack([np.zeros((0, len(u))), *steps])[:, : ordered.sum()]
        points = np.tile(home, (len(moves), 1))
        points[:, ordered] += moves * self.region.widths[ordered]
        return points

    def _allowed(self, points: Matrix) -> Matrix:
        rounded = points.copy()
        for i in np.flatnonzero(self.grid).tolist():
            step = self.grid[i]
            rounded[:, i] = np.round(
                np.round(points[:, i] / step) * step, 6 - math.floor(math.log10(step))
            )
        return np.asarray(self.domains.snap(rounded))

    def _encoded(self, points: Matrix) -> Matrix:
        """Shares of the widths, and then a column for each word, since words have no order."""
        words = [
            points[:, [i]] == self.domains.of[i].values
            for i in np.flatnonzero(self.domains.unordered).tolist()
        ]
        shares = ((points - self.region.start) / self.region.widths)[:, ~self.domains.unordered]
        return np.hstack(
            [shares.clip(-_FAR_OUTSIDE, _FAR_OUTSIDE), *(flags / 2 for flags in words)]
        )

    def _gaps(self, points: Matrix, taken: Matrix) -> Vector:
        """From each point to the nearest that is taken."""
        from scipy.spatial.distance import cdist

        return np.asarray(
            cdist(self._encoded(points), self._encoded(taken)).min(axis=1, initial=1e9)
        )
