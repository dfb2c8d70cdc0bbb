"""The series as tables of stages, and those side by side as the lanes of a scan."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from popfit.engines.system import build_system
from popfit.engines.timeline import Timeline, build_timeline, limits_for
from popfit.filters.laplace.newton import Mode, filled, find_mode
from popfit.filters.laplace.parts import Part
from popfit.filters.laplace.stage import AT_ROW, LENGTH, MOVES, OPENS, STARTS
from popfit.filters.laplace.sweeps import LaneTables, Sweeps
from popfit.model.clock import END, NOW
from popfit.model.distribution import value_of
from popfit.model.evaluate import Evaluator
from popfit.model.forcing import march
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.model.stationary import StationaryStart
from popfit.spec.problem import Problem, Series

MOST_STEPS = 20_000  # in one segment of an ODE
BATCH_VALUES = 1_500_000  # in the tables of one search; a larger batch is taken in turns


class StageSchedule:
    """A series' stages. Row n is seen after the stage `of_row[n]`.

    An ODE takes `per_row` steps to the rows' usual spacing, and stops for any brief forcing at these values.
    """

    def __init__(self, problem: Problem, series: Series, per_row: int, values: np.ndarray) -> None:
        self.series, is_ode = series, problem.model.kind == "ode"
        self.timeline = timeline = build_timeline(problem.model, series, continuous=is_ode)
        self._steps, first = timeline.named(timeline.steps), timeline.first
        if is_ode:
            self._steps, first = _solver_steps(problem, series, timeline, per_row, values)
        self.origin, self.rows = timeline.named(timeline.origin), timeline.named(timeline.rows)

        # The start, and then each row's steps. A row with none has a stage of its own, unless it shares the start's.
        counts = np.diff(first)
        lengths = np.maximum(counts, np.arange(len(counts)) > 0)
        self.of_row, self._moves = np.cumsum(lengths), np.append(False, np.repeat(counts > 0, lengths))

    def records(self, names: Sequence[str], part: Part) -> np.ndarray:
        """The named columns as this part sees them, shaped (stages, columns)."""
        records = np.full((len(self._moves), len(names)), np.nan)
        for name, column in zip(names, records.T, strict=True):
            if name.startswith(AT_ROW):
                column[self.of_row] = self.rows[part.own(name.removeprefix(AT_ROW))]
            elif name in (STARTS, MOVES):
                column[:] = self._moves if name == MOVES else np.arange(len(column)) == 0
            else:
                column[0], column[self._moves] = self.origin.get(part.own(name), 0.0), self._steps[part.own(name)]
        return records

    def observed(self, model: Model, part: Part) -> np.ndarray:
        """Whether each row holds a value or a range for this part of a family's model."""
        names = [*map(value_of, model.observe), *(limits_for(name)[0] for name in model.censored)]
        columns = np.reshape([self.rows[part.own(name)] for name in names], (len(names), len(self.series)))
        return np.asarray(~np.isnan(columns).all(axis=0))


