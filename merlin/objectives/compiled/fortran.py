"""Reading a Fortran source: its form, and which of the paper's routines it really defines."""

import re
from collections.abc import Iterator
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
from merlin.objectives.loading import FIXED_FORM, FREE_FORM

# Without the second flag, the first would make DOUBLE PRECISION quadruple.
_FLAGS = ("-fdefault-real-8", "-fdefault-double-8", "-std=legacy")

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
# The kinds that the default flags leave alone: those of less and of more than double precision.
_SINGLE = r"4|real32|c_float|selected_real_kind\((p=)?[1-6](,[^()]*)?\)"
_EXTENDED = r"1[06]|real128|c_long_double|selected_real_kind\((p=)?(1[6-9]|[23]\d)(,[^()]*)?\)"


class _Unit(NamedTuple):
    """One of the paper's routines, and the module that holds it, if any."""

    heading: re.Match[str]
    body: list[str]
    module: str | None


def scan(path: Path) -> Source:
    text = read(path)
    free = path.suffix.lower() in FREE_FORM or _strays_from_columns(text)
    if free and path.suffix.lower() in FIXED_FORM:
        text = re.sub(r"(?m)^(\*|[Cc]( +(?![ =(])|$))", "!", text)
    whole = with_includes(text, path.parent)
    width = 72 if not free and _has_card_numbers(whole) else None
    form = "free" if free else "fixed"
    flags = [*_FLAGS, f"-f{form}-form", f"-f{form}-line-length-{width or 'none'}"]
    if re.search(r"(?m)^#", whole):
        flags.append("-cpp")
    symbols = {routine: usual_symbols(routine) for routine in ROUTINES}
    statements = _free_statements(whole) if free else _fixed_statements(whole, width)
    units = list(_units(statements))
    symbols |= {unit.heading["routine"]: [] for unit in units}
    for unit in units:
        if not all(map(_IDLE.fullmatch, unit.body)):
            _check_arguments(path, unit)
            symbols[unit.heading["routine"]].append(_symbol(unit))
            if _takes(unit, _real_type(_SINGLE, statements)):
                flags.append("-freal-4-real-8")
            if _takes(unit, _real_type(_EXTENDED, statements)):
                routine = unit.heading["routine"].upper()
                raise MerlinError(f"{path}: {routine} must take and give double precision, no more")
    return Source(path, text, whole, tuple(flags), symbols)


def _is_fixed_comment(line: str) -> bool:
    return line[:1] in "cC*#" or (line.lstrip()[:1] in "!" and not line.startswith("     !"))


def _strays_from_columns(text: str) -> bool:
    """Whether a .f file has statements in the label field, as when copied from the paper."""
    return bool(re.search(r"(?mi)^ {0,4}(end|function|subroutine)\b", text))


def _has_card_numbers(text: str) -> bool:
    """Whether what lies past column 72 is card sequence numbers, and not the end of statements."""
    cards = [line.rstrip() for line in text.split("\n") if not _is_fixed_comment(line)]
    long = [card for card in cards if len(card) > 72]
    numbered = all(re.fullmatch(r"[\w ]{1,8}", card[72:]) for card in long)
    return numbered and any(card[69:72].isspace() for card in long)


def _bare(code: str) -> str:
    """Without comment, blanks or capitals. Strings, which may hold a `!`, are emptied."""
    return "".join(re.sub(r"""'[^']*'|"[^"]*\"""", "''", code).partition("!")[0].split()).lower()


def _fixed_statements(text: str, width: int | None) -> list[str]:
    statements = [""]
    for line in text.split("\n"):
        if _is_fixed_comment(line):
            continue
        card = re.sub(r"^\d*\t([1-9]?)", lambda tab: f"{tab[1]:>6}", line)[:width]
        if card[5:6] in " 0":
            statements.append("")
        statements[-1] += _bare(card[6:])
    return [part for statement in statements for part in statement.split(";") if part]


def _free_statements(text: str) -> list[str]:
    lines = (_bare(line) for line in text.split("\n") if not line.startswith("#"))
    joined = re.sub(r"&\n+&?", "", "\n".join(lines))
    return [part.lstrip("0123456789") for part in re.split(r"[\n;]", joined) if part]


def _units(statements: list[str]) -> Iterator[_Unit]:
    module, unit, interfaces = None, None, 0
    for statement in statements:
        if re.fullmatch(r"(abstract|end)?interface\w*(\([^()]*\))?", statement):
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


def _real_type(kinds: str, statements: list[str]) -> re.Pattern[str]:
    """The ways to declare a real of these kinds, with the names that the file gives them."""
    naming = re.compile(rf"(\w+)=>?(?:{kinds})(?=[,)]|$)")
    definitions = (line for line in statements if "parameter" in line or line.startswith("use"))
    names = {found[1] for line in definitions for found in naming.finditer(line)} - {"kind"}
    return re.compile(rf"real(\*({kinds})|\((kind=)?({'|'.join([kinds, *names])})\))")


def _takes(unit: _Unit, real: re.Pattern[str]) -> bool:
    """Whether an argument or the result is of this type."""
    result = re.search(r"result\((\w+)\)", unit.heading["rest"] or "")
    ours = re.compile(rf"(.*[,:])?({_arrays(unit)}|{result[1] if result else 'funmin'})\b")
    declared = [(real.match(line), line) for line in unit.body]
    return (
        bool(real.search(unit.heading[0]))
        or any(line.startswith("implicit") and real.search(line) for line in unit.body)
        or any(found and ours.match(line[found.end() :]) for found, line in declared)
    )
