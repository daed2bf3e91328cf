"""Errors in x on many rows, beside odrpack: processor time and memory, on made-up data."""

import statistics
import sys
import time

import numpy as np
from odrpack import odr_fit

import merlin
from benchmarks.large import peak_megabytes

ROWS = 100_000
SIGMA_X, SIGMA_Y = 0.02, 0.1


def line(x, a, b):
    return a + b * x


def decay(x, a, tau, c):
    return a * np.exp(-x / tau) + c


def peak(x, a, m, s, c):
    return a * np.exp(-(((x - m) / s) ** 2)) + c


CASES = [
    (line, "y = a + b*x", {"a": 1.0, "b": 2.0}),
    (decay, "y = a*exp(-x/tau) + c", {"a": 10.0, "tau": 1.5, "c": 1.0}),
    (peak, "y = a*exp(-((x - m)/s)^2) + c", {"a": 10.0, "m": 3.0, "s": 0.7, "c": 1.0}),
]


def made_up(model, truth, rows):
    random, x = np.random.default_rng(0), np.linspace(0, 6, rows)
    return random.normal(x, SIGMA_X), random.normal(model(x, **truth), SIGMA_Y)


def ours(model, data, start=None):
    fit = merlin.fit(model, data, start, sigma=SIGMA_Y, sigma_x=SIGMA_X)
    assert fit.success, fit.message
    return list(fit.values.values())


def theirs(model, data, start):
    weights = {"weight_x": SIGMA_X**-2, "weight_y": SIGMA_Y**-2}
    return odr_fit(lambda x, b: model(x, *b), *data, np.array([*start.values()]), **weights).beta


def seconds(*jobs, repeats=5):
    """The median processor time of each job. They take turns, and must agree."""
    times, answers = [[] for _ in jobs], []
    for _ in range(repeats):
        for job, own in zip(jobs, times, strict=True):
            begun = time.process_time()
            answers.append(job())
            own.append(time.process_time() - begun)
    np.testing.assert_allclose(answers, [answers[0]] * len(answers), rtol=1e-4)
    return [statistics.median(own) for own in times]


def compare(model, formula, truth):
    """Whether the formula, from odrpack's start, is at least as fast."""
    data, start = made_up(model, truth, ROWS), {name: 1.1 * x for name, x in truth.items()}
    peer, *own = seconds(
        lambda: theirs(model, data, start),
        lambda: ours(formula, data, start),
        lambda: ours(formula, data),
        lambda: ours(model, data, start),
    )
    print(f"{model.__name__:8}{peer:8.2f} s" + "".join(f"{t / peer:12.2f}" for t in own))
    return own[0] <= peer


def growth(model, formula, truth):
    for rows in (ROWS, 10 * ROWS):
        data = made_up(model, truth, rows)
        (time_taken,) = seconds(lambda data=data: ours(formula, data, truth), repeats=1)
        megabytes = peak_megabytes(lambda data=data: ours(formula, data, truth))
        print(
            f"{rows:,} rows of {model.__name__}: {time_taken:.2f} s, {megabytes:.0f} MB allocated"
        )


def main():
    print(f"{ROWS:,} rows; MERLIN's time over odrpack's")
    print(f"{'':8}{'odrpack':>10}{'formula':>12}{'no starts':>12}{'function':>12}")
    faster = [compare(*case) for case in CASES]
    growth(*CASES[1])
    sys.exit(not all(faster))


if __name__ == "__main__":
    main()
