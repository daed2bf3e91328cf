"""The Hessian of −2·ln L, in the form from which a fit takes its covariance.

The Fisher information says exactly which combinations of parameters the density depends on, and
about how large their errors are. Along those, the Hessian comes from differences of the gradient.
"""

from typing import NamedTuple

import numpy as np

from merlin.engine.evaluator import Linear
from merlin.engine.problem import Problem, invoke
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import EPS, Matrix, Vector, column_norms
from merlin.objectives.formula.ties import ties_of

_FLAT = 1e-8  # a singular value of the information's root, whose columns have length 1
_TOUCHING = 1e-4  # of a standard error, from a bound
_STEP = 1e-3  # of a standard error
_LONGER = 3.0  # times that step, for a second estimate
_AGREEMENT = 0.02  # between the two; a kink, as of Laplace's density, spoils it
_FEWEST_UNITS = 256  # in the last place of a parameter, for a step


def information(misfit: Misfit, problem: Problem, x: Vector) -> Matrix:
    """A with AᵀA the Fisher information of the problem's parameters, some of which may be tied."""
    if (ties := ties_of(problem)) is None:
        return misfit.fisher(x)
    return misfit.fisher(ties.quantities.values(x)) @ ties.quantities.jacobian(x)


class Quadratic(NamedTuple):
    """‖A·step + b‖² with the gradient and the Hessian of f, over the free parameters.

    Unless f `is_convex`, with a smooth and positive Hessian, the Fisher information stands in.
    """

    model: Linear
    is_convex: bool


def quadratic(misfit: Misfit, workspace: Workspace) -> Quadratic:
    table, small = workspace.table, misfit.condensed
    problem = small.problem_tied_as(workspace.problem)
    root = information(small, problem, table.values)[:, table.free]
    sizes = np.where(root.any(axis=0), column_norms(root), 1.0)
    room = np.minimum(table.values - table.lower, table.upper - table.values)[table.free]
    inside = room * sizes > _TOUCHING
    left, singular, right = np.linalg.svd((root / sizes)[:, inside], full_matrices=False)
    firm = singular > _FLAT * singular.max(initial=0.0)
    axes = np.zeros((len(table), int(firm.sum())))
    axes[np.flatnonzero(table.free)[inside]] = right[firm].T / singular[firm] / sizes[inside, None]
    half = _half_hessian(problem, table, axes) if firm.any() else None
    if half is not None:
        stretch = np.linalg.cholesky(half).T - np.eye(len(half))
        root = root + left[:, firm] @ stretch @ left[:, firm].T @ root
    slopes = (workspace.gradient()[table.free] / 2 / sizes)[inside]
    vector = np.linalg.lstsq((root / sizes)[:, inside].T, slopes, rcond=_FLAT)[0]
    return Quadratic(Linear(root, np.asarray(vector)), half is not None and bool(firm.all()))


def _half_hessian(problem: Problem, table: Table, axes: Matrix) -> Matrix | None:
    """Along axes that make the Fisher information the identity; None unless smooth and positive."""
    x, errors = table.values, column_norms(axes.T)
    moves = errors > 0
    step = max(_STEP, float((_FEWEST_UNITS * EPS * np.abs(x[moves]) / errors[moves]).max()))
    room = np.minimum(x - table.lower, table.upper - x)[moves] / errors[moves]
    step = min(step, float(room.min()) / _LONGER)
    short, long = (_differences(problem, x, axes, length) for length in (step, _LONGER * step))
    if short is None or long is None or np.linalg.eigvalsh(short)[0] < _FLAT:
        return None
    sizes = np.sqrt(np.abs(np.diag(short)))
    return short if (np.abs(long - short) <= _AGREEMENT * np.outer(sizes, sizes)).all() else None


def _differences(problem: Problem, x: Vector, axes: Matrix, step: float) -> Matrix | None:
    ends = np.array([[x + step * axis, x - step * axis] for axis in axes.T])
    gradients = [invoke(problem, "gradient", point.copy()) for point in ends.reshape(-1, len(x))]
    if any(one is None or not np.isfinite(one).all() for one in gradients):
        return None
    pairs = np.reshape(np.array(gradients), ends.shape)
    # The steps that were really taken, which rounding makes differ from those that were meant.
    units = np.where(axes.any(axis=1), column_norms(axes.T), 1.0)[:, None]
    taken = np.linalg.lstsq(axes / units, (ends[:, 0] - ends[:, 1]).T / units)[0]
    matrix = np.linalg.lstsq(taken.T, (pairs[:, 0] - pairs[:, 1]) @ axes)[0]
    return np.asarray((matrix + matrix.T) / 4)
