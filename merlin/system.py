"""All that Windows and POSIX systems do differently, where no library hides the difference.

Child processes import this at their start, so it loads little, and only the standard library.
"""

import io
import os
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctypes import CDLL
    from subprocess import Popen

WINDOWS = sys.platform == "win32"
MARK = "MERLIN_CALL"
"""The variable by which the members of a process group are known, even if they leave it."""

if sys.platform == "win32":
    import ctypes
    import re

    LIBRARY_ENDING = ".dll"
    LIBRARY_FLAGS, LINKER_FLAG = ["-shared"], "-Wl,--export-all-symbols"
    END_REQUESTS = (signal.SIGTERM, signal.SIGBREAK)

    _BATCH_FILES = (".bat", ".cmd")
    _SUSPENDED = 4
    _EXTENDED_LIMITS = 9
    _KILL_ON_CLOSE, _NO_CRASH_DIALOG = 0x2000, 0x400
    _OWN_FOLDER_THEN_PATH = 8  # LOAD_WITH_ALTERED_SEARCH_PATH

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)

    def _kernel_call(name: str, *arguments: Any) -> int:
        """Handles pass as ints, since only their lower 32 bits count."""
        if not (result := int(getattr(_kernel, name)(*arguments))):
            raise ctypes.WinError(ctypes.get_last_error())
        return result

    class _JobLimits(ctypes.Structure):
        """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, as in a 64-bit process."""

        _fields_ = (
            ("times", ctypes.c_int64 * 2),
            ("flags", ctypes.c_uint32),
            ("others", ctypes.c_uint64 * 15),
        )

    class ProcessGroup:
        """A Job Object. No process can leave it, and Windows kills it when we end."""

        def __init__(self, mark: str, leader: int = 0) -> None:
            self._mark, self._job = mark, _kernel_call("CreateJobObjectW", None, None)
            limits = _JobLimits(flags=_KILL_ON_CLOSE | _NO_CRASH_DIALOG)
            given = (_EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
            _kernel_call("SetInformationJobObject", self._job, *given)

        def start(
            self, command: Sequence[str], env: Mapping[str, str], **options: Any
        ) -> "Popen[bytes]":
            import psutil

            # It is held until it is in the job, or its first children might not be.
            options["creationflags"] = _SUSPENDED
            process = start_apart(command, {**env, MARK: self._mark}, **options)
            try:
                _kernel_call("AssignProcessToJobObject", self._job, int(process._handle))  # type: ignore[attr-defined]
                psutil.Process(process.pid).resume()
            except BaseException:
                process.kill()
                raise
            return process

        def terminate(self) -> None:
            """Windows has no way to ask a program without a window to end."""
            _kernel.TerminateJobObject(self._job, 1)

        def kill(self) -> None:
            self.terminate()
            _kernel.CloseHandle(self._job)

    def start_apart(
        command: Sequence[str], env: Mapping[str, str], handles: Sequence[int] = (), **options: Any
    ) -> "Popen[bytes]":
        """Start a process that our Ctrl-C does not reach, and that inherits `handles`."""
        import subprocess

        for handle in handles:
            os.set_handle_inheritable(handle, True)
        return subprocess.Popen(
            _batch_line(command) if _is_batch(command[0]) else command,
            env=env,
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": list(handles)}),
            creationflags=options.pop("creationflags", 0) | subprocess.CREATE_NO_WINDOW,
            **options,
        )

    def _is_batch(program: str) -> bool:
        return program.lower().endswith(_BATCH_FILES)

    def _batch_line(command: Sequence[str]) -> str:
        """cmd.exe runs a batch file, and would obey an & or a > that is not in quotes."""
        words = (word if re.fullmatch(r"[-+\w.:/\\]+", word) else f'"{word}"' for word in command)
        interpreter = os.path.join(os.environ["SYSTEMROOT"], "System32", "cmd.exe")
        return f'"{interpreter}" /d /v:off /s /c "{" ".join(words)}"'

    def can_pass(program: str, word: str) -> bool:
        """Whether the word arrives as text. cmd.exe acts on these even in quotes."""
        return not (_is_batch(program) and re.search(r'["%\r\n]', word))

    def executable(path: str) -> str | None:
        """The program at this path, whose ending may be left out."""
        endings = (".com", ".exe", *_BATCH_FILES)
        names = [path] if path.lower().endswith(endings) else [path + one for one in endings]
        return next(filter(os.path.isfile, names), None)

    def inherited_connection(handle: int) -> Any:
        from multiprocessing.connection import PipeConnection

        os.set_handle_inheritable(handle, False)
        return PipeConnection(handle)

    def open_library(path: str) -> "CDLL":
        """PATH is searched for what it needs, since a compiler keeps its run-time DLLs there."""
        return ctypes.CDLL(path, winmode=_OWN_FOLDER_THEN_PATH)

    def c_runtimes() -> list["CDLL"]:
        """Python's own, then the older one that many builds of MinGW use."""
        return [ctypes.cdll.ucrtbase, ctypes.cdll.msvcrt]

    def forbid_core_files() -> None:
        """Windows writes none."""

else:
    LIBRARY_ENDING = ".so"
    LIBRARY_FLAGS = ["-shared", "-fPIC"]
    # The user's own `step` or `error` must win over the C library's, and a routine that is never
    # called may stay unresolved.
    LINKER_FLAG = (
        "-Wl,-undefined,dynamic_lookup" if sys.platform == "darwin" else "-Wl,-Bsymbolic,-z,lazy"
    )
    END_REQUESTS = (signal.SIGTERM, signal.SIGHUP)

    _EXEC_WAIT_MS = 200  # ample for a new program to load, even on a busy machine

    class ProcessGroup:
        """A session. Children under `timeout` or `setsid` leave it, but keep the environment."""

        def __init__(self, mark: str, leader: int = 0) -> None:
            self._mark, self._leader = mark, leader
            self._seen_pids: set[int] = set()

        def start(
            self, command: Sequence[str], env: Mapping[str, str], **options: Any
        ) -> "Popen[bytes]":
            import psutil

            self._seen_pids = set(psutil.pids())
            process = start_apart(command, {**env, MARK: self._mark}, **options)
            self._leader = process.pid
            return process

        def terminate(self, number: int = signal.SIGTERM) -> None:
            with suppress(ProcessLookupError, PermissionError):
                if self._leader:
                    os.killpg(self._leader, number)

        def kill(self) -> None:
            import psutil

            self.terminate(signal.SIGKILL)
            killed = True
            while killed:  # again, for one may have forked meanwhile
                killed, fresh = False, set(psutil.pids()) - self._seen_pids
                self._seen_pids |= fresh
                for pid in fresh:
                    with suppress(psutil.Error, OSError):
                        if _environment(process := psutil.Process(pid)).get(MARK) == self._mark:
                            process.kill()
                            killed = True

    def _environment(process: Any) -> Any:
        """It reads as empty for a moment while a process starts another program."""
        for _ in range(_EXEC_WAIT_MS):
            if found := process.environ():
                return found
            if process.status() not in ("running", "disk-sleep"):
                break
            time.sleep(0.001)
        return process.environ()

    def start_apart(
        command: Sequence[str], env: Mapping[str, str], handles: Sequence[int] = (), **options: Any
    ) -> "Popen[bytes]":
        import subprocess

        options |= {"env": env, "pass_fds": handles, "start_new_session": True}
        return subprocess.Popen(command, **options)

    def can_pass(program: str, word: str) -> bool:
        return True

    def executable(path: str) -> str | None:
        return path if os.path.isfile(path) and os.access(path, os.X_OK) else None

    def inherited_connection(handle: int) -> Any:
        from multiprocessing.connection import Connection

        os.set_inheritable(handle, False)
        return Connection(handle)

    def open_library(path: str) -> "CDLL":
        """Lazily, unlike ctypes, so that a missing routine that is never called does no harm."""
        import ctypes

        (system,) = c_runtimes()
        system.dlopen.restype, system.dlerror.restype = ctypes.c_void_p, ctypes.c_char_p
        if not (handle := system.dlopen(os.fsencode(path), os.RTLD_LAZY)):
            raise OSError(os.fsdecode(system.dlerror()))
        return ctypes.CDLL(path, handle=handle)

    def c_runtimes() -> list["CDLL"]:
        import ctypes

        return [ctypes.CDLL(None)]

    def forbid_core_files() -> None:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def has_keyboard() -> bool:
    """Windows takes NUL for a terminal too, but Python reads only a console in a special way."""
    is_plain_file = isinstance(getattr(getattr(sys.stdin, "buffer", None), "raw", None), io.FileIO)
    return bool(sys.stdin and sys.stdin.isatty()) and not (WINDOWS and is_plain_file)


def sync(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache. Not every drive can do better."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
