"""A standard stream that is closed, full, unread or short of letters must not stop the commands."""

import errno
import io
import os
import sys
from typing import Any

_errors: list[OSError] = []


class _Output(io.FileIO):
    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            # A reader such as `head` leaves on purpose. On Windows that gives EINVAL.
            if not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:
                _errors.append(error)
            _discard(self.fileno())  # Compiled code and child processes write there too.
            return super().write(data)


def make_safe() -> None:
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        stream = getattr(sys, name)
        if stream is not getattr(sys, f"__{name}__"):  # a caller has put its own in place
            continue
        if stream is None:  # Else the next file to be opened, a journal say, would take its number.
            _discard(descriptor)
            setattr(sys, name, open(descriptor, "w" if descriptor else "r", closefd=False))  # noqa: SIM115
        elif descriptor and not stream.isatty():
            stream.flush()
            buffer = io.BufferedWriter(_Output(descriptor, "w", closefd=False))
            at_once = stream.line_buffering or stream.write_through
            errors = stream.errors if stream.encoding == "utf-8" else "backslashreplace"
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, errors, None, at_once))


def require_written() -> None:
    """At the end, it is an error that output was lost."""
    sys.stdout.flush()
    if _errors:
        raise OSError(f"some output could not be written: {_errors.pop().strerror}")


def _discard(descriptor: int) -> None:
    null = os.open(os.devnull, os.O_RDWR)
    if null != descriptor:
        os.dup2(null, descriptor)
        os.close(null)
    os.set_inheritable(descriptor, True)
