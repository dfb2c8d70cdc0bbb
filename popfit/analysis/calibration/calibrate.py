"""`popfit calibrate`: the study's set-up, its tables and its verdicts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popfit import limits
from popfit.analysis.calibration import design
from popfit.analysis.calibration.statistics import covered, rank_test, rows_needed, summarise
from popfit.analysis.calibration.study import COLUMNS, Study, Trial, quantities
from popfit.analysis.fitted import refuse_random, require_model, require_name
from popfit.errors import ComputationError, InputError, ResultWarning, listing
from popfit.methods.base import Method
from popfit.methods.bayes.priors import require_priors
from popfit.methods.estimates import values_of
from popfit.parallel import Runner, subseed
from popfit.results import Estimate, Result
from popfit.spec.problem import Problem

LEVEL, LEAST_COVERAGE = 0.95, 0.9
FALSE_ALARMS = 0.01  # the chance that a correct method is called miscalibrated, for the ranks and for the coverage
MOST_FAILED, MOST_EMPTY = 0.05, 0.2  # shares of the data sets
WEAK_FITS = ("boundary", "unidentifiable", "not-converged")


class Settings(NamedTuple):
    simulations: int
    rows: Sequence[int]  # empty for the spec's own
    against: Mapping[str, float]
    at_values: bool
    process_noise: bool | None  # None for what the method assumes


def check_calibration(method: Method, settings: Settings) -> None:
    """Refuse, before any computing, a study that cannot be made."""
    problem = method.problem
    require_model(method)
    if not method.space.size:
        raise InputError(
            "every parameter is fixed, so there is nothing to calibrate",
            "Write `start` for those that you would estimate. Their values are then taken as the truth.",
            problem.document.place("parameters"),
        )
    if method.bayesian:
        require_priors(problem, method.name)
    names = quantities(problem)
    for name in settings.against:
        refuse_random(name, method, "one value to test")
        require_name(name, list(dict.fromkeys([*names, *map(_base, names)])), "estimated quantity")
    size = settings.simulations * max(len(settings.rows), 1) * len(names)
    limits.refuse_above(limits.DATA_ROWS, size, "the number of estimates", "Ask for fewer --simulations or --rows.")
    for rows in settings.rows:
        design.planned(problem, rows)


def calibrate(method: Method, source: Result | None, settings: Settings, runner: Runner) -> Result:
    """The study of a method at the spec's values, at the estimates of `source`, or under the prior."""
    problem, space = method.problem, method.space
    from_prior = method.bayesian and source is None and not settings.at_values
    truth = None if from_prior else space.values if source is None else values_of(source, space)
    # So many fits repay a compilation, even where one would not.
    started = replace(_started(problem, source), engine="compiled" if problem.engine == "auto" else problem.engine)
    designs = [design.planned(started, rows) for rows in settings.rows] or [design.planned(started)]
    lengths = list(settings.rows) or [design.length(designs[0])]

    noisy = method.process_noise if settings.process_noise is None else settings.process_noise
    study = Study(method, designs, truth, source, noisy, settings.simulations)
    places = [(position, k) for k in range(settings.simulations) for position in range(len(designs))]
    units = [(position, subseed(problem.seed, "calibrate", k)) for position, k in places]
    outcomes = runner.map(Study.run, study, units, label="Simulating and fitting")
    _require_a_fit(outcomes)

    fits = _fits_table(study, [(lengths[position], k + 1) for position, k in places], outcomes)
    table = _summary_table(fits, settings.against)
    result = study.method.result("calibrate", space.values if truth is None else truth)
    result.method = Counter(outcome.method for outcome in outcomes if outcome.method).most_common(1)[0][0]
    if from_prior:  # no one value is the truth
        for group in (result.parameters, result.derived):
            group |= {name: Estimate(None) for name in group if name in study.names}
    result.tables = {"calibration": table, "calibration_fits": fits}
    result.details["calibration"] = {
        "simulations": settings.simulations,
        "truth": "prior" if from_prior else "spec" if source is None else "fit",
        "rows": lengths,
        "process_noise": noisy and _has_process_noise(problem),
        "failed_simulations": sum(not outcome.simulated for outcome in outcomes),
        "failed_fits": sum(outcome.simulated and bool(outcome.error) for outcome in outcomes),
        "fit_warnings": dict(Counter(code for outcome in outcomes for code in outcome.warnings).most_common()),
        "rows_needed": _rows_needed(table),
        "quantities": table.to_dict("records"),
    }
    ignored_noise = noisy and not method.process_noise and _has_process_noise(problem)
    result.warnings = [
        *([] if from_prior else _unstated_warnings(problem) if source is None else _source_warnings(source)),
        *_failure_warnings(outcomes),
        *_extinction_warnings(outcomes),
        *_coverage_warnings(table, ignored_noise),
        *_rank_warnings(fits),
    ]
    return result


