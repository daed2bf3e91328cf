"""Errors and strong correlations of thousands of quantities, from a sparse covariance's axes."""

import math
from collections.abc import Sequence

import numpy as np

from merlin.analysis.covariance import SHARE_ALONG_FLAT, Covariance
from merlin.numerics.arrays import Indices, Mask, Matrix, Vector
from merlin.numerics.linear.forms import Sparse, norms_of_columns, scaled_rows, sparse_matrix

_COMMON = 256  # quantities that move along an axis, for it to count as common to all
_MOST_PAIRS = 1 << 18  # that are examined through the common axes


class SparseSpread:
    """As the methods of `Covariance`, for sparse `gradients` of the quantities."""

    def __init__(self, covariance: Covariance, gradients: Sparse) -> None:
        moving, stiffness = covariance.moving, covariance.stiffness
        units = (moving / np.where(stiffness > 0, stiffness, 1.0))[gradients.indices]
        scaled = gradients.copy()
        scaled.data *= units
        along_flat = _row_norms(scaled @ sparse_matrix(covariance.flat))
        self.undetermined: Mask = along_flat > SHARE_ALONG_FLAT * _row_norms(scaled)
        touches = (gradients != 0).astype(float)
        is_held = (touches @ covariance.on_bound > 0) & (touches @ moving == 0)
        lacking = self.undetermined | is_held
        if covariance.active is not None:
            lacking |= (touches @ moving > 0) & covariance.active.fixes(scaled[:, moving])
        if covariance.known is not None:
            lacking |= touches @ (moving & ~covariance.known) > 0
        roots = gradients @ sparse_matrix(covariance.root)
        lengths = _row_norms(roots)
        errors = math.sqrt(covariance.level.unit) * lengths
        self.errors: Vector = np.where(lacking, math.nan, errors)
        self._has_error = ~lacking & (lengths > 0)
        self._units = scaled_rows(roots, np.where(self._has_error, 1 / lengths, 0.0))

    def matrices(self, indices: Sequence[int]) -> tuple[Matrix, Matrix]:
        """The covariance and the correlations of some of the quantities."""
        chosen, units = np.asarray(indices, int), self._units
        if not 0 < len(chosen) <= _COMMON:
            products = (units[chosen] @ units[chosen].T).toarray()
        else:  # much quicker than slicing, which counts with a block for each group
            spans = [slice(units.indptr[i], units.indptr[i + 1]) for i in chosen]
            axes = np.unique(np.concatenate([units.indices[span] for span in spans]))
            rows = np.zeros((len(chosen), len(axes)))
            for row, span in zip(rows, spans, strict=True):
                row[axes.searchsorted(units.indices[span])] = units.data[span]
            products = rows @ rows.T
        errors, defined = self.errors[chosen], np.where(self._has_error[chosen], 1.0, math.nan)
        correlation = np.clip(products, -1, 1) * defined * defined[:, None]
        return products * errors * errors[:, None], correlation

    def strong_pairs(self, among: Indices, least: float) -> dict[tuple[int, int], float]:
        """Such a pair shares an axis of its own block, or lies almost wholly along common ones.

        If thousands do that, each is compared only with those that do it most.
        """
        units = self._units[among]
        is_common = np.bincount(units.indices, minlength=units.shape[1]) > _COMMON
        common, own = units[:, is_common].toarray(), units[:, ~is_common]
        own_products, lengths = own @ own.T, np.linalg.norm(common, axis=1)
        heavy = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths >= least)]
        leaders = heavy[: _MOST_PAIRS // max(len(heavy), 1) + 1]
        first, second = own_products.nonzero()
        first = np.concatenate([first, np.repeat(leaders, len(heavy))])
        second = np.concatenate([second, np.tile(heavy, len(leaders))])
        codes = np.minimum(first, second) * len(among) + np.maximum(first, second)
        first, second = np.divmod(np.unique(codes[first != second]), len(among))
        if not len(first):
            return {}
        found = own_products[first, second].ravel()
        for axis in common.T:
            found += axis[first] * axis[second]
        strong = np.abs(found) >= least
        pairs = zip(among[first[strong]].tolist(), among[second[strong]].tolist(), strict=True)
        return dict(zip(pairs, np.clip(found[strong], -1, 1).tolist(), strict=True))


def _row_norms(a: Sparse) -> Vector:
    return norms_of_columns(a.T)
