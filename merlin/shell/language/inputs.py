"""Where statements come from: a file, a pipe, a macro, a string or the keyboard."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

from merlin import files
from merlin.errors import MerlinError
from merlin.shell.language import syntax
from merlin.shell.language.syntax import Statement


class ScriptError(MerlinError):
    """An error with the places that led to it, from the outermost."""

    def __init__(self, places: tuple[str, ...], reason: str) -> None:
        self.places, self.reason = places, reason
        shown = places if len(places) <= 3 else (places[0], "...", places[-1])
        super().__init__(": ".join((*shown, reason)))

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...], str]]:
        return type(self), (self.places, self.reason)


class Input:
    """Statements from lines of text, with one of look-ahead. `name` is for error messages."""

    interactive = False
    """Whether a person types the lines."""

    def __init__(self, lines: Iterable[str] = (), name: str = "", path: Path | None = None) -> None:
        self.name, self.path = name, path
        self.line = 0
        """The line of the statement that was last taken."""
        self._lines = iter(lines)
        self._guessed: str | None = None
        self._lines_read = 0
        self._waiting: deque[tuple[int, Statement | MerlinError]] = deque()

    @classmethod
    def of_text(cls, text: str, name: str = "", path: Path | None = None) -> Self:
        lines = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
        return cls(lines, name, path)

    @classmethod
    def of_file(cls, path: Path) -> Self:
        return cls._of_bytes([files.read_bytes(path)], str(path), path.absolute())

    @classmethod
    def of_standard_input(cls) -> Self:
        return cls._of_bytes(_standard_input(), "standard input")

    @classmethod
    def _of_bytes(cls, chunks: Iterable[bytes], name: str, path: Path | None = None) -> Self:
        def lines() -> Iterator[str]:
            declared = None
            for k, chunk in enumerate(chunks):
                if k < 2:  # from a pipe, each chunk is a line
                    declared = declared or files.declared_encoding(chunk)
                decoded = files.decode_as(chunk, name, declared)
                if decoded.guessed and source._guessed is None:
                    source._guessed = decoded.encoding
                yield from decoded.text.removesuffix("\n").split("\n")

        source = cls(lines(), name, path)
        return source

    def doubt(self, statement: Statement) -> str | None:
        """A warning, given once, if the statement's letters rest on a guess at the code page."""
        if not self._guessed or statement.source.isascii():
            return None
        encoding, self._guessed = self._guessed, ""
        return files.encoding_warning(f"{self.name}, line {self.line}", encoding, statement.source)

    @property
    def will_ask(self) -> bool:
        """Whether the next statement has yet to be typed."""
        return False

    def take(self, question: str | None = None) -> Statement | None:
        """The next statement, which is empty for a blank line; None at the end."""
        if not self._fill(question):
            return None
        self.line, found = self._waiting.popleft()
        if isinstance(found, MerlinError):
            raise found
        return found

    def answer(self, question: str, is_command: Callable[[Statement], bool]) -> Statement | None:
        """The next statement as a command's input, unless it is itself a command."""
        if not self._fill(question):
            return None
        ahead = self._waiting[0][1]
        if isinstance(ahead, Statement) and ahead.parts and is_command(ahead):
            return None
        if isinstance(ahead, MerlinError):  # reported in its turn, after the command has run
            return None
        return self.take()

    def peek(self) -> Statement | None:
        """The next statement, if it has been read already."""
        ahead = self._waiting[0][1] if self._waiting else None
        return ahead if isinstance(ahead, Statement) else None

    def drop_rest_of_line(self) -> None:
        while self._waiting and self._waiting[0][0] == self.line:
            self._waiting.popleft()

    def locate(self, error: MerlinError) -> MerlinError:
        """The error, with the place in this input at which it arose."""
        if not self.name:
            return error
        inner = (error.places, error.reason) if isinstance(error, ScriptError) else ((), str(error))
        located = ScriptError((f"{self.name}, line {self.line}", *inner[0]), inner[1])
        located.__cause__ = error
        return located

    def read_line(self, question: str | None) -> str | None:
        return next(self._lines, None)

    def is_escape(self, line: str) -> bool:
        """Whether the line is for the system's shell."""
        return False

    def _statements(self, line: str) -> list[Statement]:
        if self.is_escape(line):
            return [syntax.ShellEscape((syntax.Word("!", "!", ""),), None, line.strip())]
        return syntax.parse(line) if line.strip() else [Statement()]

    def _fill(self, question: str | None) -> bool:
        while not self._waiting:
            number = self._lines_read + 1
            try:
                line = self.next_line(question)
                if line is None:
                    return False
                found = self._statements(line)
                self._waiting.extend((number, statement) for statement in found)
            except MerlinError as error:
                self._waiting.append((number, error))
        return True

    def next_line(self, question: str | None) -> str | None:
        """The next line with its continuations, passing over any statements that wait."""
        parts: list[str] = []
        while (line := self.read_line("..." if parts else question)) is not None:
            self._lines_read += 1
            start = None if not parts and self.is_escape(line) else syntax.continued(line)
            parts.append(line if start is None else start)
            if start is None:
                break
        return "".join(part.lstrip() for part in parts) if parts else None


def _standard_input() -> Iterator[bytes]:
    """Lines as they arrive, so that another program can steer the shell through a pipe."""
    if sys.stdin is None:
        return
    stream = sys.stdin.buffer
    data = stream.readline()
    if 0 in data:  # UTF-16 or UTF-32, which cannot be cut at the byte of a line feed
        data += stream.read()
    while data:
        yield data
        data = stream.readline()
