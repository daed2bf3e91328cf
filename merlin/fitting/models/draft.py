"""A model as the user wrote it, before the data have said which of its names are columns."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from merlin.errors import MerlinError
from merlin.fitting.data.naming import Naming
from merlin.fitting.models.model import Model
from merlin.objectives.formula.syntax import Formula

DENSITY_EXAMPLE = "x ~ gaussian(x, m, s)"


class Scope(NamedTuple):
    """What a draft is bound to. `parameters` are surely no columns; `taken` ones serve σ or so.

    `starts` and `bounds` have what the user gave, for a draft that must try its model out.
    """

    naming: Naming
    parameters: Collection[str]
    taken: Collection[int] = ()
    starts: Mapping[str, float] = {}
    bounds: Mapping[str, tuple[float, float]] = {}


class Response(NamedTuple):
    """A model for one measured quantity. `predictors` has the place of each of its columns.

    That quantity is the formula `left` of columns, or the column with that index. None means y,
    or else the only column that is left. `notes` are warnings. `whole` has further columns,
    which `Model.over` reads and in which an empty cell drops no row.
    """

    title: str
    model: Model
    predictors: Mapping[str, int]
    left: Formula | int | None = None
    notes: Sequence[str] = ()
    definitions: tuple[str, ...] = ()
    whole: Mapping[str, int] = {}


class Draft(ABC):
    """`fitted` are the names that may stand for measured values, and `names` all the others.

    They choose among a file's tables and headers, before `responses` is asked.
    """

    fitted: Sequence[str]
    names: Sequence[str]

    variable: str | None = None
    """The column whose distribution it describes, as in `x ~ gaussian(x, m, s)`."""

    @abstractmethod
    def responses(self, scope: Scope) -> list[Response]:
        """Their parameters of one name are one parameter."""

    def as_density(self, scope: Scope) -> Response:
        """The model as a function of the column of events alone, which is its `left` too."""
        if self.variable is None:
            raise MerlinError(f"the distribution of a column is written as in {DENSITY_EXAMPLE}")
        return self.responses(scope)[0]
