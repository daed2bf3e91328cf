"""The signals by which a scheduler or a closing terminal asks a program to end."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from merlin import system


@contextmanager
def terminable(
    notice: Callable[[], None] = lambda: None, in_user_code: Callable[[], bool] = lambda: False
) -> Iterator[None]:
    """Meanwhile, SIGTERM, SIGHUP and Ctrl-Break call `notice` and then act like Ctrl-C.

    `in_user_code` is asked at each of these signals, Ctrl-C included.
    """
    heard = False

    def terminate(*_: object) -> None:
        nonlocal heard
        # A job script may forward a signal that we have had; but user code may have swallowed it.
        if in_user_code() or not heard:
            heard = True
            notice()
            _interrupt_safely()

    def interrupt(*_: object) -> None:
        in_user_code()
        _interrupt_safely()

    handlers = dict.fromkeys(system.END_REQUESTS, terminate)
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number, handler in (handlers | {signal.SIGINT: interrupt}).items():
                if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                    undo.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _interrupt_safely() -> None:
    """At the prompt, wait for its event loop: a task that was hit would log the interrupt."""
    loop = None
    if "asyncio" in sys.modules:
        with suppress(RuntimeError, AttributeError):  # no loop runs, or the import is under way
            loop = sys.modules["asyncio"].get_running_loop()
    if loop is None:
        raise KeyboardInterrupt
    loop.call_soon_threadsafe(signal.default_int_handler, signal.SIGINT, None)
