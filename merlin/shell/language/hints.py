"""Advice for input that was refused: what its author may have meant."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from merlin.errors import suggestion
from merlin.objectives.loading import is_problem_file
from merlin.shell.language import syntax
from merlin.shell.language.registry import Command

# What users of other programs type. A near spelling would send them to the wrong command.
_FOREIGN = {
    "auto": "go migrad min minimise minimize optimise optimize run solve",
    "confidence": "minos",
    "covariance": "errors hesse",
    "graph": "draw scan",
    "free": "release unfix",
    "bound": "bounds limit",
    "demargin": "unbound unbounded unlimit",
    "godfather": "label names rename",
    "point": "let set start x0",
    "shortdis": "display params print show status",
    "valdis": "eval evaluate value",
}
_SYSTEM_COMMANDS = ("ls", "dir", "cp", "mv", "rm", "mkdir", "less", "more", "head", "tail", "vi")
_OF_BOUNDS = ("bound", "margin", "lmargin", "rmargin")
_WITH_COMMA = re.compile(r"(?<![\w.,+-])[-+]?\d+,(\d+(?:[ed][-+]?\d+)?)(?![\w.,])", re.I)


def foreign(word: str) -> str:
    """The tail of a message that gives our name for another program's command, or nothing."""
    ours = [name for name, words in _FOREIGN.items() if word.lower() in words.split()]
    return f"; did you mean {ours[0]}?" if ours else ""


def for_unknown_command(word: str, names: Sequence[str]) -> str:
    if "." in word and os.path.isfile(word):
        verb = "load" if is_problem_file(Path(word)) else "source"
        return f"; `{verb} {syntax.quote(word)}` reads that file"
    if word in _SYSTEM_COMMANDS:
        return f"; at the prompt, `!{word}` runs the system's"
    return foreign(word) or suggestion(word, names) or "; `list` shows them all"


def for_refused_input(command: Command, typed: str, reason: str) -> str:
    """A comma separates words, so an error may name half of a number with a decimal comma."""
    if command.panel.entries or {"VALUE", "LEFT", "LOW"}.intersection(command.usage.slots):
        for match in _WITH_COMMA.finditer(typed):
            if re.search(rf"(?<![\w.]){re.escape(match[1])}(?![\w.])", reason):
                return f" (if {match[0]} is one number, write {match[0].replace(',', '.')})"
    is_surplus = reason.endswith(("` follows", "` was given"))
    if is_surplus and {"FILE", "RECORDS", "FOLDER"}.intersection(command.usage.slots):
        return "; a name with blanks needs quotes"
    if command.name in _OF_BOUNDS and reason.endswith(("not a number", "`help bound`")):
        return "; write inf or -inf for an open end"
    if is_surplus and command.name == "name":
        return "; to name parameters, use `godfather 1 NAME 2 NAME`"
    if is_surplus and command.name == "limits":
        return "; to limit a parameter, use `bound PARAMETER LOW HIGH`"
    return ""
