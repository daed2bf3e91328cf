"""A workspace for a simpler version of a fit: fewer rows, another loss, or one group."""

from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.fitting.terms.misfit import Misfit
from merlin.objectives.formula.syntax import parse
from merlin.objectives.formula.ties import ties_of, with_ties


def branch_for(workspace: Workspace, misfit: Misfit) -> Workspace:
    """The same table, ties and counters, for a misfit of other rows or another loss."""
    other = Workspace(misfit.problem_tied_as(workspace.problem), workspace.table)
    other.calls = workspace.calls
    return other


def member_of(workspace: Workspace, misfit: Misfit, k: int) -> tuple[Misfit, Workspace]:
    """The k-th member alone. A parameter that is tied to another's is held where it is."""
    ties, table, rows = ties_of(workspace.problem), workspace.table, misfit.parameters.places_of(k)
    labels = [(ties.quantities.names if ties else misfit.names)[i] for i in rows]
    formulas = {
        name: text
        for name, text in (ties.quantities.formulas if ties else {}).items()
        if {name, *parse(text).places} <= set(labels)
    }
    member = misfit.member(k, dict(zip(misfit.parameters.of_members[k], labels, strict=True)))
    columns = table.fixed[rows], table.lower[rows], table.upper[rows], table.steps[rows]
    own = Table(table.values[rows], tuple(labels), *columns)
    other = Workspace(with_ties(member.problem(), labels, formulas), own)
    other.calls = workspace.calls
    return member, other
