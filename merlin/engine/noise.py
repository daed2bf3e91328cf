"""The measurement of noise: the scatter of a few close values about a parabola."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from merlin.engine.accuracy import Noise, printed_digits
from merlin.engine.gate import Gate, Sample
from merlin.numerics.arrays import EPS, TINY, Vector, norm, uneven_shares

# Uneven, since evenly spaced points can meet the same rounding error each time.
_PARTS = 64
_PLACES = np.array([0, 9, 23, 34, 53, _PARTS]) / _PARTS
_PARABOLAS = np.linalg.qr(np.vander(_PLACES, 3))[0]
# Spans are shares of the parameters. No smooth feature shows over the first, and a stair wider than
# the last is a feature of f and no rounding.
FIRST_SPAN, _WIDENING, _LAST_SPAN = 2.0**-34, 16.0, 2.0**-5
_SMOOTH_SPAN = 2.0**-14  # one widening from here, a smooth f still leaves its parabola by 1e-9
_NARROWING = 64.0  # over so much less, a smooth feature scatters 1/_WIDENING as much at most
_STAIR_SPANS = 2.0 ** np.arange(-40, -15, 3)
_ROUNDING = 1e-12  # of a value: a scatter this small needs no second look
_RESOLVED = 2.0**-12  # of a parameter: the least stand-in for its size, or its moves would vanish
_OFF_BOUND = 2.0**-20  # of its size: a parameter that is nearer to a bound is held by it
_LONE_JUMP = 1e3  # times any other change between neighbours
SMALL_JUMP = 1e-3  # of f: a smaller jump, as from an adaptive integrator, counts as noise
_RECENT = 8  # values of f whose digits are looked at

Output = Callable[[Sample], float]


class _Scatter(NamedTuple):
    size: float
    span: float = 0.0
    jumps: bool = False  # nearly all the change lies between two neighbouring points


def measure_noise(
    gate: Gate, x: Vector, size: float = 0.0, first_span: float = FIRST_SPAN, settled: bool = False
) -> float:
    """Tell the gate's accuracy of the noise near x, and return that of f.

    `size` stands in for a tiny |f|. `settled` says that no narrow feature can pass for noise.
    """
    centre = gate.recall(x)
    noise = noise_near(gate, centre, size, first_span, settled)
    size = max(size, abs(centre.f))
    sizes = np.array([size if centre.residuals is None else math.sqrt(size)])
    if gate.feasibility is not None and centre.rows is not None:
        sizes = np.r_[sizes, gate.feasibility.sizes(centre.rows.values)]
    gate.accuracy.learn(noise, sizes, centre.f)
    return noise.f


def looks_rounded(gate: Gate) -> bool:
    """Whether the latest values of f have few digits. That costs no call, and proves nothing."""
    first = abs(gate.history[0][1]) if gate.history else 0.0
    # Squares of a few rounding units, near a zero of f, are round in any arithmetic.
    return _digits_of([f for f in _recent_values(gate) if abs(f) > EPS * first]) is not None


def _recent_values(gate: Gate) -> list[float]:
    return [f for _, f in gate.history[-_RECENT:]]


def _digits_of(values: list[float]) -> int | None:
    return printed_digits(values) if len({*values} - {0.0}) > 1 else None


def noise_near(
    gate: Gate,
    centre: Sample,
    size: float = 0.0,
    first_span: float = FIRST_SPAN,
    settled: bool = False,
) -> Noise:
    """The noise of f is at least its rounding error. Noise that the user stated is believed."""
    accuracy, lines = gate.accuracy, _Lines(gate, centre, first_span, settled)
    if accuracy.stated.noise:
        found = _Scatter(accuracy.stated_noise(centre.f))
        count = 1 if centre.residuals is None else len(centre.residuals)
        of_residuals = accuracy.stated.noise * math.sqrt(count)
    else:
        found = lines.scatter(lambda sample: sample.f, size)
        of_residuals = lines.of_residuals(found.span)
    f = max(found.size, EPS * abs(centre.f), TINY)
    if not (found.span or centre.f or accuracy.stated.noise):
        f = lines.stair_at_zero()
    outputs = np.r_[f if centre.residuals is None else of_residuals, lines.of_rows()]
    is_random = 0 < found.span <= first_span and found.size > _ROUNDING * abs(centre.f)
    values = [sample.f for sample in lines.samples(found.span)] + _recent_values(gate)
    return Noise(f, outputs, is_random, found.span > first_span, _digits_of(values))


class _Lines:
    """Short lines from a point. All the outputs share their samples."""

    def __init__(self, gate: Gate, centre: Sample, first_span: float, settled: bool) -> None:
        self._gate, self._centre, self._settled = gate, centre, settled
        x, scales = centre.x, gate.scales
        own = np.minimum(np.abs(x), scales.sizes(x)) if x.any() else scales.typical
        self._near = inward_move(gate, x, np.maximum(own, _RESOLVED * np.abs(x)))
        self._far = cache(lambda: inward_move(gate, x, scales.sizes(x)))
        # Close to the origin, a move by shares of the sizes could cross the tip of a cone there.
        is_tiny = (own < _RESOLVED * scales.sizes(x)).all()
        self._last_near = _SMOOTH_SPAN / _WIDENING if is_tiny else EPS**0.5
        resolved = float((scales.resolution / scales.sizes(x)).max())
        self._least = first_span
        self._first = max(first_span, min(max(resolved, gate.accuracy.stairs), _LAST_SPAN))
        self._end, self._line = cache(self._sample_end), cache(self._sample_line)

    def scatter(self, output: Output, size: float = 0.0) -> _Scatter:
        """If the output does not change at all, as when it is rounded, widen until it does."""
        span, value = self._first, abs(output(self._centre))
        while (line := self._scatter_over(output, span)) is None:
            if span >= _LAST_SPAN:
                return _Scatter(0.0)
            span = max(span, self._last_near / _WIDENING**2) * _WIDENING
        if line.size <= _ROUNDING * max(value, size):
            return line
        is_stair = span > self._least or (line.jumps and line.size <= SMALL_JUMP * value)
        if is_stair and self._centre.residuals is None:
            return self._over_many_stairs(output, line)
        if span > self._least:
            return line
        # Noise is the same over any span and to either side. A narrow feature or a wall is not.
        if line.jumps and line.size > SMALL_JUMP * value:
            other = self._scatter_over(output, -span)
            return _Scatter(0.0, span) if other is None or other.jumps else other
        for share in () if self._settled else (1 / _NARROWING, 1 / _NARROWING**2):
            closer = None if line.jumps else self._scatter_over(output, share * span)
            if closer is None or closer.size > line.size / _WIDENING:
                break
            line = closer
        return line

    def _over_many_stairs(self, output: Output, line: _Scatter) -> _Scatter:
        """Of many rounded terms, few have crossed a stair at the first change of their sum."""
        while line.span < _SMOOTH_SPAN:
            wider = self._scatter_over(output, line.span * _WIDENING)
            if wider is None or not (wider.jumps or wider.size > 2 * line.size):
                break
            line = wider
        return line

    def samples(self, span: float) -> list[Sample]:
        return self._line(span) if span else []

    def of_residuals(self, span: float) -> float:
        """The norm of their errors. Those that have crossed no stair yet are like the others."""
        line = [sample.residuals for sample in self.samples(span)] or [None]
        if any(residuals is None for residuals in line):
            return 0.0
        rises = np.array(line) - line[0]
        changed = max(int(rises.any(axis=0).sum()), 1)
        return _about_parabola(rises) * math.sqrt(rises.shape[1] / changed)

    def of_rows(self) -> Vector:
        if (feasibility := self._gate.feasibility) is None:
            return np.zeros(0)
        noise = np.zeros(len(feasibility.tolerances))
        sizes = feasibility.sizes(self._centre.constraints).tolist()
        for row in np.flatnonzero(~feasibility.layout.linear).tolist():
            self._gate.check_clock()
            noise[row] = self.scatter(_row(row), sizes[row]).size
        return noise

    def stair_at_zero(self) -> float:
        """Terms that cancel to f = 0 round in stairs, too wide for parameters near zero to show."""
        gate, x = self._gate, self._centre.x
        move = inward_move(gate, x, gate.scales.at_zero)
        for span in _STAIR_SPANS:
            (f,) = gate.distant_values([gate.box.move(x, span * move)])
            if f:
                return abs(f) / _WIDENING if f < math.inf else TINY
        return TINY

    def _scatter_over(self, output: Output, span: float) -> _Scatter | None:
        """None if the output is the same at both ends."""
        first, last = output(self._centre), self._end(span)
        if last.f < math.inf and output(last) == first:
            return None
        if any(sample.f == math.inf for sample in self._line(span)):
            return _Scatter(0.0, span)
        rises = np.array([output(sample) for sample in self._line(span)]) - first
        changes = np.sort(np.abs(np.diff(rises)))
        size = max(_about_parabola(rises), EPS * changes[-1])
        return _Scatter(float(size), span, bool(changes[-1] > _LONE_JUMP * changes[-2]))

    def _at(self, span: float, place: float) -> Vector:
        move = span * (self._far() if abs(span) > self._last_near else self._near)
        grid = _PARTS * np.spacing(np.abs(self._centre.x))  # or rounding of x would look like noise
        move = np.where(np.abs(move) * EPS < grid, np.round(move / grid) * grid, move)
        return self._gate.box.move(self._centre.x, place * move)

    def _sample_end(self, span: float) -> Sample:
        return self._gate.sample(self._at(span, 1.0))

    def _sample_line(self, span: float) -> list[Sample]:
        between = self._gate.samples([self._at(span, place) for place in _PLACES[1:-1]])
        return [self._centre, *between, self._end(span)]


def _row(row: int) -> Output:
    return lambda sample: float(sample.constraints[row])


def _about_parabola(rises: Vector) -> float:
    misses = rises - _PARABOLAS @ (_PARABOLAS.T @ rises)
    return norm(misses.ravel()) / math.sqrt(len(_PLACES) - 3)


def inward_move(gate: Gate, x: Vector, sizes: Vector) -> Vector:
    """A move of every parameter that is not at a bound, by unequal shares of its size."""
    box = gate.box
    room = np.minimum(box.upper - x, x - box.lower)
    inward = np.where(box.upper - x >= x - box.lower, 1.0, -1.0)
    inner = room > _OFF_BOUND * sizes
    move = inward * uneven_shares(len(x)) * sizes * (inner if inner.any() else 1.0)
    return gate.feasibility.along_linear_rows(x, move) if gate.feasibility else np.asarray(move)
