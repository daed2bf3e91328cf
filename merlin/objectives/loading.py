"""Loads a problem file with the loader that its ending calls for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.files import Stamp

FIXED_FORM = (".f", ".for", ".f77", ".ftn")
FREE_FORM = (".f90", ".f95", ".f03", ".f08")
C_PLUS_PLUS = (".cc", ".cpp", ".cxx")

# Each module has load(path) -> Draft, and is imported when first needed.
_LOADERS = {".py": "merlin.objectives.portable"} | dict.fromkeys(
    (*FIXED_FORM, *FREE_FORM, ".c", *C_PLUS_PLUS, ".so", ".dll", ".dylib"),
    "merlin.objectives.compiled.load",
)


@dataclass(frozen=True)
class Draft:
    """A problem that may still lack its sizes: N parameters and M squared terms.

    `build(n, m)` completes it. `n` is given if the problem knows it; `m` may be None unless
    `needs_m`. A problem without `x0` starts at zero. Loading and building may add to `warnings`.
    `sources` has the files that its code was read from, as they were then.
    """

    build: Callable[[int, int | None], Problem]
    n: int | None = None
    needs_m: bool = False
    warnings: list[str] = field(default_factory=list)
    sources: Mapping[Path, Stamp] = field(default_factory=dict)


def is_problem_file(path: Path) -> bool:
    return _ending(path) in _LOADERS


def load(path: Path) -> Draft:
    if not is_problem_file(path):
        raise MerlinError(
            f"{path} is not a problem file: those end in .py, .f, .f90, .c, .so or .dll"
        )
    draft: Draft = import_module(_LOADERS[_ending(path)]).load(path)
    return draft


def _ending(path: Path) -> str:
    """A library's version may follow its ending, as in libmodel.so.1.2."""
    return ".so" if path.name.rstrip("0123456789.").endswith(".so") else path.suffix.lower()
