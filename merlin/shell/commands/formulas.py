"""Commands that make a problem from a formula without data, and that name parts of formulas."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from merlin.engine.result import Result
from merlin.engine.table import Table, listing
from merlin.errors import MerlinError
from merlin.minimizers import MINIMIZERS
from merlin.minimizers.strategies.roots import root_finder
from merlin.objectives.formula.definitions import Definitions, read_definition
from merlin.objectives.formula.problems import equations_problem, formula_problem
from merlin.reports.lines import counted
from merlin.shell.core import run_summary
from merlin.shell.core.context import Context
from merlin.shell.core.problems import builder
from merlin.shell.core.state import Origin
from merlin.shell.language.call import Call
from merlin.shell.language.registry import RUN_RESULTS, command
from merlin.shell.session import Session


def _install(kind: str, session: Context, details: Mapping[str, Any]) -> None:
    problem = (formula_problem if kind == "function" else equations_problem)(details["formula"])
    table = Table.create(np.ones(len(problem.names or ())), problem.names)
    session.install(problem, table, Origin(kind, details["formula"], details))


for _kind in ("function", "equations"):
    builder(_kind, runs_code=False)(partial(_install, _kind))


@command(usage="FORMULA", topic="Fitting")
def function(session: Session, call: Call) -> str:
    """Make a formula the function to minimize."""
    _install("function", session, {"formula": session.expand(call.text)})
    labels = session.table.labels
    return f"{counted(len(labels), 'parameter')}, starting at 1: {listing(labels, 12)}"


@command(usage="[FORMULA]", results=RUN_RESULTS, topic="Minimizers")
def solve(session: Session, call: Call) -> Result:
    """Find a root of equations, separated by commas, or of the problem's residuals."""
    if call.text.strip():
        _install("equations", session, {"formula": session.expand(call.text)})
    elif session.state.workspace is None or session.workspace.problem.residuals is None:
        raise MerlinError("give the equations, as in `solve x^2 + y^2 = 25, x - y = 1`")
    finder = root_finder(MINIMIZERS["leve"])
    result = session.carry_out(finder, finder.panel.defaults())
    session.show(*run_summary.point(session))
    return result


@command(usage="[FORMULA]", topic="Fitting")
def define(session: Session, call: Call) -> str | None:
    """Name a part of a formula, with arguments or none, or list those that are named."""
    texts = {read_definition(text).name: text for text in session.state.definitions}
    if not call.words:
        return "\n".join(texts.values()) or "There are no definitions."
    new = read_definition(call.text)
    known = texts.pop(new.name, None)
    if not (known or new.body):
        raise MerlinError(f"{new.name} is not defined; write `define {new.name} = FORMULA`")
    session.change(definitions=Definitions([*texts.values(), new.text * bool(new.body)]).texts)
    workspace = session.state.workspace
    if new.body and workspace and new.name in workspace.table.labels:
        session.warn(
            f"{new.name} stays a parameter, since a definition applies only to later formulas; "
            "give the function or model again to use it there"
        )
    return f"Formulas that already use {new.name} keep its old meaning." if known else None
