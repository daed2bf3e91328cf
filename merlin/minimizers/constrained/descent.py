"""The iterations of SQP, and what they keep: multipliers, merit weights, radius and Hessian."""

import math
from collections.abc import Generator

import numpy as np

from merlin.engine.gate import Sample
from merlin.engine.result import Point
from merlin.minimizers.constrained.hessian import LagrangianHessian, convexified
from merlin.minimizers.constrained.iterate import Iterate
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.minimizers.constrained.subproblem import Step, estimate_multipliers
from merlin.minimizers.constrained.trust_region import (
    Model,
    NoStep,
    StepSearch,
    Trial,
)
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.step_limit import FIRST_SHARE
from merlin.numerics.arrays import Mask, Matrix, norm
from merlin.numerics.linear.forms import row_norms

_MOST_IDLE = 12  # iterations in a row that gain nothing to speak of
# A trust region that is cut to this share, so often, has met a kink or a parameter whose own size
# is far below the others', such as a trace amount. The check of a minimum measures those.
_SETBACK, _MOST_SETBACKS = 0.1, 3
_PLANE = 1e-3  # of a row's slopes; if they change more, SQP follows it better than a view does
_OUTGROWN = 256.0  # growth of a size, after which the curvature of earlier steps misleads
_MANY = 40  # parameters
_MATRICES = 12  # of n by n, that are held at once
_STEERING = 3  # elastic steps in a row, after which the merit function says how far they go


class _Filter:
    """A filter of the iterates (Fletcher and Leyffer 2002). The merit function's weights change,
    so it could go round in a circle; this cannot."""

    def __init__(self) -> None:
        self._entries: list[tuple[float, float]] = []

    def admits(self, sample: Sample, margin: float, elastic: bool) -> bool:
        """While steps are elastic, only the violation counts."""
        violation, f = sample.rank
        margin = math.inf if elastic and violation else margin
        if any(violation >= 0.9 * v and f >= other - margin for v, other in self._entries):
            return False
        self._entries = [(v, other) for v, other in self._entries if v < violation or other < f]
        self._entries.append(sample.rank)
        return True


