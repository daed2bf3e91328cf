"""The figures of a fit as plain data, from which its report and its JSON are made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from merlin.engine.result import Status
from merlin.numerics.arrays import Matrix
from merlin.reports.report import json_ready

JSON_FORMAT = 1


class _WhenAsked:
    """A field that may be given as a function, since a large fit's matrices have size n²."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, record: object, value: Matrix | Callable[[], Matrix] | None) -> None:
        vars(record)[self._name] = value

    def __get__(self, record: object, owner: type) -> Matrix:
        if record is None:
            raise AttributeError(self._name)
        if callable(value := vars(record)[self._name]):
            vars(record)[self._name] = value = value()
        return cast("Matrix", value)


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """`values` has the parameters and then the derived quantities; `covariance` and `correlation`
    follow its order. An error is 0 for a fixed parameter, and None where there is none to give."""

    success: bool
    status: Status
    message: str
    values: dict[str, float]
    errors: dict[str, float | None]
    flags: dict[str, tuple[str, ...]]
    chisq: float
    dof: int
    rows: int
    reduced_chisq: float | None
    p_value: float | None
    aic: float | None
    loss: str
    weighted: bool
    scaled: bool
    covariance: Matrix
    correlation: Matrix
    data: tuple[dict[str, Any], ...]
    columns: tuple[dict[str, Any], ...]
    steps: dict[str, tuple[float, float]]
    priors: dict[str, dict[str, float]]
    constraints: tuple[dict[str, Any], ...]
    distributions: tuple[dict[str, Any], ...]
    goodness: dict[str, float] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        """The fields in JSON's own types, as `merlin fit --json` prints them."""
        public = {name: getattr(self, name) for name in vars(self) if not name.startswith("_")}
        return {"format": JSON_FORMAT} | dict(json_ready(public))


for _name in ("covariance", "correlation"):
    setattr(Record, _name, _WhenAsked(_name))
