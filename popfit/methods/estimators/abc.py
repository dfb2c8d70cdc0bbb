"""Sequential approximate Bayesian computation (Beaumont and others 2009), on a budget of simulations.

The first generation draws its parameters from the prior. Each later one draws them from

    q(theta) = sum_j W^j N(theta; theta^j, V),

where theta^j and W^j are the last generation's particles and weights, and V is their covariance. It simulates the data
for each draw, keeps those whose probes s lie nearest to the data's, and weights them by prior(theta) / q(theta). The
distance is

    sqrt(sum_k ((s_k - s_k of the data) / scale_k)²),

where scale_k is the median absolute deviation of s_k in that generation (Prangle 2017). So the tolerance follows from
the budget, and the probes are scaled afresh as the simulations close in.
"""

from __future__ import annotations

import math
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from popfit import limits
from popfit.engines.vectorized.sampling import systematic
from popfit.errors import ComputationError, InputError, ResultWarning, listing
from popfit.methods.base import Method
from popfit.methods.bayes.posterior import posterior_result, prior_table
from popfit.methods.bayes.priors import draw_prior, require_priors
from popfit.methods.intervals.mixture import effective_size
from popfit.methods.monte_carlo.joint_probes import JointProbes, ProbeSimulator
from popfit.methods.monte_carlo.probes import ProbeList
from popfit.parallel import Runner, stream, subseed
from popfit.results import Result
from popfit.spec.fields import Block, Count, Repeats

BATCH_VALUES = 500_000  # simulations times rows in one unit of work
SERIES_A_BATCH = 10  # several series are simulated in turn, so a unit may be this much larger
LEAST_LOG_WEIGHT = -600  # so that no weight is 0, and each has a log


class AbcOptions(Block):
    probes: ProbeList = Field((), description="The summaries to match. Default: as for synthetic.")
    simulations: Count = Field(400_000, description="The budget, over all generations.")
    particles: Annotated[Repeats, Field(ge=20, le=20_000)] = Field(1000, description="Kept in each generation.")
    generations: Annotated[Repeats, Field(le=1000)] = Field(
        8, description="The last gets a threefold share of the budget."
    )


