"""Independent runs at once, such as the starts of `multistart` or the sides of profiles.

Each run is steered from a thread here, and only its calls go to the workers. So the journal sees
every call, a lost worker costs one call and not a run, and Ctrl-C finds each run's lowest point.
remote_runs.py makes the exception, for calls that are too quick to repay sending them.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass, fields
from typing import TypeVar

from merlin.engine.problem import Answer, Kind, Problem
from merlin.engine.result import Calls
from merlin.engine.workspace import Workspace
from merlin.execution.call_router import CallRouter
from merlin.execution.cancellation import CancelScope
from merlin.execution.failures import Outcome
from merlin.numerics.arrays import Vector

T = TypeVar("T")
Job = Callable[[Workspace], T]


@dataclass
class BranchRunner:
    router: CallRouter
    scope: CancelScope

    def answers(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Answer]:
        return (outcome.answer for outcome in self.outcomes(problem, kind, points))

    def outcomes(self, problem: Problem, kind: Kind, points: Sequence[Vector]) -> Iterator[Outcome]:
        self.scope.check()
        return self.router.outcomes(problem, kind, points, self.scope)


def in_parallel(workspace: Workspace, jobs: Sequence[Job[T]]) -> list[T]:
    """What each job returns, given its own branch of the workspace."""
    with closing(as_they_come(workspace, jobs)) as results:
        return list(results)


def as_they_come(workspace: Workspace, jobs: Sequence[Job[T]]) -> Generator[T, None, None]:
    """The jobs' results, in order. Closing this interrupts the jobs that run, and awaits them."""
    router = workspace.runner
    if not isinstance(router, CallRouter) or router.pool is None:
        yield from (job(workspace.branch()) for job in jobs)
        return
    scope = CancelScope()
    tallies: list[Calls] = []

    def run(job: Job[T]) -> T:
        branch = workspace.branch()
        branch.calls, branch.runner = Calls(), BranchRunner(router, scope)
        try:
            return job(branch)
        finally:
            tallies.append(branch.calls)

    threads = ThreadPoolExecutor(router.pool.width, "merlin-run")
    try:
        for future in [threads.submit(copy_context().run, run, job) for job in jobs]:
            yield scope.result(future)  # in short waits, between which Windows takes Ctrl-C
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        scope.cancel()
        threads.shutdown()
        for counter in (field.name for field in fields(Calls)):
            made = sum(getattr(tally, counter) for tally in tallies)
            setattr(workspace.calls, counter, getattr(workspace.calls, counter) + made)
