"""Passes of the Kalman filter over aligned series, for a fixed number of parameter vectors, the members.

A pass owns its arrays, and has a view of each entry that depends on the parameters. So running it again costs only the
evaluation of those entries, and one call of the engine for each block. Each kind of pass keeps something else.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from popfit.engines import make_formulas, make_lanes
from popfit.engines.interface import EngineName
from popfit.engines.lanes import Stack
from popfit.filters.kalman.alignment import AlignedSeries, on_clock
from popfit.filters.kalman.blocks import Subsystem
from popfit.filters.kalman.matrices import Position, SymbolicMatrix, SymbolicSystem
from popfit.filters.kalman.recursion import (
    Innovation,
    KalmanData,
    KalmanOutput,
    KalmanState,
    SystemMatrices,
    filter_forwards,
)
from popfit.filters.kalman.score import filter_and_score
from popfit.model.expr import names_in


class LikelihoodPass:
    """The log-likelihood alone. `systems` has each block's stacks, as they were at the last run."""

    by_row = False  # whether `loglik` keeps the rows apart
    takes_fewer = True  # whether a batch may have fewer than all the members

    def __init__(self, engine: EngineName, symbolic: SymbolicSystem, aligned: AlignedSeries, members: int) -> None:
        self.symbolic, self.aligned, self.members, self.rows = symbolic, aligned, members, len(aligned.y)
        self.lanes = make_lanes(engine, members, len(aligned.series))
        self.loglik = self.lanes.zeros((self.rows if self.by_row else 1, 1, 1))
        self._known: dict[str, Any] = {}  # the time and the covariates
        self._entries: list[np.ndarray] = []
        self.systems = [
            SystemMatrices(*(None if matrix is None else self._stack(matrix) for matrix in system))
            for system in symbolic.systems
        ]
        self.found = [self._output(k) for k in range(len(self.systems))]
        self._calls = [self._bound(k) for k in range(len(self.systems))]

    def _stack(self, matrix: SymbolicMatrix) -> Stack:
        """The matrix at each time, or at one if it never changes."""
        columns = {on_clock(name, matrix.clock): self.aligned.column(name, matrix.clock) for name in matrix.timed}
        self._known |= {name: column.item() if column.size == 1 else column for name, column in columns.items()}
        stack = self.lanes.zeros((max(map(len, columns.values()), default=1), *matrix.pattern.shape), matrix.pattern)
        stack.values[...] = matrix.constants[..., None, None, :, :]
        self._entries += [_entry(stack, position) for position in matrix.entries]
        return stack

    def _observations(self, block: Subsystem) -> KalmanData:
        aligned, shared = self.aligned, self.lanes.shared
        by_value = (aligned.y, aligned.seen, aligned.counted, aligned.log_jacobian)
        return KalmanData(
            np.int64(self.rows),
            len(block.observables),
            aligned.first_step,
            None if len(aligned.series) == 1 or aligned.moves.all() else shared(aligned.moves),
            *(shared(table[:, block.observables]) for table in by_value),
        )

    def _output(self, k: int) -> KalmanOutput:
        """What is kept of block k."""
        return KalmanOutput(self.loglik)

    def _bound(self, k: int) -> Callable[[], Any]:
        """The call that filters block k."""
        data = self._observations(self.symbolic.blocks[k])
        return self.lanes.bind(filter_forwards, self.systems[k], data, self.found[k])

    def _filled(self, values: np.ndarray) -> np.ndarray:
        """A batch that broadcasts to all the members: the last vector takes any places that are left."""
        return values.take(np.arange(self.members), axis=0, mode="clip") if 1 < len(values) < self.members else values

    def _inputs(self, values: np.ndarray) -> dict[str, Any]:
        """Each name as an array that broadcasts to (times, members, series), or where possible as a number."""
        values = self._filled(values)
        columns = values[0] if len(values) == 1 else values.T[..., None]
        inputs = self._known | {name: columns[position] for name, position in self.aligned.shared.items()}
        for name, positions in self.aligned.own.items():
            inputs[name] = values[:, positions]
        return inputs

    def _filter(self, entries: list[Any]) -> np.ndarray:
        for view, entry in zip(self._entries, entries, strict=False):
            view[...] = entry
        self.loglik.values.fill(0.0)
        for call in self._calls:
            call()
        return np.asarray(self.loglik.values.sum(axis=(0, 2, 3, 4)))

    def run(self, values: np.ndarray) -> np.ndarray:
        """The log density of the numbers in the file, from (members, parameters) to (members,)."""
        return self._filter(self.symbolic.entries(self._inputs(values)))[: len(values)]


