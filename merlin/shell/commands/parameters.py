"""Commands that set the parameters' values, names, fix status, margins, steps and domains."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

from merlin import files
from merlin.analysis.steps import search_steps
from merlin.engine.domains import INTEGER, Domain
from merlin.engine.panel import read_number
from merlin.engine.table import Table, listing
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.reports.lines import counted
from merlin.shell.core import annotations
from merlin.shell.language import syntax
from merlin.shell.language.call import Call, number, pairs
from merlin.shell.language.registry import command
from merlin.shell.language.selection import check_name, select, select_one
from merlin.shell.output.replies import Reply, formatted
from merlin.shell.session import Session
from merlin.shell.storage import records

TOPIC = "Parameters"
PAIRS = "PARAMETER VALUE ..."


def _assignments(
    table: Table, words: Sequence[str], finite: bool = True, by_word: bool = False
) -> dict[int, float]:
    if _is_closed(words):
        words = words[:-1]
    if words and (first := read_number(words[0])) is not None and (first < 0 or first % 1):
        raise MerlinError(f"a parameter must come before each value, as in `1 {words[0]:.40}`")
    values = {}
    for key, word in pairs(words):
        value = cache(partial(number, word, finite))  # a word of a choice is no number
        for index in select(table, [key]):
            domain = table.domains[index] if by_word else None
            values[index] = domain.value_of(word) if domain and domain.words else value()
    return values


def _is_closed(words: Sequence[str]) -> bool:
    """In 1987 an index of 0 ended a list of pairs."""
    return len(words) % 2 == 1 and words[-1] == "0" and "=" not in "".join(words)


@command(usage=PAIRS, topic=TOPIC)
def point(session: Session, call: Call) -> None:
    """Set parameters' values."""
    words, values = call.words, _assignments(session.table, call.words, by_word=True)
    # After a bare `point`, a deck may go on for several lines.
    while call.own_line and words and not _is_closed(words) and (line := call.more()):
        words = line.words
        values |= _assignments(session.table, words, by_word=True)
    records.shelve(session, "dispo", [records.current(session, "before point")])
    session.table = session.table.with_values(values)
    _warn_of_ties(session, values)


def _warn_of_ties(session: Session, indices: Iterable[int]) -> None:
    ties = annotations.of(session).ties
    if tied := [name for name in map(session.table.label, indices) if name in ties]:
        session.warn(f"still tied to a formula: {listing(tied)}; `untie` frees a parameter")


@command(usage=PAIRS, topic=TOPIC)
def step(session: Session, call: Call) -> None:
    """Set parameters' search steps."""
    session.table = session.table.with_steps(_assignments(session.table, call.words))


@command(usage="FILE", topic=TOPIC)
def init(session: Session, call: Call) -> None:
    """Read the values of all the parameters from a file of numbers."""
    path, n = call.path(), len(session.table)
    values: list[float] = []
    for line_number, line in enumerate(files.read_text(path).split("\n"), 1):
        try:
            values += [number(word) for found in syntax.parse(line) for word in found.words]
        except MerlinError as error:
            raise MerlinError(f"{path}, line {line_number}: {error}") from error
    if len(values) != n:
        raise MerlinError(f"{path} holds {len(values)} numbers, but there are {n} parameters")
    records.shelve(session, "dispo", [records.current(session, "before init")])
    session.x = values


@command(usage="[PARAMETER NAME ...]", topic=TOPIC)
def godfather(session: Session, call: Call) -> None:
    """Give parameters names."""
    table, words = session.table, call.words
    if not words or (len(words) == 1 and call.own_line and "=" not in words[0]):
        names = _names_in_turn(table, call, list(words))
    else:
        names = {select_one(table, key): name for key, name in pairs(words, "a name")}
    if not names:
        raise MerlinError("godfather needs PARAMETER NAME ...; see `help godfather`")
    named = table.with_names({index: check_name(name) for index, name in names.items()})
    folded = [label.casefold() for label in named.labels]
    uses = Counter(folded)
    for index, name in names.items():
        if name in annotations.of(session).derived:
            raise MerlinError(f"{name} is a derived quantity; `untie {name}` frees the name")
        if uses[folded[index]] > 1:
            raise MerlinError(f"two parameters would be named {name}; letter case is ignored")
    session.table = named


def _names_in_turn(table: Table, call: Call, names: list[str]) -> dict[int, str]:
    """The dialogue of 1987: a name a line, until all have one or a line is blank."""
    while len(names) < len(table):
        answer = call.ask(f"Name of parameter {len(names) + 1}")
        if answer is None or not answer.parts:
            break
        names.append(answer.text())
    return dict(enumerate(names))


@command(usage="[PARAMETER ...]", topic=TOPIC)
def noname(session: Session, call: Call) -> None:
    """Take names away, from every parameter if none is given."""
    chosen = select(session.table, call.words or ["all"])
    session.table = session.table.with_names(dict.fromkeys(chosen, ""))


@command(usage="PARAMETER ...", topic=TOPIC)
def fix(session: Session, call: Call) -> None:
    """Hold parameters at their values."""
    session.table = session.table.with_fixed(select(session.table, call.words))


@command(usage="PARAMETER ...", topic=TOPIC)
def loose(session: Session, call: Call) -> None:
    """Let fixed parameters move again."""
    chosen = select(session.table, call.words)
    session.table = session.table.with_fixed(chosen, False)
    _warn_of_ties(session, chosen)


@command(usage="PARAMETER ...", topic=TOPIC)
def free(session: Session, call: Call) -> None:
    """Let fixed parameters move again; the same as `loose`."""
    loose(session, call)


