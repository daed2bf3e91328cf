"""Input templates: text in which {name} or {name:12.6f} stands for a parameter's value."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from merlin import files
from merlin.errors import MerlinError

# Other braces are left as they are, so that JSON, TOML and ${SHELL} variables need no escapes.
_FIELD = re.compile(
    r"(?<!\$)\{(?P<doubled>\{)?(?P<name>\w+)(:(?P<format>[^{}\s]+))?\}(?(doubled)\})"
)
_FORMAT = re.compile(r"[<>^]?[+-]?#?\d{0,3}(\.\d{1,2})?[eEfgGdD]")


class Field(NamedTuple):
    name: str
    format: str
    line: int


@dataclass(frozen=True)
class Template:
    """Everything but the fields is written back byte for byte, in the template's own encoding."""

    path: Path
    pieces: tuple[str | Field, ...]
    encoding: str

    @classmethod
    def read(cls, path: Path) -> Self:
        content = files.read_bytes(path)
        encoding = _encoding(content)
        template = cls(path, _pieces(path, content.decode(encoding, _errors(encoding))), encoding)
        if not template.fields:
            raise MerlinError(f"the template {path} has no field such as {{x1}} or {{name}}")
        return template

    @property
    def fields(self) -> list[Field]:
        return [piece for piece in self.pieces if isinstance(piece, Field)]

    def filled(self, x: Sequence[float], places: dict[str, int]) -> bytes:
        text = "".join(
            piece if isinstance(piece, str) else _spelled(x[places[piece.name]], piece.format)
            for piece in self.pieces
        )
        return text.encode(self.encoding, _errors(self.encoding))


def _encoding(content: bytes) -> str:
    """One that keeps any byte-order mark as part of the text. UTF-8 carries legacy bytes too."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if (
            content.startswith("\ufeff".encode(encoding))
            or files.wide_encoding(content) == encoding
        ):
            with suppress(UnicodeError):
                content.decode(encoding, _errors(encoding))
                return encoding
    return "utf-8"


def _errors(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"


def _pieces(path: Path, text: str) -> tuple[str | Field, ...]:
    pieces: list[str | Field] = []
    end, line = 0, 1
    for found in _FIELD.finditer(text):
        pieces.append(text[end : found.start()])
        line += text.count("\n", end, found.start())
        end = found.end()
        if found["doubled"]:
            pieces.append(found[0][1:-1])
        elif found["format"] and not _FORMAT.fullmatch(found["format"]):
            raise MerlinError(
                f"{path}, line {line}: {found[0]:.60} needs a format such as 12.6f, .8e or 20.12D; "
                "double the braces if it is plain text"
            )
        else:
            pieces.append(Field(found["name"], found["format"] or "", line))
    return (*pieces, text[end:])


def _spelled(value: float, style: str) -> str:
    """With no format, every bit is kept. The letter D gives a Fortran exponent."""
    is_integer_field = isinstance(value, int) and style.endswith("d") and "." not in style
    if style.endswith(("d", "D")) and not is_integer_field:
        return format(value, style[:-1] + "e").replace("e", style[-1])
    return format(value, style)
