"""The journal: every call's outcome, on disk before anything depends on it.

A run is a function of its calls' outcomes. So a journal stores no state of any minimizer: the
same command, answered from the journal, retraces the run and goes on where the answers end.

A record is replayed once, so that a noisy function that was called twice at one point gives both
its values again. Records form sections, one for each time that a problem was loaded. No section
is replayed before one of its calls has been made again, which shows a change whatever its cause.
"""

import hashlib
import threading
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from merlin.engine.problem import Answer, Kind, Problem
from merlin.errors import MerlinError, UserCodeError
from merlin.execution import agreement
from merlin.execution.failures import Failure, Outcome
from merlin.execution.journal.file import JournalFile, Place
from merlin.execution.journal.identity import identity_of
from merlin.execution.journal.lines import Points, Record, decoded, encoded, line_of
from merlin.numerics.arrays import Vector
from merlin.numerics.linear.forms import is_operator

Call = Callable[[Kind, Vector], Answer]

# Near a minimum of zero an answer is mostly rounding, and would differ on another processor.
_SMALLEST_TO_REPEAT = 1e-8  # of the first answer's size


@dataclass(eq=False)
class _Section:
    number: int
    identity: str
    places: dict[tuple[str, bytes], deque[Place]] = field(
        default_factory=lambda: defaultdict(deque)
    )
    first_size: float = 0.0
    call_to_repeat: tuple[Kind, Vector, Answer] | None = None
    """The call to make again: a late one, since f at a start such as 0 may hide a change."""

    def add(self, kind: Kind, x: Vector, answer: Answer, place: Place) -> None:
        self.places[_key(kind, x)].append(place)
        if answer is not None and agreement.is_value(kind):
            size = agreement.size(answer)
            self.first_size = self.first_size or size
            if size >= _SMALLEST_TO_REPEAT * self.first_size:
                self.call_to_repeat = kind, x, answer


@dataclass
class _Loaded:
    """A problem of this session, and what is known of the sections with its identity."""

    problem: Problem
    identity: str
    sections: list[_Section]
    confirmed: list[_Section] = field(default_factory=list)


