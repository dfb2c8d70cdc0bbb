"""The plots of a diagnosis: quantile residuals, and the spectrum."""

from __future__ import annotations

import numpy as np

from popfit.engines.vectorized.sampling import normal_quantiles
from popfit.filters.decoding import Z_95
from popfit.report.description import Description
from popfit.report.plots.canvas import band, by_group, data_points, grid, panel, time_axis
from popfit.report.plots.labels import label
from popfit.report.plots.style import BLUE, GREY, RED, StyledFigure
from popfit.report.plots.ticks import logarithmic, whole_numbers
from popfit.results import Result

MOST_OBSERVABLES = 6


def residuals(result: Result, description: Description) -> StyledFigure:
    """Residuals through time, against normal quantiles, and their autocorrelation."""
    every = list(result.tables["residuals"].groupby("observable", sort=False))
    lags = result.tables.get("autocorrelation")
    groups = every[:MOST_OBSERVABLES]
    figure, cells = grid([2.1 if len(groups) == 1 else 1.5] * len(groups), [1.7, 1, 1], 9)
    if len(groups) < len(every):
        figure.left_out.append(f"The first {len(groups)} of {len(every)} observables")
    for row, (name, part) in enumerate(groups):
        through, quantiles, by_lag = (panel(figure, cells[row, column]) for column in range(3))
        x = time_axis(through, description, part.drop(columns="series", errors="ignore"))
        far = part["outlier"].to_numpy()
        through.axhspan(-Z_95, Z_95, color=GREY, alpha=0.2, linewidth=0, label="95% under a true model")
        data_points(through, x, part["residual"], "residual")
        if far.any():
            through.plot(x[far], part["residual"][far], "o", color=RED, fillstyle="none", markersize=8, label="outlier")
        through.set_ylabel(f"residual of {label(description.columns.get(name, name))}")

        ordered = np.sort(part["residual"].dropna())
        quantiles.axline((0, 0), slope=1, color=BLUE, linewidth=0.8)
        data_points(quantiles, normal_quantiles(len(ordered)), ordered, "residual")
        quantiles.set(xlabel="normal quantile", ylabel="residual")

        if lags is not None and len(own := lags[lags["observable"] == name]):
            reach = Z_95 / np.sqrt(own["pairs"].to_numpy(dtype=float))
            band(by_lag, own["lag"], -reach, reach, "95% under a true model", GREY, 0.2)
            by_lag.bar(own["lag"], own["autocorrelation"], 0.4, color=BLUE)
        by_lag.set(xlabel="lag, in rows", ylabel="autocorrelation")
        whole_numbers(by_lag)
    return figure


def spectrum(result: Result, description: Description) -> StyledFigure:
    """The data's power in each band of periods, among that of simulations from the fit."""
    figure, groups = by_group(result.tables["spectrum"], "observable", wide=False)
    for ax, rows in groups:
        part = rows.sort_values("shortest")
        period, name = np.sqrt(part["shortest"] * part["longest"]).to_numpy(), part["observable"].iloc[0]
        band(ax, period, part["lower"], part["upper"], "95% of simulations")
        ax.plot(period, part["mean"], color=BLUE, label="their mean")
        data_points(ax, period, part["observed"])
        ax.set(xlabel="period, in units of t", ylabel=f"log power of {label(description.columns.get(name, name))}")
        logarithmic(ax, "x")
    return figure
