"""Whether a point meets the constraints, and the geometry of the linear ones."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from merlin.engine.constraints import Constraint, Layout, Rows, title
from merlin.engine.result import Status, Stop
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.numerics.arrays import EPS, TINY, Vector, norm
from merlin.numerics.box import Box
from merlin.numerics.interruptible import QUICK_ORDER
from merlin.numerics.linear.forms import AnyMatrix, dense, magnitudes, row_norms
from merlin.numerics.quadratic_program import Polyhedron, least_infeasible, nearest

# A row holds if it misses its limits by this share of its size, and by no more than the absolute
# figure, unless its own rounding error is larger.
RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-10, 1e-9
_ROUNDING = 16 * EPS  # of a row's terms
_NOISES = 4.0  # a noisy row misses its true value by no more than this many standard deviations
# Near a pole, slopes and scatter would excuse any violation. So neither excuses more than this
# share of a nonlinear row's magnitude at the start, or of its limit.
_MOST_EXCUSED = 1e-5
_FAR = 1e3  # sizes: a longer move shows that the start's values say nothing of the scale
_PROJECTIONS = 4  # each removes what rounding or damping left of the last
_SHORT_OF_BOUNDS = 0.99  # f is often undefined on a bound, as log(x) is at 0


class Feasibility:
    """Holds each row's tolerance. Points and matrices run over the free parameters."""

    tolerances: Vector

    def __init__(self, constraints: Sequence[Constraint], table: Table) -> None:
        self._constraints, self._table = constraints, table
        self._box = Box(table.lower[table.free], table.upper[table.free])
        self._lengths: list[int] | None = None
        self._layout: Layout | None = None
        self._magnitudes: Vector | None = None
        self.allowed_violation: float | None = None
        """The user's own tolerance, for every row."""

    @property
    def layout(self) -> Layout:
        """Known once a call has been answered."""
        assert self._layout is not None
        return self._layout

    def rows(self, whole: Vector, computed: Sequence[Vector]) -> Rows | None:
        """All the rows at a point, from the values of the nonlinear ones. None if undefined."""
        lengths = [*map(len, computed)]
        if lengths != self._lengths:
            self._count_rows(lengths)
        values = computed[0] if len(computed) == 1 else np.concatenate([[], *computed])
        if self._linear.counts:
            values = np.concatenate([self._linear.matrix @ whole, values]).take(self._order)
        if not (math.isfinite(values.dot(values)) or np.isfinite(values).all()):
            return None
        return self.judged(whole, values, self._counts)

    def _count_rows(self, lengths: list[int]) -> None:
        """From the nonlinear blocks' lengths. `_order` puts each row back in its place."""
        is_linear = np.array([c.matrix is not None for c in self._constraints])
        counts = np.zeros(len(is_linear), int)
        counts[is_linear], counts[~is_linear] = self._linear.counts, lengths
        self._lengths, self._counts = lengths, tuple(counts.tolist())
        self._order = np.argsort(~is_linear.repeat(counts), kind="stable").argsort()

    def judged(self, whole: Vector, values: Vector, counts: tuple[int, ...]) -> Rows:
        if self._layout is None or counts != self._layout.counts:
            self._lay_out(whole, values, counts)
        misses = np.abs(self.layout.excess(values))
        violation = float(misses.max(initial=0.0))
        feasible = not violation or bool((misses <= self.tolerances).all())
        return Rows(values, counts, violation, feasible)

    def sizes(self, values: Vector) -> Vector:
        """What a change of each row is large or small against."""
        known = 0.0 if self._magnitudes is None else self._magnitudes
        return np.maximum(np.maximum(np.abs(values), np.abs(self.layout.excess(values))), known)

    def calibrate(
        self, x: Vector, values: Vector, jacobian: AnyMatrix, sizes: Vector, noise: Vector | float
    ) -> None:
        """Set each row's tolerance from its derivatives at a point."""
        slopes = magnitudes(jacobian)
        first = np.maximum(slopes @ np.maximum(sizes, np.abs(x)), np.abs(values))
        known = self._magnitudes
        self._magnitudes = first if known is None else np.where(known > 0, known, first)
        self._set_tolerances(values, slopes @ np.abs(x), slopes @ sizes, noise)

    def concluded(self, stop: Stop, rows: Rows | None) -> Stop:
        """However a run ended, its message gives the violation."""
        if rows is None:
            message = "f or a constraint is undefined at the start; try another point"
            return stop._replace(message=message) if stop.status == Status.UNDEFINED else stop
        if rows.feasible:
            violation = f"constraint violation {rows.violation:.2g}"
            return stop._replace(message=f"{stop.message}; {violation}")
        worst = self.layout.label(int(np.abs(self.layout.excess(rows.values)).argmax()))
        evidence = f"the least violation found is {rows.violation:.3g}, of {worst}"
        if stop.status == Status.INFEASIBLE:
            return Stop(stop.status, f"{stop.message}; {evidence}")
        status = Status.INFEASIBLE if stop.status == Status.FIXED else stop.status
        return Stop(status, f"{stop.message}; no point was feasible: {evidence}")

    def _lay_out(self, whole: Vector, values: Vector, counts: tuple[int, ...]) -> None:
        if self._layout is not None:
            before = self._layout.counts
            k = next(k for k, count in enumerate(counts) if count != before[k])
            raise MerlinError(
                f"the number of values of {title(self._constraints, k)} "
                f"changed from {before[k]} to {counts[k]}"
            )
        self._layout = Layout(self._constraints, counts, len(self._table))
        # Until a nonlinear row's derivatives are known, only its value says how large it is.
        terms, free = np.zeros(len(values)), self._table.free
        terms[self._layout.linear] = magnitudes(self._linear.matrix) @ (np.abs(whole) * free)
        self._set_tolerances(values, terms, terms, 0.0)

    def _set_tolerances(
        self, values: Vector, terms: Vector, changes: Vector, noise: Vector | float
    ) -> None:
        """`terms` are what each row adds up, and `changes` its own over the parameters' sizes."""
        rounding = _ROUNDING * (terms + np.abs(values))
        limits = np.abs(values - self.layout.excess(values))
        wanted = np.minimum(RELATIVE_TOLERANCE * (changes + limits), _ABSOLUTE_TOLERANCE)
        if self.allowed_violation is not None:
            wanted, noise = np.full(len(values), self.allowed_violation), 0.0
        errors = np.maximum(rounding, _NOISES * noise)
        if self._magnitudes is not None:
            most = _MOST_EXCUSED * np.maximum(self._magnitudes, limits)
            errors = np.where(self.layout.linear, errors, np.minimum(errors, most))
        self.tolerances = np.maximum(wanted, errors + TINY)

    # The linear rows, which are known without a call

    @cached_property
    def _linear(self) -> Layout:
        linear = [c for c in self._constraints if c.matrix is not None]
        counts = [c.matrix.shape[0] for c in linear if c.matrix is not None]
        return Layout(linear, counts, len(self._table))

    def linear_region(self, x: Vector, sizes: Vector) -> Polyhedron:
        """The steps, in units of `sizes`, that keep to the bounds and the linear rows."""
        rows, (values, rounding) = self._linear, self._linear_values(x)
        matrix = dense(rows.matrix)[:, self._table.free] * sizes
        box = Box((self._box.lower - x) / sizes, (self._box.upper - x) / sizes)
        return Polyhedron(box, matrix, rows.lower - values, rows.upper - values, rounding)

    def _linear_values(self, x: Vector) -> tuple[Vector, Vector]:
        """With their rounding errors."""
        matrix, whole = self._linear.matrix, self._table.values.copy()
        whole[self._table.free] = x
        return matrix @ whole, _ROUNDING / 4 * (magnitudes(matrix) @ np.abs(whole)) + TINY

    def along_linear_rows(self, x: Vector, move: Vector) -> Vector:
        """The nearest to a move, or to its opposite, that breaks no linear row any further."""
        if not self._linear.counts or len(x) > QUICK_ORDER:
            return move
        sizes = np.where(move != 0, np.abs(move), np.abs(move).max() or 1.0)
        region = self.linear_region(x, sizes)
        region = region._replace(lower=region.lower.clip(max=0.0), upper=region.upper.clip(min=0.0))
        found = [step.d for sign in (1, -1) if (step := nearest(sign * move / sizes, region))]
        return np.asarray(sizes * max(found, key=norm, default=0.0))

    def starts(self, x: Vector, sizes: Vector) -> Iterator[Vector]:
        """Points that meet the linear rows, to be tried in place of a start that breaks them."""
        yield self._projected(x, sizes, 1.0)
        if self._box.bounded:
            yield self._projected(x, sizes, _SHORT_OF_BOUNDS)

    def meets_linear_rows(self, x: Vector) -> bool:
        values, rounding = self._linear_values(x)
        return bool((np.abs(self._linear.excess(values)) <= 4 * rounding).all())

    def _projected(self, x: Vector, sizes: Vector, room: float) -> Vector:
        """The nearest point that satisfies the rows or, if there is none, the least infeasible."""
        found = nearest(np.zeros(len(x)), self.linear_region(x, sizes))
        if found is None or np.abs(found.d).max() > _FAR:
            sizes = self._equilibrated(x, sizes)
        for _ in range(_PROJECTIONS):
            region = self.linear_region(x, sizes)
            region = region._replace(box=Box(room * region.box.lower, room * region.box.upper))
            if found := nearest(np.zeros(len(x)), region):
                step = found.d
            else:
                norms = row_norms(region.matrix)
                step = least_infeasible(region, 1 / np.where(norms > 0, norms, 1.0))
            x = self._box.move(x, sizes * step)
            if self.meets_linear_rows(x):
                break
        return x

    def _equilibrated(self, x: Vector, sizes: Vector) -> Vector:
        """Sizes at which each parameter weighs as much as any in some row, and can mend it."""
        region = self.linear_region(x, np.ones(len(x)))
        slopes = np.abs(region.matrix)
        scales = np.maximum((slopes * sizes).max(axis=1), np.abs(region.excess(np.zeros(len(x)))))
        weights = (slopes / np.where(scales > 0, scales, 1.0)[:, None]).max(axis=0)
        return np.where(weights > 0, 1 / np.where(weights > 0, weights, 1.0), sizes)
