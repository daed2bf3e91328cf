"""How well a model fits, and the error level that follows from it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from merlin.analysis.covariance import Covariance, covariance
from merlin.analysis.levels import ErrorLevel
from merlin.engine.evaluator import Linear
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.fitting.models.distributions.checks import Pearson, pearson
from merlin.fitting.models.distributions.curvature import quadratic
from merlin.fitting.models.distributions.likelihood import EventMisfit
from merlin.fitting.models.losses import Loss
from merlin.fitting.models.misfit import Misfit
from merlin.fitting.models.series import Factor, Series
from merlin.fitting.models.steps import ONE_SIGMA, StepCovariance, steps_of
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import AnyMatrix, is_sparse, on_top, scaled_rows
from merlin.numerics.linear.inverse import NormalInverse
from merlin.objectives.formula.ties import ties_of


@dataclass(frozen=True)
class Goodness:
    """`scaled` says that the errors come from the scatter of the data, and not from a given σ."""

    chisq: float
    dof: int
    aic: float | None
    p_value: float | None
    scaled: bool
    histogram: Pearson | None = None


def assess(misfit: Misfit, workspace: Workspace, level: float | str) -> tuple[Covariance, Goodness]:
    """Errors are scaled when nothing says how uncertain the data are, unless `level` decides."""
    if isinstance(misfit, EventMisfit):
        return _assess_events(misfit, workspace, level)
    loss, x, f = misfit.loss, workspace.table.values, workspace.defined_value()
    scaled = level == "scaled" or (level == "auto" and not misfit.knows_errors)
    if misfit.priors and not (scaled or misfit.knows_errors):
        raise MerlinError("with a prior, unscaled errors need a sigma; give one, such as 1")
    unit = 1.0 if isinstance(level, str) else level
    with np.errstate(all="ignore"):
        scatter = _scatter(misfit, x) if scaled and type(loss) is not Loss else f
        rough = ErrorLevel(scatter / misfit.size if scaled else unit)
        steps = steps_of(misfit, workspace)
        smooth = workspace.branch(workspace.table.with_fixed(steps)) if steps else workspace
        rank = min(int(workspace.table.free.sum()), misfit.observations - 1)
        weight = 1.0 if misfit.knows_errors else math.sqrt(scatter / (misfit.observations - rank))
        found = covariance(smooth, rough, _information(misfit, smooth, weight))
    dof = misfit.observations - found.rank - len(steps)
    if scaled:
        found = found.at_level(ErrorLevel(scatter / dof if dof > 0 else math.nan, max(dof, 1)))
    if steps:
        gaps = {i: step.interval(found.level.unit, ONE_SIGMA) for i, step in steps.items()}
        found = StepCovariance(
            **vars(replace(found, table=workspace.table)), steps=gaps, positions=steps
        )
    log_likelihood, p_value = misfit.log_likelihood(f), None
    aic = None if log_likelihood is None else 2 * found.rank - 2 * log_likelihood
    if type(loss) is Loss and misfit.knows_errors and dof > 0:
        from scipy.special import chdtrc

        p_value = float(chdtrc(dof, f))
    return found, Goodness(f, dof, aic, p_value, scaled)


def _assess_events(
    misfit: EventMisfit, workspace: Workspace, level: float | str
) -> tuple[Covariance, Goodness]:
    """The likelihood's own value says nothing of the goodness of fit, so a histogram is tested."""
    if level == "scaled":
        raise MerlinError("a distribution's errors come from its likelihood, and are not scaled")
    f, table = workspace.defined_value(), workspace.table
    with np.errstate(all="ignore"):
        linear = quadratic(misfit, workspace).model if table.free.any() else None
        found = covariance(workspace, ErrorLevel(1.0 if isinstance(level, str) else level), linear)
    test, dof = pearson(misfit, table.values, found.rank), misfit.observations - found.rank
    return found, Goodness(f, dof, f + 2 * found.rank, test.p_value, False, test)


