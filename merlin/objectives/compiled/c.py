"""Reading a C or C++ source: which routines it defines, and how each takes its integers."""

import re
from pathlib import Path

from merlin.errors import MerlinError
from merlin.objectives.compiled.source import (
    ROUTINES,
    Source,
    Symbol,
    read,
    usual_symbols,
    with_includes,
)

_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\\n])*"', re.S)
_DEFINITION = re.compile(
    rf"(?P<type>\w+)\s+(?P<symbol>(?P<routine>{'|'.join(ROUTINES)})_?)"
    r"\s*\((?P<arguments>[^()]*)\)\s*\{"
    r"(?P<empty>(?:\s|\(\s*void\s*\)\s*\w+\s*;|return\s*(?:0\.?0*\s*)?;)*+\})?",
    re.I,
)


def scan(path: Path) -> Source:
    text = read(path)
    whole = with_includes(text, path.parent)
    symbols = {routine: usual_symbols(routine) for routine in ROUTINES}
    for definition in _DEFINITION.finditer(_COMMENT_OR_STRING.sub(" ", whole)):
        routine = definition["routine"].lower()
        if definition["empty"]:
            symbols[routine] = []
        else:
            symbols[routine] = [Symbol(definition["symbol"], _by_value(path, routine, definition))]
    return Source(path, text, whole, (), symbols)


def _by_value(path: Path, routine: str, definition: re.Match[str]) -> bool:
    """Refuses a definition that, called our way, would give nonsense and not an error."""
    expected, arguments = ROUTINES[routine], definition["arguments"].split(",")
    by_value = {
        not re.search(r"[*&\[]", argument)
        for name, argument in zip(expected, arguments, strict=False)
        if name in ("m", "n", "ld")
    }
    single = re.search(r"\bfloat\b", f"{definition['type']} {definition['arguments']}")
    swapped = re.search(r"\bint\b", arguments[0]) and expected[0] in ("x", "h")
    if len(arguments) != len(expected) or len(by_value) != 1 or single or swapped:
        raise MerlinError(f"{path}: {routine} must be declared as {_prototype(routine)}")
    return by_value.pop()


def _prototype(routine: str) -> str:
    types = {"m": "int ", "n": "int ", "ld": "int ", "x": "const double *"}
    arguments = ", ".join(types.get(name, "double *") + name for name in ROUTINES[routine])
    return f"{'double' if routine == 'funmin' else 'void'} {routine}({arguments})"
