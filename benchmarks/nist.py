"""NIST's certified nonlinear regressions, with the defaults of MERLIN and of SciPy's curve_fit.

python -m benchmarks.nist FOLDER

The folder holds the .dat files of NIST's Statistical Reference Datasets, which are not part of this
project. Digits are those of a run's worst parameter.
"""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

import merlin

FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}


class Regression:
    def __init__(self, path):
        self.path, text = path, path.read_text("ascii")
        model = re.search(r"^ +((?:log\[y\]|y) *=.*?)\+ +e\s*$", text, re.M | re.S)[1]
        self.formula = " ".join(model.split()).replace("[", "(").replace("]", ")")
        rows = re.findall(r"^ +(b\d+) += +(\S+) +(\S+) +(\S+) +(\S+)\s*$", text, re.M)
        self.names = [row[0] for row in rows]
        *self.starts, self.values, self.errors = np.array([row[1:] for row in rows], float).T
        self.squares = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
        heading, *lines = text.rpartition("\nData:")[2].splitlines()
        self.columns = dict(zip(heading.split(), np.loadtxt(lines).T, strict=True))

    def by_merlin(self, start):
        fit = merlin.fit(self.formula, self.path, dict(zip(self.names, start, strict=True)))
        found = [(fit.values[name], fit.errors[name]) for name in self.names]
        return np.array(found, float).T

    def by_scipy(self, start):
        left, right = (side.strip() for side in self.formula.split("="))
        known = FUNCTIONS | self.columns

        def model(_, *values):
            return eval(right, known | dict(zip(self.names, values, strict=True)))

        try:
            values, covariance = curve_fit(model, None, eval(left, known), start)
        except RuntimeError:
            return np.full((2, len(start)), np.nan)
        return values, np.sqrt(np.diag(covariance))

    def digits(self, found):
        """Of the values, and of the errors."""
        misses = np.abs(np.divide(found, [self.values, self.errors]) - 1)
        return -np.log10(misses.max(axis=1))

    def is_solved_without_starts(self):
        """Lanczos1's certified sum lies in the rounding error of its data."""
        fit = merlin.fit(self.formula, self.path)
        return fit.chisq <= self.squares * (1 + 1e-6) + 1e-24


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (problems := [Regression(path) for path in sorted(folder.glob("*.dat"))]):
        parser.error(f"{folder} has no .dat files")
    warnings.simplefilter("ignore")
    print(f"Runs of {2 * len(problems)}: values to 6 digits, to 9, and errors to 6")
    for name, solve in ("MERLIN", Regression.by_merlin), ("curve_fit", Regression.by_scipy):
        runs = [(one, start) for one in problems for start in one.starts]
        values, errors = np.transpose([one.digits(solve(one, start)) for one, start in runs])
        print(f"{name:12}{(values >= 6).sum():4}{(values >= 9).sum():4}{(errors >= 6).sum():4}")
    solved = sum(one.is_solved_without_starts() for one in problems)
    print(f"Without starts, MERLIN reaches the certified sum on {solved} of {len(problems)}")


if __name__ == "__main__":
    main()
