"""Commands that choose how derivatives are found, and that check them."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from merlin.analysis.gradcheck import ROUTINES, Check, check_derivatives
from merlin.analysis.hessian import Source, best_source
from merlin.analysis.hessian import hessian as measure_hessian
from merlin.engine.evaluator import Curvature
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.numerics.arrays import Mask, Matrix
from merlin.numerics.linalg import eigen, positive_factor, unit_diagonal
from merlin.reports.lines import Line, counted
from merlin.shell.core.problems import GRADIENT_MODES
from merlin.shell.language.call import Call, choice, pairs
from merlin.shell.language.registry import command
from merlin.shell.language.selection import select
from merlin.shell.output.replies import Grid, Reply, formatted
from merlin.shell.session import Session

TOPIC = "Derivatives"


def _set(session: Session, **modes: Any) -> None:
    session.workspace.modes = replace(session.workspace.modes, **modes)


def _declare_gradient_mode(mode: str, summary: str) -> None:
    def choose(session: Session, call: Call) -> None:
        _set(session, gradient=mode)

    choose.__doc__ = summary
    command(name=mode, topic=TOPIC)(choose)


_declare_gradient_mode("fast", "Find the gradient by forward differences.")
_declare_gradient_mode("quad", "Find the gradient by central differences of two points.")
_declare_gradient_mode("numer", "Find the gradient by central differences of six points.")
_declare_gradient_mode("anal", "Take the gradient from the problem's own routine.")


@command(usage="PARAMETER MODE ...", topic=TOPIC)
def mixed(session: Session, call: Call) -> None:
    """Choose the gradient mode of each parameter."""
    table, current = session.table, session.workspace.modes.gradient
    modes: list[str] = [current] * len(table) if isinstance(current, str) else list(current)
    for key, word in pairs(call.words, "a mode"):
        mode = choice(word, GRADIENT_MODES)
        for index in select(table, [key]):
            modes[index] = mode
    _set(session, gradient=modes[0] if len(set(modes)) == 1 else tuple(modes))


@command(topic=TOPIC)
def janal(session: Session, call: Call) -> None:
    """Take the Jacobian from the problem's own routine."""
    _set(session, jacobian="anal")


@command(topic=TOPIC)
def jnumer(session: Session, call: Call) -> None:
    """Find the Jacobian by differences."""
    if session.workspace.problem.residuals is None:
        raise MerlinError("the problem has no residuals, and so no Jacobian")
    _set(session, jacobian="numer")


@command(topic=TOPIC)
def general(session: Session, call: Call) -> None:
    """Treat f as a general function, even if it is a sum of squares."""
    _set(session, sos=False)


@command(topic=TOPIC)
def sos(session: Session, call: Call) -> None:
    """Treat f as a sum of squares."""
    if not session.workspace.problem.is_sum_of_squares:
        raise MerlinError("the problem has no residuals, so it is not a sum of squares")
    _set(session, sos=True)


_COLUMNS, _ROWS = 5, 20
_SINGULAR = {"analytic": 1e-13, "gradients": 1e-8, "values": 1e-6}  # what each can resolve
_SOURCES = {
    "analytic": "the problem's routine",
    "gradients": "differences of the gradient",
    "values": "differences of f",
}


@command(panel="hessian", results=("definite", "lowest"), topic=TOPIC)
def hessian(session: Session, call: Call) -> Reply:
    """Calculate the Hessian, say whether it is positive definite, and store it for `useh 1`."""
    workspace = session.workspace
    workspace.table.require_real("an integer or a choice has no second derivative")
    derived, shown = workspace.derived, []
    if call["do"] == "calculate" or derived.hessian is None:
        source = call["use"] or best_source(workspace)
        derived.hessian = measure_hessian(workspace, cast(Source, source))
        derived.other["hessian source"] = source
        shown.append(Line(f"The Hessian, from {_SOURCES[source]}:"))
    matrix = derived.hessian
    factor = positive_factor(matrix)
    derived.curvature = Curvature(lambda: factor)
    lowest = float(eigen(unit_diagonal(matrix)[0])[0][0])
    limit = _SINGULAR[derived.other.get("hessian source", "analytic")]
    verdict = _definiteness(lowest, limit)
    if call["do"] != "decompose":
        parts = [*shown, *_triangle(session.table, matrix), verdict]
    else:
        changed = "" if lowest > limit else ", with its eigenvalues made positive,"
        parts = [
            verdict,
            Line(f"Its Cholesky factor{changed} is stored, for `bfgs useh 1` and the like."),
        ]
    return Reply(*parts, definite=lowest > limit, lowest=lowest)


