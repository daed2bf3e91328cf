"""The fit of an older session, whose data and formula may be understood otherwise today."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from merlin.fitting.data.choice import SeveralBlocksError
from merlin.fitting.job import misfit_for
from merlin.fitting.models.roles import SpellingError
from merlin.fitting.terms.misfit import Misfit
from merlin.shell.core.fit_setup import Setup


def is_format_1(details: Mapping[str, Any]) -> bool:
    return "block" not in details["options"]


def as_it_was_read(setup: Setup, parameters: Collection[str], warn: Callable[[str], None]) -> Setup:
    """With the options and backquotes that give the saved fit its rows and its `parameters`."""
    if len(setup.paths) == len(setup.models) == 1:  # `shared` was allowed, and did nothing
        setup = replace(setup, spec=replace(setup.spec, shared=None))
    try:
        misfit = _misfit(setup, parameters)
    except SeveralBlocksError:
        joined = Setup.read(setup.paths, replace(setup.spec, block="all"))
        setup = replace(joined, models=setup.models)
        misfit = _misfit(setup, parameters)
        warn("the data's blocks are joined, as in the saved fit; `data block N` picks one")
    for note in dict.fromkeys(note for one in misfit.terms for note in one.notes):
        warn(note)
    for name in sorted({*misfit.parameters.stems.values()}.difference(parameters)):
        setup = _quoted(setup, name)
        warn(
            f"{name} is a column, as in the saved fit; to make it a parameter, give the model "
            "again without backquotes"
        )
    return setup


def with_its_columns(setup: Setup, parameters: Collection[str]) -> Setup:
    """A name that was a column in another letter case stays one, though today that needs saying."""
    try:
        _misfit(setup, parameters)
    except SpellingError as doubt:
        if (quoted := _quoted(setup, doubt.name)).models != setup.models:
            return with_its_columns(quoted, parameters)
    except SeveralBlocksError:
        pass
    return setup


def _misfit(setup: Setup, parameters: Collection[str]) -> Misfit:
    return misfit_for(setup.spec, setup.models, setup.datasets, list(parameters))


def _quoted(setup: Setup, name: str) -> Setup:
    bare = re.compile(rf"(?<![\w`]){re.escape(name)}(?![\w`])")
    return replace(setup, models=tuple(bare.sub(r"`\g<0>`", text) for text in setup.models))
