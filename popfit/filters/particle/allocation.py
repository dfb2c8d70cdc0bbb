"""Each row's share of the particles, so that a filter spends them on the rows that make its noise.

With N_t particles at row t, the variance of the log-likelihood is about sum_t v_t / N_t. For a given total it is least
when N_t is in proportion to sqrt(v_t), which is Neyman's (1934) allocation. One outlier's v_t can exceed that of all
other rows together. A row's error also comes from the particles that led up to it, so the rule is applied to

    h_t = v_t + MEMORY h_(t+1).

The shares are fixed before a filter runs, from earlier filters, so its likelihood stays unbiased.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from popfit.engines import make_particle_kernel
from popfit.engines.interface import EngineName, ParticleKernel
from popfit.engines.vectorized.sampling import systematic
from popfit.filters.particle.system import ParticleSystem, particle_work
from popfit.parallel import subseed
from popfit.spec.problem import Problem

MEMORY = 0.65
LEAST_HARDNESS = 0.1  # of the mean, which every row is taken to have: other parameter values find other rows hard
RATIO, LEVELS = 2.5, 6  # a share is one of so many powers of this ratio, since each size needs a kernel
HAND_OVER = 4  # the work of moving one state of one particle to the next kernel, as `particle_work` counts it
HAND_OVER_CALLS = 30_000  # and that of the calls for it
WORTHWHILE = 1.3  # the least gain in precision for the same work
SHORTEST_SERIES = 50  # rows, on average. Shorter series gain more from sharing one kernel
MOST_VALUES = 1e7  # states of all particles in one kernel


def allocate(problem: Problem, variances: np.ndarray, particles: int) -> np.ndarray | None:
    """From each row's v_t, its multiple of the mean number of particles; None if equal numbers do about as well."""
    if len(variances) < SHORTEST_SERIES * len(problem.series) or not 0 < variances.sum() < math.inf:
        return None
    hardness = np.array(variances, dtype=float)
    for row in reversed(range(len(hardness) - 1)):
        hardness[row] += MEMORY * hardness[row + 1]
    relative = np.maximum(hardness / (LEAST_HARDNESS * hardness.mean()), 1.0)
    levels = np.minimum(np.round(np.log(np.sqrt(relative)) / math.log(RATIO)), LEVELS - 1)
    shares = RATIO**levels / np.mean(RATIO**levels)

    moved = particles * shares[1:][np.diff(levels) != 0] * (len(problem.model.tracked) + 1)
    overhead = np.sum(HAND_OVER * moved + HAND_OVER_CALLS) / particle_work(problem, particles)
    gain = variances.sum() / np.sum(variances / shares) / (1 + overhead)
    return shares if gain > WORTHWHILE else None


def row_counts(problem: Problem, particles: int, shares: np.ndarray) -> np.ndarray:
    """N_t, with the largest cut to what memory allows."""
    most = max(particles, MOST_VALUES / (len(problem.model.tracked) + 1))
    return np.asarray(np.ceil(np.minimum(particles * shares, most)).astype(int))


class Relay:
    """Kernels of several sizes, each taking over from the last by resampling. It filters as a `ParticleKernel` does.

    The system's own kernel has the first row's size.
    """

    def __init__(self, system: ParticleSystem, engine: EngineName, counts: np.ndarray) -> None:
        self._counts, self._block_of = counts, np.array(system.program.block_of)
        self._first = self._current = system.kernel
        later = sorted(set(counts.tolist()) - {system.size})
        self._kernels = {count: make_particle_kernel(engine, system.program, system.weighed, count) for count in later}
        self._kernels[system.size] = system.kernel
        self._rng = np.random.default_rng(0)
        self.loglik, self.ess, self.faults = np.zeros((3, len(counts)))
        self.block_loglik, self.block_ess = np.zeros((2, len(counts), len(system.program.partition)))

    @property
    def x(self) -> np.ndarray:
        return self._current.x

    @x.setter
    def x(self, values: np.ndarray) -> None:
        self._current.x = values

    def initialise(self, inputs: np.ndarray, seed: int) -> None:
        self._current, self._rng = self._first, np.random.default_rng([seed, 4])
        for count, kernel in self._kernels.items():
            kernel.initialise(inputs, seed if kernel is self._first else subseed(seed, count))

    def filter(self, first: int, last: int, strict: bool = False, threads: int = 1) -> int:
        changes = first + 1 + np.flatnonzero(np.diff(self._counts[first:last]))
        for start, end in pairwise([first, *changes.tolist(), last]):
            kernel = self._hand_over(int(self._counts[start]))
            reached = kernel.filter(start, end, strict, threads)
            done = slice(start, reached)
            self.loglik[done], self.ess[done] = kernel.loglik[done], kernel.ess[done]
            self.block_loglik[done], self.block_ess[done] = kernel.block_loglik[done], kernel.block_ess[done]
            self.faults[done] = kernel.faults[done]
            if kernel.loglik[reached - 1] == -np.inf or (strict and kernel.faults[reached - 1]):
                return reached
        return last

    def _hand_over(self, count: int) -> ParticleKernel:
        old, new = self._current, self._kernels[count]
        if new is not old:
            blocks = range(self._block_of.max() + 1)
            ancestors = np.array([systematic(old.weights(block), self._rng.random(), count) for block in blocks])
            new.x = np.array([column[ancestors[block]] for column, block in zip(old.x, self._block_of, strict=True)])
            self._current = new
        return new
