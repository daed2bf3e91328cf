"""Commands that show the current point."""

import math

import numpy as np

from merlin.errors import MerlinError
from merlin.objectives.formula.quantities import Quantities
from merlin.objectives.formula.syntax import parse
from merlin.reports.lines import Line
from merlin.shell.core import annotations, problems
from merlin.shell.language.call import Call, integer
from merlin.shell.language.registry import command
from merlin.shell.language.selection import select
from merlin.shell.output import views
from merlin.shell.output.replies import Grid, Reply, formatted
from merlin.shell.session import Session

TOPIC = "Display"
_OTHER_LINES = 8  # around the table of `shortdis`


def _chosen(session: Session, call: Call) -> list[int]:
    """The parameters that were asked for; on a screen, unasked, only the first of very many."""
    chosen = select(session.table, call.words or ["all"])
    return chosen[: _most_rows(session, call)]


def _most_rows(session: Session, call: Call) -> int | None:
    room = session.display.room
    return None if call.words or room is None else max(room - _OTHER_LINES, _OTHER_LINES)


def _trimmed(session: Session, call: Call, grid: Grid) -> Reply:
    """A table of parameters as the index or name mode has it, and a word on any left out."""
    if session.state.modes["callby"] == "name":
        grid = Grid(grid.headings[1:], [row[1:] for row in grid.rows], grid.align[1:])
    hidden = 0 if call.words else len(session.table) - len(grid.rows)
    rest = Line(f"and {hidden} more; `{call.name} all` or a range shows them", "faint")
    return Reply(grid, rest if hidden else None)


@command(usage="[PARAMETER ...]", results=["value"], topic=TOPIC)
def shortdis(session: Session, call: Call) -> Reply:
    """Show the counters, the parameters and the value of f."""
    chosen, workspace = _chosen(session, call), session.workspace
    known = problems.is_loaded(session) or workspace.derived.sample is not None

    def tables() -> list[object]:
        title = Line(f"Title: {session.state.title}", "heading") if session.state.title else None
        grid = views.parameters(session.table, chosen, annotations.of(session).ties)
        return [title, views.counters(workspace), "", _trimmed(session, call, grid)]

    try:
        value = session.value if known else math.nan
    except MerlinError:  # the table helps most when the function fails
        session.show(*tables())
        raise
    return Reply(
        *tables(), _value(value) if known else "Value: unknown until `reload`", value=value
    )


@command(results=["value"], topic=TOPIC)
def valdis(session: Session, call: Call) -> Reply:
    """Show the value of f."""
    return Reply(_value(session.value), value=session.value)


@command(usage="FORMULA", results=["value"], topic=TOPIC)
def calc(session: Session, call: Call) -> Reply:
    """Work out a formula of the parameters' current values."""
    text = session.expand(call.text)
    workspace, formula = session.state.workspace, parse(text)
    if formula.left is not None:
        raise MerlinError("calc takes a formula without `=`; `derive NAME = FORMULA` names one")
    known = dict(zip(session.names, session.x, strict=True)) if workspace else {}
    derived = annotations.of(session).derived
    if workspace and "f" in formula.places and "f" not in {*known, *derived}:
        known["f"] = session.value
    with np.errstate(all="ignore"):
        value = Quantities(list(known), {**derived, "": text}).values([*known.values()])[-1]
    return Reply(formatted(value), value=float(value))


def _value(value: float) -> Line:
    return Line(f"Value: {formatted(value)}", "heading")


@command(usage="[PARAMETER ...]", results=["gradient"], topic=TOPIC)
def graddis(session: Session, call: Call) -> Reply:
    """Show the gradient."""
    table = session.table
    chosen = _chosen(session, call)
    gradient, tied = session.workspace.gradient(), annotations.of(session).ties
    held = {i: "tied" if table.label(i) in tied else "fixed" for i in chosen}
    held |= {i: "discrete" for i in chosen if table.free[i] and table.discrete[i]}
    smooth = table.free & ~table.discrete
    cells = [formatted(gradient[i]) if smooth[i] else held[i] for i in chosen]
    return Reply(
        _trimmed(session, call, views.column(table, chosen, "Gradient", cells)), gradient=gradient
    )


@command(usage="[PARAMETER ...]", topic=TOPIC)
def stepdis(session: Session, call: Call) -> Reply:
    """Show the search steps."""
    table = session.table
    chosen = _chosen(session, call)
    cells = [formatted(table.steps[i]) if table.steps[i] else "auto" for i in chosen]
    return _trimmed(session, call, views.column(table, chosen, "Step", cells))


@command(usage="[TERM ...]", results=["residuals"], topic=TOPIC)
def termdis(session: Session, call: Call) -> Reply:
    """Show the terms of a sum of squares."""
    if session.workspace.problem.residuals is None:
        raise MerlinError("the problem has no residuals, so it has no terms")
    terms = session.workspace.residuals()
    chosen = [k for word in call.words or ["all"] for k in _terms(word, len(terms))]
    most = _most_rows(session, call) or len(chosen)
    rows = [
        (str(k), formatted(terms[k - 1]), formatted(terms[k - 1] ** 2, 6)) for k in chosen[:most]
    ]
    rest = f"and {len(chosen) - most} more; `termdis all` shows them" if chosen[most:] else None
    grid = Grid(("Term", "Residual", "Square"), rows, ">>>")
    return Reply(grid, rest, _value(session.value), residuals=terms.copy())


def _terms(word: str, count: int) -> range:
    start, dash, end = ("1-" if word.lower() == "all" else word).partition("-")
    first = integer(start or word, "a term", 1, count)
    last = integer(end, "the range's end", first, count) if end else count if dash else first
    return range(first, last + 1)
