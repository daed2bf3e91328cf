"""What the user says of the parameters, and the workspace that is ready to fit them."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from merlin.engine.domains import INTEGER, Domain
from merlin.engine.panel import read_number
from merlin.engine.table import Table, listing
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.fitting.data.selection import parse_range
from merlin.fitting.spec import FitSpec
from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.parameters import (
    Parameters,
    computable,
    constraint_under,
    names_in,
    within,
)
from merlin.fitting.terms.priors import Prior, read_priors
from merlin.numerics.arrays import Mask
from merlin.objectives.constraints import as_list, read_constraints
from merlin.objectives.formula.constraints import reworded
from merlin.objectives.formula.definitions import Definitions
from merlin.objectives.formula.quantities import definition, written_out
from merlin.objectives.formula.syntax import parse
from merlin.objectives.formula.ties import with_ties

Ends = tuple[float, float]


@dataclass(frozen=True)
class Choices:
    """All by name. A bound, a prior or a constraint may name a `derived` quantity too."""

    start: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Ends] = field(default_factory=dict)
    fixed: Collection[str] = ()
    ties: Mapping[str, str] = field(default_factory=dict)
    constraints: Sequence[Any] = ()
    derived: Mapping[str, str] = field(default_factory=dict)
    priors: Mapping[str, Prior] = field(default_factory=dict)
    domains: Mapping[str, Domain] = field(default_factory=dict)

    @classmethod
    def of(cls, spec: FitSpec, order: Sequence[str] | None = None) -> "Choices":
        """Lists follow the `order` of the parameters, and are left out until that is known."""
        expand = Definitions(spec.define).expand
        domains, held = _domains(spec, order), _held(spec.fixed, order)
        given = _by_name(order, spec.start, "start")
        given |= {name: value for name, value in held.items() if value is not None}
        start = {name: _real(name, value, domains.get(name)) for name, value in given.items()}
        ties, derived = _formulas(spec.ties, expand), _formulas(spec.derived, expand)
        constraints = [reworded(one, expand) for one in as_list(spec.constraints or ())]
        bounds, priors = _bounds(spec.bounds, order), read_priors(spec.priors)
        return cls(start, bounds, list(held), ties, constraints, derived, priors, domains)

    @property
    def names(self) -> list[str]:
        """Those that are surely parameters."""
        named = [*self.start, *self.bounds, *self.fixed, *self.ties, *self.domains]
        named += [name for name, prior in self.priors.items() if not prior.formula]
        return [name for name in dict.fromkeys(named) if name not in self.derived]

    def under_labels(self, parameters: Parameters) -> "Choices":
        """Under the fit's own names: a becomes a_1, a_2, ..., and a formula has a copy for each
        group. What is said of a derived quantity is put in terms of the parameters."""
        both = parameters.for_each_group({**self.ties, **self.derived})
        ties = parameters.for_each_group(self.ties)
        derived = {name: text for name, text in both.items() if name not in ties}
        quantities = {**derived, **self.derived}
        spelled = partial(written_out, formulas=quantities)
        bounds = {name: ends for name, ends in self.bounds.items() if name not in quantities}
        limits = [_as_constraint(n, ends) for n, ends in self.bounds.items() if n in quantities]
        constraints = [reworded(one, spelled) for one in (*self.constraints, *filter(None, limits))]
        given = {
            name: prior._replace(formula=spelled(f"`{name}`")) if name in quantities else prior
            for name, prior in self.priors.items()
        }
        priors = parameters.by_label({n: prior for n, prior in given.items() if not prior.formula})
        for name, prior in given.items():
            copies = parameters.for_each_group({name: prior.formula} if prior.formula else {})
            priors |= {label: prior._replace(formula=text) for label, text in copies.items()}
        found = Choices(
            parameters.by_label(self.start),
            parameters.by_label(bounds),
            list(parameters.by_label(dict.fromkeys(self.fixed))),
            ties,
            parameters.constraints_for_each_group(constraints),
            derived,
            priors,
            parameters.by_label(self.domains),
        )
        found._refuse_conflicts()
        return found

    def _refuse_conflicts(self) -> None:
        for name in self.fixed:
            if name in self.ties:
                raise MerlinError(f"{name} cannot be both fixed and tied; choose one")
            low, high = self.bounds.get(name, (-math.inf, math.inf))
            if name in self.start and low <= high and not low <= self.start[name] <= high:
                raise MerlinError(
                    f"{name} is fixed at {self.start[name]:g}, outside its bounds {low:g}:{high:g}"
                )

    def of_member(self, names: Mapping[str, str]) -> "Choices":
        """What concerns one group, under its own names. Its priors are in its misfit."""
        return Choices(
            {new: self.start[old] for old, new in names.items() if old in self.start},
            {new: self.bounds[old] for old, new in names.items() if old in self.bounds},
            [names[name] for name in self.fixed if name in names],
            within(self.ties, names),
            [constraint_under(c, names) for c in self.constraints if names_in(c) <= names.keys()],
            within(self.derived, names),
            domains={new: self.domains[old] for old, new in names.items() if old in self.domains},
        )

    def among(self, parameters: Collection[str]) -> "Choices":
        """What concerns a model with these parameters. One model's may be another's quantity."""
        quantities = {name: text for name, text in self.derived.items() if name not in parameters}
        derived = computable(quantities, parameters)
        names = {*parameters, *derived}
        return Choices(
            {name: value for name, value in self.start.items() if name in parameters},
            {name: ends for name, ends in self.bounds.items() if name in names},
            [name for name in self.fixed if name in parameters],
            {n: text for n, text in self.ties.items() if {n, *parse(text).places} <= {*parameters}},
            [text for text in self.constraints if names_in(text) <= names],
            derived,
            {name: prior for name, prior in self.priors.items() if name in names},
            {name: domain for name, domain in self.domains.items() if name in parameters},
        )


def workspace_for(misfit: Misfit, choices: Choices) -> tuple[Workspace, Mask]:
    """The fit's workspace, and which parameters still need a start. `choices` are under labels."""
    names, bounds = misfit.names, choices.bounds
    defaults = {name: value for one in misfit.terms for name, value in one.model.starts.items()}
    start = misfit.parameters.by_label(defaults) | dict(choices.start)
    if lacking := [name for name in choices.fixed if name not in start]:
        raise MerlinError(f"a fixed parameter needs a value: give a start for {listing(lacking)}")
    margins = [bounds.get(name, (None, None)) for name in names] if bounds else None
    table = Table.create([start.get(name, 1.0) for name in names], names, margins)
    table = with_natural_bounds(table, misfit, {*choices.fixed, *choices.ties})
    if choices.domains:
        table = table.with_domains({table.index(n): one for n, one in choices.domains.items()})
    unknown = np.array([name not in start for name in names])
    table = table.at(np.where(unknown, table.inside()[0].values, table.values))
    constraints = read_constraints(choices.constraints, names)
    problem = replace(misfit.problem(), x0=table.values, constraints=constraints)
    problem = with_ties(problem, names, choices.ties)
    held = (misfit.parameters.index[name] for name in choices.fixed)
    workspace = Workspace(problem, table.with_fixed(held))
    return workspace, unknown & workspace.table.free


