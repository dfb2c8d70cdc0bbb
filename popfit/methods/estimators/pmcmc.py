"""Particle marginal Metropolis-Hastings (Andrieu and others 2010).

The chains of bayes/metropolis.py run with the likelihood replaced by one particle filter's estimate,

    L^(theta) = product over rows n of (mean over particles j of w_n^j),

which is unbiased. A draw keeps the seed of its filter. Running that filter again, and following one particle's
ancestors back, gives a path of the states from their joint posterior with that draw.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from pydantic import Field

from popfit.engines import make_formulas
from popfit.errors import ResultWarning
from popfit.filters.particle.filter import ParticleFilter
from popfit.methods.bayes.chains import ChainMethod, ChainOptions
from popfit.methods.bayes.metropolis import Chain, Target
from popfit.methods.estimates import values_of
from popfit.methods.filter_choice import affordable_particles, enough_particles
from popfit.methods.monte_carlo.particle import ParticleMethod
from popfit.methods.tables import joined, row_columns
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.fields import Count, Natural

WANTED_SD = 0.9  # of the log-likelihood: near 1 a chain learns most for its cost (Doucet and others 2015)
STICKY_SD = 2.5
FEWEST_PARTICLES, ROUGH_PARTICLES, MOST_WORK = 128, 512, 2e8


class PmcmcOptions(ChainOptions):
    particles: Count | None = Field(None, description="Default: enough for the log-likelihood to have an sd near 1.")
    paths: Natural = Field(100, description="Posterior paths of the states to write.")


class ParticleTarget(Target):
    """An unbiased estimate of the posterior density, as its log, from one particle filter."""

    def __init__(self, particle_filter: ParticleFilter) -> None:
        super().__init__(particle_filter.problem.space)
        self.filter = particle_filter
        coordinates = [p.name for p in self.space.coordinates]
        self._formulas = make_formulas(particle_filter.engine, coordinates, self.space.values_and_log_prior)

    def values_and_log_priors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the filter's engine, since NumPy would take as long over them as a small compiled filter does in all."""
        table = self._formulas(points)
        return table[:, :-1], table[:, -1]

    def logliks(self, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        return np.array([self.filter.loglik(one, seed) for one, seed in zip(values, seeds.tolist(), strict=True)])


class Pmcmc(ChainMethod[ParticleTarget], ParticleMethod):
    """The exact posterior of any stochastic model, by particle MCMC."""

    name = "pmcmc"
    search_sentence = "The posterior was sampled by particle marginal Metropolis-Hastings (Andrieu and others 2010)."
    Options = PmcmcOptions

    def target(self, point: np.ndarray, runner: Runner, tuned: bool) -> ParticleTarget:
        options = self.options
        runs = options.chains * (options.warmup + (options.iterations or 2000))
        rough = self.particle_filter(options.particles or ROUGH_PARTICLES, runs)
        if options.particles or not tuned:
            return ParticleTarget(rough)
        allowed = FEWEST_PARTICLES, affordable_particles(self.problem, MOST_WORK)
        particles = enough_particles(rough, self.space.natural(point), WANTED_SD, allowed, self.problem.seed, runner)
        return ParticleTarget(ParticleFilter(self.problem, rough.engine, particles))

    def finish(self, result: Result, target: ParticleTarget, chains: list[Chain], runner: Runner) -> None:
        """Add the log-likelihood at the posterior mean, and paths of the states."""
        scorer, seed = target.filter, subseed(self.problem.seed, "score")
        (found,) = scorer.estimates([values_of(result, self.space)], 30, seed, runner, strict=True)
        if np.isfinite(found.loglik):
            result.loglik, result.loglik_se, result.likelihood = found.loglik, found.se, "particle"
        result.details |= {"particles": scorer.particles, "loglik_sd": found.sd}
        if not found.sd < STICKY_SD:
            message = f"Single filters {found.scatter}, which makes chains stick."
            result.warnings.append(ResultWarning("noisy-likelihood", f"{message} Raise method.particles."))
        if self.options.paths and self.problem.model.tracked:
            result.tables["paths"] = self._paths_table(scorer, chains, runner)

    def _paths_table(self, scorer: ParticleFilter, chains: list[Chain], runner: Runner) -> pd.DataFrame:
        """A path of the states for each of some draws, evenly spaced through the chains."""
        problem, length = self.problem, len(chains[0].points)
        total = len(chains) * length
        picks = np.unique(np.linspace(0, total - 1, min(self.options.paths, total)).astype(int))
        places = [divmod(int(pick), length) for pick in picks]
        units = [(self.space.natural(chains[c].points[d]), int(chains[c].seeds[d])) for c, d in places]
        tables = []
        for (chain, draw), paths in zip(places, runner.map(_paths, scorer, units, label="Drawing paths"), strict=True):
            for series, path in zip(problem.series, paths, strict=True):
                states = dict(zip(problem.model.reported, path.T, strict=True))
                tables.append(joined({"chain": chain + 1, "draw": draw + 1}, row_columns(problem, series), states))
        return pd.concat(tables, ignore_index=True)


def _paths(scorer: ParticleFilter, unit: tuple[np.ndarray, int]) -> list[np.ndarray]:
    """A path for each series, from the very filter that a draw was accepted with."""
    return scorer.paths(*unit)