def _base(name: str) -> str:
    """K, of one series' own K[A]."""
    return name.partition("[")[0]


def _has_process_noise(problem: Problem) -> bool:
    return problem.model.kind not in ("ode", "static") and not problem.model.deterministic


def _started(problem: Problem, source: Result | None) -> Problem:
    """The problem whose searches start at the source's estimates, but for those on a bound, which would hold them."""
    if source is None:
        return problem
    estimates = dict(zip(problem.space.names, values_of(source, problem.space), strict=True))
    starts = {}
    for p in problem.space.free:
        found = source.parameters[p.name]
        undetermined = source.interval is not None and found.se is None and not found.fixed
        if p.low < estimates[p.name] < p.high and not undetermined:
            starts[p.name] = estimates[p.name]
    return replace(problem, space=problem.space.with_values(starts))


def _require_a_fit(outcomes: list[Trial]) -> None:
    if all(outcome.error for outcome in outcomes):
        last = outcomes[-1]  # of the longest design
        what = "fitted" if last.simulated else "simulated"
        kind = InputError if last.bad_input else ComputationError
        raise kind(f"no data set could be {what}: {last.error}", "Try one with `popfit simulate` and `popfit fit`.")


def _fits_table(study: Study, labels: list[tuple[int, int]], outcomes: list[Trial]) -> pd.DataFrame:
    """A row for each length, data set and quantity. Data sets that could not be simulated are left out."""
    kept = [(label, outcome) for label, outcome in zip(labels, outcomes, strict=True) if outcome.simulated]
    kept.sort(key=lambda pair: pair[0])

    def for_each_quantity(values: list[Any]) -> np.ndarray:
        return np.repeat(values, len(study.names))

    table = pd.DataFrame(np.vstack([outcome.numbers for _, outcome in kept]), columns=COLUMNS)
    table.insert(0, "rows", for_each_quantity([rows for (rows, _), _ in kept]))
    table.insert(1, "simulation", for_each_quantity([number for (_, number), _ in kept]))
    table.insert(2, "quantity", study.names * len(kept))
    table["covered"] = covered(table)
    table["warnings"] = for_each_quantity([" ".join(outcome.warnings) for _, outcome in kept])
    table["error"] = for_each_quantity([" ".join(outcome.error.split()) for _, outcome in kept])
    return table.astype({"rank": "Int64"}) if study.truth is None else table.drop(columns="rank")


def _summary_table(fits: pd.DataFrame, against: Mapping[str, float]) -> pd.DataFrame:
    """A row for each quantity and length."""
    records = []
    for name, of_quantity in fits.groupby("quantity", sort=False):
        for rows, part in of_quantity.groupby("rows"):
            counts = {"simulations": len(part), "failed": int((part["error"] != "").sum())}
            stated = against.get(name, against.get(_base(name)))
            records.append({"quantity": name, "rows": int(rows)} | counts | summarise(part, stated))
    return pd.DataFrame(records)


def _rows_needed(table: pd.DataFrame) -> dict[str, int | None]:
    """For each quantity whose power was asked for at several lengths."""
    if "power" not in table or table["rows"].nunique() < 2:
        return {}
    asked = table[table["against"].notna() & (table["against"] != table["truth"])]
    return {
        name: rows_needed(part["rows"].to_numpy(), part["power"].to_numpy())
        for name, part in asked.groupby("quantity", sort=False)
    }


