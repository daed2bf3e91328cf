"""`--json`: one object on standard output, and nothing else."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from merlin import system
from merlin.reports.report import json_ready


@contextmanager
def json_only(wanted: bool = True) -> Iterator[dict[str, Any]]:
    """Send all other output to standard error; at the end, print the dictionary that was filled.

    The file descriptor moves too, since compiled code and child processes write straight to it.
    If the work fails, the object has an `error`.
    """
    report: dict[str, Any] = {}
    if not wanted:
        yield report
        return
    sys.stdout.flush()
    real = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield report
    except (Exception, KeyboardInterrupt) as error:
        report["error"] = str(error) or "interrupted"
        raise
    finally:
        _flush_everything()
        os.dup2(real, 1)
        os.close(real)
        print(json.dumps(json_ready(report), indent=2, allow_nan=False), flush=True)


def _flush_everything() -> None:
    """What C has buffered would otherwise come out at exit, after the object."""
    sys.stdout.flush()
    for runtime in system.c_runtimes():
        runtime.fflush(None)
