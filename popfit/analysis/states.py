"""The decoded states of a fit, and the data beside what the fit expects of them, as tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popfit.analysis.averaging import averaged_decodings
from popfit.analysis.effects import take_effects, tracking_effects
from popfit.analysis.fitted import Fitted
from popfit.analysis.overlays import curve_tables, measured_tables
from popfit.errors import PopfitError, ResultWarning
from popfit.filters.decoding import KINDS, STATISTICS, Columns, Decoding
from popfit.methods.tables import row_columns, stacked
from popfit.parallel import Runner
from popfit.results import Result
from popfit.spec.censoring import limit_columns
from popfit.spec.problem import Problem

STATE_COLUMNS = (
    *(f"{kind}_{statistic}" for kind in KINDS for statistic in STATISTICS),
    *("local", "viterbi"),
    *(f"overall_{statistic}" for statistic in STATISTICS),
)


def states_table(problem: Problem, decodings: list[Decoding]) -> pd.DataFrame:
    parts = [
        row_columns(problem, series)
        | {"state": state}
        | {name: columns[name] for name in STATE_COLUMNS if name in columns}
        for series, decoding in zip(problem.series, decodings, strict=True)
        for state, columns in decoding.states.items()
    ]
    return stacked(parts)


def fitted_table(problem: Problem, decodings: list[Decoding]) -> pd.DataFrame:
    """`fitted` is the observable without its error, given all rows; `predicted` has it, given the earlier ones."""
    parts = []
    for series, decoding in zip(problem.series, decodings, strict=True):
        for k, name in enumerate(problem.model.observe):
            signal, ahead = decoding.signals[name], decoding.forecasts[name]
            columns: dict[str, Any] = {
                "observable": name,
                "observed": series.y[:, k],
                "fitted": signal["smoothed_mean"],
            }
            columns |= {f"fitted_{end}": signal[f"smoothed_{end}"] for end in ("lower", "upper")}
            columns |= {f"predicted_{part}": ahead.get(part, np.nan) for part in ("median", "lower", "upper")}
            columns |= {f"overall_{end}": signal[f"overall_{end}"] for end in ("lower", "upper")}
            columns |= limit_columns(problem, series, k)
            parts.append(row_columns(problem, series) | columns)
    return stacked(parts)


def add_states(result: Result, fitted: Fitted, runner: Runner) -> None:
    """The `overall` columns have the parameters' uncertainty. Under a posterior, so have all the others."""
    problem, fitted = fitted.problem, tracking_effects(fitted)
    with runner.task("Decoding the states"):
        decodings, warnings = fitted.filter.decode_all(fitted.values, fitted.seed("decode"))
    result.warnings += [warning for warning in warnings if warning not in result.warnings]
    averaged = averaged_decodings(fitted, runner) if fitted.method.space.size else decodings
    if averaged is not None and result.interval == "posterior":
        decodings = [_overlaid(*pair) for pair in zip(decodings, averaged, strict=True)]
    for k, decoding in enumerate(decodings):
        for name, columns in decoding.states.items():
            columns |= _overall(columns, averaged and averaged[k].states[name])
        for name, columns in decoding.signals.items():
            columns |= _overall(columns, averaged and averaged[k].signals[name])
    if problem.model.effects:
        result.tables["effects"] = take_effects(fitted, decodings)
        result.details["effects"] = {"parameter_uncertainty": averaged is not None}
    if problem.model.reported:
        result.tables["states"] = states_table(problem, decodings)
    result.tables["fitted"] = fitted_table(problem, decodings)
    result.tables |= measured_tables(problem, fitted.values)
    if fitted.has_one_path:
        result.tables |= curve_tables(problem, fitted.values, fitted.filter.engine)


def _overlaid(at_estimates: Decoding, averaged: Decoding) -> Decoding:
    """The averaged columns, and those that have no average, such as the Viterbi path."""
    parts: dict[str, Any] = {
        part: {name: own | getattr(averaged, part).get(name, {}) for name, own in getattr(at_estimates, part).items()}
        for part in ("states", "signals", "forecasts")
    }
    return replace(at_estimates, **parts)


def _overall(at_estimates: Columns, averaged: Any) -> Columns:
    """The averaged smoothed distribution, with limits that are never inside those at the estimates."""
    if not averaged:
        return {f"overall_{part}": np.full_like(at_estimates["smoothed_mean"], np.nan) for part in STATISTICS}
    return {
        "overall_mean": averaged["smoothed_mean"],
        "overall_sd": averaged["smoothed_sd"],
        "overall_lower": np.minimum(averaged["smoothed_lower"], at_estimates["smoothed_lower"]),
        "overall_upper": np.maximum(averaged["smoothed_upper"], at_estimates["smoothed_upper"]),
    }


def add_states_if_possible(fitted: Fitted, runner: Runner) -> None:
    """States that cannot be decoded must not cost the user the fit."""
    if fitted.method.has_filter:
        try:
            add_states(fitted.result, fitted, runner)
        except PopfitError as error:
            message = f"The states could not be decoded at the estimates: {error.cause}. {error.remedy}"
            fitted.result.warnings.append(ResultWarning("no-states", message))
