"""What the fits, intervals and draws of a fit by group have in common."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar

from merlin.engine.table import listing
from merlin.errors import suggestion
from merlin.reports.report import Report

T = TypeVar("T")


class ByGroup(Mapping[str, T], Report):
    """A result under each group's name or number. `failures` says why a group has none."""

    def __init__(self, own: Mapping[str, T], failures: Mapping[str, str]) -> None:
        self._own, self.failures = own, failures

    def __getitem__(self, group: Any) -> T:
        name = f"{group:.15g}" if isinstance(group, Real) else group
        if name in self._own:
            return self._own[name]
        why = f": {self.failures[name]}" if name in self.failures else suggestion(str(name), self)
        raise KeyError(f"there is no result for the group {name}{why}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._own)

    def __len__(self) -> int:
        return len(self._own)


def once_each(texts: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """From the texts of each group, each text once, with the groups to which it applies."""
    groups = defaultdict[str, list[str]](list)
    for name, own in texts.items():
        for text in own:
            groups[text].append(name)
    for text, names in groups.items():
        yield f"{'every group' if len(names) == len(texts) > 1 else listing(names, 8)}: {text}"
