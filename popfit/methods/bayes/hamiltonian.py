"""Hamiltonian Monte Carlo (Neal 2011) for a group of chains that move in step, so that their gradients are one batch.

With p the posterior density and L L' the inverse of the metric, an iteration draws a momentum u from N(0, I), and
follows it for a random duration by leapfrog steps of length h:

    u += (h / 2) L' grad log p(x)        x += h L u        u += (h / 2) L' grad log p(x)

The end is accepted with probability min(1, exp(-error)), where the error is the change in u'u / 2 - log p(x). A
trajectory whose error passes 1,000 has diverged. The chain has the right limit even if the gradient is wrong.

Each iteration then tries a jump to an independent draw from a mixture q, with a component for each peak. It is accepted
with probability min(1, p(x') q(x) / (p(x) q(x'))) (Tierney 1994). Jumps carry a chain between peaks, and out of
corners that are too sharp for its steps.

The no-U-turn sampler would give each chain a duration of its own, and so break up the batch. A dense metric makes all
directions about equally wide, and then one duration suits them all.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from popfit.methods.bayes.density import LogPosterior
from popfit.methods.intervals.mixture import Mixture
from popfit.parallel import stream

DIVERGENCE = 1000.0
MOST_LEAPFROGS = 256  # in a trajectory
LONGEST_STEP = 1.2  # a standard normal's trajectories are unstable from 2
WANTED_ACCEPTANCE = 0.85
CAUTIOUS_SHARE, CAUTIOUS_STEP = 0.1, 0.3  # some trajectories take shorter steps, so that no chain sticks for long
JUMPS_A_BATCH = 256


class Tuning(NamedTuple):
    """L, the longest h, the mean duration and q."""

    root: np.ndarray
    step: float
    duration: float
    jumps: Mixture

    @property
    def leapfrogs(self) -> float:
        """About how many gradients a trajectory takes."""
        return min(self.duration / self.step + 0.5, MOST_LEAPFROGS)


class Position(NamedTuple):
    """Where some chains are: `points` and `gradients` are (..., chains, coordinates)."""

    points: np.ndarray
    log_densities: np.ndarray
    gradients: np.ndarray

    def at(self, index: int | slice | np.ndarray) -> Position:
        return Position(self.points[index], self.log_densities[index], self.gradients[index])

    def moved(self, accepted: np.ndarray, to: Position) -> Position:
        return Position(
            np.where(accepted[:, None], to.points, self.points),
            np.where(accepted, to.log_densities, self.log_densities),
            np.where(accepted[:, None], to.gradients, self.gradients),
        )


class Stretch(NamedTuple):
    """Consecutive draws of some chains. Its arrays begin with (iterations, chains)."""

    draws: Position
    errors: np.ndarray  # of each trajectory; NaN if it left the values at which the data are possible
    step: float  # as adapted


def advance_group(posterior: LogPosterior, unit: tuple[Position, Tuning, int, bool, int]) -> Stretch:
    """The next draws of a group of chains. While `adapting`, the step follows the acceptance rate."""
    here, tuning, iterations, adapting, seed = unit
    rng, shape = stream(seed), (iterations, *here.points.shape)
    momenta, durations = rng.standard_normal(shape), tuning.duration * rng.uniform(0.5, 1.5, iterations)
    allowed_errors, allowed_losses = rng.standard_exponential((2, *shape[:2]))  # each is minus the log of a uniform
    caution = np.where(rng.random((*shape[:2], 1)) < CAUTIOUS_SHARE, CAUTIOUS_STEP, 1.0)
    draws, errors, log_steps = [], [], [math.log(tuning.step)]
    with np.errstate(all="ignore"):
        jumps, jump_weights = _jumps(posterior, tuning.jumps, shape, rng)
        for n in range(iterations):
            longest = math.exp(log_steps[-1])
            leapfrogs = min(math.ceil(durations[n] / longest), MOST_LEAPFROGS)
            step = min(durations[n] / leapfrogs, longest)
            end, error = trajectory(posterior, here, momenta[n], tuning.root, step * caution[n], leapfrogs)
            here = here.moved(error < allowed_errors[n], end)

            weights = here.log_densities - tuning.jumps.log_density(here.points)
            here = here.moved(weights - jump_weights[n] < allowed_losses[n], jumps.at(n))
            draws.append(here)
            errors.append(error)
            if adapting:
                log_steps.append(_adapted(log_steps[-1], error, n))
    settled_step = math.exp(np.mean(log_steps[len(log_steps) // 2 :]))
    return Stretch(Position(*map(np.array, zip(*draws, strict=True))), np.array(errors), settled_step)


def trajectory(
    posterior: LogPosterior, start: Position, momenta: np.ndarray, root: np.ndarray, steps: np.ndarray, leapfrogs: int
) -> tuple[Position, np.ndarray]:
    """The end of each chain's trajectory, and its error. `steps` is a column, with the h of each.

    One that diverges or meets an impossible point stops there, since a likelihood may be very slow at wild values.
    """
    points, log_densities, gradients = (array.copy() for array in start)
    momenta, errors = momenta.copy(), np.zeros(len(points))
    energies = np.vecdot(momenta, momenta) / 2 - log_densities
    going: slice | np.ndarray = slice(None)
    half_root = root / 2
    kicks = steps * (gradients @ half_root)
    for _ in range(leapfrogs):
        h = steps[going]
        midway = momenta[going] + kicks[going]
        points[going] += h * (midway @ root.T)
        log_densities[going], gradients[going] = posterior.values_and_gradients(points[going])
        kicks[going] = h * (gradients[going] @ half_root)
        momenta[going] = midway + kicks[going]
        errors = np.vecdot(momenta, momenta) / 2 - log_densities - energies
        if not errors.max() < DIVERGENCE and not (going := np.flatnonzero(errors < DIVERGENCE)).size:
            break
    errors[log_densities == -np.inf] = np.nan
    return Position(points, log_densities, gradients), errors


def _adapted(log_step: float, errors: np.ndarray, n: int) -> float:
    """The log step after iteration n, by stochastic approximation.

    A trajectory that left the posterior's support does not count, since a shorter step would leave it too.
    """
    acceptances = np.exp(-np.maximum(errors[~np.isnan(errors)], 0.0))
    if not acceptances.size:
        return log_step
    gain = 2 / math.sqrt(n + 2)
    return min(log_step + gain * (float(acceptances.mean()) - WANTED_ACCEPTANCE), math.log(LONGEST_STEP))


def _jumps(
    posterior: LogPosterior, mixture: Mixture, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Position, np.ndarray]:
    """The proposal of every jump, and log p - log q there. They depend on no chain, so they are a few large batches."""
    count = shape[0] * shape[1]
    components = rng.choice(len(mixture.shares), count, p=mixture.shares)
    points = rng.standard_normal((count, mixture.size)) * np.sqrt(mixture.df / rng.chisquare(mixture.df, (count, 1)))
    for k, (centre, scale) in enumerate(zip(mixture.centres, mixture.scales, strict=True)):
        points[components == k] = centre + points[components == k] @ np.linalg.cholesky(scale).T
    batches = np.array_split(points, math.ceil(count / JUMPS_A_BATCH))
    log_densities, gradients = map(np.concatenate, zip(*map(posterior.values_and_gradients, batches), strict=True))
    weights = log_densities - mixture.log_density(points)
    jumps = Position(points.reshape(shape), log_densities.reshape(shape[:2]), gradients.reshape(shape))
    return jumps, weights.reshape(shape[:2])
