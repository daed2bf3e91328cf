"""What a handler may return: data, which `render` turns into blocks for the display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from merlin.engine.result import Result, Search, Status
from merlin.reports.lines import Line, counted
from merlin.reports.report import Report, lines_of

_MOST_MINIMA, _MOST_PARAMETERS = 20, 3  # in the table of a search, to fit 80 characters


@dataclass(frozen=True)
class Grid:
    """A table. `align` has < or > for each column; without headings it has no top row."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str | Line]]
    align: str = ""


class Reply(dict[str, Any]):
    """Things to show, with named results for MCL and for the caller of `Session.run`."""

    def __init__(self, *shown: object, **results: Any) -> None:
        super().__init__(results)
        self.shown = shown


def results_of(data: object) -> dict[str, Any]:
    if isinstance(data, Result):
        return {
            "status": str(data.status),
            "success": data.success,
            "message": data.message,
            "value": data.fun,
            "iterations": data.nit,
        }
    return dict(data) if isinstance(data, Mapping) else {}


@singledispatch
def render(data: object) -> Sequence[object] | None:
    """The simpler things that show `data`; None for a Line, Grid, Figure or Rich renderable.

    `@render.register` gives another type a rendering.
    """
    return None


@render.register
def _nothing(data: None) -> Sequence[object]:
    return []


@render.register
def _string(data: str) -> Sequence[object]:
    return [Line(data)]


@render.register
def _reply(data: Reply) -> Sequence[object]:
    return data.shown


@render.register
def _report(data: Report) -> Sequence[object]:
    return lines_of(data)


@render.register(dict)
def _mapping(data: dict[Any, Any]) -> Sequence[object]:
    return [Grid((), [(str(key), _cell(value)) for key, value in data.items()])]


def _cell(value: object) -> str:
    return formatted(value) if isinstance(value, float) else str(value)


@render.register
def _result(result: Result) -> Sequence[object]:
    spent = [counted(result.nit, result._ITERATION), counted(result.nfev, "function call")]
    spent += [counted(result.njev, "derivative call")] * bool(result.njev)
    spent += [counted(result.nhev, "Hessian call")] * bool(result.nhev)
    verdict = "converged" if result.success else "stopped"
    headline = f"{result.method} {verdict} ({result.status.meaning}): f = {formatted(result.fun)}"
    return [
        Line(headline, "good" if result.success else "warning"),
        Line(f"  {result.message}"),
        Line(f"  {', '.join(spent)}", "faint"),
    ]


@render.register
def _search(found: Search) -> Sequence[object]:
    if not found.minima:
        return _result(found)
    names = (found.names or [f"x{k + 1}" for k in range(len(found.x))])[:_MOST_PARAMETERS]
    rows: list[list[str | Line]] = [
        [
            str(place),
            formatted(minimum.fun, 12),
            str(minimum.count),
            "yes" if minimum.success else Line(f"no: {minimum.status.meaning}", "warning"),
            *(_parameter(found, i, x) for i, x in enumerate(minimum.x[:_MOST_PARAMETERS])),
        ]
        for place, minimum in enumerate(found.minima[:_MOST_MINIMA], 1)
    ]
    table = Grid(["K", "f", "found", "converged", *names], rows, ">>><" + ">" * len(names))
    rest = len(found.minima) - len(rows)
    hint = f"{rest} higher ones are not shown. " * (rest > 0) + "`pick K` moves to a minimum."
    return [table, Line(hint, "faint"), *_result(found)]


def _parameter(found: Search, i: int, value: float) -> str:
    domain = found._table.domains[i] if found._table else None
    return (domain and domain.word(value)) or formatted(value, 6)


def outcome(result: Result) -> str:
    """How a run ended, in a word or two for a table or the status bar."""
    is_plain = result.success and result.status in (Status.GRADIENT, Status.X, Status.F)
    return "converged" if is_plain else result.status.meaning


def formatted(value: float, digits: int = 15) -> str:
    return "undefined" if value != value else f"{value:.{digits}g}"
