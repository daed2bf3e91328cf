"""Runs a compiled program against a host."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from random import Random
from typing import Any

from merlin.errors import MerlinError
from merlin.mcl import arguments, limits, operations, readings, values
from merlin.mcl.code import FORMS, Program
from merlin.mcl.host import Host
from merlin.mcl.lowest import Lowest
from merlin.mcl.memory import Frame, Place
from merlin.mcl.source import MclError
from merlin.mcl.values import Array, Scalar

_DISPLAYED_DIGITS = 15
_COPY = ""  # the name of an argument that is no variable of the caller


def run(program: Program, host: Host, words: Sequence[str] = ()) -> None:
    """Run with the arguments that the user typed. Ctrl-C moves back to the lowest point seen."""
    _check_commands(program, host)
    machine = _Machine(program, host, arguments.bind(program, words))
    try:
        machine.run()
    except KeyboardInterrupt:
        stopped = f"{program.source.name} was interrupted at line {_line(machine.frame)}"
        f = machine.lowest.restore()
        kept = "" if f is None else f"; its lowest point is kept, with f = {f:.15g}"
        host.warn(stopped + kept)
        raise


def _check_commands(program: Program, host: Host) -> None:
    """A .moc file may need a plug-in that is not loaded. Say so before any work is done."""
    for routine in program.routines:
        for position, operation, operands in routine.code:
            if operation == "command" and not host.signature(operands[0]):
                message = f"there is no command named {operands[0]:.40}; load its plug-in first"
                raise program.source.error(position, message)


class _Machine:
    """Each operation of code.FORMS is the method of its name."""

    def __init__(self, program: Program, host: Host, given: Mapping[int, Scalar]) -> None:
        self.program, self.host, self.given = program, host, given
        self.lowest = Lowest(host)
        self.stack: list[Any] = []
        self.frame = Frame.enter(program.routines[0], ())
        self.frames = [self.frame]
        self.elements = 0
        self.generator = Random(0)
        self.typed: deque[str] = deque()
        for slot, value in given.items():
            self.frame.places[slot].set(value)

    def run(self) -> None:
        handlers: dict[str, Callable[..., None]] = {op: getattr(self, f"_{op}") for op in FORMS}
        self.lowest.notice()
        while self.frames:
            frame = self.frame
            position, operation, operands = frame.routine.code[frame.next]
            frame.next += 1
            try:
                handlers[operation](*operands)
            except MclError:
                raise  # from a program that this one ran, with its own line
            except MerlinError as error:
                raise self.program.source.error(position, f"{error}{self._caller()}") from error

    def _caller(self) -> str:
        if len(self.frames) < 2:
            return ""
        return f" (in {self.frame.routine.name}, called from line {_line(self.frames[-2])})"

    def _pop(self, count: int) -> list[Any]:
        start = len(self.stack) - count
        taken, self.stack[start:] = self.stack[start:], []
        return taken

    # Values

    def _push(self, literal: Scalar) -> None:
        self.stack.append(literal)

    def _constant(self, name: str) -> None:
        self.stack.append(operations.CONSTANTS[name])

    def _row(self, count: int) -> None:
        self.stack.append(values.stacked(self._pop(count)))

    def _operate(self, symbol: str) -> None:
        right = self.stack.pop()
        self.stack[-1] = operations.operate(symbol, self.stack[-1], right)

    def _apply(self, name: str, count: int) -> None:
        self.stack.append(operations.apply(name, self._pop(count), self.generator))

    def _drop(self) -> None:
        self.stack.pop()

    def _randomize(self) -> None:
        self.generator.seed(values.whole(self.stack.pop(), "the seed"))

    # Variables

    def _variable(self, slot: int) -> None:
        self.stack.append(self.frame.places[slot])

    def _element(self, count: int) -> None:
        subscripts = self._pop(count)
        self.stack[-1] = self.stack[-1].element(subscripts)

    def _hold(self) -> None:
        self.stack[-1] = Place.holding(_COPY, self.stack[-1])

    def _fetch(self) -> None:
        value = self.stack[-1] = self.stack[-1].get()
        if isinstance(value, Array) and sum(map(_bulk, self.stack)) > limits.ELEMENTS:
            raise MerlinError(f"a statement may work on {limits.ELEMENTS:,} elements at one time")

    def _store(self) -> None:
        place = self.stack.pop()
        place.set(self.stack.pop())

    def _declare(self, slot: int) -> None:
        value = self.stack.pop()
        self._reserve(slot, len(value.items) if isinstance(value, Array) else 0)
        self.frame.places[slot] = Place.holding(self.frame.routine.slots[slot], value)

    def _allocate(self, slot: int, rank: int) -> None:
        name = self.frame.routine.slots[slot]
        bounds = [values.whole(bound, f"a bound of {name}") for bound in self._pop(2 * rank)]
        axes = tuple(range(a, b + 1) for a, b in zip(bounds[::2], bounds[1::2], strict=True))
        if not all(axes):
            raise MerlinError(f"{name} would be empty: a last subscript is below the first")
        size = values.size_of(axes)
        self._reserve(slot, size)
        self.frame.places[slot] = Place(name, [0.0] * size, 0, axes)

    def _reserve(self, slot: int, size: int) -> None:
        self.elements += size - self.frame.sizes.get(slot, 0)
        self.frame.sizes[slot] = size
        if self.elements > limits.ELEMENTS:
            name = self.frame.routine.slots[slot]
            raise MerlinError(
                f"{name} is too large: all arrays together may have {limits.ELEMENTS:,} elements"
            )

    def _missing(self, slot: int) -> None:
        """Whether the user left out this argument of the program."""
        self.stack.append(float(slot not in self.given))

    # Control

    def _jump(self, address: int) -> None:
        self.frame.next = address

    def _unless(self, address: int) -> None:
        if not values.is_true(self.stack.pop()):
            self.frame.next = address

    def _count(self, counter: int) -> None:
        first, last, step = (values.number(v, "a loop's limit or step") for v in self._pop(3))
        if not (step and math.isfinite(first) and math.isfinite(step)) or math.isnan(last):
            spelled = map(values.spell, (first, last, step))
            raise MerlinError("a loop cannot count from {} to {} by {}".format(*spelled))
        self.frame.counters[counter] = _counting(first, last, step)

    def _advance(self, counter: int, end: int) -> None:
        """Give the loop's variable its next value, or jump to the end."""
        place = self.stack.pop()
        value = next(self.frame.counters.get(counter, iter(())), None)
        if value is None:
            self.frame.next = end
        else:
            place.set(value)

    def _call(self, number: int, count: int) -> None:
        if len(self.frames) > limits.CALL_DEPTH:
            raise MerlinError(f"calls nest more than {limits.CALL_DEPTH} deep; end the recursion")
        routine = self.program.routines[number]
        given = self.frame.places[: routine.shared] + self._pop(count)
        self.frame = Frame.enter(routine, given)
        self.frames.append(self.frame)
        for slot, place in enumerate(given):
            if size := _bulk(place):
                self._reserve(slot, size)

    def _leave(self) -> None:
        """Return, with the value on the stack."""
        self.elements -= sum(self.frames.pop().sizes.values())
        if self.frames:
            self.frame = self.frames[-1]

    def _finish(self) -> None:
        self.frames.clear()

    # The session

    def _read(self, name: str, indexed: int) -> None:
        subscript = self.stack.pop() if indexed else None
        self.stack.append(readings.read(self.host, name, subscript))
        self.lowest.notice()

    def _write(self, name: str, indexed: int) -> None:
        subscript = self.stack.pop() if indexed else None
        changes = readings.changes(self.host.workspace, name, subscript, self.stack.pop())
        self.host.assign(name, changes)

    def _command(
        self, name: str, count: int, keywords: Sequence[str], wanted: Sequence[str], quiet: int
    ) -> None:
        """Take `count` plain values and one for each keyword. Leave the first result on top."""
        given = dict(zip(keywords, self._pop(len(keywords)), strict=True))
        words = self._pop(count)
        results = arguments.call(self.host, name, words, given, wanted, bool(quiet))
        self.lowest.notice()
        self.stack.extend(reversed(results))

    def _invoke(self, count: int, keywords: Sequence[str], *rest: Any) -> None:
        """As `command`, with the name beneath the values."""
        name = values.scalar(self.stack.pop(-1 - count - len(keywords)), "a command's name")
        self._command(values.spell(name).casefold(), count, keywords, *rest)

    def _execute(self, count: int, quiet: int) -> None:
        self.host.execute(" ".join(map(values.spell, self._pop(count))), bool(quiet))
        self.lowest.notice()

    def _display(self, count: int) -> None:
        self.host.display(" ".join(values.spell(v, _DISPLAYED_DIGITS) for v in self._pop(count)))

    def _ask(self, prompt: str) -> None:
        """One line may answer several questions."""
        while not self.typed:
            self.typed.extend(self.host.ask(prompt))
        self.stack.append(values.from_word(self.typed.popleft()))


def _bulk(item: object) -> int:
    """The elements that an item of the stack holds, beyond those of any variable."""
    if isinstance(item, Place):
        return len(item.store) if item.name == _COPY and item.axes else 0
    return len(item.items) if isinstance(item, Array) else 0


def _line(frame: Frame) -> int:
    return frame.routine.code[max(frame.next - 1, 0)].position.line


def _counting(first: float, last: float, step: float) -> Iterator[float]:
    """Each value is computed afresh and the last has some slack, so 0 to 0.3 by 0.1 takes four."""
    steps = (last - first) / step + 1e-9
    for taken in itertools.takewhile(lambda k: k <= steps, itertools.count()):
        yield first + taken * step
