"""The probes of a whole data set, of one series or of several, and of simulations of it.

A few series, or series with free parameters of their own, each keep their probes. Many are pooled: with s_i a probe's
value in series i, of the n that are long enough to give it one,

    mean     m = sum_i s_i / n
    sd       sqrt(sum_i (s_i - m)² / (n - 1)),            which tells of a random effect's spread
    slope    sum_i c_i s_i / sum_i c_i²,                  for each centred covariate c that differs among the series

Simulations have the data's rows and gaps, so unequal series cost precision and bring no bias.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from popfit.errors import InputError
from popfit.methods.monte_carlo.probes import Probe, Probes, among_simulations, default_probes, no_value
from popfit.methods.monte_carlo.simulator import LazySimulator
from popfit.parallel import subseed
from popfit.spec.problem import Problem, Series

FEWEST_POOLED = 5  # series: the sd of fewer is far from normal


class JointProbes:
    """Maps the probes of each of `series`, as (simulations, its values), to (simulations, `names`)."""

    def __init__(self, problem: Problem, probes: tuple[Probe, ...]) -> None:
        self.series: Sequence[Series] = problem.series
        self.pooled = False
        if len(problem.series) == 1:
            self.own = [Probes(problem, problem.series[0], probes)]
            self.names = self.own[0].names
        else:
            self.series = [series for series in problem.series if series.observed[series.given :].any()]
            self.own = _of_each(problem, self.series, probes)
            self.pooled = len(self.series) >= FEWEST_POOLED and all(p.series is None for p in problem.space.free)
            if self.pooled:
                self._pool = _Pool(self.own, _covariates(problem, self.series))
                self.names = self._pool.names
            else:
                pairs = zip(self.series, self.own, strict=True)
                self.names = [f"{name} in {series.name}" for series, own in pairs for name in own.names]
        self.observed = self(own.observed[None] for own in self.own)[0]

    def __call__(self, by_series: Iterable[np.ndarray]) -> np.ndarray:
        return self._pool(by_series) if self.pooled else np.hstack(list(by_series))

    def table(self, simulated: np.ndarray) -> pd.DataFrame:
        """Each probe's value on the data, where it falls among the simulations, and its two-sided p-value."""
        return pd.DataFrame({"probe": self.names} | among_simulations(self.observed, simulated))


class ProbeSimulator:
    """The probes of `size` simulated data sets at a time. `runs` and `varying` are as for a LazySimulator."""

    def __init__(self, problem: Problem, probes: JointProbes, size: int, runs: int, varying: bool = False) -> None:
        self.probes = probes
        self._sources = [LazySimulator(problem, series, size, runs, varying=varying) for series in probes.series]

    def run(self, values: np.ndarray, seed: int, strict: bool = False) -> np.ndarray:
        """As (simulations, probes)."""
        seeds = [seed, *(subseed(seed, "series", k) for k in range(1, len(self._sources)))]
        return self.probes(
            own(source.simulator.run(values, own_seed, strict).y)
            for own, source, own_seed in zip(self.probes.own, self._sources, seeds, strict=True)
        )


def _of_each(problem: Problem, all_series: Sequence[Series], probes: tuple[Probe, ...]) -> list[Probes]:
    """The probes that each series is long enough for. One that was asked for must have a value in some series.

    `marginal` measures a series against itself, and its small bias would add up over the series.
    """
    for k, probe in enumerate(probes):
        if probe.kind == "marginal":
            cause, remedy = "the marginal probe serves one series only", "Use `quantiles` in its place."
            raise InputError(cause, remedy, problem.document.place("method", "probes", k))
    found = []
    for series in all_series:
        chosen = probes or tuple(probe for probe in default_probes(problem, series) if probe.kind != "marginal")
        found.append(Probes(problem, series, chosen, partial=True))
    if probes:
        valued = {name for own in found for name in own.names}
        for name, place in max(found, key=lambda own: len(own.names)).lacking.items():
            if name not in valued:
                raise no_value(name, place)
    return found


def _covariates(problem: Problem, all_series: Sequence[Series]) -> dict[str, np.ndarray]:
    """What is known to tell the series apart: their covariates' means, and fixed values of their own."""
    found = {
        name: np.array([series.covariates[name].at(series.times).mean() for series in all_series])
        for name in all_series[0].covariates
    }
    inputs = [problem.inputs(problem.space.values, series) for series in all_series]
    for name in dict.fromkeys(p.symbol for p in problem.space.parameters if p.series is not None):
        found[name] = np.array([own[name] for own in inputs])
    return found


def _slopes(covariates: dict[str, np.ndarray], members: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The members' weights in the slope on each covariate that a constant and the earlier ones do not determine."""
    design = np.ones((len(members), 1))
    for name, column in covariates.items():
        own = column[members]
        residuals = own - design @ np.linalg.lstsq(design, own, rcond=None)[0]
        if np.abs(residuals).max() > 1e-8 * np.abs(own).max() and design.shape[1] < len(members) - 2:
            centred = own - own.mean()
            design = np.column_stack([design, centred / np.linalg.norm(centred)])
            yield name, centred / (centred @ centred)


class _Pool:
    """Each probe's mean, sd and slopes over the series. They are running sums, so one series is held at a time."""

    def __init__(self, own: list[Probes], covariates: dict[str, np.ndarray]) -> None:
        probes = list(dict.fromkeys(name for one in own for name in one.names))
        self._columns = [np.array([probes.index(name) for name in one.names], dtype=int) for one in own]
        observed = np.full((len(own), len(probes)), np.nan)
        for row, columns, one in zip(observed, self._columns, own, strict=True):
            row[columns] = one.observed
        has_value = ~np.isnan(observed)
        self._counts, self._origin = has_value.sum(axis=0), np.nanmean(observed, axis=0)  # sums about it keep digits
        self._spread = np.flatnonzero(self._counts >= FEWEST_POOLED)
        self.names = [f"mean of {name}" for name in probes] + [f"sd of {probes[k]}" for k in self._spread]
        sloped, weights = [], []
        for k in self._spread:
            members = np.flatnonzero(has_value[:, k])
            for covariate, own_weights in _slopes(covariates, members):
                self.names.append(f"slope of {probes[k]} on {covariate}")
                sloped.append(k)
                weights.append(np.bincount(members, own_weights, minlength=len(own)))
        self._sloped = np.array(sloped, dtype=int)
        self._weights = np.reshape(weights, (len(sloped), len(own))).T

    def __call__(self, by_series: Iterable[np.ndarray]) -> np.ndarray:
        sums = squares = slopes = np.zeros((1, 1))
        with np.errstate(all="ignore"):
            for values, columns, weights in zip(by_series, self._columns, self._weights, strict=True):
                deviations = np.zeros((len(values), len(self._origin)))
                deviations[:, columns] = values - self._origin[columns]
                sums, squares = sums + deviations, squares + np.square(deviations)
                slopes = slopes + weights * deviations[:, self._sloped]
            about_mean = np.maximum(squares - np.square(sums) / self._counts, 0)
            sds = np.sqrt(about_mean[:, self._spread] / (self._counts[self._spread] - 1))
            return np.hstack([self._origin + sums / self._counts, sds, slopes])
