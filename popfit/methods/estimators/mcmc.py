"""Markov chain Monte Carlo on an exact likelihood.

The chains move on the working scale z, where the posterior of theta(z) has the log density

    log L(theta) + log prior(theta) + log |d theta / d z|,

with L from the Kalman filter, the grid filter, the skeleton or Laplace's approximation. Where L has a gradient that is
cheap for a batch, they are those of bayes/hamiltonian.py; elsewhere those of bayes/metropolis.py.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field

from popfit.errors import InputError, ResultWarning, amount
from popfit.filters.base import ExactFilter
from popfit.filters.laplace.filter import LaplaceFilter
from popfit.methods.bayes.chains import ChainMethod, ChainOptions, Lengths
from popfit.methods.bayes.density import LogPosterior
from popfit.methods.bayes.hamiltonian_run import sample_by_gradients, usual_lengths
from popfit.methods.bayes.metropolis import Chain, Target
from popfit.methods.bayes.priors import require_priors
from popfit.methods.estimates import values_of
from popfit.methods.estimators.laplace import Laplace, check_posterior
from popfit.methods.exact.bfgs import maximise
from popfit.methods.filter_choice import exact_choice, exact_filter, exact_objection
from popfit.parallel import Runner
from popfit.results import Result
from popfit.spec.problem import Problem

CHECKED_DRAWS = 16


class McmcOptions(ChainOptions):
    likelihood: Literal["kalman", "grid", "trajectory", "transition", "laplace"] | None = Field(
        None, description="Default: the exact one, or else laplace. `trajectory` switches process noise off."
    )
    sampler: Literal["auto", "hamiltonian", "metropolis"] = Field(
        "auto",
        description="`auto` is Hamiltonian where it can be. With no length stated, that runs more and shorter chains.",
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
    """The posterior from a likelihood with no Monte Carlo error: Kalman, grid, trajectory or Laplace."""

    name = "mcmc"
    likelihood_sentence = "The likelihood was computed without Monte Carlo error."
    search_sentence = (
        "The posterior was sampled by the Metropolis-Hastings algorithm (Hastings 1970), with a proposal that was "
        "fixed after a warm-up."
    )
    Options = McmcOptions

    def __init__(self, problem: Problem, options: McmcOptions) -> None:
        super().__init__(problem, options)
        self.likelihood = options.likelihood or exact_choice(problem, at_any_cost=True) or Laplace.name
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
            if stated or exact_choice(problem, at_any_cost=True) or not exact_objection(Laplace.name, problem)
            else "it has no exact likelihood (`likelihood: trajectory` would use its skeleton)"
        )

    @classmethod
    def sentences(cls, problem: Problem, result: Result) -> tuple[str, str]:
        likelihood = (Laplace if result.likelihood == Laplace.name else cls).likelihood_sentence
        if result.details.get("sampler") != "hamiltonian":
            return likelihood, cls.search_sentence
        return likelihood, (
            "The posterior was sampled by Hamiltonian Monte Carlo (Neal 2011), alternating with independence "
            "proposals (Tierney 1994). The step size and a dense metric were fixed after a warm-up."
        )

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        require_priors(self.problem, self.name)
        if self.options.sampler != "metropolis":
            if isinstance(found := self._hamiltonian_fit(runner), Result):
                return found
            if self.options.sampler == "hamiltonian":
                raise InputError(
                    f"the Hamiltonian sampler cannot serve: {found}",
                    "Leave method.sampler out.",
                    self.problem.document.place("method", "sampler"),
                )
        return super().fit(runner, earlier)

    def _hamiltonian_fit(self, runner: Runner) -> Result | str:
        """The fit, or why there can be none."""
        if self.options.proposal or not self.options.warmup:
            return "`proposal` and `warmup: 0` ask for a random walk"
        exact = self._exact()
        if not (exact.has_gradient and exact.batches):
            return f"this {self.likelihood} likelihood has no gradient that is quick to compute"
        stated = self.options.model_fields_set & {"chains", "warmup", "iterations"}
        lengths = Lengths.of(self.options) if stated else usual_lengths(self.problem)
        self.require_room(lengths)
        if isinstance(exact, LaplaceFilter) and self.problem.model.kind == "ode":
            exact = _refined_at_peak(exact)
        with runner.following(lambda top, values: self.show_best(runner, top, values)):
            sample = sample_by_gradients(LogPosterior(exact.for_sampling()), lengths, runner)
        if sample is None:
            return "the posterior has no smooth peak, or lies against values at which the data are impossible"
        result = self.summarised(sample.stretch.draws.points.swapaxes(0, 1))
        result.warnings += sample.warnings()
        result.details |= {"sampler": "hamiltonian", "divergences": sample.divergences}
        self._add_loglik(result, exact)
        return result

    def _exact(self) -> ExactFilter:
        calls = self.options.chains * (self.options.warmup + (self.options.iterations or 2000))
        return exact_filter(self.problem, self.likelihood, calls)

    def filter(self, values: np.ndarray, repeated: bool = False) -> ExactFilter:
        return exact_filter(self.problem, self.likelihood, 1).refined(values)[0]

    def target(self, point: np.ndarray, runner: Runner, tuned: bool) -> ExactTarget:
        return ExactTarget(self._exact().refined(self.space.natural(point), tuned)[0])

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        if self.likelihood == Laplace.name:
            return Laplace(self.problem, Laplace.Options()).loglik(values, runner)
        exact, warnings = exact_filter(self.problem, self.likelihood, 1).refined(values)
        if (loglik := float(exact.loglik(values[None])[0])) == -np.inf:
            raise exact.failure(values)
        return self.result(
            "loglik", values, method=self.likelihood, loglik=loglik, likelihood="exact", warnings=warnings
        )

    def _add_loglik(self, result: Result, exact: ExactFilter) -> None:
        """Add the log-likelihood at the posterior mean, and check one that is an approximation."""
        loglik = float(exact.loglik(values_of(result, self.space)[None])[0])
        result.loglik, result.likelihood = loglik if np.isfinite(loglik) else None, "exact"
        result.details["filter"] = self.likelihood
        if isinstance(exact, LaplaceFilter):
            check_posterior(result, exact, self.parameter_draws(result, CHECKED_DRAWS, 0).values)

    def finish(self, result: Result, target: ExactTarget, chains: list[Chain], runner: Runner) -> None:
        """Add the log-likelihood, and check at a few draws a grid that was refined at the posterior's centre."""
        exact = target.filter
        self._add_loglik(result, exact)
        result.details["sampler"] = "metropolis"
        for values in self.space.natural(np.array([chain.points[-1] for chain in chains[:4]])):
            better, warnings = exact.refined(values)
            change = abs(better.loglik(values[None])[0] - exact.loglik(values[None])[0])
            if change > 0.1:
                message = f"At one draw a better grid moves the log-likelihood by {amount(change)}. Use pmcmc."
                warnings = [ResultWarning("coarse-grid", message)]
            given = {warning.code for warning in result.warnings}
            result.warnings += [warning for warning in warnings if warning.code not in given]


def _refined_at_peak(laplace: LaplaceFilter) -> LaplaceFilter:
    """The filter with as many steps of its ODE as the posterior's peak needs, which may be far more than the start."""
    space = laplace.problem.space
    laplace, point = laplace.for_sampling(), space.start
    while True:
        point = maximise(LogPosterior(laplace), point, tolerance=1e-2).point
        finer, _ = laplace.refined(space.natural(point))
        if finer is laplace:
            return laplace
        laplace = finer
