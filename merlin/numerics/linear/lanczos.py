"""Newton's step and a search for negative curvature, from products of the Hessian with vectors.

Both use conjugate gradients (Nocedal and Wright, algorithm 7.1), which is the Lanczos process in
another form, in units where each row of the Hessian has about unit length.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import Vector, norm

Product = Callable[[Vector], Vector]

_STORED_NUMBERS = 1 << 18  # in the residuals that are kept, to stay orthogonal to them
_FLAT = 1e-9  # a curvature that differences cannot tell from zero
_SHIFT = 1e-3  # a curvature below minus this is surely negative
_MOST_RANDOM_STEPS = 30
_UNSEEN = 1e-6  # a normal number has a smaller square in under one case of a thousand


class Solution(NamedTuple):
    """`descent` is a unit direction without positive curvature, if one was met."""

    step: Vector
    products: int
    descent: Vector | None = None
    curvature: float = 0.0


def conjugate_gradients(
    times: Product, target: Vector, enough: float, most: int, inverse: Product | None = None
) -> Solution:
    """Solve A·step = target until the residual's square is `enough`, in at most `most` products.

    With the `inverse` of a matrix M that is near A, `times` gives only the product with A − M.
    Lengths and curvatures are then in the units that make M the identity.
    """
    step, residual, descent = np.zeros_like(target), target, inverse(target) if inverse else target
    direction, pushed, square = descent, residual, float(residual @ descent)  # pushed = M·direction
    residuals = np.empty((min(most, _STORED_NUMBERS // len(target)), len(target)))
    descents = np.empty_like(residuals) if inverse else residuals
    for count in range(most):
        if not square > enough:
            return Solution(step, count)
        if count < len(residuals):
            residuals[count], descents[count] = np.array([residual, descent]) / math.sqrt(square)
        length = math.sqrt(abs(direction @ pushed)) if inverse else norm(direction)
        image = (
            times(direction / length) + pushed / length if inverse else times(direction / length)
        )
        curvature = float(direction @ image) / length
        if not curvature > _FLAT:
            return Solution(step, count + 1, direction / length, curvature)
        t = square / curvature / length
        step, residual = step + t * direction / length, residual - t * image
        residual -= descents[: count + 1] @ residual @ residuals[: count + 1]
        descent = inverse(residual) if inverse else residual
        square, before = float(residual @ descent), square
        direction = descent + square / before * direction
        pushed = residual + square / before * pushed if inverse else direction
    return Solution(step, most)


def negative_curvature(
    times: Product, moving: Vector, error: float, inverse: Product | None = None
) -> Solution:
    """Start from a random vector, which shares no symmetry with f as the gradient may.

    While all curvatures met are positive, the residual's part along a negative one cannot shrink.
    So the search may end once the whole residual is well below the usual size of such a part.
    With `inverse`, `moving` has the roots of M's diagonal.
    """
    target = np.random.default_rng(0).standard_normal(len(moving)) * moving
    shift = max(_SHIFT, error)

    def shifted(v: Vector) -> Vector:
        return (1 - shift) * times(v) if inverse else times(v) + shift * v

    found = conjugate_gradients(shifted, target, _UNSEEN, _MOST_RANDOM_STEPS, inverse)
    if found.descent is None or math.isnan(found.curvature):
        return found._replace(descent=None)
    return found._replace(curvature=found.curvature - shift)
