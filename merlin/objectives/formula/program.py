"""Evaluating expression graphs, as a flat list of array operations."""

from collections.abc import Callable, Sequence
from typing import Any

from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.operations import Kernel, kernel

_Step = tuple[str, tuple[int, ...], int]


class Program:
    """Works out several expressions at once, and whatever they have in common only once.

    The inputs are numbers or arrays that broadcast together. The caller silences NumPy's warnings.
    """

    def __init__(self, outputs: Sequence[Node], inputs: Sequence[str]) -> None:
        slots: dict[object, int] = {("name", label): k for k, label in enumerate(inputs)}
        place: dict[Node, int] = {}
        self._constants: list[float | None] = []
        steps: list[_Step] = []
        for node in in_order(outputs):
            args = tuple(place[arg] for arg in node.args)
            key = (node.op, args or node.label or node.value)
            if key not in slots:
                slots[key] = len(slots)
                self._constants.append(None if args else node.value)
                if args:
                    steps.append((node.op, args, slots[key]))
            place[node] = slots[key]
        self._outputs = [place[node] for node in outputs]
        self._steps = list(zip(steps, _last_uses(steps, self._outputs), strict=True))

    def __call__(
        self, inputs: Sequence[Any], kernel: Callable[[str], Kernel] = kernel
    ) -> list[Any]:
        slots = [*inputs, *self._constants]
        for (op, args, result), spent in self._steps:
            slots[result] = kernel(op)(*[slots[k] for k in args])
            for k in spent:  # freed at once, the same memory serves the next step from the cache
                slots[k] = None
        return [slots[k] for k in self._outputs]


def _last_uses(steps: Sequence[_Step], outputs: Sequence[int]) -> list[set[int]]:
    """For each step, the slots that nothing after it reads."""
    needed = set(outputs)
    spent = []
    for _, args, _ in reversed(steps):
        spent.append(set(args) - needed)
        needed.update(args)
    return spent[::-1]