def with_natural_bounds(table: Table, misfit: Misfit, held: Collection[str] = ()) -> Table:
    for name, (low, high) in misfit.natural_bounds().items():
        i = misfit.parameters.index[name]
        low, high = max(low, table.lower[i]), min(high, table.upper[i])
        if low < high and name not in held and table.free[i]:
            table = table.with_margins({i: low}, {i: high})
    return table


def without_natural_bounds(table: Table, misfit: Misfit) -> Table:
    """They belong to the data, and the user's own stay."""
    for name, (low, high) in misfit.natural_bounds().items():
        i = misfit.parameters.index[name]
        table = table.with_margins(
            {i: -math.inf} if table.lower[i] == low else {},
            {i: math.inf} if table.upper[i] == high else {},
        )
    return table


def require_rows(misfit: Misfit, workspace: Workspace) -> None:
    equalities = sum(int((c.lower == c.upper).sum()) for c in workspace.problem.constraints)
    if misfit.observations + equalities < (free := int(workspace.table.free.sum())):
        reasons = [o.reason for one in misfit.terms for o in one.account.left_out]
        why = f" (left out: {listing(reasons, 3)})" if reasons else ""
        rows = f"{misfit.rows} row{'s' * (misfit.rows > 1)}"
        rows = "so few bins" if misfit.size < misfit.rows else rows
        raise MerlinError(f"{rows} cannot determine {free} parameters{why}; fix some, or add data")


def assignment(word: str) -> tuple[str, float | None]:
    """The two sides of NAME=NUMBER; the number is None if the word is anything else."""
    name, _, value = word.partition("=")
    return name.strip().strip("`"), read_number(value.strip().replace("−", "-"))


