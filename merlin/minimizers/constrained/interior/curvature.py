"""The Hessian of the Lagrangian L = f − λᵀc, with no dense matrix.

What the user gives is used as it is, and a sum of squares brings its Gauss-Newton matrix. The rest
is measured by grouped differences of its gradient. If that gradient takes a call for each
parameter, or the rest is not sparse, limited-memory BFGS stands in for it.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from merlin.engine.sparse.pattern_search import find_pattern, most_in_row
from merlin.engine.sparse.symmetric_stencils import SymmetricStencils
from merlin.minimizers.constrained.linearization import Linearization, Linearizer
from merlin.numerics.arrays import Mask, Matrix, Vector
from merlin.numerics.linear.forms import (
    Sparse,
    diagonal_matrix,
    is_finite,
    is_operator,
    rows_of_entries,
    sparse_matrix,
    stacked,
    with_entries,
)

_PAIRS = 12  # steps that BFGS remembers; each adds two dense rows to the Newton system
_DAMPED = 0.2  # of the believed curvature: the least that a step may report (Powell)


class Hessian(NamedTuple):
    """The sum of the `parts`, of which the lower triangles count, and of rowsᵀ·diag(signs)·rows."""

    parts: list[Sparse]
    rows: Sparse
    signs: Vector


class LagrangianPart(NamedTuple):
    """f or not, less the rows with these weights. Its methods give its gradient."""

    linearizer: Linearizer
    has_f: bool
    weights: Vector

    def at(self, point: Linearization) -> Vector:
        of_rows = self.weights @ point.jacobian if self.weights.any() else 0.0
        return np.asarray(point.gradient * self.has_f - of_rows)

    def near(self, points: Sequence[Vector], apart: bool = False) -> list[Vector | None]:
        """With `apart`, that of f and then that of the rows, lest one round the other away."""
        return [self._near(x, apart) for x in points]

    def _near(self, x: Vector, apart: bool) -> Vector | None:
        self.linearizer.evaluator.check_clock()
        if (of_f := self.linearizer.gradient_near(x) if self.has_f else 0 * x) is None:
            return None
        of_rows = self.weights @ self.linearizer.jacobian(x) if self.weights.any() else 0 * x
        found = np.concatenate([of_f, of_rows]) if apart else of_f - of_rows
        return found if is_finite(found) else None


class Curvature:
    """The latest Hessian `is_exact` if the user's routines gave all of it, and `is_whole` if they
    or differences did."""

    def __init__(self, linearizer: Linearizer, sizes: Vector) -> None:
        self._linearizer, self._evaluator, self._sizes = linearizer, linearizer.evaluator, sizes
        self._nothing = Hessian([], sparse_matrix((0, len(sizes))), np.zeros(0))
        self.is_exact = self.is_whole = False
        self.forget(squares_too=False)

    def forget(self, squares_too: bool) -> None:
        """Gauss-Newton's matrix may be to blame if a descent falls short."""
        self._uses_squares = not squares_too
        self._secants: deque[tuple[Vector, Vector]] = deque(maxlen=_PAIRS)
        self._previous: Linearization | None = None
        self._stencils: dict[tuple[bool, bytes], SymmetricStencils | None] = {}

    def doubt_squares(self, point: Linearization) -> None:
        """Measure the whole Hessian in place of Gauss-Newton's, if a few differences give it."""
        if point.squares is not None and self._uses_squares:
            lacking = ~(self._linearizer.layout.linear | self._linearizer.layout.has_hessian)
            self._uses_squares = not self._stencils_for(True, lacking, point.x)

    @property
    def relative_step(self) -> float:
        """For a difference of gradients, which may themselves be differences."""
        power = 1 / 2 if self._linearizer.exact else 1 / 4
        return float(self._evaluator.accuracy.precision**power)

    def at(self, point: Linearization, multipliers: Vector, guess: float) -> Hessian:
        """`guess` is the curvature, over the sizes, to assume until a step has shown any."""
        of_f, layout = self._of_objective(point), self._linearizer.layout
        (parts, rows, signs), lacking = of_f or self._nothing, ~layout.linear
        if (of_rows := self._evaluator.supplied_row_hessian(point.x, -multipliers)) is not None:
            parts, lacking = [*parts, of_rows], lacking & ~layout.has_hessian
        previous, self._previous = self._previous, point
        self.is_whole = not (of_f and point.squares)
        self.is_exact = self.is_whole and bool(of_f) and not lacking.any()
        if of_f and not lacking.any():
            return Hessian(parts, rows, signs)
        rest = LagrangianPart(self._linearizer, not of_f, multipliers * lacking)
        if stencils := self._stencils_for(rest.has_f, lacking, point.x):
            with self._evaluator.differencing():
                steps = self.relative_step * self._sizes
                measured = stencils.lower_triangle(rest.near, point.x, rest.at(point), steps)
            return Hessian([*parts, measured], rows, signs)
        self.is_whole = False
        if previous is not None and (step := point.x - previous.x).any():
            self._secants.append((step, rest.at(point) - rest.at(previous)))
        diagonal, updates, of_updates = _bfgs(self._secants, self._sizes, 0.0 if of_f else guess)
        return Hessian(
            [*parts, diagonal], stacked([rows, updates], len(point.x)), np.r_[signs, of_updates]
        )

    def _of_objective(self, point: Linearization) -> Hessian | None:
        evaluator, n = self._evaluator, len(point.x)
        given = evaluator.hessian_as_given(point.x) if evaluator.exact_hessian else None
        if given is not None and not is_operator(given):
            return self._nothing._replace(parts=[stacked([given], n)])
        if point.squares is None or not self._uses_squares or is_operator(point.squares.matrix):
            return None
        jacobian = stacked([point.squares.matrix], n)
        jacobian, rows = with_entries(jacobian, math.sqrt(2) * jacobian.data), self._nothing.rows
        is_long = np.diff(jacobian.indptr) > most_in_row(n)
        if 0 < is_long.sum() < n:  # these few would fill JᵀJ
            jacobian, rows = jacobian[~is_long], jacobian[is_long]
        return Hessian([jacobian.T.tocsr() @ jacobian], rows, np.ones(rows.shape[0]))

    def _stencils_for(self, has_f: bool, rows: Mask, x: Vector) -> SymmetricStencils | None:
        if (key := (has_f, rows.tobytes())) not in self._stencils:
            linearizer = self._linearizer
            is_given = linearizer.layout.has_jacobian[rows].all() and not has_f
            is_cheap = linearizer.objective_apart or is_given
            self._stencils[key] = self._search(has_f, rows, x) if is_cheap else None
        return self._stencils[key]

    def _search(self, has_f: bool, rows: Mask, x: Vector) -> SymmetricStencils | None:
        """With random multipliers, since those of the moment may be zero."""
        weights, n = np.random.default_rng(0).uniform(1, 2, len(rows)) * rows, len(x)
        sample = partial(LagrangianPart(self._linearizer, has_f, weights).near, apart=True)
        with self._evaluator.differencing():
            found = find_pattern(sample, x, self._sizes, self._evaluator.box)
        if found is None or (long := found.long[:n] | found.long[n:]).sum() > most_in_row(n):
            return None
        places = rows_of_entries(found.matrix) % n, found.matrix.indices
        return SymmetricStencils(self._evaluator.box, *places, long)


def _bfgs(
    secants: Sequence[tuple[Vector, Vector]], sizes: Vector, guess: float
) -> tuple[Sparse, Matrix, Vector]:
    """A diagonal matrix, and the rows and signs of its updates: two for each step."""
    pairs, n = [(step / sizes, change * sizes) for step, change in secants], len(sizes)
    if rising := [float(s @ y / (s @ s)) for s, y in pairs if s @ y > 0]:
        guess = rising[-1]
    rows, signs = np.zeros((2 * _PAIRS, n)), np.tile([-1.0, 1.0], _PAIRS)
    for k, (s, y) in enumerate(pairs):
        image = guess * s + (signs * (rows @ s)) @ rows
        if (believed := float(s @ image)) > 0:
            if (seen := float(s @ y)) < _DAMPED * believed:
                y = image + (y - image) * (1 - _DAMPED) * believed / (believed - seen)
            rows[2 * k], rows[2 * k + 1] = image / math.sqrt(believed), y / np.sqrt(s @ y)
    return diagonal_matrix(guess / sizes**2), rows / sizes, signs
