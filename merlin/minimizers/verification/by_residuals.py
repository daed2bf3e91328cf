"""Evidence for a sum of squares, from the Gauss-Newton model with which a descent ended.

That model leaves out the residuals' curvature, so it cannot tell a minimum from a saddle. But
Gauss-Newton steps lead away from a saddle. So x is displaced a little, alike in all directions, and
the steps must bring it back.
"""

import math

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Status, Stop
from merlin.minimizers.context import Context, Squares, lowest
from merlin.minimizers.verification.evidence import Evidence
from merlin.minimizers.verification.neighbours import contradicts_minimum
from merlin.numerics.arrays import Vector, norm

# By whether the Jacobian is exact: the condition up to which it shows full rank, and the share of
# the residuals' norm by which a displacement must change them to stand out from its errors.
_WELL_POSED = {True: 1e10, False: 1e6}
_DISPLACEMENT = {True: 1e-5, False: 1e-2}
_CLEAR = 1e-8  # a stated precision at which a given Jacobian is still as good as differences
_ABOVE_ROUNDING = 1e-9  # of the terms that cancel in the residuals: the least such change
_NEAR = 2.0**-8  # of the sizes: the longest displacement
_UNSEEN = 1e-3  # a normal number is smaller in under one case of a thousand
_PRESSED = 1e-6  # the cosine from which the residuals clearly press a parameter against its bound
_FEWEST_STEPS, _MOST_STEPS = 4, 12  # that may be spent; the general check costs about as many


def by_residuals(context: Context, model: Squares, claim: Stop) -> Evidence | None:
    """None if the model cannot tell, so that f itself must be measured."""
    evaluator, f = context.evaluator, context.evaluator.best.f
    tolerance = None if claim.status == Status.STALLED else claim
    fall, error = model.fall(model.full_step()), model.error(evaluator.accuracy, f)
    accuracy = evaluator.accuracy
    is_clear = evaluator.exact_jacobian and accuracy.stated.digits and accuracy.precision < _CLEAR
    if (accuracy.is_coarse and not is_clear) or not (tolerance or fall <= error):
        return None
    vanishes = not f or context.convergence.at_floor(f)  # then no sum of squares is lower
    if not model.has_condition_below(_WELL_POSED[_is_exact(evaluator)]):
        flat = "the Jacobian is close to singular where the residuals vanish"
        return Evidence(fall, tolerance, error, flat=flat) if vanishes and model.is_large else None
    problem = evaluator.problem
    given = evaluator.exact_jacobian or problem.sparsity is not None
    if (
        f
        and given
        and problem.linearization is None
        and contradicts_minimum(evaluator, lowest(evaluator))
    ):
        return None
    if not (vanishes or _steps_return(evaluator, model, f)):
        return None
    return Evidence(fall, tolerance, error, f - evaluator.best.f, error)


def _is_exact(evaluator: Evaluator) -> bool:
    return evaluator.exact_jacobian and not evaluator.accuracy.is_coarse


def _steps_return(evaluator: Evaluator, model: Squares, f: float) -> bool:
    x, box, g = model.x, evaluator.box, model.half_gradient
    free = ~(box.blocked(x, -g) & (np.abs(g) > _PRESSED * math.sqrt(abs(f)) * model.norms))
    if not free.any():
        return True
    move = model.solve(np.random.default_rng(0).standard_normal(len(model.b)) @ model.a, free)
    move = np.where(box.blocked(x, move), -move, move)
    size = _DISPLACEMENT[_is_exact(evaluator)] * math.sqrt(abs(f))
    size = max(size, _ABOVE_ROUNDING * norm(model.norms * x))
    size = min(size, _NEAR / float(np.abs(move / evaluator.sizes(x)).max()))
    move, left = size * move, min(_FEWEST_STEPS + len(x) // 2, _MOST_STEPS)
    while np.isfinite(move).all():
        there, before = box.move(x, move), norm(model.a @ move)
        if (slopes := _half_gradient(evaluator, there)) is None:
            break
        move, left = box.clip(there + model.solve(slopes - g, free)) - x, left - 1
        if (now := norm(model.a @ move)) <= _UNSEEN * size:
            return True
        if not (now < before and now * (now / before) ** left <= _UNSEEN * size):
            break
    return False


def _half_gradient(evaluator: Evaluator, x: Vector) -> Vector | None:
    linear = evaluator.linear_model_if_defined(x)
    return linear and linear.vector @ linear.matrix
