"""From what a user asks for as `workers` and `journal` to the runner that has them."""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from numbers import Integral

from merlin import files
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.call_router import CallRouter
from merlin.execution.failures import Failure
from merlin.execution.pools.base import MOST_WORKERS, WorkerPool
from merlin.execution.pools.cluster import ClusterPool
from merlin.execution.pools.executor import ExecutorPool
from merlin.execution.pools.local import LocalPool
from merlin.numerics.arrays import Vector

Workers = int | Executor | None


def pool_for(workers: Workers) -> WorkerPool | None:
    """The workers that a user asks for: a number, -1 for one a processor, or an executor."""
    if hasattr(workers, "get_executor") and hasattr(workers, "scheduler"):  # a Dask client
        return ClusterPool(workers)
    if isinstance(workers, Executor) or hasattr(workers, "submit"):
        return ExecutorPool(workers)  # type: ignore[arg-type]
    if workers is None or workers == 1:
        return None
    if workers == -1:
        return pool_for(_processors())
    if not isinstance(workers, Integral) or not 1 <= workers <= MOST_WORKERS:
        raise MerlinError(
            f"workers must be from 1 to {MOST_WORKERS}, -1 for all processors, or an executor, "
            f"not {workers!r:.40}"
        )
    return LocalPool(int(workers))


def limit_calls(router: CallRouter, timeout: float | None) -> None:
    """A call in this process could not be ended, so a time limit needs at least one worker."""
    router.timeout = timeout
    if timeout and router.pool is None:
        router.use(LocalPool(1))


def _processors() -> int:
    """Those that we may use, which under a batch scheduler is fewer than the machine has."""
    import psutil

    allowed: list[int] = getattr(psutil.Process(), "cpu_affinity", list)()  # not on macOS
    return len(allowed) or os.cpu_count() or 1


@contextmanager
def using_workers(
    workspace: Workspace, workers: Workers, journal: str | os.PathLike[str] | None = None
) -> Iterator[None]:
    """Have workers make the workspace's calls for a while, and a journal record them. A failed
    call is a warning."""
    if not isinstance(journal, str | os.PathLike | None):
        raise MerlinError(f"journal must be the name of a file, not {journal!r:.40}")
    pool = pool_for(workers)
    if pool is None and journal is None:
        yield
        return
    before = workspace.runner
    with closing(CallRouter(_warn_of_failure, _warn)) as router:
        router.use(pool)
        if journal is not None:
            router.open_journal(files.user_path(os.fspath(journal)))
        workspace.runner = router
        try:
            yield
        finally:
            workspace.runner = before


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def _warn_of_failure(x: Vector, failure: Failure) -> None:
    _warn(f"a call failed: {failure.reason}\n{failure.output}".strip())
