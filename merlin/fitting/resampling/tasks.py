"""Pieces of work that give the same results here and on workers."""

from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

from merlin.engine.problem import Problem
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.call_router import CallRouter
from merlin.execution.parallel_runs import BranchRunner, as_they_come
from merlin.execution.pools.base import WorkerLost

Piece = TypeVar("Piece")
Result = TypeVar("Result")


class Tasks(Generic[Piece, Result]):
    """`work` goes to each of the workspace's workers once, as the routine of a problem.

    A piece holds many calls, so under a time limit for each call the work is done here.
    """

    def __init__(self, workspace: Workspace, work: Callable[[Piece], Result]) -> None:
        router = workspace.runner
        self._workspace, self._work = workspace, work
        self._problem = Problem(objective=work)  # type: ignore[arg-type]
        pool = router.pool if isinstance(router, CallRouter) and not router.timeout else None
        self.workers = pool.width if pool else 0

    def results(self, pieces: Iterable[Piece]) -> Generator[Result, None, None]:
        """In the order of the pieces."""
        if self.workers:
            yield from as_they_come(self._workspace, [partial(self._sent, one) for one in pieces])
        else:
            yield from map(self._work, pieces)

    def _sent(self, piece: Piece, branch: Workspace) -> Result:
        assert isinstance(branch.runner, BranchRunner)
        found: Result = on_worker(branch.runner, self._problem, "the sampling failed", piece)
        return found


def on_worker(runner: BranchRunner, work: Problem, failure: str, *arguments: Any) -> Any:
    """Workers take problems, with the user's modules, so any work goes as a problem's objective."""
    try:
        return runner.router.execute(work, partial(_do, arguments), runner.scope)
    except WorkerLost as lost:
        raise MerlinError(f"{failure}, since {lost.failure.reason}") from None


def _do(arguments: tuple[Any, ...], problem: Any) -> Any:
    return problem.objective(*arguments)
