"""The tables of one file, which are called its blocks: which count, their titles, their joining."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise, zip_longest

import numpy as np

from merlin.errors import suggestion
from merlin.fitting.data.dataset import (
    COMMENT,
    FEWEST_ROWS,
    OTHER_BLOCKS,
    Column,
    Contents,
    DataError,
    Dataset,
    Omission,
    shown,
)
from merlin.fitting.data.strings import Strings
from merlin.fitting.data.text.separators import comment, is_setting
from merlin.numerics.arrays import Indices

_MOST_LISTED = 6
_MOST_INHERITED = 4  # lines that may head a block, passed on to the next of its shape
_MOST_SETTINGS = 200
_TINY = 0.02  # of the largest block: a list of peaks or of settings beside a spectrum
_SECTION = re.compile(r"\[([^]]+)][\s,;]*")
_TITLE = re.compile(r"title|name|label|region|sample|spectrum|^#S ", re.IGNORECASE)


def blocks_of(parts: Sequence[Contents]) -> list[Dataset]:
    """The tables of a file or its sheets, less those that are only settings."""
    everything = [table for part in parts for table in part.tables]
    blocks: list[Dataset] = []
    for table, after in zip_longest(everything, everything[1:]):
        follows = blocks and _are_alike(blocks[-1], table)
        if follows and not _is_named(table):
            table.headers = [*table.headers, *blocks[-1].headers[-_MOST_INHERITED:]]
        leads = after and _are_alike(table, after) and not any(_words_above(after))
        if follows or leads or not _is_settings(table):
            blocks.append(table)
    blocks = blocks or sorted(everything, key=size)[-1:]
    kept = set(map(id, blocks))
    for part in parts:
        dropped = [_lines(table) for table in part.tables if id(table) not in kept]
        loose = np.sort(np.concatenate([part.loose, *dropped]))
        for table in part.tables:
            table.loose = loose
            quiet = np.concatenate([loose, *(o.places for o in table.omissions if not o.suspect)])
            near = np.intersect1d(list(table.near_rows), quiet) if table.near_rows else ()
            table.near_rows = {int(k): table.near_rows[k] for k in near}
    if len(blocks) > 1:
        _mark_apart(blocks)
        _give_sections(blocks)
        families: dict[tuple[bool, ...], list[Dataset]] = {}
        for block in blocks:
            families.setdefault(shape(block), []).append(block)
        for family in families.values():
            _give_titles(family)
    return blocks


def shape(table: Dataset) -> tuple[bool, ...]:
    return table.shape or tuple(column.is_numeric for column in table.columns)


def size(table: Dataset) -> int:
    """Rows count, and not width, but a single column counts for half."""
    return len(table) * min(sum(shape(table)) + table.columns[0].is_time, 2)


def without_tiny(blocks: Sequence[Dataset]) -> list[Dataset]:
    """Less those that are tiny beside the largest, if words of their own part them from it."""
    least = _TINY * max(map(size, blocks))
    parted = any(block.apart for block in blocks)
    return [block for block in blocks if size(block) >= least or not parted]


def continues(block: Dataset, after: Dataset) -> bool:
    """Whether only one line, with none of the first one's headings, parts two blocks of a kind."""
    end, start = block.place_of(len(block) - 1), after.place_of(0)
    ours, theirs = ({c for h in one.headers for c in h.cells} for one in (block, after))
    is_like = _are_alike(block, after) and size(after) >= _TINY * size(block)
    return is_like and start == end + 2 and ours.isdisjoint(theirs)


def numbered(blocks: Sequence[Dataset], word: str | int) -> Dataset:
    """The block with this number or title, or with a word in its title that no other has."""
    titles = [block.title.casefold() for block in blocks]
    key = str(word).strip().casefold()
    if key.isdecimal() and len(key) < 10 and 1 <= int(key) <= len(blocks):
        return blocks[int(key) - 1]
    whole = [k for k, title in enumerate(titles) if title == key]
    found = whole or [k for k, title in enumerate(titles) if key in re.findall(r"\w+", title)]
    if key and len(found) == 1 and (whole or not key.isdecimal()):
        return blocks[found[0]]
    hint = suggestion(key, [block.title for block in blocks if block.title])
    raise DataError(
        f"{blocks[0].source} has no single block {shown(str(word))}"
        + (hint or f"; it has {listing(blocks, blocks)}")
    )


