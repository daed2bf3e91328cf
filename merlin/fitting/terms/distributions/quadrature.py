"""The integral of a density over each bin of a range, with its derivatives by the parameters.

A fit needs this at every step, to nearly full precision, and must never miss a narrow peak: that
would make the likelihood as large as it liked. So the range is cut at the density's landmarks and
halfway between them, and each piece is a ray, x = anchor + reach·exp(−t). In t, a peak of any width
at the anchor, a pole there and a tail towards infinity are all smooth and about one unit wide.
Panels of Gauss-Legendre points along t are then divided until the last coefficients of their
Legendre series are negligible. SciPy's routines take one function at a time, and no logarithms.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from merlin.errors import Undefined
from merlin.fitting.terms.distributions.density import Density
from merlin.numerics.arrays import EPS, Indices, Mask, Matrix, Vector

_ORDER = 20
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_LAST_TERMS = _ORDER * np.polynomial.legendre.legvander(_NODES, _ORDER - 1)[:, -2:]
_INWARD = np.array([0, 1.5, 3, 5, 8, 13, 22, 40, 100, 300.0])
_OUTWARD = -_INWARD[1:]  # as far as a square stays finite
_DEEP = 30.0  # the t beyond which a formula may overflow, or round to its pole
_TOLERANCE = 1e-8  # for the last coefficients; a smooth panel's error is about its square
_SCORE_TOLERANCE = 1e-6
_ROUGHEST = 1e-4  # the error with which an integral that will not settle is still used
_MOST_LEFT = 1e-7  # of the integral, in the last unit of t that is sampled
_PARTS = 4
_MOST_ROUNDS = 14
_MOST_PANELS = 3000  # in all, beyond the first
_ASIDE = 1e-13  # of a jump's position or the data's span: where its two sides are sampled
_LEAST_JUMP = 0.01  # of the mean density over the data
_LOWEST = -1e300


class NoIntegral(Undefined):
    """The message continues "the density ...". A range may help if it `needs_range`."""

    def __init__(self, message: str, needs_range: bool = False) -> None:
        super().__init__(message)
        self.needs_range = needs_range


@dataclass(frozen=True)
class Domain:
    """The stretch between edges k and k + 1 is in the bin `owners[k]`, or in none if that is −1.

    The outer edges may be infinite. `occupied` bins need all their digits, however little they
    hold. `hints` are quantiles of the data, in order. If `any_sign`, the formula may be negative
    throughout, which dividing by its integral undoes.
    """

    edges: Vector
    owners: Indices
    occupied: Mask
    hints: Vector
    any_sign: bool

    @property
    def median(self) -> float:
        return float(self.hints[len(self.hints) // 2])

    @property
    def span(self) -> float:
        return float(self.hints[-1] - self.hints[0]) or abs(float(self.hints[0])) or 1.0

    def owners_of(self, points: Vector, from_below: Mask | bool = False) -> Indices:
        """A point on an edge is in the stretch above it, unless it is approached from below."""
        stretch = np.searchsorted(self.edges, points, "right") - 1
        stretch -= from_below & (self.edges[stretch] == points)
        return self.owners[np.clip(stretch, 0, len(self.owners) - 1)]


class _Panels(NamedTuple):
    anchor: Vector
    reach: Vector
    start: Vector
    end: Vector
    owner: Indices

    def divided(self, which: Mask) -> "_Panels":
        cuts = np.linspace(self.start[which], self.end[which], _PARTS + 1, axis=1)
        rows, start, end = np.flatnonzero(which).repeat(_PARTS), cuts[:, :-1], cuts[:, 1:]
        return _Panels(
            self.anchor[rows], self.reach[rows], start.ravel(), end.ravel(), self.owner[rows]
        )


class _Sampled(NamedTuple):
    """A row for each panel. The masses at its nodes are in units of exp(scale)."""

    owner: Indices
    scale: Vector
    masses: Matrix
    points: Matrix
    negative: Mask
    scores: np.ndarray


class Integral:
    """Where the formula times `sign` is negative, the density is taken as zero.

    `log_bins` has the logarithm of each bin's integral, and `bin_scores` a column of its
    derivatives. `log_total` and `mean_scores` are the same for the whole range. `jumps` marks the
    parameters that move a discontinuity.
    """

    def __init__(self, density: Density, x: Vector, domain: Domain) -> None:
        self._density, self._x, self._domain = density, x, domain
        with np.errstate(all="ignore"):
            self.sign = 1.0
            if domain.any_sign and (density.logs(x, domain.hints).signs < 0).all():
                self.sign = -1.0
            self._sampled = sampled = self._converged(self._first_panels())
            self.log_bins = _log_sums(sampled, len(domain.occupied))
            self.log_total = float(np.logaddexp.reduce(self.log_bins))
            if not self.log_total > _LOWEST / 2:
                raise NoIntegral("is nowhere above zero")
            shares = np.exp(sampled.scale - np.maximum(self.log_bins, _LOWEST)[sampled.owner])
            shares[~np.isfinite(shares)] = 0.0
            sums = np.einsum("pk,pjk->jp", sampled.masses, sampled.scores) * shares
            count = len(self.log_bins)
            by_bin = [np.bincount(sampled.owner, row, count) for row in sums]
            self.bin_scores: Matrix = np.array(by_bin, float)
            self.jumps = np.zeros(len(x), bool)
            self._add_jumps()
            self.shares: Vector = np.exp(self.log_bins - self.log_total)
            self.mean_scores: Vector = self.bin_scores @ self.shares / self.shares.sum()
            if not np.abs(self.mean_scores * x).max() < 1e100:  # a term is just switched off
                raise NoIntegral("has no finite integral", needs_range=True)

    @property
    def points(self) -> Vector:
        return self._sampled.points.ravel()

    @cached_property
    def masses(self) -> Vector:
        """The share of the integral at each of the `points`."""
        sampled = self._sampled
        with np.errstate(all="ignore"):
            found = sampled.masses * np.exp(sampled.scale - self.log_total)[:, None]
        return np.where(sampled.masses > 0, found, 0.0).ravel()

    @property
    def scores(self) -> Matrix:
        return self._sampled.scores.transpose(1, 0, 2).reshape(len(self._x), -1)

    @property
    def negative_points(self) -> Vector:
        return self._sampled.points[self._sampled.negative]

    def _first_panels(self) -> _Panels:
        domain = self._domain
        low, high = domain.edges[[0, -1]]
        marks = np.concatenate([self._density.landmarks(self._x), (low, domain.median, high)])
        marks = np.unique(marks[(low <= marks) & (marks <= high) & (np.abs(marks) < 1e150)])
        halves = np.diff(marks) / 2
        # Each mark has a ray to its left and one to its right. An outer one may have no length.
        outer = [domain.span * math.isinf(end) for end in (low, high)]
        reach = np.concatenate([[outer[0]], np.repeat(halves, 2), [outer[1]]])
        reach[::2] *= -1
        anchor = np.repeat(marks, 2)
        cuts = np.concatenate([domain.edges[1:-1], domain.hints])
        at = np.searchsorted(marks[:-1] + halves, cuts)
        rays = [2 * at + (cuts > marks[at]), np.repeat(np.arange(len(reach)), len(_INWARD))]
        times = [np.log(reach[rays[0]] / (cuts - marks[at])), np.tile(_INWARD, len(reach))]
        for ray in np.array([0, len(reach) - 1])[np.isinf([low, high])]:
            rays.append(np.full(len(_OUTWARD), ray))
            times.append(_OUTWARD)
        ray, t = np.concatenate(rays), np.concatenate(times)
        order = np.lexsort((t, ray))
        order = order[np.isfinite(t[order]) & (reach[ray[order]] != 0)]
        ray, t = ray[order], t[order]
        paired = (ray[1:] == ray[:-1]) & (t[1:] > t[:-1])
        ray, start, end = ray[1:][paired], t[:-1][paired], t[1:][paired]
        middles = anchor[ray] + reach[ray] * np.exp(-(start + end) / 2)
        owner = domain.owners_of(middles, reach[ray] < 0)
        kept = owner >= 0
        return _Panels(anchor[ray[kept]], reach[ray[kept]], start[kept], end[kept], owner[kept])

    def _converged(self, panels: _Panels) -> _Sampled:
        done: list[_Sampled] = []
        occupied = self._domain.occupied
        settled, spare = np.full(len(occupied), -math.inf), _MOST_PANELS
        for turn in range(_MOST_ROUNDS):
            sampled, rounding = self._sample(panels, is_first=not turn)
            bins = np.logaddexp(settled, _log_sums(sampled, len(occupied)))
            total = np.logaddexp.reduce(bins)
            weight = np.exp(sampled.scale - np.where(occupied, bins, total)[panels.owner])
            errors = _roughness(sampled.masses, rounding) * weight
            rough = errors > _TOLERANCE
            # A term with a coefficient of zero shows only in the scores.
            slopes = sampled.scores * sampled.masses[:, None]
            share = np.nan_to_num(np.exp(sampled.scale - total), posinf=0.0)[:, None]
            if not turn:
                sizes = (np.abs(slopes).sum(axis=2) * share).sum(axis=0)
            unsure = _roughness(slopes, rounding[:, None]) * share > _SCORE_TOLERANCE * sizes
            rough |= unsure.any(axis=1)
            if not rough.any() or (spare := spare - _PARTS * int(rough.sum())) < 0:
                break
            if turn < _MOST_ROUNDS - 1:
                done.append(_Sampled(*(part[~rough] for part in sampled)))
                settled = np.logaddexp(settled, _log_sums(done[-1], len(occupied)))
                panels = panels.divided(rough)
        if errors[rough].sum() > _ROUGHEST:
            raise NoIntegral("varies too quickly to be integrated", needs_range=True)
        return _Sampled(*map(np.concatenate, zip(*done, sampled, strict=True)))

    def _sample(self, panels: _Panels, is_first: bool) -> tuple[_Sampled, Vector]:
        """The panels at their nodes, and the relative rounding error of each."""
        half = (panels.end - panels.start) / 2
        t = (panels.start + half)[:, None] + half[:, None] * _NODES
        anchors, offsets = panels.anchor[:, None], panels.reach[:, None] * np.exp(-t)
        logs, signs, scores = self._density.logs_beside(self._x, anchors, offsets)
        points, values = anchors + offsets, logs + (np.log(np.abs(panels.reach))[:, None] - t)
        if (undefined := ~(values < math.inf)).any():
            values[undefined] = -math.inf
            gaps = points[undefined & (np.abs(t) < _DEEP) & (points != anchors)]
            _require_values(gaps, points[~undefined], values[~undefined], self._domain)
        if is_first:
            _require_finite_integral(values, t, panels)
        negative = (signs * self.sign < 0) & (values > -math.inf)
        values[negative] = -math.inf
        top = np.maximum(values.max(axis=1), _LOWEST)
        masses = np.exp(values - top[:, None]) * _WEIGHTS
        rounding = 4 * EPS * np.abs(top)
        if self._density.rounds_positions:
            widths = np.abs(offsets[:, 0] - offsets[:, -1])
            rounding += np.minimum(EPS * np.abs(panels.anchor) / widths, _ROUGHEST / _ORDER)
        scale, scores = top + np.log(half), scores.transpose(1, 0, 2)
        return _Sampled(panels.owner, scale, masses, points, negative, scores), rounding

    def _add_jumps(self) -> None:
        """Leibniz's rule: a jump that moves takes area from one side and gives it to the other."""
        domain, jumps = self._domain, self._density.jumps(self._x)
        for row in jumps[np.unique(jumps[:, 0], return_index=True)[1]] if len(jumps) else ():
            if not domain.edges[0] < row[0] < domain.edges[-1]:
                continue
            sides = np.array([-1.0, 1.0])
            points = row[0] + sides * _ASIDE * max(abs(row[0]), domain.span)
            logs, signs, _ = self._density.logs(self._x, points)
            owners = domain.owners_of(points)
            heights = np.nan_to_num(np.exp(logs - self.log_bins[owners]), posinf=0.0)
            heights[signs * self.sign <= 0] = 0.0
            if abs(heights[1] - heights[0]) * domain.span > _LEAST_JUMP:
                self.jumps |= row[1:] != 0
            for owner, change in zip(owners, -sides * heights, strict=True):
                self.bin_scores[:, owner] += change * row[1:] * (owner >= 0)


