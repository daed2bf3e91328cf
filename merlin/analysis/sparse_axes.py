"""The axes of a large problem's covariance, without any matrix of size n².

Both functions take a Jacobian with unit columns, and give `firm` and `flat` as its singular values
would: firm·firmᵀ is the covariance, but for the directions in `flat`, which the data leave open.
"""

from typing import Any, NamedTuple

import numpy as np

from merlin.numerics.arrays import Indices, Mask, Matrix, Vector, norm
from merlin.numerics.linalg import eigen, singular_triplets, triangular_factor
from merlin.numerics.linear.forms import (
    AnyMatrix,
    Sparse,
    norms_of_columns,
    on_top,
    sparse_matrix,
    with_column_factors,
    without_zeros,
)
from merlin.numerics.linear.inverse import NormalInverse
from merlin.numerics.linear.normal_matrix import block_starts

_LARGEST_BLOCK = 200  # parameters
_MOST_SHARED = 512
_MOST_FILL = 32  # numbers in the shared columns, once dense, for each entry of the Jacobian
# The weight of a constraint's row, and a singular value that unit columns alone cannot reach.
_HEAVY, _HELD, _ROUNDING = 1e6, 1e2, 1e-15


class Axes(NamedTuple):
    firm: AnyMatrix
    flat: AnyMatrix
    fall: float  # what a Gauss-Newton step would gain
    rank: int


def of_chosen(a: AnyMatrix, residuals: Vector, chosen: Indices, tolerance: float) -> Axes:
    """Right for the chosen parameters and their covariances with all others, at a solve each."""
    inverse, n = NormalInverse(a, max(tolerance, 1e-10)), a.shape[1]
    columns, flat = np.zeros((2, n, len(chosen)))
    for k, i in enumerate(chosen):
        columns[:, k], flat[:, k] = inverse.split(np.eye(1, n, i)[0])
    firm = np.zeros((n, 0))
    if len(chosen):
        values, vectors = eigen((columns[chosen] + columns[chosen].T) / 2)
        kept = values > 1e-15 * values[-1]
        firm = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    flat = flat[:, flat.any(axis=0)]
    return Axes(firm, flat / np.linalg.norm(flat, axis=0), inverse.gain(residuals), inverse.rank())


def of_blocks(
    a: Sparse, residuals: Vector, tolerance: float, normals: AnyMatrix | None = None
) -> Axes | None:
    """For small blocks of parameters that meet only in a few shared ones; None if it is not so.

    Each block is eliminated by its own singular values, which leaves a dense problem in the shared
    parameters alone. The axes are then as sparse as the Jacobian.

    The unit `normals` of active constraints join as heavy rows, and the axes that they hold are
    left out.
    """
    if normals is not None:
        a, tolerance = on_top(a, _HEAVY * normals), max(tolerance, _ROUNDING * _HEAVY)
        residuals = np.r_[residuals, np.zeros(normals.shape[0])]
    if not a.data.all():
        a = without_zeros(a)
    if (structure := _structure(a)) is None:
        return None
    shared, own, row_blocks, column_blocks = structure
    rest = np.column_stack([a[:, shared].toarray(), residuals])  # what no block has explained
    follows, firm, flat, fall = np.zeros((a.shape[1], len(shared))), _Columns(), _Columns(), 0.0
    follows[shared, range(len(shared))] = 1.0
    for rows, columns, blocks in _stacks(a[:, own], row_blocks, column_blocks):
        left, singular, right = np.linalg.svd(blocks, full_matrices=False)
        is_firm, axes = singular > tolerance, right.transpose(0, 2, 1)
        left = left[:, : rows.shape[1]] * is_firm[:, None]
        explained = left.transpose(0, 2, 1) @ (own_rest := rest.take(rows, axis=0))
        rest[rows] = own_rest - left @ explained
        roots = axes / np.where(is_firm, singular, np.inf)[:, None]
        follows[own[columns]] = -roots @ explained[:, :, :-1]
        firm.add(own[columns], roots, is_firm & (singular < _HELD))
        flat.add(own[columns], axes, ~is_firm)
        fall += float(np.sum(explained[:, :, -1] ** 2))
    if count := len(shared):
        triangle = triangular_factor(np.vstack([rest, np.zeros((count, count + 1))]))[:count]
        left, singular, right = singular_triplets(triangle[:, :-1])
        moves, everyone = follows @ right.T, np.arange(a.shape[1])[None]
        lengths = np.linalg.norm(moves, axis=0)
        is_firm = singular > tolerance * lengths
        roots, is_loose = moves / np.where(is_firm, singular, np.inf), singular < _HELD * lengths
        firm.add(everyone, roots[None], (is_firm & is_loose)[None])
        flat.add(everyone, (moves / lengths)[None], ~is_firm[None])
        fall += norm(triangle[:, -1] @ left[:, is_firm]) ** 2
    return Axes(firm.matrix(a.shape[1]), flat.matrix(a.shape[1]), fall, firm.count)


