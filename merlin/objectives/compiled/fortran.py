"""Reading a Fortran source: its form, and which of the paper's routines it really defines."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from merlin.errors import MerlinError
from merlin.objectives.compiled.source import (
    ROUTINES,
    Source,
    Symbol,
    read,
    usual_symbols,
    with_includes,
)
from merlin.objectives.compiled.statements import (
    INTERFACE,
    fixed_form,
    free_form,
    has_card_numbers,
    ignores_columns,
)
from merlin.objectives.loading import FIXED_FORM, FREE_FORM

KEEP_SINGLE = "-fno-default-real-8"
"""In FFLAGS, this turns off the promotion of REAL to double precision."""
PROMOTE_ALL = "-freal-4-real-8"
# Without the second flag, the first would make DOUBLE PRECISION quadruple.
_PROMOTE = ("-fdefault-real-8", "-fdefault-double-8")
# Static storage would make these outlive a call, or be shared by threads.
_NEEDS_A_STACK = re.compile(r".*allocatable.*|(type|class)\(.*")
_STACK_FLAGS = {"-fopenmp", "-frecursive", "-fopenacc"}

# These patterns see a statement in lower case, with no blanks, as a compiler of fixed form does.
_HEADING = re.compile(
    r"(?:[\w*]|\((?:[^()]|\([^()]*\))*+\))*?"  # the type, and words such as `pure`
    rf"(?:function|subroutine)(?P<routine>{'|'.join(ROUTINES)})"
    r"\((?P<arguments>[\w,]*)\)(?P<rest>(?:result|bind).*)?"
)
_IDLE = re.compile(
    r"(dimension|implicit|integer|real|double|complex|logical|character|common|save|external"
    r"|intrinsic|intent|use)[^=]*|[^=]*::.*|(integer|real)\(kind=\w+\)[^=]*|parameter\(.*\)"
    r"|return|continue|funmin=0\.?0*([de]0)?"
)
_END = re.compile(r"end((function|subroutine)\w*)?")
_REAL_KIND = re.compile(r"real\(kind=(\d+)\)")


class _Unit(NamedTuple):
    """One of the paper's routines, and the module that holds it, if any."""

    heading: re.Match[str]
    body: list[str]
    module: str | None


def scan(path: Path, own_flags: list[str]) -> tuple[Source, list[str]]:
    """The source and its statements. `own_flags` are the user's, which follow ours."""
    text = read(path)
    free = path.suffix.lower() in FREE_FORM or ignores_columns(text)
    if free and path.suffix.lower() in FIXED_FORM:
        text = re.sub(r"(?m)^(\*|[Cc]( +(?![ =(])|$))", "!", text)
    whole = with_includes(text, path.parent)
    width = 72 if not free and has_card_numbers(whole) else None
    statements = free_form(whole) if free else fixed_form(whole, width)
    form = "free" if free else "fixed"
    flags = ["-std=legacy", f"-f{form}-form", f"-f{form}-line-length-{width or 'none'}"]
    if KEEP_SINGLE not in own_flags:
        flags += _PROMOTE
    if not _STACK_FLAGS & {*own_flags} and not any(map(_NEEDS_A_STACK.fullmatch, statements)):
        flags.append("-fno-automatic")  # Old code expects its locals to last between calls.
    if re.search(r"(?m)^#", whole):
        flags.append("-cpp")
    return Source(path, text, whole, tuple(flags), _symbols(path, statements)), statements


def _symbols(path: Path, statements: list[str]) -> dict[str, list[Symbol]]:
    units = list(_units(statements))
    symbols = {routine: usual_symbols(routine) for routine in ROUTINES}
    symbols |= {unit.heading["routine"]: [] for unit in units}
    for unit in units:
        if not all(map(_IDLE.fullmatch, unit.body)):
            _check_arguments(path, unit)
            symbols[unit.heading["routine"]].append(_symbol(unit))
    return symbols


def with_precisions(source: Source, declarations: str) -> Source:
    """Mark what the compiler has made single precision, however the source spells that."""
    symbols = dict(source.symbols)
    for line in declarations.splitlines():
        head, _, arguments = line.partition(" (")
        routine = head.split()[-1]
        types = zip(("result", *ROUTINES[routine]), (head, *arguments.split(", ")), strict=False)
        kinds = {role: found[1] for role, text in types if (found := _REAL_KIND.match(text))}
        if symbols[routine] and not {*kinds.values()} <= {"4", "8"}:
            raise MerlinError(
                f"{source.path}: {routine.upper()} uses extended or quadruple precision; "
                "its arguments and result must be in double precision, no more"
            )
        single = frozenset(role for role, kind in kinds.items() if kind == "4")
        symbols[routine] = [symbol._replace(single=single) for symbol in symbols[routine]]
    return replace(source, symbols=symbols)


def _units(statements: list[str]) -> Iterator[_Unit]:
    module, unit, interfaces = None, None, 0
    for statement in statements:
        if INTERFACE.fullmatch(statement):
            interfaces += -1 if statement.startswith("end") else 1
        elif interfaces:
            continue
        elif unit is not None and _END.fullmatch(statement):
            yield unit
            unit = None
        elif unit is not None:
            unit.body.append(statement)
        elif heading := _HEADING.fullmatch(statement):
            unit = _Unit(heading, [], module)
        elif named := re.fullmatch(r"module(\w+)|endmodule\w*", statement):
            module = named[1]


def _symbol(unit: _Unit) -> Symbol:
    routine = unit.heading["routine"]
    if "bind" in (unit.heading["rest"] or ""):
        return Symbol(routine, any(re.match(r"integer.*,value.*::", line) for line in unit.body))
    return Symbol(f"__{unit.module}_MOD_{routine}" if unit.module else f"{routine}_")


def _arrays(unit: _Unit) -> str:
    """A pattern for the names that the routine gives its real arguments."""
    expected, names = ROUTINES[unit.heading["routine"]], unit.heading["arguments"].split(",")
    pairs = zip(expected, names, strict=True)
    return "|".join(name for role, name in pairs if role not in ("m", "n", "ld"))


def _check_arguments(path: Path, unit: _Unit) -> None:
    """Refuses a routine that, called our way, would give nonsense and not an error."""
    routine = unit.heading["routine"]
    sequence = f"{routine}({','.join(ROUTINES[routine])})".upper()
    if len(unit.heading["arguments"].split(",")) != len(ROUTINES[routine]):
        raise MerlinError(f"{path}: {routine.upper()} must have the calling sequence {sequence}")
    arrays = _arrays(unit)
    shapeless = rf".*::(.*,)?({arrays})\(:[,:]*\).*|.*dimension\(:[,:]*\).*::(.*,)?({arrays})(,.*)?"
    if any(re.fullmatch(shapeless, line) for line in unit.body):
        raise MerlinError(f"{path}: the arrays of {sequence} need explicit shapes: X(N), not X(:)")
