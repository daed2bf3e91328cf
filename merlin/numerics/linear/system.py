"""Large linear least squares by preconditioned iteration.

The iteration works with the matrix itself, and so removes the error of a preconditioner that
squares the condition number. With a factor it takes two or three steps.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from merlin.numerics.arrays import Indices, Vector, norm, power_of_two
from merlin.numerics.linear.forms import scaled_columns
from merlin.numerics.linear.krylov import Iterate, cgls, conjugate_residuals
from merlin.numerics.linear.preconditioners import Preconditioner, Preconditioners, UnitColumns

_CONSISTENT = 1e-10  # of the right side: a residual this small counts as none
_FORCING = 1e-4  # what an unaided iteration leaves of the residual or of its slope
_NEAR_MINIMUM = 1e-8  # a step that gains a smaller share of f may end the run, so it must be exact
_UNSEEN = 1e-4  # a normal number is smaller in under one case of ten thousand
_ROUGH = 1e-2  # of the slopes, or of the decrease: what a damped solve may leave
# Equations have no solution if so many iterations leave more than this share of the residual.
_PATIENCE, _PROGRESS = 8, 0.9


class System:
    """Least squares on the `chosen` of the unit columns, none of which is zero.

    `precision` is the matrix's relative error. No slope smaller than that is followed.
    """

    def __init__(self, columns: UnitColumns, chosen: Indices, precision: float) -> None:
        self.a = scaled_columns(columns.matrix, chosen, columns.factors[chosen])
        self._precision, self._check_clock = precision, columns.history.check_clock
        self._preconditioners = Preconditioners(columns, chosen, precision)

    def least_squares(self, b: Vector, slopes: Vector | None = None) -> Vector:
        """The s that minimizes ‖A·s + b‖, by the stopping rules of LSQR. `slopes` is Aᵀb."""
        unit, precision = power_of_two(norm(b) or 1.0), self._precision
        start = self._start(b / unit) if slopes is None else self._start(b / unit, slopes / unit)
        size, slope = norm(start.residual), norm(start.slopes)

        def is_solved(at: Iterate, by: Preconditioner) -> bool:
            left, unaided = norm(at.residual), by.kind == "none"
            if by.is_multigrid and precision * norm(at.step) > size:
                return False  # it has followed the matrix's error along a flat direction
            if by.kind == "equations":
                return left <= max(_CONSISTENT, precision) * size
            if left <= (_FORCING if unaided else _CONSISTENT) * size:
                return True
            rough = unaided and left < (1 - _NEAR_MINIMUM) * size
            return norm(at.slopes) <= left * max(precision, rough * _FORCING * slope / size)

        step = self._solved(start, is_solved)[0]
        if self._preconditioners.assume_full_rank:
            is_flat = self.has_flat_direction(max(precision, _CONSISTENT))
            self._preconditioners.learn_rank(is_full=not is_flat)
            step = self._solved(start, is_solved)[0] if is_flat else step
        return unit * step

    def inverse_times(self, v: Vector, damping: float = 0.0) -> Vector | None:
        """(AᵀA + damping·I)⁻¹v, or None if the iteration does not converge."""
        enough = 1e-9 * norm(v)

        def is_solved(at: Iterate, _: Preconditioner) -> bool:
            return norm(at.slopes) <= max(enough, 1e-14 * norm(at.step))

        start = self._start(np.zeros(self.a.shape[0]), -v)
        step, solved = self._solved(start, is_solved, -v, damping)
        return step if solved else None

    def flat_part(self, v: Vector, flat: float, negligible: float) -> Vector | None:
        """The part of v that A shrinks by the factor `flat` or more; zero if that is `negligible`.

        It is what cannot be recovered from A·v. None if the iteration does not converge.
        """

        def is_solved(at: Iterate, by: Preconditioner) -> bool:
            left = norm(v + at.step)
            return left <= negligible or (norm(at.residual) <= flat * left and not by.is_multigrid)

        step, solved = self._solved(self._start(self.a @ v), is_solved)
        return (v + step) * (norm(v + step) > negligible) if solved else None

    def has_flat_direction(self, flat: float) -> bool:
        """A random vector has a part along every direction, so it shows any that is flat."""
        probe = np.random.default_rng(0).standard_normal(self.a.shape[1])

        def is_solved(at: Iterate, _: Preconditioner) -> bool:
            left = norm(probe + at.step)
            return left <= _UNSEEN or norm(at.residual) <= flat * left

        step, solved = self._solved(self._start(self.a @ probe), is_solved)
        return not solved or norm(probe + step) > _UNSEEN

    def damped(self, slopes: Vector, diagonal: Vector) -> Vector:
        """Roughly −(AᵀA + diag(diagonal))⁻¹·slopes, with a new preconditioner only if need be."""
        unit = power_of_two(norm(slopes) or 1.0)
        at = start = self._start(np.zeros(self.a.shape[0]), slopes := slopes / unit)
        enough = _ROUGH * norm(slopes)
        for by in self._preconditioners.damped(diagonal):
            decrease = 0.0
            for at in self._iterates(start, by, slopes, diagonal):
                before, decrease = decrease, -float(slopes @ at.step)
                has_levelled = by.kind != "none" and decrease - before <= _ROUGH * decrease
                if norm(at.slopes) <= enough or has_levelled:
                    return unit * at.step
        return unit * at.step

    def _start(self, b: Vector, slopes: Vector | None = None) -> Iterate:
        return Iterate(np.zeros(self.a.shape[1]), b, b @ self.a if slopes is None else slopes)

    def _solved(
        self,
        start: Iterate,
        is_solved: Callable[[Iterate, Preconditioner], bool],
        slopes: Vector | float = 0.0,
        damping: float = 0.0,
    ) -> tuple[Vector, bool]:
        """Iterate with ever stronger preconditioners, each time from the step that was reached."""
        if not start.slopes.any():
            return start.step, True
        for by in self._preconditioners.undamped(for_residuals=not np.any(slopes)):
            at = start
            for at in self._iterates(start, by, slopes, damping):
                if is_solved(at, by):
                    return at.step, True
            start = start if by.is_multigrid else at  # it may have run off along a flat direction
        return start.step, not start.slopes.any()

    def _iterates(
        self, start: Iterate, by: Preconditioner, slopes: Vector | float, diagonal: Vector | float
    ) -> Iterator[Iterate]:
        if by.kind == "equations":
            found = conjugate_residuals(self.a.right, by.apply, *start[:2], _is_progressing)
            iterates: Iterator[Iterate] = (Iterate(s, r, r @ self.a) for s, r in found)
        else:
            iterates = cgls(self.a, start, slopes, diagonal, by.apply)
        for at in islice(iterates, by.iterations):
            self._check_clock()
            yield at


def _is_progressing(lengths: list[float]) -> bool:
    return len(lengths) <= _PATIENCE or lengths[-1] < _PROGRESS * lengths[-1 - _PATIENCE]
