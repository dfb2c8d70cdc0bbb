"""Plots of searches and samples: traces, pairs of parameters, and probes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter

from popfit.report.description import Description
from popfit.report.plots.canvas import grid, panel, panels
from popfit.report.plots.labels import quantity_label, short_label
from popfit.report.plots.style import BLUE, CYCLE, GREY, RED, StyledFigure
from popfit.report.plots.ticks import logarithmic, spans_decades, whole_numbers
from popfit.results import Result

MOST_PAIRED, MOST_POINTS = 6, 1000


def traces(result: Result, description: Description) -> StyledFigure | None:
    """The course of each search or chain. They should level off, and agree."""
    if "traces" not in result.tables and "chains" not in result.details:
        return None
    table = result.tables.get("traces", result.tables.get("draws"))
    assert table is not None
    run, step = table.columns[:2]
    names = [name for name in table.columns[2:] if name != "heat" or "traces" not in result.tables]
    figure, axes = panels(len(names), wide=False)
    for ax, name in zip(axes, names, strict=False):
        for k, (_, part) in enumerate(table.groupby(run)):
            part = part.iloc[:: len(part) // MOST_POINTS + 1]
            ax.plot(
                part[step], part[name], color=CYCLE[k % len(CYCLE)], linewidth=0.9 if run == "start" else 0.4, alpha=0.8
            )
        ax.set(xlabel=step, ylabel="log-likelihood" if name == "loglik" else quantity_label(description, name))
        whole_numbers(ax)
        if (
            name == "loglik" and len(finite := table[name][np.isfinite(table[name])]) > 10
        ):  # the first climb would flatten the rest
            low, high = finite.quantile(0.15), finite.max()
            ax.set_ylim(max(finite.min(), low - (high - low)) - 0.5, high + 0.1 * (high - low) + 0.5)
        elif spans_decades(table[name]):
            logarithmic(ax, "y")
    return figure


def _ends(samples: list[pd.Series], marked: float | None) -> tuple[float, float]:
    """An axis for the bulk of each sample, so that a few wild values do not squash it."""
    found = [] if marked is None else [marked]
    for sample in samples:
        least, low, high, most = sample.quantile([0.002, 0.1, 0.9, 0.998])
        found += [max(least, low - 2 * (high - low)), min(most, high + 2 * (high - low))]
    margin = 0.04 * (np.nanmax(found) - np.nanmin(found)) or 0.5
    return np.nanmin(found) - margin, np.nanmax(found) + margin


def _pairs(
    layers: list[tuple[pd.DataFrame, str, str]], description: Description, marked: pd.Series | None = None
) -> StyledFigure:
    """Each layer is a sample, its name and its colour. The last is drawn on top."""
    every = list(layers[-1][0].columns)
    names, size = every[:MOST_PAIRED], min(len(every), MOST_PAIRED)
    figure, cells = grid([1.3 if size > 2 else 2.6 / size**0.5] * size, [1] * size, max(1.55 * size + 0.7, 4.8))
    if size < len(every):
        figure.left_out.append(f"The first {size} of {len(every)} quantities")
    ends = {
        name: _ends([table[name] for table, _, _ in layers], None if marked is None else marked[name]) for name in names
    }
    for row, down in enumerate(names):
        for column, across in enumerate(names[: row + 1]):
            ax = panel(figure, cells[row, column])
            for table, name, colour in layers:
                if row == column:
                    ax.hist(
                        table[down].dropna(),
                        40,
                        range=ends[down],
                        density=True,
                        histtype="stepfilled",
                        color=colour,
                        alpha=0.6,
                        label=name,
                    )
                else:
                    ax.plot(
                        *table[[across, down]].iloc[:: len(table) // MOST_POINTS + 1].to_numpy().T,
                        ".",
                        color=colour,
                        markersize=2.5,
                        markeredgewidth=0,
                        alpha=0.5,
                    )
            if marked is not None and row == column:
                ax.axvline(marked[down], color=RED, label="data")
            elif marked is not None:
                ax.plot(marked[across], marked[down], "+", color=RED, markersize=10, markeredgewidth=1.5)
            ax.set(
                xlim=ends[across],
                xlabel=quantity_label(description, across) * (row == size - 1),
                ylabel=short_label(description, down) * (column == 0 < row),
            )
            if row == column:
                ax.set_yticks([])
            else:
                ax.set_ylim(ends[down])
            for axis, inner in ((ax.xaxis, row < size - 1), (ax.yaxis, column > 0)):
                if inner:
                    axis.set_major_formatter(NullFormatter())
    return figure


def posterior(result: Result, description: Description) -> StyledFigure:
    """The posterior of each parameter and each pair."""
    draws = result.tables["draws"].iloc[:, 2 : 2 + len(result.free)].set_axis(result.free, axis="columns")
    prior = [(result.tables["prior"], "prior", GREY)] if "prior" in result.tables else []
    return _pairs([*prior, (draws, "posterior", BLUE)], description)


def bootstrap(result: Result, description: Description) -> StyledFigure:
    """The estimates from each bootstrap replicate."""
    return _pairs([(result.tables["bootstrap"].iloc[:, 1 : 1 + len(result.free)], "bootstrap", BLUE)], description)


def probes(result: Result, description: Description) -> StyledFigure:
    """The probes of simulations and of the data, those with the smallest p-values first."""
    table = result.tables["probes"].sort_values("p_value", kind="stable").set_index("probe")
    return _pairs([(result.tables["probe_draws"][table.index], "simulations", BLUE)], Description(), table["observed"])
