"""From models and data to a misfit: a series for each data set or group, and their parameters."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from merlin.errors import MerlinError, suggestion
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import shown
from merlin.fitting.data.selection import Selection
from merlin.fitting.models import conditions
from merlin.fitting.models.binding import Divider, Source, bind, divider
from merlin.fitting.models.distributions.binding import Counting, bind_events, doubts_of_cuts
from merlin.fitting.models.distributions.events import Events
from merlin.fitting.models.distributions.likelihood import Binned, EventMisfit, Unbinned
from merlin.fitting.models.grouping import Roles, groups_of, suffixes
from merlin.fitting.models.losses import Loss
from merlin.fitting.models.misfit import Grouping, Misfit
from merlin.fitting.models.model import arguments
from merlin.fitting.models.series import Series
from merlin.objectives.formula.definitions import Definitions
from merlin.objectives.formula.syntax import normalized, parse

ModelLike = str | Callable[..., Any]
Part = tuple[ModelLike, Source]


@dataclass(frozen=True)
class Assembly:
    """Equal names are one parameter. With `shared` or `by`, only the `shared` ones are.

    `parameters` are surely no columns.
    """

    loss: Loss
    parameters: Collection[str]
    shared: Collection[str] | None
    where: Any
    by: Sequence[str] | None
    definitions: Definitions
    counting: Counting

    def misfit(self, parts: Sequence[Part]) -> Misfit:
        if self.by:
            series, grouping = self._groups(parts)
        else:
            series, grouping = [self._whole(*part) for part in parts], None
        if len({one.sigma is None for one in series}) > 1:
            raise MerlinError("give a sigma for every data set, or for none")
        labels, events = self._labels(series, grouping), {isinstance(s, Events) for s in series}
        if len(events) > 1:
            raise MerlinError("one fit cannot have both a distribution (~) and a curve (=)")
        if events == {False}:
            return Misfit(series, labels, self.loss, grouping)
        loss = Unbinned() if self.counting.bins is None else Binned()
        return EventMisfit(series, labels, loss, grouping)

    def _labels(self, series: Sequence[Series], grouping: Grouping | None) -> list[Sequence[str]]:
        own, shared = [one.model.parameters for one in series], self.shared or ()
        if self.shared is None and grouping is None:
            return list(own)
        uses = Counter(name for names in own for name in names)
        for name in shared:
            if name not in uses:
                raise MerlinError(f"no parameter is named {name}{suggestion(name, uses)}")
        if shared and len(grouping.names if grouping else series) == 1:
            raise MerlinError(
                f"there is nothing to share {', '.join(shared)} over, as there is one "
                + (
                    "group"
                    if grouping
                    else "data set; give several files, or groups with --by COLUMN"
                )
            )
        endings = grouping.suffixes if grouping else range(1, len(own) + 1)
        common = {n for n in uses if n in shared or (uses[n] == 1 and not grouping)}
        return [
            [name if name in common else f"{name}_{ending}" for name in names]
            for ending, names in zip(endings, own, strict=True)
        ]

    def _whole(self, model: ModelLike, source: Source) -> Series:
        if self.where is None:
            return self._bound(model, source, [])
        selection, notes = self._chosen(source, self._roles(model, source))
        return self._bound(model, replace(source, selection=selection), notes)

    def _groups(self, parts: Sequence[Part]) -> tuple[list[Series], Grouping]:
        """A group whose rows cannot be used is set aside, unless that is so of them all."""
        if any(model != parts[0][0] for model, _ in parts):
            raise MerlinError("a fit by group takes one model")
        found: dict[str, Series | MerlinError] = {}
        for name, bound in self._members(parts):
            if name in found:
                raise MerlinError(f"two groups are named {shown(name)}; give each file once")
            try:
                found[name] = bound()
            except MerlinError as error:
                found[name] = error
        series = {name: one for name, one in found.items() if isinstance(one, Series)}
        errors = {name: one for name, one in found.items() if isinstance(one, MerlinError)}
        if not series:
            raise next(iter(errors.values()))
        first, by = next(iter(series.values())), ", ".join(self.by or ())
        by_column = any(one.roles != first.roles for one in series.values())
        grouping = Grouping(
            by,
            "group" if len(parts) > 1 else "column" if by_column else by,
            tuple(found),
            {name: str(error) for name, error in errors.items()},
            tuple(suffixes(list(series), first.model.parameters)),
        )
        return list(series.values()), grouping

    def _members(self, parts: Sequence[Part]) -> Iterator[tuple[str, Callable[[], Series]]]:
        for model, source in parts:
            roles = self._roles(model, source)
            selection, notes = self._chosen(source, roles)
            if self.shared and source.scatter.covariance is not None:
                notes.append("the covariance matrix is used within each group, not between them")
            groups, doubts = groups_of(selection, self.by or (), roles, self._known)
            divide: Divider | None = None
            for name, own in groups:
                words = [source.dataset.source] * (len(parts) > 1 or not name) + [name] * bool(name)
                if divide is None and own.is_confined:
                    whole = replace(source, selection=selection.under(own.naming))
                    divide = self._divider(model, whole)
                bound = partial(self._member, model, source, own, divide, notes + doubts)
                yield ": ".join(words), bound

    def _divider(self, model: ModelLike, source: Source) -> Divider:
        expanded = self.definitions.expand(model) if isinstance(model, str) else model
        if isinstance(expanded, str) and parse(expanded).is_distribution:
            return lambda group: None
        self.counting.require_none()
        return divider(expanded, source, self._known)

    def _member(
        self,
        model: ModelLike,
        source: Source,
        group: Selection,
        divide: Divider | None,
        notes: Sequence[str],
    ) -> Series:
        if divide and (one := divide(group)):
            return self._as_written(one, model, notes)
        return self._bound(model, replace(source, selection=group), notes)

    @property
    def _known(self) -> list[str]:
        return [*self.parameters, *(self.shared or ())]

    def _roles(self, model: ModelLike, source: Source) -> Roles:
        spans = (*source.ranges, *source.excluded)
        auxiliary = [*source.auxiliary, *conditions.names_in(self.where)]
        auxiliary += [span.name for span in spans if span.name]
        if callable(model):
            return Roles(["y"], list(arguments(model, self._known)), auxiliary)
        formula = parse(self.definitions.expand(model))
        fitted = [n for n in formula.places if n in formula.left.names] if formula.left else ["y"]
        return Roles(fitted, [n for n in formula.places if n in formula.right.names], auxiliary)

    def _chosen(self, source: Source, roles: Roles) -> tuple[Selection, list[str]]:
        wanted = [*roles.fitted, *roles.names, *roles.auxiliary, *(self.by or ())]
        selection = Selection(naming_for(source.dataset, wanted, source.columns))
        return selection, list(conditions.choose_rows(selection, self.where))

    def _bound(self, model: ModelLike, source: Source, notes: Sequence[str]) -> Series:
        expanded = self.definitions.expand(model) if isinstance(model, str) else model
        if isinstance(expanded, str) and (formula := parse(expanded)).is_distribution:
            one: Series = bind_events(formula, source, self._known, self.counting)
            notes = [*notes, *doubts_of_cuts(formula, conditions.names_in(self.where))]
        else:
            self.counting.require_none()
            one = bind(expanded, source, self._known)
        return self._as_written(one, model, notes)

    def _as_written(self, one: Series, model: ModelLike, notes: Sequence[str]) -> Series:
        if isinstance(model, str) and model != one.title != normalized(model):
            one = replace(one, title=normalized(model), definitions=self.definitions.texts)
        return replace(one, notes=(*one.notes, *notes)) if notes else one
