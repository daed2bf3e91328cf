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
    _searched_for = 0  # the points of a difference when the pattern was last sought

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
            found = self._differences(x, values)
            parts.append((missing, found if missing.all() else found[missing]))
        matrix = stacked([part for _, part in parts], len(x))
        return _in_order(matrix, [rows for rows, _ in parts]) if len(parts) > 1 else matrix

    @cached_property
    def _linear_rows(self) -> Sparse:
        return self._of_free(stacked([self.layout.matrix], len(self.evaluator.table)))

    def _of_free(self, matrix: Sparse) -> Sparse:
        return matrix if matrix.shape[1] == self.evaluator.n else matrix[:, self.evaluator.free]

    def _differences(self, x: Vector, values: Vector | None) -> Sparse:
        evaluator, points = self.evaluator, 1 + self.evaluator.central
        with evaluator.differencing():
            if self._stencils is None or self._searched_for != points:
                self._searched_for, self._stencils = points, self._search(x)
            stencils, steps = self._stencils, evaluator.differences.steps(x, points)
            if (
                centre := self._curved_rows([x])[0] if values is None else self._curved(values)
            ) is None:
                return with_entries(stencils.pattern, np.full(stencils.pattern.nnz, np.nan))
            entries = stencils.quotients(x, centre, steps, points, evaluator.all_columns)
        return with_entries(stencils.pattern, entries)

    def _search(self, x: Vector) -> GroupedStencils:
        """A row that is made of pieces may depend on other parameters than it did. So the pattern
        is sought again if a row strays from it, and when differences turn central for the check."""
        evaluator, curved, n = self.evaluator, ~self.layout.linear, len(x)
        found = find_pattern(self._curved_rows, x, self.sizes, evaluator.box)
        found = found or Pattern(sparse_matrix((len(curved), n)), curved)
        need = f"a Jacobian with {found.long.sum():,} dense rows of {n:,} parameters"
        require_memory(
            _NUMBERS * int(found.long.sum()) * n, need, "give the constraints a sparse jac"
        )
        pattern = with_full_rows(found)
        pattern = pattern + self._stencils.pattern if self._stencils else pattern
        return GroupedStencils(evaluator.box, self._curved_rows, pattern, self._on_stray)

    def _on_stray(self, row: int, columns: Sequence[int]) -> None:
        self._searched_for = 0

    def _curved_rows(self, points: Sequence[Vector]) -> list[Vector | None]:
        return [
            None if rows is None else self._curved(rows) for rows in self.constraints_at(points)
        ]

    def _curved(self, values: Vector) -> Vector:
        return np.where(self.layout.linear, 0.0, values)


def linearizer_for(evaluator: Evaluator) -> Linearizer:
    """For work that can use either form of the Jacobian."""
    return (Linearizer if evaluator.n <= MOST_FOR_PAIRS else SparseLinearizer)(evaluator)


def _in_order(matrix: Sparse, masks: Sequence[Mask]) -> Sparse:
    """Rows that come as each mask's in turn, put back in their places."""
    places = np.concatenate([np.flatnonzero(mask) for mask in masks])
    return matrix if (np.diff(places) > 0).all() else matrix[np.argsort(places)]
