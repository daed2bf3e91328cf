"""Worker processes on this machine.

They are not a process pool, in which one death breaks every call in flight. Each worker stands
alone, so that a death costs one call, which is known and can be made again.
"""

import pickle
import sys
from dataclasses import dataclass
from queue import LifoQueue
from typing import TypeVar

from merlin import system
from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.execution.cancellation import CancelScope
from merlin.execution.child import Child, Died, await_own_signal, ending
from merlin.execution.failures import Failure
from merlin.execution.pools.base import WorkerLost, WorkerPool, overdue
from merlin.execution.pools.serialization import Payload, RemoteError, Reply, Task, run_task, unwrap
from merlin.reports.lines import counted

T = TypeVar("T")

_STARTED_AT_ONCE = 16  # The others start when there is work for them.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:-1]; "
    f"from merlin.startup import load; load({__name__!r}).serve(int(sys.argv[-1]))"
)


@dataclass
class _Worker:
    child: Child | None = None
    digest: str | None = None  # of the payload that it holds

    def started(self) -> Child:
        if self.child is None or not self.child.alive:
            try:
                command = [sys.executable, "-u", "-c", _PROGRAM, *sys.path]
                self.child = Child(command, {"PYTHONIOENCODING": "utf-8:backslashreplace"})
            except OSError as error:
                raise MerlinError(
                    f"cannot start a worker ({error.strerror}); ask for fewer workers"
                ) from error
            self.digest = None
        return self.child

    def execute(
        self, payload: Payload, task: Task[T], scope: CancelScope, timeout: float | None
    ) -> T:
        scope.check()
        child = self.started()
        if timeout and payload.digest != self.digest:  # Loading the problem is no part of a call.
            self.execute(payload, bool, scope, None)
        sent = payload.digest_only if payload.digest == self.digest else payload
        try:
            with scope.on_cancel(child.kill):
                answer = child.ask(pickle.dumps((sys.path, sent, task)), timeout)
        except TimeoutError:
            raise overdue(timeout or 0) from None
        reply: Reply[T] = pickle.loads(answer)
        self.digest = None if isinstance(reply, RemoteError) else payload.digest
        return unwrap(reply)


class LocalPool(WorkerPool):
    def __init__(self, width: int) -> None:
        super().__init__(width, same_machine=True)
        self._workers = [_Worker() for _ in range(width)]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for worker in self._workers[:_STARTED_AT_ONCE]:
            worker.started()
        for worker in reversed(self._workers):
            self._idle.put(worker)

    def __str__(self) -> str:
        return f"{counted(self.width, 'worker')} on this machine"

    def execute(
        self, problem: Problem, task: Task[T], scope: CancelScope, timeout: float | None
    ) -> T:
        payload = self.serializer.payload(problem)
        worker = self._idle.get()
        try:
            try:
                return worker.execute(payload, task, scope, timeout)
            except Died as death:  # Only a second death shows that the point is to blame.
                await_own_signal(death.status)
                return worker.execute(payload, task, scope, timeout)
        except Died as death:
            await_own_signal(death.status)
            scope.check()
            raise WorkerLost(Failure(f"the worker {ending(death.status)}", death.errors)) from None
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        children = [worker.child for worker in self._workers if worker.child is not None]
        for child in children:  # first, so that they all wind up at once
            child.end_requests()
        for child in children:
            child.close()


def serve(handle: int) -> None:
    """A worker's main loop."""
    with system.inherited_connection(handle) as connection:
        while request := connection.recv_bytes():
            sys.path[:], *call = pickle.loads(request)
            connection.send_bytes(pickle.dumps(run_task(*call)))
