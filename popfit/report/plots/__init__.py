"""Plots, each drawn from a result alone. A drawing function's docstring is its caption."""

from __future__ import annotations

import gc
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from popfit.errors import PopfitWarning, ResultWarning
from popfit.report.description import Description, described, description_of
from popfit.report.plots import (
    calibration,
    compartments,
    effects,
    forecasts,
    likelihoods,
    residuals,
    samples,
    states,
    timelines,
)
from popfit.report.plots.canvas import LABELS
from popfit.report.plots.layout import arrange
from popfit.report.plots.multiples import by_quantity, name_once
from popfit.report.plots.style import StyledFigure, styled
from popfit.results import Result


class Plot(NamedTuple):
    """`table` is the one that it needs, if any. With `multiples`, its quantities may each get a figure of their own."""

    table: str | None
    name: str
    draw: Callable[[Result, Description], StyledFigure | None]
    multiples: bool = False


PLOTS = (
    Plot("comparison", "comparison", likelihoods.comparison),
    Plot("calibration", "power", calibration.power),
    Plot("calibration", "ranks", calibration.ranks),
    Plot("calibration", "calibration", calibration.intervals),
    Plot("series", "series", likelihoods.by_series),
    Plot("effects", "effects", effects.caterpillar),
    Plot("profile", "profile", likelihoods.profile),
    Plot("surface", "surface", likelihoods.surface),
    Plot("growth", "growth", timelines.growth),
    Plot("fitted", "fit", timelines.fit, multiples=True),
    Plot("states", "decoding", states.decoding, multiples=True),
    Plot("forecast", "forecast", forecasts.forecast, multiples=True),
    Plot("differences", "differences", forecasts.differences, multiples=True),
    Plot("risk", "risk", forecasts.risk),
    Plot("residuals", "residuals", residuals.residuals),
    Plot("spectrum", "spectrum", residuals.spectrum),
    Plot("simulated", "simulations", timelines.simulations, multiples=True),
    Plot("traces", "traces", samples.traces),
    Plot("draws", "traces", samples.traces),
    Plot("draws", "pairs", samples.posterior),
    Plot("bootstrap", "bootstrap", samples.bootstrap),
    Plot("probe_draws", "probes", samples.probes),
    Plot("paths", "paths", states.paths),
    Plot("rows", "rows", timelines.rows),
    Plot(None, "compartments", compartments.diagram),
)
_UNDRAWABLE = (ValueError, ArithmeticError, LookupError)  # such as values too large for an axis
_SAVING: dict[str, Any] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "svg": {"metadata": {"Date": None}},
    "pdf": {"metadata": {"CreationDate": None}},
}


def figures(result: Result, only: str | None = None) -> dict[str, Figure]:
    """The result's figures, by the names of their files. They are unknown to pyplot, and nothing is written."""
    found: dict[str, Figure] = {}
    for name, plot, make in _planned(result):
        try:
            if only in (None, name) and (figure := make()) is not None:
                found[name] = figure
        except _UNDRAWABLE as error:
            warnings.warn(f"[no-plot] {_failure(name, plot, error).message}", PopfitWarning, stacklevel=2)
    return found


def draw_all(result: Result, formats: Sequence[str]) -> Iterator[tuple[str, str, dict[str, bytes]]]:
    """Each plot's name, caption, and images in PNG and the other formats. One that fails becomes a warning."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    for name, plot, make in _planned(result):
        try:
            with _collector_paused():
                figure = make()
                images = {kind: _image(figure, kind) for kind in dict.fromkeys(["png", *formats])} if figure else {}
        except _UNDRAWABLE as error:
            result.warnings.append(_failure(name, plot, error))
            continue
        if images:
            yield name, " ".join((plot.draw.__doc__ or "").split()), images


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A figure is many small objects that all stay alive, and searching them for garbage slows its making."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _failure(name: str, plot: Plot, error: Exception) -> ResultWarning:
    numbers = f" Its numbers are in {plot.table}.csv." if plot.table else ""
    return ResultWarning("no-plot", f"The {name} plot could not be drawn ({error}).{numbers}")


def _image(figure: Figure, kind: str) -> bytes:
    with styled():
        figure.savefig(buffer := io.BytesIO(), format=kind, **_SAVING[kind])
    return buffer.getvalue()


def _planned(result: Result) -> Iterator[tuple[str, Plot, Callable[[], StyledFigure | None]]]:
    """Each figure's name, its plot, and a call that makes it. A plot's further figures are numbered from 2."""
    result = described(result)
    for plot in PLOTS:
        if plot.table is not None and (plot.table not in result.tables or result.tables[plot.table].empty):
            continue
        if plot.table is None or not plot.multiples:
            yield plot.name, plot, partial(_figure, plot, result, [])
            continue
        parts, left_out = by_quantity(result.tables[plot.table])
        for number, part in enumerate(parts, 1):
            own = replace(result, tables=result.tables | {plot.table: part})
            name = plot.name if number == 1 else f"{plot.name}-{number}"
            yield name, plot, partial(_figure, plot, own, left_out if number == len(parts) else [])


def _figure(plot: Plot, result: Result, left_out: list[str]) -> StyledFigure | None:
    description = description_of(result)
    with styled():
        if (figure := plot.draw(result, description)) is not None:
            if plot.table is not None and LABELS in (rows := result.tables[plot.table]):
                name_once(figure, rows, description)
            figure.left_out += left_out
            arrange(figure)
    return figure
