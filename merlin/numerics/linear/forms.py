"""The three forms of a matrix, and the few operations that all of them allow.

Each has `shape`, `a @ v` and `u @ a`. SciPy's sparse module is loaded only once one is met.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from merlin.numerics.arrays import TINY, Indices, Matrix, Vector, column_norms, powers_of_two
from merlin.numerics.memory import require_memory

Sparse: TypeAlias = Any
"""A SciPy `csr_array`."""
AnyMatrix: TypeAlias = Any
"""A NumPy array, a `Sparse` or an `Operator`."""

MOST_FOR_SMALL = 100  # columns or rows: up to this, singular values are the cheapest way
_MOST_TO_FILL_IN = 1 << 21  # entries
_PROBES = 16  # products that give each of an operator's column norms to about a fifth
_SAFE = (1e-140, 1e140)  # lengths whose squares neither overflow nor underflow


@dataclass(frozen=True)
class Operator:
    """A matrix that is known only by its products with vectors, on its right and on its left."""

    shape: tuple[int, int]
    right: Callable[[Vector], Vector]
    left: Callable[[Vector], Vector]

    __array_ufunc__ = None  # so that NumPy leaves `u @ operator` to this class

    def __matmul__(self, v: Vector) -> Vector:
        return self.right(v)

    def __rmatmul__(self, u: Vector) -> Vector:
        return self.left(u)


def is_sparse(a: object) -> bool:
    return hasattr(a, "tocsr")


def is_operator(a: object) -> bool:
    """Ours, or SciPy's LinearOperator."""
    return isinstance(a, Operator) or hasattr(a, "matvec")


def is_small(a: AnyMatrix) -> bool:
    """Whether it is best treated as a dense matrix, and by its singular values."""
    rows, columns = a.shape
    if isinstance(a, np.ndarray):
        return bool(min(rows, columns) <= MOST_FOR_SMALL)
    return bool(columns <= MOST_FOR_SMALL and rows * columns <= _MOST_TO_FILL_IN)


def is_finite(a: AnyMatrix) -> bool:
    """An operator's products are checked as they come."""
    return isinstance(a, Operator) or bool(np.isfinite(a.data if is_sparse(a) else a).all())


def sparse_matrix(*parts: Any, **options: Any) -> Sparse:
    from scipy.sparse import csr_array

    return csr_array(*parts, **options)


def diagonal_matrix(entries: Vector) -> Sparse:
    n = len(entries)
    return sparse_matrix((entries, np.arange(n), np.arange(n + 1)), (n, n))


def with_entries(a: Sparse, entries: NDArray[Any]) -> Sparse:
    """Other values in the same places."""
    other = copy.copy(a)  # which spares the checks of a new matrix
    other.data = entries
    return other


def with_column_factors(a: AnyMatrix, factors: Vector) -> AnyMatrix:
    """a·diag(factors), for a dense or sparse matrix."""
    if not is_sparse(a):
        return a * factors
    return with_entries(a, a.data * factors.take(a.indices))


def without_zeros(a: Sparse) -> Sparse:
    """A copy that stores none."""
    a = a.copy()
    a.eliminate_zeros()
    return a


def compact_parts(a: Sparse) -> tuple[NDArray[Any], NDArray[np.intc], NDArray[np.intc]]:
    """The entries and their places, with the 32-bit indices that SuperLU and PyAMG take."""
    return a.data, a.indices.astype(np.intc, copy=False), a.indptr.astype(np.intc, copy=False)


def rows_of_entries(a: Sparse) -> Indices:
    return np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))


def dense(a: AnyMatrix, what: str = "this") -> Matrix:
    """`what` names the work that needs it, for the refusal of one that is too large."""
    if isinstance(a, np.ndarray):
        return a
    rows, columns = a.shape
    need = f"{what} takes a dense matrix of {rows:,} by {columns:,}, which"
    require_memory(4 * rows * columns, need, "fix most of the parameters first")
    if is_sparse(a):
        return np.asarray(a.toarray())
    return np.array([a @ np.eye(1, columns, j)[0] for j in range(columns)]).T


def scaled_columns(a: AnyMatrix, chosen: Indices, factors: Vector | float = 1.0) -> Operator:
    """a[:, chosen]·diag(factors), without a copy. `chosen` ascends."""
    rows, columns = a.shape
    left = a.T.__matmul__ if is_sparse(a) else a.__rmatmul__  # `u @ a` would transpose each time
    if len(chosen) == columns:
        return Operator((rows, columns), lambda v: a @ (factors * v), lambda u: factors * left(u))

    def right(v: Vector) -> Vector:
        whole = np.zeros(columns)
        whole[chosen] = factors * v
        return np.asarray(a @ whole)

    return Operator((rows, len(chosen)), right, lambda u: factors * left(u)[chosen])


