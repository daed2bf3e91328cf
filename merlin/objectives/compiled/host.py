"""The program of the process that holds a compiled objective, so that a crash spares MERLIN.

It imports little, to start quickly after a crash. A request is a symbol, its arguments, and
whether its result is in single precision. An int is passed by value, bytes by address, None as a
null pointer, and a pair (bytes, count) is an output array, filled with a pattern. Without
arguments, it only asks whether the symbol exists.
"""

import ctypes
import marshal
import signal
import sys
from typing import Any

from merlin import system

_RUNTIMES = system.c_runtimes()


def _call(routine: Any, arguments: list[Any], single: bool) -> tuple[float, bytes]:
    passed: list[Any] = []
    outputs: list[bytearray] = []
    for argument in arguments:
        if isinstance(argument, tuple):
            outputs.append(argument := bytearray(argument[0]) * argument[1])
        elif isinstance(argument, bytes):
            argument = bytearray(argument)
        elif argument is None:  # a fault is expected, and deserves no core file or system log
            _RUNTIMES[0].signal(int(signal.SIGSEGV), _RUNTIMES[0]._exit)
        if isinstance(argument, bytearray):
            argument = ctypes.byref(ctypes.c_char.from_buffer(argument))
        passed.append(argument)
    routine.restype = ctypes.c_float if single else ctypes.c_double
    value = routine(*passed)
    for runtime in _RUNTIMES:
        runtime.fflush(None)
    return value, b"".join(outputs)


def _serve(library: ctypes.CDLL, connection: Any) -> None:
    """It never returns. What follows CALL MERLIN would work on results that it never received."""
    try:
        while request := connection.recv_bytes():
            symbol, arguments, single = marshal.loads(request)
            routine = getattr(library, symbol, None)
            reply = _call(routine, arguments, single) if arguments else routine is not None
            connection.send_bytes(marshal.dumps(reply))
    except OSError as error:  # which is what ctypes makes of a crash on Windows
        print(error, file=sys.stderr, flush=True)
        _RUNTIMES[0].exit(1)
    finally:
        _RUNTIMES[0].exit(0)


def main(path: str, mode: str, handle: str) -> None:
    """In the mode `main`, requests are served inside the main program's call of MERLIN."""
    system.forbid_core_files()
    connection = system.inherited_connection(int(handle))
    try:
        library = system.open_library(path)
    except OSError as error:
        sys.exit(error.strerror or str(error))
    if mode == "main" and hasattr(library, "main"):
        hook = ctypes.CFUNCTYPE(None)(lambda: _serve(library, connection))
        slot = ctypes.c_void_p.in_dll(library, "merlin_hook")
        slot.value = ctypes.cast(hook, ctypes.c_void_p).value
        library.main(1, (ctypes.c_char_p * 2)(b"merlin"))
        sys.exit("it ended without that call")
    _serve(library, connection)
