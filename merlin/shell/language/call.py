"""What a handler is given: a command's words and panel values, and ways to read them."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

from merlin import files, released
from merlin.engine.panel import Panel, read_number
from merlin.errors import MerlinError, suggestion
from merlin.shell.language.syntax import Statement


@dataclass(frozen=True)
class Usage:
    """The words that a command takes before its panel, read from a line like "FILE [K]".

    Brackets mark optional words, and `...` repeats the words before it. TEXT and FORMULA stand
    for the rest of the line. FILE, PARAMETER, COMMAND, MINIMIZER and MACRO are completed.
    """

    line: str = ""

    @cached_property
    def slots(self) -> tuple[str, ...]:
        return tuple(re.findall(r"[^\s\[\].]+", self.line))

    @property
    def fewest(self) -> int:
        return len(self.line.partition("[")[0].replace("...", " ").split())

    @property
    def most(self) -> float:
        endless = "..." in self.line or self.slots[-1:] in (("TEXT",), ("FORMULA",))
        return float("inf") if endless else len(self.slots)

    def slot(self, position: int) -> str | None:
        """What the word at this position, from 0, stands for."""
        if position >= self.most:
            return None
        if position < len(self.slots):
            return self.slots[position]
        repeated = Usage(self.line.rpartition("[")[2]).slots if "..." in self.line else ()
        repeated = repeated or self.slots[-1:]
        return repeated[(position - len(self.slots)) % len(repeated)]


@dataclass(frozen=True)
class Call:
    """One use of a command. `call["noc"]` is a panel value."""

    name: str
    words: Sequence[str]
    """The words before the panel's."""
    settings: Mapping[str, Any]
    """Every value of the panel."""
    changes: Mapping[str, Any]
    """The panel values that were given this time."""
    input: Statement
    """All that followed the name."""
    own_line: bool
    """Whether the input came on the line after a bare command."""
    ask: Callable[[str], Statement | None]
    """One more line: asked for at the prompt, and in batch the next unless it is a command."""
    more: Callable[[], Statement | None]

    def __getitem__(self, keyword: str) -> Any:
        return self.settings[keyword]

    @property
    def text(self) -> str:
        """The input as one text, without its quotes and escapes."""
        return self.input.text()

    def path(self, position: int = 0) -> Path:
        return files.user_path(self.words[position])


def divide(
    name: str, usage: Usage, panel: Panel, words: Sequence[str]
) -> tuple[list[str], dict[str, Any]]:
    """A command's own words, and the checked panel changes that follow them."""
    if len(words) < usage.fewest and "=" not in "".join(words):
        raise MerlinError(f"{name} needs {usage.line}; see `help {name}`")
    count = min(usage.fewest, len(words))
    while count < min(usage.most, len(words)):
        word = words[count].partition("=")[0]
        # The name of a PAGE has an ending, so it is never short for a keyword.
        is_keyword = (
            _keyword(full_keyword(panel, word) if usage.slot(count) == "PAGE" else word) in panel
        )
        is_keyword = is_keyword and not (name == "program" and _was_an_argument(name, words, count))
        if is_keyword and not (usage.slot(count) == "FILE" and _was_a_file(name, words[count:])):
            break
        count += 1
    rest = _without_equals(words[count:])
    if rest and not panel.entries:
        takes = f"takes only {usage.line}" if usage.line else "takes no arguments"
        extra = f"`{' '.join(words[count:]):.40}`"
        raise MerlinError(f"{name} {takes}, but {extra} {'follows' if count else 'was given'}")
    changes = {}
    for k in range(0, len(rest), 2):
        entry = panel.entry(full_keyword(panel, rest[k]))
        if k + 1 == len(rest):
            raise MerlinError(f"{entry.keyword} needs a value: {entry.menu}")
        value = rest[k + 1] if entry.type == "text" else _plain_minus(rest[k + 1])
        changes[entry.keyword] = entry.convert(value)
    return list(words[:count]), changes


def _was_an_argument(name: str, words: Sequence[str], count: int) -> bool:
    """A newer keyword is one more argument of a program, unless its whole command is in quotes."""
    is_whole = len(words[0].split()) > 1 and not os.path.isfile(os.path.expanduser(words[0]))
    return not is_whole and words[count].lower().partition("=")[0] not in released.KEYWORDS[name]


def _was_a_file(name: str, words: Sequence[str]) -> bool:
    """Whether the first release, which knew fewer keywords, found files up to one of its own."""
    known = released.KEYWORDS.get(name, ())
    names = list(takewhile(lambda word: word.lower().partition("=")[0] not in known, words))
    return bool(known and names) and all(map(os.path.isfile, map(os.path.expanduser, names)))


def _keyword(word: str) -> str:
    """sigma-x, as the command line spells it, is sigma_x."""
    return word.lower().replace("-", "_")


def full_keyword(panel: Panel, word: str) -> str:
    """The keyword that `word` abbreviates, or `word`."""
    if word.lower() in panel or not word:
        return word
    longer = [entry.keyword for entry in panel if entry.keyword.startswith(_keyword(word))]
    for release in (released.KEYWORDS, released.LATER_KEYWORDS):
        older = [keyword for keyword in longer if keyword in release.get(panel.name, ())]
        if len(older) == 1:
            return older[0]
        if older:
            break
    if len(longer) > 1:
        raise MerlinError(f"{word} could be {' or '.join(longer)}")
    return longer[0] if longer else word


def _without_equals(words: Sequence[str]) -> list[str]:
    """Keys and values in turn, whether typed as `a 1`, `a=1` or `a = 1`."""
    flat: list[str] = []
    for word in words:
        if len(flat) % 2 == 0 and "=" in word[1:]:
            key, _, value = word.partition("=")
            flat += [key, value] if value else [key]
        elif len(flat) % 2 == 0 or word != "=":
            flat.append(word)
    return flat


def pairs(words: Sequence[str], second: str = "a value") -> list[tuple[str, str]]:
    flat = _without_equals(words)
    if len(flat) % 2:
        raise MerlinError(f"{flat[-1]:.40} needs {second} after it")
    return list(zip(flat[::2], flat[1::2], strict=True))


def _plain_minus(word: str) -> str:
    """A number that was pasted from a paper may have the typesetter's minus sign."""
    return word.replace("−", "-")


def number(word: str, finite: bool = True) -> float:
    value = read_number(_plain_minus(word))
    if value is None or (finite and not math.isfinite(value)):
        raise MerlinError(f"{word:.40} is not a {'finite ' * (value is not None)}number")
    return value


def integer(word: str, noun: str, low: int, high: int) -> int:
    value = read_number(word)
    if value is None or not low <= value <= high or value % 1:
        raise MerlinError(f"{noun} must be an integer from {low} to {high}, not {word:.40}")
    return int(value)


def choice(word: str, choices: Sequence[str]) -> str:
    if word.lower() not in choices:
        hint = suggestion(word, choices)
        expected = f"one of {', '.join(choices)}" if choices[1:] else f"the word {choices[0]}"
        raise MerlinError(f"{word:.40} is not {expected}{hint}")
    return word.lower()
