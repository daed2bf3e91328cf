"""The program of the process that holds a compiled objective, and dies in our place.

    python host.py LIBRARY FD

It imports the standard library alone, to start quickly after a crash. A request is a symbol and
its arguments: an int is passed by value, bytes by address, None as a null pointer, and a pair
(bytes, count) is the output array, filled with a pattern. Without arguments, it only asks whether
the symbol exists.
"""

import ctypes
import marshal
import os
import resource
import signal
import struct
import sys
from typing import Any

_LENGTH = struct.Struct("=Q")
_system = ctypes.CDLL(None)
_system.dlopen.restype = _system.dlsym.restype = ctypes.c_void_p
_system.dlerror.restype = ctypes.c_char_p
_Routine = ctypes.CFUNCTYPE(ctypes.c_double)


def _open(path: str) -> ctypes.c_void_p:
    # Lazily, so that a main program's call of MERLIN, which never runs, is never looked up.
    handle = _system.dlopen(os.fsencode(path), os.RTLD_LAZY)
    if not handle:
        sys.exit(os.fsdecode(_system.dlerror()))
    return ctypes.c_void_p(handle)


def _call(address: int, arguments: list[Any]) -> tuple[float, bytes]:
    passed: list[Any] = []
    output = bytearray()
    for argument in arguments:
        if isinstance(argument, tuple):
            argument = output = bytearray(argument[0]) * argument[1]
        elif isinstance(argument, bytes):
            argument = bytearray(argument)
        elif argument is None:  # a fault is expected, and deserves no core file or system log
            _system.signal(int(signal.SIGSEGV), _system._exit)
        if isinstance(argument, bytearray):
            argument = ctypes.byref(ctypes.c_char.from_buffer(argument))
        passed.append(argument)
    value = _Routine(address)(*passed)
    _system.fflush(None)
    return value, bytes(output)


def _serve(path: str, descriptor: int) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.set_inheritable(descriptor, False)
    library = _open(path)
    with open(descriptor, "rb") as requests, open(descriptor, "wb", closefd=False) as replies:
        while header := requests.read(_LENGTH.size):
            symbol, arguments = marshal.loads(requests.read(_LENGTH.unpack(header)[0]))
            address = _system.dlsym(library, symbol.encode())
            reply = marshal.dumps(_call(address, arguments) if arguments else bool(address))
            replies.write(_LENGTH.pack(len(reply)) + reply)
            replies.flush()


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
