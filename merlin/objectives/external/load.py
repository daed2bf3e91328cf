"""From a command and its settings to a problem."""

import hashlib
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np

from merlin import files, system
from merlin.engine.accuracy import ACCURACY_KEYS, StatedAccuracy
from merlin.engine.panel import Settings
from merlin.engine.problem import Problem
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.files import stamps_of
from merlin.objectives.external.program import Program
from merlin.objectives.external.template import Template
from merlin.objectives.loading import Draft

_OPERATOR = re.compile(r"\d?[<>]\S*|\|\|?|&&?|;")
_POSITION = re.compile(r"[xX]?([1-9][0-9]{0,5})")
_SCRIPTS = (".py", ".sh", ".bash", ".pl", ".rb", ".jl", ".r", ".m", ".js", ".lua", ".awk", ".jar")


def split(command: str) -> list[str]:
    """The words of a command, quoted as for a shell. No shell runs it."""
    if os.path.isfile(command):
        return [command]
    try:
        words = files.words_of(command)
    except ValueError as error:
        raise MerlinError(f"the command cannot be split into words: {str(error).lower()}") from None
    unquoted = re.sub(r"""'[^']*'|"(\\.|[^"\\])*"|\\.""", "_", command)
    if operator := next((word for word in unquoted.split() if _OPERATOR.fullmatch(word)), None):
        raise MerlinError(
            f"no shell runs the command, so {operator} has no effect; "
            "use the settings `input` and `output`, or put the command in a script"
        )
    return words


def load(words: Sequence[str], settings: Settings, folder: Path, names: Sequence[str]) -> Draft:
    """`folder` is where relative paths begin. `names` are the parameters', if there are any yet."""
    template = None
    if settings["template"] is not None:
        template = Template.read(folder / files.user_path(settings["template"]))
    given = _local_name("input", settings["input"]) or _filled_name(template)
    written = _local_name("output", settings["output"])
    copies = _copies(settings["copy"] or "", folder)
    local = {given, written, *(path.name for path in copies)}
    program = Program(
        words=_with_full_paths(words, folder, local),
        timeout=settings["timeout"],
        marker=settings["after"],
        template=template,
        input=given,
        output=written,
        copies=copies,
    )
    labels = list(names) or (_names_in(template) if template else [])
    identity = _identity(words, program)

    def build(n: int, m: int | None) -> Problem:
        table = Table.create(np.zeros(n), labels or None)
        squares = settings["read"] == "residuals" or (settings["read"] is None and bool(m))
        places = _places(template, table) if template else {}
        routine = replace(program, gives_residuals=squares, terms=m, places=places)
        return Problem(
            objective=None if squares else routine,
            residuals=routine if squares else None,
            names=labels or None,
            accuracy=StatedAccuracy.read(*map(settings.get, ACCURACY_KEYS)),
            identity=lambda: ascii((identity, squares, places)),
        )

    n = len(labels) or (_highest_position(template) if template else None)
    return Draft(build, n, sources=stamps_of([template.path] if template else []))


def is_for(template: Path, table: Table) -> bool:
    """Whether a template names this table's parameters, and not of a new set."""
    names = [field.name for field in Template.read(template).fields]
    known = {label.casefold() for label in table.labels}
    return any(name.casefold() in known or _POSITION.fullmatch(name) for name in names)


def _names_in(template: Template) -> list[str]:
    names = list(dict.fromkeys(field.name for field in template.fields))
    numbered = [name for name in names if _POSITION.fullmatch(name)]
    return [] if numbered == names else names


def _highest_position(template: Template) -> int:
    return max(int(field.name.lstrip("xX")) for field in template.fields)


def _places(template: Template, table: Table) -> dict[str, int]:
    places = {}
    for name, _, line in template.fields:
        position = _POSITION.fullmatch(name)
        try:
            by_position = position and name not in table.labels and int(position[1]) <= len(table)
            places[name] = int(name.lstrip("xX")) - 1 if by_position else table.index(name)
        except MerlinError as error:
            raise MerlinError(f"{template.path}, line {line}: {error}") from None
    return places


def _local_name(setting: str, name: str | None) -> str | None:
    if name is None:
        return None
    path = PurePath(name)
    if path.anchor or ".." in path.parts or not path.name or "\0" in name:
        raise MerlinError(f"{setting} must name a file inside the call's folder, not {name:.60}")
    return str(path)


def _filled_name(template: Template | None) -> str | None:
    if template is None:
        return None
    path = template.path
    return path.stem if path.suffix.lower() in (".tpl", ".tmpl", ".template") else path.name


def _copies(listed: str, folder: Path) -> tuple[Path, ...]:
    try:
        names = [listed] if listed and os.path.exists(folder / listed) else files.words_of(listed)
    except ValueError as error:
        raise MerlinError(f"copy cannot be split into names: {str(error).lower()}") from None
    paths = tuple(Path(os.path.abspath(folder / files.user_path(name))) for name in names)
    for path in paths:
        if not os.path.exists(path):
            raise MerlinError(f"cannot copy {path}: there is no such file")
    return paths


def _with_full_paths(words: Sequence[str], folder: Path, local: set[str | None]) -> tuple[str, ...]:
    """The command runs elsewhere, so the words that name files here become full paths."""
    if not words or not words[0] or any("\0" in word for word in words):
        raise MerlinError("program needs a command to run")
    command = (*_start(words[0], folder), *(_full_path(w, folder, local) for w in words[1:]))
    if unsafe := next((word for word in command if not system.can_pass(command[0], word)), None):
        raise MerlinError(
            f'a batch file would take the " or % or line break in {unsafe:.200} as part of a '
            "command; leave it out, or run the program itself"
        )
    return command


def _start(name: str, folder: Path) -> list[str]:
    """The program's full path. A Python script that cannot run by itself gets our own Python."""
    given = files.user_path(name)
    beside = os.path.abspath(folder / given)
    searched = [] if os.path.dirname(name) else os.get_exec_path()
    for path in [*(os.path.abspath(Path(place, given)) for place in searched), beside]:
        if found := system.executable(path):
            return [found]
    if os.path.isfile(beside) and beside.lower().endswith(".py"):
        return [sys.executable, beside]
    why = "it is not executable" if os.path.isfile(beside) else "there is no such program"
    raise MerlinError(f"cannot run {name:.200}: {why}")


def _full_path(word: str, folder: Path, local: set[str | None]) -> str:
    option, equals, name = word.partition("=") if word.startswith("-") else ("", "", word)
    path = folder / os.path.expanduser(name)
    is_path = os.path.isfile(path) or (os.path.dirname(name) and os.path.isdir(path))
    if not is_path or os.path.normpath(name) in local:
        return word
    return option + equals + os.path.abspath(path)


def _identity(words: Sequence[str], program: Program) -> str:
    """The command, and the code and files that it runs with. Any other argument may be a log."""
    scripts = [word for word in program.words[1:] if word.lower().endswith(_SCRIPTS)]
    is_interpreter = scripts and (not os.path.dirname(words[0]) or len(program.words) > len(words))
    own = [] if is_interpreter else [program.words[0]]
    copied = [file for path in program.copies for file in (path, *sorted(path.rglob("*")))]
    digest = hashlib.sha256()
    for path in [*map(Path, own + scripts), *copied]:
        if os.path.isfile(path) and os.access(path, os.R_OK):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    pieces = program.template and program.template.pieces
    facts = (list(words), digest.hexdigest(), pieces, program.input, program.output, program.marker)
    return ascii(facts)
