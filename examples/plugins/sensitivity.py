"""A command as a plug-in: `merlin problem.py --plugin sensitivity.py -c "auto; sensitivity"`."""

import merlin

PANEL = {"percent": {"default": 1.0, "range": [-100, 100], "description": "Size of each change"}}


@merlin.command(usage="[PARAMETER ...]", panel=PANEL)
def sensitivity(session, call):
    """Show how much f changes when one parameter grows by a percentage.

    Without parameters it tries every free one. A change that would cross a
    margin is undefined. For example: sensitivity 1-3 percent 5
    """
    changes = {}
    for index in session.select(*call.words or ["/free"]):
        x = session.x
        x[index] *= 1 + call["percent"] / 100
        changes[session.names[index]] = session.evaluate(x) - session.value
    return changes
