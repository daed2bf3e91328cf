"""Groups of columns that share no row, so that one call gives them all."""

from itertools import groupby, pairwise

import numpy as np

from merlin.numerics.arrays import Indices
from merlin.numerics.linear.forms import Sparse
from merlin.numerics.linear.normal_matrix import distinct_rows

_LONG_ROW = 1024  # entries; a row's set of groups takes a bit for each


def column_groups(pattern: Sparse) -> Indices:
    """Each column in turn joins the first group that has none of its rows.

    The natural order gives the fewest groups possible for a band, and for repeated blocks.
    """
    pattern = distinct_rows(pattern)
    # The columns of a long row need a group each in any case.
    alone = np.zeros(pattern.shape[1], bool)
    alone[pattern[np.flatnonzero(np.diff(pattern.indptr) > _LONG_ROW)].indices] = True
    by_column = pattern.tocsc()[:, np.flatnonzero(~alone)] if alone.any() else pattern.tocsc()
    entries, groups_in = by_column.indices.tolist(), [0] * pattern.shape[0]
    chosen = []
    columns = (entries[first:last] for first, last in pairwise(by_column.indptr.tolist()))
    for rows, alike in groupby(columns):  # the columns of a block have the same rows
        taken = new = 0
        for row in rows:
            taken |= groups_in[row]
        for _ in alike:
            bit = ~taken & (taken + 1)  # the lowest that is clear
            if rows:  # empty columns are all alike, and yet share no row
                taken, new = taken | bit, new | bit
            chosen.append(bit.bit_length() - 1)
        for row in rows:
            groups_in[row] |= new
    groups = np.empty(len(alone), np.intp)
    groups[~alone] = chosen
    groups[alone] = max(chosen, default=-1) + 1 + np.arange(alone.sum())
    return groups
