"""The options that say how calls are carried out, and what survives a crash."""

import argparse
import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from merlin.cli import resume
from merlin.cli.signals import terminable
from merlin.execution.pools.base import MOST_WORKERS
from merlin.execution.pools.cluster import ClusterPool
from merlin.execution.workers import limit_calls, pool_for
from merlin.shell.output import views
from merlin.shell.output.replies import formatted
from merlin.shell.session import Session

_INTERRUPTED = 130
_ROWS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this module's options to the shell's parser."""
    either = parser.add_mutually_exclusive_group().add_argument
    either("--workers", type=_count, metavar="N", help="make calls on N processes, or on `all`")
    either("--cluster", metavar="ADDRESS", help="make calls on this Dask scheduler's workers")
    add = parser.add_argument
    add("--journal", metavar="FILE", help="record each call, and replay those recorded before")
    add("--timeout", type=_seconds, metavar="S", help="fail a call that takes more seconds")
    add("--resume", action="store_true", help="bring back the last interactive session")
    add("--sessions", action="store_true", help="list the sessions to resume, and exit")
    add("--session", type=int, metavar="K", help="resume number K of that list")


def _count(word: str) -> int:
    if word.lower() in ("all", "-1"):
        return -1
    if not (word.isascii() and word.isdigit() and 1 <= int(word) <= MOST_WORKERS):
        raise argparse.ArgumentTypeError(f"must be from 1 to {MOST_WORKERS} or all, not {word}")
    return int(word)


def _seconds(word: str) -> float:
    with suppress(ValueError):
        if 0 < float(word) < math.inf:
            return float(word)
    raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {word}")


@contextmanager
def applied(session: Session, options: argparse.Namespace) -> Iterator[None]:
    """Surrounds all the commands of a session whose problem, if one was named, is loaded."""
    router = session.router
    with terminable(lambda: setattr(session, "exit_status", _INTERRUPTED), router.note_interrupt):
        _prepare(session, options)
        counts = deque([session.calls.function], maxlen=2)  # before and after the last command
        session.after_command.append(lambda: counts.append(session.calls.function))
        try:
            yield
        except KeyboardInterrupt:
            if session.results and not options.json:
                _show_point(session)
            raise
        except Exception:
            if counts[0] != session.calls.function and not options.json:
                _show_point(session, with_value=True)
            raise


def _prepare(session: Session, options: argparse.Namespace) -> None:
    router, resumes = session.router, options.resume or options.session is not None
    if resumes:
        resume.add_calling(session, options)
    if options.journal is not None:
        session.open_journal(options.journal)
    if options.cluster is not None:
        router.use(ClusterPool.at(options.cluster, session.warn))
    elif options.workers:
        router.use(pool_for(options.workers))
    limit_calls(router, options.timeout)
    if resumes:
        resume.resume(session, options.session)
    if options.interactive:
        session.after_command.append(resume.Autosave(session))


def _show_point(session: Session, with_value: bool = False) -> None:
    """A batch that is cut short never reaches the commands that would have shown its work."""
    workspace = session.state.workspace
    sample = workspace and workspace.derived.sample
    if workspace is None or (with_value and not (sample and sample.f < math.inf)):
        return
    with suppress(OSError):  # after SIGHUP there may be no terminal
        if with_value and sample:
            session.show(
                f"Stopped by an error. The lowest point so far has f = {formatted(sample.f)}"
            )
        session.show(views.parameters(session.table, range(min(len(session.table), _ROWS))))
