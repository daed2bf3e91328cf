"""The check of a minimum under many constraints, by products and sparse solves.

The barrier's duality gap bounds what f can gain if its model is right. Products with the true
Hessian then show what the model has missed, with its factors as a preconditioner. The trials of
the step, and the judgement, are those of the check without constraints.
"""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point, Stop
from merlin.minimizers.constrained.interior.active_view import ActiveView
from merlin.minimizers.constrained.interior.curvature import LagrangianPart
from merlin.minimizers.constrained.interior.iterations import Iterations
from merlin.minimizers.constrained.solver import LENIENCE
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.convergence import Convergence
from merlin.minimizers.verification import newton_step
from merlin.minimizers.verification.evidence import Evidence, judge
from merlin.minimizers.verification.neighbours import contradicts_minimum
from merlin.minimizers.verification.newton_step import NOTICEABLE, NewtonStep, try_step
from merlin.minimizers.verification.run_off import run_off
from merlin.numerics.arrays import Vector

_AHEAD = 8.0  # Newton's steps: along a tail, so many make a notable move
_CLEAR = 16.0  # times the limit: what a step away from a saddle should gain at least


class SparseCheck:
    """At the barrier's point, where its system must have been factored."""

    def __init__(self, barrier: Iterations) -> None:
        self._barrier, self._step = barrier, barrier.step(0.0)
        self._limit = LENIENCE * barrier.acceptable() + barrier.slack()
        self.view = ActiveView(barrier, self._step)
        self.has_doubts = True
        """That the values bear the gradient out."""

    def verdict(self) -> Stop | None:
        barrier, limit = self._barrier, self._limit
        fall = barrier.remaining(barrier.step(barrier.mu))
        if not fall <= limit or (view := self.view.evaluator()) is None:
            return None
        centre, newton = lowest(view), self._newton_step()
        step = self.view.moving * newton.step
        # Negative curvature counts only if f falls along it: an inactive limit may be in the way.
        for sign in (1, -1) if newton.saddle else (1,):
            try_step(view, centre, newton._replace(step=sign * step), limit)
        self.has_doubts = contradicts_minimum(view, lowest(view))
        fall, context = fall + newton.fall * (not newton.saddle), self._context(view, centre)
        moves = view.best.x - centre.x + _AHEAD * step, self._level_part(centre.x - barrier.origin)
        plateau = "" if newton.saddle else run_off(context, moves)
        tolerance, gain = context.convergence.claim_by_fall(centre.f, fall), centre.f - view.best.f
        remarks = (newton.extent(barrier.n) * (not barrier.curvature.is_whole),)
        return judge(
            Evidence(fall, tolerance, limit, gain, limit, plateau=plateau, remarks=remarks)
        )

    def _level_part(self, move: Vector) -> Vector:
        """What is left of a move along the constraints, in the directions that f does not bend."""
        system, none = self._barrier.system, 0 * self._barrier.multipliers
        pull = (system.stiffness + system.added) * np.r_[self.view.moving * move, none]
        return np.asarray(
            self.view.moving * system.solve(-pull, none, refined=False)[0][: len(move)]
        )

    def _context(self, view: Evaluator, centre: Point) -> Context:
        barrier, settings = self._barrier, {"ftol": self._barrier.ftol, "xtol": 0.0}
        origin = Point(barrier.origin, centre.f + barrier.span)
        return Context(view, settings, Convergence(view, origin, settings), origin.f)

    def _newton_step(self) -> NewtonStep:
        """Its fall is only the part that the model has missed."""
        barrier, system, dv = self._barrier, self._barrier.system, self._step.dv
        size, none = barrier.negligible() / barrier.ftol, 0 * barrier.multipliers
        scale = max(abs(barrier.point.sample.f), NOTICEABLE * barrier.span)
        found = newton_step.from_products(
            self._beyond_model,
            missed := self._beyond_model(dv),
            np.sqrt(system.stiffness + system.added),
            size,
            max(NOTICEABLE * scale, _CLEAR * self._limit),
            inverse=lambda slopes: system.solve(-slopes, none, refined=False)[0],
        )
        if not found.saddle:
            found = found._replace(
                step=dv + found.step, fall=abs(found.fall - float(missed @ dv) / 2)
            )
        return found._replace(step=found.step[: barrier.n])

    def _beyond_model(self, v: Vector) -> Vector:
        """The product with the true Hessian, less that with the matrix which was factored."""
        barrier, point, dx = self._barrier, self._barrier.point, v[: self._barrier.n]
        found, length = -barrier.system.added * v, float(np.abs(dx / barrier.sizes).max())
        if barrier.curvature.is_exact or not 0 < length < math.inf:
            return found
        whole = LagrangianPart(
            barrier.linearizer, True, barrier.multipliers * ~barrier.layout.linear
        )
        for h in np.array([1, -1]) * barrier.curvature.relative_step / length:
            near = barrier.evaluator.box.clip(point.x + h * dx)
            if (there := whole.near([near])[0]) is not None:
                found[: len(dx)] += (
                    there - whole.at(point) - barrier.system.times(near - point.x)
                ) / h
                break
        return found
