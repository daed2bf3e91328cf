"""Evidence from values of f: its noise, and then a quadratic measured well above that noise."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from merlin.engine.evaluator import Curvature
from merlin.engine.noise import FIRST_SPAN, SMALL_JUMP, measure_noise
from merlin.engine.result import Point, Stop
from merlin.engine.table import listing
from merlin.minimizers.context import Context, lowest
from merlin.minimizers.costs import MOST_FOR_PAIRS
from merlin.minimizers.verification import newton_step
from merlin.minimizers.verification.evidence import Evidence, names
from merlin.minimizers.verification.kinks import blocks_step, lie_across_axes, mark_kinks, roughness
from merlin.minimizers.verification.local_model import (
    LocalModel,
    measure_axes,
    measure_cross_terms,
    measurements_from,
    stays_level,
    try_flat_axes_together,
)
from merlin.minimizers.verification.newton_step import NewtonStep, try_step
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, column_norms

_CHANGES = 400.0, 1e6  # the least and the most noises by which a probe is to change f
_FIRST_STEP, _STEPS = 2.0**-20, (2.0**-44, 2.0**-6)  # of the sizes: a guess, and its limits
_MOST_ROUNDS = 3  # of probes, each at the larger noise that the last has shown
_ALSO_OVER = 8 * FIRST_SPAN  # the span of a second estimate of the noise
_IN_NOISE = 3.0  # noises: the fall that is left of a noisy f
_NARROW, _FLAT = 1e-6, 1e-11  # softness below which a valley is narrow, and flat
_BLURRED = 1e4 * EPS  # of f: with more noise than this, large terms cancel in it
_WRONG = 0.01  # of a slope: the user's may miss the measured one by so much
_POOR = 256.0  # times its gain: a step that promised so much has met something abrupt
_PLATEAU = "a plateau and no minimum; try another start"


class WrongDerivatives(Exception):
    """The user's disagree with the values of f."""


