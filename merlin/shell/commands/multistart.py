"""The command `multistart`, and its table of minima."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from merlin.analysis import multistart as search
from merlin.engine.driver import Progress
from merlin.engine.result import Result
from merlin.minimizers import MINIMIZERS
from merlin.shell.call import Call
from merlin.shell.registry import RUN_RESULTS, command
from merlin.shell.replies import Grid, Text, counted, figure, render
from merlin.shell.session import Session
from merlin.shell.state import Record

_ROWS = 20
_COLUMNS = 3  # of parameters, to fit 80 characters


@command(panel="multistart", results=RUN_RESULTS, topic="Minimizers")
def multistart(session: Session, call: Call) -> search.Search:
    """Run a minimizer from many starts inside the margins, and list the distinct minima."""
    workspace, settings = session.workspace, dict(call.settings)
    if settings["target"] is None:
        settings["target"] = session.state.target
    local = session.panel(MINIMIZERS[settings["local"]].name)
    line = f"multistart: 0 of {settings['starts']} starts"

    def hear(step: Progress) -> None:
        nonlocal line
        lowest = f"lowest f = {figure(step.f, 10)}, {counted(step.calls, 'call')}"
        line = f"multistart: {step.iteration} of {settings['starts']} starts, {lowest}"
        if settings["print"] > 1:
            session.show(line)

    before = replace(workspace.calls)
    try:
        with session.display.activity(lambda: line) if settings["print"] else nullcontext():
            found = search.multistart(workspace, settings, local, hear)
    finally:
        if workspace.calls != before:  # whatever went wrong, the lowest point survives
            session.commit()
    session.add_result(found)
    session.picks = tuple(
        Record(
            session.table.at(minimum.x), minimum.fun, f"found by {counted(minimum.count, 'start')}"
        )
        for minimum in found.minima
    )
    return found


@render.register
def _search(found: search.Search) -> Sequence[object]:
    *outcome, spent = render.dispatch(Result)(found) or ()
    assert isinstance(spent, Text)
    outcome.append(replace(spent, text=spent.text.replace("iteration", "start", 1)))
    if not found.minima:
        return outcome
    names = (found.names or [f"x{k + 1}" for k in range(len(found.x))])[:_COLUMNS]
    rows: list[list[str | Text]] = [
        [
            str(place),
            figure(minimum.fun, 12),
            str(minimum.count),
            "yes" if minimum.success else Text(f"no: {minimum.status}", "warning"),
            *(figure(value, 6) for value in minimum.x[:_COLUMNS]),
        ]
        for place, minimum in enumerate(found.minima[:_ROWS], 1)
    ]
    table = Grid(["K", "f", "found", "converged", *names], rows, ">>><" + ">" * len(names))
    rest = len(found.minima) - len(rows)
    hint = f"{rest} higher ones are not shown. " * (rest > 0) + "`pick K` moves to a minimum."
    return [table, Text(hint, "faint"), *outcome]
