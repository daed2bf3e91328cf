"""Difference quotients that stay inside the bounds and step around undefined points.

Columns are differenced in groups that move in the same call. Here each is a group of its own;
`sparse/grouped_stencils.py` joins those that share no row.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from typing import Any, Self

import numpy as np

from merlin.errors import UserCodeError
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, column_norms
from merlin.numerics.box import Box

Sampler = Callable[[Sequence[Vector]], Sequence[Any]]
"""Gives a number or an array for each point, or None where it is undefined."""

_BATCH_NUMBERS = 1 << 21  # bounds a batch's memory, however many parameters there are
_SHORTER = 1 / 1024  # of the step, for a last try between undefined points
_PATTERNS = {  # by the number of new points: centred first, then to either side
    1: np.array([(1,), (-1,)]),
    2: np.array([(1, -1), (1, 2), (-1, -2)]),
    6: np.array([(1, -1, 2, -2, 3, -3), (1, 2, 3, 4, 5, 6), (-1, -2, -3, -4, -5, -6)]),
}


class Stencils:
    """Quotients come as `entries`: here a matrix with a row for each parameter."""

    def __init__(self, box: Box, sample: Sampler) -> None:
        self._box, self._sample = box, sample
        self.weights: Vector | None = None
        """What each output counts for in the norms, if they have different units."""

    def quotients(
        self, x: Vector, centre: Vector, steps: Vector, points: int, wanted: Mask
    ) -> Matrix:
        """The wanted columns, and zeros for the rest and where no stencil is defined."""
        entries, groups = self._blank(len(x), len(centre)), self._groups(wanted)
        nodes = Nodes(self._box, x, steps, points)
        size = max(1, _BATCH_NUMBERS // (points * (len(x) + len(centre))))
        for first in range(0, len(groups), size):
            if failed := self._fill(entries, x, centre, nodes.best, groups[first : first + size]):
                self._step_around(entries, x, centre, nodes, failed)
        return entries

    def norms(self, entries: Matrix) -> Vector:
        """Of each column of the Jacobian."""
        if self.weights is not None:
            entries = entries * self.weights
        return np.abs(entries[:, 0]) if entries.shape[1] == 1 else column_norms(entries.T)

    def merged(self, columns: Mask, entries: Matrix, others: Matrix) -> Matrix:
        return np.where(columns[:, None], entries, others)

    def responding(self, entries: Matrix) -> Mask:
        """The outputs that changed with any parameter."""
        return np.asarray(entries.any(axis=0))

    def lenient(self) -> Self:
        """For trial steps, which may leave the domain of f: any exception means undefined."""
        other = copy(self)
        other._sample = lambda points: [self._leniently(x) for x in points]
        return other

    def _leniently(self, x: Vector) -> Any:
        with suppress(UserCodeError):
            return self._sample([x])[0]
        return None

    def _blank(self, n: int, outputs: int) -> Matrix:
        return np.zeros((n, outputs))

    def _groups(self, wanted: Mask) -> list[Any]:
        return list(np.flatnonzero(wanted).tolist())

    def _step_around(
        self, entries: Matrix, x: Vector, centre: Vector, nodes: "Nodes", groups: list[Any]
    ) -> list[Any]:
        """Try the other stencils, and return the groups for which none is defined."""
        tried = [nodes.best]
        for other in nodes.others():
            is_new = np.all([(other != earlier).any(axis=0) for earlier in tried], axis=0)
            new, old = self._parted(groups, is_new)
            groups = old + self._fill(entries, x, centre, other, new)
            tried.append(other)
        return groups

    def _parted(self, groups: list[Any], columns: Mask) -> tuple[list[Any], list[Any]]:
        """The groups that have some of these columns, and the others."""
        return [i for i in groups if columns[i]], [i for i in groups if not columns[i]]

    def _fill(
        self, entries: Matrix, x: Vector, centre: Vector, nodes: Matrix, groups: list[Any]
    ) -> list[Any]:
        """Differentiate each group, and return those that were undefined."""
        own, count = nodes[:, groups], len(nodes)
        answers = self._sample(
            [self._moved(x, i, t) for i, ts in zip(groups, own.T.tolist(), strict=True) for t in ts]
        )
        failed = {groups[k // count] for k, answer in enumerate(answers) if answer is None}
        if failed:
            answers = [np.reshape(centre if a is None else a, -1) for a in answers]
        rises = np.reshape(answers, (len(groups), count, len(centre))) - centre
        entries[groups] = slopes((own - x[groups])[:, :, None], rises.transpose(1, 0, 2))
        entries[[*failed]] = 0.0
        return sorted(failed)

    def _moved(self, x: Vector, index: Any, value: Any) -> Vector:
        point = x.copy()
        point[index] = value
        return point


class Nodes:
    """Values for all the parameters to take: a row for each point of a stencil."""

    def __init__(self, box: Box, x: Vector, steps: Vector, points: int) -> None:
        self._box, self._x, self._patterns = box, x, _PATTERNS[points]
        steps = np.maximum(steps, 4 * EPS * np.abs(x))
        if box.bounded:
            steps = np.minimum(steps, np.maximum(box.upper - x, x - box.lower) / points)
        self._steps = steps * (1 - 4 * EPS)
        self.best = self._first_inside(self._patterns, self._steps)

    def others(self) -> Iterator[Matrix]:
        for steps, first in ((self._steps, 1), (_SHORTER * self._steps, 0)):
            for k in range(first, len(self._patterns)):
                yield self._first_inside(np.roll(self._patterns, -k, axis=0), steps)

    def _first_inside(self, patterns: Any, steps: Vector) -> Matrix:
        box, x = self._box, self._x
        nodes = x + patterns[0][:, None] * steps
        for pattern in patterns[1:] if box.bounded else ():
            if (inside := ((box.lower <= nodes) & (nodes <= box.upper)).all(axis=0)).all():
                break
            nodes = np.where(inside, nodes, x + pattern[:, None] * steps)
        return box.clip(nodes)


def slopes(offsets: Any, rises: Any) -> Any:
    """The derivative at 0 of the polynomial through (0, 0) and each (offset, rise).

    It is zero where the offsets are lost in rounding.
    """
    total: Any = 0.0
    for k, (t, rise) in enumerate(zip(offsets, rises, strict=True)):
        others = (other / (other - t) for j, other in enumerate(offsets) if j != k)
        total = total + rise / t * math.prod(others) if len(offsets) > 1 else rise / t
    return total if np.isfinite(total).all() else np.where(np.isfinite(total), total, 0.0)
