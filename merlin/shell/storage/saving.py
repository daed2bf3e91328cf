"""A whole session in a file. Reading one never runs the user's code unless asked to."""

import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar, cast

import numpy as np

from merlin.engine.evaluator import Curvature, Modes
from merlin.engine.gate import Sample
from merlin.engine.result import Calls, Result, Status
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.shell import formats
from merlin.shell.core import annotations, problems
from merlin.shell.core.context import Context
from merlin.shell.core.state import MODES, Annotations, Origin, Record, Snapshot
from merlin.shell.language.call import choice
from merlin.shell.language.definitions import check_alias, listing, parse_macros
from merlin.shell.language.registry import COMMANDS
from merlin.shell.storage import records

T = TypeVar("T")

# What keeps the file small enough to write after every command.
_RUNS = 20
_POINTS_A_RUN = 100
_AUTOMATIC_RECORDS = 10
_LARGEST_HESSIAN = 200

_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RecursionError)  # from bad content


def save(session: Context, path: Path, calling: Mapping[str, Any] | None = None) -> None:
    """`calling` says how calls were made, for `merlin --resume` alone."""
    state = session.state
    content = {
        "title": state.title,
        "modes": {mode: option for mode, option in state.modes.items() if mode != "errors"},
        "target": state.target,
        "panels": state.panels,
        "aliases": state.aliases,
        "macros": listing(state.macros).split("\n"),
        "definitions": state.definitions,
        "origin": state.origin and asdict(state.origin),
        "problem": state.workspace and _workspace_content(session, state.workspace),
        "shelves": {name: _shelf_content(name, shelf) for name, shelf in state.shelves.items()},
        **({"calling": calling} if calling else {}),
        "runs": [_run_content(result) for result in session.results[-_RUNS:]],
    }
    tables = [record.table for shelf in state.shelves.values() for record in shelf]
    tables += [state.workspace.table] if state.workspace else []
    text = json.dumps(content, indent=1, ensure_ascii=False) + "\n"
    has_equations = state.origin is not None and state.origin.kind == "equations"
    newest = has_equations or any(table.has_domains for table in tables)
    formats.write(path, "session", text, newest=newest)


def saved_calling(path: Path) -> dict[str, Any]:
    kinds = {"workers": int, "cluster": bool, "journal": str, "timeout": float}
    with suppress(MerlinError, *_DAMAGE):
        saved = json.loads(formats.read(path, "session"))["calling"]
        return {name: saved[name] for name, kind in kinds.items() if isinstance(saved[name], kind)}
    return {}


def peek(path: Path) -> tuple[Origin | None, str]:
    """A saved session's origin and title, or nothing if it is damaged."""
    with suppress(MerlinError, *_DAMAGE):
        content = json.loads(formats.read(path, "session"))
        return content["origin"] and _origin(content["origin"]), str(content["title"])
    return None, ""


def restore(
    session: Context, path: Path, run_code: bool = False, keep_problem: bool = False
) -> None:
    """Bring a saved session back, whole or not at all.

    A problem that is code is loaded only with `run_code`. Otherwise the loaded problem stays, and
    if there is none, a stand-in holds the table until `reload`.
    """
    text, before = formats.read(path, "session", session.warn), Snapshot.of(session.state)
    try:
        content = json.loads(text)
        if content["origin"]:
            _find_moved_files(session, _origin(content["origin"]), path)
        if keep_problem and content["origin"] and not _is_code(_origin(content["origin"])):
            session.warn(
                f"the session was saved with {content['origin']['label']}, which is left out"
            )
            content["origin"] = None
        _restore(session, content, run_code)
    except BaseException as error:
        session.adopt(before)
        if isinstance(error, _DAMAGE):
            why = f"{error} is missing" if isinstance(error, KeyError) else error
            raise MerlinError(f"{path} is damaged: {why}") from error
        if isinstance(error, MerlinError):
            raise MerlinError(f"{path} was not restored: {error}") from error
        raise


