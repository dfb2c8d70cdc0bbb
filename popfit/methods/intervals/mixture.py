"""A mixture of multivariate Student t distributions, and its fit to weighted points.

The fit is the EM algorithm for a normal mixture (Dempster, Laird and Rubin 1977), with each covariance shrunk towards
the pooled one. The normals then become the scales of t distributions, so that the mixture's tails are the heavier.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popfit.engines.vectorized.sampling import systematic

EM_STEPS = 8


def log_sum_exp(terms: np.ndarray) -> np.ndarray:
    """The log of the sum of the exponentials, over the first axis."""
    if len(terms) == 1:
        return np.asarray(terms[0])
    top = terms.max(axis=0)
    return np.asarray(top + np.log(np.exp(terms - top).sum(axis=0)))


@dataclass(frozen=True)
class Mixture:
    """`shares` is (components,), `centres` (components, size) and `scales` (components, size, size)."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    @property
    def size(self) -> int:
        return int(self.centres.shape[1])

    @property
    def df(self) -> float:
        """The degrees of freedom. In many dimensions, very heavy tails would waste most points."""
        return 3 + self.size / 2

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.linalg.cholesky(self.scales)

    @cached_property
    def _log_heights(self) -> np.ndarray:
        """The log of each share over the square root of its scale's determinant."""
        return np.asarray(np.log(self.shares) - np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1))

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverses of the roots, one above the other, and the column that they make of the centres."""
        inverses = np.linalg.inv(self._roots)
        return inverses.reshape(-1, self.size), (inverses @ self.centres[:, :, None]).reshape(-1, 1)

    def _squared_distances(self, points: np.ndarray) -> np.ndarray:
        """Mahalanobis's, shaped (components, points)."""
        whitening, centres = self._whitening
        standard = whitening @ points.T  # every component's, in one product
        standard -= centres
        by_component = standard.reshape(*self.centres.shape, len(points))
        return np.asarray(np.einsum("kin,kin->kn", by_component, by_component))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density, short of a constant that depends only on the size."""
        kernels = -(self.df + self.size) / 2 * np.log1p(self._squared_distances(points) / self.df)
        return log_sum_exp(self._log_heights[:, None] + kernels)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points in opposite pairs, with each component given its share of them."""
        pairs = np.bincount(systematic(self.shares, 0.5, count // 2), minlength=len(self.shares))
        parts = []
        for centre, root, n in zip(self.centres, self._roots, pairs, strict=True):
            normal = rng.standard_normal((n, self.size)) @ root.T
            offsets = normal * np.sqrt(self.df / rng.chisquare(self.df, (n, 1)))
            parts += [centre + offsets, centre - offsets]
        return np.vstack(parts)

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """Each component's share of each point, were the components normal. Shaped (components, points)."""
        terms = self._log_heights[:, None] - self._squared_distances(points) / 2
        densities = np.exp(terms - terms.max(axis=0))
        return np.asarray(densities / densities.sum(axis=0))


def effective_size(weights: np.ndarray) -> float:
    """The number of equally weighted points that would be as precise (Kong, Liu and Wong 1994)."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def fit_mixture(points: np.ndarray, weights: np.ndarray, components: int, rng: np.random.Generator) -> Mixture:
    """A mixture for points whose scale is roughly the identity, which a sample too small for its size is shrunk to."""
    size, weights = points.shape[1], weights / weights.sum()
    worth = effective_size(weights)
    centre = weights @ points
    covariance = (points - centre).T * weights @ (points - centre)
    if size > 8:
        shrinkage = size**2 / (size**2 + 8 * worth)
        typical_variance = math.exp(np.log(np.diag(covariance) + 1e-12).mean())
        covariance = (1 - shrinkage) * covariance + shrinkage * typical_variance * np.eye(size)
    ridge = 1e-9 * np.diag(np.diag(covariance)) + 1e-12 * np.eye(size)
    covariance += ridge
    if components == 1:
        return Mixture(np.ones(1), centre[None], covariance[None])

    seeds = points[rng.choice(len(points), components, replace=False, p=weights)]
    mixture = Mixture(np.full(components, 1 / components), seeds, np.tile(covariance / 2, (components, 1, 1)))
    offsets = points - centre
    products = (offsets[:, :, None] * offsets[:, None]).reshape(len(points), -1)
    for _ in range(EM_STEPS):
        owned = mixture.responsibilities(points) * weights
        owned = owned[owned.sum(axis=1) > 1e-3]
        shares = owned.sum(axis=1)
        centres = owned @ points / shares[:, None]
        shifts = centres - centre
        about_centre = (owned @ products).reshape(-1, size, size)
        scatter = about_centre - shares[:, None, None] * shifts[:, :, None] * shifts[:, None]
        pooled, borrowed = scatter.sum(axis=0) + ridge, (size + 2) / worth
        mixture = Mixture(
            shares / shares.sum(), centres, (scatter + borrowed * pooled) / (shares + borrowed)[:, None, None]
        )
    return mixture
