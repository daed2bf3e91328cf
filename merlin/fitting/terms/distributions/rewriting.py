"""What the graph of a density says of it: its logarithm, its terms and its special points."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from merlin.objectives.formula.graph import ONE, ZERO, Node, in_order, name, number

OFFSET = "`offset`"
"""The second half of a position, which `anchored` adds to the variable. No user can write it."""

_NOTHING = number(-1e300)  # the exponent of zero: finite, so that two of them can be subtracted
_COMPARISONS = ("<", "<=", ">", ">=")
_INVERSES = {"exp": "log", "log": "exp", "log1p": "expm1", "expm1": "log1p", "sqrt": "square",
             "negate": "negate"}  # fmt: skip


class Scaled(NamedTuple):
    """factor·exp(exponent), which can stand for numbers far beyond the range of a double."""

    factor: Node
    exponent: Node = ZERO


def scaled(root: Node) -> Scaled:
    """The expression with its exponentials and powers gathered in one exponent.

    An outlier a hundred widths from a Gaussian has a density that underflows, but not a logarithm.
    """
    found: dict[Node, Scaled] = {}
    for node in in_order([root]):
        found[node] = _scaled(node, [found[arg] for arg in node.args])
    return found[root]


def _scaled(node: Node, parts: list[Scaled]) -> Scaled:
    op, args = node.op, node.args
    if op == "exp":
        return Scaled(ONE, args[0])
    if op == "^" and args[1].op != "number":
        return Scaled(ONE, args[1] * _plus(Node("log", parts[0].factor), parts[0].exponent))
    if op == "gamma":
        return Scaled(Node("sign", node), Node("loggamma", *args))
    if op == "erfc":
        tail = Node(">", *args, 0)
        factor = Node("if", tail, Node("erfcx", *args), node)
        return Scaled(factor, Node("if", tail, -(args[0] ** 2), 0))
    return Scaled(node) if all(p.exponent is ZERO for p in parts) else _combined(node, parts)


def _combined(node: Node, parts: list[Scaled]) -> Scaled:
    op, args = node.op, node.args
    if op == "if":
        then, otherwise = (Scaled(ZERO, _NOTHING) if p.factor.equals(0) else p for p in parts[1:])
        return Scaled(*(Node("if", args[0], *pair) for pair in zip(then, otherwise, strict=True)))
    if op in ("negate", "abs"):
        return Scaled(Node(op, parts[0].factor), parts[0].exponent)
    if op in ("square", "sqrt", "^"):
        power = {"square": 2.0, "sqrt": 0.5}.get(op) or args[1].value
        return Scaled(parts[0].factor ** power, parts[0].exponent * power)
    if op == "*":
        return Scaled(_times(parts[0].factor, parts[1].factor), _plus(*(p.exponent for p in parts)))
    if op == "/":
        below = ZERO if parts[1].exponent is ZERO else -parts[1].exponent
        return Scaled(parts[0].factor / parts[1].factor, _plus(parts[0].exponent, below))
    if op in ("+", "-"):
        # Any common exponent will do, and a whole number needs no derivative.
        top = Node("floor", Node("max", Node("max", *(p.exponent for p in parts)), _NOTHING))
        return Scaled(
            Node(op, *(_times(p.factor, Node("exp", p.exponent - top)) for p in parts)), top
        )
    return Scaled(node)


def _plus(a: Node, b: Node) -> Node:
    return b if a is ZERO else a if b is ZERO else a + b


def _times(a: Node, b: Node) -> Node:
    return b if a is ONE else a if b is ONE else a * b


def anchored(root: Node, variable: str) -> Node:
    """The expression at variable + OFFSET, with x − m worked out as (x − m) + OFFSET.

    So a peak that is narrow for its distance from zero can be sampled as finely as any other.
    """
    offset, new = name(OFFSET), dict[Node, Node]()
    for node in in_order([root], having=variable):
        if node.op == "name":
            new[node] = node + offset
        elif _is_shift(node, variable):
            falls = node.op == "-" and variable in node.args[1].names
            new[node] = node - offset if falls else node + offset
        else:
            new[node] = Node(node.op, *(new.get(arg, arg) for arg in node.args))
    return new.get(root, root)


def is_only_shifted(root: Node, variable: str) -> bool:
    users = (node for node in in_order([root]) if variable in (arg.label for arg in node.args))
    return all(_is_shift(node, variable) for node in users)


def _is_shift(node: Node, variable: str) -> bool:
    varying = [arg.op for arg in node.args if variable in arg.names]
    return node.op in ("+", "-") and varying == ["name"]


class Summand(NamedTuple):
    """The coefficient does not depend on the variable."""

    coefficient: Node
    shape: Node


def expanded(root: Node, variable: str, weights: Collection[str] | None = None) -> list[Summand]:
    """The terms of a mixture, however it is bracketed, as in n*(p*f + (1 − p)*g).

    If `weights` are named, a sum that has none of them stays whole.
    """

    def is_split(node: Node) -> bool:
        has_weight = weights is None or not node.names.isdisjoint(weights)
        return has_weight and (node is root or not _is_shift(node, variable))

    found, pending = list[Summand](), [Summand(ONE, root)]
    while pending:
        coefficient, node = pending.pop()
        constant = [variable not in arg.names for arg in node.args]
        if variable not in node.names:
            found.append(Summand(coefficient * node, ONE))
        elif node.op in ("+", "-") and is_split(node):
            second = coefficient if node.op == "+" else -coefficient
            pending += [Summand(second, node.args[1]), Summand(coefficient, node.args[0])]
        elif node.op == "negate":
            pending.append(Summand(-coefficient, node.args[0]))
        elif node.op == "*" and constant[0]:
            pending.append(Summand(coefficient * node.args[0], node.args[1]))
        elif node.op in ("*", "/") and constant[1]:
            pending.append(Summand(Node(node.op, coefficient, node.args[1]), node.args[0]))
        else:
            found.append(Summand(coefficient, node))
    return found


class Landmark(NamedTuple):
    """A value of the variable, as a formula of the parameters, about which a density may change
    quickly: the centre of a peak, a pole, or a place where it `may_jump`."""

    position: Node
    may_jump: bool


def landmarks(root: Node, variable: str) -> Iterator[Landmark]:
    """Where the argument of a function is zero, or the sides of a comparison are equal."""
    for node in in_order([root], having=variable):
        if node.op in ("+", "-", "*", "negate", "if", "and", "or", "not"):
            continue
        zeros = node.args[1:] if node.op == "/" else node.args
        if node.op in (*_COMPARISONS, "min", "max"):
            zeros = (Node("-", *node.args),)
        may_jump = node.op in (*_COMPARISONS, "sign")
        yield from (Landmark(x, may_jump) for zero in zeros for x in _roots(zero, variable))


def _roots(node: Node, variable: str) -> list[Node]:
    """By undoing one operation after another; none if the variable appears twice."""
    targets = [ZERO]
    while node.op != "name":
        varying = [k for k, arg in enumerate(node.args) if variable in arg.names]
        if len(varying) != 1:
            return []
        targets = [undone for one in targets[:4] for undone in _undone(node, varying[0], one)]
        node = node.args[varying[0]]
    return targets if node.label == variable else []


def _undone(node: Node, k: int, target: Node) -> list[Node]:
    """The values of the k-th argument at which the node equals the target."""
    op, other = node.op, node.args[k - 1]
    if op in _INVERSES:
        return [Node(_INVERSES[op], target)]
    if op in ("square", "abs"):
        size = Node("sqrt", target) if op == "square" else target
        return [size, -size]
    if op == "log10":
        return [number(10) ** target]
    by_place = {
        "+": (target - other, target - other),
        "-": (target + other, other - target),
        "*": (target / other, target / other),
        "/": (target * other, other / target),
        "^": (target ** (ONE / other), Node("log", target) / Node("log", other)),
    }
    return [by_place[op][k]] if op in by_place else []


class Edge(NamedTuple):
    """A parameter beyond which the density is zero: below it, if it is the `lower` edge."""

    parameter: str
    is_lower: bool
    is_included: bool


def edges(root: Node, variable: str) -> Iterator[Edge]:
    """Those of factors such as step(x − a) and (x < b), and of choices between a value and 0."""
    pending = [(root, True)]
    while pending:
        node, holds = pending.pop()
        if node.op in _COMPARISONS:
            sides = node.args
            if sides[1].equals(0) and sides[0].op == "-":
                sides = sides[0].args
            labels = [side.label for side in sides]
            if all(labels) and labels.count(variable) == 1:
                is_lower = ((">" in node.op) == (labels[0] == variable)) == holds
                yield Edge(labels[labels[0] == variable], is_lower, ("=" in node.op) == holds)
        elif node.op in (("*", "and") if holds else ("or",)):
            pending += [(arg, holds) for arg in node.args]
        elif node.op == "/" and holds:
            pending.append((node.args[0], True))
        elif node.op == "if" and holds and any(arg.equals(0) for arg in node.args[1:]):
            pending.append((node.args[0], node.args[2].equals(0)))
