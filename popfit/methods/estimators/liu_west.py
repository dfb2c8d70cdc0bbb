"""The filter of Liu and West (2001): the posterior of the parameters from one pass of a particle filter.

Each particle carries parameters theta^j, on the working scale, that are first drawn from the prior. After each
observed row the particles are resampled, and with m and V the mean and covariance of theta among them,

    theta^j <- m + a (theta^j - m) + N(0, h² V),    a = sqrt(1 - h²).

The kernel, of width h, parts the copies that resampling made, and the shrinkage a keeps m and V as they were. The
evidence is the product over the rows of the mean weight.

Several series are filtered in turn, each from the parameters that the last one left. A random effect is drawn once for
each particle and takes no kernel, so resampling thins its values out; how many are left is checked.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from popfit.engines.interface import EngineName
from popfit.engines.vectorized.sampling import systematic
from popfit.errors import ComputationError, ResultWarning, listing
from popfit.filters.particle.filter import log_mean_exp
from popfit.filters.particle.system import particle_engine
from popfit.methods.bayes.posterior import posterior_result, prior_table
from popfit.methods.bayes.priors import draw_prior, require_priors
from popfit.methods.filter_choice import affordable_particles
from popfit.methods.intervals.mixture import effective_size
from popfit.methods.monte_carlo.augmented import AugmentedSystem
from popfit.methods.monte_carlo.particle import ParticleMethod
from popfit.model.distributions import distribution_of
from popfit.parallel import Runner, stream, subseed
from popfit.results import Result
from popfit.spec.fields import Block, Count, Fraction, Repeats
from popfit.spec.problem import Problem, Series

DRAWS, MOST_WORK = 1000, 1e9
FEWEST_EFFECTS = 100  # effective draws of the random effects that a pass must keep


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

    def system(self, series: Series) -> AugmentedSystem:
        no_walk = np.zeros(self.problem.space.size, dtype=bool)
        return AugmentedSystem(self.problem, series, self.particles, self.engine, no_walk)


class Replicate(NamedTuple):
    """What one run of the filter found."""

    draws: np.ndarray  # (draws, coordinates)
    log_evidence: float
    ess: np.ndarray  # at each row of each series
    effects_left: np.ndarray  # the effective number of draws of the random effects at the end of each series


class LiuWest(ParticleMethod):
    """A quick approximate posterior and the evidence, from one pass of a particle filter."""

    name = "liu-west"
    search_sentence = (
        "The posterior was approximated in one pass of the filter, with the parameters carried by the particles (Liu "
        "and West 2001)."
    )
    Options = LiuWestOptions
    bayesian = True

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        own = dict.fromkeys(p.symbol for p in problem.space.free if p.series is not None)
        if own and len(problem.series) > 1:
            return f"it cannot estimate each series' own {listing(own)}, as mcmc and pmcmc can"
        return super().objection(problem)

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        problem, options = self.problem, self.options
        require_priors(problem, self.name)
        particles = options.particles or min(50_000, max(affordable_particles(problem, MOST_WORK), 5000))
        engine = particle_engine(problem, particles, options.replicates)
        setting = Setting(problem, engine, particles, options.smoothing)
        setting.system(problem.series[0])  # compiles here, before any worker is started
        seeds = [subseed(problem.seed, "pass", k) for k in range(options.replicates)]
        replicates = runner.map(_filter, setting, seeds, label="Filtering")

        draws = np.array([one.draws for one in replicates])
        result = posterior_result(self, draws, markov=False)
        logs = np.array([one.log_evidence for one in replicates])
        log_evidence = float(log_mean_exp(logs))
        se = np.exp(logs - log_evidence).std(ddof=1) / math.sqrt(len(logs)) if len(logs) > 1 else None
        result.details |= {"log_evidence": log_evidence, "log_evidence_se": se, "particles": particles}
        result.tables["prior"] = prior_table(self)
        ess = np.mean([one.ess for one in replicates], axis=0)
        effects_left = np.mean([one.effects_left for one in replicates], axis=0)
        if warnings := self._degeneracy(draws, ess, particles) or self._thinned_effects(effects_left, particles):
            result.warnings += warnings
            result.converged = False
        return result

    def _degeneracy(self, draws: np.ndarray, ess: np.ndarray, particles: int) -> list[ResultWarning]:
        """A warning if few particles count at some row, or if the replicates disagree."""
        between, total = draws.mean(axis=1).var(axis=0), draws.reshape(-1, self.space.size).var(axis=0)
        share_between = (between / total).max()
        if ess.min() >= 20 * self.space.size and share_between < 0.25:
            return []
        series, row = [(series, row) for series in self.problem.series for row in range(len(series))][ess.argmin()]
        found = f"at {series.describe(row)} only {ess.min():.0f} of {particles} particles count"
        if share_between >= 0.25:
            found += f", and {share_between:.0%} of the variance lies between the replicate runs"
        remedy = "The intervals cannot be trusted. Use more particles or narrower priors, or pmcmc."
        return [ResultWarning("particle-collapse", f"The parameters' particles have degenerated: {found}. {remedy}")]

    def _thinned_effects(self, left: np.ndarray, particles: int) -> list[ResultWarning]:
        """A warning if resampling has left few draws of the random effects, which the kernel then hides."""
        if left.min() >= FEWEST_EFFECTS:
            return []
        name = self.problem.series[left.argmin()].name
        message = (
            f"Resampling left {left.min():.0f} effective draws of the random effects among {particles} particles"
            + (f" in series {name}" if name else "")
            + ". The intervals cannot be trusted. Use more particles, or mcmc or pmcmc."
        )
        return [ResultWarning("particle-collapse", message)]


def _filter(setting: Setting, seed: int) -> Replicate:
    problem, rng = setting.problem, stream(seed)
    swarm = draw_prior(problem.space, setting.particles, rng).T
    log_evidence, ess, effects_left = 0.0, [], []
    for k, series in enumerate(problem.series):
        system = setting.system(series)
        system.start(swarm, np.zeros(problem.space.size), subseed(seed, "series", k) if k else seed)
        particles = _through_rows(system, setting.smoothing, rng, last=k == len(problem.series) - 1)
        swarm = system.parameters(particles)
        log_evidence += system.loglik
        ess.append(system.kernel.ess.copy())
        effects_left.append(_effects_left(system, particles))
    chosen = rng.permutation(systematic(np.ones(setting.particles), rng.random(), DRAWS))
    return Replicate(swarm[:, chosen].T, log_evidence, np.concatenate(ess), np.array(effects_left))


def _through_rows(system: AugmentedSystem, smoothing: float, rng: np.random.Generator, last: bool) -> np.ndarray:
    """The (columns, particles) after a started series. The last row of the `last` series takes no kernel."""
    kernel, series = system.kernel, system.series
    for row in range(len(series)):
        kernel.filter(row, row + 1)
        if kernel.loglik[row] == -np.inf:
            raise ComputationError(
                f"no particle can explain the observation at {series.describe(row)}",
                "Check that row and the priors, or use more particles.",
            )
        particles = system.resampled()
        if series.observed[row] and not (last and row == len(series) - 1):
            particles[system.theta] = _shrunk_and_jittered(particles[system.theta], smoothing, rng)
        kernel.x = particles
    return particles


def _effects_left(system: AugmentedSystem, particles: np.ndarray) -> float:
    """The effective number of distinct draws of the continuous random effects; infinite if there are none."""
    model, columns = system.system.model, system.system.program.columns
    continuous = [state for state in model.effects.states if not distribution_of(model.initial[state]).discrete]
    if not continuous:
        return math.inf
    _, copies = np.unique(particles[columns.index(continuous[0])], return_counts=True)  # all are resampled together
    return effective_size(copies / copies.sum())


def _shrunk_and_jittered(theta: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
    """A draw from each particle's kernel. `theta` is (coordinates, particles)."""
    mean = theta.mean(axis=1, keepdims=True)
    centred = theta - mean
    variances, axes = np.linalg.eigh(centred @ centred.T / theta.shape[1])
    kernel_root = width * axes * np.sqrt(np.abs(variances))
    shrinkage = math.sqrt(1 - width**2)
    return np.asarray(mean + shrinkage * centred + kernel_root @ rng.standard_normal(centred.shape))
