"""Differential equations with their sensitivity equations, ready for the integrator.

The derivatives sⱼ = ∂x/∂pⱼ of the states obey sⱼ′ = (∂f/∂x)·sⱼ + ∂f/∂pⱼ. They follow the states in
one vector, each scaled by the size of its parameter, so that it has the units of its state.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from merlin.fitting.models.dynamics.compiled import Compiled, Function, is_fast
from merlin.fitting.models.dynamics.switches import STEPWISE, Switches
from merlin.fitting.models.statements import Statement
from merlin.objectives.formula.derivatives import derivative, dot
from merlin.objectives.formula.graph import (
    ZERO,
    Node,
    hoisted,
    in_order,
    name,
    names_of,
    rewritten,
)
from merlin.objectives.formula.program import Program

_ORIGIN = "`origin"  # the integrator counts time from the last switch, which keeps its digits


class Equation(NamedTuple):
    statement: Statement
    root: Node


class Rates:
    """Expressions of the states and the time. They hold from one switch to the next."""

    def __init__(
        self, roots: Sequence[Node], variables: Sequence[str], time: str, constants: Sequence[str]
    ) -> None:
        varying = set[Node]()
        for node in in_order(roots):
            is_smooth = node.op not in STEPWISE or not node.names.isdisjoint(variables)
            if node.label in (*variables, time) or (is_smooth and varying.intersection(node.args)):
                varying.add(node)

        def is_held(node: Node) -> bool:
            return (
                node not in varying
                and bool(node.args)
                and (time in node.names or not is_fast(node))
            )

        inner, held = hoisted(roots, is_held, "held")
        shifted = {time: name(time) + name(_ORIGIN)}
        inner = rewritten(inner, lambda node: shifted.get(node.label, node))
        self._held = Program(list(held.values()), [time, *constants])
        self._compiled = Compiled(inner, variables, time, [_ORIGIN, *constants, *held])
        self.work = self._compiled.work

    def between(self, first: float, last: float, constants: Sequence[object]) -> Function:
        """A function of the variables and of the time since `first`."""
        held = self._held([np.float64(first / 2 + last / 2), *constants])
        return self._compiled.given([first, *constants, *map(_scalar, held)])


def _scalar(value: object) -> object:
    return float(value) if isinstance(value, np.ndarray | np.generic) else value


class Equations:
    """`parameters` and `conditions` are only those on which the states depend.

    The `constants` are those, the names of the tables and the like, the columns of the doses, and
    last a size for each parameter. `start` is a statement that gives the time of the first values.
    """

    def __init__(
        self,
        rates: Sequence[Equation],
        firsts: Sequence[Node],
        doses: Sequence[Equation],
        start: Statement | None,
        parameters: Sequence[str],
        columns: Sequence[str],
    ) -> None:
        self._given = rates, firsts, doses, start, parameters, columns
        self.rates, self.firsts, self.doses, self.start = rates, firsts, doses, start
        self.states, self.time = [one.statement.name for one in rates], columns[0]
        steady = names_of([*firsts, *(one.root for one in rates)])
        used = steady | names_of(one.root for one in doses)
        self.parameters = [label for label in parameters if label in used]
        self.conditions = [label for label in columns[1:] if label in steady]
        self.amounts = [label for label in columns[1:] if label in used - steady]
        self.summaries = sorted(used - {*self.states, *parameters, *columns})
        self.inputs = [*self.parameters, *self.conditions, *self.summaries]
        self._sizes = [f"`size {label}" for label in self.parameters]
        self._rates = prepared([one.root for one in rates], self.states)
        for one in doses:
            if one.root.names.isdisjoint(self.amounts):
                message = "a dose needs a column of its own, with a number at each time of dosing"
                raise one.statement.error(message, "+=")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), self._given

    @cached_property
    def has_slopes(self) -> bool:
        """Sensitivity equations miss what a rate does where it jumps at some value of a state."""
        nodes = in_order(one.root for one in self.rates)
        return all(node.names.isdisjoint(self.states) for node in nodes if node.op in STEPWISE)

    @cached_property
    def switches(self) -> Switches:
        return Switches(self._rates, self.states, [self.time, *self.inputs], len(self.parameters))

    @cached_property
    def jacobian(self) -> Rates:
        return self._compiled([slope for row in self._jacobian for slope in row], self.states)

    @cached_property
    def plain(self) -> "Functions":
        return self._functions(False)

    @cached_property
    def with_slopes(self) -> "Functions":
        return self._functions(True)

    @cached_property
    def _jacobian(self) -> list[list[Node]]:
        return self._by_states(self._rates)

    def _by_states(self, roots: Sequence[Node]) -> list[list[Node]]:
        return [[derivative(root, state) for state in self.states] for root in roots]

    def _functions(self, with_slopes: bool) -> "Functions":
        count = len(self.parameters) * with_slopes
        slopes = [[name(f"`{j} {state}") for state in self.states] for j in range(count)]
        variables = [*self.states, *(node.label for own in slopes for node in own)]

        def extended(roots: Sequence[Node], by_states: list[list[Node]] | None = None) -> Rates:
            by_states = by_states or self._by_states(roots if count else [])
            more = [
                dot([*zip(row, own, strict=True), (derivative(root, label), name(size))])
                for own, label, size in zip(slopes, self.parameters, self._sizes, strict=False)
                for root, row in zip(roots, by_states, strict=True)
            ]
            return self._compiled([*roots, *more], variables)

        doses = [
            [one.root if state == one.statement.name else ZERO for state in self.states]
            for one in self.doses
        ]
        return Functions(
            extended(self._rates, self._jacobian),
            extended(prepared(self.firsts, ())),
            [extended(prepared(roots, ())) for roots in doses],
            len(variables),
        )

    def _compiled(self, roots: Sequence[Node], variables: Sequence[str]) -> Rates:
        return Rates(roots, variables, self.time, [*self.inputs, *self._sizes, *self.amounts])


class Functions(NamedTuple):
    """Each gives `size` numbers: for the states, and perhaps for their derivatives."""

    rates: Rates
    firsts: Rates
    doses: list[Rates]
    size: int


def prepared(roots: Sequence[Node], states: Collection[str]) -> list[Node]:
    """The same expressions, with all their jumps in `STEPWISE` operations.

    A state that has fallen to zero may be a little below it, where a fractional power of it has no
    value. Even at zero, the derivatives have none. So there the power is taken as 0.
    """

    def changed(node: Node) -> Node:
        if node.op == "mod":
            return node.args[0] - node.args[1] * Node("floor", node.args[0] / node.args[1])
        if node.op == "interp":
            table, at = node.args
            knot = Node("knot", table, at)
            return Node("interp", table, knot) + Node("gradient", table, at) * (at - knot)
        if node.op == "erfc":
            return -Node("erf", *node.args) + 1
        is_whole = node.op == "^" and node.args[1].op == "number" and not node.args[1].value % 1
        if node.op in ("^", "sqrt") and not is_whole and (base := node.args[0]).names:
            is_zero = Node("==" if base.names.isdisjoint(states) else "<=", base, 0)
            is_rising = Node(">", node.args[1], 0) if node.op == "^" else 1
            return Node("if", Node("and", is_zero, is_rising), 0, node)
        return node

    return rewritten(roots, changed)
