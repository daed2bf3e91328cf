"""Commands that choose how derivatives are found, and whether f is seen as a sum of squares."""

from dataclasses import replace
from typing import Any

from merlin.errors import MerlinError
from merlin.shell.call import Call, choice, pairs
from merlin.shell.problems import GRADIENT_MODES
from merlin.shell.registry import command
from merlin.shell.selection import select
from merlin.shell.session import Session

TOPIC = "Derivatives"


def _set(session: Session, **modes: Any) -> None:
    session.workspace.modes = replace(session.workspace.modes, **modes)


@command(topic=TOPIC)
def fast(session: Session, call: Call) -> None:
    """Find the gradient by forward differences."""
    _set(session, gradient="fast")


@command(topic=TOPIC)
def quad(session: Session, call: Call) -> None:
    """Find the gradient by central differences of two points."""
    _set(session, gradient="quad")


@command(topic=TOPIC)
def numer(session: Session, call: Call) -> None:
    """Find the gradient by central differences of six points."""
    _set(session, gradient="numer")


@command(topic=TOPIC)
def anal(session: Session, call: Call) -> None:
    """Take the gradient from the problem's own routine."""
    _set(session, gradient="anal")


@command(usage="PARAMETER MODE ...", topic=TOPIC)
def mixed(session: Session, call: Call) -> None:
    """Choose the gradient mode of each parameter."""
    table, current = session.table, session.workspace.modes.gradient
    modes: list[str] = [current] * len(table) if isinstance(current, str) else list(current)
    for key, word in pairs(call.words, "a mode"):
        mode = choice(word, GRADIENT_MODES)
        for index in select(table, [key]):
            modes[index] = mode
    _set(session, gradient=modes[0] if len(set(modes)) == 1 else tuple(modes))


@command(topic=TOPIC)
def janal(session: Session, call: Call) -> None:
    """Take the Jacobian from the problem's own routine."""
    _set(session, jacobian="anal")


@command(topic=TOPIC)
def jnumer(session: Session, call: Call) -> None:
    """Find the Jacobian by differences."""
    if session.workspace.problem.residuals is None:
        raise MerlinError("the problem has no residuals, and so no Jacobian")
    _set(session, jacobian="numer")


@command(topic=TOPIC)
def general(session: Session, call: Call) -> None:
    """Treat f as a general function, even if it is a sum of squares."""
    _set(session, sos=False)


@command(topic=TOPIC)
def sos(session: Session, call: Call) -> None:
    """Treat f as a sum of squares."""
    if not session.workspace.problem.is_sum_of_squares:
        raise MerlinError("the problem has no residuals, so it is not a sum of squares")
    _set(session, sos=True)
