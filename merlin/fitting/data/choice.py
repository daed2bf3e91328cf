"""Choosing among a file's tables, and among the lines that may head one, by a formula's names."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

from merlin.fitting.data import blocks
from merlin.fitting.data.blocks import listing, shape, size
from merlin.fitting.data.dataset import SIZEABLE, DataError, Dataset, Header, shown
from merlin.fitting.data.naming import BLOCK, NUMBERED, Naming
from merlin.fitting.data.wrapping import unwrapped

_OPTIONS = "--block N picks one, --block all joins them, and --by block fits each"

Score = tuple[bool, int, int]


class SeveralBlocksError(DataError):
    """The user must say which of a file's blocks to use."""


def naming_for(
    dataset: Dataset, names: Sequence[str], given: Sequence[str] | None = None
) -> Naming:
    """The table and the header that explain most of these names, of which the first is fitted.

    `given` are the user's own names for the columns.
    """
    if dataset.wraps:
        dataset = unwrapped(dataset, len(given) if given else 1)
    by_block = not set(BLOCK).isdisjoint(names)
    if len(dataset.blocks) > 1 and names:
        return _Choice(dataset, names, given, by_block).naming()
    naming = _header_for(dataset, names, given)
    if by_block and not any(map(naming.matches, BLOCK)):
        return replace(naming, dataset=blocks.labelled(dataset, [dataset], [dataset]))
    return naming


class _Choice:
    def __init__(
        self, dataset: Dataset, names: Sequence[str], given: Sequence[str] | None, by_block: bool
    ) -> None:
        self._blocks, self._names, self._given = dataset.blocks, names, given
        self._source, self._notes = dataset.source, list[str]()
        self._options = {id(block): self._best_header(block) for block in self._blocks}
        real = any(option.matches(n) for option in self._options.values() for n in BLOCK)
        self._join = dataset.join or (by_block and not real)

    def naming(self) -> Naming:
        used = self._family(self._on_one_sheet(self._candidates()))
        self._notes += self._sequels(used)
        first = _header_for(used[0], self._names, self._given)
        table = blocks.stacked(used, self._orders(first, used)) if len(used) > 1 else used[0]
        table = blocks.accounted(table, used, self._blocks)
        if len(used) > 1 or self._join:
            table = blocks.labelled(table, used, self._blocks)
        table.notes += self._notes
        return replace(first, dataset=table)

    def _best_header(self, block: Dataset) -> Naming:
        if self._given is not None:
            return Naming(block, Header(tuple(self._given), place=-2))
        return max(_options(block), key=lambda option: _score(option, self._names))

    def _candidates(self) -> list[Dataset]:
        """The blocks that have the formula's columns. Every table has an x and a y by position."""
        scores = {key: _score(option, self._names) for key, option in self._options.items()}
        best = max(scores.values())
        found = [block for block in self._blocks if scores[id(block)] == best]
        if self._given is not None or not any(self._options[id(b)].header for b in found):
            least = SIZEABLE * max(map(size, self._blocks))
            shapes = {shape(block) for block in found}
            large = [b for b in self._blocks if size(b) >= least or shape(b) in shapes]
            if self._blocks[0].sheet == self._blocks[-1].sheet:
                return large
        return found

    def _on_one_sheet(self, found: list[Dataset]) -> list[Dataset]:
        sheets = list(dict.fromkeys(block.sheet for block in found))
        if len(sheets) == 1 or self._join:
            return found
        self._notes.append(
            f"{self._source} has such a table on {len(sheets)} sheets, and the first, "
            f"{shown(sheets[0])}, is used; --sheet picks another, and --by block fits each"
        )
        return [block for block in found if block.sheet == sheets[0]]

    def _family(self, found: list[Dataset]) -> list[Dataset]:
        """The largest block and those like it, if nothing speaks against using them."""
        every, found = found, found if self._join else blocks.without_tiny(found)
        largest, kept = max(found, key=size), set(map(id, found))
        header = self._options[id(largest)].header
        small = [b for b in every if id(b) not in kept and header and shape(b) == shape(largest)]
        if small:
            self._notes.append(
                f"{self._source} has small blocks that suit the formula too, and are left out: "
                f"{listing(small, self._blocks)}; {_OPTIONS}"
            )
        named = self._given is None and header is not None
        least = SIZEABLE * size(largest)
        alike = [b for b in found if shape(b) == shape(largest) or (named and size(b) >= least)]
        ours = set(map(id, alike))
        if rivals := [b for b in found if id(b) not in ours and size(b) >= least]:
            self._notes.append(
                f"{self._source} has tables of several shapes, and the longest, block "
                f"{listing([largest], self._blocks)}, is used; --block picks another: "
                f"{listing(rivals, self._blocks)}"
            )
        if len(alike) > 1 and not self._join:
            many = f"{self._source} has {len(alike):,} blocks that suit the formula"
            which = listing(alike, self._blocks)
            if any(block.apart or shape(block) != shape(largest) for block in alike[1:]):
                raise SeveralBlocksError(f"{many}: {which}; {_OPTIONS}")
            self._notes.append(f"{many}, and they are fitted as one: {which}; {_OPTIONS}")
        return alike

    def _sequels(self, used: list[Dataset]) -> Iterator[str]:
        """A remark of as many words as there are columns passes for the header of another table."""
        ours = set(map(id, used))
        for block, after in pairwise(self._blocks):
            if id(block) in ours and id(after) not in ours and blocks.continues(block, after):
                yield (
                    f"{self._source} has more rows of the same shape, which are left out because "
                    f"the words above them are taken as another header: block "
                    f"{listing([after], self._blocks)}; if they are only a remark, give --columns "
                    "and --block all, and otherwise --block N"
                )

    def _orders(self, first: Naming, used: list[Dataset]) -> list[list[int | None]]:
        """Where each block has the columns of the first: by heading, or without one by position."""
        headers = [self._options[id(block)].header for block in used]
        if first.header is None or all(h is None or h.cells == first.header.cells for h in headers):
            return []
        orders: list[list[int | None]] = [list(range(len(used[0].columns)))]
        for block in used[1:]:
            naming = self._options[id(block)]
            orders.append([_same_column(first, k, naming) for k in range(len(used[0].columns))])
        return orders


