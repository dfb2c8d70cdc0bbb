"""One quantity through time in one panel: on the population's own scale, and along the curve if it follows an ODE."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from popfit.model.evaluate import evaluate
from popfit.model.expr import symbol
from popfit.model.links import SCALES
from popfit.report.description import Description
from popfit.report.plots.canvas import band, data_points, places, time_axis
from popfit.report.plots.labels import label, observable_label, state_label
from popfit.report.plots.style import BLUE, GREEN, PURPLE, RED
from popfit.report.plots.ticks import logarithmic
from popfit.results import Result
from popfit.spec.declaration import base_of

_POINTS = (("o", "black"), ("s", RED), ("^", GREEN), ("D", PURPLE))  # for the observables that measure one state


def matching(result: Result, table: str, part: pd.DataFrame, **wanted: str) -> pd.DataFrame:
    """The rows of another table that are of the same series and scenario as `part`, and have the wanted values."""
    if (rows := result.tables.get(table)) is None:
        return pd.DataFrame()
    wanted |= {key: part[key].iloc[0] for key in ("series", "scenario") if key in part and key in rows}
    for key, value in wanted.items():
        rows = rows[rows[key] == value]
    return rows


def on_own_years(result: Result, part: pd.DataFrame) -> pd.DataFrame:
    """One of several series, without the empty rows before and after its data, which the others' years put there."""
    if "series" not in part or (rows := matching(result, "fitted", part)).empty:
        return part
    times = rows["time"][rows.filter(regex="^observed").notna().any(axis=1)]
    return part[part["time"].between(times.min(), times.max())] if len(times) else part


def on_scale(scale: str | None, values: Any) -> np.ndarray:
    """A state's values on one of the SCALES, or as they are."""
    values = np.asarray(values, dtype=float)
    return np.asarray(evaluate(SCALES[scale](symbol("x")), {"x": values})) if scale else values


class Course:
    """The rows `part` of one quantity. Its `kind` is `state`, `expected` for an observable, `total` or `difference`."""

    def __init__(
        self, ax: Axes, result: Result, description: Description, part: pd.DataFrame, name: str, kind: str
    ) -> None:
        self.ax, self.result, self.description, self.part, self.name = ax, result, description, part, name
        self.kind = kind
        self.x = time_axis(ax, description, part)
        self.scale = description.scales.get(name) if kind == "state" else None
        self.label = (
            state_label(description, name, self.scale) if kind == "state" else observable_label(description, name)
        )
        curve = matching(result, "curves", part, quantity=name, kind=kind)
        self.curve = curve if curve.empty else curve[curve["time"].between(part["time"].min(), part["time"].max())]

    def shown(self, values: Any) -> np.ndarray:
        """Values of the quantity, on the scale that it is drawn on."""
        return on_scale(self.scale, values)

    def points(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The places and heights of a line through a column's values.

        Between rows it keeps the shape of the ODE's curve: what parts it from that curve is interpolated, as a ratio
        if both are positive. So the trajectory is the curve itself, and its limits pass through their rows' values.
        """
        y = self.part[column].to_numpy(dtype=float)
        if len(self.curve) < 2 or not np.isfinite(curve := self.curve["value"].to_numpy(dtype=float)).all():
            return self.x, self.shown(y)
        x = places(self.curve)
        at_rows = np.interp(self.x, x, curve)
        if curve.min() > 0 and (y > 0).all():
            return x, self.shown(curve * np.exp(np.interp(x, self.x, np.log(y / at_rows))))
        between = curve + np.interp(x, self.x, y - at_rows)
        return x, self.shown(np.maximum(between, 0) if curve.min() >= 0 and (y >= 0).all() else between)

    def line(self, column: str, name: str | None, colour: str = BLUE, dashes: str = "-", **style: Any) -> None:
        """A single row is a short dash."""
        if np.ptp(self.x) == 0:
            style |= {"marker": "_", "markersize": 9, "markeredgewidth": 1.3}
        self.ax.plot(*self.points(column), linestyle=dashes, color=colour, label=name, **style)

    def band(self, lower: str, upper: str, name: str, colour: str = BLUE, alpha: float = 0.25) -> None:
        (x, low), (_, high) = self.points(lower), self.points(upper)
        band(self.ax, x, low, high, name, colour, alpha)

    def measured(self) -> list[pd.DataFrame]:
        """The rows of each observable that measures this state."""
        rows = matching(self.result, "measured", self.part, state=self.name)
        return [] if rows.empty else [own for _, own in rows.groupby("observable", sort=False)]

    def data(self) -> None:
        """The observations that measure this state, within its times."""
        measured = self.measured()
        for rows, (marker, colour) in zip(measured, _POINTS * len(measured), strict=False):
            observable = rows["observable"].iloc[0]
            indexed = base_of(observable) != observable
            column = base_of(observable) if indexed else self.description.columns.get(observable, observable)
            if len({base_of(each["observable"].iloc[0]) for each in measured}) < len(measured):
                column = observable
            name = label(column, 40).lstrip("_")
            if not np.allclose(rows["value"], rows["observed"], rtol=1e-9, atol=0, equal_nan=True):
                name += ", rescaled to the state"
            elif len(measured) == 1:
                name = "data"
            rows = rows[rows["time"].between(self.part["time"].min(), self.part["time"].max())]
            data_points(self.ax, places(rows), rows["value"], name, marker, colour)

    def finish(self) -> None:
        """Names the axis, and makes it logarithmic if a linear one would hide most of a population's course.

        An epidemic's compartments, and totals, start near 0 and are read on a linear axis.
        """
        self.ax.set_ylabel(self.label)
        low, high = self.ax.dataLim.intervaly
        from_zero = self.kind == "total" or (self.kind == "state" and self.description.flows)
        if not from_zero and 0 < (10 if self.description.logged else 300) * low < high < np.inf:
            logarithmic(self.ax, "y")
            self.ax.set_ylim(bottom=max(self.ax.get_ylim()[0], high / 1e8))
