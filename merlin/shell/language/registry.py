"""The registry of commands, behind dispatch, help, completion and MCL."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from typing import Any, TypeVar, overload

from merlin import released
from merlin.engine.panel import Panel, declarations
from merlin.engine.registry import Minimizer
from merlin.errors import MerlinError, suggestion
from merlin.extensions import Pluggable
from merlin.minimizers import MINIMIZERS
from merlin.shell.language.call import Call, Usage

Handler = Callable[[Any, Call], object]  # given the Session, which is built on this registry
H = TypeVar("H", bound=Handler)

RUN_RESULTS = ("status", "success", "message", "value", "iterations", "calls")
_BUILT_IN = "merlin.shell.commands"


@dataclass(frozen=True)
class Command:
    name: str
    handler: Handler
    usage: Usage
    entries: Mapping[str, Any] | str
    results: tuple[str, ...]
    topic: str
    minimizer: Minimizer | None = None

    @cached_property
    def panel(self) -> Panel:
        if self.minimizer:
            return self.minimizer.panel
        own = declarations(self.entries) if isinstance(self.entries, str) else self.entries
        return Panel.declare(self.name, own)

    @property
    def description(self) -> str:
        return inspect.getdoc(self._author) or ""

    @property
    def summary(self) -> str:
        return self.description.partition("\n")[0]

    @property
    def is_plugin(self) -> bool:
        return not self._author.__module__.startswith("merlin.")

    @property
    def _author(self) -> object:
        return self.minimizer.method if self.minimizer else self.handler


class Commands:
    """Every command by name: those that were declared, and one for each minimizer."""

    def __init__(self) -> None:
        self.declared: Pluggable[Command] = Pluggable("command")

    def __contains__(self, name: str) -> bool:
        _import_built_ins()
        return name in self.declared or name in MINIMIZERS

    def __iter__(self) -> Iterator[str]:
        _import_built_ins()
        return iter(sorted({*self.declared, *MINIMIZERS}))

    def __getitem__(self, name: str) -> Command:
        if name not in self:
            raise MerlinError(f"there is no command {name:.40}{suggestion(name, self)}")
        if name in self.declared and not (name in MINIMIZERS and MINIMIZERS[name].is_plugin):
            return self.declared[name]
        method = MINIMIZERS[name]
        return Command(method.name, _minimize, Usage(), {}, RUN_RESULTS, "Minimizers", method)

    def is_newer(self, name: str) -> bool:
        """Whether this is a built-in that released files cannot know; see merlin/released.py."""
        return name in self and name.lower() not in released.COMMANDS and not self[name].is_plugin

    def is_reserved(self, name: str) -> bool:
        """Whether an alias or a plug-in may not have this name."""
        return name in self and not self.is_newer(name)


COMMANDS = Commands()


def _minimize(session: Any, call: Call) -> object:
    return session.minimize(call.name, **call.settings)


@cache
def _import_built_ins() -> None:
    for module in pkgutil.walk_packages(import_module(_BUILT_IN).__path__, f"{_BUILT_IN}."):
        import_module(module.name)


@overload
def command(handler: H, /) -> H: ...
@overload
def command(
    *,
    name: str | None = None,
    usage: str = "",
    panel: Mapping[str, Any] | str = ...,
    results: Sequence[str] = (),
    topic: str = ...,
) -> Callable[[H], H]: ...
def command(
    handler: H | None = None,
    /,
    *,
    name: str | None = None,
    usage: str = "",
    panel: Mapping[str, Any] | str = {},
    results: Sequence[str] = (),
    topic: str = "Other commands",
) -> H | Callable[[H], H]:
    """Register `handler(session, call)` as a command. Its docstring is its help.

    `usage` names the words that it takes, as in "FILE [K]". `panel` declares its settings, or
    names a file in panels/. `results` names what it gives back, and `topic` its place in `list`.
    """

    def register(handler: H) -> H:
        called = (name or handler.__name__).lower()
        if not re.fullmatch(r"[^\W\d][\w-]*", called):
            raise MerlinError(f"a command's name must be a word, not {called!r}")
        # The built-ins come first, so that a clash is always blamed on the newcomer.
        if not handler.__module__.startswith(_BUILT_IN) and COMMANDS.is_reserved(called):
            raise MerlinError(f"there is already a command named {called}")
        gives = tuple(dict.fromkeys((*results, "calls")))
        COMMANDS.declared.add(called, Command(called, handler, Usage(usage), panel, gives, topic))
        return handler

    return register if handler is None else register(handler)
