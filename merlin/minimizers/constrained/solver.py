"""Whole runs under constraints: descend, restore feasibility, check, and fall back."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from merlin.engine import driver
from merlin.engine.evaluator import Evaluator
from merlin.engine.feasibility import RELATIVE_TOLERANCE
from merlin.engine.gate import Sample
from merlin.engine.noise import looks_rounded, measure_noise
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, Minimizer
from merlin.engine.result import Iterates, Point, Status, Stop
from merlin.minimizers.constrained import infeasibility
from merlin.minimizers.constrained.augmented_lagrangian import method_of_multipliers
from merlin.minimizers.constrained.descent import Descent
from merlin.minimizers.constrained.facets import Facets
from merlin.minimizers.constrained.linearization import Linearizer
from merlin.minimizers.constrained.local_view import LeftView, LocalView
from merlin.minimizers.constrained.subproblem import row_scales
from merlin.minimizers.convergence import stalled
from merlin.minimizers.verification.evidence import Evidence, judge

_FTOL, _LEAST_FTOL = 1e-11, 1e-14  # for a method that has none; what the check can confirm
_MOST_FUTILE = 3  # views in a row after which the descent gains nothing
_MOST_RESTORATIONS = 4
_FINISHING_STEPS = 12  # of SQP after another method, which must have done the work itself
_NOISIER = 100.0  # a noise so much above what was allowed for is worth another descent
_ALMOST_MET = 1e-4  # of the rows' scales: from here, a view finds its own way onto them
_LENIENCE = 4.0  # SQP's own model may understate the fall by so much, and still pass the check
_GAIN = 100.0  # times a negligible one: a decrease that shows progress
_SENSITIVE = 1e-6  # of the variation of f: an uncertainty that the user should hear of
_UNMOVED = 1e-7  # of the sizes: after so short a move, the derivatives stand
_MEASURABLE = 1e-2  # of the slope of f: the most error that a multiplier may have
_CLAIM = Stop(Status.F, "")


def by_sqp(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    solver = _Solver(evaluator, start, settings)
    return solver.conflict or (yield from solver.settle())


def by_auto(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """SQP and, if that fails, the augmented Lagrangian, which takes another path."""
    evaluator.note("starting with sqp, since the problem has constraints")
    solver = _Solver(evaluator, start, settings)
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
    solver = _Solver(evaluator, start, settings)
    if solver.conflict:
        return solver.conflict
    left, n = evaluator.left, evaluator.n
    calls = left - min(left / 4, (n + 40) * (n + 1))
    stop = yield from solver.after_multipliers(minimizer, calls, _FINISHING_STEPS)
    return stop._replace(message=f"{stop.message} ({minimizer.name} in an augmented Lagrangian)")


class _Solver:
    def __init__(self, evaluator: Evaluator, start: Point, settings: Settings) -> None:
        self.evaluator, self._settings = evaluator, settings
        sample = evaluator.recall(start.x)
        self.linearizer = linearizer = Linearizer(evaluator)
        ftol = max(settings.get("ftol", _FTOL), _LEAST_FTOL)
        self.descent = Descent(linearizer, sample, ftol)
        self.conflict = infeasibility.linear_conflict(self.descent.point, linearizer)
        self._favoured = np.zeros(len(sample.constraints) + evaluator.n, bool)

    def after_multipliers(self, minimizer: Minimizer, calls: float, most: float) -> Iterates:
        """If no constraint binds, the method has minimized f itself, and its verdict stands."""
        end, verdict = yield from method_of_multipliers(
            self.descent, minimizer, self._settings, calls
        )
        if verdict is not None:
            self.evaluator.adopt(end)
            self.evaluator.multipliers = (end.x, 0 * end.constraints) if verdict.success else None
            return verdict
        self.descent.restart(end)
        return (yield from self.settle(most))

    def settle(self, most: float = math.inf) -> Iterates:
        """Descend and check in turn, for at most so many iterations at a time."""
        descent, futile, restorations, lowest = self.descent, 0, 0, math.inf
        while futile < _MOST_FUTILE:
            is_futile = self.evaluator.accuracy.is_kinked and descent.point.sample.feasible
            converged = is_futile or (yield from descent.run(most))
            if (not converged or looks_rounded(self.evaluator)) and self._finds_noise():
                continue
            known = int(self._favoured.sum())
            if self._almost_feasible() and (verdict := (yield from self._check())):
                return verdict
            if descent.point.sample.feasible:
                f = descent.point.sample.f
                gained = f < lowest - _GAIN * descent.negligible() or self._favoured.sum() > known
                futile, lowest = 0 if gained else futile + 1, min(lowest, f)
                continue
            restorations += 1
            if stop := (yield from self._restore(restorations > _MOST_RESTORATIONS)):
                return stop
        return stalled(
            "no minimum was confirmed, since the constraints cannot be followed here; they may "
            "be dependent, or have a cusp; run again, or try another start"
        )

    def _almost_feasible(self) -> bool:
        point, linearizer = self.descent.point, self.linearizer
        excess = np.abs(linearizer.layout.excess(point.sample.constraints))
        return bool((excess <= _ALMOST_MET * row_scales(linearizer.region(point))).all())

    def _finds_noise(self) -> bool:
        """True if there is far more than was allowed for, so that the descent may get further."""
        evaluator, descent, before = self.evaluator, self.descent, self.evaluator.accuracy.precision
        evaluator.latest = descent.point.sample
        with evaluator.differencing():
            measure_noise(evaluator, descent.point.x, descent.span)
        descent.stand_at(descent.point)
        if not evaluator.accuracy.precision > _NOISIER * before:
            return False
        share = f"{evaluator.accuracy.precision:.0e}"
        evaluator.note(f"f or the constraints are noisy, to {share} of their range")
        evaluator.sharpen()
        descent.restart(descent.point.sample)
        return True

    def _check(self) -> Generator[Point, None, Stop | None]:
        """The verdict of a run in the local view. Without one, the descent is ready to go on."""
        evaluator, descent, linearizer = self.evaluator, self.descent, self.linearizer
        if linearizer.belies_jacobian(descent.point):
            evaluator.note("using differences: the derivatives given disagree with the values")
            evaluator.use_differences()
            descent.restart(descent.point.sample)
            return None
        if not (linearizer.exact or evaluator.central):
            evaluator.sharpen()
            descent.stand_at(linearizer.at(descent.point.sample))
        # f is no better defined than the rows' tolerances allow.
        slack, negligible = descent.slack(), _LENIENCE * descent.negligible(noise=False)
        view = LocalView(linearizer, descent.point, self._favoured, negligible + slack)
        verdict = yield from self._in_view(view)
        if view.lowest is None:
            return None
        if evaluator.best.f < view.lowest.f - _LENIENCE * slack - _GAIN * descent.negligible():
            descent.restart(evaluator.best)
        elif verdict is None or view.was_lost_near_lowest():
            descent.restart(view.lowest)
        else:
            return self._concluded(verdict, view.lowest, slack)
        return None

    def _in_view(self, view: LocalView) -> Generator[Point, None, Stop | None]:
        outer, descent, auto = self.evaluator, self.descent, MINIMIZERS["auto"]
        start = outer.options.origin or Point(descent.origin, -math.inf)
        origin = Point(
            view.coordinates(start.x), max(start.f, descent.point.sample.f + descent.span)
        )
        options = replace(outer.options, origin=origin, claim=_CLAIM, difference_steps=None)
        inner = view.evaluator(options)
        own = {key: self._settings[key] for key in ("xtol", "explore") if key in self._settings}
        settings = auto.panel.defaults() | own | {"ftol": _LENIENCE * descent.ftol}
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
            self._favoured |= left.facets
        finally:
            outer.learn_from(inner, view.own)
            if had_gradient and not inner.exact_gradient:
                outer.use_differences()
        return None

    def _concluded(self, verdict: Stop, end: Sample, slack: float) -> Stop:
        """A point that is lower only by its use of the tolerances does not displace the end."""
        if verdict.success:
            self._find_multipliers(end)
        self.evaluator.adopt(end)
        if verdict.success and slack > _SENSITIVE * self.descent.span:
            remark = f"f could change by {slack:.0e} within the tolerance of the constraints"
            return verdict._replace(message=f"{verdict.message}; {remark}")
        return verdict

    def _find_multipliers(self, end: Sample) -> None:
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

    def _restore(self, last: bool) -> Generator[Point, None, Stop | None]:
        """Place the descent at or near a feasible point, or else say why there is none."""
        descent, evaluator = self.descent, self.evaluator
        if last:
            return stalled(
                "the steps could not keep to the constraints; try another start or, "
                "if the constraints are noisy, sqp with a larger violation",
            )
        penalty, verdict = yield from infeasibility.restore(descent.point, self.linearizer)
        descent.restart(penalty.lowest)
        if verdict is None or descent.point.sample.feasible:
            return None
        if evaluator.best.feasible:
            descent.restart(evaluator.best)
            return None
        if not verdict.success:
            return stalled(
                f"the violation of the constraints has no clear minimum: {verdict.message}"
            )
        weights = penalty.rho * penalty.excess(penalty.lowest)
        return infeasibility.conflict(descent.point, self.linearizer, weights)
