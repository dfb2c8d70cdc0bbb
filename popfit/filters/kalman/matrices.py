"""Each block's matrices as tables of expressions, with the derivative of each entry by each free parameter."""

from __future__ import annotations

import functools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popfit.filters.kalman.alignment import CLOCKS, on_clock
from popfit.filters.kalman.blocks import Subsystem, independent_blocks, nonzero
from popfit.filters.kalman.linear_model import LinearModel
from popfit.filters.kalman.recursion import SystemMatrices
from popfit.model.algebra import derivative
from popfit.model.evaluate import Evaluator
from popfit.model.expr import ONE, ZERO, Expr, names_in, substitute_all, symbol

Position = tuple[int, ...]


class EntrySlope(NamedTuple):
    position: Position
    parameter: str
    derivative: Expr


class SymbolicMatrix:
    """A matrix, or one for each observable, that is read at the times of one `clock`.

    `constants` has the entries that are numbers, and `entries` the others. `timed` names the time and the covariates
    that they use.
    """

    def __init__(self, table: np.ndarray, clock: str, parameters: frozenset[str], free: frozenset[str]) -> None:
        self.clock, self.pattern, self.constants = clock, nonzero(table), np.zeros(table.shape)
        entries: dict[Position, Expr] = {}
        for position in map(tuple, np.argwhere(self.pattern).tolist()):
            if table[position].op == "number":
                self.constants[position] = table[position].value
            else:
                entries[position] = table[position]
        self.timed = sorted(names_in(entries.values()) - parameters)
        renamed = substitute_all(entries.values(), {name: symbol(on_clock(name, clock)) for name in self.timed})
        self.entries, self._free = dict(zip(entries, renamed, strict=True)), free

    @cached_property
    def slopes(self) -> list[EntrySlope]:
        slope = functools.cache(derivative)  # many entries may be the same expression
        return [
            EntrySlope(position, name, slope(e, name))
            for position, e in self.entries.items()
            for name in sorted(e.names & self._free)
        ]


class SymbolicSystem:
    """The matrices of every block. The evaluators give their `entries`, and then their `slopes`, in order."""

    def __init__(self, form: LinearModel, free: frozenset[str]) -> None:
        self.blocks = independent_blocks(form)
        tables = _tables(form)
        self.systems = [_block_system(tables, form, free, block) for block in self.blocks]
        self.matrices = [matrix for system in self.systems for matrix in system if matrix is not None]

    @cached_property
    def entries(self) -> Evaluator:
        return Evaluator(e for matrix in self.matrices for e in matrix.entries.values())

    @cached_property
    def entries_and_slopes(self) -> Evaluator:
        return Evaluator([*self.entries.roots, *(s.derivative for matrix in self.matrices for s in matrix.slopes)])

    @cached_property
    def values_a_row(self) -> int:
        """About how many numbers a pass may have to hold for each row."""
        return sum(len(block.states) * (len(block.states) + len(block.observables)) + 4 for block in self.blocks)


@functools.lru_cache(maxsize=8)
def symbolic_system(form: LinearModel, free: frozenset[str]) -> SymbolicSystem:
    return SymbolicSystem(form, free)


def _tables(form: LinearModel) -> list[np.ndarray]:
    maps = (form.initial, form.transition, form.observation)
    return [np.array(table, dtype=object) for each in maps for table in (each.matrix, each.offset, each.variance)]


def _block_system(
    tables: list[np.ndarray], form: LinearModel, free: frozenset[str], block: Subsystem
) -> SystemMatrices:
    """The block's matrices, in the shapes that the recursion uses."""
    _, a0, P0, T, c, Q, Z, d, H = tables
    states, observables = block
    square = np.ix_(states, states)
    T, c, Q = T[square], c[states, None], Q[square]
    flat_rows = np.eye(len(states), dtype=bool)[np.isin(states, form.flat)]
    stationary = np.isin(states, form.stationary)[:, None]

    def stationary_part(table: np.ndarray, kept: np.ndarray) -> np.ndarray | None:
        return np.where(kept, table, np.array(ZERO)) if stationary.any() else None

    at_origin = (
        a0[states, None],
        P0[square],
        np.where(flat_rows, np.array(ONE), np.array(ZERO)) if len(flat_rows) else None,
        stationary_part(T, stationary),
        stationary_part(c, stationary),
        stationary_part(Q, stationary & stationary.T),
    )
    by_row = Z[np.ix_(observables, states)][:, None], d[observables, None, None], H[observables, None, None]
    return SystemMatrices(
        *(
            None if table is None else SymbolicMatrix(table, clock, form.parameters, free)
            for clock, own in zip(CLOCKS, (at_origin, (T, c, Q), by_row), strict=True)
            for table in own
        )
    )
