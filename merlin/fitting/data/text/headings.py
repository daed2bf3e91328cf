"""The lines above a table that may name its columns."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile, zip_longest

from merlin.fitting.data.cells import NUMBER, TEXT, UNIT, is_number, kind
from merlin.fitting.data.dataset import Header
from merlin.fitting.data.strings import Strings
from merlin.fitting.data.text.layout import Layout, numbers_columns
from merlin.fitting.data.text.separators import (
    BLANKS,
    WIDE_BLANKS,
    Cells,
    comment,
    filled,
    is_setting,
    split,
)
from merlin.fitting.data.times import are_date_and_clock, is_time

_LINES_ABOVE = 40
_MOST_HEADERS = 4
_LEADING = 4  # columns, among which a time stamp may be
_UNIT = re.compile(rf"[(\[].*[)\]]|#|[Ss]econds?|(?![MNFTSLld]$)(?:{UNIT})")
_SPEC_TAG = re.compile(r"#[CL] ")  # how spec, at synchrotrons, marks a comment and the labels
_CLOCK_OR_QUOTED = re.compile(r'[0-9]:[0-9]{2}|^"[^"]*:[^"]*"\s*$')
_SECTION = re.compile(r"\[[^]]* [^]]*]\s*")
_TAG = re.compile(r"~A .*|\S+:\s*")  # begins the data of a well log, or labels a section
_ENTRY = re.compile(
    r"\W*(col(?:umn)?|field|name|sig(?:nal)?|var(?:iable)?)[ ._#]*([0-9]{1,3})[\s:=]+(\S.*)",
    re.IGNORECASE,
)
_EXPLAINED = re.compile(r"(\S+): [^[]*(\[[^]]*])?")  # prDM: Pressure, Digiquartz [db]


def above(
    lines: Sequence[str], rows: Sequence[Cells], layout: Layout
) -> tuple[list[Header], Header | None]:
    """The possible headers, best first, and a line in a header's place that does not fit."""
    headers: list[Header] = []
    odd_header, adjoining = None, True
    for k in range(layout.start - 1, max(layout.start - _LINES_ABOVE, 0) - 1, -1):
        remark = comment(lines[k])
        text = lines[k] if remark is None else remark
        is_next = k == (headers[-1].place if headers else layout.start) - 1
        if is_next and (are_numbers(rows, k, layout) or _numbers_a_plate(rows[k], layout)):
            pad = [""] * (layout.width - len(rows[k])) * layout.aligned
            headers.append(Header((*pad, *rows[k]), k, firm=False, of_numbers=True))
            continue
        if not any(map(str.isalpha, text)):
            adjoining &= bool(text.strip())
            continue
        adjoining &= not _TAG.fullmatch(text)
        # A section's title, or a setting, may have as many words as the table by chance.
        if _SECTION.fullmatch(text) or (odd_header and _CLOCK_OR_QUOTED.search(text)):
            continue
        fitting = (h for h in _spellings(lines, rows, k, layout) if _fits(h.cells, rows, layout))
        if (found := next(fitting, None)) and len(headers) < _MOST_HEADERS:
            plain = found.firm and remark is None and adjoining and not odd_header
            is_wider = not layout.aligned and filled(found.cells) > layout.width
            headers.append(found._replace(firm=plain and not is_wider))
        elif not headers and not odd_header and "=" not in text:
            odd_header = Header(tuple(split(text, layout.separator)), k)
    return _names_first(headers, layout.numeric), odd_header


def are_numbers(rows: Sequence[Cells], k: int, layout: Layout) -> bool:
    """Whether line k has numbers as headings, after a corner unlike the cells below it."""
    row, below = rows[k], rows[layout.start]
    words = list(takewhile(lambda cell: cell[:1].isalpha() and kind(cell) == TEXT, row))
    names = row[len(words) or 1 : filled(row)]
    if len(row) != layout.width or len(names) < max(len(words) + 1, 2) or not any(below[:1]):
        return False
    if not all(map(is_number, names)) or len(set(names)) < len(names) or is_setting(row[0]):
        return False
    if row[0]:
        is_label = any(other[:1] == row[:1] for other in (*rows[k + 1 : k + 3], *rows[k - 1 : k]))
        return NUMBER in map(kind, below[: len(words)]) and not is_label
    values = Strings([name.replace(",", ".") for name in names]).numerals(".").tolist()
    return len({b > a for a, b in pairwise(values)}) == 1


def _numbers_a_plate(cells: Cells, layout: Layout) -> bool:
    return numbers_columns(cells) and (layout.numeric[0] > 0 or len(cells) != layout.width)


