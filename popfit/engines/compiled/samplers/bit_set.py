"""The positions in a tile that a sampler's vector loop has left for one at a time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from popfit.engines.compiled.codegen.ir import INTEGER, POINTER, TRUTH, Array, Code, Value, Variable


class BitSet:
    """A set of positions below `capacity`, as bits in memory: marked by the vector, visited one by one."""

    def __init__(self, code: Code, capacity: int) -> None:
        self._code = code
        self._words = Array(Value(code, code.allocate(f"[{capacity // 64} x i64]"), POINTER), INTEGER)
        for word in range(capacity // 64):
            self._words[word] = code.constant(0, INTEGER)

    def add(self, start: Value, marked: Value) -> None:
        mask = marked.mask()
        self._words.of(mask.kind)[start // self._code.width] = mask

    @contextmanager
    def each(self, size: Value) -> Iterator[Value]:
        """Over the marked positions below `size`, in order."""
        code = self._code
        with code.loop(size, 64) as start:
            inside = code.constant(-1, INTEGER) >> (start + 64 - size).intrinsic("smax", 0)
            bits = Variable(self._words[start // 64] & inside)
            with code.when(bits.value.differs(0)), code.repeat() as again:
                lowest = code.call("llvm.cttz.i64", bits.value, code.constant(1, TRUTH), kind=INTEGER)
                bits.value = bits.value & bits.value - 1
                yield start + lowest
                again(bits.value.differs(0))
