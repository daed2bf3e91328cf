"""The state of an AskTell whose points a surrogate proposes: no thread, only points and values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from merlin.engine.accuracy import ACCURACY_KEYS, StatedAccuracy
from merlin.engine.result import Result, Status, Stop
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.minimizers.strategies.global_search.proposer import FEW_CALLS, Proposer
from merlin.numerics.arrays import Vector

SETTINGS = {"noc", "target", "seed", "integrality", "choices", *ACCURACY_KEYS}
"""The keywords that a run in batches can honour."""
_SAME_SETTING = 0.01  # of the widths: an answer from so near settles a point that was asked for


class Batches:
    """Its methods take and give all the parameters; `_x` and `_pending` hold the free ones."""

    def __init__(self, table: Table, settings: Mapping[str, Any], told: int) -> None:
        stated = StatedAccuracy.read(*(settings.get(key) for key in ACCURACY_KEYS))
        self._table, n = table, int(table.free.sum())
        self._proposer = Proposer.of(table, stated, int(settings.get("seed") or 0))
        self._most = int(settings.get("noc") or told + FEW_CALLS * n)
        self._target = settings.get("target")
        self._x, self._f, self._pending = np.zeros((0, n)), np.zeros(0), np.zeros((0, n))
        self._history: list[tuple[int, float]] = []
        self._exhausted = False

    @property
    def pending(self) -> list[Vector]:
        return [self._whole(x) for x in self._pending]

    def ask(self, count: int) -> list[Vector]:
        count = min(count, self._most - len(self._x) - len(self._pending))
        points = self._proposer.propose(self._x, self._f, self._pending, count)
        self._pending, self._exhausted = np.vstack([self._pending, points]), len(points) < count
        return [self._whole(x) for x in points]

    def await_answer(self, x: Vector) -> None:
        self._pending = np.vstack([self._pending, x[self._table.free]])

    def tell(self, whole: Vector, answer: Any) -> None:
        table = self._table
        if (moved := ~table.free & (whole != table.values)).any():
            i = int(moved.argmax())
            raise MerlinError(f"{table.label(i)} is fixed at {table.values[i]:g}, not {whole[i]:g}")
        x, f = whole[table.free], math.nan if answer is None else float(np.ravel(answer)[0])
        distances = self._proposer.region.distances(self._pending, x)
        if distances.min(initial=math.inf) < _SAME_SETTING:
            self._pending = np.delete(self._pending, distances.argmin(), axis=0)
        f = f if math.isfinite(f) else math.inf
        is_allowed = np.array_equal(self._proposer.domains.snap(x), x)
        if is_allowed and f < self._record:
            self._history.append((len(self._f) + 1, f))
        self._x, self._f = np.vstack([self._x, x]), np.append(self._f, f)

    def ending(self) -> Stop | None:
        """Why the run is over, if it is. It waits for every answer that is due."""
        if len(self._pending):
            return None
        if self._target is not None and self._record <= self._target:
            best = self._proposer.best(self._x, self._f)
            if best and best.f <= self._target:
                message = f"f = {best.f:.6g} has reached the target, {self._target:.6g}"
                return Stop(Status.TARGET, message, success=True)
        if len(self._x) >= self._most:
            message = f"all {self._most} calls allowed are spent, and no minimum was checked"
            return Stop(Status.CALLS, message)
        return Stop(Status.STALLED, "no untried point was found") if self._exhausted else None

    def result(self, stop: Stop) -> Result:
        best, table = self._proposer.best(self._x, self._f), self._table
        table = table.at(self._whole(best.x)) if best else table
        predicted = "; x is the best point by the surrogate, and fun its estimate there"
        return Result(
            x=table.values.copy(),
            fun=best.f if best else math.nan,
            success=stop.success,
            status=stop.status,
            message=stop.message + predicted * bool(best and self._proposer.noise),
            nfev=len(self._x),
            njev=0,
            nhev=0,
            nit=0,
            method="global",
            names=table.labels if any(table.names) else None,
            history=tuple(self._history),
            _table=table,
        )

    @property
    def _record(self) -> float:
        return self._history[-1][1] if self._history else math.inf

    def _whole(self, x: Vector) -> Vector:
        whole = self._table.values.copy()
        whole[self._table.free] = x
        return whole
