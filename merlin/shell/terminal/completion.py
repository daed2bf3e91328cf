"""Completion: text in, suggestions out."""

import itertools
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from merlin import files
from merlin.errors import MerlinError
from merlin.objectives.formula.definitions import read_definition
from merlin.objectives.formula.operations import FUNCTIONS
from merlin.shell.core import problems
from merlin.shell.language import selection, syntax
from merlin.shell.language.registry import COMMANDS, Command
from merlin.shell.output import helptext, views
from merlin.shell.output.replies import formatted
from merlin.shell.session import Session
from merlin.shell.storage import records


class Suggestion(NamedTuple):
    """`text` takes the place of the last `replaces` characters."""

    text: str
    replaces: int
    note: str = ""


Offers = Iterable[tuple[str, str]]

_COLUMN_KEYWORDS = ("sigma", "sigma_x", "sigma-x", "range", "exclude", "where", "by", "trials")
_LARGEST_READ = 2_000_000  # bytes; a larger file would keep Tab waiting


def suggestions(session: Session, before_cursor: str) -> list[Suggestion]:
    words, typed, meant = _split(before_cursor.rpartition("\n")[2])
    if before_cursor.lstrip().startswith("!") or (words and words[-1] in (">", ">>")):
        offers = _paths(meant)
    elif words and (names := _formula_names(session, words)) is not None:
        typed = meant = re.split(r"\W", meant)[-1]  # a formula's names need no blank before them
        offers = names
    else:
        offers = _offers(session, words, meant) if words else _first_words(session)
    return [
        Suggestion(re.sub(r"""([\s,;#>\\"'&])""", r"\\\1", text), len(typed), note)
        for text, note in offers
        if text.casefold().startswith(meant.casefold())
    ]


def _split(line: str) -> tuple[list[str], str, str]:
    """The last statement's finished words, and its last word as typed and as meant."""
    words: list[str] = []
    typed = meant = ""
    unclosed = False
    for piece in syntax.pieces(line):
        if piece.kind == "comment":
            return ["#"], "", ""
        if unclosed or piece.kind not in ("gap", "end", "arrow"):
            unclosed |= piece.kind == "unclosed"
            typed, meant = typed + piece.source, meant + piece.text * (piece.kind != "unclosed")
            continue
        words += [meant] * bool(typed) + [piece.source] * (piece.kind == "arrow")
        words, typed, meant = [] if piece.kind == "end" else words, "", ""
    return words, typed, meant


def _formula_names(session: Session, words: list[str]) -> Offers | None:
    """The names that may come next, if a formula or a column's name is being typed."""
    meanings = session.meanings(words[0])
    if len(meanings) != 1 or meanings[0] not in COMMANDS:
        return None
    command = COMMANDS[meanings[0]]
    if command.name == "data" and words[-1].lower() in _COLUMN_KEYWORDS:
        named = itertools.takewhile(lambda word: word.lower() not in command.panel, words[1:])
        return _columns(session, list(named))
    if command.usage.slot(len(words) - 1) != "FORMULA":
        return None
    columns = _columns(session, []) if command.name in ("model", "define") else []
    functions = ((f"{name}(", "function") for name in sorted(FUNCTIONS))
    defined = ((read_definition(text).name, text) for text in session.state.definitions)
    return [*columns, *_parameters(session), *defined, *functions]


def _columns(session: Session, paths: list[str]) -> Offers:
    """Those of the first of these files if it is quick to read, or else of the session's data."""
    from merlin.fitting import reading
    from merlin.fitting.data.choice import naming_for
    from merlin.fitting.spec import FitSpec

    setup, found = session.state.fit, {}
    spec = setup.spec if setup and not paths else FitSpec()
    datasets = setup.datasets if setup and not paths else ()
    with suppress(MerlinError, OSError):
        path = files.user_path(paths[0]) if paths else None
        if path and path.is_file() and path.stat().st_size <= _LARGEST_READ:
            datasets = tuple(reading.datasets_of(spec, [str(path)]))
        for table in (block for dataset in datasets for block in dataset.blocks or [dataset]):
            naming = naming_for(table, [], reading.column_names(spec))
            for k in range(len(table.columns)):
                found[naming.name(k)] = f"column: {naming.label(k)}"
    return [offer for offer in found.items() if offer[0].isidentifier()]


