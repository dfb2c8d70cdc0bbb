"""Each series fitted on its own, in one result. A series that fails costs only its own rows."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popfit.analysis.bootstrap import add_bootstrap, check_bootstrap
from popfit.analysis.states import add_states_if_possible
from popfit.analysis.step_size.refinement import checked_fit
from popfit.errors import ComputationError, InputError, PopfitError, ResultWarning, listing
from popfit.methods import choose_method
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.empty_series import check_observed
from popfit.spec.problem import Problem

_FIGURES = re.compile(r"(?<![\w.])-?\d[\d.,]*(e[-+]?\d+)?")
SCORES = ("loglik", "loglik_se", "sse", "aic", "bic", "n_obs", "converged")
TABLES = ("states", "fitted", "measured", "curves", "effects")
MOST_COVARIANCE = 500  # parameters, past which the block-diagonal matrix is not written


def _alone(problem: Problem, k: int) -> Problem:
    series = problem.series[k]
    return replace(problem.alone(series), seed=subseed(problem.seed, "series", str(series.name)))


def _fit_one(shared: tuple[Problem, int], k: int) -> dict[str, Any]:
    """One series' fit and states, in plain values, which a checkpoint can hold."""
    problem, bootstrap = _alone(shared[0], k), shared[1]
    try:
        check_observed(problem.series, problem.document)
        method = choose_method(problem)
        fitted = checked_fit(method, Runner())
        if bootstrap:
            check_bootstrap(method)
            add_bootstrap(fitted, bootstrap, Runner())
        add_states_if_possible(fitted, Runner())
    except PopfitError as error:
        return {"error": " ".join(str(error).split()), "input": isinstance(error, InputError)}
    except (ArithmeticError, ValueError) as error:
        return {"error": f"the computation broke down ({error})", "input": False}
    tables = {name: _plain(fitted.result.tables[name]) for name in TABLES if name in fitted.result.tables}
    return {"result": fitted.result.to_json(), "covariance": fitted.result.covariance, "tables": tables}


def _plain(table: pd.DataFrame) -> dict[str, Any]:
    """A table's columns as arrays of numbers or lists of text. Dates are left to be found again from the times."""
    return {
        name: None if name == "date" else column.to_numpy() if column.dtype.kind in "if" else column.tolist()
        for name, column in table.items()
    }


def _stacked(tables: list[dict[str, Any]], problem: Problem) -> pd.DataFrame:
    """Plain tables one after another. A column that only some have is empty in the others."""
    blanks = [np.full(len(table["series"]), np.nan) for table in tables]
    columns: dict[str, Any] = dict.fromkeys(name for table in tables for name in table)
    for name in columns.keys() - {"date"}:
        parts = [table.get(name, blank) for table, blank in zip(tables, blanks, strict=True)]
        has_text = any(isinstance(part, list) for part in parts)
        columns[name] = [cell for part in parts for cell in part] if has_text else np.concatenate(parts)
    if "date" in columns and problem.layout.calendar is not None:
        columns["date"] = problem.layout.calendar.dates(columns["time"] * 1.0)
    return pd.DataFrame(columns)


def fit_each(problem: Problem, bootstrap: int, runner: Runner) -> Result:
    if problem.series[0].name is None:
        raise InputError(
            "--each needs several series",
            "Name the column that splits them with data.series.",
            problem.document.place("data"),
        )
    outcomes = runner.map(_fit_one, (problem, bootstrap), range(len(problem.series)), label="Fitting each series")
    if all("error" in outcome for outcome in outcomes):
        raise (InputError if outcomes[0]["input"] else ComputationError)(
            f"no series could be fitted. The first: {outcomes[0]['error']}"
        )
    by_series = {str(series.name): outcome for series, outcome in zip(problem.series, outcomes, strict=True)}
    errors = {series: outcome["error"] for series, outcome in by_series.items() if "error" in outcome}
    fits = {
        series: replace(Result.from_json(outcome["result"]), covariance=outcome["covariance"])
        for series, outcome in by_series.items()
        if series not in errors
    }
    result = _together(fits, whole=not errors)
    for name in TABLES:
        if parts := [outcome["tables"][name] for outcome in outcomes if name in outcome.get("tables", ())]:
            result.tables[name] = _stacked(parts, problem)
    result.tables["series"] = _series_table(list(by_series), fits, errors, result)
    failures = {series: [ResultWarning("series-failed", f"No fit, because {why}")] for series, why in errors.items()}
    result.warnings[:0] = _once(failures)
    result.details["each"] = {"fitted": len(fits), "failed": len(errors)}
    return result


