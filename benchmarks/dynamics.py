"""Fits of differential equations to made-up data, beside SciPy's least_squares over odeint.

    python -m benchmarks.dynamics [NAME ...]

A run is reached if its chi-square is no more than 1 above that of the true values. With starts,
each parameter is off by a factor of about two. The peer steps in logarithms, and needs starts.
"""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import merlin

RUNS = 3


class System(NamedTuple):
    """`seen` has the place of each measured state, and `noise` is a share of its largest value."""

    text: str
    rates: Callable[..., list[float]]
    first: Callable[..., list[float]]
    truth: dict[str, float]
    seen: dict[str, int]
    times: np.ndarray
    noise: float = 0.02


SYSTEMS = {
    "reaction": System(
        "dA/dt = -k1*A; dB/dt = k1*A - k2*B; B(0) = 0",
        lambda A, B, k1, k2, _: [-k1 * A, k1 * A - k2 * B],
        lambda k1, k2, A_0: [A_0, 0],
        {"k1": 3e-3, "k2": 8e-4, "A_0": 2e-5},
        {"A": 0, "B": 1},
        np.linspace(60, 3000, 25),
    ),
    "enzyme": System(
        "dS/dt = -V*S/(K + S); dP/dt = V*S/(K + S); S(0) = 50; P(0) = 0",
        lambda S, P, V, K: [-V * S / (K + S), V * S / (K + S)],
        lambda V, K: [50, 0],
        {"V": 2.0, "K": 12.0},
        {"P": 1},
        np.linspace(1, 70, 30),
    ),
    "epidemic": System(
        "dS/dt = -b*S*I; dI/dt = b*S*I - g*I; S(0) = 1e6",
        lambda S, I, b, g, _: [-b * S * I, b * S * I - g * I],  # noqa: E741
        lambda b, g, I_0: [1e6, I_0],
        {"b": 4e-7, "g": 0.12, "I_0": 20.0},
        {"I": 1},
        np.arange(0, 100, 2.0),
    ),
    "compartments": System(
        "dG/dt = -ka*G; dC/dt = ka*G/V - (ke + k12)*C + k21*P; dP/dt = k12*C - k21*P;"
        "G(0) = 100; C(0) = 0; P(0) = 0",
        lambda G, C, P, ka, V, ke, k12, k21: [
            -ka * G,
            ka * G / V - (ke + k12) * C + k21 * P,
            k12 * C - k21 * P,
        ],
        lambda *_: [100, 0, 0],
        {"ka": 3.0, "V": 15.0, "ke": 0.2, "k12": 0.5, "k21": 0.15},
        {"C": 1},
        np.geomspace(0.05, 48, 30),
        0.005,
    ),
    "stiff": System(
        "dA/dt = -k1*A + k3*B*C; dB/dt = k1*A - k2*B^2 - k3*B*C; dC/dt = k2*B^2;"
        "A(0) = 1; B(0) = 0; C(0) = 0",
        lambda A, B, C, k1, k2, k3: [
            -k1 * A + k3 * B * C,
            k1 * A - k2 * B**2 - k3 * B * C,
            k2 * B**2,
        ],
        lambda *_: [1, 0, 0],
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        {"A": 0, "B": 1, "C": 2},
        np.geomspace(1e-4, 1e5, 30),
    ),
    "predators": System(
        "dH/dt = a*H - b*H*L; dL/dt = c*H*L - d*L",
        lambda H, L, a, b, c, d, *_: [a * H - b * H * L, c * H * L - d * L],
        lambda a, b, c, d, H_0, L_0: [H_0, L_0],
        {"a": 0.55, "b": 0.028, "c": 0.024, "d": 0.8, "H_0": 33.0, "L_0": 6.0},
        {"H": 0, "L": 1},
        np.arange(0, 70.0),
        0.04,
    ),
    "neuron": System(
        "dV/dt = c*(V - V^3/3 + R); dR/dt = -(V - a + b*R)/c; V(0) = -1; R(0) = 1",
        lambda V, R, a, b, c: [c * (V - V**3 / 3 + R), -(V - a + b * R) / c],
        lambda *_: [-1, 1],
        {"a": 0.2, "b": 0.2, "c": 3.0},
        {"V": 0},
        np.linspace(0, 40, 160),
        0.05,
    ),
    "spring": System(
        "dx/dt = v; dv/dt = -k*x - c*v - q*x^3; v(0) = 0",
        lambda x, v, k, c, q, _: [v, -k * x - c * v - q * x**3],
        lambda k, c, q, x_0: [x_0, 0],
        {"k": 400.0, "c": 0.9, "q": 3e4, "x_0": 0.08},
        {"x": 0},
        np.linspace(0, 4, 200),
    ),
    "genes": System(
        "dM/dt = s/(1 + (P/K)^n) - g*M; dP/dt = r*M - h*P; M(0) = 0; P(0) = 0",
        lambda M, P, s, K, n, g, r, h: [s / (1 + (abs(P) / K) ** n) - g * M, r * M - h * P],
        lambda *_: [0, 0],
        {"s": 5.0, "K": 300.0, "n": 3.0, "g": 0.2, "r": 2.0, "h": 0.03},
        {"M": 0, "P": 1},
        np.linspace(1, 90, 40),
    ),
}


