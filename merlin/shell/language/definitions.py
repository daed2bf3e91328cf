"""Macros and aliases: their names, and macros as text."""

import re
from collections.abc import Callable, Mapping

from merlin.errors import MerlinError
from merlin.shell.language import syntax
from merlin.shell.language.inputs import Input
from merlin.shell.language.registry import COMMANDS
from merlin.shell.language.syntax import Statement

Macros = Mapping[str, tuple[str, ...]]


def check_alias(name: str, text: str) -> str:
    """The alias's name in lower case. It may not hide a command."""
    if not re.fullmatch(r"[^\W\d][\w-]*", name):
        raise MerlinError(f"an alias's name must be a word, not {name:.40}")
    if COMMANDS.is_reserved(name):
        raise MerlinError(f"{name} is a command; choose another name for the alias")
    if not syntax.parse(text):
        raise MerlinError(f"the alias {name} needs a command to stand for")
    return name.lower()


def check_macro(name: str) -> str:
    if not re.fullmatch(r"\.[^\W\d][\w-]*", name):
        raise MerlinError(f"a macro's name is a period and a word, like .fit, not {name:.40}")
    return name.lower()


def read_body(
    source: Input, name: str, complain: Callable[[str], None] | None = None
) -> tuple[str, ...]:
    """The statements up to the `clear` that matches. Blank lines stay: they answer questions.

    With `complain`, a faulty line is reported and left out, so that the typing is not lost.
    """
    body: list[str] = []
    depth = 0
    while True:
        try:
            statement = _checked(source.take(name))
        except MerlinError as error:
            if complain is None:
                raise
            complain(f"{error}; type the line again")
            continue
        if statement is None:
            raise MerlinError(f"the macro {name} has no `clear` to end it")
        depth += {"macro": 1, "clear": -1}.get(statement.name.lower(), 0)
        if depth < 0:
            return tuple(body)
        body.append(statement.source)


def _checked(statement: Statement | None) -> Statement | None:
    if statement and not all(key.strip("0") for key in syntax.arguments_wanted(statement.source)):
        raise MerlinError("a macro's arguments begin at $1")
    return statement


def listing(macros: Macros) -> str:
    """The commands that would define the macros."""
    return "\n\n".join(
        "\n".join([f"macro {name}", *(f"  {line}" if line else "" for line in body), "clear"])
        for name, body in macros.items()
    )


def parse_macros(text: str, name: str) -> dict[str, tuple[str, ...]]:
    """The macros that the text defines. It may hold nothing else, and nothing in it is run."""
    source, macros = Input.of_text(text, name), {}
    try:
        while (statement := source.take()) is not None:
            if not statement.source:
                continue
            if statement.name.lower() != "macro" or len(statement.parts) != 2:
                raise MerlinError(f"`macro .NAME` was expected, not {statement.source:.40}")
            called = check_macro(statement.words[1])
            macros[called] = read_body(source, called)
    except MerlinError as error:
        raise source.locate(error) from error
    return macros
