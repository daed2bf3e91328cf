"""Newton's method in a trust region, with the subproblem solved exactly.

The exact solution follows negative curvature even where the gradient is zero, so that a saddle
point does not hold it (Moré and Sorensen 1983). Given only products with the Hessian, or a large
sparse one, it takes truncated conjugate-gradient steps instead.
"""

import math

import numpy as np

from merlin.engine.evaluator import Curvature, Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import registered
from merlin.engine.result import Iterates, Point
from merlin.engine.sparse.answers import is_structured
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.costs import MOST_FOR_MATRICES, require_matrices
from merlin.minimizers.step_limit import growth_for
from merlin.minimizers.steps import truncated_newton
from merlin.minimizers.steps.radius import exact_step, next_radius
from merlin.minimizers.verification.checked_run import checked_run
from merlin.minimizers.verification.local_model import derivatives_by_values
from merlin.numerics.arrays import EPS, TINY, Matrix, Vector, norm
from merlin.numerics.linalg import positive_factor

_HOLDS = 0.25  # a model that misses less than this share of a fall may be followed farther


class _Derivatives:
    """The gradient and the Hessian, from the best source that the problem and the modes allow."""

    def __init__(self, context: Context, start: Point) -> None:
        self._evaluator, self._measured = context.evaluator, context.measured
        self._steps = 2.0**-14 * self._evaluator.sizes(start.x)
        self._convergence, self._previous = context.convergence, start.f

    def at(self, point: Point) -> tuple[Vector, Matrix] | None:
        evaluator = self._evaluator
        hessian = evaluator.supplied_hessian(point.x) if evaluator.exact_hessian else None
        if hessian is None and not evaluator.exact_gradient:
            return self._by_values(point)
        if evaluator.may_sharpen:
            evaluator.sharpen()
        g = evaluator.gradient(*point)
        return g, evaluator.hessian_by_gradients(point.x, g) if hessian is None else hessian

    def _by_values(self, point: Point) -> tuple[Vector, Matrix] | None:
        size = max(self._convergence.size(point.f), self._previous - point.f)
        floor = max(
            1e3 * self._evaluator.accuracy.precision * abs(point.f),
            self._measured.wanted if self._measured else 0.0,
            TINY**0.5,
        )
        wanted = max(1e-9 * size, floor)
        if (found := derivatives_by_values(self._evaluator, point, self._steps, wanted)) is None:
            return None
        (g, hessian, self._steps), self._previous = found, point.f
        return g, hessian


def descend(context: Context, point: Point) -> Iterates:
    evaluator, derivatives = context.evaluator, _Derivatives(context, point)
    scale, radius = np.zeros_like(point.x), math.nan
    while True:
        if (found := derivatives.at(point)) is None:
            return stalled("f jumps or is undefined too near for differences")
        g, hessian = found
        if not np.isfinite(hessian).all():
            return stalled("the Hessian has overflowed")
        evaluator.curvature = Curvature(lambda h=hessian: positive_factor(h))  # type: ignore[misc]
        sizes = evaluator.sizes(point.x)
        scale = _rescaled(scale, g, hessian, sizes)
        if math.isnan(radius):
            radius = context.settings["radius"] * max(norm(scale * sizes), norm(g / scale))
        while True:
            step, predicted = exact_step(evaluator.box, point.x, g, hessian, scale, radius)
            length = norm(scale * step)
            claim = context.convergence.claim(point, step, predicted)
            x = evaluator.box.move(point.x, step)
            if claim and (length < radius / 2 or predicted <= EPS * abs(point.f)):
                return claim
            if np.array_equal(x, point.x) or not predicted > 0:
                return stalled("the trust region has shrunk to nothing")
            interior = length < 0.99 * radius
            step, f, used = _trial(context, point, g, hessian, step, interior)
            x, length = evaluator.box.move(point.x, step), norm(scale * step)
            predicted = _fall(g, hessian, step)
            radius = next_radius(radius, length, point.f - f, predicted, float(g @ step))
            if f < point.f:
                context.limit.accept(x, step, used)
                break
            if claim:
                return claim
        point = Point(x, f)
        yield point


def _fall(g: Vector, hessian: Matrix, step: Vector) -> float:
    return -float(step @ (g + hessian @ step / 2))


def _trial(
    context: Context, point: Point, g: Vector, hessian: Matrix, step: Vector, interior: bool
) -> tuple[Vector, float, float]:
    """The part of the step that was taken, f there, and the share that it used of the limit.

    Measured curvature justifies Newton's own step, unless it promises more than all of f, as it
    does near a point of inflection. Any other step is taken in parts, while the model holds.
    """
    evaluator, limit, (x, f) = context.evaluator, context.limit, point
    justified = interior and _fall(g, hessian, step) <= 1.01 * abs(f)
    t = 1.0 if justified else min(limit.longest(x, step), 1.0)
    value = evaluator.value(evaluator.box.move(x, t * step))
    while t < 1:
        predicted = _fall(g, hessian, t * step)
        hidden = max(abs(predicted), abs(f - value)) <= 16 * EPS * abs(f)
        miss = 0.0 if hidden else abs((f - value) / (predicted or TINY) - 1)
        if not miss < _HOLDS:
            break
        limit.accept(x, t * step, 1.0, growth_for(16 * miss))
        longer = min(limit.longest(x, step), 1.0)
        if longer <= t or (there := evaluator.value(evaluator.box.move(x, longer * step))) > value:
            break
        t, value = longer, there
    return t * step, value, t / limit.longest(x, step)


def _rescaled(scale: Vector, g: Vector, hessian: Matrix, sizes: Vector) -> Vector:
    """√|Hᵢᵢ|, which follows the units, and which may fall only gradually (Gay's HUMSL).

    Where f is nearly straight along an axis, the slope over the parameter's size stands in.
    """
    scale = np.maximum(np.sqrt(np.abs(np.diag(hessian))), 0.6 * scale)
    largest = float(np.maximum(scale * sizes, np.sqrt(np.abs(g) * sizes)).max()) or 1.0
    return np.where(scale > 0, np.maximum(scale, np.sqrt(np.abs(g) / sizes) / 64), largest / sizes)


def _works_by_products(evaluator: Evaluator, start: Point) -> bool:
    if not evaluator.exact_hessian:
        return evaluator.problem.hessian_product is not None
    is_large = evaluator.n > MOST_FOR_MATRICES
    return is_large and is_structured(evaluator.derivatives("hessian", [start.x])[0])


@registered()
def newton(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """Newton's method in a trust region; it leaves saddle points"""
    if _works_by_products(evaluator, start):
        return checked_run(truncated_newton.descend, evaluator, start, settings)
    require_matrices(6, evaluator.n)
    return checked_run(descend, evaluator, start, settings)
