"""Markov chain Monte Carlo on an exact likelihood.

The chains of bayes/metropolis.py move on the working scale z, where the posterior of theta(z) has the log density

    log L(theta) + log prior(theta) + log |d theta / d z|,

with L from the Kalman filter, the grid filter or the skeleton.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field

from popfit.errors import InputError, ResultWarning, amount
from popfit.filters.base import ExactFilter
from popfit.methods.bayes.chains import ChainMethod, ChainOptions
from popfit.methods.bayes.metropolis import Chain, Target
from popfit.methods.estimates import values_of
from popfit.methods.filter_choice import exact_choice, exact_filter, exact_objection
from popfit.parallel import Runner
from popfit.results import Result
from popfit.spec.problem import Problem


class McmcOptions(ChainOptions):
    likelihood: Literal["kalman", "grid", "trajectory", "transition"] | None = Field(
        None, description="Default: the exact one for the model. `trajectory` switches process noise off."
    )


class ExactTarget(Target):
    """The log posterior from an exact filter."""

    def __init__(self, exact: ExactFilter) -> None:
        super().__init__(exact.problem.space)
        self.filter = exact

    @property
    def batches(self) -> bool:
        return self.filter.batches

    def logliks(self, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        return self.filter.loglik(values)


class Mcmc(ChainMethod[ExactTarget]):
    """The posterior from an exact likelihood: Kalman, grid or trajectory."""

    name = "mcmc"
    likelihood_sentence = "The likelihood was computed without Monte Carlo error."
    search_sentence = (
        "The posterior was sampled by the Metropolis-Hastings algorithm (Hastings 1970), with a proposal that was "
        "fixed after a warm-up."
    )
    Options = McmcOptions

    def __init__(self, problem: Problem, options: McmcOptions) -> None:
        super().__init__(problem, options)
        self.likelihood = options.likelihood or exact_choice(problem, at_any_cost=True) or ""
        self.process_noise = self.likelihood != "trajectory"
        if reason := exact_objection(self.likelihood, problem):
            raise InputError(
                f"the {self.likelihood} likelihood cannot serve this model: {reason}",
                "Leave method.likelihood out, or use pmcmc.",
                problem.document.place("method", "likelihood"),
            )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        stated = problem.method.get("name") == cls.name and problem.method.get("likelihood")
        return (
            None
            if stated or exact_choice(problem, at_any_cost=True)
            else "it has no exact likelihood (`likelihood: trajectory` would use its skeleton)"
        )

    def filter(self, values: np.ndarray, repeated: bool = False) -> ExactFilter:
        return exact_filter(self.problem, self.likelihood, 1).refined(values)[0]

    def target(self, point: np.ndarray, runner: Runner, tuned: bool) -> ExactTarget:
        calls = self.options.chains * (self.options.warmup + (self.options.iterations or 2000))
        exact, _ = exact_filter(self.problem, self.likelihood, calls).refined(self.space.natural(point), tuned)
        return ExactTarget(exact)

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        exact, warnings = exact_filter(self.problem, self.likelihood, 1).refined(values)
        if (loglik := float(exact.loglik(values[None])[0])) == -np.inf:
            raise exact.failure(values)
        return self.result(
            "loglik", values, method=self.likelihood, loglik=loglik, likelihood="exact", warnings=warnings
        )

    def finish(self, result: Result, target: ExactTarget, chains: list[Chain], runner: Runner) -> None:
        """Add the log-likelihood at the posterior mean, and check at a few draws a grid that was refined there."""
        exact = target.filter
        loglik = float(exact.loglik(values_of(result, self.space)[None])[0])
        result.loglik, result.likelihood = loglik if np.isfinite(loglik) else None, "exact"
        result.details["filter"] = self.likelihood
        for values in self.space.natural(np.array([chain.points[-1] for chain in chains[:4]])):
            better, warnings = exact.refined(values)
            change = abs(better.loglik(values[None])[0] - exact.loglik(values[None])[0])
            if change > 0.1:
                message = f"At one draw a better grid moves the log-likelihood by {amount(change)}. Use pmcmc."
                warnings = [ResultWarning("coarse-grid", message)]
            given = {warning.code for warning in result.warnings}
            result.warnings += [warning for warning in warnings if warning.code not in given]
