"""A minimizer as a plug-in: `merlin problem.py --plugin compass.py -c "compass shrink 0.3"`."""

import numpy as np

import merlin

PANEL = {
    "shrink": {"default": 0.5, "range": [0.01, 0.99], "description": "Factor after a failed round"},
    "xtol": {"default": 1e-8, "description": "Converged when the steps are this share of x"},
}


@merlin.minimizer(panel=PANEL)
def compass(evaluator, start, settings):
    """Step along each axis in both directions, and shrink the steps when none helps."""
    x, f = start
    share = 0.1
    while share > settings["xtol"]:
        moves = share * np.diag(evaluator.sizes(x))
        # `move` stays inside the margins, and `values` shares its points among the workers.
        trials = [evaluator.box.move(x, move) for move in (*moves, *-moves)]
        values = evaluator.values(trials)
        if values.min() < f:
            x, f = trials[values.argmin()], values.min()
        else:
            share *= settings["shrink"]
        yield x, f
    message = f"no step of {share:.1e} of x along an axis lowers f (xtol {settings['xtol']:g})"
    return merlin.Stop("x", message, success=True)
