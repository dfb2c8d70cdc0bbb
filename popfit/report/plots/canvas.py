"""What all plots share: a grid of panels, the time axis in the data's own names and dates, points and bands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from popfit.report.description import Description
from popfit.report.plots.labels import label
from popfit.report.plots.style import BLUE, PAGE_WIDTH, StyledFigure
from popfit.report.plots.ticks import calendar_dates, plain_numbers, whole_numbers

MOST_PANELS, MOST_MULTIPLES = 24, 48
LABELS = "@labels"  # a table with this column holds one quantity, for many labels or series
Panels = list[tuple[Axes, pd.DataFrame]]


def grid(heights: Sequence[float], widths: Sequence[float], width: float = PAGE_WIDTH) -> tuple[StyledFigure, Any]:
    """A figure, and its empty cells. `heights` are the panels' own, in inches, and `widths` are shares."""
    figure = StyledFigure((width, sum(heights)))
    return figure, figure.add_gridspec(len(heights), len(widths), height_ratios=heights, width_ratios=widths)


def panel(figure: StyledFigure, cell: Any) -> Axes:
    """Axes with as many ticks as suit their size."""
    ax, cells = figure.add_subplot(cell), cell.get_gridspec()
    height = cells.get_height_ratios()[cell.rowspan[0]]
    across = 10 if cells.ncols == 1 else 6 if cells.ncols < 4 else 4
    plain_numbers(ax, across, up=7 if height > 1.6 else 5 if height > 1 else 4)
    return ax


def panels(count: int, wide: bool = True, small: bool = False) -> tuple[StyledFigure, list[Axes]]:
    """Wide ones for series through time, or square ones, or `small` multiples. A title says if some are left out."""
    shown = min(count, MOST_MULTIPLES if small else MOST_PANELS)
    if wide and not small:
        columns = 1 if shown <= 4 else 2 if shown <= 12 else 3
        height, width = 2.6 if shown == 1 else 1.5, (PAGE_WIDTH, 9, 11)[columns - 1]
    else:
        columns = shown if shown <= 3 else 2 if shown == 4 else 3 if shown <= 9 else 4 if shown <= 28 else 6
        height = (1.7 if shown <= 4 else 1.0) if small else (2.6 if shown == 1 else 1.7)
        width = {1: PAGE_WIDTH if small else 4.5, 4: 9.6, 6: 12}.get(columns, PAGE_WIDTH)
    figure, cells = grid([height] * math.ceil(shown / columns), [1] * columns, width)
    if shown < count:
        figure.left_out.append(f"The first {shown} of {count} panels")
    return figure, [panel(figure, cells[k]) for k in range(shown)]


def groups_of(table: pd.DataFrame, *keys: str) -> Any:
    """The table grouped by series and by the keys."""
    present = [key for key in ("series", *keys) if key in table and pd.api.types.is_string_dtype(table[key])]
    return table.groupby(present or np.zeros(len(table)), sort=False)


def add_title(ax: Axes, part: pd.DataFrame) -> None:
    """The series and the labels that these rows are of."""
    names = [part[key].iloc[0] for key in ("series", LABELS) if key in part]
    ax.set_title(label(": ".join(name for name in names if isinstance(name, str) and name)))


def by_group(table: pd.DataFrame, *keys: str, wide: bool = True) -> tuple[StyledFigure, Panels]:
    """A panel for each series and each value of the keys."""
    groups = groups_of(table, *keys)
    figure, axes = panels(groups.ngroups, wide, small=LABELS in table)
    shown = [(ax, part) for ax, (_, part) in zip(axes, groups, strict=False)]
    for ax, part in shown:
        add_title(ax, part)
    return figure, shown


def has_dates(part: pd.DataFrame) -> bool:
    return "date" in part and part["date"].dtype.kind == "M"


def places(part: pd.DataFrame) -> np.ndarray:
    """The rows' places on a time axis."""
    return np.asarray(dates.date2num(part["date"].to_numpy()) if has_dates(part) else part["time"], dtype=float)


def time_axis(ax: Axes, description: Description, part: pd.DataFrame) -> np.ndarray:
    """Makes the axis that of these rows' series, and gives their places on it."""
    figure, cells = ax.figure, ax.get_gridspec()
    assert isinstance(figure, StyledFigure) and cells is not None
    if ax not in figure.timed:
        figure.timed[ax] = part["series"].iloc[0] if "series" in part else None
        ax.set_xlabel(label(description.time))
        if has_dates(part):
            calendar_dates(ax, 9 if cells.ncols == 1 else 6 if cells.ncols < 4 else 4)
        elif (part["time"] % 1 == 0).all():
            whole_numbers(ax)
    return places(part)


def data_points(
    ax: Axes, x: np.ndarray, y: Any, name: str = "data", marker: str = "o", colour: str = "black", hollow: bool = False
) -> None:
    """Smaller where they are many for the panel's width."""
    if np.isfinite(np.asarray(y, dtype=float)).any():
        cells = ax.get_gridspec()
        crowd = len(x) * (cells.ncols if cells else 1)
        size = 3.2 if crowd < 150 else 2.2 if crowd < 1000 else 1.3
        style: dict[str, Any] = {"markeredgewidth": 0.2 * size * hollow, "fillstyle": "none" if hollow else "full"}
        ax.plot(x, y, marker, color=colour, markersize=size, label=name, zorder=5, **style)


def observations(ax: Axes, x: np.ndarray, part: pd.DataFrame) -> None:
    """The data as points, and each end of a censored value's range as a triangle that points into it."""
    data_points(ax, x, part["observed"])
    for column, marker, name in (("observed_max", "v", "at most"), ("observed_min", "^", "at least")):
        if column in part and part[column].notna().any():
            ax.plot(x, part[column], marker, color="black", markerfacecolor="none", markersize=4, label=name, zorder=5)


def has_width(lower: Any, upper: Any) -> bool:
    return bool((np.asarray(upper) - np.asarray(lower) > 1e-9 * np.abs(upper)).any())


def band(ax: Axes, x: np.ndarray, lower: Any, upper: Any, name: str, colour: str = BLUE, alpha: float = 0.25) -> None:
    """Nothing is drawn for a band with no width, and a bar for one at a single time."""
    if has_width(lower, upper) and np.ptp(x) > 0:
        ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, label=name)
    elif has_width(lower, upper):
        ax.vlines(x, lower, upper, color=colour, alpha=alpha, linewidth=7, label=name, zorder=1)
