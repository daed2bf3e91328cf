"""Commands that add, list and remove constraints."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from merlin.engine.constraints import Standing
from merlin.errors import MerlinError, suggestion
from merlin.objectives.formula.constraints import reworded, split_name
from merlin.objectives.formula.quantities import written_out
from merlin.reports.lines import Line, Style
from merlin.shell.core import annotations, problems
from merlin.shell.core.state import Annotations
from merlin.shell.language.call import Call, integer
from merlin.shell.language.registry import command
from merlin.shell.output.replies import Grid, Reply, formatted
from merlin.shell.session import Session

TOPIC = "Parameters"
_STYLES: dict[str, Style] = {"active": "warning", "inactive": "", "broken": "error"}
_MEANING = "A multiplier is the change of the minimum of f for a unit rise of that limit."


@command(usage="[FORMULA]", results=("violation", "values", "slacks", "multipliers"), topic=TOPIC)
def constrain(session: Session, call: Call) -> Reply:
    """Add a constraint such as a + b <= 1, or list them with value, slack and multiplier."""
    if not call.words:
        return _listing(session)

    from merlin.shell.core import fits

    text = reworded(call.text, session.expand)
    texts = [reworded(text, partial(written_out, formulas=fits.quantities_of(session)))]
    if misfit := fits.misfit_of(session):
        texts = misfit.parameters.constraints_for_each_group(texts)
    names = {split_name(text)[0] for text in texts} - {""}
    own = _without(session, [k for k, name in enumerate(_names(session)) if name in names])
    kept = [text for text in own.constraints if text not in texts]
    annotations.apply(session, replace(own, constraints=(*kept, *texts)))
    return Reply()


@command(usage="CONSTRAINT ...", topic=TOPIC)
def unconstrain(session: Session, call: Call) -> None:
    """Remove constraints by name or number, or all of them."""
    names = _names(session)
    if not names:
        raise MerlinError("there are no constraints")
    places = [k for word in call.words for k in _places(word, names)]
    annotations.apply(session, _without(session, places))


def _names(session: Session) -> list[str]:
    return [constraint.name for constraint in session.workspace.problem.constraints]


def _places(word: str, names: list[str]) -> list[int]:
    if word and word in names:
        return [k for k, name in enumerate(names) if name == word]
    if word.lower() == "all":
        return list(range(len(names)))
    if word[:1].isdigit():
        return [integer(word, "a constraint's number", 1, len(names)) - 1]
    hint = suggestion(word, filter(None, names)) or "; `constrain` lists them with their numbers"
    raise MerlinError(f"no constraint is named {word:.40}{hint}")


def _without(session: Session, places: list[int]) -> Annotations:
    """The problem's own constraints come first in the list, and then those that were added."""
    own = annotations.of(session)
    given = [k for k in range(len(annotations.base(session).constraints)) if k not in own.dropped]
    dropped = {*own.dropped, *(given[k] for k in places if k < len(given))}
    kept = [text for k, text in enumerate(own.constraints, len(given)) if k not in places]
    return replace(own, constraints=tuple(kept), dropped=tuple(sorted(dropped)))


def _listing(session: Session) -> Reply:
    workspace, none = session.workspace, np.zeros(0)
    constraints = workspace.problem.constraints
    if not constraints:
        figures = dict.fromkeys(("values", "slacks", "multipliers"), none)
        return Reply("There are no constraints.", violation=0.0, **figures)
    known = problems.is_loaded(session) and not math.isnan(session.value)
    rows = workspace.derived.sample.rows if known and workspace.derived.sample else None
    if rows is None:
        texts = [f"{c.name}: " * bool(c.name) + (c.formula or "c(x)") for c in constraints]
        lines = Grid((), [(str(k), text) for k, text in enumerate(texts, 1)], "><")
        why = Line("f or a constraint has no value at this point.", "warning")
        return Reply(lines, why, violation=math.nan, values=none, slacks=none, multipliers=none)
    from merlin.analysis.active_set import workspace_standings

    found = workspace_standings(workspace)
    return Reply(
        Grid(
            ("K", "Constraint", "Value", "Slack", "Multiplier", ""), [*map(_row, found)], "><>>><"
        ),
        None if workspace.derived.multipliers is None else Line(_MEANING, "faint"),
        violation=rows.violation,
        values=np.array([row.value for row in found]),
        slacks=np.array([row.slack for row in found]),
        multipliers=np.array([row.multiplier for row in found]),
    )


def _row(row: Standing) -> list[str | Line]:
    multiplier = "-" if math.isnan(row.multiplier) else formatted(row.multiplier, 6)
    state = Line("" if row.state == "inactive" else row.state, _STYLES[row.state])
    return [
        row.number,
        row.text,
        formatted(row.value, 10),
        formatted(row.slack, 4),
        multiplier,
        state,
    ]
