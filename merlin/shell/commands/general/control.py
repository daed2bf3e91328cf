"""Commands that steer the session itself: its problem, its input and output, and its end."""

import os
from pathlib import Path

from merlin import files
from merlin.reports.lines import Line
from merlin.shell.core import problems
from merlin.shell.dispatcher import Leave
from merlin.shell.language.call import Call, choice, integer
from merlin.shell.language.inputs import Input
from merlin.shell.language.registry import command
from merlin.shell.output.display import Diversion
from merlin.shell.output.replies import Reply
from merlin.shell.session import Session

TOPIC = "Session"


@command(usage="FILE [N] [M]", topic=TOPIC)
def load(session: Session, call: Call) -> str:
    """Load a problem from a file."""
    n = integer(call.words[1], "N", 1, problems.MOST_PARAMETERS) if call.words[1:] else None
    m = integer(call.words[2], "M", 0, problems.MOST_TERMS) if call.words[2:] else None
    problems.load(session, call.path(), n, m)
    return f"Loaded {problems.description(session)}."


@command(topic=TOPIC)
def reload(session: Session, call: Call) -> str:
    """Read the problem again after an edit, and keep the parameter table."""
    problems.reload(session)
    return f"Reloaded {problems.description(session)}."


@command(usage="[TEXT]", topic=TOPIC)
def title(session: Session, call: Call) -> str | None:
    """Set the session's title, or show it."""
    if not call.words:
        return session.state.title or "There is no title."
    session.change(title=call.text)
    return None


@command(topic=TOPIC)
def reset(session: Session, call: Call) -> None:
    """Restart the count of calls that `shortdis` shows as `Since reset`."""
    session.workspace.reset_calls()


@command(topic=TOPIC)
def undo(session: Session, call: Call) -> str:
    """Take back the last command that changed anything."""
    return f"Undid: {session.dispatcher.undo():.200}"


@command(topic=TOPIC)
def redo(session: Session, call: Call) -> str:
    """Bring back what `undo` has just taken back."""
    return f"Redid: {session.dispatcher.redo():.200}"


@command(usage="[FOLDER]", results=["folder"], topic=TOPIC)
def cd(session: Session, call: Call) -> Reply:
    """Change the working folder; without a name, go to the home folder."""
    folder = call.path() if call.words else Path.home()
    with files.reporting("enter", folder):
        os.chdir(folder)
    session.freshness.note_new_folder()
    return pwd(session, call)


@command(results=["folder"], topic=TOPIC)
def pwd(session: Session, call: Call) -> Reply:
    """Show the working folder."""
    return Reply(Line(os.getcwd(), verbatim=True), folder=os.getcwd())


@command(usage="[TEXT]", topic=TOPIC)
def echo(session: Session, call: Call) -> Line:
    """Write a line of text."""
    return Line(call.text, verbatim=True)


@command(usage="FILE", topic=TOPIC)
def source(session: Session, call: Call) -> Reply:
    """Carry out the commands in a file."""
    session.dispatcher.follow(Input.of_file(call.path()))
    return Reply()


@command(usage="FILE [append]", topic=TOPIC)
def hideout(session: Session, call: Call) -> None:
    """Send the output to a file until `reveal`."""
    append = bool(call.words[1:] and choice(call.words[1], ["append"]))
    session.protect(call.path())
    diversion = Diversion(call.path(), append)
    diversion.write("")
    reveal(session, call)
    session.display.hideout = diversion


@command(topic=TOPIC)
def reveal(session: Session, call: Call) -> None:
    """Bring the output back from `hideout`."""
    diversion, session.display.hideout = session.display.hideout, None
    if diversion:
        diversion.close()


@command(topic=TOPIC)
def stop(session: Session, call: Call) -> None:
    """End the session."""
    raise Leave(0)


@command(name="quit", usage="[N]", topic=TOPIC)
def quit_(session: Session, call: Call) -> None:
    """End the session with the exit status N."""
    raise Leave(integer(call.words[0], "the exit status", 0, 255) if call.words else 0)


@command(name="return", topic=TOPIC)
def return_(session: Session, call: Call) -> None:
    """Leave the running macro or command file; outside those, end the session."""
    raise Leave(None)


@command(usage="FILE [ARGUMENT ...]", topic=TOPIC)
def runmcl(session: Session, call: Call) -> None:
    """Run a strategy written in the Merlin Control Language."""
    from merlin.mcl import loading, machine
    from merlin.shell.mcl_host import SessionHost

    host = SessionHost(session)
    path = loading.locate(call.path())
    program = loading.load(path, host)
    try:
        # As an input the file is safe from `>`, and `stop` in an executed line ends the session.
        with session.dispatcher.reading(Input(path=path.absolute())):
            machine.run(program, host, call.words[1:])
    finally:
        host.restore_panels()
        session.commit()
