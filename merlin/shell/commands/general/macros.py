"""Commands that make, show, store and edit macros and aliases."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from merlin import files
from merlin.errors import MerlinError, suggestion
from merlin.reports.lines import Line, counted
from merlin.shell import formats
from merlin.shell.language import definitions
from merlin.shell.language.call import Call
from merlin.shell.language.definitions import Macros, check_alias, check_macro
from merlin.shell.language.registry import command
from merlin.shell.output.replies import Grid
from merlin.shell.session import Session

TOPIC = "Macros and aliases"


@command(usage="MACRO", topic=TOPIC)
def macro(session: Session, call: Call) -> None:
    """Record the commands up to `clear` as a macro."""
    name, inputs = check_macro(call.words[0]), session.inputs
    if not inputs:
        raise MerlinError("a macro needs the lines that follow it, up to `clear`")
    display, typed = session.display, inputs[-1].will_ask
    if typed:
        display.tell(Line("Type the commands, with $1, $2 for arguments; `clear` ends.", "faint"))
    body = definitions.read_body(inputs[-1], name, display.error if typed else None)
    session.change(macros={**session.state.macros, name: body})


@command(topic=TOPIC)
def clear(session: Session, call: Call) -> str | None:
    """End the recording of a macro; otherwise do nothing."""
    inputs = session.inputs
    typed = inputs and inputs[-1].interactive
    return "No macro is being recorded; Ctrl-L clears the screen." if typed else None


@command(usage="[MACRO ...]", topic=TOPIC)
def macros(session: Session, call: Call) -> Line:
    """Show the macros."""
    text = definitions.listing(_chosen(session, call.words))
    return Line(text or "There are no macros.", verbatim=True)


@command(usage="MACRO ...", topic=TOPIC)
def unmacro(session: Session, call: Call) -> None:
    """Forget macros."""
    gone = _chosen(session, call.words)
    session.change(macros={k: body for k, body in session.state.macros.items() if k not in gone})


@command(usage="FILE [MACRO ...]", topic=TOPIC)
def msave(session: Session, call: Call) -> str:
    """Write macros to a file."""
    chosen = _chosen(session, call.words[1:])
    if not chosen:
        raise MerlinError("there are no macros to save")
    formats.write(call.path(), "macros", f"\n{definitions.listing(chosen)}\n")
    return f"Saved {counted(len(chosen), 'macro')} in {call.path()}."


@command(usage="FILE", topic=TOPIC)
def mload(session: Session, call: Call) -> str:
    """Read macros from a file."""
    text = files.read_text(call.path(), session.warn)
    formats.check_version(text, call.path())
    found = definitions.parse_macros(text, str(call.path()))
    session.change(macros={**session.state.macros, **found})
    return f"Loaded {counted(len(found), 'macro')}{': ' * bool(found)}{' '.join(found)}"


@command(usage="[MACRO]", topic=TOPIC)
def medit(session: Session, call: Call) -> None:
    """Edit a macro, or all of them, in your editor."""
    known, editor = session.state.macros, _editor(session)
    offered = {name: known.get(name, ()) for name in map(check_macro, call.words)} or known
    handle, name = tempfile.mkstemp(".mer", "macros-")
    os.close(handle)
    path = Path(name)
    path.write_text(definitions.listing(offered) + "\n", "utf-8", "replace")
    try:
        if status := subprocess.run([*editor, name], check=False).returncode:
            raise MerlinError(f"the editor ended with the status {status}")
        edited = definitions.parse_macros(files.read_text(path), name)
    except MerlinError as error:
        raise MerlinError(f"{error}; no macro has changed, and your text is in {path}") from error
    path.unlink()
    session.change(macros={k: body for k, body in known.items() if k not in offered} | edited)


def _editor(session: Session) -> list[str]:
    chosen = os.environ.get("EDITOR") or os.environ.get("VISUAL")
    if not chosen and session.interactive:
        chosen = next(filter(shutil.which, ("nano", "vi", "notepad")), None)
    try:
        words = files.words_of(chosen or "")
    except ValueError:
        words = []
    if not words or not (program := shutil.which(words[0])):
        raise MerlinError(f"set EDITOR to your editor's command; it is {chosen or 'not set'}")
    return [program, *words[1:]]


def _chosen(session: Session, names: Sequence[str]) -> Macros:
    known = session.state.macros
    for name in names:
        if name.lower() not in known:
            raise MerlinError(f"there is no macro {name:.40}{suggestion(name, known)}")
    return {name.lower(): known[name.lower()] for name in names} or known


@command(usage="[ALIAS] [TEXT]", topic=TOPIC)
def alias(session: Session, call: Call) -> Grid | str | None:
    """Give a short name to a command with its input, or show the aliases."""
    aliases = session.state.aliases
    if len(call.words) < 2:
        names = [_known_alias(session, word) for word in call.words] or sorted(aliases)
        rows = [(name, aliases[name]) for name in names]
        return Grid(("Alias", "Stands for"), rows) if rows else "There are no aliases."
    text = call.words[1] if len(call.words) == 2 else call.input.typed(1)
    session.change(aliases={**aliases, check_alias(call.words[0], text): text})
    return None


@command(usage="ALIAS ...", topic=TOPIC)
def unalias(session: Session, call: Call) -> None:
    """Forget aliases."""
    gone = [_known_alias(session, word) for word in call.words]
    session.change(aliases={k: text for k, text in session.state.aliases.items() if k not in gone})


def _known_alias(session: Session, word: str) -> str:
    if word.lower() not in session.state.aliases:
        raise MerlinError(f"there is no alias {word:.40}{suggestion(word, session.state.aliases)}")
    return word.lower()
