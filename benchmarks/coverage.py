"""How often intervals hold the truth, for each kind of fit: 68.3% at one sigma, or else 95%.

python -m benchmarks.coverage [--sets N] [KIND ...]

The data are simulated here with NumPy, not by MERLIN, and the fits find their own starts, except
those that are resampled.
"""

import argparse
import math
import sys
from functools import partial
from statistics import NormalDist

import numpy as np

import merlin

ONE_SIGMA = math.erf(1 / math.sqrt(2))
FALSE_ALARM = 0.01  # the chance that a whole table of right intervals fails


def errors(fit):
    """Value ± error for each quantity, or None if the fit failed."""
    if not fit.success or None in fit.errors.values():
        return None
    return {name: (x - fit.errors[name], x + fit.errors[name]) for name, x in fit.values.items()}


def least_squares(random, a, tau):
    t = np.linspace(0, 5, 20)
    data = {"t": t, "y": random.normal(a * np.exp(-t / tau), 0.2)}
    return errors(merlin.fit("y = a*exp(-t/tau)", data, sigma=0.2))


def poisson(random, a, tau):
    t = np.linspace(0, 5, 20)
    data = {"t": t, "n": random.poisson(a * np.exp(-t / tau))}
    return errors(merlin.fit("n = a*exp(-t/tau)", data, loss="poisson"))


def errors_in_x(random, a, tau):
    t = np.linspace(0, 5, 20)
    data = {"t": random.normal(t, 0.08), "y": random.normal(a * np.exp(-t / tau), 0.2)}
    return errors(merlin.fit("y = a*exp(-t/tau)", data, sigma=0.2, sigma_x=0.08))


def complex_data(random, R0, R1, tau):
    f = np.geomspace(1, 1e5, 20)
    z = R0 + R1 / (1 + 2j * np.pi * f * tau)
    data = {
        "f": f,
        "Re": random.normal(z.real, abs(z) / 100),
        "Im": random.normal(z.imag, abs(z) / 100),
    }
    return errors(merlin.fit("Re + 1j*Im = R0 + R1/(1 + 2j*pi*f*tau)", data, weights="modulus"))


def binomial(random, a, b):
    dose = np.arange(9)
    data = {"dose": dose, "dead": random.binomial(30, 1 / (1 + np.exp(-a - b * dose)))}
    return errors(merlin.fit("dead = logistic(a + b*dose)", data, loss="binomial", trials=30))


def correlated(random, a, tau):
    t = np.linspace(0, 5, 20)
    matrix = 0.04 * np.exp(-np.abs(t[:, np.newaxis] - t))
    data = {"t": t, "y": random.multivariate_normal(a * np.exp(-t / tau), matrix)}
    return errors(merlin.fit("y = a*exp(-t/tau)", data, data_covariance=matrix))


def prior(random, a, tau, c, sigma=0.2):
    """The data are too short to show the level c, and its prior is a measurement of its own."""
    t = np.linspace(0, 3, 30)
    data = {"t": t, "y": random.normal(a * np.exp(-t / tau) + c, 0.2)}
    priors = {"c": (random.normal(c, 0.2), 0.2)}
    return errors(merlin.fit("y = a*exp(-t/tau) + c", data, sigma=sigma, priors=priors))


def unbinned(random, shape, scale):
    return errors(merlin.fit("t ~ weibull(t, shape, scale)", scale * random.weibull(shape, 60)))


def extended(random, ns, nb):
    signal, background = random.poisson([ns, nb])
    x = np.concatenate([random.normal(4, 0.5, signal), random.uniform(0, 10, background)])
    model = "x ~ ns*gaussian(x, 4, 0.5) + nb/10"
    return errors(merlin.fit(model, x, range=(0, 10), extended=True))


def binned(random, n, m, s):
    x = random.normal(m, s, random.poisson(n))
    return errors(merlin.fit("x ~ n*gaussian(x, m, s)", x, range=(2, 10), extended=True, bins=8))


def sampled(random, a, tau, area, kind, rows=20):
    """With starts and few draws, to keep it cheap. The rows decide how the bootstrap resamples."""
    t = np.linspace(0, 5, rows)
    data = {"t": t, "y": random.normal(a * np.exp(-t / tau), 0.2)}
    fit = merlin.fit("y = a*exp(-t/tau)", data, {"a": 8, "tau": 1}, derived={"area": "a*tau"})
    if kind == "profile":
        return {name: interval.profile for name, interval in fit.confidence("area").items()}
    return dict(getattr(fit, kind)(40, seed=int(random.integers(2**32))))


def profiles(fit):
    if not fit.success:
        return None
    return {name: one.profile for name, one in fit.confidence(level=0.95).items()}


def proportional(random, a, tau, cv):
    t = np.linspace(0, 5, 30)
    data = {"t": t, "y": a * np.exp(-t / tau) * random.normal(1, cv, 30)}
    return profiles(merlin.fit("y = a*exp(-t/tau)", data, sigma="cv*fit()"))