def _by_name(order: Sequence[str] | None, given: Any, noun: str) -> dict[str, Any]:
    """A mapping as it is, or a list in the order in which the model names its parameters."""
    if hasattr(given, "keys"):
        return dict(given)
    if given is None or order is None:
        return {}
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(items) != len(order):
        raise MerlinError(f"{noun} must be a mapping by name, or a list for {', '.join(order)}")
    return dict(zip(order, items, strict=True))


def _texts(given: Any) -> list[str] | None:
    """The option as the command line has it, if it is that way."""
    listed = [given] if isinstance(given, str) else given
    is_text = isinstance(listed, list | tuple) and all(isinstance(one, str) for one in listed)
    return list(listed) if is_text else None


def _held(given: Any, order: Sequence[str] | None) -> dict[str, Any]:
    """The fixed parameters, each with its value if that is given here."""
    if isinstance(given, Mapping):
        return dict(given)
    found: dict[Any, Any] = {}
    for key in [given] if isinstance(given, str | int) else () if given is None else given:
        if isinstance(key, str):
            for word in key.split(","):
                name, value = assignment(word)
                if value is None and "=" in word:
                    raise MerlinError(f"--fix takes NAME or NAME=NUMBER, not {word:.40}")
                if None not in (value, found.get(name)) and value != found[name]:
                    raise MerlinError(f"{name} is fixed at both {found[name]:g} and {value:g}")
                found[name] = found.get(name) if value is None else value
        elif order is not None:
            is_index = isinstance(key, int) and -len(order) <= key < len(order)
            found[order[key] if is_index else key] = None
    return found


def _bounds(given: Any, order: Sequence[str] | None) -> dict[str, Ends]:
    """Several for one parameter must all hold."""
    if hasattr(given, "lb") and order is not None:
        given = np.column_stack([np.resize(ends, len(order)) for ends in (given.lb, given.ub)])
    if (texts := _texts(given)) is None:
        return {name: _pair(name, ends) for name, ends in _by_name(order, given, "bounds").items()}
    found: dict[str, Ends] = {}
    for name, low, high in map(parse_range, texts):
        if name is None:
            raise MerlinError("--bound takes NAME=LOW:HIGH, as in --bound tau=0:")
        before = found.get(name := name.strip("`"), (low, high))
        found[name] = max(low, before[0]), min(high, before[1])
        if found[name][0] > found[name][1]:
            raise MerlinError(f"the bounds of {name} leave it no value")
    return found


def _formulas(given: Any, expand: Callable[[str], str]) -> dict[str, str]:
    if given is None or isinstance(given, Mapping):
        return {name: expand(text) for name, text in (given or {}).items()}
    found: dict[str, str] = {}
    for name, text in (definition(text, expand) for text in given):
        if found.setdefault(name, text) != text:
            raise MerlinError(f"{name} is given two formulas, {found[name]} and {text}")
    return found


def _as_constraint(name: str, ends: Ends) -> str:
    low, high = ends
    if math.isinf(low) and math.isinf(high):
        return ""
    return f"{low!r} <= " * math.isfinite(low) + f"`{name}`" + f" <= {high!r}" * math.isfinite(high)


def _domains(spec: FitSpec, order: Sequence[str] | None) -> dict[str, Domain]:
    """`integrality` has names, or else a flag for each parameter."""
    if (names := _texts(spec.integrality)) is None:
        flags = _by_name(order, spec.integrality, "integrality")
        names = [name for name, flag in flags.items() if flag]
    found = {name.strip(" `"): INTEGER for text in names for name in text.split(",")}
    if (texts := _texts(spec.choices)) is None:
        lists = _by_name(order, spec.choices, "choices")
        return found | {name: Domain.listed(name, given) for name, given in lists.items()}
    for text in texts:
        name, words = assignment(text)[0], text.partition("=")[2].split(",")
        found[name] = Domain.typed(name, [word.strip() for word in words])
    return found


def _real(name: str, value: Any, domain: Domain | None) -> float:
    if isinstance(value, str) and domain and domain.words:
        return domain.value_of(value)
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise MerlinError(f"the start of {name} must be a finite number, not {value!r:.40}")
    return float(value)


def _pair(name: str, value: Any) -> Ends:
    ends = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else ()
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise MerlinError(f"the bounds of {name} must be a pair (lower, upper), not {value!r:.40}")
    low, high = ends
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)
