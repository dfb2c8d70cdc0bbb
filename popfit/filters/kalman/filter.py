"""The Kalman filter's likelihood, gradient and states, for any model whose equations are linear-Gaussian.

    linear_model.py, blocks.py, matrices.py     find the matrices and their derivatives, as expressions
    recursion.py, score.py, smoother.py         give the equations
    alignment.py, passes.py, likelihood.py      run them for many series and parameter vectors at once
    decoding.py, summaries.py                   turn the states' moments into columns

The log-likelihood is the sum of the innovations' log densities. An observable with lognormal error is filtered as
log y, so its density takes the Jacobian 1 / y. A value that is spent on a flat state has neither.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from popfit.engines.interface import EngineName
from popfit.filters.base import ExactFilter
from popfit.filters.decoding import KINDS, Decoding, end_to_end
from popfit.filters.kalman.alignment import align, length_of, similar_lengths
from popfit.filters.kalman.decoding import PassDecoder, kept_moments
from popfit.filters.kalman.likelihood import BATCH_VALUES, KalmanLikelihood
from popfit.filters.kalman.linear_model import linear_model
from popfit.filters.kalman.matrices import symbolic_system
from popfit.filters.kalman.passes import LastStatePass, StatePass
from popfit.spec.problem import Problem, Series

SCORE_VALUES = 30_000_000  # that a gradient may keep of one series for its way back; differences need none


class KalmanFilter(ExactFilter):
    decodes_together = True
    sampling = False  # whether thousands of gradients are expected

    def __init__(self, problem: Problem, engine: EngineName) -> None:
        super().__init__(problem, engine)
        form = linear_model(problem.model)
        assert not isinstance(form, str), form
        self.form, self.free = form, frozenset(p.symbol for p in problem.space.free)
        longest = max(length_of(series, self.model) for series in problem.series)
        self.has_gradient = longest * symbolic_system(form, self.free).values_a_row < SCORE_VALUES

    def _likelihood_of(self, series: Sequence[Series]) -> KalmanLikelihood:
        symbolic = symbolic_system(self.form, self.free)
        groups = similar_lengths(series, self.model, BATCH_VALUES // symbolic.values_a_row)
        aligned = [align(self.problem, own, self.form.lognormal) for own in groups]
        return KalmanLikelihood(self.engine, symbolic, aligned, self.sampling)

    def _alone(self, series: Series) -> KalmanLikelihood:
        return self._likelihood_of([series])

    @property
    def together(self) -> KalmanLikelihood:
        """The likelihood of all the series."""
        if "together" not in self._prepared:
            self._prepared["together"] = self._likelihood_of(self.problem.series)
        return self._prepared["together"]

    def series_loglik(self, values: np.ndarray, series: Series) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.once(self._alone, series).loglik(values) - series.total_jacobian

    def loglik(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logliks = self.together.loglik(values)
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            logliks, slopes = self.together.gradients(values)
        return np.where(np.isfinite(logliks), logliks, -np.inf), slopes

    def for_sampling(self) -> KalmanFilter:
        sampled = copy.copy(self)
        sampled.sampling, sampled._prepared = self.engine == "compiled", {}
        return sampled

    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        alone = self.once(self._alone, series)
        ((_, one_pass),) = alone.passes(LastStatePass, alone.groups[0], 1)
        with np.errstate(all="ignore"):
            one_pass.run(values[None])
        mean, variance = np.zeros(len(self.model.states)), np.zeros((len(self.model.states),) * 2)
        for (states, _), found in zip(one_pass.symbolic.blocks, one_pass.found, strict=True):
            mean[states], variance[np.ix_(states, states)], _ = (part[0, 0, 0] for part in kept_moments(found.filtered))
        if not np.isfinite(variance).all():  # as at a draw of the parameters that has no stationary start
            return np.full((len(mean), size), np.nan)
        draws = np.random.default_rng(seed).multivariate_normal(mean, variance, size, check_valid="ignore")
        named = zip(self.model.states, draws.T, strict=True)
        return np.array([np.exp(x) if state in self.form.logged else x for state, x in named])

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        return self._decoded(self.once(self._alone, series), [series], values[None], KINDS, residuals)

    def decode_each(self, values: np.ndarray, seed: int, residuals: bool = False) -> list[Decoding]:
        whole = self._decoded(self.together, self.problem.series, values[None], KINDS, residuals)
        return whole.split(np.cumsum([0, *map(len, self.problem.series)]))

    def decode_draws(self, draws: np.ndarray, seed: int, only_smoothed: bool) -> Decoding:
        return self._decoded(
            self.together, self.problem.series, draws, ("smoothed",) if only_smoothed else KINDS, False
        )

    def _decoded(
        self,
        likelihood: KalmanLikelihood,
        series: Sequence[Series],
        values: np.ndarray,
        kinds: tuple[str, ...],
        residuals: bool,
    ) -> Decoding:
        """The likelihood's `series` end to end, at each of a batch of values in turn."""
        place = {own.name: k for k, own in enumerate(series)}
        parts, turns = [], []  # each row's turn counts the series before its own, in the order that is wanted
        for aligned in likelihood.groups:
            own_turns = np.repeat([place[own.name] for own in aligned.series], aligned.present.sum(axis=0))
            for members, one_pass in likelihood.passes(StatePass, aligned, len(values)):
                with np.errstate(all="ignore"):
                    one_pass.run(values[members])
                    parts.append(
                        PassDecoder(self.model, self.form, one_pass, kinds).decoding(values[members], residuals)
                    )
                turns.append((np.arange(len(values))[members, None] * len(series) + own_turns).ravel())
        return parts[0] if len(parts) == 1 else end_to_end(parts).part(np.argsort(np.concatenate(turns), kind="stable"))
