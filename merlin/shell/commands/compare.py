"""The command `compare`: several minimizers from one point, which stays where it is."""

from collections.abc import Sequence

from merlin.engine import driver
from merlin.engine.registry import Minimizer
from merlin.engine.result import Result, Status
from merlin.minimizers import MINIMIZERS
from merlin.plots.convergence import convergence
from merlin.reports.lines import Line
from merlin.shell.core.state import Record
from merlin.shell.language.call import Call
from merlin.shell.language.registry import command
from merlin.shell.output.replies import Grid, Reply, formatted, outcome
from merlin.shell.session import Session

_USUAL = ("auto", "leve", "bfgs", "trust", "newton", "congra", "quadra", "simplex")


@command(usage="[MINIMIZER ...]", panel="compare", results=("best", "value"), topic="Minimizers")
def compare(session: Session, call: Call) -> Reply:
    """Run minimizers from the current point without moving it, and show how each fared."""
    session.workspace.defined_value()
    results: list[Result] = []
    for method in _chosen(session, call.words):
        results.append(_side_run(session, method, call))
        if results[-1].status == Status.INTERRUPTED:
            break
    session.picks = tuple(Record(session.table.at(r.x), r.fun, r.method) for r in results)
    best = min(results, key=lambda result: (result.rank, result.nfev + result.njev))
    hint = Line("The point has not moved; `pick K` moves to where run K ended.", "faint")
    picture = convergence(results, in_turn=False)
    return Reply(_table(results), "", picture, hint, best=best.method, value=best.fun)


def _chosen(session: Session, names: Sequence[str]) -> list[Minimizer]:
    """Refuses an unfit choice before any call is spent."""
    workspace = session.workspace
    if not names:
        has_residuals = workspace.evaluator().has_residuals
        usual = (MINIMIZERS[name] for name in _USUAL)
        return [method for method in usual if has_residuals or not method.needs_residuals]
    methods = [MINIMIZERS[name] for name in dict.fromkeys(name.lower() for name in names)]
    for method in methods:
        driver.require_suitable(workspace, method)
    return methods


def _side_run(session: Session, method: Minimizer, call: Call) -> Result:
    workspace = session.workspace
    noc = call["noc"] or 500 * (int(workspace.table.free.sum()) + 1)
    settings = session.run_settings(method.name, {"noc": noc, "time": call["time"]})
    before = workspace.calls.function

    def line() -> str:
        return f"compare: {method.name}, {workspace.calls.function - before} calls"

    with session.display.activity(line):
        options = session.run_options(method.name, settings)
        return driver.run(workspace.branch(), method, settings, options=options)


def _table(results: Sequence[Result]) -> Grid:
    rows: list[list[str | Line]] = [
        [
            str(place),
            result.method,
            formatted(result.fun, 12),
            *(str(count) for count in (result.nfev, result.njev + result.nhev, result.nit)),
            Line(outcome(result), "good" if result.success else "warning"),
        ]
        for place, result in enumerate(results, 1)
    ]
    headings = ("K", "Method", "Value", "Calls", "Derivatives", "Iterations", "Outcome")
    return Grid(headings, rows, "><>>>><")
