"""The covariance of the parameters at a minimum, from the curvature of f there."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from merlin.analysis.active_set import ActiveSet, active_set, constraint_curvature
from merlin.analysis.hessian import best_source, hessian
from merlin.analysis.levels import ErrorLevel
from merlin.analysis.sparse_axes import of_blocks, of_chosen, unit_columns
from merlin.engine.evaluator import Evaluator, Linear
from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, column_norms, norm
from merlin.numerics.linear.forms import (
    MOST_FOR_SMALL,
    dense,
    is_sparse,
    norms_of_columns,
    sparse_matrix,
    unit_copy,
)

# A direction is flat if its curvature, against that of the axes, is within the derivatives' error.
_FLAT_JACOBIAN = {"exact": 1e-12, "differences": 1e-8}
_FLAT_HESSIAN = {"analytic": 1e-13, "gradients": 1e-9, "values": 1e-6}
SHARE_ALONG_FLAT = 1e-5  # of a quantity's gradient: with more, it is undetermined
_MOST_FOR_SVD = 500  # parameters, if only some are asked for
_MOST_UNSTRUCTURED = 3000  # parameters of a sparse problem for which all errors are found
_TOUCHING = 1e-4  # of an error, from a bound


@dataclass(frozen=True)
class Covariance:
    """The matrix is level·root·rootᵀ, but along the `flat` directions, where it is infinite.

    Rows are those of all N parameters. The fixed ones, and those `on_bound`, are held.
    `stiffness` is √(Hᵢᵢ/2), so that a parameter moved alone raises f by (change·stiffness)². The
    flat directions are in those units. For blocks of parameters with a few shared ones, `root`
    and `flat` are sparse.
    """

    table: Table
    level: ErrorLevel
    root: Matrix
    flat: Matrix
    stiffness: Vector
    on_bound: Mask
    fall: float
    """What a Newton step from here would gain."""
    noise: float = 0.0
    """The error of f."""
    active: ActiveSet | None = field(default=None, kw_only=True)
    """The constraints that hold the point. `root` and `flat` lie along them."""
    known: Mask | None = field(default=None, kw_only=True)
    """The parameters whose errors were asked for, if the others' are missing."""
    firm: int | None = field(default=None, kw_only=True)
    """How many directions are not flat, if `root` has only some of them."""

    @property
    def rank(self) -> int:
        """How many combinations of parameters the data determine."""
        return int((self.root.shape[1] if self.firm is None else self.firm) + self.on_bound.sum())

    @property
    def is_at_minimum(self) -> bool:
        return not self.fall > max(0.01 * self.level.unit, 100 * self.noise)

    def at_level(self, level: ErrorLevel) -> Self:
        return replace(self, level=level)

    def undetermined(self, gradients: Matrix) -> Mask:
        """Which of the quantities with these gradients change along a flat direction."""
        scaled = gradients / _scales(self.stiffness) * self.moving
        return np.asarray(
            column_norms((scaled @ self.flat).T) > SHARE_ALONG_FLAT * column_norms(scaled.T)
        )

    def pinned(self, gradients: Matrix) -> Mask:
        """Which of the quantities cannot move, for a bound or for the active constraints."""
        moves = gradients[:, self.moving].any(axis=1)
        held = gradients[:, self.on_bound].any(axis=1) & ~moves
        if self.active is not None:
            scaled = (gradients / _scales(self.stiffness))[:, self.moving]
            held |= moves & self.active.fixes(scaled)
        return np.asarray(held)

    def spread(self, gradients: Matrix) -> Matrix:
        """S with S·Sᵀ the covariance of the quantities; NaN where a quantity has no error."""
        moving = self.moving
        with np.errstate(all="ignore"):
            spread = math.sqrt(self.level.unit) * gradients[:, moving] @ self.root[moving]
            spread = np.column_stack([spread, np.zeros(len(spread))])
            spread[self.undetermined(gradients) | self.pinned(gradients)] = math.nan
        return spread

    @property
    def moving(self) -> Mask:
        return self.table.free & ~self.on_bound


