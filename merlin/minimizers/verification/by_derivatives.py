"""Evidence from second derivatives that come from gradients, which are cheap or exact."""

import math
from functools import partial

import numpy as np

from merlin.engine.evaluator import Curvature
from merlin.engine.noise import measure_noise
from merlin.engine.result import Stop
from merlin.minimizers.context import Context, Measurements, lowest
from merlin.minimizers.verification import newton_step
from merlin.minimizers.verification.evidence import Evidence
from merlin.minimizers.verification.hessian_products import HessianProducts
from merlin.minimizers.verification.neighbours import contradicts_minimum
from merlin.minimizers.verification.newton_step import NOTICEABLE, try_step
from merlin.numerics.arrays import Vector
from merlin.numerics.linalg import positive_factor

_ERRORS = 16.0  # noises: the most by which the lowest of a few values of f is too low
_ABOVE_ROUNDING = 1e-12  # of f or of its fall: the least change that is sure to show
_UNCHANGED = 1 / 16  # of a noticeable fall: f is still convex after so little


class ByDerivatives:
    def __init__(self, context: Context) -> None:
        self._context, self._evaluator = context, context.evaluator
        self._convergence, self._accuracy = context.convergence, context.evaluator.accuracy
        self._convex_at = math.inf  # f where a search for negative curvature last found none

    def whole_hessian(self, claim: Stop) -> Evidence | None:
        """For a clear minimum of an accurate f: n calls of the gradient and a few of f."""
        evaluator, centre = self._evaluator, lowest(self._evaluator)
        if self._accuracy.is_coarse:
            return None
        g = evaluator.gradient(*centre)
        newton = newton_step.from_gradients(evaluator, centre.x, g)
        tolerance = newton and self._convergence.met(centre, g, newton.step, newton.fall, claim)
        if newton is None or tolerance is None:
            return None
        error = _ERRORS * self._accuracy.assume_rounding(centre.f)
        try_step(evaluator, centre, newton, math.inf)
        gain = centre.f - evaluator.best.f
        if contradicts_minimum(evaluator, lowest(evaluator), newton.hessian):
            return None
        if newton.hessian is not None:
            evaluator.curvature = Curvature(partial(positive_factor, newton.hessian))
        return Evidence(newton.fall, tolerance, gain=gain, error=error)

    def products(self, claim: Stop) -> Evidence:
        """For many parameters: some tens of gradients, however many there are."""
        evaluator, context, centre = self._evaluator, self._context, lowest(self._evaluator)
        accuracy, span = self._accuracy, self._convergence.span(centre.f)
        if evaluator.may_sharpen:
            evaluator.sharpen()
        g = evaluator.gradient(*centre)
        known = context.measured.lengths if context.measured else None
        hessian = HessianProducts(evaluator, centre, g, span, known)
        hessian.equilibrate()
        newton = self._newton_step(hessian, centre.f, g)
        tolerance = self._convergence.met(centre, g, newton.step, newton.fall, claim)
        if tolerance and not (newton.saddle or accuracy.is_coarse):
            noise = accuracy.assume_rounding(centre.f)
        else:
            noise = measure_noise(evaluator, centre.x, span)
        try_step(evaluator, centre, newton, noise)
        contradicts_minimum(evaluator, lowest(evaluator))  # if so, the gain is too large
        gain, nowhere = centre.f - evaluator.best.f, np.zeros(evaluator.n, bool)
        context.measured = Measurements(None, hessian.lengths, gain, noise, nowhere, nowhere)
        remarks = accuracy.remark(tolerance is None), newton.extent(evaluator.n)
        figures = accuracy.uncertainty, gain, _ERRORS * noise
        return Evidence(newton.fall, tolerance, *figures, newton.saddle, remarks=remarks)

    def _newton_step(self, hessian: HessianProducts, f: float, g: Vector) -> newton_step.NewtonStep:
        size, span = self._convergence.size(f), self._convergence.span(f)
        noticeable = max(NOTICEABLE * size, _ABOVE_ROUNDING * span) or NOTICEABLE
        if self._accuracy.is_coarse:
            noticeable = max(noticeable, self._accuracy.uncertainty)
        convex = self._convex_at - f <= _UNCHANGED * noticeable
        slopes = hessian.lengths * g
        newton = newton_step.from_products(
            hessian.times, slopes, hessian.moving, size, noticeable, convex, hessian.error
        )
        if not convex and not newton.saddle and newton.fall <= noticeable:
            self._convex_at = f
        alone = hessian.lone_steps()
        step = hessian.lengths * newton.step + alone
        return newton._replace(step=step, fall=newton.fall - float(g @ alone) / 2)
