"""The particles of one series, in the model's own terms: named inputs, natural scales and flat starts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popfit.engines import choose_engine, make_particle_kernel
from popfit.engines.guidance import unguided
from popfit.engines.interface import EngineName
from popfit.engines.program import Program, build_program, row_density
from popfit.engines.timeline import Timeline, build_timeline
from popfit.engines.vectorized.sampling import systematic
from popfit.errors import ComputationError, InputError
from popfit.filters.modes import LogDensity, Modes, find_modes, follow_modes
from popfit.filters.particle.faults import explain_death, explain_fault
from popfit.model.distribution import value_of
from popfit.model.distributions import usual_part
from popfit.model.evaluate import Evaluator, evaluate
from popfit.model.exact import SEEN, reading_of
from popfit.model.model import Model
from popfit.model.stationary import stationary_start
from popfit.spec.problem import Problem, Series

CALL_COST = 500  # NumPy's overhead for a step, in particles
PROPOSAL_SCALE = 0.8  # of the logistic from which a flat state is drawn, in sds of the first observation
METROPOLIS_STEPS = 8  # each leaves about a quarter of a flat state's distance from its distribution


def particle_work(problem: Problem, particles: float, runs: float = 1) -> float:
    """The size of a job in steps of a one-state model, reckoned from the spec alone."""
    model = problem.model
    assert model.dt is not None
    rows = problem.n_rows
    steps = sum(float(series.times[-1] - series.t0) / model.dt for series in problem.series) if model.states else 0
    return float(
        (particles + CALL_COST) * runs * max(steps, rows) * (max(len(model.equations), 1) + 2 * len(model.flows))
    )


def marginal_work(problem: Problem) -> float:
    """The work that one more particle adds to a filter's steps."""
    return particle_work(problem, 1001) - particle_work(problem, 1000)


def two_figures(particles: float) -> int:
    """A number of particles, rounded to two significant figures."""
    return int(float(f"{particles:.1e}"))


def particle_engine(problem: Problem, particles: float, runs: float = 1) -> EngineName:
    return choose_engine(problem.engine, particle_work(problem, particles, runs))


class Particles:
    """An engine's kernel, with the names and scales of its columns."""

    def __init__(self, model: Model, program: Program, timeline: Timeline, size: int, engine: EngineName) -> None:
        self.model, self.program, self.size, self.logged = model, program, size, program.logged
        self.kernel = make_particle_kernel(engine, program, timeline, size)
        position = {name: k for k, name in enumerate(program.columns)}
        self._unguided = {position[s]: position[unguided(s)] for s in model.states if unguided(s) in position}

    def columns(self) -> dict[str, np.ndarray]:
        """The particles' columns by name, on the natural scale."""
        named = zip(self.program.columns, self.kernel.x, strict=True)
        with np.errstate(over="ignore"):
            return {name: np.exp(column) if name in self.logged else column for name, column in named}

    def drawn(self, rng: np.random.Generator, size: int | None = None) -> np.ndarray:
        """The positions of particles drawn by each block's weights, as (blocks, size)."""
        blocks = range(len(self.program.partition))
        return np.array([systematic(self.kernel.weights(block), rng.random(), size) for block in blocks])

    def gathered(self, positions: np.ndarray) -> np.ndarray:
        """The kernel's columns, with each block's taken from its own row of `positions`."""
        return np.array([x[positions[block]] for x, block in zip(self.kernel.x, self.program.block_of, strict=True)])

    def make_natural(self, tracked: np.ndarray) -> None:
        """Takes the tracked quantities, along the first axis, from the engine's scale to the natural one in place."""
        with np.errstate(over="ignore"):
            for name, values in zip(self.model.tracked, tracked, strict=True):
                if name in self.logged:
                    np.exp(values, out=values)

    def unguide(self, tracked: np.ndarray, particles: np.ndarray) -> None:
        """Turns these particles' tracked columns into a prediction, in place, if exact values have guided them."""
        for k, column in self._unguided.items():
            tracked[k] = self.kernel.x[column, particles]


