"""A model's step bent along the bounds: an active-set method on the model, at no cost in calls."""

from collections.abc import Callable

import numpy as np

from merlin.numerics.arrays import Mask, Vector
from merlin.numerics.box import Box

Solver = Callable[[Mask, Vector], Vector]
"""Given which parameters are free and a step that moves the others, the model's best free move."""

_MOST_CHANGES = 60
_MOST_HALVINGS = 30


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
        trial = _best_on_face(held, step, solve)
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


def projected_step(
    box: Box, x: Vector, g: Vector, times: Callable[[Vector], Vector], solve: Solver, most: int
) -> Vector:
    """As `bent_step`, in at most `most` solves, each of which may change thousands of bounds.

    A search along the projected path does that.
    """
    room = Box(box.lower - x, box.upper - x)
    step, slope, lowest = np.zeros_like(x), g, 0.0
    held = room.blocked(step, -g)
    for _ in range(most):
        trial = _best_on_face(held, step, solve)
        if not np.isfinite(trial).all():
            return trial
        heading, before = trial - step, lowest
        for k in range(_MOST_HALVINGS):
            projected = room.clip(step + heading / 2**k if k else trial)
            there = g + times(projected)
            if (value := float((g + there).dot(projected)) / 2) <= lowest:
                step, slope, lowest = projected, there, value
                break
        pressed, stopped = room.blocked(step, -slope), room.blocked(step, heading)
        wanted = pressed | stopped if lowest < before else held | stopped
        if np.array_equal(wanted, held):
            break
        held = wanted
    return step


def _best_on_face(held: Mask, step: Vector, solve: Solver) -> Vector:
    """The held parameters keep their part of `step`, and the others make the model's best move."""
    trial = np.where(held, step, 0.0)
    if not held.all():
        trial[~held] = solve(~held, trial)
    return trial
