"""The error of Laplace's approximation, measured by a particle filter that takes it as its proposal.

The backward sweep gives each stage's latents the normal distribution u = mode + K d + R'e, for a standard normal e,
given the change d in the states before it. A path drawn so has a weight w = p(u, y) / q(u), whose mean is the
likelihood (Shephard and Pitt 1997). On a long series the weights spread, so particles are resampled on the way, by w
times exp(-v'd - d'V d / 2), the approximation's own forecast of the later rows (Guarniero and others 2017). The
estimate stays unbiased.

Several sets of values share their random numbers and their ancestors, so the differences between their errors are
known far better than the errors are.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from popfit.engines.matrices import dot, transposed
from popfit.engines.scan import Arrays
from popfit.filters.laplace.newton import Mode
from popfit.filters.laplace.sweeps import LaneTables, Sweeps

REACH = 0.15  # shared among the latents, so that the weights spread no more for many than for one
MOST_NOISES = 2_000_000  # that are held at once


class Swarm(NamedTuple):
    """Particles after the last stage. Arrays end in the axes (points, pieces, replicates, particles)."""

    states: np.ndarray
    log_weights: np.ndarray  # their mean is the likelihood over its approximation
    fewest: float  # the least effective sample size of any piece at the first point, over all the replicates


def sample(
    sweeps: Sweeps,
    lanes: LaneTables,
    mode: Mode,
    shape: tuple[int, int, int, int],
    stride: int,
    rng: np.random.Generator,
) -> Swarm:
    """Particles for the first lanes, which hold the pieces at each point in turn, resampled at most every `stride`."""
    n, m, stages = sweeps.n, sweeps.m, len(lanes.records)
    columns, count = shape[0] * shape[1], int(np.prod(shape))
    inputs, *tables = (
        np.ascontiguousarray(array[..., :columns])
        for array in (lanes.inputs, lanes.records, mode.path.z, mode.policy.feedback, mode.policy.root)
    )
    stride = max(min(stride, MOST_NOISES // (m * count)), 1)
    x, cost, fewest = np.zeros((n, *shape)), np.zeros(shape), np.inf
    for first in range(0, stages, stride):
        last = min(first + stride, stages)
        half = rng.standard_normal((last - first, m, 1, *shape[1:3], shape[3] // 2))
        noise = np.empty((last - first, m, *shape))
        noise[..., ::2], noise[..., 1::2] = half, -half  # mirrored pairs cancel the effect of skewness
        for k in sweeps.stage.random_starts if first == 0 else ():
            noise[0, k], log_ratio = _far_reaching(shape[1:], len(sweeps.stage.random_starts), rng)
            cost -= log_ratio
        own = [*(table[first:last] for table in tables), noise.reshape(-1, m, count)]
        carried, _ = sweeps.scan(_draw, [])([x.reshape(n, -1), cost.ravel()], [inputs], own)
        x, cost = carried[0].reshape(n, *shape), carried[1].reshape(shape)

        forecast = _later_cost(mode, last - 1, x.reshape(n, columns, -1)).reshape(shape)
        twisted = -(cost[0] + forecast[0])
        twisted[~np.isfinite(twisted)] = -np.inf  # a particle that has gone wrong is dead
        fewest = min(fewest, _effective_size(twisted.reshape(shape[1], -1)).min())
        if last < stages:
            x, cost = _resampled(x, cost, twisted, rng)
    log_weights = mode.path.cost[:columns].reshape(*shape[:2], 1, 1) - cost
    return Swarm(x, np.where(np.isfinite(log_weights), log_weights, -np.inf), float(fewest))


def _far_reaching(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Stratified noise e = z + c z^3 for one of so many latents, and the log of the normal density over its own.

    A random effect that few counts inform has a tail far longer than the normal's, which would miss it in silence.
    """
    from scipy.special import ndtri

    strata = rng.permuted(np.broadcast_to(np.arange(shape[-1]), shape), axis=-1)
    z, c = ndtri((strata + rng.random(shape)) / shape[-1]), REACH / np.sqrt(count)
    noise = z + c * z**3
    return noise, (z * z - noise * noise) / 2 + np.log1p(3 * c * z * z)


def _draw(sweeps: Sweeps, *arrays: Any) -> tuple[Arrays, Arrays]:
    x, cost, inputs, record, at_mode, K, R, noise = arrays
    n = sweeps.n
    z = np.concatenate([x, at_mode[n:] + dot(K, x - at_mode[:n]) + dot(transposed(R), noise)])
    after, own_cost = sweeps.expansion.advance(inputs, record, z)
    return (after, cost + own_cost - 0.5 * (noise * noise).sum(axis=0)), ()


def _later_cost(mode: Mode, stage: int, x: np.ndarray) -> np.ndarray:
    """v'd + d'V d / 2 after a stage, for states shaped (states, lanes, particles)."""
    own = (stage, ..., slice(x.shape[1]))
    d = (x - mode.path.after[own][..., None]).swapaxes(0, 1)
    slope, curvature = mode.policy.slope[own].T[..., None], mode.policy.curvature[own].transpose(2, 0, 1)
    return np.asarray((d * (slope + 0.5 * (curvature @ d))).sum(axis=1))


def _effective_size(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    size = weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)
    return np.asarray(np.where(size > 0, size, 0.0))


def _resampled(
    x: np.ndarray, cost: np.ndarray, twisted: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling of each filter that has lost half its effective size. The mean weight is unchanged."""
    size, effective = twisted.shape[-1], _effective_size(twisted)
    due = (effective < size / 2) & (effective > 0)
    if not due.any():
        return x, cost
    shares = np.exp(twisted[due] - twisted[due].max(axis=-1, keepdims=True))
    shares /= shares.sum(axis=-1, keepdims=True)
    filters = np.arange(len(shares))[:, None]
    marks = filters + (np.arange(size) + rng.random(filters.shape)) / size
    found = np.searchsorted((filters + np.cumsum(shares, axis=-1)).ravel(), marks) - size * filters
    ancestors = np.clip(found, 0, size - 1)
    x[:, :, due] = x[:, :, due][:, :, filters, ancestors]
    cost[:, due] = (cost[:, due] + np.log(size * shares))[:, filters, ancestors]
    return x, cost
