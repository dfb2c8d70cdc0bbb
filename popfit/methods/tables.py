"""Tables in which popfit's own columns stand beside columns that the user named."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from popfit.model.parameters import Space
from popfit.spec.problem import Problem, Series


def free_columns(space: Space, values: np.ndarray, suffix: str = "") -> dict[str, np.ndarray]:
    return {p.name + suffix: values[:, k] for p, k in zip(space.free, space.positions(space.free), strict=True)}


def joined(*groups: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    """A name that an earlier group has taken gains an underscore, so that no column hides another."""
    columns: dict[Any, Any] = {}
    for group in groups:
        for name, column in group.items():
            while name in columns:
                name += "_"
            columns[name] = column
    return pd.DataFrame(columns)


def stacked(parts: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Runs of rows, each with a column `time`, as one table. A column that a run lacks is empty there.

    With thousands of series this is far quicker than joining a DataFrame of each.
    """
    lengths = [len(part["time"]) for part in parts]
    columns = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        runs = zip((part.get(name, np.nan) for part in parts), lengths, strict=True)
        columns[name] = np.concatenate([run if np.ndim(run) else np.full(length, run) for run, length in runs])
    return pd.DataFrame(columns)


def whole_if_so(column: np.ndarray) -> np.ndarray:
    """As integers, where that changes no value."""
    whole = (column == np.rint(column)).all() and np.abs(column).max(initial=0) < 2**53
    return column.astype(np.int64) if whole else column


def row_columns(problem: Problem, series: Series, rows: slice | np.ndarray = slice(None)) -> dict[str, Any]:
    """What identifies each row: its series if there are several, its time, and its date if the file has dates."""
    times, calendar = series.times[rows], problem.layout.calendar
    columns = {"time": whole_if_so(times)}
    if calendar is not None:
        columns["date"] = calendar.dates(times)
    return ({"series": np.full(len(times), series.name, dtype=object)} if series.name is not None else {}) | columns
