"""Newton's step from measured second derivatives, and its trial."""

import math
from typing import NamedTuple

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.minimizers.verification.local_model import LocalModel, product_by_values
from merlin.minimizers.verification.probes import LEAST_CHANGE
from merlin.numerics.arrays import TINY, Matrix, Vector, norm
from merlin.numerics.linalg import eigen
from merlin.numerics.linear.lanczos import Product, conjugate_gradients, negative_curvature

_NEARBY = 2.0**-6  # of the sizes: a longer step is reached in stages
_WELL_POSED = 1e-6  # the least eigenvalue, at a unit diagonal, that differences can resolve
_CONCAVE = 4.0  # times its error, for a bend to count as negative: four values go into it
NOTICEABLE = 1e-6  # of f: a fall that leaves no doubt, and is still within a quadratic's reach
_MOST_PRODUCTS = 300
_SOLVED = 1e-8  # of the gradient's square: the residual's that ends conjugate gradients
_VISIBLE, _SHORTEST = 16.0, 1e-6  # a step is cut while it should gain so many noises, to this share
_PAST_INFLECTION, _LONGEST = 9.0, 1e30  # in Newton steps; for x³ the second reaches the inflection
_RESIDUAL = 1e-14  # of f: with curvatures down to 1e-8 of the axes', it hides 1e-6 of f at most


class NewtonStep(NamedTuple):
    step: Vector
    fall: float  # as the model predicts
    saddle: bool = False
    longest: Vector | None = None  # the part of the step that is largest against the sizes
    hessian: Matrix | None = None  # if all of it was measured
    products: int = 0  # if only its products with this many vectors were

    def extent(self, n: int) -> str:
        """What a verdict must say of a partial measurement."""
        directions = f"{self.products} direction" + "s" * (self.products > 1)
        measured = f"curvature was measured along {directions}"
        return f"with {n} parameters the check is partial: {measured}" * bool(self.products)


def from_model(evaluator: Evaluator, found: LocalModel, noise: float) -> NewtonStep:
    """Along a direction that curves down, the step is at least one probe long."""
    x, box = found.centre.x, evaluator.box
    bounds = np.where(found.steps > 0, box.lower, box.upper)
    step = np.where(found.held, bounds - x, 0.0)
    fall = -float(found.axis_slopes @ (step / found.steps))
    if not len(found.slopes):
        return NewtonStep(step, fall)
    bends, vectors = eigen(found.bends)
    slopes = found.slopes @ vectors
    lengths = -slopes / np.maximum(np.abs(bends), found.resolution)
    concave = bends < -_CONCAVE * max(found.resolution, 2 * noise)
    lengths[concave] = np.copysign(np.maximum(np.abs(lengths), 1.0), lengths)[concave]
    for k in np.flatnonzero(concave & (np.abs(slopes) < -bends)).tolist():
        way = found.basis @ vectors[:, k] * lengths[k]  # either way falls, if the bounds let it
        lost = [norm((box.move(x, side * way) - x - side * way) / found.steps) for side in (1, -1)]
        lengths[k] *= -1 if lost[1] < lost[0] / 2 else 1
    fall -= float(lengths @ (slopes + np.minimum(bends, np.abs(bends)) * lengths / 2))
    parts = (found.basis @ vectors * lengths).T
    longest = _longest(evaluator, x, parts)
    return NewtonStep(step + parts.sum(axis=0), fall, bool(concave.any()), longest)


def _longest(evaluator: Evaluator, x: Vector, parts: Matrix) -> Vector | None:
    shares = np.abs(parts / evaluator.sizes(x)).max(axis=1)
    return parts[shares.argmax()] if len(parts) > 1 else None


def from_gradients(evaluator: Evaluator, x: Vector, g: Vector) -> NewtonStep | None:
    """By the user's Hessian or n gradient calls; None unless it is clearly positive definite."""
    free = ~evaluator.box.blocked(x, -g)
    step = np.zeros_like(x)
    if not free.any():
        return NewtonStep(step, 0.0)
    hessian = evaluator.supplied_hessian(x) if evaluator.exact_hessian else None
    if hessian is None:
        hessian = evaluator.hessian_by_gradients(x, g, wanted=free)
    whole = hessian if free.all() else None
    hessian = hessian if free.all() else hessian[np.ix_(free, free)]
    units = np.sqrt(np.diag(hessian))
    if not (units > 0).all() or not np.isfinite(hessian).all():
        return None
    values, vectors = eigen(hessian / units / units[:, None])
    if values[0] < _WELL_POSED:
        return None
    step[free] = -vectors @ ((g[free] / units) @ vectors / values) / units
    longest = _longest(evaluator, x, np.diag(step))
    return NewtonStep(step, -float(g @ step) / 2, False, longest, whole)


