"""Confidence intervals of single parameters, and regions of two, by profiling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.analysis.levels import NO_LEVEL
from merlin.analysis.profile import Crossing, Ending, Profile
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.parallel_runs import in_parallel
from merlin.numerics.arrays import Matrix, Vector, column_norms, norm
from merlin.numerics.linear.forms import dense, identity_rows

_FIRST_RAYS = 12
_RAYS_A_ROUND = 8
_CLEAR_RISE = 100  # times the noise of f: an interval's width is then right to a few percent


class Limits(NamedTuple):
    """The ends of a profile interval, and what each of them is."""

    lower: float
    upper: float
    endings: tuple[Ending, Ending]


@dataclass(frozen=True)
class Region:
    """A closed outline in two parameters, and the ellipse that the covariance predicts.

    `endings` says what each point is. An unbounded direction has NaN for its point.
    """

    outline: Matrix
    ellipse: Matrix
    endings: tuple[Ending, ...]


def profile_intervals(
    workspace: Workspace, covariance: Covariance, indices: Sequence[int], probability: float
) -> list[Limits]:
    """Where f, minimized over the other parameters, has risen to this confidence level."""
    rise = rise_for(covariance, probability)
    steps = [sign * profile_axes(covariance, [i], rise)[:, 0] for i in indices for sign in (-1, 1)]
    held = [[i] for i in indices for _ in range(2)]
    jobs = [partial(_cross, *line, rise, 1e-6) for line in zip(held, steps, strict=True)]
    found = in_parallel(workspace, jobs)
    table, limits = workspace.table, []
    for k, i in enumerate(indices):
        sides = range(2 * k, 2 * k + 2)
        ends = [table.values[i] + found[side].t * steps[side][i] for side in sides]
        endings = found[2 * k].ending, found[2 * k + 1].ending
        lower = table.lower[i] if endings[0] == "margin" else ends[0]
        upper = table.upper[i] if endings[1] == "margin" else ends[1]
        limits.append(Limits(float(lower), float(upper), endings))
    return limits


def rise_for(covariance: Covariance, probability: float) -> float:
    """That of f at the ends of an interval."""
    return _resolved(covariance, covariance.level.rise(probability))


def region(
    workspace: Workspace,
    covariance: Covariance,
    pair: Sequence[int],
    probability: float,
    points: int,
) -> Region:
    """The joint region of two parameters, along rays from the minimum.

    The rays start evenly spread around the parabolic ellipse; more go where the outline is coarse.
    """
    pair = list(pair)
    rise = _resolved(covariance, covariance.level.joint_rise(probability))
    axes, centre = profile_axes(covariance, pair, rise), workspace.table.values[pair]
    active = covariance.active
    if active and not active.inequalities and not _has_ellipse(covariance, pair):
        raise MerlinError(
            "the constraints leave these two parameters no area to outline; "
            "`confidence` gives their ranges"
        )
    found: dict[float, Crossing] = {}
    angles = list(np.linspace(0, 2 * math.pi, min(points, _FIRST_RAYS), endpoint=False))
    while angles:
        jobs = [partial(_cross, pair, axes @ _direction(angle), rise, 1e-3) for angle in angles]
        found |= zip(angles, in_parallel(workspace, jobs), strict=True)
        found = dict(sorted(found.items()))
        angles = _between(found, axes[pair])[: min(points - len(found), _RAYS_A_ROUND)]
    lengths = np.array([c.t if c.t < math.inf else math.nan for c in found.values()])
    outline = centre + (axes[pair] @ (lengths * _direction(np.array(list(found))))).T
    ellipse = centre + (axes[pair] @ _direction(np.linspace(0, 2 * math.pi, 121))).T
    if not _has_ellipse(covariance, pair):
        ellipse = ellipse[:0]
    return Region(
        np.vstack([outline, outline[:1]]), ellipse, tuple(c.ending for c in found.values())
    )


def _cross(
    held: list[int], step: Vector, rise: float, tolerance: float, side: Workspace
) -> Crossing:
    return Profile(side, held, step, rise).crossing(tolerance)


def _direction(angle: float | Vector) -> Vector:
    return np.array([np.cos(angle), np.sin(angle)])


def _between(found: dict[float, Crossing], axes: Matrix) -> list[float]:
    """The angle halfway between each two rays, beginning where a plot would look most angular."""
    angles = np.array(list(found))
    longest = max((c.t for c in found.values() if c.t < math.inf), default=1.0)
    lengths = np.minimum([c.t for c in found.values()], longest)
    x, y = (axes / column_norms(axes.T)[:, None]) @ (lengths * _direction(angles))
    edges = np.roll(x + 1j * y, -1) - (x + 1j * y)
    turns = np.abs(np.angle(edges * np.roll(edges, 1).conj()))
    gaps = np.diff(angles, append=2 * math.pi)
    coarseness = np.abs(edges) * (turns + np.roll(turns, -1) + 0.02)
    coarseness *= np.minimum(gaps / 0.02, 1.0)  # a jump never closes
    return [float(angles[k] + gaps[k] / 2) for k in np.argsort(-coarseness, kind="stable")]


def _resolved(covariance: Covariance, rise: float) -> float:
    if math.isnan(rise):
        raise MerlinError(NO_LEVEL)
    if not rise > _CLEAR_RISE * covariance.noise:
        raise MerlinError(
            f"f is too flat or too noisy to profile: the rise sought, {rise:.2g}, is not "
            f"{_CLEAR_RISE} times its noise or rounding error, {covariance.noise:.2g}"
        )
    return rise


def _has_ellipse(covariance: Covariance, held: list[int]) -> bool:
    """Not if one of the parameters has no error, or if the active constraints link the two."""
    spread = covariance.spread(identity_rows(held, len(covariance.table)))
    if not np.isfinite(spread).all():
        return False
    if covariance.active is None:
        return True
    return bool(np.linalg.matrix_rank(spread / column_norms(spread.T)[:, None], 1e-7) == len(held))


def profile_axes(covariance: Covariance, held: list[int], rise: float) -> Matrix:
    """For each held parameter, a step of all N that should raise the profile by `rise`."""
    table = covariance.table
    for i in held:
        if not table.free[i]:
            raise MerlinError(f"{table.label(i)} is not free, so it has no profile")
    spread = covariance.spread(identity_rows(held, len(table)))
    if _has_ellipse(covariance, held):
        basis, triangle = np.linalg.qr(dense(covariance.root[held]).T)
        return np.asarray(math.sqrt(rise) * covariance.root @ (basis * np.sign(np.diag(triangle))))
    axes = np.zeros((len(table), len(held)))
    for k, i in enumerate(held):
        stiffness, size = covariance.stiffness[i], abs(table.values[i]) or 1.0
        alone = math.sqrt(rise) / stiffness if stiffness else size
        known = norm(spread[k]) * math.sqrt(rise / covariance.level.unit)
        axes[i, k] = known if math.isfinite(known) else min(alone, 1e3 * size)
    return axes
