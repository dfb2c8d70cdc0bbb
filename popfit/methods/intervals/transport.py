"""A triangular map that straightens curved ridges and evens out funnels, so that a few ellipsoids can cover them.

The first few coordinates lead: the noises, then the two least determined axes. Each coordinate x is replaced by

    (x - m(z)) exp(-c'z),

where z are the leading coordinates before it. The mean m is quadratic, which undoes the bend of a ridge
(Haario, Saksman and Tamminen 1999). The factor undoes the widening of x as a noise grows. Both are found by weighted
regression.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from popfit.methods.intervals.mixture import Mixture, effective_size

MOST_STRETCH = 2.0  # the limit of c'z, since it is a straight line only where there were points to fit it to


def _terms(leading: np.ndarray) -> np.ndarray:
    """A constant, the coordinates, and their squares and products."""
    products = (a * b for a, b in combinations_with_replacement(leading.T, 2))
    return np.array([np.ones(len(leading)), *leading.T, *products]).T


class Layer(NamedTuple):
    """The map of some coordinates. `means` has a row for each term, and `slopes` for each leading coordinate."""

    coordinates: slice
    centre: np.ndarray  # of the leading coordinates
    means: np.ndarray
    slopes: np.ndarray

    def mean_and_log_sd(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leading = points[:, : len(self.centre)] - self.centre
        return _terms(leading) @ self.means, np.clip(leading @ self.slopes, -MOST_STRETCH, MOST_STRETCH)


class MappedMixture(NamedTuple):
    """A mixture for the points as they are after the map."""

    mixture: Mixture
    layers: tuple[Layer, ...] = ()

    def log_density(self, points: np.ndarray) -> np.ndarray:
        mapped, log_jacobian = straightened(points, self.layers)
        return np.asarray(self.mixture.log_density(mapped) + log_jacobian)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        points = self.mixture.sample(count, rng)
        for layer in self.layers:
            mean, log_sd = layer.mean_and_log_sd(points)
            points[:, layer.coordinates] = mean + np.exp(log_sd) * points[:, layer.coordinates]
        return points


def straightened(points: np.ndarray, layers: tuple[Layer, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The points after the map, and the log of its Jacobian at each."""
    mapped, log_jacobian = points.copy(), np.zeros(len(points))
    for layer in layers:
        mean, log_sd = layer.mean_and_log_sd(points)
        mapped[:, layer.coordinates] = (points[:, layer.coordinates] - mean) * np.exp(-log_sd)
        log_jacobian -= log_sd.sum(axis=1)
    return mapped, log_jacobian


def fit_layers(points: np.ndarray, weights: np.ndarray, leading: int) -> tuple[Layer, ...]:
    """A layer for each leading coordinate after the first, and one for all the rest."""
    last = min(leading, points.shape[1] - 1)
    blocks = [slice(k, k + 1 if k < last else None) for k in range(1, last + 1)]
    return tuple(_fit_layer(points, weights / weights.sum(), block) for block in blocks)


def _fit_layer(points: np.ndarray, weights: np.ndarray, coordinates: slice) -> Layer:
    """Terms that might be chance are left out: in many dimensions, their errors would add up."""
    before, worth = coordinates.start, effective_size(weights)
    centre = weights @ points[:, :before]
    leading, response = points[:, :before] - centre, points[:, coordinates]
    terms, root_weights = _terms(leading), np.sqrt(weights)[:, None]

    def regression(design: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(design * root_weights, y * root_weights)[0])

    curved, straight = regression(terms, response), np.zeros((terms.shape[1], response.shape[1]))
    straight[: before + 1] = regression(terms[:, : before + 1], response)
    misfits = [weights @ np.square(response - terms @ means) for means in (curved, straight)]
    means = np.where(misfits[0] < misfits[1] * (0.95 - 3 * terms.shape[1] / worth), curved, straight)

    # Fisher scoring for a normal whose log sd is linear.
    squares, slopes = np.square(response - terms @ means), np.zeros((before, response.shape[1]))
    for _ in range(3):
        standard = squares * np.exp(-2 * np.clip(leading @ slopes, -MOST_STRETCH, MOST_STRETCH))
        relative = np.minimum(standard / (weights @ standard + 1e-300), 10.0)
        slopes += regression(leading, relative - 1) / 2
    standard_errors = 1 / np.sqrt(2 * worth * (weights @ leading**2) + 1e-300)
    return Layer(coordinates, centre, means, np.where(np.abs(slopes) > 2 * standard_errors[:, None], slopes, 0.0))
