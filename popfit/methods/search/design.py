"""The gradient and information of a noisy log-likelihood, from 2p filters around a point and a few at it.

Filters run at c + a_k and c - a_k, for p axes a_k. Each gives every row's conditional log-likelihood l_t, so in units
of the axes

    row t's score       d_tk = (l_t(c + a_k) - l_t(c - a_k)) / 2
    gradient            g_k  = sum_t d_tk
    outer product       G    = sum_t d_t d_t'  -  (the filters' variance / 2) I
    second difference   q_k  = 2 l(c) - l(c + a_k) - l(c - a_k).

G estimates the whole information from O(p) filters (Berndt and others 1974), but only if the model is right and many
rows inform each direction. The second differences assume neither, and see only the directions that were tried. So the
information H has G as its prior mean, and is updated by every second difference u'Hu as in a normal linear model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

NOISE_BLOCKS = 25  # runs of rows whose Monte Carlo errors are taken to be independent
DEATH = 12.0  # the log-likelihood that a filter is taken to lose at a row where all its particles die
AXIS_DOUBT, CROSS_DOUBT = 0.4, 0.15  # the prior sds of H - G along an axis and between two, as shares of H


@dataclass(frozen=True)
class Design:
    """The rows' log-likelihoods at a centre, (filters, rows), and at each end of each axis, (axes, rows).

    The axes are the columns of `axes`. At least two filters at the centre have reached the last row.
    `expected_noise` is the sd of one filter that earlier designs suggest.
    """

    centre: np.ndarray
    axes: np.ndarray
    at_centre: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray
    particles: int
    expected_noise: float | None = None

    @cached_property
    def _survivors(self) -> np.ndarray:
        return np.asarray(self.at_centre[np.isfinite(self.at_centre).all(axis=1)])

    @property
    def loglik(self) -> float:
        """The mean log-likelihood of the filters at the centre."""
        return float(self._survivors.sum(axis=1).mean())

    @property
    def replicates(self) -> int:
        return len(self._survivors)

    @cached_property
    def noise(self) -> float:
        """The sd of one filter's log-likelihood. Adding up the variances of runs of rows makes a few filters enough."""
        blocks = np.array_split(self._survivors, min(NOISE_BLOCKS, self._survivors.shape[1]), axis=1)
        variance = sum(block.sum(axis=1).var(ddof=1) for block in blocks)
        if self.expected_noise is not None:  # one hard row can make most of the noise, and then a few are not enough
            variance = (variance + min(self.expected_noise**2, 10 * variance)) / 2
        return float(np.sqrt(variance))

    @property
    def row_variances(self) -> np.ndarray:
        """Each row's variance from one filter to the next. The sum of an axis's two ends cancels the row's slope."""
        sums = self._changes.sum(axis=0)
        squares = np.square(sums - sums.mean(axis=0)).sum(axis=0) / 2 + self.replicates * self._survivors.var(axis=0)
        return np.asarray(squares / (len(sums) + self.replicates - 2))

    @property
    def impossible(self) -> float:
        """The share of the axes along which a filter died."""
        return float(np.mean(~np.isfinite(self.ahead + self.behind).all(axis=1)))

    @cached_property
    def _changes(self) -> np.ndarray:
        """Each row's change from the centre, (ahead or behind, axes, rows). Rows after a death count as unchanged."""
        changes = np.array([self.ahead, self.behind]) - self._survivors.mean(axis=0)
        deaths = np.cumsum(~np.isfinite(changes), axis=2)
        return np.where(deaths == 0, changes, np.where(deaths == 1, -DEATH, 0.0))

    @property
    def rises(self) -> np.ndarray:
        """The log-likelihood at each end less the centre's, (ahead or behind, axes)."""
        return np.asarray(self._changes.sum(axis=2))

    @cached_property
    def second_differences(self) -> np.ndarray:
        return np.asarray(-self.rises.sum(axis=0))

    @cached_property
    def lopsidedness(self) -> np.ndarray:
        """For each axis, from -1 to 1, how much more the rows change ahead than behind."""
        ahead, behind = np.linalg.norm(self._changes, axis=2)
        return np.asarray((ahead - behind) / np.maximum(ahead + behind, 1e-300))

    @cached_property
    def gradient(self) -> np.ndarray:
        """g, corrected for lopsided axes.

        Where a parameter acts through its exponential, say, one end of its axis is in effect the farther, and a
        central difference pushes away from it. The rows then change in opposite ways at the two ends, by amounts that
        measure the two distances, and the parabola is drawn through those.
        """
        ahead, behind = self._changes
        lengths = np.linalg.norm(ahead, axis=1) * np.linalg.norm(behind, axis=1)
        opposition = np.maximum(-(ahead * behind).sum(axis=1) / np.maximum(lengths, 1e-300), 0.0)
        shift = self.lopsidedness * np.sqrt(opposition)
        central = (ahead - behind).sum(axis=1) / 2
        return np.asarray(central + np.maximum(self.second_differences, 0.0) * shift / (1 + shift**2))

    @cached_property
    def scores(self) -> np.ndarray:
        """d, (axes, rows), less its mean over the rows, which is a slope and no information."""
        ahead, behind = self._changes
        return np.asarray(ahead - behind - (ahead - behind).mean(axis=1, keepdims=True)) / 2

    @cached_property
    def outer_product(self) -> np.ndarray:
        of_noise = self._survivors.var(axis=0, ddof=1).sum() / 2
        return floored(self.scores @ self.scores.T - of_noise * np.eye(len(self.scores)), 0.0)

    @property
    def bending(self) -> np.ndarray:
        """For each axis, about how much of its second difference comes from leaving a ridge that bends.

        Both ends are then off the ridge to the same side, so the rows change alike at both.
        """
        of_noise = self._survivors.var(axis=0, ddof=1).sum() * (1 / 2 + 1 / self.replicates)
        return np.asarray(np.maximum(np.square(self._changes.mean(axis=0)).sum(axis=1) - of_noise, 0.0))

    @property
    def overshoot(self) -> np.ndarray:
        """For each axis, about how many times longer it is than it need be."""
        seen = np.maximum(self.second_differences, np.square(self.scores).sum(axis=1))
        return np.asarray(np.sqrt(seen / self.wanted))

    @property
    def wanted(self) -> float:
        """The second difference at which an axis is long enough to stand out from the noise, and no longer."""
        return float(np.clip(6 * self.noise, 2.5, 100.0))


