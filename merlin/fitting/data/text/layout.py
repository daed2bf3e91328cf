"""Where a table lies among the lines of a file, and how they are cut."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import dropwhile

from merlin.fitting.data.cells import QUANTITY, TEXT, kind
from merlin.fitting.data.dataset import Header
from merlin.fitting.data.text import separators
from merlin.fitting.data.text.separators import BLANKS, Cells

_FEWEST_NUMBERED = 4  # 1, 2, 3 is as likely to be a row of data


@dataclass(frozen=True)
class Layout:
    """`start` indexes the first row of data, and `numeric` the columns that hold numbers.

    `score` weighs the rows that this reading explains. For aligned text, `extents` has the
    stretch of the line that each column covers. It is `timed` if a date or a time leads its rows.
    """

    separator: str
    start: int
    width: int
    numeric: tuple[int, ...]
    score: float = 0.0
    headers: list[Header] = field(default_factory=list)
    odd_header: Header | None = None
    extents: list[tuple[int, int]] = field(default_factory=list)
    timed: bool = False

    @property
    def aligned(self) -> bool:
        return self.separator in (BLANKS, separators.WIDE_BLANKS)

    @property
    def key(self) -> int:
        """The first column of numbers."""
        return self.numeric[0]

    @property
    def has_x(self) -> bool:
        """Whether that column is likely to be x, and not y."""
        return len(self.numeric) > 1 and not self.timed

    @cached_property
    def is_named(self) -> bool:
        return any(header.firm for header in self.headers)

    def values_in(self, cells: Cells) -> Cells:
        return [cells[k] if k < len(cells) else "" for k in self.numeric]

    def is_header(self, cells: Cells) -> bool:
        """Whether a line repeats the header, or only numbers the columns of labelled rows."""
        labelled = self.numeric[0] > 0 or len(cells) < self.width or not cells[0]
        numbers = labelled and not (self.is_named and any(cells[:1])) and numbers_columns(cells)
        return numbers or any(tuple(cells) == header.cells for header in self.headers)

    def looks_like_header(self, cells: Cells) -> bool:
        names = self.values_in(cells)
        fits = len(cells) == self.width or not self.aligned
        words = all(kind(name) in TEXT + QUANTITY or name.isalpha() for name in names)
        return fits and words and len(set(names)) == len(names)


def numbers_columns(cells: Sequence[str]) -> bool:
    """Whether a line is 1, 2, 3, ..., as above the wells of a plate. Labels may lead a long one."""
    if "1" not in cells[:4] and "01" not in cells[:4]:
        return False
    words = [cell.lstrip("0") for cell in cells if any(map(str.isalnum, cell))]
    numbers = list(dropwhile(lambda word: word[:1].isalpha(), words))
    least = _FEWEST_NUMBERED * (1 if len(numbers) == len(words) else 2)
    return len(numbers) >= least and numbers == [str(k + 1) for k in range(len(numbers))]
