"""Expressions evaluated for a whole table in one call. They run from a tape, which compiles quickly at any size."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from popfit.engines.compiled.codegen.ir import INTEGER, POINTER, Array, Code
from popfit.engines.compiled.codegen.tape import Tape
from popfit.engines.compiled.runtime.cache import machine_code
from popfit.engines.compiled.runtime.machine import assemble
from popfit.model.expr import Expr, flatten

ROWS = 64  # of the table, that are worked on together

_Tabulate = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)


class CompiledFormulas:
    """See `make_formulas`."""

    def __init__(self, names: Sequence[str], roots: Sequence[Expr]) -> None:
        self.names, self.roots = tuple(names), tuple(roots)
        columns = {name: k * ROWS for k, name in enumerate(names)}
        targets = {k * ROWS: e for k, e in enumerate(roots, start=len(names))}
        tape = Tape(targets, columns, [], (len(names) + len(roots)) * ROWS, ROWS, routines=False)
        identity = repr(("formulas", self.names, flatten(roots)))
        loaded = machine_code(identity, lambda: assemble(_write(tape, len(names), len(roots))))
        self._tabulate, self._work = _Tabulate(loaded["tabulate"]), np.zeros(tape.size)
        self._work_address = self._work.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledFormulas, (self.names, self.roots)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        table = np.ascontiguousarray(table, dtype=float)
        if table.shape[-1] != len(self.names):
            raise ValueError("the table needs one column for each name")
        out = np.empty((*table.shape[:-1], len(self.roots)))
        if out.size:
            self._tabulate(table.ctypes.data, out.ctypes.data, out.size // len(self.roots), self._work_address)
        return out


def _write(tape: Tape, inputs: int, outputs: int) -> str:
    """`tabulate(table, out, rows, work)`. The workspace has a slot for each input, then one for each output."""
    code = Code()
    zero = code.constant(0, INTEGER)
    with (
        code.function("tabulate", POINTER, POINTER, INTEGER, POINTER) as (table, out, rows, work),
        code.loop(rows, ROWS) as first,
    ):
        size = (rows - first).intrinsic("smin", ROWS)
        with code.loop(size, 1) as row, code.span(zero, code.constant(inputs, INTEGER)) as k:
            Array(work)[k * ROWS + row] = Array(table)[(first + row) * inputs + k]
        tape.write(work, size, [])
        with code.loop(size, 1) as row, code.span(zero, code.constant(outputs, INTEGER)) as k:
            Array(out)[(first + row) * outputs + k] = Array(work)[(k + inputs) * ROWS + row]
    return str(code)
