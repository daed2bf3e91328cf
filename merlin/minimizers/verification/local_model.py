"""A quadratic model of f around a point, measured independently of any method's own."""

from dataclasses import dataclass, replace

import numpy as np

from merlin.engine.evaluator import Evaluator
from merlin.engine.result import Point
from merlin.minimizers.context import Measurements
from merlin.minimizers.verification.probes import LEAST_CHANGE, Probe, probe_lines
from merlin.numerics.arrays import Mask, Matrix, Vector, uneven_shares
from merlin.numerics.linalg import eigen, scipy_linalg, triangular_factor

_NEARBY = 2.0**-6  # of a parameter's size
_BLIND = 4.0  # sizes: a parameter that does not change f at all so far is tried no farther
_RESOLUTION = 1 / 256  # of the wanted change: about the noise, at the least wanted change
_TOGETHER = 2.0**-6, 2.0**-2  # of the sizes: the moves of all the flat axes at once
_BEYOND_STAIRS = 2.0**-4  # of a size: wider than any stair that counts as noise
_BESIDE = 8.0  # probes from a bound, within which x·ln(x) or √x is far from a parabola
_LEAST_BEND = 1e-8  # of the axes': the first probe of a softer direction is no longer
_USUAL_PROBE = 2.0**-14  # of a size, at which a smooth f changes by as much as is wanted
_UNITS = 2.0**40  # how far from 1 a parameter's unit may lie
_SOFT = 1e-3  # a curvature this far below the axes' is lost in the errors of the cross terms
_MOST_PASSES = 3
_SOFT_REACH = 2.0**12  # axis probes: enough to feel a curvature of 1e-9 of theirs
_WALL = 2.0**40  # a corner that rises by this many times its axes' changes lies past a jump


@dataclass
class LocalModel:
    """f(x + basis·u) ≈ f + slopesᵀu + ½uᵀ·bends·u, where a unit of u is one probe step."""

    centre: Point
    wanted: float  # the change of f that each probe sought
    axes: list[Probe]
    steps: Vector  # the probe's step along each axis
    held: Mask  # f rises from a bound into the box
    flat: Mask  # f does not depend on the parameter
    beside_bound: Mask  # so near to one that f may be singular within a probe
    basis: Matrix
    slopes: Vector
    bends: Matrix
    softness: float = 1.0  # the least curvature, against that along the axes
    curved: bool = False  # the minima, if such they are, run on along a curve

    pinned: Mask | bool = False  # at the bottom of a kink of its own, or against a wall

    @property
    def resolution(self) -> float:
        """The least slope or bend that counts."""
        return _RESOLUTION * self.wanted

    @property
    def live(self) -> Mask:
        return ~(self.held | self.flat | self.pinned)

    @property
    def rough(self) -> Mask:
        """The axes along which f has a kink, a jump or the edge of its domain."""
        kinked, walled = np.array([(probe.kinked, probe.walled) for probe in self.axes]).T
        return np.asarray((kinked | walled) & ~self.beside_bound & ~self.held)

    def pin(self, axes: Mask) -> None:
        self.pinned = axes
        self.basis = np.diag(self.steps)[:, self.live]
        _keep_probes_only(self, self.live_axes)

    @property
    def live_axes(self) -> list[Probe]:
        return [probe for probe, live in zip(self.axes, self.live, strict=True) if live]

    @property
    def axis_slopes(self) -> Vector:
        return np.array([probe.slope for probe in self.axes])

    @property
    def axis_bends(self) -> Vector:
        return np.array([probe.bend for probe in self.axes])


def derivatives_by_values(
    evaluator: Evaluator, centre: Point, guesses: Vector, wanted: float
) -> tuple[Vector, Matrix, Vector] | None:
    """The gradient, the Hessian and their steps, in about n(n + 3)/2 calls. None at a wall."""
    found = measure_axes(evaluator, centre, guesses, wanted, at_all_scales=False)
    if any(probe.walled for probe in found.live_axes):
        return None
    _cross_by_values(evaluator, found, found.live_axes)
    bends, steps = np.diag(found.axis_bends), found.steps
    bends[np.ix_(found.live, found.live)] = found.bends
    next_steps = np.where(found.flat, guesses, np.abs(steps))
    return found.axis_slopes / steps, bends / steps / steps[:, None], next_steps


