"""A child process that answers requests, and whose crash leaves this one running."""

import codecs
import math
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TextIO

from merlin.execution.cleanup import ProcessTree
from merlin.execution.failures import KEPT_OUTPUT

_POLL = 0.1  # seconds, between looks at what a long call has printed
_GRACE = 0.5  # seconds
_EXIT_WAIT = 2.0  # seconds
_MOST_KEPT = 1 << 24  # bytes of a call's output on disk, after they have been read
_FROM_OUTSIDE = (1, 2, 9, 15)  # SIGHUP, SIGINT, SIGKILL and SIGTERM
_CRASHES = range(0xC000_0000, 0xD000_0000)  # the statuses by which Windows names an exception


class Died(Exception):
    """The child ended instead of answering. `status` is negative for a signal."""

    def __init__(self, status: int, errors: str) -> None:
        super().__init__(status, errors)
        self.status, self.errors = status, errors


class _Output:
    """A file that the child prints to. Unlike a pipe, it can be read at once on any system."""

    def __init__(self, path: Path, closing: ExitStack) -> None:
        self.file = closing.enter_context(path.open("ab", buffering=0))
        self._path, self._taken = path, 0
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def take(self, idle: bool) -> str:
        """What is new. Emptying the file while the child runs may lose a few bytes."""
        if self.file.seek(0, os.SEEK_END) == self._taken:
            return ""
        text = ""
        # It is opened each time, or a few hundred workers would use up our descriptors.
        with suppress(OSError), self._path.open("rb") as reader:
            reader.seek(self._taken)
            text, self._taken = self._decoder.decode(reader.read()), reader.tell()
        if idle or self._taken > _MOST_KEPT:
            self._taken = self.file.truncate(self.file.seek(0))
        return text.replace(os.linesep, "\n")


class Child:
    """Runs `command HANDLE`, which answers each message on that connection until an empty one.

    What the child prints is passed on to `sys.stdout` and `sys.stderr`, so that it is redirected
    like our own output. It reads `given`, and never our standard input.
    """

    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str] = {}, given: str = ""
    ) -> None:
        from multiprocessing.connection import Pipe

        with ExitStack() as closing:
            tree = ProcessTree()
            closing.callback(tree.close)
            self._printed = _Output(tree.folder / "out", closing)
            self._complained = _Output(tree.folder / "err", closing)
            (tree.folder / "in").write_text(given)
            self._connection, theirs = Pipe()
            closing.callback(self._connection.close)
            with theirs, (tree.folder / "in").open("rb") as stdin:
                self._process = tree.start(
                    [*command, str(theirs.fileno())],
                    environment,
                    handles=[theirs.fileno()],
                    stdin=stdin,
                    stdout=self._printed.file,
                    stderr=self._complained.file,
                )
            self._idle = threading.Event()  # set between an answer and the next request
            closing.callback(_let_end, self._process, self._connection.send_bytes, self._idle)
            self.close = weakref.finalize(self, _close, closing.pop_all(), os.getpid())
        self._errors = ""

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """End the call in progress. Unlike `close`, this is safe from another thread."""
        self._process.kill()

    def end_requests(self) -> None:
        """Say that no more requests will come."""
        with suppress(OSError):
            if self._idle.is_set():
                self._connection.send_bytes(b"")

    def ask(self, request: bytes, timeout: float | None = None) -> bytes:
        """The child's answer. After any exception, Ctrl-C and TimeoutError too, it is gone."""
        try:
            self._idle.clear()
            with suppress(OSError):
                self._connection.send_bytes(request)
            answer = self._answer(time.monotonic() + (timeout or math.inf))
            self._pass_on(idle=True)
        except BaseException:
            self.close()
            raise
        self._idle.set()
        _write(sys.stderr, self._errors)
        self._errors = ""
        return answer

    def _answer(self, deadline: float) -> bytes:
        running = True
        while (left := deadline - time.monotonic()) > 0:
            try:
                if self._connection.poll(min(left, _POLL)):
                    return self._connection.recv_bytes()
            except (EOFError, OSError):
                running = False
            if not running:
                status = self._process.wait()
                self._pass_on(idle=True)
                raise Died(status, self._errors)
            running = self.alive  # A process that it forked may hold the connection open.
            self._pass_on(idle=False)
        raise TimeoutError

    def _pass_on(self, idle: bool) -> None:
        _write(sys.stdout, self._printed.take(idle))
        self._errors = (self._errors + self._complained.take(idle))[-KEPT_OUTPUT:]


def _write(stream: TextIO, text: str) -> None:
    if text:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))


def _let_end(
    process: subprocess.Popen[bytes], send: Callable[[bytes], None], idle: threading.Event
) -> None:
    """Ending by itself, it flushes the files that the user's code has open."""
    if idle.is_set():
        with suppress(OSError):
            send(b"")
        with suppress(subprocess.TimeoutExpired):
            process.wait(_EXIT_WAIT)


def _close(closing: ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # a forked copy of us must leave the child alone
        closing.close()


def ending(status: int) -> str:
    """How a process ended, to follow its name in a sentence."""
    if status in _CRASHES:
        return f"crashed with exception 0x{status:X}"
    if status >= 0:
        return f"ended with exit status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


def await_own_signal(status: int) -> None:
    """Pause if a process was ended from outside, for the same signal may be on its way to us.

    A scheduler signals every process of a job. The call that it cut short did not fail, and must
    not reach the journal as an undefined point.
    """
    if -status in _FROM_OUTSIDE or status - 128 in _FROM_OUTSIDE:
        time.sleep(_GRACE)
