"""Maximising a surrogate for the likelihood that is built from simulations: the search of `synthetic` and `nlf`.

With l(theta; u) the surrogate log-likelihood under the random numbers u, the estimate is

    argmax over theta of l(theta; u),    with one u for every theta.

Common random numbers make the differences between points less noisy. An evolution strategy finds the maximum roughly,
and a quadratic that is fitted around it gives its place and its curvature. The reported value uses fresh numbers.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial
from typing import Protocol

import numpy as np
from pydantic import Field

from popfit.errors import ResultWarning
from popfit.methods.base import Method
from popfit.methods.exact.objective import bounded_coordinates
from popfit.methods.intervals.options import IntervalOptions
from popfit.methods.monte_carlo.evolution_strategy import NoisyLoglik, evolve
from popfit.methods.monte_carlo.quadratic import (
    Quadratic,
    contradicts,
    find_boundaries,
    fit_quadratic,
    no_quadratic_warning,
    noise_warnings,
)
from popfit.methods.tables import free_columns, joined
from popfit.parallel import Runner, subseed
from popfit.parallel.trail import reached
from popfit.results import Result
from popfit.spec.fields import Repeats
from popfit.spec.problem import Problem

POINTS_A_UNIT = 6
EVALUATIONS = 1000  # about how many a fit takes in all, which decides the engine


class EvolutionOptions(IntervalOptions):
    iterations: Repeats = Field(100, description="The most generations of the search.")


class Surrogate(Protocol):
    def loglik(self, values: np.ndarray, seed: int) -> float:
        """The surrogate log-likelihood, or -inf where the simulations are of no use."""


class SurrogateMethod(Method):
    """An estimator that maximises a surrogate likelihood."""

    needs_density = joint = False
    search_sentence = "It was maximised by an evolution strategy (Hansen 2016)."

    @abstractmethod
    def surrogate(self, runs: int) -> Surrogate:
        """The surrogate, on the engine that suits this many evaluations."""

    @abstractmethod
    def scored(self, command: str, values: np.ndarray, runs: int) -> Result:
        """The result at these values, from fresh random numbers."""

    @abstractmethod
    def add_errors(self, result: Result, quadratic: Quadratic, loglik: NoisyLoglik, runner: Runner) -> None:
        """Put standard errors and intervals in the result. `loglik` is what the search maximised."""

    @property
    def common_seed(self) -> int:
        return subseed(self.problem.seed, "common")

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        return self.scored("loglik", values, 1)

    def _objective(self, runner: Runner) -> NoisyLoglik:
        surrogate = self.surrogate(EVALUATIONS)

        def loglik(points: np.ndarray, label: str) -> np.ndarray:
            batches = np.array_split(self.space.natural(points), math.ceil(len(points) / POINTS_A_UNIT))
            units = [(batch, self.common_seed) for batch in batches]
            logliks = np.concatenate(runner.map(_logliks, surrogate, units))
            reached(logliks, np.vstack(batches))
            return logliks

        return loglik

    def refit(self, problem: Problem) -> np.ndarray:
        loglik = self.on(problem)._objective(Runner())
        search = evolve(loglik, problem.space.start, problem.seed, generations=30, sd=0.15)
        return problem.space.natural(search.mean)

    def _quadratic(self, loglik: NoisyLoglik, end: np.ndarray) -> Quadratic | None:
        """The quadratic around the search's end, with its bounds marked; None if none holds there."""
        bounded = bounded_coordinates(self.space)
        quadratic = fit_quadratic(loglik, end, bounded, self.problem.seed)
        if quadratic is None or contradicts(quadratic, *loglik(np.array([quadratic.curvature.point, end]), "check")):
            return None
        return quadratic._replace(curvature=find_boundaries(loglik, quadratic, bounded, self.space.start))

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        space, seed = self.space, self.problem.seed
        loglik = self._objective(runner)
        if not space.size:
            return self.scored("fit", space.values, 1)
        show = partial(self.show_best, runner, measure="surrogate log-likelihood")
        with runner.task("Searching", None), runner.following(show):
            search = evolve(loglik, space.start, seed, self.options.iterations, sd=0.1 if earlier else 0.4)
            if search.trace[:, 0].max() == -np.inf:
                self.scored("fit", space.values, EVALUATIONS)  # raises, with the cause
            quadratic = self._quadratic(loglik, search.mean)
        point = search.mean if quadratic is None else quadratic.curvature.point
        result = self.scored("fit", space.natural(point), EVALUATIONS)
        result.maximised, result.converged = True, quadratic is not None and quadratic.at_peak
        remedy = "raise method.iterations and the amount of simulation."
        if quadratic is None:
            result.warnings.append(no_quadratic_warning(remedy))
        else:
            self.add_errors(result, quadratic, loglik, runner)
            result.warnings += noise_warnings(quadratic, "Simulate more.")
            if not quadratic.at_peak:
                message = f"The search ended on a slope. Go on with --from, or {remedy}"
                result.warnings.append(ResultWarning("not-converged", message))
        columns = {"start": 1, "iteration": np.arange(1, len(search.trace) + 1), "loglik": search.trace[:, 0]}
        result.tables["traces"] = joined(columns, free_columns(space, space.natural(search.trace[:, 1:])))
        return result


def _logliks(surrogate: Surrogate, unit: tuple[np.ndarray, int]) -> np.ndarray:
    batch, seed = unit
    return np.array([surrogate.loglik(values, seed) for values in batch])
