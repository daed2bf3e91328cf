"""First derivatives, with the constraints' Jacobian as a sparse matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.engine.sparse.grouped_stencils import GroupedStencils
from merlin.engine.sparse.pattern_search import Pattern, find_pattern, with_full_rows
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.minimizers.costs import MOST_FOR_PAIRS
from merlin.numerics.arrays import Mask, Vector
from merlin.numerics.linear.forms import Sparse, is_finite, sparse_matrix, stacked, with_entries
from merlin.numerics.memory import require_memory

_NUMBERS = 16  # that are held for each entry of the Jacobian, with its factors


class SparseLinearizer(Linearizer):
    is_sparse = True
    _stencils: GroupedStencils | None = None
    _searched_for: tuple[int, bytes] | None = None  # the points of a difference, and the rows

    def at(self, sample: Sample, across: bool = False) -> Linearization:
        evaluator, jacobian = self.evaluator, self.jacobian(sample.x, sample.constraints)
        evaluator.latest = sample
        if not evaluator.has_residuals:
            return Linearization(sample, evaluator.gradient(sample.x, sample.f), jacobian)
        squares = evaluator.linear_model(sample.x)
        return Linearization(sample, 2 * squares.vector @ squares.matrix, jacobian, squares)

    def jacobian(self, x: Vector, values: Vector | None = None) -> Sparse:
        evaluator, layout, n = self.evaluator, self.layout, len(self.evaluator.table)
        parts = [(layout.linear, self._linear_rows)] if layout.linear.any() else []
        missing = ~layout.linear
        if (given := evaluator.supplied_rows(x)) is not None and is_finite(given):
            parts.append((layout.has_jacobian, self._of_free(stacked([given], n))))
            missing = missing & ~layout.has_jacobian
        if missing.any():
            parts.append((missing, self._differences(x, values, missing)))
        matrix = stacked([part for _, part in parts], len(x))
        return _in_order(matrix, [rows for rows, _ in parts]) if len(parts) > 1 else matrix

    @cached_property
    def _linear_rows(self) -> Sparse:
        return self._of_free(stacked([self.layout.matrix], len(self.evaluator.table)))

    def _of_free(self, matrix: Sparse) -> Sparse:
        return matrix if matrix.shape[1] == self.evaluator.n else matrix[:, self.evaluator.free]

    def _differences(self, x: Vector, values: Vector | None, rows: Mask) -> Sparse:
        """Those rows alone, lest a dense one that is known cost a call for each parameter."""
        evaluator, points = self.evaluator, 1 + self.evaluator.central
        with evaluator.differencing():
            if self._stencils is None or self._searched_for != (points, rows.tobytes()):
                self._stencils = self._search(x, rows)
                self._searched_for = points, rows.tobytes()
            stencils, steps = self._stencils, evaluator.differences.steps(x, points)
            values = self.constraints_at([x])[0] if values is None else values
            if values is None:
                return with_entries(stencils.pattern, np.full(stencils.pattern.nnz, np.nan))[rows]
            entries = stencils.quotients(x, values * rows, steps, points, evaluator.all_columns)
        matrix = with_entries(stencils.pattern, entries)
        return matrix if rows.all() else matrix[rows]

    def _search(self, x: Vector, rows: Mask) -> GroupedStencils:
        """A row that is made of pieces may depend on other parameters than it did. So the pattern
        is sought again if a row strays from it, and when differences turn central for the check."""

        def sample(points: Sequence[Vector]) -> list[Vector | None]:
            return [None if one is None else one * rows for one in self.constraints_at(points)]

        box, n = self.evaluator.box, len(x)
        found = find_pattern(sample, x, self.sizes, box) or Pattern(
            sparse_matrix((len(rows), n)), rows
        )
        dense_rows, advice = int(found.long.sum()), "give the constraints a sparse jac"
        need = f"a Jacobian with {dense_rows:,} dense rows of {n:,} parameters"
        require_memory(_NUMBERS * dense_rows * n, need, advice)
        pattern = with_full_rows(found)
        pattern = pattern + self._stencils.pattern if self._stencils else pattern
        return GroupedStencils(box, sample, pattern, self._on_stray)

    def _on_stray(self, row: int, columns: Sequence[int]) -> None:
        self._searched_for = None


def linearizer_for(evaluator: Evaluator) -> Linearizer:
    """For work that can use either form of the Jacobian."""
    return (Linearizer if evaluator.n <= MOST_FOR_PAIRS else SparseLinearizer)(evaluator)


def _in_order(matrix: Sparse, masks: Sequence[Mask]) -> Sparse:
    """Rows that come as each mask's in turn, put back in their places."""
    places = np.concatenate([np.flatnonzero(mask) for mask in masks])
    return matrix if (np.diff(places) > 0).all() else matrix[np.argsort(places)]
