"""The particle filters that a search runs, and how many particles its effort allows them."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from popfit.filters.particle.allocation import allocate
from popfit.filters.particle.blocks import partition, users_of
from popfit.filters.particle.filter import LoglikEstimate, ParticleFilter
from popfit.filters.particle.system import marginal_work, two_figures
from popfit.methods.search.block_design import Usage
from popfit.parallel import Runner, subseed
from popfit.spec.problem import Problem

EffortName = Literal["quick", "normal", "thorough"]
ROW_WORK = 20  # of weighing and resampling one particle, in steps of a one-state model
FEWEST_PARTICLES = 1000
WORTH_SHARING = 1.5  # the least factor by which blocks that share their filters must make a round cheaper
NEAR_THE_PEAK = 25.0  # in log-likelihood, below the highest so far
PILOTS = 16  # filters
LEARNING = 0.3  # the weight of the latest round in each row's variance


class Effort(NamedTuple):
    """How hard a search tries. Work is in steps of one particle of a one-state model, never in seconds."""

    starts: int
    agreeing: int  # the searches that must reach the maximum
    noise: float  # multiplies every sd of a filter that is aimed for
    level_rounds: int  # that end the best search
    particles: int  # the most in one filter
    round_work: float  # the most for one round of scoring
    work: float  # after which no further round begins


EFFORTS: dict[EffortName, Effort] = {
    "quick": Effort(starts=2, agreeing=2, noise=1.6, level_rounds=2, particles=6000, round_work=7e9, work=1.3e11),
    "normal": Effort(starts=4, agreeing=2, noise=1.0, level_rounds=3, particles=20_000, round_work=2.5e10, work=6.5e11),
    "thorough": Effort(
        starts=8, agreeing=3, noise=0.6, level_rounds=5, particles=100_000, round_work=1e11, work=4.5e12
    ),
}


def work_of_a_particle(problem: Problem) -> float:
    """The work that one more particle adds to a filter, with its weighing and resampling."""
    return marginal_work(problem) + ROW_WORK * problem.n_rows


def block_usage(problem: Problem) -> Usage | None:
    """Which blocks use each coordinate, if enough can share their filters to make that worth its loss of precision."""
    if not problem.blocks or not problem.space.size:
        return None
    blocks = partition(problem.model, problem.blocks)
    users, numbers = users_of(blocks, problem.space), np.arange(len(blocks.members))
    usage = Usage(np.array([np.isin(numbers, users[p.name]) for p in problem.space.coordinates]))
    return usage if WORTH_SHARING * (2 * usage.count + 16) < 2 * problem.space.size + 12 else None


def filters_in_a_round(problem: Problem) -> int:
    """Two along each axis, or each colour of axes, and a dozen or more at the centre and the trial steps."""
    usage = block_usage(problem)
    return 2 * usage.count + 16 if usage else 2 * problem.space.size + 12


def particles_for(problem: Problem, effort: Effort, share: float) -> int:
    """The particles with which a round of scoring takes this share of the most work that it may."""
    particles = share * effort.round_work / (filters_in_a_round(problem) * work_of_a_particle(problem))
    particles = min(particles, effort.particles * math.sqrt(share))
    return max(two_figures(particles), FEWEST_PARTICLES)


class Filters:
    """Unperturbed filters at points of the working scale, each a unit of work. `work` is that of all so far.

    They are resized from the `first`. Unless they are `even`, they learn from each round of scoring which rows need
    the particles.
    """

    def __init__(self, first: ParticleFilter, runner: Runner, even: bool) -> None:
        self.problem, self.runner, self.even, self.work = first.problem, runner, even, 0.0
        self.usage, self._first = block_usage(self.problem), first
        self._each, self._latest = work_of_a_particle(self.problem), {first.particles: first}
        self._variances: np.ndarray | None = None  # of each row, for one particle
        self._shares: np.ndarray | None = None
        self._highest = -math.inf

    def of(self, particles: int) -> ParticleFilter:
        """The filter with so many particles in the mean row. Only the latest two are kept, to save memory."""
        found = self._latest.pop(particles, None) or self._first.resized(particles, self._shares)
        self._latest = dict([*self._latest.items()][-1:]) | {particles: found}
        return found

    def learn(self, loglik: float, row_variances: np.ndarray, particles: int) -> None:
        """Moves particles to the rows that varied most in the latest filters, unless those were far from the peak."""
        self._highest = max(self._highest, loglik)
        if self.even or loglik < self._highest - NEAR_THE_PEAK:
            return
        seen = row_variances * self.of(particles).counts
        self._variances = seen if self._variances is None else LEARNING * seen + (1 - LEARNING) * self._variances
        shares = allocate(self.problem, self._variances, particles)
        if shares is not None or self._shares is not None:
            self._shares, self._latest = shares, {}

    def learn_at(self, point: np.ndarray, particles: int) -> None:
        """The same, from filters that are run for the purpose."""
        rows = self.rows(np.tile(point, (PILOTS, 1)), particles, "allocation")
        survivors = rows[np.isfinite(rows).all(axis=1)]
        if len(survivors) > PILOTS / 2:
            self.learn(float(survivors.sum(axis=1).mean()), survivors.var(axis=0, ddof=1), particles)

    def rows(self, points: np.ndarray, particles: int, label: str) -> np.ndarray:
        """Each row's conditional log-likelihood, (points, rows), from one filter a point. NaN points are impossible."""
        return np.asarray(self.cells(points, particles, label).sum(axis=2))

    def cells(self, points: np.ndarray, particles: int, label: str) -> np.ndarray:
        """The same for each block apart, as (points, rows, blocks)."""
        blocks = len(self._first.partition.members) if self._first.partition else 1
        rows = np.full((len(points), self.problem.n_rows, blocks), -np.inf)
        possible = np.flatnonzero(~np.isnan(points).any(axis=1))
        values = self.problem.space.natural(points)
        units = [(values[k], subseed(self.problem.seed, label, int(k))) for k in possible]
        if units:
            rows[possible] = self.runner.map(_rows, self.of(particles), units, label="Filtering")
        self.work += len(units) * particles * self._each
        return np.where(np.isfinite(rows), rows, -np.inf)

    def scores(self, points: np.ndarray, particles: int, replicates: int, label: str) -> list[LoglikEstimate]:
        self.work += len(points) * replicates * particles * self._each
        values, seed = list(self.problem.space.natural(points)), subseed(self.problem.seed, label)
        return self.of(particles).estimates(values, replicates, seed, self.runner)


def _rows(particle_filter: ParticleFilter, unit: tuple[np.ndarray, int]) -> np.ndarray:
    return particle_filter.run(*unit, strict=False).block_loglik
