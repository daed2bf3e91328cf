"""From a source file or a shared library to a problem."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.execution.child import Died, ending
from merlin.files import stamps_of
from merlin.objectives.compiled import build, c, fortran, main_program, promotion
from merlin.objectives.compiled.cache import Build
from merlin.objectives.compiled.constraints import constraints_of
from merlin.objectives.compiled.library import Library
from merlin.objectives.compiled.routines import Routine
from merlin.objectives.compiled.source import CONSTRAINTS, ROUTINES, Source, Symbol, usual_symbols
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
    inputs: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    main: main_program.MainProgram | None = None

    def problem(self, n: int, m: int | None) -> Problem:
        """Without M, a file that has both FUNMIN and SUBSUM is a general objective."""
        library = self._prepared(n, m or 0)
        routines = {
            name: Routine(library, name, symbol, m or 0, self.prebuilt)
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
        rows = routines.pop(CONSTRAINTS, None)
        fields: dict[str, Any] = {_FIELDS[name]: routine for name, routine in routines.items()}
        fields["constraints"] = constraints_of(rows) if rows else ()
        return Problem(**fields, identity=lambda: identity)

    def _prepared(self, n: int, m: int) -> Library:
        """The library, after any main program has run up to its call of MERLIN."""
        if self.main is None:
            return self.library
        library = self.library.after_main(self.main.input(n, m))
        try:
            library.has("main")
        except Died as death:
            said = death.errors.partition("\nError termination")[0].strip().split("\n")[-1]
            self.warnings.append(
                f"{self.path}: the main program did not reach CALL MERLIN "
                f"({said or 'it ' + ending(death.status)}), so it is left out, and any COMMON "
                "blocks that it sets are zero"
            )
            return self.library
        return library


def load(path: Path) -> Draft:
    sources = stamps_of([path])
    try:
        compiler = _COMPILERS.get(path.suffix.lower())
        compiled = _from_source(path, compiler) if compiler else _from_library(path)
    except OSError as error:
        raise MerlinError(f"cannot load {path}: {error.strerror}") from error
    except Died as death:
        reason = death.errors.strip() or f"it {ending(death.status)}"
        raise MerlinError(f"cannot load {path}: {reason}") from None
    if not compiled.symbols.keys() & {"funmin", "subsum"}:
        linkage = ' as extern "C"' if compiler is build.CPP else ""
        raise MerlinError(f"{path} must define FUNMIN or SUBSUM{linkage}; empty ones do not count")
    needs_m, sources = "funmin" not in compiled.symbols, sources | stamps_of(compiled.inputs)
    return Draft(compiled.problem, None, needs_m, compiled.warnings, sources)


def _from_source(path: Path, compiler: build.Compiler) -> Compiled:
    def attempt(afresh: bool) -> Compiled:
        if compiler is build.FORTRAN:
            return _from_fortran(path, afresh)
        source = c.scan(path)
        made = build.built(source, compiler, afresh)
        c.check_precision(path, made.declarations)
        return _opened(source, made)

    try:
        return attempt(afresh=False)
    except Died:  # The cached build may need a run-time library that has since been upgraded.
        return attempt(afresh=True)


def _from_fortran(path: Path, afresh: bool) -> Compiled:
    own_flags = build.setting(build.FORTRAN.flags_variable)
    source, statements = fortran.scan(path, own_flags)
    if main := main_program.to_run(statements):
        source = replace(source, support=main_program.SUPPORT)
    promotes = fortran.KEEP_SINGLE not in own_flags
    made = build.built(source, build.FORTRAN, afresh)
    source = fortran.with_precisions(source, made.declarations)
    if promotes and any(one.single for symbols in source.symbols.values() for one in symbols):
        source = replace(source, flags=(*source.flags, fortran.PROMOTE_ALL))
        made = build.built(source, build.FORTRAN, afresh)
        source = fortran.with_precisions(source, made.declarations)
    compiled = replace(_opened(source, made), main=main)
    promoted_all = fortran.PROMOTE_ALL in source.flags
    if promotes and (
        doubts := promotion.hazards(statements, compiled.library.content, promoted_all)
    ):
        compiled.warnings.append(
            f"{path}: REAL is promoted to double precision, but the code "
            f"{' and '.join(doubts[:3])}. If that is in single precision, the results are wrong: "
            f"set the environment variable FFLAGS={fortran.KEEP_SINGLE} to turn the promotion off"
        )
    if main_program.is_skipped(statements):
        compiled.warnings.append(
            f"{path}: the main program is not run, so any COMMON blocks that it sets are zero; "
            "to have it run, put CALL MERLIN in it after the data are set"
        )
    return compiled


def _opened(source: Source, made: Build) -> Compiled:
    library = Library(made.library, made.library.read_bytes())
    digest = hashlib.sha256(source.whole.encode(errors="surrogateescape")).hexdigest()
    symbols = _present(library, source.symbols)
    return Compiled(source.path, library, symbols, digest, False, made.inputs, [*source.warnings])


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
