"""The caterpillar plot of random effects."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from popfit.report.description import Description
from popfit.report.plots.canvas import grid, panel
from popfit.report.plots.labels import label, quantity_label
from popfit.report.plots.style import BLUE, ORANGE, PAGE_WIDTH, SKY, StyledFigure
from popfit.report.plots.ticks import logarithmic, spans_decades
from popfit.results import Result

MOST_NAMED = 40  # values in a panel; more are shown by their rank
MOST_QUANTITIES, COLUMNS = 12, 3
REACH = 3  # how far an axis follows the intervals beyond the estimates, in typical interval widths


def caterpillar(result: Result, description: Description) -> StyledFigure:
    """Each series' or label's own value, in order, with its 95% interval. Each is shrunk towards the orange centre."""
    quantities = list(result.tables["effects"].groupby("quantity", sort=False))
    shown = quantities[:MOST_QUANTITIES]
    rows = math.ceil(len(shown) / COLUMNS)
    columns = math.ceil(len(shown) / rows)
    longest = max(len(part) for _, part in shown)
    height = max(0.3 + 0.135 * longest, 1.0) if longest <= MOST_NAMED else 3.6
    figure, cells = grid([height] * rows, [1] * columns, (4.5, PAGE_WIDTH, 9.6)[columns - 1])
    if len(shown) < len(quantities):
        figure.left_out.append(f"The first {len(shown)} of {len(quantities)} quantities")
    for k, (name, part) in enumerate(shown):
        ax = panel(figure, cells[k])
        middle = part["estimate"].fillna((part["lower"] + part["upper"]) / 2)
        ranked = part.iloc[middle.to_numpy().argsort(kind="stable")]
        _draw_values(ax, ranked)
        _name_rows(ax, ranked, description)
        ax.set_xlabel(quantity_label(description, str(name)))
    return figure


def _draw_values(ax: Axes, ranked: pd.DataFrame) -> None:
    ranks, crowded = np.arange(1, len(ranked) + 1), len(ranked) > MOST_NAMED
    lower, estimate, upper, centre = ranked[["lower", "estimate", "upper", "centre"]].to_numpy(dtype=float).T
    width = float(np.clip(200 / len(ranked), 0.3, 1.3))
    ax.hlines(ranks, lower, upper, color=SKY if crowded else BLUE, linewidth=width, label="95% interval")
    ax.plot(estimate, ranks, "o", color=BLUE, markersize=2 if crowded else 4, markeredgewidth=0, label="estimate")
    if np.ptp(centre) == 0:
        ax.axvline(centre[0], color=ORANGE, linewidth=1, zorder=1, label="centre of the distribution")
    else:  # it depends on a covariate or a label
        size = 2 if crowded else 6
        ax.plot(centre, ranks, "|", color=ORANGE, markersize=size, label="centre of the distribution")
    ax.set_ylim(0.4 - len(ranked) / 100, len(ranked) * 1.01 + 0.6)
    if spans_decades([*lower, *upper]):
        logarithmic(ax, "x")
    elif np.isfinite(estimate).any() and (reach := REACH * np.nanmedian(upper - lower)) > 0:
        low, high = ax.get_xlim()  # a few very long intervals must not squash the rest
        ax.set_xlim(max(low, np.nanmin(estimate) - reach), min(high, np.nanmax(estimate) + reach))


def _name_rows(ax: Axes, ranked: pd.DataFrame, description: Description) -> None:
    """By their labels and series where those can be read, and otherwise by rank."""
    quantity, has_series = ranked["quantity"].iloc[0], "series" in ranked
    units = " and ".join([*description.dimensions.get(quantity, ()), *["series"] * has_series])
    if len(ranked) > MOST_NAMED:
        ax.set_ylabel(label(f"rank of {units}"))
        return
    names = [name.removeprefix(quantity)[1:-1].replace("][", ": ") for name in ranked["parameter"]]
    ax.set_yticks(np.arange(1, len(ranked) + 1), [label(name, 22) for name in names])
