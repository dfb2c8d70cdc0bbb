"""One iteration of the iterated block particle filter (Ning and Ionides 2023; Ionides, Ning and Wheeler 2024).

Each block has its own copy of every free parameter that its equations name. The copies take their random walks as in
augmented.py, and are resampled with their block. A parameter that several blocks share is held together by moving each
copy's swarm, at every row, a share r of the way to the mean of them all:

    theta_b^j += r (mean over blocks and particles of theta - mean over particles of theta_b).

At the end of the iteration they are moved all the way.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.program import Program
from popfit.filters.particle.blocks import Partition, partition, users_of
from popfit.methods.monte_carlo.augmented import AugmentedSystem, theta_name
from popfit.model.expr import Expr, substitute, symbol
from popfit.model.model import Model
from popfit.model.parameters import Parameter, Space
from popfit.spec.problem import Problem, Series

REGRESSION = 0.1  # r, which is spatPomp's spat_regression
PULLS = 25  # the most times in an iteration that the filter stops for it, each making up for the rows in between


def _copy_name(name: str, block: int) -> str:
    return f"{name} @block {block}"


def _with_copies(model: Model, blocks: Partition, copies: list[dict[str, Expr]]) -> Model:
    """The model in which each block's equations use that block's copies of the parameters."""
    own = {name: copies[k] for k, names in enumerate(blocks.members.values()) for name in names}

    def copied(section: dict[str, Expr]) -> dict[str, Expr]:
        return {name: substitute(e, own[name]) for name, e in section.items()}

    names = {copy.value: name for renamed in copies for name, copy in renamed.items()}
    return replace(
        model,
        initial=copied(model.initial),
        equations=copied(model.equations),
        observe=copied(model.observe),
        flows=tuple(
            replace(flow, rate=substitute(flow.rate, own[flow.name]), noise=substitute(flow.noise, own[flow.name]))
            for flow in model.flows
        ),
        events=tuple(replace(event, changes=copied(event.changes)) for event in model.events),
        parameters=(*sorted(set(model.parameters) - set(names.values())), *names),
        nonnegative=model.nonnegative | {copy for copy, name in names.items() if name in model.nonnegative},
    )


class _CopiedSystem(AugmentedSystem):
    """The augmented particles of a problem in which every coordinate belongs to one block, given by `homes`."""

    def __init__(self, problem: Problem, size: int, engine: EngineName, walks: np.ndarray, homes: list[int]) -> None:
        self._homes = homes
        super().__init__(problem, problem.series[0], size, engine, walks)

    def placed(self, program: Program) -> Program:
        added: list[list[str]] = [[] for _ in program.blocks]
        for k, home in enumerate(self._homes):
            added[home].append(theta_name(k))
        blocks = zip(program.blocks, added, strict=True)
        return replace(program, blocks=tuple(replace(block, columns=(*block.columns, *own)) for block, own in blocks))


class AugmentedBlocks:
    """The augmented particles of one series, by blocks. `walks` marks the coordinates that take a random walk."""

    def __init__(self, problem: Problem, series: Series, size: int, engine: EngineName, walks: np.ndarray) -> None:
        alone, blocks = problem.alone(series), partition(problem.model, problem.blocks)
        users, free = users_of(blocks, alone.space), {p.name for p in alone.space.free}
        simplexes = {p.simplex for p in alone.space.free if p.simplex}
        parameters: list[Parameter] = []
        copies: list[dict[str, Expr]] = [{} for _ in blocks.members]
        origins: dict[str, tuple[str, int]] = {}  # of each copy: its parameter and its block
        for p in alone.space.parameters:
            if p.name not in free and p.simplex not in simplexes:
                parameters.append(p)
                continue
            for block in users[p.name]:
                name = _copy_name(p.name, block)
                parameters.append(
                    replace(p, name=name, symbol=name, simplex=p.simplex and _copy_name(p.simplex, block))
                )
                copies[block][p.name], origins[name] = symbol(name), (p.name, block)
        copied = replace(alone, model=_with_copies(problem.model, blocks, copies), space=Space(tuple(parameters)))

        position = {p.symbol: k for k, p in enumerate(problem.space.coordinates) if p.series in (None, series.name)}
        sources, homes = zip(*(origins[p.name] for p in copied.space.coordinates), strict=True)
        self._sources = np.array([position[name] for name in sources])  # each copy's coordinate of the problem
        self._copies = np.bincount(self._sources)[self._sources]  # how many there are of it
        self._walks = walks[self._sources]
        self._augmented = _CopiedSystem(copied, size, engine, self._walks, list(homes))

    def iterate(self, swarm: np.ndarray, sds: np.ndarray, seed: int, rng: np.random.Generator) -> float:
        """Takes the swarm through the series, in place, and returns the perturbed log-likelihood."""
        augmented, kernel, rows = self._augmented, self._augmented.kernel, len(self._augmented.series)
        theta, own_sds, at_start = swarm[self._sources], sds[self._sources], ~self._walks
        theta[at_start] += own_sds[at_start, None] * rng.standard_normal(theta[at_start].shape)
        augmented.start(theta, own_sds, seed)
        stride = math.ceil(rows / PULLS) if self._copies.max() > 1 else rows
        for first in range(0, rows, stride):
            row, last = first, min(first + stride, rows)
            while row < last:  # a row at which a block's particles all die is passed over
                row = kernel.filter(row, last)
            particles = augmented.resampled()
            pull = 1.0 if last == rows else 1 - (1 - REGRESSION) ** stride
            particles[augmented.theta] += pull * self._to_common_mean(particles[augmented.theta])[:, None]
            kernel.x = particles
        swarm[self._sources] = augmented.parameters(particles)  # any one copy stands for them all
        return augmented.loglik

    def _to_common_mean(self, theta: np.ndarray) -> np.ndarray:
        """How far each copy's mean is from the mean of all the copies of its parameter."""
        means = theta.mean(axis=1)
        return np.asarray(np.bincount(self._sources, means)[self._sources] / self._copies - means)
