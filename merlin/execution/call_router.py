"""The runner that takes each call to the journal, to a worker, or to the routine itself."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from merlin.engine.driver import Supervisor
from merlin.engine.evaluator import Derived
from merlin.engine.panel import Settings
from merlin.engine.problem import Answer, Kind, Problem
from merlin.engine.result import Result, Status
from merlin.engine.workspace import Workspace
from merlin.execution import agreement
from merlin.execution.cancellation import CancelScope
from merlin.execution.failures import Failure, Outcome, attempt, attempts
from merlin.execution.journal.replay import Journal
from merlin.execution.outages import REPEATS, Outage, OutageWatch
from merlin.execution.pools.base import WorkerLost, WorkerPool
from merlin.execution.pools.cluster import ClusterPool
from merlin.execution.pools.local import LocalPool
from merlin.execution.pools.serialization import Task
from merlin.execution.scratch_files import ScratchGuard
from merlin.execution.waiting import Watchdog
from merlin.execution.worker_check import WorkerCheck, WorkersDiffer
from merlin.numerics.arrays import Vector

T = TypeVar("T")

_CHUNK_SECONDS = 0.25  # of calls in one task


@dataclass
class _Guards:
    """What makes sure that the pool computes this problem as a serial run would."""

    problem: Problem
    digest: str | None
    check: WorkerCheck
    scratch: ScratchGuard | None


class CallRouter(Supervisor):
    """Answers come in the order of the points, so that a run cannot tell who made its calls."""

    def __init__(
        self, on_failure: Callable[[Vector, Failure], None], warn: Callable[[str], None]
    ) -> None:
        self.on_failure, self._warn = on_failure, warn
        self.journal: Journal | None = None
        self.pool: WorkerPool | None = None
        self.timeout: float | None = None
        """The most seconds for a call on a worker."""
        self._threads = ThreadPoolExecutor(1)
        self._watchdog = Watchdog(lambda: self.pool.awaited() if self.pool else "a call", warn)
        self._outages = OutageWatch(self._record)
        self._guards: _Guards | None = None
        self._seconds = math.inf  # that the latest call took
        self._settings: Settings | None = None  # of the run in progress
        self._calling = self._interrupted = self._refreshed = self._bypassed = False

    @property
    def width(self) -> int:
        """How many calls can be made at once."""
        return max(self.pool.width, 1) if self.pool else 1

    def use(self, pool: WorkerPool | None) -> None:
        """Replace the workers. With none, calls are made in this process."""
        if self.pool is not None:
            self.pool.close()
        self._threads.shutdown(wait=False)
        self.pool, self._guards = pool, None
        if pool is not None:
            self._threads = ThreadPoolExecutor(pool.slots, "merlin-call")

    def open_journal(self, path: Path) -> Journal:
        """Replace the journal. If the new one cannot be opened, the old one stays."""
        if self.journal is None or self.journal.place != path.resolve():
            journal = Journal(path, self._warn)
            self.close_journal()
            self.journal = journal
        return self.journal

    def close_journal(self) -> None:
        journal, self.journal = self.journal, None
        if journal is not None:
            journal.close()

    def close(self) -> None:
        self.use(None)
        self.close_journal()

    def refresh(self) -> None:
        """Send the problem to the workers anew, for what it refers to may have changed."""
        if self.pool is not None:
            self.pool.serializer.forget()
            self._refreshed = True

    def note_interrupt(self) -> bool:
        """Whether a routine is running here. If it swallows the interrupt, we raise it again."""
        self._interrupted = self._calling
        return self._calling

    # Runs

    def supervise(
        self, workspace: Workspace, settings: Settings, run: Callable[[], Result]
    ) -> Result:
        """Hold a run on workers to its `time`, and check the workers before it returns.

        A given noc goes to the run whole, as in a serial one. The check has what is left over.
        """
        if self._settings is not None:
            return run()
        if self._refreshed and self._guards:  # A library's state may have changed as well.
            self._guards.check.restart()
        self._settings, self._refreshed = settings, False
        self._watchdog.limit(settings["time"])
        try:
            result = run()
            if result.status not in (Status.INTERRUPTED, Status.TIME):
                spare = (settings["noc"] or math.inf) - result.nfev
                if spare > 0:  # An outage may be what ended the run.
                    self._stop_in_outage(workspace.problem, at_end=True)
                self._check(workspace.problem, spare, False)
            return result
        except WorkersDiffer:
            workspace.derived = Derived()
            raise
        finally:
            self._settings = None
            self._outages.forget_failures()
            self._watchdog.limit(None)

    # Calls

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        return (outcome.answer for outcome in self.outcomes(problem, kind, points, None))

    def outcomes(
        self, problem: Problem, kind: Kind, points: Sequence[Vector], within: CancelScope | None
    ) -> Iterator[Outcome]:
        outcomes: Iterator[Outcome]
        if self.pool is None:
            outcomes = (
                self._replay(problem, kind, x) or self._here(problem, kind, x) for x in points
            )
        else:
            outcomes = self._on_workers(problem, kind, points, within)
        for x, outcome in zip(points, outcomes, strict=True):
            self._seconds = outcome.seconds
            if outcome.failure:
                self.on_failure(x, outcome.failure)
            if outcome.answer is None:
                self._stop_in_outage(problem)
            yield outcome

    def execute(self, problem: Problem, task: Task[T], within: CancelScope) -> T:
        """Give a worker something other than a call. The journal does not hear of it."""
        if self.journal is not None and not self._bypassed:
            self._bypassed = True
            self._warn("the journal does not record whole fits that are sent to workers")
        with _batch(within) as batch:
            future: Future[T] = self._submit(self._task, problem, task, batch)
            return self._watchdog.result(future, is_call=False)

    @property
    def allows_tasks(self) -> bool:
        """Whether a task may hold many calls: not if each must be recorded, or timed."""
        return self.journal is None and self.timeout is None

    def _on_workers(
        self, problem: Problem, kind: Kind, points: Sequence[Vector], within: CancelScope | None
    ) -> Iterator[Outcome]:
        check, size = self._guards_of(problem).check, self._chunk_size(len(points))
        with _batch(within) as batch:
            if size > 1:
                outcomes = self._in_chunks(problem, kind, points, batch, size)
            else:
                outcomes = self._singly(problem, kind, points, batch)
            for count, (x, outcome) in enumerate(zip(points, outcomes, strict=True), 1):
                check.hear(kind, x, outcome.answer)
                if count == len(points) and not (self._settings and self._settings["noc"]):
                    self._check(problem, math.inf, may_wait=self._settings is not None)
                yield outcome

    def _singly(
        self, problem: Problem, kind: Kind, points: Sequence[Vector], batch: CancelScope
    ) -> Iterator[Outcome]:
        # A thread is busy until its call is recorded: a crash costs one call a worker at most.
        def call(x: Vector) -> Outcome:
            began = self._outages.heard
            return self._heard(problem, kind, x, self._on_worker(problem, kind, x, batch), began)

        replayed = [self._replay(problem, kind, x) for x in points]
        pending = [
            known or self._submit(call, x) for known, x in zip(replayed, points, strict=True)
        ]
        for one in pending:
            yield one if isinstance(one, Outcome) else self._watchdog.result(one)

    def _chunk_size(self, count: int) -> int:
        """Quick calls share a task, since each task costs Dask milliseconds."""
        if count == 1 or not self.allows_tasks or not isinstance(self.pool, ClusterPool):
            return 1
        most = int(_CHUNK_SECONDS / max(self._seconds, 1e-3))
        return min(math.ceil(count / self.pool.recent_threads), most) if most > 1 else 1

    def _in_chunks(
        self, problem: Problem, kind: Kind, points: Sequence[Vector], batch: CancelScope, size: int
    ) -> Iterator[Outcome]:
        chunks = [points[first : first + size] for first in range(0, len(points), size)]
        tasks = [partial(attempts, kind=kind, points=chunk) for chunk in chunks]
        began = self._outages.heard
        pending = [self._submit(self._task, problem, task, batch) for task in tasks]
        for chunk, future in zip(chunks, pending, strict=True):
            try:
                for x, outcome in zip(chunk, self._watchdog.result(future), strict=True):
                    yield self._heard(problem, kind, x, outcome, began)
            except WorkerLost:  # only calls made singly can tell which point is to blame
                for x in chunk:
                    yield from self._singly(problem, kind, [x], batch)

    def _submit(self, work: Callable[..., T], *arguments: object) -> Future[T]:
        return self._threads.submit(copy_context().run, work, *arguments)

    def _task(self, problem: Problem, task: Task[T], scope: CancelScope) -> T:
        scope.check()
        assert self.pool is not None
        with self._turn():
            return self.pool.execute(problem, task, scope, self.timeout)

    def _on_worker(self, problem: Problem, kind: Kind, x: Vector, scope: CancelScope) -> Outcome:
        try:
            return self._task(problem, partial(attempt, kind=kind, x=x), scope)
        except WorkerLost as lost:
            return Outcome(None, lost.failure)

    def _attempt(self, problem: Problem, kind: Kind, x: Vector) -> Outcome:
        """A call in this process. One that swallowed an interrupt has no answer to trust."""
        self._calling, self._interrupted = True, False
        try:
            return attempt(problem, kind, x)
        finally:
            self._calling = False
            if self._interrupted:
                raise KeyboardInterrupt

    def _here(self, problem: Problem, kind: Kind, x: Vector) -> Outcome:
        return self._heard(problem, kind, x, self._attempt(problem, kind, x), self._outages.heard)

    # The journal and the checks

    def _replay(self, problem: Problem, kind: Kind, x: Vector) -> Outcome | None:
        if self.journal is None:
            return None
        outcome = self.journal.replay(problem, kind, x, partial(self._repeated, problem))
        if outcome and outcome.answer is not None:
            self._outages.recall(problem, kind, x)
        return outcome

    def _stop_in_outage(self, problem: Problem, at_end: bool = False) -> None:
        if agreement.is_wanted():
            self._outages.check(problem, partial(self._repeated, problem), at_end)

    def _repeated(self, problem: Problem, kind: Kind, x: Vector) -> Answer:
        """A call that once succeeded. It is neither counted nor recorded."""
        for _ in range(REPEATS):
            if (outcome := self._unrecorded(problem, kind, x)).answer is not None:
                return outcome.answer
        self._outages.forget_failures()
        raise Outage.shown_by(outcome, self.journal is not None)

    def _unrecorded(self, problem: Problem, kind: Kind, x: Vector) -> Outcome:
        if self.pool is None:
            return self._attempt(problem, kind, x)
        with _batch(None) as batch:
            future = self._submit(self._on_worker, problem, kind, x, batch)
            return self._watchdog.result(future)

    def _heard(
        self, problem: Problem, kind: Kind, x: Vector, outcome: Outcome, began: int
    ) -> Outcome:
        """A NaN or `Undefined` may come of an outage too, but only a journal makes it last."""
        if outcome.answer is not None or outcome.failure or self.journal:
            self._outages.hear(problem, kind, x, outcome, began)
        return outcome

    def _record(self, problem: Problem, kind: Kind, x: Vector, outcome: Outcome) -> None:
        if journal := self.journal:
            journal.record(problem, kind, x, outcome)

    def _guards_of(self, problem: Problem) -> _Guards:
        assert self.pool is not None
        payload, guards = self.pool.payload_of(problem), self._guards
        digest = payload and payload.digest
        if guards is None or guards.problem is not problem or guards.digest != digest:
            check = WorkerCheck(bool(payload and payload.may_differ), self._warn)
            share_files = isinstance(self.pool, LocalPool) and self.pool.width > 1
            scratch = ScratchGuard(self._warn) if share_files else None
            if guards is not None and guards.problem is problem:
                scratch = guards.scratch
            guards = self._guards = _Guards(problem, digest, check, scratch)
        return guards

    def _turn(self) -> AbstractContextManager[None]:
        scratch = self._guards and self._guards.scratch
        return scratch.call() if scratch else nullcontext()

    def _check(self, problem: Problem, spare: float, may_wait: bool) -> None:
        """Its calls are no part of a run. The journal gets them only if they pass."""
        made: list[tuple[Kind, Vector, Outcome]] = []

        def call(kind: Kind, x: Vector) -> Answer:
            if known := self._replay(problem, kind, x):
                return known.answer
            with self._turn():
                made.append((kind, x, self._attempt(problem, kind, x)))
            return made[-1][2].answer

        if self._guards and self._guards.problem is problem:
            self._guards.check.make(call, int(min(spare, agreement.MOST_CALLS)), may_wait)
        for kind, x, outcome in made:
            self._record(problem, kind, x, outcome)


@contextmanager
def _batch(within: CancelScope | None) -> Iterator[CancelScope]:
    batch = CancelScope()
    with within.on_cancel(batch.cancel) if within else nullcontext():
        try:
            yield batch
        finally:  # after Ctrl-C, an error or a time limit, the rest is unwanted
            batch.cancel()
