"""Failed calls. To a minimizer each is an undefined point; the user also learns why."""

import math
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from merlin.engine.problem import Answer, Kind, Problem, invoke
from merlin.errors import Undefined
from merlin.numerics.arrays import Vector

KEPT_OUTPUT = 1 << 16  # bytes, from the end of a call's error output
_LINES_QUOTED = 4


class Failure(NamedTuple):
    """Why a call gave no answer, and what it wrote to its error output."""

    reason: str
    output: str = ""

    @property
    def brief(self) -> str:
        """The reason with the last lines of the output, but not a backtrace's bare addresses."""
        lines = self.output.partition("\nBacktrace for this error:")[0].splitlines()
        said = [f"  {line:.200}" for line in lines if line.strip() and not line.startswith("#")]
        return "\n".join([self.reason, *said[-_LINES_QUOTED:]])


class Outcome(NamedTuple):
    """All that a call leaves, in a form that a worker can return and a journal can store."""

    answer: Answer
    failure: Failure | None = None
    seconds: float = math.inf


_listener: ContextVar[Callable[[Failure], None] | None] = ContextVar("listener", default=None)


def failed(reason: str, output: str = "") -> Undefined:
    """The exception for a routine to raise when its call has failed."""
    if listener := _listener.get():
        listener(Failure(reason, output[-KEPT_OUTPUT:]))
    return Undefined(reason)


def attempt(problem: Problem, kind: Kind, x: Vector) -> Outcome:
    """Call a routine here and now."""
    heard: list[Failure] = []
    token, began = _listener.set(heard.append), time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            answer = invoke(problem, kind, x.copy())
    finally:
        _listener.reset(token)
    failure = heard[-1] if heard and answer is None else None
    return Outcome(answer, failure, time.perf_counter() - began)


def attempts(problem: Problem, kind: Kind, points: Sequence[Vector]) -> list[Outcome]:
    return [attempt(problem, kind, x) for x in points]
