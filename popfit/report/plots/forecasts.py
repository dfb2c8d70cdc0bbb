"""Plots of what is to come: forecasts after the history, scenarios beside their baseline, and risks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from popfit.model.scenarios import BASELINE
from popfit.report.description import Description
from popfit.report.plots.canvas import by_group, observations, places, time_axis
from popfit.report.plots.course import Course, matching
from popfit.report.plots.labels import label, observable_label, quantity_label
from popfit.report.plots.style import CYCLE, GREY, RED, TINTS, StyledFigure
from popfit.results import Result
from popfit.spec.declaration import base_of

_BANDS = (("lower", "upper", "95%"), ("q10", "q90", "80%"), ("q25", "q75", "50%"))
_DASHES = ("-", "--", ":", "-.")
_QUANTILES = ["lower", "q10", "q25", "median", "q75", "q90", "upper"]
MOST_BANDS = 4  # past so many cases, their bands would hide one another


def _cases(part: pd.DataFrame) -> Iterator[tuple[str, str, str, pd.DataFrame]]:
    """Each case's name in the legend, colour, dashes and rows. A case looks the same in every plot."""
    names = list(dict.fromkeys([BASELINE, *part["scenario"]]))
    for name, own in part.groupby("scenario", sort=False):
        turn, colour = divmod(names.index(name), len(CYCLE))
        yield label(name, 40).lstrip("_"), CYCLE[colour], _DASHES[turn % len(_DASHES)], own


def _draw_cases(ax: Axes, result: Result, description: Description, part: pd.DataFrame, name: str, kind: str) -> Course:
    """Each case's median in its 95% band."""
    for case, colour, dashes, own in _cases(part):
        course = Course(ax, result, description, own, name, kind)
        if "lower" in own and part["scenario"].nunique() <= MOST_BANDS:
            course.band("lower", "upper", "_nolegend_", colour, 0.1)
            for end in ("lower", "upper"):
                course.line(end, None, colour, dashes, linewidth=0.4)
        course.line("median", case, colour, dashes, linewidth=2.4 if case == BASELINE else 1.3)
    return course


def _draw_history(ax: Axes, result: Result, description: Description, past: pd.DataFrame) -> None:
    name, kind = past[["quantity", "kind"]].iloc[0]
    if kind == "state":
        course = Course(ax, result, description, past, name, kind)
        course.band("lower", "upper", "_nolegend_", GREY, 0.25)
        course.line("mean", "smoothed state, 95% interval", GREY)
        course.data()
    else:
        observations(ax, time_axis(ax, description, past), past)
    ax.axvline(places(past)[-1], color=GREY, linewidth=0.6, linestyle=":")


def _join(ax: Axes, result: Result, description: Description, past: pd.DataFrame, part: pd.DataFrame) -> None:
    """A dotted line from a state's last smoothed value to each case's first median."""
    last = past.iloc[-1]
    start = {key: last[key] for key in ("time", "date") if key in past} | {"median": last["mean"]}
    for _, first in part[part["time"] == part["time"].min()].groupby(level=0):
        rows = pd.concat([first.assign(**start), first])
        Course(ax, result, description, rows, past["quantity"].iloc[0], "state").line("median", None, GREY, ":")


def _draw_thresholds(course: Course, shift: float) -> None:
    """Each threshold of the quantity or its expected value. A state also has those of observables that measure it."""
    if (risk := course.result.tables.get("risk")) is None:
        return
    rescalings: dict[str, Callable[[float], Any]] = {course.name: course.shown}
    for rows in course.measured() if course.kind == "state" else ():
        if (line := _straight_line(*rows[["observed", "value"]].to_numpy(dtype=float).T)) is not None:
            rescalings[rows["observable"].iloc[0]] = line
    every = risk[["quantity", "direction", "threshold"]].drop_duplicates().to_numpy()
    events = [(name.removeprefix("expected_"), way, threshold) for name, way, threshold in every]
    styles = list(dict.fromkeys((base_of(name), way, threshold) for name, way, threshold in events))
    for name, way, threshold in dict.fromkeys(events):
        if name in rescalings:
            dashes = _DASHES[1 + styles.index((base_of(name), way, threshold)) % 3]
            column = course.description.columns.get(base_of(name), base_of(name))
            event = f"threshold: {label(column, 30)} {way} {threshold:g}"
            height = shift + float(rescalings[name](threshold))
            course.ax.axhline(height, color=RED, linestyle=dashes, linewidth=1, label=event)


