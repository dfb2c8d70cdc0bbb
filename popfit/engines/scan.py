"""A recursion over time that is written once, with arrays, and runs on either engine.

A scan's *body* takes the carried arrays, the fixed ones and one time's entry of each table. It returns the next
carried arrays, and one time's entry of each output. The last axis of every array holds independent *lanes*.

NumPy calls the body at each time. The compiled engine calls it once, on arrays of expressions, and compiles what comes
back. So a body may use arithmetic, indexing, concatenation, `StepFormulas` and the functions of matrices.py, and may
not branch on a value. A recursion that must branch, or that has large sparse matrices, is written with lanes.py.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from popfit.engines import make_formulas
from popfit.engines.compiling import preparing
from popfit.engines.interface import EngineName
from popfit.model.expr import Expr, number, substitute_all

Arrays = Sequence[np.ndarray]
Body = Callable[..., tuple[Arrays, Arrays]]
WIDTH = 4  # compiled code takes lanes in multiples of this


class Scan(Protocol):
    def __call__(self, carried: Arrays, fixed: Arrays, tables: Arrays) -> tuple[Arrays, Arrays]:
        """The carried arrays after the last time, and the outputs. Tables and outputs have time as their first axis.

        There must be a carried array and a table. A fixed array or a table with k times fewer lanes than the carried
        arrays gives each of its own to k lanes in a row; compiled, k must be a multiple of WIDTH.
        """


def make_scan(
    engine: EngineName, body: Body, outputs: Sequence[tuple[int, ...]], identity: str, backward: bool = False
) -> Scan:
    """`outputs` are the shapes of one time's entries in one lane. `identity` must change whenever the body would."""
    if engine == "compiled":
        with preparing():
            from popfit.engines.compiled.scan import CompiledScan

        return CompiledScan(body, outputs, identity, backward)

    def scan(carried: Arrays, fixed: Arrays, tables: Arrays) -> tuple[Arrays, Arrays]:
        lanes, times = carried[0].shape[-1], range(len(tables[0]))

        def spread(array: np.ndarray) -> np.ndarray:
            return array if array.shape[-1] == lanes else array.repeat(lanes // array.shape[-1], axis=-1)

        fixed, written = [spread(array) for array in fixed], [np.empty((len(times), *s, lanes)) for s in outputs]
        for t in reversed(times) if backward else times:
            carried, entries = body(*carried, *fixed, *(spread(table[t]) for table in tables))
            for table, entry in zip(written, entries, strict=True):
                table[t] = entry
        return carried, written

    return scan


class StepFormulas:
    """Arrays of expressions, as a function of arrays whose entries have names. It serves in any scan's body.

    With the compiled engine it is machine code even in a body that NumPy runs.
    """

    def __init__(self, names: Sequence[Sequence[str]], results: Sequence[Any], engine: EngineName) -> None:
        self._names, self._engine = [name for group in names for name in group], engine
        tables = [np.array(result, dtype=object) for result in results]
        entries = dict.fromkeys(e for table in tables for e in table.flat)
        self._roots: list[Expr] = [e for e in entries if e.op != "number"]
        self._numbers = [e.value for e in entries if e.op == "number"]
        position = {e: k for k, e in enumerate([*self._roots, *map(number, self._numbers)])}
        self._positions = [np.array([position[e] for e in t.flat], dtype=int).reshape(t.shape) for t in tables]
        self._evaluate: Any = None

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """From one array for each group of names, flattened in order, to one for each result."""
        lanes, count = arrays[0].shape[-1], len(self._roots)
        given = np.concatenate([array.reshape(-1, lanes) for array in arrays])
        table = np.empty((count + len(self._numbers), lanes), dtype=given.dtype)
        table[count:] = np.array(self._numbers)[:, None]
        if given.dtype == object:
            table[:count] = self._substituted(given)
        else:
            self._evaluate = self._evaluate or make_formulas(self._engine, self._names, self._roots)
            table[:count] = self._evaluate(given.T).T
        return [table[positions] for positions in self._positions]

    def _substituted(self, given: np.ndarray) -> np.ndarray:
        meanings = dict(zip(self._names, map(number, given[:, 0]), strict=True))
        return np.array(substitute_all(self._roots, meanings), dtype=object)[:, None]
