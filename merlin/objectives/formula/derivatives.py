"""Exact derivatives of expression graphs.

SymPy differentiates the functions, one at a time, and the chain rule joins the results. Given a
whole formula, SymPy would rearrange it, which spoils the user's careful differences, and could
take minutes over a deep one. Arithmetic and the commonest functions have their rules here, so
most models do not wait half a second for SymPy to load.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache, reduce
from typing import Any

from merlin.objectives.formula.graph import ONE, ZERO, Node, in_order, name, number, substitute
from merlin.objectives.formula.operations import TESTS

PIECEWISE_CONSTANT = {*TESTS, "sign", "floor", "ceil", "round"}
_FLAT = ("piece", "knot", "gradient", "roots")  # the slope of a root is taken in "root"
_TWO_BY_ROOT_PI = 2 / math.sqrt(math.pi)


def derivative(root: Node, label: str, through: Mapping[str, Node] | None = None) -> Node:
    """∂root/∂label. `through` has the derivatives of other names that depend on it."""
    slopes: dict[Node, Node] = {}
    seeds = {label: ONE, **(through or {})}
    for node in in_order([root], having=None if through else label):
        inner = [slopes.get(arg, ZERO) for arg in node.args]
        slopes[node] = _slope(node, inner) if inner else seeds.get(node.label, ZERO)
    return slopes.get(root, ZERO)


def _slope(node: Node, inner: list[Node]) -> Node:
    """The derivative of a node, given those of its arguments."""
    if node.op in PIECEWISE_CONSTANT or node.op in _FLAT or all(one.equals(0) for one in inner):
        return ZERO
    if node.op in ("causal", "total"):  # linear in each argument but the last
        moved = [k for k, slope in enumerate(inner[:-1]) if not slope.equals(0)]
        parts = [Node(node.op, *node.args[:k], inner[k], *node.args[k + 1 :]) for k in moved]
        return reduce(Node.__add__, parts) if parts else ZERO
    # A choice picks between the slopes, since the one not taken may be undefined.
    if node.op == "if":
        return Node("if", node.args[0], inner[1], inner[2])
    if node.op in ("min", "max"):
        return Node("if", Node("<=" if node.op == "min" else ">=", *node.args), *inner)
    if node.op in ("real", "imag", "conj"):  # linear, and the parameters are real
        return Node(node.op, inner[0])
    if node.op == "arg":
        return Node("imag", inner[0] / node.args[0])
    if node.op == "abs" and node.args[0].is_complex:
        return node * Node("real", inner[0] / node.args[0])
    return dot((_partial(node, k), slope) for k, slope in enumerate(inner) if not slope.equals(0))


def dot(pairs: Iterable[tuple[Node, Node]]) -> Node:
    """The sum of the products that are not plainly zero."""
    terms = [_times(a, b) for a, b in pairs if not (a.equals(0) or b.equals(0))]
    return reduce(Node.__add__, terms) if terms else ZERO


def _times(a: Node, b: Node) -> Node:
    if a.op == b.op == "number":
        return number(a.value * b.value)
    for factor, other in ((a, b), (b, a)):
        if factor.equals(1) or factor.equals(-1):
            return other if factor.equals(1) else -other
    return a * b


def _partial(node: Node, k: int) -> Node:
    """The derivative of one operation by its k-th argument."""
    if node.op == "interp":
        return Node("gradient", *node.args)
    if node.op == "root":
        return Node("root_slope", *node.args[:2], k - 2)
    if node.op in _RULES:
        return _RULES[node.op][k](node, *node.args)
    pattern = _by_sympy(node.op, len(node.args), k)
    return substitute(pattern, {str(place): arg for place, arg in enumerate(node.args)})


def _power_by_base(_: Node, base: Node, exponent: Node) -> Node:
    lower = number(exponent.value - 1) if exponent.op == "number" else exponent - 1
    return exponent * base**lower


def _faddeeva(x: Node, y: Node) -> tuple[Node, Node]:
    """The real and imaginary parts of w′(z) = 2i/√π − 2z·w(z) (DLMF 7.10.2).

    Far from zero that difference cancels, and the asymptotic series (DLMF 7.12.1) is exact.
    """
    real, imaginary = Node("faddeeva_re", x, y), Node("faddeeva_im", x, y)
    near = (x * real - y * imaginary) * -2, (x * imaginary + y * real) * -2 + _TWO_BY_ROOT_PI
    u = (ONE / (x + Node("imaginary", 1) * y)) ** 2
    series = u * (u * (u * (u * 13.125 + 3.75) + 1.5) + 1) * (_TWO_BY_ROOT_PI / 2)
    is_far = Node(">", Node("abs", x) + y, 200)
    return (
        Node("if", is_far, Node("imag", series), near[0]),
        Node("if", is_far, -Node("real", series), near[1]),
    )


# For each argument, the partial derivative from the node f and its arguments. Those after cos are
# operations that SymPy lacks, or for which its form is complex or overflows.
_RULES: dict[str, tuple[Callable[..., Node], ...]] = {
    "+": (lambda f, u, v: ONE, lambda f, u, v: ONE),
    "-": (lambda f, u, v: ONE, lambda f, u, v: -ONE),
    "*": (lambda f, u, v: v, lambda f, u, v: u),
    "/": (lambda f, u, v: ONE / v, lambda f, u, v: f * (-ONE / v)),
    "^": (_power_by_base, lambda f, u, v: f * Node("log", u)),
    "negate": (lambda f, u: -ONE,),
    "square": (lambda f, u: u * 2,),
    "exp": (lambda f, u: f,),
    "log": (lambda f, u: ONE / u,),
    "log1p": (lambda f, u: ONE / (u + 1),),
    "loggamma": (lambda f, u: Node("polygamma", 0, u),),
    "erf": (lambda f, u: Node("exp", -(u**2)) * _TWO_BY_ROOT_PI,),
    "sqrt": (lambda f, u: number(0.5) / f,),
    "sin": (lambda f, u: Node("cos", u),),
    "cos": (lambda f, u: -Node("sin", u),),
    "abs": (lambda f, u: Node("sign", u),),
    "mod": (lambda f, u, v: ONE, lambda f, u, v: -Node("floor", u / v)),
    "logistic": (lambda f, u: f * Node("logistic", -u),),
    "erfcx": (lambda f, u: u * f * 2 - _TWO_BY_ROOT_PI,),
    "LambertW": (lambda f, u: Node("exp", -f) / (f + 1),),
    "faddeeva_re": (lambda f, x, y: _faddeeva(x, y)[0], lambda f, x, y: -_faddeeva(x, y)[1]),
    "faddeeva_im": (lambda f, x, y: _faddeeva(x, y)[1], lambda f, x, y: _faddeeva(x, y)[0]),
}


@cache
def _by_sympy(op: str, count: int, k: int) -> Node:
    """The partial derivative of a function, whose arguments are named "0", "1", ..."""
    import sympy

    symbols = [sympy.Symbol(str(place)) for place in range(count)]
    if not hasattr(sympy, op):
        from sympy.codegen import cfunctions as library
    else:
        library = sympy
    return _from_sympy(getattr(library, op)(*symbols).diff(symbols[k]))


def _from_sympy(expression: Any) -> Node:
    if expression.is_number:
        return number(float(expression))
    if expression.is_Symbol:
        return name(expression.name)
    args = [_from_sympy(arg) for arg in expression.args]
    if expression.is_Pow:
        return ONE / args[0] if args[1].equals(-1) else args[0] ** args[1]
    if expression.is_Add or expression.is_Mul:
        return reduce(Node.__add__ if expression.is_Add else _times, args)
    return Node(type(expression).__name__, *args)
