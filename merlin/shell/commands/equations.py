"""The command that solves equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from merlin.engine.result import Result
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.minimizers import MINIMIZERS
from merlin.shell.core import run_summary
from merlin.shell.core.context import Context
from merlin.shell.core.problems import builder
from merlin.shell.core.state import Origin
from merlin.shell.language.call import Call
from merlin.shell.language.registry import RUN_RESULTS, command
from merlin.shell.session import Session


@command(usage="[FORMULA]", results=RUN_RESULTS, topic="Minimizers")
def solve(session: Session, call: Call) -> Result:
    """Find a root of equations that commas part, or of the problem's residuals."""
    from merlin.minimizers.strategies.roots import root_finder
    from merlin.objectives.formula.definitions import Definitions

    if call.text.strip():
        _define(session, {"formula": Definitions(session.state.definitions).expand(call.text)})
    elif session.state.workspace is None or session.workspace.problem.residuals is None:
        raise MerlinError("give the equations, as in `solve x^2 + y^2 = 25, x - y = 1`")
    finder = root_finder(MINIMIZERS["leve"])
    result = session.carry_out(finder, finder.panel.defaults())
    session.show(*run_summary.point(session))
    return result


@builder("equations", runs_code=False)
def _define(session: Context, details: Mapping[str, Any]) -> None:
    from merlin.objectives.formula.equations import equations_problem

    problem = equations_problem(details["formula"])
    table = Table.create(np.ones(len(problem.names or ())), problem.names)
    session.install(problem, table, Origin("equations", details["formula"], details))
