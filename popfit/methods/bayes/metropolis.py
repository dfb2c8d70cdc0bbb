"""The Metropolis-Hastings algorithm (Hastings 1970), with a proposal that is learnt in a warm-up and then fixed.

With p the posterior density on the working scale, a move from x to x' is accepted with probability

    min(1, p(x') q(x | x') / (p(x) q(x' | x))).

Each proposal is, with equal chance, one of two (Tierney 1994). With L L' the posterior's covariance as learnt so far:

    a random walk           x' = x + s L N(0, I),  s = 2.38 / sqrt(coordinates) (Roberts and others 1997)
    an independent draw     x' = m + L t_5,        where q(x' | x) is the Student density of x' alone

p may be an unbiased estimate. The chain still has the exact posterior as its limit, provided that the estimate at x is
kept until a move is accepted (Andrieu and Roberts 2009).

The chains run in segments, between which they pool what they have seen, and a checkpoint can be taken.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popfit.model.parameters import Space
from popfit.parallel import Runner, stream, subseed
from popfit.parallel.trail import reached, recorded

PREFETCHED = 6  # proposals prepared together, as if all before them will be refused
SEGMENT = 250  # draws in a unit of work
STUDENT_DF = 5.0  # of the independent proposal


class Target(ABC):
    """The log posterior on the working scale, up to a constant."""

    def __init__(self, space: Space) -> None:
        self.space = space

    @property
    def batches(self) -> bool:
        """Whether a batch of likelihoods costs so little more than one that it pays to compute some in vain."""
        return False

    @abstractmethod
    def logliks(self, values: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The log-likelihood at each row of values. A Monte Carlo estimate takes its row's seed."""

    def values_and_log_priors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.space.natural(points), self.space.log_prior(points)

    def log_densities(self, points: np.ndarray, seeds: np.ndarray) -> Iterator[float]:
        """The log posterior at each point in turn. Unless they come as a batch, each is computed when asked for."""
        values, log_priors = self.values_and_log_priors(points)
        log_priors[~np.isfinite(log_priors)] = -np.inf

        def at(rows: slice) -> np.ndarray:
            found = log_priors[rows] + recorded(values[rows], lambda: self.logliks(values[rows], seeds[rows]))
            reached(found, values[rows])
            return found

        if self.batches:
            yield from at(slice(None))
            return
        for k, log_prior in enumerate(log_priors):
            yield -np.inf if log_prior == -np.inf else at(slice(k, k + 1))[0]


class Proposal(NamedTuple):
    """L, s and m. With no m, every proposal is a random walk."""

    root: np.ndarray
    step: float
    centre: np.ndarray | None = None

    def independent_log_density(self, points: np.ndarray) -> np.ndarray:
        """log q of the independent proposal, up to a constant."""
        standardised = np.linalg.solve(self.root, (points - self.centre).T)
        distance = np.square(standardised).sum(axis=0)
        return np.asarray(-(STUDENT_DF + len(self.root)) / 2 * np.log1p(distance / STUDENT_DF))


class Chain(NamedTuple):
    """Consecutive draws of one chain."""

    points: np.ndarray
    log_densities: np.ndarray
    seeds: np.ndarray  # that gave each draw's likelihood, and so can replay its filter
    walk_acceptance: float = 0.0  # the share of random-walk proposals that were accepted

    def last(self) -> Chain:
        return Chain(self.points[-1:], self.log_densities[-1:], self.seeds[-1:])


def first_draw(target: Target, unit: tuple[np.ndarray, int]) -> Chain:
    """A chain that holds one point."""
    point, seed = unit
    points, seeds = point[None], np.array([seed])
    return Chain(points, np.array(list(target.log_densities(points, seeds))), seeds)


