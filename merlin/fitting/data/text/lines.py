"""A text as lines, which stay one run of bytes until some are asked for."""

import re
from itertools import pairwise
from typing import Self

import numpy as np

from merlin.numerics.arrays import Indices, Mask

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b]")
_OPEN_QUOTE = re.compile(rb'(^|[,;\t|] ?)"([^"]|"")*+$')
_CLOSING_QUOTE = re.compile(rb'([^"]|"")*+"([,;\t|]|\s*$)')
_MOST_LINES_IN_A_CELL = 50
_PIECE = 2**18  # bytes searched at a time, so that they stay in the processor's cache


class Lines:
    """A slice shares the bytes. `number` is that of the first line in the file."""

    def __init__(self, data: bytes, starts: Indices, number: int) -> None:
        self._data, self._starts, self.number = data, starts, number

    @classmethod
    def of(
        cls,
        text: str,
        span: tuple[int, int | None] | None = None,
        number: int = 1,
        utf8: bytes = b"",
    ) -> Self:
        """The lines in `span` of a text that begins at line `number`. `utf8` may spare a copy."""
        if not text.isascii() or any(code in text for code in "\x1b\x00\x1a"):
            text = _TERMINAL_CODES.sub("", text)
        data = utf8 if text.isascii() and len(text) == len(utf8) else text.encode(errors="replace")
        data += b"\n" * (not text.endswith("\n"))
        lines = cls(data, _ends_of(data, "\n"), number)
        if b"\r" in data and data.count(b"\r") > np.count_nonzero(lines._returns()):
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            lines = cls(data, _ends_of(data, "\n"), number)
        if b'"' in data:
            lines._join_broken_cells()
        first, last = span or (1, None)
        return lines[max(first - number, 0) : last and max(last + 1 - number, 0)]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, span: slice) -> Self:
        first, stop, _ = span.indices(len(self))
        starts = self._starts[first : max(first, stop) + 1]
        return type(self)(self._data, starts, self.number + first)

    @property
    def raw(self) -> memoryview:
        return memoryview(self._data)[self._starts[0] : self._starts[-1]]

    def texts(self) -> list[str]:
        return str(self.raw, "utf-8").replace("\r", "").split("\n")[:-1]

    def text(self, index: int) -> str:
        return self._data[self._starts[index] : self._starts[index + 1] - 1].decode().rstrip("\r")

    def empty(self) -> Mask:
        return np.asarray(np.diff(self._starts) - self._returns() == 1)

    def _returns(self) -> Mask:
        """Which lines end as on Windows. Taking their CR out would cost half a reading."""
        return np.asarray(np.frombuffer(self._data, np.uint8)[self._starts[1:] - 2] == ord("\r"))

    def held(self, signs: str) -> set[str]:
        """Those of these characters that occur."""
        found, stop = set[str](), int(self._starts[-1])
        for k in range(self._starts[0], stop, _PIECE):
            end = min(k + _PIECE + 3, stop)
            found |= {s for s in set(signs) - found if self._data.find(s.encode(), k, end) >= 0}
        return found

    def count(self, sign: str) -> Indices:
        """How often a character of one byte occurs in each line."""
        ends = _ends_of(self.raw, sign)
        return np.asarray(np.diff(ends.searchsorted(self._starts - self._starts[0], "right")))

    def matching(self, pattern: re.Pattern[bytes]) -> Indices:
        """The lines in which a match ends. It may begin with the break before the line."""
        found = pattern.finditer(self._data, max(self._starts[0] - 1, 0), self._starts[-1])
        return np.asarray(np.searchsorted(self._starts, [match.end() for match in found]) - 1)

    def _join_broken_cells(self) -> None:
        """Move the rest of a quoted cell up to its first line, keeping every line's number."""
        starts, data = self._starts, bytearray(self._data)
        odd = np.flatnonzero(self.count('"') % 2).tolist()
        done = -1
        for first, last in pairwise(odd):
            if first <= done or last - first >= _MOST_LINES_IN_A_CELL:
                continue
            parts = data[starts[first] : starts[last + 1] - 1].split(b"\n")
            if _OPEN_QUOTE.search(parts[0]) and _CLOSING_QUOTE.match(parts[-1]):
                data[starts[first] : starts[last + 1] - 1] = b"\0".join(parts)
                done = last
        if done >= 0:
            whole = re.compile(rb"^.*\0.*$", re.MULTILINE)
            self._data = whole.sub(
                lambda m: m[0].replace(b"\r\0", b" ").replace(b"\0", b" ") + b"\n" * m[0].count(0),
                bytes(data),
            )
            self._starts = _ends_of(self._data, "\n")


def _ends_of(data: bytes | memoryview, sign: str) -> Indices:
    """Zero, and the place after each occurrence of a character."""
    codes = np.frombuffer(data, np.uint8)
    pieces = range(0, len(codes), _PIECE)
    ends = (np.flatnonzero(codes[k : k + _PIECE] == ord(sign)) + (k + 1) for k in pieces)
    return np.concatenate([np.zeros(1, int), *ends])
