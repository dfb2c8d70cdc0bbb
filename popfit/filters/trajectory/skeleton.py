"""A model's path with its process noise switched off, for a batch of parameter vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from popfit.engines import make_solver
from popfit.engines.interface import EngineName
from popfit.engines.program import Program, build_program
from popfit.engines.system import RELATIVE_TOLERANCE, build_system
from popfit.engines.timeline import build_timeline
from popfit.errors import ComputationError, InputError
from popfit.filters.particle.faults import explain_events, explain_rates, explain_start
from popfit.filters.particle.system import ParticleSystem
from popfit.model.evaluate import Evaluator
from popfit.model.expr import NAN
from popfit.model.model import Model
from popfit.model.stationary import stationary_start
from popfit.spec.problem import Series

ROUNDING = 1e-12  # as a share of the largest initial value: a solver's error, when it leaves a value just below zero


def require_start(model: Model, series: Series) -> None:
    for state in model.flat if not series.given else ():
        if model.initial[state] is NAN:
            remedy = f"Name a data file, or write `{state}: flat(VALUE)` with the value to simulate from."
            raise InputError(
                f"{state} is flat, and there is no first observation to start from",
                remedy,
                model.places["initial", state],
            )


class Skeleton:
    def __init__(self, model: Model, series: Series, engine: EngineName, tolerance: float = RELATIVE_TOLERANCE) -> None:
        self.model, self.series, self.engine = model.skeleton(), series, engine
        self.system = ode = (
            build_system(self.model, series.spacing, tolerance) if model.kind in ("flows", "ode") else None
        )
        self.timeline = build_timeline(self.model, series, continuous=ode is not None and not ode.maps)
        self.rows = self.timeline.named(self.timeline.rows)
        self._initial, self._stationary = Evaluator(self.model.initial.values()), stationary_start(self.model)
        self._systems: dict[tuple[int, int], ParticleSystem] = {}
        if ode is not None:
            self._solver, self._width = make_solver(engine, ode, self.timeline), len(ode.columns)
            real = model.equations if model.kind == "flows" else model.tracked
            self._counts = np.array([name not in real for name in ode.columns[: len(model.tracked)]])
        elif model.kind == "step":
            self.program = build_program(self.model, filtering=False).per_particle(model.parameters)

    def paths(self, inputs: dict[str, Any], batch: int) -> dict[str, np.ndarray]:
        """Each tracked quantity as (batch, rows); NaN from wherever the path cannot be computed."""
        model = self.model
        if model.kind == "static":
            return {}
        if model.kind == "step":
            return dict(zip(model.tracked, self.stepped(self.program, inputs, batch), strict=False))

        initial, parameters = np.zeros((batch, self._width)), np.empty((batch, len(model.parameters)))
        for k, column in enumerate(self._start(inputs).values()):
            initial[:, k] = column
        for k, name in enumerate(model.parameters):
            parameters[:, k] = inputs[name]
        found = self.sound(self._solver(initial, parameters)[..., : len(model.tracked)], initial)
        return dict(zip(model.tracked, found.transpose(2, 0, 1), strict=True))

    def stepped(self, program: Program, inputs: dict[str, Any], batch: int) -> np.ndarray:
        """What a program of a `step` model reports, as (outputs, batch, rows)."""
        key = (id(program), batch)
        if key not in self._systems:
            self._systems[key] = ParticleSystem(self.model, self.series, batch, self.engine, program)
        self._systems[key].start(inputs, 0)
        return self._systems[key].kernel.simulate(0, len(self.series)).transpose(1, 2, 0)

    def sound(self, found: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """A solver's (batch, rows, tracked), changed in place: NaN once a count is negative by more than rounding."""
        initial = initial[:, : len(self._counts)]
        if (found < 0).any() or (initial < 0).any():
            slight = (found < 0) & (found > -ROUNDING * np.abs(initial).max(axis=1)[:, None, None])
            found[slight] = 0.0
            if self.model.kind == "flows":  # a negative compartment or count comes only from a negative rate or start
                gone_negative = np.logical_or.accumulate(((found < 0) & self._counts).any(axis=2), axis=1)
                started_negative = ((initial < 0) & self._counts).any(axis=1, keepdims=True)
                found[gone_negative | started_negative] = np.nan
        return found

    def _start(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """The states at t0. With no noise, a stationary state is at its fixed point."""
        at_t0 = inputs | self.timeline.named(self.timeline.origin)
        start = dict(zip(self.model.states, self._initial(at_t0), strict=True))
        if self._stationary is not None:
            start |= self._stationary.natural(self._stationary.moments(at_t0)[0])
        return start

    def failure(self, inputs: dict[str, Any], row: int) -> ComputationError:
        """Why the path of one set of parameters ends before this row."""
        if self._stationary and (error := self._stationary.failure(inputs | self.timeline.named(self.timeline.origin))):
            return error
        error = self._flow_fault(inputs, row) if self.model.kind == "flows" else None
        cause = f"the skeleton cannot be followed as far as {self.series.describe(row)}"
        return error or ComputationError(cause, "Look for a negative rate or start, or a solution that explodes.")

    def _flow_fault(self, inputs: dict[str, Any], row: int) -> ComputationError | None:
        """The rates are tried at the last states that were sound, first at their own time and then at the row's."""
        model, timeline = self.model, self.timeline
        values = inputs | timeline.named(timeline.origin)
        values |= {state: np.ravel(start)[0] for state, start in self._start(inputs).items()}
        if error := explain_start(model, values):
            return error
        if row:
            states = {name: path[0, row - 1] for name, path in self.paths(inputs, 1).items()}
            values |= states | timeline.named(timeline.rows[row - 1])
        for record in timeline.steps[timeline.first[row] : timeline.first[row + 1]] if model.events else ():
            if error := explain_events(model, values | timeline.named(record)):
                return error
        return explain_rates(model, values) or explain_rates(model, values | timeline.named(timeline.rows[row]))
