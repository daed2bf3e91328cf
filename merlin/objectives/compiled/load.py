"""From a source file or a shared library to a problem."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.execution.child import Died, ending
from merlin.objectives.compiled import build, c, fortran
from merlin.objectives.compiled.library import Library
from merlin.objectives.compiled.routines import Routine
from merlin.objectives.compiled.source import ROUTINES, Symbol, usual_symbols
from merlin.objectives.loading import C_PLUS_PLUS, FIXED_FORM, FREE_FORM, Draft

_COMPILERS = {
    **dict.fromkeys(FIXED_FORM + FREE_FORM, build.FORTRAN),
    ".c": build.C,
    **dict.fromkeys(C_PLUS_PLUS, build.CPP),
}
_FIELDS = {"funmin": "objective", "subsum": "residuals", "granal": "gradient",
           "janal": "jacobian", "hanal": "hessian"}  # fmt: skip


@dataclass(frozen=True)
class Compiled:
    """Loaded code. It cannot tell N and M, so it becomes a problem only once they are known."""

    path: Path
    library: Library
    symbols: dict[str, Symbol]
    digest: str
    prebuilt: bool
    """With no source to read, its dummies and its precision show only when it is called."""

    def problem(self, n: int, m: int | None) -> Problem:
        """Without M, a file that has both FUNMIN and SUBSUM is a general objective."""
        routines = {
            name: Routine(self.library, name, symbol, m or 0, self.prebuilt)
            for name, symbol in self.symbols.items()
            if m or "m" not in ROUTINES[name]
        }
        if self.prebuilt and len(self.symbols) > 1:
            routines = {name: real for name, real in routines.items() if not real.is_empty(n)}
        if "subsum" not in routines:
            routines.pop("janal", None)
            if "funmin" not in routines:
                raise MerlinError(f"{self.path} is a sum of squares; give the number of terms, M")
        identity = f"{self.digest} {m if 'subsum' in routines else 0}"
        fields = {_FIELDS[name]: routine for name, routine in routines.items()}
        return Problem(**fields, identity=lambda: identity)  # type: ignore[arg-type]


def load(path: Path) -> Draft:
    try:
        compiler = _COMPILERS.get(path.suffix.lower())
        compiled = _from_source(path, compiler) if compiler else _from_library(path)
    except OSError as error:
        raise MerlinError(f"cannot load {path}: {error.strerror}") from error
    except Died as death:
        reason = death.errors.strip() or f"it {ending(death.status)}"
        raise MerlinError(f"cannot load {path}: {reason}") from None
    if not compiled.symbols.keys() & {"funmin", "subsum"}:
        linkage = ' and extern "C"' if compiler is build.CPP else ""
        raise MerlinError(f"{path} must define FUNMIN or SUBSUM, with a body{linkage}")
    return Draft(compiled.problem, needs_m="funmin" not in compiled.symbols)


def _from_source(path: Path, compiler: build.Compiler) -> Compiled:
    source = fortran.scan(path) if compiler is build.FORTRAN else c.scan(path)
    digest = hashlib.sha256(source.whole.encode(errors="surrogateescape")).hexdigest()

    def opened(file: Path) -> Compiled:
        library = Library(file, file.read_bytes())
        return Compiled(path, library, _present(library, source.symbols), digest, False)

    try:
        return opened(build.built(source, compiler))
    except Died:  # The cached build may need a run-time library that has since been upgraded.
        return opened(build.built(source, compiler, afresh=True))


def _from_library(path: Path) -> Compiled:
    library = Library(path, path.read_bytes())
    symbols = _present(library, {routine: usual_symbols(routine) for routine in ROUTINES})
    return Compiled(path, library, symbols, hashlib.sha256(library.content).hexdigest(), True)


def _present(library: Library, candidates: dict[str, list[Symbol]]) -> dict[str, Symbol]:
    return {
        routine: symbol
        for routine, symbols in candidates.items()
        for symbol in reversed(symbols)
        if library.has(symbol.name)
    }
