"""The ensemble Kalman filter (update.py) as a filter of a whole problem, and its smoother.

It is a particle filter with another way of taking in a row, so it shares that one's replicates and their errors.
Smoothing goes back through the rows, as Rauch, Tung and Striebel (1965) do, for each member:

    smoothed[n] = filtered[n] + J (smoothed[n + 1] - predicted[n + 1]),

where J is the members' regression of filtered[n] on predicted[n + 1].
"""

from __future__ import annotations

from typing import cast

import numpy as np

from popfit.engines.interface import EngineName, ParticleKernel
from popfit.errors import ResultWarning, listing
from popfit.filters.decoding import KINDS, Decoder, Decoding
from popfit.filters.ensemble.moments import is_far_from_normal, observation_moments
from popfit.filters.ensemble.update import EnsembleKernel, Update, ensemble_program
from popfit.filters.particle.filter import LoglikEstimate, ParticleFilter
from popfit.filters.particle.smoother import CHUNK
from popfit.filters.particle.system import ParticleSystem
from popfit.model.distributions import distribution_of
from popfit.model.volatility import volatilities
from popfit.results import Likelihood
from popfit.spec.problem import Problem, Series

DECODED_VALUES, FEWEST_DECODED = 30_000_000, 500  # the numbers that smoothing may hold, and its fewest members
SMALL_COUNT = 10  # a median below which a count is far from normal
MOST_LOST = 0.01  # the share of members that may go wrong at a row unremarked


class EnsembleFilter(ParticleFilter):
    def __init__(self, problem: Problem, engine: EngineName, particles: int, update: Update = "square-root") -> None:
        self.update = update
        super().__init__(problem, engine, particles)

    @property
    def likelihood(self) -> Likelihood:
        return "ensemble"

    @property
    def panel(self) -> None:
        return None

    def _system(self, series: Series) -> ParticleSystem:
        system = ParticleSystem(self.model, series, self.particles, self.engine, ensemble_program(self.model))
        kernel = EnsembleKernel(system.kernel, system.program, self.model, series, self.update)
        system.kernel = cast(ParticleKernel, kernel)
        return system

    def _row_warnings(self, estimate: LoglikEstimate) -> list[ResultWarning]:
        found, lost = [], 1 - np.nanmin(estimate.ess) / self.particles
        if lost > MOST_LOST:
            message = (
                f"Up to {lost:.0%} of the ensemble's members left the model's range at one row, and were replaced, so "
                "the likelihood is too high. Guard the rates and arguments with max(...), or use a particle filter."
            )
            found.append(ResultWarning("failed-simulations", message))
        columns = np.vstack([series.y for series in self.problem.series]).T
        small = [
            name
            for (name, e), y in zip(self.model.observe.items(), columns, strict=True)
            if distribution_of(e).discrete and np.count_nonzero(y < SMALL_COUNT) > np.count_nonzero(y >= SMALL_COUNT)
        ]
        if small:
            message = (
                f"Most counts of {listing(small, 3)} are below {SMALL_COUNT}, and the ensemble filter takes them to be "
                "normal, so the likelihood and the estimates may be far off. Prefer `method: if2`."
            )
            found.append(ResultWarning("approximate-likelihood", message))
        if misshapen := [name for name, e in self.model.observe.items() if is_far_from_normal(e)]:
            message = (
                f"The distribution of {listing(misshapen, 3)} is far from normal, and the ensemble filter uses only "
                "its mean and variance, so the likelihood and the estimates may be far off. Prefer `method: if2`."
            )
            found.append(ResultWarning("approximate-likelihood", message))
        means = [observation_moments(e).mean for e in self.model.observe.values()]
        if unlearnt := volatilities(self.model, means):
            message = (
                f"The ensemble filter cannot learn what sets only the size of a noise: {listing(unlearnt, 3)}. "
                "So the likelihood and the estimates may be far off. Prefer `method: if2`."
            )
            found.append(ResultWarning("approximate-likelihood", message))
        return found

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        affordable = max(DECODED_VALUES // (len(KINDS) * len(series) * len(self.model.tracked)), FEWEST_DECODED)
        if affordable < self.particles:
            return self.resized(affordable).decode(values, series, seed, residuals)
        system = self._started(values, series, seed)
        members = _smoothed_members(system, np.random.default_rng([seed, 2]))
        system.make_natural(np.moveaxis(members, 2, 0))
        given, decoder = np.arange(len(series)) < series.given, Decoder(self.model, series.y, seed, residuals)
        for rows in np.array_split(np.arange(len(series)), min(len(series) * system.size // CHUNK + 1, len(series))):
            records = system.timeline.named(system.timeline.rows[rows])
            known = system.inputs | {name: column[:, None] for name, column in records.items()}
            for kind, own in zip(KINDS, members, strict=True):
                weights = np.ones((len(rows), system.size))
                weights[given[rows] & (kind == "predicted")] = np.nan
                states = dict(zip(self.model.tracked, own[rows].transpose(1, 0, 2), strict=True))
                decoder.add(rows, known | states, {kind: weights})
        decoder.decoding.loglik = np.where(given, np.nan, system.kernel.loglik)
        return decoder.finished()

    def decode_all(
        self, values: np.ndarray, seed: int, residuals: bool = False
    ) -> tuple[list[Decoding], list[ResultWarning]]:
        return self.decode_each(values, seed, residuals), []


def _smoothed_members(system: ParticleSystem, rng: np.random.Generator) -> np.ndarray:
    """Filters a started system, and returns (KINDS, rows, tracked, members) on the engine's scale."""
    kernel, rows, tracked = cast(EnsembleKernel, system.kernel), len(system.series), len(system.model.tracked)
    predicted, filtered, smoothed = members = np.empty((len(KINDS), rows, tracked, system.size))
    origins = []
    for row in range(rows):
        kernel.filter(row, row + 1)
        if error := system.failure(row):
            raise error
        predicted[row], filtered[row] = kernel.forecast, kernel.x[:tracked]
        origins.append(kernel.origins)
    smoothed[-1] = filtered[-1]
    for row in reversed(range(rows - 1)):
        earlier = filtered[row][:, origins[row + 1]]
        smoothed[row] = earlier + _regression(earlier, predicted[row + 1]) @ (smoothed[row + 1] - predicted[row + 1])
        kernel.validity.restore(smoothed[row], earlier, rng)
    return members


def _regression(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """J, from (tracked, members) at two rows. States that are constant, or tied by a total, do it no harm."""
    centred = later - later.mean(axis=1, keepdims=True)
    scales = np.where(np.ptp(later, axis=1) > 0, np.linalg.norm(centred, axis=1), np.inf)
    standardised = centred / scales[:, None]
    inverse = np.linalg.pinv(standardised @ standardised.T, rcond=1e-10, hermitian=True)
    return np.asarray((earlier - earlier[:, :1]) @ standardised.T @ inverse / scales)
