"""Commands that describe MERLIN itself: help, lists, limits and plug-ins."""

import sys
from collections import defaultdict

from merlin import extensions
from merlin.errors import MerlinError, suggestion
from merlin.reports.lines import Line
from merlin.shell import dispatcher
from merlin.shell.core import problems
from merlin.shell.language import hints, syntax
from merlin.shell.language.call import Call, choice, full_keyword, integer
from merlin.shell.language.registry import COMMANDS, command
from merlin.shell.output import helptext, views
from merlin.shell.output.replies import Grid, Reply
from merlin.shell.session import Session
from merlin.shell.storage import config, plugins

TOPIC = "Information"


@command(name="help", usage="[COMMAND] [KEYWORD]", topic=TOPIC)
def help_(session: Session, call: Call) -> Reply:
    """Explain a command, one of its panel's keywords, or a topic."""
    topics = helptext.topics()
    word = call.words[0].lower() if call.words else "overview"
    if word in topics:
        more = [f"Topics: {', '.join(topics)}."] * (not call.words)
        parts: list[object] = [
            *helptext.blocks(helptext.page(word) or ""),
            *helptext.commands_under(word),
        ]
        return Reply(*helptext.spaced([*parts, *more]))
    if word in session.state.macros:
        return Reply(*session.state.macros[word])
    others = [*helptext.commands_under(word), *helptext.about_keyword(word)]
    if others and len(session.meanings(word)) != 1:
        return Reply(*helptext.spaced(others))
    if not session.meanings(word):
        hint = hints.foreign(word) or suggestion(word, [*COMMANDS, *topics])
        raise MerlinError(f"there is no help on {word:.40}{hint}")
    name = session.dispatcher.resolve(word)
    if name in session.state.aliases:
        return Reply(f"{name} is an alias for: {session.state.aliases[name]}")
    found, values = COMMANDS[name], session.panel(name)
    if len(call.words) == 1:
        return Reply(*helptext.about(found, values))
    entry = found.panel.entry(full_keyword(found.panel, call.words[1]))
    return Reply(*helptext.about_entry(found, entry, values[entry.keyword]))


@command(name="list", usage="[WORD]", topic=TOPIC)
def list_(session: Session, call: Call) -> Grid | str:
    """List the commands, or those that mention a word."""
    commands = [COMMANDS[name] for name in COMMANDS]
    if call.words:
        word = call.words[0].lower()
        found = [c for c in commands if word in f"{c.name} {c.summary} {c.topic}".lower()]
        rows = [(c.name, c.summary) for c in found]
        return Grid((), rows) if rows else f"No command mentions {word}."
    by_topic = defaultdict(list)
    for each in commands:
        by_topic[each.topic].append(each.name)
    return Grid(
        (), [(Line(topic, "heading"), " ".join(names)) for topic, names in sorted(by_topic.items())]
    )


@command(usage="COMMAND [reset]", topic=TOPIC)
def panel(session: Session, call: Call) -> Grid:
    """Show a command's panel without running it, or reset it."""
    found = COMMANDS[session.dispatcher.resolve(call.words[0])]
    if not found.panel.entries:
        raise MerlinError(f"{found.name} has no panel")
    if call.words[1:] and choice(call.words[1], ["reset"]):
        configured = session.configured_panels.get(found.name, {})
        session.change(panels={**session.state.panels, found.name: configured})
    return views.panel(found.panel, session.panel(found.name))


@command(usage="[COUNT]", topic=TOPIC)
def history(session: Session, call: Call) -> Line:
    """Show the commands given so far, or the last few."""
    lines = list(enumerate(session.dispatcher.history, 1))
    count = integer(call.words[0], "the count", 1, 10**9) if call.words else len(lines)
    shown = "\n".join(f"{number:4}  {line}" for number, line in lines[-count:])
    return Line(shown or "There are no commands yet.", verbatim=True)


@command(topic=TOPIC)
def limits(session: Session, call: Call) -> Grid:
    """Show MERLIN's size limits, and where its configuration and history are."""
    rows = [
        ("Precision", f"double; epsilon {sys.float_info.epsilon:.3g}"),
        ("Largest number", f"{sys.float_info.max:.3g}"),
        ("Parameters", f"{problems.MOST_PARAMETERS:,}, if memory allows"),
        ("Squared terms", f"{problems.MOST_TERMS:,}, if memory allows"),
        ("Characters in a line", f"{syntax.LONGEST_LINE:,}"),
        ("Nested commands", str(dispatcher.DEEPEST_NESTING)),
        ("Steps of undo", str(dispatcher.UNDO_STEPS)),
        ("Configuration", str(config.user_file())),
        ("History", str(config.history_file())),
    ]
    return Grid((), rows)


@command(usage="FILE", results=["success"], topic="Session")
def plugin(session: Session, call: Call) -> Reply:
    """Load commands and minimizers from a Python file."""
    added = plugins.load_file(session, call.path())
    if added is None:
        return Reply(success=False)
    return Reply(f"{call.path()} adds {', '.join(added) or 'no command'}.", success=True)


@command(topic=TOPIC)
def introduce(session: Session, call: Call) -> Grid | str:
    """List the commands that plug-ins have added."""
    rows = [
        (name, COMMANDS[name].summary, extensions.SOURCES.get(name, "Python"))
        for name in COMMANDS
        if COMMANDS[name].is_plugin
    ]
    return Grid(("Command", "Purpose", "From"), rows) if rows else "No plug-in is loaded."
