"""The registry of minimizers. Built-in methods enter it exactly as plug-ins do."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

from merlin.engine.evaluator import Evaluator
from merlin.engine.panel import Panel, Settings, declarations
from merlin.engine.result import Iterates, Point
from merlin.extensions import Pluggable

Method = Callable[[Evaluator, Point, Settings], Iterates]

EVERY_MINIMIZER_HAS = ("noc", "iter", "target", "time", "print", "cancel")


@dataclass(frozen=True)
class Minimizer:
    """A generator `method` that the driver steps, and what it supports."""

    name: str
    method: Method
    entries: Mapping[str, Any] | str
    needs_residuals: bool = False
    keeps_constraints: bool = False
    keeps_domains: bool = False
    """It can minimize over integers and choices."""
    is_search: bool = False
    """It starts runs of local methods, and ends with a `SearchEnd`."""

    @property
    def is_plugin(self) -> bool:
        return not getattr(self.method, "__module__", "").startswith("merlin.")

    @cached_property
    def panel(self) -> Panel:
        own = declarations(self.entries) if isinstance(self.entries, str) else self.entries
        shared: dict[str, Any] = {key: {} for key in EVERY_MINIMIZER_HAS if key not in own}
        return Panel.declare(self.name, {**own, **shared})

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.method) or "").partition("\n")[0]


class _Registry(Pluggable[Minimizer]):
    constrained: Callable[[Minimizer, Evaluator, Point, Settings], Iterates]
    """Runs a method that does not handle constraints on a problem that has some."""


MINIMIZERS = _Registry("minimizer")


def registered(
    name: str | None = None, panel: Mapping[str, Any] | str | None = None, **supports: bool
) -> Callable[[Method], Method]:
    """Register a method. Its panel is panels/NAME.toml by default, and `supports` are the flags
    of a `Minimizer`. Plug-ins have `minimizer`, which offers fewer of them."""

    def register(method: Method) -> Method:
        called = (name or method.__name__).lower()
        entries = called if panel is None else panel
        MINIMIZERS.add(called, Minimizer(called, method, entries, **supports))
        return method

    return register


@overload
def minimizer(method: Method, /) -> Method: ...
@overload
def minimizer(
    *, name: str | None = None, panel: Mapping[str, Any] | str = ..., needs_residuals: bool = False
) -> Callable[[Method], Method]: ...
def minimizer(
    method: Method | None = None,
    /,
    *,
    name: str | None = None,
    panel: Mapping[str, Any] | str = {},
    needs_residuals: bool = False,
) -> Method | Callable[[Method], Method]:
    """Register a generator `method(evaluator, start, settings)` as a minimizer.

    It yields a Point for each iteration and returns a Stop. `panel` declares its own settings,
    or names a file in panels/. The first line of its docstring is its summary.
    """
    register = registered(name, panel, needs_residuals=needs_residuals)
    return register if method is None else register(method)