@command(topic=TOPIC)
def fixall(session: Session, call: Call) -> None:
    """Fix every parameter."""
    session.table = session.table.with_fixed(range(len(session.table)))


@command(topic=TOPIC)
def loosall(session: Session, call: Call) -> None:
    """Let every parameter move."""
    session.table = session.table.with_fixed(range(len(session.table)), False)


@command(usage="PARAMETER ...", topic=TOPIC)
def integer(session: Session, call: Call) -> None:
    """Let parameters take whole numbers only."""
    chosen = select(session.table, call.words)
    session.table = session.table.with_domains(dict.fromkeys(chosen, INTEGER))


@command(usage="PARAMETER VALUE [VALUE ...]", topic=TOPIC)
def choice(session: Session, call: Call) -> None:
    """List the numbers or the words that a parameter may take."""
    table, (key, *words) = session.table, call.words
    chosen, domain = select(table, [key]), Domain.typed(key, words)
    # The old value means nothing among words, unless it stood for one of them.
    kept = {i: word if (word := table.word(i) or "") in words else words[0] for i in chosen}
    session.table = table.with_domains(dict.fromkeys(chosen, domain)).with_values(
        kept if domain.words else {}
    )


@command(usage="PARAMETER ...", topic=TOPIC)
def real(session: Session, call: Call) -> None:
    """Let integers and choices take any value again."""
    session.table = session.table.with_domains(dict.fromkeys(select(session.table, call.words)))


@command(usage=PAIRS, topic=TOPIC)
def lmargin(session: Session, call: Call) -> None:
    """Set lower bounds (left margins)."""
    table = session.table
    session.table = table.with_margins(lower=_assignments(table, call.words, finite=False))


@command(usage=PAIRS, topic=TOPIC)
def rmargin(session: Session, call: Call) -> None:
    """Set upper bounds (right margins)."""
    table = session.table
    session.table = table.with_margins(upper=_assignments(table, call.words, finite=False))


@command(usage="[PARAMETER LEFT RIGHT ...]", topic=TOPIC)
def margin(session: Session, call: Call) -> None:
    """Set the lower and upper bounds of parameters."""
    table, words = session.table, list(call.words)
    if sides := _two_lines(call, "margins, as PARAMETER VALUE ..."):
        left, right = sides
    elif not words or len(words) % 3:
        raise MerlinError(
            f"{call.name} needs a parameter and both bounds, as in `{call.name} 1 0 inf`"
        )
    else:
        left = [word for k, word in enumerate(words) if k % 3 != 2]
        right = [word for k, word in enumerate(words) if k % 3 != 1]
    lower, upper = (_assignments(table, side, finite=False) for side in (left, right))
    session.table = table.with_margins(lower, upper)


@command(usage="PARAMETER LOW HIGH ...", topic=TOPIC)
def bound(session: Session, call: Call) -> None:
    """Set the lower and upper bounds of parameters; the same as `margin`."""
    margin(session, replace(call, own_line=False))


@command(usage="PARAMETER ...", topic=TOPIC)
def ldemargin(session: Session, call: Call) -> None:
    """Remove lower bounds (left margins)."""
    session.table = _without_margins(session.table, call.words, [])


@command(usage="PARAMETER ...", topic=TOPIC)
def rdemargin(session: Session, call: Call) -> None:
    """Remove upper bounds (right margins)."""
    session.table = _without_margins(session.table, [], call.words)


@command(usage="[PARAMETER ...]", topic=TOPIC)
def demargin(session: Session, call: Call) -> None:
    """Remove both bounds of parameters."""
    table = session.table
    left, right = _two_lines(call, "margins to remove") or (call.words, call.words)
    if not left and not right:
        raise MerlinError("demargin needs PARAMETER ...; `demargin all` removes every bound")
    session.table = _without_margins(table, left, right)


def _without_margins(table: Table, left: Sequence[str], right: Sequence[str]) -> Table:
    return table.with_margins(
        dict.fromkeys(select(table, left), -math.inf), dict.fromkeys(select(table, right), math.inf)
    )


def _two_lines(call: Call, subject: str) -> tuple[list[str], list[str]] | None:
    """The dialogue of 1987 after a bare command: a line for the left side, one for the right."""
    if call.words and not call.own_line:
        return None
    left = call.input if call.own_line else call.ask(f"Left {subject}")
    right = None if left is None else call.ask(f"Right {subject}")
    return None if left is None or right is None else (left.words, right.words)


@command(results=["value"], topic=TOPIC)
def stepall(session: Session, call: Call) -> Reply:
    """Choose the parameters' search steps, using the gradient."""
    return _set_steps(session, session.workspace.gradient()[session.table.free])


@command(results=["value"], topic=TOPIC)
def adjust(session: Session, call: Call) -> Reply:
    """Choose the same steps as `stepall`, from values of f alone."""
    return _set_steps(session, None)


def _set_steps(session: Session, gradient: Vector | None) -> Reply:
    workspace, table = session.workspace, session.table
    if not table.free.any():
        raise MerlinError("every parameter is fixed")
    table.require_real("an integer or a choice has no slope to choose a step by")
    before = workspace.defined_value()
    with workspace.exploring() as evaluator:
        steps = search_steps(evaluator, table.values[table.free], before, gradient)
    changes = dict(zip(evaluator.free.tolist(), steps.tolist(), strict=True))
    session.table = table.with_steps(changes)
    if evaluator.best.f < before:
        session.table = session.table.at(evaluator.whole(evaluator.best.x))
        workspace.derived.sample = evaluator.best
    outcome = f"f went from {formatted(before)} to {formatted(session.value)}"
    return Reply(f"Set {counted(len(steps), 'step')}; {outcome}.", value=session.value)
