"""The workers of a Dask cluster. Its scheduler gives a lost worker's calls to the others."""

import json
import logging
import math
import operator
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar

from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.execution.cancellation import CancelScope
from merlin.execution.failures import Failure
from merlin.execution.pools.base import MOST_WORKERS, Timed, WorkerLost, WorkerPool, in_time
from merlin.execution.pools.serialization import Payload, Reply, Task, run_task, unwrap

T = TypeVar("T")

_CONNECT_SECONDS = 10
_REPLY_SECONDS = 1  # for the scheduler to count its workers
_BATCH_WAIT = 0.001  # seconds for the rest of a batch to arrive
_FEWEST_RUNS = 16  # parallel runs at once, since more workers may yet join


class _Submitter:
    """Sends tasks that arrive together as one graph: each graph costs Dask milliseconds."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._waiting: deque[tuple[Callable[[], object], Future[Any]]] = deque()
        self._sending = threading.Lock()

    def submit(self, work: Callable[[], object]) -> Any:
        """Dask's future. Whichever thread comes first sends the work of those behind it too."""
        handle: Future[Any] = Future()
        self._waiting.append((work, handle))
        try:
            with self._sending:
                if not handle.done():
                    time.sleep(_BATCH_WAIT)
                    self._send_waiting()
            return handle.result()
        finally:
            handle.cancel()  # After Ctrl-C, it must not go out with the next command's calls.

    def _send_waiting(self) -> None:
        taken = [self._waiting.popleft() for _ in range(len(self._waiting))]
        tasks = [(work, handle) for work, handle in taken if not handle.cancelled()]
        keys = [f"merlin-{uuid.uuid4().hex}" for _ in tasks]
        try:
            futures = self._client.map(operator.call, [work for work, _ in tasks], key=keys)
        except BaseException as error:
            for _, handle in tasks:
                handle.set_exception(error)
        else:
            for (_, handle), future in zip(tasks, futures, strict=True):
                handle.set_result(future)


class ClusterPool(WorkerPool):
    """Works through a `distributed.Client`, which it closes only if it is its own."""

    def __init__(self, client: Any, own: bool = False) -> None:
        super().__init__(MOST_WORKERS)
        self._client, self._own = client, own
        self._name = f"the cluster at {getattr(client.scheduler, 'address', 'a closed client')}"
        self._submitter, self._retry_lock = _Submitter(client), threading.Lock()
        self._counted, self._recount, self._responsive = 1, -math.inf, True
        warnings.filterwarnings("ignore", "Sending large graph")

    @classmethod
    def at(cls, address: str, warn: Callable[[str], None]) -> Self:
        """`address` is the scheduler's, or the JSON file that `dask scheduler` wrote it to."""
        pool = cls(_connect(address), own=True)
        if not pool._threads():
            warn(f"{pool._name} has no workers yet; calls wait until one joins")
        return pool

    def __str__(self) -> str:
        return f"{self._name}, {self._threads()} at once"

    @property
    def width(self) -> int:
        return max(self._threads(), _FEWEST_RUNS)

    @property
    def recent_threads(self) -> int:
        """The workers' threads, at least one, as the scheduler counted them a moment ago."""
        if time.monotonic() > self._recount:
            self._threads()
            self._recount = time.monotonic() + 2
        return max(self._counted, 1)

    def _threads(self) -> int:
        """A scheduler that is slow to answer is taken to have what it had before."""
        try:
            counts = self._client.nthreads(callback_timeout=_REPLY_SECONDS)
            self._counted, self._responsive = int(sum(counts.values())), True
        except TimeoutError:
            self._responsive = False
        except Exception as error:
            raise self._explained(error) from error
        return self._counted

    def awaited(self) -> str:
        threads = self._threads()
        if not self._responsive:
            return f"{self._name}, whose scheduler does not answer"
        return f"a call on {self._name}" if threads else f"{self._name}, which has no workers"

    def execute(
        self, problem: Problem, task: Task[T], scope: CancelScope, timeout: float | None
    ) -> T:
        if timeout:
            return in_time(self.execute(problem, Timed(task, timeout), scope, None))
        payload = self.serializer.payload(problem)
        with suppress(WorkerLost):
            return unwrap(
                self._reply(payload.if_small, task, scope) or self._reply(payload, task, scope)
            )
        # Dask blames a death on every task in the worker's queue, so each is tried again alone.
        with self._retry_lock:
            return unwrap(self._reply(payload, task, scope))

    def _reply(self, payload: Payload, task: Task[T], scope: CancelScope) -> Reply[T]:
        from distributed import KilledWorker

        scope.check()
        try:
            # Inside a partial, the arguments are safe from Dask's search for tasks in tuples.
            future = self._submitter.submit(partial(run_task, payload, task))
            reply: Reply[T] = scope.result(self._awaiting(future))
        except KilledWorker:
            raise WorkerLost(Failure("each worker that tried this call died")) from None
        except Exception as error:
            scope.check()
            raise self._explained(error) from error
        return reply

    def _awaiting(self, future: Any) -> Future[Any]:
        """A future that can be polled. In Dask's own, a timeout aborts the fetching of results."""
        import asyncio

        async def result() -> Any:
            return await future

        ours = asyncio.run_coroutine_threadsafe(result(), self._client.loop.asyncio_loop)
        ours.add_done_callback(lambda _: future.release())  # which cancels a call still queued
        return ours

    def _explained(self, error: Exception) -> MerlinError:
        if self._client.status != "running" or isinstance(error, OSError | CancelledError):
            return MerlinError(f"the connection to {self._name} is lost")
        return MerlinError(
            f"{self._name} could not make a call ({error!s:.200}); "
            "its scheduler and workers need the same Python and MERLIN as this process"
        )

    def close(self) -> None:
        if self._own:
            with suppress(Exception):
                self._client.close(timeout=2)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MerlinError('a cluster needs Dask: pip install "merlin-opt[cluster]"') from error
    client: Any = distributed.Client
    scheduler = _scheduler(address)
    # They would log tracebacks about a lost scheduler, which we report in one line.
    for logger in ("distributed", "distributed.client"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    try:
        return client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise MerlinError(f"no Dask scheduler answers at {scheduler}: {error!s:.200}") from error


def _scheduler(address: str) -> str:
    """An address with its port: without one, Dask would look for a scheduler of its own choice."""
    if address.lower().endswith(".json"):
        return _written_address(address)
    if not address.rpartition(":")[2].isdigit() or ":" not in address:
        raise MerlinError(
            f"a cluster's address is tcp://HOST:PORT or a .json scheduler file, not {address!r:.80}"
        )
    return address


def _written_address(name: str) -> str:
    """A job script may have started the scheduler only a moment ago."""
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            with open(name, encoding="utf-8") as file:
                return str(json.load(file)["address"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            if time.monotonic() > deadline:
                why = error.strerror if isinstance(error, OSError) else "it holds no address"
                raise MerlinError(f"cannot use the scheduler file {name}: {why}") from error
        time.sleep(0.1)
