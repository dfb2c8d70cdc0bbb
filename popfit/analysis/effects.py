"""Each series' or label's own value of a random parameter, as the table `effects`.

The estimate is the effect's conditional mean given the data, E(r | y, theta), at the estimates of theta: in a linear
model, the empirical best linear unbiased predictor. Its sd and interval are those of

    p(r | y) = integral of p(r | y, theta) p(theta | y) over theta,

since those at the estimates alone are too narrow, and shrink to nothing when the spread is estimated at 0. An effect
never changes, so this is its smoothed distribution in a series' last row, where a particle smoother is at its best.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from popfit.analysis.fitted import Fitted
from popfit.engines.vectorized.sampling import sampler
from popfit.filters.decoding import TAILS, Columns, Decoding
from popfit.methods.parameter_draws import SAMPLE_TABLE
from popfit.model.distributions import lower, without_noise
from popfit.model.effects import tracked_name
from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr, names_in, substitute_all
from popfit.parallel import stream
from popfit.spec.declaration import base_of
from popfit.spec.problem import Problem, Series

POPULATION_DRAWS = 200_000  # of an effect on which the data say nothing
PARAMETER_DRAWS = 1000
_SUMMARIES = ("estimate", "sd", "lower", "upper", "conditional_sd")


def tracking_effects(fitted: Fitted) -> Fitted:
    """The same fit, whose filter decodes the random effects among its tracked quantities.

    A bootstrap's sample gives way to the integrated likelihood's: with few series, refits understate the spread.
    """
    problem, model, result = fitted.problem, fitted.problem.model, fitted.result
    if not model.effects:
        return fitted
    track = model.track | {tracked_name(name): e for name, e in model.effects.reported.items()}
    if SAMPLE_TABLE in result.tables:
        result = replace(result, tables={SAMPLE_TABLE: result.tables[SAMPLE_TABLE]})
    return Fitted(fitted.method.on(replace(problem, model=replace(model, track=track))), result)


def take_effects(fitted: Fitted, decodings: list[Decoding]) -> pd.DataFrame:
    """The table of effects, which are removed from the states of decodings that have their `overall` columns."""
    problem = fitted.problem
    names = list(problem.model.effects.reported)
    # By series, then by effect, then as in _SUMMARIES.
    summaries = [[_last_row(decoding.states.pop(tracked_name(name))) for name in names] for decoding in decodings]
    # A filter has only an approximation to a distribution that is not normal, even where there are no data.
    are_normal = all(problem.model.initial[state].value[0] == "normal" for state in problem.model.effects.states)
    decoded = [are_normal or series.observed.any() for series in problem.series]
    unseen = [series for series, kept in zip(problem.series, decoded, strict=True) if not kept]
    unseen += [series for series in problem.left_out if _has_inputs(problem, series)]
    summaries = [*compress(summaries, decoded), *_from_population(fitted, unseen)]
    all_series = [*compress(problem.series, decoded), *unseen]
    order = _listed_order([str(series.name) for series in all_series])
    labels = [all_series[k].name for k in order]
    numbers = np.array(summaries)[order].transpose(2, 1, 0).reshape(len(_SUMMARIES), -1)

    columns: dict[str, Any] = {
        "parameter": [name if label is None else f"{name}[{label}]" for name in names for label in labels],
        "quantity": np.repeat([base_of(name) for name in names], len(labels)).tolist(),
    }
    if labels != [None]:
        columns["series"] = labels * len(names)
    columns |= _meaningful(dict(zip(_SUMMARIES, numbers, strict=True)))
    columns["centre"] = _centres(problem, fitted.values, [all_series[k] for k in order]).ravel()
    kinds = ["random" if name in problem.model.effects.values else "derived" for name in names]
    return pd.DataFrame(columns | {"kind": np.repeat(kinds, len(labels)).tolist()})


def _listed_order(names: list[str]) -> list[int]:
    """The series' positions in order of size if all their names are numbers, and otherwise as text."""
    numbers = pd.to_numeric(pd.Series(names), errors="coerce")
    sizes = numbers.tolist() if numbers.notna().all() else [0] * len(names)
    return sorted(range(len(names)), key=lambda k: (sizes[k], names[k]))


