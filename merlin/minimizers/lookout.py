"""A look around a minimum for signs of a deeper one, at four calls a parameter."""

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point

_SHARES = (0.3, 0.9)  # of a parameter's size, or of its room to a margin


def other_basins(evaluator: Evaluator, centre: Point, least: float) -> list[Point]:
    """Points on the axes that f reaches by falling again, by more than `least`; lowest first.

    In a single bowl f only rises along every ray from the bottom, and there are none.
    """
    box, x = evaluator.box, centre.x
    sizes = evaluator.sizes(x)
    rooms = np.array([np.minimum(sizes, box.upper - x), -np.minimum(sizes, x - box.lower)])
    rays = [ray for room in rooms for ray in np.diag(room) if ray.any()]
    points = [box.move(x, share * ray) for ray in rays for share in _SHARES]
    values = evaluator.values(points).reshape(-1, len(_SHARES))
    nearer = np.column_stack([np.full(len(values), centre.f), values[:, :-1]])
    fallen = (values < nearer - least) & (np.isfinite(nearer) | (values < centre.f))
    found = [Point(points[k], float(values.flat[k])) for k in np.flatnonzero(fallen)]
    return sorted(found, key=lambda point: point.f)
