"""Workers that the user brings: any `concurrent.futures` executor."""

from concurrent.futures import CancelledError, Executor
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.execution.cancellation import CancelScope
from merlin.execution.pools.base import Timed, WorkerPool, in_time
from merlin.execution.pools.serialization import Payload, Reply, Task, run_task, unwrap

T = TypeVar("T")

_UNKNOWN_WIDTH = 64


@dataclass(repr=False, eq=False)
class _Submission(Generic[T]):
    """A task that uses the problem itself on a thread, and serializes it only for a process."""

    pool: WorkerPool
    problem: Problem
    task: Task[T]
    in_full: bool
    context: Context = field(default_factory=copy_context)  # holds decimal's precision

    def __call__(self) -> Reply[T]:
        return self.context.run(self.task, self.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        payload = self.context.run(self.pool.serializer.payload, self.problem)
        return partial, (run_task, payload if self.in_full else payload.if_small, self.task)


class ExecutorPool(WorkerPool):
    """The executor stays its owner's: it is never shut down here."""

    def __init__(self, executor: Executor) -> None:
        super().__init__(int(getattr(executor, "_max_workers", 0) or _UNKNOWN_WIDTH))
        self._executor = executor

    def __str__(self) -> str:
        return f"the workers of a {type(self._executor).__name__}"

    def payload_of(self, problem: Problem) -> Payload | None:
        return self.serializer.known(problem)

    def execute(
        self, problem: Problem, task: Task[T], scope: CancelScope, timeout: float | None
    ) -> T:
        if timeout:
            return in_time(self.execute(problem, Timed(task, timeout), scope, None))
        submission = partial(_Submission, self, problem, task)
        return unwrap(self._reply(submission(False), scope) or self._reply(submission(True), scope))

    def _reply(self, submission: _Submission[T], scope: CancelScope) -> Reply[T]:
        scope.check()
        try:
            future = self._executor.submit(submission)
            reply: Reply[T] = scope.result(future)
        except (RuntimeError, CancelledError) as error:  # it is broken, or has been shut down
            raise MerlinError(f"the executor can make no more calls: {error}") from error
        return reply
