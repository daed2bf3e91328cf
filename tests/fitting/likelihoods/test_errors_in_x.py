"""Orthogonal distance regression, against ODRPACK and against a search of the whole curve."""

import csv

import numpy as np
import pytest

import merlin

odr_fit = pytest.importorskip("odrpack").odr_fit

YORK = "pearson.csv", "y = a + b*x", "--sigma", "1/sqrt(wy)", "--sigma-x", "1/sqrt(wx)"
PRECISE = {"sstol": 1e-14, "partol": 1e-14, "diff_scheme": "central", "maxit": 200}
DECAY = "y = a*exp(-x/tau) + c"


def decay(x, a, tau, c):
    return a * np.exp(-x / tau) + c


def scattered(model, truth, sigma_x, sigma_y, rows=30):
    random, x = np.random.default_rng(3), np.linspace(0.2, 6, rows)
    return random.normal(x, sigma_x), random.normal(model(x, *truth), sigma_y)


def test_pearsons_points_with_yorks_weights(fit_command, folder):
    found = fit_command(*YORK, "--confidence", "--residuals", "rows.csv", "--plot", "fit.svg")
    assert found["values"] == pytest.approx({"a": 5.47991, "b": -0.480533}, abs=1e-6)
    assert (found["chisq"], found["dof"]) == (pytest.approx(11.86635), 8)
    assert found["data"][0]["sigma_x"] == "x ± 1/sqrt(wx)"
    low, high = found["intervals"]["b"]["profile"]
    assert low < -0.538 < -0.43 < high < -0.423
    rows = list(csv.DictReader((folder / "rows.csv").read_text("utf-8").splitlines()))
    assert sum(float(row["distance / sigma"]) ** 2 for row in rows) == pytest.approx(11.86635)


@pytest.mark.parametrize(("model", "sigma_y"), [(DECAY, 0.1), (decay, 0.1), (DECAY, 1e-4)])
def test_a_curve_agrees_with_odrpack(agrees, model, sigma_y):
    sigma_x = np.linspace(0.03, 0.1, 30)
    x, y = scattered(decay, (10, 1.5, 1), sigma_x, sigma_y)
    weights = {"weight_x": sigma_x**-2, "weight_y": sigma_y**-2}
    peer = odr_fit(lambda x, b: decay(x, *b), x, y, np.array([10, 1.5, 1]), **weights, **PRECISE)
    fit = merlin.fit(model, (x, y), sigma=sigma_y, sigma_x=sigma_x)
    agrees(fit, peer.beta, np.sqrt(np.diag(peer.cov_beta)))
    assert fit.chisq == pytest.approx(peer.sum_square)


def test_many_rows_are_fitted_in_blocks_after_a_sample(agrees):
    x, y = scattered(decay, (10, 1.5, 1), 0.05, 0.1, rows=13_000)
    options = {"weight_x": 400.0, "weight_y": 100.0, **PRECISE}
    peer = odr_fit(lambda x, b: decay(x, *b), x, y, np.array([10, 1.5, 1]), **options)
    fit = merlin.fit(DECAY, (x, y), {"a": 5, "tau": 1, "c": 0}, sigma=0.1, sigma_x=0.05)
    agrees(fit, peer.beta, np.sqrt(np.diag(peer.cov_beta)))


def test_several_predictors_of_which_one_is_exact(agrees):
    def model(x, b):
        return b[0] * x[0] * np.exp(b[1] * x[1]) + b[2] * x[2]

    random = np.random.default_rng(0)
    true = random.uniform(1, 3, (3, 25))
    x, y = random.normal(true, [[0.05], [0.1], [0]]), random.normal(model(true, [2, 0.5, 1]), 0.1)
    options = {"weight_x": np.array([400, 100, 1.0]), "fix_x": np.array([False, False, True])}
    peer = odr_fit(model, x, y, np.array([2, 0.5, 1]), weight_y=100.0, **options, **PRECISE)
    data = dict(zip("uvw", x, strict=True)) | {"y": y}
    fit = merlin.fit("y = a*u*exp(k*v) + c*w", data, sigma=0.1, sigma_x="u=0.05, v=max(0, 0.1)")
    agrees(fit, peer.beta, np.sqrt(np.diag(peer.cov_beta)))


def test_without_sigma_the_errors_are_scaled_as_odrpacks_and_a_warning_says_so(agrees):
    x, y = scattered(decay, (10, 1.5, 1), 0.1, 0.2)
    peer = odr_fit(lambda x, b: decay(x, *b), x, y, np.array([10, 1.5, 1]), weight_x=4.0, **PRECISE)
    with pytest.warns(UserWarning, match="depends on its units"):
        agrees(merlin.fit(DECAY, (x, y), sigma_x=0.5), peer.beta, peer.sd_beta)