class ScorePass(LikelihoodPass):
    """The log-likelihood and its gradient.

    By the chain rule, a parameter's derivative is a sum of terms: one for each entry that holds it, each time at which
    that entry has a value of its own, and each series.
    """

    def __init__(self, engine: EngineName, symbolic: SymbolicSystem, aligned: AlignedSeries, members: int) -> None:
        self._scores: list[np.ndarray] = []
        self._by_entry: list[np.ndarray] = []  # for each of the symbolic slopes: the derivative by its entry
        super().__init__(engine, symbolic, aligned, members)
        times = np.array([len(by_entry) for by_entry in self._by_entry], dtype=int)
        self._terms = np.empty((sum(times), members, len(aligned.series)))
        self._terms_of_slope = [self._terms[end - n : end] for n, end in zip(times, np.cumsum(times), strict=True)]
        positions = [aligned.positions[slope.parameter] for matrix in symbolic.matrices for slope in matrix.slopes]
        by_time = np.repeat(np.reshape(positions, (-1, 1, len(aligned.series))), times, axis=0)
        self._places = (by_time * members + np.arange(members)[:, None]).astype(np.intp).ravel()

    def _output(self, k: int) -> KalmanOutput:
        """What the way back needs: the states themselves only for T and Z, and only if those hold parameters."""
        (n, m), symbolic = map(len, self.symbolic.blocks[k]), self.symbolic.systems[k]
        flat = 0 if symbolic.A0 is None else len(symbolic.A0.pattern)
        steps, scratch = self.aligned.steps, self.lanes.scratch
        states_matter = bool(symbolic.T.slopes or symbolic.Z.slopes)
        return KalmanOutput(
            self.loglik,
            Innovation(*(scratch((self.rows, m, size, 1)) if size else None for size in (1, 1, 1, n, n, flat))),
            before_step=KalmanState(
                a=scratch((steps, n, 1)) if states_matter else None,
                P=scratch((steps, n, n)) if states_matter else None,
                A=scratch((steps, flat, n)) if flat else None,
                unknown=None,
            ),
            predicted=KalmanState(None, None, None, unknown=scratch((self.rows, 1, 1)) if flat else None),
        )

    def _bound(self, k: int) -> Callable[[], Any]:
        score = SystemMatrices(*map(self._score_stack, self.symbolic.systems[k], self.systems[k]))
        data = self._observations(self.symbolic.blocks[k])
        return self.lanes.bind(filter_and_score, self.systems[k], data, self.found[k], score)

    def _score_stack(self, matrix: SymbolicMatrix | None, stack: Stack) -> Stack | None:
        """Where the derivatives by a matrix's entries go; None if no parameter is in it."""
        if matrix is None or not matrix.slopes:
            return None
        wanted = np.zeros_like(matrix.pattern)
        for slope in matrix.slopes:
            wanted[slope.position] = True
        score = self.lanes.zeros((len(stack.values), *wanted.shape), wanted)
        self._scores.append(score.values)
        self._by_entry += [_entry(score, slope.position) for slope in matrix.slopes]
        return score

    def _entries_and_slopes(self, values: np.ndarray) -> list[Any]:
        return self.symbolic.entries_and_slopes(self._inputs(values))

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `run` gives, and its derivatives as (members, parameters)."""
        evaluated = self._entries_and_slopes(values)
        for score in self._scores:
            score.fill(0.0)
        logliks = self._filter(evaluated)
        slopes = evaluated[len(self._entries) :]
        for by_entry, slope, terms in zip(self._by_entry, slopes, self._terms_of_slope, strict=True):
            np.multiply(by_entry, slope, terms)
        if not np.isfinite(self._terms).all():  # an entry need not be defined where it is not used
            self._terms[np.concatenate(self._by_entry) == 0] = 0.0
        totals = np.bincount(self._places, self._terms.ravel(), values.shape[1] * self.members)
        return logliks[: len(values)], totals.reshape(-1, self.members).T[: len(values)]


class SteadyScorePass(ScorePass):
    """A ScorePass for matrices that never change with time, whose entries the engine evaluates as one table.

    In a small model NumPy takes longer over the entries than the filter does over the rows. But compiling them pays
    only over thousands of gradients.
    """

    def __init__(self, engine: EngineName, symbolic: SymbolicSystem, aligned: AlignedSeries, members: int) -> None:
        super().__init__(engine, symbolic, aligned, members)
        roots = symbolic.entries_and_slopes.roots
        parameters = sorted(names_in(roots).difference(self._known))
        self._formulas = make_formulas(engine, [*parameters, *self._known], roots)
        positions = [aligned.positions[name] for name in parameters]
        self._positions = np.array(positions, dtype=np.intp).reshape(-1, len(aligned.series)).T
        self._table = np.empty((members, len(aligned.series), len(parameters) + len(self._known)))
        for k, column in enumerate(self._known.values(), start=len(parameters)):
            self._table[..., k] = column

    def _entries_and_slopes(self, values: np.ndarray) -> list[Any]:
        self._table[..., : self._positions.shape[1]] = self._filled(values).take(self._positions, axis=1)
        return list(self._formulas(self._table).transpose(2, 0, 1))


class InnovationPass(LikelihoodPass):
    """The innovations."""

    takes_fewer = False

    def _output(self, k: int) -> KalmanOutput:
        observables = len(self.symbolic.blocks[k].observables)
        v, F, ordinary = (self.lanes.zeros((self.rows, observables, 1, 1)) for _ in range(3))
        return KalmanOutput(self.loglik, Innovation(v, F, ordinary, None, None, None))

    def standardised(self) -> np.ndarray:
        """v / sqrt(F) at the last run, as (rows, observables, members, series); NaN for a value with no density."""
        rows, observables, series = self.aligned.y.shape
        found = np.empty((rows, observables, self.members, series))
        for block, output in zip(self.symbolic.blocks, self.found, strict=True):
            assert output.innovations
            v, F, ordinary = (stack.values[..., 0, 0] for stack in output.innovations[:3])
            found[:, block.observables] = np.where(ordinary, v / np.sqrt(F), np.nan)
        return np.where(self.aligned.counted[:, :, None], found, np.nan)


class StatePass(InnovationPass):
    """The innovations, each row's log-likelihood, and the states before and after its values."""

    by_row = True

    def _output(self, k: int) -> KalmanOutput:
        def states() -> KalmanState:
            stacks = (self.systems[k].a0, self.systems[k].P0, self.systems[k].A0)
            rows = len(self.loglik.values)
            a, P, A = (None if x is None else self.lanes.zeros((rows, *x.pattern.shape)) for x in stacks)
            return KalmanState(a, P, A, None)

        return super()._output(k)._replace(predicted=states(), filtered=states())


class LastStatePass(StatePass):
    """As a StatePass, but each row's states replace those of the row before."""

    by_row = False


def _entry(stack: Stack, position: Position) -> np.ndarray:
    """A view of one entry, as (times, members, series)."""
    index: Any = (slice(None), *position[:-2], ..., *position[-2:])
    return np.asarray(stack.values[index])
