"""What every kind of misfit offers to the rest of a fit."""

import numpy as np
import pytest

from merlin.fitting.job import misfit_for
from merlin.fitting.reading import datasets_of
from merlin.fitting.spec import FitSpec

DECAY = "counts = a*exp(-t/tau) + c"
TRUTH = np.array([120, 2.2, 8])


def misfit_of(model, data, **options):
    spec = FitSpec(**options)
    return misfit_for(spec, [model], datasets_of(spec, [data]))


@pytest.mark.parametrize("options", [{"sigma": "err"}, {"loss": "poisson"}])
def test_simulated_data_scatter_as_the_misfit_expects(decay, options):
    misfit, random = misfit_of(DECAY, decay, **options), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        values = [misfit.simulated(TRUTH, random).objective(TRUTH) for _ in range(200)]
    assert np.mean(values) == pytest.approx(40, rel=0.06)


def test_a_bootstrap_draws_rows_with_replacement(decay):
    random = np.random.default_rng(0)
    rows = misfit_of(DECAY, decay).resampled(TRUTH, random).terms[0]
    assert len(set(rows.predictors[0])) < 40
    assert set(rows.y) < set(decay["counts"])
