"""Bringing a problem into a session: from a file, with its sizes from wherever they are given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from merlin.engine.evaluator import Modes
from merlin.engine.problem import Problem
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.extensions import Registry
from merlin.objectives import loading
from merlin.objectives.loading import Draft
from merlin.reports.lines import counted
from merlin.shell.core import annotations
from merlin.shell.core.context import Context
from merlin.shell.core.state import Annotations, Origin
from merlin.shell.language.call import integer

MOST_PARAMETERS = 10_000_000
MOST_TERMS = 2_000_000_000
GRADIENT_MODES = ("fast", "quad", "numer", "anal", "auto")


Rebuild = Callable[[Context, Mapping[str, Any]], None]


class StandIn(Problem):
    """Holds the place of a restored problem whose code has not been run."""

    @classmethod
    def of(cls, origin: Origin | None) -> "StandIn":
        def refuse(x: object) -> None:
            raise MerlinError(not_loaded(origin))

        return cls(refuse, refuse, refuse, refuse, refuse)


def not_loaded(origin: Origin | None) -> str:
    if origin is None:
        return "the problem is not loaded, since it came from Python; `load` one, then `restore`"
    return f"the problem is not loaded, since that runs code; `reload` runs {origin.place}"


class Builder(NamedTuple):
    rebuild: Rebuild
    runs_code: bool


BUILDERS: Registry[Builder] = Registry("kind of problem")


def builder(kind: str, *, runs_code: bool) -> Callable[[Rebuild], Rebuild]:
    """Register `rebuild(session, details)`, which installs a problem of this kind again.

    `restore` calls it only if it runs none of the user's code; otherwise that waits for `reload`.
    """

    def register(rebuild: Rebuild) -> Rebuild:
        BUILDERS.add(kind, Builder(rebuild, runs_code))
        return rebuild

    return register


def load(session: Context, path: Path, n: int | None = None, m: int | None = None) -> None:
    origin = Origin("file", str(path), {"path": str(path.resolve())})
    install_draft(session, loading.load(path), origin, n, m)


@builder("file", runs_code=True)
def _load_again(session: Context, details: Mapping[str, Any]) -> None:
    path = Path(details["path"])
    draft = loading.load(path)
    label = session.state.origin.label if session.state.origin else path.name
    origin = Origin("file", label, {"path": str(path)})
    install_draft(session, draft, origin, draft.n or details.get("n"), details.get("m"))


def install_draft(
    session: Context, draft: Draft, origin: Origin | None, n: int | None, m: int | None
) -> None:
    """Install the problem if its sizes are known; otherwise let it wait for a line `N [M]`."""
    label = origin.label if origin else "the problem"
    if n is not None and draft.n not in (None, n):
        raise MerlinError(f"{label} has {draft.n} parameters, not {n}")
    n = (draft.n or session.sizes[0]) if n is None else n
    m = session.sizes[1] if m is None else m
    n = None if n is None else integer(str(n), "N", 1, MOST_PARAMETERS)
    m = None if m is None else integer(str(m), "M", 0, MOST_TERMS)
    if origin is not None:
        origin = replace(origin, details={**origin.details, "n": n, "m": m})
        session.change(loaded=(origin, draft.sources))
    if n is None or (draft.needs_m and not m):
        session.change(workspace=None, origin=origin, draft=draft, results=())
        return
    problem = draft.build(n, m)
    while draft.warnings:
        session.warn(draft.warnings.pop(0))
    table = Table.create(
        np.zeros(n) if problem.x0 is None else problem.x0, problem.names, problem.bounds
    ).with_discrete(problem.integrality, problem.choices)
    session.install(problem, table if problem.x0 is not None else table.inside()[0], origin)
    if table.has_domains:  # f would show as undefined at a start between two allowed values
        session.table = session.table


def reload(session: Context) -> None:
    """Build the problem again from its origin, and keep the table, the modes and the counters."""
    old, origin, results = session.state.workspace, session.state.origin, session.results
    if origin is None:
        raise MerlinError("there is no problem from a file or a command to reload")
    added = annotations.of(session)
    annotations.apply(session, Annotations())
    BUILDERS[origin.kind].rebuild(session, origin.details)
    if old is None or session.state.workspace is None:
        return
    session.change(results=results)
    new = session.workspace
    new.calls, new.calls_at_reset = old.calls, old.calls_at_reset
    if len(new.table) == len(old.table):
        new.table = old.table
        carry_modes(session, old.modes)
    else:
        session.table, kept = _merged(old.table, new.table)
        session.warn(
            f"the problem had {len(old.table)} parameters and now has {len(new.table)}; "
            f"the {kept} that it still has keep their values and bounds, and stay fixed or free"
        )
    _carry_annotations(session, added)


def _carry_annotations(session: Context, added: Annotations) -> None:
    """Formulas that name a parameter which has gone are dropped, not a reason to refuse."""
    for field, noun in (("level", "error level"), ("ties", "ties"), ("derived", "derived values")):
        try:
            change = {field: getattr(added, field)}
            annotations.apply(session, replace(annotations.of(session), **change))
        except MerlinError as error:
            session.warn(f"the {noun} could not be kept: {error}")
    for text in added.constraints:
        try:
            own = annotations.of(session)
            annotations.apply(session, replace(own, constraints=(*own.constraints, text)))
        except MerlinError as error:
            session.warn(f"the constraint {text} could not be kept: {error}")
    if added.dropped:
        session.warn("the problem's own constraints that were removed are back; see `constrain`")


def _merged(old: Table, new: Table) -> tuple[Table, int]:
    """The new table with the old one's rows, matched by name or else by place."""
    places = {label: i for i, label in enumerate(old.labels)}
    rows = {i: places[label] for i, label in enumerate(new.labels) if label in places}
    if not any(new.names):
        rows = {i: i for i in range(min(len(old), len(new)))}
    columns = {}
    for name in ("values", "fixed", "lower", "upper", "steps"):
        columns[name] = getattr(new, name).copy()
        columns[name][list(rows)] = getattr(old, name)[list(rows.values())]
    domains = {i: old.domains[k] for i, k in rows.items()}
    merged = replace(new.with_domains(dict.fromkeys(rows)), **columns).with_domains(domains)
    return merged, len(rows)


