"""The way to the most likely point when the errors are fitted, or readings are censored."""

import math
from dataclasses import replace

import numpy as np

from merlin.engine.driver import run_named
from merlin.engine.result import Result
from merlin.engine.workspace import Workspace
from merlin.fitting.starts.best_start import started_errors
from merlin.fitting.starts.distributions.descent import SAME, scored
from merlin.fitting.terms.misfit import Misfit

_MOST_ROUNDS = 3


def with_fitted_errors(misfit: Misfit, workspace: Workspace) -> Result:
    """Fisher's scoring, and then a run that checks the point.

    In hypot(s0, cv*fit()), f is level along s0 at 0. So a part of σ that has all but vanished is
    put on that bound, and is tried at other sizes, since no step could lead away from there.
    """
    for _ in range(_MOST_ROUNDS):
        scored(misfit, workspace)
        result = run_named(workspace, "auto")
        if math.isnan(result.fun) or not (vanished := _vanished(misfit, workspace)):
            return result
        table = workspace.table.with_values(dict.fromkeys(vanished, 0.0))
        with np.errstate(all="ignore"):
            x = started_errors(misfit, table, np.isin(np.arange(len(table)), vanished))
        scored(misfit, again := workspace.branch(table.at(x)))
        if not again.value() < result.fun - SAME:
            held = workspace.branch(table.with_fixed(vanished))
            result = run_named(held, "auto") if held.table.free.any() else result
            workspace.table = table.at(held.table.values)
            break
        workspace.table = again.table
    return replace(result, x=workspace.table.values, fun=workspace.value())


def _vanished(misfit: Misfit, workspace: Workspace) -> list[int]:
    table, f = workspace.table, workspace.value()
    bounded = np.flatnonzero(misfit.of_errors & table.free & (table.lower == 0)).tolist()
    return [i for i in bounded if workspace.branch(table.with_values({i: 0.0})).value() <= f + SAME]
