"""What tells one problem from another in a journal."""

import hashlib
import inspect
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from functools import partial
from types import CodeType
from typing import get_args

from merlin.engine import constraints
from merlin.engine.problem import Problem, RoutineKind
from merlin.execution.pools.serialization import serialize


def identity_of(problem: Problem, n: int) -> str:
    text = _bytes(problem.identity()) if problem.identity else serialize(problem)
    text += _bytes(constraints.identity(problem.constraints))
    return hashlib.sha256(b"%d %b" % (n, text)).hexdigest()


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def known_by_code(problem: Problem) -> Problem:
    """For functions that a script gives us. Their data may hold counters and caches, which differ
    in each run, so a change of data is left to the call that the journal makes again."""
    return problem if problem.identity else replace(problem, identity=partial(_code_of, problem))


def _code_of(problem: Problem) -> str:
    routines = {kind: getattr(problem, kind) for kind in get_args(RoutineKind)}
    return repr({kind: [*_parts(routine)] for kind, routine in routines.items() if routine})


def _parts(routine: object) -> Iterator[object]:
    routine = inspect.unwrap(routine.func if isinstance(routine, partial) else routine)  # type: ignore[arg-type]
    owner = getattr(routine, "__self__", routine)
    if is_dataclass(owner) and type(owner).__module__.startswith("merlin."):  # a wrapper of ours
        for member in (getattr(owner, field.name) for field in fields(owner)):
            if callable(member):
                yield from _parts(member)
    elif code := getattr(routine, "__code__", getattr(type(routine).__call__, "__code__", None)):
        yield _without_places(code)
    else:
        yield getattr(routine, "__name__", type(routine).__name__)


def _without_places(part: object) -> object:
    """Code without its file and line numbers, which change as a script or a notebook grows."""
    if isinstance(part, CodeType):
        return part.co_code, part.co_names, [*map(_without_places, part.co_consts)]
    return sorted(map(repr, part)) if isinstance(part, frozenset) else part
