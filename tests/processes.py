"""Starting, stopping and watching real processes, alike on every system."""

import ctypes
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.cdll.ntdll, "wine_get_version")

needs_sigterm = pytest.mark.skipif(WINE, reason="Wine 8 cannot send Ctrl-Break, Windows' SIGTERM")
needs_resource_limits = pytest.mark.skipif(
    WINDOWS, reason="the module `resource`, which stands in for a full disk, is missing"
)

_PRESS = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(kernel.GetCurrentProcessId, True)  # Any true result ignores the key.
assert kernel.GenerateConsoleCtrlEvent(int(sys.argv[2]), 0)
"""


def start_merlin(*arguments, **options):
    """On Windows it gets a console of its own, in which `send` can press keys."""
    command = [sys.executable, "-m", "merlin", *map(str, arguments)]
    flags = subprocess.CREATE_NO_WINDOW if WINDOWS else 0
    return subprocess.Popen(command, creationflags=flags, **options)


def send(process, number):
    """On Windows, SIGINT is a real Ctrl-C and SIGTERM is Ctrl-Break."""
    if WINDOWS:
        key = signal.CTRL_C_EVENT if number == signal.SIGINT else signal.CTRL_BREAK_EVENT
        command = [sys.executable, "-c", _PRESS, str(process.pid), f"{key:d}"]
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True)
    else:
        process.send_signal(number)


def terminals():
    """pexpect, for a test that needs a pseudo-terminal."""
    if WINDOWS:
        pytest.skip("pexpect has no pseudo-terminal on Windows")
    return pytest.importorskip("pexpect")


def script(text, name="sim.py"):
    """A program in Python, which starts quickly where its first line counts."""
    Path(name).write_text(f"#!{sys.executable} -IS\nimport os, sys, time\n{text}\n", "utf-8")
    Path(name).chmod(0o755)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def has_ended(pid):
    """A zombie, which a container's first process may never collect, has ended."""
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
