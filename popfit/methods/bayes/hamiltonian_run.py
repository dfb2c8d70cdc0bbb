"""The course of a run of Hamiltonian chains.

1. The chains start on the posterior's peaks (peaks.py).
2. The warm-up adapts the step all the time, and the rest (tuning.py) after each stage but the last.
3. With the tuning fixed, the first draws are taken. If trajectories diverge, they are taken again with half the step.
4. The draws are doubled until R-hat and the effective sample sizes pass (posterior.py).

The iterations themselves are in hamiltonian.py.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from popfit.errors import ResultWarning
from popfit.methods.bayes.chains import WANTED_ESS, Lengths
from popfit.methods.bayes.density import LogPosterior
from popfit.methods.bayes.hamiltonian import DIVERGENCE, Position, Stretch, Tuning, advance_group
from popfit.methods.bayes.peaks import find_peaks, scattered_chains
from popfit.methods.bayes.posterior import well_mixed
from popfit.methods.bayes.tuning import first_tuning, learnt
from popfit.parallel import Runner, subseed
from popfit.spec.problem import Problem

MANY_CHAINS = Lengths(chains=32, warmup=100, first=250, most=2000)
FEW_CHAINS = Lengths(chains=8, warmup=200, first=250, most=8000)
STAGES = (0.1, 0.15, 0.2, 0.3, 0.25)  # shares of the warm-up
SEGMENT = 125  # iterations in a unit of work, after the warm-up
TOLERATED_DIVERGENCES, HALVINGS = 0.001, 2
TOLERATED_IMPOSSIBLE = 0.25  # the share of trajectories that may end at impossible values
SEARCHES = 8
NOTABLE_PEAK = 0.01  # share of the draws

# In the `_work` of one gradient:
LEAST_WORK = 1e4  # that any takes
CHEAP = 5e4  # below this, a batch takes little longer than one
WORTH_SHARING = 2e5  # from this, the chains are split among cores
MOST_WORK, ALWAYS_ALLOWED = 4e10, 5e5  # nothing is doubled past both this work and so many gradients


class HamiltonianSample(NamedTuple):
    """The draws that are kept, and the tuning that they were taken with."""

    stretch: Stretch
    tuning: Tuning

    @property
    def divergences(self) -> int:
        return int(np.count_nonzero(self.stretch.errors >= DIVERGENCE))

    @property
    def diverges(self) -> bool:
        return self.divergences > TOLERATED_DIVERGENCES * self.stretch.errors.size

    def warnings(self) -> list[ResultWarning]:
        found = []
        if self.diverges:
            cause = (
                f"{self.divergences:,} of {self.stretch.errors.size:,} trajectories diverged, so the chains may miss "
                "a narrow part of the posterior."
            )
            step = "Give a prior that keeps each noise away from 0, or fix a parameter that the data leave open."
            found.append(ResultWarning("divergences", f"{cause} {step}"))
        jumps = self.tuning.jumps
        owned = jumps.responsibilities(self.stretch.draws.points.reshape(-1, jumps.size))
        shares = sorted((share for share in owned.mean(axis=1) if share >= NOTABLE_PEAK), reverse=True)
        between_peaks = np.mean(owned.max(axis=0) < 0.9)
        if len(shares) > 1 and between_peaks < shares[1] / 10:
            held = ", ".join(f"{share:.0%}" for share in shares)
            cause = f"The posterior has {len(shares)} separate peaks, with {held} of the draws."
            found.append(ResultWarning("several-peaks", f"{cause} A mean may lie between them: look at draws.csv."))
        return found


def usual_lengths(problem: Problem) -> Lengths:
    """The chains of a spec that states no length."""
    return MANY_CHAINS if _work(problem) < CHEAP else FEW_CHAINS


def sample_by_gradients(posterior: LogPosterior, lengths: Lengths, runner: Runner) -> HamiltonianSample | None:
    """The posterior's draws. None if it has no smooth peak, or lies against values that the data rule out."""
    seed = posterior.filter.problem.seed
    if (peaks := find_peaks(posterior, SEARCHES, seed, runner)) is None:
        return None
    here, tuning = scattered_chains(posterior, peaks, lengths.chains, seed), first_tuning(peaks)
    runner.expect_calls(
        lengths.description,
        (lengths.warmup + lengths.first) * 2 * tuning.leapfrogs,
        lambda: posterior.values_and_gradients(here.points),
        units=_groups(posterior.filter.problem, lengths.chains),
    )

    with runner.task("Warming up", len(STAGES)) as progress:
        for stage, share in enumerate(STAGES, start=1):
            iterations = max(round(share * lengths.warmup), 1)
            stretch = _advance(posterior, here, tuning, iterations, True, subseed(seed, "warmup", stage), runner)
            here, tuning = stretch.draws.at(-1), tuning._replace(step=stretch.step)
            if stage < len(STAGES):
                tuning = learnt(tuning, stretch.draws.at(slice(iterations // 4, None)))
            progress(1)
    if np.isnan(stretch.errors).mean() > TOLERATED_IMPOSSIBLE:
        return None

    return _kept_draws(posterior, here, tuning, lengths, runner)


def _kept_draws(
    posterior: LogPosterior, here: Position, tuning: Tuning, lengths: Lengths, runner: Runner
) -> HamiltonianSample:
    problem = posterior.filter.problem

    def may_double(iterations: int) -> bool:
        gradients = 2 * iterations * lengths.chains * tuning.leapfrogs
        return gradients <= max(MOST_WORK / _work(problem), ALWAYS_ALLOWED)

    for halving in range(HALVINGS + 1):
        stretch = _sample(posterior, here, tuning, lengths.first, subseed(problem.seed, "draws", halving), runner)
        if halving == HALVINGS or not HamiltonianSample(stretch, tuning).diverges or not may_double(lengths.first):
            break
        here, tuning = stretch.draws.at(-1), tuning._replace(step=tuning.step / 2)

    while (taken := len(stretch.errors)) < lengths.most and may_double(taken):
        if well_mixed(stretch.draws.points.swapaxes(0, 1), WANTED_ESS):
            break
        more = _sample(posterior, stretch.draws.at(-1), tuning, taken, subseed(problem.seed, "more", taken), runner)
        stretch = _joined([stretch, more], axis=0)
    return HamiltonianSample(stretch, tuning)


def _work(problem: Problem) -> float:
    """The cost of one gradient, in rough nanoseconds. It follows from the spec alone, so `--jobs` changes no draw."""
    model = problem.model
    solver_steps = 40 if model.kind in ("ode", "flows") else 1
    arithmetic = problem.n_rows * solver_steps * (len(model.tracked) + 1) ** 2 * problem.space.size
    return LEAST_WORK + arithmetic


def _groups(problem: Problem, chains: int) -> int:
    """Into how many batches the chains are split. NumPy takes as long for part of a batch as for all of it."""
    return min(chains, 4) if _work(problem) >= WORTH_SHARING and problem.engine != "numpy" else 1


def _advance(
    posterior: LogPosterior, here: Position, tuning: Tuning, iterations: int, adapting: bool, seed: int, runner: Runner
) -> Stretch:
    """One unit of work for each group of chains."""
    chains = len(here.points)
    groups = np.array_split(np.arange(chains), _groups(posterior.filter.problem, chains))
    units = [(here.at(group), tuning, iterations, adapting, subseed(seed, k)) for k, group in enumerate(groups)]
    return _joined(runner.map(advance_group, posterior, units), axis=1)


def _sample(
    posterior: LogPosterior, here: Position, tuning: Tuning, iterations: int, seed: int, runner: Runner
) -> Stretch:
    segments = []
    with runner.task("Sampling", iterations) as progress:
        for done in range(0, iterations, SEGMENT):
            size = min(SEGMENT, iterations - done)
            segments.append(_advance(posterior, here, tuning, size, False, subseed(seed, done), runner))
            here = segments[-1].draws.at(-1)
            progress(size)
    return _joined(segments, axis=0)


def _joined(parts: list[Stretch], axis: int) -> Stretch:
    """Stretches end to end (axis 0), or side by side (axis 1)."""
    draws, errors, steps = zip(*parts, strict=True)
    joined = Position(*(np.concatenate(arrays, axis) for arrays in zip(*draws, strict=True)))
    return Stretch(joined, np.concatenate(errors, axis), math.exp(np.log(steps).mean()))
