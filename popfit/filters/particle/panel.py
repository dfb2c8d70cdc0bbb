"""Many series in one particle kernel, laid end to end, so that a short series costs no more than its rows.

At the first row of each series the kernel draws the initial state afresh, from that series' own inputs and random
numbers. So the series stay independent, and each is filtered as it would be alone. Whatever `ParticleSystem.start`
does between calls of the kernel is written into the program instead:

- compartments are rounded, and a stationary state is drawn, by expressions;
- a flat state is drawn from a logistic proposal q around the mode of its first observation. That row weighs it by
  g(y | x) / q(x), which is the posterior under a flat prior, and is left out of the likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from popfit.engines.flows import FAULT, rounded_keeping_total
from popfit.engines.interface import EngineName
from popfit.engines.program import Program, build_program, row_density
from popfit.engines.timeline import build_timeline, end_to_end
from popfit.errors import ComputationError
from popfit.filters.modes import LogDensity, find_modes, follow_modes
from popfit.filters.particle.faults import explain_death, explain_fault
from popfit.filters.particle.system import PROPOSAL_SCALE, Particles
from popfit.model.clock import STEP
from popfit.model.distribution import value_of
from popfit.model.distributions import lower, primitive, usual_part, without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.exact import SEEN, reading_of
from popfit.model.expr import Expr, equal, exp, if_else, log, log1p, names_in, substitute, substitute_all, symbol, total
from popfit.model.model import Model, from_logs
from popfit.model.stationary import StationaryStart
from popfit.parallel import subseed
from popfit.spec.problem import Problem, Series

MOST_ROUNDED = 30  # compartments that start from other than a whole number: ranking them takes their number squared
_LOG_PROPOSAL = "@log proposal"


def series_key(series: Series) -> int:
    """What is XORed with a filter's seed to give this series' own."""
    return 0 if series.name is None else subseed(0, series.name)


def _at_t0(name: str) -> str:
    return f"@t0 {name}"


def _proposal_names(state: str) -> tuple[str, str]:
    return f"@mode {state}", f"@scale {state}"


def _exact_starts(model: Model) -> dict[str, Expr]:
    """The flat states that an exact observation gives outright."""
    readings = filter(None, (reading_of(model, name) for name in model.observe))
    return {
        reading.state: substitute(reading.value, {SEEN: symbol(value_of(reading.observable))})
        for reading in readings
        if reading.state in model.flat
    }


def restarting_program(model: Model) -> Program | None:
    """The model's program, with the whole start of a series in `initial`; None if it cannot be written there."""
    program, starts = build_program(model), _exact_starts(model)
    unrounded = [name for name in program.whole if (e := program.initial[name]).op != "number" or e.value % 1]
    if (
        len(model.stationary) > 1
        or len(unrounded) > MOST_ROUNDED
        or not names_in(starts.values()).isdisjoint(model.states)
    ):
        return None
    log_proposals = []
    for state in (state for state in model.flat if state not in starts):
        (mode, scale), u = map(symbol, _proposal_names(state)), primitive("uniform", f"@start {state}")
        working = mode + scale * (log(u) - log1p(-u))
        starts[state] = exp(working) if state in model.logged else working
        log_proposals.append(log(u) + log1p(-u))
    if model.stationary:
        starts[model.stationary[0]] = from_logs(lower(StationaryStart(model).as_expression()), frozenset())

    initial = program.initial | {state: log(e) if state in program.logged else e for state, e in starts.items()}
    if unrounded:
        initial |= rounded_keeping_total({name: initial[name] for name in unrounded}, initial[FAULT])
    if log_proposals:
        initial[_LOG_PROPOSAL] = total(log_proposals)
        first_row = equal(symbol(STEP), 0)
        weigh = program.weigh - if_else(first_row, symbol(_LOG_PROPOSAL), 0)
        program = replace(program, columns=(*program.columns, _LOG_PROPOSAL), weigh=weigh)

    from_inputs = {name: symbol(_at_t0(name)) for name in program.record}
    initial = dict(zip(initial, substitute_all(initial.values(), from_inputs), strict=True))
    added = sorted(names_in(initial.values()) - {*program.inputs, *program.columns})
    return replace(program, initial=initial, inputs=(*program.inputs, *added), whole=())


def _positions(problem: Problem, all_series: Sequence[Series]) -> dict[str, np.ndarray]:
    """Where each symbol of the equations stands in a `values` array, for each series."""
    known = {(p.symbol, p.series): k for k, p in enumerate(problem.space.parameters)}
    return {
        name: np.array([known.get((name, series.name), known.get((name, None))) for series in all_series])
        for name in problem.model.parameters
    }


