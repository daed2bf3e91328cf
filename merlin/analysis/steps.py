"""Search steps from the shape of f along each axis, for `stepall` and `adjust`."""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.numerics.arrays import Vector

_PROBE = 0.01  # of a parameter's size
_SHORTEST = 1e-3  # of a probe


def search_steps(evaluator: Evaluator, x: Vector, f: float, gradient: Vector | None) -> Vector:
    """For each axis, the way to the lowest point of a parabola, kept within the parameter's size.

    The parabola takes one probe and the gradient, or without a gradient two probes. The steps are
    also tried together, so `evaluator.best` may end below f.
    """
    box, sizes = evaluator.box, evaluator.sizes(x)
    above, below = box.upper - x, x - box.lower
    length = np.minimum(_PROBE * sizes, np.maximum(above, below) / 2)
    first = np.where(above >= 2 * length, length, -length)
    rise = (_along_axes(evaluator, x, first) - f) / first
    if gradient is None:
        second = np.where(np.minimum(above, below) >= length, -first, 2 * first)
        other_rise = (_along_axes(evaluator, x, second) - f) / second
        half_curvature = (other_rise - rise) / (second - first)
        gradient = rise - half_curvature * first
    else:
        half_curvature = (rise - gradient) / first
    downhill = np.where(gradient > 0, -1.0, 1.0)
    distance = np.where(half_curvature > 0, np.abs(gradient) / (2 * half_curvature), 10 * length)
    distance = np.where(np.isfinite(distance), distance, length)
    steps: Vector = downhill * np.clip(distance, _SHORTEST * length, sizes)
    evaluator.values([box.move(x, share * steps) for share in (1.0, 1 / math.sqrt(2 * len(x)))])
    return steps


def _along_axes(evaluator: Evaluator, x: Vector, moves: Vector) -> Vector:
    box, values = evaluator.box, []
    for start in range(0, len(x), 64):  # batches for the workers, in bounded memory
        axes = range(start, min(start + 64, len(x)))
        points = [box.move(x, np.where(np.arange(len(x)) == i, moves, 0.0)) for i in axes]
        values.append(evaluator.values(points))
    return np.concatenate(values)
