"""The particle loop in NumPy, with one array a column.

For row n, the bootstrap filter (Gordon, Salmond and Smith 1993) does this to each particle j:

    a[j] ~ the weights of row n - 1,    x[j] ~ f(x | old x[a[j]]),    w[j] = g(y[n] | x[j]),

and the row's likelihood is the mean of w. With several blocks of columns, each has its own w and a, and the row's
likelihood is the product of their means (Rebeschini and van Handel 2015).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from popfit import limits
from popfit.engines.flows import FAULT
from popfit.engines.program import Program
from popfit.engines.timeline import Timeline
from popfit.engines.vectorized.sampling import sampler, systematic
from popfit.model.clock import END, STEP
from popfit.model.evaluate import Evaluator


class VectorizedParticleKernel:
    """See `ParticleKernel`."""

    def __init__(self, program: Program, timeline: Timeline, particles: int) -> None:
        self.program, self.timeline, self.particles, self.seed = program, timeline, particles, 0
        self.loglik, self.ess, self.faults = np.zeros((3, len(timeline.rows)))
        self.block_loglik, self.block_ess = np.zeros((2, len(timeline.rows), len(program.partition)))
        self._stages = {
            name: (tuple(stage), Evaluator(stage.values()))
            for name, stage in (("initial", program.initial), ("enter", program.enter), ("step", program.step))
        }
        self._weigh = Evaluator(block.weigh for block in program.partition)
        self._report = Evaluator(program.report)
        self._rates = Evaluator(reaction.rate for reaction in program.reactions)
        self._jumps = np.array([[each.changes.get(name, 0) for each in program.reactions] for name in program.columns])
        self._inputs: dict[str, Any] = {}
        self._rng = np.random.default_rng(0)
        self._sampler = sampler(self._rng, particles)
        self._weights: list[np.ndarray] | None = None  # one array a block; None while they are equal
        self._ancestors: list[np.ndarray] | None = None
        self._columns = {name: np.zeros(particles) for name in program.columns}
        self._series_from = {row: k for k, row in enumerate(timeline.begins)}
        self._all_inputs = np.zeros((len(timeline.begins), len(program.inputs)))
        self.copies = np.zeros((len(timeline.begins), len(program.per_series), particles))

    @property
    def x(self) -> np.ndarray:
        return np.array(list(self._columns.values())).reshape(-1, self.particles)

    @x.setter
    def x(self, values: np.ndarray) -> None:
        self._columns = dict(zip(self.program.columns, np.array(values, dtype=float), strict=True))
        self._weights = None

    def initialise(self, inputs: np.ndarray, seed: int) -> None:
        self.seed, self._weights = seed, None
        if self.timeline.begins:
            self._all_inputs[:] = inputs
        else:
            self._begin(inputs, seed)

    def _begin(self, inputs: np.ndarray, seed: int) -> None:
        self._inputs = dict(zip(self.program.inputs, inputs, strict=True))
        self._rng = np.random.default_rng(seed)
        self._sampler = sampler(self._rng, self.particles)
        self._run("initial", self.timeline.origin)
        if self.program.whole:
            self.x = self.program.rounded(self.x)

    def _begin_series(self, series: int) -> None:
        for k, name in enumerate(self.program.per_series):
            if series:
                self.copies[series - 1, k] = self._columns[name]
            self._columns[name] = self.copies[series, k].copy()
        self._begin(self._all_inputs[series], self.seed ^ self.timeline.keys[series])

    def filter(self, first: int, last: int, strict: bool = False, threads: int = 1) -> int:
        for row in range(first, last):
            self.resample()
            self._advance(row)
            self._take_weights(row, self._weigh(self._values(self.timeline.rows[row])))
            if self.loglik[row] == -np.inf or (strict and self.faults[row]):
                return row + 1
        return last

    def weights(self, block: int = 0) -> np.ndarray:
        weights = np.ones(self.particles) if self._weights is None else self._weights[block]
        return np.asarray(weights / weights.sum())

    def ancestors(self, block: int = 0) -> np.ndarray:
        return np.arange(self.particles) if self._ancestors is None else self._ancestors[block]

    def simulate(self, first: int, last: int) -> np.ndarray:
        self.resample()
        out = np.empty((last - first, len(self.program.report), self.particles))
        for row in range(first, last):
            self._advance(row)
            for k, column in enumerate(self._report(self._values(self.timeline.rows[row]), self._sampler)):
                out[row - first, k] = column
        return out

    def _values(self, record: np.ndarray) -> dict[str, Any]:
        return {**self._inputs, **self.timeline.named(record), **self._columns}

    def _run(self, stage: str, record: np.ndarray) -> None:
        names, evaluator = self._stages[stage]
        for name, column in zip(names, evaluator(self._values(record), self._sampler) if names else (), strict=True):
            self._columns[name] = column if np.ndim(column) else np.full(self.particles, column)

    def resample(self) -> None:
        self._ancestors = None
        if self._weights is not None:
            self._ancestors = [systematic(weights, self._rng.random()) for weights in self._weights]
            for name, block in zip(self.program.columns, self.program.block_of, strict=True):
                self._columns[name] = self._columns[name][self._ancestors[block]]
        self._weights = None

    def _advance(self, row: int) -> None:
        if row in self._series_from:
            self._begin_series(self._series_from[row])
        self._run("enter", self.timeline.rows[row])
        for record in self.timeline.steps[self.timeline.first[row] : self.timeline.first[row + 1]]:
            self._run("step", record)
            if self.program.reactions:
                self._gillespie(self.timeline.named(record))

    def _take_weights(self, row: int, log_weights: list[Any]) -> None:
        blocks = [_weigh(logs if np.ndim(logs) else np.full(self.particles, logs)) for logs in log_weights]
        weights, logliks, sizes, faults = zip(*blocks, strict=True)
        self.loglik[row], self.ess[row], self.faults[row] = sum(logliks), min(sizes), max(faults)
        self.block_loglik[row], self.block_ess[row] = logliks, sizes
        self._weights = list(weights) if max(logliks) > -np.inf else None

    def _gillespie(self, record: Mapping[str, Any]) -> None:
        """Gillespie's (1977) direct method: wait Exp(sum of rates), and pick a reaction in proportion to its rate.

        All particles take their next event together; each drops out when its clock passes the step's end.
        """
        x, fault = self.x, self.program.columns.index(FAULT)
        active = np.flatnonzero(x[fault] == 0)
        left = np.full(len(active), record[END] - record["t"])
        events = 0
        while active.size:
            columns = dict(zip(self.program.columns, x[:, active], strict=True))
            rates = np.broadcast_arrays(left, *self._rates({**self._inputs, **record, **columns}))[1:]
            cumulative = np.cumsum(rates, axis=0)
            with np.errstate(all="ignore"):
                expected = events + cumulative[-1] * left * (events >= limits.GILLESPIE_PATIENCE)
                wrong = ~(cumulative[-1] < np.inf)
                runaway = ~wrong & (expected > limits.GILLESPIE_EVENTS)
                left = left - self._rng.standard_exponential(len(active)) / cumulative[-1]
            x[fault, active] = (wrong | runaway) * (record[STEP] + 1) + 0.5 * runaway
            going = (left > 0) & ~wrong & ~runaway
            active, left, cumulative = active[going], left[going], cumulative[:, going]
            chosen = (cumulative[:-1] <= self._rng.random(len(active)) * cumulative[-1]).sum(axis=0)
            x[:, active] += self._jumps[:, chosen]
            events += 1
        self.x = x


def _weigh(logs: np.ndarray) -> tuple[np.ndarray, float, float, int]:
    """From log weights: the weights up to a factor, the log of their mean, the ESS and the number of faults."""
    peak, faults = logs.max(), 0
    if not peak < np.inf:
        wrong = ~(logs < np.inf)
        logs, faults = np.where(wrong, -np.inf, logs), wrong.sum()
        peak = logs.max()
    if peak == -np.inf:
        return np.ones_like(logs), -np.inf, 0.0, faults
    weights = np.exp(logs - peak)
    total = weights.sum()
    return weights, peak + np.log(total / len(logs)), total**2 / np.square(weights).sum(), faults