def _spellings(
    lines: Sequence[str], rows: Sequence[Cells], k: int, layout: Layout
) -> Iterator[Header]:
    """The ways in which a line may be cut into names. A far-fetched one is not firm."""
    line, top, separator = lines[k], rows[layout.start], layout.separator
    if _SPEC_TAG.match(line):
        yield from (Header(tuple(cells), k) for cells in _cuts(line[3:], separator))
    cuts = list(_cuts(comment(line) or line, separator))
    # R's write.table quotes a name before each row, and gives that column no heading.
    if line[0] == lines[layout.start][0] == '"' and len(split(line, separator)) == len(top) - 1:
        yield Header(("", *split(line, separator)), k)
    yield from (Header(tuple(cells), k) for cells in cuts)
    if layout.aligned and len(top) > 2 and are_date_and_clock(top[0], top[1]):
        yield from (Header((cells[0], "", *cells[1:]), k, False) for cells in cuts if cells)
    if separator != BLANKS and len(cuts[-1]) == 1 and "  " in line:
        spaced = _cuts(cuts[-1][0], BLANKS)  # the names may be spaced, though the rows are not
        yield from (Header(tuple(words), k, False) for words in spaced if len(words) == len(top))


def _cuts(text: str, separator: str) -> Iterator[Cells]:
    cells = split(text, separator)
    if separator != BLANKS:
        yield cells
        return
    joined = re.findall(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^]]*]|/\s+\S+))?", text)
    for words in (joined if re.search(r"[(\[/]", text) else cells, cells):
        tagged = words and (words[0].endswith(":") or words[0].startswith("~"))
        yield words[1:] if tagged else [word.rstrip(",") for word in words]
    yield from (split(text, other) for other in (WIDE_BLANKS, ",") if other in text)


def _fits(cells: Sequence[str], rows: Sequence[Cells], layout: Layout) -> bool:
    count = filled(cells)
    pairs = zip(cells, rows[layout.start][:_LEADING], strict=False)
    if any(is_time(name) and is_time(cell) for name, cell in pairs):
        return False
    names = [cells[k] for k in layout.numeric if k < count]
    assigns = "=" in cells or ":" in cells or (count == 2 and cells[0].endswith("="))
    if assigns or not any(names) or 2 * sum(map(is_number, names)) > len(names):
        return False
    if layout.aligned:
        widths = (len(row) for row in rows[layout.start :] if row and is_number(row[0]))
        return count == layout.width or (count > layout.width and count in widths)
    return len(cells) > layout.numeric[-1] and (count > 1 or len(layout.numeric) == 1)


def _names_first(headers: Sequence[Header], numeric: Sequence[int]) -> list[Header]:
    """Headers come nearest first. Of a stack of them, put first the one that names the columns."""
    stack = [h for k, h in enumerate(headers) if h.place == headers[0].place - k]
    units, names = [*headers, None, None][:2]
    if units and names and are_units(units.cells) and not are_units(names.cells):
        best = names if filled(names.cells) <= len(units.cells) + 1 else units  # or it is a title
    elif len(stack) < 2 or _tells_apart(stack[0], numeric):
        return list(headers)
    else:
        options = [*sorted(stack, key=lambda h: _units_in(h.cells)), _joined(stack[1], stack[0])]
        best = next((h for h in options if _tells_apart(h, numeric)), headers[0])
    return [best, *(header for header in headers if header is not best)]


def are_units(cells: Sequence[str]) -> bool:
    return 3 * _units_in(cells) > 2 * sum(map(bool, cells))


def _units_in(cells: Sequence[str]) -> int:
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells)


def _tells_apart(header: Header, numeric: Sequence[int]) -> bool:
    names = {header.cells[k] for k in numeric if k < len(header.cells)}
    return len(names - {""}) == len(numeric)


def _joined(upper: Header, lower: Header) -> Header:
    """Names in two tiers. An empty cell of the upper one belongs to the name on its left."""
    group = ""
    groups = [group := cell or group for cell in upper.cells]
    pairs = zip_longest(groups, lower.cells, fillvalue="")
    cells = [f"{group} {name}".strip() for group, name in pairs]
    return lower._replace(cells=tuple(cells[: len(lower.cells)]))


def from_legend(preamble: Sequence[tuple[int, str]], count: int) -> Header | None:
    """A list among the settings, such as `Column 1: time`, with an entry for each column."""
    lists: dict[str, dict[int, tuple[int, str]]] = {}
    for place, line in preamble:
        if entry := _ENTRY.match(line[:200]):
            name = entry[3].strip()
            if explained := _EXPLAINED.match(name):
                name = " ".join(filter(None, explained.groups()))
            lists.setdefault(entry[1].lower(), {})[int(entry[2])] = place, name
    for entries in lists.values():
        if list(entries) in (list(range(count)), list(range(1, count + 1))):
            places, names = zip(*entries.values(), strict=True)
            return Header(names, places[0], firm=False, units=("",) * count)
    return None
