"""Simulations as a tidy table in the form of the spec's data file, so that the same spec can read it back."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from popfit.analysis.file_form import in_file_form
from popfit.analysis.outcomes import along, outcome_paths
from popfit.analysis.overlays import curves
from popfit.analysis.scenarios import Case, cases, common_observations, differences, timing_warnings
from popfit.errors import ComputationError, shorten
from popfit.filters.simulation import Simulated
from popfit.methods.estimates import point_estimates
from popfit.methods.monte_carlo.simulator import LazySimulator
from popfit.methods.tables import joined, row_columns
from popfit.model.model import Model
from popfit.parallel import subseed
from popfit.results import Result
from popfit.spec.censoring import limit_columns
from popfit.spec.problem import Problem, Series

SHOWN_SIMULATIONS = 5  # that the table `simulated` holds whole


def simulate(
    problem: Problem, values: np.ndarray, count: int, states: bool, process_noise: bool, observation_noise: bool
) -> Result:
    """The table `simulations` is in the file's form; `simulated` is on the natural scale, for the plot."""
    parts, shown, from_baseline = defaultdict(list), [], []
    in_file = replace(problem, model=_with_drawn_effects(problem.model))
    noise, between_rows = (process_noise, observation_noise), list[pd.DataFrame]()
    for k, series in enumerate(problem.series):
        baseline = None
        for case in cases(problem, series):
            simulated = _run(case, values, count, *noise, subseed(problem.seed, "simulate", k))
            reported = None
            if states:
                quantities = _with_drawn_effects(case.problem.model).reported.values()
                reported = along(quantities, case.problem, case.series, values, simulated.states)
            parts[case.name].append(in_file_form(in_file, series, simulated.y, reported))
            shown.append(joined(case.column, simulated_table(problem, series, simulated.y)))
            if not process_noise or (problem.model.kind == "ode" and problem.model.deterministic):
                between_rows += curves(case, values)
            if case.name is not None:
                paths = outcome_paths(case.problem, case.series, values, simulated)
                if baseline is None:
                    baseline = paths
                else:
                    from_baseline.append(differences(case, row_columns(problem, series), paths, baseline))
    tables = []
    for name, own in parts.items():
        table = pd.concat(own, ignore_index=True)
        table = table.sort_values(table.columns[0], kind="stable", ignore_index=True) if count > 1 else table
        tables.append(table if name is None else joined({"scenario": name}, table))
    parameters, derived = point_estimates(problem, values)
    kind = "simulation" if process_noise else "skeleton"
    result = Result(
        "simulate",
        problem.model.name,
        kind,
        0,
        problem.space.size,
        parameters=parameters,
        derived=derived,
        details={"simulations": count},
    )
    result.tables = {
        "simulations": pd.concat(tables, ignore_index=True),
        "simulated": pd.concat(shown, ignore_index=True),
    }
    if between_rows:
        result.tables["curves"] = pd.concat(between_rows, ignore_index=True)
    if from_baseline:
        result.tables["differences"] = pd.concat(from_baseline, ignore_index=True)
        result.warnings += timing_warnings(problem, list(problem.series), [-np.inf] * len(problem.series))
    return result


def _with_drawn_effects(model: Model) -> Model:
    """The model whose states are written with the value that each random parameter drew."""
    return replace(model, track=model.track | model.effects.values) if model.effects else model


def _run(
    case: Case, values: np.ndarray, count: int, process_noise: bool, observation_noise: bool, seed: int
) -> Simulated:
    """The simulations of one case, or an error that says why one went wrong."""
    series, common_errors = case.series, observation_noise and case.name is not None
    noise = {"process_noise": process_noise, "observation_noise": observation_noise and not common_errors}
    simulator = LazySimulator(case.problem, series, count, 1, **noise).simulator
    simulated = simulator.run(values, seed)
    if common_errors:
        simulated = simulated._replace(y=common_observations(case, values, simulated.states, seed))
    has_gaps = any(not name.startswith("@") for name in series.covariates)  # a covariate may share a gap in the data
    needed = series.held if has_gaps else np.ones(series.y.shape, dtype=bool)
    if not (np.isfinite(simulated.states).all() and np.isfinite(simulated.y[needed]).all()):
        noise["observation_noise"] = observation_noise
        try:
            LazySimulator(case.problem, series, count, 1, **noise).simulator.run(values, seed, strict=True)
        except ComputationError as error:
            where = "" if case.name is None else f"in the scenario '{shorten(case.name)}', "
            raise ComputationError(where + error.cause, error.remedy, error.place) from None
    return simulated


def simulated_table(problem: Problem, series: Series, y: np.ndarray) -> pd.DataFrame:
    """The data, the quantiles of the (rows, observables, simulations) in `y`, and its first few simulations."""
    parts = []
    for k, name in enumerate(problem.model.observe):
        columns = {"observable": name, "observed": series.y[:, k]} | limit_columns(problem, series, k)
        if y.shape[2] >= 40:  # enough for the outer quantiles
            quantiles = pd.DataFrame(y[:, k].T).quantile([0.025, 0.5, 0.975]).to_numpy()
            columns |= dict(zip(("lower", "median", "upper"), quantiles, strict=True))
        columns |= {f"simulation_{n + 1}": y[:, k, n] for n in range(min(y.shape[2], SHOWN_SIMULATIONS))}
        parts.append(pd.DataFrame(row_columns(problem, series) | columns))
    return pd.concat(parts, ignore_index=True)
