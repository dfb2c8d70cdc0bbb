"""A scan as machine code: its body is called on expressions, and those are computed in a loop over lanes and times."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from popfit.engines.compiled.codegen.elementary import as_number, operate
from popfit.engines.compiled.codegen.ir import INTEGER, POINTER, Array, Code, Value
from popfit.engines.compiled.codegen.tape import Tape, is_large
from popfit.engines.compiled.runtime.cache import machine_code, source_digest
from popfit.engines.compiled.runtime.machine import assemble
from popfit.engines.scan import WIDTH, Arrays, Body
from popfit.model.expr import Expr, names_in, number, symbol, walk

_Entry = ctypes.CFUNCTYPE(None, ctypes.c_char_p)


class _Argument(NamedTuple):
    """`shape` is that of one lane at one time. A `shared` argument has fewer lanes than the scan."""

    role: str  # carried, fixed, table or output
    shape: tuple[int, ...]
    shared: bool = False


class CompiledScan:
    """See `Scan`. The code is made at the first call, for the shapes that it has."""

    def __init__(self, body: Body, outputs: Sequence[tuple[int, ...]], identity: str, backward: bool) -> None:
        self._body, self._outputs, self._identity, self._backward = body, outputs, identity, backward
        self._entry: Callable[[bytes], None] | None = None
        self._shared: list[bool] = []

    def __call__(self, carried: Arrays, fixed: Arrays, tables: Arrays) -> tuple[Arrays, Arrays]:
        lanes, times = carried[0].shape[-1], len(tables[0])
        carried = [np.array(array, dtype=float, order="C") for array in carried]
        given = [np.ascontiguousarray(array, dtype=float) for array in (*fixed, *tables)]
        written = [np.empty((times, *shape, lanes)) for shape in self._outputs]
        shared = [array.shape[-1] < lanes for array in given]
        if lanes % WIDTH or (any(shared) and min(array.shape[-1] for array in given) * WIDTH > lanes):
            raise ValueError(f"a compiled scan takes its lanes in multiples of {WIDTH}")
        if self._entry is None or shared != self._shared:
            self._entry, self._shared = self._loaded(carried, fixed, tables), shared
        words = [lanes, times]
        for array in (*carried, *given, *written):
            words += (array.ctypes.data, array.shape[-1])
        self._entry(np.array(words, dtype=np.int64).tobytes())
        return carried, written

    def _loaded(self, carried: Arrays, fixed: Arrays, tables: Arrays) -> Callable[[bytes], None]:
        lanes = carried[0].shape[-1]
        arguments = [
            *(_Argument("carried", array.shape[:-1]) for array in carried),
            *(_Argument("fixed", array.shape[:-1], array.shape[-1] < lanes) for array in fixed),
            *(_Argument("table", array.shape[1:-1], array.shape[-1] < lanes) for array in tables),
            *(_Argument("output", shape) for shape in self._outputs),
        ]
        source = source_digest(self._body.__module__, Expr.__module__)  # the body is traced only on a cache miss
        identity = repr((self._identity, self._backward, arguments, source))
        loaded = machine_code(identity, lambda: assemble(_write_scan(self._body, arguments, self._backward)))
        return _Entry(loaded["scan"])


Cell = tuple[int, Any]  # an argument's number, and a position in its flattened shape


def _traced(body: Body, arguments: list[_Argument]) -> tuple[dict[Expr, Cell], dict[Cell, Expr]]:
    """The cell that each of the body's symbols is read from, and what goes to each cell that it writes."""
    sources: dict[Expr, Cell] = {}
    given = []
    for k, argument in enumerate(arguments):
        if argument.role != "output":
            cells = {symbol(f"{k} {j}"): (k, j) for j in range(math.prod(argument.shape))}
            given.append(np.array(list(cells), dtype=object).reshape(*argument.shape, 1))
            sources |= cells
    carried, entries = body(*given)
    results: dict[Cell, Expr] = {}
    written = [k for k, argument in enumerate(arguments) if argument.role in ("carried", "output")]
    for k, array in zip(written, (*carried, *entries), strict=True):
        results |= {(k, j): number(e) for j, e in enumerate(np.broadcast_to(array, (*arguments[k].shape, 1)).flat)}
    return sources, results


