"""Records of points: as lines of text, in files, and on the session's own shelves."""

import json
import math
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from merlin.engine.domains import INTEGER, Domain
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.files import digest_of
from merlin.shell import formats
from merlin.shell.core.context import Context
from merlin.shell.core.state import Record
from merlin.shell.language.call import choice, integer, number

# The five files of the 1987 paper. Here they last as long as the session.
SHELVES = {
    "data": "the point before the latest run",
    "backup": "the points after runs",
    "dispo": "points that were replaced",
    "store": "points from memo",
    "inipo": "points from accum",
}
AUTOMATIC_SHELVES = {"data": 1, "backup": 100, "dispo": 100}  # and how many points each keeps
_FILES_KEPT = 4
_CLOCK_TICK = 2.0  # seconds, on the coarsest file systems
_LEGEND = "# index, value, status, left margin, right margin, step, name"


def current(session: Context, note: str) -> Record:
    """The current point, with f if that is known already."""
    sample = session.workspace.derived.sample
    return Record(session.table, sample.f if sample and sample.f < math.inf else math.nan, note)


def shelve(session: Context, name: str, records: Sequence[Record], append: bool = True) -> None:
    shelves = session.state.shelves
    kept = (*(shelves.get(name, ()) if append else ()), *records)
    session.change(shelves={**shelves, name: kept[-AUTOMATIC_SHELVES.get(name, len(kept)) :]})


def back_up(session: Context, method: str) -> None:
    """Keep the end of a run as the backup mode says. A failure here must not undo the run."""
    mode, file = session.state.modes["backup"], session.state.backup_file
    if mode == "noback":
        return
    record = current(session, f"after {method}")
    shelve(session, "backup", [record], append=mode == "fullback")
    try:
        if file is not None:
            write(Path(file), [record], append=mode == "fullback")
    except MerlinError as error:
        session.warn(f"the run was not backed up: {error}")


def count(path: Path) -> int:
    """How many records a file holds that is to get more. One that was cut short is refused."""
    text = formats.check_writable(path, "records")
    words = re.findall(r"^[ \t]*(record|value)\b", text, re.M)
    if words[-1:] == ["record"]:
        raise MerlinError(f"{path} ends in the middle of a record; it was left as it is")
    return words.count("record")


def write(path: Path, records: Sequence[Record], append: bool) -> None:
    if append:
        count(path)
    text = "".join("\n" + "\n".join(lines_of(record, legend=True)) + "\n" for record in records)
    formats.write(path, "records", text, append, any(one.table.has_domains for one in records))


class _Parsed(NamedTuple):
    stamp: tuple[int, ...] | None
    digest: str
    records: tuple[Record, ...]


_parsed: dict[str, _Parsed] = {}  # the latest files, since `pick FILE next` reads one many times


def read(path: Path, warn: Callable[[str], None] | None = None) -> Sequence[Record]:
    name, stamp = os.path.realpath(path), _settled_stamp(path)
    known = _parsed.pop(name, None)
    if known is None or stamp is None or known.stamp != stamp:
        digest = digest_of(path)
        if known and digest and known.digest == digest:
            found = known.records
        else:
            found = tuple(parse(formats.read(path, "records", warn).split("\n"), str(path)))
        known = _Parsed(stamp, digest, found)
    _parsed[name] = known
    if len(_parsed) > _FILES_KEPT:
        del _parsed[next(iter(_parsed))]
    return known.records


def _settled_stamp(path: Path) -> tuple[int, ...] | None:
    """What any change to the file alters, unless the last was so recent that its time may recur."""
    with suppress(OSError):
        status = path.stat()
        if path.is_file() and time.time() - status.st_ctime > _CLOCK_TICK:
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def lines_of(record: Record, legend: bool = False) -> list[str]:
    """Each number has the fewest digits that give back all its bits."""
    table = record.table
    columns = (table.values, table.fixed, table.lower, table.upper, table.steps)
    rows = [
        f"{k} {value!r} {'fixed' if fixed else 'free'} {lower!r} {upper!r} {step!r} {_quoted(name)}"
        for k, (value, fixed, lower, upper, step, name) in enumerate(
            zip(*(column.tolist() for column in columns), table.names, strict=True), 1
        )
    ]
    rows += [
        f"domain {k} {json.dumps(domain.choices) if domain.values else 'integer'}"
        for k, domain in enumerate(table.domains, 1)
        if domain
    ]
    head = [f"record {_quoted(record.note)}", *[_LEGEND] * legend]
    return [*head, *rows, f"value {float(record.value)!r}"]


def parse(lines: Sequence[str], name: str) -> list[Record]:
    records: list[Record] = []
    rows: list[tuple[float, str, bool, float, float, float]] = []
    domains: dict[int, Domain | None] = {}
    note = None
    for line_number, line in enumerate(lines, 1):
        word, rest = [*line.split(maxsplit=1), "", ""][:2]
        try:
            if not word or word.startswith("#"):
                continue
            if note is None and word == "record":
                note, rows, domains = _unquoted(rest), [], {}
            elif note is not None and word == str(len(rows) + 1):
                rows.append(_row(rest))
            elif note is not None and rows and word == "domain":
                domains.update([_domain(rest, len(rows))])
            elif note is not None and rows and word == "value":
                table = _table(rows).with_domains(domains) if domains else _table(rows)
                records.append(Record(table, _value(rest.strip()), note))
                note = None
            else:
                raise MerlinError(f"{word:.40} is out of place")
        except MerlinError as error:
            raise MerlinError(f"{name}, line {line_number}: {error}") from error
    if note is not None:
        raise MerlinError(f"{name} ends in the middle of a record")
    return records


def _row(text: str) -> tuple[float, str, bool, float, float, float]:
    fields = text.split(maxsplit=5)
    if len(fields) != 6:
        raise MerlinError(f"a parameter's line must have {_LEGEND[2:]}")
    value, status, lower, upper, step, name = fields
    fixed = choice(status, ("free", "fixed")) == "fixed"
    margins = number(lower, finite=False), number(upper, finite=False)
    return number(value), _unquoted(name), fixed, *margins, number(step)


def _domain(text: str, count: int) -> tuple[int, Domain]:
    key, rest = [*text.split(maxsplit=1), "", ""][:2]
    index, given = integer(key, "a domain's parameter", 1, count) - 1, rest.strip()
    if given == "integer":
        return index, INTEGER
    with suppress(ValueError, RecursionError):
        given = json.loads(given, parse_int=float)
    return index, Domain.listed(f"parameter {key}", given)


def _table(rows: Sequence[tuple[float, str, bool, float, float, float]]) -> Table:
    values, names, *others = zip(*rows, strict=True)
    return Table(np.array(values), names, *map(np.array, others))


def _value(word: str) -> float:
    return math.nan if word.lower() == "nan" else number(word)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _unquoted(text: str) -> str:
    try:
        if text.startswith('"'):
            return str(json.loads(text))
    except ValueError:
        pass
    raise MerlinError(f"text in double quotes was expected, not {text:.40}")
