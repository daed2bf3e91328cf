"""Compiling a source file into a shared library, once."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from merlin.errors import MerlinError
from merlin.objectives.compiled import cache
from merlin.objectives.compiled.source import Source

_MOST_LINES = 40

# The user's own `step` or `error` must win over the C library's, and a main program's call of
# MERLIN must be left unresolved.
_LINKING = "-Wl,-undefined,dynamic_lookup" if sys.platform == "darwin" else "-Wl,-Bsymbolic,-z,lazy"


class Compiler(NamedTuple):
    """A language's usual commands, and the environment variables that override or add to them."""

    language: str
    commands: tuple[str, ...]
    variable: str
    flags_variable: str


FORTRAN = Compiler("Fortran", ("gfortran",), "FC", "FFLAGS")
C = Compiler("C", ("cc", "gcc", "clang"), "CC", "CFLAGS")
CPP = Compiler("C++", ("c++", "g++", "clang++"), "CXX", "CXXFLAGS")


def built(source: Source, compiler: Compiler, afresh: bool = False) -> Path:
    """The library for this source. A cached one needs no compiler."""
    flags = ["-O2", "-shared", "-fPIC", *source.flags, *_setting(compiler.flags_variable)]
    libraries = [_LINKING, *_setting("LDFLAGS"), "-lm"]
    recipe = (source.whole, source.path.suffix, _setting(compiler.variable), flags, libraries)
    key = hashlib.sha256(ascii((recipe, sys.platform, platform.machine())).encode()).hexdigest()
    if not afresh and not _brings_in_files(flags + libraries) and (path := cache.find(key)):
        return path
    return cache.store(key, _compile(source, [*_command(source, compiler), *flags], libraries))


def _brings_in_files(words: list[str]) -> bool:
    """Files that the flags bring in may have changed, unseen by the cache's key."""
    return any(word.startswith("-I") or os.path.isfile(word) for word in words)


def _setting(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise MerlinError(f"the environment variable {variable} is malformed: {error}") from error


def _command(source: Source, compiler: Compiler) -> list[str]:
    needs = f"{source.path} needs a {compiler.language} compiler"
    if chosen := _setting(compiler.variable):
        if not shutil.which(chosen[0]):
            raise MerlinError(f"{needs}, but {chosen[0]}, named by {compiler.variable}, is missing")
        return chosen
    for command in compiler.commands:
        if shutil.which(command):
            return [command]
    raise MerlinError(
        f"{needs}, and none was found; install {compiler.commands[0]}, "
        f"or name one in the environment variable {compiler.variable}"
    )


def _compile(source: Source, command: list[str], libraries: list[str]) -> bytes:
    """Build from a clean copy in a scratch folder, where module files are left too."""
    with tempfile.TemporaryDirectory(prefix="merlin-build-") as scratch:
        copy, library = Path(scratch, "source" + _suffix(source)), Path(scratch, "library.so")
        copy.write_text(source.text, "utf-8", "surrogateescape")
        modules = ["-J", scratch] if copy.suffix.startswith(".f") else []
        places = ["-I", str(source.path.parent.absolute()), *modules]
        done = subprocess.run(
            [*command, *places, str(copy), "-o", str(library), *libraries],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        if done.returncode == 0 and library.exists():
            return library.read_bytes()
    said = done.stdout.decode(errors="replace").replace(str(copy), str(source.path))
    lines = said.strip().split("\n")
    rest = [f"... and {len(lines) - _MOST_LINES} more lines"] if len(lines) > _MOST_LINES else []
    raise MerlinError("\n".join([f"{source.path} does not compile:", *lines[:_MOST_LINES], *rest]))


def _suffix(source: Source) -> str:
    """Compilers go by the ending, and do not know .f77."""
    return source.path.suffix.lower().replace(".f77", ".f")
