"""Programs in files: reading either form, and writing the compiled one."""

import re
from pathlib import Path

from merlin import files
from merlin.errors import MerlinError
from merlin.mcl import limits, moc
from merlin.mcl.code import Program
from merlin.mcl.host import Catalog

_STRING_OR_COMMENT = re.compile(r"""('[^']*'|"[^"]*")|#.*""")


def locate(path: Path) -> Path:
    """The file that a name means. Without an ending, the source comes before the compiled form."""
    if path.is_file() or not path.name:
        return path
    longer = (path.with_name(path.name + ending) for ending in (".mcl", ".moc"))
    return next((candidate for candidate in longer if candidate.is_file()), path)


def load(path: Path, catalog: Catalog) -> Program:
    text, encoding, is_guess = _read(path)
    if _has_moc_ending(path) or moc.is_moc(text):
        return moc.loads(str(path), text)
    from merlin.mcl.compiler.program import compile_program  # a .moc file needs no Lark

    if is_guess and (line := _first_line_beyond_ascii(text)):
        quoted = text.split("\n")[line - 1].strip()
        catalog.warn(files.encoding_warning(f"{path}, line {line}", encoding, quoted))
    return compile_program(str(path), text, catalog)


def compile_file(source: Path, target: Path | None, catalog: Catalog) -> Path:
    """Write the compiled program, by default beside its source. Return where."""
    if _has_moc_ending(source) or moc.is_moc(_read(source).text):
        raise MerlinError(f"{source} is already compiled; give its source, or run it with runmcl")
    program = load(source, catalog)
    target = target or source.with_suffix(".moc")
    if target.is_file() and (target.samefile(source) or not _is_replaceable(target)):
        raise MerlinError(f"{target} exists and is not a compiled program; choose another name")
    files.write_atomically(target, moc.dumps(program))
    return target


def _first_line_beyond_ascii(text: str) -> int | None:
    """Comments and blanks do not count, since no result depends on how they are decoded."""
    for number, line in enumerate(text.split("\n"), 1):
        if not "".join(_STRING_OR_COMMENT.sub(r"\1", line).split()).isascii():
            return number
    return None


def _is_replaceable(path: Path) -> bool:
    if _has_moc_ending(path):
        return True
    start = _head(path, 200).decode("ascii", "replace")
    return not start or moc.is_moc(start)


def _has_moc_ending(path: Path) -> bool:
    return path.suffix.lower() == ".moc"


def _read(path: Path) -> files.Decoded:
    data = _head(path, limits.FILE_SIZE + 1)
    if len(data) > limits.FILE_SIZE:
        raise MerlinError(f"{path} is too large for a program: over {limits.FILE_SIZE:,} bytes")
    return files.decode(data, str(path))


def _head(path: Path, size: int) -> bytes:
    with files.reporting("read", path), path.open("rb") as file:
        return file.read(size)
