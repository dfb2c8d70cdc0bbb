"""The plots of the hidden states: their decodings, and paths drawn from their posterior."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from popfit.report.description import Description
from popfit.report.plots.canvas import (
    LABELS,
    add_title,
    by_group,
    grid,
    groups_of,
    has_width,
    panel,
    places,
    time_axis,
)
from popfit.report.plots.course import Course, on_own_years, on_scale
from popfit.report.plots.style import BLUE, GREEN, ORANGE, TINTS, StyledFigure
from popfit.results import Result

MOST_COMPARED = 3  # panels that each get a strip of the other decodings
ALIKE = 0.05  # of a strip's height: lines that are nowhere further apart are drawn as one
INVISIBLE = 0.003  # of the height of the state's own panel: so are those that it could not tell apart
_DECODINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "filtered_mean": ("filtered mean", {"color": ORANGE, "linewidth": 1}),
    "viterbi": ("Viterbi path", {"color": "black", "linestyle": "--", "linewidth": 0.8}),
    "local": ("local decoding", {"color": GREEN, "linestyle": "", "marker": ".", "markersize": 3.5}),
}


def smoothed_bands(course: Course, prefix: str) -> bool:
    """Draws the 95% limits, and says whether the estimates alone fix the path, as they do a skeleton."""
    lower, upper = f"{prefix}_lower", f"{prefix}_upper"
    if course.result.interval == "posterior":
        course.band(lower, upper, "95% credible interval", TINTS[1], 1)
    else:
        if "overall_lower" in course.part and course.result.free:
            course.band("overall_lower", "overall_upper", "95% interval, parameters uncertain", TINTS[0], 1)
        course.band(lower, upper, "95% interval, parameters as estimated", TINTS[1], 1)
    return not has_width(course.part[lower], course.part[upper])


class _Comparison(NamedTuple):
    """A state's other decodings, less its smoothed mean.

    `lines` has those that can be told apart, and `names` the decodings that each stands for. The key of the smoothed
    mean itself is in `names` alone.
    """

    lines: dict[str, np.ndarray]
    names: dict[str, list[str]]
    in_percent: bool


def _compared(part: pd.DataFrame, scale: str | None) -> _Comparison:
    """The differences are in percent of a positive state, unless its lowest values would then swamp the rest."""
    columns = ["smoothed_mean", *(column for column in _DECODINGS if column in part and part[column].notna().any())]
    shown = on_scale(scale, part[columns]).T
    lower, upper = on_scale(scale, part[["smoothed_lower", "smoothed_upper"]]).T
    differences = shown - shown[0]
    in_percent = bool((lower > 0).all()) and not (np.abs(differences) > shown[0]).any()
    drawn = 100 * differences / shown[0] if in_percent else differences

    def alike(one: int, other: int) -> bool:
        apart_in_panel = np.abs(shown[one] - shown[other]) > INVISIBLE * _range(np.append(lower, upper))
        apart_in_strip = np.abs(drawn[one] - drawn[other]) > ALIKE * _range(drawn)
        return not (apart_in_panel.any() and apart_in_strip.any())

    names = {"smoothed_mean": ["smoothed mean"]}
    for k, column in enumerate(columns[1:], 1):
        twin = next((kept for kept in names if alike(k, columns.index(kept))), column)
        names.setdefault(twin, []).append(_DECODINGS[column][0])
    return _Comparison({column: drawn[columns.index(column)] for column in list(names)[1:]}, names, in_percent)


def _range(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0


def decoding(result: Result, description: Description) -> StyledFigure:
    """The hidden states given all the data (smoothed), with the observations that measure them. A state that is a log
    or a logit is transformed back. A strip beneath a state shows any decodings that differ from its smoothed mean:
    filtered (given the data so far), the likeliest path (Viterbi), and each time's likeliest value (local)."""
    table = result.tables["states"]
    groups = groups_of(table, "state")
    if LABELS in table or groups.ngroups > MOST_COMPARED or table["time"].nunique() == 1:
        figure, shown = by_group(table, "state")
        for ax, part in shown:
            _draw_smoothed(ax, result, description, on_own_years(result, part), ["smoothed mean"])
        return figure
    parts = [on_own_years(result, part) for _, part in groups]
    comparisons = [_compared(part, description.scales.get(part["state"].iloc[0])) for part in parts]
    heights = [2.6 if len(parts) == 1 else 1.5, 1.0]
    figure, cells = grid([height for each in comparisons for height in heights[: 1 + bool(each.lines)]], [1])
    axes = (panel(figure, cell) for cell in cells)
    for part, comparison in zip(parts, comparisons, strict=True):
        add_title(ax := next(axes), part)
        alike = all(each.names["smoothed_mean"] == comparison.names["smoothed_mean"] for each in comparisons)
        _draw_smoothed(ax, result, description, part, comparison.names["smoothed_mean"][: None if alike else 1])
        if comparison.lines:
            _draw_strip(next(axes), description, part, comparison)
    return figure


def _draw_smoothed(ax: Axes, result: Result, description: Description, part: pd.DataFrame, names: list[str]) -> None:
    course = Course(ax, result, description, part, part["state"].iloc[0], "state")
    certain = smoothed_bands(course, "smoothed")
    course.line("smoothed_mean", "trajectory" if certain else " ≈ ".join(names), zorder=3)
    course.data()
    course.finish()


def _draw_strip(ax: Axes, description: Description, part: pd.DataFrame, comparison: _Comparison) -> None:
    x = time_axis(ax, description, part)
    ax.axhline(0, color=BLUE, linewidth=0.8)
    for column, line in comparison.lines.items():
        style, name = _DECODINGS[column][1], " ≈ ".join(comparison.names[column])
        ax.plot(x, line, label=name, **style)
    ax.set_ylabel("difference from smoothed" + " (%)" * comparison.in_percent)


def paths(result: Result, description: Description) -> StyledFigure:
    """Paths of the states drawn from the posterior, with the observations that measure them."""
    table = result.tables["paths"]
    last = "date" if "date" in table and table["date"].dtype.kind == "M" else "time"
    own = list(table.columns[: table.columns.get_loc(last) + 1])
    figure, groups = by_group(table.melt(own, var_name="@state", value_name="@value"), "@state")
    for ax, part in groups:
        course = Course(ax, result, description, part, part["@state"].iloc[0], "state")
        lines = [
            np.column_stack([places(path), course.shown(path["@value"])]) for _, path in part.groupby(["chain", "draw"])
        ]
        ax.add_collection(LineCollection(lines, color=BLUE, alpha=0.15, linewidth=0.6))
        ax.plot([], [], color=BLUE, linewidth=0.6, label="posterior paths")
        ax.autoscale_view()
        course.data()
        course.finish()
    return figure
