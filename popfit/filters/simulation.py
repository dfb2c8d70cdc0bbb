"""Simulated states and observations at a series' times, for any model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from popfit import limits
from popfit.engines.interface import EngineName
from popfit.engines.program import build_program
from popfit.engines.vectorized.sampling import sampler
from popfit.errors import ComputationError
from popfit.filters.flat_starts import SmoothedStart, pinned_down
from popfit.filters.particle.faults import explain_fault
from popfit.filters.particle.system import ParticleSystem
from popfit.filters.trajectory.skeleton import Skeleton, require_start
from popfit.model.distributions import lower, without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.expr import symbol
from popfit.model.model import Model
from popfit.spec.problem import Problem, Series

_START = "@start {}"


class Simulated(NamedTuple):
    """Both are (rows, quantities, simulations), on the natural scale, with NaN from where a simulation went wrong."""

    states: np.ndarray
    y: np.ndarray


def _started_by_inputs(model: Model) -> Model:
    """The model in which each state's initial value is a parameter of its own."""
    initial = {state: symbol(_START.format(state)) for state in model.states}
    parameters = (*model.parameters, *map(_START.format, model.states))
    return replace(model, initial=initial, parameters=parameters, flat=(), stationary=())


class Simulator:
    """`size` simulations at a time. A flat state starts from the series' first observation, if it has one.

    Several flat states that one row does not pin down start where all the data put them.

    With `varying`, `values` may be (size, parameters): a parameter vector for each simulation. `process_noise=False`
    follows the skeleton, and `observation_noise=False` gives expected observations. An `ode` always follows its
    skeleton, but from a start that is drawn if it is random, as random effects are.
    """

    def __init__(
        self,
        problem: Problem,
        series: Series,
        size: int,
        engine: EngineName,
        varying: bool = False,
        process_noise: bool = True,
        observation_noise: bool = True,
    ) -> None:
        model = problem.model
        values = size * len(series) * (len(model.tracked) + len(model.observe))
        limits.refuse_above(limits.ARRAY_VALUES, values, "the size of the simulations", "Ask for fewer.")
        require_start(model, series)
        self._smoothed_start = None
        if len(model.flat) > 1 and series.given and not pinned_down(model, series):
            self._smoothed_start = SmoothedStart(problem, series)
            model, series = self._smoothed_start.model, self._smoothed_start.series
        with_errors = model
        if not observation_noise:
            model = replace(model, observe={name: without_noise(e) for name, e in model.observe.items()})
        self.problem, self.model, self.series, self.size = problem, model, series, size
        self.system: ParticleSystem | None = None
        self._varying = varying
        if process_noise and model.kind != "ode":
            program = build_program(model, filtering=False).per_particle(model.parameters if varying else ())
            self.system = ParticleSystem(with_errors, series, size, engine, program)
        else:
            self._draws_start = process_noise and not model.deterministic
            self._skeleton = Skeleton(
                _started_by_inputs(with_errors) if self._draws_start else with_errors, series, engine
            )
            self._observe = Evaluator(lower(e) for e in model.observe.values())

    def run(
        self, values: np.ndarray, seed: int, strict: bool = False, after: tuple[int, np.ndarray] | None = None
    ) -> Simulated:
        """`after` is a row and the (tracked, size) states there: only the later rows are simulated."""
        inputs, tracked = self.problem.inputs(values, self.series), len(self.model.tracked)
        first = 0 if after is None else after[0] + 1
        if self._smoothed_start is not None:
            inputs |= self._smoothed_start.inputs(values)
        if self.system is None:
            out = self._solved(inputs, values.ndim > 1, seed, after)
        else:
            self.system.start(inputs, seed, in_place=self._varying)
            if after is not None:
                self.system.put(dict(zip(self.model.tracked, after[1], strict=True)))
            out = self.system.kernel.simulate(first, len(self.series))
        if strict and not np.isfinite(out).all():
            raise self._failure(inputs, out, first)
        return Simulated(out[:, :tracked], out[:, tracked:])

    def _solved(
        self, inputs: dict[str, Any], varying: bool, seed: int, after: tuple[int, np.ndarray] | None
    ) -> np.ndarray:
        """The skeleton's rows: from its own start, from a drawn one, or from the states `after` a row."""
        skeleton, model = self._skeleton, self.model
        if after is not None:
            row, states = after
            rest = replace(self.series.part(slice(row, None)), t0=float(self.series.times[row]), given=0)
            skeleton, starts = Skeleton(_started_by_inputs(model), rest, skeleton.engine), list(states)
        elif self._draws_start:
            at_t0 = inputs | skeleton.timeline.named(skeleton.timeline.origin)
            draw = sampler(np.random.default_rng([seed, 1]), self.size)
            starts = Evaluator(map(lower, model.initial.values()))(at_t0, draw)
        else:
            return self._along(skeleton, inputs, varying, seed)
        named = {_START.format(state): x for state, x in zip(model.states, starts, strict=False)}
        return self._along(skeleton, inputs | named, True, seed)[int(after is not None) :]

    def _along(self, skeleton: Skeleton, inputs: dict[str, Any], varying: bool, seed: int) -> np.ndarray:
        shape = (self.size, len(skeleton.series))
        paths = skeleton.paths(inputs, self.size if varying else 1)
        parameters = {name: value[:, None] if np.ndim(value) else value for name, value in inputs.items()}
        known = parameters | skeleton.rows | paths
        columns = [*paths.values(), *self._observe(known, sampler(np.random.default_rng(seed), shape))]
        return np.array([np.broadcast_to(column, shape) for column in columns]).transpose(2, 0, 1)

    def _failure(self, inputs: dict[str, Any], out: np.ndarray, first: int) -> ComputationError:
        row = int(np.argmin(np.isfinite(out).all(axis=(1, 2))))
        if self.system is None and self.model.kind == "flows" and np.isnan(out[row, 0]).any():
            member = int(np.argmax(np.isnan(out[row, 0])))
            own = {name: np.broadcast_to(value, self.size)[member] for name, value in inputs.items()}
            return self._skeleton.failure(own, first + row)
        frozen = self.system.columns() if self.system and self.model.kind == "flows" else {}
        reported = dict(zip(self.model.tracked, out[row], strict=False))
        known = inputs | (frozen if frozen and np.isnan(out[row, 0]).any() else reported)
        return explain_fault(self.model, self.series, (self.system or self._skeleton).timeline, first + row, known)
