"""Comparing one answer of the workers with a call in this process.

Pickling takes a function's code and data, but not the state of the libraries that it uses, nor a
cluster's files and versions. The comparison shows any such difference, at the cost of one call.
"""

import copy
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from merlin.engine.problem import Answer, Kind
from merlin.errors import MerlinError, UserCodeError
from merlin.execution import agreement
from merlin.numerics.arrays import Vector


class WorkersDiffer(MerlinError):
    """What the workers answered is not to be trusted."""


class _WorkerAnswer(NamedTuple):
    kind: Kind
    x: Vector
    answer: Answer

    @property
    def needs_doubles(self) -> bool:
        """At a point of round numbers, single precision may well give the exact answer."""
        with np.errstate(over="ignore"):
            return bool((self.x.astype(np.float32) != self.x).any())


class WorkerCheck:
    """For one problem on one pool."""

    def __init__(self, needed: bool, warn: Callable[[str], None]) -> None:
        self._needed, self._warn, self._lock = needed, warn, threading.Lock()
        self.restart()

    def restart(self) -> None:
        self.done, self._tried = not (self._needed and agreement.is_wanted()), False
        self._claim: _WorkerAnswer | None = None

    def hear(self, kind: Kind, x: Vector, answer: Answer) -> None:
        """Keep the first answer that needs doubles, or else the latest, which may be rounding."""
        if self.done or answer is None or not agreement.is_value(kind):
            return
        if not (self._claim and self._claim.needs_doubles):
            self._claim = _WorkerAnswer(kind, x.copy(), copy.copy(answer))

    def make(self, call: Callable[[Kind, Vector], Answer], most: int, may_wait: bool) -> None:
        """Compare, in `most` calls at most. With `may_wait`, the answer must need doubles."""
        with self._lock:
            claim = self._claim
            if self.done or claim is None or most < 1:
                return
            if not claim.needs_doubles and (may_wait or self._tried):
                return
            try:
                found = agreement.disagreement(claim.answer, lambda: call(*claim[:2]), most)
            except UserCodeError as failure:  # It may need what only the workers' machines have.
                self._warn(
                    "the workers' results cannot be checked, since f raises "
                    f"{failure.error!r:.200} in this process"
                )
                self.done, self._needed = True, False
                return
            if found:
                raise WorkersDiffer(
                    "the workers do not compute the same function as this process. Repeated here, "
                    f"one of their calls gives {found}. They may have other library settings, "
                    "files or package versions. Make such settings inside the function, or run "
                    f"without workers. {agreement.HOW_TO_SKIP}"
                )
            self.done, self._tried = claim.needs_doubles, True
