"""The whitelist: every operation that a formula can carry out, and the names that call it."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from merlin.objectives.formula import curves, densities
from merlin.objectives.formula.graph import ONE, PARTS, Node, number

Kernel = Callable[..., Any]

_ROOT_2 = math.sqrt(2)


def _as_number(test: Kernel) -> Kernel:
    return lambda *args: test(*args) * 1.0


TESTS: dict[str, Kernel] = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
}  # fmt: skip

# Named as SymPy names them, which is how derivatives.py finds their derivatives.
_ELEMENTARY: dict[str, Kernel] = {
    "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "log2": np.log2,
    "log10": np.log10, "sqrt": np.sqrt,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "abs": np.abs, "sign": np.sign, "floor": np.floor, "ceil": np.ceil, "round": np.rint,
}  # fmt: skip

_NUMPY: dict[str, Kernel] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "negate": np.negative, "square": np.square, "mod": np.mod, "atan2": np.arctan2,
    "min": np.minimum, "max": np.maximum, "if": np.where,
    "imaginary": partial(np.multiply, 1j), "real": np.real, "imag": np.imag, "arg": np.angle,
    "conj": np.conj,
    **{op: _as_number(test) for op, test in TESTS.items()},
    **_ELEMENTARY,
    "causal": curves.causal, "total": curves.total,
}  # fmt: skip

# Carried out by the "object" that is their first argument.
_METHODS = ("interp", "piece", "knot", "gradient", "roots", "root", "root_slope")

# SymPy's name, then that in scipy.special.
_SPECIAL = {
    "erf": "erf", "erfc": "erfc", "erfinv": "erfinv", "gamma": "gamma", "loggamma": "gammaln",
    "Ei": "expi", "besselj": "jv", "bessely": "yv", "besseli": "iv", "besselk": "kv",
    "polygamma": "polygamma", "erfcx": "erfcx", "logistic": "expit",
}  # fmt: skip


@cache
def kernel(op: str) -> Kernel:
    """The array function that carries out an operation."""
    if op in _NUMPY:
        return _NUMPY[op]
    if op in _METHODS:
        return lambda owner, *args: getattr(owner, op)(*args)
    from scipy import special

    def lambert(x: Any) -> Any:
        w = special.lambertw(x)
        return np.where(w.imag == 0, w.real, np.nan)

    composed: dict[str, Kernel] = {
        "LambertW": lambert,
        "faddeeva_re": lambda x, y: special.wofz(x + 1j * y).real,
        "faddeeva_im": lambda x, y: special.wofz(x + 1j * y).imag,
    }
    return composed.get(op) or getattr(special, _SPECIAL[op])


class Function(NamedTuple):
    """What a call in a formula builds. A usage that ends in "..." takes any more arguments."""

    usage: str
    build: Callable[..., Node]

    def takes(self, count: int) -> bool:
        words = self.usage.split(", ")
        return count >= len(words) - 1 if words[-1] == "..." else count == len(words)


def _sinc(x: Node) -> Node:
    # Near zero the quotient's derivative cancels to nothing, and the series is exact.
    series = ONE - x**2 / 6 * (ONE - x**2 / 20 * (ONE - x**2 / 42))
    return Node("if", Node("<", Node("abs", x), 0.03), series, Node("sin", x) / x)


def _beta(a: Node, b: Node) -> Node:
    return Node("exp", Node("loggamma", a) + Node("loggamma", b) - Node("loggamma", a + b))


def _folded(op: str) -> Function:
    return Function("a, b, ...", lambda *args: reduce(partial(Node, op), args))


def _reciprocal(op: str) -> Function:
    return Function("x", lambda x: ONE / Node(op, x))


_BESSELS = ("besselj", "bessely", "besseli", "besselk")
_UNARY = (*_ELEMENTARY, "erf", "erfc", "erfcx", "erfinv", "gamma", "loggamma", "logistic", "Ei",
          "LambertW", "real", "imag", "arg", "conj")  # fmt: skip

FUNCTIONS: dict[str, Function] = {
    **{op.lower(): Function("x", partial(Node, op)) for op in _UNARY},
    **{op: Function("order, x", partial(Node, op)) for op in _BESSELS},
    **{f"{op[-1]}{n}": Function("x", partial(Node, op, n)) for op in _BESSELS for n in (0, 1)},
    "sec": _reciprocal("cos"),
    "csc": _reciprocal("sin"),
    "cot": _reciprocal("tan"),
    "sech": _reciprocal("cosh"),
    "csch": _reciprocal("sinh"),
    "coth": _reciprocal("tanh"),
    "min": _folded("min"),
    "max": _folded("max"),
    "atan2": Function("y, x", partial(Node, "atan2")),
    "mod": Function("x, period", partial(Node, "mod")),
    "if": Function("condition, then, otherwise", partial(Node, "if")),
    "pow": Function("x, exponent", lambda x, exponent: x**exponent),
    "cbrt": Function("x", lambda x: Node("sign", x) * Node("abs", x) ** (1 / 3)),
    "hypot": Function("x, y", lambda x, y: Node("sqrt", x**2 + y**2)),
    "step": Function("x", lambda x: Node(">=", x, 0)),
    "sinc": Function("x", _sinc),
    "beta": Function("a, b", _beta),
    "digamma": Function("x", partial(Node, "polygamma", 0)),
    "factorial": Function("n", lambda n: Node("gamma", n + 1)),
    "normcdf": Function("x", lambda x: number(0.5) * Node("erfc", x / -_ROOT_2)),
    "gaussian": Function("x, centre, sigma", densities.gaussian),
    "lorentzian": Function("x, centre, gamma", densities.lorentzian),
    "voigt": Function("x, centre, sigma, gamma", densities.voigt),
    "exponential": Function("x, mean", densities.exponential),
    "lognormal": Function("x, mu, sigma", densities.lognormal),
    "weibull": Function("x, shape, scale", densities.weibull),
    "student": Function("x, centre, scale, dof", densities.student),
    "crystalball": Function("x, centre, sigma, alpha, n", densities.crystal_ball),
    "interp": Function("at, x, y", lambda at, x, y: Node("interp", Node("table", x, y), at)),
    "convolve": Function("kernel, formula", partial(Node, "convolve")),
    "spline": Function("x, count, ...", curves.spline),
}

OTHER_MEANINGS = {"gamma": Function("x, shape, scale", densities.gamma)}
"""What a name means with another number of arguments."""

_SPELLINGS = {
    "ln": "log", "lg": "log10", "fabs": "abs", "sgn": "sign", "ceiling": "ceil", "power": "pow",
    "where": "if", "ifelse": "if", "minimum": "min", "maximum": "max", "heaviside": "step",
    "lgamma": "loggamma", "gammaln": "loggamma", "tgamma": "gamma", "psi": "digamma",
    "expit": "logistic", "sigmoid": "logistic", "expi": "ei", "ndtr": "normcdf",
    "jv": "besselj", "yv": "bessely", "iv": "besseli", "kv": "besselk",
    "gauss": "gaussian", "lorentz": "lorentzian", "angle": "arg", "conjugate": "conj",
    "normal": "gaussian", "cauchy": "lorentzian", "crystal_ball": "crystalball",
    **{f"arc{op}": f"a{op}" for op in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{f"bes{op}": op for op in ("j0", "j1", "y0", "y1", "i0", "i1")},
}  # fmt: skip
FUNCTIONS |= {spelling: FUNCTIONS[usual] for spelling, usual in _SPELLINGS.items()}

TAKE_COMPLEX = frozenset({
    "+", "-", "*", "/", "^", "negate", "square", "conj", "erf", "erfc", "erfcx", "gamma", "Ei",
    *_ELEMENTARY, *_BESSELS, *PARTS,
}) - {"sign", "floor", "ceil", "round"}  # fmt: skip
"""The operations whose arguments may be complex. So may the two branches of a choice."""

ORDER_COMES_FIRST = (*_BESSELS, "polygamma")
"""Operations with no derivative by their first argument."""
