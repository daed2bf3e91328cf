"""Commands that make macros and aliases."""

import re

from merlin.errors import MerlinError
from merlin.shell.call import Call
from merlin.shell.registry import command
from merlin.shell.session import Session

TOPIC = "Macros and aliases"


@command(usage="MACRO", topic=TOPIC)
def macro(session: Session, call: Call) -> None:
    """Record the commands up to `clear` as a macro."""
    name = call.words[0].lower()
    if not re.fullmatch(r"\.[^\W\d][\w-]*", name):
        raise MerlinError(f"a macro's name is a period and a word, like .fit, not {name:.40}")
    source, body = session.dispatcher.inputs[-1], []
    while (statement := source.take(name)) and statement.name.lower() != "clear":
        body += [statement.source] if statement.source else []
    if statement is None:
        raise MerlinError(f"the macro {name} has no `clear` to end it")
    session.change(macros={**session.state.macros, name: tuple(body)})


@command(topic=TOPIC)
def clear(session: Session, call: Call) -> None:
    """End the recording of a macro; otherwise do nothing."""