def two_parts(random, a, tau, s0, cv):
    t = np.linspace(0, 8, 60)
    mean = a * np.exp(-t / tau)
    data = {"t": t, "y": random.normal(mean, np.hypot(s0, cv * mean))}
    return profiles(merlin.fit("y = a*exp(-t/tau)", data, sigma="hypot(s0, cv*fit())"))


def censored(random, a, tau, sigma):
    """About two readings in five are below the limit."""
    t = np.linspace(0, 5, 30)
    y = random.normal(a * np.exp(-t / tau), sigma).tolist()
    data = {"t": t, "y": ["<1.3" if one < 1.3 else repr(one) for one in y]}
    return profiles(merlin.fit("y = a*exp(-t/tau)", data, censored=True))


def inverse(random, low, high, sigma=None):
    """Two unknowns, read from a calibration of 12 standards."""
    x = np.r_[np.linspace(0.5, 10, 12), low, high]
    mean = 8 * x / (6 + x)
    y = random.normal(mean, 0.03 * mean if sigma else 0.08)
    fit = merlin.fit("y = top*x/(K + x)", (x[:-2], y[:-2]), sigma=sigma)
    found = fit.invert(y[-2:], confidence=0.95)
    return dict(zip(("low", "high"), zip(*found[2:], strict=True), strict=True))


DECAY_AND_AREA = {"a": 10.0, "tau": 1.5, "area": 15.0}

# Each function simulates one data set from the truth, fits it, and returns intervals by name.
KINDS = {
    "least-squares": (least_squares, {"a": 10.0, "tau": 1.5}),
    "poisson": (poisson, {"a": 60.0, "tau": 1.5}),
    "errors-in-x": (errors_in_x, {"a": 10.0, "tau": 1.5}),
    "complex": (complex_data, {"R0": 20.0, "R1": 250.0, "tau": 2e-3}),
    "binomial": (binomial, {"a": -3.5, "b": 0.9}),
    "correlated": (correlated, {"a": 10.0, "tau": 1.5}),
    "unbinned": (unbinned, {"shape": 1.5, "scale": 40.0}),
    "extended": (extended, {"ns": 40.0, "nb": 100.0}),
    "binned": (binned, {"n": 150.0, "m": 4.0, "s": 1.2}),
    "prior": (prior, {"a": 10.0, "tau": 1.5, "c": 1.0}),
    "prior-without-sigma": (partial(prior, sigma=None), {"a": 10.0, "tau": 1.5, "c": 1.0}),
    "derived-profile": (partial(sampled, a=10.0, tau=1.5, kind="profile"), {"area": 15.0}),
    "bootstrap-rows": (partial(sampled, kind="bootstrap", rows=100), DECAY_AND_AREA),
    "bootstrap-residuals": (partial(sampled, kind="bootstrap"), DECAY_AND_AREA),
    "bootstrap-model": (partial(sampled, kind="bootstrap", rows=7), DECAY_AND_AREA),
    "posterior": (partial(sampled, kind="posterior"), DECAY_AND_AREA),
}


AT_95 = {
    "fitted-cv": (proportional, {"a": 10.0, "tau": 1.5, "cv": 0.2}),
    "fitted-s0-cv": (two_parts, {"a": 10.0, "tau": 1.5, "s0": 0.1, "cv": 0.1}),
    "censored": (censored, {"a": 10.0, "tau": 1.5, "sigma": 0.4}),
    "inverse": (inverse, {"low": 2.0, "high": 6.0}),
    "inverse-fitted-cv": (partial(inverse, sigma="cv*fit()"), {"low": 2.0, "high": 6.0}),
}
KINDS |= AT_95


def coverage(kind, sets):
    """The share of the sets in which each interval holds the truth. A failed fit holds nothing."""
    trial, truth = KINDS[kind]
    found = [trial(np.random.default_rng(seed), **truth) for seed in range(sets)]
    good = [intervals for intervals in found if intervals]
    shares = {n: sum(one[n][0] <= x <= one[n][1] for one in good) / sets for n, x in truth.items()}
    return shares, sets - len(good)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--sets", type=int, default=500)
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"no kind is named {', '.join(unknown)}")

    figures = sum(len(truth) for _, truth in KINDS.values())
    deviations = NormalDist().inv_cdf(1 - FALSE_ALARM / 2 / figures)
    print(f"{options.sets} sets; a share may be off by {deviations:.1f} sampling errors")
    wrong = False
    for kind in options.kinds or KINDS:
        shares, failures = coverage(kind, options.sets)
        level = 0.95 if kind in AT_95 else ONE_SIGMA
        allowed = deviations * math.sqrt(level * (1 - level) / options.sets)
        off = any(abs(share - level) > allowed for share in shares.values())
        cells = "  ".join(f"{name} {share:.1%}" for name, share in shares.items())
        print(f"{kind:22}at {level:.1%}:  {cells}  ({failures} failed){'  OFF' * off}", flush=True)
        wrong |= off
    sys.exit(wrong)


if __name__ == "__main__":
    main()
