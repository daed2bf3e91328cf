"""The method of multipliers, which puts any minimizer to a problem with constraints."""

import math
from collections.abc import Generator

import numpy as np

from merlin.engine.gate import Sample
from merlin.engine.panel import Settings
from merlin.engine.registry import Minimizer
from merlin.engine.result import Point, Status, Stop
from merlin.minimizers.constrained.descent import Descent
from merlin.minimizers.constrained.penalty import Penalty
from merlin.minimizers.constrained.subproblem import row_scales
from merlin.numerics.arrays import Vector

_FIRST_PENALTY, _MOST_PENALTY = 100.0, 1e9  # against the variation of f, for rows of unit size
_MOST_ROUNDS = 20
_SOLVED = 1e-6  # scaled violation, from which Newton's method needs a step or two
_RUNAWAY = 1e3  # scaled violation that shows L to have no minimum at this penalty
_CLOSE = 1e-3  # scaled violation, from which rounds are solved to the full tolerances
_ROUGH = {"ftol": 1e-8, "xtol": 1e-6}  # for rounds whose multipliers are still far off


def method_of_multipliers(
    descent: Descent, minimizer: Minimizer, settings: Settings, calls: float
) -> Generator[Point, None, tuple[Sample, Stop | None]]:
    """Minimize L, update the multipliers, and raise the penalty whenever the violation has not
    fallen fourfold (Nocedal and Wright, framework 17.3). Returns the last round's end and, if
    no constraint had a part in that round, its verdict."""
    linearizer, evaluator = descent.linearizer, descent.evaluator
    sample, last_call = descent.point.sample, evaluator.spent + calls
    scales = row_scales(linearizer.region(descent.point))
    unit = descent.span or abs(sample.f) or 1.0
    multipliers, penalty, before = np.zeros(len(scales)), _FIRST_PENALTY, math.inf
    first = _violation(descent, sample, scales)
    # From inside all the constraints, the first round may well be the last.
    is_rough = bool((linearizer.layout.slacks(sample.constraints) <= 0).any())
    for _ in range(_MOST_ROUNDS):
        # A method that never ends by itself must leave calls for the later rounds.
        share = (last_call - evaluator.spent) // 2
        if share <= evaluator.n or penalty > _MOST_PENALTY:
            break
        inner = Penalty(linearizer, penalty * unit / scales**2, multipliers, sample)
        rough = {key: max(value, settings[key]) for key, value in _ROUGH.items() if key in settings}
        ran_away = False
        for lowest in inner.minimize(minimizer, {**settings, **(rough if is_rough else {})}, share):
            if ran_away := _violation(descent, lowest, scales) > _RUNAWAY * (1 + first):
                break
            yield Point(lowest.x.copy(), lowest.f)
        if ran_away or (inner.ending and inner.ending.status == Status.UNBOUNDED):
            penalty *= 100
            continue
        sample, updated = inner.lowest, -inner.rho * inner.excess(inner.lowest)
        is_free = not (is_rough or multipliers.any() or updated.any())
        if is_free and inner.ending and inner.ending.status != Status.CALLS:
            return sample, inner.ending
        # This is the violation, or for an inequality the slack that its multiplier still pays for.
        error = float(np.abs((updated - multipliers) / inner.rho / scales).max(initial=0.0))
        if error <= _SOLVED and not is_rough:
            break
        penalty *= 10 if error > before / 4 else 2
        multipliers, before, is_rough = updated, error, error > _CLOSE
        evaluator.scales.widen_to(sample.x - descent.origin)
    return sample, None


def _violation(descent: Descent, sample: Sample, scales: Vector) -> float:
    return float(np.abs(descent.layout.excess(sample.constraints) / scales).max(initial=0.0))
