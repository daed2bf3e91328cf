"""A shared library, called in child processes that may crash, STOP or be interrupted."""

import marshal
from contextlib import suppress
from pathlib import Path
from typing import Any

from merlin.execution.child import Child
from merlin.execution.cleanup import python_command
from merlin.objectives.compiled import cache

_HOST = "merlin.objectives.compiled.host"


class Library:
    """It keeps the file's content, so that it can be sent to a worker on another machine.

    With `main_input`, each process first runs the main program, which reads that text.
    """

    def __init__(self, path: Path, content: bytes, main_input: str | None = None) -> None:
        self._path, self.content, self._main_input = path.absolute(), content, main_input
        self._idle: list[Child] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self._path, self.content, self._main_input)

    def after_main(self, given: str) -> "Library":
        return Library(self._path, self.content, given)

    def has(self, symbol: str) -> bool:
        return bool(self.call(symbol, []))

    def call(self, symbol: str, arguments: list[Any], single: bool = False) -> Any:
        """See host.py for the arguments. Raises Died; the next call then has a fresh process."""
        host = self._host()
        reply = marshal.loads(host.ask(marshal.dumps((symbol, arguments, single))))
        self._idle.append(host)
        return reply

    def _host(self) -> Child:
        """Each thread that calls at once gets its own, and with it its own COMMON blocks."""
        with suppress(IndexError):
            return self._idle.pop()
        mode = "routines" if self._main_input is None else "main"
        command = [*python_command(_HOST), str(self._file()), mode]
        return Child(command, {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}, self._main_input or "")

    def _file(self) -> Path:
        """The original if it is here and unchanged, for it may need libraries that lie by it."""
        with suppress(OSError):
            if self._path.read_bytes() == self.content:
                return self._path
        return cache.store(self.content)