class ParticleSystem(Particles):
    """The particles of one series. `program` defaults to the model's own.

    Rows that the likelihood is conditional on are used by `start` alone.
    """

    def __init__(
        self, model: Model, series: Series, size: int, engine: EngineName, program: Program | None = None
    ) -> None:
        self.series, self.all_series, self.timeline = series, (series,), build_timeline(model, series)
        self.weighed = self.timeline.without_values(slice(series.given))
        super().__init__(model, program or build_program(model), self.weighed, size, engine)
        self.inputs: dict[str, Any] = {}
        self._blocks = [set(block.columns) for block in self.program.blocks] or [{*model.flat, *model.observe}]
        observed = ({name: e for name, e in model.observe.items() if name in block} for block in self._blocks)
        self._row_densities = Evaluator(row_density(replace(model, observe=own)) for own in observed)
        self._stationary = stationary_start(model)
        self._located: set[str] = set()  # the flat states whose mode has been found at some values

    def start(
        self, inputs: Mapping[str, Any], seed: int, own: Mapping[str, np.ndarray] | None = None, in_place: bool = False
    ) -> None:
        """Draws the initial particles.

        `inputs` has every parameter, as an array where it differs by particle. `own` fills any columns that the
        program has for such parameters, where they are not simply the parameters themselves. With `in_place`,
        particle j still has the j-th parameters after a flat start, which otherwise resamples the particles.
        """
        self.inputs = dict(inputs)
        if len(self.program.columns) > len(self.program.initial):
            filled = {**inputs, **(own or {})}
            x = np.empty((len(self.program.columns), self.size))
            for column, name in zip(x, self.program.columns, strict=True):
                column[:] = filled.get(name, 0.0)
            self.kernel.x = x
        self.kernel.initialise(np.array([inputs[name] for name in self.program.inputs], dtype=float), seed)
        if self._stationary is not None:
            at_t0 = self.inputs | self.timeline.named(self.timeline.origin)
            self.put(self._stationary.sample(at_t0, np.random.default_rng([seed, 3]), self.size))
        if self.series.given:
            with np.errstate(all="ignore"):
                (self._condition_in_place if in_place else self._condition)(seed)

    def inputs_at(self, rows: slice | np.ndarray) -> dict[str, Any]:
        """The parameters as these rows see them."""
        return self.inputs

    def put(self, columns: Mapping[str, np.ndarray]) -> None:
        """The inverse of `columns`, for some or all of them. The weights become equal."""
        x = self.kernel.x
        with np.errstate(all="ignore"):
            for name, column in columns.items():
                x[self.program.columns.index(name)] = np.log(column) if name in self.logged else column
        self.kernel.x = x

    def failure(self, row: int) -> ComputationError | None:
        """Why the filter stopped after this row, if it had to."""
        if not self.kernel.faults[row] and self.kernel.loglik[row] > -np.inf:
            return None
        known = self.inputs | self.columns()
        if self.kernel.faults[row]:
            return explain_fault(self.model, self.series, self.timeline, row, known)
        dead = self._blocks[int(self.kernel.block_loglik[row].argmin())]
        return explain_death(self.model, self.series, self.timeline, row, known, dead)

    def _condition(self, seed: int) -> None:
        """Draws the flat states given the first observation, by importance sampling and resampling.

        The proposal is logistic, around the mode of that observation's density. Under a flat prior, a particle's
        weight is the observation's density over the proposal's. Each block is resampled by its own weights.
        """
        rng, columns = np.random.default_rng([seed, 1]), self.columns()
        rows = [self.timeline.named(record) for record in self.timeline.rows[: self.series.given]]
        typical = {name: np.median(v) if np.ndim(v) else v for name, v in (self.inputs | columns).items()}
        block_of = dict(zip(self.program.columns, self.program.block_of, strict=True))
        log_proposals = np.zeros((len(self._blocks), self.size))
        exact = self._read_exactly(self.inputs | columns | rows[0])
        columns |= exact
        typical |= {state: np.median(column) for state, column in exact.items()}
        for state in (state for state in self.model.flat if state not in exact):
            columns[state], log_proposal = self._proposed(state, self._mode(state, typical, rows), rng)
            log_proposals[block_of[state]] += log_proposal
        by_row = [self._row_densities(self.inputs | columns | row) for row in rows]
        for block, log_proposal in enumerate(log_proposals):
            log_weights = sum(densities[block] for densities in by_row) - log_proposal
            log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
            if log_weights.max() > -np.inf:
                chosen = systematic(np.exp(log_weights - log_weights.max()), rng.random())
                columns |= {name: column[chosen] for name, column in columns.items() if block_of[name] == block}
        self.put(columns)

    def _condition_in_place(self, seed: int) -> None:
        """Draws each particle's flat states given the first observation and its own parameters.

        It is Metropolis's independence sampler, with a logistic proposal around the particle's own mode.
        """
        rng, columns = np.random.default_rng([seed, 1]), self.columns()
        rows = [self.timeline.named(record) for record in self.timeline.rows[: self.series.given]]
        exact = self._read_exactly(self.inputs | columns | rows[0])
        columns |= exact
        typical = {name: np.median(v) if np.ndim(v) else v for name, v in (self.inputs | columns).items()}
        by_particle = {name: v[:, None] if np.ndim(v) else v for name, v in (self.inputs | columns).items()}
        modes = {}
        for state in (state for state in self.model.flat if state not in exact):
            usual = self._mode(state, typical, rows)
            usual = Modes(np.repeat(usual.mode, self.size), np.repeat(usual.sd, self.size))
            own = follow_modes(self._seen_alone(state, by_particle, rows), usual, state in self.model.logged)
            modes[state] = Modes(own.mode, np.where(np.isnan(own.sd), usual.sd, own.sd))

        def log_density(at: dict[str, np.ndarray]) -> np.ndarray:
            found = sum(block for row in rows for block in self._row_densities(self.inputs | at | row))
            return np.where(np.isfinite(found), found, -np.inf)

        log_proposals = {}
        for state in modes:
            columns[state], log_proposals[state] = self._proposed(state, modes[state], rng)
        current = log_density(columns)
        for state in [*modes] * METROPOLIS_STEPS:
            candidate, log_proposal = self._proposed(state, modes[state], rng)
            proposed = log_density(columns | {state: candidate})
            log_ratio = (proposed - log_proposal) - (current - log_proposals[state])
            accepted = np.log(rng.random(self.size)) < log_ratio
            columns[state] = np.where(accepted, candidate, columns[state])
            log_proposals[state] = np.where(accepted, log_proposal, log_proposals[state])
            current = np.where(accepted, proposed, current)
        self.put(columns)

    def _proposed(self, state: str, around: Modes, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Logistic draws of a flat state around its modes, and their log densities up to a constant."""
        standard = rng.logistic(size=self.size)
        working = around.mode + PROPOSAL_SCALE * around.sd * standard
        log_proposal = -np.abs(standard) - 2 * np.log1p(np.exp(-np.abs(standard)))
        return np.exp(working) if state in self.model.logged else working, log_proposal

    def _read_exactly(self, row: dict[str, Any]) -> dict[str, np.ndarray]:
        """The flat states that an exact observation in this row gives outright."""
        found = {}
        for reading in filter(None, (reading_of(self.model, name) for name in self.model.observe)):
            y = row[value_of(reading.observable)]
            if reading.state in self.model.flat and not np.isnan(y):
                found[reading.state] = np.broadcast_to(evaluate(reading.value, row | {SEEN: y}), self.size)
        return found

    def _seen_alone(self, state: str, known: dict[str, Any], rows: list[dict[str, Any]]) -> LogDensity:
        """The log density of the observables that see this flat state and no other, on the state's working scale."""
        others = set(self.model.flat) - {state}
        alone = {name: usual_part(e) for name, e in self.model.observe.items() if e.names.isdisjoint(others)}
        term = Evaluator([row_density(replace(self.model, observe=alone), self.model.logged & {state})])

        def log_density(x: np.ndarray) -> np.ndarray:
            return np.broadcast_to(sum(term(known | row | {state: x})[0] for row in rows), x.shape)

        return log_density

    def _mode(self, state: str, typical: dict[str, Any], rows: list[dict[str, Any]]) -> Modes:
        """Where the observables that see this flat state, and no other, put it.

        The search is always made afresh, or a seed's result would depend on what this worker had filtered before.
        """
        found = find_modes(self._seen_alone(state, typical, rows), state in self.model.logged)
        if np.isfinite(found.sd[0]):
            self._located.add(state)
        elif state not in self._located:  # otherwise the fault is in these values, and the particles just die
            cause = f"{state} is flat, and the first observation does not pin it down at these parameter values"
            remedy = "Give it an initial value or a distribution."
            if state in self.model.hidden:
                cause = "the past of a flat state is flat too, and the first observation does not pin it down"
                remedy = "Give the steps before t0 under `history`, as values, parameters or distributions."
            raise InputError(cause, remedy, self.model.places["initial", state])
        return found
