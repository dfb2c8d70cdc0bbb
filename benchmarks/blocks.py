"""The block particle filter: twenty uncoupled towns against twenty separate filters, and the recovery of a coupling."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from popfit.filters.particle.filter import ParticleFilter
from popfit.methods import choose_method
from popfit.parallel import Runner
from popfit.spec.load import load

SPECS = Path(__file__).resolve().parent.parent / "specs"
PARTICLES, REPLICATES = 1000, 6
UNCOUPLED = "parameters.g={fixed: 0}"
TRUE_COUPLING = 0.03  # in districts-simulate.yaml


def timed_run(each: ParticleFilter, seed: int) -> tuple[np.ndarray, float]:
    """Each block's log-likelihood, and the CPU time. The filter is already compiled."""
    began = time.process_time()
    logliks = each.run(each.problem.space.values, seed, strict=False).block_loglik.sum(axis=0)
    return logliks, time.process_time() - began


def twenty_towns() -> Iterator[tuple[str, str]]:
    """The coupling is still computed, and multiplied by 0. A town alone has none to compute."""
    problem = load(SPECS / "twenty-towns.yaml", [UNCOUPLED])
    together = ParticleFilter(replace(problem, blocks=("town",)), "compiled", PARTICLES)
    alone = [
        ParticleFilter(
            load(SPECS / "twenty-towns.yaml", ["parameters.g=null", f"model.dimensions.town=[{town}]"]),
            "compiled",
            PARTICLES,
        )
        for town in problem.model.dimensions["town"]
    ]
    logliks, seconds = np.empty((2, REPLICATES, len(alone))), np.empty((2, REPLICATES))
    for seed in range(REPLICATES):
        logliks[0, seed], seconds[0, seed] = timed_run(together, seed)
        runs = [timed_run(each, 100 * seed + k + REPLICATES) for k, each in enumerate(alone)]
        logliks[1, seed], seconds[1, seed] = [own[0] for own, _ in runs], sum(cost for _, cost in runs)
    by_blocks, apart = logliks.mean(axis=1).sum(axis=1)
    error = np.sqrt(logliks.var(axis=1, ddof=1).sum() / REPLICATES)
    yield (
        f"twenty uncoupled towns, {PARTICLES:,} particles: mean log-likelihood by blocks, and by twenty filters",
        f"{by_blocks:.1f} and {apart:.1f}, whose difference has a standard error of {error:.1f}",
    )
    fastest = seconds.min(axis=1)
    yield "their times", f"{fastest[0]:.2f} s and {fastest[1]:.2f} s: {fastest[0] / fastest[1]:.2f} times"


def coupling() -> Iterator[tuple[str, str]]:
    began = time.process_time()
    result = choose_method(load(SPECS / "districts.yaml")).fit(Runner())
    found, seconds = result.parameters["g"], time.process_time() - began
    yield (
        f"a coupling of {TRUE_COUPLING} among twelve districts, by a default fit of {result.n_params} parameters",
        f"{found.estimate:.4f}, from {found.lower:.4f} to {found.upper:.4f}, in {seconds:.0f} s",
    )


def measure_blocks(folder: Path, scratch: Path) -> Iterator[tuple[str, str]]:
    yield from twenty_towns()
    yield from coupling()