def measure_axes(
    evaluator: Evaluator, centre: Point, guesses: Vector, wanted: float, at_all_scales: bool = True
) -> LocalModel:
    """Probe each axis, from the steps `guesses`, until f changes by about `wanted`."""
    nearby = np.maximum(_NEARBY * evaluator.sizes(centre.x), guesses)
    axes = probe_lines(evaluator, centre, list(np.diag(guesses)), wanted, nearby / guesses)
    silent = [i for i, probe in enumerate(axes) if _is_silent(probe, wanted)]
    if silent and at_all_scales:
        guesses = guesses.copy()
        guesses[silent] = np.maximum(16 * nearby[silent], 1 / _UNITS)
        axes = _with_distant_probes(evaluator, centre, axes, silent, guesses, wanted)
    slopes, bends = np.array([(probe.slope, probe.bend) for probe in axes]).T
    steps = guesses * [probe.step or 1.0 for probe in axes]
    flat = np.maximum(np.abs(slopes), np.abs(bends)) < _RESOLUTION * wanted
    flat &= ~np.array([probe.walled for probe in axes])
    box, x = evaluator.box, centre.x
    behind = np.where(steps > 0, x - box.lower, box.upper - x) / np.abs(steps)
    one_sided = np.array([probe.one_sided for probe in axes])
    held = one_sided & (behind <= 1) & (slopes > np.maximum(bends, 0) * behind) & ~flat
    room = np.minimum(x - box.lower, box.upper - x)
    live, beside = ~held & ~flat, room < _BESIDE * np.abs(steps)
    basis = np.diag(steps)[:, live]
    return LocalModel(
        centre, wanted, axes, steps, held, flat, beside, basis, slopes[live], np.diag(bends[live])
    )


def _is_silent(probe: Probe, wanted: float) -> bool:
    return max(abs(probe.slope), abs(probe.bend)) < LEAST_CHANGE * wanted and not probe.walled


def _with_distant_probes(
    evaluator: Evaluator,
    centre: Point,
    axes: list[Probe],
    silent: list[int],
    guesses: Vector,
    wanted: float,
) -> list[Probe]:
    """A parameter's size may be no guide, so go on to any scale for as long as f responds."""
    sizes, lines = evaluator.sizes(centre.x), list(np.diag(guesses)[silent])
    farthest = (4 * _UNITS * np.maximum(sizes, 1.0) / guesses)[silent]
    blind = (_BLIND * np.maximum(sizes, evaluator.scales.at_zero) / guesses)[silent]
    probes = probe_lines(evaluator, centre, lines, wanted, farthest, blind)
    for i, probe in zip(silent, probes, strict=True):
        axes[i], step = replace(probe, walled=False, kinked=False), abs(probe.step) * guesses[i]
        if step > sizes[i] and not _is_silent(axes[i], wanted):
            evaluator.scales.widen(
                i, max(step, min(step / _USUAL_PROBE, evaluator.scales.at_zero[i]))
            )
    return axes


def try_flat_axes_together(evaluator: Evaluator, found: LocalModel) -> None:
    """A product such as x·y is level along both axes at zero, but not between them. So the flat
    axes move together, and also with a probe of the others."""
    if not (count := int(found.flat.sum())):
        return
    x, order, shares = found.centre.x, found.flat.cumsum(), uneven_shares(len(found.flat))
    move = np.copysign(evaluator.sizes(x) * shares, found.steps) * found.flat
    flips = [order < 0, order == 1] + [order > 0, order % 2 == 0] * (count > 2)
    moves = [share * np.where(flip, -move, move) for share in _TOGETHER for flip in flips]
    others = found.steps * shares * found.live
    beside = [moves[k] + side * others for k in (0, 1) for side in (1, -1) if others.any()]
    moves = moves * (count > 1) + beside
    evaluator.distant_values([evaluator.box.move(x, move) for move in moves])


