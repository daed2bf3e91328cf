"""MERLIN: an environment for minimizing functions and fitting models.

Each public name is imported when first used, so that starting the program stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from merlin.api.ask_tell import AskTell as AskTell
    from merlin.api.equations import root as root
    from merlin.api.solve import least_squares as least_squares
    from merlin.api.solve import minimize as minimize
    from merlin.api.solve import scipy_method as scipy_method
    from merlin.engine.registry import minimizer as minimizer
    from merlin.engine.result import Result as Result
    from merlin.engine.result import Stop as Stop
    from merlin.errors import MerlinError as MerlinError
    from merlin.errors import Undefined as Undefined
    from merlin.fitting.api import describe as describe
    from merlin.fitting.api import fit as fit
    from merlin.fitting.comparison.ranking import compare_fits as compare_fits
    from merlin.fitting.results.groups import Fits as Fits
    from merlin.fitting.results.outcome import Fit as Fit
    from merlin.numerics.sphere import minimize_quadratic as minimize_quadratic
    from merlin.shell.language.registry import command as command
    from merlin.shell.session import Session as Session

_HOMES = {
    "AskTell": "merlin.api.ask_tell",
    "Fit": "merlin.fitting.results.outcome",
    "Fits": "merlin.fitting.results.groups",
    "MerlinError": "merlin.errors",
    "Result": "merlin.engine.result",
    "Session": "merlin.shell.session",
    "Stop": "merlin.engine.result",
    "Undefined": "merlin.errors",
    "command": "merlin.shell.language.registry",
    "compare_fits": "merlin.fitting.comparison.ranking",
    "describe": "merlin.fitting.api",
    "fit": "merlin.fitting.api",
    "least_squares": "merlin.api.solve",
    "minimize": "merlin.api.solve",
    "minimize_quadratic": "merlin.numerics.sphere",
    "minimizer": "merlin.minimizers",
    "root": "merlin.api.equations",
    "scipy_method": "merlin.api.solve",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'merlin' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
