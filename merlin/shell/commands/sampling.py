"""Commands that resample a fit, and that compare models. Their code is imported when first used."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from merlin import files
from merlin.errors import MerlinError
from merlin.plots import export
from merlin.shell.core import annotations
from merlin.shell.language.call import Call, integer
from merlin.shell.language.registry import command
from merlin.shell.output.replies import Reply
from merlin.shell.session import Session

_RESULTS = ("lower", "upper", "reliable")


@command(usage="[N]", panel="bootstrap", results=_RESULTS, topic="Uncertainties")
def bootstrap(session: Session, call: Call) -> Reply:
    """Show intervals from N refits of resampled data."""
    return _sampled(session, call, 1000, resample=call["resample"])


@command(usage="[N]", panel="posterior", results=_RESULTS, topic="Uncertainties")
def posterior(session: Session, call: Call) -> Reply:
    """Show intervals from N draws of the posterior."""
    return _sampled(session, call, 2000)


def _sampled(session: Session, call: Call, usual: int, **options: Any) -> Reply:
    from merlin.fitting.progress import Progress
    from merlin.fitting.resampling.minimum import FEWEST_DRAWS, MOST_DRAWS
    from merlin.fitting.results.groups import samples_of
    from merlin.fitting.results.sampled.request import Request
    from merlin.fitting.results.sampled.samples import Samples
    from merlin.shell.core import fits

    count = integer(call.words[0], "N", FEWEST_DRAWS, MOST_DRAWS) if call.words else usual
    request = Request(call.name, count, call["level"], call["seed"], **options)
    if path := call["corner"] and files.user_path(call["corner"]):
        export.check_format(path)
        files.check_folder(path)
    fit, progress = fits.outcome_of(session), Progress()
    with session.display.activity(progress.describe):
        samples = samples_of(fit, request, session.workspace.runner, progress)
    if samples.interrupted:
        session.display.show(samples)
        raise KeyboardInterrupt
    if path:
        samples.plot(path)
    parts = [samples] if isinstance(samples, Samples) else samples.joint and [samples.joint]
    lower, upper = np.array([ends for one in parts or samples.values() for ends in one.values()]).T
    wrote = [f"Wrote {path}."] if path else []
    return Reply(samples, *wrote, lower=lower, upper=upper, reliable=samples.reliable)


@command(usage="FORMULA", results=("best", "aic", "bic"), topic="Fitting")
def models(session: Session, call: Call) -> Reply:
    """Compare models on the data, by AIC and BIC and by a test if they are nested."""
    from merlin.fitting.comparison.candidates import compared, jobs_for
    from merlin.fitting.job import Job, Plan
    from merlin.fitting.models.languages import models_in
    from merlin.fitting.progress import Progress
    from merlin.fitting.terms.choices import Choices
    from merlin.fitting.terms.priors import read_priors
    from merlin.shell.core import fits

    if (setup := fits.setup_of(session)) is None:
        raise MerlinError("models need data: give `data FILE` first")
    formulas, progress = models_in(_commas_as_semicolons(call.text)), Progress()
    present, choices = setup.misfit if len(setup.models) == 1 else None, Choices()
    if present:
        choices = replace(
            fits.choices_of(session, search=True), priors=read_priors(setup.spec.priors)
        )
        formulas = list(dict.fromkeys([setup.models[0], *formulas]))
    spec = replace(setup.spec, define=session.state.definitions or None, priors=None)
    level = annotations.of(session).level
    jobs = [job for _, job in jobs_for(spec, formulas, setup.datasets, choices, level)]
    if present:  # its point may have been chosen with care
        jobs[0] = Job(present, fits.choices_of(session), level)
        jobs[0].workspace.runner = session.workspace.runner
    with session.display.activity(progress.describe):
        found = compared(jobs, Plan(), progress)
    aic, bic = np.array([(score.aic, score.bic) for score in found.models]).T
    return Reply(found, best=found.best_number, aic=aic, bic=bic)


def _commas_as_semicolons(text: str) -> str:
    """Those between formulas. At the prompt, a semicolon would end the command."""
    pieces, depth = re.findall(r"`[^`]*`|.", text, re.S), 0
    for k, piece in enumerate(pieces):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and not depth:
            pieces[k] = ";"
    return "".join(pieces)
