"""Compiled programs: routines of instructions for a machine with one stack.

The stack holds values, and places that a value can be fetched from or stored in. A routine's
variables are numbered slots. Its arguments come first, as places, so that a subprogram can change
its caller's variables. A statement function shares the slots of the routine that defines it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from merlin.mcl.source import Position, Source


class Instruction(NamedTuple):
    position: Position
    operation: str
    operands: tuple[Any, ...]


@dataclass(frozen=True)
class Routine:
    """`slots` names the variables: `shared` of the caller's, `arity` arguments, then its own."""

    name: str
    shared: int
    arity: int
    slots: tuple[str, ...]
    code: tuple[Instruction, ...]


@dataclass(frozen=True)
class Program:
    """The first routine is the main one; the first `required` of its arguments have no default."""

    source: Source
    required: int
    routines: tuple[Routine, ...]


class Form(NamedTuple):
    """An operation's kinds of operand, and what it takes from the stack and leaves there.

    `effect` maps the operands to two strings, with v for a value and p for a place.
    """

    operands: tuple[str, ...]
    effect: Callable[..., tuple[str, str]]


def _fixed(takes: str, leaves: str, *operands: str) -> Form:
    return Form(operands, lambda *_: (takes, leaves))


# The methods of the same names in machine.py say what each does. Changing the meaning of one
# needs a new version of the .moc format.
FORMS = {
    "push": _fixed("", "v", "literal"),
    "constant": _fixed("", "v", "constant"),
    "row": Form(("count",), lambda count: ("v" * count, "v")),
    "operate": _fixed("vv", "v", "operator"),
    "apply": Form(("function", "count"), lambda _, count: ("v" * count, "v")),
    "drop": _fixed("v", ""),
    "variable": _fixed("", "p", "slot"),
    "element": Form(("count",), lambda count: ("p" + "v" * count, "p")),
    "hold": _fixed("v", "p"),
    "fetch": _fixed("p", "v"),
    "store": _fixed("vp", ""),
    "declare": _fixed("v", "", "slot"),
    "allocate": Form(("slot", "rank"), lambda _, rank: ("vv" * rank, "")),
    "missing": _fixed("", "v", "slot"),
    "read": Form(("reading", "flag"), lambda _, indexed: ("v" * indexed, "v")),
    "write": Form(("column", "flag"), lambda _, indexed: ("v" + "v" * indexed, "")),
    "jump": _fixed("", "", "address"),
    "unless": _fixed("v", "", "address"),
    "count": _fixed("vvv", "", "count"),
    "advance": _fixed("p", "", "count", "address"),
    "call": Form(("routine", "count"), lambda _, count: ("p" * count, "v")),
    "leave": _fixed("v", ""),
    "finish": _fixed("", ""),
    "command": Form(
        ("word", "count", "words", "words", "flag"),
        lambda _, words, keys, results, quiet: ("v" * (words + len(keys)), "v" * len(results)),
    ),
    "invoke": Form(
        ("count", "words", "words", "flag"),
        lambda words, keys, results, quiet: ("v" * (1 + words + len(keys)), "v" * len(results)),
    ),
    "display": Form(("count",), lambda count: ("v" * count, "")),
    "execute": Form(("count", "flag"), lambda count, quiet: ("v" * count, "")),
    "ask": _fixed("", "v", "word"),
    "randomize": _fixed("v", ""),
}
