"""Dividing the data into groups: by the values in some columns, or a column of y for each."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from merlin.errors import MerlinError
from merlin.fitting.data.dataset import DataError, Header
from merlin.fitting.data.naming import NUMBERED, Naming
from merlin.fitting.data.selection import Selection
from merlin.numerics.arrays import Indices

MOST_GROUPS = 10_000
_EVERY_COLUMN = ("columns", "column")


class Group(NamedTuple):
    """`pool` has all the rows with its label, whether or not a condition has chosen them."""

    name: str
    selection: Selection
    pool: Indices | None = None


class Roles(NamedTuple):
    """The names in a model: what is fitted, the rest, and those that sigma and the like use."""

    fitted: Sequence[str]
    names: Sequence[str]
    auxiliary: Sequence[str]


def groups_of(
    selection: Selection, by: Sequence[str], roles: Roles, parameters: Collection[str]
) -> tuple[Iterator[Group], list[str]]:
    """The groups in the order in which the data first have them, and any warnings."""
    naming = selection.naming
    if len(by) > 1 and naming.matches(whole := ", ".join(by)):
        by = [whole]
    absent = [name for name in roles.fitted if not _is_column(naming, name)]
    every = len(by) == 1 and (
        (by[0].lower() in _EVERY_COLUMN and not naming.matches(by[0], any_case=True))
        or (by[0] in roles.fitted and (bool(absent) or naming.header is None))
    )
    listed = None if every or not absent else _columns_of_y(naming, by)
    if every or listed:
        if len(roles.fitted) > 1 and len(absent) != 1:
            raise MerlinError("the left side needs one name, such as y, to stand for each column")
        return _by_column(selection, listed, (absent or roles.fitted)[0], roles, parameters)
    if by == ["file"] and not naming.matches("file", any_case=True):
        return iter([Group("", selection)]), []
    return _by_value(selection, by), []


def _is_column(naming: Naming, name: str) -> bool:
    return bool(naming.matches(name, any_case=True)) and (naming.header is not None or name != "y")


def _columns_of_y(naming: Naming, by: Sequence[str]) -> list[int] | None:
    """The columns that `by` lists, unless their values repeat as the labels of groups do."""
    found = [_listed(naming, word) for word in by]
    if not all(found):
        return None
    listed = list(dict.fromkeys(k for own in found for k in own))
    if all(naming.matches(word, any_case=True) for word in by):
        is_block = bool(naming.dataset.lengths) and naming.row_index - 1 in listed
        if is_block or (naming.header is None and len(listed) == 1):
            return None
        rows = zip(*(naming.texts(k).tolist() for k in listed), strict=True)
        if 2 * len(set(rows)) <= len(naming.dataset):
            return None
    return listed


def _listed(naming: Naming, word: str) -> list[int]:
    """The columns that a name, a span such as A1:H12 or a pattern such as B* means."""
    if found := naming.matches(word) or naming.matches(word, any_case=True):
        return found
    ends = [naming.find(end.strip()) for end in word.split(":")]
    if len(ends) == 2 and ends[0] is not None and ends[1] is not None:
        return [k for k in _measured(naming) if ends[0] <= k <= ends[1]]
    return [k for k in _measured(naming) if fnmatchcase(_column_name(naming, k), word)]


def _measured(naming: Naming) -> list[int]:
    """Columns of numbers, and those named like them: a well with no reading is a failed group."""
    stems = {_stem(naming.heading(k)) for k in naming.numeric} - {""}
    count, numeric = naming.row_index - bool(naming.dataset.lengths), set(naming.numeric)
    return [k for k in range(count) if k in numeric or _stem(naming.heading(k)) in stems]


def _stem(heading: str) -> str:
    """What A1 has in common with B12, or "well 3" with "well 4"."""
    plain = re.sub(r"(\b[A-Z])?\d+", "#", heading)
    return plain if plain != heading else ""


def _column_name(naming: Naming, index: int) -> str:
    heading = naming.heading(index)
    return f"c{index + 1}" if not heading else naming.name(index) if naming.unit(index) else heading


def _by_value(selection: Selection, by: Sequence[str]) -> Iterator[Group]:
    naming, keys, indices = selection.naming, [], []
    for name in by:
        if (index := naming.find(name)) is None:
            raise DataError(f"{naming.not_found(name)}; to fit each column of y, give --by columns")
        _require_all_digits(naming, index)
        indices.append(index)
        keys.append(cells := naming.texts(index))
        selection.drop(cells == "", f"{naming.name(index)} is missing", suspect=True)
    selection.account()
    cells, rows = keys[0], selection.take(np.arange(len(keys[0])))
    for key in keys[1:]:
        cells = np.char.add(np.char.add(cells, ", "), key)
    names, which = np.unique(cells, return_inverse=True)
    chosen, firsts = np.unique(which[rows], return_index=True)
    if len(chosen) > MOST_GROUPS or len(chosen) == len(rows) > 1:
        raise DataError(
            f"{', '.join(by)} has {len(chosen):,} different values in {len(rows):,} rows; a group "
            f"needs several rows, and there may be at most {MOST_GROUPS:,} groups"
        )
    order, ends = np.argsort(which, kind="stable"), np.r_[0, np.cumsum(np.bincount(which))]
    kept = np.bincount(rows, minlength=len(cells)) > 0
    selection = selection.under(_set_aside(naming, indices))
    pools = ((str(names[k]), order[ends[k] : ends[k + 1]]) for k in chosen[np.argsort(firsts)])
    return (Group(name, selection.confined(pool[kept[pool]]), pool) for name, pool in pools)


def _require_all_digits(naming: Naming, index: int) -> None:
    """Serial numbers that differ only beyond a double's digits would fall into one group."""
    values = naming.stored(index).values
    if any(float(f"{x:.15g}") != x for x in np.unique(values[np.abs(values) >= 1e15])):
        raise DataError(
            f"{naming.name(index)} has numbers of more than 15 digits, which cannot be told apart; "
            "put a letter before each, so that they are read as text"
        )


