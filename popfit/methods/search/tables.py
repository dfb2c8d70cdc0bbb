"""The tables `starts` and `traces`, which record the searches of a fit by `if2`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popfit.filters.particle.filter import LoglikEstimate
from popfit.methods.search.ascent import Round
from popfit.methods.tables import free_columns, joined
from popfit.model.parameters import Space


def starts_table(space: Space, starts: np.ndarray, ends: np.ndarray, scores: list[LoglikEstimate]) -> pd.DataFrame:
    """A row for each search, with its log-likelihood, its end and its start."""
    columns = {
        "start": np.arange(1, len(ends) + 1),
        "loglik": [score.loglik for score in scores],
        "loglik_se": [score.se for score in scores],
    }
    at_ends = free_columns(space, space.natural(ends))
    return joined(columns, at_ends, free_columns(space, space.natural(starts), "_start"))


def traces_table(
    space: Space, traces: np.ndarray, cooling: np.ndarray, rounds: list[list[Round]], before: pd.DataFrame | None
) -> pd.DataFrame:
    """A row for each start and iteration, after the rows `before`, of an earlier fit.

    Its column `heat` is the cooling factor, and 0 in a round of Fisher scoring.
    """
    done = 0 if before is None else int(before["iteration"].max())
    parts = []
    for k, trace in enumerate(traces):
        designs = [past.design for past in rounds[k]] if rounds else []
        rows = np.vstack([trace, *([design.loglik, *design.centre] for design in designs)])
        heat = np.append(cooling, np.zeros(len(designs)))
        columns = {"start": k + 1, "iteration": done + 1 + np.arange(len(rows)), "heat": heat, "loglik": rows[:, 0]}
        parts.append(joined(columns, free_columns(space, space.natural(rows[:, 1:]))))
    if before is not None:
        parts.insert(0, before.reindex(columns=parts[0].columns))
    return pd.concat(parts, ignore_index=True)
