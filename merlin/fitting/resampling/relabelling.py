"""Undoing the symmetries of a model in its draws: exchanged components, and turned signs.

Two peaks may change places without changing the fit, and intervals would then span both. The
formula and the names only suggest such changes; one is made if it leaves f as it was.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from merlin.fitting.resampling.minimum import Minimum
from merlin.fitting.starts.symmetry import like_terms
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Mask, Matrix, Vector

_SAME = 1e-9  # of f
_OFTEN = 0.01  # of the draws
_GAP = 3.0  # between two clusters of draws, in interquartile ranges of the wider one

Pairs = tuple[tuple[str, str], ...]


class _Change(NamedTuple):
    """x[targets] = offsets + signs·x[sources]."""

    targets: list[int]
    sources: list[int]
    signs: Vector | float = 1.0
    offsets: Vector | float = 0.0


class Relabelling:
    """Brings each draw as near to the fit as the symmetries allow, in units of the `errors`."""

    def __init__(self, minimum: Minimum, errors: Vector, unit: float) -> None:
        self._minimum, self._unit = minimum, unit
        self._weights = np.divide(1, errors, np.zeros(len(errors)), where=errors > 0)
        self._changes = list(_candidates(minimum))
        self._exchanged = np.zeros(len(errors), bool)

    def apply(self, points: Matrix) -> Mask:
        """Change the points in place, and say in which of them components were exchanged."""
        exchanged, moved = np.zeros(len(points), bool), True
        while moved:
            moved = False
            for change in list(self._changes):
                rows = self._make(change, points)
                moved |= bool(rows)
                if rows and len(change.targets) > 1:
                    exchanged[rows] = self._exchanged[change.targets] = True
        return exchanged

    def warnings(self, share: float) -> list[str]:
        """`share` is that of the draws with exchanged components."""
        if share <= _OFTEN:
            return []
        return [
            f"components changed places in {share:.0%} of the draws "
            f"({self._minimum.named(self._exchanged)}) and were put back; the data hardly tell "
            "them apart, so trust only quantities that do not depend on their order"
        ]

    def _make(self, change: _Change, points: Matrix) -> list[int]:
        minimum, own = self._minimum, change.targets
        new = change.offsets + change.signs * points[:, change.sources]
        before, after = (
            np.sum(((values - minimum.table.values[own]) * self._weights[own]) ** 2, axis=1)
            for values in (points[:, own], new)
        )
        made = []
        for row in np.flatnonzero(after < before * (1 - _SAME)).tolist():
            other = points[[row]]
            other[0, own] = new[row]
            other = minimum.settled(other)
            if not (minimum.table.contains(other)[0] and self._is_feasible(other[0], points[row])):
                continue
            f, again = minimum.value(points[row]), minimum.value(other[0])
            if not math.isclose(f, again, rel_tol=_SAME, abs_tol=_SAME * self._unit):
                self._changes = [one for one in self._changes if one is not change]
                break
            points[row] = other[0]
            made.append(row)
        return made

    def _is_feasible(self, new: Vector, old: Vector) -> bool:
        if not (minimum := self._minimum).constraints:
            return True
        before, after = (minimum.rows(x)[minimum.layout.equality] for x in (old, new))
        return minimum.keeps_inequalities(new) and np.allclose(before, after, 1e-9, 1e-12)


def _candidates(minimum: Minimum) -> Iterator[_Change]:
    misfit, table = minimum.misfit, minimum.table
    yield from (_Change([i], [i], -1.0) for i in np.flatnonzero(table.free).tolist())
    everywhere = defaultdict[Pairs, dict[int, int]](dict)
    for one, places in zip(misfit.terms, misfit.places, strict=True):
        own = zip(one.parameters, places.tolist(), strict=True)
        index = {name: i for name, i in own if table.free[i]}
        exchanges = dict.fromkeys(_exchanges(one, list(index)))
        for pairs in exchanges:
            swap = {index[a]: index[b] for pair in pairs for a, b in (pair, pair[::-1])}
            everywhere[pairs] |= swap
            yield _Change([*swap], [*swap.values()])
            for i in index.values() if len(exchanges) <= 2 else ():
                if i not in swap and 0 < table.values[i] < 1:  # the p of p·f + (1 − p)·g
                    last = np.eye(len(swap) + 1)[-1]
                    yield _Change([*swap, i], [*swap.values(), i], 1 - 2 * last, last)
    if misfit.parameters.shared.any():
        yield from (_Change([*swap], [*swap.values()]) for swap in everywhere.values())


def _exchanges(term: Term, free: Sequence[str]) -> Iterator[Pairs]:
    """Between like terms of a formula, and between names that differ only in a final number."""
    if graph := term.model.graph:
        for group in like_terms(graph, free):
            pairs = (tuple(sorted(zip(*both, strict=True))) for both in combinations(group, 2))
            yield from filter(None, pairs)
    numbered = defaultdict[str, dict[str, str]](dict)
    for name in free:
        if match := re.fullmatch(r"(.*?)(\d+)", name):
            numbered[match[2]][match[1]] = name
    for first, second in combinations(numbered.values(), 2):
        if common := first.keys() & second.keys():
            yield tuple(sorted((first[stem], second[stem]) for stem in common))


def clustered(points: Matrix) -> Mask:
    """The columns whose values fall into clusters that lie far apart, as from several minima."""
    ordered, few = np.sort(points, axis=0), max(math.ceil(2 * _OFTEN * len(points)), 5)
    found = np.zeros(points.shape[1], bool)
    for j, column in enumerate(ordered.T if len(points) >= 4 * few else ()):
        gaps = np.diff(column[few - 1 : len(column) - few + 1])
        below, above = np.split(column, [few + int(gaps.argmax())])
        widths = [np.ptp(np.quantile(part, [0.25, 0.75])) for part in (below, above)]
        found[j] = min(widths) > 0 and gaps.max() > _GAP * max(widths)
    return found
