"""Choosing rows by a condition, such as `batch == 'old' and T > 300`.

Each test of text becomes a column of truth values; what remains is an ordinary formula.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from merlin.errors import MerlinError, suggestion
from merlin.fitting.data.arrays import aligned
from merlin.fitting.data.dataset import Column, DataError, shown
from merlin.fitting.data.naming import Naming
from merlin.fitting.data.selection import Selection
from merlin.numerics.arrays import Mask
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.operations import TESTS
from merlin.objectives.formula.syntax import MOST_CHARACTERS, NAME, normalized, parse

_COLUMN = rf"`[^`]+`|(?<![\w.])(?:row\(\)|{NAME})"
_QUOTED = r"""'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”"""
_SIGN = r"[=!<>]=|[=<>≠≤≥]"
_END = r"(?=[ ]*(?:$|[)&|]|and\b|or\b))"
_TEST = re.compile(
    rf"""(?P<column>{_COLUMN})\ *(?:
           (?P<sign>{_SIGN})\ *(?P<text>{_QUOTED}|[^\s()&|'"`=<>]+{_END})
         | (?<=[ `])(?P<among>(?:not\ +)?in)\ *[(\[](?P<list>(?:{_QUOTED}|[^'"()\[\]])*)[)\]])
       | (?P<first>{_QUOTED})\ *(?P<then>==?|!=)\ *(?P<second>{_COLUMN})""",
    re.VERBOSE,
)
_LONE_EQUALS = re.compile(r"(?<![=!<>])=(?!=)(?=(?:[^`]*`[^`]*`)*[^`]*$)")  # outside backquotes
_SIGNS = {"=": "==", "≠": "!=", "≤": "<=", "≥": ">="}


def conditions_in(where: Any) -> list[Any]:
    """One condition or mask, or a list of conditions that must all hold."""
    if isinstance(where, list | tuple) and all(isinstance(item, str) for item in where):
        return list(where)
    return [] if where is None else [where]


def words_in(where: Any) -> list[str]:
    """The words that may be columns."""
    texts = [re.sub(_QUOTED, " ", one) for one in conditions_in(where) if isinstance(one, str)]
    words = (word.strip("`") for text in texts for word in re.findall(_COLUMN, text))
    return [word for word in words if word not in ("and", "or", "not", "in")]


def choose_rows(selection: Selection, where: Any) -> Iterator[str]:
    """Drop the rows at which a condition fails, and yield any warnings."""
    rows = len(selection.naming.dataset)
    for one in conditions_in(where):
        if isinstance(one, str):
            condition = _Condition(selection)
            holds = condition.holds(normalized(one))
            if condition.doubts and not holds.any():
                raise DataError(condition.doubts[0])
            selection.drop(~holds, f"{shown(one, 100)} is false")
            yield from condition.doubts
            continue
        mask = np.asarray(aligned(one, selection.naming.dataset, "where"))
        if mask.dtype != bool or mask.shape != (rows,):
            raise MerlinError(f'where must be a condition such as "T > 300", or {rows} booleans')
        selection.drop(~mask, "`where` is false")


class _Condition:
    def __init__(self, selection: Selection) -> None:
        self._selection, self._naming = selection, selection.naming
        self._truths: dict[str, Mask] = {}
        self.doubts: list[str] = []

    def holds(self, text: str) -> Mask:
        formula = parse(_LONE_EQUALS.sub("==", _TEST.sub(self._as_column, text)))
        is_test = formula.right.op in (*TESTS, "name")
        if formula.left is not None or not is_test:
            raise formula.error("a condition compares columns with values, as in T > 300")
        columns = []
        for name in formula.places:
            truths = self._truths.get(name)
            column = self._column(name) if truths is None else Column(truths.astype(float))
            self._selection.require_numbers(name, column)
            columns.append(column.values)
        return np.asarray(Expression(formula, (), tuple(formula.places)).value((), columns) != 0)

    def _column(self, name: str) -> Column:
        if (index := self._naming.find(name)) is None:
            raise DataError(self._naming.not_found(name))
        return self._naming.column(index)

    def _as_column(self, match: re.Match[str]) -> str:
        """The name of a test's truth values, or the text as it is if it compares numbers."""
        name = (match["column"] or match["second"]).strip("`")
        index, listed = self._naming.find(name), match["list"] is not None
        single = match["text"] or match["first"]
        words = re.findall(rf"{_QUOTED}|[^\s,]+", match["list"]) if listed else [single]
        quoted = any(re.fullmatch(_QUOTED, word) for word in words)
        if not (quoted or listed) and not _is_bare_text(self._naming, index, words[0]):
            return match[0]
        if index is None:
            raise DataError(self._naming.not_found(name))
        values = [word[1:-1].strip() if re.fullmatch(_QUOTED, word) else word for word in words]
        sign = match["sign"] or match["then"] or ("==" if match["among"] == "in" else "!=")
        label = f"{name} test {len(self._truths) + 1}"
        self._truths[label] = self._tested(index, _SIGNS.get(sign, sign), values)
        return f"`{label}`"

    def _tested(self, index: int, sign: str, values: Sequence[str]) -> Mask:
        cells, name = self._naming.texts(index), self._naming.name(index)
        if sign not in ("==", "!="):
            return np.asarray(TESTS[sign](_moments(cells, name), _moments(values, name)[0]) > 0)
        # As the condition was: an accent or a blank has several spellings that look the same.
        labels, which = np.unique(cells, return_inverse=True)
        cells = np.array([normalized(label[:MOST_CHARACTERS]) for label in labels.tolist()])[which]
        equal, column = np.zeros(len(cells), bool), self._naming.stored(index)
        for value in values:
            same = cells == value
            with suppress(ValueError):
                same |= column.values == float(value)
            if not same.any():
                known = list(dict.fromkeys(cells.tolist()))[:1000]
                hint = suggestion(value, known) or f"; it has {shown(', '.join(known), 120)}"
                self.doubts.append(f"no row has {name} equal to '{shown(value)}'{shown(hint, 140)}")
            equal |= same
        return equal if sign == "==" else ~equal


def _is_bare_text(naming: Naming, index: int | None, word: str) -> bool:
    """A shell takes the quotes off `batch == 'old'` unless it is quoted twice."""
    if index is None or index == naming.row_index:
        return False
    if index not in naming.numeric and index not in naming.timed:
        return not naming.dataset.columns[index].is_numeric or not word.isdigit()
    if re.fullmatch(r"\d{4}-\d\d-\d\d\S*", word):
        return index in naming.timed
    texts = (text for _, text in naming.dataset.columns[index].texts)
    return naming.find(word) is None and word in texts


def _moments(cells: Any, name: str) -> Any:
    """Only dates that begin with the year have an order that is beyond doubt."""
    with suppress(ValueError):
        if all(re.match(r"\d{4}-\d\d|$", cell) for cell in cells):
            return np.array(cells, "datetime64[us]")
    raise DataError(
        f"{name} can be compared with text by ==, != or in; < and > need numbers, or dates that "
        "are written like 2024-03-01 both there and in the condition"
    )
