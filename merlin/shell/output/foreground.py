"""Other programs that take over the terminal for a while: a pager, or a `!command`."""

import os
import signal
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from merlin import files

_LESS = ("-FRX", "-Ps-- Space for more, q to return --")


def run(command: str | list[str], **options: Any) -> int:
    """Wait for the program, and give its exit status. Meanwhile Ctrl-C is for it alone."""
    import subprocess

    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, _ignore))
        return subprocess.run(command, check=False, **options).returncode


def _ignore(*_: object) -> None:
    """Unlike SIG_IGN, a handler is not passed on to the program."""


def page(content: bytes) -> bool:
    """Show the text in $PAGER, or in less. False if there is no pager that works."""
    try:
        words = files.words_of(os.environ.get("PAGER", "less"))
        options = _LESS if words and Path(words[0]).stem == "less" else ()
        return bool(words) and run([*words, *options], input=content) <= 0
    except (OSError, ValueError):
        return False
