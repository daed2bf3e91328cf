"""Compiling a source file into a shared library, and asking the compiler what it read."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from merlin import files, system
from merlin.errors import MerlinError
from merlin.objectives.compiled import cache
from merlin.objectives.compiled.cache import Build
from merlin.objectives.compiled.source import ROUTINES, Source, names_symbol

_MOST_LINES = 40
_CACHE_FORMAT = 2

_SEARCH_PATHS = ("CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH")
_DECLARATION = re.compile(rf"(?m)^(?:\S+ )?(?:{'|'.join(ROUTINES)}) \(.*\)$")
_UNTYPED = re.compile(r"(?ms)^funmin \(.*?^\}")
# Older GNU linkers, and that of macOS, name a member of an archive and not the archive itself.
_MEMBER = re.compile(r"\((.*\.a)\).+|(.*\.a)(?:\[\d+\])?\(.+\)")
_UNDEFINED = re.compile(r"undefined reference to .([a-z]\w*)_\b")
# It is valid in either form.
_STAND_IN = """\
      subroutine {0}
      write (0, *) 'undefined symbol: {0:.30}'
      stop 1
      end
"""


class Compiler(NamedTuple):
    """A language's usual commands, and the environment variables that override or add to them."""

    language: str
    commands: tuple[str, ...]
    variable: str
    flags_variable: str


FORTRAN = Compiler("Fortran", ("gfortran",), "FC", "FFLAGS")
C = Compiler("C", ("cc", "gcc", "clang"), "CC", "CFLAGS")
CPP = Compiler("C++", ("c++", "g++", "clang++"), "CXX", "CXXFLAGS")


def built(source: Source, compiler: Compiler, afresh: bool = False) -> Build:
    """The library for this source. A cached one needs no compiler."""
    flags = ["-O2", *system.LIBRARY_FLAGS, *source.flags, *setting(compiler.flags_variable)]
    libraries = setting("LDFLAGS")
    # Where the source lies, and where we run, decide which file an include's name stands for.
    places = (source.path.absolute(), Path.cwd(), list(map(os.environ.get, _SEARCH_PATHS)))
    machine = (_CACHE_FORMAT, sys.platform, platform.machine(), setting(compiler.variable))
    recipe = (source.whole, source.support, flags, libraries, places, machine)
    key = hashlib.sha256(ascii(recipe).encode()).hexdigest()
    if not afresh and (build := cache.find(key)):
        return build
    began = time.time()
    with tempfile.TemporaryDirectory(prefix="merlin-build-") as scratch:
        command = [*_command(source, compiler), *flags]
        job = (_FortranJob if compiler is FORTRAN else _CJob)(source, Path(scratch), command)
        build, listed_all = job.run(libraries)
    # Further sources among the flags have includes of their own, which the listing lacks.
    listed_all &= not any(map(os.path.isfile, flags + libraries))
    if listed_all and all(path.stat().st_mtime <= began for path in build.inputs):
        cache.remember(key, build)
    return build


def setting(variable: str) -> list[str]:
    try:
        return files.words_of(os.environ.get(variable, ""))
    except ValueError as error:
        raise MerlinError(f"the environment variable {variable} is malformed: {error}") from error


def _command(source: Source, compiler: Compiler) -> list[str]:
    needs = f"{source.path} needs a {compiler.language} compiler"
    if chosen := setting(compiler.variable):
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


