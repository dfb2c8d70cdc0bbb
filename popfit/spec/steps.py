"""A series' time, from t0 to its last row, cut into the steps that a model takes.

The bounds are t0, the rows and the openings of reporting windows. Each gap between bounds is cut into the fewest
equal steps no longer than dt. A solver or an exact simulator needs no dt: its steps are the gaps themselves.
A step is then split where an event falls inside it, or where pulses.py finds that it would miss brief forcing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popfit import limits
from popfit.errors import InputError
from popfit.model.expr import names_in
from popfit.model.model import Event, Model
from popfit.spec.problem import Series
from popfit.spec.pulses import Pulses, forcing_of
from popfit.spec.spacing import SLACK, divides, rounding_unit, tolerance

HAIR = 1e-4  # of a step


class Steps(NamedTuple):
    """One entry a step, in all but `first`: row n is reached by the steps first[n]:first[n + 1]."""

    starts: np.ndarray
    ends: np.ndarray
    dt: np.ndarray
    opens_window: np.ndarray
    first: np.ndarray
    events: dict[str, np.ndarray]  # whether the step starts with each


def cut_steps(model: Model, series: Series, continuous: bool = False) -> Steps:
    """The steps of a series. With `continuous`, or for an exact simulator, one ends only where something changes."""
    assert model.dt is not None
    openings = _window_openings(model, series)
    bounds = np.unique(np.concatenate([[series.t0], series.times, openings]))
    exact = continuous or model.kind == "ode" or model.is_static or model.simulator == "gillespie"
    if exact:
        bounds = with_knots(model, series, bounds)
    lengths = np.diff(bounds)
    if exact:
        counts, sizes = np.ones(len(lengths)), np.full(len(lengths), model.dt)
    else:
        counts = np.ceil(lengths / model.dt / (1 + SLACK))
        whole = divides(model.dt, bounds) & (model.kind == "step")
        counts = np.where(whole, np.rint(lengths / model.dt), counts)
        sizes = np.where(whole, model.dt, lengths / counts)
    remedy = "Use a larger `dt`, or check t0 and the unit of time."
    limits.refuse_above(limits.SUB_STEPS, counts.sum(), "the number of sub-steps", remedy, series.place(0))

    offsets = np.concatenate([[0], np.cumsum(counts.astype(np.int64))])
    gap = np.repeat(np.arange(len(counts)), np.diff(offsets))
    within = np.arange(len(gap)) - offsets[gap]
    starts = bounds[gap] + within * (lengths / counts)[gap]
    dt, opens_window = sizes[gap], np.isin(bounds[gap], openings) & (within == 0)

    first = np.concatenate([[0], offsets[np.searchsorted(bounds, series.times)]]).astype(np.int64)
    steps = Steps(starts, np.append(starts[1:], bounds[-1])[: len(starts)], dt, opens_window, first, {})

    if model.events:
        slack = tolerance(series.times, model.dt) if model.kind == "step" else (1e-9 if exact else HAIR) * model.dt
        times = {event.name: _snapped(event_times(event, series), starts, slack) for event in model.events}
        steps = _split(steps, np.concatenate(list(times.values())), resize=not exact)
        steps = steps._replace(events={name: np.isin(steps.starts, own) for name, own in times.items()})
    if model.divisible and not exact and len(starts) and (forcing := forcing_of(model)):
        pulses = Pulses(model, series, forcing, with_knots(model, series, bounds))
        steps = _stopping_at(steps, pulses.stops(steps.starts), HAIR * model.dt)
    return steps


def _split(steps: Steps, stops: np.ndarray, resize: bool = True) -> Steps:
    """The steps, with one starting at each of the stops. With `resize`, the parts of a step share its dt."""
    starts = np.union1d(steps.starts, stops)
    ends = np.append(starts[1:], steps.ends[-1:])
    parent = np.searchsorted(steps.starts, starts, side="right") - 1
    is_first_part = starts == steps.starts[parent]
    is_whole = np.bincount(parent)[parent] == 1
    return Steps(
        starts=starts,
        ends=ends,
        dt=np.where(is_whole | (not resize), steps.dt[parent], ends - starts),
        opens_window=steps.opens_window[parent] & is_first_part,
        first=np.searchsorted(parent, steps.first).astype(np.int64),
        events={name: acts[parent] & is_first_part for name, acts in steps.events.items()},
    )


def _stopping_at(steps: Steps, stops: np.ndarray, hair: float) -> Steps:
    """As `_split`. But a stop a hair after a step's start, as the switch of `t > 41` is, moves that start instead."""
    stops = stops[(stops > steps.starts[0]) & (stops < steps.ends[-1])]
    step = np.searchsorted(steps.starts, stops, side="right") - 1
    at_start, at_end = stops - steps.starts[step] < hair, steps.ends[step] - stops < hair
    moved = steps.starts.copy()
    np.maximum.at(moved, step[at_start], stops[at_start])
    return _split(steps._replace(starts=moved), stops[~at_start & ~at_end])


