"""Difference quotients for a sparse Jacobian: columns that share no row move in the same call."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from merlin.engine.stencils import BATCH_NUMBERS, PATTERNS
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, norm
from merlin.numerics.box import Box
from merlin.numerics.linear.colouring import column_groups
from merlin.numerics.linear.forms import Indices, Sparse, norms_of_columns, with_entries

Residuals = Callable[[Sequence[Vector]], Sequence[Vector | None]]
OnStray = Callable[[int, Sequence[int]], None]
"""Hears once of a row that changed with some columns, none of which the pattern gives it."""

_MOST_HALVINGS = 64  # calls spent on one group to find the columns that make it undefined
_STRAY = 1e-3  # of a call's change: more than this outside the pattern is no rounding error


class _Columns(NamedTuple):
    """Some that share no row. For each of their entries: its place, its row, and whose it is."""

    indices: Indices
    places: Indices
    rows: Indices
    owners: Indices


class GroupedStencils:
    """Quotients come as one vector of entries, in the order of the pattern's own."""

    def __init__(
        self, pattern: Sparse, box: Box, sample: Residuals, on_stray: OnStray | None
    ) -> None:
        self.pattern, self._box, self._sample = pattern, box, sample
        groups = column_groups(pattern)
        by_group = np.argsort(groups, kind="stable")
        self.groups = np.split(by_group, np.cumsum(np.bincount(groups))[:-1])
        self._by_column = with_entries(pattern, np.arange(pattern.nnz)).tocsc()
        self._counts, self._on_stray = np.diff(self._by_column.indptr), on_stray
        self._whole_groups = [self._columns(group) for group in self.groups]

    def norms(self, entries: Vector) -> Vector:
        return norms_of_columns(with_entries(self.pattern, entries))

    def merged(self, columns: Mask, entries: Vector, others: Vector) -> Vector:
        return np.where(columns[self.pattern.indices], entries, others)

    def quotients(
        self, x: Vector, centre: Vector, steps: Vector, points: int, wanted: Mask
    ) -> Vector:
        """The wanted columns, and zeros for the rest and where no stencil is defined."""
        entries = np.zeros(self.pattern.nnz)
        pending = [
            group if chosen.all() else self._columns(group.indices[chosen])
            for group in self._whole_groups
            if (chosen := wanted[group.indices]).any()
        ]
        stencils = _Stencils(self._box, x, steps, points)
        size = max(1, BATCH_NUMBERS // (points * (len(x) + len(centre))))
        for first in range(0, len(pending), size):
            failed = self._fill(entries, x, centre, stencils.best, pending[first : first + size])
            for columns in failed:
                self._step_around(entries, x, centre, stencils, columns)
        return entries

    def _step_around(
        self, entries: Vector, x: Vector, centre: Vector, stencils: "_Stencils", columns: _Columns
    ) -> None:
        """Try the other stencils, and then halves: columns may need to go different ways."""
        sets, halvings = [columns], 0
        while sets:
            for nodes in stencils.others():
                sets = self._fill(entries, x, centre, nodes, sets)
            divisible = (some.indices for some in sets if len(some.indices) > 1)
            halves = [half for indices in divisible for half in np.array_split(indices, 2)]
            sets = [*map(self._columns, halves[: max(_MOST_HALVINGS - halvings, 0)])]
            halvings += len(sets)
            sets = self._fill(entries, x, centre, stencils.best, sets)

    def _fill(
        self, entries: Vector, x: Vector, centre: Vector, nodes: Matrix, sets: list[_Columns]
    ) -> list[_Columns]:
        """Differentiate each set of columns at once, and return the sets that were undefined."""
        points = [_moved(x, some.indices, row) for some in sets for row in nodes]
        answers = iter(self._sample(points))
        failed = []
        for some in sets:
            rises = [value - centre for _ in nodes if (value := next(answers)) is not None]
            if len(rises) < len(nodes):
                failed.append(some)
                continue
            weights = _weights(nodes[:, some.indices] - x[some.indices])
            terms = zip(weights, rises, strict=True)
            entries[some.places] = sum(w.take(some.owners) * r.take(some.rows) for w, r in terms)
            self._watch_for_strays(rises[0], some, centre)
        return failed

    def _columns(self, indices: Indices) -> _Columns:
        by_column, counts = self._by_column, self._counts[indices]
        owners = np.repeat(np.arange(len(indices)), counts)
        shifts = by_column.indptr[indices] - np.cumsum(counts) + counts
        own = np.arange(len(owners)) + shifts[owners]
        return _Columns(
            indices, by_column.data[own], by_column.indices[own].astype(np.intp), owners
        )

    def _watch_for_strays(self, rise: Vector, some: _Columns, centre: Vector) -> None:
        if not self._on_stray or len(some.rows) == len(rise):
            return
        outside = np.abs(rise)
        outside[some.rows] = 0.0
        if norm(outside) > _STRAY * norm(rise) + 64 * EPS * norm(centre):
            self._on_stray(int(outside.argmax()), some.indices.tolist())
            self._on_stray = None


class _Stencils:
    """Values for all the parameters to take, a row for each point, as `stencils` would choose."""

    def __init__(self, box: Box, x: Vector, steps: Vector, points: int) -> None:
        self._box, self._x, self._patterns = box, x, np.array(PATTERNS[points])
        steps = np.maximum(steps, 4 * EPS * np.abs(x))
        self._steps = np.minimum(steps, np.maximum(box.upper - x, x - box.lower) / points)
        self.best = self._first_inside(self._patterns, 1 - 4 * EPS)

    def others(self) -> Iterator[Matrix]:
        for share, first in ((1 - 4 * EPS, 1), (1 / 1024, 0)):
            for k in range(first, len(self._patterns)):
                yield self._first_inside(np.roll(self._patterns, -k, axis=0), share)

    def _first_inside(self, patterns: NDArray[np.int_], share: float) -> Matrix:
        box, x = self._box, self._x
        nodes = x + patterns[0][:, None] * (share * self._steps)
        for pattern in patterns[1:] if box.bounded else ():
            inside = ((box.lower <= nodes) & (nodes <= box.upper)).all(axis=0)
            nodes = np.where(inside, nodes, x + pattern[:, None] * (share * self._steps))
        return box.clip(nodes)


def _moved(x: Vector, columns: Indices, values: Vector) -> Vector:
    point = x.copy()
    point[columns] = values[columns]
    return point


def _weights(offsets: Matrix) -> Matrix:
    """What each rise counts for in the slope; nothing where the offsets are lost in rounding."""
    weights = 1 / offsets
    if len(offsets) == 2:
        weights *= offsets[::-1] / (offsets[::-1] - offsets)
    return np.where(np.isfinite(weights).all(axis=0), weights, 0.0)
