"""What the trust regions share: the rule for the radius, and steps that respect the margins."""

import math
from collections.abc import Callable

import numpy as np

from merlin.minimizers.step_limit import StepLimit
from merlin.numerics.arrays import Mask, Matrix, Vector, norm
from merlin.numerics.bent import bent_step
from merlin.numerics.box import Box
from merlin.numerics.interpolation import tangent_minimum
from merlin.numerics.sphere import trust_step

GOOD_GAIN = 0.75  # of the predicted one: the model holds that far (Moré 1978)
_MOST_CUTS, _MOST_CLIPS = 4, 8
_FAR_WITHIN = 16.0  # a step that the limit would allow so many times over is too timid
_NEARLY_WITHIN = 0.8  # a step for a radius is itself only that exact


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


def limited_step(
    limit: StepLimit, x: Vector, step_for: Callable[[float], Vector], scale: Vector, radius: float
) -> tuple[Vector, float]:
    """The step for the largest radius that keeps the limit, and the share of the limit it uses."""
    step = step_for(radius)
    if (longest := limit.longest(x, step)) >= 1:
        return step, 1 / longest
    for _ in range(_MOST_CUTS):
        too_long = norm(scale * step)
        step = step_for(longest * too_long)
        if (longest := limit.longest(x, step)) >= _NEARLY_WITHIN:
            break
    else:
        return longest * step, 1.0
    # The step turns as the radius shrinks, so a cut in proportion can be far too deep.
    for _ in range(_MOST_CUTS):
        if longest < _FAR_WITHIN:
            break
        between = step_for(radius := math.sqrt(too_long) * math.sqrt(norm(scale * step)))
        if (room := limit.longest(x, between)) >= _NEARLY_WITHIN:
            step, longest = between, room
        else:
            too_long = radius
    return step, 1.0


def clipped_step(
    limit: StepLimit,
    x: Vector,
    step_for: Callable[[float], Vector],
    fall: Callable[[Vector], float],
    scale: Vector,
    radius: float,
) -> tuple[Vector, float]:
    """As `limited_step`, but each parameter is cut to its own limit if the model then falls more.

    Among thousands there is always one that wants to pass its limit, and it would hold all back.
    """
    step, moves = step_for(radius), limit.begin(x)
    if (longest := limit.longest(x, step)) >= 1:
        return step, 1 / longest
    best, most = longest * step, fall(longest * step)
    for _ in range(_MOST_CLIPS):
        clipped, whole = np.clip(step, -moves, moves), fall(step)
        if (gain := fall(clipped)) > most:
            best, most = clipped, gain
        if longest >= _NEARLY_WITHIN or most >= whole / 2:
            break
        step = step_for(min(math.sqrt(longest), 0.5) * norm(scale * step))
        longest = limit.longest(x, step)
    return best, 1.0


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
