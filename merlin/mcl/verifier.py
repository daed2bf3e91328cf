"""Checks a program that was read from a file, so that the machine can trust every instruction."""

from collections.abc import Callable
from typing import Any

from merlin.mcl import limits
from merlin.mcl.code import FORMS, Instruction, Program, Routine
from merlin.mcl.operations import CONSTANTS, FUNCTIONS, OPERATORS
from merlin.mcl.readings import READINGS


def verify(program: Program) -> None:
    """Raise ValueError, TypeError or LookupError unless the program is well formed."""
    source, main = program.source, program.routines[0]
    _require(_are_words((source.name, *source.lines)))
    _require(main.shared == 0 and _is_below(program.required, main.arity + 1))
    for routine in program.routines:
        size = len(routine.slots)
        _require(_are_words((routine.name, *routine.slots)))
        _require(_is_below(routine.shared, size + 1))
        _require(_is_below(routine.arity, size - routine.shared + 1))
        tests = _operand_tests(program, routine)
        for instruction in routine.code:
            (line, column), operation, operands = instruction
            _require(_is_below(line - 1, len(source.lines)))
            _require(_is_below(column - 1, len(source.lines[line - 1]) + 1))
            kinds = FORMS[operation].operands
            _require(all(tests[kind](value) for kind, value in zip(kinds, operands, strict=True)))
            _require(_operands_agree(program, routine, instruction))
        _check_stack(routine)


def _operand_tests(program: Program, routine: Routine) -> dict[str, Callable[[Any], bool]]:
    return {
        "literal": lambda value: isinstance(value, float | str),
        "word": lambda value: isinstance(value, str),
        "words": lambda value: isinstance(value, tuple) and _are_words(value),
        "flag": lambda value: _is_below(value, 2),
        "count": lambda value: _is_below(value, limits.SOURCE_LENGTH),
        "rank": lambda value: _is_below(value - 1, limits.DIMENSIONS),
        "slot": lambda value: _is_below(value, len(routine.slots)),
        "address": lambda value: _is_below(value, len(routine.code)),
        "routine": lambda value: _is_below(value, len(program.routines)),
        "constant": lambda value: value in CONSTANTS,
        "operator": lambda value: value in OPERATORS,
        "function": lambda value: value in FUNCTIONS,
        "reading": lambda value: value in READINGS,
        "column": lambda value: READINGS[value].is_writable,
    }


def _operands_agree(program: Program, routine: Routine, instruction: Instruction) -> bool:
    _, operation, operands = instruction
    if operation == "apply":
        return operands[1] in FUNCTIONS[operands[0]].counts
    if operation == "call":
        callee = program.routines[operands[0]]
        return bool(operands[1] == callee.arity and callee.shared <= len(routine.slots))
    return True


def _check_stack(routine: Routine) -> None:
    """Follow every path: each must bring an instruction the same stack, with what it takes."""
    stacks: dict[int, str] = {}
    pending = [(0, "")]
    while pending:
        address, stack = pending.pop()
        if address in stacks:
            _require(stacks[address] == stack)
            continue
        stacks[address] = stack
        _, operation, operands = routine.code[address]
        form = FORMS[operation]
        takes, leaves = form.effect(*operands)
        _require(stack == takes if operation == "leave" else stack.endswith(takes))
        stack = stack.removesuffix(takes) + leaves
        if "address" in form.operands:
            pending.append((operands[-1], stack))
        if operation not in ("jump", "leave", "finish"):
            pending.append((address + 1, stack))


def _is_below(value: object, limit: int) -> bool:
    return type(value) is int and 0 <= value < limit


def _are_words(values: tuple[object, ...]) -> bool:
    return all(isinstance(value, str) for value in values)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("the program is malformed")
