"""What a quasi-Newton loop asks of a Hessian model, and the diagonal one that it starts from."""

import math
from typing import Protocol

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.numerics.arrays import Vector, norm


class Metric(Protocol):
    def direction(self, x: Vector, g: Vector) -> Vector:
        """The quasi-Newton step, which does not leave the box at once."""
        ...

    def update(self, delta: Vector, gamma: Vector, curvature: float) -> None:
        """Learn from a step δ and the change γ of the gradient over it, and δᵀγ > 0."""
        ...

    def diagonal(self) -> Vector:
        """The curvature along each axis, roughly."""
        ...


def first_lengths(evaluator: Evaluator, point: Point, g: Vector) -> Vector:
    """1/√Bᵢᵢ of a first, diagonal model, whose step moves no parameter by more than its scale."""
    scale = first_scale(evaluator, point.x)
    slopes = np.where(evaluator.box.blocked(point.x, -g), 0.0, g * scale)
    return np.asarray(scale / math.sqrt(norm(slopes) or 1.0))


def first_scale(evaluator: Evaluator, x: Vector) -> Vector:
    """Comparable changes of the parameters, before anything is known of the curvature.

    Sizes within a factor of 1000 tell more of where the start was put than of the units.
    """
    sizes = evaluator.sizes(x)
    if evaluator.steps.any():
        return sizes
    largest = sizes.max()
    return np.full_like(sizes, largest) if largest <= 1000 * sizes.min() else sizes
