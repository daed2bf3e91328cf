"""The table of the minima that a search found."""

from collections.abc import Sequence
from dataclasses import replace

from merlin.engine.result import Result, Search
from merlin.shell.output.replies import Grid, Text, figure, render

_ROWS = 20
_COLUMNS = 3  # of parameters, to fit 80 characters


def _cell(found: Search, i: int, value: float) -> str:
    domain = found._table.domains[i] if found._table else None
    return (domain and domain.word(value)) or figure(value, 6)


@render.register
def _search(found: Search) -> Sequence[object]:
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
            "yes" if minimum.success else Text(f"no: {minimum.status.meaning}", "warning"),
            *(_cell(found, i, x) for i, x in enumerate(minimum.x[:_COLUMNS])),
        ]
        for place, minimum in enumerate(found.minima[:_ROWS], 1)
    ]
    table = Grid(["K", "f", "found", "converged", *names], rows, ">>><" + ">" * len(names))
    rest = len(found.minima) - len(rows)
    hint = f"{rest} higher ones are not shown. " * (rest > 0) + "`pick K` moves to a minimum."
    return [table, Text(hint, "faint"), *outcome]