def covariance(
    workspace: Workspace,
    level: ErrorLevel,
    linear: Linear | None = None,
    wanted: Mask | None = None,
) -> Covariance:
    """level·(JᵀJ)⁻¹ for a sum of squares, else 2·level·H⁻¹. `linear` stands in for J and r.

    A large problem may give the errors of the `wanted` parameters alone.
    """
    f, table = workspace.defined_value(), workspace.table
    if not table.free.any():
        n = len(table)
        none = np.zeros((n, 0))
        return Covariance(table, level, none, none, np.zeros(n), np.zeros(n, bool), 0.0, EPS * f)
    with workspace.exploring() as evaluator:
        if not evaluator.has_residuals and linear is None:
            return _from_hessian(workspace, evaluator, level, f)
        evaluator.sharpen()
        x, accuracy, tolerance = evaluator.best.x, evaluator.accuracy, _FLAT_JACOBIAN["exact"]
        linear = linear or _linear_model(evaluator, x)
        if not evaluator.exact_jacobian:
            tolerance = max(_FLAT_JACOBIAN["differences"], accuracy.relative_step(2) ** 2)
        f = abs(f)  # only its size matters from here on, and −2·ln L may be negative
        terms = norm(norms_of_columns(linear.matrix) * x)
        noise = accuracy.error_of_squares(f, terms, len(linear.vector))
        if found := _from_large_jacobian(workspace, level, f, linear, tolerance, wanted):
            return replace(found, noise=noise)
        linear = Linear(dense(linear.matrix, "the whole covariance"), linear.vector)
        return replace(_from_jacobian(workspace, level, f, linear, tolerance), noise=noise)


def _linear_model(evaluator: Evaluator, x: Vector) -> Linear:
    """A slight noise passes the review of differences, and yet would spoil their last digits."""
    linear = evaluator.linear_model(x)
    terms = norm(norms_of_columns(linear.matrix) * evaluator.sizes(x))
    is_noisy = not evaluator.exact_jacobian and evaluator.differences.finds_errors(x, terms**2)
    return evaluator.linear_model(x) if is_noisy else linear


def covariance_at_level(
    workspace: Workspace, level: float | str, wanted: Mask | None = None
) -> Covariance:
    """`level` is a rise of f, "auto" for 1, or "scaled" for the reduced χ² of the residuals."""
    if level != "scaled":
        return covariance(
            workspace, ErrorLevel(1.0 if isinstance(level, str) else level), None, wanted
        )
    f, rows = workspace.defined_value(), len(workspace.residuals())
    found = covariance(workspace, ErrorLevel(f / rows or 1.0), None, wanted)
    dof = rows - found.rank
    return found.at_level(ErrorLevel(f / dof if dof > 0 else math.nan, max(dof, 1)))


def _from_jacobian(
    workspace: Workspace, level: ErrorLevel, f: float, linear: Linear, tolerance: float
) -> Covariance:
    """By the singular values of J itself, since forming JᵀJ would square its condition."""
    from scipy.linalg import svd

    table, stiffness = workspace.table, column_norms(linear.matrix)
    moving = ~_touching(table, stiffness, min(level.unit, f))
    scaled = (linear.matrix / _scales(stiffness))[:, moving]
    if active := active_set(workspace, _scales(stiffness), moving, _reach(level, f)):
        scaled = scaled @ active.tangents
    padding = np.zeros((max(scaled.shape[1] - len(scaled), 0), scaled.shape[1]))
    left, singular, right = svd(
        np.vstack([scaled, padding]), full_matrices=False, lapack_driver="gesvd"
    )
    firm = singular > tolerance * singular.max(initial=1.0 if active else 0.0)
    fall = norm(linear.vector @ left[: len(scaled), firm]) ** 2
    axes = right.T[:, firm] / singular[firm], right.T[:, ~firm]
    return _assembled(table, level, stiffness, moving, axes, fall, active)


def _from_large_jacobian(
    workspace: Workspace,
    level: ErrorLevel,
    f: float,
    linear: Linear,
    tolerance: float,
    wanted: Mask | None,
) -> Covariance | None:
    """By blocks, or for the wanted parameters alone. None if singular values serve better."""
    table, jacobian = workspace.table, linear.matrix
    is_dense, count = isinstance(jacobian, np.ndarray), jacobian.shape[1]
    if count <= (_MOST_FOR_SVD if is_dense else MOST_FOR_SMALL):
        return None
    stiffness, places = norms_of_columns(jacobian), np.flatnonzero(table.free)
    moving = ~_touching(table, stiffness, min(level.unit, f))
    if not moving.any():
        return None
    factors, places = 1 / _scales(stiffness)[moving], places[moving]
    units = unit_copy(jacobian, np.flatnonzero(moving), factors)
    active = active_set(workspace, _scales(stiffness), moving, _reach(level, f))
    normals, known = active and active.normals, None
    axes = of_blocks(units, linear.vector, tolerance, normals) if is_sparse(units) else None
    if axes is None and active:
        return None
    if axes is None and wanted is not None and wanted.sum() <= count / 4:
        chosen = np.flatnonzero(wanted[places])
        axes, known = of_chosen(units, linear.vector, chosen, tolerance), wanted
    if axes is None:
        if not is_dense and count > _MOST_UNSTRUCTURED:
            raise MerlinError(
                f"the errors of all {count:,} parameters would take a dense matrix; "
                "name those that you need, as in `covariance 1 2`"
            )
        return None
    shape, entries = (len(table), len(places)), (places, np.arange(len(places)))
    root, flat = (
        sparse_matrix((scale, entries), shape=shape) @ sparse_matrix(part)
        for scale, part in ((factors, axes.firm), (np.ones(len(places)), axes.flat))
    )
    everyone, on_bound = np.zeros(len(table)), np.zeros(len(table), bool)
    everyone[table.free], on_bound[table.free] = stiffness, ~moving
    active = active and replace(active, sparse_tangents=unit_columns(axes))
    figures = table, level, root, flat, everyone, on_bound, axes.fall
    return Covariance(*figures, active=active, known=known, firm=axes.rank)