def _straight_line(x: np.ndarray, y: np.ndarray) -> Callable[[float], Any] | None:
    """The line through these points, if they lie on one."""
    if np.array_equal(x, y):
        return float
    if not np.ptp(x) > 0:
        return None
    line = np.polynomial.Polynomial.fit(x, y, 1)
    return line if np.allclose(line(x), y, rtol=1e-6, atol=1e-9 * np.ptp(y)) else None


def forecast(result: Result, description: Description) -> StyledFigure:
    """The history, and then the forecast's median with its 50%, 80% and 95% intervals; or each scenario's, with its 95%
    interval. A running total goes on from that of the data, where the table's begins at 0."""
    figure, groups = by_group(result.tables["forecast"], "kind", "quantity")
    for ax, part in groups:
        name, kind = part[["quantity", "kind"]].iloc[0]
        past, so_far = matching(result, "history", part, quantity=name, kind=kind), 0.0
        if len(past):
            _draw_history(ax, result, description, past)
            if kind == "state":
                _join(ax, result, description, past, part)
            elif kind == "total":
                so_far = past["observed"].iloc[-1]
                part = part.assign(**{column: part[column] + so_far for column in _QUANTILES})
        drawn_as = "expected" if kind == "observation" else kind
        if "scenario" in part:
            course = _draw_cases(ax, result, description, part, name, drawn_as)
        else:
            course = Course(ax, result, description, part, name, drawn_as)
            for (lower, upper, share), tint in zip(_BANDS, TINTS, strict=True):
                course.band(lower, upper, share, tint, 1)
            course.line("median", "median")
        _draw_thresholds(course, so_far)
        course.finish()
        if kind == "total":
            ax.set_ylabel(_total_label(description, course.called))
    return figure


def _total_label(description: Description, name: str) -> str:
    return f"running total of {observable_label(description, name.removeprefix('total_'))}"


def differences(result: Result, description: Description) -> StyledFigure:
    """Each scenario less the baseline, over pairs of simulations: the median and the 95% interval."""
    figure, groups = by_group(result.tables["differences"], "kind", "quantity")
    for ax, part in groups:
        name, kind = part[["quantity", "kind"]].iloc[0]
        ax.axhline(0, color=GREY, linewidth=0.6)
        course = _draw_cases(ax, result, description, part, name, "difference")
        what = {"state": quantity_label(description, course.called), "total": _total_label(description, course.called)}
        ax.set_ylabel(f"change in {what.get(kind, course.label)}")
    return figure


def simulated_scenarios(result: Result, description: Description) -> StyledFigure:
    """Each scenario's median and 95% of its simulations or, if they are few, the first. The data are beside them."""
    table = result.tables["simulated"]
    figure, groups = by_group(table if "median" in table else table.assign(median=table["simulation_1"]), "observable")
    for ax, part in groups:
        course = _draw_cases(ax, result, description, part, part["observable"].iloc[0], "expected")
        data = part[part["scenario"] == BASELINE]
        observations(ax, places(data), data)
        course.finish()
    return figure


def risk(result: Result, description: Description) -> StyledFigure:
    """The probability of having crossed each threshold by each time."""
    table, keys = result.tables["risk"], ["quantity", "direction", "threshold"]
    table = table.assign(
        event=[f"{label(name, 40).lstrip('_')} {way} {x:g}" for name, way, x in table[keys].to_numpy()]
    )
    apart = "scenario" in table or table["event"].nunique() > len(CYCLE)
    figure, groups = by_group(table, *(["event"] if apart else []))
    for ax, part in groups:
        if "scenario" in part:
            lines = list(_cases(part))
        else:
            events = zip(part.groupby("event", sort=False), CYCLE, strict=False)
            lines = [("_nolegend_" if apart else str(event), colour, "-", own) for (event, own), colour in events]
        for name, colour, dashes, own in lines:
            x, marker = time_axis(ax, description, own), "." * (len(own) <= 60)
            ax.plot(x, own["probability"], marker + dashes, color=colour, label=name, clip_on=False)
        if apart:
            ax.set_title(": ".join(filter(None, [ax.get_title("left"), part["event"].iloc[0]])))
        ax.set(ylabel="probability", ylim=(-0.02, 1.02))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure
