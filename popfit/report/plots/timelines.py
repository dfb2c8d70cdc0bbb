"""Plots of the data through time: beside the fit, simulations or exponential growth, and each row's likelihood."""

from __future__ import annotations

import numpy as np

from popfit.report.description import Description
from popfit.report.plots.canvas import band, by_group, data_points, has_width, observations, panels, places, time_axis
from popfit.report.plots.course import Course, on_own_years
from popfit.report.plots.forecasts import simulated_scenarios
from popfit.report.plots.labels import label, observable_label
from popfit.report.plots.states import smoothed_bands
from popfit.report.plots.style import BLUE, CYCLE, GREY, ORANGE, StyledFigure
from popfit.report.plots.ticks import logarithmic
from popfit.results import Result


def fit(result: Result, description: Description) -> StyledFigure:
    """The data, the fitted values, and the range in which the model expected each observation."""
    figure, groups = by_group(result.tables["fitted"], "observable")
    for ax, rows in groups:
        part = on_own_years(result, rows)
        course = Course(ax, result, description, part, part["observable"].iloc[0], "expected")
        certain = smoothed_bands(course, "fitted")
        course.line("fitted", "trajectory" if certain else "smoothed mean")
        observations(ax, course.x, part)
        bottom, top = ax.dataLim.intervaly
        if has_width(part["predicted_lower"], part["predicted_upper"]):  # as lines, since a third fill would blend in
            name = "95% of simulated observations" if certain else "95% prediction, one row ahead"
            course.line("predicted_lower", name, GREY, ":", linewidth=0.9)
            course.line("predicted_upper", None, GREY, ":", linewidth=0.9)
        course.finish()
        if ax.get_yscale() == "linear" and 0 < (reach := top - bottom) < np.inf:  # a vague start must not squash it
            ax.set_ylim(max(ax.get_ylim()[0], bottom - reach), min(ax.get_ylim()[1], top + reach))
    return figure


def simulations(result: Result, description: Description) -> StyledFigure:
    """Simulations of the model from its start, beside any data."""
    if "scenario" in result.tables["simulated"]:
        return simulated_scenarios(result, description)
    figure, groups = by_group(result.tables["simulated"], "observable")
    for ax, part in groups:
        if "series" in part and part["observed"].notna().any():
            part = part.loc[part["observed"].first_valid_index() : part["observed"].last_valid_index()]
        course = Course(ax, result, description, part, part["observable"].iloc[0], "expected")
        columns = part.filter(regex="^simulation_").columns
        if "median" in part:
            course.band("lower", "upper", "95% of simulations", GREY, 0.2)
        if len(course.curve):
            ax.plot(places(course.curve), course.curve["value"], color=BLUE, label="trajectory")
        for colour, column in zip(CYCLE, columns, strict=False):
            name = "simulation" if column == "simulation_1" else "_nolegend_"
            if len(course.curve):  # only the errors of observation differ, and they have no course between rows
                data_points(ax, course.x, part[column], name, colour=ORANGE)
            else:
                course.line(column, name, colour, linewidth=1.2 if len(columns) == 1 else 0.6)
        observations(ax, course.x, part)
        course.finish()
    return figure


def rows(result: Result, description: Description) -> StyledFigure:
    """The log-likelihood of each row given those before it and, for a particle filter, the effective sample size."""
    table = result.tables["rows"]
    names = {"loglik": "log-likelihood", "ess": "effective sample size"}
    long = table.rename(columns=names).melt([name for name in table if name not in names], var_name="what")
    figure, groups = by_group(long, "what")
    for ax, part in groups:
        ax.plot(time_axis(ax, description, part), part["value"], ".-", color=BLUE, linewidth=0.5, markersize=3)
        ax.set_ylabel(part["what"].iloc[0])
    return figure


def growth(result: Result, description: Description) -> StyledFigure:
    """The regression on the outbreak's start, and how its estimate moves with the window's end."""
    table, windows, (figure, (top, bottom)) = result.tables["growth"], result.tables["windows"], panels(2)
    times, name = time_axis(top, description, table), "R0" if "R0" in windows else "rate"
    data_points(top, times, table["observed"].where(table["observed"] > 0))
    top.plot(times, table["fitted"], color=BLUE, label="exponential growth")
    top.set_ylabel(observable_label(description, next(iter(description.columns), "cases")))
    logarithmic(top, "y")

    time_axis(bottom, description, table)
    x = np.interp(windows["until"], table["time"], times)
    chosen = np.asarray(windows["until"] == result.details["window"]["until"])
    band(bottom, x, windows[f"{name}_lower"], windows[f"{name}_upper"], "95% interval")
    bottom.plot(x, windows[name], ".-", color=BLUE)
    bottom.plot(x[chosen], windows[name][chosen], "o", color=ORANGE, label="the window used")
    reach = 2 * (windows[f"{name}_upper"] - windows[f"{name}_lower"]).median()  # the first bands would dwarf the rest
    bottom.set_ylim(
        np.fmax(bottom.get_ylim()[0], windows[name].min() - reach),
        np.fmin(bottom.get_ylim()[1], windows[name].max() + reach),
    )
    bottom.set_xlabel(f"the window's last {label(description.time)}")
    bottom.set_ylabel("growth rate" if name == "rate" else name)
    return figure
