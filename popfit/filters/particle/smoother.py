"""Particle smoothing by ancestral lines, pooled over replicate filters, with its Monte Carlo error.

One filter gives draws of whole paths (genealogy.py). Its lines merge as they go back, so early rows rest on few of
them. Two things make up for that.

*Forgetting.* Where the model forgets its past, old rows are made final before their lines merge (forgetting.py). A
model that keeps its memory, as an epidemic does in S, is never cut so.

*Replicates.* Independent filters r = 1, ..., R are pooled with weights W_r in proportion to their likelihoods. If m_r
is one filter's mean of a quantity and m = sum W_r m_r, the Monte Carlo variance of m is estimated by

    sum W_r^2 (m_r - m)^2 / (1 - sum W_r^2).

A row's error is the root of that, in sds of the quantity itself. It is at least 1 / sqrt(ESS), for the effective
sample size of all the filters at that row, because filters that all miss an outlier can agree with each other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from popfit.errors import ComputationError
from popfit.filters.decoding import KINDS, Decoder, Decoding, decoded_quantities
from popfit.filters.particle.forgetting import Forgetting
from popfit.filters.particle.genealogy import Genealogy
from popfit.filters.particle.panel import Panel
from popfit.filters.particle.system import ParticleSystem
from popfit.spec.censoring import limits_of

DRAWS = (250, 5000)  # the fewest and the most that are kept of each row, over all replicates
DRAW_VALUES = 20_000_000  # between those, as many as fit in this many numbers
CHUNK = 200_000  # draws that are summarised at once
LOG_WEIGHT_SD = 0.8  # of replicates, past which their effective number would be under half of them


class Smoothing:
    """Replicate filters at one set of values, of one series or of a panel: their draws, and what follows from them.

    `start` readies the system for a replicate, from its seed. `draws` is (KINDS, rows, tracked, replicates, draws of
    each), on the natural scale. A replicate in which a series loses all its particles has no weight in that series;
    if every one does, that is an error.
    """

    def __init__(self, system: ParticleSystem | Panel, start: Callable[[int], None], seeds: Sequence[int]) -> None:
        self.system, self.replicates = system, len(seeds)
        self._parts = [slice(*rows) for rows in pairwise(system.timeline.bounds)]
        self._given = np.concatenate([np.arange(len(series)) < series.given for series in system.all_series])
        rows, tracked = len(self._given), len(system.model.tracked)
        affordable = DRAW_VALUES // (len(KINDS) * rows * max(tracked, 1))
        each = min(int(np.clip(affordable, *DRAWS)) // len(seeds), system.size)
        self.draws = np.empty((len(KINDS), rows, tracked, len(seeds), each))
        logliks, sizes = np.empty((2, rows, len(seeds)))
        self._alive = np.ones((rows, len(seeds)), dtype=bool)
        for k, seed in enumerate(seeds):
            start(seed)
            self._filter(k, np.random.default_rng([seed, 2]))
            logliks[:, k], sizes[:, k] = system.kernel.loglik, system.kernel.ess
        logliks[self._given], sizes[self._given] = 0.0, system.size
        for row, k in np.argwhere(~self._alive):  # so that every draw is a number
            self.draws[:, row, :, k] = self.draws[:, row, :, self._alive[row].argmax()]
        system.make_natural(np.moveaxis(self.draws, 2, 0))

        logliks[~self._alive], sizes[~self._alive] = -np.inf, 1.0
        self._running_loglik = np.vstack([np.cumsum(logliks[part], axis=0) for part in self._parts])
        filtered = _replicate_weights(self._running_loglik)
        predicted, smoothed = np.roll(filtered, 1, axis=0), np.empty_like(filtered)
        for part in self._parts:
            alive = self._alive[part.start]
            predicted[part.start], smoothed[part] = alive / alive.sum(), filtered[part.stop - 1]
        self.weights = dict(zip(KINDS, (predicted, filtered, smoothed), strict=True))
        self.ess = 1 / (np.square(filtered) / sizes).sum(axis=1)

    def _filter(self, replicate: int, rng: np.random.Generator) -> None:
        for part in self._parts:
            try:
                _fill_draws(Genealogy(self.system, rng, part.start), *self.draws[:, part, :, replicate])
            except ComputationError:
                self._alive[part, replicate] = False
                if not self._alive[part.start].any():
                    raise

    def _chunks(self, kind: str) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """Runs of rows, with everything that an expression may name there as (rows, all draws or 1)."""
        draws, timeline = self.draws[KINDS.index(kind)], self.system.timeline
        pooled = math.prod(draws.shape[-2:])
        for rows in np.array_split(np.arange(len(draws)), min(len(draws) * pooled // CHUNK + 1, len(draws))):
            records = {name: column[:, None] for name, column in timeline.named(timeline.rows[rows]).items()}
            states = {name: draws[rows, k].reshape(-1, pooled) for k, name in enumerate(self.system.model.tracked)}
            yield rows, self.system.inputs_at(rows[:, None]) | records | states

    def errors(self) -> np.ndarray:
        """Each row's Monte Carlo error: the largest among its smoothed means, each in sds of its own quantity."""
        weights = self.weights["smoothed"]
        errors, quantities = self.ess**-0.5, decoded_quantities(self.system.model)
        for rows, values in self._chunks("smoothed"):
            for points in quantities(values):
                if np.ndim(points) and np.shape(points)[-1] > 1:
                    by_replicate = points.reshape(len(rows), self.replicates, -1)
                    errors[rows] = np.fmax(errors[rows], _relative_error(by_replicate, weights[rows]))
        return np.where(self._alive.sum(axis=1) < 2, 1.0, errors)

    def decodings(self, seed: int, residuals: bool, kinds: Sequence[str] = KINDS) -> list[Decoding]:
        """One for each series, with these kinds of distribution."""
        model, all_series = self.system.model, self.system.all_series
        y = np.vstack([series.y for series in all_series])
        ranges = np.vstack([limits_of(series) for series in all_series]) if model.censored else None
        decoder = Decoder(model, y, seed, residuals, ranges)
        for kind in (kind for kind in KINDS if kind in kinds):
            for rows, values in self._chunks(kind):
                weights = np.repeat(self.weights[kind][rows], self.draws.shape[-1], axis=1)
                if kind == "predicted":  # only here can a particle be one that went wrong
                    for name in model.tracked:
                        weights[np.isnan(values[name])] = 0.0
                    weights[self._given[rows]] = np.nan
                decoder.add(rows, values, {kind: weights})
        running = np.logaddexp.reduce(self._running_loglik, axis=1) - math.log(self.replicates)
        by_row = np.hstack([np.diff(running[part], prepend=0.0) for part in self._parts])
        decoder.decoding.loglik, decoder.decoding.ess = np.where(self._given, np.nan, by_row), self.ess
        return decoder.finished().split(self.system.timeline.bounds)


