"""Commands on how calls are made: by which program, on which workers, and which have failed."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from merlin import files
from merlin.engine.accuracy import ACCURACY_KEYS
from merlin.engine.table import Table, listing
from merlin.errors import MerlinError
from merlin.execution.pools.base import MOST_WORKERS
from merlin.execution.workers import limit_calls, pool_for
from merlin.objectives.external import load as external
from merlin.reports.lines import Line, counted
from merlin.shell.core import problems
from merlin.shell.core.context import Context
from merlin.shell.core.state import Origin
from merlin.shell.language.call import Call, integer, number
from merlin.shell.language.registry import command
from merlin.shell.output.replies import Grid, Reply, formatted
from merlin.shell.session import Session

TOPIC = "Programs and workers"
_FAILURES_LISTED = 10


@command(usage="PROGRAM [ARGUMENT ...]", panel="program", topic=TOPIC)
def program(session: Session, call: Call) -> None:
    """Take the objective from a program, which is run once for each point."""
    words = external.split(call.words[0]) if len(call.words) == 1 else list(call.words)
    table = _table_to_keep(session, call)
    if passed := [
        key for key in ACCURACY_KEYS for word in call.words[1:] if word.partition("=")[0] == key
    ]:
        session.warn(f"{passed[0]} is passed to the program; to tell MERLIN, quote the command")
    details = {
        "words": words,
        "settings": dict(call.settings),
        "folder": str(Path.cwd()),
        "names": list(table.labels) if table else [],
    }
    _install(session, details, len(table) if table else call["n"], call["m"])
    if table:
        session.table = table


def _table_to_keep(session: Session, call: Call) -> Table | None:
    """The parameters stay as they are, unless the program is for another set of them."""
    if session.state.workspace is None or call["n"] not in (None, len(session.table)):
        return None
    if call["template"] and not external.is_for(files.user_path(call["template"]), session.table):
        return None
    return session.table


@problems.builder("program", runs_code=True)
def _program_again(session: Context, details: Mapping[str, Any]) -> None:
    _install(session, details, details.get("n"), details.get("m"))


def _install(session: Context, details: Mapping[str, Any], n: int | None, m: int | None) -> None:
    words, folder = details["words"], Path(details["folder"])
    draft = external.load(words, details["settings"], folder, details["names"])
    problems.install_draft(session, draft, Origin("program", shlex.join(words), details), n, m)


@command(usage="[N] [timeout] [SECONDS]", results=["workers"], topic=TOPIC)
def workers(session: Session, call: Call) -> Reply:
    """Make independent calls at once, on N processes; or say who makes the calls."""
    router, words = session.router, [word.lower() for word in call.words]
    count, timeout = None, router.timeout
    if len(words) % 2:
        word = words.pop(0)
        count = -1 if word in ("all", "-1") else integer(word, "workers", 1, MOST_WORKERS)
    if words and (words[0] != "timeout" or (timeout := number(words[1])) < 0):
        raise MerlinError("give `workers N`, `workers timeout SECONDS` (0 for none), or both")
    if count is not None:
        router.use(pool_for(count))
    limit_calls(router, timeout or None)
    said = f"Calls are made by {router.pool}" if router.pool else "Calls are made one at a time"
    limit = f", for {router.timeout:g} s at most" if router.timeout else ""
    return Reply(f"{said}{limit}.", workers=router.pool.width if router.pool else 1)


@command(usage="[FILE]", results=["replayed"], topic=TOPIC)
def journal(session: Session, call: Call) -> Reply:
    """Record each call in a file, and replay those that it holds; `journal off` ends that."""
    router = session.router
    if call.words and call.words[0].lower() == "off":
        router.close_journal()
    elif call.words:
        session.open_journal(call.words[0])
    if router.journal is None:
        return Reply("No journal is kept.", replayed=0)
    count = router.journal.replayed
    so_far = f"; {counted(count, 'call')} came from it" if count else ""
    return Reply(f"Calls are recorded in {router.journal.path}{so_far}.", replayed=count)


@command(usage="[K]", results=["count"], topic=TOPIC)
def failures(session: Session, call: Call) -> Reply:
    """List the calls that failed, with the error output of the latest or of number K."""
    log = session.failures
    if not log.count and not call.words:
        return Reply("No call has failed.", count=0)
    if not log.count:
        raise MerlinError("no call has failed")
    first = log.latest[0].number
    wanted = integer(call.words[0], "K", first, log.count) if call.words else log.count
    chosen = log.latest[wanted - first]
    listed = [chosen] if call.words else list(log.latest)[-_FAILURES_LISTED:]
    rows = [(str(failed.number), failed.failure.reason) for failed in listed]
    point = listing([formatted(value) for value in chosen.x[:1000]], most=8)
    return Reply(
        f"{counted(log.count, 'call')} failed" + (f"; all are in {log.path}" if log.path else "."),
        Grid((), rows, "><"),
        Line(f"Number {wanted} was at {point}", "heading"),
        Line(chosen.failure.output.rstrip() or "It wrote nothing.", verbatim=True),
        count=log.count,
    )
