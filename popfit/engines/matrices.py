"""Linear algebra for a scan's body. Entries are numbers or expressions, and the last axis holds the lanes."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np

from popfit.model.expr import apply
from popfit.model.operations import OPERATIONS

SINGULAR = 1e-12  # a pivot that is this small beside its diagonal entry is rounding error
LARGE = 6  # rows, from which a call of the library for each lane beats arithmetic across the lanes


def each(op: str, *arrays: Any) -> Any:
    """One of the model's elementary operations, entry by entry."""
    if any(getattr(array, "dtype", None) == np.dtype(object) for array in arrays):
        return np.frompyfunc(functools.partial(apply, op), len(arrays), 1)(*arrays)
    return OPERATIONS[op](*arrays)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix times a matrix, or times a vector."""
    if right.ndim == 2:
        return np.asarray((left * right).sum(axis=1))
    if len(right) < LARGE or object in (left.dtype, right.dtype):
        return np.asarray((left[:, :, None] * right).sum(axis=1))
    return np.asarray((_lanes_first(left) @ _lanes_first(right)).transpose(1, 2, 0))


def _lanes_first(matrix: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrix.transpose(2, 0, 1))


def transposed(matrix: np.ndarray) -> np.ndarray:
    return matrix.swapaxes(0, 1)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its lower triangle mirrored, so that compiled code never computes the upper one."""
    return np.asarray(matrix[_lower_triangle(len(matrix))])


@functools.cache
def _lower_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.indices((size, size))
    return np.maximum(rows, columns), np.minimum(rows, columns)


def identity(size: int, like: np.ndarray) -> np.ndarray:
    return np.eye(size, dtype=like.dtype)[..., None].repeat(like.shape[-1], axis=-1)


def inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    """The inverse R of Cholesky's factor, so that R'R is the matrix's inverse; its log determinant; and its faults.

    A fault is a pivot that is not positive. Its absolute value is used, so R'R is positive definite all the same.
    """
    size = len(matrix)
    if size >= LARGE and matrix.dtype != object:
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = np.linalg.cholesky(_lanes_first(matrix))
            pivots = np.einsum("lii->il", factor) ** 2
            if (pivots > SINGULAR * np.einsum("iil->il", matrix)).all():
                return np.linalg.inv(factor).transpose(1, 2, 0), np.log(pivots).sum(axis=0), 0.0
    rows = np.concatenate([matrix, identity(size, matrix)], axis=1)  # elimination turns [A | I] into [L' | R]
    log_determinant = faults = 0.0
    for j in range(size):
        pivot = rows[j, j]
        faults = faults + each("le", pivot, SINGULAR * abs(matrix[j, j]))
        log_determinant = log_determinant + each("log", abs(pivot))
        rows[j] = rows[j] * (1 / each("sqrt", abs(pivot)))
        rows[j + 1 :] -= rows[j, j + 1 : size, None] * rows[j]
    return rows[:, size:], log_determinant, faults
