"""The Hessian at the current point, over the free parameters."""

from contextlib import nullcontext
from typing import Literal

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.noise import measure_noise
from merlin.engine.result import Point
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.minimizers.costs import require_matrices
from merlin.minimizers.verification.local_model import measure_axes
from merlin.numerics.arrays import Matrix, Vector
from merlin.numerics.linalg import eigen

_ACCURATE = 1e12  # noises: a larger f has nearly all its digits
_PASSES, _ABOVE_NOISE, _MOST_GROWTH = 3, 800.0, 16.0  # the last, of a step in one pass

Source = Literal["auto", "values", "gradients", "analytic"]


def best_source(workspace: Workspace) -> Source:
    if workspace.problem.hessian is not None:
        return "analytic"
    return "gradients" if workspace.evaluator().exact_gradient else "values"


def hessian(
    workspace: Workspace, source: Source = "auto", evaluator: Evaluator | None = None
) -> Matrix:
    """Second derivatives from the user's routine, or by differences of gradients or of values.

    An `evaluator` that is given keeps what this learns of the accuracy of f.
    """
    source = best_source(workspace) if source == "auto" else source
    problem, f = workspace.problem, workspace.defined_value()
    if source == "analytic" and problem.hessian is None:
        raise MerlinError("the problem has no Hessian routine; use values or gradients")
    if source == "gradients" and not (
        problem.gradient or problem.jacobian or problem.linearization
    ):
        raise MerlinError("the problem has no gradient; use values")
    with nullcontext(evaluator) if evaluator else workspace.exploring() as evaluator:
        start = evaluator.best
        if not evaluator.n:
            raise MerlinError("every parameter is fixed, so there is no Hessian")
        require_matrices(4, evaluator.n)
        centre = Point(evaluator.best.x, f)
        if source == "analytic":
            matrix = evaluator.supplied_hessian(centre.x)
        elif source == "gradients":
            matrix = _by_gradients(evaluator, centre)
        else:
            matrix = _by_values(evaluator, centre)
        evaluator.adopt(start)
    if matrix is None or not np.isfinite(matrix).all():
        raise MerlinError("the Hessian is undefined at this point; try another source or point")
    return matrix


def _natural_steps(evaluator: Evaluator, centre: Point, power: float) -> Vector:
    """Signed steps over which the curvature changes f by noise^power · size^(1 − power)."""
    x, f = centre
    sizes = evaluator.sizes(x)
    around = evaluator.values([evaluator.box.move(x, share * sizes) for share in (0.01, -0.01)])
    rises = np.abs(around[np.isfinite(around)] - f).tolist() or [0.0]
    noise = measure_noise(evaluator, x, size := max(abs(f), *rises))
    if abs(f) >= _ACCURATE * noise:
        size, rises = abs(f), [0.0]
    # Near a zero of f, its value says nothing of its size, and its errors grow with the step.
    wanted = noise * min(max((size / noise) ** (1 - power), 1e3), 1e9)
    wanted = max(wanted, min(rises) / _ACCURATE)
    guesses = 2.0**-14 * sizes
    found = measure_axes(evaluator, centre, guesses, wanted)
    return np.where(found.flat, guesses, found.steps)


def _by_gradients(evaluator: Evaluator, centre: Point) -> Matrix | None:
    (g,) = evaluator.supplied_gradients([centre.x])
    if g is None:
        return None
    steps = np.abs(_natural_steps(evaluator, centre, 2 / 3))
    evaluator.differences.calibrate(steps, steps > 0)
    return evaluator.hessian_by_gradients(centre.x, g, points=2)


def _by_values(evaluator: Evaluator, centre: Point) -> Matrix:
    """Central second differences, in n² + n calls, about a centre moved off any bound."""
    box = evaluator.box
    steps = np.abs(_natural_steps(evaluator, centre, 1 / 2))
    steps = np.minimum(steps, (box.upper - box.lower) / 2)
    x = np.clip(centre.x, box.lower + steps, box.upper - steps)
    steps = (x + steps) - x
    edges = np.diag(steps)
    bends = _second_differences(evaluator, x, edges)
    wanted = max(_ABOVE_NOISE * evaluator.accuracy.noise, float(np.median(np.diag(bends))))
    # Noise needs long steps, whose errors would swamp a narrow valley's own curvature. So measure
    # again along the axes of what was found, where every direction changes f alike.
    for _ in range(_PASSES if evaluator.accuracy.is_coarse and np.isfinite(bends).all() else 0):
        values, vectors = eigen(bends)
        lengths = np.sqrt(wanted / np.maximum(np.abs(values), wanted / _MOST_GROWTH**2))
        turned = (vectors * lengths).T @ edges
        reach = 2 * np.abs(turned).max(axis=0)
        if not (box.contains(x + reach) and box.contains(x - reach)):
            break
        edges, bends = turned, _second_differences(evaluator, x, turned)
    inverse = np.linalg.inv(edges / steps) if np.isfinite(bends).all() else edges
    return np.asarray(inverse @ bends @ inverse.T / steps / steps[:, None])


def _second_differences(evaluator: Evaluator, x: Vector, edges: Matrix) -> Matrix:
    rows, columns = np.tril_indices(n := len(edges), -1)
    moves = [*edges, *(edges[i] + edges[j] for i, j in zip(rows, columns, strict=True))]
    points = [evaluator.box.move(x, sign * move) for move in moves for sign in (1, -1)]
    bends = (evaluator.values(points) - evaluator.recall(x).f).reshape(-1, 2).sum(axis=1)
    matrix = np.diag(bends[:n])
    matrix[rows, columns] = matrix[columns, rows] = (bends[n:] - bends[rows] - bends[columns]) / 2
    return matrix
