"""Worker processes on this machine.

They are not a process pool, in which one death breaks every call in flight. Each worker stands
alone, so that a death costs one call, which is known and can be made again.
"""

import pickle
import socket
import sys
from dataclasses import dataclass
from queue import LifoQueue

from merlin.engine.problem import Kind, Problem
from merlin.errors import MerlinError
from merlin.execution.child import LENGTH, Child, Died, await_own_signal, ending
from merlin.execution.failures import Failure, Outcome
from merlin.execution.parcel import Packer, Parcel, Reply, delivered, perform
from merlin.execution.scope import Scope
from merlin.numerics.arrays import Vector

_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:-1]; "
    "from merlin.execution.local import serve; serve(int(sys.argv[-1]))"
)


@dataclass
class _Worker:
    child: Child | None = None
    label: str | None = None  # of the parcel that it holds

    def started(self) -> Child:
        if self.child is None or not self.child.alive:
            self.child, self.label = Child([sys.executable, "-u", "-c", _PROGRAM, *sys.path]), None
        return self.child

    def call(self, parcel: Parcel, kind: Kind, x: Vector, scope: Scope) -> Outcome:
        scope.check()
        child = self.started()
        sent = parcel.label_only if parcel.label == self.label else parcel
        with scope.guarding(child.kill):
            answer = child.ask(pickle.dumps((sys.path, sent, kind, x)))
        reply: Reply = pickle.loads(answer)
        self.label = parcel.label if isinstance(reply, Outcome) else None
        return delivered(reply)


class LocalCrew:
    def __init__(self, width: int) -> None:
        self.width = self.slots = width
        self._packer = Packer()
        self._workers = [_Worker() for _ in range(width)]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        try:
            for worker in self._workers:
                worker.started()
        except OSError as error:
            self.close()
            raise MerlinError(f"cannot start {width} workers: {error.strerror}") from error
        for worker in reversed(self._workers):
            self._idle.put(worker)

    def __str__(self) -> str:
        return f"{self.width} workers on this machine"

    def call(self, problem: Problem, kind: Kind, x: Vector, scope: Scope) -> Outcome:
        parcel = self._packer.parcel(problem)
        worker = self._idle.get()
        try:
            try:
                return worker.call(parcel, kind, x, scope)
            except Died as death:  # Only a second death shows that the point is to blame.
                await_own_signal(death.status)
                return worker.call(parcel, kind, x, scope)
        except Died as death:
            return Outcome(None, Failure(f"the worker {ending(death.status)}", death.errors))
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        for worker in self._workers:
            if worker.child is not None:
                worker.child.close()


def serve(descriptor: int) -> None:
    """The life of a worker."""
    with socket.socket(fileno=descriptor) as channel, channel.makefile("rb") as requests:
        channel.set_inheritable(False)
        while header := requests.read(LENGTH.size):
            sys.path[:], *call = pickle.loads(requests.read(LENGTH.unpack(header)[0]))
            reply = pickle.dumps(perform(*call))
            channel.sendall(LENGTH.pack(len(reply)) + reply)