def _set_aside(naming: Naming, keys: Collection[int]) -> Naming:
    """Without a header x and y are the first columns, but never those that label the groups."""
    dataset = naming.dataset
    columns = [replace(c, aside=True) if k in keys else c for k, c in enumerate(dataset.columns)]
    return replace(naming, dataset=replace(dataset, columns=columns))


def _by_column(
    selection: Selection,
    listed: list[int] | None,
    y: str,
    roles: Roles,
    parameters: Collection[str],
) -> tuple[Iterator[Group], list[str]]:
    """Each column takes the name y in turn, and the others lose theirs to any parameter."""
    naming, notes = selection.naming, []
    if listed is None:
        predictors = _predictors(naming, [n for n in roles.names if n not in (*parameters, y)])
        others = [n for n in (*roles.auxiliary, *roles.fitted) if n != y]
        used = {*predictors, *(k for name in others for k in naming.matches(name, any_case=True))}
        listed = [k for k in _measured(naming) if k not in used]
        if len(predictors) > 1:
            names = ", ".join(map(naming.name, predictors))
            notes.append(
                f"{names} are taken as predictors; if one is to be fitted, list the "
                "columns to fit, as in --by A:H"
            )
    if not listed:
        raise DataError(f"{naming.dataset.source} has no column that the model does not use")
    count, chosen = naming.row_index - bool(naming.dataset.lengths), set(listed)
    cells = ["" if k in chosen else naming.heading(k) or naming.name(k) for k in range(count)]
    header = naming.header or Header((), place=-2)
    names_of = {k: _column_name(naming, k) for k in listed}
    uses = Counter(names_of.values())

    def group(index: int, name: str) -> Group:
        unit = naming.unit(index) if not header.units and "(" in naming.heading(index) else ""
        own = (*cells[:index], f"{y} ({unit})" if unit else y, *cells[index + 1 :])
        renamed = replace(naming, header=header._replace(cells=own))
        return Group(
            name if uses[name] == 1 else f"{name} (column {index + 1})", selection.under(renamed)
        )

    return (group(index, name) for index, name in names_of.items()), notes


def _predictors(naming: Naming, names: Sequence[str]) -> list[int]:
    """Wells are named like parameters (A1, B2), so only columns ahead of the others count."""
    names = [name for name in names if naming.header or not NUMBERED.fullmatch(name)]
    exact = {k for name in names for k in naming.matches(name)}
    found = sorted(exact or {k for name in names for k in naming.matches(name, any_case=True)})
    first = min((k for k in naming.numeric if k not in found), default=0)
    return [k for k in found if k < first and (exact or k == found[0])] or found[:1]