def listing(some: Sequence[Dataset], blocks: Sequence[Dataset]) -> str:
    numbers = {id(block): k for k, block in enumerate(blocks, 1)}
    words = []
    for block in some[:_MOST_LISTED]:
        title = f' "{shown(block.title, 60)}"' if block.title else ""
        words.append(f"{numbers[id(block)]}{title} ({extent(block)})")
    return ", ".join(words) + ", ..." * (len(some) > _MOST_LISTED)


def extent(table: Dataset) -> str:
    first, last = table.places_of(np.array([0, len(table) - 1]))
    return f"{table.noun}s {first}-{last}" if first < last else f"{table.noun} {last}"


def accounted(table: Dataset, used: Sequence[Dataset], blocks: Sequence[Dataset]) -> Dataset:
    """A copy of `table`, which is made of the blocks `used`, that accounts for the other lines."""
    first, last = table.places_of(np.array([0, len(table) - 1]))
    ours, loose = set(map(id, used)), used[0].loose
    others = [_lines(b) for b in blocks if id(b) not in ours and b.sheet == used[0].sheet]
    above = loose[loose < first]
    comments = np.isin(above, [k for k, text in used[0].preamble if comment(text) is not None])
    rest = {
        COMMENT: above[comments],
        "above the table": above[~comments],
        "between the blocks": loose[(first < loose) & (loose < last)],
        "footer": loose[loose > last],
        OTHER_BLOCKS: np.concatenate(others or [loose[:0]]),
    }
    omissions = [Omission(places, reason) for reason, places in rest.items() if len(places)]
    return replace(table, omissions=_merged([*table.omissions, *omissions]), notes=[*table.notes])


def stacked(tables: Sequence[Dataset], orders: Sequence[Sequence[int | None]] = ()) -> Dataset:
    """One table below another. `orders` says where each has the columns of the first."""
    top = tables[0]
    width = max(len(table.columns) for table in tables)
    orders = orders or [[k if k < len(t.columns) else None for k in range(width)] for t in tables]
    columns = [_stacked_column(tables, indices) for indices in zip(*orders, strict=True)]
    return replace(
        top,
        columns=columns,
        places=np.concatenate([table.row_places for table in tables]),
        omissions=_merged([omission for table in tables for omission in table.omissions]),
        near_rows={k: own for table in tables for k, own in table.near_rows.items()},
        notes=list(dict.fromkeys(note for table in tables for note in table.notes)),
    )


def labelled(table: Dataset, used: Sequence[Dataset], blocks: Sequence[Dataset]) -> Dataset:
    """With a last column that holds the number of each row's block, and its title as text."""
    numbers = {id(block): k for k, block in enumerate(blocks, 1)}
    lengths = tuple(map(len, used))
    label = Column(np.repeat([float(numbers[id(block)]) for block in used], lengths), aside=True)
    if len({block.title for block in used} - {""}) == len(used):
        label.strings = Strings([block.title for block in used for _ in range(len(block))])
    return replace(table, columns=[*table.columns, label], lengths=lengths)


def _stacked_column(tables: Sequence[Dataset], indices: Sequence[int | None]) -> Column:
    parts = [
        Column(np.full(len(table), math.nan)) if k is None else table.columns[k]
        for table, k in zip(tables, indices, strict=True)
    ]
    whole = replace(parts[0], values=np.concatenate([part.values for part in parts]))
    whole.doubt = next((part.doubt for part in parts if part.doubt), None)
    whole.is_time = any(part.is_time for part in parts) and not whole.is_numeric
    if any(part.strings for part in parts):
        whole.strings = Strings([word for p in parts for word in (p.strings or p).words()])
    if any(part.bounds is not None for part in parts):
        each = (part.limits() or np.full((2, len(part.values)), math.nan) for part in parts)
        whole.bounds = np.hstack(list(each))
    if len(units := {part.unit for part in parts} - {""}) > 1:
        whole.doubt = (
            f"the blocks of {tables[0].source} differ in a unit: {', '.join(sorted(units))}"
        )
    return whole


