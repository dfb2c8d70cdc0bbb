"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), with systematic resampling.

For each row, N particles are resampled by their weights, advanced by simulating the model, and weighed by the
density of the row's observations, w = g(y | x). The product over rows of the mean weight is an unbiased estimate of
the likelihood. So replicate filters are averaged on that scale, and the error of the log of their average is its
jackknife over the replicates. Several series share one kernel where they can (panel.py). If the problem has
blocks, it is the block filter (blocks.py), and each block's replicates are averaged apart.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self, cast

import numpy as np

from popfit.engines.interface import EngineName, ParticleKernel
from popfit.errors import ComputationError, ResultWarning
from popfit.filters.base import Filter
from popfit.filters.decoding import Decoding
from popfit.filters.particle.allocation import Relay, row_counts
from popfit.filters.particle.blocks import filtering_program, partition
from popfit.filters.particle.effort import SHORT_ROWS, smooth_all
from popfit.filters.particle.genealogy import Genealogy
from popfit.filters.particle.panel import Panel, make_panel, series_key
from popfit.filters.particle.smoother import Smoothing
from popfit.filters.particle.system import ParticleSystem
from popfit.model.evaluate import Evaluator
from popfit.parallel import Runner, subseed
from popfit.results import Likelihood
from popfit.spec.problem import Problem, Series

NOISY = 0.5  # a standard error of the log-likelihood that can change a comparison by AIC


class Run(NamedTuple):
    """One filter's (rows, blocks), all series end to end. `failure` is the cause and remedy, where it stopped early."""

    block_loglik: np.ndarray
    block_ess: np.ndarray
    failure: tuple[str, str] | None

    @property
    def loglik(self) -> np.ndarray:
        """Each row's, over all the blocks."""
        return np.asarray(self.block_loglik.sum(axis=1))

    @property
    def ess(self) -> np.ndarray:
        """Each row's, in the block where it is least."""
        return np.asarray(self.block_ess.min(axis=1))


class BlockEstimates(NamedTuple):
    """For each block, its log-likelihood, that one's standard error, and the least effective size of its rows."""

    loglik: np.ndarray
    loglik_se: np.ndarray
    ess: np.ndarray


@dataclass(frozen=True)
class LoglikEstimate:
    """Replicate filters averaged on the likelihood scale. `rows` add up to `loglik`; `sd` is that of one filter."""

    loglik: float
    se: float
    sd: float
    rows: np.ndarray
    ess: np.ndarray
    replicates: np.ndarray
    failure: tuple[str, str] | None
    blocks: BlockEstimates | None = None

    @property
    def scatter(self) -> str:
        """What single filters do, for a message."""
        if np.isfinite(self.sd):
            return f"scatter with an sd of {self.sd:.2g} in log-likelihood"
        return "sometimes lose every particle"


def log_mean_exp(logs: np.ndarray) -> np.ndarray:
    """The log of the mean of the exponentials, over the first axis."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.logaddexp.reduce(logs) - np.log(len(logs)))


def _jackknife_variance(logliks: np.ndarray) -> np.ndarray:
    """Of each block's sum over series of `log_mean_exp(logliks)`, from (replicates, series, blocks)."""
    nothing = np.full((1, *logliks.shape[1:]), -np.inf)
    sum_before = np.vstack([nothing, np.logaddexp.accumulate(logliks)[:-1]])
    sum_after = np.vstack([nothing, np.logaddexp.accumulate(logliks[::-1])[:-1]])[::-1]
    leaving_one_out = np.logaddexp(sum_before, sum_after)
    return np.asarray((len(logliks) - 1) * leaving_one_out.var(axis=0).sum(axis=0))


