"""A sample of the rows that keeps the features which fall between evenly spread rows."""

import math

import numpy as np

from merlin.fitting.terms.misfit import Misfit
from merlin.fitting.terms.term import Term
from merlin.numerics.arrays import Indices, Mask, Vector

_BASELINE_STRIDES = 8  # a feature much narrower than this many strides is not in the baseline
_MAD_TO_SIGMA = 1.4826


def with_narrow_features(misfit: Misfit, rows: int) -> Misfit | None:
    """About twice this many rows, half of them on narrow features; None if there are none."""
    if misfit.rows <= rows or not misfit.is_divisible:
        return None
    stride = math.ceil(misfit.rows / rows)
    narrow = [_narrow_rows(one, stride) for one in misfit.terms]
    if not (count := sum(map(len, narrow))):
        return None
    random, kept = np.random.default_rng(0), []
    for one, extra in zip(misfit.terms, narrow, strict=True):
        even = random.permutation(len(one.y))[: len(one.y) // stride + 9]
        kept.append(one.rows(np.union1d(even, extra[:: math.ceil(count / rows)])))
    return misfit.with_terms(kept)


def _narrow_rows(one: Term, stride: int) -> Indices:
    """The rows at and beside which the residuals from a running median exceed the noise."""
    width = _BASELINE_STRIDES * stride
    if not one.predictors or len(one.y) < 3 * width:
        return np.zeros(0, int)
    order = np.argsort(one.predictors[0], kind="stable")
    y = np.abs(one.y[order]) if one.model.is_complex else one.y[order]
    medians = np.median(y[: len(y) // width * width].reshape(-1, width), axis=1)
    centres = width * (np.arange(len(medians)) + 0.5)
    residuals = y - np.interp(np.arange(len(y)), centres, medians)
    residuals /= 1.0 if one.sigma is None else np.abs(one.sigma[order])
    found, size = np.zeros(len(y), bool), 1
    while size <= stride:  # a weak feature shows only in the mean of several rows
        means = residuals[: len(y) // size * size].reshape(-1, size).mean(axis=1)
        beside = np.convolve(_beyond_noise(means), np.ones(5), "same") > 0
        found[: len(means) * size] |= np.repeat(beside, size)
        size *= 4
    return order[found]


def _beyond_noise(values: Vector) -> Mask:
    """The largest of n normal deviates seldom passes √(2 ln n) by much."""
    sigma = _MAD_TO_SIGMA * float(np.median(np.abs(values))) or float(values.std())
    return np.abs(values) > (math.sqrt(2 * math.log(len(values))) + 0.5) * sigma
