"""What must be known of a source file, in either language, to build it and to call it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from merlin import files

CONSTRAINTS = "merlin_constraints"  # a name that no routine of an older file will have
ROUTINES = {
    "funmin": ("x", "n"),
    "subsum": ("m", "n", "x", "f"),
    "granal": ("n", "x", "grad"),
    "janal": ("m", "n", "x", "fj", "ld"),
    "hanal": ("h", "ld", "n", "x"),
    CONSTRAINTS: ("x", "n", "c", "e"),
}
"""The calling sequences of section 4 of the 1998 paper, and ours for constraints."""

_INCLUDE = re.compile(r"""^[ \t]*#?[ \t]*include[ \t]*["']([^"'\n\0]+)["'].*$""", re.I | re.M)


class Symbol(NamedTuple):
    """A routine's name in a library, and how it takes its arguments."""

    name: str
    by_value: bool = False
    """Whether its integers go by value, as in C."""
    single: frozenset[str] = frozenset()
    """Which of its arguments, or its "result", are in single precision."""
    trial: str = ""
    """C code that compiles cleanly only if the routine works in double precision."""


@dataclass(frozen=True)
class Source:
    """`text` is what the compiler gets; `whole` is the same with included files filled in."""

    path: Path
    text: str
    whole: str
    flags: tuple[str, ...]
    symbols: dict[str, list[Symbol]]
    """What to look for in the built library, by routine. For an empty dummy, nothing."""
    support: str = ""
    """Code of ours to link with it."""
    warnings: tuple[str, ...] = ()


def read(path: Path) -> str:
    """The text, with LF line ends. Bytes of a legacy code page reach the compiler unchanged."""
    content = files.read_bytes(path)
    if wide := files.wide_encoding(content):
        text = content.decode(wide, "replace")
    else:
        text = content.decode("utf-8-sig", "surrogateescape")
    return re.sub("\r\n?", "\n", text).rstrip("\x1a") + "\n"


def with_includes(text: str, folder: Path, seen: set[Path] | None = None) -> str:
    """The text with each file that it includes from nearby put in place, once."""
    met = set() if seen is None else seen

    def included(line: re.Match[str]) -> str:
        path = (folder / line[1]).resolve()
        if path in met or not path.is_file():
            return line[0]
        met.add(path)
        return with_includes(read(path), path.parent, met)

    return _INCLUDE.sub(included, text)


def names_symbol(library: bytes, name: str) -> bool:
    """Whether a library defines or needs it. On macOS, each name begins with an underscore."""
    return any(f"\0{prefix}{name}\0".encode() in library for prefix in ("", "_"))


def usual_symbols(routine: str) -> list[Symbol]:
    """As Fortran compilers name it, then as C does."""
    return [Symbol(f"{routine}_"), Symbol(routine.upper()), Symbol(routine, by_value=True)]
