"""The likelihood of a model's skeleton, where all the noise is in the observations; and its sum of squares.

With x(t) the path without process noise, the log-likelihood is the sum over rows of log g(y | x(t)). For least
squares on n values it is -n (log(2 pi SSE / n) + 1) / 2: that of normal errors at their best common variance.

The gradient follows by the chain rule from the path's sensitivities, one parameter at a time.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.program import row_density
from popfit.engines.system import RELATIVE_TOLERANCE
from popfit.errors import ComputationError, figure
from popfit.filters.base import ExactFilter
from popfit.filters.decoding import KINDS, Decoder, Decoding
from popfit.filters.particle.faults import explain_fault
from popfit.filters.trajectory.sensitivities import Sensitivities, change_in, changes_in, is_differentiable
from popfit.filters.trajectory.skeleton import Skeleton
from popfit.model.algebra import tangents
from popfit.model.distribution import value_of
from popfit.model.distributions import without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr, apply, equal, if_else, names_in, symbol, total
from popfit.spec.censoring import cell_text
from popfit.spec.problem import Problem, Series

Scale = Literal["identity", "log", "sqrt"]
SCALES = {"identity": np.positive, "log": np.log, "sqrt": np.sqrt}
CHANGE = 0.01  # of a parameter, as a share of its size. The derivative is exact at any; this sets the solver's error
SAMPLING_TOLERANCE = 1e-8  # of the solver, which then takes two fifths of the steps
BATCH_VALUES = 2_000_000  # in the sensitivities of a batch; a larger one is taken in parts


class TrajectoryFilter(ExactFilter):
    tolerance = RELATIVE_TOLERANCE

    def __init__(self, problem: Problem, engine: EngineName) -> None:
        super().__init__(problem, engine)
        self._density = Evaluator([self._row_term()])
        self._expected = Evaluator(without_noise(e) for e in problem.model.observe.values())
        self.once(self._skeleton, problem.series[0])

        skeleton = self.model.skeleton()
        on_path = names_in([*skeleton.initial.values(), *skeleton.process])
        self._sizes = {p.symbol: abs(p.value) or 1.0 for p in problem.space.free}
        self._moved = [name for name in self._sizes if name in on_path]
        self._free = self._moved + [name for name in self._sizes if name not in on_path]
        self.has_gradient = is_differentiable(self.model, self._free)

    def _row_term(self) -> Expr:
        """What a row adds to `series_loglik`."""
        return row_density(self.model)

    def _skeleton(self, series: Series) -> Skeleton:
        return Skeleton(self.model, series, self.engine, self.tolerance)

    def for_sampling(self) -> TrajectoryFilter:
        rough = copy.copy(self)
        rough.tolerance, rough._prepared = SAMPLING_TOLERANCE, {}
        return rough

    def _values(self, values: np.ndarray, series: Series) -> dict[str, Any]:
        """All that the observations depend on, ready to broadcast to (batch, rows)."""
        skeleton, inputs = self.once(self._skeleton, series), self.problem.inputs(values, series)
        return {name: v[:, None] for name, v in inputs.items()} | skeleton.rows | skeleton.paths(inputs, len(values))

    def _rows(self, known: dict[str, Any], batch: int, series: Series) -> np.ndarray:
        return np.broadcast_to(self._density(known)[0], (batch, len(series)))

    def series_loglik(self, values: np.ndarray, series: Series) -> np.ndarray:
        return np.asarray(self._rows(self._values(values, series), len(values), series).sum(axis=1))

    def _sensitivities(self, series: Series) -> Sensitivities:
        return Sensitivities(self.once(self._skeleton, series), self._moved)

    @cached_property
    def _density_and_change(self) -> Evaluator:
        (term,) = self._density.roots
        return Evaluator([term, *tangents([term], changes_in([*self._free, *self.model.tracked]))])

    def series_gradients(self, values: np.ndarray, series: Series) -> tuple[np.ndarray, np.ndarray]:
        size = max(BATCH_VALUES // ((len(self._free) + 1) * (len(self.model.tracked) + 1) * len(series)), 1)
        parts = [self._gradients(values[first : first + size], series) for first in range(0, len(values), size)]
        logliks, slopes = map(np.concatenate, zip(*parts, strict=True))
        if (failed := np.isnan(logliks)).any():  # perhaps only the sensitivities were, as for sqrt(x) at 0
            logliks[failed], slopes[failed] = self.series_loglik(values[failed], series), np.nan
        return logliks, slopes

    def _gradients(self, values: np.ndarray, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """Arrays are (batch, directions, rows), where each direction changes one free parameter."""
        inputs, position = self.problem.inputs(values, series), self.problem.space.seen_by(series.name)
        columns = [position[name] for name in self._free]
        steps = CHANGE * np.maximum(np.abs(values[:, columns]), [self._sizes[name] for name in self._free])
        directions = steps * np.eye(len(columns))[:, None]
        changes = dict(zip(map(change_in, self._free), directions, strict=True))

        known = {name: column[:, None, None] for name, column in inputs.items()}
        known |= {name: change[..., None] for name, change in changes.items()}
        known |= self.once(self._skeleton, series).rows | self._changed_paths(inputs, changes, len(values), series)
        rows, row_changes = self._density_and_change(known)
        slopes = np.zeros(values.shape)
        slopes[:, columns] = np.broadcast_to(row_changes, (*steps.shape, len(series))).sum(axis=2) / steps
        return np.broadcast_to(rows, (len(values), 1, len(series))).sum(axis=(1, 2)), slopes

    def _changed_paths(
        self, inputs: dict[str, Any], changes: dict[str, np.ndarray], batch: int, series: Series
    ) -> dict[str, Any]:
        """The tracked quantities and their changes. Only the first directions move them, and need to be solved for."""
        tracked, moved = self.model.tracked, len(self._moved)
        if not moved:
            paths = self.once(self._skeleton, series).paths(inputs, batch)
            return {name: path[:, None] for name, path in paths.items()} | dict.fromkeys(map(change_in, tracked), 0.0)
        members = {name: np.repeat(column, moved) for name, column in inputs.items()}
        members |= {name: change[:, :moved].ravel() for name, change in changes.items()}
        found, changed = self.once(self._sensitivities, series).paths(members, batch * moved)
        path_changes = np.zeros((len(tracked), batch, len(self._free), len(series)))
        path_changes[:, :, :moved] = changed.reshape(len(tracked), batch, moved, -1)
        names = [*tracked, *map(change_in, tracked)]
        return dict(zip(names, [*found[:, ::moved, None], *path_changes], strict=True))

    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        known = self._values(values[None], series)
        return np.array([np.full(size, known[name][0, -1]) for name in self.model.tracked]).reshape(-1, size)

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        known = self._values(values[None], series)
        decoder = Decoder(self.model, series.y, seed, residuals, series.ranges)
        columns = {name: np.broadcast_to(value, (1, len(series))).T for name, value in known.items()}
        for rows in np.array_split(np.arange(len(series)), len(series) // 2000 + 1):
            decoder.add(
                rows,
                {name: column[rows] for name, column in columns.items()},
                dict.fromkeys(KINDS, np.ones((len(rows), 1))),
            )
        decoder.decoding.loglik = self._rows(known, 1, series)[0].copy()
        return decoder.finished()

    def failure(self, values: np.ndarray) -> ComputationError:
        for series in self.problem.series:
            known = self._values(values[None], series)
            rows = self._rows(known, 1, series)[0]
            if np.isfinite(rows).all():
                continue
            row = int(np.argmin(np.isfinite(rows)))
            here = {name: np.broadcast_to(value, (1, len(series)))[:, row] for name, value in known.items()}
            if any(np.isnan(here[name]) for name in self.model.tracked):
                return self.once(self._skeleton, series).failure(self.problem.inputs(values, series), row)
            if np.isnan(rows[row]):
                return explain_fault(self.model, series, self.once(self._skeleton, series).timeline, row, here)
            seen = "; ".join(
                f"{name} is {cell_text(series, row, k)} where the skeleton has {figure(np.ravel(mean)[0])}"
                for k, (name, mean) in enumerate(zip(self.model.observe, self._expected(here), strict=True))
                if series.held[row, k]
            )
            return ComputationError(
                f"the observation at {series.describe(row)} is impossible: {seen}", "Try other parameter values."
            )
        return super().failure(values)


class SquaresFilter(TrajectoryFilter):
    """Least squares as a likelihood: that of normal errors on the chosen scale, at their best common variance."""

    def __init__(self, problem: Problem, engine: EngineName, scale: Scale) -> None:
        self.scale = scale
        super().__init__(problem, engine)

    def _row_term(self) -> Expr:
        """Minus the row's squared errors."""

        def scaled(e: Expr) -> Expr:
            return e if self.scale == "identity" else apply(self.scale, e)

        seen = {symbol(value_of(name)): without_noise(e) for name, e in self.model.observe.items()}
        return -total(if_else(equal(y, y), (scaled(expected) - scaled(y)) ** 2, 0) for y, expected in seen.items())

    def sse(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(-sum(self.series_loglik(values, series) for series in self.problem.series))

    def loglik(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._loglik_at(self.sse(values))

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            parts = [self.series_gradients(values, series) for series in self.problem.series]
            sse, slopes = (-np.sum(each, axis=0) for each in zip(*parts, strict=True))
            return self._loglik_at(sse), -self.problem.n_obs / 2 * slopes / sse[:, None]

    def _loglik_at(self, sse: np.ndarray) -> np.ndarray:
        n = self.problem.n_obs
        found = -n / 2 * (np.log(2 * np.pi * np.maximum(sse, 1e-300) / n) + 1)
        return np.where(np.isfinite(found), found, -np.inf)

    def sse_at(self, loglik: np.ndarray) -> np.ndarray:
        """The inverse of `loglik`."""
        n = self.problem.n_obs
        return np.asarray(n / (2 * np.pi) * np.exp(-2 * loglik / n - 1))
