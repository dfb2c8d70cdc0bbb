"""Tables that plots draw beside the states: the data on each state's scale, and an ODE's path between the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from popfit.analysis.scenarios import Case
from popfit.engines.interface import EngineName
from popfit.engines.system import build_system
from popfit.engines.timeline import build_timeline
from popfit.errors import PopfitError
from popfit.filters.trajectory.skeleton import Skeleton
from popfit.methods.tables import row_columns, stacked
from popfit.model.distributions import without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.links import OBSERVED, measurements
from popfit.spec.problem import Problem, Series

CURVE_POINTS = 160  # along a wide panel. With as many rows, straight lines between them look like the curve
FEWEST_CURVE_POINTS = 80  # along one of many small panels
MOST_SERIES, MOST_STATES = 48, 200  # that get curves. Plots show no more, and each costs a solution of the ODE


def measured_tables(problem: Problem, values: np.ndarray) -> dict[str, pd.DataFrame]:
    """`measured`, if any observable measures a state: each observation, and its `value` on that state's scale."""
    model, parts = problem.model, []
    links = [(link, Evaluator([link.value])) for link in measurements(model)]
    for series in problem.series if links else ():
        timeline, rows = build_timeline(model, series), row_columns(problem, series)
        known = problem.inputs(values, series) | timeline.named(timeline.rows)
        for link, rescale in links:
            observed = series.y[:, list(model.observe).index(link.observable)]
            (value,) = rescale(known | {OBSERVED: observed})
            columns = {"state": link.state, "observable": link.observable, "observed": observed, "value": value}
            parts.append(rows | columns)
    if not parts:
        return {}
    table = stacked(parts)
    finite = np.isfinite(table["value"].to_numpy())
    return {"measured": table if finite.all() else table[finite].reset_index(drop=True)}


def curve_tables(problem: Problem, values: np.ndarray, engine: EngineName) -> dict[str, pd.DataFrame]:
    """`curves`, for a problem's own rows."""
    parts = [part for series in problem.series for part in curves(Case(None, problem, series), values, engine=engine)]
    return {"curves": pd.concat(parts, ignore_index=True)} if parts else {}


def curves(
    case: Case, values: np.ndarray, since: float = -np.inf, engine: EngineName = "numpy"
) -> Iterator[pd.DataFrame]:
    """Each state and expected observation at many more times, if the skeleton is an ODE and the rows are few.

    A count is that of the reporting window which ends at each time, so that its curve passes through the rows' own.
    """
    points = max(CURVE_POINTS // len(case.problem.series), FEWEST_CURVE_POINTS)
    model, series = replace(case.problem.model, censored=()), case.series
    rows = np.unique(series.times[series.times >= since])
    if model.kind not in ("flows", "ode") or not 1 < len(rows) < points:
        return
    if len(model.tracked) > MOST_STATES or series.name not in [one.name for one in case.problem.series[:MOST_SERIES]]:
        return
    if build_system(model.skeleton(), series.spacing).maps:  # its path depends on where the steps end
        return
    window = series.window or series.spacing
    all_rows = np.unique(series.times)
    windows = np.full(len(all_rows), window)
    if series.window is None and not series.regular:
        windows[1:] = np.diff(all_rows)
    opening = max(series.t0, rows[0] - np.interp(rows[0], all_rows, windows))
    fine = _at_times(series, _subdivided(np.unique([opening, *rows]), (rows[-1] - rows[0]) / points))
    inputs = case.problem.inputs(values, series)
    try:
        skeleton = Skeleton(model, fine, engine)
        paths = {name: path[0] for name, path in skeleton.paths(inputs, 1).items()}
    except PopfitError:
        return
    openings = fine.times - np.interp(fine.times, all_rows, windows)
    for name in model.counted:
        total = np.cumsum(paths[name])
        paths[name] = total - np.interp(openings, fine.times, total)
    names = [*((name, "state") for name in model.reported), *((name, "expected") for name in model.observe)]
    roots = [*model.reported.values(), *map(without_noise, model.observe.values())]
    shown = fine.times >= rows[0]
    columns = case.column | row_columns(case.problem, fine, shown)
    for (name, kind), path in zip(names, Evaluator(roots)(inputs | skeleton.rows | paths), strict=True):
        yield pd.DataFrame(columns | {"quantity": name, "kind": kind, "value": np.broadcast_to(path, len(fine))[shown]})


def _subdivided(times: np.ndarray, longest: float) -> np.ndarray:
    """The times, with each gap cut into equal parts no longer than `longest`."""
    parts = np.minimum(np.ceil(np.diff(times) / longest), CURVE_POINTS)
    places = np.append(0, np.cumsum(parts))
    return np.asarray(np.interp(np.arange(places[-1] + 1), places, times))


def _at_times(series: Series, times: np.ndarray) -> Series:
    """The series with empty rows at these times, each of which counts the flows since the one before."""
    covariates = {name: replace(covariate, by_row=None) for name, covariate in series.covariates.items()}
    emptied = replace(series.part(slice(0)), covariates=covariates, window=None, regular=False, given=0, ranges=None)
    return emptied.extended(times)
