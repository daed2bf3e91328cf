"""Errors from a covariance matrix, against SciPy's curve_fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import merlin

DECAY = "y = a*exp(-t/tau)"
T = np.linspace(0, 5, 12)
SIGMA = np.linspace(0.3, 0.1, 12)
CORRELATION = np.exp(-np.abs(T[:, np.newaxis] - T))
MATRIX = CORRELATION * np.outer(SIGMA, SIGMA)
Y = np.random.default_rng(0).multivariate_normal(10 * np.exp(-T / 2), MATRIX, method="cholesky")
DATA = {"t": T, "y": Y}


def decay(t, a, tau):
    return a * np.exp(-t / tau)


def peer(matrix=MATRIX, rows=slice(None)):
    options = {"sigma": matrix[rows][:, rows], "absolute_sigma": True, "xtol": 1e-13}
    values, covariance = curve_fit(decay, T[rows], Y[rows], [10, 2], **options)
    return values, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize(
    ("model", "options", "matrix"),
    [
        (DECAY, {"data_covariance": MATRIX}, MATRIX),
        (decay, {"sigma": MATRIX}, MATRIX),
        (DECAY, {"sigma": SIGMA, "data_covariance": CORRELATION}, MATRIX),
        (
            DECAY,
            {"sigma": 0.1, "data_covariance": np.full((12, 12), 0.04)},
            0.04 + np.eye(12) / 100,
        ),
    ],
)
def test_it_agrees_with_scipy(agrees, model, options, matrix):
    fit = merlin.fit(model, DATA, **options)
    agrees(fit, *peer(matrix))
    residuals = Y - fit.predict(T)
    assert fit.chisq == pytest.approx(residuals @ np.linalg.solve(matrix, residuals))


def test_rows_that_are_left_out_take_their_part_of_the_matrix_along(agrees):
    expected = peer(rows=T > 1)
    agrees(merlin.fit(DECAY, DATA, data_covariance=MATRIX, range=(1, None)), *expected)
    agrees(merlin.fit(DECAY, DATA, data_covariance=MATRIX[3:, 3:], range=(1, None)), *expected)
    agrees(merlin.fit(DECAY, DATA | {"late": T > 1}, sigma=MATRIX, by="late")[1], *expected)


@pytest.mark.parametrize(
    "write",
    [
        lambda name: np.savetxt(name, MATRIX, header="covariances"),
        lambda name: np.save(name, MATRIX),
        lambda name: pd.DataFrame(MATRIX).to_csv(name),
        lambda name: pd.DataFrame(MATRIX).to_csv(name, index=False),
        lambda name: pd.DataFrame(MATRIX, *[list("abcdefghijkl")] * 2).to_csv(
            name, sep=";", decimal=","
        ),
    ],
)
def test_the_matrix_may_be_in_any_kind_of_file(agrees, folder, write):
    write("matrix.npy")
    agrees(merlin.fit(DECAY, DATA, data_covariance=folder / "matrix.npy"), *peer())


def test_a_gap_in_the_corner_is_not_taken_for_labels(folder):
    np.savetxt("matrix.txt", np.where(MATRIX[0, 0] == MATRIX, np.nan, MATRIX))
    with pytest.raises(merlin.MerlinError, match="no number in row 1, column 1"):
        merlin.fit(DECAY, DATA, data_covariance="matrix.txt", range=(None, 4.9))


def test_a_saved_session_finds_its_matrix_and_nothing_overwrites_it(fit_command, restored):
    words = "drift.csv", "level = a + b*t", "--data-covariance", "drift-covariance.txt"
    again = restored("data drift.csv data-covariance drift-covariance.txt; model level = a + b*t")
    assert again["chisq"] == pytest.approx(fit_command(*words)["chisq"])
    with pytest.raises(merlin.MerlinError, match="one of the data files"):
        fit_command(*words, "--table", "drift-covariance.txt")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data_covariance": MATRIX[1:, 1:]}, "11 by 11, but the data has 12 rows"),
        ({"data_covariance": SIGMA}, "a row and a column for each row"),
        ({"data_covariance": np.tril(MATRIX)}, "not symmetric: row 1, column 2"),
        ({"data_covariance": np.ones((12, 12))}, "not positive definite: the rows before row 2"),
        ({"data_covariance": -MATRIX}, "variance -0.09 in row 1"),
        ({"data_covariance": MATRIX * np.nan}, "no number in row 1, column 1"),
        ({"data_covariance": MATRIX, "loss": "huber"}, "mixes the rows"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit(DECAY, DATA, **options)