def from_products(
    times: Product,
    slopes: Vector,
    moving: Vector,
    size: float,
    noticeable: float,
    convex: bool = False,
    error: float = 0.0,
    inverse: Product | None = None,
) -> NewtonStep:
    """In units where the Hessian's diagonal is about 1, or with the `inverse` of a model of it, as
    for `conjugate_gradients`. `size` is that of f, in those units.

    Along negative curvature, the step is long enough to lower f by a `noticeable` amount.
    None is sought if f is already known to be `convex` here. `error` is that of a product.
    """
    slopes = slopes * (moving > 0)
    ascent, most = inverse(slopes) if inverse else slopes, min(len(slopes), _MOST_PRODUCTS)
    enough = max(_RESIDUAL * size, max(_SOLVED, error * error) * float(slopes @ ascent))
    solved = conjugate_gradients(times, -slopes, enough, most, inverse)
    step, products = solved.step, solved.products
    if solved.descent is not None and not step.any():  # f is straight along its gradient
        step = -ascent
    fall = -float(slopes @ step) / 2
    if fall > noticeable or convex or not moving.any():
        return NewtonStep(step, fall, products=products)
    saddle = negative_curvature(times, moving, error, inverse)
    products += saddle.products
    if saddle.descent is None:
        return NewtonStep(step, fall, products=products)
    length = math.copysign(math.sqrt(2 * noticeable / -saddle.curvature), -slopes @ saddle.descent)
    return NewtonStep(length * saddle.descent, noticeable, saddle=True, products=products)


def from_value_products(evaluator: Evaluator, found: LocalModel, size: float) -> NewtonStep:
    """As `from_model`, but without most of the cross terms."""
    by_axes = from_model(evaluator, found, 0.0)
    if by_axes.saddle:
        return by_axes
    units = np.sqrt(np.maximum(np.diag(found.bends), found.resolution))
    stride = math.sqrt(found.wanted)
    moving = np.array([not probe.one_sided for probe in found.live_axes], float)

    def times(v: Vector) -> Vector:
        return np.asarray(
            moving * product_by_values(evaluator, found, stride * v / units) / units / stride
        )

    slopes = found.slopes / units
    noticeable = max(NOTICEABLE * size, found.wanted / LEAST_CHANGE)
    newton = from_products(times, slopes, moving, max(size, found.wanted / NOTICEABLE), noticeable)
    apart = np.where(found.live, 0.0, by_axes.step) - found.basis @ ((1 - moving) * slopes / units)
    apart = evaluator.box.clip(found.centre.x + apart) - found.centre.x
    fall = newton.fall - float(found.axis_slopes @ (apart / found.steps))
    return newton._replace(step=found.basis @ (newton.step / units) + apart, fall=fall)


def try_step(evaluator: Evaluator, centre: Point, newton: NewtonStep, noise: float) -> None:
    """Call f along the step: shorter while it should still gain, and longer while it does gain.

    The first longer step is long enough to pass a point of inflection, which has all the look of
    a minimum from one side. The longest part is tried alone too, since the others may spoil that.
    """
    (x, f), box = centre, evaluator.box

    def value(step: Vector) -> float:
        if np.array_equal(moved := box.move(x, step), x):
            return f
        is_near = (np.abs(step) <= _NEARBY * sizes).all()
        return evaluator.value(moved) if is_near else float(evaluator.distant_values([moved])[0])

    sizes = evaluator.sizes(x)
    t = min(1.0, _NEARBY / float(np.abs(newton.step / sizes).max(initial=TINY)))
    lowest, cut = value(t * newton.step), False
    while not lowest < f and t * newton.fall > _VISIBLE * noise and t > _SHORTEST:
        t, cut = t / 8, True
        lowest = value(t * newton.step)
    while not cut and t < 1 and (there := value(min(4 * t, 1.0) * newton.step)) <= lowest:
        lowest, t = there, min(4 * t, 1.0)
    if t < 1 or lowest == math.inf:
        return
    for part in (newton.step, newton.longest):
        t = _PAST_INFLECTION
        while part is not None and t < _LONGEST and (far := value(newton.step + t * part)) < lowest:
            lowest, t = far, 3 * t