class Panel(Particles):
    """The particles of several series. Rows are numbered through them all, and series s has bounds[s]:bounds[s + 1].

    `program` is `restarting_program`'s, perhaps with further columns. Nothing may be run unless it is `usable`.
    """

    def __init__(
        self, problem: Problem, all_series: Sequence[Series], size: int, engine: EngineName, program: Program
    ) -> None:
        self.all_series = tuple(all_series)
        self._timelines = [build_timeline(problem.model, series) for series in all_series]
        self.timeline = timeline = end_to_end(self._timelines, [series_key(series) for series in all_series])
        super().__init__(problem.model, program, timeline, size, engine)
        self.bounds, self.series_of_row = timeline.bounds, timeline.series_of_row
        self.given = np.concatenate([np.arange(len(series)) < series.given for series in all_series])
        self.jacobian = np.where(self.given, 0.0, np.concatenate([series.jacobian for series in all_series]))
        self.inputs: dict[str, np.ndarray] = {}  # an entry for each series

        self._positions = _positions(problem, all_series)
        self._first_rows = timeline.named(timeline.rows[self.bounds[:-1]])
        self._origins = self._first_rows | timeline.named(np.array([own.origin for own in self._timelines]))
        exact = _exact_starts(self.model)
        self._locators = {state: self._locator(state) for state in self.model.flat if state not in exact}
        usual = self.parameters(problem.space.values)
        with np.errstate(all="ignore"):
            self._modes = {
                state: find_modes(self._first_density(state, usual), state in self.model.logged)
                for state in self._locators
            }
            located = [*(modes.sd for modes in self._modes.values()), *Evaluator(exact.values())(usual | self._origins)]
        self.usable = all(np.isfinite(each).all() for each in located)

    def _locator(self, state: str) -> Evaluator:
        """The log density of the observables that see this flat state and no other, with other states as expected."""
        model = self.model
        others = set(model.flat) - {state}
        alone = {name: usual_part(e) for name, e in model.observe.items() if e.names.isdisjoint(others)}
        typical = {name: without_noise(model.initial.get(name, total([]))) for name in model.tracked if name != state}
        if model.stationary:
            typical[model.stationary[0]] = without_noise(StationaryStart(model).as_expression())
        return Evaluator([substitute(row_density(replace(model, observe=alone), model.logged & {state}), typical)])

    def _first_density(self, state: str, parameters: Mapping[str, np.ndarray]) -> LogDensity:
        known = {name: column[:, None] for name, column in (self._first_rows | dict(parameters)).items()}
        return lambda x: np.broadcast_to(
            self._locators[state](known | {state: x})[0], (len(self.all_series), x.shape[1])
        )

    def parameters(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters as the equations see them, each with an entry for every series."""
        return {name: values[positions] for name, positions in self._positions.items()}

    def start(self, values: np.ndarray, seed: int, more: Mapping[str, np.ndarray] | None = None) -> None:
        """Readies the kernel for any series' first row. `more` has further inputs, with an entry for each series."""
        self.inputs = self.parameters(values)
        known = self.inputs | {_at_t0(name): column for name, column in self._origins.items()} | dict(more or {})
        for state, usual in self._modes.items():
            modes = follow_modes(self._first_density(state, self.inputs), usual, state in self.model.logged)
            known |= zip(_proposal_names(state), (modes.mode, PROPOSAL_SCALE * modes.sd), strict=True)
        table = np.array([known[name] for name in self.program.inputs], dtype=float)
        self.kernel.initialise(table.reshape(-1, len(self.all_series)).T, seed)

    def stops(self, strict: bool = False, threads: int = 1) -> Iterator[int]:
        """Filters every series, and yields each row at which all particles died or, if `strict`, any went wrong.

        The rest of that row's series is then passed over.
        """
        kernel, row, rows = self.kernel, 0, len(self.given)
        while row < rows:
            row = kernel.filter(row, rows, strict, threads)
            last = row - 1
            # A flat state's proposal may well reach values that the model does not allow.
            if kernel.loglik[last] == -np.inf or (strict and kernel.faults[last] and not self.given[last]):
                yield last
                row = int(self.bounds[self.series_of_row[last] + 1])

    def inputs_at(self, rows: int | slice | np.ndarray) -> dict[str, Any]:
        """The parameters as these rows see them, with an entry for each row."""
        return {name: column[self.series_of_row[rows]] for name, column in self.inputs.items()}

    def row_logliks(self) -> np.ndarray:
        """Each row's log density of the numbers in the file; 0 where the likelihood is conditional on it."""
        return np.where(self.given, 0.0, self.kernel.loglik + self.jacobian)

    def failure(self, row: int) -> ComputationError:
        """Why the filter has just stopped after this row."""
        k = self.series_of_row[row]
        known = self.inputs_at(row) | self.columns()
        explain = explain_fault if self.kernel.faults[row] else explain_death
        return explain(self.model, self.all_series[k], self._timelines[k], int(row - self.bounds[k]), known)


def make_panel(problem: Problem, all_series: Sequence[Series], size: int, engine: EngineName) -> Panel | None:
    """The series in one kernel; None if there is only one, or each must be started on its own."""
    program = restarting_program(problem.model) if len(all_series) > 1 and not problem.blocks else None
    panel = program and Panel(problem, all_series, size, engine, program)
    return panel if panel and panel.usable else None
