"""Reasons to distrust a fit or its errors, though it may have converged."""

from collections.abc import Iterator

import numpy as np

from merlin.fitting.data.dataset import shown
from merlin.fitting.models import goodness
from merlin.fitting.models.components import cancelling_terms
from merlin.fitting.models.distributions.likelihood import EventMisfit
from merlin.fitting.models.losses import Binomial, Cauchy, Huber, Poisson
from merlin.fitting.models.misfit import Misfit
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.distributions import findings
from merlin.fitting.results.estimates import Estimates
from merlin.numerics.arrays import Vector

_PATTERN = 4.0  # standard deviations
_CERTAIN = 1e-8  # the variance of a row whose outcome the model takes for certain
_LEAST_SHARE = 1e-6  # of a parameter's weight, below which the data say nothing of it
_CONFLICT = 3.0  # standard deviations between a prior and what the data say
_ENOUGH_COUNTS = 5.0  # the variance from which a row's Pearson residual is nearly normal
_MOST_ROWS_EXAMINED = 30_000


def doubts(misfit: Misfit, estimates: Estimates, figures: goodness.Goodness) -> Iterator[str]:
    if isinstance(misfit, EventMisfit):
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
    if sample.loss.likelihood:
        yield from _doubts_of_counts(sample, estimates, figures)
    yield from _doubts_of_priors(misfit, estimates, figures)
    for one in (one for one in sample.series if len(one.y) > 2 and one.y[0] == one.y[-1]):
        if one.predictors and len(one.model.parameters) > 1 and not np.ptp(one.y):
            yield f"{one.labels[0]} is {one.y[0]:g} in every row, so the data show no shape to fit"
    if goodness.is_exact(sample, x):
        return
    yield from _doubts_of_the_threshold(sample, x, misfit.observations - figures.dof)
    if goodness.pattern(sample, x) > _PATTERN:
        yield "the residuals follow a pattern, so the model may be wrong and its errors too small"
        for one, places in zip(sample.series, sample.places, strict=True):
            if pair := cancelling_terms(one, x[places]):
                terms = " and ".join(map(shown, pair))
                yield f"the terms {terms} are far larger than the data, and nearly cancel"
    if figures.p_value is not None and figures.p_value < 1e-3 and not figures.scaled:
        yield "chi-square is too large for chance: the model is wrong, or sigma too small"


def _doubts_of_the_threshold(misfit: Misfit, x: Vector, rank: int) -> Iterator[str]:
    loss = misfit.loss
    if not isinstance(loss, Huber | Cauchy):
        return
    z = np.concatenate([z for z, _ in misfit.deviations(x)])
    inside = int(np.count_nonzero(np.abs(z) <= loss.threshold))
    # For normal noise the median of |z| is 0.67 σ, and 1.35 σ is the usual threshold.
    advice = f"a threshold near {2 * np.median(np.abs(z)):.2g} would suit the scatter"
    if inside - rank < (len(z) - rank) / 4:
        yield f"few residuals are within the threshold, so the errors are unreliable; {advice}"
    elif inside == len(z) and not misfit.is_weighted:
        yield f"no residual reaches the threshold, so outliers keep their weight; {advice}"


def _doubts_of_counts(
    misfit: Misfit, estimates: Estimates, figures: goodness.Goodness
) -> Iterator[str]:
    if isinstance(misfit.loss, Binomial):
        yield from _doubts_of_binomial_counts(misfit, estimates, figures)
    elif isinstance(misfit.loss, Poisson) and _rests_on_zero(misfit, estimates):
        yield (
            "the model falls to zero at a row, which makes the errors too small; "
            "bound it so that it cannot go below, and use profile intervals"
        )


def _doubts_of_binomial_counts(
    misfit: Misfit, estimates: Estimates, figures: goodness.Goodness
) -> Iterator[str]:
    from scipy.special import chdtrc

    if _rests_on_zero(misfit, estimates):
        yield (
            "the probability reaches 0 or 1 at a row, which makes the errors too small; "
            "use a model that only approaches them, such as logistic(), or profile intervals"
        )
    with np.errstate(all="ignore"):
        blocks = list(misfit.deviations(estimates.workspace.table.values))
        weights = np.concatenate([np.asarray(misfit.loss.information(*block)) for block in blocks])
    z = np.concatenate([z for z, _ in blocks])
    if estimates.flagged("undetermined") and (weights * _CERTAIN > 1).any() | (weights == 0).any():
        yield (
            "the model separates successes from failures completely, so that ever steeper curves "
            "fit ever better; add rows where both occur, or give a prior"
        )
    ample = (weights > 0) & (weights * _ENOUGH_COUNTS < 1)
    dof, pearson = int(ample.sum()), float(z[ample] ** 2 @ weights[ample])
    if dof and not figures.scaled and chdtrc(dof, pearson) < 1e-3:
        yield (
            "the counts scatter more than independent trials would, so the model is wrong or the "
            "errors too small; --scale widens them to suit the scatter"
        )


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
    for i, prior in zip(misfit.prior_terms.places, misfit.priors.values(), strict=True):
        share = 1 - (np.nan_to_num(estimates.errors[i]) / prior.error) ** 2
        pull = abs(estimates.values[i] - prior.value) / prior.error
        if share > _LEAST_SHARE and (apart := pull / np.sqrt(share)) > _CONFLICT:
            yield (
                f"the data disagree with the prior of {estimates.names[i]} by {apart:.1f} "
                "standard deviations, so one of them is wrong and the result suits neither"
            )


def _rests_on_zero(misfit: Misfit, estimates: Estimates) -> bool:
    """Whether a row that expects no counts pins the model: its leverage, var(μ)/μ, is near 1.

    In a tail that only fades, the leverage fades too.
    """
    for k, one in enumerate(misfit.series):
        curve, rows = Curve(misfit, estimates, k), len(one.y)
        means, errors = curve.values(one.predictors, rows), curve.errors(one.predictors, rows)
        if isinstance(misfit.loss, Binomial):  # the failures are counts too
            means, errors = one.weighted(np.minimum(means, 1 - means)), one.weighted(errors)
        if ((means < 1e-6) & (errors**2 > 0.1 * means * estimates.covariance.level.unit)).any():
            return True
    return False
