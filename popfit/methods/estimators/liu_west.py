"""The filter of Liu and West (2001): the posterior of the parameters from one pass of a particle filter.

Each particle carries parameters theta^j, on the working scale, that are first drawn from the prior. After each
observed row the particles are resampled, and with m and V the mean and covariance of theta among them,

    theta^j <- m + a (theta^j - m) + N(0, h² V),    a = sqrt(1 - h²).

The kernel, of width h, parts the copies that resampling made, and the shrinkage a keeps m and V as they were. The
evidence is the product over the rows of the mean weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from popfit.engines.interface import EngineName
from popfit.engines.vectorized.sampling import systematic
from popfit.errors import ComputationError, ResultWarning
from popfit.filters.particle.filter import log_mean_exp
from popfit.filters.particle.system import particle_engine
from popfit.methods.bayes.posterior import posterior_result, prior_table
from popfit.methods.bayes.priors import draw_prior, require_priors
from popfit.methods.filter_choice import affordable_particles
from popfit.methods.monte_carlo.augmented import AugmentedSystem
from popfit.methods.monte_carlo.particle import ParticleMethod
from popfit.parallel import Runner, stream, subseed
from popfit.results import Result
from popfit.spec.fields import Block, Count, Fraction, Repeats
from popfit.spec.problem import Problem

DRAWS, MOST_WORK = 1000, 1e9


class LiuWestOptions(Block):
    particles: Count | None = Field(None, description="Default: 50,000, or fewer for a costly model.")
    replicates: Repeats = Field(4, description="Independent runs, which are pooled and compared.")
    smoothing: Fraction = Field(0.1, description="The kernel's width, as a share of the particles' sd.")


class Setting(NamedTuple):
    """What every replicate shares."""

    problem: Problem
    engine: EngineName
    particles: int
    smoothing: float

    def system(self) -> AugmentedSystem:
        no_walk = np.zeros(self.problem.space.size, dtype=bool)
        return AugmentedSystem(self.problem, self.problem.series[0], self.particles, self.engine, no_walk)


class Replicate(NamedTuple):
    """What one run of the filter found."""

    draws: np.ndarray  # (draws, coordinates)
    log_evidence: float
    ess: np.ndarray  # at each row


class LiuWest(ParticleMethod):
    """A quick approximate posterior and the evidence, from one pass of a particle filter."""

    name = "liu-west"
    search_sentence = (
        "The posterior was approximated in one pass of the filter, with the parameters carried by the particles (Liu "
        "and West 2001)."
    )
    Options = LiuWestOptions
    joint, bayesian = False, True

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        problem, options = self.problem, self.options
        require_priors(problem, self.name)
        particles = options.particles or min(50_000, max(affordable_particles(problem, MOST_WORK), 5000))
        engine = particle_engine(problem, particles, options.replicates)
        setting = Setting(problem, engine, particles, options.smoothing)
        setting.system()  # compiles here, before any worker is started
        seeds = [subseed(problem.seed, "pass", k) for k in range(options.replicates)]
        replicates = runner.map(_filter, setting, seeds, label="Filtering")

        draws = np.array([one.draws for one in replicates])
        result = posterior_result(self, draws, markov=False)
        logs = np.array([one.log_evidence for one in replicates])
        log_evidence = float(log_mean_exp(logs))
        se = np.exp(logs - log_evidence).std(ddof=1) / math.sqrt(len(logs)) if len(logs) > 1 else None
        result.details |= {"log_evidence": log_evidence, "log_evidence_se": se, "particles": particles}
        result.tables["prior"] = prior_table(self)
        if warnings := self._degeneracy(draws, np.mean([one.ess for one in replicates], axis=0), particles):
            result.warnings += warnings
            result.converged = False
        return result

    def _degeneracy(self, draws: np.ndarray, ess: np.ndarray, particles: int) -> list[ResultWarning]:
        """A warning if few particles count at some row, or if the replicates disagree."""
        between, total = draws.mean(axis=1).var(axis=0), draws.reshape(-1, self.space.size).var(axis=0)
        share_between = (between / total).max()
        if ess.min() >= 20 * self.space.size and share_between < 0.25:
            return []
        row = self.problem.series[0].describe(int(ess.argmin()))
        found = f"at {row} only {ess.min():.0f} of {particles} particles count"
        if share_between >= 0.25:
            found += f", and {share_between:.0%} of the variance lies between the replicate runs"
        remedy = "The intervals cannot be trusted. Use more particles or narrower priors, or pmcmc."
        return [ResultWarning("particle-collapse", f"The parameters' particles have degenerated: {found}. {remedy}")]


def _filter(setting: Setting, seed: int) -> Replicate:
    space, rng, system = setting.problem.space, stream(seed), setting.system()
    kernel, series = system.kernel, system.series
    system.start(draw_prior(space, setting.particles, rng).T, np.zeros(space.size), seed)
    for row in range(len(series)):
        kernel.filter(row, row + 1)
        if kernel.loglik[row] == -np.inf:
            raise ComputationError(
                f"no particle can explain the observation at {series.describe(row)}",
                "Check that row and the priors, or use more particles.",
            )
        particles = system.resampled()
        if series.observed[row] and row < len(series) - 1:
            particles[system.theta] = _shrunk_and_jittered(particles[system.theta], setting.smoothing, rng)
        kernel.x = particles
    chosen = rng.permutation(systematic(np.ones(setting.particles), rng.random(), DRAWS))
    return Replicate(system.parameters(particles[:, chosen]).T, system.loglik, kernel.ess.copy())


def _shrunk_and_jittered(theta: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
    """A draw from each particle's kernel. `theta` is (coordinates, particles)."""
    mean = theta.mean(axis=1, keepdims=True)
    centred = theta - mean
    variances, axes = np.linalg.eigh(centred @ centred.T / theta.shape[1])
    kernel_root = width * axes * np.sqrt(np.abs(variances))
    shrinkage = math.sqrt(1 - width**2)
    return np.asarray(mean + shrinkage * centred + kernel_root @ rng.standard_normal(centred.shape))
