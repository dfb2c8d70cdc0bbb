"""Importance sampling from a proposal that is first adapted to the target p.

Adaptation is by stages (Cornuet, Marin, Mira and Robert 2012). Stage s draws points from a mixture q_s, fitted to all
the points so far with the weights

    p(x)^b / (q_1(x) + ... + q_(s-1)(x)).

The power b is below 1, which widens the proposal and leads it on into tails and along ridges. Those points are then
set aside: a proposal is high wherever they happen to lie, so their weights would give the tails too little. The sample
is drawn afresh from the last proposal q, with weights p / q, of which the largest are truncated (Ionides 2008).

The target need not be normalised, and may be an unbiased estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from popfit.engines.vectorized.sampling import systematic
from popfit.methods.intervals.mixture import Mixture, effective_size, fit_mixture
from popfit.methods.intervals.transport import MappedMixture, fit_layers, straightened

MOST_COMPONENTS = 10
MOST_LEADING_NOISES = 3
POINTS_A_NUMBER = 3  # effective points for each number that a mixture's fit must estimate
FITTED_POINTS = 1200  # that a mixture is fitted to, in few dimensions
FLATTENING = 0.85  # 1 - b, times the root of the dimension. It costs about a third of the effective size
WIDENING = 1.5  # of the variances of the first and the last proposal, in few dimensions
SETTLED = 0.04  # the share by which a coordinate's 95% range may still have grown in the last stage of adaptation


class SampleSizes(NamedTuple):
    """Points are drawn in stages of `points` each: at least `fewest` stages, and at most `most`.

    Up to half of them adapt the proposal. The rest go on until the sample's effective size is `enough`.
    """

    points: int
    enough: float
    fewest: int
    most: int


class WeightedSample(NamedTuple):
    """`weights` sum to 1."""

    points: np.ndarray
    weights: np.ndarray


def importance_sample(
    log_target: Callable[[np.ndarray], np.ndarray],
    first: Mixture,
    effort: SampleSizes,
    rng: np.random.Generator,
    noises: Sequence[int] = (),
) -> WeightedSample | None:
    """A sample of the target, from a `first` guess at its modes and their covariances. None if no point is possible.

    `noises` are the coordinates on which the spread of the others is likely to depend.
    """
    noises = noises if len(noises) <= MOST_LEADING_NOISES else ()
    origin, root = first.centres[0], _axes(first.scales[0], noises)
    whiten = np.linalg.inv(root)
    scales = whiten @ first.scales @ whiten.T
    opening = Mixture(first.shares, (first.centres - origin) @ whiten.T, (scales + scales.transpose(0, 2, 1)) / 2)

    def draw(proposal: MappedMixture) -> tuple[np.ndarray, np.ndarray]:
        """One stage's possible points, and the log of the target there."""
        points = proposal.sample(effort.points, rng)
        log_targets = log_target(origin + points @ root.T)
        return points[np.isfinite(log_targets)], log_targets[np.isfinite(log_targets)]

    proposal, adapting = _adapt(draw, _widened(MappedMixture(opening)), root, len(noises) + 2, effort, rng)
    proposal = _widened(proposal)
    points, log_weights = np.empty((0, first.size)), np.empty(0)
    for stage in range(adapting + 1, effort.most + 1):
        new, log_targets = draw(proposal)
        points = np.vstack([points, new])
        log_weights = np.concatenate([log_weights, log_targets - proposal.log_density(new)])
        if len(points) and stage >= effort.fewest and effective_size(_truncated(log_weights)) >= effort.enough:
            break
    return WeightedSample(origin + points @ root.T, _truncated(log_weights)) if len(points) else None


def central_range(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted 2.5% and 97.5% points of the values that are defined."""
    order = np.argsort(column)[: np.count_nonzero(~np.isnan(column))]
    if not weights[order].sum() > 0:
        return np.full(2, np.nan)
    cumulative = np.cumsum(weights[order]) / weights[order].sum()
    return np.asarray(column[order[np.searchsorted(cumulative, [0.025, 0.975])]])


def _axes(covariance: np.ndarray, noises: Sequence[int]) -> np.ndarray:
    """A square root of the covariance. Its columns move the noises, then the rest by principal axis, longest first."""
    order, count = [*noises, *(k for k in range(len(covariance)) if k not in noises)], len(noises)
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    if count < len(order):
        root[count:, count:] = root[count:, count:] @ np.linalg.svd(root[count:, count:])[2].T
    return np.asarray(root[np.argsort(order)])


def _truncated(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.mean() * math.sqrt(len(weights)))
    return np.asarray(weights / weights.sum())


def _widened(proposal: MappedMixture, factor: float | None = None) -> MappedMixture:
    mixture = proposal.mixture
    factor = WIDENING ** min(1, 6 / mixture.size) if factor is None else factor
    return proposal._replace(mixture=Mixture(mixture.shares, mixture.centres, factor * mixture.scales))


def _adapt(
    draw: Callable[[MappedMixture], tuple[np.ndarray, np.ndarray]],
    opening: MappedMixture,
    root: np.ndarray,
    leading: int,
    effort: SampleSizes,
    rng: np.random.Generator,
) -> tuple[MappedMixture, int]:
    """The proposal once the weighted points have stopped spreading, and the stages that it took."""
    size, proposals = len(root), [opening]
    points, log_targets, log_proposals, widths = np.empty((0, size)), np.empty(0), np.empty(0), np.zeros(size)
    for _ in range(effort.most // 2):
        new, new_targets = draw(proposals[-1])
        of_old = np.logaddexp(log_proposals, proposals[-1].log_density(points))
        of_new = np.logaddexp.reduce([proposal.log_density(new) for proposal in proposals])
        log_proposals = np.concatenate([of_old, of_new])
        points, log_targets = np.vstack([points, new]), np.concatenate([log_targets, new_targets])
        if len(points) < 2 * (size + 1):  # nearly every point was impossible
            proposals.append(_widened(proposals[-1], 0.1))
            continue
        power = 1 - FLATTENING / math.sqrt(size)
        proposals.append(_fitted(points, power * log_targets - log_proposals, leading, rng))

        weights = _truncated(log_targets - log_proposals)
        before, widths = widths, np.array([np.ptp(central_range(column, weights)) for column in root @ points.T])
        if (widths < before * (1 + SETTLED)).all() and effective_size(weights) > effort.points / 10:
            break
    return proposals[-1], len(proposals) - 1


def _fitted(points: np.ndarray, log_weights: np.ndarray, leading: int, rng: np.random.Generator) -> MappedMixture:
    """A proposal for weighted points. The largest weights are levelled, so that a few points cannot collapse it."""
    size = points.shape[1]
    levelled = 2 * size + 2
    ceiling = np.partition(log_weights, -levelled)[-levelled]
    weights = np.exp(np.minimum(log_weights - ceiling, 0.0))
    chosen, counts = np.unique(systematic(weights, 0.5, max(FITTED_POINTS, 100 * size)), return_counts=True)
    points, weights = points[chosen], counts.astype(float)

    numbers_a_component = (size + 1) * (size + 2) / 2
    components = int(np.clip(effective_size(weights) / (POINTS_A_NUMBER * numbers_a_component), 1, MOST_COMPONENTS))
    layers = fit_layers(points, weights, leading)
    return MappedMixture(fit_mixture(straightened(points, layers)[0], weights, components, rng), layers)
