"""The five samplers behind every distribution, and systematic resampling. Arguments out of range give NaN.

Systematic resampling (Kitagawa 1996) gives particle k the offspring from floor(N W[k - 1] + u) to floor(N W[k] + u),
where W is the running sum of the normalised weights and u is one uniform draw.
"""

from __future__ import annotations

import functools
from statistics import NormalDist
from typing import Any

import numpy as np

from popfit.model.evaluate import Sampler

LARGEST_COUNT = 2.0**53  # past this, floats no longer hold every whole number


def sampler(rng: np.random.Generator, size: int | tuple[int, ...]) -> Sampler:
    def sample(kind: str, *args: Any) -> np.ndarray:
        if kind == "normal":
            return rng.standard_normal(size)
        if kind == "uniform":
            return 1.0 - rng.random(size)
        first, last = args[0], args[-1]
        if kind == "gamma":
            valid = (first > 0) & (first < np.inf)
            return np.where(valid, rng.standard_gamma(np.where(valid, first, 1.0), size), np.nan)
        valid = (first >= 0) & (first < LARGEST_COUNT)
        if kind == "poisson":
            return np.where(valid, rng.poisson(np.where(valid, first, 0.0), size), np.nan)
        valid = valid & (last >= 0) & (last <= 1)
        counts = rng.binomial(np.where(valid, first, 0.0).astype(np.int64), np.where(valid, last, 0.0), size)
        return np.where(valid, counts, np.nan)

    return sample


@functools.lru_cache(maxsize=8)
def normal_quantiles(count: int) -> np.ndarray:
    """The standard normal's quantiles at (k + 1/2) / count, read-only."""
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])
    quantiles.flags.writeable = False
    return quantiles


def stratified_sampler(rng: np.random.Generator, shape: tuple[int, ...], quantiles: np.ndarray) -> Sampler:
    """A sampler whose normals are these quantiles in random order along the last axis, so bands have little noise."""
    plain, normals = sampler(rng, shape), np.broadcast_to(quantiles, shape)
    return lambda kind, *args: rng.permuted(normals, axis=-1) if kind == "normal" else plain(kind, *args)


def systematic(weights: np.ndarray, offset: float, size: int | None = None) -> np.ndarray:
    """The ancestors of `size` evenly spaced points, shifted by an offset in [0, 1). Linear time, with no search."""
    size = len(weights) if size is None else size
    cumulative = np.cumsum(weights)
    ends = np.minimum((cumulative / cumulative[-1] * size + offset).astype(np.int64), size)
    return np.cumsum(np.bincount(ends, minlength=size + 1)[:size])
