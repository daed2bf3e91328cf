"""Noticing that a problem's files, folder or variables have changed since f was computed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from merlin.engine.evaluator import Derived
from merlin.execution.pools.serialization import fingerprint
from merlin.files import Stamp, stamp_of
from merlin.shell.core.context import Context


class Freshness:
    def __init__(self, session: Context) -> None:
        self._session = session
        self._hinted: set[tuple[Path, Stamp]] = set()
        self._fingerprint: bytes | None = None
        self._inside = False
        session.after_command.append(self._hint_at_edits)

    def _hint_at_edits(self) -> None:
        sources = self._session.state.sources
        edited = {(path, now) for path in sources if (now := stamp_of(path)) != sources[path]}
        if new := sorted(path.name for path, _ in edited - self._hinted):
            self._session.warn(
                f"{', '.join(new[:3])} changed after the problem was loaded; "
                "the old code runs until you give `reload`"
            )
        self._hinted = edited

    def note_new_folder(self) -> None:
        """The user's code may open files by relative names, so f must be computed anew."""
        self._session.router.refresh()
        workspace, origin = self._session.state.workspace, self._session.state.origin
        ignores_folder = origin and origin.kind in ("function", "equations", "fit", "program")
        if workspace and not ignores_folder:
            workspace.derived = Derived(curvature=workspace.derived.curvature)

    @contextmanager
    def called_from_python(self) -> Iterator[None]:
        """Since it last called us, a script may have changed the variables that f reads."""
        if self._inside or self._session.inputs:
            yield
            return
        self._session.router.refresh()
        if self._fingerprint is not None and self._fingerprint != self._current():
            self._session.workspace.derived = Derived()
        self._inside = True
        try:
            yield
        finally:
            self._inside, self._fingerprint = False, self._current()

    def _current(self) -> bytes | None:
        """Only a function that the script gave us shares the script's variables."""
        workspace, origin = self._session.state.workspace, self._session.state.origin
        return fingerprint(workspace.problem) if workspace and not origin else None
