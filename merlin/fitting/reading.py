"""The data of a fit, read as its options say, and the names that those options list."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

from merlin.errors import MerlinError
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import Dataset, Reading, line_range
from merlin.fitting.data.reader import read
from merlin.fitting.spec import FitSpec
from merlin.objectives.formula.definitions import Definitions


def datasets_of(spec: FitSpec, sets: Sequence[Any]) -> list[Dataset]:
    labels = [f"data set {k}" if len(sets) > 1 else "the data" for k, _ in enumerate(sets, 1)]
    return [read(one, reading_of(spec), label) for one, label in zip(sets, labels, strict=True)]


def reading_of(spec: FitSpec) -> Reading:
    given = {one.name: getattr(spec, one.name) for one in fields(Reading)}
    given["lines"] = None if spec.lines is None else line_range(str(spec.lines))
    return Reading(**{name: value for name, value in given.items() if value is not None})


def matrix_files(spec: FitSpec) -> list[str]:
    given = spec.data_covariance
    listed = given if isinstance(given, list | tuple) else [given]
    return [os.fspath(one) for one in listed if isinstance(one, str | os.PathLike)]


def column_names(spec: FitSpec) -> list[str] | None:
    """Commas part them, or else blanks."""
    if isinstance(names := spec.columns, str):
        return [name.strip() for name in names.split("," if "," in names else None)]
    return None if names is None else [str(name) for name in names]


def has_column(spec: FitSpec, datasets: Sequence[Dataset], name: str) -> bool:
    """Or whether it is defined, which for a formula comes to the same."""
    with suppress(MerlinError):  # the fit itself reports a fault of the data
        namings = (naming_for(one, [name], column_names(spec)) for one in datasets[:1])
        if any(naming.matches(name, any_case=True) for naming in namings):
            return True
    return Definitions(spec.define).has(name)


def listed_names(given: Iterable[str] | None) -> list[str] | None:
    """Those of parameters, which commas or blanks part."""
    if isinstance(given, str):
        return [name.strip("`") for name in re.findall(r"`[^`]+`|[^\s,]+", given)]
    return None if given is None else [str(name) for name in given]


def keys_of(spec: FitSpec) -> list[str] | None:
    """The columns that make the groups. Only commas part them, since a heading may have spaces."""
    if (by := spec.by) is None:
        return None
    words = by.split(",") if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    if not words or not all(isinstance(word, str) and word.strip("` ") for word in words):
        raise MerlinError(f"by takes the name of a column, or several, not {by!r:.40}")
    return list(dict.fromkeys(word.strip("` ") for word in words))
