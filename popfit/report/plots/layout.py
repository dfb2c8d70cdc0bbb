"""Places a figure's panels, labels and legend so that no text overlaps.

Matplotlib's own layouts draw every axis several times to measure it, which takes longer than the drawing that is kept.
Here the margins are sums of the widths of the texts, which the font gives. All lengths are in inches.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from popfit.report.plots.labels import fitted_to, height_of, width_of
from popfit.report.plots.style import SMALL_TEXT, TEXT, StyledFigure

EDGE = 0.06  # around the figure
GAP = 0.06  # between two texts
TICK = 5 / 72  # from an axis to its numbers
TIME_MARGIN = 0.025  # of the span of the times, at each end
BETWEEN_COLUMNS, BETWEEN_ROWS = 0.28, 0.12
LEGEND_HANDLE, LEGEND_LINE = 4.8 * SMALL_TEXT / 72, 1.55 * SMALL_TEXT / 72  # with the space around them


class _Cell(NamedTuple):
    ax: Axes
    row: int
    column: int


def arrange(figure: StyledFigure) -> None:
    """Sets the figure's height. Its grid's height ratios are the panels' heights, and its width stays."""
    if not figure.axes or (grid := figure.axes[0].get_gridspec()) is None:
        return
    specs: list[Any] = [ax.get_subplotspec() for ax in figure.axes]
    cells = [_Cell(ax, spec.rowspan[0], spec.colspan[0]) for ax, spec in zip(figure.axes, specs, strict=True)]
    _share_time(figure, cells)
    width, heights = figure.get_figwidth(), np.array(grid.get_height_ratios(), dtype=float)

    side = figure.get_supylabel() and fitted_to(figure.get_supylabel(), heights.sum(), TEXT, 3)
    lefts, rights = _side_margins(cells, heights, grid.ncols)
    lefts[0] += EDGE + (height_of(side, TEXT) + GAP if side else 0)
    shares = np.array(grid.get_width_ratios(), dtype=float)
    widths = (width - lefts.sum() - rights.sum()) * shares / shares.sum()
    xs = np.cumsum(lefts + widths + rights) - widths - rights

    note = fitted_to(". ".join(figure.left_out), width - 2 * EDGE, TEXT, 3)
    tops, bottoms = _end_margins(cells, widths, heights)
    tops[0] += height_of(note, TEXT) + GAP * bool(note)
    legend_height = _add_legend(figure)
    height = tops.sum() + heights.sum() + bottoms.sum() + legend_height + EDGE
    ys = height - np.cumsum(tops + heights + bottoms) + bottoms

    figure.set_figheight(height)
    for ax, row, column in cells:
        ax.set_position((xs[column] / width, ys[row] / height, widths[column] / width, heights[row] / height))
        label_x = ax.yaxis.label.get_position()[0]  # so far in inches from the panel
        ax.yaxis.set_label_coords(_on_right(ax) + label_x / widths[column], 0.5)
    if side:
        figure.supylabel(side, x=EDGE / width, y=(ys[0] + heights[0] + ys[-1]) / 2 / height, size=TEXT, ma="center")
    if note:
        figure.suptitle(note, x=EDGE / width, y=1 - EDGE / height, size=TEXT, ha="left", style="italic")


def _share_time(figure: StyledFigure, cells: list[_Cell]) -> None:
    """Gives the panels of one series one time axis, which is written only under the lowest of a column."""
    by_series = defaultdict(list)
    for ax, series in figure.timed.items():
        by_series[series].append(ax)
    for axes in by_series.values():
        times = np.array([ax.dataLim.intervalx for ax in axes])
        times = times[np.isfinite(times)]
        for ax in axes if times.size else ():
            margin = TIME_MARGIN * np.ptp(times) or 1.5  # a single time stands between its neighbours
            ax.set_xlim(times.min() - margin, times.max() + margin)
    places = {(row, column): ax for ax, row, column in cells if ax in figure.timed}
    for (row, column), ax in sorted(places.items()):
        below = places.get((row + 1, column))
        if below is not None and below.get_xlabel() == ax.get_xlabel():
            ax.set_xlabel("")
            if figure.timed[below] == figure.timed[ax]:
                ax.xaxis.set_major_formatter(ticker.NullFormatter())


def _on_right(ax: Axes) -> bool:
    return ax.yaxis.get_label_position() == "right"


