"""Nonlinear forecasting (Ellner and others 1998): the data's density under an autoregression fitted to a simulation.

One long series is simulated at theta, and least squares fits to it

    y_t = B' x_t + e_t,    e_t ~ N(0, Sigma).

x_t holds 1 and, for each lag, the earlier y and some Gaussian radial basis functions of it. The quasi-likelihood is

    l(theta) = sum over the data's rows t of log N(y_t; B' x_t, Sigma),

which monte_carlo/surrogate.py maximises. It is no true likelihood, so the covariance of the estimates is the sandwich

    (1 + rows / simulated rows) H^-1 J H^-1.

H is the curvature of l, and J is the variance of its gradient. With g_t the gradient of row t's term, less their mean,
and G_k = sum_t g_t g_{t-k}', Newey and West (1987) give J = G_0 + sum_{0 < k < K} (1 - k / K) (G_k + G_k').

A short series understates J, and l is often far from quadratic. So the intervals integrate exp(l / c) as if it were the
likelihood (Ribatet and others 2012; monte_carlo/intervals.py). c is the largest factor by which the sandwich exceeds
H^-1 in any direction, with J and H from the data or from series simulated at the estimates, whichever gives more.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from popfit import limits
from popfit.errors import ComputationError, InputError
from popfit.filters.particle.system import CALL_COST, particle_work
from popfit.methods.estimates import add_sample, add_uncertainty
from popfit.methods.monte_carlo.evolution_strategy import NoisyLoglik
from popfit.methods.monte_carlo.intervals import add_default_intervals
from popfit.methods.monte_carlo.probes import transform_of, usual_transform
from popfit.methods.monte_carlo.quadratic import Quadratic
from popfit.methods.monte_carlo.simulator import LazySimulator
from popfit.methods.monte_carlo.surrogate import EVALUATIONS, EvolutionOptions, SurrogateMethod
from popfit.methods.tables import free_columns, joined
from popfit.model.expr import names_in
from popfit.parallel import Runner, stream, subseed
from popfit.results import Result
from popfit.spec.fields import Count, Natural, OneOrMore, Positive, Repeats, Text
from popfit.spec.problem import Problem

SCORING_RUNS = 8
LONE_PATH_COST, REGRESSION_COST = 10, 40  # for each simulated row, in steps of one particle among many
SIMULATED_SERIES, LONGEST_SPAN = 4, 100  # for J at the estimates


class NlfOptions(EvolutionOptions):
    lags: Annotated[OneOrMore[Repeats], Field(min_length=1, max_length=50)] = Field((1, 2), description="In rows.")
    bases: Annotated[Repeats, Field(ge=2, le=50)] = Field(
        4, description="Radial basis functions for each lag of each observable."
    )
    length: Count | None = Field(
        None, description="Rows of the long simulation. Default: 20 times the data's, and 4,000 at least."
    )
    burn_in: Natural = Field(200, description="Rows simulated first, and left out.")
    transform: Text | None = Field(
        None, description="Applied to all observables. Default: sqrt for counts, log for positive values."
    )
    period: Positive | None = Field(None, description="Of a seasonal model, in the unit of time.")
    errors: Literal["newey-west", "case", "block"] = Field(
        "newey-west", description="Standard errors by formula, or by a bootstrap of rows or of blocks."
    )
    resamples: Annotated[Repeats, Field(ge=10)] = Field(200, description="For a bootstrap.")
    block: Repeats | None = Field(
        None, description="Rows in a block, and the Newey-West span. Default: the cube root of the rows, times 1.5."
    )


class QuasiLikelihood:
    """l(theta), for one series."""

    def __init__(self, problem: Problem, options: NlfOptions, runs: int) -> None:
        (series,), place = problem.series, problem.document.place("method")
        self.options, self.lags = options, sorted(set(options.lags))
        self.length = options.length or max(4000, 20 * len(series))
        terms = len(self.lags) * (options.bases + 1) * series.y.shape[1]
        limits.refuse_above(
            limits.DATA_ROWS, self.length + options.burn_in, "the long simulation's length", "Shorten it.", place
        )
        limits.refuse_above(
            limits.ARRAY_VALUES, self.length * terms, "the size of the autoregression", "Use fewer lags.", place
        )
        self._transforms = [
            transform_of(options.transform or usual_transform(problem, name), place) for name in problem.model.observe
        ]
        self.data, self.times = self._transformed(series.y), series.times
        if (np.isfinite(self.data) != np.isfinite(series.y)).any():
            raise InputError("the transform has no value for some of the data", "Choose another, such as log1p.", place)
        complete = np.isfinite(self.data).all(axis=1)
        rows = np.arange(self.lags[-1], len(series))
        self.rows = rows[np.all([complete[rows - lag] for lag in (0, *self.lags)], axis=0)]
        if len(self.rows) < 5 or self.length < 5 * terms + self.lags[-1]:
            raise InputError(
                "the data or the long simulation are too short for these lags", "Use fewer and shorter lags.", place
            )
        later = series.times[0] + series.spacing * np.arange(1, options.burn_in + self.length)
        self.source = LazySimulator(problem, series.part(slice(0, 1)).extended(later), 1, runs)

    def _transformed(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [transform({"x": column})[0] for transform, column in zip(self._transforms, y.T, strict=True)]
        )

    def _regressors(self, y: np.ndarray, times: np.ndarray, rows: np.ndarray, span: np.ndarray) -> np.ndarray:
        """x_t for these rows. The basis functions are spread over the `span` of each observable.

        The linear terms are needed: basis functions alone bend a straight relation, which would pass for information.
        """
        scaled = (y - span[0]) / (span[1] - span[0])
        centres = np.linspace(-0.1, 1.1, self.options.bases)
        distances = (scaled[:, :, None] - centres) * self.options.bases / 1.2
        radial = np.exp(-0.5 * np.square(distances))
        columns = [np.ones((len(rows), 1))]
        for lag in self.lags:
            columns += [scaled[rows - lag], radial[rows - lag].reshape(len(rows), -1)]
        if self.options.period:
            angles = 2 * np.pi * np.outer(times[rows] / self.options.period, [1, 2, 3])
            columns += [np.sin(angles), np.cos(angles)]
        return np.hstack(columns)

    def by_row(self, values: np.ndarray, seed: int, strict: bool = False) -> np.ndarray:
        """The log density of each usable row of the data, given its lags."""
        kept = slice(self.options.burn_in, None)
        with np.errstate(all="ignore"):
            y = self._transformed(self.source.simulator.run(values, seed, strict).y[kept, :, 0])
            span = y.mean(axis=0) + np.outer([-3, 3], y.std(axis=0))
            varies = span[1] - span[0] > 1e-9 * np.abs(span[0])
            if not np.isfinite(span).all() or not varies.all():
                return np.full(len(self.rows), -np.inf)
            rows = np.arange(self.lags[-1], len(y))
            x = self._regressors(y, self.source.series.times[kept], rows, span)
            ridge = 1e-9 * len(rows) * np.eye(x.shape[1])
            coefficients = np.linalg.solve(x.T @ x + ridge, x.T @ y[rows])
            residuals = y[rows] - x @ coefficients
            variances, axes = np.linalg.eigh(residuals.T @ residuals / (len(rows) - x.shape[1]))

            predicted = self._regressors(self.data, self.times, self.rows, span) @ coefficients
            errors = (self.data[self.rows] - predicted) @ axes
            found = -0.5 * (np.square(errors) / variances + np.log(2 * np.pi * variances)).sum(axis=1)
        return np.where(np.isfinite(found), found, -np.inf)

    def of_simulation(self, values: np.ndarray, seed: int) -> QuasiLikelihood:
        """The quasi-likelihood of another long simulation, in place of the data."""
        kept, other = slice(self.options.burn_in, None), copy.copy(self)
        with np.errstate(all="ignore"):
            other.data = self._transformed(self.source.simulator.run(values, seed).y[kept, :, 0])
        other.times, other.rows = self.source.series.times[kept], np.arange(self.lags[-1], len(other.data))
        return other

    def loglik(self, values: np.ndarray, seed: int) -> float:
        return float(self.by_row(values, seed).sum())


class Scores(NamedTuple):
    """The gradients g_t along `axes`, whose columns are scaled so that H is the identity."""

    quasi: QuasiLikelihood
    problem: Problem
    point: np.ndarray
    axes: np.ndarray
    seed: int

    def at(self, offset: np.ndarray) -> np.ndarray:
        """The (rows, axes) of them, by central differences long enough to stride over the simulation's roughness."""
        centre, natural = self.point + self.axes @ offset, self.problem.space.natural
        above = [self.quasi.by_row(values, self.seed) for values in natural(centre + 0.5 * self.axes.T)]
        below = [self.quasi.by_row(values, self.seed) for values in natural(centre - 0.5 * self.axes.T)]
        with np.errstate(invalid="ignore"):
            return np.asarray(np.subtract(above, below).T)

    def refit(self, unit: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The offset that maximises the rows' weighted sum, by Newton's method.

        The unit is the weights, and the gradient that is left at the estimate itself, which is taken off.
        """
        weights, gradient_left = unit
        offset = np.zeros(self.axes.shape[1])
        for _ in range(8):
            step = weights @ self.at(offset) - gradient_left
            offset = offset + step / max(1.0, np.linalg.norm(step) / 3)
            if not np.linalg.norm(step) > 0.1:
                break
        return offset


def newey_west(scores: np.ndarray, span: int) -> np.ndarray:
    """J, the variance of the sum of (rows, axes) that are correlated over fewer than `span` rows."""
    centred = scores - scores.mean(axis=0)
    variance = centred.T @ centred
    for lag in range(1, span):
        autocovariance = centred[lag:].T @ centred[:-lag]
        variance += (1 - lag / span) * (autocovariance + autocovariance.T)
    return np.asarray(variance)


def _simulated_excess(scores: Scores) -> float:
    """The largest eigenvalue of H^-1 J for series that are simulated at the estimates, and are as long as the data."""
    size, values = scores.axes.shape[1], scores.problem.space.natural(scores.point)
    variance, information = np.zeros((size, size)), np.zeros((size, size))
    for k in range(SIMULATED_SERIES if size else 0):
        seed = subseed(scores.seed, "excess", k)
        simulated = scores._replace(quasi=scores.quasi.of_simulation(values, subseed(seed, "data")), seed=seed)
        variance += newey_west(simulated.at(np.zeros(size)), min(len(scores.quasi.rows), LONGEST_SPAN))
        information += [(simulated.at(-step) - simulated.at(step)).sum(axis=0) for step in 0.5 * np.eye(size)]
    information = (information + information.T) / 2
    if not size or not np.isfinite([variance, information]).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return 1.0
    return float(np.linalg.eigvals(np.linalg.solve(information, variance)).real.max())


def _widening(covariance: np.ndarray) -> np.ndarray:
    """The matrix that stretches a covariance, in units of H^-1, to at least 1 in every direction.

    The scores of a short, persistent series vary too little, and intervals from them alone would be too narrow.
    """
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes / np.sqrt(np.clip(variances, 1e-6, 1))) @ axes.T)


class Nlf(SurrogateMethod):
    """Match the data's short-term predictability to that of one long simulation. For stationary or seasonal series."""

    name = "nlf"
    likelihood_sentence = (
        "A quasi-likelihood was computed by nonlinear forecasting (Ellner and others 1998), from an autoregression "
        "fitted to a long simulation."
    )
    Options = NlfOptions

    def __init__(self, problem: Problem, options: NlfOptions) -> None:
        super().__init__(problem, options)
        if "t" in names_in([*problem.model.process, *problem.model.observe.values()]) and not options.period:
            raise InputError(
                "the model varies with time, and nlf needs its period",
                "Set method.period.",
                problem.document.place("method"),
            )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if problem.model.covariates:
            return "covariates cannot be extended over a long simulation"
        even = all(series.regular and (np.diff(series.times) > 0).all() for series in problem.series)
        return None if even else "it needs evenly spaced times, none repeated"

    def surrogate(self, runs: int) -> QuasiLikelihood:
        return QuasiLikelihood(self.problem, self.options, runs)

    def scored(self, command: str, values: np.ndarray, runs: int) -> Result:
        quasi = self.surrogate(runs * SCORING_RUNS)
        found = np.array(
            [
                quasi.by_row(values, subseed(self.problem.seed, "score", k), strict=True).sum()
                for k in range(SCORING_RUNS)
            ]
        )
        if not np.isfinite(found).all():
            raise ComputationError(
                "the long simulation dies out, stands still or leaves the transform's range",
                "nlf needs a series that keeps varying: try other parameters.",
            )
        result = self.result(
            command,
            values,
            loglik=found.mean(),
            loglik_se=found.std(ddof=1) / math.sqrt(len(found)),
            likelihood="quasi",
        )
        result.details |= {
            "lags": quasi.lags,
            "rows_predicted": len(quasi.rows),
            "loglik_per_row": found.mean() / len(quasi.rows),
        }
        return result

    def add_errors(self, result: Result, quadratic: Quadratic, loglik: NoisyLoglik, runner: Runner) -> None:
        """Add the sandwich's standard errors, or a bootstrap's."""
        quasi, curvature, options = self.surrogate(EVALUATIONS), quadratic.curvature, self.options
        rows = len(quasi.rows)
        variances, axes = np.linalg.eigh(curvature.covariance)
        axes = (axes * np.sqrt(np.abs(variances)))[:, len(curvature.flat) :]
        scores = Scores(quasi, self.problem, curvature.point, axes, self.common_seed)
        at_estimate = scores.at(np.zeros(axes.shape[1])) if axes.size else np.zeros((rows, 0))
        span = min(options.block or math.ceil(1.5 * rows ** (1 / 3)), rows)
        score_variance = newey_west(at_estimate, span)
        inflation = 1 + rows / quasi.length  # the long simulation is a sample too
        bread = axes @ _widening(score_variance)
        sandwich = inflation * bread @ score_variance @ bread.T
        add_uncertainty(result, self.problem, replace(curvature, covariance=sandwich))
        if options.errors == "newey-west" or curvature.flat.size:
            if options.intervals != "wald":
                excess = max(np.linalg.eigvalsh(score_variance).max(initial=1.0), _simulated_excess(scores))
                self._add_intervals(result, quadratic, loglik, inflation * excess, quasi.length)
            return

        offsets = self._bootstrap(scores, at_estimate.sum(axis=0), span if options.errors == "block" else 1, runner)
        widened = axes @ _widening(np.atleast_2d(np.cov(offsets.T)))
        sample = self.space.natural(curvature.point + math.sqrt(inflation) * offsets @ widened.T)
        add_sample(result, self.problem, sample, "bootstrap")
        replicates = {"replicate": np.arange(1, len(sample) + 1)}
        result.tables["bootstrap"] = joined(replicates, free_columns(self.space, sample))

    def _add_intervals(self, result: Result, quadratic: Quadratic, loglik: NoisyLoglik, c: float, length: int) -> None:
        """Add the default intervals, from l / c."""
        curvature = replace(quadratic.curvature, covariance=c * quadratic.curvature.covariance)
        tempered = Quadratic(curvature, quadratic.rise / c, quadratic.noise / c)
        steps_a_row = particle_work(self.problem, 1) / (1 + CALL_COST) / len(self.problem.series[0])
        work = length * (LONE_PATH_COST * steps_a_row + REGRESSION_COST)
        add_default_intervals(result, self, lambda *at: loglik(*at) / c, tempered, work, independent=False)

    def _bootstrap(self, scores: Scores, gradient_left: np.ndarray, block: int, runner: Runner) -> np.ndarray:
        """The estimates' offsets when the rows are resampled in blocks that wrap round (Künsch 1989)."""
        rows, resamples = len(scores.quasi.rows), self.options.resamples
        firsts = stream(self.problem.seed, "resamples").integers(rows, size=(resamples, math.ceil(rows / block), 1))
        resampled = (firsts + np.arange(block)).reshape(resamples, -1)[:, :rows] % rows
        units = [(np.bincount(picks, minlength=rows).astype(float), gradient_left) for picks in resampled]
        offsets = np.array(runner.map(Scores.refit, scores, units, label="Bootstrap"))
        return np.asarray(offsets[np.isfinite(offsets).all(axis=1)])
