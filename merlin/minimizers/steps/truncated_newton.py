"""Newton's method with steps by conjugate gradients (Nocedal and Wright, algorithm 7.1).

It needs no matrix, and its measured units cope with scales that defeat limited-memory BFGS.
"""

from merlin.engine.result import Iterates, Point
from merlin.minimizers.context import Context
from merlin.minimizers.convergence import stalled
from merlin.minimizers.steps.value_search import ValueSearch
from merlin.minimizers.verification.hessian_products import HessianProducts
from merlin.numerics.linear.lanczos import conjugate_gradients

_FORCING = 1e-4  # of the gradient's square: what the residual's may be
_MOST_PRODUCTS = 200
_RESCALING = 8  # iterations between two measurements of the units


def descend(context: Context, point: Point) -> Iterates:
    evaluator, convergence, line = context.evaluator, context.convergence, ValueSearch(context)
    lengths, count = context.measured.lengths if context.measured else None, 0
    while not (claim := convergence.claim_by_gradient(point, g := evaluator.gradient(*point))):
        supplied = evaluator.supplied_products(point.x)
        hessian = HessianProducts(evaluator, point, g, convergence.span(point.f), lengths, supplied)
        if not count % _RESCALING:
            hessian.equilibrate()
        lengths, count = hessian.lengths, count + 1
        slopes = lengths * g * hessian.moving
        most = min(evaluator.n, _MOST_PRODUCTS)
        solved = conjugate_gradients(hessian.times, -slopes, _FORCING * (slopes @ slopes), most)
        step = lengths * (solved.step if solved.step.any() else -slopes) + hessian.lone_steps()
        step = evaluator.box.chord(point.x, step, g, -(lengths**2) * g)
        slope = float(g @ step)
        if claim := convergence.claim(point, step, -slope / 2):
            break
        if not slope < 0 or (found := line.search(point, slope, step)) is None:
            return stalled("the line search found no lower point")
        yield (point := Point(found.x, found.f))
    return claim
