"""The options that say how calls are carried out, and what survives a crash."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from merlin import files
from merlin.cli.signals import terminable
from merlin.execution.crew import MOST_WORKERS
from merlin.execution.dispatcher import crew_for
from merlin.execution.journal import Journal
from merlin.shell.replies import Text, counted
from merlin.shell.session import Session

_INTERRUPTED = 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this module's options to the shell's parser."""
    either = parser.add_mutually_exclusive_group().add_argument
    either("--workers", type=_count, metavar="N", help="make calls on N processes, or on `all`")
    either("--cluster", metavar="ADDRESS", help="make calls on this Dask scheduler's workers")
    add = parser.add_argument
    add("--journal", metavar="FILE", help="record each call, and replay those recorded before")
    add("--resume", action="store_true", help="bring back the last interactive session")


def _count(word: str) -> int:
    if word.lower() in ("all", "-1"):
        return -1
    if not (word.isascii() and word.isdigit() and 1 <= int(word) <= MOST_WORKERS):
        raise argparse.ArgumentTypeError(f"must be from 1 to {MOST_WORKERS} or all, not {word}")
    return int(word)


@contextmanager
def applied(session: Session, options: argparse.Namespace) -> Iterator[None]:
    """Surrounds all the commands of a session whose problem, if one was named, is loaded."""
    dispatcher = session.calling.dispatcher
    with terminable(lambda: setattr(session, "exit_status", _INTERRUPTED)):
        if options.journal is not None:
            _open_journal(session, options.journal)
        if options.cluster is not None:
            from merlin.execution.cluster import ClusterCrew

            dispatcher.employ(ClusterCrew(options.cluster, session.warn))
        elif options.workers:
            dispatcher.employ(crew_for(options.workers))
        yield


def _open_journal(session: Session, name: str) -> None:
    journal = session.calling.dispatcher.journal = Journal(files.user_path(name))
    if journal.damaged:
        session.warn(f"{name} has {counted(journal.damaged, 'damaged record')}, to be made again")
    if journal.held:
        session.show(Text(f"{name} holds {counted(journal.held, 'call')} to replay.", "faint"))
