"""The perturbations of iterated filtering, and when they cool. The recursion is in monte_carlo/iterated_filtering.py.

Iteration m perturbs coordinate k with the sd

    sigma_mk = c_m * sigma_k,    sigma_k = min(0.4 / sqrt(rows), 0.1), or 0.2 for an initial-value parameter.

The cooling factor c_m is 1 until the log-likelihood stops rising. It then falls geometrically, as a^(m / 50), to a
tenth. A search ends at the swarm's mean over its last 5 iterations.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from popfit.methods.monte_carlo.iterated_filtering import IteratedFilter, Iterations, initial_value_parameters
from popfit.methods.search.filters import work_of_a_particle
from popfit.parallel import Runner, subseed
from popfit.spec.problem import Problem

AVERAGED = 5  # the last iterations, whose mean is the end of a search
UNIT_WORK = 4e9  # the most in a unit of work of more than one iteration, which bounds what an interruption loses


class Schedule(NamedTuple):
    """The iterations of a search: as many as `most_uncooled`, in batches, while it rises; and then the `cooling`."""

    cooling: np.ndarray  # c_m
    most_uncooled: int
    batch: int


def default_sds(problem: Problem) -> np.ndarray:
    """sigma_k. A parameter's walk has an sd of about 0.4 over one iteration, whatever the rows and the series."""
    all_rows = problem.n_rows
    own_rows = {series.name: len(series) for series in problem.series}
    coordinates = problem.space.coordinates
    walking = [min(0.4 / math.sqrt(own_rows.get(p.series, all_rows)), 0.1) for p in coordinates]
    at_each_start = [0.2 if p.series else min(0.4 / math.sqrt(len(problem.series)), 0.2) for p in coordinates]
    return np.where(initial_value_parameters(problem), at_each_start, walking)


def cooling_factors(iterations: int, after_fifty: float | None) -> np.ndarray:
    return np.asarray((after_fifty or 0.1 ** (50 / iterations)) ** (np.arange(iterations) / 50))


def iterate(
    iterated: IteratedFilter,
    starts: np.ndarray,
    sds: np.ndarray,
    schedule: Schedule,
    runner: Runner,
    show: Callable[[float, np.ndarray], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The traces, (starts, iterations, 1 + coordinates), and c_m for each iteration."""
    problem = iterated.problem
    in_a_unit = int(np.clip(UNIT_WORK / (iterated.particles * work_of_a_particle(problem)), 1, schedule.batch))
    swarms = [np.repeat(start[:, None], iterated.particles, axis=1) for start in starts]
    traces, cooling, remaining = np.zeros((len(starts), 0, 1 + len(sds))), np.zeros(0), schedule.cooling
    with runner.task("Iterated filtering", None if schedule.most_uncooled else len(remaining)) as advance:
        while remaining.size:
            may_wait = len(remaining) == len(schedule.cooling) and len(cooling) < schedule.most_uncooled
            if may_wait and still_rising(traces[..., 0], schedule.batch):
                batch = np.ones(schedule.batch)
            else:
                batch, remaining = np.split(remaining, [schedule.batch])
            for factors in np.array_split(batch, math.ceil(len(batch) / in_a_unit)):
                seeds = [subseed(problem.seed, "if2", k, len(cooling)) for k in range(len(starts))]
                units = [Iterations(w, factors[:, None] * sds, seed) for w, seed in zip(swarms, seeds, strict=True)]
                outcomes = runner.map(IteratedFilter.run, iterated, units)
                swarms = [swarm for swarm, _ in outcomes]
                traces, cooling = np.hstack([traces, [trace for _, trace in outcomes]]), np.append(cooling, factors)
                show(*leader(traces))
                advance(len(factors))
    return traces, cooling


def ends_of(traces: np.ndarray) -> np.ndarray:
    return np.asarray(traces[:, -AVERAGED:, 1:].mean(axis=1))


def leader(traces: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest perturbed log-likelihood over the last iterations, and that search's end."""
    logliks = traces[:, -AVERAGED:, 0].mean(axis=1)
    return float(logliks.max()), ends_of(traces)[logliks.argmax()]


def still_rising(logliks: np.ndarray, batch: int, margin: float = 0.5) -> bool:
    """Whether the best search's last batch beat the batch before it by more than noise would.

    `logliks` is (starts, iterations).
    """
    if logliks.shape[1] < 2 * batch:
        return True
    finite = np.maximum(logliks[:, -2 * batch :], -1e100)
    before, last = np.split(finite, 2, axis=1)
    best = np.median(last, axis=1).argmax()
    rise = np.median(last[best]) - np.median(before[best])
    noise = np.median(np.abs(np.diff(last[best])))
    return bool(rise > margin + noise / 2)
