"""The one place where whatever a user gives as a model is turned into drafts."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

from merlin import files
from merlin.errors import MerlinError, require_among
from merlin.fitting.models.draft import Draft
from merlin.fitting.models.formula import FormulaDraft
from merlin.fitting.models.function import Convention, FunctionDraft
from merlin.fitting.models.statements import is_system, parted
from merlin.objectives.formula.definitions import Definitions

ModelLike = str | os.PathLike[str] | Callable[..., Any] | Draft
IsColumn = Callable[[str], bool]

_PYTHON_MODEL = re.compile(r"\s*(?P<file>[^=~]+\.py):(?P<name>\w+)\s*", re.IGNORECASE)
_FILE_NAME = re.compile(r"[^=~*^+\n`;]*\.[A-Za-z]\w*\s*|~[^=\n]*")
_LONGEST_FILE = 200_000  # bytes
_ENDS_IN_NUMBER = re.compile(r"\d\.([eEdD]\d+|[jJ])\s*$")


def models_in(text: str, is_column: IsColumn = lambda name: False) -> list[str]:
    """The texts of the separate models in a text or its file, each of which `draft_of` takes.

    Differential and implicit equations make one model of all the statements.
    """
    if python_model(text):
        return [text.strip()]
    parts = parted(files.read_text(path) if (path := model_file(text)) else text)
    if path and not parts:
        raise MerlinError(f"{path} has no statement of a model")
    return ["; ".join(parts)] if is_system(parts, is_column) else parts or [text]


def separate(models: Sequence[ModelLike], is_column: IsColumn) -> list[ModelLike]:
    """Only the data can tell whether depth/diameter is a derivative."""
    texts = [os.fspath(one) if isinstance(one, os.PathLike) else one for one in models]
    return [
        m for one in texts for m in (models_in(one, is_column) if isinstance(one, str) else [one])
    ]


def model_file(text: str) -> Path | None:
    """The file of statements that a text names. A name such as `a` stays a formula."""
    is_path = os.path.isabs(text) or text.startswith(os.curdir + os.sep)
    is_name = _FILE_NAME.fullmatch(text) and not _ENDS_IN_NUMBER.search(text)
    return files.user_path(text.strip()) if is_name or (is_path and os.path.isfile(text)) else None


def holds_model(word: str) -> bool:
    """Whether a file that could be more data has a statement first."""
    try:
        with files.user_path(word).open("rb") as file:
            content = file.read(_LONGEST_FILE)
        parts = parted(files.decode(content).text)
    except (OSError, MerlinError):
        return False
    return 0 < len(content) < _LONGEST_FILE and any("=" in one or "~" in one for one in parts[:1])


def draft_of(
    model: ModelLike,
    definitions: Definitions,
    convention: Convention,
    is_column: IsColumn = lambda name: False,
) -> Draft:
    if isinstance(model, Draft):
        return model
    if callable(model):
        return FunctionDraft(model, convention)
    if not isinstance(model, str):
        raise MerlinError(f"a model is a formula or a function, not {model!r:.40}")
    if found := python_model(model):
        return FunctionDraft(_function_in(*found), convention)
    if is_system(parts := parted(model), is_column):
        from merlin.fitting.models.system import SystemDraft

        return SystemDraft(parts, definitions)
    return FormulaDraft(model, definitions)


def python_model(text: str) -> tuple[Path, str] | None:
    """The file and the function that a text such as model.py:decay names."""
    match = _PYTHON_MODEL.fullmatch(text)
    return (files.user_path(match["file"]), match["name"]) if match else None


def _function_in(path: Path, name: str) -> Callable[..., Any]:
    from merlin.objectives.python_file import run_file

    module = run_file(path)
    if not callable(function := getattr(module, name, None)):
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        require_among([name], [k for k in own if k != name], f"{path} has no function")
    return cast(Callable[..., Any], function)
