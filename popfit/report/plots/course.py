"""One quantity through time in one panel: on the population's own scale, and along the curve if it follows an ODE."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from popfit.model.evaluate import evaluate
from popfit.model.expr import symbol
from popfit.model.links import SCALES
from popfit.model.scenarios import BASELINE
from popfit.report.description import Description
from popfit.report.plots.canvas import LABELS, band, data_points, places, time_axis
from popfit.report.plots.labels import label, observable_label, state_label
from popfit.report.plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from popfit.report.plots.ticks import logarithmic
from popfit.results import Result
from popfit.spec.declaration import base_of

# The marker and colour of each observable that measures one state.
_POINTS = (("o", "black"), ("s", RED), ("^", GREEN), ("D", PURPLE), ("v", ORANGE), ("p", GREY))


def matching(result: Result, table: str, part: pd.DataFrame, **wanted: str) -> pd.DataFrame:
    """The rows of another table that are of the same series and scenario as `part`, and have the wanted values.

    Rows of no scenario, such as the history, go with the baseline.
    """
    if (rows := result.tables.get(table)) is None:
        return pd.DataFrame()
    if "scenario" in rows:
        wanted["scenario"] = BASELINE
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


def _curve_of(result: Result, part: pd.DataFrame, name: str, kind: str) -> pd.DataFrame:
    """The rows of an ODE's curve, if there is one. That of a difference is the scenario's less the baseline's."""
    if kind != "difference":
        return matching(result, "curves", part, quantity=name, kind=kind)
    kind = "state" if part["kind"].iloc[0] == "state" else "expected"
    own, baseline = (_curve_of(result, rows, name, kind) for rows in (part, part.assign(scenario=BASELINE)))
    return own.assign(value=own["value"] - baseline["value"].to_numpy()) if len(own) == len(baseline) > 0 else own[:0]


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
        self.called = base_of(name) if LABELS in part else name  # small multiples are named once, for all labels
        if kind == "state":
            self.label = state_label(description, self.called, self.scale)
        else:
            self.label = observable_label(description, self.called)
        curve = _curve_of(result, part, name, kind)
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
        """The observations that measure this state, within its times. Those that had to be rescaled are hollow."""
        measured = self.measured()
        several = 1 < len(measured) <= len(_POINTS)  # few enough to tell apart
        for k, rows in enumerate(measured):
            observable = rows["observable"].iloc[0]
            if several and base_of(observable) != observable:
                name = observable
            else:
                name = self.description.columns.get(base_of(observable), base_of(observable))
            rescaled = not np.allclose(rows["value"], rows["observed"], rtol=1e-9, atol=0, equal_nan=True)
            name = label(name, 40).lstrip("_") + ", rescaled to the state" * rescaled if several or rescaled else "data"
            shown = rows[rows["time"].between(self.part["time"].min(), self.part["time"].max())]
            data_points(self.ax, places(shown), shown["value"], name, *_POINTS[k * several], hollow=rescaled)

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