def _same_column(one: Naming, index: int, other: Naming) -> int | None:
    """Units must agree: seconds are not stacked on minutes."""
    heading = one.label(index).casefold()
    count = len(other.dataset.columns)
    found = next((k for k in range(count) if other.label(k).casefold() == heading), None)
    if found is None and (rivals := other.matches(one.name(index), any_case=True)):
        raise DataError(
            f"the blocks of {one.dataset.source} cannot be joined: one has {one.label(index)}, and "
            f"another {other.label(rivals[0])}; pick one with --block, or give --columns"
        )
    return found


def _options(dataset: Dataset) -> list[Naming]:
    options = [Naming(dataset, header) for header in dataset.headers]
    is_named = any(header.firm for header in dataset.headers) and not dataset.headers[0].of_numbers
    if len(dataset.columns) == 1 or not is_named:
        options.append(Naming(dataset, None))
    return options


def _meaning(option: Naming, names: Sequence[str]) -> dict[str, int]:
    return {name: found[0] for name in names if (found := option.matches(name, any_case=True))}


def _score(option: Naming, names: Sequence[str]) -> Score:
    """c1, c2, ... count last, since they are usual names for coefficients too."""
    meaning = _meaning(option, names)
    telling = [name for name in meaning if option.header or not NUMBERED.fullmatch(name)]
    return bool(names) and names[0] in meaning, len(telling), len(meaning)


def _header_for(dataset: Dataset, names: Sequence[str], given: Sequence[str] | None) -> Naming:
    if given is not None:
        if len(given) > len(dataset.columns):
            counts = f"{len(given)} names, but {dataset.source} has {len(dataset.columns)} columns"
            raise DataError(f"--columns gives {counts}")
        return Naming(dataset, Header(tuple(given), place=-2))
    options = _options(dataset)
    best = max(options, key=lambda option: _score(option, names))
    for option in options:
        ties = option.header and _score(option, names) == _score(best, names)
        if ties and _meaning(option, names) != _meaning(best, names):
            raise _two_headers(best, option)
    if best.header is None:
        _refuse_odd_header(dataset, names)
        _refuse_sideways(dataset, names)
    fits_by_number = names and NUMBERED.fullmatch(names[0]) and not best.matches(names[0], True)
    return replace(best, by_number=True) if fits_by_number else best


def _two_headers(one: Naming, other: Naming) -> DataError:
    places = sorted(naming.header.place for naming in (one, other) if naming.header)
    where = f"{one.dataset.noun}s {' and '.join(map(str, places))} of {one.dataset.source}"
    return DataError(f"both {where} could be the header; name the columns with --columns")


def _refuse_odd_header(dataset: Dataset, names: Sequence[str]) -> None:
    """A line that uses the formula's names was surely meant as the header."""
    if dataset.odd_header is None:
        return
    cells = [cell for cell in dataset.odd_header.cells if cell]
    words = set(re.findall(r"\w+", " ".join(cells).casefold()))
    wanted = {name.casefold() for name in names}
    sentence = len(words) > 2 * len(dataset.columns) or words & {"vs", "versus", "against"}
    if len(words & wanted) >= min(2, len(words)) and words and not sentence:
        raise DataError(
            f"{dataset.source}, {dataset.noun} {dataset.odd_header.place} looks like a header of "
            f"{len(cells)}, but the rows have {len(dataset.columns)} fields; settle it with "
            "--separator, or name the columns with --columns"
        )


def _refuse_sideways(dataset: Dataset, names: Sequence[str]) -> None:
    """The formula's names down the first column mean that each row holds one quantity."""
    labels = [text for _, text in islice(dataset.columns[0].texts, len(dataset.columns))]
    found = {re.split(r"\W", label)[0].casefold() for label in labels}
    shared = found & {name.casefold() for name in names}
    if len(dataset) < len(dataset.columns) and len(shared) > 1 and names[0].casefold() in shared:
        raise DataError(
            f"{dataset.source} seems to have a row for each quantity ({shown(', '.join(labels))}); "
            "--transpose reads it so, and --columns names its columns as they stand"
        )