def _scatter(misfit: Misfit, x: Vector) -> float:
    """Pearson's χ² for counts; for a robust loss, Σψ² over the mean of ψ′ (Huber's variance)."""
    loss, squares, weight = misfit.loss, 0.0, 0.0
    for z, rows in misfit.deviations(x):
        squares += float(np.sum(loss.scatter(z, rows) ** 2))
        weight += len(z) if loss.likelihood else float(np.sum(loss.information(z, rows)))
    return misfit.prior_terms.total(squares * misfit.size / weight, x) if weight > 0 else math.nan


def _information(misfit: Misfit, workspace: Workspace, prior_weight: float) -> Linear | None:
    """J and r with each row weighed by the loss's curvature, which its square root lacks.

    A prior's row is weighed so that its error stays as given, whatever the scatter of the data.
    """
    loss, table = misfit.loss, workspace.table
    plain = type(loss) is Loss and (misfit.knows_errors or not misfit.priors)
    if plain or not table.free.any() or not workspace.problem.is_sum_of_squares:
        return None

    share = _uncancelled_share(misfit, table.values)

    def weigh(z: Vector, rows: Series) -> tuple[Vector, Factor]:
        return np.zeros_like(z), np.sqrt(share * np.maximum(loss.information(z, rows), 0 * z))

    def of_free(slopes: AnyMatrix) -> AnyMatrix:
        ties = ties_of(workspace.problem)
        return (ties.chained(slopes, table.values) if ties else slopes)[:, table.free]

    with workspace.exploring() as evaluator:
        evaluator.sharpen()
        linear = evaluator.linear_model(evaluator.best.x)
    if not misfit.by_formula:
        blocks = misfit.deviations(table.values)
        ratio = np.concatenate([weigh(*block)[1] / loss.terms(*block)[1] for block in blocks])
        matrix = scaled_rows(linear.matrix[: misfit.size], np.nan_to_num(ratio, posinf=0.0))
    elif misfit.is_sparse:
        matrix = of_free(misfit.sparse_jacobian(table.values, weigh))
    else:
        matrix = of_free(misfit.reduced(table.values, weigh)[:, :-1])
    matrix = on_top(matrix, prior_weight * of_free(misfit.prior_terms.slopes))
    return Linear(matrix, _residuals_for(matrix, linear.vector @ linear.matrix))


def _residuals_for(matrix: AnyMatrix, gradient: Vector) -> Vector:
    """Any vector serves as r if it gives the loss's own gradient."""
    if is_sparse(matrix):
        return np.asarray(matrix @ NormalInverse(matrix).split(gradient)[0])
    sizes = np.abs(matrix).max(axis=0) + 1e-300
    return np.asarray(np.linalg.lstsq((matrix / sizes).T, gradient / sizes)[0])


def _uncancelled_share(misfit: Misfit, x: Vector) -> float:
    """A row of negative curvature has no square root, so its weight is taken off all the others."""
    net = positive = 0.0
    for block in misfit.deviations(x):
        weights = misfit.loss.information(*block)
        net += float(np.sum(weights))
        positive += float(np.sum(np.maximum(weights, 0.0)))
    return net / positive if net > 0 else 1.0


def pattern(misfit: Misfit, x: Vector) -> float:
    """How alike neighbouring residuals are, in standard deviations of what chance would give."""
    with np.errstate(all="ignore"):
        terms = np.concatenate([misfit.loss.centred(*block) for block in misfit.deviations(x)])
        alike = misfit.likeness(terms)
    total = float(terms @ terms)
    return alike / total * math.sqrt(len(terms)) if 0 < total < math.inf else 0.0


def is_exact(misfit: Misfit, x: Vector) -> bool:
    """Whether the residuals are mere rounding errors, whose pattern means nothing."""
    return _misfit_against_spread(misfit, x) < 1e-14


def is_poor(misfit: Misfit, x: Vector) -> bool:
    """Whether the model leaves much of the data's variation unexplained."""
    return _misfit_against_spread(misfit, x) > 0.1


def _misfit_against_spread(misfit: Misfit, x: Vector) -> float:
    with np.errstate(all="ignore"):
        left = sum(float(z @ z) for z, _ in misfit.deviations(x))
    return left / misfit.spread if misfit.spread else 0.0
