"""What follows the outcome of a run: the point, and how to go on after a limit."""

import numpy as np

from merlin.engine.constraints import Layout
from merlin.engine.result import Result, Status
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.numerics.arrays import Mask
from merlin.reports.lines import Line
from merlin.shell.core import annotations
from merlin.shell.core.context import Context
from merlin.shell.language.registry import COMMANDS
from merlin.shell.output import views
from merlin.shell.output.replies import Grid, formatted

LIMITS = {Status.CALLS: "noc", Status.ITERATIONS: "iter", Status.TIME: "time"}
_ROWS, _CONSTRAINTS = 10, 4  # the most that are listed


def point(session: Context) -> list[object]:
    """Name, value and a mark for each parameter. Of many, those on a bound come first."""
    table, tied = session.table, annotations.of(session).ties
    bounded = table.free & ((table.values == table.lower) | (table.values == table.upper))
    shown = np.sort(np.argsort(~bounded, kind="stable")[:_ROWS]).tolist()
    remarks, constrained = _constraints(session.workspace)
    rows: list[list[str | Line]] = []
    for i in shown:
        mark = Line("tied", "faint") if table.label(i) in tied else _mark(table, i, constrained)
        rows.append([f"  {table.label(i)}", table.word(i) or formatted(table.values[i], 10), mark])
    if hidden := len(table) - len(shown):
        unseen = int(bounded.sum() - bounded[shown].sum())
        more = f"{hidden} more" + f", {unseen} of them on a bound" * bool(unseen)
        remarks.insert(0, Line(f"  and {more}; `shortdis all` shows them", "faint"))
    return [Grid((), rows, "<><"), *remarks]


def _mark(table: Table, i: int, constrained: Mask) -> Line:
    if not table.free[i]:
        return Line("fixed", "faint")
    sides = {table.lower[i]: "at its lower bound", table.upper[i]: "at its upper bound"}
    return Line(sides.get(table.values[i], "on a constraint" if constrained[i] else ""), "warning")


def _constraints(workspace: Workspace) -> tuple[list[Line], Mask]:
    """Lines on broken or active constraints, and the parameters known to be in active ones."""
    table, sample = workspace.table, workspace.derived.sample
    multipliers = workspace.derived.multipliers
    involved = np.zeros(len(table), bool)
    if sample is None or sample.rows is None:
        return [], involved
    layout = Layout(workspace.problem.constraints, sample.rows.counts, len(table))
    excess = np.abs(layout.excess(sample.rows.values))
    if not sample.rows.feasible:
        worst = int(excess.argmax())
        broken = f"  {layout.label(worst)} is broken by {excess[worst]:.3g}"
        return [Line(broken, "error")], involved
    active = layout.equality if multipliers is None else layout.equality | (multipliers != 0)
    involved = active[layout.linear] @ abs(layout.matrix) > 0
    for constraint, rows in zip(layout.constraints, layout.blocks, strict=True):
        involved[list(constraint.columns)] |= active[rows].all()
    lines = [f"{layout.label(k)} is active" for k in np.flatnonzero(active)[:_CONSTRAINTS].tolist()]
    if (others := int(active.sum()) - len(lines)) > 0:
        lines.append(f"and so {'is' if others == 1 else 'are'} {others} more")
    return [Line(f"  {line}", "warning") for line in lines], involved


def advice(session: Context, result: Result) -> Line | None:
    """A limit that was set once stops every later run too, which is easily forgotten."""
    name, keyword = result.method, LIMITS.get(result.status)
    if keyword is None or name not in COMMANDS or (value := session.panel(name)[keyword]) is None:
        return None
    panel = COMMANDS[name].panel
    entry = panel.entry(keyword)
    text = f"{name} remembers {keyword} {views.setting(entry, value)}"
    if entry.default is None:
        reuse = " useh 1" * ("useh" in panel)
        text += f"; `{name} {keyword} {entry.unset}{reuse}` goes on without that limit"
    return Line(f"{text}.", "faint")
