"""A particle system whose state is augmented by the parameters, for iterated filtering and for Liu and West's filter.

Particle j is the pair (X^j, theta^j), with theta on the working scale. On the way to row n:

    theta_n^j = theta_{n-1}^j + sd * N(0, I)        only in the coordinates that take a random walk
    X_n^j     ~ f(x | X_{n-1}^j; theta_n^j)         the model's transition
    w_n^j     = g(y_n | X_n^j; theta_n^j)           the density of the observation

The pairs are then resampled together by w. The walk is written into the model's program as further columns, so the
ordinary particle loop of either engine runs it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.program import Program
from popfit.filters.particle.blocks import filtering_program
from popfit.filters.particle.system import ParticleSystem
from popfit.model.distributions import primitive
from popfit.model.expr import Expr, symbol
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.spec.problem import Problem, Series


def theta_name(k: int) -> str:
    """The column that holds coordinate k, times its unit."""
    return f"@z {k}"


def sd_name(k: int) -> str:
    """The input that holds the sd of coordinate k's perturbations, times its unit."""
    return f"@sd {k}"


def perturbed(k: int) -> Expr:
    return symbol(theta_name(k)) + symbol(sd_name(k)) * primitive("normal", theta_name(k))


def keeps_natural(model: Model, series: Series) -> bool:
    """With sub-steps it is cheaper to transform to the natural scale once a row, and keep the result in columns."""
    assert model.dt is not None
    return bool(series.spacing > 2 * model.dt)


def augmented_program(program: Program, model: Model, space: Space, walks: np.ndarray, keeping: bool) -> Program:
    """The program with a column for each coordinate of one series' space and, if `keeping`, for each parameter."""
    names = [theta_name(k) for k in range(space.size)]
    columns = {name: perturbed(k) if walks[k] else symbol(name) for k, name in enumerate(names)}
    natural = space.transform([symbol(name) for name in names])
    if keeping:
        after_step = space.transform(list(columns.values()))
        kept = [name for name in natural if name not in model.initial_only]
        columns |= {name: after_step[name] for name in kept}
        natural |= {name: symbol(name) for name in kept}
    return program.varying(columns, natural, [sd_name(k) for k in range(space.size)])


class AugmentedSystem:
    """The augmented particles of one series. `walks` marks the problem's coordinates that take a random walk."""

    def __init__(self, problem: Problem, series: Series, size: int, engine: EngineName, walks: np.ndarray) -> None:
        model, coordinates = problem.model, problem.space.coordinates
        self.series = series
        self.space: Space = problem.alone(series).space
        # The coordinates that this series sees: the shared ones, and its own.
        self.coordinates = np.flatnonzero([p.series in (None, series.name) for p in coordinates])
        self._initial = [k for k in self.coordinates if not walks[k]]
        self.units = np.array([coordinates[k].unit for k in self.coordinates])[:, None]
        self._theta_names = [theta_name(k) for k in range(len(self.coordinates))]
        self._sd_names = [sd_name(k) for k in range(len(self.coordinates))]
        self._stated = {p.name: p.value for p in self.space.parameters}
        self._keeps_natural = keeps_natural(model, series)

        program = augmented_program(
            filtering_program(problem), model, self.space, walks[self.coordinates], self._keeps_natural
        )
        self.system = ParticleSystem(model, series, size, engine, self.placed(program))
        self.kernel = self.system.kernel
        first = program.columns.index(self._theta_names[0])
        self.theta = slice(first, first + len(self.coordinates))  # where the parameters lie in `kernel.x`

    def placed(self, program: Program) -> Program:
        """The program with the parameters' columns in their blocks, if it has any."""
        return program

    def start(self, swarm: np.ndarray, sds: np.ndarray, seed: int) -> None:
        """Draw each particle's initial state from its own parameters. `swarm` is (all coordinates, particles)."""
        theta = swarm[self.coordinates]
        inputs: dict[str, Any] = dict(self._stated)
        if self._keeps_natural or self.series.given or self.system.model.stationary:
            values = dict(zip(self.space.names, self.space.natural(theta.T).T, strict=True))
            inputs |= {p.name: values[p.name] for p in self.space.free}
        inputs |= dict(zip(self._sd_names, sds[self.coordinates] * self.units[:, 0], strict=True))
        self.system.start(inputs, seed, dict(zip(self._theta_names, theta * self.units, strict=True)))

    def iterate(self, swarm: np.ndarray, sds: np.ndarray, seed: int, rng: np.random.Generator) -> float:
        """Takes the swarm through the series, in place, and returns the perturbed log-likelihood.

        A row at which all particles die is passed over, so that a poor start learns from the rest.
        """
        for k in self._initial:
            swarm[k] += sds[k] * rng.standard_normal(swarm.shape[1])
        self.start(swarm, sds, seed)
        row, rows = 0, len(self.series)
        while row < rows:
            row = self.kernel.filter(row, rows)
        swarm[self.coordinates] = self.parameters(self.resampled())
        return self.loglik

    def resampled(self) -> np.ndarray:
        """The (columns, particles) after resampling by the last row's weights."""
        self.kernel.resample()
        return self.kernel.x

    def parameters(self, particles: np.ndarray) -> np.ndarray:
        """The (coordinates that the series sees, particles) among all the columns, on the working scale."""
        return np.asarray(particles[self.theta] / self.units)

    @property
    def loglik(self) -> float:
        """The log of the product of the rows' mean weights, as a density of the numbers in the file."""
        return float(self.kernel.loglik.sum() + self.series.total_jacobian)
