"""From the chosen rows to Series: ordered, gaps put back, on the natural scale, with t0 and the model's step."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from popfit import limits
from popfit.errors import InputError, Place
from popfit.model.distributions import distribution_of
from popfit.model.expr import names_in
from popfit.model.model import Model
from popfit.spec.problem import Covariate, Series
from popfit.spec.reading.findings import Findings
from popfit.spec.reading.observations import Observations
from popfit.spec.reading.restarts import groups_of
from popfit.spec.reading.rows import Rows
from popfit.spec.reading.totals import differenced
from popfit.spec.reading.windows import EVEN_SHARE, FEW_GAPS
from popfit.spec.spacing import (
    SLACK,
    divides,
    finer_lattice,
    omitted_times,
    pooled_gaps,
    spacing_share,
    tolerance,
    usual_spacing,
)

EULER_STEPS = 20  # to one spacing of the data, where the model gives no dt


def split_series(
    found: Observations, model: Model, window: float | str | None, place: Place, findings: Findings
) -> tuple[Model, list[Series]]:
    """The series, and the model with its `dt` settled. `place` is that of t0."""
    groups = {found.rows.labels[group[0]]: group for group in groups_of(found.rows.labels)}
    if np.abs(found.rows.times).max() > 1e15 or not math.isfinite(found.t0 or 0.0):
        raise InputError("the times are too large to tell apart", "Use a longer unit of time.", place)
    all_times = [found.rows.times[members] for members in groups.values()]
    usual, regular = usual_spacing(all_times)
    if model.kind == "step" and not regular and (finer := finer_lattice(all_times)):
        usual, regular = finer, True
    if model.counted and usual and not isinstance(window, float):
        # Whole days are all multiples of one day, which does not make that the usual spacing.
        alike, gaps = spacing_share(all_times, usual)
        uneven = gaps >= FEW_GAPS and (alike == 1 or (found.layout.cumulative and alike < EVEN_SHARE * gaps))
        if window is not None or uneven:
            usual, regular = float(np.median(pooled_gaps(all_times))), False
    spacing = usual or (model.dt if model.kind == "step" else None) or 1.0
    own_dt = model.dt is not None
    model = replace(model, dt=model.dt or (spacing / EULER_STEPS if model.kind == "flows" else spacing))

    made, held = [], found.rows.observed
    for label in sorted(groups, key=str):
        with findings.unless_empty(label, not held[groups[label]].any() and bool(held.any())):
            series = _one_series(found, label, groups[label], model, spacing, regular)
            if window == "reported" and model.counted:
                series = _reports_only(series, model)
            series = _started(
                replace(series, window=window if isinstance(window, float) else None), model, found.t0, place
            )
            series = _as_observed(series, model, found, findings)
            if model.kind == "step" and (model.lags or not (own_dt and "dt" in names_in(model.process))):
                _check_reachable(series, model, place)
            made.append(series)
    return model, made


def _in_time_order(found: Rows, rows: np.ndarray) -> np.ndarray:
    """Replicates are sorted, so that the file's order changes nothing. Then they are shuffled, always alike: in sorted
    order each would foretell the next, and bias whatever is found row by row."""
    ranges = () if found.ranges is None else found.ranges[rows].reshape(len(rows), -1).T
    rows = rows[np.lexsort((*ranges, *found.values[rows].T, found.times[rows]))]
    return np.asarray(rows[np.lexsort((np.random.RandomState(0).random(len(rows)), found.times[rows]))])


def _one_series(
    observations: Observations, label: str | None, rows: np.ndarray, model: Model, spacing: float, regular: bool
) -> Series:
    found = observations.rows
    rows = _in_time_order(found, rows)
    fill, most = regular and model.kind != "static", limits.DATA_ROWS * len(rows) // len(found.times)
    omitted = omitted_times(found.times[rows], spacing, most) if fill else np.empty(0)
    order = np.argsort(np.concatenate([found.times[rows], omitted]), kind="stable")

    def arranged(column: np.ndarray, filler: object) -> np.ndarray:
        blank = np.full((len(omitted), *column.shape[1:]), filler, dtype=column.dtype)
        return np.concatenate([column[rows], blank])[order]

    times = np.concatenate([found.times[rows], omitted])[order]
    series = Series(
        name=label,
        t0=float(times[0]),
        times=times,
        y=arranged(found.values, np.nan),
        spacing=spacing,
        regular=regular,
        file=observations.file,
        lines=arranged(found.lines, 0),
        jacobian=np.zeros(len(times)),
        carried={name: arranged(column, "") for name, column in found.carried.items()},
        ranges=None if found.ranges is None or np.isnan(found.ranges[rows]).all() else arranged(found.ranges, np.nan),
    )
    own = {
        name: _own_covariate(name, arranged(column, np.nan), series, model) for name, column in found.columns.items()
    }
    return replace(series, covariates=own)


def _reports_only(series: Series, model: Model) -> Series:
    """Without the empty rows among the reports, so that each count covers the time since the last one."""
    reported = series.held[:, np.isin(list(model.observe), model.incidences)]
    if not reported.any():
        return series
    rows = np.flatnonzero(reported.any(axis=1))
    inside = (np.arange(len(series)) > rows[0]) & (np.arange(len(series)) < rows[-1])
    if (partial := inside & series.observed & ~reported.all(axis=1)).any():
        cause = "this row holds some observables and not others, so the time since the last report differs among them"
        remedy = "`window: reported` needs them on the same rows: add the counts up to common times."
        raise InputError(cause, remedy, series.place(int(np.argmax(partial))))
    return series.part(~inside | series.observed)


def _as_observed(series: Series, model: Model, found: Observations, findings: Findings) -> Series:
    """From the numbers in the file to the values of the observables."""
    written, logged = series.y, found.layout.logged
    if logged:
        series = _from_logs(series)
    series = _whole_counts(series, model, 1e-4 if logged else 1e-12)
    if series.ranges is not None:
        series = _with_settled_ranges(series, model, found.layout.cumulative, findings)
    if found.layout.cumulative:
        times = series.times
        series = differenced(series, model, found.cut_short, found.t0 is not None, findings)
        written = written[np.isin(times, series.times)]
    if not logged:
        return series
    return replace(series, jacobian=np.where(np.isnan(series.y) | _discrete(model), 0.0, written).sum(axis=1))


def _own_covariate(name: str, values: np.ndarray, series: Series, model: Model) -> Covariate:
    known = ~np.isnan(values)
    seen = np.array([name in e.names for e in model.observe.values()])
    lacking = ~known & series.held[:, seen].any(axis=1)
    if not known.any() or (lacking.any() and name not in names_in(model.process)):
        cause = f"the column '{name}', which the model uses, is empty here"
        raise InputError(
            cause, "Fill it in, or empty the row's observation too.", series.place(int(np.argmax(lacking)))
        )
    times, index = np.unique(series.times[known], return_inverse=True)
    return Covariate(times, np.bincount(index, values[known]) / np.bincount(index), by_row=values)


def _discrete(model: Model) -> np.ndarray:
    return np.array([e.random and distribution_of(e).discrete for e in model.observe.values()])


def _from_logs(series: Series) -> Series:
    if (huge := (np.abs(series.y) > 700).any(axis=1)).any():
        row = int(np.argmax(huge))
        remedy = "If it marks a missing value, list it under data.missing. If no cell is a log, remove `scale: log`."
        raise InputError("this value is too large to be a logarithm", remedy, series.place(row))
    with np.errstate(over="ignore"):
        ranges = (
            None if series.ranges is None else np.where(np.isinf(series.ranges), series.ranges, np.exp(series.ranges))
        )
    return replace(series, y=np.exp(series.y), ranges=ranges)


def _whole_counts(series: Series, model: Model, slack: float) -> Series:
    near = np.abs(series.y - np.rint(series.y)) <= slack * np.abs(series.y)
    return replace(series, y=np.where(near & _discrete(model), np.rint(series.y), series.y))


def _with_settled_ranges(series: Series, model: Model, cumulative: bool, findings: Findings) -> Series:
    """With the range of a count narrowed to the whole numbers in it."""
    assert series.ranges is not None
    lower, upper, discrete = series.ranges[..., 0], series.ranges[..., 1], _discrete(model)
    censored = ~np.isnan(lower)
    totals = np.isin(list(model.observe), model.incidences or list(model.observe))
    if cumulative and (in_totals := censored[:, totals].any(axis=1)).any():
        cause = "this running total is only a range, so the counts on its two sides are unknown"
        remedy = "Start after the last such row, with data.where. The next total is then the baseline."
        raise InputError(cause, remedy, series.place(int(np.argmax(in_totals))))
    lower, upper = np.where(discrete, np.ceil(lower), lower), np.where(discrete, np.floor(upper), upper)
    if (void := (lower > upper).any(axis=1)).any():
        raise InputError("this range holds no whole number", "Correct it.", series.place(int(np.argmax(void))))
    for k, name in enumerate(model.observe):
        tops = upper[np.isneginf(lower[:, k]) & (upper[:, k] > 0), k]
        y = series.y[:, k]
        if discrete[k] and tops.size and (y == 0).any() and not ((y > 0) & (y <= tops.min())).any():
            top = tops.min()
            found = f"{name} shows its zeros, so <{top + 1:g} probably means at least 1. It is read as 0 to {top:g}."
            step = f'Say which under `data`: `censored: {{"<{top + 1:g}": 1-{top:g}}}`, or 0-{top:g}.'
            findings.warn("range-above-zero", f"{found} {step}", series.name)
    return replace(series, ranges=np.stack([lower, upper], axis=-1))


def _first_window(series: Series, model: Model) -> float:
    """At uneven times, a first report is taken to cover as much as the next two, if those agree."""
    gaps = np.diff(np.unique(series.times))[:2]
    steady = model.counted and len(gaps) == 2 and abs(gaps[1] - gaps[0]) <= tolerance(series.times, series.spacing)
    return float(gaps[0]) if steady and abs(gaps[0] / series.spacing - 1) > 0.2 else series.spacing


def _started(series: Series, model: Model, t0: float | None, place: Place) -> Series:
    first = float(series.times[0])
    if model.flat:
        rows = slice(int(np.searchsorted(series.times, series.times[np.argmax(series.observed)])), None)
        series = series.part(rows)
        given = int(np.count_nonzero(series.times == series.times[0])) if series.observed.any() else 0
        return replace(series, t0=float(series.times[0]), given=given)
    if t0 is None and model.starts_at_first_row:
        return replace(series, t0=first)
    if t0 is None:
        window = series.window if model.counted else None
        t0 = first - (max(window or 0.0, series.spacing) if series.regular else window or _first_window(series, model))
        return replace(series, t0=0.0 if abs(t0) < 1e-9 * series.spacing else t0)
    if t0 > first + SLACK * series.spacing:
        cause = f"t0 is {t0:g}, after the first row's time of {first:g}"
        raise InputError(cause, "Make t0 earlier, or leave the early rows out with data.where.", place)
    return replace(series, t0=first if abs(first - t0) < SLACK * min(series.spacing, model.dt or 1.0) else t0)


def _check_reachable(series: Series, model: Model, place: Place) -> None:
    assert model.dt is not None
    reached = divides(model.dt, np.concatenate([[series.t0], series.times]))
    if reached.all():
        return
    row = int(np.argmin(reached))
    start = f"{series.times[row - 1]:.8g}" if row else f"t0 = {series.t0:.8g}"
    cause = f"steps of {model.dt:.8g} from {start} cannot reach time {series.times[row]:.8g}"
    remedy = f"Correct the time{'' if row else ' or t0'}, or set model.dt to a step that divides every gap."
    remedy += " Unless the equations use `dt`, every rate is then for that step."
    raise InputError(cause, remedy, series.place(row) if row or not series.lines[0] or place.line is None else place)
