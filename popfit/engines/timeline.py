"""Everything that depends on time, tabulated as the engines read it.

A record is one row of such a table: what all particles share during one step, or at one observation. Python reads
its columns by name, and generated code asks `record_names` for their positions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from popfit.model.clock import END, KEEP, STEP, flag_of, slope_of
from popfit.model.distribution import value_of
from popfit.model.model import Model
from popfit.spec.censoring import limits_of
from popfit.spec.problem import Series
from popfit.spec.steps import cut_steps, row_values

CLOCK = ("t", "dt", END, KEEP, STEP)  # the columns with which every model's records begin


def limits_for(observable: str) -> tuple[str, str]:
    """The columns with the ends of a censored value's range."""
    return f"@lowest {observable}", f"@highest {observable}"


def _step_names(model: Model) -> tuple[str, ...]:
    return (*CLOCK, *model.covariates, *map(slope_of, model.covariates), *(flag_of(e.name) for e in model.events))


def record_names(model: Model) -> tuple[str, ...]:
    """The columns of a timeline's tables. Only the table of rows has the observed values, which come last."""
    limits = [column for name in model.censored for column in limits_for(name)]
    return (*_step_names(model), *map(value_of, model.observe), *limits)


@dataclass(frozen=True)
class Timeline:
    """A series' records. Row n is reached by the steps first[n]:first[n + 1], and `origin` is the record at t0.

    A panel is several series end to end. It has the row at which each `begins`, and the `keys` of their random numbers.
    """

    names: tuple[str, ...]
    origin: np.ndarray
    steps: np.ndarray
    first: np.ndarray
    rows: np.ndarray
    begins: tuple[int, ...] = ()
    keys: tuple[int, ...] = ()

    @property
    def bounds(self) -> np.ndarray:
        """Series s has the rows bounds[s]:bounds[s + 1]."""
        return np.array([*(self.begins or (0,)), len(self.rows)], dtype=np.int64)

    @property
    def series_of_row(self) -> np.ndarray:
        lengths = np.diff(self.bounds)
        return np.repeat(np.arange(len(lengths), dtype=np.int64), lengths)

    def named(self, records: np.ndarray) -> dict[str, Any]:
        """The columns of one record, or of a table of them, by name."""
        return dict(zip(self.names, records.T, strict=False))

    def column(self, name: str) -> int:
        return self.names.index(name)

    def without_values(self, rows: slice | np.ndarray) -> Timeline:
        """The same timeline with these rows' observations missing."""
        blanked = self.rows.copy()
        blanked[rows, len(self.origin) :] = np.nan
        return replace(self, rows=blanked)


def build_timeline(model: Model, series: Series, continuous: bool = False) -> Timeline:
    """The records of a series. With `continuous`, a step ends only where something changes."""
    steps, t0 = cut_steps(model, series, continuous), np.array([series.t0])
    origin = _columns(model, series, t0, t0)
    during = _columns(model, series, steps.starts, steps.ends) | {"dt": steps.dt, KEEP: ~steps.opens_window}
    during |= {flag_of(name): acts for name, acts in steps.events.items()}
    observed = {value_of(name): y for name, y in zip(model.observe, series.y.T, strict=True)}
    for name in model.censored:
        ends = limits_of(series)[:, list(model.observe).index(name)].T
        observed |= dict(zip(limits_for(name), ends, strict=True))
    rows = _columns(model, series, series.times, series.times) | row_values(model, series) | observed
    return Timeline(
        names=record_names(model),
        origin=_table(origin, _step_names(model))[0],
        steps=_table(during, _step_names(model)),
        first=steps.first,
        rows=_table(rows, record_names(model)),
    )


def end_to_end(timelines: Sequence[Timeline], keys: Sequence[int]) -> Timeline:
    """The panel of these series. Their records are unchanged, so each still counts its own steps and rows in STEP."""
    steps_to_row = np.concatenate([np.diff(own.first) for own in timelines])
    return Timeline(
        names=timelines[0].names,
        origin=timelines[0].origin,
        steps=np.vstack([own.steps for own in timelines]),
        first=np.append(0, np.cumsum(steps_to_row)),
        rows=np.vstack([own.rows for own in timelines]),
        begins=(0, *accumulate(len(own.rows) for own in timelines[:-1])),
        keys=tuple(keys),
    )


def _columns(model: Model, series: Series, starts: np.ndarray, ends: np.ndarray) -> dict[str, Any]:
    """The records of spans of time, by name. A span of no length is an instant, at which covariates have no slope."""
    columns: dict[str, Any] = {"t": starts, "dt": model.dt, END: ends, KEEP: 1.0, STEP: np.arange(len(starts))}
    columns |= {flag_of(event.name): 0.0 for event in model.events}
    lengths = np.where(ends > starts, ends - starts, np.inf)
    for name in model.covariates:
        covariate = series.covariates[name]
        columns[name] = covariate.at(starts)
        columns[slope_of(name)] = 0.0 if covariate.constant else (covariate.at(ends) - columns[name]) / lengths
    return columns


def _table(columns: Mapping[str, Any], names: Sequence[str]) -> np.ndarray:
    table = np.empty((len(columns["t"]), len(names)))
    for k, name in enumerate(names):
        table[:, k] = columns[name]
    return table
