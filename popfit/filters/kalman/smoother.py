"""The fixed-interval smoother of Rauch, Tung and Striebel (1965), with flat states taken to their exact limit.

Let (a, P) be a row's filtered mean and variance, T the product of the transition matrices from it to the next row,
and Q the variance that those steps add. With (a+, P+) predicted and (s+, V+) smoothed at the next row, going back
from the last row,

    J = P T' inverse(P+)                              the smoother's gain
    s = a + J (s+ - a+)                               the smoothed mean
    V = (I - J T) P (I - J T)' + J (Q + V+) J'        the smoothed variance, in a form that holds for any gain.

While some directions of the state are still unknown, J is the limit of the gain as their variance grows.
Arrays are (rows, members, series, ...).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popfit.filters.kalman.alignment import AlignedSeries

ROUNDING = 1e-7  # the share of a diffuse direction that can be left over once later rows have pinned it down
SINGULAR = 1e-13  # an eigenvalue of a correlation matrix, as a share of the largest


class Moments(NamedTuple):
    """The state at each row, as `mean` + N(0, `variance`) + `diffuse` @ b, where b is wholly unknown."""

    mean: np.ndarray
    variance: np.ndarray
    diffuse: np.ndarray


def smooth(predicted: Moments, filtered: Moments, transitions: np.ndarray, aligned: AlignedSeries) -> Moments:
    """The moments given all rows. `transitions` holds the matrix of each step, or just one for all."""
    T = _between_rows(transitions, aligned)
    P, P_next, unknown = filtered.variance[:-1], predicted.variance[1:], filtered.diffuse[:-1]
    Q = P_next - T @ P @ T.mT
    J = P @ T.mT @ _inverse(P_next)
    is_diffuse = np.asarray(unknown.any(axis=(-2, -1)))
    if is_diffuse.any():
        J[is_diffuse] = _diffuse_gain(*(x[is_diffuse] for x in (P, unknown, T, P_next)))
    J = np.where(aligned.present[1:, None, :, None, None], J, 0.0)  # nothing comes after a series' last row
    unexplained = np.eye(T.shape[-1]) - J @ T

    mean, variance, diffuse = (part.copy() for part in filtered)
    variance[:-1] = unexplained @ P @ unexplained.mT + J @ Q @ J.mT
    for row in range(len(mean) - 2, -1, -1):
        mean[row] += (J[row] @ (mean[row + 1] - predicted.mean[row + 1])[..., None])[..., 0]
        variance[row] += J[row] @ variance[row + 1] @ J[row].mT
    for row in np.flatnonzero(is_diffuse.any(axis=(1, 2)))[::-1]:
        remaining = unexplained[row] @ unknown[row] + J[row] @ diffuse[row + 1]
        rounding = ROUNDING * np.abs(unknown[row]).max(axis=(-2, -1), keepdims=True)
        diffuse[row] = np.where((np.abs(remaining) > rounding) & (rounding > 0), remaining, 0.0)
    return Moments(mean, variance, diffuse)


def _between_rows(transitions: np.ndarray, aligned: AlignedSeries) -> np.ndarray:
    """The product of the transition matrices from each row but the last to the next."""
    first_step, identity = aligned.first_step[1:], np.eye(transitions.shape[-1])
    products = np.broadcast_to(identity, (len(first_step) - 1, *transitions.shape[1:])).copy()
    for within_row in range(np.diff(first_step).max(initial=0)):
        rows = np.flatnonzero(np.diff(first_step) > within_row)
        steps = first_step[rows] + within_row
        T = np.where(aligned.moves[steps, None, :, None, None], transitions[steps % len(transitions)], identity)
        products[rows] = T @ products[rows]
    return products


def _diffuse_gain(P: np.ndarray, unknown: np.ndarray, T: np.ndarray, P_next: np.ndarray) -> np.ndarray:
    """The smoother's gain when the state has the part `unknown` @ b, with b found by generalised least squares."""
    directions, sizes, _ = np.linalg.svd(np.nan_to_num(unknown, posinf=0.0, neginf=0.0), full_matrices=False)
    basis = directions * (sizes > ROUNDING * sizes[:, :1])[:, None]
    next_basis = T @ basis
    # A finite variance for b changes nothing in the limit, and keeps the predicted variance invertible.
    largest = np.abs(P_next).max(axis=(1, 2), keepdims=True)
    b_variance = np.where(largest > 0, largest, 1.0)
    precision = _inverse(P_next + b_variance * next_basis @ next_basis.mT)
    finite_gain = (P @ T.mT + b_variance * basis @ next_basis.mT) @ precision
    b_information = next_basis.mT @ precision @ next_basis
    left_to_b = basis - finite_gain @ next_basis
    return np.asarray(finite_gain + left_to_b @ _inverse(b_information) @ next_basis.mT @ precision)


def _inverse(variance: np.ndarray) -> np.ndarray:
    """A generalised inverse, taken of the correlations so that the states' units play no part."""
    diagonal = np.einsum("...ii->...i", variance)
    sd = np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
    sd_products = sd[..., :, None] * sd[..., None, :]
    sizes, axes = np.linalg.eigh(np.nan_to_num(variance / sd_products, posinf=0.0, neginf=0.0))
    kept = np.abs(sizes) > SINGULAR * sizes[..., -1:]
    return np.asarray((axes * np.where(kept, 1 / sizes, 0.0)[..., None, :]) @ axes.mT / sd_products)
