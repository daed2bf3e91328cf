"""The first steps of the methods that use no derivatives."""

import numpy as np

from merlin.minimizers.course import Course
from merlin.numerics.arrays import Vector


def first_steps(course: Course, x: Vector, share: float = 0.1) -> Vector:
    """The measured steps, else the table's, else a share of each size; each points into the box."""
    evaluator, box = course.evaluator, course.evaluator.box
    if course.guide is not None:
        steps = np.maximum(course.guide.steps, 2.0**-40 * np.abs(x))
        steps = np.where(course.guide.flat, share * evaluator.sizes(x), steps)
    else:
        steps = np.where(evaluator.steps != 0, evaluator.steps, share * evaluator.sizes(x))
    steps = np.copysign(np.minimum(np.abs(steps), (box.upper - box.lower) / 2), steps)
    return np.where((box.lower <= x + steps) & (x + steps <= box.upper), steps, -steps)