def _definiteness(lowest: float, limit: float) -> Line:
    measure = f"(smallest eigenvalue, after scaling: {lowest:.3g})"
    if lowest > limit:
        return Line(f"The Hessian is positive definite {measure}.", "good")
    shape = "f curves down along some direction" if lowest < -limit else "a direction is flat"
    return Line(f"The Hessian is not positive definite: {shape} {measure}.", "warning")


def _triangle(table: Table, matrix: Matrix) -> list[Grid | Line]:
    labels = [table.label(int(i)) for i in np.flatnonzero(table.free)][:_ROWS]
    blocks: list[Grid | Line] = []
    for first in range(0, len(labels), _COLUMNS):
        columns = range(first, min(first + _COLUMNS, len(labels)))
        rows = [
            [labels[i], *(formatted(matrix[i, j], 6) if j <= i else "" for j in columns)]
            for i in range(first, len(labels))
        ]
        blocks.append(Grid(["", *(labels[j] for j in columns)], rows, "<" + ">" * len(columns)))
    if len(matrix) > _ROWS:
        blocks.append(Line(f"These are the first {_ROWS} of {len(matrix)} rows.", "faint"))
    return blocks


@command(usage="[ROUTINE ...]", panel="gradcheck", results=("wrong",), topic=TOPIC)
def gradcheck(session: Session, call: Call) -> Reply:
    """Compare the gradient, Jacobian and Hessian routines with differences."""
    routines = [choice(word, ROUTINES) for word in call.words]
    checks = check_derivatives(smooth := session.workspace.smooth(), routines, call["tol"])
    shown = [part for check in checks for part in _report(smooth.table, check)]
    return Reply(*shown, wrong=sum(len(_entries(check, check.wrong)) for check in checks))


def _entries(check: Check, which: Mask) -> list[tuple[int, int]]:
    rows, columns = np.nonzero(np.tril(which | which.T) if check.routine == "hessian" else which)
    return list(zip(rows.tolist(), columns.tolist(), strict=True))


def _report(table: Table, check: Check) -> list[Grid | Line]:
    name = "gradient" if check.routine == "gradient" else check.routine.capitalize()
    wrong, unsure = _entries(check, check.wrong), _entries(check, check.unsure)
    total = len(_entries(check, np.ones_like(check.wrong)))
    if not wrong and not unsure:
        return [Line(f"The {name} agrees with differences in {_all(total)}.", "good")]
    found = [f"{len(wrong)} wrong"] * bool(wrong)
    found += [f"{len(unsure)} that differences cannot check"] * bool(unsure)
    labels = [table.label(int(i)) for i in np.flatnonzero(table.free)]
    rows = [_row(check, labels, entry) for entry in (wrong + unsure)[:_ROWS]]
    rest = len(wrong) + len(unsure) - len(rows)
    return [
        Line(f"The {name} has {' and '.join(found)} among {_all(total)}:", "warning"),
        Grid(("Entry", "Supplied", "Measured", "Within", ""), rows, "<>>><"),
        *[Line(f"{counted(rest, 'other')} not shown.", "faint")] * bool(rest),
    ]


def _all(total: int) -> str:
    return "its one entry" if total == 1 else f"its {total} entries"


def _row(check: Check, labels: list[str], entry: tuple[int, int]) -> list[str]:
    row, column = entry
    first = {"gradient": "", "jacobian": f"residual {row + 1}, "}.get(check.routine)
    supplied, measured, doubt = (m[entry] for m in (check.supplied, check.measured, check.doubt))
    return [
        (f"{labels[row]}, " if first is None else first) + labels[column],
        formatted(supplied, 8),
        formatted(measured, 8),
        f"{doubt:.0e}",
        "unchecked" if check.unsure[entry] else _hint(supplied, measured),
    ]


def _hint(supplied: float, measured: float) -> str:
    for factor, hint in ((-1, "wrong sign"), (2, "double"), (0.5, "half")):
        if math.isclose(supplied, factor * measured, rel_tol=1e-4):
            return hint
    return ""
