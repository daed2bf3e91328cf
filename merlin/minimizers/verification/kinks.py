"""Kinks, which a local model can take for the bottom of a steep bowl."""

from dataclasses import replace

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.minimizers.verification.evidence import names
from merlin.minimizers.verification.local_model import LocalModel
from merlin.numerics.arrays import Vector, uneven_shares

_SHORT = 2.0**-21  # of a parameter's size: smooth functions seldom need so short a probe
_JUST_BEYOND, _CLOSE = 256, 2.0**-10  # probes, and sizes: a smooth f is still a quadratic there
_REACHES = 8, 256, 2048  # in probes
_STRAIGHT = 24.0  # from the second reach to the third, a kink rises 8 times and a parabola 64
_ABRUPT = 4.0  # times the most that the probes allow
_ADDITIVE = 4.0  # resolutions, within which the rises along several axes add up
_SIGN_PATTERNS = 12  # each shows a kink shared by two axes with a chance of one half


def mark_kinks(evaluator: Evaluator, found: LocalModel) -> None:
    """Mark very short probes as kinked if, well beyond them, f bends as |t| does and not as t².

    Or it bends on one side only, as at the foot of a steep penalty such as max(0, t)².
    """
    (x, f), box = found.centre, evaluator.box
    lengths = np.abs(found.steps)
    roomy = np.minimum(box.upper - x, x - box.lower) > _REACHES[-1] * lengths
    suspects = found.live & roomy & (lengths < _SHORT * evaluator.sizes(x))
    if not suspects.any():
        return
    line = np.where(suspects, lengths * uneven_shares(len(x)), 0.0)
    rises = (
        evaluator.values([box.move(x, side * t * line) for t in _REACHES for side in (1, -1)]) - f
    )
    close, near, far = rises[::2] + rises[1::2]
    skew = abs(rises[0] - rises[1] - 2 * _REACHES[0] * (found.axis_slopes / found.steps) @ line)
    straight = near > evaluator.accuracy.uncertainty and far < _STRAIGHT * near
    if straight or 2 * skew > close > evaluator.accuracy.uncertainty:
        for i in np.flatnonzero(suspects):
            found.axes[i] = replace(found.axes[i], kinked=True)


def blocks_step(evaluator: Evaluator, found: LocalModel, step: Vector) -> bool:
    """Whether, a few probes along the step, f is far higher than the probes allow."""
    x, f = found.centre
    lengths = np.minimum(_JUST_BEYOND * np.abs(found.steps), _CLOSE * evaluator.sizes(x))
    move = step / max(float(np.abs(step / lengths).max()), 1.0)
    shares = np.abs(move / found.steps)
    most = shares @ np.abs(found.axis_slopes) + (shares @ np.sqrt(np.abs(found.axis_bends))) ** 2
    (there,) = evaluator.distant_values([evaluator.box.move(x, move)])
    return bool(there - f > _ABRUPT * most + evaluator.accuracy.uncertainty)


def lie_across_axes(evaluator: Evaluator, found: LocalModel) -> bool:
    """Whether each kink or wall belongs to one parameter, which sits at its bottom.

    Such a parameter can be held, as at a bound, while the smooth ones are checked. The rises of
    f along those axes then add up. Across an oblique kink, some of them cancel.
    """
    rough = np.flatnonzero(found.rough)
    probes = [found.axes[i] for i in rough]
    (x, f), rng = found.centre, np.random.default_rng(0)
    if len(probes) == 1 and probes[0].walled and probes[0].rise > 0:
        outward = -found.steps * found.rough * min(found.wanted / probes[0].rise, 1.0)
        return evaluator.value(evaluator.box.move(x, outward)) > f
    ahead = np.array([probe.rise for probe in probes])
    behind = np.array([probe.bend - probe.rise for probe in probes])
    if any(probe.walled or probe.one_sided for probe in probes) or min(*ahead, *behind) < 0:
        return False
    signs = rng.choice([-1.0, 1.0], (_SIGN_PATTERNS * (len(rough) > 1), len(rough)))
    moves = np.zeros((len(signs), len(x)))
    moves[:, rough] = signs * found.steps[rough]
    rises = evaluator.values([evaluator.box.move(x, move) for move in moves]) - f
    sums = np.where(signs > 0, ahead, behind).sum(axis=1)
    return bool((np.abs(rises - sums) <= _ADDITIVE * found.resolution).all())


def roughness(evaluator: Evaluator, found: LocalModel) -> str:
    walled = np.array([probe.walled for probe in found.axes]) & found.rough
    if not walled.any():
        return f"f has a kink along {names(evaluator, found.rough)}"
    edge = "jumps" if any(probe.jump for probe in found.axes) else "is undefined"
    return f"f {edge} just beyond the present {names(evaluator, walled)}"
