"""BFGS on the Goldfarb-Idnani factor ZᵀBZ = I, with an active set (MERLIN-3.0, section 3.2.2)."""

import math
from functools import partial

import numpy as np

from merlin.engine.evaluator import Curvature, Evaluator
from merlin.engine.panel import Settings
from merlin.engine.registry import MINIMIZERS, registered
from merlin.engine.result import Iterates, Point
from merlin.minimizers.constrained.sqp_solver import by_multipliers, by_sqp
from merlin.minimizers.context import Context
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.steps import quasi_newton
from merlin.minimizers.steps.cholesky_metric import first_factor, resizing
from merlin.minimizers.verification.checked_run import checked_run
from merlin.numerics.arrays import Mask, Matrix, Vector, norm
from merlin.numerics.linalg import scipy_linalg, solve_upper, triangular_factor
from merlin.numerics.updates import conjugate_update

# A bound that a step would meet this early counts as reached. Such tolerance is what keeps
# Powell's method from creeping up to one bound after another.
_TOLERANCE = 1e-3


class _ConjugateMetric:
    def __init__(self, context: Context, point: Point, g: Vector) -> None:
        evaluator = context.evaluator
        factor, self._guessed = first_factor(context, point, g)
        self._z: Matrix = solve_upper(factor, np.eye(evaluator.n))
        self._box = evaluator.box
        self._self_scaling = bool(context.settings["rescale"])
        self._weights = self._direction = np.zeros(evaluator.n)
        evaluator.curvature = Curvature(self._factor, moves=context.limit.begin(point.x))

    def direction(self, x: Vector, g: Vector) -> Vector:
        """Z·weights, where the weights minimize the model while the active bounds hold."""
        box = self._box
        active, moves = box.blocked(x, -g), np.zeros_like(x)
        while True:
            self._weights = self._constrained(g, active, moves)
            direction = np.where(active, moves, self._z @ self._weights)
            room = np.where(direction > 0, box.upper, box.lower) - x
            early = ~active & (np.abs(room) < _TOLERANCE * np.abs(direction))
            if not early.any():
                self._direction = direction
                return direction
            active |= early
            moves = np.where(early & (room * g < 0), room, moves)

    def _constrained(self, g: Vector, active: Mask, moves: Vector) -> Vector:
        weights = -g @ self._z
        if not active.any():
            return weights
        q, r = scipy_linalg().qr(self._z[active].T, mode="economic", check_finite=False)
        return np.asarray(weights + q @ (solve_upper(r, moves[active], True) - weights @ q))

    def update(self, delta: Vector, gamma: Vector, curvature: float) -> None:
        modelled = norm(self._weights) * norm(delta) / norm(self._direction)
        modelled *= modelled
        if not 0 < modelled < math.inf:
            return
        factor = resizing(modelled, curvature, self._guessed, self._self_scaling)
        self._z = conjugate_update(self._z / math.sqrt(factor), self._weights, delta, gamma)
        self._guessed = False

    def diagonal(self) -> Vector:
        return np.asarray(1 / np.einsum("ij,ij->i", self._z, self._z))

    def _factor(self) -> Matrix:
        """B⁻¹ = ZZᵀ = UUᵀ with U upper triangular, so that R = U⁻¹."""
        u = triangular_factor(self._z[::-1].T).T[::-1, ::-1]
        return solve_upper(np.ascontiguousarray(u), np.eye(len(u)))


def _descend(context: Context, start: Point) -> Iterates:
    return quasi_newton.descend(context, start, partial(_ConjugateMetric, context))


@registered(keeps_constraints=True)
def tolmin(evaluator: Evaluator, start: Point, settings: Settings) -> Iterates:
    """BFGS on conjugate directions, with an active set for the bounds"""
    if evaluator.feasibility and evaluator.feasibility.layout.linear.all():
        # On linear rows SQP is a quasi-Newton method with an active set, and stays feasible.
        evaluator.note("tolmin takes the steps of sqp, which keep to the linear constraints")
        return by_sqp(evaluator, start, settings)
    if evaluator.feasibility:
        return by_multipliers(MINIMIZERS["tolmin"], evaluator, start, settings)
    require_matrices(4, evaluator.n)
    return checked_run(_descend, evaluator, start, settings)