def with_knots(model: Model, series: Series, bounds: np.ndarray) -> np.ndarray:
    """`bounds`, and the times between its ends at which the process's covariates have values."""
    for name in names_in(model.process).intersection(model.covariates):
        knots = series.covariates[name].times
        bounds = np.union1d(bounds, knots[(knots > bounds[0]) & (knots < bounds[-1])])
    return bounds


def event_times(event: Event, series: Series) -> np.ndarray:
    """When an event acts, from t0 to before the last row. A time that a row's rounded time stands for is that row's."""
    rows, times = np.unique([series.t0, *series.times]), np.array(event.times)
    unit = rounding_unit(series.times)
    rounded = unit <= tolerance(series.times, series.spacing) and unit < 1
    slack = unit / 2 * rounded + 1e-9 * series.spacing
    if event.every is not None:
        last = rows[-1] if event.until is None else min(event.until, rows[-1])
        skipped = np.maximum(np.floor((rows[0] - times) / event.every), 0)
        final = np.floor((last + slack - times) / event.every)
        what, remedy = f"the number of times of the event '{event.name}'", "Use a longer `every`."
        limits.refuse_above(limits.SUB_STEPS, np.maximum(final - skipped, 0).sum(), what, remedy)
        repeats = zip(times, skipped, final, strict=True)
        times = np.concatenate([np.empty(0), *(time + event.every * np.arange(a, b + 1) for time, a, b in repeats)])
    times = np.unique(_snapped(times, rows, slack))
    return times[(times >= rows[0]) & (times < rows[-1])]


def _snapped(times: np.ndarray, points: np.ndarray, slack: float) -> np.ndarray:
    """Each time, or the nearest of the sorted points if that is within the slack."""
    if not len(points):
        return times
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


def row_values(model: Model, series: Series) -> dict[str, np.ndarray]:
    """The time, dt and covariates as each row's observation sees them. Replicate rows keep their own covariates."""
    values = {"t": series.times, "dt": np.full(len(series), model.dt)}
    for name in model.covariates:
        covariate = series.covariates[name]
        values[name] = covariate.at(series.times)
        if covariate.by_row is not None:
            values[name] = np.where(np.isnan(covariate.by_row), values[name], covariate.by_row)
    return values


def _window_openings(model: Model, series: Series) -> np.ndarray:
    """The times at which the counts of flows start again from zero."""
    if not model.counted:
        return np.empty(0)
    times = np.unique(series.times)
    window = series.window or series.spacing
    slack = tolerance(times, window)
    if series.window is not None and (np.diff(times) < window - slack).any():
        times = np.unique(series.times[series.observed]) if series.observed.any() else times
        if (overlap := np.flatnonzero(np.diff(times) < window - slack)).size:
            row = int(np.searchsorted(series.times, times[overlap[0] + 1]))
            cause = f"the window of {window:g} before {series.describe(row)} reaches past the previous row"
            remedy = (
                "Windows cannot overlap. If each count covers only the time since the row before, shorten "
                "data.window. If they are rolling sums, keep one row a window with data.where."
            )
            raise InputError(cause, remedy, series.place(row))
    previous = np.concatenate([[series.t0], times[:-1]])
    openings = np.where(times - window > previous + slack, times - window, previous)
    if series.window is not None:
        return openings
    if times[0] - series.t0 <= series.longest_window + slack:
        openings[0] = series.t0
    skipped = series.regular & (times - previous > 1.5 * window)
    return np.concatenate([openings[:1], np.where(skipped, openings, previous)[1:]])