class Descent(Iterate):
    """The state of SQP. It outlasts a descent, so that one can go on after a failed check."""

    def __init__(self, linearizer: Linearizer, start: Sample, ftol: float) -> None:
        evaluator = linearizer.evaluator
        require_matrices(_MATRICES, evaluator.n, advice="use interior, which needs no matrix")
        super().__init__(linearizer, start, ftol)
        self.hessian = LagrangianHessian(evaluator.n, ~self.layout.linear)
        unknown = (start.x == 0) & (evaluator.steps == 0)
        guesses = np.minimum(self.sizes_that_matter(), np.abs(start.x).max())
        evaluator.scales.widen_to(np.where(unknown, guesses, 0))
        self._begin(self.point)

    def _begin(self, point: Linearization) -> None:
        m, n = point.jacobian.shape
        self.multipliers, self._weights = np.zeros(m), np.zeros(m)
        self._latest = Step(np.zeros(n), np.zeros(m), np.zeros(n, bool), False)
        self._radius, self._elastic_steps = self._first_radius(), 0
        self.hessian.forget()
        self._modelled_sizes = self.linearizer.sizes.copy()
        self.stand_at(point)

    def _first_radius(self) -> float:
        """No shorter than the differences, over which f is known to stand out from its noise."""
        return max(FIRST_SHARE, 2 * self.evaluator.accuracy.relative_step(2))

    def restart(self, sample: Sample) -> None:
        self._begin(self.linearizer.at(sample))

    def stand_at(self, point: Linearization) -> None:
        is_bare = point.curvature is None
        super().stand_at(self.linearizer.with_curvature(point) if is_bare else point)

    def run(self, most: float = math.inf) -> Generator[Point, None, bool]:
        idle, setbacks, seen, linearizer = 0, 0, _Filter(), self.linearizer
        first = self.point.jacobian
        while idle < _MOST_IDLE and setbacks < _MOST_SETBACKS and (most := most - 1) >= 0:
            radius, trial = self._radius, self._search()
            if isinstance(trial, Trial):
                self._advance(trial)
                margin = 10 * self.negligible() + self.slack()
                idle = 0 if seen.admits(self.point.sample, margin, trial.step.elastic) else idle + 1
                setbacks += self._radius < _SETBACK * radius and self._is_on_planes(first)
                yield Point(self.point.x.copy(), self.point.sample.f)
            elif trial == "converged" or self.evaluator.central or linearizer.exact:
                return trial == "converged"
            else:  # forward differences may be to blame
                self.evaluator.sharpen()
                self._radius = max(self._radius, self._first_radius())
                self.stand_at(linearizer.at(self.point.sample))
        return False

    def _is_on_planes(self, earlier: Matrix) -> bool:
        """Whether the point is feasible, and the rows that hold it have kept their slopes."""
        active, now = (self._latest.sides != 0) | self.layout.equality, self.point.jacobian
        kept = row_norms((now - earlier)[active]) <= _PLANE * row_norms(now[active])
        return self.point.sample.feasible and bool(kept.all())

    def _search(self) -> Trial | NoStep:
        if (resting := self._resting()).any() and not resting.all():
            radius = self._radius
            if isinstance(found := self._search_with(self.model(resting)), Trial):
                return found
            self._radius = radius
        return self._search_with(self.model())

    def _resting(self) -> Mask:
        """Of many parameters, those that f presses against their bounds sit out a step.

        The cost of a step grows with the cube of the number of the others.
        """
        point, evaluator = self.point, self.evaluator
        if evaluator.n < _MANY or not point.sample.feasible:
            return np.zeros(evaluator.n, bool)
        downhill = -point.lagrangian_gradient(self.multipliers)
        return self._latest.held & evaluator.box.blocked(point.x, downhill)

    def _search_with(self, model: Model) -> Trial | NoStep:
        if not np.isfinite(model.convex).all():
            return "stalled"
        search = StepSearch(
            self.linearizer,
            self.point,
            model,
            self._radius,
            self._weights,
            self._latest.d,
            self._latest.sides,
            self.negligible(),
            self.rounding(),
            steering=self._elastic_steps >= _STEERING,
        )
        found = search.run()
        self._radius = search.radius
        return found

    def _advance(self, trial: Trial) -> None:
        linearizer, old, step = self.linearizer, self.point, trial.step
        self._weights, self._latest = trial.weights, step
        self._elastic_steps = self._elastic_steps + 1 if step.elastic else 0
        self.evaluator.scales.widen_to(trial.sample.x - self.origin)
        self.stand_at(linearizer.at(trial.sample))
        point, sizes = self.point, linearizer.sizes
        if (sizes > _OUTGROWN * self._modelled_sizes).any():
            self.hessian.forget()
            self._modelled_sizes = sizes.copy()
        self.hessian.learn(old, point)
        held = step.held & linearizer.on_bounds(point.x)
        self.multipliers = estimate_multipliers(
            point.gradient * sizes, point.jacobian * sizes, step.sides, held, self.layout.equality
        )
        if step.elastic:  # a broken row bends the merit function by its weight
            excess = self.layout.excess(point.sample.constraints)
            broken = np.abs(excess) > self.linearizer.feasibility.tolerances
            self.multipliers = np.where(broken, -np.sign(excess) * trial.weights, self.multipliers)

    def model(self, resting: Mask | None = None) -> Model:
        point, sizes = self.point, self.linearizer.sizes
        gradient = point.gradient * sizes
        slope = norm(gradient) or abs(point.sample.f) or 1.0
        hessian = self.hessian.matrix(point, self.multipliers, sizes, slope)
        if not np.isfinite(hessian).all():
            self.hessian.forget()
            hessian = np.eye(len(sizes)) * slope
        normals = point.jacobian[(self._latest.sides != 0) | self.layout.equality] * sizes
        held = self._latest.held & self.linearizer.on_bounds(point.x)
        least = 1e-7 * slope / max(self._radius, 1.0)
        if resting is None:
            convex = convexified(hessian, normals, held, least)
        else:
            convex, block = np.zeros_like(hessian), np.ix_(~resting, ~resting)
            convex[block] = convexified(hessian[block], normals[:, ~resting], held[~resting], least)
        guessed = self.hessian.is_blank and point.curvature is None
        return Model(gradient, hessian, convex, guessed, resting)
