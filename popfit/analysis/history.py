"""What came before a forecast: the last of the data, and the states that they give."""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from popfit.errors import PopfitError
from popfit.filters.base import Filter
from popfit.methods.tables import row_columns
from popfit.spec.censoring import limit_columns
from popfit.spec.problem import Series

FEWEST_ROWS, ROWS_A_ROW_AHEAD = 60, 5


def recent_rows(past: Series, ahead: int) -> slice:
    """The rows that are shown before a forecast."""
    return slice(-min(len(past), max(ROWS_A_ROW_AHEAD * ahead, FEWEST_ROWS)), None)


def history_table(decoder: Filter, values: np.ndarray, past: Series, ahead: int, seed: int) -> pd.DataFrame:
    """The recent past of each quantity of a forecast. States are smoothed, and a total runs from the first row."""
    model, recent = decoder.problem.model, recent_rows(past, ahead)
    incidences = set(model.incidences)
    found: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for k, (name, y) in enumerate(zip(model.observe, past.y.T, strict=True)):
        found[name, "observation"] = {"observed": y} | limit_columns(decoder.problem, past, k)
        if name in incidences:
            found[f"total_{name}", "total"] = {"observed": np.nancumsum(y)}
    with contextlib.suppress(PopfitError):  # the forecast needs only the last states
        for name, columns in decoder.decode(values, past, seed).states.items():
            found[name, "state"] = {part: columns[f"smoothed_{part}"] for part in ("mean", "lower", "upper")}
    rows = row_columns(decoder.problem, past, recent)
    unknown = dict.fromkeys(("observed", "mean", "lower", "upper"), np.nan)
    parts = [
        pd.DataFrame(rows | {"quantity": name, "kind": kind} | unknown | {key: x[recent] for key, x in columns.items()})
        for (name, kind), columns in found.items()
    ]
    return pd.concat(parts, ignore_index=True)