def _find_moved_files(session: Context, origin: Origin, saved: Path) -> None:
    """Mend the origin's paths, in place, where the session and its files have moved together."""
    details = cast("dict[str, Any]", origin.details)
    moved, lists = {}, [key for key in ("paths", "matrices", "code") if key in details]
    named = [details.get("path"), *(old for key in lists for old in details[key])]
    for old in dict.fromkeys(old for old in named if old and not os.path.exists(old)):
        if new := _near(PureWindowsPath(old), saved.resolve().parent):
            session.warn(f"{old} is gone, so {new} is used in its place")
            moved[old] = str(new)
    if "path" in details:
        details["path"] = moved.get(details["path"], details["path"])
    for key in lists:
        details[key] = [moved.get(old, old) for old in details[key]]


def _near(old: PureWindowsPath, folder: Path) -> Path | None:
    """The file with the most of the old path's end, under the folder or the one above it.

    The old path may be of either system, and Windows' kind takes both separators.
    """
    tails = (Path(*old.parts[first:]) for first in range(1, len(old.parts)))
    places = (base / tail for tail in tails for base in (folder, folder.parent))
    return next(filter(os.path.isfile, places), None)


def _is_code(origin: Origin) -> bool:
    return problems.BUILDERS[origin.kind].runs_code


def _workspace_content(session: Context, workspace: Workspace) -> dict[str, Any]:
    curvature, hessian = workspace.derived.curvature, None
    if curvature is not None and workspace.table.free.sum() <= _LARGEST_HESSIAN:
        region = curvature.region
        hessian = {
            "factor": [_row(row) for row in curvature.factor()],
            "region": region and {"scale": _row(region[0]), "radius": float(region[1])},
            "moves": None if curvature.moves is None else _row(curvature.moves),
        }
    return {
        "point": records.lines_of(records.current(session, "")),
        "derivatives": asdict(workspace.modes),
        "annotations": annotations.stored(session),
        "calls": asdict(workspace.calls),
        "calls_at_reset": asdict(workspace.calls_at_reset),
        "hessian": hessian,
    }


def _shelf_content(name: str, shelf: Sequence[Record]) -> list[str]:
    kept = shelf[-_AUTOMATIC_RECORDS:] if name in records.AUTOMATIC_SHELVES else shelf
    return [line for record in kept for line in records.lines_of(record)]


