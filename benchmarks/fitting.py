"""Fitting beside SciPy's curve_fit: processor time and memory, on made-up data."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

import merlin
from benchmarks.large import peak_megabytes

FORMULA = "y = a*exp(-k*x) + b*exp(-((x - m)/s)^2) + c*exp(-((x - n)/w)^2)"
NAMES = "a", "k", "b", "m", "s", "c", "n", "w"
TRUTH = 100.0, 0.011, 100.0, 67.0, 23.0, 72.0, 179.0, 18.0
START = 95.0, 0.009, 90.0, 63.0, 25.0, 70.0, 175.0, 20.0


def model(x, a, k, b, m, s, c, n, w):
    return (
        a * np.exp(-k * x) + b * np.exp(-(((x - m) / s) ** 2)) + c * np.exp(-(((x - n) / w) ** 2))
    )


def made_up(rows):
    x = np.linspace(1, 250, rows)
    return x, model(x, *TRUTH) + np.random.default_rng(0).normal(0, 2.5, rows)


def ours(data):
    fit = merlin.fit(FORMULA, data, dict(zip(NAMES, START, strict=True)))
    assert fit.success, fit.message
    return [fit.values[name] for name in NAMES]


def theirs(data):
    return curve_fit(model, *data, START)[0]


def medians(*jobs, repeats=3):
    """The jobs take turns, so that a change in the machine's load falls on all alike."""
    times = [[] for _ in jobs]
    for _ in range(repeats):
        for job, own in zip(jobs, times, strict=True):
            begun = time.process_time()
            job()
            own.append(time.process_time() - begun)
    return [statistics.median(own) for own in times]


def line(what, figure, reference, unit):
    print(f"{what:52} {figure:8.2f} {reference:9.2f} {unit:4} {figure / reference:6.2f}")


def large_fits():
    million, ten_million = made_up(10**6), made_up(10**7)
    np.testing.assert_allclose(ours(million), theirs(million), rtol=1e-6)
    one, scipy, ten = medians(
        lambda: ours(million), lambda: theirs(million), lambda: ours(ten_million)
    )
    line("1,000,000 rows, against curve_fit", one, scipy, "s")
    line("10,000,000 rows, against 1,000,000", ten, one, "s")
    size = sum(column.nbytes for column in ten_million) / 1e6
    most = size + peak_megabytes(lambda: ours(ten_million))
    line("memory at 10,000,000 rows, against the data alone", most, size, "MB")


def large_file():
    data = made_up(10**6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "million.csv"
        np.savetxt(path, np.transpose(data), "%.9g", ",", header="x,y", comments="")
        times = medians(
            lambda: ours(path),
            lambda: theirs(np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)),
        )
        line("a CSV of 1,000,000 rows, against loadtxt + curve_fit", *times, "s")
        size = sum(column.nbytes for column in data) / 1e6
        line(
            "memory for that file, against its numbers",
            peak_megabytes(lambda: ours(path)),
            size,
            "MB",
        )


def main():
    print(f"{'':52} {'MERLIN':>8} {'reference':>9} {'':4} {'ratio':>6}")
    large_fits()
    large_file()


if __name__ == "__main__":
    main()
