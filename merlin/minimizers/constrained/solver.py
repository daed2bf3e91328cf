"""A whole run under constraints: descend, restore feasibility, and check."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Generic, TypeVar

import numpy as np

from merlin.engine.gate import Sample
from merlin.engine.noise import looks_rounded, measure_noise
from merlin.engine.panel import Settings
from merlin.engine.result import Iterates, Point, Stop
from merlin.minimizers.constrained import infeasibility
from merlin.minimizers.constrained.iterate import Iterate
from merlin.minimizers.constrained.subproblem import row_scales
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import MOST_FOR_SVD

D = TypeVar("D", bound=Iterate)
Check = Generator[Point, None, Stop | None]

_FTOL, _LEAST_FTOL = 1e-11, 1e-14  # for a method that has none; what the check can confirm
_MOST_FUTILE = 3  # checks in a row after which the descent gains nothing
_MOST_RESTORATIONS = 4
_NOISIER = 100.0  # a noise so much above what was allowed for is worth another descent
_ALMOST_MET = 1e-4  # of the rows' scales: from here, a check finds its own way onto them
LENIENCE = 4.0  # a method's own model may understate the fall by so much, and still pass the check
_GAIN = 100.0  # times a negligible one: a decrease that shows progress
_SENSITIVE = 1e-6  # of the variation of f: an uncertainty that the user should hear of


def ftol_of(settings: Settings) -> float:
    return float(max(settings.get("ftol", _FTOL), _LEAST_FTOL))


class Solver(ABC, Generic[D]):
    def __init__(self, descent: D, settings: Settings) -> None:
        self.descent, self.settings = descent, settings
        self.evaluator, self.linearizer = descent.evaluator, descent.linearizer
        self.favoured = np.zeros(len(descent.multipliers) + self.evaluator.n, bool)
        """The rows and bounds that have stood in the way of a check."""

    @abstractmethod
    def check_minimum(self) -> Check:
        """The verdict at the descent's point. Without one, the descent is ready to go on."""

    @abstractmethod
    def find_multipliers(self, end: Sample) -> None:
        """Leave them with the evaluator."""

    def settle(self, most: float = math.inf) -> Iterates:
        """Descend and check in turn, for at most so many iterations at a time."""
        descent, futile, restorations, lowest = self.descent, 0, 0, math.inf
        while futile < _MOST_FUTILE:
            is_futile = self.evaluator.accuracy.is_kinked and descent.point.sample.feasible
            converged = is_futile or (yield from descent.run(most))
            if (not converged or looks_rounded(self.evaluator)) and self._finds_noise():
                continue
            known = int(self.favoured.sum())
            if self._almost_feasible() and (verdict := (yield from self._check())):
                return verdict
            if descent.point.sample.feasible:
                f = descent.point.sample.f
                gained = f < lowest - _GAIN * descent.negligible() or self.favoured.sum() > known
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

    def _check(self) -> Check:
        """Only derivatives that the values bear out, and no forward differences, go into it."""
        evaluator, descent, linearizer = self.evaluator, self.descent, self.linearizer
        if linearizer.belies_jacobian(descent.point):
            return self.distrust_derivatives()
        if not (linearizer.exact or evaluator.central):
            evaluator.sharpen()
            descent.stand_at(linearizer.at(descent.point.sample))
        return (yield from self.check_minimum())

    def distrust_derivatives(self) -> Stop | None:
        complaint = "the derivatives given disagree with the values"
        if self.evaluator.n > MOST_FOR_SVD:  # each gradient would take thousands of calls
            return stalled(f"{complaint}; run gradcheck, and check the constraints' jac")
        self.evaluator.note(f"using differences: {complaint}")
        self.evaluator.use_differences()
        self.descent.restart(self.descent.point.sample)
        return None

    def concluded(self, verdict: Stop | None, end: Sample, slack: float) -> Stop | None:
        """The verdict on the end of a check, unless a clearly lower point is known. One that is
        lower only by its `slack`, the use of the rows' tolerances, does not displace the end."""
        evaluator, descent = self.evaluator, self.descent
        is_lowest = evaluator.best.f >= end.f - LENIENCE * slack - _GAIN * descent.negligible()
        if verdict is None or not is_lowest:
            descent.restart(end if is_lowest else evaluator.best)
            return None
        if verdict.success:
            self.find_multipliers(end)
        evaluator.adopt(end)
        if verdict.success and slack > _SENSITIVE * descent.span:
            remark = f"f could change by {slack:.0e} within the tolerance of the constraints"
            return verdict._replace(message=f"{verdict.message}; {remark}")
        return verdict

    def _restore(self, last: bool) -> Check:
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
        point = descent.point._replace(sample=penalty.lowest)  # a restart may leave the bounds
        return infeasibility.conflict(point, self.linearizer, weights)
