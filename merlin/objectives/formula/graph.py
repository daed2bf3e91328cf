"""Expressions as graphs of whitelisted operations."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

Operand: TypeAlias = "Node | float"

PARTS = ("real", "imag", "abs", "arg")
"""The operations that make a real number of a complex one."""


class Node:
    """An operation on other nodes, or a leaf: a "number" with a value or a "name" with a label.

    Nodes are shared, never copied, and every walk is a loop, so a long sum needs no deep stack.
    Names are real, so a node `is_complex` only through an "imaginary" number below it. A leaf may
    also be an "object" that an operation needs, such as the table of `interp`.
    """

    __slots__ = ("args", "is_complex", "label", "names", "op", "value")

    def __init__(self, op: str, *args: Operand, value: Any = 0.0, label: str = "") -> None:
        self.op, self.value, self.label = op, value, label
        self.args = tuple(arg if isinstance(arg, Node) else number(arg) for arg in args)
        self.names: frozenset[str] = frozenset([label] if op == "name" else [])
        self.is_complex: bool = op == "imaginary"
        for arg in self.args:
            self.is_complex |= arg.is_complex and op not in PARTS
            if not arg.names <= self.names:
                self.names = self.names | arg.names if self.names else arg.names

    def __reduce__(self) -> tuple[object, tuple[object]]:
        places = {node: k for k, node in enumerate(in_order([self]))}
        return _from_rows, (
            [(n.op, [places[a] for a in n.args], n.value, n.label) for n in places],
        )

    def equals(self, value: float) -> bool:
        return self.op == "number" and self.value == value

    def __add__(self, other: Operand) -> "Node":
        return Node("+", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return Node("-", self, other)

    def __mul__(self, other: Operand) -> "Node":
        return Node("*", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return Node("/", self, other)

    def __pow__(self, other: Operand) -> "Node":
        exponent = other if isinstance(other, Node) else number(other)
        if exponent.equals(2):
            return Node("square", self)
        return self if exponent.equals(1) else Node("^", self, exponent)

    def __neg__(self) -> "Node":
        return number(-self.value) if self.op == "number" else Node("negate", self)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def name(label: str) -> Node:
    return Node("name", label=label)


def constant(value: Any) -> Node:
    return number(value) if isinstance(value, float) else Node("object", value=value)


def _from_rows(rows: Sequence[tuple[str, list[int], Any, str]]) -> Node:
    nodes: list[Node] = []
    for op, args, value, label in rows:
        nodes.append(Node(op, *(nodes[k] for k in args), value=value, label=label))
    return nodes[-1]


ZERO, ONE = number(0), number(1)


def in_order(roots: Iterable[Node], having: str | None = None) -> list[Node]:
    """Each node once, after its arguments. With `having`, only those that depend on that name."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen and (having is None or having in node.names):
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def terms(root: Node) -> list[tuple[str, Node]]:
    """The terms of a sum from left to right, each with its sign."""
    found = []
    while root.op in ("+", "-"):
        found.append((root.op, root.args[1]))
        root = root.args[0]
    return [("+", root), *reversed(found)]


def substitute(root: Node, replacements: Mapping[str, Node]) -> Node:
    """The expression with other expressions in place of some names."""
    return rewritten([root], lambda node: replacements.get(node.label, node))[0]


def rewritten(roots: Sequence[Node], change: Callable[[Node], Node]) -> list[Node]:
    """The expressions with each node changed, once its arguments have been."""
    new: dict[Node, Node] = {}
    for node in in_order(roots):
        args = tuple(new[arg] for arg in node.args)
        new[node] = change(node if args == node.args else Node(node.op, *args))
    return [new[root] for root in roots]


def hoisted(
    roots: Sequence[Node], is_outer: Callable[[Node], bool], mark: str
) -> tuple[list[Node], dict[str, Node]]:
    """The expressions with new names for their largest outer parts, and those parts by name."""
    new: dict[Node, Node] = {}
    parts: dict[str, Node] = {}
    for node in in_order(roots):
        if is_outer(node):
            parts[label := f"`{mark}{len(parts)}"] = node  # no name of a user's has a backquote
            new[node] = name(label)
        else:
            new[node] = Node(node.op, *(new[arg] for arg in node.args)) if node.args else node
    inner = [new[root] for root in roots]
    used = names_of(inner)
    return inner, {label: part for label, part in parts.items() if label in used}


def names_of(roots: Iterable[Node]) -> frozenset[str]:
    return frozenset[str]().union(*(root.names for root in roots))
