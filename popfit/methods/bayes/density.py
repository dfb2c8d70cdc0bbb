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
        self.bounded = self._loglik.bounded
        prior, names = self.space.values_and_log_prior[-1], [p.name for p in self.space.coordinates]
        prior_and_slopes = [prior, *(derivative(prior, name) for name in names)]
        self._formulas = make_formulas(exact.engine, names, [*prior_and_slopes, *self.space.values_and_slopes])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found = self._loglik(points) + self._formulas(points)[:, 0]
        return np.where(np.isfinite(found), found, -np.inf)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = self.values_and_gradients(point[None])
        return float(values[0]), gradients[0]

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point at which either is not finite is rejected: its value is -inf, and its gradient 0."""
        table, end = self._formulas(points), 1 + points.shape[1]
        log_priors, prior_slopes, transformed = table[:, 0], table[:, 1:end], table[:, end:]
        logliks, slopes = self._loglik.chained(points, transformed)
        values, gradients = logliks + log_priors, slopes + prior_slopes
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            rejected = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
            values[rejected], gradients[rejected] = -np.inf, 0.0
        return values, gradients