def _log_sums(sampled: _Sampled, bins: int) -> Vector:
    found = np.full(bins, -math.inf)
    np.logaddexp.at(found, sampled.owner, sampled.scale + np.log(sampled.masses.sum(axis=1)))
    return found


def _roughness(masses: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """The size of each panel's last two Legendre coefficients, beyond what rounding explains."""
    last = np.abs(masses @ _LAST_TERMS).sum(axis=-1)
    return np.asarray(last - _ORDER * rounding * np.abs(masses).sum(axis=-1))


def _require_values(gaps: Vector, points: Vector, logs: Vector, domain: Domain) -> None:
    """A formula may overflow in a tail, as a Bessel function does, once that has died away."""
    for side in (-1, 1):
        if len(own := gaps[side * (gaps - domain.median) >= 0]):
            nearest = own[np.argmin(side * own)]
            before = side * (points - nearest) < 0
            last = logs[before][np.argmax(side * points[before])] if before.any() else math.inf
            if not -math.inf < last < logs.max(initial=-math.inf) + math.log(EPS):
                raise NoIntegral(f"has no value at {nearest:.6g}", needs_range=True)


def _require_finite_integral(values: Matrix, t: Matrix, panels: _Panels) -> None:
    """The integrand must be small and falling where a ray ends, or where its formula gives out."""
    logs, times = values.ravel(), t.ravel()
    known = logs > -math.inf
    joined = known[1:] & known[:-1] & (times[1:] > times[:-1])
    inner = (times > _DEEP) & ~np.append(joined, False)
    outer = (times < -_DEEP) & ~np.append(False, joined)
    before = np.where(inner, np.roll(logs, 1), np.roll(logs, -1))
    lasts = (logs - logs.max() > math.log(_MOST_LEFT)) | (
        (np.abs(times) > _INWARD[-2]) & (logs - before > -_TOLERANCE)
    )
    for k in np.flatnonzero((inner | outer) & lasts):
        anchor, reach = panels.anchor[k // _ORDER], panels.reach[k // _ORDER]
        place = f"near {anchor:.6g}" if inner[k] else f"towards {'-' * int(reach < 0)}infinity"
        raise NoIntegral(f"has no finite integral {place}", needs_range=True)
