"""The check of a minimum: which measurement to make, and when to give up on further descents."""

import math

from merlin.engine.noise import looks_rounded, measure_noise
from merlin.engine.result import Stop
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import MOST_FOR_PAIRS, MOST_FOR_SVD
from merlin.minimizers.verification.by_derivatives import ByDerivatives
from merlin.minimizers.verification.by_residuals import by_residuals
from merlin.minimizers.verification.by_values import ByValues, WrongDerivatives
from merlin.minimizers.verification.evidence import Evidence, judge
from merlin.minimizers.verification.run_off import run_off

_UNDERFLOW = 1e-290  # the differences of smaller values are denormal
_MOST_IDLE_ROUNDS = 3
_IDLE = 1e-3  # of the whole fall: a round that gains more is never idle, whatever the noise
_IDLE_IN_NOISE = 3.0  # noises: a noisy f falls by less than this by luck alone
_NOTABLE = 1e-6  # of the whole fall: a distant probe that gains this much restarts the descent
_AS_PREDICTED = 16.0  # a gain within this factor of the prediction confirms the model


class MinimumCheck:
    def __init__(self, context: Context, falls_back: bool) -> None:
        self._context, self._evaluator = context, context.evaluator
        self._convergence, self._accuracy = context.convergence, context.evaluator.accuracy
        self._by_derivatives, self._by_values = (
            ByDerivatives(context),
            ByValues(context, falls_back),
        )
        self._idle_rounds = 0
        self._previous = math.inf  # f after the last check

    def verdict(self, claim: Stop) -> Stop | None:
        """The run's end, or None if it should go on from the lowest point.

        If that is because f is not smooth there, `context.rough` says so.
        """
        context, evaluator = self._context, self._evaluator
        if 0 < abs(self._convergence.first) + abs(evaluator.best.f) < _UNDERFLOW:
            return stalled(f"f is below {_UNDERFLOW:g} and loses digits; multiply it by a constant")
        model, context.squares, centre = context.squares, None, evaluator.best
        with evaluator.differencing():
            evidence = by_residuals(context, model, claim) if model else None
            try:
                verdict = (judge(evidence) if evidence else None) or self._in_general(claim)
            except WrongDerivatives as complaint:
                return stalled(f"{complaint}; run gradcheck, or use differences")
        tie = model.error(self._accuracy, centre.f) if model and not self._accuracy.is_coarse else 0
        if verdict and centre.f - evaluator.best.f < tie < centre.f:
            evaluator.adopt(centre)  # Gauss-Newton's steps are more precise than the values of f
        return verdict

    def _in_general(self, claim: Stop) -> Stop | None:
        context, evaluator, span = self._context, self._evaluator, self._convergence.span
        evidence = context.evidence or self._measure(claim)
        verdict, context.evidence = judge(evidence) if evidence else None, None
        if evidence and not verdict and not context.rough:
            verdict = self._after_idle_rounds(evidence)
        if verdict is None and not context.rough:
            return None
        f = evaluator.best.f
        endless = run_off(context)
        if self._accuracy.significant(f - evaluator.best.f - _NOTABLE * span(f)):
            context.rough = ""
            return None
        return judge(Evidence(0.0, plateau=endless)) or verdict

    def _measure(self, claim: Stop) -> Evidence | None:
        """The cheapest measurement that can tell. None if f is too rough for any."""
        evaluator, accuracy, (x, f) = self._evaluator, self._accuracy, self._evaluator.best[:2]
        stated = accuracy.stated.noise or accuracy.stated.digits
        if (
            not accuracy.is_known
            and evaluator.exact_gradient
            and (stated or looks_rounded(evaluator))
        ):
            measure_noise(evaluator, x, self._convergence.span(f))
        if evaluator.n <= MOST_FOR_PAIRS:
            clear = evaluator.exact_gradient and self._by_derivatives.whole_hessian(claim)
            return clear if clear and judge(clear) else self._by_values.measure(claim)
        is_cheap = evaluator.exact_gradient or evaluator.grouped_gradient
        if is_cheap or evaluator.n > MOST_FOR_SVD:
            found = self._by_derivatives.products(claim)
            is_confirmed = found.fall / _AS_PREDICTED <= found.gain <= _AS_PREDICTED * found.fall
            if judge(found) or is_confirmed or found.saddle or evaluator.n > MOST_FOR_SVD:
                return found
        return self._by_values.measure(claim)

    def _after_idle_rounds(self, evidence: Evidence) -> Stop | None:
        """None while another descent is worth its calls, since the last few have gained."""
        context, convergence, accuracy = self._context, self._convergence, self._accuracy
        f, wanted = self._evaluator.best.f, context.measured.wanted if context.measured else 0.0
        noisy, gain, self._previous = accuracy.is_noisy(convergence.span(f)), self._previous - f, f
        little = (
            _IDLE_IN_NOISE * accuracy.noise if noisy else 100 * max(wanted, accuracy.uncertainty)
        )
        is_idle = gain <= min(little, _IDLE * (convergence.first - f))
        is_idle |= bool(convergence.negligible(f, gain))  # f may fall towards zero for ever
        self._idle_rounds = self._idle_rounds + 1 if is_idle else 0
        if gain > 0 and self._idle_rounds < _MOST_IDLE_ROUNDS:
            shape = (
                "a saddle point" if evidence.saddle else f"predicted decrease {evidence.fall:.1e}"
            )
            context.doubt = f"not yet a minimum ({shape})" + f"; {accuracy.cause}" * noisy
            return None
        negligible, flat = convergence.negligible(f, evidence.fall), "its valley is nearly flat"
        if verdict := judge(Evidence(evidence.fall, negligible, flat=flat)):
            return verdict
        if self._by_values.pinned:
            context.rough = self._by_values.pinned
            return None
        limit = max(convergence.ftol * convergence.size(f), accuracy.noise)
        why = f"the predicted decrease, {evidence.fall:.1e}, is above the limit of {limit:.1e}"
        advice = "try another minimizer or another start"
        if self._evaluator.exact_gradient and self._evaluator.n > MOST_FOR_SVD:
            advice = "check the gradient with gradcheck"
        return stalled(
            f"no step lowers f, yet {'it curves down' if evidence.saddle else why}; {advice}"
        )
