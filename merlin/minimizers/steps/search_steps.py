"""The first steps of the methods that use no derivatives."""

import numpy as np

from merlin.minimizers.context import Context
from merlin.minimizers.step_limit import USUAL_GROWTH
from merlin.numerics.arrays import Vector
from merlin.numerics.box import Box

_PROBE = 2.0**-10  # of a parameter's size
_DETECTABLE = 2.0**-40  # of f: a smaller change is lost in its rounding


def first_steps(context: Context, x: Vector, share: float = 0.1) -> Vector:
    """The measured steps, else the table's, else at most a share of each size; all point inward."""
    evaluator, box = context.evaluator, context.evaluator.box
    if context.measured is not None:
        steps = np.maximum(context.measured.steps, 2.0**-48 * np.abs(x))
        steps = np.where(context.measured.flat, _PROBE * evaluator.sizes(x), steps)
    elif evaluator.steps.all():
        steps = evaluator.steps
    else:
        steps = np.where(evaluator.steps != 0, evaluator.steps, _justified(context, x, share))
    return _inward(box, x, steps)


def _justified(context: Context, x: Vector, share: float) -> Vector:
    """Steps that would change f by no more than its own size, even if it rose as their square."""
    evaluator, box, f = context.evaluator, context.evaluator.box, context.began
    evaluator.differences.check_scales(x, f)
    sizes = evaluator.sizes(x)
    probes = _inward(box, x, _PROBE * sizes)
    changes = np.abs(evaluator.values([box.move(x, edge) for edge in np.diag(probes)]) - f)
    if (undetected := changes < _DETECTABLE * abs(f)).any():
        evaluator.differences.gradient(x, f, undetected, 1)  # finds their scales
        sizes = evaluator.sizes(x)
    changes = np.maximum(changes - evaluator.accuracy.least_significant, 0.0)
    growth = np.sqrt(abs(f) / changes) if f else np.full(len(x), np.inf)
    return np.asarray(sizes * np.clip(_PROBE * growth, USUAL_GROWTH * _PROBE, share))


def _inward(box: Box, x: Vector, steps: Vector) -> Vector:
    steps = np.copysign(np.minimum(np.abs(steps), (box.upper - box.lower) / 2), steps)
    return np.where((box.lower <= x + steps) & (x + steps <= box.upper), steps, -steps)