class ParticleFilter(Filter):
    """With `shares`, a likelihood has so many times `particles` at each row (allocation.py)."""

    monte_carlo = True

    def __init__(self, problem: Problem, engine: EngineName, particles: int, shares: np.ndarray | None = None) -> None:
        super().__init__(problem, engine)
        self.particles, self.shares = particles, shares
        self.partition = partition(self.model, problem.blocks) if problem.blocks else None
        if self.panel is None:  # either compiles here, before any worker is started
            self.system(problem.series[0])

    @property
    def likelihood(self) -> Likelihood:
        """The kind that results name."""
        return "block" if self.partition else "particle"

    def resized(self, particles: int, shares: np.ndarray | None = None) -> Self:
        """The same filter with other numbers of particles."""
        other = copy.copy(self)
        other.particles, other.shares, other._prepared = particles, shares, {}
        return other

    @property
    def panel(self) -> Panel | None:
        """All the series in one kernel, if there are several and they can be."""
        if "panel" not in self._prepared:
            together = self.problem.series if self.shares is None else ()
            self._prepared["panel"] = make_panel(self.problem, together, self.particles, self.engine)
        return cast(Panel | None, self._prepared["panel"])

    def _system(self, series: Series) -> ParticleSystem:
        return ParticleSystem(self.model, series, self.particles, self.engine, filtering_program(self.problem))

    def _allocated_system(self, series: Series) -> ParticleSystem:
        names = [each.name for each in self.problem.series]
        first_row = sum(map(len, self.problem.series[: names.index(series.name)]))
        counts = self.counts[first_row : first_row + len(series)]
        system = ParticleSystem(self.model, series, int(counts[0]), self.engine, filtering_program(self.problem))
        system.kernel = cast(ParticleKernel, Relay(system, self.engine, counts))
        return system

    @property
    def counts(self) -> np.ndarray:
        """A likelihood's particles at each row, all series end to end."""
        if self.shares is None:
            return np.full(self.problem.n_rows, self.particles)
        return row_counts(self.problem, self.particles, self.shares)

    def system(self, series: Series, for_likelihood: bool = False) -> ParticleSystem:
        """Many series share one set of buffers at a time, so that memory does not grow with their number."""
        make = self._allocated_system if for_likelihood and self.shares is not None else self._system
        large = len(self.problem.series) * (self.particles if self.shares is None else self.counts.max()) > 2_000_000
        if large and (make.__name__, series.name) not in self._prepared:
            self._prepared = {"panel": self.panel}
        return self.once(make, series)

    def _started(self, values: np.ndarray, series: Series, seed: int, for_likelihood: bool = False) -> ParticleSystem:
        system = self.system(series, for_likelihood)
        system.start(self.problem.inputs(values, series), _series_seed(seed, series))
        return system

    def loglik(self, values: np.ndarray, seed: int) -> float:
        """One filter, for a search: particles that go wrong just die, and if all do the answer is -inf."""
        if panel := self.panel:
            panel.start(values, seed)
            return float(panel.row_logliks().sum()) if next(panel.stops(), None) is None else -np.inf
        total = 0.0
        for series in self.problem.series:
            kernel = self._started(values, series, seed, for_likelihood=True).kernel
            total += kernel.loglik[: kernel.filter(0, len(series))].sum() + series.total_jacobian
        return float(total)

    def run(self, values: np.ndarray, seed: int, strict: bool, threads: int = 1) -> Run:
        """With `strict`, a rate or an argument out of range is an error. A block that dies stops no other."""
        if panel := self.panel:
            panel.start(values, seed)
            return _run_panel(panel, strict, threads)
        logliks, sizes, failure = [], [], None
        for series in self.problem.series:
            system = self._started(values, series, seed, for_likelihood=True)
            kernel, reached = system.kernel, 0
            while reached == 0 or (self.partition and reached < len(series)):
                reached = kernel.filter(reached, len(series), strict, threads)
                refused = strict and kernel.faults[reached - 1]
                if refused or (failure is None and kernel.loglik[reached - 1] == -np.inf):
                    error = system.failure(reached - 1)
                    assert error is not None
                    if refused:
                        raise error
                    failure = error.cause, error.remedy
            rows = np.arange(len(series))[:, None]
            jacobians = self.partition.jacobians(series) if self.partition else series.jacobian[:, None]
            of_file = kernel.block_loglik + jacobians * (rows >= series.given)
            logliks.append(np.where(rows < reached, of_file, -np.inf))
            sizes.append(np.where(rows < reached, kernel.block_ess, np.nan))
        return Run(np.concatenate(logliks), np.concatenate(sizes), failure)

    def estimates(
        self, points: list[np.ndarray], replicates: int, seed: int, runner: Runner, strict: bool = False
    ) -> list[LoglikEstimate]:
        """The likelihood at each set of values, each from its own random numbers."""
        threads = max(1, runner.jobs // (len(points) * replicates))
        units = [
            (values, subseed(seed, k, r), strict, threads) for k, values in enumerate(points) for r in range(replicates)
        ]
        runs = runner.map(_run, self, units, label="Filtering")
        return [self._averaged(runs[k * replicates : (k + 1) * replicates]) for k in range(len(points))]

    def _averaged(self, runs: list[Run]) -> LoglikEstimate:
        """Each series and block is averaged on its own, which is less noisy than averaging their product."""
        table, count = np.array([run.block_loglik for run in runs]), len(runs)
        lengths = np.array([len(series) for series in self.problem.series])
        first_rows, joined = np.cumsum(lengths) - lengths, np.empty(table.shape[1:])
        variances = np.full(table.shape[2], 0.0 if count > 1 else np.nan)
        with np.errstate(all="ignore"):
            for length in np.unique(lengths):
                rows = first_rows[lengths == length, None] + np.arange(length)  # of all the series of this length
                running = np.cumsum(table[:, rows], axis=2)
                joined[rows] = np.diff(log_mean_exp(running), axis=1, prepend=0.0)
                if count > 1:
                    variances += _jackknife_variance(running[:, :, -1])
            totals = table.sum(axis=(1, 2))
            sizes = np.array([run.block_ess for run in runs])
            ess = np.nansum(sizes, axis=0) / np.count_nonzero(~np.isnan(sizes), axis=0)
            return LoglikEstimate(
                loglik=float(joined.sum()) if np.isfinite(joined).all() else -np.inf,
                se=float(np.sqrt(variances.sum())),
                sd=float(np.nan_to_num(totals.std(ddof=1), nan=np.inf)) if count > 1 else np.nan,
                rows=joined.sum(axis=1),
                ess=ess.min(axis=1),
                replicates=totals,
                failure=next((run.failure for run in runs if run.failure), None),
                blocks=BlockEstimates(joined.sum(axis=0), np.sqrt(variances), np.fmin.reduce(ess)),
            )

    def warnings(self, estimate: LoglikEstimate) -> list[ResultWarning]:
        found = self._row_warnings(estimate) + (self.partition.warnings() if self.partition else [])
        averaged_apart = len(self.problem.series) * (len(self.partition.members) if self.partition else 1)
        scattered = estimate.sd > 2.5 * averaged_apart**0.5  # the jackknife then understates the error
        if len(estimate.replicates) > 1 and (not estimate.se <= NOISY or scattered):
            message = (
                f"Single filters of {self.particles} particles {estimate.scatter}, so the "
                "log-likelihood is uncertain and probably too low. Use more particles."
            )
            found.append(ResultWarning("noisy-likelihood", message))
        return found

    def _row_warnings(self, estimate: LoglikEstimate) -> list[ResultWarning]:
        found, worst = [], int(np.nanargmin(estimate.ess))
        if estimate.failure or estimate.ess[worst] < min(10, 1 + self.particles / 100):
            series, row = [(series, row) for series in self.problem.series for row in range(len(series))][worst]
            what = f"At {series.describe(row)} only {estimate.ess[worst]:.1f} of {self.counts[worst]} particles count"
            if self.partition and estimate.blocks:
                what += f" in the block {list(self.partition.members)[estimate.blocks.ess.argmin()]}"
            what = f"In some replicates {estimate.failure[0]}" if estimate.failure else what
            remedy = "Check that row for an outlier, allow for wild values with mixture(...), or use more particles."
            found.append(ResultWarning("particle-collapse", f"{what}. {remedy}"))
        return found

    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        system = self._started(values, series, seed)
        if system.kernel.loglik[system.kernel.filter(0, len(series)) - 1] == -np.inf:
            return np.full((len(self.model.tracked), size), np.nan)
        tracked = system.gathered(system.drawn(np.random.default_rng(seed), size))[: len(self.model.tracked)]
        system.make_natural(tracked)
        return tracked.reshape(-1, size)

    def paths(self, values: np.ndarray, seed: int) -> list[np.ndarray]:
        """For each series, the line of one particle drawn from the filter that `loglik` runs with this seed.

        Each is (rows, reported).
        """
        rng = np.random.default_rng([seed, 2])
        if panel := self.panel:
            panel.start(values, seed)
            return [self._path(panel, slice(*rows), rng) for rows in pairwise(panel.bounds)]
        return [self._path(self._started(values, s, seed), slice(0, len(s)), rng) for s in self.problem.series]

    def _path(self, system: ParticleSystem | Panel, rows: slice, rng: np.random.Generator) -> np.ndarray:
        genealogy, length = Genealogy(system, rng, rows.start), rows.stop - rows.start
        for _ in range(length):
            genealogy.advance()
        tracked = genealogy.trace(genealogy.draw(1))[:, :, 0].T
        system.make_natural(tracked)
        known = system.inputs_at(rows) | system.timeline.named(system.timeline.rows[rows])
        known |= dict(zip(self.model.tracked, tracked, strict=True))
        reported = Evaluator(self.model.reported.values())(known)
        return np.transpose([np.broadcast_to(column, length) for column in reported])

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        """The states from one filter, whose error is not known. `decode_all` measures it, and adds particles."""
        system = self.system(series)
        start = partial(system.start, self.problem.inputs(values, series))
        return Smoothing(system, start, [_series_seed(seed, series)]).decodings(seed, residuals, self.columns)[0]

    def decode_each(self, values: np.ndarray, seed: int, residuals: bool = False) -> list[Decoding]:
        if self.panel is None or max(map(len, self.problem.series)) > SHORT_ROWS:
            return super().decode_each(values, seed, residuals)
        return Smoothing(self.panel, partial(self.panel.start, values), [seed]).decodings(seed, residuals, self.columns)

    def decode_all(
        self, values: np.ndarray, seed: int, residuals: bool = False
    ) -> tuple[list[Decoding], list[ResultWarning]]:
        return smooth_all(self.problem, values, self.particles, seed, residuals)


def _series_seed(seed: int, series: Series) -> int:
    return seed ^ series_key(series)


def _run_panel(panel: Panel, strict: bool, threads: int) -> Run:
    kernel, failure = panel.kernel, None
    reached, dead = np.ones(len(panel.given), dtype=bool), np.zeros(len(panel.given), dtype=bool)
    for row in panel.stops(strict, threads):
        if strict and kernel.faults[row]:
            raise panel.failure(row)
        if failure is None:
            error = panel.failure(row)
            failure = error.cause, error.remedy
        end = panel.bounds[panel.series_of_row[row] + 1]
        dead[row:end], reached[row + 1 : end] = True, False
    sizes = np.where(panel.given & ~dead, panel.size, kernel.ess)
    logliks = np.where(dead, -np.inf, panel.row_logliks())
    return Run(logliks[:, None], np.where(reached, sizes, np.nan)[:, None], failure)


def _run(particle_filter: ParticleFilter, unit: tuple[np.ndarray, int, bool, int]) -> Run:
    return particle_filter.run(*unit)


def require_finite(estimate: LoglikEstimate) -> LoglikEstimate:
    if estimate.loglik == -np.inf:
        raise ComputationError(*(estimate.failure or ("the likelihood is zero", "Try other parameter values.")))
    return estimate
