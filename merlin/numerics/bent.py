"""A model's step bent along the margins: an active-set method on the model, at no cost in calls."""

from collections.abc import Callable

import numpy as np

from merlin.numerics.arrays import Mask, Vector
from merlin.numerics.box import Box

Solver = Callable[[Mask, Vector], Vector]
"""Given which parameters are free and a step that moves the others, the model's best free move."""

_MOST_CHANGES = 60


def bent_step(
    box: Box, x: Vector, g: Vector, times: Callable[[Vector], Vector], solve: Solver
) -> Vector:
    """A step within the box that lowers gᵀs + ½sᵀBs about as far as `solve` allows.

    `times(s)` is B·s. Each change of the active set lowers the model, so it cannot cycle.
    """
    room = Box(box.lower - x, box.upper - x)
    best = step = np.zeros_like(x)
    lowest = 0.0
    held = room.blocked(step, -g)
    for _ in range(_MOST_CHANGES):
        trial = np.where(held, step, 0.0)
        if not held.all():
            trial[~held] = solve(~held, trial)
        if not np.isfinite(trial).all():
            return trial
        step = room.clip(trial)
        outside = step != trial
        slope = g + times(step)
        if outside.any() and not (g + slope).dot(step) / 2 < lowest:
            heading = trial - best
            step = room.move(best, min(room.reach(best, heading), 1.0) * heading)
            outside, slope = room.blocked(step, heading), g + times(step)
        value = float((g + slope).dot(step)) / 2
        if value <= lowest:
            best, lowest = step, value
        released = held & ~room.blocked(step, -slope) & (slope != 0)
        if not outside.any() and (not released.any() or value > lowest):
            break
        held = held | outside if outside.any() else held & ~released
    return best