def _reach(level: ErrorLevel, f: float) -> float:
    """The scaled step within which an inequality counts as active."""
    return _TOUCHING * math.sqrt(min(level.unit, f))


def _from_hessian(
    workspace: Workspace, evaluator: Evaluator, level: ErrorLevel, f: float
) -> Covariance:
    from scipy.linalg import eigh

    table, half = workspace.table, hessian(workspace, evaluator=evaluator) / 2
    if workspace.problem.constraints:  # along curved constraints, it is the Lagrangian that counts
        half = half - constraint_curvature(workspace) / 2
    stiffness = np.sqrt(np.abs(np.diag(half)))
    accuracy = evaluator.accuracy
    if accuracy.is_coarse:
        evaluator.sharpen()
        slope = evaluator.gradient(evaluator.best.x, f)
    else:
        slope = workspace.gradient()[table.free]
    moving = ~_touching(table, stiffness + np.abs(slope) / math.sqrt(level.unit), level.unit)
    units = _scales(stiffness)
    scaled = (half / units / units[:, None])[np.ix_(moving, moving)]
    if active := active_set(
        workspace, _scales(stiffness), moving, _TOUCHING * math.sqrt(level.unit)
    ):
        scaled = active.tangents.T @ scaled @ active.tangents
    curvatures, vectors = eigh(scaled)
    tolerance = _FLAT_HESSIAN[best_source(workspace)] * curvatures.max(initial=1.0)
    if curvatures.min(initial=0.0) < -100 * tolerance:
        shares = np.abs(_along(active, vectors)[:, 0])
        involved = np.flatnonzero(table.free)[moving][shares > shares.max() / 3]
        names = listing([table.label(int(i)) for i in involved])
        raise MerlinError(f"this is no minimum: f curves down along {names}; run a minimizer first")
    firm = curvatures > tolerance
    axes = vectors[:, firm] / np.sqrt(curvatures[firm]), vectors[:, ~firm]
    fall = norm((slope / units)[moving] @ _along(active, axes[0])) ** 2 / 4
    found = _assembled(table, level, stiffness, moving, axes, fall, active)
    return replace(found, noise=max(EPS * abs(f), accuracy.noise))


def _scales(stiffness: Vector) -> Vector:
    """A parameter that does not change f keeps its own units."""
    return np.where(stiffness > 0, stiffness, 1.0)


def _along(active: ActiveSet | None, axes: Matrix) -> Matrix:
    """From coordinates along the active constraints to the moving parameters."""
    return axes if active is None else active.tangents @ axes


def _touching(table: Table, stiffness: Vector, unit: float) -> Mask:
    """The free parameters on a bound, or too near for it to matter, as a simplex leaves them."""
    room = np.minimum(table.values - table.lower, table.upper - table.values)[table.free]
    return np.asarray(
        (room == 0) | ((stiffness > 0) & (room * stiffness < _TOUCHING * math.sqrt(unit)))
    )


def _assembled(
    table: Table,
    level: ErrorLevel,
    stiffness: Vector,
    moving: Mask,
    axes: tuple[Matrix, Matrix],
    fall: float,
    active: ActiveSet | None,
) -> Covariance:
    """Put the scaled firm and flat axes of the moving parameters among all N."""
    n, free = len(table), np.flatnonzero(table.free)
    axes = _along(active, axes[0]), _along(active, axes[1])
    root, flat = (np.zeros((n, part.shape[1])) for part in axes)
    root[free[moving]] = axes[0] / _scales(stiffness)[moving, None]
    flat[free[moving]] = axes[1]
    everyone, on_bound = np.zeros(n), np.zeros(n, bool)
    everyone[free], on_bound[free] = stiffness, ~moving
    return Covariance(table, level, root, flat, everyone, on_bound, fall, active=active)
