"""How well a model fits, and the error level that follows from it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from merlin.analysis.covariance import Covariance, covariance
from merlin.analysis.levels import ErrorLevel
from merlin.engine.evaluator import Linear
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.fitting.likelihoods.likelihood import Factor
from merlin.fitting.terms.curvature import quadratic
from merlin.fitting.terms.distributions.checks import Pearson, pearson
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.steps import ONE_SIGMA, StepCovariance, steps_of
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import AnyMatrix, is_sparse, on_top, scaled_rows
from merlin.numerics.linear.inverse import NormalInverse
from merlin.objectives.formula.ties import ties_of

CLEAR_PATTERN = 4.0
"""The value of `pattern`, in standard deviations, that chance does not explain."""


@dataclass(frozen=True)
class Goodness:
    """`scaled` says that the errors come from the scatter of the data, and not from a given σ."""

    chisq: float
    dof: int
    aic: float | None
    p_value: float | None
    scaled: bool
    histogram: Pearson | None = None


@dataclass(frozen=True)
class FittedLevel(ErrorLevel):
    """A σ fitted to `rows` readings comes out too small, and is uncertain. Intervals allow for
    both, as those of a linear model with `left` degrees of freedom do exactly."""

    rows: int = 1
    left: int = 1

    def errors_within(self, probability: float) -> float:
        return self._student(probability) * math.sqrt(self.rows / self.left)

    def rise(self, probability: float) -> float:
        return self.unit * self.rows * math.log1p(self._student(probability) ** 2 / self.left)

    def joint_rise(self, probability: float) -> float:
        return super().joint_rise(probability) * self.rows / self.left

    def _student(self, probability: float) -> float:
        return ErrorLevel(1.0, self.left).errors_within(probability)


def assess(misfit: Misfit, workspace: Workspace, level: float | str) -> tuple[Covariance, Goodness]:
    """Errors are scaled when nothing says how uncertain the data are, unless `level` decides."""
    discrete = int((workspace.table.free & workspace.table.discrete).sum())
    workspace = workspace.smooth()  # they have no errors, but each uses a degree of freedom
    if not misfit.likelihood.has_residuals:
        return _assess_likelihood(misfit, workspace, level, discrete)
    is_chi_square = misfit.likelihood.is_chi_square
    x, f = workspace.table.values, workspace.defined_value()
    scaled = level == "scaled" or (level == "auto" and not misfit.knows_errors)
    if misfit.priors and not (scaled or misfit.knows_errors):
        raise MerlinError("with a prior, unscaled errors need a sigma; give one, such as 1")
    unit = 1.0 if isinstance(level, str) else level
    with np.errstate(all="ignore"):
        scatter = _scatter(misfit, x) if scaled and not is_chi_square else f
        rough = ErrorLevel(scatter / misfit.size if scaled else unit)
        steps = steps_of(misfit, workspace)
        smooth = workspace.branch(workspace.table.with_fixed(steps)) if steps else workspace
        rank = min(int(workspace.table.free.sum()), misfit.observations - 1)
        weight = 1.0 if misfit.knows_errors else math.sqrt(scatter / (misfit.observations - rank))
        found = covariance(smooth, rough, _information(misfit, smooth, weight))
    dof = misfit.observations - found.rank - len(steps) - discrete
    if scaled:
        found = found.at_level(ErrorLevel(scatter / dof if dof > 0 else math.nan, max(dof, 1)))
    if steps:
        gaps = {i: step.interval(found.level.unit, ONE_SIGMA) for i, step in steps.items()}
        found = StepCovariance(
            **vars(replace(found, table=workspace.table)), steps=gaps, positions=steps
        )
    log_likelihood, p_value = misfit.log_likelihood(f), None
    aic = None if log_likelihood is None else 2 * (found.rank + discrete) - 2 * log_likelihood
    if is_chi_square and misfit.knows_errors and dof > 0:
        from scipy.special import chdtrc

        p_value = float(chdtrc(dof, f))
    return found, Goodness(f, dof, aic, p_value, scaled)


def without_errors(misfit: Misfit, workspace: Workspace) -> tuple[Covariance, Goodness]:
    """What can be said with no further call. Each free parameter counts as determined."""
    table, rank, level = workspace.table, int(workspace.table.free.sum()), ErrorLevel(math.nan)
    root, zeros = np.full((len(table), 1), math.nan), np.zeros(len(table))
    found = Covariance(table, level, root, root[:, :0], zeros, zeros > 0, math.inf, firm=rank)
    return found, Goodness(workspace.defined_value(), misfit.observations - rank, None, None, False)


def _assess_likelihood(
    misfit: Misfit, workspace: Workspace, level: float | str, discrete: int
) -> tuple[Covariance, Goodness]:
    """Its value says nothing of the goodness of fit, so the histogram of events is tested."""
    if level == "scaled":
        whose = "a distribution's errors" if misfit.has_events else "with these options the errors"
        raise MerlinError(f"{whose} come from the likelihood, and are not scaled")
    f, table = workspace.defined_value(), workspace.table
    with np.errstate(all="ignore"):
        linear = quadratic(misfit, workspace).model if table.free.any() else None
        found = covariance(workspace, ErrorLevel(1.0 if isinstance(level, str) else level), linear)
    test = pearson(misfit, table.values, found.rank) if misfit.has_events else None
    if (of_errors := misfit.of_errors & table.free).any():
        measured = misfit.observations - sum(one.censored for one in misfit.terms)
        left = measured - (found.rank - int(of_errors.sum()))
        found = found.at_level(FittedLevel(found.level.unit, None, measured, max(left, 1)))
    dof, p_value = misfit.observations - found.rank - discrete, test.p_value if test else None
    return found, Goodness(f, dof, f + 2 * (found.rank + discrete), p_value, False, test)


def _scatter(misfit: Misfit, x: Vector) -> float:
    """Pearson's χ² for counts; for a robust loss, Σψ² over the mean of ψ′ (Huber's variance)."""
    squares, weight = 0.0, 0.0
    for z, rows in misfit.deviations(x):
        squares += float(np.sum(rows.likelihood.scatter(z, rows.y) ** 2))
        weight += len(z) if rows.likelihood.family else float(rows.information(z).sum())
    return misfit.prior_terms.total(squares * misfit.size / weight, x) if weight > 0 else math.nan


def _information(misfit: Misfit, workspace: Workspace, prior_weight: float) -> Linear | None:
    """J and r with each row weighed by the loss's curvature, which its square root lacks.

    A prior's row is weighed so that its error stays as given, whatever the scatter of the data.
    """
    table = workspace.table
    plain = misfit.likelihood.is_chi_square and (misfit.knows_errors or not misfit.priors)
    if plain or not table.free.any() or not workspace.problem.is_sum_of_squares:
        return None

    share = _uncancelled_share(misfit, table.values)

    def weigh(rows: Term, z: Vector) -> tuple[Vector, Factor]:
        return np.zeros_like(z), np.sqrt(share * np.maximum(rows.information(z), 0.0))

    def of_free(slopes: AnyMatrix) -> AnyMatrix:
        ties = ties_of(workspace.problem)
        return (ties.chained(slopes, table.values) if ties else slopes)[:, table.free]

    with workspace.exploring() as evaluator:
        evaluator.sharpen()
        linear = evaluator.linear_model(evaluator.best.x)
    if not misfit.has_slopes:
        blocks = misfit.deviations(table.values)
        ratio = np.concatenate([weigh(one, z)[1] / one.residuals(z)[1] for z, one in blocks])
        matrix = scaled_rows(linear.matrix[: misfit.size], np.nan_to_num(ratio, posinf=0.0))
    elif misfit.is_sparse:
        matrix = of_free(misfit.sparse_jacobian(table.values, weigh))
    else:
        matrix = of_free(misfit.reduced(table.values, weigh)[:, :-1])
    matrix = on_top(matrix, prior_weight * of_free(misfit.prior_terms.slopes(table.values)))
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
    for z, one in misfit.deviations(x):
        weights = one.information(z)
        net += float(np.sum(weights))
        positive += float(np.sum(np.maximum(weights, 0.0)))
    return net / positive if net > 0 else 1.0


def pattern(misfit: Misfit, x: Vector) -> float:
    """How alike neighbouring residuals are, in standard deviations of what chance would give."""
    with np.errstate(all="ignore"):
        blocks = [one.likelihood.centred(z, one.y) for z, one in misfit.deviations(x)]
        terms = np.concatenate(blocks)
        alike = misfit.lag_product(terms)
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
        misfit = misfit if misfit.likelihood.has_residuals else misfit.approximation()
        left = sum(float(z @ z) for z, _ in misfit.deviations(x))
    return left / misfit.spread if misfit.spread else 0.0
