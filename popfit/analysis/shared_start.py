"""Whether several series can share an initial value, by a likelihood-ratio test.

Each series in turn takes its own best value of one initial-value parameter, with all else held. Twice the total gain G
in log-likelihood is about chi-square on one degree of freedom for each value added. A free noise will have grown to
absorb the misfit, which hides most of it. So then the statistic is that of a regression whose variance is estimated
again: -(n - k) log(1 - 2G / n), for n observations and k parameters besides the noises.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from popfit.analysis.fitted import Fitted
from popfit.errors import PopfitError, ResultWarning, listing
from popfit.methods.intervals.noise import noise_parameters
from popfit.parallel import Runner, subseed

Z_999 = 3.09  # a false alarm in one fit of a thousand
FIRST_ROWS = 20  # that a particle filter sees: later ones add Monte Carlo error, and say little of the start
_LOG_STEPS = 0.01 * 2.0 ** np.arange(11)
_RELATIVE_STEPS = 1e-3 * 2.0 ** np.arange(21)


def shared_start_warnings(fitted: Fitted, runner: Runner) -> list[ResultWarning]:
    """A warning if the series would fit much better with initial values of their own."""
    problem, method = fitted.problem, fitted.method
    starts = problem.model.initial_only - problem.model.effects.inputs
    shared = [k for k, p in enumerate(method.space.coordinates) if p.series is None and p.symbol in starts]
    if _observed_series(fitted) < 2 or not shared or not method.has_filter:
        return []
    try:
        gains = {method.space.coordinates[k].name: _gain(fitted, k, runner) for k in shared}
    except PopfitError:
        return []
    df = _observed_series(fitted) - fitted.result.maximised
    critical = df * (1 - 2 / (9 * df) + Z_999 * math.sqrt(2 / (9 * df))) ** 3  # Wilson and Hilferty's approximation
    names = [name for name, gain in gains.items() if _statistic(fitted, gain) > critical]
    if not names:
        return []
    cause = (
        f"The {len(problem.series)} series start from different values, yet share {listing(names)}. "
        "The fit has passed the difference off as noise or as growth, so its estimates are biased."
    )
    step = f"Give each its own, as in `parameters: {{{names[0]}: {{per_series: true}}}}`, or make it `random`."
    return [ResultWarning("shared-start", f"{cause} {step}")]


def _observed_series(fitted: Fitted) -> int:
    return sum(bool(series.observed.any()) for series in fitted.problem.series)


def _statistic(fitted: Fitted, gain: float) -> float:
    problem, method = fitted.problem, fitted.method
    noises = {} if method.own_errors else noise_parameters(problem.model, method.space, method.process_noise)
    if not method.own_errors and not noises:
        return 2 * gain
    residual_df = problem.n_obs - (method.space.size - len(noises)) - (_observed_series(fitted) - 1)
    explained = min(2 * gain / problem.n_obs, 1 - 1e-9)
    return max(2 * gain, -residual_df * math.log1p(-explained))


def _gain(fitted: Fitted, k: int, runner: Runner) -> float:
    """The rise in log-likelihood if each series takes the best of many values of coordinate k."""
    space, point = fitted.method.space, fitted.point
    p = space.coordinates[k]
    steps = _LOG_STEPS if np.isfinite([p.low, p.high]).any() else _RELATIVE_STEPS * max(abs(point[k]), 1.0)
    points = np.tile(point, (2 * len(steps) + 1, 1))
    points[1:, k] += np.column_stack([steps, -steps]).ravel()  # the nearest first
    values, all_series = space.natural(points), fitted.problem.series
    scorer: Any = fitted.method.filter(fitted.values, repeated=True)
    if scorer.monte_carlo:
        heads = replace(fitted.problem, series=tuple(series.part(slice(FIRST_ROWS)) for series in all_series))
        short = fitted.method.on(heads).filter(fitted.values, repeated=True)
        logliks = np.transpose(runner.map(_particle_logliks, short, list(values), label="Checking the shared start"))
    else:
        with np.errstate(all="ignore"):
            logliks = scorer.logliks_by_series(values)
    logliks[~np.isfinite(logliks)] = -np.inf

    with np.errstate(invalid="ignore"):
        if scorer.monte_carlo:  # the nearest values differ by Monte Carlo error alone, which the best of many exploits
            gains = logliks.max(axis=1) - logliks[:, :7].mean(axis=1) - 3 * logliks[:, :7].std(axis=1)
        else:
            gains = logliks.max(axis=1) - logliks[:, 0]
    gain = float(gains[gains > 0].sum())
    if fitted.method.own_errors:  # these are sums of squares, to be measured by their estimated variance
        return gain * fitted.problem.n_obs / (2 * max(-logliks[:, 0].sum(), 1e-300))
    return gain


def _particle_logliks(particle_filter: Any, values: np.ndarray) -> np.ndarray:
    """Each series' log-likelihood, from random numbers that are the same for all values."""
    problem = particle_filter.problem
    rows = particle_filter.run(values, subseed(problem.seed, "shared start"), strict=False).loglik
    return np.add.reduceat(rows, np.cumsum([0, *map(len, problem.series[:-1])]))
