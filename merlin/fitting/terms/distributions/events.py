"""Terms whose rows are events drawn from a density, and the histograms that show them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from merlin.errors import Undefined
from merlin.fitting.likelihoods.counts import Poisson
from merlin.fitting.likelihoods.likelihood import Factor, Likelihood
from merlin.fitting.terms.distributions.density import Density
from merlin.fitting.terms.distributions.quadrature import Domain, Integral
from merlin.fitting.terms.distributions.tally import Tally
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Matrix, Vector

Support = Sequence[tuple[float, float]]
"""The stretches in which events were kept, in order."""

_BLOCK = 8192  # values at a time, which stay in the processor's cache
_CELLS = 1200  # into which a large sample is condensed
_HINTS = np.linspace(0, 1, 9)
_FINE_HINTS = np.linspace(0, 1, 513)


@dataclass(frozen=True)
class Unbinned(Likelihood):
    """That of events, whose term works it out, since it keeps their sums and integrals."""

    name, title, family = "unbinned", "-2 ln L", "unbinned"
    has_residuals = is_rowwise = False

    def reduced(self, f: float, dof: int) -> None:
        """−2·ln L has no natural zero."""


@dataclass(frozen=True)
class Binned(Likelihood):
    name, title, family = "binned", "deviance", "binned"
    has_residuals = is_rowwise = False


@dataclass(frozen=True, kw_only=True)
class Events(Term):
    """`y` has the events, each of which counts `weights` times if the sample is condensed.

    If `extended`, the density's integral is the number of events to expect. With `edges`, only the
    counts in those bins are fitted; the outer ones reach to the ends of the support.
    """

    model: Density
    support: Support
    extended: bool = False
    edges: Vector | None = None
    weights: Vector | None = None
    _latest: dict[bytes, Integral] = field(default_factory=dict, init=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)} | {"_latest": {}}

    @property
    def size(self) -> int:
        """How many independent numbers are fitted."""
        if self.edges is None:
            return len(self.y)
        return len(np.unique(self.domain.owners[self.domain.owners >= 0])) - (not self.extended)

    @property
    def is_divisible(self) -> bool:
        return False

    @property
    def arrays(self) -> list[Vector | None]:
        return [self.y, self.weights, self.edges, np.append(self.support, self.extended)]

    @cached_property
    def tally(self) -> Tally:
        return Tally.of(self.y) if self.weights is None else Tally(self.y, self.weights)

    @cached_property
    def domain(self) -> Domain:
        inner = np.zeros(0) if self.edges is None else self.edges[1:-1]
        return self.domain_of(np.concatenate([[-math.inf], inner, [math.inf]]))

    def domain_of(self, bins: Vector) -> Domain:
        """The support, cut into bins with these edges, which must span it."""
        ends = np.ravel(self.support)
        edges = np.union1d(ends, bins[(ends[0] < bins) & (bins < ends[-1])])
        inside = np.searchsorted(ends, edges[:-1], "right") % 2 == 1
        owners = np.where(inside, np.searchsorted(bins, edges[:-1], "right") - 1, -1)
        hints = self.tally.quantiles(_HINTS)
        domain = Domain(edges, owners, np.ones(len(bins) - 1, bool), hints, not self.extended)
        return replace(domain, occupied=self.counts_in(domain) > 0)

    def counts_in(self, domain: Domain) -> Vector:
        """An event on the upper end of a stretch of the support belongs to the bin below."""
        counts, owners = self.tally.counts_in(domain.edges), domain.owners
        owners = np.where(owners < 0, np.roll(owners, 1), owners)
        sums = np.bincount(owners[counts > 0], counts[counts > 0], len(domain.occupied))
        return np.asarray(sums, float)

    def integral(self, x: Vector) -> Integral:
        if (found := self._latest.get(key := x.tobytes())) is None:
            found = Integral(self.model, x, self.domain)
            self._latest.clear()
            self._latest[key] = found
        return found

    def expected(self, integral: Integral) -> float:
        """The number of events in the whole support."""
        return float(np.exp(integral.log_total)) if self.extended else self.tally.total

    def normalized(self, scores: Matrix, integral: Integral) -> Matrix:
        """Scores of the formula as those of the density, which is divided by its integral."""
        return scores if self.extended else scores - integral.mean_scores[:, None]

    def deviance(self, x: Vector, with_gradient: bool) -> tuple[float, Vector]:
        """−2·ln L, or the deviance of the bins, and its gradient if that is wanted."""
        integral, total = self.integral(x), self.tally.total
        if self.edges is None:
            logs, scores = self._sums_over_events(x, integral, with_gradient)
            constant = 2 * total * (1 - math.log(total)) * self.extended
        else:
            counts, occupied = self._counts, self.domain.occupied
            shares = integral.log_bins[occupied] - integral.log_total
            logs, constant = float(counts @ (shares - np.log(counts / total))), 0.0
            scores = (integral.bin_scores[:, occupied] - integral.mean_scores[:, None]) @ counts
        if self.extended:  # the Poisson likelihood of the number of events, less its greatest value
            excess = integral.log_total - math.log(total)
            logs -= total * (math.expm1(excess) - excess)
            scores -= total * math.expm1(excess) * integral.mean_scores
        return constant - 2 * logs, -2 * scores

    @cached_property
    def _counts(self) -> Vector:
        return self.counts_in(self.domain)[self.domain.occupied]

    def _sums_over_events(
        self, x: Vector, integral: Integral, with_scores: bool
    ) -> tuple[float, Vector]:
        sums, scores = list[float](), np.zeros(len(x))
        for first in range(0, len(self.tally.values), _BLOCK):
            block = slice(first, first + _BLOCK)
            logs = self.model.logs(x, self.tally.values[block], with_scores)
            if not (logs.signs * integral.sign).min() > 0:
                raise Undefined
            counts = self.tally.counts[block]
            sums.append(float((logs.values - integral.log_total) @ counts))
            if with_scores:
                scores += (logs.scores - integral.mean_scores[:, None]) @ counts
        if not math.isfinite(sum(sums)):
            raise Undefined
        return math.fsum(sums), scores

    def fisher(self, x: Vector) -> Matrix:
        """A with AᵀA the Fisher information. A parameter with no effect has a column of zeros."""
        integral = self.integral(x)
        if self.edges is None:
            masses, scores = integral.masses, integral.scores
        else:
            masses, scores = integral.shares, integral.bin_scores
        masses, scores = np.asarray(masses[masses > 0] / masses.sum()), scores[:, masses > 0]
        rows = (scores - (0.0 if self.extended else (scores @ masses)[:, None])) * np.sqrt(masses)
        sizes = np.abs(scores * np.sqrt(masses)).max(axis=1)
        rows[np.abs(rows).max(axis=1) < 1e-13 * sizes] = 0.0  # all that is left is rounding
        return np.asarray(math.sqrt(self.expected(integral)) * rows.T)

    def natural_bounds(self) -> dict[str, tuple[float, float]]:
        """An edge of the density cannot pass an event, and is most often best right at one."""
        found: dict[str, tuple[float, float]] = {}
        for edge in self.model.edges if self.edges is None else ():
            event, away = (self.y.min(), -math.inf) if edge.is_lower else (self.y.max(), math.inf)
            end = float(event if edge.is_included else np.nextafter(event, away))
            low, high = found.get(edge.parameter, (-math.inf, math.inf))
            narrowed = (low, min(high, end)) if edge.is_lower else (max(low, end), high)
            found[edge.parameter] = narrowed
        return found

    @cached_property
    def condensed(self) -> Self:
        """A few thousand weighted events, whose likelihood is very nearly that of them all."""
        if self.edges is not None or len(self.tally.values) <= 4 * _CELLS:
            return self
        small = self.tally.condensed(_CELLS)
        return replace(self._with_events(small.values), weights=small.counts)

    @cached_property
    def displayed(self) -> "Histogram":
        edges = self.edges
        if edges is None:
            edges = self.tally.even_edges(self.support[0][0], self.support[-1][1])
            beyond = np.nextafter(edges[-1], math.inf), math.inf
            domain = self.domain_of(np.concatenate([[-math.inf], edges[:-1], beyond]))
            bins = np.arange(1, len(edges))
        else:
            domain, bins = self.domain, np.arange(len(edges) - 1)
        shown = np.isin(bins, domain.owners)
        counts = self.counts_in(domain)[bins[shown]]
        unseen = round(self.tally.total - counts.sum())
        plain = self.plain(
            counts,
            None,
            likelihood=Poisson(),
            predictors=(((edges[:-1] + edges[1:]) / 2)[shown],),
            labels=("events per bin" + f" ({unseen:,} further out)" * (unseen > 0), self.labels[0]),
        )
        limits = np.array([edges[:-1], edges[1:]])[:, shown]
        return Histogram(**vars(plain), events=self, domain=domain, bins=bins[shown], limits=limits)

    def rows(self, which: slice | Indices) -> Self:
        return self._with_events(self.y[which])

    def simulated(self, x: Vector, random: np.random.Generator, scale: float) -> Self:
        """By inverting the distribution function, which a fine quadrature gives at its points."""
        low, high = self.tally.values[[0, -1]]
        hints = np.union1d(self.tally.quantiles(_FINE_HINTS), low + (high - low) * _FINE_HINTS)
        integral = Integral(self.model, x, replace(self.domain, hints=hints))
        order = np.flatnonzero(integral.masses)[np.argsort(integral.points[integral.masses > 0])]
        masses, count = integral.masses[order], self._drawn(self.expected(integral), random)
        below = np.cumsum(masses) - masses / 2
        events = np.interp(random.random(count), below, integral.points[order])
        return self._with_events(events[self.domain.owners_of(events) >= 0])

    def resampled(self, x: Vector, random: np.random.Generator) -> Self:
        return self.rows(random.integers(len(self.y), size=self._drawn(len(self.y), random)))

    def _drawn(self, expected: float, random: np.random.Generator) -> int:
        return max(int(random.poisson(expected)), 1) if self.extended else len(self.y)

    def _with_events(self, values: Vector) -> Self:
        return replace(self, y=values, predictors=(values,))


@dataclass(frozen=True, kw_only=True)
class Histogram(Term):
    """`y` has the counts of the `events` in some `bins` of the domain, with these `limits`.

    Far outliers are in further bins, one at each end, which are not shown.
    """

    events: Events
    domain: Domain
    bins: Indices
    limits: Matrix

    @property
    def is_divisible(self) -> bool:
        return False

    @property
    def counts(self) -> Vector:
        """In every bin of the domain."""
        return self.events.counts_in(self.domain)

    def expected(self, x: Vector) -> Vector:
        """In every bin of the domain."""
        integral = Integral(self.events.model, x, self.domain)
        return self.events.expected(integral) * integral.shares

    def deviations(self, x: Vector) -> Vector:
        try:
            return np.asarray(self.expected(x)[self.bins] - self.y)
        except Undefined:
            return np.full(len(self.y), math.nan)

    def linearized(self, x: Vector) -> tuple[Matrix, Factor]:
        events = self.events
        integral = Integral(events.model, x, self.domain)
        means = events.expected(integral) * integral.shares[self.bins]
        scores = events.normalized(integral.bin_scores[:, self.bins], integral)
        return np.vstack([scores * means, means - self.y]), 1.0

    def further_columns(self, x: Vector) -> list[tuple[str, Vector]]:
        return list(zip(("lower edge", "upper edge"), self.limits, strict=True))


def events_in(misfit: Misfit) -> list[Events]:
    """The terms of a fit of distributions; none for any other."""
    return [one for one in misfit.terms if isinstance(one, Events)]
