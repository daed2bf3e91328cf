"""Commands that draw f, and the course of past runs."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from merlin import files
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.plots import export
from merlin.plots.convergence import convergence
from merlin.plots.figure import Axes, Figure, Line, Map, Mark, Points
from merlin.shell.core import annotations
from merlin.shell.language.call import Call, integer, number
from merlin.shell.language.registry import command
from merlin.shell.language.selection import select, select_one
from merlin.shell.output.replies import Grid, Reply, formatted, outcome
from merlin.shell.session import Session

TOPIC = "Display"
_RUNS_DRAWN = 8
_MOST_CALLS = 1_000_000


class Span(NamedTuple):
    """A parameter, and the ends that were asked for."""

    parameter: int
    low: float | None
    high: float | None


@command(usage="[PARAMETER ...]", panel="graph", topic=TOPIC)
def graph(session: Session, call: Call) -> Reply:
    """Draw f along one parameter, or as a map over two."""
    if not call.words and session.results and not call.changes:
        return Reply(_convergence(session, _RUNS_DRAWN))
    return Reply(*_scan(session, call, call.words))


@command(usage="FILE [PARAMETER ...]", panel="graph", topic=TOPIC)
def psgraph(session: Session, call: Call) -> Reply:
    """Write a graph to a PS, PDF, SVG or PNG file."""
    path, words, remark = call.path(), call.words[1:], None
    export.check_format(path)
    files.check_folder(path)
    picture = session.display.latest_figure
    if words or call.changes or not (picture or session.results):
        picture, remark = _scan(session, call, words)
    export.save(picture or _convergence(session, _RUNS_DRAWN), path)
    return Reply(remark, f"Wrote {path}.")


@command(usage="[COUNT]", topic=TOPIC)
def runs(session: Session, call: Call) -> Reply:
    """Show how the latest runs ended, and draw their convergence."""
    count = integer(call.words[0], "the count", 1, 10**9) if call.words else _RUNS_DRAWN
    if not session.results:
        return Reply("There have been no runs yet.")
    rows = [
        (str(k), run.method, outcome(run), str(run.nit), str(run.nfev), formatted(run.fun))
        for k, run in enumerate(session.results, 1)
    ]
    headings = ("Run", "Method", "Outcome", "Iterations", "Calls", "Value")
    return Reply(Grid(headings, rows[-count:], "><<>>>"), "", _convergence(session, count))


def _convergence(session: Session, count: int) -> Figure:
    return convergence(session.results[-count:], in_turn=True)


def _scan(session: Session, call: Call, words: Sequence[str]) -> tuple[Figure, str]:
    table = session.table
    spans = _spans(table, call, words)
    if tied := {table.label(span.parameter) for span in spans} & {*annotations.of(session).ties}:
        raise MerlinError(f"{min(tied)} is tied; draw along a parameter that it follows")
    count = call["points"] or (101 if len(spans) == 1 else 31)
    if count ** len(spans) > _MOST_CALLS:
        raise MerlinError(f"a graph may take at most {_MOST_CALLS:,} calls; set `points` lower")
    indices = [span.parameter for span in spans]
    grids = [_grid(table, span, count) for span in spans]
    values = _values(session, indices, grids)
    if np.isnan(values).all():
        raise MerlinError("f is undefined all over this range")
    picture = _picture(session, indices, grids, values, call["scale"] == "log")
    where = np.unravel_index(np.nanargmin(values), values.shape)
    node = np.array([grid[k] for grid, k in zip(grids, where, strict=True)])
    lowest = dict(zip(indices, table.allowed(indices).snap(node).tolist(), strict=True))
    place = ", ".join(f"{table.label(i)} = {formatted(x, 8)}" for i, x in lowest.items())
    remark = f"Lowest on the grid: f = {formatted(values[where], 10)} at {place}"
    if call["move"] and not values[where] >= session.value:
        if not table.free[indices].all():
            raise MerlinError("`move 1` would move a fixed parameter; `loose` it first")
        session.table = table.with_values(lowest)
        remark += "; the point has moved there"
    return picture, remark


def _spans(table: Table, call: Call, words: Sequence[str]) -> list[Span]:
    if len(words) in (3, 6):
        spans = [
            Span(select_one(table, key), number(low), number(high))
            for key, low, high in zip(words[::3], words[1::3], words[2::3], strict=True)
        ]
    else:
        chosen = select(table, words or ["/free"])
        if not 1 <= len(chosen) <= 2 or len(words) > len(chosen):
            raise MerlinError("name one parameter or two, as in `graph 1` or `graph 1 -2 2`")
        ends = (call["from"], call["to"]), (call["yfrom"], call["yto"])
        spans = [Span(index, *pair) for index, pair in zip(chosen, ends, strict=False)]
    if len({span.parameter for span in spans}) < len(spans):
        raise MerlinError("a map needs two different parameters")
    return spans


def _grid(table: Table, span: Span, count: int) -> Vector:
    """Without ends, a parameter's margins, or else its own size to either side."""
    i = span.parameter
    x, lower, upper = (float(column[i]) for column in (table.values, table.lower, table.upper))
    reach = math.inf if math.isfinite(upper - lower) else 10 * abs(table.steps[i]) or abs(x) or 1.0
    low = max(lower, x - reach if span.low is None else span.low)
    high = min(upper, x + reach if span.high is None else span.high)
    if not 0 < high - low < math.inf:
        raise MerlinError(
            f"the range of {table.label(i)} within its bounds, {low:g} to {high:g}, "
            "must be finite and not empty"
        )
    return np.clip(np.linspace(low, high, count), low, high)


def _values(session: Session, indices: list[int], grids: list[Vector]) -> Vector:
    """f over the grid, with NaN where it is undefined. A fixed parameter may be drawn too."""
    table = session.table.with_fixed(indices, False)
    places = np.cumsum(table.free)[indices] - 1
    values: list[float] = []
    nodes = itertools.product(*grids)
    total = math.prod(map(len, grids))
    with (
        session.workspace.branch(table).exploring() as evaluator,
        session.display.activity(lambda: f"graph: {evaluator.spent} of {total} calls"),
    ):
        while batch := list(itertools.islice(nodes, 64)):
            points = np.tile(table.values[table.free], (len(batch), 1))
            points[:, places] = batch
            values += evaluator.values(list(points)).tolist()
    return np.where(np.isfinite(values), values, math.nan).reshape([len(g) for g in grids])


def _picture(
    session: Session, indices: list[int], grids: list[Vector], values: Vector, log: bool
) -> Figure:
    table = session.table
    here, labels = table.values[indices], [table.label(i) for i in indices]
    in_view = all(grid[0] <= x <= grid[-1] for x, grid in zip(here, grids, strict=True))
    marks: list[Mark]
    if len(grids) == 2:
        marks, height = [Map(grids[0], grids[1], values.T, "f")], here[1]
    else:
        marks, height = [Line(grids[0], values)], session.value if in_view else math.nan
    if in_view:
        marks.append(Points(here[:1], np.array([height]), "current point", colour=3))
    axes = Axes(marks, labels[0], [*labels, "f"][1], logy=log and len(grids) == 1)
    return Figure([axes], session.state.title)
