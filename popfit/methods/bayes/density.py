"""The log posterior from an exact filter, with its gradient, as a function on the working scale z:

log p(z) = log L(theta(z)) + log prior(theta(z)) + log |d theta / d z|.
"""

from __future__ import annotations

import numpy as np

from popfit.engines import make_formulas
from popfit.filters.base import ExactFilter
from popfit.methods.exact.objective import Loglik, Objective
from popfit.model.algebra import derivative


class LogPosterior(Objective):
    """The log posterior, up to a constant."""

    has_gradient = True

    def __init__(self, exact: ExactFilter) -> None:
        self.filter, self.space = exact, exact.problem.space
        self._loglik = Loglik(exact, self.space)
        self.bounded, self._loglik.transform_engine = self._loglik.bounded, exact.engine
        prior, names = self.space.values_and_log_prior[-1], [p.name for p in self.space.coordinates]
        self._prior = make_formulas(exact.engine, names, [prior, *(derivative(prior, name) for name in names)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found = self._loglik(points) + self._prior(points)[:, 0]
        return np.where(np.isfinite(found), found, -np.inf)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = self.values_and_gradients(point[None])
        return float(values[0]), gradients[0]

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point at which either is not finite is rejected: its value is -inf, and its gradient 0."""
        logliks, slopes = self._loglik.values_and_gradients(points)
        found = self._prior(points)
        found[:, 0] += logliks
        found[:, 1:] += slopes
        if not (finite := np.isfinite(found)).all():
            rejected = ~finite.all(axis=1)
            found[rejected, 0], found[rejected, 1:] = -np.inf, 0.0
        return found[:, 0], found[:, 1:]