class Journal:
    """Holds the file's lock until it is closed. Safe to use from several threads."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path, self._warn = path, warn
        self.place = path.resolve()  # which stays right after `cd`
        self.held = self.replayed = self._without_base = 0
        self._writing, self._replaying = threading.Lock(), threading.Lock()
        self._sections: list[_Section] = []
        self._points = Points()
        self._loaded: _Loaded | None = None
        self._file = JournalFile(path, self._index)
        if damaged := self._file.damaged + self._without_base:
            warn(f"{path} has {damaged:,} damaged record{'s' * (damaged > 1)}, to be made again")

    def close(self) -> None:
        with self._writing:
            self._file.close()

    def replay(self, problem: Problem, kind: Kind, x: Vector, call: Call) -> Outcome | None:
        """The next recorded outcome of this call, if there is one. `call` makes a real one."""
        with self._replaying:
            loaded, key = self._select_problem(problem, len(x), call), _key(kind, x)
            for section in [*loaded.sections]:
                if section.places.get(key) and self._confirm(loaded, section, call):
                    self.replayed += 1
                    record = self._file.record_at(section.places[key].popleft())
                    failure = record.get("failure")
                    return Outcome(decoded(record["answer"], kind), failure and Failure(*failure))
        return None

    def record(self, problem: Problem, kind: Kind, x: Vector, outcome: Outcome) -> None:
        """Keep a call for which `replay` had no answer. An operator is code, and is not kept."""
        if is_operator(outcome.answer):
            return
        with self._writing:
            loaded = self._loaded
            if loaded is None or loaded.problem is not problem:  # a call that outlived its problem
                return
            if not loaded.confirmed:
                loaded.confirmed.append(self._new_section(loaded.identity))
            point = self._points.fields(x) if self._file.version > 1 else {"x": x.tolist()}
            record = {"problem": loaded.confirmed[-1].number, "kind": kind, **point}
            record["answer"] = encoded(outcome.answer)
            if outcome.failure:
                record["failure"] = outcome.failure
            self._file.append(line := line_of(record))
            self._points.passed(line, record)

    def _select_problem(self, problem: Problem, n: int, call: Call) -> _Loaded:
        """A session may add problems, but must begin with a known one."""
        if self._loaded is not None and self._loaded.problem is problem:
            return self._loaded
        identity = identity_of(problem, n)
        loaded = _Loaded(problem, identity, [s for s in self._sections if s.identity == identity])
        if not loaded.sections and self._file.version == 1:
            self._adopt_by_value(loaded, n, call)
        if not loaded.sections and self._sections and self._loaded is None:
            raise self._refusal("its code or data have been edited since")
        with self._writing:
            loaded.confirmed += [
                s for s in loaded.sections if not s.places and self._loaded is None
            ]
            if not loaded.sections:
                loaded.confirmed.append(self._new_section(identity))
            self._loaded = loaded
        return loaded

    def _adopt_by_value(self, loaded: _Loaded, n: int, call: Call) -> None:
        """An identity of format 1 may cover data files too, so that we cannot compute it."""
        section = next((s for s in self._sections if any(s.places.values())), None)
        if section is None or section.call_to_repeat is None or len(section.call_to_repeat[1]) != n:
            return
        if _disagreement(section, call) is None:
            self._warn(
                f"the journal {self.path} has an older format, which cannot show whether the "
                "problem was edited. It is replayed, since one call made again gives its recorded "
                "value. If you did edit the problem, start a new journal"
            )
            section.identity = loaded.identity
            loaded.sections, loaded.confirmed = [section], [section]

    def _confirm(self, loaded: _Loaded, section: _Section, call: Call) -> bool:
        if section in loaded.confirmed:
            return True
        try:
            difference = _disagreement(section, call) if agreement.is_wanted() else None
        except UserCodeError:
            if self._file.version > 1:
                raise
            self._warn(
                f"the journal {self.path} is replayed without a check, since repeating one of "
                "its calls raises an exception"
            )
            difference = None
        if difference is None:
            loaded.confirmed.append(section)
            return True
        why = f"a recorded call now gives {difference}"
        if len(loaded.sections) == 1 and not self.replayed and not loaded.confirmed:
            raise self._refusal(f"something that it depends on has changed ({why})", True)
        self._warn(f"a part of the journal {self.path} is out of date and is not replayed: {why}")
        loaded.sections.remove(section)
        return False

    def _refusal(self, cause: str, may_skip: bool = False) -> MerlinError:
        return MerlinError(
            f"the journal {self.path} is from a different problem, or {cause}. Name another "
            "journal, or delete this one" + f". {agreement.HOW_TO_SKIP}" * may_skip
        )

    def _new_section(self, identity: str) -> _Section:
        section = _Section(len(self._sections), identity)
        self._file.append(line_of({"problem": section.number, "identity": identity}))
        self._sections.append(section)
        return section

    def _index(self, line: bytes, record: Record, place: Place) -> None:
        number = record["problem"]
        if "identity" in record and number == len(self._sections):
            self._sections.append(_Section(number, record["identity"]))
        elif number >= len(self._sections):
            raise MerlinError(
                f"the journal {self.path} is damaged: the line for its problem is lost"
            )
        elif (x := self._points.point(record)) is None:
            self._without_base += 1
        else:
            kind = cast("Kind", record["kind"])
            self._sections[number].add(kind, x, decoded(record["answer"], kind), place)
            self._points.passed(line, record)
            self.held += 1


def _disagreement(section: _Section, call: Call) -> str | None:
    if section.call_to_repeat is None:
        return None
    kind, x, answer = section.call_to_repeat
    return agreement.disagreement(answer, lambda: call(kind, x))


def _key(kind: str, x: Vector) -> tuple[str, bytes]:
    return kind, hashlib.blake2b(x.astype(float).tobytes(), digest_size=16).digest()
