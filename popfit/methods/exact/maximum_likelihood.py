"""Maximum likelihood for every filter whose likelihood is exact.

A fit searches from several starts, refines the filter's numerical settings at the best optimum, and takes the
covariance from the observed information there. Its intervals come from `popfit.methods.intervals`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field

from popfit.errors import ResultWarning
from popfit.filters.base import ExactFilter
from popfit.filters.decoding import Z_95
from popfit.methods.base import Method
from popfit.methods.estimates import add_uncertainty, values_of
from popfit.methods.exact.bfgs import Optimum, maximise
from popfit.methods.exact.curvature import Curvature, examine
from popfit.methods.exact.gradient_check import checked
from popfit.methods.exact.objective import Loglik
from popfit.methods.exact.optimizers import (
    OPTIMIZER_NAMES,
    Optimizer,
    Search,
    along_support_edge,
    refined_optimum,
    search_from,
)
from popfit.methods.exact.starts import choose_starts, highest, label_peaks
from popfit.methods.filter_choice import exact_filter, exact_objection
from popfit.methods.intervals.default import (
    FittedMaximum,
    Integrated,
    add_integrated,
    integrate,
    sample_table,
    wald_is_enough,
)
from popfit.methods.intervals.noise import Noise, noise_parameters
from popfit.methods.intervals.options import IntervalOptions
from popfit.methods.parameter_draws import SAMPLE_TABLE, ParameterDraws
from popfit.methods.tables import free_columns, joined
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.fields import Block, Repeats
from popfit.spec.problem import Problem

RIVAL = 5.0  # a second peak within this of the best is a real alternative
MISSED = 0.05  # a rise above the optimum that shows it is not the highest
NEAR_THE_TOP = 0.5  # a search that did not converge has intervals if nothing was found this much higher
CALLS_A_START = 80
MEASURES = {"loglik": "log-likelihood", "sse": "sum of squares"}


class _Maximum(NamedTuple):
    """The optimum that a fit reports. Its `curvature` says nothing unless it could be `measured`."""

    objective: Loglik
    optimum: Optimum
    curvature: Curvature
    measured: bool
    warnings: list[ResultWarning]


class SearchOptions(IntervalOptions):
    starts: Repeats | None = Field(
        None,
        description="Searches, the first from the spec's values. Default: 12 for a skeleton, 6 for kalman, 4 for grid.",
    )
    optimizer: Optimizer = Field("bfgs", description="The search from each start.")
    iterations: Repeats = Field(500, description="The most steps of one search.")


class MaximumLikelihood(Method):
    """A search for the maximum of an exact filter's likelihood.

    `start_sd` is how far starts scatter on the working scale, and `candidates` how many are screened for each.
    """

    Options: ClassVar[type[Block]] = SearchOptions
    maximises = "exact"
    search_sentence = "It was maximised by {optimizer}."
    default_starts: ClassVar[int] = 6
    start_sd: ClassVar[float] = 1.0
    candidates: ClassVar[int] = 8

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return exact_objection(cls.name, problem)

    @classmethod
    def sentences(cls, problem: Problem, result: Result) -> tuple[str, str]:
        optimizer = OPTIMIZER_NAMES[problem.method.get("optimizer") or "bfgs"]
        return cls.likelihood_sentence, cls.search_sentence.format(optimizer=optimizer)

    def exact(self, calls: float) -> ExactFilter:
        return exact_filter(self.problem, self.name, calls)

    @cached_property
    def starts(self) -> int:
        return int(
            self.options.starts or (1 if self.options.optimizer == "differential-evolution" else self.default_starts)
        )

    @cached_property
    def noises(self) -> dict[int, Noise]:
        return {} if self.own_errors else noise_parameters(self.problem.model, self.space, self.process_noise)

    def approximations(self, exact: ExactFilter) -> list[Loglik]:
        """The filter's log-likelihood, after any cheaper versions of it. The roughest comes first."""
        return [Loglik(exact, self.space)]

    def filter(self, values: np.ndarray, repeated: bool = False) -> ExactFilter:
        return self.exact(1).refined(values)[0]

    def objective(self, values: np.ndarray, calls: float) -> Loglik:
        """The log-likelihood, set up for a search near these values."""
        finest = self.approximations(self.exact(calls).refined(values)[0])[-1]
        return checked(finest, self.space.working(values, margin=1e-15))

    def restarted(self, values: np.ndarray) -> Self:
        local = {"starts": 1, "optimizer": "bfgs", "intervals": "wald"}
        return type(self)(self.started_at(values), self.options.model_copy(update=local))

    def scored(self, command: str, exact: ExactFilter, values: np.ndarray, loglik: float) -> Result:
        return self.result(command, values, loglik=loglik, likelihood="exact", details=exact.settings(values))

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        exact, warnings = self.exact(1).refined(values)
        if (loglik := float(exact.loglik(values[None])[0])) == -np.inf:
            raise exact.failure(values)
        result = self.scored("loglik", exact, values, loglik)
        result.warnings += warnings
        return result

    def refit(self, problem: Problem) -> np.ndarray:
        exact = self.on(problem).exact(100 * CALLS_A_START).refined(problem.space.values, False)[0]
        objective = self.on(problem).approximations(exact)[-1]
        optimum = maximise(objective, problem.space.start, tolerance=1e-6)
        return problem.space.natural(objective.clipped(optimum.point)) * (1.0 if optimum.converged else np.nan)

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        def show(loglik: float, values: np.ndarray) -> None:
            ((column, shown),) = self.loglik_columns(np.array([loglik])).items()
            self.show_best(runner, shown[0], values, MEASURES.get(column, column))

        self.require_enough_data()
        with runner.following(show):
            return self._fit(runner)

    def _fit(self, runner: Runner) -> Result:
        space, home = self.space, self.space.start
        exact = self.exact(self.starts * CALLS_A_START).refined(space.natural(home), thorough=False)[0]
        objective = self.approximations(exact)[:2][-1]  # the roughest but one, if there are several
        searches = "1 search" if self.starts == 1 else f"{self.starts} searches"
        runner.expect_calls(
            f"{searches} of about {CALLS_A_START} steps, then the intervals",
            (self.starts + 1) * CALLS_A_START,
            lambda: objective.value_and_gradient(home),
            units=self.starts,
        )
        with runner.task("Choosing starts"):
            starts = choose_starts(objective, home, self.starts, self.start_sd, self.candidates)
        objective, optima = self._searched(objective, starts, runner)
        best = highest(optima)
        if optima[best].loglik == -np.inf:
            raise exact.failure(space.values)

        with runner.task("Measuring the peak"):
            found = self._examined(objective, optima[best])
            peaks = label_peaks(objective, optima, ridge=bool(found.curvature.flat.size))
        integrated = self._integrated(found, _rivals(optima, peaks), runner)
        if integrated and integrated.best_loglik > found.optimum.loglik + MISSED and not self.options.starts:
            # The sample holds a higher likelihood than any search reached, so its best point becomes one more start.
            starts, best = np.vstack([starts, integrated.best]), len(starts)
            optima.append(maximise(found.objective, integrated.best, iterations=self.options.iterations))
            found = self._examined(found.objective, optima[best])
            peaks = label_peaks(objective, optima, ridge=bool(found.curvature.flat.size))
            integrated = self._integrated(found, _rivals(optima, peaks), runner)

        optima[best] = optimum = found.optimum
        result = self.scored("fit", found.objective.filter, space.natural(optimum.point), optimum.loglik)
        result.maximised, result.converged = True, optimum.converged
        result.warnings += found.warnings
        if found.measured:
            add_uncertainty(result, self.problem, self.inflated(found.curvature), self.quantile())
            result.details["intervals"] = {}
        if integrated:
            self._report_integrated(result, integrated, optimum)
        result.tables["starts"] = self._starts_table(starts, optima, peaks)
        self._report_peaks(result, optima, peaks)
        return result

    def _searched(self, objective: Loglik, starts: np.ndarray, runner: Runner) -> tuple[Loglik, list[Optimum]]:
        """The end of each search. If the gradient proves wrong at the best, all are run again by differences."""
        search = Search(objective, self.options.optimizer, self.options.iterations)
        units = [(start, subseed(self.problem.seed, "start", k)) for k, start in enumerate(starts)]
        optima = runner.map(search_from, search, units, label="Searching")
        sound = checked(objective, optima[highest(optima)].point)
        return (objective, optima) if sound is objective else self._searched(sound, starts, runner)

    def _examined(self, objective: Loglik, optimum: Optimum) -> _Maximum:
        """The best end of the searches, with the filter's settings checked there and its curvature measured."""
        space, iterations = self.space, self.options.iterations
        held = objective.clipped(optimum.point)
        objective = self.approximations(objective.filter)[-1]
        if (held != optimum.point).any():  # a noise went below what the rough search resolved
            optimum = maximise(objective, held, tolerance=1e-5, iterations=iterations)
        objective, optimum, warnings = refined_optimum(objective, optimum, iterations)
        if optimum.converged:
            initial = np.array([p.symbol in self.problem.model.initial_only for p in space.coordinates], dtype=bool)
            optimum, curvature = examine(objective, optimum, space.start, initial)
            optimum = optimum._replace(point=objective.clipped(optimum.point))
            if optimum.converged:
                return _Maximum(objective, optimum, replace(curvature, point=optimum.point), True, warnings)
        optimum = optimum._replace(point=objective.clipped(optimum.point))
        if edge := along_support_edge(objective, optimum, iterations):
            cause = "The best fit lies against values at which the data are impossible, so it has no standard errors."
            step = "Use an observation with no upper limit, such as negbin for binomial."
            optimum, warning = edge, ResultWarning("boundary", f"{cause} {step}")
        else:
            cause = "The search stopped short of a peak, so there are no standard errors."
            step = "Go on with --from, give better starts or bounds, or try `optimizer: nelder-mead`."
            warning = ResultWarning("not-converged", f"{cause} {step}")
        return _Maximum(objective, optimum, Curvature.unknown(optimum.point), False, [*warnings, warning])

    def _integrated(self, found: _Maximum, rivals: list[Optimum], runner: Runner) -> Integrated | None:
        """The intervals from integrating the likelihood, unless Wald's are asked for or are enough."""
        if self.options.intervals == "wald":
            return None
        peak = FittedMaximum(
            self.problem,
            found.objective,
            found.optimum.loglik,
            self.inflated(found.curvature),
            self.noises,
            rivals,
            self.cutoff(0.95),
            self.cutoff(0.90),
            self.quantile(),
        )
        if found.measured and wald_is_enough(peak):
            return None
        peak = peak._replace(cheaper=self.cheaper(found.objective, found.optimum))
        return runner.map(integrate, peak, [0], label="Finding the intervals")[0]

    def cheaper(self, fine: Loglik, optimum: Optimum) -> Loglik | None:
        """An approximation of the log-likelihood around its maximum, to be sampled for the intervals."""
        return None

    def _report_integrated(self, result: Result, integrated: Integrated, optimum: Optimum) -> None:
        rise = integrated.best_loglik - optimum.loglik
        if rise > MISSED and optimum.converged:
            cause = f"Other values fit better than the estimates, by at least {rise:.3g} in log-likelihood."
            result.warnings.append(ResultWarning("higher-peak", f"{cause} Raise method.starts."))
        if optimum.converged or rise < NEAR_THE_TOP:
            add_integrated(result, self.problem, integrated)

    def parameter_draws(self, result: Result, count: int, seed: int) -> ParameterDraws:
        """Draws from the integrated likelihood, where that gave the intervals or would have."""
        if self.options.intervals == "wald" or "bootstrap" in result.tables:
            return super().parameter_draws(result, count, seed)
        if result.maximised and result.converged and "intervals" not in result.details:  # a fit of release 1.0
            values = values_of(result, self.space)
            objective = self.objective(values, self.starts * CALLS_A_START)
            found = self._examined(objective, maximise(objective, self.space.working(values, margin=1e-15)))
            if integrated := self._integrated(found, [], Runner()):
                result = replace(result, tables={SAMPLE_TABLE: sample_table(self.space, integrated)})
        return super().parameter_draws(result, count, seed)

    def inflated(self, curvature: Curvature) -> Curvature:
        """The curvature with any correction for a variance that was estimated apart."""
        return curvature

    def quantile(self) -> float:
        """The standard errors on each side of a 95% Wald interval."""
        return Z_95

    def _starts_table(self, starts: np.ndarray, optima: list[Optimum], peaks: list[int | None]) -> pd.DataFrame:
        logliks = np.array([optimum.loglik for optimum in optima])
        columns = {"start": np.arange(1, len(starts) + 1), **self.loglik_columns(logliks)}
        labels = np.array([label or 0 for label in peaks], dtype=np.int64)
        columns |= {
            "converged": np.array([optimum.converged for optimum in optima]),
            "peak": pd.arrays.IntegerArray(labels, mask=labels == 0),
        }
        ends = np.array([optimum.point for optimum in optima])
        return joined(
            columns,
            free_columns(self.space, self.space.natural(ends)),
            free_columns(self.space, self.space.natural(starts), "_start"),
        )

    def _report_peaks(self, result: Result, optima: list[Optimum], peaks: list[int | None]) -> None:
        logliks = [
            max(s.loglik for s, label in zip(optima, peaks, strict=True) if label == n)
            for n in sorted(set(filter(None, peaks)))
        ]
        result.details["search"] = {"starts": len(optima), "at_best": peaks.count(1), "peaks": len(logliks)}
        if len(logliks) > 1 and (logliks[0] - logliks[1] < RIVAL or peaks.count(1) == 1):
            found = (
                f"The starts ended on {len(logliks)} peaks; {peaks.count(1)} of {len(peaks)} reached the highest, "
                f"and the next is {max(logliks[0] - logliks[1], 0):.2f} lower in log-likelihood."
            )
            result.warnings.append(
                ResultWarning("several-peaks", f"{found} Compare them in starts.csv, and raise method.starts.")
            )


def _rivals(optima: list[Optimum], peaks: list[int | None]) -> list[Optimum]:
    """One end on each of the few next peaks that are nearly as high as the best."""
    top = max(optimum.loglik for optimum in optima)
    ends = [optima[peaks.index(label)] for label in (2, 3, 4) if label in peaks]
    return [end for end in ends if end.loglik > top - RIVAL]
