"""A look around a minimum for signs of a deeper one, at two to four calls a parameter."""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.numerics.arrays import Matrix, Vector, column_norms

_NEAR, _FAR = 0.3, 0.9  # of a parameter's size, or of its room to a bound


def other_basins(evaluator: Evaluator, centre: Point, least: float) -> list[Point]:
    """Points on the axes that f reaches by falling again, by more than `least`; lowest first.

    If f rises all along every ray from the minimum, there are none.
    """
    box, (x, f) = evaluator.box, centre
    sizes = evaluator.sizes(x)
    rooms = np.minimum(sizes, box.upper - x), -np.minimum(sizes, x - box.lower)
    rays = [ray for room in rooms for ray in np.diag(room) if ray.any()]
    fars = evaluator.samples([box.move(x, _FAR * ray) for ray in rays])
    # A ray that rises much less than the curvature at the minimum predicts may cross a ridge.
    predicted = _predicted_rises(evaluator, _FAR * np.array(rays))
    doubtful = [
        (ray, far)
        for ray, far, rise in zip(rays, fars, predicted, strict=True)
        if far.f - f < rise / 2
    ]
    nears = evaluator.values([box.move(x, _NEAR * ray) for ray, _ in doubtful])
    pairs = zip(doubtful, nears, strict=True)
    found = [Point(far.x, far.f) for (_, far), near in pairs if far.f + least < near < math.inf]
    return sorted(found, key=lambda point: point.f)


def _predicted_rises(evaluator: Evaluator, steps: Matrix) -> Vector:
    if evaluator.curvature is None:
        return np.full(len(steps), math.inf)
    return column_norms(evaluator.curvature.factor() @ steps.T) ** 2 / 2
