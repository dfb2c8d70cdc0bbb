"""Synthetic likelihood (Wood 2010): the normal density of the data's probes among those of simulations.

With s the k probes of the data, and mu and Sigma the mean and covariance of the probes of series simulated at theta,

    l(theta) = -((s - mu)' Sigma^-1 (s - mu) + log det Sigma + k log(2 pi)) / 2.

monte_carlo/surrogate.py maximises it, and the covariance of the estimates is the inverse of its curvature. The
intervals integrate exp(l) as if it were the likelihood (monte_carlo/intervals.py).
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from pydantic import Field

from popfit.errors import ComputationError, InputError, ResultWarning, listing
from popfit.filters.particle.system import particle_work
from popfit.methods.estimates import add_uncertainty
from popfit.methods.monte_carlo.evolution_strategy import NoisyLoglik
from popfit.methods.monte_carlo.intervals import add_default_intervals
from popfit.methods.monte_carlo.joint_probes import JointProbes, ProbeSimulator
from popfit.methods.monte_carlo.probes import ProbeList
from popfit.methods.monte_carlo.quadratic import Quadratic
from popfit.methods.monte_carlo.surrogate import EvolutionOptions, SurrogateMethod
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.fields import Count

SINGULAR = 1e-10  # the least eigenvalue of the probes' correlations
MOST_FAILED = 0.02  # share of simulations with no value for some probe
SIMULATIONS_A_PROBE = 10  # with fewer, the inverse covariance of the series' own probes is over a tenth too large
GROUPS = 20  # of simulations, for the jackknife


class SyntheticOptions(EvolutionOptions):
    probes: ProbeList = Field(
        (), description="The summaries to match. Default: mean, sd, autocorrelations, marginal and nlar."
    )
    simulations: Count = Field(1000, description="For each evaluation.")


class SyntheticLikelihood:
    """l(theta), for a data set and its probes."""

    def __init__(self, source: ProbeSimulator) -> None:
        self.source, self.probes = source, source.probes

    def simulate(self, values: np.ndarray, seed: int, strict: bool = False) -> np.ndarray:
        """The probes of simulated series, as (simulations, probes)."""
        return self.source.run(values, seed, strict)

    def loglik(self, values: np.ndarray, seed: int) -> float:
        try:
            return self.log_density(self.simulate(values, seed))
        except ComputationError:
            return -np.inf

    def log_density(self, simulated: np.ndarray) -> float:
        """l, from these simulated probes."""
        names, failed = np.array(self.probes.names), ~np.isfinite(simulated)
        if failed.any(axis=1).mean() > MOST_FAILED:
            cause = (
                f"{failed.any(axis=1).mean():.0%} of the simulations give no value "
                f"for {listing(names[failed.any(axis=0)])}"
            )
            raise ComputationError(cause, "Choose a transform that suits every simulated value, such as log1p for log.")
        simulated = simulated[~failed.any(axis=1)]
        with np.errstate(all="ignore"):
            mean, sd = simulated.mean(axis=0), simulated.std(axis=0, ddof=1)
        if (still := ~(sd > 1e-12 * np.abs(mean)) | np.isinf(sd)).any():
            cause = f"the probes' covariance is singular: {listing(names[still])} came out the same in every simulation"
            raise ComputationError(cause, "Remove those probes, or try parameters at which the simulations vary.")
        standardised = (simulated - mean) / sd
        correlations = standardised.T @ standardised / (len(standardised) - 1)
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        if eigenvalues[0] < SINGULAR:
            tied = np.abs(eigenvectors[:, eigenvalues < SINGULAR]).max(axis=1) > 0.01
            raise ComputationError(
                f"the probes' covariance is singular: {listing(names[tied])} determine one another",
                "Remove one of them.",
            )
        components = ((self.probes.observed - mean) / sd) @ eigenvectors
        mahalanobis = np.square(components) @ (1 / eigenvalues)
        log_det_correlations = np.log(eigenvalues).sum()
        return float(-(mahalanobis + log_det_correlations + len(sd) * math.log(2 * math.pi)) / 2 - np.log(sd).sum())

    def monte_carlo_se(self, simulated: np.ndarray) -> float | None:
        """The standard error of `log_density`, by the jackknife over groups of simulations."""
        group = np.arange(len(simulated)) % GROUPS
        try:
            without = [self.log_density(simulated[group != k]) for k in range(GROUPS)]
        except ComputationError:
            return None
        return math.sqrt((GROUPS - 1) * np.var(without))


class Synthetic(SurrogateMethod):
    """Match summaries of the data to those of simulations. For dynamics too chaotic or noisy to filter."""

    name = "synthetic"
    likelihood_sentence = "The synthetic likelihood of summary statistics was estimated from simulations (Wood 2010)."
    Options = SyntheticOptions
    joint = True

    def surrogate(self, runs: int) -> SyntheticLikelihood:
        probes, size = JointProbes(self.problem, self.options.probes), self.options.simulations
        apart = len(probes.series) > 1 and not probes.pooled
        least = max(SIMULATIONS_A_PROBE * len(probes.names) if apart else 2 * len(probes.names) + 2, GROUPS)
        if size < least:
            cause = f"{size} simulations are too few for the covariance of {len(probes.names)} probes"
            remedy = "Use several hundred or more."
            if apart:
                remedy = f"Each series has its own probes here. Use {least:,} simulations or more, or fewer probes."
            raise InputError(cause, remedy, self.problem.document.place("method", "simulations"))
        return SyntheticLikelihood(ProbeSimulator(self.problem, probes, size, runs))

    def scored(self, command: str, values: np.ndarray, runs: int) -> Result:
        surrogate = self.surrogate(runs)
        simulated = surrogate.simulate(values, subseed(self.problem.seed, "score"), strict=True)
        loglik, se = surrogate.log_density(simulated), surrogate.monte_carlo_se(simulated)
        result = self.result(command, values, loglik=loglik, loglik_se=se, likelihood="synthetic")
        result.details["simulations"] = len(simulated)
        result.tables["probes"] = table = surrogate.probes.table(simulated)
        result.tables["probe_draws"] = pd.DataFrame(simulated[:500], columns=surrogate.probes.names)
        if command == "fit" and (far := np.abs(table["observed"] - table["mean"]) > 4 * table["sd"]).any():
            message = f"Even at the estimates, simulations do not reproduce {listing(table['probe'][far])}."
            result.warnings.append(ResultWarning("misfit", f"{message} See probes.png, and reconsider the model."))
        return result

    def add_errors(self, result: Result, quadratic: Quadratic, loglik: NoisyLoglik, runner: Runner) -> None:
        add_uncertainty(result, self.problem, quadratic.curvature)
        work = particle_work(self.problem, self.options.simulations)
        add_default_intervals(result, self, loglik, quadratic, work, independent=False)
