"""The exceptions that MERLIN raises and understands."""

import difflib
import traceback
from collections.abc import Collection, Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parent


class MerlinError(Exception):
    """A request that cannot be met. The message names the cause and is fit to show a user."""


class Undefined(Exception):
    """Raise this in an objective to say that it has no value at this point."""


class UserCodeError(MerlinError):
    """The user's own code raised `error`. The message holds their traceback and none of ours."""

    def __init__(self, where: str, error: BaseException, trace: str | None = None) -> None:
        self.where, self.error = where, error
        self.trace = _user_traceback(error) if trace is None else trace
        super().__init__(f"{where} raised an exception:\n{self.trace}")

    def __reduce__(self) -> tuple[type, tuple[str, BaseException, str]]:
        # A traceback does not survive the journey from a worker; its text does.
        return type(self), (self.where, self.error, self.trace)


def _user_traceback(error: BaseException) -> str:
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [f for f in report.stack if not Path(f.filename).is_relative_to(_PACKAGE)]
    return "".join(report.format()).rstrip()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The tail of an error message, "; did you mean ...?", or nothing if no choice is close."""
    spellings = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:100], spellings, n=1)
    return f"; did you mean {spellings[close[0]]}?" if close else ""


def require_among(names: Iterable[object], known: Collection[str], refusal: str) -> None:
    """Refuse the first name that is not known: "`refusal` NAME; did you mean ...?"."""
    for name in names:
        if name not in known:
            listed = ", ".join([*known][:12]) + ", ..." * (len(known) > 12)
            hint = suggestion(str(name), known) or f"; choose from {listed}" * bool(known)
            raise MerlinError(f"{refusal} {name!s:.60}{hint}")
