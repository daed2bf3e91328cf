"""A check by values of a minimum that rests on the user's derivatives, which may be wrong."""

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.numerics.arrays import Matrix, uneven_shares

_REACH = 2.0**-20  # of the sizes: a wrong slope shows, and the curvature outweighs rounding
_ROUNDING = 1e-12  # of f, with room for cancellation in it
_STRADDLED = 1 / 4  # of the predicted rise; a smooth f is within a percent of it


def contradicts_minimum(evaluator: Evaluator, point: Point, hessian: Matrix | None = None) -> bool:
    """Whether f falls to either side along one line, or inward from the bounds that hold x.

    Or it rises far less than the Hessian says, whose differences then straddled a kink.
    """
    box, (x, f) = evaluator.box, point
    step = _REACH * evaluator.sizes(x) * uneven_shares(len(x))
    inward = np.where(x <= box.lower, step, np.where(x >= box.upper, -step, 0.0))
    step[inward != 0] = 0.0
    near = [box.move(x, move) for move in (step, -step, inward) if move.any()]
    rises, rounding = evaluator.values(near) - f, _ROUNDING * abs(f)
    if hessian is not None and len(near) == 2:
        predicted = sum((there - x) @ hessian @ (there - x) for there in near) / 2
        if rises.sum() + rounding < _STRADDLED * predicted:
            return True
    return bool((rises < -rounding).any())
