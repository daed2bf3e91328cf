"""What the trust regions share: the rule for the radius, and steps that respect the bounds."""

import math
from collections.abc import Callable

import numpy as np

from merlin.numerics.arrays import Mask, Matrix, Vector, norm
from merlin.numerics.bent import bent_step
from merlin.numerics.box import Box
from merlin.numerics.interpolation import tangent_minimum
from merlin.numerics.sphere import trust_step

GOOD_GAIN = 0.75  # of the predicted one: the model holds that far (Moré 1978)


def next_radius(radius: float, length: float, gain: float, predicted: float, slope: float) -> float:
    """The radius after a step of this length, which lowered f by `gain`.

    A poor step shrinks the region to where a parabola along it has its minimum (Moré 1978), not
    by the paper's fixed quarter: that takes fewer calls when the model is far off.
    """
    if gain > GOOD_GAIN * predicted:
        return max(radius, 2 * length)
    if gain >= 0.25 * predicted:
        return radius
    share = tangent_minimum(0.0, 0.0, slope, 1.0, -gain)
    return length * (0.1 if math.isnan(share) else min(max(share, 0.1), 0.5))


def radius_left(radius: float, taken: Vector) -> float:
    """The room for the free parameters once the others have moved by `taken`."""
    used = norm(taken) / radius if radius else 0.0
    return radius * math.sqrt(max(1 - used * used, 1e-6))


def step_within(
    box: Box,
    x: Vector,
    g: Vector,
    times: Callable[[Vector], Vector],
    scale: Vector,
    radius: float,
    solve: Callable[[Mask, Vector, float], Vector],
) -> Vector:
    """A model's step inside both the box and the region ‖scale·step‖ ≤ radius.

    `solve(free, slopes, radius)` works on the free parameters alone, in scaled units.
    """
    if not box.bounded:
        return solve(np.ones(len(x), bool), g / scale, radius) / scale

    def on_face(free: Mask, step: Vector) -> Vector:
        room = radius_left(radius, scale * step)
        return solve(free, ((g + times(step)) / scale)[free], room) / scale[free]

    return bent_step(box, x, g, times, on_face)


def exact_step(
    box: Box, x: Vector, g: Vector, hessian: Matrix, scale: Vector, radius: float
) -> tuple[Vector, float]:
    """The step that minimizes a quadratic in the region, and the fall that it predicts."""
    scaled = hessian / scale / scale[:, None]
    if not (np.isfinite(scaled).all() and np.isfinite(g / scale).all() and 0 < radius < math.inf):
        return np.zeros_like(x), 0.0

    def solve(free: Mask, slopes: Vector, room: float) -> Vector:
        return trust_step(scaled if free.all() else scaled[np.ix_(free, free)], slopes, room)[0]

    step = step_within(box, x, g, hessian.dot, scale, radius, solve)
    return step, -float(step @ (g + hessian @ step / 2))
