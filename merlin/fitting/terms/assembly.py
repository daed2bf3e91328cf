"""From models, data and options to a misfit: a term for each response of each data set or group."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from merlin.errors import MerlinError
from merlin.fitting import reading
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import Dataset, shown
from merlin.fitting.data.selection import Selection, ranges
from merlin.fitting.likelihoods.choice import ErrorModel
from merlin.fitting.models.draft import Draft, Scope
from merlin.fitting.spec import OPTIONS, FitSpec
from merlin.fitting.terms import conditions
from merlin.fitting.terms.binding import Binding, Source
from merlin.fitting.terms.distributions.binding import bind_events, is_of_events, read_bins
from merlin.fitting.terms.grouping import Group, Roles, groups_of
from merlin.fitting.terms.misfit import Grouping, Misfit
from merlin.fitting.terms.parameters import Parameters
from merlin.fitting.terms.priors import read_priors
from merlin.fitting.terms.term import Term
from merlin.objectives.formula.definitions import Definitions

T = TypeVar("T")

_LISTABLE = {"sigma": "sigmas", "sigma_x": "errors in x", "trials": "trials",
           "data_covariance": "covariance matrices"}  # fmt: skip


def check_options(spec: FitSpec) -> None:
    """Refuse what would be wrong with any data."""
    for name in (name for name, option in OPTIONS.items() if option.kind == "switch"):
        if not isinstance(value := getattr(spec, name), int | None) and value not in (False, True):
            raise MerlinError(f"{name} is true or false, not {value!r:.40}")
    ranges([spec.range, spec.exclude])
    ErrorModel(spec).check()
    read_priors(spec.priors)
    read_bins(spec.bins)
    reading.reading_of(spec)
    Definitions(spec.define)


class _Part(NamedTuple):
    """A model on a data set. It has one spec for all its responses, or one for each."""

    draft: Draft
    dataset: Dataset
    specs: Sequence[FitSpec]


class Assembly:
    """Equal names are one parameter. With `shared` or `by`, only the shared ones are.

    The `known` names are surely no columns. `starts` and `bounds` are those given by name.
    """

    def __init__(
        self,
        spec: FitSpec,
        known: Collection[str],
        starts: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        self._spec, self._by = spec, reading.keys_of(spec)
        self._shared = reading.listed_names(spec.shared)
        self._known = [
            *known,
            *(reading.listed_names(spec.parameters) or ()),
            *(self._shared or ()),
        ]
        self._spelled: set[str] = set()
        self._ranges = ranges(spec.range), ranges(spec.exclude)
        self._starts, self._bounds = starts, bounds

    def misfit(self, drafts: Sequence[Draft], datasets: Sequence[Dataset]) -> Misfit:
        """One model or data set serves for all."""
        parts, grouping = self._parts(drafts, datasets), None
        if len(drafts) > 1 and len(datasets) == 1:
            self._spelled = {name for draft in drafts for name in (*draft.fitted, *draft.names)}
        if self._by:
            members, grouping = self._groups(parts, len(datasets) > 1)
        else:
            members = [self._whole(part) for part in parts]
        terms = [term for member in members for term in member]
        if len({term.displayed is term for term in terms}) > 1:
            raise MerlinError("one fit cannot have both a distribution (~) and a curve (=)")
        if len({term.likelihood.knows_errors for term in terms}) > 1:
            raise MerlinError("give a sigma for every data set, or for none")
        names = [[term.parameters for term in member] for member in members]
        groups = grouping.fitted if grouping else None
        return Misfit(terms, Parameters.of(names, self._shared, groups), grouping)

    def _parts(self, drafts: Sequence[Draft], datasets: Sequence[Dataset]) -> list[_Part]:
        count, spec = max(len(datasets), len(drafts)), self._spec
        given = {name: _as_list(getattr(spec, name), datasets) for name in _LISTABLE}
        width = count if count > 1 else max(map(len, given.values()))
        each = {name: _each(own, width, _LISTABLE[name]) for name, own in given.items()}
        specs = [replace(spec, **{n: own[k] for n, own in each.items()}) for k in range(width)]
        for one in specs:
            ErrorModel(one).check()
        drafts, datasets = _each(drafts, count, "models"), _each(datasets, count, "data sets")
        pairs = zip(drafts, datasets, strict=True)
        return [_Part(*pair, specs if count == 1 else [specs[k]]) for k, pair in enumerate(pairs)]

    def _whole(self, part: _Part) -> list[Term]:
        selection, notes = self._chosen(part, self._roles(part))
        return self._terms(part, Group("", selection), [], notes)

    def _groups(self, parts: Sequence[_Part], several: bool) -> tuple[list[list[Term]], Grouping]:
        """A group whose rows cannot be used is set aside, unless that is so of them all."""
        found: dict[str, list[Term]] = {}
        errors: dict[str, MerlinError] = {}
        for part in parts:
            seen = set[str]()
            for name, bound in self._members(part, several):
                if name in seen or (several and name in found):
                    raise MerlinError(f"two groups are named {shown(name)}; give each file once")
                seen.add(name)
                try:
                    found.setdefault(name, []).extend(bound())
                except MerlinError as error:
                    errors.setdefault(name, error)
        if not (members := [terms for name, terms in found.items() if name not in errors]):
            raise next(iter(errors.values()))
        if len({tuple(term.title for term in terms) for terms in members}) > 1:
            raise MerlinError("a fit by group takes the same models for every data set")
        if self._shared and len(found) == 1:
            names = ", ".join(self._shared)
            raise MerlinError(f"there is nothing to share {names} over, as there is one group")
        by = ", ".join(self._by or ())
        by_column = any(terms[0].roles != members[0][0].roles for terms in members)
        heading = "group" if several else "column" if by_column else by
        refused = {name: str(error) for name, error in errors.items()}
        return members, Grouping(by, heading, tuple(found), refused)

    def _members(
        self, part: _Part, several: bool
    ) -> Iterator[tuple[str, Callable[[], list[Term]]]]:
        roles = self._roles(part)
        selection, notes = self._chosen(part, roles)
        if self._shared and any("covariance matrix" in ErrorModel(s).given for s in part.specs):
            notes.append("the covariance matrix is used within each group, not between them")
        groups, doubts = groups_of(selection, self._by or (), roles, self._known)
        whole: list[Binding] | None = None
        for group in groups:
            if whole is None and group.pool is not None:
                whole = []
                with suppress(MerlinError):  # then each group is read on its own
                    whole = self._bindings(part, selection.under(group.selection.naming))
            words = [part.dataset.source] * (several or not group.name) + [group.name]
            bound = partial(self._terms, part, group, whole or [], notes + doubts)
            yield ": ".join(filter(None, words)), bound

    def _terms(
        self, part: _Part, group: Group, whole: Sequence[Binding], notes: Sequence[str]
    ) -> list[Term]:
        """The columns of the `whole` were read once, and serve each group that has no fault."""
        rows = group.selection
        if whole and all(one.selection.includes(rows) for one in whole):
            terms = [one.term(rows, group.pool) for one in whole]
        elif is_of_events(part.draft, self._spec):
            scope = Scope(rows.naming, self._known, (), self._starts, self._bounds)
            terms = [bind_events(part.draft, scope, self._source(part.specs[0]), rows)]
        else:
            terms = [one.term(pool=group.pool) for one in self._bindings(part, rows)]
        return [replace(one, notes=(*one.notes, *notes)) for one in terms] if notes else terms

    def _bindings(self, part: _Part, selection: Selection) -> list[Binding]:
        if is_of_events(part.draft, self._spec):
            return []
        naming = selection.naming
        taken = [k for name in self._roles(part).auxiliary for k in naming.matches(name)]
        # In "A = a*f; B = a*g", letter case tells a from the column A in both formulas.
        columns = {name.casefold() for name in self._spelled if naming.matches(name)}
        others = (n for n in self._spelled if n.casefold() in columns and not naming.matches(n))
        scope = Scope(naming, [*self._known, *others], taken, self._starts, self._bounds)
        responses = part.draft.responses(scope)
        specs = _each(part.specs, len(responses), "sigmas")
        return [
            Binding(
                response, self._source(spec), selection.under(naming) if specs[1:] else selection
            )
            for response, spec in zip(responses, specs, strict=True)
        ]

    def _source(self, spec: FitSpec) -> Source:
        return Source(ErrorModel(spec), self._known, *self._ranges)

    def _roles(self, part: _Part) -> Roles:
        formulas = (one for spec in part.specs for one in ErrorModel(spec).formulas(part.dataset))
        auxiliary = [name for formula in formulas for name in formula.places]
        auxiliary += conditions.words_in(self._spec.where)
        auxiliary += [span.name for spans in self._ranges for span in spans if span.name]
        return Roles(part.draft.fitted, part.draft.names, auxiliary)

    def _chosen(self, part: _Part, roles: Roles) -> tuple[Selection, list[str]]:
        wanted = [*roles.fitted, *roles.names, *roles.auxiliary, *(self._by or ())]
        names = reading.column_names(self._spec)
        selection = Selection(naming_for(part.dataset, list(dict.fromkeys(wanted)), names))
        return selection, list(conditions.choose_rows(selection, self._spec.where))


def _as_list(given: Any, datasets: Sequence[Dataset]) -> Sequence[Any]:
    """A list has an entry for each data set or response, unless it is one data set's numbers."""
    if not isinstance(given, list | tuple):
        return [given]
    return given if len(datasets) > 1 or all(isinstance(one, str) for one in given) else [given]


def _each(items: Sequence[T], count: int, noun: str) -> list[T]:
    if len(items) not in (1, count) or not count:
        more = f" or {count or 'more'}" * (count != 1)
        raise MerlinError(f"give one of the {noun}{more}, not {len(items)}")
    return list(items) * (count // len(items))
