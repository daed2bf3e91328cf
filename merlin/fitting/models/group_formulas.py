"""Ties and derived quantities in a fit by group: `h = tau*ln(2)` stands for one in each group."""

from collections.abc import Iterable, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from merlin.fitting.models.misfit import Misfit
from merlin.objectives.formula.constraints import reworded, split_name
from merlin.objectives.formula.syntax import parse, renamed

Formulas = dict[str, str]


def for_each_group(misfit: Misfit, formulas: Mapping[str, str]) -> Formulas:
    """The formulas under the fit's names, with a copy for each group where they need one."""
    if misfit.grouping is None or not formulas:
        return dict(formulas)
    uses = {name: set(parse(str(text)).places) for name, text in formulas.items()}
    own = {stem for label, stem in misfit.stems.items() if label != stem}
    for _ in formulas:
        own |= {name for name in formulas if uses[name] & own and name not in misfit.stems}
    found: Formulas = {}
    for suffix in misfit.grouping.suffixes:
        names = {stem: f"{stem}_{suffix}" for stem in own}
        found |= {names[n]: renamed(text, names) for n, text in formulas.items() if n in own}
    return found | {name: text for name, text in formulas.items() if name not in own}


def homes(misfit: Misfit, formulas: Mapping[str, str]) -> dict[str, set[int]]:
    """For each name, the groups on whose own parameters it depends."""
    found = {
        label: {k} if label != misfit.stems[label] else set()
        for k, labels in enumerate(misfit.labels)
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


def plain_names(misfit: Misfit, where: Mapping[str, set[int]]) -> list[dict[str, str]]:
    """For each group, the names that concern it, each with the name that it has there."""
    assert misfit.grouping is not None
    suffixes = misfit.grouping.suffixes
    found: list[dict[str, str]] = [{} for _ in suffixes]
    for name, groups in where.items():
        for k in range(len(suffixes)) if not groups else groups if len(groups) == 1 else ():
            found[k][name] = name.removesuffix(f"_{suffixes[k]}") if groups else name
    for names, labels in zip(found, misfit.labels, strict=True):
        names |= {label: misfit.stems[label] for label in labels}
    return found


def within(formulas: Mapping[str, str], names: Mapping[str, str]) -> Formulas:
    return {names[name]: renamed(text, names) for name, text in formulas.items() if name in names}


def regrouped(before: Misfit, after: Misfit, formulas: Mapping[str, str]) -> Formulas:
    """The formulas for other groups, less those that name a parameter which is gone."""
    found = dict(formulas)
    if before.grouping:
        where = homes(before, formulas)
        namings = plain_names(before, where)
        first, *others = (within(formulas, names) for names in namings)
        common = {n: text for n, text in first.items() if all(o.get(n) == text for o in others)}
        copies = {label for names in namings for label, name in names.items() if name in common}
        found = common | {name: text for name, text in formulas.items() if name not in copies}
    found = for_each_group(after, found)
    while lost := [name for name, text in found.items() if _uses_others(text, after, found)]:
        found = {name: text for name, text in found.items() if name not in lost}
    return found


def _uses_others(text: str, misfit: Misfit, formulas: Formulas) -> bool:
    return any(name not in misfit.stems and name not in formulas for name in parse(text).places)


def constraints_for_each_group(misfit: Misfit, constraints: Iterable[Any]) -> list[Any]:
    """`tau <= 5` holds in each group, while `tau_a <= tau_b` is one constraint across two."""
    constraints = list(constraints)
    if misfit.grouping is None or not constraints:
        return constraints
    own = {stem for label, stem in misfit.stems.items() if label != stem}
    namings = [{stem: f"{stem}_{suffix}" for stem in own} for suffix in misfit.grouping.suffixes]
    found: list[Any] = []
    for one in constraints:
        copies = (constraint_under(one, names) for names in namings)
        found += dict.fromkeys(copies) if isinstance(one, str) else [one]
    return found


def constraint_under(constraint: Any, names: Mapping[str, str]) -> Any:
    return reworded(constraint, partial(renamed, names=names))


def names_in(constraint: str) -> set[str]:
    return set(parse(split_name(constraint)[1]).places)
