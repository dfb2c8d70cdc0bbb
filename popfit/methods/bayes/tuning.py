"""What Hamiltonian chains learn from a stage of their warm-up: the metric, the duration and the jumps.

With A the covariance of the draws about their peaks and B that of the gradients, the inverse metric M solves

    M B M = A        (Seyboldt, Carlson and Carpenter 2026).

For a normal posterior, A and B^-1 are both its covariance, and M is exact after a few draws. For any other, M lies
between the posterior's width and the sharpness of its curvature. A trajectory then lasts a quarter of the period of
the widest direction that is left, pi sd / 2, which takes a normal to an independent draw.
"""

from __future__ import annotations

import math

import numpy as np

from popfit.methods.bayes.hamiltonian import Position, Tuning
from popfit.methods.intervals.mixture import Mixture

OLD_DRAWS = 3  # as which the last estimate of a covariance counts, for each coordinate
LEAST_JUMPS = 0.1  # the share of jumps that is spread evenly over the peaks


def first_tuning(peaks: Mixture) -> Tuning:
    """The tuning for a posterior that is normal about its heaviest peak."""
    jumps = Mixture(_evened(peaks.shares), peaks.centres, peaks.scales)
    return Tuning(np.linalg.cholesky(peaks.scales[0]), 0.7 * peaks.size**-0.25, math.pi / 2, jumps)


def learnt(tuning: Tuning, draws: Position) -> Tuning:
    """The tuning that suits these draws. The step stays as it is."""
    size = len(tuning.root)
    points, gradients = draws.points.reshape(-1, size), draws.gradients.reshape(-1, size)
    own_peak = tuning.jumps.responsibilities(points).argmax(axis=0)
    jumps = _refitted(tuning.jumps, points, own_peak)

    # In the units of the old metric, where the identity is the old estimate of both A and B.
    spread = _covariance(np.linalg.solve(tuning.root, (points - jumps.centres[own_peak]).T).T, np.eye(size))
    sharpness = _covariance(gradients @ tuning.root, np.eye(size))
    half, inverse_half = _power(sharpness, 0.5), _power(sharpness, -0.5)
    inverse_metric = inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half
    whiten = _power(inverse_metric, -0.5)
    widest_sd = math.sqrt(np.linalg.eigvalsh(whiten @ spread @ whiten)[-1])
    return Tuning(tuning.root @ _power(inverse_metric, 0.5), tuning.step, math.pi / 2 * widest_sd, jumps)


def _refitted(jumps: Mixture, points: np.ndarray, own_peak: np.ndarray) -> Mixture:
    """Each component with the mean and covariance of its own points. One with none stays as it was."""
    centres, scales = jumps.centres.copy(), jumps.scales.copy()
    for k in np.unique(own_peak):
        own = points[own_peak == k]
        centres[k] = (own.sum(axis=0) + centres[k]) / (len(own) + 1)
        scales[k] = _covariance(own - centres[k], scales[k])
    return Mixture(_evened(np.bincount(own_peak, minlength=len(centres)) / len(points)), centres, scales)


def _evened(shares: np.ndarray) -> np.ndarray:
    return np.asarray((1 - LEAST_JUMPS) * shares + LEAST_JUMPS / len(shares))


def _covariance(offsets: np.ndarray, old: np.ndarray) -> np.ndarray:
    weight = OLD_DRAWS * len(old)
    return np.asarray((offsets.T @ offsets + weight * old) / (len(offsets) + weight))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a positive definite matrix."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(eigenvalues, 1e-14 * eigenvalues[-1]) ** exponent) @ axes.T)
