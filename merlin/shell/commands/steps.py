"""Commands that work out the search steps."""

from merlin.analysis.steps import search_steps
from merlin.errors import MerlinError
from merlin.numerics.arrays import Vector
from merlin.shell.call import Call
from merlin.shell.registry import command
from merlin.shell.replies import Reply, counted, figure
from merlin.shell.session import Session


@command(results=["value"], topic="Parameters")
def stepall(session: Session, call: Call) -> Reply:
    """Work out the search steps, with the gradient."""
    return _set_steps(session, session.workspace.gradient()[session.table.free])


@command(results=["value"], topic="Parameters")
def adjust(session: Session, call: Call) -> Reply:
    """Work out the search steps, from values of f alone."""
    return _set_steps(session, None)


def _set_steps(session: Session, gradient: Vector | None) -> Reply:
    workspace, table = session.workspace, session.table
    if not table.free.any():
        raise MerlinError("every parameter is fixed")
    before = workspace.defined_value()
    with workspace.exploring() as evaluator:
        steps = search_steps(evaluator, table.values[table.free], before, gradient)
    changes = dict(zip(evaluator.free.tolist(), steps.tolist(), strict=True))
    session.table = table.with_steps(changes)
    if evaluator.best.f < before:
        session.table = session.table.at(evaluator.whole(evaluator.best.x))
        workspace.derived.sample = evaluator.best
    outcome = f"f went from {figure(before)} to {figure(session.value)}"
    return Reply(f"Set {counted(len(steps), 'step')}; {outcome}.", value=session.value)
