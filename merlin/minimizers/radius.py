"""What the trust regions share: the rule for the radius, and steps that respect the margins."""

import math
from collections.abc import Callable

import numpy as np

from merlin.numerics.arrays import Mask, Vector, norm
from merlin.numerics.bent import bent_step
from merlin.numerics.box import Box
from merlin.numerics.interpolation import tangent_minimum


def next_radius(radius: float, length: float, gain: float, predicted: float, slope: float) -> float:
    """The radius after a step of this length, which lowered f by `gain`.

    A poor step shrinks the region to where a parabola along it has its minimum (Moré 1978), not
    by the paper's fixed quarter: that takes fewer calls when the model is far off.
    """
    if gain > 0.75 * predicted:
        return max(radius, 2 * length)
    if gain >= 0.25 * predicted:
        return radius
    share = tangent_minimum(0.0, 0.0, slope, 1.0, -gain)
    return length * (0.1 if math.isnan(share) else min(max(share, 0.1), 0.5))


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
        used = norm(scale * step) / radius
        room = radius * math.sqrt(max(1 - used * used, 1e-6))
        return solve(free, ((g + times(step)) / scale)[free], room) / scale[free]

    return bent_step(box, x, g, times, on_face)
