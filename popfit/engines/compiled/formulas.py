"""Expressions evaluated for a whole table in one call. They run from a tape, which compiles quickly at any size.

Their numbers are kept out of the code, so that it serves again for other starts, bounds and priors.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from popfit.engines.compiled.codegen.ir import INTEGER, POINTER, Array, Code
from popfit.engines.compiled.codegen.tape import Tape
from popfit.engines.compiled.runtime.cache import machine_code
from popfit.engines.compiled.runtime.machine import assemble
from popfit.model.expr import Expr, flatten, fold, node, symbol, walk

ROWS = 64  # of the table, that are worked on together

_Tabulate = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


class CompiledFormulas:
    """See `make_formulas`."""

    def __init__(self, names: Sequence[str], roots: Sequence[Expr]) -> None:
        self.names, self.roots = tuple(names), tuple(roots)
        numbers = {e: f"@number {k}" for k, e in enumerate(e for e in walk(roots) if e.op == "number")}
        general = fold(roots, lambda e, args: symbol(numbers[e]) if e in numbers else node(e.op, args, e.value))
        columns = {name: k * ROWS for k, name in enumerate(names)}
        targets = {k * ROWS: e for k, e in enumerate(general, start=len(names))}
        tape = Tape(targets, columns, [list(numbers.values())], (len(names) + len(roots)) * ROWS, ROWS, routines=False)
        identity = repr(("formulas", self.names, flatten(general)))
        loaded = machine_code(identity, lambda: assemble(_write(tape, len(names), len(roots))))
        self._tabulate = _Tabulate(loaded["tabulate"])
        self._arrays = np.zeros(tape.size), np.array([e.value for e in numbers], dtype=float)
        self._addresses = [array.ctypes.data for array in self._arrays]

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledFormulas, (self.names, self.roots)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        table = np.ascontiguousarray(table, dtype=float)
        if table.shape[-1] != len(self.names):
            raise ValueError("the table needs one column for each name")
        out = np.empty((*table.shape[:-1], len(self.roots)))
        if out.size:
            self._tabulate(table.ctypes.data, out.ctypes.data, out.size // len(self.roots), *self._addresses)
        return out


def _write(tape: Tape, inputs: int, outputs: int) -> str:
    """`tabulate(table, out, rows, work, numbers)`. The workspace has a slot for each input, then for each output."""
    code = Code()
    zero = code.constant(0, INTEGER)
    with (
        code.function("tabulate", POINTER, POINTER, INTEGER, POINTER, POINTER) as (table, out, rows, work, numbers),
        code.loop(rows, ROWS) as first,
    ):
        size = (rows - first).intrinsic("smin", ROWS)
        with code.loop(size, 1) as row, code.span(zero, code.constant(inputs, INTEGER)) as k:
            Array(work)[k * ROWS + row] = Array(table)[(first + row) * inputs + k]
        tape.write(work, size, [numbers])
        with code.loop(size, 1) as row, code.span(zero, code.constant(outputs, INTEGER)) as k:
            Array(out)[(first + row) * outputs + k] = Array(work)[(k + inputs) * ROWS + row]
    return str(code)
