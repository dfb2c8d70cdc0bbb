"""Forecasts by simulation: draw parameters, filter the data with each draw, and run on from the last observation.

They sample p(y_future | y) = integral of p(y_future | x_n, theta) p(x_n | y, theta) p(theta | y) over x_n and theta,
where x_n is the state at the last observation and p(theta | y) is the method's `parameter_draws`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from popfit import limits
from popfit.analysis.fitted import Fitted, require_filter, require_name
from popfit.analysis.history import history_table, recent_rows
from popfit.analysis.horizon import check_covariates, with_horizon
from popfit.analysis.outcomes import outcome_paths, quantities, sound_simulations, summaries
from popfit.analysis.overlays import curves, measured_tables
from popfit.analysis.risk import Threshold, risks
from popfit.analysis.scenarios import Case, cases, common_observations, differences, timing_warnings
from popfit.errors import ComputationError, ResultWarning, listing, shorten
from popfit.filters.base import Filter
from popfit.filters.simulation import Simulated
from popfit.methods.base import Method
from popfit.methods.parameter_draws import ParameterDraws
from popfit.methods.tables import row_columns
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.observed import observed_part

EXACT_DRAWS, MONTE_CARLO_DRAWS = 500, 100  # parameter draws, each of which needs a filter
DRAWS_A_UNIT = 20


def check_forecast(method: Method, ahead: int, simulations: int, thresholds: Sequence[Threshold]) -> None:
    require_filter(method)
    names = [name for name, _ in quantities(method.problem.model)]
    size = (4 if method.problem.scenarios else 2) * ahead * simulations * len(names)
    limits.refuse_above(limits.ARRAY_VALUES, size, "the size of the forecast", "Use fewer simulations.")
    known = list(dict.fromkeys([*(name.partition("[")[0] for name in names), *names]))
    for threshold in thresholds:
        require_name(threshold.quantity or names[0], known, "forecast quantity")
    check_covariates(method.problem, ahead)


def forecast(
    fitted: Fitted, ahead: int, simulations: int, thresholds: Sequence[Threshold], uncertain: bool, runner: Runner
) -> Result:
    problem, method, result = fitted.problem, fitted.method, fitted.continued("forecast")
    pasts = tuple(map(observed_part, problem.series))
    wholes = [with_horizon(series, ahead, problem.layout.calendar) for series in problem.series]
    # A skeleton is solved again from t0, so a scenario can change its past. A filtered state is as the data left it.
    has_noise = not fitted.has_one_path
    earliest = [past.times[-1] if has_noise else -np.inf for past in pasts]
    result.warnings += check_covariates(problem, ahead) + timing_warnings(problem, wholes, earliest)

    scorer = method.on(replace(problem, series=pasts)).filter(fitted.values, repeated=True)
    count = min(MONTE_CARLO_DRAWS if scorer.monte_carlo else EXACT_DRAWS, simulations)
    draws, source = _parameter_draws(fitted, count, uncertain, result)
    runs_a_draw = -(-simulations // len(draws))
    values, draw = np.repeat(draws, runs_a_draw, axis=0), np.repeat(np.arange(len(draws)), runs_a_draw)

    tables, lost, shared = defaultdict(list), dict[str | None, float](), (scorer, runs_a_draw)
    for k, (past, whole) in enumerate(zip(pasts, wholes, strict=True)):
        seed, rows = subseed(problem.seed, "forecast", k), row_columns(problem, whole, slice(len(past), None))
        states = None
        if has_noise and problem.model.tracked:
            parts = np.array_split(draws, -(-len(draws) // DRAWS_A_UNIT))
            units = [(k, part, subseed(seed, n)) for n, part in enumerate(parts)]
            states = np.hstack(runner.map(_final_states, shared, units, label="Filtering"))
        tables["history"].append(history_table(scorer, fitted.values, past, ahead, subseed(seed, "history")))
        baseline = None
        for case in cases(problem, whole, earliest[k]):
            if not has_noise:
                tables["curves"] += curves(case, fitted.values, past.times[recent_rows(past, ahead)][0])
            paths = _futures(fitted, case, len(past), values, states, seed)
            sound = _require_sound(case, paths)
            lost[case.name] = max(lost.get(case.name, 0.0), 1 - sound.mean())
            tables["forecast"].append(summaries(problem.model, case.column | rows, paths[..., sound]))
            if baseline is None:
                baseline, baseline_sound = paths, sound
            else:
                sound = _require_sound(case, np.where(baseline_sound, paths, np.nan))
                tables["differences"].append(differences(case, rows, paths[..., sound], baseline[..., sound]))
            reference = None if case.name is None else baseline[..., sound]
            for columns in risks(problem.model, thresholds, paths[..., sound], draw[sound], reference):
                tables["risk"].append(pd.DataFrame(case.column | rows | columns))
    result.warnings += _lost_warnings(lost)
    result.tables = {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items() if parts}
    result.tables |= measured_tables(problem, fitted.values)
    result.details["forecast"] = {"ahead": ahead, "simulations": len(values), "parameter_draws": source}
    return result


def _parameter_draws(fitted: Fitted, count: int, uncertain: bool, result: Result) -> ParameterDraws:
    """The draws, with a warning in `result` if they take an estimated parameter as known."""
    space = fitted.method.space
    at_estimates = ParameterDraws(np.tile(fitted.values, (min(count, DRAWS_A_UNIT), 1)), "none")
    if not uncertain or not space.size:
        return at_estimates
    draws = fitted.method.parameter_draws(fitted.result, count, fitted.problem.seed)
    spreads = np.ptp(draws.values, axis=0)[space.positions(space.free)]
    on_ridge = {name for name in result.free if result.parameters[name].se is None and draws.source == "normal"}
    if held := [p.name for p, spread in zip(space.free, spreads, strict=True) if spread == 0 or p.name in on_ridge]:
        what = "the estimates" if draws.source == "none" else listing(held)
        message = f"The fit gives no uncertainty for {what}, so the forecast leaves that out and may be too narrow."
        result.warnings.append(ResultWarning("certain-parameters", f"{message} Mend the fit, or use a posterior."))
    return at_estimates if draws.source == "none" else draws


def _final_states(shared: tuple[Filter, int], unit: tuple[int, np.ndarray, int]) -> np.ndarray:
    (scorer, size), (k, draws, seed) = shared, unit
    return scorer.final_states_at(draws, scorer.problem.series[k], size, seed)


def _futures(
    fitted: Fitted, case: Case, first: int, values: np.ndarray, states: np.ndarray | None, seed: int
) -> np.ndarray:
    """The outcomes from row `first` on, as (rows, quantities, simulations). With no `states`, runs start at t0."""
    method = fitted.method
    common_errors = case.name is not None and not method.own_errors
    runs = 1 if method.process_noise else 1000
    noise = {"observation_noise": False} if common_errors else {}
    simulator = fitted.simulator_of(case.problem, case.series, len(values), runs, varying=True, **noise).simulator
    if states is None:
        whole = simulator.run(values, seed)
        simulated = Simulated(*(part[first:] for part in whole))
    else:
        simulated = simulator.run(values, seed, after=(first - 1, states))
    if common_errors:
        y = common_observations(case, values, simulated.states, seed)
    else:
        y = fitted.observations(simulated, seed)
    paths = outcome_paths(case.problem, case.series, values, simulated._replace(y=y))
    return paths if states is None else np.where(np.isnan(states).any(axis=0), np.nan, paths)


def _subject(name: str | None) -> str:
    return "the forecast" if name is None else f"the scenario '{shorten(name)}'"


def _require_sound(case: Case, paths: np.ndarray) -> np.ndarray:
    if not (sound := sound_simulations(case.problem.model, paths)).any():
        cause = f"no simulation of {_subject(case.name)} stays within the model's range"
        raise ComputationError(cause, "Run `popfit simulate --from` the fit to see why.")
    return sound


def _lost_warnings(lost: dict[str | None, float]) -> list[ResultWarning]:
    """`lost` has the share of each case's simulations that are left out."""
    worst = max(lost, key=lost.__getitem__)
    if lost[worst] <= 0.01:
        return []
    message = (
        f"{lost[worst]:.0%} of the simulations of {_subject(worst)} could not explain the data or left the model's "
        "range, and are left out. If a state can run out, keep it from going negative with max(); "
        "otherwise draw the parameters from `fit --bootstrap` or a posterior."
    )
    return [ResultWarning("failed-simulations", message)]
