"""Finding a table among the lines of a file: its separator, its first row and its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, takewhile

from merlin.fitting.data.cells import ABSENT, EMPTY, NUMBER, QUANTITY, TEXT, TIME, is_number, kind
from merlin.fitting.data.text import headings, separators
from merlin.fitting.data.text.layout import Layout, numbers_columns
from merlin.fitting.data.text.separators import BLANKS, filled, is_setting, split

_SAMPLE = 40  # rows that show how the commas of a table are meant
_DOUBTFUL = 0.4  # the weight of a row whose cells look wrongly cut
_FAULTY = re.compile(r"[-+]?inf(inity)?|#[A-Z/0]+[!?]|(.* |~)[-+]?[0-9]*[.,][0-9]+", re.I)
_WITHIN_NUMBER = re.compile(r"[0-9],[0-9]")


def find_layout(lines: Sequence[str], separator: str | None) -> Layout | None:
    """The best reading of these lines, or None if they hold no rows of numbers."""
    text = "\n".join(line for line in lines if not separators.is_remark(line))
    tried = [separator] if separator else [s for s in separators.USUAL if s in text or s == BLANKS]
    found = [layout for s in tried if (layout := _Survey(lines, s).layout())]
    best = max((layout.score for layout in found), default=0.0)
    layout = max((one for one in found if one.score > best / 2), key=_merit, default=None)
    if layout and not separator and not layout.headers and _has_decimal_commas(lines, layout):
        return _Survey(lines, separators.COMMA_BLANK).layout()
    return layout


def _merit(layout: Layout) -> tuple[bool, float]:
    # Blanks also split the text within cells, so they must do clearly better than a delimiter.
    return bool(layout.headers), layout.score * (0.9 if layout.aligned else 1.0)


def _has_decimal_commas(lines: Sequence[str], layout: Layout) -> bool:
    """Whether a blank follows the commas between the numbers, and none those within them."""
    top = [line for line in lines[layout.start :][:_SAMPLE] if _WITHIN_NUMBER.search(line)]
    rows = [split(line, separators.COMMA_BLANK) for line in top]
    if len(rows) < 2 or len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        return False
    cells = [cell for row in rows for cell in row]
    return all(map(is_number, cells)) and not any("." in c and "," not in c for c in cells)


def _is_miscut(cell: str) -> bool:
    """Whether a cell holds a tab, half a quotation or several numbers, as if wrongly cut."""
    if "\t" in cell or cell.count('"') % 2:
        return True
    pieces = re.split(r"[\s,;|]+", cell)
    return len(pieces) > 1 and all(is_number(p) or not p for p in (pieces[0], pieces[-1]))


def _pattern(kinds: str) -> tuple[int, ...]:
    """The places of a line's numbers. Beside bare numbers, those with units may be headings."""
    wanted = NUMBER if NUMBER in kinds else QUANTITY
    return tuple(k for k, letter in enumerate(kinds) if letter == wanted)