def advance(target: Target, unit: tuple[Chain, Proposal, int, int]) -> Chain:
    """The next draws of a chain. All their random numbers are drawn first."""
    before, proposal, steps, seed = unit
    point, log_density, point_seed = before.points[-1], before.log_densities[-1], before.seeds[-1]
    rng = stream(seed)
    normals = rng.standard_normal((steps, len(point))) @ proposal.root.T
    log_uniforms = np.log1p(-rng.random(steps))
    seeds = rng.integers(2**62, size=steps)
    independent, student, log_q_forward = np.zeros(steps, dtype=bool), normals, np.zeros(steps)
    if proposal.centre is not None:
        independent = rng.random(steps) < 0.5
        student = proposal.centre + normals / np.sqrt(rng.chisquare(STUDENT_DF, (steps, 1)) / STUDENT_DF)
        log_q_forward = proposal.independent_log_density(student)

    points, log_densities, point_seeds = np.empty_like(normals), np.empty(steps), np.empty(steps, dtype=np.int64)
    n = walks_accepted = 0
    while n < steps:
        ahead = slice(n, n + PREFETCHED)
        candidates = np.where(independent[ahead, None], student[ahead], point + proposal.step * normals[ahead])
        log_q_back = 0.0 if proposal.centre is None else proposal.independent_log_density(point[None])[0]
        for candidate, proposed in zip(candidates, target.log_densities(candidates, seeds[ahead]), strict=True):
            log_q_ratio = log_q_back - log_q_forward[n] if independent[n] else 0.0
            accepted = proposed + log_q_ratio > log_density + log_uniforms[n]
            if accepted:
                point, log_density, point_seed = candidate, proposed, seeds[n]
                walks_accepted += not independent[n]
            points[n], log_densities[n], point_seeds[n] = point, log_density, point_seed
            n += 1
            if accepted:  # the later candidates were steps from the old point
                break
    return Chain(points, log_densities, point_seeds, walks_accepted / max(int((~independent).sum()), 1))


def extend(
    target: Target, chains: list[Chain], proposal: Proposal, steps: int, seed: int, runner: Runner, label: str
) -> list[Chain]:
    """Each chain's next `steps` draws."""
    segments: list[list[Chain]] = []
    with runner.task(label, steps) as progress:
        for done in range(0, steps, SEGMENT):
            size = min(SEGMENT, steps - done)
            units = [(chain.last(), proposal, size, subseed(seed, done, k)) for k, chain in enumerate(chains)]
            chains = runner.map(advance, target, units)
            segments.append(chains)
            progress(size)
    return [join(own) for own in zip(*segments, strict=True)]


def join(segments: tuple[Chain, ...]) -> Chain:
    """One chain's segments, end to end."""
    points, log_densities, seeds, acceptances = zip(*segments, strict=True)
    acceptance = float(np.average(acceptances, weights=list(map(len, seeds))))
    return Chain(np.vstack(points), np.hstack(log_densities), np.hstack(seeds), acceptance)


def adapted(proposal: Proposal, chains: list[Chain]) -> Proposal:
    """The proposal that is learnt from the last two thirds of a stage of warm-up."""
    points = np.vstack([chain.points[len(chain.points) // 3 :] for chain in chains])
    size, distinct = points.shape[1], len(np.unique(points[:, 0]))
    acceptance = float(np.mean([chain.walk_acceptance for chain in chains]))
    optimal_step = 2.38 / np.sqrt(size)

    # A walk that is refused all the time was too long, and one that is never refused too short.
    old_root = proposal.root * proposal.step / optimal_step * np.clip(acceptance / 0.2, 0.3, 3.0)
    # The old proposal counts as a few draws, in case few were accepted.
    weight = distinct / (distinct + 3 * size)
    centre = points.mean(axis=0)
    centred = points - centre
    covariance = weight * centred.T @ centred / len(points) + (1 - weight) * old_root @ old_root.T
    step = optimal_step * (0.6 if acceptance < 0.08 else 1.0)
    return Proposal(np.linalg.cholesky(covariance), step, centre)
