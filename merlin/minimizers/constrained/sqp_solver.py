"""Runs of SQP, alone or after another method, with the check of a minimum in a local view."""

import math
from dataclasses import replace

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Evaluator
from merlin.engine.feasibility import RELATIVE_TOLERANCE
from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, Minimizer
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.constrained import infeasibility
from merlin.minimizers.constrained.augmented_lagrangian import method_of_multipliers
from merlin.minimizers.constrained.descent import Descent
from merlin.minimizers.constrained.facets import Facets
from merlin.minimizers.constrained.linearization import Linearizer
from merlin.minimizers.constrained.local_view import LeftView, LocalView
from merlin.minimizers.constrained.solver import LENIENCE, Check, Solver, ftol_of
from merlin.minimizers.verification.evidence import Evidence, judge

FINISHING_STEPS = 12  # of SQP after another method, which must have done the work itself
_UNMOVED = 1e-7  # of the sizes: after so short a move, the derivatives stand
_MEASURABLE = 1e-2  # of the slope of f: the most error that a multiplier may have
_CLAIM = Stop(Status.F, "")


def by_sqp(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    solver = SqpSolver(evaluator, start, settings)
    return solver.conflict or (yield from solver.settle())


def by_sqp_or_multipliers(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """SQP and, if that fails, the augmented Lagrangian, which takes another path."""
    solver = SqpSolver(evaluator, start, settings)
    if solver.conflict:
        return solver.conflict
    first = solver.descent.point.sample
    stop = yield from solver.settle()
    if stop.success or stop.status == Status.SINGULAR:
        return stop
    evaluator.note("switching from sqp to an augmented Lagrangian, since sqp found no minimum")
    solver.descent.restart(evaluator.best if evaluator.best.feasible else first)
    calls = min(max(4 * evaluator.spent, 400 * (evaluator.n + 1)), evaluator.left / 2)
    return (yield from solver.after_multipliers(MINIMIZERS["auto"], calls, math.inf))


def by_multipliers(
    minimizer: Minimizer, evaluator: Evaluator, start: Point, settings: Settings
) -> Iterates:
    """Any minimizer inside an augmented Lagrangian. SQP takes only the last, short steps."""
    evaluator.note(f"{minimizer.name} runs inside an augmented Lagrangian, to meet the constraints")
    solver = SqpSolver(evaluator, start, settings)
    if solver.conflict:
        return solver.conflict
    left, n = evaluator.left, evaluator.n
    calls = left - min(left / 4, (n + 40) * (n + 1))
    stop = yield from solver.after_multipliers(minimizer, calls, FINISHING_STEPS)
    return stop._replace(message=f"{stop.message} ({minimizer.name} in an augmented Lagrangian)")


class SqpSolver(Solver[Descent]):
    def __init__(self, evaluator: Evaluator, start: Point, settings: Settings) -> None:
        sample = evaluator.recall(start.x)
        super().__init__(Descent(Linearizer(evaluator), sample, ftol_of(settings)), settings)
        self.conflict = infeasibility.linear_conflict(self.descent.point, self.linearizer)

    def after_multipliers(self, minimizer: Minimizer, calls: float, most: float) -> Iterates:
        """If no constraint binds, the method has minimized f itself, and its verdict stands."""
        end, verdict = yield from method_of_multipliers(
            self.descent, minimizer, self.settings, calls
        )
        if verdict is not None:
            self.evaluator.adopt(end)
            self.evaluator.multipliers = (end.x, 0 * end.constraints) if verdict.success else None
            return verdict
        self.descent.restart(end)
        return (yield from self.settle(most))

    def check_minimum(self) -> Check:
        """By a run in the local view. f is no better defined than the rows' tolerances allow."""
        descent = self.descent
        slack, negligible = descent.slack(), LENIENCE * descent.negligible(noise=False)
        view = LocalView(self.linearizer, descent.point, self.favoured, negligible + slack)
        verdict = yield from self._in_view(view)
        if view.lowest is None:
            return None
        return self.concluded(None if view.was_lost_near_lowest() else verdict, view.lowest, slack)

    def _in_view(self, view: LocalView) -> Check:
        outer, descent, auto = self.evaluator, self.descent, MINIMIZERS["auto"]
        start = outer.options.origin or Point(descent.origin, -math.inf)
        origin = Point(
            view.coordinates(start.x), max(start.f, descent.point.sample.f + descent.span)
        )
        options = replace(outer.options, origin=origin, claim=_CLAIM, difference_steps=None)
        inner = view.evaluator(options)
        own = {key: self.settings[key] for key in ("xtol", "explore") if key in self.settings}
        settings = auto.panel.defaults() | own | {"ftol": LENIENCE * descent.ftol}
        had_gradient, iterates = inner.exact_gradient, driver.nested(inner, auto, settings)
        try:
            with outer.differencing():
                while next(iterates) and view.lowest:
                    yield Point(view.lowest.x.copy(), view.lowest.f)
        except StopIteration as end:
            if end.value.status != Status.FIXED:
                return Stop(*end.value)
            return judge(Evidence(0.0, Stop(Status.X, "the constraints leave only this point")))
        except LeftView as left:
            self.favoured |= left.facets
        finally:
            outer.learn_from(inner, view.own)
            if had_gradient and not inner.exact_gradient:
                outer.use_differences()
        return None

    def find_multipliers(self, end: Sample) -> None:
        """Those of linear equalities are NaN if f hardly changes within their tolerance."""
        evaluator, linearizer, point = self.evaluator, self.linearizer, self.descent.point
        crossed = linearizer.layout.linear & linearizer.layout.equality
        crossed &= not linearizer.objective_apart
        error = evaluator.accuracy.precision * abs(end.f) / RELATIVE_TOLERANCE
        across = bool(crossed.any()) and error <= _MEASURABLE * self.descent.span
        if across or np.abs((end.x - point.x) / linearizer.sizes).max() > _UNMOVED:
            point = linearizer.at(end, across)
        facets = Facets(linearizer.region(point._replace(sample=end)))
        multipliers = facets.multipliers(point.gradient * linearizer.sizes)
        evaluator.multipliers = end.x, np.where(crossed & (not across), math.nan, multipliers)
        evaluator.known_gradient = point.x, point.gradient
        if point.squares is not None and point.sample.residuals is not None:
            evaluator.last_jacobian = point.x, point.squares.matrix
