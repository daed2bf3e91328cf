"""Parameters whose best value is infinite, though the minimizer has stopped at a finite one.

Where f only approaches its lowest value, its fall soon drops below any tolerance. The error of
such a parameter then far exceeds its value. So does that of one which is just near zero, but there
zero itself fits as well, and f is a parabola.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from merlin.analysis.covariance import Covariance
from merlin.analysis.profile import lowest
from merlin.engine.workspace import Workspace
from merlin.numerics.linear.forms import identity_rows, norms_of_columns, on_top

_LARGE, _HUGE = 30.0, 1e3  # errors, over the value
_FURTHER = 5.0  # times the value, where the profile is tried
_LEVEL = 1e-4  # of the error level: a smaller rise of the profile is none
_PARABOLIC = 0.5, 2.0  # the rise of f at one error, in error levels
_MOST_PROFILES = 20


def with_runaways(
    workspace: Workspace, found: Covariance, is_falling: bool
) -> tuple[Covariance, list[int]]:
    """The covariance with a flat direction for each such parameter, and their indices.

    `is_falling` says that the minimizer itself has seen them run off.
    """
    x, unit = workspace.table.values, found.level.unit
    with np.errstate(all="ignore"):
        ratios = np.sqrt(unit) * norms_of_columns(found.root.T) / np.abs(x)
        is_small = (np.abs(x) * found.stiffness < np.sqrt(unit)) & (ratios < _HUGE)
        is_suspect = ratios > 1 if is_falling else (ratios > _LARGE) & ~is_small
        suspects = np.flatnonzero(found.moving & is_suspect & (x != 0))
        if not len(suspects) or not unit > found.noise:
            return found, []
        far = [int(i) for i in suspects if _is_far_out(workspace, found, int(i))]
        tried = sorted(far, key=lambda i: ratios[i])[:_MOST_PROFILES]
        away = [
            i
            for i in far
            if is_falling or ratios[i] > _HUGE or (i in tried and _is_level(workspace, unit, i))
        ]
    if not away:
        return found, []
    flat: Any = on_top(found.flat.T, identity_rows(away, len(x)))
    return replace(found, flat=flat.T), away


def _is_far_out(workspace: Workspace, found: Covariance, i: int) -> bool:
    table, unit, f = workspace.table, found.level.unit, workspace.value()
    bound = table.upper[i] if table.values[i] > 0 else table.lower[i]
    if np.isfinite(bound) or workspace.branch(table.with_values({i: 0.0})).value() < f + unit:
        return False
    along = np.ravel(identity_rows([i], len(table)) @ found.root)
    step = np.sign(table.values[i]) * np.sqrt(unit) * (found.root @ along) / np.linalg.norm(along)
    if not np.isfinite(there := table.values + step).all():
        return True
    rise = (workspace.branch(table.at(there)).value() - f) / unit
    if not _PARABOLIC[0] < rise < _PARABOLIC[1]:
        return True
    # Rounding that grows with the value, as in a*(1 - exp(-x/a)), mimics a parabola on that side.
    at_zero = table.values - step / step[i] * table.values[i]
    return not workspace.branch(table.at(at_zero)).value() < f + unit


def _is_level(workspace: Workspace, unit: float, i: int) -> bool:
    table = workspace.table
    table = table.with_values({i: _FURTHER * table.values[i]}).with_fixed([i])
    f = lowest(workspace.branch(table), [table.values[table.free]])[0]
    return f <= workspace.value() + _LEVEL * unit
