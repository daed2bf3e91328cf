"""A covariance matrix of the rows: read, checked and factored."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from merlin.fitting.data.dataset import DataError, Reading
from merlin.fitting.data.reader import read
from merlin.fitting.data.selection import Selection
from merlin.fitting.likelihoods.gaussian import Gaussian, both_parts
from merlin.numerics.arrays import Indices, Matrix, Vector

_ROUNDING = 1e-5  # of a correlation, as when a matrix is written with six digits
_DEPENDENT = 1e-7  # a row's own share of its error, below which rounding decides its weight


def is_matrix(given: Any) -> bool:
    """Whether a σ is a square matrix, which SciPy's curve_fit takes for a covariance."""
    if isinstance(given, list | tuple):
        return len(given) > 1 and all(np.shape(row) == (len(given),) for row in given)
    shape: tuple[int, ...] = getattr(given, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] > 1


def read_matrix(given: Any) -> tuple[Matrix, str]:
    """A square matrix from a file or an array, and what messages call it."""
    if isinstance(given, str | os.PathLike):
        name, dataset = os.fspath(given), read(given, Reading())
        columns = [column for column in dataset.columns if column.is_numeric]
        if doubt := next((column.doubt for column in columns if column.doubt), None):
            raise DataError(doubt)
        matrix = _without_labels(np.array([column.values for column in columns]).T)
    else:
        name = "the matrix"
        try:
            if np.iscomplexobj(given):
                raise TypeError
            matrix = np.asarray(given, float)
        except (TypeError, ValueError):
            raise DataError(f"{name} must be a file, or an array of real numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        shape = " by ".join(map(str, matrix.shape)) or "one number"
        raise DataError(f"{name} is {shape}, but it needs a row and a column for each row of data")
    return matrix, name


def _without_labels(table: Matrix) -> Matrix:
    """Rows and columns may be numbered, as pandas writes them."""
    rows, columns = table.shape

    def count(labels: Vector) -> bool:
        return np.array_equal(labels - labels[:1], np.arange(len(labels))) and labels[0] in (0, 1)

    if rows == columns > 2 and np.isnan(table[0, 0]) and count(table[0, 1:]):
        return table[1:, 1:]
    if columns == rows + 1 and count(table[:, 0]):
        return table[:, 1:]
    return table[1:] if rows == columns + 1 and count(table[0]) else table


def correlated(
    errors: Gaussian, given: Any, selection: Selection
) -> tuple[Gaussian, dict[str, str]]:
    """The likelihood with these correlations, and what the report says of them.

    A σ scales a matrix of correlations, and adds independent errors to one of covariances.
    """
    whole, name = read_matrix(given)
    matrix, numbers = _of_used_rows(whole, name, selection, errors.is_complex)
    key, sigma = "covariance", errors.sigma
    sigma = both_parts(sigma) if errors.is_complex and sigma is not None else sigma
    if sigma is not None and np.allclose(np.diag(matrix), 1, rtol=0, atol=_ROUNDING):
        matrix, key = matrix * np.outer(sigma, sigma), "correlation"
    elif sigma is not None:
        matrix, key = matrix + np.diag(sigma**2), "added_covariance"
    sigma, root = _factored(matrix, name, numbers + 1)
    sigma = sigma.view(complex) if errors.is_complex else sigma
    return replace(errors, sigma=sigma, root=root, file=name), {key: name}


def _of_used_rows(
    matrix: Matrix, name: str, selection: Selection, is_complex: bool
) -> tuple[Matrix, Indices]:
    """With the place of each of its rows in the whole matrix.

    For complex data it serves both parts alike, or has all the real parts and then the imaginary.
    """
    dataset = selection.naming.dataset
    used = selection.take(np.arange(len(dataset)))
    for parts in (1, 2) if is_complex else (1,):
        for count, rows in ((len(dataset), used), (len(used), np.arange(len(used)))):
            if len(matrix) != parts * count:
                continue
            numbers = (rows[:, np.newaxis] + count * np.arange(parts)).ravel()
            own = matrix[np.ix_(numbers, numbers)]
            if is_complex and parts == 1:
                return np.kron(own, np.eye(2)).astype(float), numbers.repeat(2)
            return own, numbers
    some = f", of which {len(used):,} are used" * (len(used) < len(dataset))
    raise DataError(
        f"{name} is {len(matrix):,} by {len(matrix):,}, but {dataset.source} has "
        f"{len(dataset):,} rows{some}"
    )


def _factored(matrix: Matrix, name: str, numbers: Any) -> tuple[Vector, Matrix]:
    """Each row's error, and the Cholesky factor. `numbers` are the rows' own in the matrix."""
    from scipy.linalg.lapack import dpotrf

    for i, j in np.argwhere(~np.isfinite(matrix))[:1]:
        raise DataError(f"{name} has no number in row {numbers[i]}, column {numbers[j]}")
    for i in np.flatnonzero(np.diag(matrix) <= 0)[:1]:
        raise DataError(f"{name} has the variance {matrix[i, i]:g} in row {numbers[i]}")
    sigma = np.sqrt(np.diag(matrix))
    unit = matrix / sigma / sigma[:, None]
    for i, j in np.argwhere(np.abs(unit - unit.T) > _ROUNDING)[:1]:
        raise DataError(
            f"{name} is not symmetric: row {numbers[i]}, column {numbers[j]} differs from "
            f"row {numbers[j]}, column {numbers[i]}"
        )
    root, failed = dpotrf((unit + unit.T) / 2, lower=True, overwrite_a=True)
    for i in [failed - 1] if failed else np.flatnonzero(np.diag(root) < _DEPENDENT)[:1]:
        raise DataError(
            f"{name} is not positive definite: the rows before row {numbers[i]} leave it no error "
            "of its own; write the matrix with more digits, or add independent errors with --sigma"
        )
    return sigma, root * sigma[:, None]
