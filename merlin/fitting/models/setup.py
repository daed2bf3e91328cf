"""From a misfit and what is known of the parameters to a workspace that is ready to fit."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError, suggestion
from merlin.fitting.models.misfit import Misfit
from merlin.numerics.arrays import Mask
from merlin.objectives.constraints import read_constraints
from merlin.objectives.formula.ties import with_ties


@dataclass(frozen=True)
class Choices:
    """What the user says of the parameters, by name."""

    start: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    fixed: Collection[str] = ()
    ties: Mapping[str, str] = field(default_factory=dict)
    constraints: Sequence[Any] = ()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.start, *self.bounds, *self.fixed, *self.ties]))

    def under_labels(self, misfit: Misfit) -> "Choices":
        """With a name such as a replaced by the fit's own a_1, a_2, ..."""
        fixed = list(by_label(misfit, dict.fromkeys(self.fixed)))
        start, bounds = by_label(misfit, self.start), by_label(misfit, self.bounds)
        return replace(self, start=start, bounds=bounds, fixed=fixed)


def workspace_for(misfit: Misfit, choices: Choices) -> tuple[Workspace, Mask]:
    """The fit's workspace, and which of its parameters still need a start."""
    names = misfit.names
    defaults = {k: v for one in misfit.series for k, v in one.defaults.items()}
    start = {k: _real(k, v) for k, v in by_label(misfit, defaults | dict(choices.start)).items()}
    bounds = {k: _pair(k, v) for k, v in by_label(misfit, choices.bounds).items()}
    fixed = by_label(misfit, dict.fromkeys(choices.fixed))
    if lacking := [name for name in fixed if name not in start and name not in choices.ties]:
        raise MerlinError(f"a fixed parameter needs a value: give a start for {listing(lacking)}")
    margins = [bounds.get(name, (None, None)) for name in names] if bounds else None
    table = Table.create([start.get(name, 1.0) for name in names], names, margins)
    table = with_natural_bounds(table, misfit, {*fixed, *choices.ties})
    unknown = np.array([name not in start for name in names])
    table = table.at(np.where(unknown, table.inside()[0].values, table.values))
    constraints = read_constraints(choices.constraints, names)
    problem = replace(misfit.problem(), x0=table.values, constraints=constraints)
    problem = with_ties(problem, names, choices.ties)
    workspace = Workspace(problem, table.with_fixed(map(names.index, fixed)))
    return workspace, unknown & workspace.table.free


def with_natural_bounds(table: Table, misfit: Misfit, held: Collection[str] = ()) -> Table:
    for name, (low, high) in misfit.natural_bounds().items():
        i = misfit.names.index(name)
        low, high = max(low, table.lower[i]), min(high, table.upper[i])
        if low < high and name not in held and table.free[i]:
            table = table.with_margins({i: low}, {i: high})
    return table


def without_natural_bounds(table: Table, misfit: Misfit) -> Table:
    """They belong to the data, and the user's own stay."""
    for name, (low, high) in misfit.natural_bounds().items():
        i = misfit.names.index(name)
        table = table.with_margins(
            {i: -math.inf} if table.lower[i] == low else {},
            {i: math.inf} if table.upper[i] == high else {},
        )
    return table


def require_rows(misfit: Misfit, workspace: Workspace) -> None:
    equalities = sum(int((c.lower == c.upper).sum()) for c in workspace.problem.constraints)
    if misfit.observations + equalities < (free := int(workspace.table.free.sum())):
        reasons = [o.reason for one in misfit.series for o in one.account.left_out]
        why = f" (left out: {listing(reasons, 3)})" if reasons else ""
        rows = f"{misfit.rows} row{'s' * (misfit.rows > 1)}"
        rows = "so few bins" if misfit.size < misfit.rows else rows
        raise MerlinError(f"{rows} cannot determine {free} parameters{why}; fix some, or add data")


def by_label(misfit: Misfit, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` under the fit's names: a stands for a_1, a_2, ... unless they are given too."""
    if not given:
        return {}
    stems = misfit.stems
    known = {*stems, *stems.values()}
    for name in given:
        if name not in known:
            hint = suggestion(str(name), stems) or f"; it has {listing(misfit.names, 12)}"
            raise MerlinError(f"the model has no parameter {name}{hint}")
    keys = {label: label if label in given else stem for label, stem in stems.items()}
    return {label: given[key] for label, key in keys.items() if key in given}


def _real(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise MerlinError(f"the start of {name} must be a finite number, not {value!r:.40}")
    return float(value)


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    ends = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else ()
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise MerlinError(f"the bounds of {name} must be a pair (lower, upper), not {value!r:.40}")
    return ends[0], ends[1]