class _Survey:
    """The lines as one separator cuts them. The table is that of the commonest pattern."""

    def __init__(self, lines: Sequence[str], separator: str) -> None:
        self.lines, self.separator = lines, separator
        self.rows = [[] if separators.is_remark(s) else split(s, separator) for s in lines]
        self.kinds = ["".join(map(kind, row)) for row in self.rows]
        patterns = {kinds: _pattern(kinds) for kinds in set(self.kinds)}
        self.patterns = [patterns[kinds] for kinds in self.kinds]

    def layout(self) -> Layout | None:
        weights: Counter[tuple[int, ...]] = Counter()
        each = [self._weight(k) if pattern else 0 for k, pattern in enumerate(self.patterns)]
        for pattern, weight in zip(self.patterns, each, strict=True):
            weights[pattern] += weight  # type: ignore[assignment]
        if not any(each):
            return None
        usual = max(weights, key=weights.__getitem__)
        solid = [k for k, pattern in enumerate(self.patterns) if pattern == usual and each[k]]
        solid = [k for k in solid if NUMBER in self.kinds[k]] or solid
        width = Counter(len(self.rows[k]) for k in solid).most_common(1)[0][0]
        timed = TIME in self.kinds[solid[0]][: usual[0]]
        layout = Layout(self.separator, solid[0], width, usual, timed=timed)
        layout = self._under_header(layout) or self._without_header(layout)
        headers, odd_header = headings.above(self.lines, self.rows, layout)
        peers = self._peers(layout)
        others = sum(each[k] for k in peers if self.patterns[k] != usual)
        return replace(
            layout, score=weights[usual] + others * (not layout.aligned), headers=headers,
            numeric=self._numeric(layout, peers), extents=self._extents(layout),
            width=max([width, *(filled(h.cells) for h in headers[:1])]), odd_header=odd_header,
        )  # fmt: skip

    def _weight(self, k: int) -> float:
        row, kinds = self.rows[k], self.kinds[k]
        texts = [cell for cell, letter in zip(row, kinds, strict=True) if letter == TEXT]
        if self._heads_a_plate(k):
            return 0.0
        if any(map(is_setting, texts)):  # "T = 300", "Points: 5"
            return 0.01
        values = 2 if len(self.patterns[k]) > 1 or kinds[0] == TIME else 1
        return values * (_DOUBTFUL if any(map(_is_miscut, texts)) else 1.0)

    def _heads_a_plate(self, k: int) -> bool:
        below = self.kinds[k + 1] if k + 1 < len(self.rows) else ""
        labelled = len(below) >= len(self.rows[k]) and below[:1] in (TEXT, TIME)
        return (labelled or self.kinds[k][:1] != NUMBER) and numbers_columns(self.rows[k])

    def _kinds_in(self, layout: Layout, k: int) -> str:
        """Those of a line's cells in the columns of numbers."""
        kinds = self.kinds[k]
        return "".join(kinds[place] if place < len(kinds) else EMPTY for place in layout.numeric)

    def _under_header(self, layout: Layout) -> Layout | None:
        """A rectangular table under a header begins at the header, whatever its rows hold."""
        narrow = filled(self.rows[layout.start]) < 3  # like a list of names and their values
        spaced_out = not any(map(filled, self.rows[layout.start + 1 : layout.start + 2]))
        top = layout.start
        for k in range(layout.start - 1, -1, -1):
            row, kinds = self.rows[k], self._kinds_in(layout, k)
            if not filled(row):
                continue
            if len(row) != layout.width or (any(map(is_setting, row)) and kinds.count(NUMBER) < 2):
                return None
            if layout.looks_like_header(row) and TIME not in self.kinds[k]:
                is_stacked = k > 0 and filled(self.rows[k - 1]) == filled(row)
                is_sure = top == layout.start or not is_stacked or headings.are_units(row)
                return replace(layout, start=top) if is_sure else None
            is_cut_off = narrow and not spaced_out and top > k + 1
            if is_cut_off or (not row[0] and self._heads_a_plate(k)):
                return None
            if NUMBER in kinds or not kinds.strip(ABSENT) or TIME in self.kinds[k]:
                top = k
        return None

    def _without_header(self, layout: Layout) -> Layout:
        """Otherwise it reaches up through rows with gaps, as far as any settings or headings."""
        top = layout.start
        spaced_out = not any(map(filled, self.rows[top + 1 : top + 2]))
        for k in range(top - 1, -1, -1):
            shape = len(self.rows[k]), self.patterns[k][-len(layout.numeric) :]
            alike = filled(self.rows[k]) in (0, layout.width)
            if k < top - 1 and not (spaced_out or alike or shape == (layout.width, layout.numeric)):
                break  # another shape, beyond an empty line
            if self._is_row(layout, k):
                top = k
            elif filled(self.rows[k]):
                break
        return replace(layout, start=top)

    def _is_row(self, layout: Layout, k: int) -> bool:
        row, kinds = self.rows[k], self._kinds_in(layout, k)
        whole, first = len(row) == layout.width, layout.values_in(row)[0]
        is_count = 1 in (len(row), layout.width) and not whole and all(map(str.isdecimal, row))
        is_heading = self._heads_a_plate(k) or headings.are_numbers(self.rows, k, layout)
        if not row or is_count or is_heading:
            return False
        if whole and kinds.startswith(NUMBER * 2):
            return True  # whatever stands beside x and y
        if not filled(row) or any(map(is_setting, row)):
            return False
        if not kinds.strip(NUMBER + ABSENT):
            return bool(self.patterns[k]) or whole
        if whole and layout.timed and self.kinds[k][0] == TIME:
            return True
        # "Gain,5,5" is a setting, but a word that leads several rows is their label.
        near = (layout.values_in(other)[0] for other in self.rows[max(k - 1, 0) : k + _SAMPLE])
        named = kinds[0] not in NUMBER + ABSENT and not _FAULTY.fullmatch(first)
        is_label = named and list(near).count(first) > 1 and NUMBER in kinds[1:]
        return whole and (is_label or not named) and 2 * kinds.count(NUMBER) >= len(kinds)

    def _peers(self, layout: Layout) -> list[int]:
        """The table's rows, as far as the first line of another width or with only words."""
        lines = (k for k in range(layout.start, len(self.rows)) if filled(self.rows[k]))

        def is_peer(k: int) -> bool:
            is_header = not self.patterns[k] and layout.looks_like_header(self.rows[k])
            return len(self.rows[k]) == layout.width and not is_header

        return list(takewhile(is_peer, lines))

    def _numeric(self, layout: Layout, peers: list[int]) -> tuple[int, ...]:
        """The columns with more numbers than words, however many of their cells are empty."""
        columns = [Counter(kinds) for kinds in zip(*(self.kinds[k] for k in peers), strict=True)]
        more = (k for k, n in enumerate(columns) if n[NUMBER] > n[TEXT] + n[TIME] + n[QUANTITY])
        first, *rest = sorted({*layout.numeric, *more})
        words = Counter(self.rows[k][first] for k in peers if self.kinds[k][first:][:1] == TEXT)
        has_labels = len(rest) > 1 and words.total() > 1  # as in ctrl, ctrl, 1, 1, ...
        return (*rest,) if has_labels else (first, *rest)

    def _extents(self, layout: Layout) -> list[tuple[int, int]]:
        if self.separator != BLANKS:
            return []
        rows = range(layout.start, len(self.rows))
        full = [k for k in rows if len(self.rows[k]) == layout.width and self.patterns[k]]
        spans = (separators.extents(self.lines[k]) for k in full)
        words = takewhile(lambda line: len(line) == layout.width, spans)
        covered = [(min(c)[0], max(end for _, end in c)) for c in zip(*words, strict=True)]
        return covered if all(a[1] <= b[0] for a, b in pairwise(covered)) else []
