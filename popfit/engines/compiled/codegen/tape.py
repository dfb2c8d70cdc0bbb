"""A large stage as a table of short formulas, and the small loop that runs it.

LLVM's time grows faster than the code that it is given, so a stage of many thousand operations is not written out.
Each of its formulas (fusion.py) becomes a row of a tape: what to do, where the result goes, and where the operands
are. The loop does one row at a time for a whole tile, which makes the cost of reading the row small. Rows are in
depth-first order and slots are reused at once, so intermediate values stay in the processor's nearest cache.

What all particles share takes one number in place of a slot.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from popfit.engines.compiled.codegen.elementary import as_number
from popfit.engines.compiled.codegen.fusion import Formula, fuse, write_formula
from popfit.engines.compiled.codegen.ir import INTEGER, WORD, Array, Value, Variable
from popfit.engines.compiled.codegen.tilewise import TILEWISE
from popfit.model.expr import Expr, walk

LONGEST_WRITTEN_OUT = 3000  # operations in a stage
VECTOR = 8  # lanes, at most


def is_large(roots: Sequence[Expr]) -> bool:
    """Whether a stage is better run from a tape. Storing a result counts as an operation."""
    return len(roots) + sum(1 for _ in walk(roots)) > LONGEST_WRITTEN_OUT


class Location(NamedTuple):
    """Where a value is kept, as an offset into the workspace."""

    offset: int
    shared: bool = False


class Kind(NamedTuple):
    """What a row does: call a routine of this name, or compute a formula."""

    action: str | Formula
    shared: tuple[bool, ...]  # of the result, and of each operand


_COPY: Formula = 0


class Tape:
    """The rows that compute `targets`, which says what goes to which offset of a workspace.

    `columns` are in the workspace already, which is free from `start` on. `tables` name shared numbers outside it.
    A slot has `width` values. With `routines`, draws and costly functions are left to the library.
    """

    def __init__(
        self,
        targets: Mapping[int, Expr],
        columns: Mapping[str, int],
        tables: Sequence[Sequence[str]],
        start: int,
        width: int,
        routines: bool,
    ) -> None:
        self.size, self._width = start, width
        self.rows: list[tuple[Kind, list[Location]]] = []  # the result's location comes first
        self._free: dict[bool, list[int]] = {True: [], False: []}

        nodes = list(walk(targets.values()))
        places = {e: Location(columns[e.value]) for e in nodes if e.op == "name" and e.value in columns}
        varying = set(places)
        for e in nodes:
            if e.op == "random" or not varying.isdisjoint(e.args):
                varying.add(e)
        calls = {e for e in varying if e.op == "random" or (routines and e.op in TILEWISE)}

        def joins(arg: Expr, user: Expr) -> bool:
            return arg not in calls and user not in calls and (arg in varying) == (user in varying)

        home = {e: offset for offset, e in targets.items()}
        stored = fuse(nodes, home, joins)
        last_use = {operand: k for k, fused in enumerate(stored.values()) for operand in fused.operands}
        last_use |= dict.fromkeys(home, len(stored))
        in_use_until = {place.offset: last_use[e] for e, place in places.items()}
        places |= self._place_tables([e for e in nodes if e not in places], tables)
        lasting = set(places) | set(home)
        for k, (e, fused) in enumerate(stored.items()):
            if e in calls:
                places[e] = self._call(e, [places[arg] for arg in e.args])
            else:
                # A result goes straight to its column if nothing is still to read the old value.
                direct = e in varying and e in home and in_use_until.get(home[e], -1) <= k
                places[e] = Location(home[e]) if direct else self._take(shared=e not in varying)
                self._add_row(fused.formula, places[e], *(places[operand] for operand in fused.operands))
            for operand in fused.operands:
                if last_use[operand] == k and operand not in lasting:
                    self._release(places[operand])

        moves = {offset: places[e] for offset, e in targets.items() if places[e] != Location(offset)}
        # A column that is both copied and overwritten, as in a lag, is first set aside.
        moves = {to: self._copied(place) if place.offset in moves else place for to, place in moves.items()}
        for to, place in moves.items():
            self._add_row(_COPY, Location(to), place)

    def _place_tables(self, nodes: list[Expr], tables: Sequence[Sequence[str]]) -> dict[Expr, Location]:
        """Make room for a copy of each table, as far as it is used, and then of the expressions' own numbers."""
        named, numbers = {e.value: e for e in nodes if e.op == "name"}, [e for e in nodes if e.op == "number"]
        entries = [{named[name]: k for k, name in enumerate(names) if name in named} for names in tables]
        entries.append({e: k for k, e in enumerate(numbers)})
        self._numbers = [e.value for e in numbers]
        self._table_copies: list[range] = []
        places: dict[Expr, Location] = {}
        for table in entries:
            length = max(table.values(), default=-1) + 1
            places |= {e: Location(self.size + k, shared=True) for e, k in table.items()}
            self._table_copies.append(range(self.size, self.size + length))
            self.size += math.ceil(length / self._width) * self._width
        return places

    def _take(self, shared: bool) -> Location:
        if not self._free[shared]:
            self._free[shared] += range(self.size, self.size + self._width, 1 if shared else self._width)
            self.size += self._width
        return Location(self._free[shared].pop(), shared)

    def _release(self, place: Location) -> None:
        self._free[place.shared].append(place.offset)

    def _add_row(self, action: str | Formula, *places: Location) -> None:
        self.rows.append((Kind(action, tuple(place.shared for place in places)), list(places)))

    def _copied(self, place: Location) -> Location:
        self._add_row(_COPY, copy := self._take(shared=False), place)
        return copy

    def _call(self, e: Expr, args: list[Location]) -> Location:
        whole = [self._copied(arg) if arg.shared else arg for arg in args]
        self._add_row(e.value[0] if e.op == "random" else e.op, out := self._take(shared=False), *whole)
        for copy, arg in zip(whole, args, strict=True):
            if arg.shared:
                self._release(copy)
        return out

    def write(self, work: Value, size: Value, tables: Sequence[Value]) -> None:
        """The loop that runs the tape on `size` particles."""
        if not self.rows:
            return
        code = work.code
        sources = [*map(Array, tables), code.table(self._numbers or [math.nan])]
        for source, copy in zip(sources, self._table_copies, strict=True):
            with code.span(code.constant(0, INTEGER), code.constant(len(copy), INTEGER)) as k:
                Array(work)[k + copy.start] = source[k]

        numbers = {kind: k for k, kind in enumerate(dict.fromkeys(kind for kind, _ in self.rows))}
        words = [word for kind, places in self.rows for word in (numbers[kind], *(place.offset for place in places))]
        tape, position = code.table([*words], WORD), Variable(code.constant(0, INTEGER))
        with code.vectors_of(min(VECTOR, self._width)), code.repeat() as again:
            start = position.value
            for kind in code.cases(tape[start], list(numbers)):
                offsets = [tape[start + (k + 1)].convert("zext", INTEGER) for k in range(len(kind.shared))]
                _write_row(kind, work, size, [Array(work) + offset for offset in offsets])
                position.value = start + (1 + len(offsets))
            again(position.value < len(words))


def _write_row(kind: Kind, work: Value, size: Value, arrays: list[Array]) -> None:
    code, (out, *operands) = work.code, arrays
    if isinstance(kind.action, str):
        code.call(f"popfit_{kind.action}", work, size, *arrays)
        return
    shared = {k: operand[0] for k, operand in enumerate(operands) if kind.shared[k + 1]}
    if kind.shared[0]:
        out[0] = as_number(write_formula(kind.action, list(shared.values())))
        return
    with code.loop(size) as i:
        values = [shared[k] if k in shared else operand.lanes(i) for k, operand in enumerate(operands)]
        out[i] = as_number(write_formula(kind.action, values)).broadcast()
