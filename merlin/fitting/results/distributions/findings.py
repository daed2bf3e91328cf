"""What is reported of a fitted distribution: its components, its faults and the doubts about it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from merlin.engine.result import Status, Stop
from merlin.engine.table import listing
from merlin.fitting.results.distributions.curves import DensityCurve
from merlin.fitting.results.estimates import Estimates
from merlin.fitting.terms.distributions import checks
from merlin.fitting.terms.distributions.events import Events, events_in
from merlin.fitting.terms.distributions.quadrature import Integral, NoIntegral
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Vector

_UNLIKELY = 1e-3
_MISCOUNTED = 5.0  # standard deviations between the events that were seen and those expected
_NO_EFFECT = 1e-8  # on the number of events, relative, of a parameter's own size


def described(misfit: Misfit, estimates: Estimates) -> Iterator[dict[str, Any]]:
    for k, one in enumerate(events_in(misfit)):
        curve = DensityCurve(misfit, estimates, k, "", per_bin=False)
        areas = zip(curve.components, curve.areas(), strict=True) if curve.is_composite else ()
        yield {
            "range": one.support,
            "extended": one.extended,
            "edges": None if one.edges is None else one.edges.tolist(),
            "components": [
                {"term": part.label, "value": value, "error": error if error >= 0 else None}
                for part, (value, error) in areas
            ],
        }


def why_undefined(misfit: Misfit, x: Vector, point: str) -> str:
    """`point` has the parameters in words."""
    for one, places in zip(events_in(misfit), misfit.places, strict=True):
        variable = one.model.variable
        try:
            integral = one.integral(x[places])
        except NoIntegral as fault:
            if fault.needs_range and np.isinf(one.support).any():
                low, high = one.tally.values[[0, -1]]
                return (
                    f"the density {fault}, so it needs a range: give that in which events were "
                    f"recorded, as in --range LOW:HIGH or --range 0: ({variable} runs from "
                    f"{low:.6g} to {high:.6g} here; the fit had {point})"
                )
            return f"with {point}, the density {fault}; give other starts, or another range"
        with np.errstate(all="ignore"):
            logs = one.model.logs(x[places], one.y)
        if len(wrong := one.y[~((logs.signs * integral.sign > 0) & np.isfinite(logs.values))]):
            return (
                f"with {point}, the density is not positive at {len(wrong):,} of the rows of "
                f"{one.account.source}, first at {variable} = {wrong[0]:g}; give other starts, "
                "or leave those rows out with --range or --exclude"
            )
    return f"with {point}, the likelihood is too large or too small for a number"


def checked(misfit: Misfit, estimates: Estimates, verdict: Stop) -> Stop:
    """Whatever method led here, a spike is no result."""
    x = estimates.workspace.table.values
    if verdict.status in (Status.UNBOUNDED, Status.INTERRUPTED):
        return verdict
    found = checks.spike(misfit, x, estimates.covariance.is_at_minimum)
    return Stop(Status.UNBOUNDED, checks.spike_message(found)) if found else verdict


def doubts(misfit: Misfit, estimates: Estimates, p_value: float | None) -> Iterator[str]:
    x = estimates.workspace.table.values
    with np.errstate(all="ignore"):
        for one, places in zip(events_in(misfit), misfit.places, strict=True):
            names = [estimates.names[i] for i in places]
            yield from _doubts_of_the_scale(one, x[places], names, estimates)
            inside = estimates.covariance.moving[places]
            if one.edges is None and (steps := one.integral(x[places]).jumps & inside).any():
                yield (
                    f"a jump of the density moves with {listing(np.array(names)[steps].tolist())}, "
                    "so the likelihood jumps at each event and the errors do not hold; fix the "
                    "jump, smooth it with erf, or fit a histogram with --bins"
                )
            yield from _doubts_of_the_shape(one, x[places])
    if thin := checks.thin_component(misfit, x):
        yield (
            f"a component rests on very few values, near {thin.variable} = {thin.value:.10g}, so "
            "it may be a chance cluster or an effect of rounding, and its errors are unreliable"
        )
    if p_value is not None and p_value < _UNLIKELY:
        yield (
            "the histogram differs from the density by more than chance would explain, so the "
            "model or the range is wrong, and the errors may be too small; --plot shows where"
        )


def _doubts_of_the_scale(
    one: Events, x: Vector, names: list[str], estimates: Estimates
) -> Iterator[str]:
    integral, seen = one.integral(x), one.tally.total
    expected = one.expected(integral)
    if abs(expected - seen) > _MISCOUNTED * math.sqrt(expected):
        yield (
            f"the model expects {expected:.6g} events, but there are {seen:,.0f}; in an extended "
            "fit the formula gives the number of events, so multiply each term by a yield"
        )
    flat = np.isin(names, estimates.flagged("undetermined"))
    # Multiplying some parameters by one factor multiplies the density by it (Euler's theorem).
    scales = np.abs(x[flat] @ integral.scores[flat][:, integral.masses > 0] - 1) < _NO_EFFECT
    if not one.extended and scales.all():
        factors = listing(np.array(names)[flat].tolist())
        yield (
            f"the density is normalized, so the overall scale ({factors}) has no effect; "
            "use fractions such as p and (1 - p), or give --extended to fit yields"
        )


def _doubts_of_the_shape(one: Events, x: Vector) -> Iterator[str]:
    variable, integral = one.model.variable, one.integral(x)
    if len(negative := integral.negative_points):
        nearest = negative[np.argmin(np.abs(negative - one.domain.median))]
        yield (
            f"the formula is negative in part of the range, as at {variable} = {nearest:.6g}, and "
            "is taken as zero there; bound the parameters, or narrow the range"
        )
    ends = one.tally.values[[0, -1]]
    if one.edges is None and ends[0] < ends[1]:
        cuts = ends + np.array([0.5, -0.5]) * one.tally.step
        tails = Integral(one.model, x, one.domain_of(np.r_[-math.inf, cuts, math.inf])).shares
        limits = np.ravel(one.support)[[0, -1]]
        for end, chance, limit in zip(ends, tails[::2], limits, strict=True):
            edge = np.abs(one.model.landmarks(x) - end) <= 2 * np.spacing(abs(end))
            if chance * one.tally.total < _UNLIKELY / 10 and math.isinf(limit) and not edge.any():
                yield (
                    f"{variable} = {end:.10g} lies further out than the density allows, and may "
                    "distort the fit; leave it out with --range, or use a density with longer tails"
                )