def _first_words(session: Session) -> Offers:
    yield from _commands()
    yield from ((name, f"alias: {text}") for name, text in session.state.aliases.items())
    yield from _macros(session)


def _commands() -> Offers:
    return ((name, COMMANDS[name].summary) for name in COMMANDS)


def _macros(session: Session) -> Offers:
    return ((name, "; ".join(body)) for name, body in session.state.macros.items())


def _offers(session: Session, words: list[str], partial: str) -> Offers:
    if words[0].startswith("."):
        yield from _parameters(session)
        return
    try:
        name = session.dispatcher.resolve(words[0])
        if name not in COMMANDS:
            words = syntax.parse(session.state.aliases[name])[-1].words + words[1:]
            name = session.dispatcher.resolve(words[0])
        command = COMMANDS[name]
    except (MerlinError, IndexError):
        return
    places = range(command.usage.fewest, len(words) - 1)
    first_keyword = next((k for k in places if words[k + 1].lower() in command.panel), places.stop)
    count = int(min(first_keyword, command.usage.most))
    settings = [part for word in words[1 + count :] for part in word.split("=") if part]
    if command.name == "point" and count % 2:
        yield from _choices(session, words[-1])
    if not settings:
        yield from _for_slot(session, command.usage.slot(count), words, partial)
    if count >= command.usage.fewest:
        yield from _for_panel(session, command, settings)


def _for_slot(session: Session, slot: str | None, words: list[str], partial: str) -> Offers:
    match slot:
        case "FILE" | "FOLDER":
            return _paths(partial)
        case "RECORDS":
            shelves = [item for item in records.SHELVES.items() if item[0] in session.state.shelves]
            return [*shelves, *_paths(partial)]
        case "PARAMETER":
            return [*_parameters(session), *((group, "") for group in selection.GROUPS)]
        case "COMMAND":
            return [*_commands(), *((name, "topic") for name in helptext.topics())]
        case "MINIMIZER":
            return [offer for offer in _commands() if COMMANDS[offer[0]].minimizer]
        case "MACRO":
            return _macros(session)
        case "ALIAS":
            return session.state.aliases.items()
        case "MODE":
            return [(mode, "") for mode in problems.GRADIENT_MODES]
        case "KEYWORD" if words[-1] in COMMANDS:
            return _for_panel(session, COMMANDS[words[-1]], [])
    return []


def _for_panel(session: Session, command: Command, given: list[str]) -> Offers:
    values = session.panel(command.name)
    if len(given) % 2 == 0:
        for entry in command.panel:
            if entry.keyword not in given[::2]:
                now = views.setting(entry, values[entry.keyword])
                yield entry.keyword, f"= {now:<6} {entry.description}"
        return
    with suppress(MerlinError):
        entry = command.panel.entry(given[-1])
        now = views.setting(entry, values[entry.keyword])
        yield from ((text, "now" * (text == now)) for text in entry.choices or [now])


def _parameters(session: Session) -> Offers:
    if session.state.workspace is None:
        return []
    table = session.table
    return (
        (label, f"= {table.word(i) or formatted(table.values[i], 8)}")
        for i, label in enumerate(table.labels)
    )


def _choices(session: Session, word: str) -> Offers:
    with suppress(MerlinError):
        if domain := session.table.domains[selection.select_one(session.table, word)]:
            yield from ((text, "") for text in domain.words or map(formatted, domain.values))


def _paths(partial: str) -> Offers:
    folder, start = os.path.split(partial)
    with suppress(OSError, ValueError), os.scandir(os.path.expanduser(folder) or ".") as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            if start.startswith(".") or not entry.name.startswith("."):
                yield partial.removesuffix(start) + entry.name + "/" * entry.is_dir(), ""
