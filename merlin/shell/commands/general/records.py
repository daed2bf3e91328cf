"""Commands that keep points and sessions, and bring them back."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from merlin import files
from merlin.engine.evaluator import Evaluator
from merlin.engine.gate import Sample
from merlin.errors import MerlinError
from merlin.reports.lines import counted
from merlin.shell import formats
from merlin.shell.core import run_summary
from merlin.shell.core.state import Record
from merlin.shell.language.call import Call, integer
from merlin.shell.language.registry import command
from merlin.shell.output import views
from merlin.shell.output.replies import Grid, Reply, formatted
from merlin.shell.session import Session
from merlin.shell.storage import records, saving
from merlin.shell.storage.records import SHELVES

TOPIC = "Records"


def _place(word: str) -> Path | str:
    """A file, or the shelf of that name if there is no such file."""
    path = files.user_path(word)
    return word.lower() if word.lower() in SHELVES and not os.path.isfile(path) else path


def _named(place: Path | str) -> str:
    return str(place) if isinstance(place, Path) else f"the in-memory list {place}"


def _read(session: Session, place: Path | str) -> Sequence[Record]:
    shelves = session.state.shelves
    found = records.read(place, session.warn) if isinstance(place, Path) else shelves.get(place)
    if not found:
        raise MerlinError(f"{_named(place)} holds no records")
    return found


def _write(session: Session, place: Path | str, kept: Sequence[Record], append: bool) -> None:
    if isinstance(place, Path):
        records.write(place, kept, append)
    else:
        records.shelve(session, place, kept, append)


def _count(session: Session, place: Path | str) -> int:
    if isinstance(place, Path):
        return records.count(place)
    return len(session.state.shelves.get(place, ()))


def _evaluated(session: Session) -> Record:
    return Record(session.table, session.value, session.state.title)


@command(usage="[FILE]", topic=TOPIC)
def memo(session: Session, call: Call) -> str:
    """Add a record of the current point to a file."""
    place = call.path() if call.words else "store"
    _write(session, place, [_evaluated(session)], append=True)
    return f"Added record {_count(session, place)} to {_named(place)}."


@command(usage="RECORDS", topic=TOPIC)
def discard(session: Session, call: Call) -> str:
    """Replace all the records in a file by one of the current point."""
    place = _place(call.words[0])
    _write(session, place, [_evaluated(session)], append=False)
    return f"Only the current point is now in {_named(place)}."


@command(usage="RECORDS [K]", results=["count"], topic=TOPIC)
def inspect(session: Session, call: Call) -> Reply:
    """List the records in a file, or show one in full."""
    place = _place(call.words[0])
    found = _read(session, place)
    if len(call.words) == 1:
        session.picks, session.inspected = tuple(found), found[-1]
        return Reply(_listing(found), count=len(found))
    record = found[_position(found, call.words[1])]
    session.picks, session.inspected = tuple(found), record
    shown = views.parameters(record.table, range(len(record.table)))
    return Reply(record.note or None, shown, f"Value: {_value(record)}", count=len(found))


def _listing(found: Sequence[Record]) -> Grid:
    rows = []
    for k, record in enumerate(found, 1):
        start = [formatted(x, 6) for x in record.table.values[:3]] + ["..."] * (
            len(record.table) > 3
        )
        rows.append((str(k), _value(record), " ".join(start), record.note))
    return Grid(("Record", "Value", "Point", "Note"), rows, ">><<")


def _value(record: Record) -> str:
    return "unknown" if math.isnan(record.value) else formatted(record.value)


def _position(found: Sequence[Record], word: str) -> int:
    if word.lower() == "best":
        return int(np.argmin(np.nan_to_num([record.value for record in found], nan=math.inf)))
    return len(found) - 1 if word.lower() == "last" else integer(word, "K", 1, len(found)) - 1


@command(usage="[RECORDS] [K]", topic=TOPIC)
def pick(session: Session, call: Call) -> str | Reply:
    """Move to a recorded point."""
    record = _picked(session, call.words)
    if len(record.table) != len(session.table):
        raise MerlinError(
            f"the record has {len(record.table)} parameters, but the problem {len(session.table)}"
        )
    records.shelve(session, "dispo", [records.current(session, "before pick")])
    session.table = record.table
    if math.isnan(record.value):
        moved = "Moved to the recorded point; f was not recorded, and `valdis` computes it."
    else:
        moved = f"Moved to the recorded point, where f was {_value(record)}."
    return Reply(moved, *run_summary.point(session)) if session.interactive else moved


def _picked(session: Session, words: Sequence[str]) -> Record:
    from_list = len(words) == 1 and (words[0].isdecimal() or words[0].lower() == "best")
    if not words or (from_list and not os.path.isfile(words[0])):
        if not session.picks:
            raise MerlinError(
                "no points have been listed; give `pick FILE`, or `inspect` one first"
            )
        if words:
            return session.picks[_position(session.picks, words[0])]
        inspected = any(record is session.inspected for record in session.picks)
        return session.inspected if session.inspected and inspected else session.picks[0]
    place, cursors = _place(words[0]), session.state.cursors
    found, which = _read(session, place), words[1].lower() if words[1:] else "last"
    position = cursors.get(_key(place), 0) if which == "next" else _position(found, which)
    if position >= len(found):
        raise MerlinError(f"{place} has no record after number {len(found)}; `rewind` starts again")
    session.change(cursors={**cursors, _key(place): position + 1})
    return found[position]


def _key(place: Path | str) -> str:
    return os.path.realpath(place) if isinstance(place, Path) else place


@command(usage="RECORDS", topic=TOPIC)
def rewind(session: Session, call: Call) -> None:
    """Make `pick FILE next` begin again at the first record."""
    place = _place(call.words[0])
    if isinstance(place, Path):
        formats.read(place, "records")
    session.change(cursors={**session.state.cursors, _key(place): 0})


@command(usage="RECORDS", topic=TOPIC)
def delete(session: Session, call: Call) -> None:
    """Erase a file."""
    place = _place(call.words[0])
    if isinstance(place, str):
        records.shelve(session, place, [], append=False)
        return
    session.protect(place)
    if session.interactive and place.is_file() and formats.kind_of(place) is None:
        answer = call.ask(f"MERLIN did not make {place.name:.30}. Erase it? (yes/no)")
        if answer is None or answer.name.lower() not in ("y", "yes"):
            raise MerlinError(f"{place} was left as it is")
    with files.reporting("delete", place):
        place.unlink()


@command(usage="[FOLDER]", topic=TOPIC)
def catalog(session: Session, call: Call) -> Grid:
    """List the points kept in memory, and MERLIN's files in a folder."""
    folder = call.path() if call.words else Path()
    rows = []
    for name, purpose in SHELVES.items():
        count = len(session.state.shelves.get(name, ()))
        rows.append((name, counted(count, "record") if count else "empty", f"in memory: {purpose}"))
    with files.reporting("read", folder):
        paths = sorted(folder.iterdir())
    for path in paths:
        if kind := formats.kind_of(path):
            rows.append((str(path), _contents(path) if kind == "records" else kind, "file"))
    return Grid(("Name", "Holds", "Kind"), rows)


