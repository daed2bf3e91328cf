"""The command that runs a program in the Merlin Control Language."""

from merlin.shell.call import Call
from merlin.shell.inputs import Input
from merlin.shell.registry import command
from merlin.shell.session import Session


@command(usage="FILE [ARGUMENT ...]", topic="Session")
def runmcl(session: Session, call: Call) -> None:
    """Run a strategy written in the Merlin Control Language."""
    from merlin.mcl import loading, machine
    from merlin.shell.mcl_host import SessionHost

    host = SessionHost(session)
    path = loading.locate(call.path())
    program = loading.load(path, host)
    try:
        # As an input the file is safe from `>`, and `stop` in an executed line ends the session.
        with session.dispatcher.reading(Input(path=path)):
            machine.run(program, host, call.words[1:])
    finally:
        host.restore_panels()
        session.commit()
