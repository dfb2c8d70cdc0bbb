"""Plots of the likelihood's shape, and of estimates and models side by side."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from popfit.report.bounds import bounds_reached
from popfit.report.description import Description
from popfit.report.plots.canvas import by_group, data_points, grid, panel
from popfit.report.plots.labels import label, quantity_label
from popfit.report.plots.style import BLUE, GREY, RED, StyledFigure
from popfit.report.plots.ticks import logarithmic, spans_decades
from popfit.results import Result

MOST_SERIES, MOST_QUANTITIES = 100, 10


def profile(result: Result, description: Description) -> StyledFigure:
    """Each profile, as the fall from the best log-likelihood, with the interval that it gives."""
    figure, groups = by_group(result.tables["profile"], "parameter", wide=False)
    for ax, part in groups:
        name = part["parameter"].iloc[0]
        found, details = (result.parameters | result.derived)[name], result.details["profile"][name]
        if "smoothed_drop" in part:
            data_points(ax, part["value"], -part["drop"], "searches")
            ax.plot(part["value"], -part["smoothed_drop"], color=BLUE, label="smoothed")
        else:
            ax.plot(part["value"], -part["drop"], ".-", color=BLUE, label="profile")
        ax.axhline(-details["cutoff"], color=GREY, linestyle="--", linewidth=0.8)
        for end, is_open in ((found.lower, details["open_below"]), (found.upper, details["open_above"])):
            if end is not None and not is_open:
                ax.axvline(end, color=RED, linewidth=0.8, label=f"{100 * result.details['level']:g}% interval")
        ax.set(
            xlabel=quantity_label(description, name),
            ylabel="change in log-likelihood",
            ylim=(-2.2 * details["cutoff"], max(-part["drop"].min(), 0) + 0.15 * details["cutoff"]),
        )
        if spans_decades(part["value"]):
            logarithmic(ax, "x")
    return figure


def surface(result: Result, description: Description) -> StyledFigure:
    """Contours of the surface, with the confidence region. That of a slice takes the other parameters as known."""
    table, details = result.tables["surface"], result.details["surface"]
    size, (figure, cells) = round(len(table) ** 0.5), grid([3.8], [1, 0.04], 6.2)
    x, y, drop = (
        column.to_numpy().reshape(size, size) for column in (table.iloc[:, 0], table.iloc[:, 1], table["drop"])
    )
    ax, squares = panel(figure, cells[0]), result.sse is not None
    shown = np.ma.masked_invalid(table["sse"].to_numpy().reshape(size, size) if squares else drop)
    if shown.count() > 3 and np.ptp(shown) > 0:
        ladder = np.outer(10.0 ** np.arange(-1, 12), [1, 2, 5]).ravel()
        steps = np.append(0, ladder[ladder <= max(np.quantile(drop[np.isfinite(drop)], 0.9), 5)][-9:])
        levels = shown.min() * np.exp(2 * np.minimum(steps, 20 * result.n_obs) / result.n_obs) if squares else steps
        levels = np.unique(levels) if shown.min() > 0 or not squares else np.linspace(0, shown.max(), 9)
        colours = colormaps["Blues_r"](np.linspace(0.15, 1, len(levels)))
        filled = ax.contourf(x, y, np.maximum(shown, levels[0]), levels, colors=colours, extend="max")
        figure.colorbar(
            filled,
            cax=figure.add_subplot(cells[1]),
            ticks=levels,
            format="{x:.4g}",
            label="sum of squares" if squares else "fall in log-likelihood",
        )
        if np.nanmin(drop) < details["cutoff"] < np.nanmax(drop):
            ax.contour(x, y, np.ma.masked_invalid(drop), [details["cutoff"]], colors=RED, linewidths=1.5)
            ax.plot([], [], color=RED, label=f"{100 * details['level']:g}% region of the {details['kind']}")
    ax.plot(
        *np.array([result.parameters[name].estimate for name in details["parameters"]]),
        "+",
        color="black",
        markersize=11,
        markeredgewidth=1.5,
        label="estimate",
    )
    ax.set(
        xlabel=quantity_label(description, details["parameters"][0]),
        ylabel=quantity_label(description, details["parameters"][1]),
        xlim=(x.min(), x.max()),
        ylim=(y.min(), y.max()),
    )
    for which, values in (("x", x), ("y", y)):
        if spans_decades(values, 10) and not np.allclose(np.diff(np.unique(values), 2), 0, atol=1e-9 * values.max()):
            logarithmic(ax, which)
    return figure


def comparison(result: Result, description: Description) -> StyledFigure:
    """Each model's AIC less the best model's. Lower is better, and baselines are grey."""
    table = result.tables["comparison"].iloc[::-1]
    figure, cells = grid([0.2 + 0.28 * len(table)], [1])
    ax = panel(figure, cells[0])
    bars = ax.barh(
        np.arange(len(table)), table["delta_aic"], color=np.where(table["weight"].isna(), GREY, BLUE), height=0.6
    )
    ax.bar_label(bars, fmt="{:.1f}", padding=3)
    ax.set_yticks(np.arange(len(table)), [label(name, 40) for name in table["name"]])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.1)
    ax.set_xlabel("difference in AIC")
    return figure


def by_series(result: Result, description: Description) -> StyledFigure | None:
    """Each series' own estimates, with their 95% intervals. An arrowhead marks an open end, or one beyond the panel."""
    table = result.tables["series"]
    every = table["series"].nunique()
    table = table[table["kind"].isin(["free", "derived"])]
    if table.empty:
        return None
    on_bounds = (table["parameter"] + "[" + table["series"] + "]").map(bounds_reached(result))
    table = table.assign(estimate=table["estimate"].mask(np.isfinite(on_bounds.astype(float)), on_bounds))
    fitted, quantities = list(table["series"].unique()), list(table.groupby("parameter", sort=False))
    names, shown = fitted[:MOST_SERIES], min(len(quantities), MOST_QUANTITIES)
    rows = math.ceil(shown / 5)
    columns = math.ceil(shown / rows)
    figure, cells = grid([max(0.3 + 0.135 * len(names), 1.0)] * rows, [1] * columns, 2.2 + 1.7 * max(columns, 2))
    if len(names) < len(fitted):
        figure.left_out.append(f"The first {len(names)} of {len(fitted)} fitted series")
    if len(fitted) < every:
        figure.left_out.append(f"{every - len(fitted)} of {every} series have no fit")
    if shown < len(quantities):
        figure.left_out.append(f"The first {shown} of {len(quantities)} quantities")
    for k, (name, part) in enumerate(quantities[:shown]):
        ax = panel(figure, cells[k])
        _intervals_in_rows(ax, part.set_index("series").reindex(names))
        ax.set_yticks(*((-np.arange(len(names)), [label(each, 28) for each in names]) if k % columns == 0 else ([],)))
        ax.set(xlabel=quantity_label(description, name), ylim=(0.4 - len(names), 0.6))
    return figure


