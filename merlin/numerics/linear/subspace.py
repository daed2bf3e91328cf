"""The Levenberg-Marquardt step of a large problem, found within a few well-chosen directions.

They begin as the gradient and the undamped step, and grow by corrections for the present damping
until one hardly helps. So one factorization usually serves for every radius, where Moré's iteration
needs two or three for each.
"""

import numpy as np

from merlin.numerics.arrays import Matrix, Vector, norm
from merlin.numerics.damped import DampedSolver
from merlin.numerics.linear.system import System

_MOST_DIRECTIONS = 16
_MOST_CORRECTIONS = 4  # for one radius
_SLIGHT = 0.01  # of the model's decrease: what a correction must add
_DEPENDENT = 1e-10  # a direction with less than this share outside the others adds nothing


class SubspaceSolver:
    """As `DampedSolver`, for the matrix A·diag(1/weights), where A is the system's.

    `undamped` is the system's own least-squares solution for `b`.
    """

    def __init__(self, system: System, weights: Vector, b: Vector, undamped: Vector) -> None:
        self._system, self._weights, self._b = system, weights, b
        self._undamped = weights * undamped
        self._directions: list[Vector] = []  # orthonormal
        self._images: list[Vector] = []  # an orthonormal basis of their products with the matrix
        self._triangle: Matrix = np.zeros((_MOST_DIRECTIONS, _MOST_DIRECTIONS))

    def within(self, radius: float, roughly: bool = False) -> tuple[Vector, float]:
        """The step and its damping. `roughly` is without corrections."""
        if not norm(self._undamped) > 1.01 * radius:
            return self._undamped, 0.0
        self._begin()
        for corrections_left in reversed(range(1 if roughly else _MOST_CORRECTIONS + 1)):
            solver, b = self._reduced()
            damping = solver.damping(b, radius)
            step = self._combined(solver.step(b, damping))
            if not (corrections_left and damping and self._corrects(step, damping)):
                break
        return step, damping

    def dogleg(self, radius: float) -> Vector:
        if not norm(self._undamped) > radius:
            return self._undamped
        self._begin()
        solver, b = self._reduced()
        return self._combined(solver.dogleg(b, radius))

    def _begin(self) -> None:
        if not self._directions:
            self._slopes = self._b @ self._system.a / self._weights
            self._add(self._slopes)
            self._add(self._undamped)

    def _corrects(self, step: Vector, damping: float) -> bool:
        """Add a direction, if the step leaves a noticeable part of the damped model's decrease."""
        a, weights = self._system.a, self._weights
        slopes = self._slopes + (a @ (step / weights)) @ a / weights + damping * step
        slight = -_SLIGHT * float(self._slopes @ step)
        if not slopes @ slopes > slight * damping:  # which bounds what any correction can gain
            return False
        correction = weights * self._system.damped(slopes * weights, damping * weights**2)
        return bool(-slopes @ correction > slight) and self._add(correction)

    def _add(self, direction: Vector) -> bool:
        k, length = len(self._directions), norm(direction)
        direction = _orthogonal(direction, self._directions)[0]
        if k == _MOST_DIRECTIONS or not norm(direction) > _DEPENDENT * length:
            return False
        self._directions.append(direction := direction / norm(direction))
        image, along = _orthogonal(self._system.a @ (direction / self._weights), self._images)
        self._triangle[: k + 1, k] = *along, norm(image)
        self._images.append(image / (norm(image) or 1.0))
        return True

    def _reduced(self) -> tuple[DampedSolver, Vector]:
        k = len(self._directions)
        b = np.array([self._b @ image for image in self._images])
        return DampedSolver(self._triangle[:k, :k]), b

    def _combined(self, amounts: Vector) -> Vector:
        return np.asarray(sum(t * v for t, v in zip(amounts, self._directions, strict=True)))


def _orthogonal(v: Vector, basis: list[Vector]) -> tuple[Vector, Vector]:
    """v without its parts along an orthonormal basis, and those parts. Gram-Schmidt, twice."""
    along = np.zeros(len(basis))
    for k in 2 * [*range(len(basis))]:
        part = basis[k] @ v
        v, along[k] = v - part * basis[k], along[k] + part
    return v, along
