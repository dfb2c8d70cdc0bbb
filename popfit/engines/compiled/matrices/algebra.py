"""Stand-ins for matrices, whose arithmetic writes LLVM code. Each entry is a vector, with one value for each lane.

Sizes are known when the code is written, so a loop over a few entries is unrolled and they stay in registers. A product
visits only the nonzero entries of a matrix that has a pattern. An entrywise result with several rows and columns is not
stored, but computed where it is read: `P -= K * M.mT` is one pass over P.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

from popfit.engines.compiled.codegen.elementary import as_number, as_truth, log
from popfit.engines.compiled.codegen.ir import INTEGER, POINTER, Array, Code, Value
from popfit.engines.lanes import Index

UNROLLED = 4  # passes of a loop
ON_THE_STACK = UNROLLED**2  # entries of a matrix; larger ones are kept in the caller's workspace

Positions = Callable[[], Iterator[tuple[Index, Index]]]


def _entrywise(operation: Callable[..., Value], flipped: bool = False) -> Callable[[CodeMatrix, Any], CodeMatrix]:
    return lambda self, other: self.on.entrywise(operation, *((other, self) if flipped else (self, other)))


class CodeMatrix:
    """A matrix whose `entry(i, j)` writes the code for that entry. `nonzeros` loops over its pattern, if it has one."""

    def __init__(
        self,
        on: CodeAlgebra,
        shape: tuple[int, int],
        entry: Callable[[Index, Index], Value],
        nonzeros: Positions | None = None,
    ) -> None:
        self.on, self.shape, self.entry, self.nonzeros = on, shape, entry, nonzeros

    __add__ = __radd__ = _entrywise(operator.add)
    __mul__ = __rmul__ = _entrywise(operator.mul)
    __sub__, __rsub__ = _entrywise(operator.sub), _entrywise(operator.sub, flipped=True)
    __truediv__, __rtruediv__ = _entrywise(operator.truediv), _entrywise(operator.truediv, flipped=True)
    __lt__, __gt__ = _entrywise(operator.lt), _entrywise(operator.gt)

    @property
    def mT(self) -> CodeMatrix:
        own = self.nonzeros
        nonzeros = None if own is None else lambda: ((j, i) for i, j in own())
        return CodeMatrix(self.on, (self.shape[1], self.shape[0]), lambda i, j: self.entry(j, i), nonzeros)

    def broadcast(self, i: Index, j: Index) -> Value:
        """The entry that meets position (i, j) of a larger matrix."""
        return self.entry(i if self.shape[0] > 1 else 0, j if self.shape[1] > 1 else 0)

    def positions(self) -> Iterator[tuple[Index, Index]]:
        """A loop over the entries that may be other than zero."""
        rows, columns = self.shape
        if self.nonzeros is not None:
            return self.nonzeros()
        return ((i, j) for i in self.on.forwards(0, rows) for j in self.on.forwards(0, columns))

    def __matmul__(self, other: CodeMatrix) -> CodeMatrix:
        if other.nonzeros is not None and self.nonzeros is None:
            return (other.mT @ self.mT).mT
        product = self.on.zeros(self.shape[0], other.shape[1])
        for k, i in self.mT.positions():  # by columns, so that one sum need not wait for the last
            factor = self.entry(i, k)
            for j in self.on.forwards(0, other.shape[1]):
                product.put(i, j, factor.multiply_add(other.entry(k, j), product.entry(i, j)))
        return product


class StoredMatrix(CodeMatrix):
    """A matrix in memory, by rows, with `stride` numbers from one entry to the next."""

    def __init__(
        self, on: CodeAlgebra, shape: tuple[int, int], memory: Array, stride: Index, nonzeros: Positions | None = None
    ) -> None:
        super().__init__(on, shape, lambda i, j: self._address(i, j).lanes(0), nonzeros)
        self._address = lambda i, j: memory + (i * shape[1] + j) * stride

    def put(self, i: Index, j: Index, value: Value) -> None:
        # Array's own stores are volatile, which would keep a small matrix out of the registers.
        self.on.code.write(f"store {value.broadcast()}, {self._address(i, j).pointer}, align 8")

    def __setitem__(self, everything: Any, matrix: CodeMatrix) -> None:
        if matrix is not self:
            for i, j in self.positions():
                self.put(i, j, matrix.broadcast(i, j))

    def __iadd__(self, other: Any, /) -> Self:
        self[...] = self + other
        return self

    def __isub__(self, other: Any, /) -> Self:
        self[...] = self - other
        return self


class CodeAlgebra:
    """See `MatrixAlgebra`. `used` is how many numbers of the workspace have been given to large matrices."""

    def __init__(self, code: Code, workspace: Array) -> None:
        self.code, self._workspace, self.used = code, workspace, 0

    def _new(self, rows: int, columns: int) -> StoredMatrix:
        size = rows * columns * self.code.width
        if rows * columns <= ON_THE_STACK:
            memory = Array(Value(self.code, self.code.allocate(f"[{size} x double]"), POINTER))
        else:
            memory, self.used = self._workspace + self.used, self.used + size
        return StoredMatrix(self, (rows, columns), memory, self.code.width)

    def _number(self, value: Value) -> CodeMatrix:
        return CodeMatrix(self, (1, 1), lambda i, j: value)

    def entrywise(self, operation: Callable[..., Value], *operands: CodeMatrix | float) -> CodeMatrix:
        matrices = [x if isinstance(x, CodeMatrix) else self._number(self.code.constant(x)) for x in operands]
        shape = max(x.shape[0] for x in matrices), max(x.shape[1] for x in matrices)
        result = CodeMatrix(self, shape, lambda i, j: as_number(operation(*(x.broadcast(i, j) for x in matrices))))
        if shape == (1, 1):
            return self._number(result.entry(0, 0))
        return self.copy(result) if 1 in shape else result

    def zeros(self, rows: int, columns: int) -> StoredMatrix:
        return self.copy(CodeMatrix(self, (rows, columns), lambda i, j: self.code.constant(0.0)))

    def copy(self, matrix: CodeMatrix) -> StoredMatrix:
        stored = self._new(*matrix.shape)
        stored[...] = matrix
        return stored

    def where(self, condition: CodeMatrix, yes: CodeMatrix | float, no: CodeMatrix | float) -> CodeMatrix:
        return self.entrywise(lambda holds, a, b: as_truth(holds).select(a, b), condition, yes, no)

    def log(self, matrix: CodeMatrix) -> CodeMatrix:
        return self.entrywise(log, matrix)

    def sum_of_squares(self, matrix: CodeMatrix) -> CodeMatrix:
        total = self.zeros(1, 1)
        for i, j in matrix.positions():
            entry = matrix.entry(i, j)
            total.put(0, 0, entry.multiply_add(entry, total.entry(0, 0)))
        return total

    def forwards(self, start: Index, stop: Index) -> Iterator[Index]:
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= UNROLLED:
            yield from range(start, stop)
            return
        ends = [end if isinstance(end, Value) else self.code.constant(end, INTEGER) for end in (start, stop)]
        with self.code.span(ends[0], ends[1]) as index:
            yield index

    def backwards(self, start: Index, stop: Index) -> Iterator[Index]:
        return (start + stop - 1 - index for index in self.forwards(start, stop))

    def whether_any(self, condition: CodeMatrix) -> Iterator[bool]:
        holds = as_truth(condition.entry(0, 0)).any()
        with self.code.when(holds):
            yield True
        with self.code.when(~holds):
            yield False

    def while_any(self, condition: CodeMatrix, most: int) -> Iterator[None]:
        with (
            self.code.loop(self.code.constant(most, INTEGER), 1),
            self.code.when(as_truth(condition.entry(0, 0)).any()),
        ):
            yield
