"""The two steps of every particle algorithm, on the caller's own particles: x_t ~ f(x | x_(t-1)), and g(y_t | x_t).

Particles are (particles, tracked) arrays on the natural scale, and each may have its own parameters.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.program import build_program, row_density
from popfit.filters.particle.system import ParticleSystem
from popfit.filters.trajectory.skeleton import require_start
from popfit.model.evaluate import Evaluator
from popfit.parallel import subseed
from popfit.spec.problem import Problem, Series


class ParticleSteps:
    """`size` particles of one series. With `varying`, `values` are (size, parameters)."""

    def __init__(self, problem: Problem, series: Series, size: int, engine: EngineName, varying: bool) -> None:
        model = problem.model
        require_start(model, series)
        program = build_program(model, filtering=False).per_particle(model.parameters if varying else ())
        self.problem, self.series, self.size = problem, series, size
        self._starting = ParticleSystem(model, series, size, engine, program)
        # A step discards its system's own start, so that need not be conditioned on the first observation.
        self._moving = ParticleSystem(model, replace(series, given=0), size, engine, program)
        self._row_density = Evaluator([row_density(model)])

    def initial(self, values: np.ndarray, seed: int) -> np.ndarray:
        """Draws of the state at t0. A flat state is drawn given the first observation."""
        self._starting.start(self.problem.inputs(values, self.series), seed, in_place=values.ndim > 1)
        columns = self._starting.columns()
        return np.array([columns[name] for name in self.problem.model.tracked]).reshape(-1, self.size).T

    def step(self, values: np.ndarray, particles: np.ndarray, row: int, seed: int) -> np.ndarray:
        """The particles at this row's time, from those at the time of the row before, or at t0."""
        tracked = self.problem.model.tracked
        self._moving.start(self.problem.inputs(values, self.series), subseed(seed, row))
        self._moving.put(dict(zip(tracked, particles.T, strict=True)))
        return self._moving.kernel.simulate(row, row + 1)[0, : len(tracked)].T

    def log_density(self, values: np.ndarray, particles: np.ndarray, row: int) -> np.ndarray:
        """Of the row's numbers as they stand in the file. It is 0 for a row that the likelihood is conditional on."""
        sound = ~np.isnan(particles).any(axis=1)
        if row < self.series.given:
            return np.where(sound, 0.0, -np.inf)
        timeline = self._moving.timeline
        known = self.problem.inputs(values, self.series) | timeline.named(timeline.rows[row])
        (density,) = self._row_density(known | dict(zip(self.problem.model.tracked, particles.T, strict=True)))
        return np.where(sound & (density < np.inf), density + self.series.jacobian[row], -np.inf)