def _unstated_warnings(problem: Problem) -> list[ResultWarning]:
    """A value that the spec leaves to its model is only a start for a search, and no one's idea of the truth."""
    names = [p.name for p in problem.space.free if p.place is None or p.place.file != problem.document.name]
    if not names:
        return []
    found = f"The spec gives no value of {listing(names)}, so the model's starting values stand for the truth."
    return [ResultWarning("doubtful-truth", f"{found} State values under `parameters`, or give a fit with --from.")]


def _source_warnings(source: Result) -> list[ResultWarning]:
    """A fit's doubtful estimates make a doubtful truth: a noise that is estimated at 0 flatters the power."""
    codes = [code for code in WEAK_FITS if any(w.code == code for w in source.warnings)]
    if not codes:
        return []
    names = [name for name in source.free if source.parameters[name].se is None] or source.free
    found = f"The fit given by --from warned {listing(codes)}, so its {listing(names)} may be far from the truth."
    remedy = "The power may then be too high. Try other plausible values in the spec, without --from."
    return [ResultWarning("doubtful-truth", f"{found} {remedy}")]


def _failure_warnings(outcomes: list[Trial]) -> list[ResultWarning]:
    found = []
    for simulated, what in ((False, "simulated, and are left out"), (True, "fitted, and count as misses")):
        errors = [outcome.error for outcome in outcomes if outcome.error and outcome.simulated == simulated]
        if len(errors) > MOST_FAILED * len(outcomes):
            message = f"{len(errors)} of {len(outcomes)} data sets could not be {what}. In the first, {errors[0]}."
            found.append(ResultWarning("failed-simulations", message))
    return found


def _extinction_warnings(outcomes: list[Trial]) -> list[ResultWarning]:
    empty = sum(outcome.all_zero for outcome in outcomes)
    if empty <= MOST_EMPTY * len(outcomes):
        return []
    found = f"{empty} of {len(outcomes)} data sets hold nothing but zeros, and count in every figure."
    remedy = "Check the initial values: a stochastic model rounds them, and a few individuals may die out."
    return [ResultWarning("doubtful-truth", f"{found} {remedy}")]


def _coverage_warnings(table: pd.DataFrame, ignored_noise: bool) -> list[ResultWarning]:
    """A warning for coverage that is under 90%, and too far under 95% to be chance."""
    from scipy.special import bdtr

    hits = np.rint(table["coverage"] * table["simulations"])
    p_values = bdtr(hits.to_numpy(), table["simulations"].to_numpy(), LEVEL)
    poor = table[(table["coverage"] < LEAST_COVERAGE) & (p_values < FALSE_ALARMS / len(table))]
    if poor.empty:
        return []
    worst = poor.loc[poor["coverage"].idxmin()]
    found = (
        f"The 95% intervals of {listing(poor['quantity'].unique())} hold the truth too seldom: "
        f"{worst['coverage']:.0%} of the time for {worst['quantity']} on {worst['rows']} rows."
    )
    if "power" in poor and poor["power"].notna().any():
        found += " So their power may be overstated."
    if worst["no_interval"] > (1 - worst["coverage"]) / 2:
        remedy = "Most of those misses are fits with no interval: fix some parameters, or give them priors."
    elif ignored_noise:
        remedy = "The method leaves out the process noise that was simulated: try if2 or pmcmc."
    else:
        remedy = "Do not report them as they are. Try another method, or fewer free parameters."
    return [ResultWarning("miscalibrated", f"{found} {remedy}")]


def _rank_warnings(fits: pd.DataFrame) -> list[ResultWarning]:
    if "rank" not in fits:
        return []
    groups = fits.dropna(subset="rank").groupby(["quantity", "rows"], sort=False)["rank"]
    tests = [(name, rank_test(ranks.to_numpy())) for (name, _), ranks in groups]
    faults = {name: test.fault for name, test in tests if test.p_value < FALSE_ALARMS / len(tests)}
    if not faults:
        return []
    found = "; ".join(
        f"{fault} for {listing(name for name in faults if faults[name] == fault)}"
        for fault in dict.fromkeys(faults.values())
    )
    remedy = "Look at ranks.png, and give the method more iterations, particles or simulations."
    return [ResultWarning("miscalibrated", f"The truth's ranks are not uniform: the posteriors are {found}. {remedy}")]