def _solver_steps(
    problem: Problem, series: Series, timeline: Timeline, per_row: int, values: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """The columns of an ODE's steps, and the first step on the way to each row."""
    system, segments = build_system(problem.model, series.spacing), timeline.named(timeline.steps)
    starts, ends = segments["t"], segments[END]
    longest = min(series.spacing, 2 * system.longest_step) / per_row
    equal_steps = (ends - starts) / np.ceil((ends - starts) / longest - 1e-6) * (1 + 1e-9)
    step_limit, inputs = Evaluator([system.step_limit]), problem.inputs(values, series)

    def limit(spans: np.ndarray, now: np.ndarray) -> np.ndarray:
        known = inputs | {name: column[spans] for name, column in segments.items()} | {NOW: now}
        return np.asarray(np.fmin(equal_steps[spans], step_limit(known)[0]))

    segment, begins, stops = march(limit, starts, ends, MOST_STEPS)
    last = np.append(np.diff(segment) > 0, True)[: len(segment)]
    columns = {name: column[segment] for name, column in segments.items()}
    columns |= {NOW: begins, LENGTH: np.where(last, ends[segment], stops) - begins, OPENS: np.roll(last, 1)}
    return columns, np.searchsorted(segment, timeline.first)


class Piece(NamedTuple):
    """One part in the first rows of a series. Their log-likelihood has a `sign` of -1 if the rest are given them."""

    schedule: StageSchedule
    part: Part
    rows: int
    sign: float = 1.0

    @property
    def stages(self) -> int:
        return int(self.schedule.of_row[self.rows - 1]) + 1


class Bundle:
    """Pieces of one family side by side. Those that are shorter end in stages that do nothing."""

    def __init__(self, space: Space, sweeps: Sweeps, pieces: Sequence[Piece]) -> None:
        self.sweeps, self.pieces, self.signs = sweeps, pieces, np.array([piece.sign for piece in pieces])
        self.stages, model, names = max(piece.stages for piece in pieces), sweeps.model, sweeps.stage.record
        self._records = np.full((self.stages, len(names), len(pieces)), np.nan)
        self._records[:, [names.index(STARTS), names.index(MOVES)]] = 0.0
        for k, piece in enumerate(pieces):
            self._records[: piece.stages, :, k] = piece.schedule.records(names, piece.part)[: piece.stages]

        # Where each piece finds each parameter: in the values, or in the numbers, which are put after them.
        stated, self._numbers = {(p.symbol, p.series): k for k, p in enumerate(space.parameters)}, list[float]()
        self._positions = np.empty((len(model.parameters), len(pieces)), dtype=int)
        for k, (schedule, part, *_) in enumerate(pieces):
            for j, name in enumerate(model.parameters):
                if name in part.numbers:
                    self._positions[j, k] = len(stated) + len(self._numbers)
                    self._numbers.append(part.numbers[name])
                else:
                    own = (part.own(name), schedule.series.name)
                    self._positions[j, k] = stated[own] if own in stated else stated[part.own(name), None]
        self._stationary = StationaryStart(model) if len(model.stationary) > 1 else None

    @property
    def most_members(self) -> int:
        """How many sets of values one search may take."""
        return max(most_stages(self.sweeps) // (self.stages * len(self.pieces)), 1)

    def some(self, chosen: slice) -> Bundle:
        other = copy.copy(self)
        other.pieces, other.signs = self.pieces[chosen], self.signs[chosen]
        other._records, other._positions = self._records[..., chosen], self._positions[:, chosen]
        return other

    def modes(self, values: np.ndarray) -> tuple[LaneTables, Mode]:
        """The lanes hold every piece at the first member of the batch, then at the second, and so on."""
        count = len(self.pieces)
        member, piece = np.divmod(filled(np.arange(len(values) * count), self.sweeps.width), count)
        if self._numbers:
            values = np.hstack([values, np.tile(self._numbers, (len(values), 1))])
        inputs = values[member, self._positions[:, piece]]
        with np.errstate(all="ignore"):
            if self._stationary is not None:
                inputs = np.vstack([inputs, self._stationary_inputs(inputs)])
            lanes = LaneTables(inputs, self._records.take(piece, axis=-1))
            return lanes, find_mode(self.sweeps, lanes)

    def _stationary_inputs(self, parameters: np.ndarray) -> np.ndarray:
        """The means, and a root of the variance that is smooth in the parameters even where it is singular."""
        assert self._stationary is not None
        count, record = parameters.shape[-1], self.sweeps.stage.record
        at_t0 = self._records[0][:, np.arange(count) % len(self.pieces)]
        known = dict(zip((*self.sweeps.model.parameters, *record), (*parameters, *at_t0), strict=True))
        mean, variance = self._stationary.moments(known)
        sd = np.sqrt(np.einsum("kii->ki", variance))[..., None]
        sizes, axes = np.linalg.eigh(np.nan_to_num(variance / sd / sd.swapaxes(1, 2), posinf=0.0, neginf=0.0))
        root = sd * ((axes * np.sqrt(np.where(sizes > 1e-14, sizes, 0.0))[:, None]) @ axes.swapaxes(1, 2))
        found = np.hstack([mean, root.reshape(len(root), -1)]).T
        return np.broadcast_to(found, (len(found), count))

    def by_values(self, lanes: LaneTables, by_inputs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The gradient for a batch of values of this shape, from that of each lane by its inputs."""
        count, used = len(self._positions), shape[0] * len(self.pieces)
        slopes = by_inputs[:count]
        for k in range(count if self._stationary is not None else 0):  # through the stationary moments
            step = np.zeros_like(slopes)
            step[k] = 1e-6 * np.abs(lanes.inputs[k]) + 1e-9 * (lanes.inputs[k] == 0)
            above, below = (self._stationary_inputs(lanes.inputs[:count] + sign * step) for sign in (1, -1))
            slopes[k] += (by_inputs[count:] * (above - below)).sum(axis=0) / (2 * step[k])
        signed = slopes[:, :used].reshape(count, shape[0], len(self.pieces)) * self.signs
        width = shape[1] + len(self._numbers)
        cells = self._positions[:, None] + width * np.arange(shape[0])[:, None]
        totals = np.bincount(cells.ravel(), signed.ravel(), shape[0] * width)
        return totals.reshape(shape[0], width)[:, : shape[1]]


def most_stages(sweeps: Sweeps) -> int:
    """How many stages, in all its lanes, one search may hold."""
    return BATCH_VALUES // ((sweeps.n + sweeps.m) ** 2 + 10)


def bundled(space: Space, sweeps: Sweeps, pieces: Sequence[Piece]) -> Iterator[Bundle]:
    """Bundles that one search can hold, of pieces that are at least half as long as their longest."""
    waiting = sorted(pieces, key=lambda piece: -piece.stages)
    while waiting:
        longest = waiting[0].stages
        alike = [piece for piece in waiting[: max(most_stages(sweeps) // longest, 1)] if 2 * piece.stages >= longest]
        yield Bundle(space, sweeps, alike)
        waiting = waiting[len(alike) :]
