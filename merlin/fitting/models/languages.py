"""The one place where whatever a user gives as a model is turned into drafts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from merlin import files
from merlin.errors import MerlinError, suggestion
from merlin.fitting.models.draft import Draft
from merlin.fitting.models.formula import FormulaDraft
from merlin.fitting.models.function import Convention, FunctionDraft
from merlin.objectives.formula.definitions import Definitions

ModelLike = str | Callable[..., Any] | Draft

_PYTHON_MODEL = re.compile(r"\s*(?P<file>[^=~]+\.py):(?P<name>\w+)\s*", re.IGNORECASE)


def models_in(text: str) -> list[str]:
    """The texts of the separate models in a text, each of which `draft_of` takes."""
    return [part.strip() for part in text.split(";") if part.strip()] or [text]


def draft_of(model: ModelLike, definitions: Definitions, convention: Convention) -> Draft:
    if isinstance(model, Draft):
        return model
    if callable(model):
        return FunctionDraft(model, convention)
    if not isinstance(model, str):
        raise MerlinError(f"a model is a formula or a function, not {model!r:.40}")
    if found := python_model(model):
        return FunctionDraft(_function_in(*found), convention)
    return FormulaDraft(model, definitions)


def python_model(text: str) -> tuple[Path, str] | None:
    """The file and the function that a text such as model.py:decay names."""
    match = _PYTHON_MODEL.fullmatch(text)
    return (files.user_path(match["file"]), match["name"]) if match else None


def _function_in(path: Path, name: str) -> Callable[..., Any]:
    from merlin.objectives.python_file import run_file

    module = run_file(path)
    functions = {key: one for key, one in vars(module).items() if callable(one)}
    if name not in functions:
        own = [
            k for k, one in functions.items() if getattr(one, "__module__", "") == module.__name__
        ]
        hint = suggestion(name, own) or f"; it has {', '.join(own)}" * bool(own)
        raise MerlinError(f"{path} has no function {name}{hint}")
    function: Callable[..., Any] = functions[name]
    return function
