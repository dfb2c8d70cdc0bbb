"""How many particles smoothing gets, and what is said when the most that it may have are too few."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import accumulate

import numpy as np

from popfit.engines import choose_engine
from popfit.errors import ResultWarning
from popfit.filters.decoding import Decoding
from popfit.filters.particle import genealogy
from popfit.filters.particle.blocks import filtering_program
from popfit.filters.particle.panel import make_panel
from popfit.filters.particle.smoother import Smoothing
from popfit.filters.particle.system import ParticleSystem, particle_work
from popfit.parallel import subseed
from popfit.spec.problem import Problem, Series

REPLICATES = 10
FIRST_SHARE = 5  # each starts with the filter's own particles divided by this
WANTED_ERROR = 0.1  # of the worst row's smoothed means, in their own sds
DOUBTFUL = 1.7  # times the error aimed for
WORST_OF_MANY = 3.0  # the largest of many rows' estimated errors, over the typical one
# The work of one round over all series, as `particle_work` counts it. A model that is costly in any case may go past
# the first figure, as far as the second, to reach COSTLY_PARTICLES.
MOST_WORK = {"compiled": (1.5e9, 1e10), "numpy": (1e8, 3e8)}
COSTLY_PARTICLES = 10_000
KEEPING_WORK = 2  # to keep one particle's line for one row
KEPT_ROWS = 20  # a pruned genealogy seldom holds more particles than so many whole rows
MOST_GROWTH = 16  # of the particles from one round to the next
SHORT_ROWS = 50  # the most in a series that is smoothed together with others
PANEL_ROWS = 1000  # that are smoothed at once, and so share the limit on draws


def smooth_all(
    problem: Problem, values: np.ndarray, particles: int, seed: int, residuals: bool
) -> tuple[list[Decoding], list[ResultWarning]]:
    """Each series decoded with as many particles as its states need, and one warning if any stays in doubt."""
    most, found, doubts = most_particles(problem), {}, []
    waiting = {math.ceil(particles / FIRST_SHARE): list(problem.series)}  # by the particles of their next round
    while waiting:
        particles = min(waiting)
        for smoothing in _round(problem, values, waiting.pop(particles), particles, seed):
            all_series, bounds = smoothing.system.all_series, smoothing.system.timeline.bounds
            errors, sizes = (np.split(column, bounds[1:-1]) for column in (smoothing.errors(), smoothing.ess))
            tolerance, decodings = _tolerance(smoothing), None
            for k, series in enumerate(all_series):
                excess = errors[k].max() / tolerance
                if excess > 1 and most >= 2 * particles:
                    waiting.setdefault(_next_particles(particles, excess, most, len(all_series) > 1), []).append(series)
                    continue
                decodings = decodings or smoothing.decodings(seed, residuals)
                found[series.name] = decodings[k]
                if excess > DOUBTFUL:
                    doubts.append((errors[k].max(), _describe(series, particles, errors[k], sizes[k], tolerance)))
            del smoothing  # before the next takes its memory
    others = f" So it is in {len(doubts) - 1} more series." if len(doubts) > 1 else ""
    warnings = [ResultWarning("noisy-smoothing", max(doubts)[1] + others)] if doubts else []
    return [found[series.name] for series in problem.series], warnings


def _round(
    problem: Problem, values: np.ndarray, all_series: list[Series], particles: int, seed: int
) -> Iterator[Smoothing]:
    """The smoothing of these series by filters of one size: the short ones in panels, and the others one by one."""
    runs = REPLICATES * MOST_GROWTH  # a larger round usually follows
    engine = choose_engine(problem.engine, particle_work(problem, particles, runs))

    def seeds(first: Series) -> list[int]:
        return [subseed(seed, "smooth", first.name or "", particles, k) for k in range(REPLICATES)]

    for batch in _batches(all_series):
        if panel := make_panel(problem, batch, particles, engine):
            yield Smoothing(panel, partial(panel.start, values), seeds(batch[0]))
            continue
        for series in batch:
            system = ParticleSystem(problem.model, series, particles, engine, filtering_program(problem))
            yield Smoothing(system, partial(system.start, problem.inputs(values, series)), seeds(series))


def _batches(all_series: list[Series]) -> list[list[Series]]:
    """Each long series by itself, and the short ones in groups of about PANEL_ROWS rows."""
    short = [series for series in all_series if len(series) <= SHORT_ROWS]
    groups: dict[int, list[Series]] = {}
    for series, rows_so_far in zip(short, accumulate(map(len, short)), strict=True):
        groups.setdefault(rows_so_far // PANEL_ROWS, []).append(series)
    return [*groups.values(), *([series] for series in all_series if len(series) > SHORT_ROWS)]


def _next_particles(particles: int, excess: float, most: int, in_panel: bool) -> int:
    """For a series whose error is `excess` times too large. Those of a panel take few sizes, to stay together."""
    growth = float(np.clip(2 * excess**2, 3, MOST_GROWTH))  # the variance falls as 1 / particles
    if in_panel:
        growth = 4 if growth < 8 else MOST_GROWTH
    wanted = int(particles * growth)
    return most if most < 3 * wanted else wanted  # a round after this one would gain too little


def _tolerance(smoothing: Smoothing) -> float:
    """The error to aim for. A very long series keeps so few draws that more particles could not bring it lower."""
    return max(WANTED_ERROR, WORST_OF_MANY / math.sqrt(smoothing.draws.shape[-1] * REPLICATES))


def most_particles(problem: Problem) -> int:
    """The most that each replicate filter is given unasked, by the limits on work and on memory."""
    rows = problem.n_rows
    work_of_one = particle_work(problem, 1) - particle_work(problem, 0) + KEEPING_WORK * rows
    usual, utmost = MOST_WORK["numpy" if problem.engine == "numpy" else "compiled"]
    by_work = np.clip(COSTLY_PARTICLES * REPLICATES * work_of_one, usual, utmost) / (REPLICATES * work_of_one)
    by_memory = genealogy.MOST_VALUES / (KEPT_ROWS * (len(problem.model.tracked) + 1))
    return int(min(by_work, by_memory))


def _describe(series: Series, particles: int, errors: np.ndarray, ess: np.ndarray, tolerance: float) -> str:
    hardest = int(ess.argmin())
    doubtful = np.count_nonzero(errors > DOUBTFUL * tolerance)
    found = (
        f"The smoothed states are rough in {doubtful} of {len(series)} rows, and their bands may be too narrow. After "
        f"{REPLICATES} filters of {particles:,} particles, their Monte Carlo error is {np.median(errors):.2g} of their "
        f"sd in a typical row, and {errors.max():.2g} or more at {series.describe(int(errors.argmax()))}."
    )
    more = f"set method.particles to {4 * FIRST_SHARE * particles} or more"
    if ess[hardest] < WANTED_ERROR**-2:
        return f"{found} Few particles explain {series.describe(hardest)}: check that row for an outlier, or {more}."
    return f"{found} Few ancestral lines reach back so far: check that the model fits, or {more}."
