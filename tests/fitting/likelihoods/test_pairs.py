"""Error models together, each against the least squares problem written out in full."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import merlin

X = np.linspace(0.2, 3, 14)
NOISE = np.random.default_rng(5).normal(size=(3, 14))
V = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(14), range(14)))
WHITEN = np.linalg.inv(np.linalg.cholesky(V))
SEEN = X + 0.05 * NOISE[0]


def real(x, a, b):
    return a * np.exp(-b * x)


def circuit(x, a, b):
    return a / (1 + 1j * b * x)


Y, Z = real(X, 4, 0.8) + 0.1 * NOISE[1], circuit(X, 4, 0.8) + 0.1 * (NOISE[1] + 1j * NOISE[2])
FORMULAS = {real: "y = a*exp(-b*x)", circuit: "y = a/(1 + 1j*b*x)"}


@pytest.mark.filterwarnings("ignore:with no sigma")
@pytest.mark.parametrize(
    ("model", "options", "whitened"),
    [
        (circuit, {"sigma": 0.1, "sigma_x": 0.05}, lambda d: d / 0.1),
        (circuit, {"data_covariance": V}, lambda d: WHITEN @ d),
        (circuit, {"data_covariance": np.kron(np.eye(2), V)}, lambda d: WHITEN @ d),
        (circuit, {"data_covariance": V, "sigma_x": 0.05}, lambda d: WHITEN @ d),
        (real, {"data_covariance": V, "sigma_x": 0.05}, lambda d: WHITEN @ d),
        (real, {"weights": "modulus", "sigma_x": 0.5, "scale": False}, lambda d: d / np.abs(Y)),
    ],
)
def test_a_pair_of_error_models(model, options, whitened):
    y, sigma_x = Z if model is circuit else Y, options.get("sigma_x", 0)

    def residuals(p):
        d = whitened(model(SEEN + sigma_x * p[2:], *p[:2]) - y)
        return np.r_[d.real, d.imag, p[2:]]

    full = least_squares(residuals, np.r_[4, 0.8, np.zeros(14)], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(full.jac.T @ full.jac)))[:2]
    for given in (FORMULAS[model], model):
        fit = merlin.fit(given, {"x": SEEN, "y": y}, [3, 1], **options)
        assert fit.success
        assert [*fit.values.values()] == pytest.approx(full.x[:2], rel=1e-5)
        assert [*fit.errors.values()] == pytest.approx(errors, rel=1e-3)
        assert fit.chisq == pytest.approx(2 * full.cost)


def test_such_a_fit_has_every_output(folder):
    options = {"data_covariance": V, "sigma_x": 0.05}
    fit = merlin.fit(FORMULAS[circuit], {"x": SEEN, "y": Z}, [3, 1], **options)
    fit.export(curve="c.csv", residuals="r.csv")
    fit.plot()
    assert len((folder / "r.csv").read_text().splitlines()) == 15
    assert np.std(fit.bootstrap(12).draws["b"]) == pytest.approx(fit.errors["b"], rel=0.5)
