"""Which of a model's names are data and which are parameters, and the doubts about that."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from merlin.fitting.data.dataset import DataError, shown
from merlin.fitting.data.naming import NUMBERED, Naming

_USUAL_PREDICTOR = re.compile(r"[xyztXYZT][0-9]*|row\(\)")
_SYMBOL = re.compile(
    r"[^\W\d]\w{0,2}|alpha|beta|gamma|delta|theta|lambda|sigma|omega", re.IGNORECASE
)


class Role(NamedTuple):
    """A name that is data. `column` counts from 1, and is None for values that are not written."""

    name: str
    column: int | None
    heading: str
    remark: str

    def as_dict(self) -> dict[str, int | str | None]:
        return {"column": self.column, "heading": self.heading, "note": self.remark}

    def __str__(self) -> str:
        heading = f' "{shown(self.heading)}"' if self.heading not in ("", self.name) else ""
        place = f"column {self.column}{heading}" if self.column else ""
        return f"{shown(self.name)} ({', '.join(filter(None, (place, self.remark)))})"


def role_of(name: str, index: int, naming: Naming, remark: str) -> Role:
    if index == naming.row_index:
        return Role(name, None, "", "the row number")
    written = index != naming.dataset.axis
    return Role(name, index + 1 if written else None, naming.heading(index), remark)


def columns_among(
    naming: Naming, names: Sequence[str], fitted: Collection[str], parameters: Collection[str],
    quoted: Collection[str] = (),
) -> dict[str, int]:  # fmt: skip
    """The columns among the `fitted` names and the model's `names`. `quoted` ones are surely data.

    A start makes a name a parameter, unless that leaves the model with no column.
    """
    everything = list(dict.fromkeys([*fitted, *names]))
    sure = {*fitted, *quoted}
    coefficients = _coefficients(naming, everything) - sure
    columns = naming.resolve(everything, {*parameters, *coefficients} - sure)
    loose = {name for name in columns if name not in sure and _is_loosely_timed(name, naming)}
    if not (columns.keys() - loose).isdisjoint(names):
        return {name: k for name, k in columns.items() if name not in loose}
    if columns.keys().isdisjoint(names):
        wants_x = "x" in names and "x" not in parameters and len(names) > 1
        if wants_x and naming.implied_x is not None:
            return columns | {"x": naming.implied_x}
        spelled = [n for n in names if n in parameters and naming.matches(n)]
        return columns | naming.resolve([n for n in spelled if naming.header or n in "xy"])
    return columns


def _is_loosely_timed(name: str, naming: Naming) -> bool:
    """Like d beside a column D of dates: it is data only if the model has no other column."""
    found = [] if naming.matches(name) else naming.matches(name, any_case=True)
    return bool(found) and all(k in naming.timed for k in found)


def _coefficients(naming: Naming, names: Sequence[str]) -> set[str]:
    """Without a header, c1 is no column where x is used, nor c2 where y is.

    Nor is c3 in a run of coefficients that goes up to it, as in c0 + c1*x + c2*x^2 + c3*x^3.
    """
    if naming.header is not None:
        return set()
    lettered = {
        k for name in names if name.lower() in ("x", "y") for k in naming.matches(name, True)
    }
    numbered = sorted(filter(NUMBERED.fullmatch, names), key=lambda name: int(name[1:10]))
    found: set[str] = set()
    for name in numbered:
        follows = "x" in names and f"{name[0]}{int(name[1:10]) - 1}" in found
        if follows or not lettered.isdisjoint(naming.matches(name, any_case=True)):
            found.add(name)
    return found


class SpellingError(DataError):
    """A short `name` may be a parameter, or a column that is spelled in another letter case."""

    name = ""


def require_spelling(
    naming: Naming, predictors: Mapping[str, int], settled: Collection[str]
) -> None:
    """Beside another predictor, c is not made the column C by letter case alone."""
    for name, index in predictors.items() if len(predictors) > 1 else ():
        is_symbol = _SYMBOL.fullmatch(name) and not _USUAL_PREDICTOR.fullmatch(name)
        if is_symbol and name not in settled and not naming.matches(name):
            error = SpellingError(
                f"{name} could be a parameter, or the column {naming.name(index)} of "
                f"{naming.dataset.source}; --parameters {name} makes it a parameter, and "
                f"writing {naming.spelling(index)} makes it the column"
            )
            error.name = name
            raise error


def doubts_about(
    naming: Naming, predictors: Mapping[str, int], fitted: Mapping[str, int],
    parameters: Sequence[str], settled: Collection[str],
) -> Iterator[str]:  # fmt: skip
    """`settled` are the names that the user has quoted or given a start."""
    for name, index in (dict(fitted) | dict(predictors)).items():
        heading = shown(naming.heading(index), 80)
        if heading.startswith(("-", "−")) and not name.startswith(("-", "−")):
            yield (
                f'{name} is the column "{heading}" as it stands, so it is minus what its name '
                f"says; write -`{heading}` for {name} itself, or `{heading}` if that is meant"
            )
    for name, index in predictors.items():
        is_open = name not in settled and len(predictors) > 1
        if is_open and _could_be_parameter(name, naming, predictors, fitted, parameters):
            yield (
                f"{name} is taken as data, from column {index + 1}, though it may be meant as a "
                f"parameter; --parameters {name} makes it one, and `{name}` in backquotes "
                "confirms the column"
            )
    used = {*predictors.values(), *fitted.values()}
    for name in parameters:
        if name not in settled and _is_loosely_timed(name, naming):
            yield (
                f"{name} is taken as a parameter, though a column of times has that name in "
                f"another letter case; `{name}` in backquotes makes it the column, and "
                f"--parameters {name} confirms it"
            )
        unused = [k for k in naming.matches(name) if k in naming.numeric and k not in used]
        if unused and naming.header is None and name not in settled:
            yield (
                f"{name} is taken as a parameter, though it may mean column {unused[0] + 1}; "
                f"`{name}` in backquotes makes it the column, and --parameters {name} confirms it"
            )


def _could_be_parameter(
    name: str, naming: Naming, predictors: Mapping[str, int], fitted: Mapping[str, int],
    parameters: Sequence[str],
) -> bool:  # fmt: skip
    """A short symbol among the instrument's results, or one that belongs with the parameters."""
    index = predictors[name]
    if not naming.matches(name):  # only in another letter case
        return True
    if naming.header is None:
        return name != "x" and any(map(NUMBERED.fullmatch, parameters))
    if _USUAL_PREDICTOR.fullmatch(name) or not _SYMBOL.fullmatch(name):
        return False
    among_results = any(min(predictors.values()) < k < index for k in fitted.values())
    return among_results or any(_are_in_series(name, parameter) for parameter in parameters)


def _are_in_series(one: str, other: str) -> bool:
    """Like b and c, or like k1 and k2."""
    if len(one) == len(other) == 1:
        return abs(ord(one) - ord(other)) == 1 and max(one, other).lower() < "f"
    return one[:-1] == other[:-1] and (one[-1] + other[-1]).isdigit()