def _fill_draws(genealogy: Genealogy, predicted: np.ndarray, filtered: np.ndarray, smoothed: np.ndarray) -> None:
    """Filters one series, and fills these (rows, tracked, draws) arrays with equally weighted draws."""
    rows, _, size = smoothed.shape
    forgetting, offset = Forgetting(genealogy, rows), genealogy.first
    for row in range(rows):
        genealogy.advance()
        # Before this row's weights, the particles are its prediction, and their parents the row before, filtered.
        unweighted = genealogy.thinned(size)
        lines = genealogy.trace(unweighted, last=min(row + 1, 2))
        predicted[row] = lines[-1]
        genealogy.system.unguide(predicted[row], unweighted)
        if row:
            filtered[row - 1] = lines[0]
        if final := forgetting.final_rows(offset + row):
            smoothed[genealogy.first - offset :][:final] = genealogy.trace(unweighted)[:final]
            genealogy.forget(final)
    smoothed[genealogy.first - offset :] = genealogy.trace(genealogy.draw(size))
    filtered[-1] = smoothed[-1]


def _replicate_weights(logliks: np.ndarray) -> np.ndarray:
    """Weights in proportion to the likelihoods along the last axis, tempered where one replicate would take all.

    Over a long series the likelihoods scatter for reasons that have nothing to do with any one row. Weighing by
    them would only add noise, so the weights then tend to be equal.
    """
    with np.errstate(invalid="ignore"):
        scatter = np.maximum(logliks.std(axis=-1, keepdims=True, where=logliks > -np.inf), LOG_WEIGHT_SD)
    power = (LOG_WEIGHT_SD / scatter) ** 2
    weights = np.exp(power * (logliks - logliks.max(axis=-1, keepdims=True)))
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _relative_error(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The standard error of each row's pooled mean over its pooled sd, from (rows, replicates, draws)."""
    with np.errstate(all="ignore"):
        means = points.mean(axis=2)
        mean = np.vecdot(means, weights)
        squared_deviations = np.square(means - mean[:, None])
        variance = np.vecdot(points.var(axis=2) + squared_deviations, weights)
        error_variance = np.vecdot(squared_deviations, np.square(weights)) / (1 - np.vecdot(weights, weights))
        known = variance <= np.square(1e-10 * mean)  # to within rounding
        return np.where(known, 0.0, np.sqrt(error_variance / variance))