def _side_margins(cells: list[_Cell], heights: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The room to the left and to the right of each column, within which its labels line up."""
    numbers, words = np.zeros(columns), np.zeros(columns)
    for ax, row, column in cells:
        ticks = _spaced_ticks(ax.yaxis, heights[row])
        numbers[column] = max(numbers[column], TICK + max((width_of(text, SMALL_TEXT) for text in ticks), default=0))
        ax.set_ylabel(fitted_to(ax.get_ylabel(), heights[row] + BETWEEN_ROWS / 2, TEXT, 3))
        words[column] = max(words[column], height_of(ax.get_ylabel(), TEXT) + GAP * bool(ax.get_ylabel()))
    lefts, rights = numbers + words, np.full(columns, BETWEEN_COLUMNS)
    for ax, _, column in cells:
        ax.yaxis.label.set_x((numbers[column] + GAP) * (1 if _on_right(ax) else -1))
        if _on_right(ax):
            lefts[column], rights[column] = 0.0, numbers[column] + words[column] + EDGE
    return lefts, rights


def _end_margins(cells: list[_Cell], widths: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The room above and below each row."""
    tops, bottoms = np.full(len(heights), BETWEEN_ROWS), np.zeros(len(heights))
    for ax, row, column in cells:
        room = widths[column] + BETWEEN_COLUMNS / 2
        size = TEXT if room > 2.5 else SMALL_TEXT
        if title := fitted_to(ax.get_title("left"), room, size):
            ax.set_title(title, size=size)
            tops[row] = max(tops[row], height_of(title, size) + 2 * GAP)
        ticks = _spaced_ticks(ax.xaxis, widths[column])
        numbers = TICK + max((height_of(text, SMALL_TEXT) for text in ticks), default=0)
        ax.set_xlabel(fitted_to(ax.get_xlabel(), room, TEXT, 3))
        ax.xaxis.set_label_coords(0.5, -(numbers + GAP / 2) / heights[row])
        bottoms[row] = max(bottoms[row], numbers + height_of(ax.get_xlabel(), TEXT) + GAP * bool(ax.get_xlabel()))
    return tops, bottoms


def _spaced_ticks(axis: Axis, length: float) -> list[str]:
    """The texts along an axis of this length. Where they would touch, only every second or third is kept."""
    ticks, scale = np.asarray(axis.get_majorticklocs(), dtype=float), axis.get_transform()
    start, end = scale.transform(np.asarray(axis.get_view_interval()))
    places = length * (scale.transform(ticks) - start) / (end - start)
    visible = np.flatnonzero((places > -1e-6) & (places < length + 1e-6))

    def written(kept: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The texts of these ticks, and how far each reaches to either side."""
        texts = axis.get_major_formatter().format_ticks(ticks[kept].tolist()) if len(kept) else []
        is_across = axis is axis.axes.xaxis
        extents = [width_of(text, SMALL_TEXT) + GAP if is_across else SMALL_TEXT / 72 for text in texts]
        return texts, np.array(extents) / 2

    _, reach = written(visible)
    overhang = reach - np.minimum(places[visible], length - places[visible])
    within = visible[overhang <= (BETWEEN_COLUMNS + TICK + GAP) / 2]  # the others could touch the next panel's
    for stride in range(1, len(within) + 1):
        kept = within[int(np.argmin(np.abs(ticks[within]))) % stride :: stride]  # so that 0 stays
        texts, reach = written(kept)
        if (np.abs(np.diff(places[kept])) >= reach[1:] + reach[:-1]).all():
            if len(kept) < len(visible):
                axis.set_major_locator(ticker.FixedLocator(ticks[kept].tolist()))
            return texts
    return written(visible)[0]


def _add_legend(figure: StyledFigure) -> float:
    """One for all panels, below them, where it covers nothing. Returns its height."""
    entries = {name: handle for ax in figure.axes for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    if not entries:
        return 0.0
    widths = np.array([width_of(name, SMALL_TEXT) + LEGEND_HANDLE for name in entries])
    for rows in range(1, len(entries) + 1):
        columns = math.ceil(len(entries) / rows)
        if sum(column.max() for column in np.array_split(widths, columns)) <= figure.get_figwidth():
            break
    figure.legend(entries.values(), entries.keys(), loc="lower center", ncols=columns, borderaxespad=0.2)
    return rows * LEGEND_LINE + GAP