def _last_row(columns: Columns) -> list[float]:
    """The _SUMMARIES of one effect. Where the fit gives no uncertainty of its own, they are those at the estimates."""
    last = {name: float(column[-1]) for name, column in columns.items()}
    kind = "smoothed" if np.isnan(last["overall_lower"]) else "overall"
    sd = max(last[f"{kind}_sd"], last["smoothed_sd"])  # as its limits are never inside those at the estimates
    return [last["smoothed_mean"], sd, last[f"{kind}_lower"], last[f"{kind}_upper"], last["smoothed_sd"]]


def _meaningful(columns: Columns) -> Columns:
    """Without the moments that a few extreme draws make up, as they do those of 1 / r when r may be 0.

    A limit that has overflowed is left open.
    """
    columns = {name: np.where(np.isfinite(column), column, np.nan) for name, column in columns.items()}
    width = columns["upper"] - columns["lower"] + 1e-9 * np.abs(columns["estimate"])
    no_mean, no_sd = columns["conditional_sd"] > width, columns["sd"] > width
    blanked = {"estimate": no_mean, "conditional_sd": no_mean, "sd": no_mean | no_sd}
    return columns | {name: np.where(blank, np.nan, columns[name]) for name, blank in blanked.items()}


def _inputs(problem: Problem, values: np.ndarray, series: Series) -> dict[str, Any]:
    """The parameters, and the covariates, of which an effect uses only those that are constant."""
    return problem.inputs(values, series) | {name: own.values[0] for name, own in series.covariates.items()}


def _has_inputs(problem: Problem, series: Series) -> bool:
    """Whether a series that was left out needs none of its own parameters for its effects."""
    effects = problem.model.effects
    needed = (names_in(effects.reported.values()) | effects.inputs).difference(effects.states)
    return needed <= _inputs(problem, problem.space.values, series).keys()


def _before_the_data(problem: Problem) -> list[Expr]:
    """Each effect in terms of its draws."""
    model = problem.model
    starts = {state: model.initial[state] for state in model.effects.states}
    return substitute_all(model.effects.reported.values(), starts)


def _centres(problem: Problem, values: np.ndarray, all_series: list[Series]) -> np.ndarray:
    """What each effect is shrunk towards, as (effects, series): its value with every draw at its centre."""
    centres = Evaluator(map(without_noise, _before_the_data(problem)))
    return np.array([centres(_inputs(problem, values, series)) for series in all_series], dtype=float).T


def _from_population(fitted: Fitted, unseen: list[Series]) -> list[list[list[float]]]:
    """The _SUMMARIES of each effect in series that have no data, from draws of its distribution."""
    if not unseen:
        return []
    problem, seed = fitted.problem, fitted.seed("effects")
    effects = Evaluator(map(lower, _before_the_data(problem)))
    uncertain = fitted.method.parameter_draws(fitted.result, PARAMETER_DRAWS, seed).values
    used = sorted(names_in(effects.roots))

    def drawn(values: np.ndarray, series: Series) -> np.ndarray:
        shape = (POPULATION_DRAWS // PARAMETER_DRAWS, PARAMETER_DRAWS)
        found = effects(_inputs(problem, values, series), sampler(stream(seed, "effects"), shape))
        return np.array([np.broadcast_to(column, shape).ravel() for column in found])

    def summarised(series: Series) -> list[list[float]]:
        overall = drawn(uncertain, series)
        conditional = overall if fitted.result.interval == "posterior" else drawn(fitted.values, series)
        with np.errstate(all="ignore"):
            limits = np.nanquantile(overall, TAILS, axis=1)
            moments = np.nanmean(conditional, axis=1), np.nanstd(overall, axis=1)
            return list(np.transpose([*moments, *limits, np.nanstd(conditional, axis=1)]).tolist())

    known: dict[tuple[float, ...], list[list[float]]] = {}  # most series have the same inputs
    found = []
    for series in unseen:
        inputs = _inputs(problem, fitted.values, series)
        key = tuple(inputs[name] for name in used)
        if key not in known:
            known[key] = summarised(series)
        found.append(known[key])
    return found
