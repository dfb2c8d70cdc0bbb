"""The IF2 recursion (Ionides and others 2015): a particle filter on perturbed parameters, run again and again.

The swarm is J parameter vectors Theta^j, on the working scale. Iteration m, with perturbations of sd sigma_m, is:

    theta_0^j = Theta^j + sigma_m * N(0, I)                 in the initial-value parameters only
    X_0^j ~ f_0(x; theta_0^j)
    for each row n = 1, ..., N:
        theta_n^j = theta_{n-1}^j + sigma_m * N(0, I)       in the other parameters
        X_n^j ~ f(x | X_{n-1}^j; theta_n^j)
        w_n^j = g(y_n | X_n^j; theta_n^j)
        resample the pairs (theta_n^j, X_n^j) with probabilities proportional to w_n^j
    Theta^j <- theta_N^j

Each iteration multiplies the swarm's density by the likelihood, roughly, and blurs it by the perturbations. As sigma_m
falls to 0 the swarm gathers at the maximum. The perturbed model's log-likelihood is sum_n log(mean_j w_n^j).

Several series are filtered in turn, each resampling only the parameters that it sees (Bretó and others 2020). The loop
over rows is in augmented.py, augmented_panel.py and augmented_blocks.py; search/schedule.py chooses sigma_m.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popfit.engines.interface import EngineName
from popfit.filters.particle.panel import restarting_program
from popfit.methods.monte_carlo.augmented import AugmentedSystem
from popfit.methods.monte_carlo.augmented_blocks import AugmentedBlocks
from popfit.methods.monte_carlo.augmented_panel import AugmentedPanel, alike_series
from popfit.parallel import stream, subseed
from popfit.spec.problem import Problem, Series

Augmented = AugmentedSystem | AugmentedPanel | AugmentedBlocks


def initial_value_parameters(problem: Problem) -> np.ndarray:
    """For each coordinate, whether it does nothing but set the initial state."""
    space, initial_only = problem.space, problem.model.initial_only
    groups = [space.group(p) if p.simplex else [p] for p in space.coordinates]
    return np.array([all(p.symbol in initial_only for p in group) for group in groups], dtype=bool)


class Iterations(NamedTuple):
    """Consecutive iterations of one search: a unit of work."""

    swarm: np.ndarray  # Theta before the first of them, (coordinates, particles)
    sds: np.ndarray  # sigma_m, (iterations, coordinates)
    seed: int


class IteratedFilter:
    """IF2 on one problem, with a given number of particles."""

    def __init__(self, problem: Problem, engine: EngineName, particles: int) -> None:
        self.problem, self.engine, self.particles = problem, engine, particles
        self.initial_only = initial_value_parameters(problem)
        self._systems: list[Augmented] = []
        self.systems()  # compiles here, before any worker is started

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_systems": []}

    def systems(self) -> list[Augmented]:
        """The particles of the series that have a free parameter, as few panels as will hold them."""
        if not self._systems:
            self._systems = [system for group in alike_series(self.problem) for system in self._systems_of(group)]
        return self._systems

    def _systems_of(self, group: list[Series]) -> Sequence[Augmented]:
        problem, walks = self.problem, ~self.initial_only
        if not any(p.series in (None, group[0].name) for p in problem.space.coordinates):
            return []
        if problem.blocks:
            return [AugmentedBlocks(problem, series, self.particles, self.engine, walks) for series in group]
        if len(group) > 1 and (restarting := restarting_program(problem.model)):
            together = AugmentedPanel(problem, group, self.particles, self.engine, restarting, walks)
            if together.panel.usable:
                return [together]
        return [AugmentedSystem(problem, series, self.particles, self.engine, walks) for series in group]

    def run(self, iterations: Iterations) -> tuple[np.ndarray, np.ndarray]:
        """The last swarm; and a row for each iteration with the perturbed log-likelihood, then the swarm's mean."""
        swarm, rng = iterations.swarm.copy(), stream(iterations.seed)
        trace = np.zeros((len(iterations.sds), 1 + len(swarm)))
        systems = self.systems()
        seeds = [[subseed(iterations.seed, m, k) for k in range(len(systems))] for m in range(len(trace))]
        for row, sds, own_seeds in zip(trace, iterations.sds, seeds, strict=True):
            for system, seed in zip(systems, own_seeds, strict=True):
                row[0] += system.iterate(swarm, sds, seed, rng)
            row[1:] = swarm.sum(axis=1)
        trace[:, 1:] /= swarm.shape[1]
        return swarm, trace