def _run_content(result: Result) -> dict[str, Any]:
    history = result.history[:: len(result.history) // _POINTS_A_RUN + 1]
    return {
        **{key: getattr(result, key) for key in ("method", "status", "message")},
        "success": bool(result.success),
        "fun": repr(float(result.fun)),
        "counts": [int(count) for count in (result.nfev, result.njev, result.nhev, result.nit)],
        "x": _row(result.x),
        "history": _row(np.ravel(history)),
    }


def _row(numbers: Vector) -> str:
    return " ".join(map(repr, numbers.tolist()))


def _numbers(row: str) -> Vector:
    return np.array([float(word) for word in row.split()])


def _typed(value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} is not of the type {kind.__name__}")
    return value


def _restore(session: Context, content: Mapping[str, Any], run_code: bool) -> None:
    modes = {mode: choice(option, MODES[mode]) for mode, option in content["modes"].items()}
    runs = tuple(_run(run) for run in content["runs"])
    if content["problem"]:
        origin = content["origin"] and _origin(content["origin"])
        _restore_problem(session, content["problem"], origin, run_code)
    elif content["origin"]:
        _rebuild(session, _origin(content["origin"]), run_code)
    session.change(
        title=_typed(content["title"], str),
        modes={**session.state.modes, **modes},
        target=None if content["target"] is None else float(content["target"]),
        panels=_panels(session, content["panels"]),
        aliases={
            check_alias(name, text): text
            for name, text in content["aliases"].items()
            if not COMMANDS.is_reserved(name)
        },
        macros=parse_macros("\n".join(content["macros"]), "its macros"),
        definitions=tuple(_typed(text, str) for text in content.get("definitions", ())),
        shelves={
            choice(name, tuple(records.SHELVES)): tuple(records.parse(lines, f"its list {name}"))
            for name, lines in content["shelves"].items()
        },
        results=runs,
    )


def _origin(content: Mapping[str, Any]) -> Origin:
    details = _typed(content["details"], dict)
    _typed(details.get("path", ""), str)
    return Origin(_typed(content["kind"], str), _typed(content["label"], str), details)


def _panels(session: Context, saved: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    if absent := [name for name in saved if _lacks_command(name, saved[name])]:
        session.warn(f"panel values were left out for lack of the command: {', '.join(absent)}")
    panels = {name: COMMANDS[name].panel for name in saved if name not in absent}
    return {
        name: {k: v for k, v in panel.check(saved[name]).items() if panel.entry(k).remember}
        for name, panel in panels.items()
    }


def _lacks_command(name: str, keywords: Iterable[str]) -> bool:
    """The values may be those of a plug-in whose name a built-in has taken since."""
    if name not in COMMANDS:
        return True
    return COMMANDS.is_newer(name) and any(key not in COMMANDS[name].panel for key in keywords)


def _run(content: Mapping[str, Any]) -> Result:
    nfev, njev, nhev, nit = (_typed(count, int) for count in content["counts"])
    return Result(
        x=_numbers(content["x"]),
        fun=float(content["fun"]),
        success=_typed(content["success"], bool),
        status=Status(content["status"]),
        message=_typed(content["message"], str),
        nfev=nfev,
        njev=njev,
        nhev=nhev,
        nit=nit,
        method=_typed(content["method"], str),
        history=tuple((int(k), f) for k, f in _numbers(content["history"]).reshape(-1, 2).tolist()),
    )


def _rebuild(session: Context, origin: Origin | None, run_code: bool) -> bool:
    """Install the problem from its origin, if that is allowed."""
    if origin is None or (_is_code(origin) and not run_code):
        return False
    session.change(origin=origin)
    problems.BUILDERS[origin.kind].rebuild(session, origin.details)
    return True


def _restore_problem(
    session: Context, content: Mapping[str, Any], origin: Origin | None, run_code: bool
) -> None:
    (record,) = records.parse(content["point"], "its point")
    table, rebuilt = record.table, _rebuild(session, origin, run_code)
    state = session.state
    if state.draft is not None:
        m = origin.details.get("m") if origin else None
        problems.install_draft(session, state.draft, state.origin, len(table), m)
    if session.state.draft is None and not problems.is_loaded(session):
        session.install(problems.StandIn.of(origin), table, origin)
        session.warn(problems.not_loaded(origin))
    else:
        if len(session.table) != len(table):
            raise MerlinError(
                f"it has {len(table)} parameters, but the problem {len(session.table)}"
            )
        if not rebuilt and origin and state.origin and origin.place != state.origin.place:
            session.warn(f"the session was saved with {origin.label}; {state.origin.label} stays")
        annotations.apply(session, Annotations())
        # A workspace of its own leaves the old one, with its counters, to `undo`.
        session.install(session.workspace.problem, table, session.state.origin)
    annotations.restore(session, content.get("annotations"))
    _restore_derived(session, content)
    if not problems.is_loaded(session) and math.isfinite(record.value):
        session.workspace.derived.sample = Sample(table.values[table.free], record.value)


def _restore_derived(session: Context, content: Mapping[str, Any]) -> None:
    workspace, given = session.workspace, content["derivatives"]
    gradient = given["gradient"]
    each = [gradient] * len(workspace.table) if isinstance(gradient, str) else gradient
    if len(each) != len(workspace.table):
        raise ValueError("the gradient modes do not match the parameters")
    checked: Any = tuple(choice(mode, problems.GRADIENT_MODES) for mode in each)
    jacobian: Any = choice(given["jacobian"], ("auto", "anal", "numer"))
    modes = Modes(
        checked[0] if isinstance(gradient, str) else checked, jacobian, bool(given["sos"])
    )
    problems.carry_modes(session, modes)
    for name in ("calls", "calls_at_reset"):
        counts = {kind: _typed(count, int) for kind, count in content[name].items()}
        setattr(workspace, name, Calls(**counts))
    if hessian := content["hessian"]:
        n = int(workspace.table.free.sum())
        factor = np.array([_numbers(row) for row in hessian["factor"]]).reshape(n, n)
        saved = hessian["region"]
        region = (_numbers(saved["scale"]).reshape(n), float(saved["radius"])) if saved else None
        moves = _numbers(hessian["moves"]).reshape(n) if hessian.get("moves") else None
        workspace.derived.curvature = Curvature(factor.copy, region, moves=moves)
