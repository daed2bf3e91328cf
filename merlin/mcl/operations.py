"""The operators and the built-in functions."""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from random import Random
from statistics import NormalDist
from typing import Any, NamedTuple

from merlin.errors import MerlinError
from merlin.mcl.values import (
    Array,
    Scalar,
    Value,
    bounded,
    describe,
    elements,
    elementwise,
    is_true,
    number,
    scalar,
    spell,
    whole,
)

_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
_RELATIONS: dict[str, Callable[[Any, Any], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
OPERATORS = _ARITHMETIC | _RELATIONS
CONSTANTS = {"pi": math.pi, "inf": math.inf, "nan": math.nan, "true": 1.0, "false": 0.0}


def operate(symbol: str, left: Value, right: Value) -> Value:
    if isinstance(left, float) and isinstance(right, float):
        try:
            return float(OPERATORS[symbol](left, right))
        except (ArithmeticError, ValueError) as error:
            raise _no_value(f"{spell(left)} {symbol} {spell(right)}", error) from None
    if isinstance(left, Array) or isinstance(right, Array):
        return _operate_on_arrays(symbol, left, right)
    if isinstance(left, str) and isinstance(right, str):
        if symbol == "+":
            return bounded(left + right)
        if symbol in _RELATIONS:
            return float(_RELATIONS[symbol](left.casefold(), right.casefold()))
    if symbol in ("==", "!="):
        return float(symbol == "!=")
    hint = "; text(n) makes a string of a number" if symbol == "+" else ""
    raise MerlinError(f"{symbol} cannot take {describe(left)} and {describe(right)}{hint}")


def _operate_on_arrays(symbol: str, left: Value, right: Value) -> Value:
    """Numbers go through the bare operator. The slow way takes the rest, and words any fault."""
    if symbol in _ARITHMETIC and _holds_numbers(left) and _holds_numbers(right):
        with suppress(ArithmeticError, ValueError):
            return elementwise(symbol, OPERATORS[symbol], (left, right))
    return elementwise(symbol, partial(_operate_in_array, symbol), (left, right))


def _holds_numbers(value: Value) -> bool:
    return set(map(type, elements(value))) == {float}


def _operate_in_array(symbol: str, left: Scalar, right: Scalar) -> float:
    if symbol in _ARITHMETIC:
        left, right = (number(side, f"each element beside {symbol}") for side in (left, right))
    return number(operate(symbol, left, right), symbol)


class Function(NamedTuple):
    """`counts` are the numbers of arguments that it takes. A random one gets the generator too."""

    compute: Callable[..., Any]
    counts: Sequence[int] = (1,)
    is_elementwise: bool = False
    is_random: bool = False


def apply(name: str, arguments: Sequence[Value], generator: Random) -> Value:
    function = FUNCTIONS[name]

    def compute(*given: Value) -> Any:
        try:
            return function.compute(*[generator] * function.is_random, *given)
        except (ArithmeticError, ValueError) as error:
            raise _no_value(f"{name}({', '.join(map(describe, given))})", error) from None

    return elementwise(name, compute, arguments) if function.is_elementwise else compute(*arguments)


def _no_value(formula: str, error: Exception) -> MerlinError:
    if isinstance(error, ZeroDivisionError):
        return MerlinError(f"{formula} is a division by zero")
    fault = "too large for a number" if isinstance(error, OverflowError) else "undefined"
    return MerlinError(f"{formula} is {fault}")


def _numeric(name: str, compute: Callable[..., float], count: int = 1) -> Function:
    role = f"the argument of {name}"

    def checked(*given: Value) -> float:
        return float(compute(*(number(value, role) for value in given)))

    return Function(checked, (count,), is_elementwise=True)


def _reduction(name: str, compute: Callable[[list[float]], float]) -> Function:
    """A function of any mixture of numbers and arrays."""
    role = f"each element in {name}"

    def reduce(*given: Value) -> float:
        items = [number(item, role) for value in given for item in elements(value)]
        return math.nan if any(map(math.isnan, items)) else float(compute(items))

    return Function(reduce, range(1, 1000))


def _rounding(rule: Callable[[float], int]) -> Callable[[float], float]:
    return lambda x: rule(x) if math.isfinite(x) else x


def nearest(x: float) -> int:
    """Halves go away from zero, as with Fortran's NINT."""
    return math.trunc(x) + math.trunc(2 * math.modf(x)[0])


def _clip(x: float, low: float, high: float) -> float:
    if not low <= high:
        raise ValueError
    return min(max(x, low), high)


def _size(array: Value, axis: Value | None = None) -> float:
    if axis is None:
        return float(len(elements(array)))
    place = whole(axis, "the second argument of size")
    if not isinstance(array, Array) or not 1 <= place <= len(array.axes):
        raise MerlinError(f"{describe(array)} has no dimension {describe(axis)}")
    return float(len(array.axes[place - 1]))


def _text(value: Value, digits: Value | None = None) -> str:
    kept = None if digits is None else min(max(whole(digits, "the number of digits"), 1), 17)
    return bounded(spell(value, kept))


def _uniform(generator: Random, low: Value = 0.0, high: Value = 1.0) -> float:
    drawn = generator.uniform(number(low, "a limit of random"), number(high, "a limit of random"))
    if not math.isfinite(drawn):
        raise MerlinError(f"random needs finite limits, not {spell(low)} and {spell(high)}")
    return drawn


def _normal(generator: Random, mean: Value = 0.0, deviation: Value = 1.0) -> float:
    # Of Python's generator, only random() is promised to give the same numbers in every version.
    deviate = NormalDist().inv_cdf(generator.random() or 0.5)
    return number(mean, "the mean") + number(deviation, "the deviation") * deviate


_FROM_MATH = ("sqrt", "exp", "log", "log2", "log10", "sin", "cos", "tan", "asin", "acos", "atan",
              "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "gamma",
              "isnan", "isfinite")  # fmt: skip
_OF_ONE_NUMBER: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in _FROM_MATH},
    "ln": math.log,
    "abs": abs,
    "sign": lambda x: x if math.isnan(x) else (x > 0) - (x < 0),
    "int": _rounding(math.trunc),
    "floor": _rounding(math.floor),
    "ceil": _rounding(math.ceil),
    "round": _rounding(nearest),
}
FUNCTIONS = {name: _numeric(name, compute) for name, compute in _OF_ONE_NUMBER.items()} | {
    "atan2": _numeric("atan2", math.atan2, 2),
    "mod": _numeric("mod", operator.mod, 2),
    "clip": _numeric("clip", _clip, 3),
    "any": Function(lambda value: float(any(map(is_true, elements(value))))),
    "all": Function(lambda value: float(all(map(is_true, elements(value))))),
    "min": _reduction("min", min),
    "max": _reduction("max", max),
    "sum": _reduction("sum", math.fsum),
    "norm": _reduction("norm", lambda items: math.hypot(*items)),
    "size": Function(_size, (1, 2)),
    "len": Function(lambda value: float(len(spell(scalar(value, "the argument of len"))))),
    "text": Function(_text, (1, 2)),
    "random": Function(_uniform, (0, 2), is_elementwise=True, is_random=True),
    "normal": Function(_normal, (0, 2), is_elementwise=True, is_random=True),
}
