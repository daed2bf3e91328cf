"""Long calls of compiled code, during which Python notices neither Ctrl-C nor a time limit."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")

deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
"""On the clock of `time.monotonic`."""

QUICK_ORDER = 400  # a factorization or a quadratic program of this order takes under a second
_POLL = 0.05  # seconds


class OutOfTime(BaseException):
    """Not an Exception, so that no minimizer swallows it."""


def interruptible(order: int, work: Callable[[], T]) -> T:
    """Do cubic work on a matrix of this order. If that is large, it goes to a thread of its own,
    which an interrupt or the deadline abandons."""
    if order <= QUICK_ORDER:
        return work()
    outcome: Future[T] = Future()

    def finish() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(finish,), daemon=True)
    thread.start()
    while not outcome.done():
        if time.monotonic() > deadline.get():
            raise OutOfTime
        thread.join(_POLL)
    return outcome.result()