def _contents(path: Path) -> str:
    try:
        return counted(len(records.read(path)), "record")
    except MerlinError:
        return "unreadable records"


@command(usage="[FILE]", panel="accum", results=["count"], topic=TOPIC)
def accum(session: Session, call: Call) -> Reply:
    """Collect random points within the bounds at which f is below a target."""
    table, place = session.table, call.path() if call.words else "inipo"
    unframed = table.free & ~np.isfinite(table.upper - table.lower)
    if unframed.any() or not table.free.any():
        lack = (
            f"{table.label(int(unframed.argmax()))} lacks one" if unframed.any() else "none is free"
        )
        raise MerlinError(f"accum needs both bounds on every free parameter, but {lack}")
    # The records that are there already enter the seed, or a second use would repeat them.
    random = np.random.default_rng([call["seed"], _count(session, place)])
    target = next(t for t in (call["target"], session.state.target, math.inf) if t is not None)
    found: list[Record] = []
    with (
        session.workspace.exploring() as evaluator,
        session.display.activity(lambda: f"accum: {len(found)} points, {evaluator.spent} calls"),
    ):
        try:
            for sample in _low_points(evaluator, call, target, random):
                there = session.workspace.branch(table.at(evaluator.whole(sample.x)))  # with ties
                found.append(Record(there.table, sample.f, "accum"))
        finally:  # an interrupt keeps the points found so far
            if found:
                _write(session, place, found, append=True)
                session.commit()
                session.picks = tuple(found)
    tally = f"{len(found)} of {counted(call['points'], 'point')} found in {evaluator.spent} calls"
    if not found:
        return Reply(f"{tally}; raise `target`, or allow more calls with `noc`.", count=0)
    return Reply(_listing(found), f"{tally}, and added to {_named(place)}.", count=len(found))


def _low_points(
    evaluator: Evaluator, call: Call, target: float, random: "np.random.Generator"
) -> Iterator[Sample]:
    box, wanted = evaluator.box, call["points"]
    while size := min(wanted, call["noc"] - evaluator.spent, 32):
        batch = random.uniform(box.lower, box.upper, (size, evaluator.n))
        for sample in evaluator.samples(list(np.clip(batch, box.lower, box.upper))):
            if sample.feasible and sample.f < target:
                wanted -= 1
                yield sample


@command(usage="FILE", topic=TOPIC)
def save(session: Session, call: Call) -> str:
    """Write the whole session to a file."""
    saving.save(session, call.path())
    return f"Saved the session in {call.path()}."


@command(usage="FILE", topic=TOPIC)
def restore(session: Session, call: Call) -> str:
    """Bring back a saved session."""
    saving.restore(session, call.path())
    return f"Restored the session from {call.path()}."
