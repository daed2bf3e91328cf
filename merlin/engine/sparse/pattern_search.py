"""Finding where a Jacobian is not zero, in a number of calls that grows with log n for a band.

An output that does not depend on a parameter stays the same to the bit when that moves. So the
parameters are moved in blocks, and each block to which an output responds is split. As in grouped
differences, blocks that share no output move in one call.
"""

import math
from typing import NamedTuple

import numpy as np

from merlin.engine.differencing.stencils import Sampler
from merlin.numerics.arrays import Indices, Mask, Vector
from merlin.numerics.box import Box
from merlin.numerics.linear.colouring import column_groups
from merlin.numerics.linear.forms import Sparse, rows_of_entries, sparse_matrix

_PARTS = 4  # into which a block is split
_SHORT = 24  # blocks: a row with no more is never long
_MOVE = 2.0**-12  # of the sizes: enough for a product of two such moves to outweigh rounding


class Pattern(NamedTuple):
    """`long` rows depend on so many parameters that the search has left them empty."""

    matrix: Sparse
    long: Mask


def most_in_row(columns: int) -> float:
    return max(_SHORT, 2 * math.sqrt(columns))


def find_pattern(sample: Sampler, x: Vector, sizes: Vector, box: Box) -> Pattern | None:
    """Near x, but not at it, where a start at zero may hide entries. None if undefined there."""
    random, n = np.random.default_rng(0), len(x)
    ahead, behind = box.upper - x, x - box.lower
    reach = np.minimum(_MOVE * sizes, np.maximum(ahead, behind) / 4)
    first, second = random.uniform(0.5, 1, (2, n)) * reach * np.where(ahead >= behind, 1, -1)
    base, moved = x + first, x + first + second
    if (centre := sample([base])[0]) is None:
        return None
    rows, long = np.arange(len(centre)), np.zeros(len(centre), bool)
    blocks, width = np.zeros_like(rows), _PARTS ** math.ceil(math.log(n, _PARTS) + 1e-9)
    while width > 1 and len(rows):
        width //= _PARTS
        count = -(-n // width)
        rows, blocks = rows.repeat(_PARTS), (_PARTS * blocks[:, None] + range(_PARTS)).ravel()
        rows, blocks = rows[blocks < count], blocks[blocks < count]
        groups = column_groups(pattern_at(rows, blocks, (len(centre), count)))
        of_parameters, of_entries = groups.repeat(width)[:n], groups[blocks]
        responds = np.ones(len(rows), bool)
        for group in range(groups.max() + 1):
            if (there := sample([np.where(of_parameters == group, moved, base)])[0]) is not None:
                own = np.flatnonzero(of_entries == group)
                responds[own] = there[rows[own]] != centre[rows[own]]
        long |= np.bincount(rows[responds], minlength=len(centre)) > most_in_row(count)
        responds &= ~long[rows]
        rows, blocks = rows[responds], blocks[responds]
    return Pattern(pattern_at(rows, blocks, (len(centre), n)), long)


def pattern_at(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Sparse:
    """It has an entry at each of these places, which may repeat."""
    return sparse_matrix((np.ones(len(rows)), (rows, columns)), shape)


def with_full_rows(pattern: Pattern) -> Sparse:
    (matrix, long), n = pattern, pattern.matrix.shape[1]
    rows = np.r_[rows_of_entries(matrix), np.flatnonzero(long).repeat(n)]
    return pattern_at(
        rows, np.r_[matrix.indices, np.tile(range(n), long.sum())].astype(int), matrix.shape
    )