@pytest.mark.parametrize(
    ("formula", "model", "truth"),
    [
        ("y = a*sin(w*x)", lambda x, a, w: a * np.sin(w * x), {"a": 3, "w": 4}),
        ("y = a*abs(x - m)", lambda x, a, m: a * np.abs(x - m), {"a": 3, "m": 2}),
        ("y = a*x^b", lambda x, a, b: a * np.where(x < 0, np.nan, x) ** b, {"a": 1, "b": 0.3}),
    ],
)
def test_each_row_is_measured_to_the_nearest_branch_corner_or_end(formula, model, truth):
    x, y = scattered(model, truth.values(), 0.2, 0.1, rows=80)
    x, y = np.r_[0.0, np.abs(x)], np.r_[-0.1, y]
    fit = merlin.fit(formula, (x, y), fixed=truth, sigma=0.1, sigma_x=0.2)
    u = np.arange(-11_000, 11_001)[:, np.newaxis] / 1000
    nearest = np.nanmin(np.hypot(u, (model(x + 0.2 * u, **truth) - y) / 0.1), axis=0)
    assert (np.abs(fit.residuals) <= nearest + 1e-6).all()
    assert np.abs(fit.residuals) == pytest.approx(nearest, abs=0.02)


def test_a_corner_that_moves_with_the_parameters_converges():
    x, y = scattered(lambda x, a, m: a * np.abs(x - m), (3, 2), 0.2, 0.1)
    x[9], y[9] = 2.0, -0.25  # under the corner
    fit = merlin.fit(
        "y = a*abs(x - m) + c", (x, y), {"a": 3, "m": 2, "c": 0}, sigma=0.1, sigma_x=0.2
    )
    assert (fit.success, fit.notes) == (True, ())


def test_exact_x_and_far_origins_change_nothing():
    x, y = scattered(decay, (10, 1.5, 1), 0.05, 0.1)
    plain, exact = (merlin.fit(DECAY, (x, y), sigma=0.1, sigma_x=s) for s in (None, 0))
    assert exact.values == pytest.approx(plain.values)
    near = merlin.fit(DECAY, (x, y), sigma=0.1, sigma_x=0.05)
    far = merlin.fit(
        DECAY.replace("x/", "(x - 1e8)/"), (x + 1e8, y), near.values, sigma=0.1, sigma_x=0.05
    )
    assert far.success
    assert far.values == pytest.approx(near.values, rel=1e-5)


def test_groups_and_rows_that_lack_an_error():
    x, y = scattered(decay, (10, 1.5, 1), 0.05, 0.1)
    data = {
        "x": x,
        "y": y,
        "dx": np.r_[np.nan, np.linspace(0.04, 0.06, 29)],
        "run": np.arange(30) % 2,
    }
    options = {"start": [10, 1.5, 1], "sigma": 0.1, "sigma_x": "dx"}
    fits = merlin.fit(DECAY, data, by="run", **options)
    assert fits[0].rows == 14
    assert fits[0].values == pytest.approx(
        merlin.fit(DECAY, data, where="run == 0", **options).values
    )


def test_the_shell_saves_them(fit_command, restored):
    found = restored('data pearson.csv sigma "wy^-0.5" sigma-x "wx^-0.5"; model y = a + b*x')
    assert found["chisq"] == pytest.approx(11.86635)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma_x": [0.1, -1, 0.1]}, "row 2.*sigma_x is -1"),
        ({"sigma_x": [0.1, 0.1]}, "2 values for 3 rows"),
        ({"sigma_x": "t=0.1"}, "no predictor t"),
        ({"sigma_x": "dx"}, "dx is not"),
        ({"sigma_x": 0.1, "loss": "poisson"}, "give no errors in x"),
        ({"sigma_x": 0.1, "sigma": "cv*fit()"}, "cannot have both"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit("y = a*x", {"x": [1, 2, 3], "y": [2, 4, 7]}, **options)


def test_an_uncertain_predictor_may_not_be_in_the_fitted_quantity():
    with pytest.raises(merlin.MerlinError, match="x has errors, so it cannot be on the left"):
        merlin.fit("y/x = a + b*x", ([1, 2, 3], [2, 4, 7]), sigma=1, sigma_x=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"tau": (1.6, 2)}, "loss": "huber"},
        {"ties": {"c": "a/10"}, "priors": {"tau": (1.4, 0.05)}},
    ],
)
def test_a_function_is_differenced_within_its_bounds_and_agrees_with_its_formula(options):
    def guarded(x, a, tau, c):
        assert "bounds" not in options or 1.6 <= tau <= 2
        return decay(x, a, tau, c)

    data, start = scattered(decay, (10, 1.5, 1), 0.05, 0.1), {"a": 9, "tau": 1.7, "c": 1}
    ours, exact = (
        merlin.fit(model, data, start, sigma=0.1, sigma_x=0.05, **options)
        for model in (guarded, DECAY)
    )
    assert ours.values == pytest.approx(exact.values, rel=1e-6)
    errors = (np.array([*fit.errors.values()], float) for fit in (ours, exact))
    np.testing.assert_allclose(*errors, rtol=1e-5)
