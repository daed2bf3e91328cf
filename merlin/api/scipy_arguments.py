"""SciPy's ways of saying things, put into MERLIN's: method names, options, bounds and losses."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sized
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from merlin.engine.options import Options
from merlin.engine.problem import Problem
from merlin.engine.registry import Minimizer
from merlin.engine.residuals import RobustLoss
from merlin.errors import MerlinError, suggestion
from merlin.minimizers import MINIMIZERS
from merlin.numerics.arrays import Vector
from merlin.numerics.robust import RHOS, robust_terms

_METHODS = {
    "simplex": ("nelder-mead",),
    "congra": ("cg",),
    "lbfgs": ("l-bfgs-b", "tnc"),
    "newton": ("newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact"),
    "leve": ("lm", "trf", "dogbox"),
    "auto": ("powell", "cobyla", "cobyqa", "slsqp", "trust-constr"),
}
_OUR_METHOD = {theirs: ours for ours, names in _METHODS.items() for theirs in names}
_SYNONYMS = {"maxiter": "iter", "maxfev": "noc", "maxfun": "noc", "disp": "print",
             "verbose": "print", "maxcor": "pairs", "xrtol": "xtol",
             "f_target": "target"}  # fmt: skip
_TOLERANCES = {"xatol": "xatol", "fatol": "fatol", "gtol": "gatol"}
_STEPS_ARE_RELATIVE = {"eps": False, "finite_diff_rel_step": True, "diff_step": True}
_WITHOUT_EFFECT = frozenset(
    "adaptive c1 c2 catol direc eta ftol hess_inv0 initial_simplex initial_tr_radius "  # noqa: SIM905
    "initial_trust_radius iprint max_trust_radius maxls norm pairs return_all rhobeg "
    "tr_options tr_solver x_scale xtol barrier_tol factorization_method feasibility_tol "
    "final_tr_radius initial_barrier_parameter initial_barrier_tolerance initial_constr_penalty "
    "sparse_jacobian".split()
)
_SCHEMES = ("2-point", "3-point", "cs")
_CALLER = 5  # frames up to the user's line


def minimizer_named(name: str | None) -> Minimizer:
    """Ours by that name, a plug-in's included, or else the nearest to SciPy's."""
    if name is None:
        return MINIMIZERS["auto"]
    is_theirs = isinstance(name, str) and name not in MINIMIZERS
    return MINIMIZERS[_OUR_METHOD.get(name.lower(), name) if is_theirs else name]


def settings_from(
    minimizer: Minimizer,
    problem: Problem,
    keywords: Mapping[str, Any],
    options: Mapping[str, Any] | None,
) -> tuple[dict[str, Any], Options]:
    """A keyword means the panel's entry if there is one. In `options`, gtol is SciPy's."""
    panel, squares = minimizer.panel, problem.is_sum_of_squares
    own, extras = dict[str, Any](print=0), dict[str, Any]()
    for source in (options or {}, keywords):
        for given, value in source.items():
            key = _SYNONYMS.get(given, given) if given not in panel else given
            scipys = key == "gtol" and source is options and not squares
            if value is None and (key not in panel or key.endswith("tol")):
                continue
            if key in panel and not scipys:
                own[key] = value
            elif key == "max_nfev":  # SciPy's count leaves out the calls for differences
                counts_all = minimizer.is_search or problem.jacobian or problem.gradient
                most = replace(panel.entry("noc"), keyword=key).convert(value)
                (own if counts_all else extras)["noc" if counts_all else "trials"] = most
            elif not _take_extra(key, value, extras, squares):
                panel.entry(given)  # refuses it, with a suggestion
    found = Options(**extras)
    return found.tightened(panel.defaults()) | panel.check(own), found


def _take_extra(key: str, value: Any, extras: dict[str, Any], squares: bool) -> bool:
    if key == "tol":
        extras |= dict.fromkeys({"xatol", "fatol"} - extras.keys(), _not_negative(key, value))
    elif key in _TOLERANCES:
        extras[key if squares else _TOLERANCES[key]] = _not_negative(key, value)
    elif key in _STEPS_ARE_RELATIVE:
        extras["difference_steps"] = _not_negative(key, value, several=True)
        extras["steps_are_relative"] = _STEPS_ARE_RELATIVE[key]
    elif key not in _WITHOUT_EFFECT:
        return False
    elif not (key == "x_scale" and isinstance(value, str)):  # "jac" is what leve does anyway
        warnings.warn(f"SciPy's option {key} has no effect here", stacklevel=_CALLER)
    return True


def _not_negative(key: str, value: Any, several: bool = False) -> Any:
    values = np.asarray(value)
    if values.dtype.kind not in "fiu" or values.ndim > several or not (values >= 0).all():
        raise MerlinError(f"{key} must be a number ≥ 0, not {value!r:.40}")
    return values.astype(float) if values.ndim else float(value)


def asks_for_differences(derivative: object) -> bool:
    """SciPy names a difference scheme, or a quasi-Newton update, where it has no routine."""
    if isinstance(derivative, str):
        return derivative in _SCHEMES
    return derivative is False or hasattr(derivative, "get_matrix")


def bound_pairs(bounds: Any, start: Vector, squares: bool) -> Any:
    """A pair for each parameter, also from one pair for all or from (lowers, uppers)."""
    n = len(start)
    if bounds is None or hasattr(bounds, "lb") or not np.iterable(bounds):
        return bounds
    items = list(bounds)
    if len(items) == 1 and _length(items[0]) == 2:
        return items * n
    lengths = [_length(item) for item in items]
    if len(items) != 2 or not set(lengths) <= {None, 1, n}:
        return items
    ends = [
        list(side) * (n // size) if size else [side] * n
        for side, size in zip(items, lengths, strict=True)
    ]
    by_ends = list(zip(*ends, strict=True))
    if lengths != [2, 2]:
        return by_ends
    return _pairs_or_ends(items, by_ends, isinstance(bounds, tuple), start) if squares else items


def _pairs_or_ends(
    pairs: list[Any], by_ends: list[Any], is_tuple: bool, start: Vector
) -> list[Any]:
    """With two parameters the two forms look alike. Pairs win, unless only SciPy's reading holds
    the start. A list of tuples is our own way to write pairs, and may leave the start outside."""
    if not _ordered(by_ends) or [tuple(pair) for pair in pairs] == by_ends:
        return pairs
    if not _ordered(pairs):
        return by_ends
    has_tuples = any(isinstance(pair, tuple) for pair in pairs)
    in_our_style = has_tuples and not is_tuple and all(low != high for low, high in pairs)
    only_scipys = _ordered(by_ends, start) and not _ordered(pairs, start)
    if only_scipys and not in_our_style:
        return by_ends
    if only_scipys or (is_tuple and not has_tuples):
        (a, b), (c, d) = pairs
        warnings.warn(
            f"bounds were read as one pair for each parameter: {a} ≤ x1 ≤ {b} and {c} ≤ x2 ≤ {d}. "
            "For SciPy's (lowers, uppers), give scipy.optimize.Bounds(lowers, uppers)"
            + "; for pairs with no warning, give a list of them"
            * is_tuple,
            stacklevel=_CALLER,
        )
    return pairs


def _length(item: Any) -> int | None:
    return len(item) if isinstance(item, Sized) and getattr(item, "ndim", 1) != 0 else None


def _ordered(pairs: list[Any], around: Vector | None = None) -> bool:
    try:
        ends = [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in pairs]
        if around is not None:
            return all(low <= x <= high for (low, high), x in zip(ends, around, strict=True))
        return all(low <= high and low < math.inf and high > -math.inf for low, high in ends)
    except (TypeError, ValueError):
        return False


def robust_loss(loss: Any, f_scale: float) -> RobustLoss | None:
    """`loss` is one of SciPy's names, or as there a function that gives ρ(z) and ρ′(z)."""
    if not isinstance(f_scale, numbers.Real) or not 0 < float(f_scale) < math.inf:
        raise MerlinError(f"f_scale must be a positive number, not {f_scale!r:.40}")
    if callable(loss):
        return partial(robust_terms, loss, f_scale)
    names = ("linear", *RHOS)
    if loss not in names:
        hint = suggestion(str(loss), names) or f"; there are {', '.join(names)}"
        raise MerlinError(f"there is no loss named {loss!s:.40}{hint}")
    return None if loss == "linear" else partial(robust_terms, RHOS[loss], f_scale)