class _Memory:
    """Reads and writes the cells of one vector of lanes."""

    def __init__(self, words: Array, arguments: list[_Argument], lane: Value) -> None:
        self._arguments = arguments
        self._lanes = [words[3 + 2 * k] for k in range(len(arguments))]
        self._starts = [
            Array(words.of(POINTER)[2 + 2 * k]) + (lane * self._lanes[k] // words[0] if argument.shared else lane)
            for k, argument in enumerate(arguments)
        ]
        self._now = self._starts

    def move_to(self, time: Value) -> None:
        self._now = [
            start + time * lanes * math.prod(argument.shape) if argument.role in ("table", "output") else start
            for start, lanes, argument in zip(self._starts, self._lanes, self._arguments, strict=True)
        ]

    def __getitem__(self, cell: Cell) -> Value:
        k, j = cell
        array, offset = self._now[k], self._lanes[k] * j
        return array[offset] if self._arguments[k].shared else array.lanes(offset)

    def __setitem__(self, cell: Cell, value: Value) -> None:
        self._now[cell[0]][self._lanes[cell[0]] * cell[1]] = value.broadcast()

    def gather(self, work: Array, offsets: dict[Cell, int]) -> None:
        """Copies each cell to its offset in a workspace."""
        for cell, offset in self._looped(work.pointer.code, offsets):
            work[offset] = self[cell].broadcast()

    def scatter(self, work: Array, offsets: dict[Cell, int]) -> None:
        """Copies to each cell from its offset in a workspace."""
        for cell, offset in self._looped(work.pointer.code, offsets):
            self[cell] = work.lanes(offset)

    def _looped(self, code: Code, offsets: dict[Cell, int]) -> Iterator[tuple[Cell, Value]]:
        """The cells and their offsets, as the variables of one short loop for each argument."""
        for k in dict.fromkeys(k for k, _ in offsets):
            pairs: list[float] = [word for (own, j), offset in offsets.items() if own == k for word in (j, offset)]
            table = code.table(pairs, INTEGER)
            with code.loop(code.constant(len(pairs), INTEGER), 2) as at:
                yield (k, table[at]), table[at + 1]


def _write_scan(body: Body, arguments: list[_Argument], backward: bool) -> str:
    """The function `scan`. Its words are the lanes, the times, and then each argument's address and lanes."""
    code, (sources, results) = Code(), _traced(body, arguments)
    roots, known = list(results.values()), dict[Expr, Value]()
    changing = {e.value for e, (k, _) in sources.items() if arguments[k].role != "fixed"}

    def compute(wanted: Sequence[Expr]) -> list[Value]:
        for e in walk(wanted, lambda e: e not in known):
            if e in known:
                continue
            if e.args:
                known[e] = operate(e.op, [known[arg] for arg in e.args])
            else:
                known[e] = memory[sources[e]] if e in sources else code.constant(e.value)
        return [as_number(known[e]) for e in wanted]

    with code.vectors_of(WIDTH), code.function("scan", POINTER) as (pointer,):
        words, large = Array(pointer, INTEGER), is_large(roots)
        with code.loop(words[0]) as lane:
            memory = _Memory(words, arguments, lane)
            if not large:  # what is the same at every time is computed once
                compute([e for e in walk(roots) if e.args and changing.isdisjoint(e.names)])
            with code.span(code.constant(0, INTEGER), words[1]) as count:
                memory.move_to(words[1] - 1 - count if backward else count)
                if large:
                    _write_tape(memory, sources, results, code)
                else:
                    for cell, value in zip(results, compute(roots), strict=True):
                        memory[cell] = value
    return str(code)


def _write_tape(memory: _Memory, sources: dict[Expr, Cell], results: dict[Cell, Expr], code: Code) -> None:
    """The tape works on the stack, in a copy of the cells that it reads, with room for its results after them."""
    used = names_in(results.values())
    columns = {name: k * WIDTH for k, name in enumerate(e.value for e in sources if e.value in used)}
    offsets = {e: (len(columns) + k) * WIDTH for k, e in enumerate(dict.fromkeys(results.values()))}
    targets = {offset: e for e, offset in offsets.items()}
    tape = Tape(targets, columns, [], (len(columns) + len(offsets)) * WIDTH, WIDTH, routines=False)
    work = Array(Value(code, code.allocate(f"[{tape.size} x double]"), POINTER))
    memory.gather(work, {sources[symbol(name)]: offset for name, offset in columns.items()})
    tape.write(work.pointer, code.constant(WIDTH, INTEGER), [])
    memory.scatter(work, {cell: offsets[e] for cell, e in results.items()})
