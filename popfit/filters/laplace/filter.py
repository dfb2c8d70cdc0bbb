"""The likelihood with the draws integrated out by Laplace's approximation, its gradient, and the states.

parts.py splits the model, stage.py derives each part's stages, schedule.py lays the series out, newton.py finds the
mode, gradient.py differentiates, and check.py measures the error. With a flat start the likelihood is conditional on
the first rows: it is that of all the rows over that of the first, each with a flat prior.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.vectorized.sampling import systematic
from popfit.errors import ComputationError, ResultWarning, amount
from popfit.filters.base import ExactFilter
from popfit.filters.decoding import Decoding, end_to_end
from popfit.filters.laplace.decoding import decoded
from popfit.filters.laplace.gradient import adjoint, variances
from popfit.filters.laplace.newton import start_path
from popfit.filters.laplace.parts import families
from popfit.filters.laplace.sampling import sample
from popfit.filters.laplace.schedule import Bundle, Piece, StageSchedule, bundled
from popfit.filters.laplace.sweeps import Sweeps
from popfit.filters.laplace.track import Track
from popfit.model.distribution import value_of
from popfit.model.distributions import distribution_of
from popfit.model.evaluate import Evaluator
from popfit.spec.problem import Problem, Series

BATCHED_WORK = 10_000  # rows times the squared states of each part, past which one member fills a batch
FEWEST_STEPS, MOST_STEPS = 2, 512  # of an ODE, to the rows' usual spacing
SOLVED, ROUGHLY_SOLVED = 1e-3, 0.1  # what halving those steps may do to the log-likelihood
FINAL_PARTICLES, STRIDE = 128, 8


class LaplaceFilter(ExactFilter):
    def __init__(self, problem: Problem, engine: EngineName) -> None:
        super().__init__(problem, engine)
        self._steps, self._solved_at = FEWEST_STEPS, problem.space.values
        self.has_gradient = all(sweeps.has_third_derivatives for sweeps in self.families)
        squares = sum(len(sweeps.parts) * sweeps.n**2 for sweeps in self.families)
        self.batches = squares * problem.n_rows <= BATCHED_WORK

    @property
    def families(self) -> list[Sweeps]:
        if "families" not in self._prepared:
            self._prepared["families"] = [Sweeps(family, self.engine) for family in families(self.model)]
        found: list[Sweeps] = self._prepared["families"]
        return found

    def _schedule(self, series: Series) -> StageSchedule:
        return StageSchedule(self.problem, series, self._steps, self._solved_at)

    def _whole(self, series: Series) -> list[list[Piece]]:
        """For each family, each part with all the rows."""
        schedule = self.once(self._schedule, series)
        return [[Piece(schedule, part, len(series)) for part in sweeps.parts] for sweeps in self.families]

    def _given(self, series: Series) -> list[list[Piece]]:
        """Likewise, with the rows that the likelihood is conditional on."""
        pairs = zip(self.families, self._whole(series), strict=True)
        return [[p._replace(rows=self._given_rows(sweeps, p), sign=-1.0) for p in pieces] for sweeps, pieces in pairs]

    def _given_rows(self, sweeps: Sweeps, piece: Piece) -> int:
        """Those of the first time. If several states are flat, they are the fewest that pin the part's own down."""
        series, values = piece.schedule.series, self.problem.space.values[None]
        if len(self.model.flat) > 1 and sweeps.model.flat:
            times = np.unique(series.times[piece.schedule.observed(sweeps.model, piece.part)])
            for rows in np.searchsorted(series.times, times, side="right")[: len(sweeps.model.flat) + 2].tolist():
                if Bundle(self.problem.space, sweeps, [piece._replace(rows=rows)]).modes(values)[1].loglik[0] > -np.inf:
                    return int(rows)
        return series.given

    def _pieces(self, sweeps: Sweeps, heads: Sequence[Piece]) -> Iterator[Piece]:
        """The rows up to the last value, and those that are given. The empty rows after them integrate to 1."""
        for head in heads:
            rows = int(np.flatnonzero(head.schedule.observed(sweeps.model, head.part)).max(initial=-1)) + 1
            if rows > 0:
                yield head._replace(rows=rows, sign=1.0)
                if head.rows > 0:
                    yield head

    def bundles(self, all_series: Sequence[Series], batch: int) -> list[Bundle]:
        """The series' pieces. Very few share one bundle whatever their lengths, since a scan has lanes to spare."""
        key, space = ("bundles", len(all_series), all_series[0].name, batch <= 2), self.problem.space
        if key not in self._prepared:
            self._prepared[key] = []
            for k, sweeps in enumerate(self.families):
                pieces = [p for series in all_series for p in self._pieces(sweeps, self.once(self._given, series)[k])]
                together = batch <= 2 and 0 < 2 * len(pieces) <= sweeps.width
                self._prepared[key] += [Bundle(space, sweeps, pieces)] if together else bundled(space, sweeps, pieces)
        found: list[Bundle] = self._prepared[key]
        return found

    def _integrated(
        self, values: np.ndarray, all_series: Sequence[Series], differentiate: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods, (batch, series), which are not finite where there is no mode; and their sum's slopes."""
        logliks, slopes = np.zeros((len(values), len(all_series))), np.zeros(values.shape)
        column = {series.name: k for k, series in enumerate(all_series)}
        for bundle in self.bundles(all_series, len(values)):
            sweeps, count = bundle.sweeps, len(bundle.pieces)
            columns = [column[piece.schedule.series.name] for piece in bundle.pieces]
            size = bundle.most_members
            for members in (slice(first, first + size) for first in range(0, len(values), size)):
                own = values[members]
                lanes, mode = bundle.modes(own)
                with np.errstate(all="ignore"):
                    signed = mode.loglik[: len(own) * count].reshape(-1, count) * bundle.signs
                    np.add.at(logliks[members].T, columns, signed.T)
                    if differentiate:
                        by_inputs, _ = adjoint(sweeps, lanes, mode, variances(sweeps, lanes, mode)[0])
                        slopes[members] += bundle.by_values(lanes, by_inputs, own.shape)
        return logliks, slopes

    def series_loglik(self, values: np.ndarray, series: Series) -> np.ndarray:
        return self._integrated(values, [series])[0][:, 0] - self._jacobian_given_later(series)

    def logliks_by_series(self, values: np.ndarray) -> np.ndarray:
        all_series = self.problem.series
        return np.transpose(self._integrated(values, all_series)[0] - [*map(self._jacobian_given_later, all_series)])

    def _jacobian_given_later(self, series: Series) -> float:
        """The log Jacobian of the values that are given though they come after the first time."""
        pairs = zip(self.families, self.once(self._given, series), strict=True) if self.problem.layout.logged else ()
        return float(
            sum(
                np.nansum(np.log(head.schedule.rows[head.part.own(value_of(name))][series.given : head.rows]))
                for sweeps, heads in pairs
                for head in heads
                for name, e in sweeps.model.observe.items()
                if not distribution_of(e).discrete
            )
        )

    @cached_property
    def jacobian(self) -> float:
        return sum(series.total_jacobian - self._jacobian_given_later(series) for series in self.problem.series)

    def loglik(self, values: np.ndarray) -> np.ndarray:
        found = self._integrated(values, self.problem.series)[0].sum(axis=1) + self.jacobian
        return np.where(np.isfinite(found), found, -np.inf)

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logliks, slopes = self._integrated(values, self.problem.series, differentiate=True)
        found = logliks.sum(axis=1) + self.jacobian
        return np.where(np.isfinite(found), found, -np.inf), slopes

    def _with_steps(self, steps: int, values: np.ndarray) -> LaplaceFilter:
        other = copy.copy(self)
        other._steps, other._solved_at, other._prepared = steps, values, {"families": self.families}
        return other

    def refined(self, values: np.ndarray, thorough: bool = True) -> tuple[LaplaceFilter, list[ResultWarning]]:
        """An ODE's steps are halved until that no longer moves the log-likelihood."""
        if self.model.kind != "ode":
            return self, []
        coarse, loglik = self, float(self.loglik(values[None])[0])
        while True:
            fine = self._with_steps(2 * coarse._steps, values)
            better = float(fine.loglik(values[None])[0])
            change = abs(better - loglik)  # NaN if neither is finite, as when too long a step is unstable
            if change < (SOLVED if thorough else ROUGHLY_SOLVED + 1e-3 * min(abs(better), 1e6)):
                return coarse, []
            if fine._steps >= MOST_STEPS:
                break
            coarse, loglik = fine, better
        if better == -np.inf:
            return self, []
        cause = f"Even with {coarse._steps} steps to a row, halving them moves the log-likelihood by {amount(change)}."
        step = "The ODE is stiff or switches abruptly: simplify its fastest part, or smooth the switch."
        return coarse, [ResultWarning("coarse-dt", f"{cause} {step}")]

    def for_sampling(self) -> LaplaceFilter:
        return self.refined(self.problem.space.values)[0]

    def settings(self, values: np.ndarray) -> dict[str, Any]:
        return {"solver_steps": self._steps} if self.model.kind == "ode" else {}

    def failure(self, values: np.ndarray) -> ComputationError:
        failed = []
        for bundle in self.bundles(self.problem.series, 1):
            lanes, mode = bundle.modes(values[None])
            with np.errstate(all="ignore"):
                paths = [start_path(bundle.sweeps, lanes, np.full(len(mode.loglik), start)) for start in (1, 2, 3)]
            possible = np.isfinite([mode.path.cost, *(path.cost for path in paths)]).any(axis=0)
            if not possible.all():
                return super().failure(values)
            failed += [(p, bundle.sweeps) for k, p in enumerate(bundle.pieces) if mode.loglik[k] == -np.inf]
        if not failed:
            return super().failure(values)
        piece, sweeps = min(failed, key=lambda each: each[0].sign)
        return _no_mode(piece, [piece.part.own(state) for state in sweeps.model.flat])

    def _all_rows(self, series: Series) -> list[Bundle]:
        pairs = zip(self.families, self._whole(series), strict=True)
        return [bundle for sweeps, pieces in pairs for bundle in bundled(self.problem.space, sweeps, pieces)]

    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        return self.final_states_at(values[None], series, size, seed)

    def final_states_at(self, draws: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        """Weighted particles, so the states are of the model's own distribution and not of the approximation."""
        rng, particles = np.random.default_rng(seed), max(FINAL_PARTICLES, size + -size % 4)
        found = {name: np.full((len(draws), size), np.nan) for name in self.model.tracked}
        for bundle in self.once(self._all_rows, series):
            stage, count = bundle.sweeps.stage, len(bundle.pieces)
            natural, at_once = Evaluator(stage.natural.values()), bundle.most_members
            for first in range(0, len(draws), at_once):
                lanes, mode = bundle.modes(own := draws[first : first + at_once])
                with np.errstate(all="ignore"):
                    swarm = sample(bundle.sweeps, lanes, mode, (1, len(own) * count, 1, particles), STRIDE, rng)
                for k, log_weights in enumerate(swarm.log_weights[0, :, 0]):
                    if mode.loglik[k] > -np.inf and log_weights.max() > -np.inf:
                        chosen = systematic(np.exp(log_weights - log_weights.max()), rng.random(), size)
                        known = (*lanes.inputs[:, k], *swarm.states[:, 0, k, 0, rng.permutation(chosen)])
                        states = natural(dict(zip((*stage.inputs, *stage.states), known, strict=True)))
                        for name, state in zip(stage.states, states, strict=True):
                            found[bundle.pieces[k % count].part.own(name)][first + k // count] = state
        return np.reshape([*found.values()], (len(found), -1))

    def _decoded(
        self, values: np.ndarray, all_series: Sequence[Series], seed: int, residuals: bool, filtering: bool = True
    ) -> list[Decoding]:
        tracks = []
        with np.errstate(all="ignore"):
            for k, sweeps in enumerate(self.families):
                heads = [self.once(self._given, series)[k] for series in all_series]
                tracks.append(Track(self.problem.space, sweeps, heads, values, filtering))
                if tracks[-1].failed:
                    raise self.failure(values)
            return decoded(self.problem, tracks, values, seed, residuals)

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        return self._decoded(values, [series], seed, residuals)[0]

    def decode_each(self, values: np.ndarray, seed: int, residuals: bool = False) -> list[Decoding]:
        return self._decoded(values, self.problem.series, seed, residuals)

    def decode_draws(self, draws: np.ndarray, seed: int, only_smoothed: bool) -> Decoding | None:
        decodings = []
        for values in draws:
            with contextlib.suppress(ComputationError):
                decodings += self._decoded(values, self.problem.series, seed, False, not only_smoothed)
        return end_to_end(decodings) if decodings else None


def _no_mode(piece: Piece, flat: Sequence[str]) -> ComputationError:
    series = piece.schedule.series
    if piece.sign < 0 and flat:
        cause = f"{flat[0]} is flat, and the first observation, at {series.describe(0)}, does not pin it down"
        return ComputationError(cause, "Give it an initial value or a distribution.")
    whose = f" of series {series.name}" if series.name else ""
    return ComputationError(
        f"Laplace's approximation fails at these values: the states{whose} have no smooth peak given the data",
        "Their best path may lie on a kink or at the edge of what the model allows, such as a mean of 0. "
        "Try other starting values, put a positive state on the log scale, or use if2.",
    )
