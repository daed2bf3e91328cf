"""The order in which to eliminate a sparse matrix's columns, and whether that is affordable.

Both depend on the pattern alone, so they are worked out once for a whole run.
"""

from functools import cached_property
from typing import Any

import numpy as np

from merlin.numerics.arrays import Indices
from merlin.numerics.linear.banded import Band
from merlin.numerics.linear.forms import Sparse, compact_parts, sparse_matrix, with_entries
from merlin.numerics.linear.normal_matrix import NormalMatrix

SYMMETRIC: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
"""SuperLU's settings for a positive definite matrix, which needs no pivoting."""

_MOST_FILL = 64  # entries of AᵀA for each one of A
_FEW_ENTRIES = 1 << 22  # so many are affordable whatever A is
_NARROW = 32  # a band this wide is quicker than a general sparse factor
_MOST_IN_BORDER = 8  # numbers in the dense border of a band, for each entry of A
_WIDE = 1000  # operations for each entry of A, from which multigrid is quicker than a factor
_CROWDED = 10  # times the usual number of neighbours
_CHEAP = 1e9  # operations: about a tenth of a second
_SAFE_SHARE = 0.25  # of the largest front: an envelope this narrow shows that the fill is bearable
_LARGEST_FRONT = 4000  # a dense block of this order takes SuperLU some tens of seconds


class Ordering:
    """For the normal equations of matrices with the pattern of `a`.

    A dense row would fill all of AᵀA, so only `rows` go into the factor. Conjugate gradients
    make up for each of the others in about one iteration.
    """

    def __init__(self, a: Sparse) -> None:
        self._pattern = with_entries(a, np.ones(a.nnz, np.float32))
        self.rows = _sparse_rows(a)
        self.normal = NormalMatrix(self._pattern if self.rows is None else self._pattern[self.rows])
        self.last_band: tuple[Indices, Band] | None = None  # with the columns that it is for

    def suits(self, a: Sparse) -> bool:
        known = self._pattern
        pairs = (a.indptr, known.indptr), (a.indices, known.indices)
        return all(new is old or np.array_equal(new, old) for new, old in pairs)

    @cached_property
    def is_band(self) -> bool:
        """Whether the factor is a narrow band, but for a border that may be kept dense."""
        in_border = len(self.border) * self._pattern.shape[1]
        is_narrow = self._profile[1].max(initial=0) <= _NARROW
        return bool(is_narrow and in_border <= _MOST_IN_BORDER * self._pattern.nnz)

    @property
    def is_wide(self) -> bool:
        """Whether the columns are linked as in a large grid, with no dense row or column."""
        is_even = self.rows is None and not len(self.border)
        return is_even and bool(self.operations > _WIDE * self._pattern.nnz)

    @property
    def is_cheap(self) -> bool:
        return self.operations <= _CHEAP

    @cached_property
    def operations(self) -> float:
        """At most, since the envelope holds all the fill-in of one order."""
        widths = self._profile[1] + float(len(self.border))
        return float(widths @ widths + len(self.border) ** 3 / 3)

    @cached_property
    def order(self) -> Indices | None:
        """None if any order that was tried fills too much."""
        inner, graph = self._interior
        by_envelope, widths = self._profile
        if widths.max(initial=0) <= _NARROW:
            front, order = _NARROW, by_envelope
        else:
            # Minimum degree is the better order, but is very slow just where the fill is hopeless.
            is_safe = self.is_cheap or widths.max() <= _SAFE_SHARE * _LARGEST_FRONT
            front = 0 if is_safe else _largest_front(graph, _superlu_order(graph, "COLAMD"))
            order = _superlu_order(graph, "MMD_AT_PLUS_A") if front <= _LARGEST_FRONT else inner
        if front + len(self.border) > _LARGEST_FRONT:
            return None
        return np.concatenate([inner[order], self.border])

    @cached_property
    def _graph(self) -> Sparse:
        """Two columns are neighbours if they share a row."""
        rows = self.normal.distinct_rows
        return rows.T.tocsr() @ rows

    @cached_property
    def border(self) -> Indices:
        """Columns that meet very many others, such as shared parameters. They go last."""
        degrees = np.diff(self._graph.indptr)
        return np.flatnonzero(degrees > _CROWDED * max(np.median(degrees), 3))

    @cached_property
    def _interior(self) -> tuple[Indices, Sparse]:
        graph = self._graph
        inner = np.delete(np.arange(graph.shape[0]), self.border)
        return inner, graph[inner][:, inner] if len(self.border) else graph

    @cached_property
    def _profile(self) -> tuple[Indices, Indices]:
        """The interior in reverse Cuthill-McKee order, and the width of each row's envelope."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = self._interior[1]
        order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
        places, filled = np.argsort(order), np.flatnonzero(np.diff(graph.indptr))
        if not len(filled):
            return order, filled
        firsts = np.minimum.reduceat(places[graph.indices], graph.indptr[filled])
        return order, places[filled] - firsts


def _sparse_rows(a: Sparse) -> Indices | None:
    """All but the longest rows, if those would make AᵀA far larger than A; else None."""
    squares = np.diff(a.indptr).astype(float) ** 2
    most, ascending = max(_MOST_FILL * a.nnz, _FEW_ENTRIES), np.sort(squares)
    entries = np.minimum(np.cumsum(ascending), a.shape[1] ** 2)  # with the rows up to each
    too_long = ascending[(entries > most) | (ascending > most / 16)]
    return np.flatnonzero(squares < too_long[0]) if len(too_long) else None


def for_superlu(symmetric: Sparse) -> Any:
    """By columns, which for a symmetric matrix are its rows."""
    from scipy.sparse import csc_array

    return csc_array(compact_parts(symmetric), shape=symmetric.shape)


def _superlu_order(graph: Sparse, rule: Any) -> Indices:
    """SciPy offers its orderings only with a factorization, so ask for one that drops all."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    size = graph.shape[0]
    dominant = for_superlu(with_entries(graph, np.ones(graph.nnz)) + size * eye_array(size))
    found = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec=rule, panel_size=1, **SYMMETRIC)
    return np.argsort(found.perm_c)


def _largest_front(graph: Sparse, order: Indices) -> int:
    """About the order of the factor's largest dense block, from a few stages of the elimination.

    The neighbours of a connected set of eliminated columns have all become neighbours.
    """
    from scipy.sparse.csgraph import connected_components

    graph, largest = graph[order][:, order], 0
    left = len(order) // 2
    while left > max(largest, _NARROW):
        done = len(order) - left
        labels = connected_components(graph[:done, :done], directed=False)[1]
        members = sparse_matrix((np.ones(done), (labels, np.arange(done))))
        largest = max(largest, int(np.diff((members @ graph[:done, done:]).indptr).max()))
        left //= 2
    return largest
