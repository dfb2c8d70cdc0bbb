"""A few parameter draws that stand for many, for work that needs a filter at each.

The few minimise their discrepancy from all: the mean of k(a, b) over pairs of the chosen, less twice its mean between
the chosen and all. On whitened normal scores in p dimensions, the kernel is

    k(a, b) = -|a - b| + (1 + a'b)^2 / 10p.

The first term is the energy distance, which matches the shape, and the second holds the means and covariances. The
search exchanges one draw at a time.
"""

from __future__ import annotations

import numpy as np

SWEEPS = 3
ROWS_AT_ONCE = 25  # of the kernel, so that they stay in the processor's cache


def normal_scores(column: np.ndarray) -> np.ndarray:
    """The standard normal quantiles of a sample's ranks. Ties share their mean rank."""
    from scipy.special import ndtri

    _, group, sizes = np.unique(column, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((np.cumsum(sizes) - sizes / 2)[group] / len(column)))


def representatives(draws: np.ndarray, count: int) -> np.ndarray:
    """The positions of up to `count` of the (draws, parameters) that together stand for all."""
    varying = draws[:, np.ptp(draws, axis=0) > 0]
    if count >= len(draws) or not varying.size:
        return np.arange(min(count, len(draws)))
    scores = np.apply_along_axis(normal_scores, 0, varying)
    variances, axes = np.linalg.eigh(scores.T @ scores / len(scores))
    whitened = scores @ axes / np.sqrt(np.maximum(variances, 1e-6))  # so that the narrow directions count as much
    kernel = _kernel(whitened.astype(np.float32))
    alone = np.diag(kernel) - 2 * count * kernel.mean(axis=1)
    chosen = np.arange(count) * len(draws) // count
    with_others = kernel[chosen].sum(axis=0)
    for place in np.tile(np.arange(count), SWEEPS):
        with_others -= kernel[chosen[place]]
        discrepancy = alone + 2 * with_others  # with each candidate in this place, up to a constant
        own = discrepancy[chosen[place]]
        discrepancy[chosen], discrepancy[chosen[place]] = np.inf, own  # no draw is chosen twice
        chosen[place] = discrepancy.argmin()
        with_others += kernel[chosen[place]]
    return chosen


def _kernel(points: np.ndarray) -> np.ndarray:
    """k(a, b) for every pair of rows."""
    lengths, kernel = np.square(points).sum(axis=1), np.empty((len(points),) * 2, dtype=np.float32)
    for first in range(0, len(points), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        products = points[rows] @ points.T
        distances = np.sqrt(np.abs(lengths[rows, None] + lengths - 2 * products))
        kernel[rows] = np.square(1 + products) / (10 * points.shape[1]) - distances
    return kernel