def _intervals_in_rows(ax: Axes, table: pd.DataFrame) -> None:
    """On an axis for the bulk of the values, which a few estimates that have run off do not squash."""
    values = table[["lower", "estimate", "upper"]].to_numpy(dtype=float)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    quartiles = np.quantile(finite, [0.25, 0.75])
    is_log = finite.min() > 0 and quartiles[1] > 10 * quartiles[0]
    scaled, quartiles = (np.log(finite), np.log(quartiles)) if is_log else (finite, quartiles)
    reach = 4 * (quartiles[1] - quartiles[0]) or np.inf
    ends = np.array([max(scaled.min(), quartiles[0] - reach), min(scaled.max(), quartiles[1] + reach)])
    ends += np.array([-1, 1]) * (0.06 * np.ptp(ends) or 0.5)
    low, high = np.exp(ends) if is_log else ends

    places, (lower, estimate, upper) = -np.arange(len(table)), values.T
    has_interval = np.isfinite(lower) | np.isfinite(upper)
    lower = np.where(has_interval, np.nan_to_num(lower, nan=low), estimate).clip(low, high)
    upper = np.where(has_interval, np.nan_to_num(upper, nan=high), estimate).clip(low, high)
    ax.hlines(places[::2], 0, 1, transform=ax.get_yaxis_transform(), color="#F0F0F0", linewidth=9, zorder=0)
    ax.hlines(places, lower, upper, color=BLUE)
    ax.plot(estimate, places, "o", color=BLUE, markersize=3.5)
    for end, edge, marker in ((lower, low, "<"), (upper, high, ">")):
        if (beyond := end == edge).any():
            ax.plot(end[beyond], places[beyond], marker, color=BLUE, markersize=3, clip_on=False)
    ax.set_xlim(low, high)
    if is_log:
        logarithmic(ax, "x")
