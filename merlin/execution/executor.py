"""Workers that the user brings: any `concurrent.futures` executor."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

from merlin.engine.problem import Kind, Problem
from merlin.errors import MerlinError
from merlin.execution.failures import Outcome, attempt
from merlin.execution.parcel import Packer, Reply, delivered, perform
from merlin.execution.scope import Scope
from merlin.numerics.arrays import Vector

_UNKNOWN_WIDTH = 64


@dataclass(repr=False, eq=False)
class _Task:
    """A call that uses the problem itself on a thread, and packs it only if it has to travel."""

    packer: Packer
    problem: Problem
    kind: Kind
    x: Vector
    in_full: bool

    def __call__(self) -> Reply:
        return attempt(self.problem, self.kind, self.x)

    def __reduce__(self) -> tuple[Any, ...]:
        parcel = self.packer.parcel(self.problem)
        return partial, (perform, parcel if self.in_full else parcel.first_offer, self.kind, self.x)


class ExecutorCrew:
    """The executor stays its owner's: it is never shut down here."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._packer = Packer()
        self.width = self.slots = int(getattr(executor, "_max_workers", 0) or _UNKNOWN_WIDTH)

    def __str__(self) -> str:
        return f"the workers of a {type(self._executor).__name__}"

    def call(self, problem: Problem, kind: Kind, x: Vector, scope: Scope) -> Outcome:
        task = partial(_Task, self._packer, problem, kind, x)
        return delivered(self._reply(task(False), scope) or self._reply(task(True), scope))

    def _reply(self, task: _Task, scope: Scope) -> Reply:
        scope.check()
        try:
            future = self._executor.submit(task)
            with scope.guarding(future.cancel):
                return future.result()
        except RuntimeError as error:  # it is broken, or has been shut down
            raise MerlinError(f"the executor can make no more calls: {error}") from error

    def close(self) -> None:
        pass
