"""Two iterations for linear least squares, which need only products with the matrix."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from merlin.numerics.arrays import Vector, norm
from merlin.numerics.linear.dense_qr import Inverse
from merlin.numerics.linear.forms import Operator


class Iterate(NamedTuple):
    step: Vector
    residual: Vector
    slopes: Vector  # half the gradient at the step


def cgls(
    a: Operator, start: Iterate, slopes: Vector | float, diagonal: Vector | float, inverse: Inverse
) -> Iterator[Iterate]:
    """Conjugate gradients for the minimum of ‖a·s + b‖² + 2·slopes·s + sᵀ·diag(diagonal)·s.

    `inverse` is roughly that of aᵀa + diag(diagonal).
    """
    (step, residual, left), is_damped = start, bool(np.any(diagonal))
    direction, before = np.zeros(a.shape[1]), math.inf
    while True:
        descent = inverse(left)
        square = float(left @ descent)
        direction = square / before * direction - descent
        image = a @ direction
        curvature = image @ image + (is_damped and (diagonal * direction) @ direction)
        if not (square > 0 and 0 < curvature < math.inf):
            return
        t, before = -float(left @ direction) / curvature, square
        step, residual = step + t * direction, residual + t * image
        left = residual @ a + (slopes + diagonal * step if is_damped else slopes)
        yield Iterate(step, residual, left)


def conjugate_residuals(
    times: Callable[[Vector], Vector],
    inverse: Inverse,
    step: Vector,
    residual: Vector,
    goes_on: Callable[[list[float]], bool],
    dependent: float = 0.0,
) -> Iterator[tuple[Vector, Vector]]:
    """GCR's steps s and residuals A·s + b, where A is square and `inverse` is roughly A⁻¹.

    It keeps two vectors an iteration, but does not square the condition number as CGLS would.
    `goes_on` is given the lengths of the residuals so far. A new direction whose image is below
    the share `dependent` of the residual ends the iteration too.
    """
    earlier: list[tuple[Vector, Vector]] = []
    lengths = [norm(residual)]
    while goes_on(lengths):
        direction = inverse(residual)
        image = times(direction)
        for old_direction, old_image in earlier:
            part = old_image @ image
            direction, image = direction - part * old_direction, image - part * old_image
        if not dependent * lengths[-1] < (length := norm(image)) < math.inf:
            return
        earlier.append((direction := direction / length, image := image / length))
        t = -float(image @ residual)
        step, residual = step + t * direction, residual + t * image
        lengths.append(norm(residual))
        yield step, residual
