"""Running a minimizer on a fit, or on a stand-in for it."""

from typing import Any

from merlin.engine import driver
from merlin.engine.result import Result, Status
from merlin.engine.workspace import Workspace
from merlin.fitting.misfit import Misfit
from merlin.minimizers import MINIMIZERS
from merlin.objectives.formula.ties import ties_of, with_ties


def run(workspace: Workspace, method: str, /, **panel: Any) -> Result:
    """One of several runs, so that an interrupt goes on up and ends them all."""
    minimizer = MINIMIZERS[method]
    result = driver.run(workspace, minimizer, minimizer.panel.settings(panel))
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def twin(workspace: Workspace, misfit: Misfit) -> Workspace:
    """The same table, ties and counters, for a misfit of other rows or another loss."""
    ties = ties_of(workspace.problem)
    formulas = ties.quantities.formulas if ties else {}
    labels = ties.quantities.names if ties else misfit.names
    other = Workspace(with_ties(misfit.problem(), labels, formulas), workspace.table)
    other.calls = workspace.calls
    return other