def floored(matrix: np.ndarray, least: float) -> np.ndarray:
    """A symmetric matrix with no eigenvalue below `least`."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(eigenvalues, least)) @ vectors.T)


def information(designs: Sequence[Design], checks: Sequence[Design] = ()) -> np.ndarray:
    """H in units of the last design's axes. `checks` add their second differences alone, along any directions."""
    last = designs[-1]
    weights = np.array([design.particles for design in designs]) / sum(design.particles for design in designs)
    to_own_units = [np.linalg.solve(design.axes, last.axes) for design in designs]
    prior = sum(w * to.T @ d.outer_product @ to for w, to, d in zip(weights, to_own_units, designs, strict=True))

    measured = [*designs, *checks]
    directions = np.hstack([np.linalg.solve(last.axes, design.axes) for design in measured])
    observed = np.concatenate([design.second_differences for design in measured])
    surprises = observed - np.einsum("ik,ij,jk->k", directions, prior, directions)

    scale = np.sqrt(np.maximum(np.maximum(np.diag(prior), last.second_differences), last.wanted))
    u = directions * scale[:, None]
    covariance = CROSS_DOUBT**2 * 2 * (u.T @ u) ** 2 + AXIS_DOUBT**2 * (u**2).T @ u**2
    owner = np.repeat(np.arange(len(measured)), [design.axes.shape[1] for design in measured])
    variances = np.array([design.noise**2 for design in measured])[owner]
    of_centre = 4 * variances / np.array([design.replicates for design in measured])[owner]
    bending = np.concatenate([np.zeros(len(scale) * len(designs)), *(check.bending for check in checks)])
    not_quadratic = (0.05 * observed) ** 2 + bending**2 + 1e-9
    errors = np.diag(2 * variances + not_quadratic) + (owner[:, None] == owner) * of_centre

    loadings = np.linalg.solve(covariance + errors, surprises)
    update = CROSS_DOUBT**2 * 2 * (u * loadings) @ u.T + AXIS_DOUBT**2 * np.diag(u**2 @ loadings)
    return np.asarray(prior + update * np.outer(scale, scale))
