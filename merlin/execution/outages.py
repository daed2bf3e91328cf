"""Telling a region where f fails from an outage, in which it would fail at any point.

A failure says something about its point only if a call that began after it succeeds. Until then it
is in doubt and stays out of the journal, which would otherwise replay an outage for ever.
"""

import threading
from collections import deque
from collections.abc import Callable

from merlin.engine.problem import Kind, Problem
from merlin.errors import MerlinError
from merlin.execution.failures import Outcome
from merlin.numerics.arrays import Vector

_FIRST_STREAK = 8  # failures in doubt before a call is repeated; a line search seldom makes more
_LONGEST_STREAK = 32  # It doubles after a false alarm, so that a wide region costs 3% more calls.
REPEATS = 3  # so that a program which fails now and then is not taken to be down

Record = Callable[[Problem, Kind, Vector, Outcome], None]


class Outage(MerlinError):
    """A call that once succeeded now fails."""

    @classmethod
    def shown_by(cls, outcome: Outcome, has_journal: bool) -> "Outage":
        why = outcome.failure.brief if outcome.failure else "f is undefined there"
        advice = (
            "These failures are not in the journal, so once that is fixed the same command "
            "carries on"
            if has_journal
            else "Once that is fixed, run again; a journal would keep the calls made so far"
        )
        return cls(
            f"stopped, since a call that succeeded before now fails too: {why}\n"
            f"Look for a cause such as a licence, a server or a full disk. {advice}"
        )


class OutageWatch:
    """Passes outcomes on to `record` once they can be trusted. Safe to use from several threads."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._lock, self._repeating = threading.Lock(), threading.Lock()
        self.heard = 0
        """The number of failures so far. Read it as a call begins, and give it to `hear`."""
        self._doubtful: deque[tuple[int, Kind, Vector, Outcome]] = deque()
        self._problem: Problem | None = None
        self._success: tuple[Kind, Vector] | None = None
        self._streak = _FIRST_STREAK

    def hear(self, problem: Problem, kind: Kind, x: Vector, outcome: Outcome, began: int) -> None:
        """The outcome of a real call. One without an answer counts as a failure."""
        with self._lock:
            self._switch_to(problem)
            if outcome.answer is None:
                self._doubtful.append((self.heard, kind, x, outcome))
                self.heard += 1
                return
            self._success = kind, x
            self._trust(problem, began)
        self._record(problem, kind, x, outcome)

    def recall(self, problem: Problem, kind: Kind, x: Vector) -> None:
        """A success from the journal can be repeated, but says nothing of the present."""
        with self._lock:
            self._switch_to(problem)
            self._success = kind, x

    def forget_failures(self) -> None:
        with self._lock:
            self._doubtful.clear()

    def check(
        self, problem: Problem, repeat: Callable[[Kind, Vector], object], at_end: bool
    ) -> None:
        """If many failures are in doubt, or any at the end of a run, have a success repeated.
        `repeat` raises Outage if that fails."""
        with self._repeating:
            with self._lock:
                due = len(self._doubtful) >= (1 if at_end else self._streak)
                success, began = self._success, self.heard
                if not due or success is None or problem is not self._problem:
                    return
            repeat(*success)
            with self._lock:
                self._trust(problem, began)
                self._streak = min(2 * self._streak, _LONGEST_STREAK)

    def _trust(self, problem: Problem, before: int) -> None:
        while problem is self._problem and self._doubtful and self._doubtful[0][0] < before:
            self._record(problem, *self._doubtful.popleft()[1:])

    def _switch_to(self, problem: Problem) -> None:
        if problem is not self._problem:
            self._problem, self._success, self._streak = problem, None, _FIRST_STREAK
            self._doubtful.clear()
