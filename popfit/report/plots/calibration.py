"""The plots of a calibration: each data set's interval, coverage and power by length, and the truth's ranks."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from popfit.analysis.calibration.statistics import RANK_DRAWS, WANTED_POWER
from popfit.report.description import Description
from popfit.report.plots.canvas import panels
from popfit.report.plots.labels import label, quantity_label
from popfit.report.plots.style import BLUE, GREY, ORANGE, RED, StyledFigure
from popfit.report.plots.ticks import logarithmic, whole_numbers
from popfit.results import Result

MOST_INTERVALS = 100


def _longest(result: Result) -> tuple[int, list[tuple[str, pd.DataFrame]]]:
    """The greatest length, and each quantity's fits at it."""
    fits = result.tables["calibration_fits"]
    rows = int(fits["rows"].max())
    return rows, list(fits[fits["rows"] == rows].groupby("quantity", sort=False))


def _view(fits: pd.DataFrame) -> tuple[float, float, bool]:
    """The axis that shows the truth and most of the intervals, and whether it is logarithmic."""
    typical = [fits[name].dropna().quantile(q) for name, q in (("lower", 0.1), ("upper", 0.9))]
    marks = np.array([*typical, *fits["estimate"].dropna().quantile([0.03, 0.97]), *fits["truth"].agg(["min", "max"])])
    low, high = np.nanmin(marks), np.nanmax(marks)
    centre = fits["truth"].median()
    if centre > 0 and low >= 0 and high > 20 * centre:
        return max(low, fits["truth"].min() / 100) / 1.3, min(high, 1000 * fits["truth"].max()) * 1.3, True
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin, False


def intervals(result: Result, description: Description) -> StyledFigure:
    """The estimates and 95% intervals from simulated data sets of the greatest length, in order. An interval that is
    open, or wider than the panel, runs off it."""
    rows, groups = _longest(result)
    figure, axes = panels(len(groups), wide=False)
    for ax, (name, fits) in zip(axes, groups, strict=False):
        ax.set_title(f"{fits['covered'].mean():.0%} hold the truth, on {rows} rows", loc="left")
        varies = fits["truth"].nunique() > 1
        shown = fits.head(MOST_INTERVALS).sort_values("truth" if varies else "estimate", kind="stable")
        low, high, logged = _view(shown)
        x, hit = np.arange(1, len(shown) + 1), shown["covered"].to_numpy(dtype=bool)
        given = (shown["lower"].notna() | shown["upper"].notna()).to_numpy()
        lower, upper = shown["lower"].fillna(low).clip(low, high), shown["upper"].fillna(high).clip(low, high)
        for chosen, colour, meaning in ((hit, BLUE, "holds the truth"), (given & ~hit, RED, "misses")):
            if chosen.any():
                ax.vlines(x[chosen], lower[chosen], upper[chosen], color=colour, linewidth=0.8, label=meaning)
        ax.plot(x[given], shown["estimate"][given], ".", color="black", markersize=2, label="estimate")
        if not given.all():
            estimates = shown["estimate"][~given].clip(low, high)
            ax.plot(x[~given], estimates, "x", color=RED, markersize=3, label="no interval", clip_on=False)
        ax.plot(x, shown["truth"], color=ORANGE, label="truth")
        ax.set(xlabel="data set", ylabel=quantity_label(description, name))
        ax.set_ylim(low, high)
        whole_numbers(ax)
        if logged:
            logarithmic(ax, "y")
    return figure


def _shares(ax: Axes, part: pd.DataFrame, column: str, colour: str) -> None:
    share, reach = part[column], 2 * part[f"{column}_se"]
    errors = [np.minimum(reach, share), np.minimum(reach, 1 - share)]
    ax.errorbar(part["rows"], share, errors, fmt="o-", color=colour, markersize=3, capsize=2, label=column)


def power(result: Result, description: Description) -> StyledFigure | None:
    """Coverage and power against the length of the series, with two Monte Carlo errors to each side."""
    table = result.tables["calibration"]
    if table["rows"].nunique() < 2:
        return None
    groups = list(table.groupby("quantity", sort=False))
    groups.sort(key=lambda group: "power" not in table or group[1]["power"].isna().all())  # those asked about first
    figure, axes = panels(len(groups), wide=False)
    for ax, (name, part) in zip(axes, groups, strict=False):
        title = label(name, 22)
        ax.axhline(0.95, color=GREY, linewidth=0.8, label="95%")
        _shares(ax, part, "coverage", BLUE)
        if "power" in part and part["power"].notna().any():
            ax.axhline(WANTED_POWER, color=GREY, linewidth=0.8, linestyle="--", label=f"{WANTED_POWER:.0%}")
            _shares(ax, part, "power", RED)
            title += f", against {part['against'].iloc[0]:g}"
        ax.set_title(title, loc="left")
        ax.set(xlabel="rows", ylabel="share of data sets", ylim=(-0.02, 1.02))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        whole_numbers(ax)
    return figure


def ranks(result: Result, description: Description) -> StyledFigure | None:
    """The truth's rank among the posterior's draws, at the greatest length. It is uniform if the posterior is right. A
    U means that the posterior is too narrow, a hump that it is too wide, and a slope that it is biased."""
    from scipy.stats import binom

    if "rank" not in result.tables["calibration_fits"]:
        return None
    _, groups = _longest(result)
    figure, axes = panels(len(groups), wide=False)
    for ax, (name, fits) in zip(axes, groups, strict=False):
        found = fits["rank"].dropna().to_numpy(dtype=float)
        bins = 20 if len(found) >= 400 else 10 if len(found) >= 100 else 5
        ax.hist(found, bins, range=(0, RANK_DRAWS + 1), color=BLUE, edgecolor="white", label="ranks")
        low, high = binom.ppf([0.005, 0.995], len(found), 1 / bins)
        ax.axhspan(low, high, color=GREY, alpha=0.25, linewidth=0, zorder=0, label="99% range of a bar, if uniform")
        ax.set(xlabel=f"rank of {label(name, 24)}", ylabel="data sets")
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure
