"""`merlin ask STUDY.csv`: add the next experiments to a table that the user fills in."""

import argparse
import math
from collections.abc import Iterator, Sequence

import numpy as np

from merlin import files
from merlin.cli.study_table import StudyTable, place_of
from merlin.engine.accuracy import StatedAccuracy
from merlin.engine.domains import Domain
from merlin.engine.table import Table, listing
from merlin.errors import MerlinError
from merlin.minimizers.strategies.global_search.proposer import MOST_IN_A_BATCH, Proposer
from merlin.numerics.arrays import Matrix, Vector
from merlin.reports.lines import printable

_FAILED = ("failed", "fail", "nan")


def main(argv: Sequence[str]) -> int:
    options = _parser().parse_intermixed_args(argv)
    if not (0 <= options.batch <= MOST_IN_A_BATCH and options.seed >= 0):
        raise MerlinError(f"--batch must be from 0 to {MOST_IN_A_BATCH}, and --seed at least 0")
    table, goal = _parameters(options), options.maximize or options.minimize or ""
    if place_of(goal, table.labels):
        raise MerlinError(f"{goal} cannot be both the result and a parameter")
    study = StudyTable(files.user_path(options.study), [*table.labels, goal], options.decimal)
    sign = -1 if options.maximize else 1
    x, results = _experiments(study, table)
    waiting = np.isnan(results)
    f = np.where(np.isinf(results), math.inf, sign * results)[~waiting]
    proposer = Proposer.of(table, StatedAccuracy.read(options.noise), options.seed, by_hand=True)
    best = proposer.best(x[~waiting], f)
    points = proposer.propose(x[~waiting], f, x[waiting], options.batch)
    if len(points):
        study.append(_values(table, point) for point in points)
    lines = [f"Columns that are not used: {listing(study.unused)}"] * bool(study.unused)
    if best:
        kind = "estimated" if proposer.noise else "measured"
        lines += [f"Best so far: {_setting(table, best.x)} ({kind} {goal} = {sign * best.f:.6g})"]
    lines += [f"Rows that already wait for a result: {waiting.sum()}"] * bool(waiting.any())
    lines += [f"Added to {study.path}; fill in {goal}, and ask again:"] * bool(len(points))
    lines += [f"  {_setting(table, point)}" for point in points]
    lines += ["No more untried settings were found."] * (len(points) < options.batch)
    print("\n".join(map(printable, lines or ["There are no results yet."])))
    return 0


def accepts(argv: Sequence[str]) -> bool:
    """Whether the words are meant for this command, and not for a command file named `ask`."""
    return any(word.partition("=")[0] in ("--maximize", "--minimize") for word in argv)


def _parameters(options: argparse.Namespace) -> Table:
    choices = dict(_choice(text) for text in options.choice)
    bounds = dict(_bound(text) for text in options.bound)
    if len(bounds | choices) < len(options.bound + options.choice):
        raise MerlinError("give each parameter one --bound or one --choice")
    if not bounds and not choices:
        raise MerlinError("name the parameters, each with --bound NAME=LOW:HIGH or --choice")
    for name, items in choices.items():
        values = Domain.listed(name, items).values
        bounds[name] = values[0], values[-1]
    integers = [name.strip() for names in options.integer for name in names.split(",")]
    for name in integers:
        if not place_of(name, list(bounds)):
            raise MerlinError(f"the integer {name} needs a range: --bound {name}=LOW:HIGH")
    middle = [low / 2 + high / 2 for low, high in bounds.values()]
    table = Table.create(middle, list(bounds), list(bounds.values()))
    return table.with_discrete(integers, choices).inside()[0]


def _bound(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    numbers = _numbers(ends.split(":"))
    if not (name.strip() and len(numbers) == 2 and numbers[0] < numbers[1]):
        raise MerlinError(f"--bound takes NAME=LOW:HIGH, with LOW below HIGH, not {text:.60}")
    return name.strip(), (numbers[0], numbers[1])


def _choice(text: str) -> tuple[str, list[float] | list[str]]:
    name, _, listed = text.partition("=")
    words = [word.strip() for word in listed.split(",")]
    if not (name.strip() and all(words) and len(set(_numbers(words) or words)) > 1):
        raise MerlinError(f"--choice takes NAME=A,B,... with two or more values, not {text:.60}")
    return name.strip(), _numbers(words) or words


def _numbers(words: list[str]) -> list[float]:
    """None at all, unless each is a finite number."""
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return []
    return numbers if np.isfinite(numbers).all() else []


def _experiments(study: StudyTable, table: Table) -> tuple[Matrix, Vector]:
    """The settings and their results: NaN where one is awaited, and infinity where it failed."""
    rows = np.reshape([list(_row(study, table, line)) for line in study.rows], (-1, len(table) + 1))
    return rows[:, :-1], rows[:, -1]


def _row(study: StudyTable, table: Table, line: int) -> Iterator[float]:
    *cells, result = study.rows[line]
    for i, (cell, domain) in enumerate(zip(cells, table.domains, strict=True)):
        if not (domain and domain.words):
            yield study.number(line, i)
        elif len(places := place_of(cell, domain.words)) == 1:
            yield places[0]
        else:
            wanted = f"{table.label(i)} must be one of {listing(domain.words)}"
            raise MerlinError(f"{study.path}, line {line}: {wanted}, not {cell!r:.40}")
    if result.lower() in _FAILED:
        yield math.inf
    else:
        yield study.number(line, -1, ", empty, or the word failed") if result else math.nan


def _values(table: Table, x: Vector) -> list[float | str]:
    return [table.at(x).word(i) or value for i, value in enumerate(x.tolist())]


def _setting(table: Table, x: Vector) -> str:
    shown = (value if isinstance(value, str) else f"{value:.12g}" for value in _values(table, x))
    return ", ".join(f"{name} = {value}" for name, value in zip(table.labels, shown, strict=True))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="merlin ask",
        description="Add the next experiments to a table, and show the best setting so far.",
        epilog="Fill in each new row's result, or the word failed, and run the command again.",
        allow_abbrev=False,
    )
    add, goal = parser.add_argument, parser.add_mutually_exclusive_group(required=True).add_argument
    add("study", metavar="STUDY.csv", help="a row for each experiment; made if it is missing")
    goal("--maximize", metavar="COLUMN", help="the result, if higher is better")
    goal("--minimize", metavar="COLUMN", help="the result, if lower is better")
    for flag, form, text in (
        ("--bound", "NAME=LOW:HIGH", "a parameter and its range"),
        ("--choice", "NAME=A,B,...", "a parameter that is one of these numbers or words"),
        ("--integer", "NAME", "a parameter that takes only whole numbers in its range"),
    ):
        add(flag, action="append", default=[], metavar=form, help=text)
    add("--batch", type=int, default=1, metavar="K", help="the rows to add (1); 0 only reports")
    add("--noise", type=float, metavar="S", help="the standard deviation of a repeated result")
    add("--seed", type=int, default=0, metavar="N", help="another gives other proposals")
    add("--decimal", choices=["point", "comma"], help="the table's decimal mark, if in doubt")
    return parser
