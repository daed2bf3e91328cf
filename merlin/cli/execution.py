"""The options that say how calls are carried out."""

import argparse
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from merlin.shell.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this module's options to the shell's parser."""


@contextmanager
def applied(session: Session, options: argparse.Namespace) -> Iterator[None]:
    """Surrounds all the commands of a session whose problem, if one was named, is loaded."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