class ByValues:
    def __init__(self, context: Context, falls_back: bool) -> None:
        self._context, self._evaluator, self._falls_back = context, context.evaluator, falls_back
        self._convergence, self._accuracy = context.convergence, context.evaluator.accuracy
        self.pinned = ""
        """The kinks or walls at which the last measurement held some parameters."""

    def measure(self, claim: Stop) -> Evidence | None:
        """None, with `context.rough`, if no quadratic describes f here."""
        evaluator, context, centre = self._evaluator, self._context, lowest(self._evaluator)
        g = evaluator.gradient(*centre) if evaluator.exact_gradient else None
        found = self._measure_axes(centre)
        self.pinned = roughness(evaluator, found) if found.rough.any() else ""
        if self.pinned and not lie_across_axes(evaluator, found):
            context.rough = self.pinned
            return None
        if self.pinned:
            found.pin(found.rough)
        g = None if self.pinned or g is None or not self._confirms_gradient(found, g) else g
        newton = self._newton_step(found, g)
        try_step(evaluator, centre, newton, self._accuracy.noise)
        try_flat_axes_together(evaluator, found)
        evidence = self._evidence(found, newton, g, claim)
        self._hand_over(found, evidence.gain, g)
        if self._is_obstructed(found, newton, evidence):
            context.rough = "f rises abruptly just beyond this point"
        return evidence

    def _is_noisy(self, f: float) -> bool:
        return self._accuracy.is_noisy(self._convergence.span(f))

    def _measure_axes(self, centre: Point) -> LocalModel:
        """The noise, and then the axes at steps well above it. Small jumps add to the noise."""
        evaluator, accuracy, (x, f) = self._evaluator, self._accuracy, centre
        convergence, span = self._convergence, self._convergence.span(f)
        noise = measure_noise(evaluator, x, span)
        if self._is_noisy(f):  # much rests on it then, and one estimate is often too low
            noise = max(noise, measure_noise(evaluator, x, span, _ALSO_OVER))
        size = max(convergence.size(f), convergence.first - f)
        for _ in range(_MOST_ROUNDS):
            accuracy.noise = noise
            # At this change, a central difference's truncation error matches the noise.
            wanted = noise * float(np.clip(np.cbrt(size / noise), *_CHANGES))
            found = measure_axes(evaluator, centre, self._first_steps(x, wanted), wanted)
            noise = max(probe.jump for probe in found.axes) / 2
            if not accuracy.noise < noise <= SMALL_JUMP * abs(f):
                break
        if self._is_noisy(f) or convergence.at_floor(f):
            found.axes = [replace(probe, kinked=False) for probe in found.axes]
        else:
            mark_kinks(evaluator, found)
        return found

    def _first_steps(self, x: Vector, wanted: float) -> Vector:
        """Start from the method's idea of the curvature, if it has one; the probes correct it."""
        curvature, sizes = self._evaluator.curvature, self._evaluator.sizes(x)
        if curvature is None:
            return _FIRST_STEP * sizes
        steps = math.sqrt(wanted) / column_norms(curvature.factor())
        return np.where(np.isfinite(steps), np.clip(steps, *np.outer(_STEPS, sizes)), sizes)

    def _confirms_gradient(self, found: LocalModel, g: Vector) -> bool:
        """Whether the user's slopes miss the measured ones by less than the probes' whole bends."""
        evaluator, slopes = self._evaluator, found.axis_slopes
        slack = _WRONG * np.abs(slopes) + 2 * np.abs(found.axis_bends) + self._accuracy.uncertainty
        wrong: Mask = (np.abs(g * found.steps - slopes) > slack) & ~found.flat
        box, x = evaluator.box, found.centre.x
        wrong &= ~found.beside_bound | (x == box.lower) | (x == box.upper)
        if not wrong.any():
            return True
        entries = [
            f"{evaluator.label(i)} ({g[i]:.4g}, measured {slopes[i] / found.steps[i]:.4g})"
            for i in np.flatnonzero(wrong).tolist()
        ]
        complaint = f"the supplied derivatives disagree with f for {listing(entries, 3)}"
        if not (self._falls_back or evaluator.problem.doubt):
            raise WrongDerivatives(complaint)
        evaluator.note(f"{complaint}: using differences instead")
        evaluator.use_differences()
        return False

    def _newton_step(self, found: LocalModel, g: Vector | None) -> NewtonStep:
        evaluator = self._evaluator
        if g is not None or len(found.slopes) <= MOST_FOR_PAIRS:
            measure_cross_terms(evaluator, found, g)
            return newton_step.from_model(evaluator, found, self._accuracy.noise)
        size = self._convergence.size(found.centre.f)
        return newton_step.from_value_products(evaluator, found, size)

    def _evidence(
        self, found: LocalModel, newton: NewtonStep, g: Vector | None, claim: Stop
    ) -> Evidence:
        evaluator, context, accuracy = self._evaluator, self._context, self._accuracy
        f = found.centre.f
        tolerance = self._convergence.met(found.centre, g, newton.step, newton.fall, claim)
        gain, error = f - evaluator.best.f, max(accuracy.least_significant, found.resolution)
        # A direction that curves down, but gains nothing, may lead through the bounds. Or f has
        # vanished at the tip of a cone, whose cross terms mean nothing.
        at_bound = any(probe.one_sided for probe in found.live_axes)
        excused = gain <= error and (at_bound or self._convergence.at_floor(f))
        is_valley = found.softness < _FLAT or found.curved
        flat = "f is flat along some combination of the parameters" * is_valley
        # A slow descent that ends in noise suggests a valley with no finite minimum. Its
        # parameters grow and cancel, and their rounding hides any further decrease.
        blurred = accuracy.noise > _BLURRED * abs(f) and not self._convergence.at_floor(f)
        return Evidence(
            newton.fall,
            tolerance,
            self._resolution(found, unfounded=gain <= error),
            gain,
            error,
            saddle=newton.saddle and not excused,
            plateau=self._plateau(found),
            flat=f"f does not depend on {names(evaluator, found.flat)}"
            if found.flat.any()
            else flat,
            blurred=blurred and not found.flat.any() and bool(context.slow or context.doubt),
            remarks=(accuracy.remark(not tolerance), newton.extent(evaluator.n), self.pinned),
        )

    def _resolution(self, found: LocalModel, unfounded: bool) -> float:
        """A small predicted fall that no step confirms is an error of the measurement.

        Less is allowed in a very narrow valley, which may merely bend away from the step.
        """
        f, accuracy = found.centre.f, self._accuracy
        if f and found.wanted >= self._convergence.span(f):  # nothing stands out from the noise
            return -math.inf
        if self._is_noisy(f):
            return _IN_NOISE * accuracy.noise
        by_probes = found.wanted if found.softness > _NARROW else found.resolution
        # A parameter such as a frequency of 4e14 has no values between its rounding units.
        by_rounding = np.abs(found.axis_bends) @ (np.spacing(found.centre.x) / found.steps) ** 2 / 4
        return max(accuracy.uncertainty, max(by_probes, float(by_rounding)) * unfounded)

    def _plateau(self, found: LocalModel) -> str:
        level = stays_level(self._evaluator, found)
        if not (found.flat.all() or (level & (found.axis_slopes != 0)).any()):
            return ""
        still = names(self._evaluator, found.flat | level)
        return f"f does not change with {still}, so this may be {_PLATEAU}"

    def _is_obstructed(self, found: LocalModel, newton: NewtonStep, evidence: Evidence) -> bool:
        poor = found.wanted < newton.fall > _POOR * evidence.gain and not evidence.tolerance
        if not poor or evidence.plateau or self._is_noisy(found.centre.f):
            return False
        return blocks_step(self._evaluator, found, newton.step)

    def _hand_over(self, found: LocalModel, gain: float, g: Vector | None) -> None:
        """What was measured serves the next descent, or the result."""
        evaluator, context = self._evaluator, self._context
        context.measured = measured = measurements_from(found, max(gain, found.wanted))
        context.limit.allow(evaluator.best.x, np.abs(found.steps) * found.live)
        evaluator.curvature = Curvature(lambda: cast("Matrix", measured.factor))
        evaluator.differences.calibrate(np.abs(found.steps), ~found.flat)
        if g is None:
            evaluator.known_gradient = found.centre.x, found.axis_slopes / found.steps
