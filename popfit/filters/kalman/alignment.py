"""Several series side by side, row against row, so that one pass of the Kalman filter serves them all.

A shorter series ends in rows with no values. Each row is reached by as many steps as any series needs, and a series
that needs fewer stands still in the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popfit.engines.timeline import build_timeline
from popfit.model.model import Model
from popfit.spec.problem import Problem, Series

CLOCKS = ("origin", "step", "row")  # the times at which an equation is read


def on_clock(name: str, clock: str) -> str:
    """What the time or a covariate is called where it is read at these times."""
    return f"@{clock} {name}"


@dataclass(frozen=True, eq=False)
class AlignedSeries:
    """The last axis of every array but the first is the series. `KalmanData` says what most of them mean.

    `records` has each clock's (times, columns, series), and `positions` each parameter's places in the values.
    """

    series: Sequence[Series]
    first_step: np.ndarray
    moves: np.ndarray
    present: np.ndarray  # by row: whether the series has it
    y: np.ndarray
    seen: np.ndarray
    counted: np.ndarray
    log_jacobian: np.ndarray
    columns: tuple[str, ...]
    records: dict[str, np.ndarray]
    positions: dict[str, np.ndarray]

    @property
    def steps(self) -> int:
        """The length of a stack that goes by step, which is never empty."""
        return len(self.moves)

    @cached_property
    def shared(self) -> dict[str, int]:
        """The one position of each parameter that is the same in all these series."""
        return {name: int(own[0]) for name, own in self.positions.items() if len(own) == 1 or (own == own[0]).all()}

    @cached_property
    def own(self) -> dict[str, np.ndarray]:
        """The positions of the other parameters."""
        return {name: own for name, own in self.positions.items() if name not in self.shared}

    def column(self, name: str, clock: str) -> np.ndarray:
        """The time or a covariate as (times, 1, series), with a single time if it never changes."""
        column = self.records[clock][:, None, self.columns.index(name)]
        return column[:1] if (column == column[0]).all() else column


def align(problem: Problem, series: Sequence[Series], lognormal: Sequence[bool]) -> AlignedSeries:
    """`lognormal` marks the observables that are filtered as logarithms."""
    timelines = [build_timeline(problem.model, own) for own in series]
    lengths = np.array([len(own) for own in series])
    row = np.arange(lengths.max())[:, None]
    present = row < lengths

    steps_to_row = _side_by_side([np.diff(own.first) for own in timelines], row) * present
    most_steps = steps_to_row.max(axis=1)
    first_step = np.append(0, np.cumsum(most_steps))
    row_of_step = np.repeat(row[:, 0], most_steps) if most_steps.any() else row[0]
    within_row = (np.arange(len(row_of_step)) - first_step[row_of_step])[:, None]
    own_step = (np.cumsum(steps_to_row, axis=0) - steps_to_row)[row_of_step] + within_row

    natural = np.where(present[:, None], _side_by_side([own.y for own in series], row), np.nan)
    with np.errstate(all="ignore"):
        logs = np.log(natural)
    as_logs, file_holds_logs = np.array(lognormal)[:, None], problem.layout.logged
    y = np.where(as_logs, logs, natural)
    seen = ~np.isnan(y)
    past_given = row >= np.array([own.given for own in series])
    seen_by = [problem.space.seen_by(own.name) for own in series]
    return AlignedSeries(
        series=series,
        first_step=first_step.astype(np.int64),
        moves=within_row < steps_to_row[row_of_step],
        present=present,
        y=y,
        seen=seen * 1.0,
        counted=seen * past_given[:, None] * 1.0,
        log_jacobian=np.where(as_logs == file_holds_logs, 0.0, logs if file_holds_logs else -logs),
        columns=timelines[0].names,
        records={
            "origin": _side_by_side([own.origin[None] for own in timelines], row[:1]),
            "step": _side_by_side([own.steps if len(own.steps) else own.origin[None] for own in timelines], own_step),
            "row": _side_by_side([own.rows for own in timelines], row),
        },
        positions={name: np.array([own[name] for own in seen_by]) for name in seen_by[0]},
    )


def _side_by_side(tables: list[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """The `wanted` (times, 1 or series) rows of each table, as (times, ..., series). Past its end, its last row."""
    lengths = np.array([len(table) for table in tables])
    picked = np.concatenate(tables)[np.cumsum(lengths) - lengths + np.minimum(wanted, lengths - 1)]
    return picked.swapaxes(1, -1)


def length_of(series: Series, model: Model) -> int:
    """Its rows or, if they are more, about its steps."""
    assert model.dt is not None
    return max(len(series), int((series.times[-1] - series.t0) / model.dt))


def similar_lengths(series: Sequence[Series], model: Model, most: int) -> list[list[Series]]:
    """Groups in which no series is twice as long as another, each of one series or of at `most` this length in all."""
    by_size: dict[int, list[Series]] = {}
    for own in series:
        by_size.setdefault(length_of(own, model).bit_length(), []).append(own)
    groups = []
    for bits, similar in by_size.items():
        count = max(most >> bits, 1)
        groups += [similar[first : first + count] for first in range(0, len(similar), count)]
    return groups
