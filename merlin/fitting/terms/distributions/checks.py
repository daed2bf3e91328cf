"""Whether a fitted density suits its events, and whether it has merely closed in on a few."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from merlin.fitting.terms.distributions.events import Events, events_in
from merlin.fitting.terms.misfit import Misfit
from merlin.numerics.arrays import Vector
from merlin.objectives.formula.graph import in_order

_LEAST_EXPECTED = 5.0  # events in a bin, for Pearson's statistic to follow χ²
# The values on which a component rests are counted by their weights, as (Σw)²/Σw².
_ONE_VALUE = 1.5
_FEWEST_ROUNDED = 2.2  # as under a Gaussian of 0.6 times the step to which they were rounded
_FEWEST_EVENTS = 4.5
_CLUSTER, _NARROWER = 20, 10.0  # events, and a ratio of widths
_COLLAPSED, _COLLAPSING = 1e-6, 1e-2  # a spike's width, over the gap to the next value
_SHARP = 0.1  # the fall of ln f over that width


class Pearson(NamedTuple):
    """Pearson's test on the histograms, whose sparse bins are merged."""

    chisq: float
    dof: int
    bins: int

    @property
    def p_value(self) -> float | None:
        from scipy.special import chdtrc

        return float(chdtrc(self.dof, self.chisq)) if self.dof > 0 else None


def pearson(misfit: Misfit, x: Vector, rank: int) -> Pearson:
    """After an unbinned fit the statistic tends to be a little above χ², so p errs low."""
    pulls = misfit.prior_terms.pulls(x)
    chisq, dof, bins = float(pulls @ pulls), len(pulls) - rank, 0
    for one, places in zip(events_in(misfit), misfit.places, strict=True):
        histogram = one.displayed
        with np.errstate(all="ignore"):
            expected = histogram.expected(x[places])
        firsts = list(_merged(expected))
        counts, means = (np.add.reduceat(a, firsts) for a in (histogram.counts, expected))
        chisq += float(np.sum((counts - means) ** 2 / means))
        dof, bins = dof + len(firsts) - (not one.extended), bins + len(firsts)
    return Pearson(chisq, dof, bins)


def _merged(expected: Vector) -> Iterator[int]:
    """The first bin of each run that expects enough events. The last takes what is left over."""
    gathered, left = math.inf, float(expected.sum())
    for k, mean in enumerate(expected.tolist()):
        if not k or min(gathered, left) >= _LEAST_EXPECTED:
            gathered = 0.0
            yield k
        gathered, left = gathered + mean, left - mean


class Spike(NamedTuple):
    """A part of a density that rests on one value, or on very few."""

    variable: str
    value: float


def spike(misfit: Misfit, x: Vector, converged: bool) -> Spike | None:
    """A component that shrinks onto one value, where the likelihood has no upper limit.

    At a true minimum a peak may be narrow, as when its width is fixed, but not vanishingly so.
    """
    for one, own in _unbinned(misfit, x):
        values = one.tally.values
        gaps = np.diff(values, prepend=-math.inf, append=math.inf)
        share = _COLLAPSED if converged else _COLLAPSING
        aside = np.maximum(share * np.minimum(gaps[:-1], gaps[1:]), 4 * np.spacing(np.abs(values)))
        with np.errstate(all="ignore"):
            at, below, above = (one.model.logs(own, values + k * aside).values for k in (0, -1, 1))
            sharp = np.flatnonzero(at - np.fmax(below, above) > _SHARP)
            marks = one.model.landmarks(own)
        for k in sharp:
            # An event may lie very near a pole at the density's edge, but not on it.
            is_on_edge = (np.abs(marks - values[k]) <= 4 * np.spacing(abs(values[k]))).any()
            if is_on_edge or (below[k] > -math.inf and above[k] > -math.inf):
                return Spike(one.model.variable, float(values[k]))
    shares = () if converged else chain.from_iterable(_shares(misfit, x))
    return next((one.centre for one in shares if one.stands_out and one.values < _ONE_VALUE), None)


class _Share(NamedTuple):
    """What a term accounts for. Terms of one `form` differ only in their parameters."""

    form: tuple[str, ...]
    events: float
    values: float
    spread: float
    stands_out: bool
    centre: Spike


def thin_component(misfit: Misfit, x: Vector) -> Spike | None:
    """A term on very few values, or a small one that is far narrower than another of its form.

    Any chance cluster of events gives such a local maximum.
    """
    for shares in _shares(misfit, x):
        for one in shares:
            fewest = _FEWEST_EVENTS if one.events < 2 * _FEWEST_EVENTS else _FEWEST_ROUNDED
            widest = max(other.spread for other in shares if other.form == one.form)
            is_cluster = one.events < _CLUSTER and _NARROWER * one.spread < widest
            if one.stands_out and (one.values < fewest or is_cluster):
                return one.centre
    return None


def _shares(misfit: Misfit, x: Vector) -> Iterator[list[_Share]]:
    """Those of each term that is a mixture."""
    for one, own in _unbinned(misfit, x):
        model, values, found = one.model, one.tally.values, list[_Share]()
        if len(model.terms) < 2:
            continue
        with np.errstate(all="ignore"):
            whole = model.logs(own, values).values
            for term, logs in zip(model.terms, model.log_terms(own, values), strict=True):
                events = one.tally.counts * (parts := np.exp(logs.values - whole))
                total = events.sum()
                spread = np.sqrt(events @ (values - events @ values / total) ** 2 / total)
                form = tuple(node.op for node in in_order([term.shape]))
                centre = Spike(model.variable, float(values[events.argmax()]))
                count = total**2 / (events @ events)
                found.append(_Share(form, total, count, spread, bool(parts.max() > 0.5), centre))
        yield found


def _unbinned(misfit: Misfit, x: Vector) -> Iterator[tuple[Events, Vector]]:
    for one, places in zip(events_in(misfit.condensed), misfit.places, strict=False):
        if one.edges is None:
            yield one, x[places]


def spike_message(found: Spike) -> str:
    return (
        f"the likelihood grows without limit as the density narrows to a spike at "
        f"{found.variable} = {found.value:.10g}; use fewer components, bound or fix the "
        "widths, or leave that value out"
    )
