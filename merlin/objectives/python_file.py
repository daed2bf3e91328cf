"""Problems written as Python files."""

import ast
import hashlib
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, TypeGuard

import numpy as np

from merlin import files
from merlin.engine.accuracy import ACCURACY_KEYS, StatedAccuracy
from merlin.engine.problem import HessianProduct, Problem
from merlin.engine.sparse.answers import read_pattern
from merlin.engine.table import Table
from merlin.errors import MerlinError, UserCodeError
from merlin.objectives import user_modules
from merlin.objectives.constraints import as_list, looks_like_constraints, read_constraints
from merlin.objectives.differentiation import is_automatic, with_derivatives_by
from merlin.objectives.loading import Draft

_PAPER_NAMES = {
    "objective": "funmin",
    "residuals": "subsum",
    "gradient": "granal",
    "jacobian": "janal",
    "hessian": "hanal",
}


def load(path: Path) -> Draft:
    namespace = vars(run_file(path))
    routines = {kind: _routine(namespace, kind, path) for kind in _PAPER_NAMES}
    if not (routines["objective"] or routines["residuals"]):
        raise MerlinError(f"{path} must define objective(x) or residuals(x)")
    start: dict[str, Any] = {key: namespace.get(key) for key in ("x0", "names", "bounds")}
    given = namespace.get("constraints")
    start["constraints"] = tuple(as_list(given)) if looks_like_constraints(given) else ()
    structure, faults = _structure(namespace, bool(routines["residuals"]))
    structure |= _discrete(namespace, faults)
    try:
        structure["accuracy"] = _accuracy(namespace, path, faults)
        words = [namespace.get(name) for name in ("jac", "gradient", "jacobian")]
        problem = Problem(**routines, **start, **structure)
        draft = draft_of(with_derivatives_by(problem, next(filter(is_automatic, words), None)))
    except MerlinError as error:
        raise MerlinError(f"{path}: {error}") from error
    if as_list(given) and not start["constraints"]:
        faults.append("`constraints` is not used, since it is no list of formulas or SciPy's forms")
    draft.warnings.extend(f"{path}: {fault}" for fault in faults)
    return draft


def _structure(namespace: dict[str, Any], has_residuals: bool) -> tuple[dict[str, Any], list[str]]:
    """What serves a large problem, under SciPy's names, and why any of it cannot be used.

    That is no error: a file may have its own use for these names, and they only spare calls.
    """
    pattern, hessp = namespace.get("jac_sparsity"), namespace.get("hessp")
    structure: dict[str, Any] = {}
    faults = []
    if pattern is not None and not has_residuals:
        faults.append("`jac_sparsity` is not used, since there are no residuals")
    elif pattern is not None:
        try:
            structure["sparsity"] = read_pattern(pattern)
        except MerlinError as error:
            faults.append(f"{error}, so it is not used")
    if callable(hessp):
        structure["hessian_product"] = HessianProduct(hessp)
    elif hessp is not None:
        faults.append("`hessp` is not used, since it is no function of x and a vector")
    return structure, faults


def _discrete(namespace: dict[str, Any], faults: list[str]) -> dict[str, Any]:
    """`choices` is a common name, so it is taken as ours only if it maps parameters to lists."""
    choices, names = namespace.get("choices"), namespace.get("names")
    if not isinstance(choices, Mapping) or not all(map(_is_list, choices.values())):
        choices = {}
    known = [*names] if _is_list(names) else []
    if strays := [k for k in choices if k not in known and not re.fullmatch(r"x?\d+", str(k))]:
        faults.append(f"`choices` is not used, since no parameter is named {strays[0]}")
        choices = {}
    return {"integrality": namespace.get("integrality"), "choices": dict(choices) or None}


def _is_list(given: Any) -> TypeGuard[Iterable[Any]]:
    return isinstance(given, list | tuple | range | set | np.ndarray)