def carry_modes(session: Context, modes: Modes) -> None:
    """Take over the derivative modes, unless the problem lacks a routine that they need."""
    try:
        session.workspace.modes = modes
    except MerlinError as error:
        session.warn(f"{error}; the default modes are used")


def take_sizes(session: Context, words: Sequence[str]) -> None:
    """Act on a line `N [M]`, with which the papers' decks begin."""
    state = session.state
    if len(words) > 2 or not (state.draft or state.workspace):
        hint = "; if it is a problem's size, load that first, as in `merlin problem.f input.mer`"
        raise MerlinError(
            f"a command was expected here, not the number {words[0]:.40}{hint * (len(words) <= 2)}"
        )
    n = integer(words[0], "N, the number of parameters,", 1, MOST_PARAMETERS)
    m = integer(words[1], "M, the number of terms,", 0, MOST_TERMS) if words[1:] else None
    if state.draft is None:
        if n != len(session.table):
            raise MerlinError(f"this line gives N = {n}, but the problem has {len(session.table)}")
        return
    m = m or (state.origin.details.get("m") if state.origin else None)
    if state.draft.needs_m and not m:
        raise MerlinError("this problem needs two numbers: N parameters and M squared terms")
    install_draft(session, state.draft, state.origin, n, m)


def question(draft: Draft) -> str:
    return "Number of parameters" + " and of squared terms" * draft.needs_m


def description(session: Context) -> str:
    """The problem in a line: where it is from, its size and the routines that it has."""
    origin, workspace = session.state.origin, session.state.workspace
    label = origin.label if origin else "the problem"
    if workspace is None:
        return f"{label}, which does not say how many parameters it has"
    kinds = ("residuals", "gradient", "jacobian", "hessian") if is_loaded(session) else ()
    routines = ", ".join(kind for kind in kinds if getattr(workspace.problem, kind))
    return f"{label}: {counted(len(workspace.table), 'parameter')}{'; ' * bool(routines)}{routines}"


def is_loaded(session: Context) -> bool:
    """Whether there is a problem that can be evaluated."""
    workspace = session.state.workspace
    return workspace is not None and not isinstance(workspace.problem, StandIn)