def curves(system, values):
    with warnings.catch_warnings(action="error"), contextlib.suppress(Warning, ArithmeticError):
        path = odeint(
            lambda y, _: system.rates(*y.tolist(), *values),
            system.first(*values),
            np.r_[0, system.times],
            rtol=1e-8,
            atol=1e-14,
            mxstep=5000,
        )
        return path[1:, list(system.seen.values())]
    return np.full((len(system.times), len(system.seen)), np.inf)


def with_merlin(system, y, sigma, start):
    data = {"t": system.times} | dict(zip(system.seen, y.T, strict=True))
    start = None if start is None else dict(zip(system.truth, start, strict=True))
    fit = merlin.fit(system.text, data, start, sigma=[repr(one) for one in sigma.tolist()])
    return [fit.values[name] for name in system.truth]


def with_scipy(system, y, sigma, start):
    def residuals(logs):
        return ((curves(system, np.exp(logs).tolist()) - y) / sigma).ravel()

    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        start = np.exp(least_squares(residuals, np.log(start), diff_step=1e-5).x)
    return start.tolist()


SOLVERS = {
    "merlin, no starts": lambda system, y, sigma, _: with_merlin(system, y, sigma, None),
    "merlin": with_merlin,
    "scipy": with_scipy,
}


def trial(system, seed):
    """For each solver, whether it reached the minimum and its processor time."""
    random, truth = np.random.default_rng(seed), np.array(list(system.truth.values()))
    exact = curves(system, truth.tolist())
    sigma = system.noise * np.abs(exact).max(axis=0)
    y, start = random.normal(exact, sigma), truth * 2 ** random.normal(size=len(truth))
    for solve in SOLVERS.values():
        began = time.process_time()
        found = solve(system, y, sigma, start)
        spent = time.process_time() - began
        ours, true = (np.sum(((one - y) / sigma) ** 2) for one in (curves(system, found), exact))
        yield ours <= true + 1, spent


def main():
    list(trial(SYSTEMS["reaction"], 0))  # so that no import is timed
    print(f"{'reached, and median seconds':28}" + "".join(f"{name:>20}" for name in SOLVERS))
    every = []
    for name in sys.argv[1:] or SYSTEMS:
        every += (runs := [list(trial(SYSTEMS[name], seed)) for seed in range(RUNS)])
        reached, seconds = np.array(runs).T
        cells = (
            f"{r.sum():.0f}, {np.median(s):.2f}" for r, s in zip(reached, seconds, strict=True)
        )
        print(f"{name:28}" + "".join(f"{cell:>20}" for cell in cells), flush=True)
    reached, seconds = np.array(every).T
    print(f"{f'of {len(every)} runs':28}" + "".join(f"{own.sum():20.0f}" for own in reached))
    ratio = np.exp(np.log(seconds[1] / seconds[2])[reached[1:].all(axis=0)].mean())
    print(f"where both reach it from the starts, merlin takes {ratio:.2f} times scipy's time")


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
