"""The .moc format: a compiled program and its source lines as JSON, an instruction a line.

The checksum covers the content and not the bytes, so a change of line endings does no harm.
"""

import hashlib
import json
from typing import Any

from merlin.errors import MerlinError
from merlin.mcl.code import Instruction, Program, Routine
from merlin.mcl.source import Position, Source
from merlin.mcl.verifier import verify

FORMAT = "merlin-moc"
VERSION = 1


def is_moc(text: str) -> bool:
    """Whether the text begins as a compiled program does, even a damaged one."""
    return text.lstrip().startswith("{") and FORMAT in text[:100]


def dumps(program: Program) -> str:
    content = {
        "source": program.source.name,
        "lines": program.source.lines,
        "required": program.required,
        "routines": [_routine_content(routine) for routine in program.routines],
    }
    header = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content)}
    return _layout(header | content) + "\n"


def loads(name: str, text: str) -> Program:
    """`name` is the file's, for messages."""
    if not is_moc(text):
        raise MerlinError(f"{name} is not a compiled MCL program; make one with merlin mcl")
    try:
        content = json.loads(text)
        del content["format"]
        version, checksum = content.pop("version"), content.pop("sha256", None)
        if isinstance(version, int) and version > VERSION:
            raise MerlinError(
                f"{name} has format version {version}, and this MERLIN reads up to {VERSION}; "
                "compile its source again, or upgrade"
            )
        if version != VERSION or checksum != _checksum(content):
            raise ValueError("the checksum does not match")
        program = _program(**content)
        verify(program)
    except (ValueError, TypeError, LookupError, RecursionError):
        raise MerlinError(f"{name} is damaged; compile its source again with merlin mcl") from None
    return program


def _layout(item: object, indent: str = "") -> str:
    """JSON with a line for each member, but for an instruction, which begins with a number."""
    inner = indent + " "
    if isinstance(item, dict):
        ends, members = "{}", [f'"{key}": {_layout(value, inner)}' for key, value in item.items()]
    elif isinstance(item, list | tuple) and item and not isinstance(item[0], int):
        ends, members = "[]", [_layout(value, inner) for value in item]
    else:
        return json.dumps(item)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(members) + f"\n{indent}{ends[1]}"


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _routine_content(routine: Routine) -> dict[str, Any]:
    code = [[*position, operation, *operands] for position, operation, operands in routine.code]
    return vars(routine) | {"code": code}


def _program(source: str, lines: list[str], required: int, routines: list[Any]) -> Program:
    return Program(Source(source, tuple(lines)), required, tuple(_routine(**r) for r in routines))


def _routine(name: str, shared: int, arity: int, slots: list[str], code: list[Any]) -> Routine:
    instructions = (
        Instruction(Position(line, column), operation, tuple(map(_frozen, operands)))
        for line, column, operation, *operands in code
    )
    return Routine(name, shared, arity, tuple(slots), tuple(instructions))


def _frozen(operand: object) -> object:
    return tuple(operand) if isinstance(operand, list) else operand
