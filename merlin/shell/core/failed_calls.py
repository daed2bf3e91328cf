"""Who makes a session's calls to f, and how its user hears of those that fail."""

from merlin import files
from merlin.execution.call_router import CallRouter
from merlin.execution.failure_log import FailureLog
from merlin.execution.failures import Failure
from merlin.numerics.arrays import Vector
from merlin.reports.lines import Line, counted
from merlin.shell.core.context import Context


class FailureReporter:
    """A command's first failed call is reported at once, and their number when it ends."""

    def __init__(self, session: Context) -> None:
        self._session = session
        self._reported = 0
        self.failures = FailureLog()
        self.router = CallRouter(self._hear, session.warn)
        session.runner = self.router
        session.after_command.append(self._sum_up)
        session.on_close.append(self.router.close)

    def open_journal(self, name: str) -> None:
        journal = self.router.open_journal(files.user_path(name))
        if journal.held:
            held = counted(journal.held, "call")
            self._session.show(Line(f"{name} holds {held} to replay.", "faint"))

    def _hear(self, x: Vector, failure: Failure) -> None:
        if self.failures.add(x, failure).number == self._reported + 1:
            self._session.warn(f"a call failed and counts as undefined: {failure.brief}")

    def _sum_up(self) -> None:
        count, self._reported = self.failures.count - self._reported, self.failures.count
        if count:
            kept = f", and so does {self.failures.path}" if self.failures.path else ""
            self._session.warn(f"{counted(count, 'call')} failed; `failures` says why{kept}")
