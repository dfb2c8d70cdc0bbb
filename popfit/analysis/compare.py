"""Rank fits of the same data by information criteria, on one footing and beside baselines.

With k parameters and n values, AIC = 2k - 2l, AICc = AIC + 2k(k + 1) / (n - k - 1) and BIC = k log n - 2l. A model's
weight is exp(-delta / 2), scaled to sum to 1, where delta is its criterion less the best (Burnham and Anderson 2002).
If any likelihood is conditional on the first rows, all are made so: l(later | first) = l(all) - l(first).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from popfit.analysis.baselines import BASELINES, Column
from popfit.analysis.fitted import Fitted
from popfit.errors import InputError, ResultWarning, listing
from popfit.methods.base import Method
from popfit.methods.exact.bfgs import maximise
from popfit.methods.exact.maximum_likelihood import CALLS_A_START
from popfit.methods.exact.objective import Objective
from popfit.model.distributions import distribution_of
from popfit.parallel import Runner
from popfit.results import Result, criteria
from popfit.spec.censoring import limits_of
from popfit.spec.problem import Problem, Series

SMALL_COUNTS = 10  # below this, a density is a poor stand-in for the probability of a count


def _order(problem: Problem) -> list[int]:
    """The observables in an order that their values decide, since two specs may name and list them differently."""
    y = np.vstack([series.y for series in problem.series])
    return sorted(range(y.shape[1]), key=lambda k: y[~np.isnan(y[:, k]), k].tolist())


def _with_data(problem: Problem) -> Problem:
    """Without the series that hold no observations, which some models keep and others leave out."""
    return replace(problem, series=tuple(series for series in problem.series if series.observed.any()))


def _difference(a: Problem, b: Problem) -> str | None:
    if a.n_obs != b.n_obs:
        return f"{a.n_obs} values against {b.n_obs}"
    a, b = _with_data(a), _with_data(b)
    same_series = [series.name for series in a.series] == [series.name for series in b.series]
    if not same_series or len(a.model.observe) != len(b.model.observe):
        return "they are split into other series or observables"
    if a.layout.logged != b.layout.logged:
        return "one holds logarithms"
    order_a, order_b = _order(a), _order(b)
    for one, other in zip(a.series, b.series, strict=True):
        x, y = one.y[one.observed][:, order_a], other.y[other.observed][:, order_b]
        if x.shape != y.shape or not np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True):
            return "their values differ"
        x, y = limits_of(one)[one.observed][:, order_a], limits_of(other)[other.observed][:, order_b]
        if not np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True):
            return "their censored values stand for different ranges"
    return None


def check_comparable(methods: Mapping[str, Method]) -> None:
    first = next(iter(methods))
    for name, method in methods.items():
        place = method.problem.document.place
        if method.maximises is None or method.own_errors:
            remedy = "Rank fits by kalman, grid, trajectory or if2: --set method=auto chooses among them."
            raise InputError(
                f"the method {method.name} gives no maximum of a true likelihood, and so no AIC",
                remedy,
                place("method"),
            )
        if method.restricted:
            cause = f"{name} is fitted by REML, whose likelihood leaves the mean out, and so has no AIC"
            remedy = "Rank the models with --set method.reml=false, and then fit the best by REML."
            raise InputError(cause, remedy, place("method", "reml"))
        if reason := _difference(methods[first].problem, method.problem):
            remedy = "Likelihoods can be ranked only on the same numbers. Give the specs the same `data`."
            raise InputError(f"{first} and {name} fit different data: {reason}", remedy, place("data"))


def _given(fitted: Fitted) -> list[int]:
    """For each series, how many observed rows the likelihood is conditional on."""
    if len(fitted.problem.model.flat) < 2:
        return [int(series.observed[: series.given].sum()) for series in fitted.problem.series]
    return [
        int((np.isnan(d.loglik) & s.observed).sum())
        for s, d in zip(fitted.problem.series, fitted.decode(), strict=True)
    ]


def _head(series: Series, given: int) -> int:
    """The number of rows up to the last of the `given` observed ones."""
    return int(np.flatnonzero(series.observed)[given - 1]) + 1 if given else 0


class _Conditional(Objective):
    def __init__(self, whole: Objective, head: Objective) -> None:
        self.whole, self.head, self.bounded, self.has_gradient = whole, head, whole.bounded, whole.has_gradient

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found = self.whole(points) - self.head(points)
        return np.where(np.isfinite(found), found, -np.inf)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.has_gradient:
            return super().value_and_gradient(point)
        whole, whole_gradient = self.whole.value_and_gradient(point)
        head, head_gradient = self.head.value_and_gradient(point)
        return whole - head if math.isfinite(whole - head) else -math.inf, whole_gradient - head_gradient


def _conditional_loglik(fitted: Fitted, given: list[int], runner: Runner) -> float:
    """The likelihood of the later rows given the first. An exact one is maximised again."""
    method, problem = fitted.method, fitted.problem
    heads = tuple(
        series.part(slice(0, _head(series, count))) for series, count in zip(problem.series, given, strict=True)
    )
    early = method.on(replace(problem, series=heads))
    if method.maximises == "exact":
        objective = _Conditional(*(each.objective(fitted.values, 2 * CALLS_A_START) for each in (method, early)))
        return maximise(objective, fitted.point, tolerance=1e-6).loglik
    return (fitted.result.loglik or 0.0) - (early.loglik(fitted.values, runner).loglik or 0.0)


def _discrete(problem: Problem) -> list[bool]:
    """Whether each observable, in the common order, is modelled as a count."""
    observations = list(problem.model.observe.values())
    return [distribution_of(observations[k]).discrete for k in _order(problem)]


def _jacobian(problem: Problem, given: list[int]) -> float:
    """The log Jacobian of the rows after the given ones."""
    pairs = zip(problem.series, given, strict=True)
    return float(sum(series.jacobian[_head(series, count) :].sum() for series, count in pairs))


def _columns(problem: Problem, given: list[int], discrete: np.ndarray) -> list[Column]:
    """What the baselines are fitted to: each observable of each series that has a value after the given rows."""
    columns, order = [], _order(problem)
    for series, count in zip(problem.series, given, strict=True):
        head = _head(series, count)
        for k, counts in zip(order, discrete, strict=True):
            seen = ~np.isnan(series.y[:, k])
            if seen[head:].any():
                columns.append(Column(series.times[seen], series.y[seen, k], int(seen[:head].sum()), bool(counts)))
    return columns


def compare(fits: Mapping[str, Fitted], runner: Runner) -> Result:
    fits = {name: Fitted(each.method.on(_with_data(each.problem)), each.result) for name, each in fits.items()}
    problem = next(iter(fits.values())).problem
    own = {name: _given(fitted) for name, fitted in fits.items()}
    given = np.max(list(own.values()), axis=0).tolist()
    discrete = np.array([_discrete(fitted.problem) for fitted in fits.values()])
    mixed = bool((discrete != discrete[0]).any())
    common = 0.0 if mixed else _jacobian(problem, given)  # a probability has none, so a mixed ranking is of counts

    rows: list[tuple[object, ...]] = []
    for name, fitted in fits.items():
        found = fitted.result
        loglik = (found.loglik or 0.0) if own[name] == given else _conditional_loglik(fitted, given, runner)
        loglik = loglik - _jacobian(fitted.problem, given) + common
        rows.append((name, found.model, found.method, loglik, found.loglik_se, found.n_params))
    columns = _columns(problem, given, discrete.max(axis=0))
    for name, baseline in () if problem.model.censored else BASELINES.items():
        with np.errstate(all="ignore"):
            loglik, n_params = np.sum([baseline(column) for column in columns], axis=0)
        if math.isfinite(loglik):
            rows.append((name, "baseline", None, loglik + common, None, int(n_params)))

    table = _ranked(rows, len(fits), problem.n_obs)
    best = table[table["weight"].notna()].iloc[0]
    result = fits[best["name"]].continued("compare")
    result.loglik, result.tables["comparison"] = float(best["loglik"]), table
    result.warnings = [
        ResultWarning(d.code, f"{name}: {d.message}") for name, fitted in fits.items() for d in fitted.result.warnings
    ]
    result.warnings += _warnings(table) + _approximation_warnings(fits)
    moved = [name for name in fits if own[name] != given]
    notes = _notes(fits, baselines=len(rows) - len(fits), moved=moved)
    if mixed:
        notes.append(
            "Probabilities of counts are ranked against densities, each count standing for an interval of width 1."
        )
        if np.median(np.concatenate([column.y for column in columns if column.counts])) < SMALL_COUNTS:
            message = (
                "The counts are too small for a density to stand in for their "
                "probability. Give every model a discrete observation."
            )
            result.warnings.append(ResultWarning("mixed-densities", message))
    result.details = {
        "best": best["name"],
        "conditional": any(given),
        "notes": notes,
        "comparison": table.to_dict("records"),
    }
    return result


def _notes(fits: Mapping[str, Fitted], baselines: int, moved: list[str]) -> list[str]:
    """What a reader of the ranking must know. `moved` are the models whose likelihood had to be made conditional."""
    notes = []
    if next(iter(fits.values())).problem.model.censored:
        notes.append("There are no baselines, since they cannot use censored values.")
    elif baselines < len(BASELINES):
        notes.append("A baseline is left out if some series has too few distinct values to fit it.")
    if len({len(fitted.problem.model.effects.states) for fitted in fits.values()}) > 1:
        notes.append(
            "A random effect counts only as the parameters of its distribution. Its spread cannot be below 0, so the "
            "criteria lean towards the model without it: `popfit profile` gives that spread's interval."
        )
    if moved:
        notes.append(
            "All likelihoods are conditional on the first observation, since a model with a flat start "
            f"must be. So that of {listing(moved)} differs from its own fit's."
        )
    if approximate := [name for name, fitted in fits.items() if fitted.result.approximate]:
        notes.append(f"The likelihood of {listing(approximate)} is approximate.")
    return notes


def _ranked(rows: list[tuple[object, ...]], models: int, n_obs: int) -> pd.DataFrame:
    """The first `models` rows share the weight; differences are from the best of them."""
    table = pd.DataFrame(rows, columns=["name", "model", "method", "loglik", "loglik_se", "n_params"])
    table = table.astype({"loglik_se": float})
    scores = pd.DataFrame(
        [criteria(loglik, k, n_obs) for loglik, k in zip(table["loglik"], table["n_params"], strict=True)], dtype=float
    )
    for name, score in scores.items():
        table[name], table[f"delta_{name}"] = score, score - score[:models].min()
    for name, suffix in (("aic", ""), ("aicc", "_aicc"), ("bic", "_bic")):
        odds = np.exp(-table[f"delta_{name}"][:models] / 2)
        table[f"weight{suffix}"] = odds / odds.sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _approximation_warnings(fits: Mapping[str, Fitted]) -> list[ResultWarning]:
    """A warning if an approximate likelihood is ranked against an exact one, or against another approximation."""
    kinds = {
        name: (fitted.result.likelihood, fitted.problem.blocks)
        for name, fitted in fits.items()
        if fitted.result.approximate and fitted.result.likelihood != "laplace"  # that one measures its error, and warns
    }
    if not kinds or (len(kinds) == len(fits) and len(set(kinds.values())) == 1):
        return []
    message = (
        f"The likelihood of {listing(kinds)} is approximate, and not all the models share that approximation, so its "
        "error may decide their order. Give every spec the same `method`."
    )
    return [ResultWarning("approximate-likelihood", message)]


def _warnings(table: pd.DataFrame) -> list[ResultWarning]:
    models, baselines, found = table[table["weight"].notna()], table[table["weight"].isna()], []
    if len(baselines) and len(beaten := models[models["aic"] > baselines["aic"].iloc[0]]):
        message = f"By AIC, the baseline '{baselines['name'].iloc[0]}' predicts better than {listing(beaten['name'])}."
        found.append(ResultWarning("worse-than-baseline", f"{message} Run `popfit diagnose` to see what is missed."))
    if len(models) > 1 and models["delta_aic"].iloc[1] < 4 * np.hypot(*models["loglik_se"].iloc[:2].fillna(0)):
        message = f"Monte Carlo error could reverse the order of {listing(models['name'].iloc[:2])}."
        found.append(ResultWarning("noisy-likelihood", f"{message} Use more particles."))
    return found