@dataclass
class _CJob:
    """One build, from a clean copy of the source in a scratch folder."""

    source: Source
    scratch: Path
    command: list[str]

    def run(self, libraries: list[str]) -> tuple[Build, bool]:
        """The build, and whether its list of inputs is complete."""
        copy = self._written("source", self.source.text)
        library = self.scratch / f"library{system.LIBRARY_ENDING}"
        trace = ["-Wl,-t"] if libraries else []  # the linker prints each file that it reads
        linking = ["-o", str(library), system.LINKER_FLAG, *trace, *libraries, "-lm"]
        done = self._execute([*self._compiling(), str(copy), *linking])
        if done.returncode and (stand_ins := self._stand_ins(done.stderr)):
            done = self._execute([*stand_ins, *self._compiling(), str(copy), *linking])
        if done.returncode or not library.exists():
            raise self._refusal(done.stderr or done.stdout, copy)
        content, read = library.read_bytes(), self._files_read()
        lines = done.stdout.split("\n")
        archives = [found[1] or found[2] for line in lines if (found := _MEMBER.fullmatch(line))]
        linked = [name for name in dict.fromkeys(lines + archives) if os.path.isfile(name)]
        paths = [(self._folder() / name) for name in (*(read or ()), *linked)]
        inputs = [path for path in paths if self.scratch not in path.parents and path.is_file()]
        build = Build(cache.store(content), inputs, self._declarations(content))
        return build, read is not None and all(path.is_file() for path in paths)

    def _folder(self) -> Path:
        """Where the compiler runs."""
        return Path.cwd()

    def _compiling(self) -> list[str]:
        return ["-MD", "-MF", str(self.scratch / "rule")]

    def _stand_ins(self, complaints: str) -> list[str]:
        """Sources of the routines that the linker misses. In C, a missing name may be data."""
        return []

    def _files_read(self) -> list[str] | None:
        """The prerequisites in the rule for make that the compiler wrote."""
        if not (path := self.scratch / "rule").exists():
            return None
        rule = re.sub(r"\\\r?\n", " ", os.fsdecode(path.read_bytes())).partition(": ")[2]
        words = re.findall(r"(?:\\[ #]|\S)+", rule)
        return [re.sub(r"\\([ #])", r"\1", word).replace("$$", "$") for word in words]

    def _declarations(self, content: bytes) -> str:
        """The compiler's complaints about trial calls, with doubles, of the library's routines."""
        trials = [
            f'#line 1 "merlin-{routine}"\n{symbol.trial}\n'
            for routine, symbols in self.source.symbols.items()
            for symbol in symbols
            if symbol.trial and names_symbol(content, symbol.name)
        ]
        copy = self._written("trial", self.source.text + "".join(trials))
        said = self._execute(["-fsyntax-only", str(copy)], {"LC_ALL": "C"}).stderr
        return "\n".join(re.findall(r"(?m)^merlin-\w+:.*", said))

    def _written(self, stem: str, text: str) -> Path:
        """Compilers go by the ending, and do not know .f77."""
        path = self.scratch / (stem + self.source.path.suffix.lower().replace(".f77", ".f"))
        path.write_text(text, "utf-8", "surrogateescape")
        return path

    def _execute(
        self, arguments: list[str], environment: dict[str, str] | None = None
    ) -> subprocess.CompletedProcess[str]:
        command = [*self.command, "-I", str(self.source.path.parent.absolute()), *arguments]
        return _completed(command, self._folder(), environment)

    def _refusal(self, said: str, copy: Path) -> MerlinError:
        lines = said.replace(str(copy), str(self.source.path)).strip().split("\n")
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"... and {len(lines) - _MOST_LINES} more lines"]
        return MerlinError("\n".join([f"{self.source.path} does not compile:", *lines]))


class _FortranJob(_CJob):
    def _folder(self) -> Path:
        """In ours, an old .mod file would hide a module that the source itself defines."""
        return self.scratch

    def _compiling(self) -> list[str]:
        """The source comes after the support, so that the dump which is left is the source's."""
        support = [str(self._written("support", self.source.support))] * bool(self.source.support)
        return [f"-fdump-tree-original={self.scratch / 'tree'}", *support]

    def _stand_ins(self, complaints: str) -> list[str]:
        """A DLL may leave nothing unresolved, even a routine that is never called."""
        text = "".join(map(_STAND_IN.format, sorted({*_UNDEFINED.findall(complaints)})))
        return [str(self._written("missing", text))] if text else []

    def _files_read(self) -> list[str] | None:
        """gfortran lists them only when it preprocesses, which plain Fortran may not survive."""
        text = self.source.text
        if not re.search(r"(?i)include|\buse|submodule", text):
            return []
        if "-cpp" not in self.command:
            text = re.sub(r"/\*|\\$", "/", text, flags=re.M)
        listing = ["-cpp", "-fsyntax-only", *super()._compiling()]
        done = self._execute([*listing, str(self._written("listing", text))])
        return None if done.returncode else super()._files_read()

    def _declarations(self, content: bytes) -> str:
        """Lines such as `real(kind=4) funmin (real(kind=4)[0:] * restrict x, ...)`."""
        dump = self.scratch / "tree"
        text = dump.read_text("latin-1") if dump.exists() else ""
        return "\n".join(_DECLARATION.findall(_UNTYPED.sub(_with_result_type, text)))

    def _execute(
        self, arguments: list[str], environment: dict[str, str] | None = None
    ) -> subprocess.CompletedProcess[str]:
        folders = ["-I", str(Path.cwd()), "-I", str(self.source.path.parent.absolute())]
        command = [*self.command[1:], *folders, *arguments]
        program = os.path.abspath(shutil.which(self.command[0]) or "")
        return _completed([program, *map(_absolute, command)], self._folder(), environment)


def _with_result_type(function: re.Match[str]) -> str:
    """An older gfortran dumps a function without its type, but declares the value it returns."""
    found = re.search(r"(?s)(real\(kind=\d+\)) (\w+)\b(?=.*return \2;)", function[0])
    return f"{found[1]} {function[0]}" if found else function[0]


def _absolute(word: str) -> str:
    """The flag, with any path in it made to hold from another folder."""
    option, path = re.split(r"^(-[ILJ]|@|)", word, maxsplit=1)[1:]
    return option + os.path.abspath(path) if os.path.exists(path) else word


def _completed(
    command: list[str], folder: Path, environment: dict[str, str] | None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        cwd=folder,
        env=os.environ | (environment or {}),
        errors="replace",
    )
