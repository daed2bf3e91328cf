"""Every option of a fit, declared once.

Python's keywords, the flags of `merlin fit` and the keywords of the shell's `data` are all made
from the fields of `FitSpec`. This module imports nothing heavy, since every session loads it.
"""

# ruff: noqa: RUF009

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

Part = Literal["reading", "data", "parameters", "run"]


class Option(NamedTuple):
    """`kind` is text, real, integer, switch (given or not) or either (yes, no or left open).

    On the command line it is `flag`, if that is not its name. One that `repeats` adds up: to a
    "list", or to one text with that sign between its parts. `unset` is the shell's word for None.
    """

    part: Part
    description: str
    metavar: str = ""
    kind: str = "text"
    choices: tuple[str, ...] = ()
    repeats: str = ""
    flag: str = ""
    unset: str = "none"


def _option(*declaration: Any, default: Any = None, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(*declaration, **more)})


def _reading(description: str, metavar: str = "", unset: str = "auto", **more: Any) -> Any:
    return _option("reading", description, metavar, unset=unset, **more)


def _data(description: str, metavar: str = "", **more: Any) -> Any:
    return _option("data", description, metavar, **more)


def _parameters(flag: str, metavar: str, description: str) -> Any:
    return _option("parameters", description, metavar, repeats="list", flag=flag)


@dataclass(frozen=True)
class FitSpec:
    """Each option as the user gave it, as text or as Python objects. None leaves it open.

    The keywords of `data` are numbered in this order, so a new one goes after the last of them.
    """

    sigma: Any = _data(
        "Uncertainties: a column, a number, or a formula, which may use parameters and fit()",
        "COLUMN", repeats="list",
    )  # fmt: skip
    range: Any = _data(
        "Use only these rows: LOW:HIGH or COLUMN=LOW:HIGH", "LOW:HIGH", repeats="list"
    )
    exclude: Any = _data(
        "Leave out these rows: LOW:HIGH or COLUMN=LOW:HIGH", "LOW:HIGH", repeats="list"
    )
    loss: str | None = _data(
        "How a misfit counts; squares unless given",
        choices=("squares", "huber", "cauchy", "poisson", "binomial"),
    )
    threshold: float | None = _data(
        "Where huber and cauchy begin, in sigmas; 1 unless given", "K", kind="real"
    )
    shared: Any = _data(
        "The only parameters that files or groups have in common", "NAMES", repeats=","
    )
    columns: Any = _reading("Names for the columns, in place of the header", "NAMES", "none")
    separator: str | None = _reading(
        "Between cells: tab, space, comma, semicolon or any sign", "SIGN"
    )
    decimal: str | None = _reading("The decimal mark", choices=("point", "comma"))
    encoding: str | None = _reading("The text's encoding, such as cp1251", "NAME")
    sheet: str | int | None = _reading("A workbook's sheet, by name or from 1", "NAME")
    lines: str | None = _reading("The lines that hold the table: FIRST:LAST", "FIRST:LAST", "all")
    block: str | int | None = _reading(
        "Which table of the file: its number or title, all, or series", "N|TITLE|all"
    )
    times: str | None = _reading(
        "The order in dates such as 05/06/24, or the meaning of 5:30",
        choices=("dmy", "mdy", "ymd", "hm", "ms"),
    )
    parameters: Any = _data(
        "Names that are parameters, though a column has them too", "NAMES", repeats=","
    )
    where: Any = _data(
        "Use only the rows at which this condition holds", "CONDITION", repeats="list"
    )
    by: Any = _data(
        "Fit each value of this column, each block, or all columns", "COLUMN", repeats=","
    )
    sigma_x: Any = _data(
        "Uncertainties of x: a column, a formula of columns or a number", "COLUMN", repeats=","
    )
    data_covariance: Any = _data(
        "Correlated errors: a file with the covariance matrix of the rows", "FILE"
    )
    weights: str | None = _data(
        "Without sigma: errors all alike, or in proportion to the modulus of y",
        choices=("unit", "modulus"),
    )
    trials: Any = _data(
        "For binomial counts, the trials: a column, a formula or a number", "COLUMN"
    )
    extended: Any = _data("Take a distribution's area as the number of events", kind="switch")
    bins: Any = _data("Fit a distribution's histogram: a number of bins, or their edges", "N|EDGES")
    transpose: Any = _reading("Take each row of the table as a column", "", "none", kind="switch")
    censored: Any = _data(
        "Take cells such as <0.5 and >90 as readings beyond a limit", kind="switch"
    )
    density: Any = _data("Take a Python model as the density of its first argument", kind="switch")
    keep: Any = _reading("Lines to read as data, though they look like totals", "LINES", "none")

    start: Any = None
    fixed: Any = _parameters("fix", "NAME[=VALUE]", "Hold a parameter")
    bounds: Any = _parameters(
        "bound", "NAME=LOW:HIGH", "Keep a parameter in a range; either end may be left out"
    )
    integrality: Any = _parameters("integer", "NAME", "Keep a parameter to whole numbers")
    choices: Any = _parameters(
        "choice", "NAME=A,B,...", "Keep a parameter to the listed numbers or words"
    )
    ties: Any = _parameters("tie", "NAME=FORMULA", "Make a parameter follow the others")
    constraints: Any = _parameters(
        "constrain", "FORMULA", "Keep to a constraint, such as a + b <= 1"
    )
    define: Any = _parameters(
        "define", "NAME(A,B)=FORMULA", "Name a part of the formula, with arguments or none"
    )
    derived: Any = _parameters(
        "derive", "NAME=FORMULA", "Report a quantity with its propagated error"
    )
    priors: Any = _parameters(
        "prior", "NAME=VALUE+-ERROR", "Add what is known of a parameter from elsewhere"
    )

    method: str = _option("run", "Run this minimizer, once", "NAME", default="auto")
    seed: int = _option("run", "The seed of searches and draws", "N", kind="integer", default=0)
    workers: Any = _option(
        "run", "Fit groups, or make draws, on N processes or on `all`", "N", kind="workers"
    )
    journal: Any = _option("run", "Record each call, and replay those recorded before", "FILE")
    scale: bool | None = _option(
        "run", "Scale errors by reduced chi-square; the default without --sigma", kind="either"
    )
    compare: Any = _option(
        "run", "Fit the formulas one by one, compare them, and report the best", kind="switch"
    )
    panel: Mapping[str, Any] = field(default_factory=dict)
    """Settings of the `method`."""


OPTIONS: dict[str, Option] = {
    one.name: one.metadata["option"] for one in fields(FitSpec) if one.metadata
}


def options_of(*parts: Part) -> dict[str, Option]:
    return {name: option for name, option in OPTIONS.items() if option.part in parts}


def data_panel() -> dict[str, dict[str, Any]]:
    """The keywords of the shell's `data`. They belong to the data, so none is remembered."""

    def entry(option: Option) -> dict[str, Any]:
        values: dict[str, Any] = {"type": option.kind}
        if option.kind == "switch":
            values = {"type": "integer", "range": [0, 1]}
        elif option.choices:
            values = {"choices": list(option.choices)}
        return values | {
            "unset": option.unset,
            "remember": False,
            "description": option.description,
        }

    return {name: entry(option) for name, option in options_of("reading", "data").items()}
