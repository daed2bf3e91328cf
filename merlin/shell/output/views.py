"""Tables that several commands show."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple
from typing import Any

from merlin.engine.domains import Domain
from merlin.engine.evaluator import Modes
from merlin.engine.panel import Entry, Panel
from merlin.engine.registry import EVERY_MINIMIZER_HAS
from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.reports.lines import Line
from merlin.shell.language.registry import Command
from merlin.shell.output.replies import Grid, formatted

PANEL_HINT = Line(
    "Enter runs it; type any changes first, as in `noc 500`.\n"
    "`all` lists every setting. Ctrl-C or another command cancels.",
    "faint",
)
_MAIN_SETTINGS = ("noc", "ftol", "xtol", "target", "useh", "init", "starts", "local", "seed")


def setting(entry: Entry, value: Any) -> str:
    if value is None:
        return entry.unset
    return formatted(value) if isinstance(value, float) else str(value)


def panel(declared: Panel, values: Mapping[str, Any]) -> Grid:
    """A panel: number, keyword, value, description and menu. Changed values stand out."""
    rows = []
    for entry in declared:
        value = values[entry.keyword]
        shown = Line(setting(entry, value), "heading" if value != entry.default else "")
        rows.append((str(entry.number), entry.keyword, shown, entry.description, _menu(entry)))
    return Grid(("No", "Keyword", "Value", "Description", "Menu"), rows, "><><<")


def short_panel(command: Command, values: Mapping[str, Any]) -> Grid:
    """The settings that people change most, any that have been changed, and a plug-in's own."""

    def is_shown(entry: Entry) -> bool:
        is_own = command.is_plugin and entry.keyword not in EVERY_MINIMIZER_HAS
        return is_own or entry.keyword in _MAIN_SETTINGS or values[entry.keyword] != entry.default

    whole = panel(Panel(command.name, tuple(filter(is_shown, command.panel))), values)
    return Grid(whole.headings[:-1], [row[:-1] for row in whole.rows], whole.align)


def _menu(entry: Entry) -> str:
    low, high = entry.range
    if entry.type == "integer" and high - low <= 2:
        return ", ".join(str(k) for k in range(int(low), int(high) + 1))
    return entry.menu.removeprefix("an ").removeprefix("a ").replace("number from ", "")


def gradient_modes(modes: Modes) -> str:
    if isinstance(modes.gradient, str):
        return modes.gradient
    stretches, first = [], 1
    for mode, run in itertools.groupby(modes.gradient):
        last = first + len(list(run)) - 1
        stretches.append(f"{first}-{last} {mode}" if last > first else f"{first} {mode}")
        first = last + 1
    return f"mixed: {listing(stretches, 20)}"


def counters(workspace: Workspace) -> Grid:
    spans = {"Total": workspace.calls, "Since reset": workspace.calls_since_reset}
    rows = [(label, *map(str, astuple(calls))) for label, calls in spans.items()]
    return Grid(("Calls", "Function", "Gradient", "Hessian", "Jacobian"), rows, "<>>>>")


def parameters(table: Table, indices: Sequence[int], tied: Collection[str] = ()) -> Grid:
    rows = [
        (
            str(i + 1),
            table.label(i),
            table.word(i) or formatted(table.values[i]),
            Line("tied", "heading") if table.label(i) in tied else _status(table, i),
            _margin(table.lower[i]),
            _margin(table.upper[i]),
        )
        for i in indices
    ]
    headings = ("Index", "Name", "Value", "Status", "Left", "Right")
    if not table.has_domains:
        return Grid(headings, rows, "><><>>")
    wider = [(*row, _domain(table.domains[i])) for i, row in zip(indices, rows, strict=True)]
    return Grid((*headings, "Takes"), wider, "><><>><")


def _domain(domain: Domain | None) -> str:
    if domain is None:
        return ""
    return listing(domain.words or [formatted(value, 8) for value in domain.values]) or "integers"


def _margin(margin: float) -> str:
    return formatted(margin, 8) if math.isfinite(margin) else ""


def _status(table: Table, i: int) -> Line:
    value, lower, upper = table.values[i], table.lower[i], table.upper[i]
    if not lower <= value <= upper:
        return Line("outside", "error")
    if not table.free[i]:
        return Line("fixed", "heading")
    return Line("margin", "warning") if value in (lower, upper) else Line("free", "faint")


def column(table: Table, indices: Sequence[int], heading: str, cells: Sequence[str]) -> Grid:
    """One more fact about each of some parameters."""
    rows = [(str(i + 1), table.label(i), cell) for i, cell in zip(indices, cells, strict=True)]
    return Grid(("Index", "Name", heading), rows, "><>")
