"""Expressions of single numbers, evaluated fast enough for an integrator to call.

CasADi's virtual machine takes nanoseconds for an operation where NumPy takes a microsecond, and it
needs no compiler. Expressions with an operation that it lacks run as a `Program`.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from merlin.numerics.arrays import Vector
from merlin.objectives.formula.graph import Node, in_order
from merlin.objectives.formula.operations import Kernel
from merlin.objectives.formula.program import Program

Function = Callable[[Vector, float], Vector]

# The unit of work is about a second. It is counted and not timed, so that the same input gives the
# same search.
_WORK_A_CALL, _WORK_AN_OUTPUT, _WORK_IN_NUMPY, _WORK_A_ROOT = 2e-6, 1e-7, 1e-6, 5e-4

_SAME = ("exp", "expm1", "log", "log1p", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos",
         "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "sign", "floor",
         "ceil", "erf", "erfinv")  # fmt: skip
_RENAMED = {
    "+": "plus", "-": "minus", "*": "times", "/": "rdivide", "^": "power", "abs": "fabs",
    "min": "fmin", "max": "fmax", "if": "if_else", "<": "lt", "<=": "le", ">": "gt", ">=": "ge",
    "==": "eq", "!=": "ne", "and": "logic_and", "or": "logic_or", "not": "logic_not",
}  # fmt: skip


@cache
def _kernels() -> dict[str, Kernel]:
    import casadi

    found = {op: getattr(casadi, _RENAMED.get(op, op)) for op in (*_SAME, *_RENAMED)}
    return found | {
        "negate": operator.neg,
        "square": lambda x: casadi.times(x, x),
        "logistic": lambda x: 1 / (1 + casadi.exp(-x)),
    }


def is_fast(node: Node) -> bool:
    return node.op in ("name", "number") or node.op in _kernels()


class Compiled:
    """The `outputs` as a function of some `variables` and a `time`, for given `constants`.

    It is not for several threads at once, and each answer overwrites the last.
    """

    def __init__(
        self, outputs: Sequence[Node], variables: Sequence[str], time: str, constants: Sequence[str]
    ) -> None:
        self._program = Program(outputs, [*variables, time, *constants])
        self._variables, self._out = np.zeros(len(variables) + 1), np.zeros(len(outputs))
        self._is_fast = all(map(is_fast, nodes := in_order(outputs)))
        self.work = _WORK_A_CALL + _WORK_AN_OUTPUT * len(outputs)
        if self._is_fast:
            self._compile(len(constants))
        else:
            self.work += sum(_WORK_A_ROOT if n.op == "roots" else _WORK_IN_NUMPY for n in nodes)

    def _compile(self, count: int) -> None:
        import casadi

        variables = casadi.SX.sym("x", len(self._variables))
        constants = casadi.SX.sym("c", count)
        found = self._program(
            [*variables.elements(), *constants.elements()], _kernels().__getitem__
        )
        whole = casadi.densify(casadi.SX(casadi.vertcat(*found)))
        # What the constants alone decide is worked out once, not at each of thousands of calls.
        rest, symbols, parts = casadi.extract_parametric(whole, constants)
        stacked = [casadi.vertcat(casadi.SX(0, 1), *column) for column in (parts, symbols)]
        self._constants, self._parts = np.zeros(count), np.zeros(len(parts))
        prepare = casadi.Function("prepare", [constants], [casadi.densify(stacked[0])])
        self._prepare = _Buffered(prepare, [self._constants], self._parts)
        run = casadi.Function("run", [variables, constants, stacked[1]], [casadi.densify(rest)])
        self._run = _Buffered(run, [self._variables, self._constants, self._parts], self._out)

    def given(self, constants: Sequence[Any]) -> Function:
        """It holds until this is called again."""
        variables, out = self._variables, self._out
        if not self._is_fast:

            def plain(x: Vector, t: float) -> Vector:
                out[:] = self._program([*x[: len(variables) - 1], np.float64(t), *constants])
                return out

            return plain
        self._constants[:] = [one if isinstance(one, float) else np.nan for one in constants]
        self._prepare.call()
        run, head = self._run.call, variables[:-1]

        def fast(x: Vector, t: float) -> Vector:
            head[:] = x
            variables[-1] = t
            run()
            return out

        return fast


class _Buffered:
    """A CasADi function that reads and writes these arrays, which spares all conversions."""

    def __init__(self, function: Any, inputs: Sequence[Vector], output: Vector) -> None:
        self._function, (self._buffer, self.call) = function, function.buffer()
        for k, array in enumerate(inputs):
            self._buffer.set_arg(k, array.data)
        self._buffer.set_res(0, output.data)