class Population(NamedTuple):
    """A generation's particles, on the working scale, and their weights, which add up to 1."""

    points: np.ndarray
    weights: np.ndarray

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def kernel_root(self) -> np.ndarray:
        """A square root of V."""
        covariance = np.atleast_2d(np.cov(self.points.T, aweights=self.weights, ddof=0))
        return np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))

    def propose(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from q."""
        parents = self.points[rng.choice(len(self.points), size, p=self.weights)]
        return np.asarray(parents + rng.standard_normal(parents.shape) @ self.kernel_root().T)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """log q, up to a constant."""
        root, origin = self.kernel_root(), self.points[0]
        new = np.linalg.solve(root, (points - origin).T).T
        old = np.linalg.solve(root, (self.points - origin).T).T
        found = []
        for part in np.array_split(new, len(new) // 200 + 1):  # in parts, to bound the memory
            log_kernels = -np.square(part[:, None] - old).sum(axis=2) / 2
            found.append(np.logaddexp.reduce(log_kernels + np.log(self.weights), axis=1))
        return np.concatenate(found)


class Abc(Method):
    """An approximate posterior from simulations alone, by matching summaries of the data."""

    name = "abc"
    likelihood_sentence = "No likelihood was computed: simulations were compared with the data by summary statistics."
    search_sentence = (
        "The posterior was approximated by sequential approximate Bayesian computation (Beaumont and others 2009), "
        "with an adaptive distance (Prangle 2017)."
    )
    Options = AbcOptions
    needs_density = False
    bayesian = True

    def _plan(self, probes: JointProbes) -> tuple[int, list[int]]:
        """The size of a batch, and the batches of each generation."""
        options, place = self.options, self.problem.document.place("method", "simulations")
        share = options.simulations // (options.generations + 2)
        if share < 2 * options.particles:
            least = 2 * options.particles * (options.generations + 2)
            raise InputError(
                f"{options.simulations} simulations are too few",
                f"These particles and generations need {least:,} at least.",
                place,
            )
        limits.refuse_above(
            limits.ARRAY_VALUES,
            3 * share * ((len(probes.names) if len(probes.series) > 1 else 20) + self.space.size),
            "the size of one generation",
            "Use more generations.",
            place,
        )
        rows = max(*map(len, probes.series), self.problem.n_rows / SERIES_A_BATCH)
        batches = min(math.ceil(share * rows / BATCH_VALUES), share)
        return share // batches, [batches] * (options.generations - 1) + [3 * batches]

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        problem, space, keep = self.problem, self.space, self.options.particles
        require_priors(problem, self.name)
        probes = JointProbes(problem, self.options.probes)
        size, plan = self._plan(probes)
        shared = ProbeSimulator(problem, probes, size, sum(plan), varying=True)
        population, history = None, []
        for generation, batches in enumerate(plan, start=1):
            rng = stream(problem.seed, "abc", generation)
            if population is None:
                points = draw_prior(space, batches * size, rng)
            else:
                points = population.propose(batches * size, rng)
            units = [
                (part, subseed(problem.seed, "abc", generation, k))
                for k, part in enumerate(np.split(space.natural(points), batches))
            ]
            simulated = np.vstack(runner.map(_simulate, shared, units, label=f"Generation {generation} of {len(plan)}"))
            distances = _distances(simulated, probes)
            tolerance = np.partition(distances, keep - 1)[keep - 1]
            if tolerance == np.inf:
                raise ComputationError(
                    f"fewer than {keep} simulations give values for all probes",
                    "Narrow the priors, or change the transforms.",
                )
            nearest = np.argsort(distances, kind="stable")[:keep]
            population = self._weighted(points[nearest], population)
            history.append((generation, len(points), tolerance, population.ess))

        assert population is not None
        chosen = rng.permutation(systematic(population.weights, rng.random(), 4 * keep))
        result = posterior_result(self, population.points[chosen][None], markov=False)
        result.tables["generations"] = pd.DataFrame(history, columns=["generation", "simulations", "tolerance", "ess"])
        result.tables["probes"] = table = probes.table(simulated[nearest][chosen])
        result.tables["prior"] = prior_table(self)
        result.details |= {"tolerance": tolerance, "ess": population.ess, "simulations": size * sum(plan)}
        if population.ess < min(100, keep / 5):
            result.converged = False
            message = f"Only {population.ess:.0f} of {keep} particles count."
            remedy = "Raise method.particles and method.simulations."
            result.warnings.append(ResultWarning("poor-mixing", f"{message} {remedy}"))
        missed = table["p_value"] < 2.5 / (len(chosen) + 1)  # the least that it can be
        if missed.any():
            message = f"Even the nearest simulations all miss {listing(table['probe'][missed])} on one side."
            result.warnings.append(ResultWarning("misfit", f"{message} Widen the priors, or reconsider the model."))
        return result

    def _weighted(self, points: np.ndarray, proposal: Population | None) -> Population:
        """The population of these points, which were drawn from the proposal or else from the prior."""
        log_weights = np.zeros(len(points))
        if proposal is not None:
            log_weights = self.space.log_prior(points) - proposal.log_density(points)
        relative = np.nan_to_num(log_weights - np.nanmax(log_weights), nan=LEAST_LOG_WEIGHT)
        weights = np.exp(np.maximum(relative, LEAST_LOG_WEIGHT))
        return Population(points, weights / weights.sum())


def _simulate(source: ProbeSimulator, unit: tuple[np.ndarray, int]) -> np.ndarray:
    return source.run(*unit)


def _distances(simulated: np.ndarray, probes: JointProbes) -> np.ndarray:
    """Each simulation's distance from the data. A probe whose values are mostly alike is scaled by its sd."""
    usable = np.isfinite(simulated).all(axis=1)
    if not usable.any():
        return np.full(len(simulated), np.inf)
    with np.errstate(all="ignore"):
        deviations = np.median(np.abs(simulated[usable] - np.median(simulated[usable], axis=0)), axis=0)
        scales = np.where(deviations > 0, deviations, simulated[usable].std(axis=0))
        scaled = (simulated - probes.observed) / np.where(scales > 0, scales, np.inf)
        found = np.sqrt(np.square(scaled).sum(axis=1))
    return np.where(usable & ~np.isnan(found), found, np.inf)