def _series_table(order: list[str], fits: dict[str, Result], errors: dict[str, str], together: Result) -> pd.DataFrame:
    """A row for each series and quantity, with the series' own scores. One that failed has a single row."""
    rows: list[dict[str, Any]] = []
    for series in order:
        if fit := fits.get(series):
            own = {name: getattr(fit, name) for name in SCORES}
            own["warnings"] = " ".join(dict.fromkeys(warning.code for warning in fit.warnings))
            rows += [{"series": series, "parameter": name, **own} for name in (*fit.parameters, *fit.derived)]
        else:
            rows.append({"series": series, "parameter": None})
    table = pd.DataFrame(rows, columns=["series", "parameter", *SCORES, "warnings"]).astype({"n_obs": "Int64"})
    table["error"] = [errors.get(row["series"]) for row in rows]
    names = [row["parameter"] and f"{row['parameter']}[{row['series']}]" for row in rows]
    estimates = together.estimates.set_index("parameter").reindex(names).reset_index(drop=True)
    return pd.concat([table.iloc[:, :2], estimates, table.iloc[:, 2:]], axis=1)


def _once(by_series: dict[str, list[ResultWarning]]) -> list[ResultWarning]:
    """Each warning once, with the series that it applies to. Messages that differ only in figures count as one."""
    groups: dict[tuple[str, str], dict[str, str]] = {}
    for series, warnings in by_series.items():
        for warning in warnings:
            wording = _FIGURES.sub("#", warning.message.replace(f"series {series}", ""))
            groups.setdefault((warning.code, wording), {}).setdefault(series, warning.message)
    found = []
    for (code, _), messages in groups.items():
        first, message = next(iter(messages.items()))
        many = f"{len(messages)} series ({listing(messages, 5)})"
        if len(messages) == 1:
            subject = f"Series {first}"
        else:
            subject = many if len(set(messages.values())) == 1 else f"{many}, with the figures of {first}"
        found.append(ResultWarning(code, f"{subject}: {message}"))
    return found


def _together(fits: dict[str, Result], whole: bool) -> Result:
    """Sums over the series are given only when they cover all the data."""
    each, first = list(fits.values()), next(iter(fits.values()))
    result = Result(
        "fit",
        first.model,
        first.method,
        sum(fit.n_obs for fit in each),
        sum(fit.n_params for fit in each),
        likelihood=first.likelihood,
    )
    result.maximised, result.interval = first.maximised, first.interval
    result.converged = whole and all(fit.converged for fit in each)
    for name in ("loglik", "sse") if whole else ():
        if all(getattr(fit, name) is not None for fit in each):
            setattr(result, name, sum(getattr(fit, name) for fit in each))
    if result.loglik is not None and any(fit.loglik_se for fit in each):
        result.loglik_se = math.hypot(*(fit.loglik_se or 0.0 for fit in each))
    for series, fit in fits.items():
        result.parameters |= {f"{name}[{series}]": found for name, found in fit.parameters.items()}
        result.derived |= {f"{name}[{series}]": found for name, found in fit.derived.items()}
    result.warnings = _once({series: fit.warnings for series, fit in fits.items()})
    if checks := [fit.details["dt_check"] for fit in each if "dt_check" in fit.details]:
        result.details["dt_check"] = min(checks, key=lambda check: (check["verdict"] != "coarse", check["dt"]))
    if len(result.free) <= MOST_COVARIANCE:
        from scipy.linalg import block_diag

        result.covariance = block_diag(
            *(np.full((len(fit.free),) * 2, np.nan) if fit.covariance is None else fit.covariance for fit in each)
        )
    return result
