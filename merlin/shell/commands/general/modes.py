"""Commands that choose how the shell behaves."""

from merlin.shell import formats
from merlin.shell.core.state import MODES
from merlin.shell.language.call import Call, number
from merlin.shell.language.registry import command
from merlin.shell.output import views
from merlin.shell.output.replies import Grid, formatted
from merlin.shell.session import Session

TOPIC = "Modes"

_SUMMARIES = {
    "fullprint": "Show all output.",
    "halfprint": "Show only warnings and errors.",
    "noprint": "Show nothing.",
    "iaf": "After an error, report it and go on (interactive mode).",
    "batch": "End the session at the first error.",
    "panelon": "At the prompt, show a minimizer's settings before it runs.",
    "paneloff": "At the prompt, run a minimizer without showing its settings.",
    "noback": "Keep no record of the runs' end points.",
    "expert": "Allow every minimizer.",
    "rookie": "Allow only the minimizer auto.",
    "index": "Show the parameters by index and name.",
    "name": "Show the parameters by name alone.",
}


def _declare_switch(mode: str, option: str) -> None:
    def switch(session: Session, call: Call) -> None:
        session.set_mode(mode, option)

    switch.__doc__ = _SUMMARIES[option]
    command(name=option, topic=TOPIC)(switch)


for _mode, _options in MODES.items():
    for _option in _SUMMARIES.keys() & _options:
        _declare_switch(_mode, _option)


@command(usage="[FILE]", topic=TOPIC)
def fullback(session: Session, call: Call) -> None:
    """Keep a record of every run's end point."""
    _back_up(session, call)


@command(usage="[FILE]", topic=TOPIC)
def lastback(session: Session, call: Call) -> None:
    """Keep a record of the latest run's end point only."""
    _back_up(session, call)


def _back_up(session: Session, call: Call) -> None:
    if call.words:
        formats.check_writable(call.path(), "records")
        session.change(backup_file=str(call.path().absolute()))
    session.set_mode("backup", call.name)


@command(usage="VALUE", topic=TOPIC)
def target(session: Session, call: Call) -> None:
    """Stop every minimizer once f is this low."""
    session.change(target=number(call.words[0]))


@command(topic=TOPIC)
def notarget(session: Session, call: Call) -> None:
    """Remove the target."""
    session.change(target=None)


@command(topic=TOPIC)
def modedis(session: Session, call: Call) -> Grid:
    """Show the modes."""
    state = session.state
    rows = [(mode, state.modes[mode], " ".join(options)) for mode, options in MODES.items()]
    aim = "notarget" if state.target is None else formatted(state.target)
    rows.append(("target", aim, "target notarget"))
    if state.backup_file:
        rows.append(("backup file", state.backup_file, "fullback lastback"))
    if state.workspace:
        modes, problem = state.workspace.modes, state.workspace.problem
        jacobian = {"anal": "janal", "numer": "jnumer"}.get(modes.jacobian, "auto")
        is_sos = modes.sos and problem.is_sum_of_squares
        rows += [
            ("gradient", views.gradient_modes(modes), "fast quad numer anal mixed"),
            ("jacobian", jacobian, "janal jnumer"),
            ("function", "sos" if is_sos else "general", "general sos"),
        ]
    return Grid(("Mode", "Now", "Set by"), rows)
