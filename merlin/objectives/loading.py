"""Loads a problem file with the loader that its ending calls for."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from merlin.engine.problem import Problem
from merlin.errors import MerlinError

# Each module has load(path) -> Draft, and is imported when first needed.
_LOADERS = {".py": "merlin.objectives.python_file"}


@dataclass(frozen=True)
class Draft:
    """A problem that may still lack its sizes: N parameters and M squared terms.

    `build(n, m)` completes it. `n` is given if the problem knows it; `m` may be None unless
    `needs_m`. A problem without `x0` starts at zero.
    """

    build: Callable[[int, int | None], Problem]
    n: int | None = None
    needs_m: bool = False


def is_problem_file(path: Path) -> bool:
    return path.suffix.lower() in _LOADERS


def load(path: Path) -> Draft:
    if not is_problem_file(path):
        raise MerlinError(f"{path} is not a problem file: those end in {', '.join(_LOADERS)}")
    draft: Draft = import_module(_LOADERS[path.suffix.lower()]).load(path)
    return draft
