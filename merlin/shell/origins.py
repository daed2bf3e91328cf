"""Where a problem came from, in a form that `save` can store and `reload` can follow again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from merlin.engine.problem import Problem
from merlin.engine.registry import Registry
from merlin.errors import MerlinError

if TYPE_CHECKING:
    from merlin.shell.session import Session

Rebuild = Callable[["Session", Mapping[str, Any]], None]
R = TypeVar("R", bound=Rebuild)


@dataclass(frozen=True)
class Origin:
    """`kind` names a builder, `label` is for people, and `details` holds only what JSON can."""

    kind: str
    label: str
    details: Mapping[str, Any]

    @property
    def place(self) -> str:
        return str(self.details.get("path", self.label))


class StandIn(Problem):
    """Holds the place of a restored problem whose code has not been run."""

    @classmethod
    def of(cls, origin: Origin | None) -> "StandIn":
        def refuse(x: object) -> None:
            raise MerlinError(not_loaded(origin))

        return cls(refuse, refuse, refuse, refuse, refuse)


def not_loaded(origin: Origin | None) -> str:
    if origin is None:
        return "the problem is not loaded, since it came from Python; `load` one, then `restore`"
    return f"the problem is not loaded, since that runs code; `reload` runs {origin.place}"


class Builder(NamedTuple):
    rebuild: Rebuild
    runs_code: bool


BUILDERS: Registry[Builder] = Registry("kind of problem")


def builder(kind: str, *, runs_code: bool) -> Callable[[R], R]:
    """Register `rebuild(session, details)`, which installs a problem of this kind again.

    `restore` calls it only if it runs none of the user's code; otherwise that waits for `reload`.
    """

    def register(rebuild: R) -> R:
        BUILDERS.add(kind, Builder(rebuild, runs_code))
        return rebuild

    return register
