"""How a skeleton's path changes with its parameters, by forward sensitivities (Dickinson and Gelinas 1976).

When the parameters change by d, the path y changes, to first order, by s:

    a step      y' = f(y, theta)        s' = (df/dy) s + (df/dtheta) d
    an ODE   dy/dt = f(y, theta)     ds/dt = (df/dy) s + (df/dtheta) d

An event, or the opening of a reporting window, is a step. Each member of a batch carries one d, so the system is twice
the model's size however many parameters there are, and a stiff one is solved like any other.

A solver carries y + s in place of s. Its error control then holds s to a share of y, which is what the likelihood
needs. A share of s itself could not be reached where s is only the rounding error of terms that cancel.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from popfit.engines import make_solver
from popfit.engines.program import Program
from popfit.engines.system import System
from popfit.filters.trajectory.skeleton import Skeleton
from popfit.model.algebra import tangents
from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr, symbol, walk
from popfit.model.model import Model
from popfit.model.operations import JUMPS


def change_in(name: str) -> str:
    return f"@change in {name}"


def changes_in(names: Collection[str]) -> dict[str, Expr]:
    return {name: symbol(change_in(name)) for name in names}


def is_differentiable(model: Model, free: Collection[str]) -> bool:
    """Whether sensitivities give the slope of the skeleton's likelihood. They are blind to a jump that can move."""
    skeleton, moving = model.skeleton(), frozenset([*free, *model.tracked])
    written = walk([*skeleton.initial.values(), *skeleton.process, *skeleton.observe.values()])
    return not model.stationary and not any(e.op in JUMPS and not moving.isdisjoint(e.names) for e in written)


def _tangent_system(system: System, moved: Sequence[str]) -> System:
    """The ODE of y, and then of y + s."""
    beside = {name: f"@beside {name}" for name in system.columns}
    changes = changes_in(moved) | {name: symbol(beside[name]) - symbol(name) for name in system.columns}

    def changed(roots: Collection[Expr]) -> list[Expr]:
        return [e + change for e, change in zip(roots, tangents(roots, changes), strict=True)]

    restart = zip(system.restart, changed(system.restart.values()), strict=True)
    return replace(
        system,
        columns=(*system.columns, *beside.values()),
        inputs=(*system.inputs, *map(change_in, moved)),
        derivatives=(*system.derivatives, *changed(system.derivatives)),
        restart=system.restart | {beside[name]: e for name, e in restart},
    )


def _tangent_program(program: Program, tracked: Sequence[str], moved: Sequence[str]) -> Program:
    """The steps of y and of s. It reports the tracked quantities, and then their changes."""
    changes, report = changes_in([*moved, *tracked]), program.report[: len(tracked)]

    def with_changes(stage: dict[str, Expr]) -> dict[str, Expr]:
        return stage | dict(zip(map(change_in, stage), tangents(stage.values(), changes), strict=True))

    return replace(
        program,
        columns=(*program.columns, *map(change_in, tracked)),
        initial=with_changes(program.initial),
        step=with_changes(program.step),
        report=(*report, *tangents(report, changes)),
    ).per_particle([change_in(name) for name in moved])


class Sensitivities:
    """A skeleton's paths with their changes, when the `moved` parameters change."""

    def __init__(self, skeleton: Skeleton, moved: Sequence[str]) -> None:
        self.skeleton, model = skeleton, skeleton.model
        if skeleton.system is None:
            self._program = _tangent_program(skeleton.program, model.tracked, moved)
            return
        system = _tangent_system(skeleton.system, moved)
        self._inputs, self._solver = system.inputs, make_solver(skeleton.engine, system, skeleton.timeline)
        initial = list(model.initial.values())
        self._initial = Evaluator([*initial, *tangents(initial, changes_in(moved))])

    def paths(self, inputs: dict[str, Any], batch: int) -> tuple[np.ndarray, np.ndarray]:
        """The tracked quantities and their changes, each (tracked, batch, rows). `inputs` has each `change_in` too."""
        skeleton, tracked = self.skeleton, len(self.skeleton.model.tracked)
        if skeleton.system is None:
            found = skeleton.stepped(self._program, inputs, batch)
            return found[:tracked], found[tracked:]

        states, width = len(skeleton.model.states), len(skeleton.system.columns)
        initial = np.zeros((batch, 2, width))
        for k, column in enumerate(self._initial(inputs | skeleton.timeline.named(skeleton.timeline.origin))):
            initial[:, k // states, k % states] = column
        initial[:, 1] += initial[:, 0]
        found = self._solver(initial.reshape(batch, -1), np.column_stack([inputs[name] for name in self._inputs]))
        path = found[..., :tracked]
        change = found[..., width : width + tracked] - path
        return skeleton.sound(path, initial[:, 0]).transpose(2, 0, 1), change.transpose(2, 0, 1)
