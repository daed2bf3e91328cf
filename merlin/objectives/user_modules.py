"""The user's own modules: imported from their source, and again whenever the problem is loaded."""

import importlib
import linecache
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import decode_source
from pathlib import Path
from types import CodeType, FrameType, ModuleType

from merlin.execution.pools.serialization import is_users_file, users_modules
from merlin.files import Stamp, stamp_of

PREFIX = "_merlin_"
"""Begins the module name of each problem file and plug-in."""

_folders: set[Path] = set()  # of the problem files so far
_appended: list[str] = []  # to sys.path, by us
_imported: set[Path] = set()  # by a problem's code, and not by a script that uses MERLIN
_stamps: dict[Path, Stamp] = {}  # of each module's file, when it was imported or first seen
_edited: set[Path] = set()  # since a first import, so that their bytecode may be out of date
_sources: dict[Path, Stamp] = {}  # of the latest problem
_loaded_at: float | None = None  # when the latest problem's file had run
_libraries: dict[Path, float] = {}  # about when each shared library was loaded


def pin_source(path: Path | str, text: str) -> None:
    """Have tracebacks quote this text, whatever becomes of the file. None stops any update."""
    linecache.cache[str(path)] = (len(text), None, text.splitlines(keepends=True), str(path))


def search_beside(path: Path) -> None:
    """After the libraries, so that a neighbour never hides one, but before earlier problems."""
    folder = str(path.parent)
    if folder not in sys.path or folder in _appended:
        earlier = [other for other in _appended if other != folder and other in sys.path]
        _appended[:] = [folder, *earlier]
        sys.path[:] = [entry for entry in sys.path if entry not in _appended] + _appended


@contextmanager
def reimporting(path: Path) -> Iterator[dict[Path, Stamp]]:
    """Surrounds the loading of a problem file. If that fails, the old modules come back.

    It gives the problem's source files, to which any that a call imports later are added.
    """
    global _sources, _loaded_at
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
    _folders.add(folder := path.parent)
    before = _sources, dict(_stamps), dict(linecache.cache)
    dropped = {name: sys.modules.pop(name) for name in _outdated()}
    for module in dropped.values():
        _stamps.pop(_file(module), None)
    importlib.invalidate_caches()
    search_beside(path)
    _sources = {path: stamp_of(path)}
    try:
        yield _sources
    except BaseException:
        _sources = before[0]
        _stamps.update(before[1])
        linecache.cache.update(before[2])
        sys.modules.update(dropped)
        raise
    finally:
        _loaded_at = time.time()
    for file in map(_file, users_modules()):
        stamp = _stamps.setdefault(file, stamp_of(file))
        if file in _imported or folder in _folders_above(file):
            _sources[file] = stamp


def rebuilt_libraries(folder: Path) -> list[Path]:
    """The folder's shared libraries whose old code we still hold. Ask before each loading."""
    if _loaded_at is None:
        return []
    from dllist import dllist

    for name in dllist():
        _libraries.setdefault(_resolved(os.path.abspath(name)), _loaded_at)
    return sorted(
        path
        for path, loaded_at in _libraries.items()
        if folder in _folders_above(path) and path.is_file() and path.stat().st_mtime > loaded_at
    )


@cache
def _resolved(name: str) -> Path:
    return Path(name).resolve()


def _outdated() -> list[str]:
    """Neighbours always, since they may read data. Others are slow or unsafe to import twice."""
    files = {module.__name__: _file(module) for module in users_modules()}
    edited = {file for file in files.values() if _stamps.get(file) not in (None, stamp_of(file))}
    _edited.update(edited)
    return [
        name
        for name, file in files.items()
        if file in edited or (file in _imported and (edited or _is_neighbour(file)))
    ]


def _file(module: ModuleType) -> Path:
    return _path(str(module.__file__))


_path = cache(Path)  # Every loading goes through all the user's modules, and a new Path is slow.


@cache
def _folders_above(file: Path) -> frozenset[Path]:
    return frozenset(file.parents)


def _is_neighbour(file: Path) -> bool:
    return not _folders.isdisjoint(_folders_above(file))


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType | None:
        file = Path(self.path)
        _stamps[file] = _sources[file] = stamp_of(file)
        source = self.get_data(self.path)
        # Bytecode passes for current if the size and the second of the last edit are the same.
        fresh = file in _edited or _is_neighbour(file)
        code = self.source_to_code(source, self.path) if fresh else super().get_code(fullname)
        pin_source(file, decode_source(source))
        return code


class _Finder:
    """Python's own search of sys.path, with our loader for what a problem's code imports."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.origin and is_users_file(name, spec.origin) and _in_problem_code():
            _imported.add(Path(spec.origin))
            spec.loader = _Loader(name, spec.origin)
        return spec


def _in_problem_code() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith(PREFIX):
        frame = frame.f_back
    return frame is not None