def stays_level(evaluator: Evaluator, found: LocalModel) -> Mask:
    """The live axes along which f is constant to one side, well beyond any stair of rounding."""
    (x, f), level = found.centre, np.array([probe.level_side for probe in found.axes]) & found.live
    sides = [-1.0 if probe.rise and not probe.one_sided else 1.0 for probe in found.axes]
    moves = np.diag(np.copysign(_BEYOND_STAIRS * evaluator.sizes(x), found.steps * sides))[level]
    rises = evaluator.distant_values([evaluator.box.move(x, move) for move in moves]) - f
    level[level] = np.abs(rises) <= found.resolution
    return np.asarray(level)


def measure_cross_terms(evaluator: Evaluator, found: LocalModel, g: Vector | None) -> None:
    """Add the cross terms. While the model has a soft direction, measure again along its own axes.

    A narrow valley is soft along no parameter's axis, so only this tells how far it runs. The
    user's gradient g, if it is to be believed, spares most of the calls of f.
    """
    probes = axes = found.live_axes
    wanted = found.wanted
    for passes_left in reversed(range(_MOST_PASSES if probes else 0)):
        if g is None or not _cross_by_gradients(evaluator, found, g):
            _cross_by_values(evaluator, found, probes)
        units = np.sqrt(np.maximum(np.abs(np.diag(found.bends)), found.resolution))
        values, vectors = eigen(found.bends / units / units[:, None])
        if np.abs(values).min() > _SOFT or not passes_left or len(probes) == 1:
            break
        lines = (
            (found.basis / units) @ vectors * np.sqrt(wanted / np.maximum(abs(values), _LEAST_BEND))
        )
        if probes is axes:
            _reach_valley_floor(evaluator, found, (vectors / units[:, None])[:, values > _SOFT])
        probes = _probe_soft_lines(evaluator, found, lines)
    if probes is not axes and _has_false_saddle(evaluator, found):
        _keep_probes_only(found, probes)
        found.curved = True
        found.slopes = _near_slopes(evaluator, found) if g is None else g @ found.basis
    if probes:
        level = probes is not axes and any(probe.change < found.resolution for probe in probes)
        found.softness = 0.0 if level else _softness(found)


def _reach_valley_floor(evaluator: Evaluator, found: LocalModel, firm: Matrix) -> None:
    """Take Newton's step across the valley, or a distant probe along it may be lower by chance."""
    slopes = found.slopes @ firm
    lengths = -slopes / np.einsum("ik,ij,jk->k", firm, found.bends, firm)
    if -slopes @ lengths <= found.wanted:
        evaluator.value(evaluator.box.move(found.centre.x, found.basis @ firm @ lengths))


def _probe_soft_lines(evaluator: Evaluator, found: LocalModel, lines: Matrix) -> list[Probe]:
    """They reach as far as the parameters' sizes, or well beyond the probes of the axes."""
    sizes = np.maximum(evaluator.sizes(found.centre.x), _SOFT_REACH * np.abs(found.steps))
    room = 1 / np.abs(lines / sizes[:, None]).max(axis=0)
    lines, farthest = lines * np.minimum(room, 1.0), np.maximum(room, 1.0)
    probes = probe_lines(evaluator, found.centre, list(lines.T), found.wanted, farthest, farthest)
    found.basis = lines * [probe.step or 1.0 for probe in probes]
    _keep_probes_only(found, probes)
    return probes


def _keep_probes_only(found: LocalModel, probes: list[Probe]) -> None:
    found.slopes = np.array([probe.slope for probe in probes])
    found.bends = np.diag([probe.bend for probe in probes])


