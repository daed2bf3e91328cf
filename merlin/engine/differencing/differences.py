"""Derivatives by differences, with steps that depend neither on units nor on how f rounds.

The first difference along each axis is reviewed. A change that is far too large shows a narrow
feature or noise, and one that is lost shows rounding or a parameter far below its scale.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from merlin.engine.accuracy import printed_digits
from merlin.engine.differencing.stencils import Sampler, Stencils
from merlin.engine.differencing.step_search import StepSearch
from merlin.engine.differencing.tangent_stencils import TangentStencils, clear_of_bounds
from merlin.engine.feasibility import RELATIVE_TOLERANCE
from merlin.engine.gate import Gate
from merlin.engine.noise import measure_noise
from merlin.numerics.arrays import EPS, Mask, Matrix, Vector, norm

_SUSPECT = 2.0**12  # times the usual change over a step
_LOST = 2.0**8  # times the outputs' error: a smaller change keeps two digits at most
_AMPLE = 16 * _LOST  # and this one keeps enough
_NARROW = 2.0**-8  # a width below this share of the size replaces the size
_NEAR_ZERO = 2.0**-6  # of its size: what stands in for a parameter that passes near zero
_EXACT = 2.0**-44  # residuals below this share of their terms are rounding errors
_LEAST_TERM = 2.0**-10  # of the smallest such term: the size that then stands in for theirs
_NEGLIGIBLE = 2.0**-20  # a value whose whole size changes f by less than this share counts as zero
_NEARBY = 2.0**-6  # of the size: the longest step to try while f does not respond
_FARTHEST_FROM_ZERO = 2.0**30
_SILENT_ROWS, _SILENT_AXES = 1 / 4, 1 / 2  # so many that do not change at all suggest rounding
_FORWARD = 1 / 16  # of a measured central step
_LEAST_STEP = 2.0**-48  # of a parameter: sixteen of its rounding units


class Differences:
    """Differentiates f, the residuals or the constraints, and keeps what it learns about steps.

    A step is a fraction of the parameter (Moré 1979, eq. 4.4), which the gate's accuracy sets. Once
    the check of a minimum has measured steps of its own, `calibrate` takes over.
    """

    def __init__(self, gate: Gate, first: float) -> None:
        self._first = first  # |f| where the search began that this run goes on with, or else 0
        self._gate, self._scales, self._accuracy = gate, gate.scales, gate.accuracy
        self._measured: Vector | None = None
        self._prescribed: tuple[Vector, bool] | None = None
        self._largest, self._reach = np.zeros(gate.n), np.full(gate.n, math.inf)
        self._reviewed = np.zeros(gate.n, bool)

    def calibrate(self, steps: Vector, known: Mask) -> None:
        """From now on, use these central steps for the parameters that are `known`."""
        self._measured = np.where(known, steps, 0.0)

    def prescribe(self, steps: Any, relative: bool) -> None:
        """Begin with the user's own steps, a number or one for each parameter."""
        self._prescribed = self._gate.for_free(steps, "difference step"), relative

    def steps(self, x: Vector, points: int, floor: Vector | None = None) -> Vector:
        scales = self._scales
        size = np.maximum(np.abs(x), _NEAR_ZERO * scales.typical if floor is None else floor)
        if self._accuracy.is_coarse:  # there are no digits to spare for a needlessly short step
            size = np.maximum(size, scales.typical / 4)
        steps = self._accuracy.relative_step(points) * size
        if scales.widths is not None:  # x rounds by its size, but f bends within its width
            share = np.minimum(scales.ceilings(x) / size, 1.0)
            steps = np.where(size > 0, steps * share ** (points / (points + 1)), 0.0)
        if self._measured is not None:
            measured = self._measured * (_FORWARD if points == 1 else 1)
            steps = np.where(measured > 0, np.maximum(measured, _LEAST_STEP * np.abs(x)), steps)
        elif self._prescribed is not None:
            given, relative = self._prescribed
            steps = np.where(given > 0, given * np.where(relative, size, 1.0), steps)
        return np.maximum(steps, scales.resolution)

    def gradient(self, x: Vector, f: float, wanted: Mask, points: int) -> Vector:
        """The wanted entries of ∇f, from so many points each, and zeros for the others."""
        stencils = Stencils(self._gate.box, self.values)
        return self._estimate(stencils, x, np.array([f]), wanted, points, False)[:, 0]

    def jacobian(
        self, stencils: Stencils, x: Vector, residuals: Vector, wanted: Mask, points: int
    ) -> Matrix:
        """The stencils' entries for the wanted columns of the residuals' Jacobian."""
        self._largest = np.maximum(self._largest, np.abs(x))
        entries = self._estimate(stencils, x, residuals, wanted, points, True)
        # Next time, move each parameter enough to outweigh the rounding of the largest term.
        norms = stencils.norms(entries)[wanted]
        largest = max(norm(residuals), float((norms * np.abs(x[wanted])).max()))
        self._reach[wanted] = np.where(norms > 0, _NEAR_ZERO * largest / norms, math.inf)
        return entries

    def with_constraints(
        self, sample: Sampler, x: Vector, centre: Vector, points: int, across: bool
    ) -> Matrix:
        """The Jacobian of outputs that end with the constraints' rows, along the linear equalities.

        The slopes `across` those serve only their multipliers. They come from steps so short that
        the equalities still hold to their tolerance.
        """
        gate, sizes = self._gate, np.maximum(np.abs(x), _NEAR_ZERO * self._scales.typical)
        assert gate.feasibility is not None
        lengths, region = points * self.steps(x, points), gate.feasibility.linear_region(x, sizes)
        stencils = TangentStencils(gate.box, sample, x, region, sizes, lengths)
        if stencils.is_blocked and (shift := clear_of_bounds(region, lengths / sizes)) is not None:
            inner = gate.box.move(x, sizes * shift)
            if (there := sample([inner])[0]) is not None:
                x, centre, region = inner, there, gate.feasibility.linear_region(inner, sizes)
                stencils = TangentStencils(gate.box, sample, x, region, sizes, lengths)
        entries, slopes = self._estimate(stencils, x, centre, stencils.own, points, False), None
        if across and len(stencils.basic):
            axes, steps = Stencils(gate.box, sample).lenient(), RELATIVE_TOLERANCE * sizes / 2
            with gate.differencing():
                slopes = axes.quotients(x, centre, steps, 2, ~stencils.own)
        return stencils.jacobian(entries, slopes)

    def of(self, sample: Sampler, x: Vector, centre: Vector, wanted: Mask, points: int) -> Matrix:
        """The wanted columns of the Jacobian of any vector function, such as the gradient."""
        stencils = Stencils(self._gate.box, sample)
        return stencils.quotients(x, centre, self.steps(x, points), points, wanted).T

    def check_scales(self, x: Vector, f: float) -> None:
        """For a method without derivatives: one call shows whether any size is far too large."""
        box, steps = self._gate.box, self.steps(x, 1)
        near = box.move(x, np.where(x + steps <= box.upper, steps, -steps))
        usual = self._accuracy.relative_step(1) * abs(f)
        if f and abs(self._gate.value(near) - f) > _SUSPECT * usual:
            self.gradient(x, f, np.ones(len(x), bool), 1)

    def finds_errors(self, x: Vector, size: float = 0.0, settled: bool = False) -> bool:
        """Whether the outputs, if not yet measured, prove too coarse for the steps so far."""
        accuracy, before = self._accuracy, self._accuracy.precision
        if not accuracy.is_known:
            with self._gate.differencing():
                measure_noise(self._gate, x, max(size, self._first), settled=settled)
        return accuracy.precision > before

    def values(self, points: Sequence[Vector]) -> list[float | None]:
        return [s.f if s.f < math.inf else None for s in self._gate.samples(points)]

    def residuals(self, points: Sequence[Vector]) -> list[Vector | None]:
        return [sample.residuals for sample in self._gate.samples(points)]

    def _estimate(
        self,
        stencils: Stencils,
        x: Vector,
        centre: Vector,
        wanted: Mask,
        points: int,
        squares: bool,
    ) -> Matrix:
        estimate = partial(self._estimate, stencils, x, centre, squares=squares)
        if self._accuracy.stated.noise:
            self.finds_errors(x)
        is_sized = squares or bool(centre.any())  # residuals have the size of their terms
        new = wanted & ~self._reviewed & is_sized
        if points > 1 and new.any() and self._prescribed is None:
            estimate(new, 1)  # a central difference that spans a narrow peak is zero
            new = new & ~self._reviewed
        steps = self.steps(x, points, np.minimum(self._reach, self._largest) if squares else None)
        at_zero = wanted & (steps == 0)
        steps[at_zero] = self._accuracy.relative_step(points)
        with self._gate.differencing():
            search = StepSearch(stencils, x, centre, steps, points, wanted)
            if not (new.any() or (at_zero.any() and is_sized)):
                return search.entries
            size = self._size(search, x, centre, squares)
            if self._is_rounded(search, x, centre, new) or self._scatters(search, x, new, size):
                return estimate(wanted, points)
            self._reviewed |= new
            if squares:
                self._lengthen_columns(search, x, new, at_zero, size, points)
            elif points == 1:
                self._lengthen_slopes(search, x, new, size)
        return search.entries

    def _size(self, search: StepSearch, x: Vector, centre: Vector, squares: bool) -> float:
        """What a change of the outputs is large or small against. This also weighs the rows of
        constraints, and tells the accuracy of terms that are larger than the outputs."""
        stencils, accuracy, feasibility = search.stencils, self._accuracy, self._gate.feasibility
        sizes, rows = self._scales.sizes(x), np.zeros(0)
        if isinstance(stencils, TangentStencils) and feasibility is not None:
            first = len(centre) - len(feasibility.tolerances)
            effects = (np.abs(search.entries[:, first:]) * sizes[:, None]).max(axis=0)
            rows = np.maximum(feasibility.sizes(centre[first:]), effects)
            weights = np.where(feasibility.layout.linear | (rows == 0), 0.0, 1 / rows)
            stencils.weights = np.r_[
                np.full(first, 1 / (norm(centre[:first]) or math.inf)), weights
            ]
            terms = norm(np.ravel(search.entries[:, :first] * sizes[:, None]))
        else:
            terms = norm(stencils.norms(search.entries) * sizes)
        if accuracy.is_coarse and accuracy.is_known and len(accuracy.sizes) == 1 + len(rows):
            accuracy.enlarge(np.r_[terms, rows])
        if stencils.weights is not None:
            return 1.0
        size, own = norm(centre), stencils.norms(search.entries) * np.abs(x)
        if squares and size < _EXACT * own.max():
            return _LEAST_TERM * float(own[own > 0].min())
        return max(size, terms) if accuracy.is_coarse else size

    def _is_rounded(self, search: StepSearch, x: Vector, centre: Vector, new: Mask) -> bool:
        """Outputs with few digits mostly do not change at all over the usual step."""
        if self._accuracy.is_known or self._accuracy.is_coarse or self._prescribed or not new.any():
            return False
        silent, latest = ~search.stencils.responding(search.entries), self._gate.latest
        outputs = [latest.f] if latest.residuals is None else latest.residuals[-3:].tolist()
        suspect = bool(printed_digits(outputs)) and not silent[: len(outputs)].all()
        if (feasibility := self._gate.feasibility) and search.stencils.weights is not None:
            silent, rows = np.split(silent, [len(centre) - len(feasibility.tolerances)])
            suspect |= bool((rows & ~feasibility.layout.linear).any())
        suspect |= len(silent) > 0 and silent.mean() >= _SILENT_ROWS
        suspect |= (search.changes[new] == 0).mean() >= _SILENT_AXES
        return suspect and self.finds_errors(x)

    def _scatters(self, search: StepSearch, x: Vector, new: Mask, size: float) -> bool:
        """Shorten the steps that changed too much. True if that was noise, now measured."""
        accuracy, sizes = self._accuracy, self._scales.sizes(x)
        suspect = new & (search.changes > _SUSPECT * EPS**0.5 * size)
        if accuracy.is_coarse or self._prescribed or np.any(self._scales.resolution):
            return False
        first = suspect & (suspect.cumsum() == 1)  # one column is enough to show noise
        for columns in (first, suspect & ~first) if suspect.any() else ():
            found = search.shorten(columns, size)
            if found.scatters and self.finds_errors(x, settled=True):
                return True
            search.take(narrow := found.widths < _NARROW * sizes, found.entries)
            for index in np.flatnonzero(narrow).tolist():
                self._scales.narrow(index, x, float(found.widths[index]))
        return False

    def _lengthen_slopes(self, search: StepSearch, x: Vector, new: Mask, size: float) -> None:
        """No further than it takes to see a slope, which curvature would soon falsify."""
        scales, error = self._scales, self._accuracy.precision * size
        lost, sizes = new & (search.changes < _LOST * error), scales.sizes(x)
        nearby = _NEARBY * np.maximum(sizes, scales.at_zero)
        search.lengthen(lost, _AMPLE * error, nearby, nearby)
        slopes = search.stencils.norms(search.entries)
        for index in np.flatnonzero(
            lost & (slopes > 0) & (slopes * sizes < _NEGLIGIBLE * size)
        ).tolist():
            scales.widen(index, min(size / slopes[index], scales.at_zero[index]))

    def _lengthen_columns(
        self, search: StepSearch, x: Vector, new: Mask, at_zero: Mask, size: float, points: int
    ) -> None:
        """Seek the step that changes the residuals by the usual share, in whatever units."""
        accuracy, relative = self._accuracy, self._accuracy.relative_step(points)
        too_small = min(_AMPLE * accuracy.precision, relative / _AMPLE**0.5) * size
        lost = at_zero | (new & (search.changes < too_small))
        nearby = _NEARBY * np.maximum(np.abs(x), self._scales.at_zero)
        search.lengthen(
            lost, relative * size, nearby, np.where(at_zero, _FARTHEST_FROM_ZERO, nearby)
        )
        found = np.where(lost & (search.changes > 0), search.steps / relative, 0.0)
        self._largest = np.maximum(self._largest, found)
