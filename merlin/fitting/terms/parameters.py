"""Which parameter of a fit each term's own name stands for.

Groups, several files and shared parameters are all this one table. A name that each group has to
itself gets the group's suffix, and a formula such as `h = tau*ln(2)` stands for one in each group.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate, chain, count, pairwise
from typing import Any, TypeVar

import numpy as np

from merlin.errors import MerlinError, require_among
from merlin.fitting.data.dataset import shown
from merlin.numerics.arrays import Indices, Mask
from merlin.objectives.formula.constraints import reworded, split_name
from merlin.objectives.formula.syntax import parse, renamed

T = TypeVar("T")
Formulas = dict[str, str]


class Parameters:
    """`labels` has, for each term, the fit's name for each of its `own` ones.

    A member is the terms of one group or data set. The members of a fit by group have `suffixes`.
    `stems` has the model's name for each of the fit's.
    """

    def __init__(
        self,
        own: Sequence[Sequence[str]],
        labels: Sequence[Sequence[str]] | None = None,
        members: Sequence[range] | None = None,
        suffixes: Sequence[str] = (),
    ) -> None:
        self.own, self.labels, self.suffixes = own, labels or own, suffixes
        self.members = members or [range(len(own))]
        pairs = zip(self.labels, own, strict=True)
        self.stems = {label: stem for pair in pairs for label, stem in zip(*pair, strict=True)}
        self.names = tuple(self.stems)
        self.index = {label: i for i, label in enumerate(self.names)}
        places = np.array([self.index[label] for row in self.labels for label in row], int)
        self.places = [places[a:b] for a, b in pairwise(accumulate(map(len, own), initial=0))]

    @classmethod
    def of(
        cls,
        members: Sequence[Sequence[Sequence[str]]],
        shared: Collection[str] | None,
        groups: Sequence[str] | None,
    ) -> "Parameters":
        """From the names in each term of each member."""
        own = [names for member in members for names in member]
        spans = [range(*ends) for ends in pairwise(accumulate(map(len, members), initial=0))]
        if shared is None and groups is None:
            return cls(own, own, spans)
        uses = Counter(chain.from_iterable(dict.fromkeys(chain(*member)) for member in members))
        require_among(shared or (), uses, "no parameter is named")
        if shared and len(members) == 1 and not groups:
            raise MerlinError(
                f"there is nothing to share {', '.join(shared)} over, as there is one data set; "
                "give several files, or groups with --by COLUMN"
            )
        numbers = [str(k + 1) for k in range(len(spans))]
        endings = _suffixes(groups, list(uses)) if groups else numbers
        common = {*(shared or ()), *(name for name in uses if uses[name] == 1 and not groups)}
        labels = [
            [name if name in common else f"{name}_{ending}" for name in names]
            for ending, member in zip(endings, members, strict=True)
            for names in member
        ]
        return cls(own, labels, spans, endings if groups else ())

    @cached_property
    def of_members(self) -> list[list[str]]:
        """The fit's names in each member."""
        return [
            list(dict.fromkeys(n for k in span for n in self.labels[k])) for span in self.members
        ]

    def places_of(self, member: int) -> Indices:
        return np.array([self.index[name] for name in self.of_members[member]])

    @cached_property
    def shared(self) -> Mask:
        """Those on which more than one member depends."""
        is_plain = len(self.members) == len(self.places)
        own = self.places if is_plain else list(map(self.places_of, range(len(self.members))))
        return np.bincount(np.concatenate(own)) > 1

    def member(self, k: int, names: Mapping[str, str]) -> "Parameters":
        """The k-th member on its own, with these names in place of the fit's."""
        span = self.members[k]
        labels = [[names[label] for label in self.labels[j]] for j in span]
        return Parameters([self.own[j] for j in span], labels)

    def by_label(self, given: Mapping[str, T]) -> dict[str, T]:
        """`given` under the fit's names: a stands for a_1, a_2, ... unless they are given too."""
        if not given:
            return {}
        known = dict.fromkeys([*self.stems.values(), *self.names])
        require_among(given, known, "the model has no parameter")
        keys = {label: label if label in given else stem for label, stem in self.stems.items()}
        return {label: given[key] for label, key in keys.items() if key in given}

    def _namings(self, formulas: Mapping[str, str]) -> list[dict[str, str]]:
        """For each group, its own name for each parameter and formula that differs by group."""
        uses = {name: set(parse(str(text)).places) for name, text in formulas.items()}
        own = {stem for label, stem in self.stems.items() if label != stem}
        for _ in formulas:
            own |= {name for name in formulas if uses[name] & own and name not in self.stems}
        return [{stem: f"{stem}_{suffix}" for stem in own} for suffix in self.suffixes]

    def for_each_group(self, formulas: Mapping[str, str]) -> Formulas:
        """The formulas under the fit's names, with a copy for each group where they need one."""
        namings = self._namings(formulas) if formulas else []
        copies = {
            names[name]: renamed(text, names)
            for names in namings
            for name, text in formulas.items()
            if name in names
        }
        return copies | {
            n: text for n, text in formulas.items() if not (namings and n in namings[0])
        }

    def constraints_for_each_group(self, constraints: Iterable[Any]) -> list[Any]:
        """`tau <= 5` holds in each group, while `tau_a <= tau_b` is one constraint across two."""
        found: list[Any] = []
        for one in constraints:
            namings = self._namings({}) if isinstance(one, str) else []
            found += dict.fromkeys(constraint_under(one, names) for names in namings) or [one]
        return found

    def owners(self, formulas: Mapping[str, str]) -> dict[str, set[int]]:
        """For each name, the groups on whose own parameters it depends."""
        found = {
            label: {k} if label != self.stems[label] else set()
            for k, labels in enumerate(self.of_members)
            for label in labels
        }
        uses = {name: list(parse(str(text)).places) for name, text in formulas.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError:  # the fit itself reports it
            order = list(uses)
        for name in (name for name in order if name in uses):
            found[name] = set().union(*(found.get(used, ()) for used in (name, *uses[name])))
        return found

    def plain_names(self, owners: Mapping[str, set[int]]) -> list[dict[str, str]]:
        """For each group, the names that concern it, each with the name that it has there."""
        found: list[dict[str, str]] = [{} for _ in self.suffixes]
        for name, groups in owners.items():
            for k in range(len(found)) if not groups else groups if len(groups) == 1 else ():
                found[k][name] = name.removesuffix(f"_{self.suffixes[k]}") if groups else name
        for names, labels in zip(found, self.of_members, strict=True):
            names |= {label: self.stems[label] for label in labels}
        return found

    def ungrouped(self, formulas: Mapping[str, str]) -> Formulas:
        """One formula in place of its copies for each group: the reverse of `for_each_group`."""
        if not self.suffixes:
            return dict(formulas)
        namings = self.plain_names(self.owners(formulas))
        first, *others = (within(formulas, names) for names in namings)
        common = {n: text for n, text in first.items() if all(o.get(n) == text for o in others)}
        copies = {label for names in namings for label, name in names.items() if name in common}
        return common | {name: text for name, text in formulas.items() if name not in copies}


def within(formulas: Mapping[str, str], names: Mapping[str, str]) -> Formulas:
    return {names[name]: renamed(text, names) for name, text in formulas.items() if name in names}


def computable(formulas: Mapping[str, str], names: Collection[str]) -> Formulas:
    """Those that need only these names and one another."""
    kept, known = dict(formulas), set(names)
    while lost := {
        n for n, text in kept.items() if parse(text).places.keys() - known - kept.keys()
    }:
        kept = {name: text for name, text in kept.items() if name not in lost}
    return kept


def constraint_under(constraint: Any, names: Mapping[str, str]) -> Any:
    return reworded(constraint, partial(renamed, names=names))


def names_in(constraint: str) -> set[str]:
    return set(parse(split_name(constraint)[1]).places)


def _suffixes(groups: Sequence[str], stems: Sequence[str]) -> list[str]:
    """The groups' names, as in a_old. If those clash, numbers, unless one is another's name."""
    plain = [name if name.isalnum() else _as_word(name) for name in map(shown, groups)]
    numbers = [str(k) for k, _ in enumerate(groups, 1)]

    def are_distinct(words: Sequence[str]) -> bool:
        labels = [*stems, *(f"{stem}_{word}" for stem in stems for word in words)]
        return all(words) and len(set(labels)) == len(labels)

    if are_distinct(plain):
        return plain
    misplaced = {number for number, word in zip(numbers, plain, strict=True) if number != word}
    words = _told_apart(groups, plain) if misplaced.intersection(plain) else numbers
    return words if are_distinct(words) else [f"group{number}" for number in numbers]


def _told_apart(groups: Sequence[str], plain: Sequence[str]) -> list[str]:
    """A group that is a plain word keeps it, and others like it get a number after it."""
    taken, found = set(groups) & set(plain), []
    for name, word in zip(groups, plain, strict=True):
        spare = (f"{word}_{k}".strip("_") if k > 1 else word or "group" for k in count(1))
        found.append(word if name == word else next(one for one in spare if one not in taken))
        taken.add(found[-1])
    return found


def _as_word(name: str) -> str:
    return re.sub(r"\W+", "_", re.sub(r"^[-−]", "m", name)).strip("_")
