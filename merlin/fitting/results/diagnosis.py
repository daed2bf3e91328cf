"""Reasons to distrust a fit or its errors, though it may have converged."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from merlin.fitting.data.dataset import shown
from merlin.fitting.likelihoods.likelihood import FitSummary
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.distributions import findings
from merlin.fitting.results.estimates import Estimates
from merlin.fitting.terms import goodness
from merlin.fitting.terms.goodness import CLEAR_PATTERN
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.linear.forms import is_sparse

_LEAST_SHARE = 1e-6  # of a parameter's weight, below which the data say nothing of it
_CONFLICT = 3.0  # standard deviations between a prior and what the data say
_MOST_ROWS_EXAMINED = 30_000


def doubts(misfit: Misfit, estimates: Estimates, figures: goodness.Goodness) -> Iterator[str]:
    if misfit.has_events:
        yield from findings.doubts(misfit, estimates, figures.p_value)
        yield from _doubts_of_priors(misfit, estimates, figures)
    else:
        yield from _doubts_of_residuals(misfit, estimates, figures)


def _doubts_of_residuals(
    misfit: Misfit, estimates: Estimates, figures: goodness.Goodness
) -> Iterator[str]:
    if figures.scaled and figures.dof <= 0:
        yield "no degree of freedom is left from which to estimate errors; give sigma"
    sample = misfit.for_residuals().thinned(_MOST_ROWS_EXAMINED)
    x = estimates.workspace.table.values
    is_exact = goodness.is_exact(sample, x)
    rank = misfit.observations - figures.dof
    yield from sample.likelihood.doubts(_evidence(sample, estimates, figures, rank, is_exact))
    yield from _doubts_of_priors(misfit, estimates, figures)
    for one in (one for one in sample.terms if len(one.y) > 2 and one.y[0] == one.y[-1]):
        if one.predictors and len(one.model.parameters) > 1 and not np.ptp(one.y):
            yield f"{one.labels[0]} is {one.y[0]:g} in every row, so the data show no shape to fit"
    for one, own in sample.each(x):
        yield from one.model.doubts(one.own(own), one.predictors)
    if is_exact:
        return
    if goodness.pattern(sample, x) > CLEAR_PATTERN:
        yield "the residuals follow a pattern, so the model may be wrong and its errors too small"
        for one, own in sample.each(x):
            if pair := one.cancelling_terms(own):
                terms = " and ".join(map(shown, pair))
                yield f"the terms {terms} are far larger than the data, and nearly cancel"
    if figures.p_value is not None and figures.p_value < 1e-3 and not figures.scaled:
        yield "chi-square is too large for chance: the model is wrong, or sigma too small"


def _evidence(
    misfit: Misfit, estimates: Estimates, figures: goodness.Goodness, rank: int, is_exact: bool
) -> FitSummary:
    with np.errstate(all="ignore"):
        blocks = list(misfit.deviations(estimates.workspace.table.values))
        weights = np.concatenate([one.information(z) for z, one in blocks])
    z, is_flat = np.concatenate([z for z, _ in blocks]), bool(estimates.flagged("undetermined"))
    is_pinned = partial(_rests_on_zero, misfit, estimates)
    return FitSummary(z, weights, rank, figures.scaled, is_exact, is_flat, is_pinned)


def _doubts_of_priors(
    misfit: Misfit, estimates: Estimates, figures: goodness.Goodness
) -> Iterator[str]:
    if not misfit.priors:
        return
    if figures.scaled and misfit.knows_errors:
        factor = np.sqrt(estimates.covariance.level.unit)
        yield f"scaling the errors scales those of the priors too, by {factor:.3g}"
    elif figures.scaled and goodness.is_exact(misfit, estimates.workspace.table.values):
        yield "the data have no scatter against which to weigh the priors; give sigma"
    else:
        yield from _conflicts_with_priors(misfit, estimates)


def _conflicts_with_priors(misfit: Misfit, estimates: Estimates) -> Iterator[str]:
    """The variance of fit − prior is the prior's less the fit's, since the fit includes it."""
    x, terms = estimates.workspace.table.values, misfit.prior_terms
    if is_sparse(estimates.covariance.root):
        places = map(misfit.parameters.index.get, misfit.priors)
        errors = np.array([np.nan if i is None else estimates.errors[i] for i in places])
        errors /= [prior.error for prior in misfit.priors.values()]
    else:
        errors = np.linalg.norm(estimates.covariance.spread(terms.slopes(x)), axis=1)
    for name, pull, error in zip(misfit.priors, np.abs(terms.pulls(x)), errors, strict=True):
        share = 1 - np.nan_to_num(error) ** 2
        if share > _LEAST_SHARE and (apart := pull / np.sqrt(share)) > _CONFLICT:
            yield (
                f"the data disagree with the prior of {name} by {apart:.1f} "
                "standard deviations, so one of them is wrong and the result suits neither"
            )


def _rests_on_zero(misfit: Misfit, estimates: Estimates) -> bool:
    """Whether a row that expects no counts pins the model: its leverage, var(μ)/μ, is near 1.

    In a tail that only fades, the leverage fades too.
    """
    for k, one in enumerate(misfit.terms):
        curve, rows = Curve(misfit, estimates, k), len(one.y)
        means, errors = curve.values(one.predictors, rows), curve.errors(one.predictors, rows)
        means, errors = one.likelihood.least_counts(means), one.weighted(errors)
        if ((means < 1e-6) & (errors**2 > 0.1 * means * estimates.covariance.level.unit)).any():
            return True
    return False
