"""A matrix recursion compiled for the shapes and patterns of its arguments, and run on one vector of lanes at a time.

In memory the lanes are a stack's last axis. One that holds fewer than all of them is gone through again and again:
that is how members share the data, and how each vector of lanes reuses the same scratch space.

The code is given a list of words: the number of lanes, the workspace's address, and then those of each argument.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfit.engines.compiled.codegen.ir import INTEGER, NARROW, POINTER, Array, Code, Value
from popfit.engines.compiled.matrices.algebra import ON_THE_STACK, CodeAlgebra, CodeMatrix, StoredMatrix
from popfit.engines.compiled.runtime.cache import machine_code, source_digest
from popfit.engines.compiled.runtime.machine import Loaded, assemble
from popfit.engines.lanes import Index, Stack, with_arrays_replaced

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@dataclass(eq=False, kw_only=True)
class _LanesLast(Stack):
    """A stack whose `values` are a view of `memory`, which is (times, [k,] rows, columns, lanes)."""

    memory: np.ndarray


class CompiledLanes:
    """See `Lanes`."""

    def __init__(self, members: int, series: int) -> None:
        self._members, self._series = members, series
        self._padded = -(-members * series // NARROW) * NARROW

    def zeros(self, shape: tuple[int, ...], pattern: np.ndarray | None = None) -> Stack:
        memory = np.zeros((*shape, self._padded))
        by_lane = memory[..., : self._members * self._series].reshape(*shape, self._members, self._series)
        rows = len(shape) - 2
        return _LanesLast(by_lane.transpose(*range(rows), -2, -1, rows, rows + 1), pattern, memory=memory)

    def scratch(self, shape: tuple[int, ...]) -> Stack:
        memory = np.empty((*shape, NARROW))
        return _LanesLast(memory, memory=memory)

    def shared(self, values: np.ndarray) -> Stack:
        lanes = np.arange(min(math.lcm(self._series, NARROW), self._padded))
        memory = np.ascontiguousarray(values.take(lanes % self._series, axis=-1), dtype=float)
        return _LanesLast(values, memory=memory[..., None, None, :])

    def bind(self, recursion: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        return _BoundRecursion(recursion, arguments, self._padded)


class _BoundRecursion:
    """The machine code with its words. It keeps alive the arrays whose addresses those are."""

    def __init__(self, recursion: Callable[..., Any], arguments: Sequence[Any], lanes: int) -> None:
        words: list[int] = []

        def described(argument: Any) -> Any:
            """What the code depends on. The rest goes into the words, in the order that `_write` reads them."""
            if isinstance(argument, _LanesLast):
                memory, pattern = argument.memory, argument.pattern
                words.extend([memory.ctypes.data, memory.shape[-1], memory[0].size if len(memory) > 1 else 0])
                return memory.shape[1:-1], None if pattern is None else pattern.tobytes().hex()
            words.append(argument.ctypes.data if argument.ndim else int(argument))
            return argument.ndim

        signature = [with_arrays_replaced(argument, described) for argument in arguments]
        identity = f"{recursion.__name__} {source_digest(recursion.__module__)} {signature}"
        loaded = machine_code(identity, lambda: assemble(_write(recursion, arguments)))
        self._run, workspace_size = _entry_points(loaded)
        self._arguments, self._workspace = arguments, np.empty(workspace_size)
        self._words = (ctypes.c_int64 * (2 + len(words)))(lanes, self._workspace.ctypes.data, *words)

    def __call__(self) -> None:
        self._run(self._words)


@functools.cache
def _entry_points(loaded: Loaded) -> tuple[Callable[[Any], None], int]:
    """The function to run, and the size of its workspace."""
    size = ctypes.c_int64()
    _Function(loaded["workspace_size"])(ctypes.byref(size))
    return _Function(loaded["run"]), size.value


def _write(recursion: Callable[..., Any], arguments: Sequence[Any]) -> str:
    """The functions `run(words)` and `workspace_size(out)`."""
    code = Code()
    with code.vectors_of(NARROW), code.function("run", POINTER) as (pointer,):
        numbers, addresses, word = Array(pointer, INTEGER), Array(pointer, POINTER), itertools.count(2)
        on = CodeAlgebra(code, Array(addresses[1]))
        with code.loop(numbers[0]) as first_lane:

            def stand_in(argument: Any) -> Any:
                if not isinstance(argument, _LanesLast):
                    return Array(addresses[next(word)], INTEGER) if argument.ndim else numbers[next(word)]
                memory, lanes, time_stride = Array(addresses[next(word)]), numbers[next(word)], numbers[next(word)]
                own_lane = first_lane - first_lane // lanes * lanes
                return _CodeStack(on, argument, memory + own_lane, lanes, time_stride)

            recursion(on, *(with_arrays_replaced(argument, stand_in) for argument in arguments))
    with code.function("workspace_size", POINTER) as (out,):
        Array(out, INTEGER)[0] = code.constant(on.used, INTEGER)
    return str(code)


class _CodeStack:
    """A stack as the recursion sees it while its code is written."""

    def __init__(self, on: CodeAlgebra, stack: _LanesLast, memory: Array, lanes: Value, time_stride: Value) -> None:
        self._on, self._memory, self._lanes, self._time_stride = on, memory, lanes, time_stride
        self._shape = stack.memory.shape[-3], stack.memory.shape[-2]
        pattern = stack.pattern
        self._patterns = None if pattern is None or pattern.all() else pattern.reshape(-1, *self._shape)  # by k

    def __getitem__(self, index: Index | tuple[Index, Index]) -> StoredMatrix:
        time, k = index if isinstance(index, tuple) else (index, 0)
        memory = self._memory + (self._time_stride * time + self._lanes * (k * math.prod(self._shape)))
        nonzeros = None if self._patterns is None else functools.partial(self._nonzeros, self._patterns, k)
        return StoredMatrix(self._on, self._shape, memory, self._lanes, nonzeros)

    def __setitem__(self, index: Index | tuple[Index, Index], matrix: CodeMatrix) -> None:
        self[index][...] = matrix

    def _nonzeros(self, patterns: np.ndarray, k: Index) -> Iterator[tuple[Index, Index]]:
        """The positions in pattern k: written out if they are few, and otherwise read from tables."""
        if not patterns.any() or (isinstance(k, int) and patterns[k].sum() <= ON_THE_STACK):
            yield from map(tuple, np.argwhere(patterns[k if isinstance(k, int) else 0]).tolist())
            return
        which, rows, columns = np.nonzero(patterns)
        starts = np.searchsorted(which, np.arange(len(patterns) + 1))
        first, row, column = (self._on.code.table(table.tolist(), INTEGER) for table in (starts, rows, columns))
        for position in self._on.forwards(first[k], first[k + 1]):
            yield row[position], column[position]
