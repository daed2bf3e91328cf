"""What a user adds to any problem: ties, constraints, derived quantities, the error level."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.objectives.constraints import with_formulas
from merlin.objectives.external.program import with_integers
from merlin.objectives.formula.constraints import reworded
from merlin.objectives.formula.syntax import all_renamed, renamed
from merlin.objectives.formula.ties import with_ties
from merlin.shell.core.context import Context
from merlin.shell.core.state import AnnotatedProblem, Annotations


def of(session: Context) -> Annotations:
    """Those of the present problem, under the parameters' present names."""
    held, workspace = session.state.annotated, session.state.workspace
    if held is None or workspace is None or workspace.problem is not held.problem:
        return Annotations()
    own = held.annotations
    if held.labels == workspace.table.labels:
        return own
    names = dict(zip(held.labels, workspace.table.labels, strict=True))
    ties, derived = all_renamed(own.ties, names), all_renamed(own.derived, names)
    constraints = tuple(reworded(text, partial(renamed, names=names)) for text in own.constraints)
    return replace(own, ties=ties, derived=derived, constraints=constraints)


def base(session: Context) -> Problem:
    """The present problem without its annotations."""
    held, problem = session.state.annotated, session.workspace.problem
    return held.base if held and held.problem is problem else problem


def apply(session: Context, new: Annotations) -> None:
    """Put these in place of the present ones. A parameter that is no longer tied is free."""
    old = of(session)
    if new == old:
        return
    from merlin.fitting.results.estimates import quantities_of

    workspace, plain = session.workspace, base(session)
    labels = workspace.table.labels
    if (new.ties, new.constraints, new.dropped) != (old.ties, old.constraints, old.dropped):
        kept = tuple(one for k, one in enumerate(plain.constraints) if k not in new.dropped)
        problem = replace(plain, constraints=kept) if new.dropped else plain
        problem = with_formulas(problem, labels, new.constraints)
        workspace.problem = with_ties(problem, labels, new.ties)
        freed = [labels.index(name) for name in old.ties if name not in new.ties]
        workspace.table = workspace.table.with_fixed(freed, False)
    quantities_of(workspace, new.derived)
    session.change(annotated=AnnotatedProblem(new, workspace.problem, labels, plain))


def mark_integers(session: Context) -> None:
    """Tell an external program which of its values to write with no decimal point."""
    if session.state.workspace is None:
        return
    plain = base(session)
    if (marked := with_integers(plain, session.table)) is not plain:
        own = of(session)
        apply(session, Annotations())
        session.workspace.problem = marked
        apply(session, own)


def stored(session: Context) -> dict[str, Any]:
    """The annotations in JSON's own types, for `restore`."""
    own = of(session)
    content = {"ties": dict(own.ties), "derived": dict(own.derived), "level": own.level}
    constraints = {"constraints": list(own.constraints), "dropped": list(own.dropped)}
    return content | {key: value for key, value in constraints.items() if value}


def restore(session: Context, content: Mapping[str, Any] | None) -> None:
    """Bring back what `stored` gave, once the problem and its table are in place."""
    new = Annotations(**content or {})
    if not all(isinstance(formulas, dict) for formulas in (new.ties, new.derived)):
        raise MerlinError("its ties and derived quantities must be formulas by name")
    if new.level not in ("auto", "scaled") and not 0 < float(new.level) < math.inf:
        raise MerlinError(f"{new.level} is not an error level")
    lists = ((new.constraints, str), (new.dropped, int))
    if any(isinstance(items, str) or {*map(type, items)} - {kind} for items, kind in lists):
        raise MerlinError("its constraints must be a list of formulas")
    apply(session, replace(new, constraints=tuple(new.constraints), dropped=tuple(new.dropped)))
