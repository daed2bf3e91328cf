"""A joint fit of many groups, which uses its blocks, gives what the dense computation gives."""

import numpy as np
import pytest

import merlin
from merlin.fitting.terms.misfit import Misfit

GROUPS = 52  # with two parameters each, enough to count as large
MODEL = "y = a*exp(-t/tau) + c"
START = {"a": 300, "tau": 2.2, "c": 15}


def decays(groups=GROUPS):
    """Made-up counts, with groups of different lengths."""
    random = np.random.default_rng(0)
    lengths = random.integers(10, 14, groups)
    run = np.repeat(np.arange(groups), lengths)
    t = np.concatenate([np.linspace(0, 10, length) for length in lengths])
    means = random.uniform(200, 400, groups)[run] * np.exp(-t / 2) + 20
    return {"run": run, "t": t, "y": random.poisson(means).astype(float), "err": np.sqrt(means)}


def decay(t, a, tau, c):
    return a * np.exp(-t / tau) + c


def fitted(model=MODEL, data=None, **options):
    return merlin.fit(model, data or decays(), START, by="run", shared=["tau"], **options)


@pytest.mark.parametrize(
    "options",
    [
        {"derived": {"area": "a*tau"}, "bounds": {"c": (0, 20)}, "fixed": {"a_3": 300}},
        {"loss": "poisson", "ties": {"c_1": "c_0"}},
        {"model": decay, "sigma": "err", "loss": "cauchy", "threshold": 3, "method": "leve",
         "priors": {"tau": (2.1, 0.02)}},
        {"priors": {"tau": (2.1, 0.02)}},
    ],
    ids=["bounds", "poisson", "function", "prior"],
)  # fmt: skip
def test_values_errors_and_matrices_match_the_dense_ones(monkeypatch, options):
    fits = fitted(**options)
    monkeypatch.setattr(Misfit, "is_sparse", False)
    expected = fitted(**options | {"model": MODEL})
    ours, theirs = fits.joint, expected.joint
    assert ours.success
    assert (ours.dof, ours.flags) == (theirs.dof, theirs.flags)
    assert ours.values == pytest.approx(theirs.values, rel=1e-5)
    errors = (np.array([*fit.errors.values()], float) for fit in (ours, theirs))
    np.testing.assert_allclose(*errors, rtol=1e-4)
    np.testing.assert_allclose(ours.correlation, theirs.correlation, atol=1e-5)
    np.testing.assert_allclose(fits[7].covariance, expected[7].covariance, rtol=1e-3)
    assert fits[7].predict(1.0, errors=True) == pytest.approx(
        expected[7].predict(1.0, errors=True), rel=1e-5
    )


def test_one_undetermined_group_spoils_no_other(monkeypatch):
    data = decays()
    data["t"][data["run"] == 4] = 1.0
    short = data["run"] == 9
    data["t"][short] = np.linspace(1, 1.05, short.sum())
    data["y"][short] = decay(data["t"][short], 300, 2, 20)
    fits = fitted(data=data, method="leve")
    assert fits[4].flags == {"a": ("undetermined",), "c": ("undetermined",)}
    assert fits[9].flags == {"a": ("correlated",), "c": ("correlated",)}
    monkeypatch.setattr(Misfit, "is_sparse", False)
    expected = fitted(data=data, method="leve")
    assert fits.joint.dof == expected.joint.dof
    assert fits[5].errors == pytest.approx(expected[5].errors, rel=1e-4)


def test_a_shared_factor_of_every_amplitude_is_undetermined():
    start = START | {"k": 2.0}
    fits = merlin.fit("y = k*a*exp(-t/tau) + c", decays(), start, by="run", shared=["tau", "k"],
                      method="leve")  # fmt: skip
    assert fits[0].flags == {"k": ("undetermined",), "a": ("undetermined",)}
    assert fits[0].errors["tau"] == pytest.approx(fitted()[0].errors["tau"], rel=1e-4)


def test_profiles_and_json_of_a_large_joint_fit():
    fits = fitted(data=decays(151), sigma="err")
    interval = fits[0].confidence("tau")["tau"]
    assert interval.profile == pytest.approx(interval.parabolic, rel=1e-3)
    record = fits.as_dict()
    assert record["covariance"] is None
    assert record["fits"][3]["covariance"][0][0] == pytest.approx(fits[3].errors["a"] ** 2)


def test_each_group_has_its_own_rows_doubts_and_share_of_chi_square():
    data = decays(4)
    firsts = np.searchsorted(data["run"], range(5))
    data["y"][firsts[1]], data["y"][firsts[2]] = np.nan, -9999
    data["err"][firsts[2]] = 1e6
    with pytest.warns(UserWarning, match="y is -9999 in 1 of the rows"):
        fits = fitted(data=data, sigma="err")
    assert [fit.rows for fit in fits.values()] == list(np.diff(firsts) - [0, 1, 0, 0])
    assert [len(fit.data[0]["left_out"]) for fit in fits.values()] == [0, 1, 0, 0]
    assert fits[3].data[0]["used"] == f"{firsts[3] + 1}-{firsts[4]}"
    for fit in fits.values():
        assert fit.chisq == pytest.approx(fit.residuals @ fit.residuals)
    data["err"][firsts[3]], data["y"][firsts[2]] = -1, 300
    with pytest.warns(UserWarning, match="3 is left out"):
        assert [*fitted(data=data, sigma="err").failures] == ["3"]


@pytest.mark.parametrize("ripple", [0, 15])
def test_a_pattern_in_the_residuals_is_seen_in_shuffled_rows(ripple):
    data = decays()
    data["y"] += ripple * np.sin(data["t"])
    order = np.random.default_rng(1).permutation(len(data["y"]))
    shuffled = {name: column[order] for name, column in data.items()}
    warnings = fitted(data=shuffled, sigma="err", method="leve").joint.warnings
    assert any("follow a pattern" in warning for warning in warnings) == bool(ripple)


@pytest.mark.parametrize("far", [20, 27], ids=["its square underflows", "its inverse overflows"])
def test_a_group_measured_far_from_its_peak_spoils_no_other(far):
    group, t = np.divmod(np.arange(600), 10)
    x = t + far * (group == 3)
    y = np.exp(-(x**2)) + 0.1 * t + 0.3 + np.random.default_rng(0).normal(0, 0.01, 600)
    data, start = {"x": x, "t": t, "y": y, "g": group}, {"a": 1, "b": 0, "c": 0}
    found = merlin.fit("y = a*exp(-x^2) + b*t + c", data, start, by="g", shared="c").joint
    assert not found.success
    assert "a_3" in found.message
    assert found.values["a_4"] == pytest.approx(1, abs=0.03)
    assert found.errors["a_4"] == pytest.approx(0.01, rel=0.15)
