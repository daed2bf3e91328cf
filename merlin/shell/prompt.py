"""The interactive prompt."""

from merlin.shell.dispatcher import Leave
from merlin.shell.inputs import Input
from merlin.shell.session import Session


def converse(session: Session) -> int:
    """Take commands from the keyboard until the user ends the session; return the exit status."""
    session.interactive = True
    session.change(modes={**session.state.modes, "errors": "iaf"})
    try:
        session.dispatcher.follow(Input.of_standard_input())
    except Leave as leave:
        return leave.status or 0
    return 0
