"""Keeping each interactive session on disk, so that `--resume` can bring it back.

Every session has a file of its own: one that is opened by mistake after a crash, or in another
terminal, overwrites nothing.
"""

import argparse
import hashlib
import os
import time
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

import platformdirs

from merlin.errors import MerlinError
from merlin.execution.pools.cluster import ClusterPool
from merlin.execution.pools.local import LocalPool
from merlin.reports.lines import Line
from merlin.shell.core.state import Origin, Snapshot
from merlin.shell.output.replies import Grid
from merlin.shell.session import Session
from merlin.shell.storage import saving

_SESSIONS_KEPT = 50


class Autosave:
    """Saves the session after each command, from the first one that changes something."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._path = _folder() / f"{_place()}-{time.time_ns()}-{os.getpid()}.session"
        self._state, self._calls = Snapshot.of(session.state), self._activity()
        self._begun = self._complained = False

    def __call__(self) -> None:
        session = self._session
        state, calls = Snapshot.of(session.state), self._activity()
        if not self._begun and not session.dispatcher.steps:  # there is nothing yet to undo
            return
        if self._begun and not state.differs(self._state) and calls == self._calls:
            return
        try:
            self._save()
        except (MerlinError, OSError) as error:
            if not self._complained:
                session.warn(f"`merlin --resume` will not have this session: {error}")
            self._complained = True
        else:
            self._state, self._calls, self._begun = state, calls, True

    def _activity(self) -> object:
        """What a saved session holds beyond the state."""
        return astuple(self._session.calls), _calling(self._session)

    def _save(self) -> None:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        saving.save(self._session, self._path, _calling(self._session))
        for old in () if self._begun else _kept()[_SESSIONS_KEPT:]:
            old.unlink(missing_ok=True)


def _calling(session: Session) -> dict[str, Any]:
    """How calls are made, by the names of the command line's options."""
    router = session.router
    pool, journal = router.pool, router.journal
    return {
        "workers": pool.width if isinstance(pool, LocalPool) else None,
        "cluster": isinstance(pool, ClusterPool),
        "journal": journal and str(journal.place),
        "timeout": router.timeout,
    }


def listing() -> Grid | str:
    rows = []
    for number, path in enumerate(_kept(), 1):
        origin, title = saving.peek(path)
        rows.append((str(number), _when(path), origin.place if origin else "", title))
    if not rows:
        return "There is no interactive session to resume."
    return Grid(("Session", "Saved", "Problem", "Title"), rows, "><<<")


def _when(path: Path) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(path.stat().st_mtime))


def _chosen(named: Origin | None, number: int | None) -> Path:
    kept = _kept()
    if not kept:
        raise MerlinError("there is no interactive session to resume")
    if number is not None:
        if not 1 <= number <= len(kept):
            raise MerlinError(f"there is no session {number}; `merlin --sessions` lists them")
        return kept[number - 1]
    here = [path for path in kept if path.name.startswith(_place())]
    if named is None:
        return (here or kept)[0]
    files = {
        path: origin.place
        for path in kept
        if (origin := saving.peek(path)[0]) and origin.kind == "file"
    }
    own = [path for path, file in files.items() if file == named.place]
    # A file that is gone may have been renamed here, or moved here with its name.
    moved = [
        path
        for path, file in files.items()
        if not os.path.exists(file) and (path in here or Path(file).name == Path(named.place).name)
    ]
    if not own + moved:
        raise MerlinError(
            f"there is no interactive session of {named.label} to resume; "
            "`merlin --sessions` lists the others, and `--session K` takes one"
        )
    return (own + moved)[0]


def add_calling(session: Session, options: argparse.Namespace) -> None:
    """Give the command line the workers, journal and timeout of the session that it resumes."""
    saved = saving.saved_calling(_chosen(session.state.origin, options.session))
    if saved.pop("cluster", False) and not (options.cluster or options.workers):
        session.warn("the session made its calls on a cluster; --cluster ADDRESS joins one again")
    restored = {name: value for name, value in saved.items() if getattr(options, name) is None}
    vars(options).update(restored)
    if restored:
        words = " ".join(f"--{name} {value}" for name, value in restored.items())
        session.show(Line(f"As before: {words}", "faint"))


def resume(session: Session, number: int | None) -> None:
    """Bring back the last session of the named problem, or else of this folder, or of all.

    A problem that was named on the command line takes the place of the session's own.
    """
    path = _chosen(session.state.origin, number)
    when = _when(path)
    if session.state.origin is not None:
        saving.restore(session, path, keep_problem=True)
    else:
        _restore_with_code(session, path)
    session.commit()
    session.show(Line(f"Resumed the session of {when}.", "faint"))


def _restore_with_code(session: Session, path: Path) -> None:
    try:
        saving.restore(session, path, run_code=True)
    except MerlinError as error:  # The problem has moved or is broken; the point is still wanted.
        saving.restore(session, path)
        session.warn(str(error.__cause__ or error))


def _folder() -> Path:
    return platformdirs.user_state_path("merlin") / "sessions"


def _place() -> str:
    """A short name for the working folder."""
    return hashlib.sha256(os.fsencode(os.getcwd())).hexdigest()[:12]


def _kept() -> list[Path]:
    """The files, the last written first."""
    written = {}
    for path in _folder().glob("*.session"):
        with suppress(OSError):  # another session has just deleted it
            written[path] = path.stat().st_mtime_ns
    return sorted(written, key=written.__getitem__, reverse=True)