def _merged(omissions: Sequence[Omission]) -> list[Omission]:
    places: dict[tuple[str, bool], list[Indices]] = {}
    for omission in omissions:
        places.setdefault((omission.reason, omission.suspect), []).append(omission.places)
    return [Omission(np.unique(np.concatenate(at)), *why) for why, at in places.items()]


def _lines(table: Dataset) -> Indices:
    return np.concatenate([table.row_places, *(o.places for o in table.omissions)])


def _is_named(table: Dataset) -> bool:
    return table.apart or any(header.firm for header in table.headers)


def lists_settings(table: Dataset) -> bool:
    """Whether its rows are names and their values."""
    first = table.columns[0]
    labels = not first.is_numeric and not first.is_time and any(first.texts)
    tops = [next(iter(column.texts), (0, ""))[1] for column in table.columns[:2]]
    assigns = any(map(is_setting, tops))
    if assigns and not (table.columns[1:2] and table.columns[1].aside):
        return True
    heads_the_file = _is_named(table) and len(table.preamble) < 2 and not table.omissions
    if not labels or sum(shape(table)) > 1 or heads_the_file:
        return False
    names = [text for _, text in islice(first.texts, _MOST_SETTINGS)]
    return not _is_named(table) or 2 * len(set(names)) > len(names)  # groups repeat their labels


def _is_settings(table: Dataset) -> bool:
    few = len(table) < (2 if _is_named(table) else FEWEST_ROWS)
    return not table.apart and (few or lists_settings(table))


def _mark_apart(blocks: Sequence[Dataset]) -> None:
    """Words above a block set it apart, unless they are a comment or only repeat the header."""
    for before, block in pairwise(blocks):
        same = [h.cells for h in before.headers]
        again = {h.place for h in block.headers if h.cells in same}
        block.apart |= not again.issuperset(_words_above(block))


def _words_above(table: Dataset) -> list[int]:
    above = table.preamble
    return [place for place, text in above if comment(text) is None and any(map(str.isalnum, text))]


def _are_alike(one: Dataset, other: Dataset) -> bool:
    return one.sheet == other.sheet and shape(one) == shape(other)


def _give_sections(blocks: Sequence[Dataset]) -> None:
    """The nearest line such as [Detector A] above a block is its title, if no other has it too."""
    above = [[m[1] for _, text in b.preamble if (m := _SECTION.fullmatch(text))] for b in blocks]
    nearest = [shown("".join(sections[-1:]), 60) for sections in above]
    uses = Counter(nearest)
    for block, title in zip(blocks, nearest, strict=True):
        block.title = block.title or title * (uses[title] == 1)


def _give_titles(alike: Sequence[Dataset]) -> None:
    """A title is a line that stands at one distance above alike blocks, and differs for each."""
    if len({block.sheet for block in alike} - {""}) == len(alike):
        for block in alike:
            block.title = block.sheet
    if len(alike) < 2 or any(block.title for block in alike):
        return
    above = zip(*map(_lines_above, alike), strict=False)
    distinct = [lines for lines in above if len(set(map(_title, lines)) - {""}) == len(alike)]
    likely = [lines for lines in distinct if all(map(_TITLE.search, lines))]
    for block, line in zip(alike, (likely or distinct or [()])[-1], strict=False):
        block.title = _title(line)


def _lines_above(block: Dataset) -> list[str]:
    """Upwards, without the header."""
    headers = {header.place for header in block.headers if header.firm}
    return [text for place, text in reversed(block.preamble) if place not in headers]


def _title(line: str) -> str:
    text = line.removeprefix("#S ").lstrip("#%! ")
    value = re.sub(r"^[^\W\d][\w ]*[:=]", "", text.strip(' "'))
    return shown(" ".join(value.split()).strip(' ",;=-#'), 60)