def _near_slopes(evaluator: Evaluator, found: LocalModel) -> Vector:
    """The slopes from steps an eighth as long, where the third derivative counts far less."""
    x, box = found.centre.x, evaluator.box
    slopes = found.slopes.copy()
    inside = [
        k for k, d in enumerate(found.basis.T / 8) if box.contains(x + d) and box.contains(x - d)
    ]
    values = evaluator.values(
        [x + side * found.basis[:, k] / 8 for k in inside for side in (1, -1)]
    )
    slopes[inside] = 4 * (values[::2] - values[1::2])
    return np.where(np.isfinite(slopes), slopes, found.slopes)


def _has_false_saddle(evaluator: Evaluator, found: LocalModel) -> bool:
    """The model curves down along a line on which f does not.

    That happens where minima form a curved ring, as when turning a molecule changes nothing.
    Along its tangents f rises as t⁴, which makes nonsense of the cross terms between them.
    """
    bends, vectors = eigen(found.bends)
    if bends[0] >= 0:
        return False
    (probe,) = probe_lines(
        evaluator, found.centre, [found.basis @ vectors[:, 0]], found.wanted, 1.0
    )
    return probe.bend > 0


def _softness(found: LocalModel) -> float:
    live = found.live
    axis_bends = np.maximum(np.abs(found.axis_bends[live]), found.resolution)
    along_axes = axis_bends @ (found.basis[live] / found.steps[live, None]) ** 2
    return float((np.abs(np.diag(found.bends)) / along_axes).min())


def _cross_by_values(evaluator: Evaluator, found: LocalModel, probes: list[Probe]) -> None:
    x, f = found.centre
    lines = found.basis.T
    corners = {(i, j): x + lines[i] + lines[j] for i in range(len(lines)) for j in range(i)}
    corners = {pair: corner for pair, corner in corners.items() if evaluator.box.contains(corner)}
    for (i, j), value in zip(corners, evaluator.values(list(corners.values())), strict=True):
        cross = value - f - probes[i].rise - probes[j].rise
        if cross <= _WALL * sum(abs(probes[k].slope) + abs(probes[k].bend) for k in (i, j)):
            found.bends[i, j] = found.bends[j, i] = cross


def product_by_values(evaluator: Evaluator, found: LocalModel, v: Vector) -> Vector:
    """The matrix of bends times a unit vector, in a call for each live axis and one more."""
    (x, _), box = found.centre, evaluator.box
    there = box.move(x, found.basis @ v)
    values = evaluator.values([there, *(box.move(there, line) for line in found.basis.T)])
    return np.asarray(values[1:] - values[0] - [probe.rise for probe in found.live_axes])


def _cross_by_gradients(evaluator: Evaluator, found: LocalModel, g: Vector) -> bool:
    x = found.centre.x
    gradients = evaluator.supplied_gradients([evaluator.box.move(x, d) for d in found.basis.T])
    changes = np.array([np.nan * g if there is None else there - g for there in gradients])
    bends = changes @ found.basis
    if not np.isfinite(bends).all():
        return False
    found.slopes, found.bends = g @ found.basis, (bends + bends.T) / 2
    return True


def measurements_from(found: LocalModel, fall: float) -> Measurements:
    floor = found.resolution
    lengths = np.abs(found.steps) / np.sqrt(np.maximum(np.abs(found.axis_bends), floor))
    rows = np.diag(1 / lengths)
    if (live := found.live).any():
        diagonal = np.diag(found.bends)
        units = np.sqrt(np.maximum(np.abs(diagonal), floor))
        bends = found.bends / units / units[:, None]
        np.fill_diagonal(bends, np.where(diagonal < -floor, -1.0, 1.0))
        values, vectors = eigen(bends)
        roots = np.sqrt(np.maximum(np.abs(values), _SOFT))[:, None] * vectors.T * units
        steps = found.steps[live]
        inverse = scipy_linalg().pinv(found.basis[live] / steps[:, None], check_finite=False)
        rows[np.ix_(live, live)] = roots @ inverse / steps
    return Measurements(
        triangular_factor(rows), lengths, fall, found.wanted, found.held, found.flat
    )
