"""Difference quotients for a sparse Jacobian: columns that share no row move in the same call."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from merlin.engine.differencing.stencils import Nodes, Sampler, Stencils, slopes
from merlin.numerics.arrays import EPS, Indices, Mask, Matrix, Vector, norm
from merlin.numerics.box import Box
from merlin.numerics.linear.colouring import column_groups
from merlin.numerics.linear.forms import Sparse, norms_of_columns, with_entries

OnStray = Callable[[int, Sequence[int]], None]
"""Hears once of a row that changed with some columns, none of which the pattern gives it."""

_MOST_HALVINGS = 64  # calls spent on one group to find the columns that make it undefined
_STRAY = 1e-3  # of a call's change: more than this outside the pattern is no rounding error


class _Group(NamedTuple):
    """Columns that share no row. For each of their entries: its place, its row, and whose it is."""

    columns: Indices
    places: Indices
    rows: Indices
    owners: Indices


class GroupedStencils(Stencils):
    """The `entries` are one vector, in the order of the pattern's own."""

    def __init__(
        self, box: Box, sample: Sampler, pattern: Sparse, on_stray: OnStray | None = None
    ) -> None:
        super().__init__(box, sample)
        self.pattern, self._on_stray = pattern, on_stray
        self._by_column = with_entries(pattern, np.arange(pattern.nnz)).tocsc()
        self._counts = np.diff(self._by_column.indptr)
        colours = column_groups(pattern)
        by_colour = np.argsort(colours, kind="stable")
        self.groups = [*map(self._group, np.split(by_colour, np.cumsum(np.bincount(colours))[:-1]))]

    def norms(self, entries: Vector) -> Vector:
        return norms_of_columns(with_entries(self.pattern, entries))

    def merged(self, columns: Mask, entries: Vector, others: Vector) -> Vector:
        return np.where(columns[self.pattern.indices], entries, others)

    def responding(self, entries: Vector) -> Mask:
        return np.asarray(with_entries(self.pattern, np.abs(entries)).sum(axis=1) > 0)

    def _blank(self, n: int, outputs: int) -> Vector:
        return np.zeros(self.pattern.nnz)

    def _groups(self, wanted: Mask) -> list[_Group]:
        return [
            group if chosen.all() else self._group(group.columns[chosen])
            for group in self.groups
            if (chosen := wanted[group.columns]).any()
        ]

    def _parted(self, groups: list[_Group], columns: Mask) -> tuple[list[_Group], list[_Group]]:
        some = [group for group in groups if columns[group.columns].any()]
        return some, [group for group in groups if not columns[group.columns].any()]

    def _step_around(
        self, entries: Vector, x: Vector, centre: Vector, nodes: Nodes, groups: list[_Group]
    ) -> list[_Group]:
        """Try halves too: a group's columns may need to go different ways."""
        halvings = _MOST_HALVINGS * len(groups)
        while groups := super()._step_around(entries, x, centre, nodes, groups):
            divisible = (group.columns for group in groups if len(group.columns) > 1)
            halves = [half for columns in divisible for half in np.array_split(columns, 2)]
            groups = [*map(self._group, halves[: max(halvings, 0)])]
            halvings -= len(groups)
            groups = self._fill(entries, x, centre, nodes.best, groups)
        return groups

    def _fill(
        self, entries: Vector, x: Vector, centre: Vector, nodes: Matrix, groups: list[_Group]
    ) -> list[_Group]:
        points = [self._moved(x, g.columns, row[g.columns]) for g in groups for row in nodes]
        answers, failed = iter(self._sample(points)), []
        for group in groups:
            rises = [value - centre for _ in nodes if (value := next(answers)) is not None]
            if len(rises) < len(nodes):
                failed.append(group)
                continue
            offsets = (nodes[:, group.columns] - x[group.columns]).take(group.owners, axis=1)
            entries[group.places] = slopes(offsets, [rise.take(group.rows) for rise in rises])
            self._watch_for_strays(rises[0], group, centre)
        return failed

    def _group(self, columns: Indices) -> _Group:
        by_column, counts = self._by_column, self._counts[columns]
        owners = np.repeat(np.arange(len(columns)), counts)
        shifts = by_column.indptr[columns] - np.cumsum(counts) + counts
        own = np.arange(len(owners)) + shifts[owners]
        return _Group(columns, by_column.data[own], by_column.indices[own].astype(np.intp), owners)

    def _watch_for_strays(self, rise: Vector, group: _Group, centre: Vector) -> None:
        if not self._on_stray or len(group.rows) == len(rise):
            return
        outside = np.abs(rise)
        outside[group.rows] = 0.0
        if norm(outside) > _STRAY * norm(rise) + 64 * EPS * norm(centre):
            self._on_stray(int(outside.argmax()), group.columns.tolist())
            self._on_stray = None