def _accuracy(namespace: dict[str, Any], path: Path, faults: list[str]) -> StatedAccuracy:
    """`noise`, `digits` and `step` are common names, so they count only if the file does
    nothing with them but set them."""
    stated = {}
    if present := [key for key in ACCURACY_KEYS if namespace.get(key) is not None]:
        tree = ast.parse(_text(files.read_bytes(path), path))
        assignments = [node for node in tree.body if isinstance(node, ast.Assign | ast.AnnAssign)]
        own = {part for node in assignments for part in ast.walk(node)}
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for key in present:
        uses = [node for node in names if node.id == key]
        try:
            StatedAccuracy.read(**{key: namespace[key]})
        except MerlinError:
            continue
        if uses and all(node in own and isinstance(node.ctx, ast.Store) for node in uses):
            stated[key] = namespace[key]
        elif np.ndim(namespace[key]) == 0:
            faults.append(
                f"`{key}` is not used as the accuracy of f, since the file's code uses it"
            )
    return StatedAccuracy.read(**stated)


def draft_of(problem: Problem) -> Draft:
    """A finished problem as a draft, with N taken from its start, names or bounds."""
    n = None
    if problem.x0 is not None:
        n = len(Table.create(problem.x0, problem.names, problem.bounds))
    elif sized := [given for given in (problem.names, problem.bounds) if isinstance(given, Sized)]:
        n = len(Table.create([0.0] * len(sized[0]), problem.names, problem.bounds))
    return Draft(lambda n, m: _with_constraints_read(problem, n), n)


def _with_constraints_read(problem: Problem, n: int) -> Problem:
    """Formulas and matrices can be read only once N is known."""
    if not problem.constraints:
        return problem
    labels = Table.create([0.0] * n, problem.names).labels
    return replace(problem, constraints=read_constraints(problem.constraints, labels))


def run_file(path: Path) -> ModuleType:
    """Run a Python file as a new module, from its source, so that an edit always shows.

    The module stays out of sys.modules: its functions then travel to workers by value.
    """
    source, place = files.read_bytes(path), path.resolve()
    module = ModuleType(user_modules.PREFIX + hashlib.sha256(bytes(place)).hexdigest()[:12])
    module.__file__ = str(place)
    user_modules.search_beside(place)
    try:
        with _importable(module):
            text = _text(source, path)
            code = compile(text, module.__file__, "exec", dont_inherit=True)
            user_modules.pin_source(place, text if isinstance(text, str) else decode_source(text))
            exec(code, vars(module))
    except MerlinError:
        raise
    except (Exception, SystemExit) as error:
        raise UserCodeError(str(path), error) from error
    return module


@contextmanager
def _importable(module: ModuleType) -> Iterator[None]:
    """Dataclasses look their module up while it runs. Its imports leave no __pycache__."""
    sys.modules[module.__name__] = module
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
        sys.modules.pop(module.__name__, None)


def _text(source: bytes, path: Path) -> str | bytes:
    """Python itself honours a coding line; any other file is decoded like all of ours."""
    return source if files.declared_encoding(source) else files.decode(source, str(path)).text


def _routine(namespace: dict[str, Any], kind: str, path: Path) -> Any:
    paper = _PAPER_NAMES[kind]
    for name in (kind, paper, paper.upper()):
        routine = namespace.get(name)
        if routine is None or is_automatic(routine) or _is_library_function(routine, name):
            continue
        if not callable(routine):
            raise MerlinError(f"{name} in {path} must be a function of x, not {routine!r:.40}")
        return routine
    return None


def _is_library_function(routine: Any, name: str) -> bool:
    """`from numpy import *` brings in a `gradient` that is not the problem's."""
    home = str(getattr(routine, "__module__", "")).partition(".")[0]
    libraries = ("numpy", "scipy", "sympy", "jax", "autograd", "torch", "mpmath")
    if home not in libraries or getattr(routine, "__name__", None) != name:
        return False
    return getattr(sys.modules.get(routine.__module__), name, None) is routine
