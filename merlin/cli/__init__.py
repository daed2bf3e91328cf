"""The command line."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from merlin import startup
from merlin.cli import streams
from merlin.errors import MerlinError

_SUBCOMMANDS = ("ask", "data", "fit", "mcl")  # each is a module here, with main(argv) -> status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    name = arguments.pop(0) if _has_subcommand(arguments) else "shell"
    streams.make_safe()
    try:
        status: int = startup.load(f"merlin.cli.{name}").main(arguments)
        streams.require_written()
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        known = isinstance(error, MerlinError | OSError)
        if not known and os.environ.get("MERLIN_DEBUG"):
            raise
        from merlin.shell.output.display import Display

        fault = f"a fault in MERLIN ({error!r}); set MERLIN_DEBUG=1 to see where"
        Display().error(str(error) if known else fault)
        return 1
    return status


def _has_subcommand(arguments: Sequence[str]) -> bool:
    """`merlin data`, with no file to describe, runs a command file of that name. So does `ask`."""
    if arguments[:1] in (["ask"], ["data"]) and os.path.isfile(arguments[0]):
        return bool(import_module(f"merlin.cli.{arguments[0]}").accepts(arguments[1:]))
    return bool(arguments) and arguments[0] in _SUBCOMMANDS
