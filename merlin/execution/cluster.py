"""The workers of a Dask cluster. Its scheduler gives a lost worker's calls to the others."""

import json
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from merlin.engine.problem import Kind, Problem
from merlin.errors import MerlinError
from merlin.execution.crew import MOST_WORKERS
from merlin.execution.failures import Failure, Outcome
from merlin.execution.parcel import Packer, Parcel, Reply, delivered, perform
from merlin.execution.scope import Scope
from merlin.numerics.arrays import Vector

_PATIENCE = 10  # seconds to reach the scheduler


class ClusterCrew:
    """`address` is the scheduler's, or the JSON file that `dask scheduler` wrote it to."""

    slots = MOST_WORKERS

    def __init__(self, address: str, warn: Callable[[str], None]) -> None:
        self._address = address
        self._packer = Packer()
        self._client = _connect(address)
        if not self._threads():
            warn(f"the cluster at {address} has no workers yet; calls wait until one joins")

    def __str__(self) -> str:
        return f"{self._threads()} workers of the cluster at {self._address}"

    @property
    def width(self) -> int:
        return max(self._threads(), 16)  # more may yet join

    def _threads(self) -> int:
        try:
            return int(sum(self._client.nthreads().values()))
        except Exception as error:
            raise self._lost(error) from error

    def call(self, problem: Problem, kind: Kind, x: Vector, scope: Scope) -> Outcome:
        parcel = self._packer.parcel(problem)
        reply = self._reply(parcel.first_offer, kind, x, scope)
        return delivered(reply or self._reply(parcel, kind, x, scope))

    def _reply(self, parcel: Parcel, kind: Kind, x: Vector, scope: Scope) -> Reply:
        from distributed import KilledWorker

        scope.check()
        try:
            key = f"merlin-{kind}-{uuid.uuid4().hex}"
            future = self._client.submit(_perform, *parcel, kind, x, key=key)
            with scope.guarding(future.cancel):
                reply: Reply = future.result()
        except KilledWorker:
            return Outcome(None, Failure("each worker that tried this call died"))
        except (Exception, CancelledError) as error:
            raise self._lost(error) from error
        return reply

    def _lost(self, error: BaseException) -> MerlinError:
        if self._client.status != "running" or isinstance(error, OSError | CancelledError):
            return MerlinError(f"the connection to the cluster at {self._address} is lost")
        return MerlinError(
            f"the cluster at {self._address} could not make a call ({error!s:.200}); "
            "its scheduler and workers need the same Python and MERLIN as this process"
        )

    def close(self) -> None:
        with suppress(Exception):
            self._client.close(timeout=2)


def _perform(label: str, content: bytes | None, kind: Kind, x: Vector) -> Reply:
    return perform(Parcel(label, content), kind, x)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MerlinError('a cluster needs Dask: pip install "merlin-opt[cluster]"') from error
    warnings.filterwarnings("ignore", "Sending large graph")
    client: Any = distributed.Client
    try:
        return client(_scheduler(address), timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise MerlinError(f"no Dask scheduler answers at {address}: {error!s:.200}") from error


def _scheduler(address: str) -> str:
    if not address.endswith(".json"):
        return address
    with open(address, encoding="utf-8") as file:
        return str(json.load(file)["address"])