def unit_columns(axes: Axes) -> Sparse:
    """All the axes, firm and flat, at unit length."""
    columns = sparse_matrix(on_top(sparse_matrix(axes.firm.T), sparse_matrix(axes.flat.T)).T)
    return with_column_factors(columns, 1 / norms_of_columns(columns))


def _structure(a: Sparse) -> tuple[Indices, Indices, Indices, Indices] | None:
    """The shared columns, the others, and the block of each row and of each of those others."""
    (height, n), count = a.shape, 0
    longest_first = np.argsort(-np.bincount(a.indices, minlength=n), kind="stable")
    starts = block_starts(a)
    pattern, rows = a[starts], len(starts)
    while count <= min(_MOST_SHARED, _MOST_FILL * a.nnz / height, n / 2):
        shared, own = np.sort(longest_first[:count]), np.sort(longest_first[count:])
        blocks = _components(pattern[:, own])
        if np.bincount(blocks[rows:]).max() <= min(_LARGEST_BLOCK, n / 2):
            row_blocks = np.repeat(blocks[:rows], np.diff(starts, append=height))
            return shared, own, row_blocks, blocks[rows:]
        count = 2 * count or 1
    return None


def _components(a: Sparse) -> Indices:
    """Which connected part each row is in, and then each column."""
    from scipy.sparse.csgraph import connected_components

    (rows, columns), size = a.shape, sum(a.shape)
    ends = np.pad(a.indptr, (0, columns), mode="edge")
    links = sparse_matrix((np.ones(a.nnz), a.indices + rows, ends), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.intp)


def _stacks(
    a: Sparse, row_blocks: Indices, column_blocks: Indices
) -> list[tuple[Any, Any, Matrix]]:
    """For each shape of block: their rows, their columns, and their entries with rows to spare."""
    count = max(row_blocks.max(), column_blocks.max()) + 1
    heights, widths = (np.bincount(of, minlength=count) for of in (row_blocks, column_blocks))
    by_row, by_column = (np.argsort(of, kind="stable") for of in (row_blocks, column_blocks))
    first_rows, first_columns = np.cumsum(heights) - heights, np.cumsum(widths) - widths
    within = np.argsort(by_column) - first_columns[column_blocks]
    found = []
    for height, width in set(zip(heights[widths > 0], widths[widths > 0], strict=True)):
        alike = np.flatnonzero((heights == height) & (widths == width))
        rows = by_row[first_rows[alike, None] + np.arange(height)]
        part, blocks = a[rows.ravel()], np.zeros((len(alike), max(height, width), width))
        side_by_side = part.data, within.take(part.indices), part.indptr
        entries = sparse_matrix(side_by_side, shape=(rows.size, width)).toarray()
        blocks[:, :height] = entries.reshape(len(alike), height, width)
        found.append((rows, by_column[first_columns[alike, None] + np.arange(width)], blocks))
    return found


class _Columns:
    """Collects the columns of a sparse matrix."""

    def __init__(self) -> None:
        self.count = 0
        self._parts = [np.zeros((3, 0))]

    def add(self, rows: Any, blocks: Matrix, wanted: Mask) -> None:
        """The `wanted` columns of each of a stack of blocks, which lie in those `rows`."""
        block, column = np.nonzero(wanted)
        numbers = np.repeat(self.count + np.arange(len(block)), blocks.shape[1])
        self._parts.append(
            np.array([blocks[block, :, column].ravel(), rows[block].ravel(), numbers])
        )
        self.count += len(block)

    def matrix(self, rows: int) -> Sparse:
        entries, *places = np.hstack(self._parts)
        return sparse_matrix((entries, tuple(np.array(places, int))), shape=(rows, self.count))
