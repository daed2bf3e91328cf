"""Loads a Python problem file so that workers can receive it and the journal can identify it."""

import linecache
import pickle
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from merlin.engine.problem import Problem, Routine, RoutineKind
from merlin.execution.pools import serialization
from merlin.files import digest_of
from merlin.numerics.arrays import Vector
from merlin.objectives import python_file, user_modules
from merlin.objectives.loading import Draft

_loadings: set[str] = set()  # those whose modules this process has imported anew
_unpickling = threading.Lock()
_MEMBERS: tuple[Any, ...] = ("function", "jacobian", "hessian")  # the routines of a constraint


def load(path: Path) -> Draft:
    place, loading = path.resolve(), uuid.uuid4().hex
    rebuilt = user_modules.rebuilt_libraries(place.parent)
    with user_modules.reimporting(place) as sources:
        draft = python_file.load(path)
    _loadings.add(loading)
    draft.warnings.extend(
        f"{name} was rebuilt, but Python cannot load a library twice, so its old code still runs. "
        "Start MERLIN again to use the new code"
        for name in rebuilt
    )
    code = [file for file in sources if file.is_relative_to(place.parent)]
    identity = " ".join(sorted(map(digest_of, code)))  # now, for the code may be edited as it runs
    texts = {str(file): "".join(linecache.getlines(str(file))) for file in code}

    def build(n: int, m: int | None) -> Problem:
        problem = draft.build(n, m)
        file = _File(place, n, loading, texts, _routines(problem))
        routines: dict[str, Any] = {kind: _Routine(file, kind) for kind in file.routines}
        constraints = tuple(
            replace(constraint, **{m: routines.pop(f"{m} {k}", None) for m in _MEMBERS})
            for k, constraint in enumerate(problem.constraints)
        )
        return replace(problem, identity=lambda: identity, constraints=constraints, **routines)

    return replace(draft, build=build, sources=sources)


@dataclass(frozen=True, eq=False)
class _File:
    """Is sent by value. If it holds an open file or a C library, a worker runs the file itself."""

    path: Path
    n: int
    loading: str
    texts: dict[str, str]
    routines: dict[str, Routine]

    def __reduce__(self) -> tuple[Any, ...]:
        content = None
        with suppress(Exception):
            content = serialization.dumps(self.routines)
        return _unpickled, (self.path, self.n, self.loading, self.texts, content)


def _unpickled(path: Path, n: int, loading: str, texts: dict[str, str], content: bytes) -> _File:
    with _unpickling:
        if loading not in _loadings:  # The calls of an earlier loading may have imported modules.
            with user_modules.reimporting(path):
                _loadings.add(loading)
    if not content:
        return _File(path, n, loading, texts, _routines(python_file.load(path).build(n, None)))
    for name, text in texts.items():
        user_modules.pin_source(name, text)
    return _File(path, n, loading, texts, pickle.loads(content))


@dataclass(frozen=True)
class _Routine:
    file: _File
    kind: str

    def __call__(self, *given: Vector) -> Any:
        return self.file.routines[self.kind](*given)


def _routines(problem: Problem) -> dict[str, Routine]:
    found = {kind: getattr(problem, kind) for kind in get_args(RoutineKind)}
    for k, constraint in enumerate(problem.constraints):
        found |= {f"{member} {k}": getattr(constraint, member) for member in _MEMBERS}
    return {kind: routine for kind, routine in found.items() if routine}