def unit_copy(a: AnyMatrix, chosen: Indices, factors: Vector) -> AnyMatrix:
    """As `scaled_columns`, but in the matrix's own form."""
    if isinstance(a, Operator):
        return scaled_columns(a, chosen, factors)
    is_whole = is_sparse(a) and len(chosen) == a.shape[1]
    return with_column_factors(a if is_whole else a[:, chosen], factors)


def on_top(a: AnyMatrix, rows: AnyMatrix) -> AnyMatrix:
    """A matrix with more rows below it; sparse if either part is."""
    is_dense = not (is_sparse(a) or is_sparse(rows))
    return np.vstack([a, rows]) if is_dense else stacked([a, rows], a.shape[1])


def stacked(blocks: Sequence[AnyMatrix], n: int) -> Sparse:
    """Dense or sparse matrices of n columns, one below the other.

    SciPy's `vstack` would check each anew, which is slow with a block for each of many groups.
    """
    parts = [block if is_sparse(block) else sparse_matrix(block) for block in blocks]
    if len(parts) <= 1:
        return parts[0] if parts else sparse_matrix((0, n))
    ends = np.concatenate([[0], *(part.indptr[1:] - part.indptr[:-1] for part in parts)]).cumsum()
    entries, columns = ([getattr(part, name) for part in parts] for name in ("data", "indices"))
    return sparse_matrix(
        (np.concatenate(entries), np.concatenate(columns), ends), (len(ends) - 1, n)
    )


def largest_in_rows(a: AnyMatrix) -> Vector:
    """The greatest magnitude in each row of a dense or sparse matrix."""
    if not is_sparse(a):
        return np.asarray(np.abs(a).max(axis=1, initial=0.0))
    found, filled = np.zeros(a.shape[0]), a.indptr[1:] > a.indptr[:-1]
    found[filled] = np.maximum.reduceat(np.abs(a.data), a.indptr[:-1][filled])
    return found


def largest_in_columns(a: AnyMatrix) -> Vector:
    if not is_sparse(a):
        return largest_in_rows(a.T)
    found = np.zeros(a.shape[1])
    np.maximum.at(found, a.indices, np.abs(a.data))
    return found


def magnitudes(a: AnyMatrix) -> AnyMatrix:
    return with_entries(a, np.abs(a.data)) if is_sparse(a) else np.abs(a)


def identity_rows(indices: Sequence[int], n: int) -> Matrix:
    return np.equal.outer(indices, np.arange(n)).astype(float)


def scaled_rows(a: AnyMatrix, factors: Vector) -> AnyMatrix:
    if isinstance(a, Operator):
        return Operator(a.shape, lambda v: factors * (a @ v), lambda u: (factors * u) @ a)
    if is_sparse(a):
        return with_entries(a, a.data * np.repeat(factors, np.diff(a.indptr)))
    return a * factors[:, None]


def row_norms(matrix: AnyMatrix) -> Vector:
    if is_sparse(matrix):
        return np.asarray(np.sqrt(with_entries(matrix, matrix.data**2) @ np.ones(matrix.shape[1])))
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)))


def norms_of_columns(a: AnyMatrix) -> Vector:
    """An operator's are estimates from seeded random vectors, which follow its units exactly.
    A norm that is too small to divide by is zero."""
    if isinstance(a, Operator):
        random, found = np.random.default_rng(0), np.zeros(a.shape[1])
        for _ in range(_PROBES):
            found = np.hypot(found, random.standard_normal(a.shape[0]) @ a)
        return found / math.sqrt(_PROBES)
    with np.errstate(all="ignore"):
        if is_sparse(a):
            squares: Vector = np.ones(a.shape[0]) @ with_entries(a, a.data * a.data)
        else:
            squares = np.einsum("ij,ij->j", a, a)
    found = np.sqrt(squares)
    if len(unsafe := np.flatnonzero(~((_SAFE[0] < found) & (found < _SAFE[1])))):
        norms = (_rescaled_norms if is_sparse(a) else column_norms)(a[:, unsafe])
        found[unsafe] = np.where(norms < TINY, 0.0, norms)
    return found


def _rescaled_norms(a: Sparse) -> Vector:
    units = powers_of_two(largest_in_columns(a := a.tocsr()))  # a transpose is stored by columns
    squares = (a.data / units[a.indices]) ** 2
    return np.asarray(units * np.sqrt(np.bincount(a.indices, squares, a.shape[1])))
