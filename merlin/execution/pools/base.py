"""What the call router asks of any set of workers."""

import threading
from concurrent.futures import Future
from contextvars import copy_context
from dataclasses import dataclass
from typing import Generic, TypeVar

from merlin.engine.problem import Problem
from merlin.execution.cancellation import CancelScope
from merlin.execution.failures import Failure
from merlin.execution.pools.serialization import Payload, Serializer, Task

MOST_WORKERS = 1024

T = TypeVar("T")


class WorkerLost(Exception):
    """The task passed its time limit, or crashed a second worker when it was tried again."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure


class WorkerPool:
    """Workers. `str` describes them to the user."""

    def __init__(self, slots: int, same_machine: bool = False) -> None:
        """`slots` tasks may be handed over at once: more than `width`, if there is a queue."""
        self.slots, self.serializer = slots, Serializer(same_machine)

    @property
    def width(self) -> int:
        """How many tasks the workers can carry out at once, as of now."""
        return self.slots

    def awaited(self) -> str:
        """What a call that takes long is waiting for."""
        return f"a call on {self}"

    def payload_of(self, problem: Problem) -> Payload | None:
        """What the workers get. None if they have the problem itself, as threads do."""
        return self.serializer.payload(problem)

    def execute(
        self, problem: Problem, task: Task[T], scope: CancelScope, timeout: float | None
    ) -> T:
        """Wait for what `task(problem)` gives. Up to `slots` threads do so at once."""
        raise NotImplementedError

    def close(self) -> None:
        """Release the workers, if they are ours."""


def overdue(timeout: float) -> WorkerLost:
    return WorkerLost(Failure(f"the call passed its time limit, `timeout {timeout:g}`"))


@dataclass
class Timed(Generic[T]):
    """A task with a time limit, on a worker that we cannot kill. A late call keeps its thread."""

    task: Task[T]
    timeout: float

    def __call__(self, problem: Problem) -> T | WorkerLost:
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(self.task(problem))
            except BaseException as error:
                result.set_exception(error)

        thread = threading.Thread(target=copy_context().run, args=[run], daemon=True)
        thread.start()
        thread.join(self.timeout)
        return result.result() if result.done() else overdue(self.timeout)


def in_time(reply: T | WorkerLost) -> T:
    if isinstance(reply, WorkerLost):
        raise reply
    return reply
