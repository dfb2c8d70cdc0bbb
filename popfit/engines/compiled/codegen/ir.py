"""A small writer of LLVM code. Arithmetic on a Value emits the instruction, for one number or for a vector."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from popfit.engines.compiled.runtime.machine import register_lanes

LANES = 16  # several hardware vectors, so that their chains of dependent instructions overlap
NARROW = 4  # one hardware vector, for short chains: wider comparisons are packed and unpacked at each use
FLOAT, SINGLE, INTEGER, WORD, TRUTH, POINTER = "double", "float", "i64", "i32", "i1", "ptr"
_SUFFIXES = {FLOAT: "f64", SINGLE: "f32"}
_SAME_BITS = {FLOAT: INTEGER, INTEGER: FLOAT, SINGLE: WORD, WORD: SINGLE}
_ATTRIBUTES = 'attributes #0 = { nounwind "no-builtins" }'

T = TypeVar("T")
Operand: TypeAlias = "Value | float"


def _binary(for_floats: str, for_integers: str, flipped: bool = False) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.matched(other)[:: -1 if flipped else 1]
        instruction = for_floats if self.kind in _SUFFIXES else for_integers
        kind = TRUTH if "cmp" in instruction else self.kind
        return self.code.emit(f"{instruction} {a}, {b.name}", kind, a.wide)

    return method


@dataclass(frozen=True, eq=False)
class Value:
    """A Python number takes the kind of the value it meets, and a single value is spread over the lanes."""

    code: Code
    name: str
    kind: str
    wide: bool = False

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", flipped=True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", flipped=True)
    __floordiv__ = _binary("", "udiv")
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__ = _binary("fcmp olt", "icmp slt"), _binary("fcmp ole", "icmp sle")
    __gt__, __ge__ = _binary("fcmp ogt", "icmp sgt"), _binary("fcmp oge", "icmp sge")
    equals, differs = _binary("fcmp oeq", "icmp eq"), _binary("fcmp une", "icmp ne")

    @property
    def type(self) -> str:
        return self.code.type_name(self.kind, self.wide)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __neg__(self) -> Value:
        return self.code.emit(f"fneg {self}", self.kind, self.wide)

    def __invert__(self) -> Value:
        return self ^ 1

    def __abs__(self) -> Value:
        return self.intrinsic("fabs")

    def matched(self, *others: Operand) -> list[Value]:
        values = [self, *(v if isinstance(v, Value) else self.code.constant(v, self.kind) for v in others)]
        return [v.broadcast() for v in values] if any(v.wide for v in values) else values

    def broadcast(self) -> Value:
        if self.wide:
            return self
        wide, order = self.code.type_name(self.kind, True), self.code.type_name(WORD, True)
        first = self.code.emit(f"insertelement {wide} poison, {self}, i64 0", self.kind, True)
        return self.code.emit(f"shufflevector {first}, {wide} poison, {order} zeroinitializer", self.kind, True)

    def shifted(self, places: int, filler: float) -> Value:
        """Moved up the lanes, with `filler` coming in."""
        width, incoming = self.code.width, self.code.constant(filler, self.kind).broadcast()
        order = ", ".join(f"i32 {lane - places if lane >= places else width}" for lane in range(width))
        return self.code.emit(f"shufflevector {self}, {incoming}, <{width} x i32> <{order}>", self.kind, True)

    def lane(self, index: int) -> Value:
        return self.code.emit(f"extractelement {self}, i64 {index}", self.kind)

    def intrinsic(self, name: str, *others: Operand) -> Value:
        args = self.matched(*others)
        suffix = (f"v{self.code.width}" if args[0].wide else "") + _SUFFIXES.get(self.kind, self.kind)
        return self.code.call(f"llvm.{name}.{suffix}", *args, kind=self.kind, wide=args[0].wide)

    def multiply_add(self, factor: Operand, addend: Operand) -> Value:
        return self.intrinsic("fmuladd", factor, addend)

    def select(self, yes: Operand, no: Operand) -> Value:
        """`yes` where this condition holds, else `no`."""
        model = next((v for v in (yes, no) if isinstance(v, Value)), self.code.constant(0, FLOAT))
        _, a, b = (model.broadcast() if self.wide else model).matched(yes, no)
        return self.code.emit(f"select {self}, {a}, {b}", a.kind, a.wide)

    def convert(self, instruction: str, kind: str) -> Value:
        return self.code.emit(f"{instruction} {self} to {self.code.type_name(kind, self.wide)}", kind, self.wide)

    def bits(self) -> Value:
        """The same bits, read as an integer if they were a float and as a float if not."""
        return self.convert("bitcast", _SAME_BITS[self.kind])

    def count(self) -> Value:
        """1 where true, as an integer."""
        return self.convert("zext", INTEGER)

    def any(self) -> Value:
        return self.mask().differs(0) if self.wide else self

    def mask(self) -> Value:
        """One integer, with a bit for each lane's truth."""
        return self.code.emit(f"bitcast {self} to i{self.code.width}", f"i{self.code.width}")

    def how_many(self) -> Value:
        """The number of lanes that are true."""
        return self.mask().intrinsic("ctpop").count()

    def reduced(self, how: str) -> Value:
        """The lanes of integers as one value, by one of LLVM's reductions."""
        return self.code.call(f"llvm.vector.reduce.{how}.v{self.code.width}{self.kind}", self, kind=self.kind)

    def running(self, combine: Callable[[Value, Value], Value], neutral: float = -0.0) -> Value:
        """Each lane combined with all those before it, pairwise, and sometimes with `neutral`.

        With +0, LLVM would shift by AVX-512's `vexpand`, which some processors find slow.
        """
        found, places = self, 1
        while places < self.code.width:
            found, places = combine(found, found.shifted(places, neutral)), 2 * places
        return found

    def across(self, combine: Callable[[Value, Value], Value]) -> Value:
        """The lanes combined into one value. No zero reaches the last lane."""
        return self.running(combine).lane(self.code.width - 1)


@dataclass(frozen=True)
class Array:
    """Values in memory. Indexing reads one; `lanes` reads a vector of them."""

    pointer: Value
    kind: str = FLOAT

    def __add__(self, offset: Operand) -> Array:
        code = self.pointer.code
        index = offset if isinstance(offset, Value) else code.constant(offset, INTEGER)
        return Array(code.emit(f"getelementptr {self.kind}, {self.pointer}, {index}", POINTER), self.kind)

    def of(self, kind: str) -> Array:
        """The same memory, holding values of another kind."""
        return Array(self.pointer, kind)

    def _load(self, index: Operand, wide: bool) -> Value:
        source = (self + index).pointer
        return source.code.emit(f"load {source.code.type_name(self.kind, wide)}, {source}, align 4", self.kind, wide)

    def __getitem__(self, index: Operand) -> Value:
        return self._load(index, False)

    def lanes(self, index: Operand) -> Value:
        return self._load(index, True)

    def gather(self, indices: Sequence[Value]) -> Value:
        """A vector from single reads, which many processors do faster than their own gather instruction."""
        code = self.pointer.code
        found = Value(code, "poison", self.kind, True)
        for lane, index in enumerate(indices):
            found = code.emit(f"insertelement {found}, {self[index]}, i64 {lane}", self.kind, True)
        return found

    def gather_pairs(self, indices: Sequence[Value]) -> tuple[Value, Value]:
        """The values at these indices and the values that follow them, with one read for each pair."""
        code, length = self.pointer.code, 2

        def shuffled(a: Value, b: Value, lanes: range) -> Value:
            order = ", ".join(f"i32 {lane}" for lane in lanes)
            operands = ", ".join(f"<{length} x {self.kind}> {part.name}" for part in (a, b))
            return code.emit(f"shufflevector {operands}, <{len(lanes)} x i32> <{order}>", self.kind, True)

        with code.vectors_of(length):
            parts = [self.lanes(index) for index in indices]
        while len(parts) > 2:
            parts = [shuffled(a, b, range(2 * length)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            length *= 2
        low, high = parts
        return shuffled(low, high, range(0, 2 * length, 2)), shuffled(low, high, range(1, 2 * length, 2))

    def __setitem__(self, index: Operand, value: Value) -> None:
        # Unless it is volatile, LLVM may turn a choice and a store into a masked store, which can be very slow.
        value.code.write(f"store {'volatile' * value.wide} {value}, {(self + index).pointer}, align 2")

    def add_atomically(self, amount: int) -> Value:
        """To the first value; returns what it was. Other threads see all that this one wrote earlier."""
        return self.pointer.code.emit(f"atomicrmw add {self.pointer}, {self.kind} {amount} seq_cst", self.kind)

    def read_atomically(self) -> Value:
        return self.pointer.code.emit(f"load atomic {self.kind}, {self.pointer} seq_cst, align 8", self.kind)


class Variable:
    """A variable that loops may change."""

    def __init__(self, first: Value) -> None:
        self._like, self._slot = first, first.code.allocate(first.type)
        self.value = first

    @property
    def value(self) -> Value:
        return self._like.code.emit(f"load {self._like.type}, ptr {self._slot}", self._like.kind, self._like.wide)

    @value.setter
    def value(self, new: Value) -> None:
        new.code.write(f"store {new}, ptr {self._slot}")


class Code:
    """One module of functions that return nothing. `str` gives its LLVM text."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._declared: dict[str, str] = {}
        self._entry = self._names = 0
        self.functions: list[str] = []
        self.width = LANES

    def __str__(self) -> str:
        outside = [line for name, line in self._declared.items() if name not in self.functions]
        return "\n".join([*outside, *self._lines, _ATTRIBUTES])

    def _fresh(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def type_name(self, kind: str, wide: bool) -> str:
        return f"<{self.width} x {kind}>" if wide else kind

    @contextmanager
    def vectors_of(self, width: int) -> Iterator[None]:
        """Vectors made inside have this many lanes, and cannot be used outside."""
        before, self.width = self.width, width
        yield
        self.width = before

    def registers(self, count: int, kind: str = FLOAT) -> AbstractContextManager[None]:
        """Vectors that fill so many of this processor's registers, for loops whose results do not depend on the width.

        A long chain of dependent instructions needs several, so that some can go on while others wait.
        """
        return self.vectors_of(count * register_lanes() * (2 if kind in (SINGLE, WORD) else 1))

    def write(self, line: str) -> None:
        self._lines.append(line)

    def emit(self, instruction: str, kind: str, wide: bool = False) -> Value:
        value = Value(self, f"%{self._fresh()}", kind, wide)
        self.write(f"{value.name} = {instruction}")
        return value

    def allocate(self, what: str) -> str:
        name = f"%{self._fresh()}"
        self._lines.insert(self._entry, f"{name} = alloca {what}")
        return name

    def constant(self, number: float, kind: str = FLOAT) -> Value:
        if kind in _SUFFIXES:
            number = struct.unpack("f", struct.pack("f", number))[0] if kind == SINGLE else number
            return Value(self, f"0x{struct.pack('>d', number).hex()}", kind)
        return Value(self, str((int(number) + 2**63) % 2**64 - 2**63), kind)

    def table(self, numbers: list[float], kind: str = FLOAT) -> Array:
        name = f"@{self._fresh()}"
        content = ", ".join(str(self.constant(number, kind)) for number in numbers)
        self._declared[name] = f"{name} = private constant [{len(numbers)} x {kind}] [{content}]"
        return Array(Value(self, name, POINTER), kind)

    def call(self, function: str, *args: Value | Array, kind: str = "void", wide: bool = False) -> Value:
        values = [arg.pointer if isinstance(arg, Array) else arg for arg in args]
        result = self.type_name(kind, wide)
        self._declared[function] = f"declare {result} @{function}({', '.join(value.type for value in values)})"
        instruction = f"call {result} @{function}({', '.join(map(str, values))})"
        if kind != "void":
            return self.emit(instruction, kind, wide)
        self.write(instruction)
        return Value(self, "", kind)

    def call_at(self, address: Array, *args: Value | Array) -> None:
        values = [arg.pointer if isinstance(arg, Array) else arg for arg in args]
        self.write(f"call void {address.pointer.name}({', '.join(map(str, values))})")

    def leave(self, condition: Value) -> None:
        """Return from the function if the condition holds."""
        out, after = self._fresh(), self._fresh()
        self.write(f"br {condition}, label %{out}, label %{after}\n{out}:\nret void\n{after}:")

    @contextmanager
    def function(self, name: str, *kinds: str) -> Iterator[list[Value]]:
        args = [Value(self, f"%{self._fresh()}", kind) for kind in kinds]
        self.functions.append(name)
        self.write(f"define void @{name}({', '.join(map(str, args))}) noinline #0 {{")
        self._entry = len(self._lines)
        yield args
        self.write("ret void\n}")

    @contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        if rarely:
            condition = self.call("llvm.expect.i1", condition, self.constant(0, TRUTH), kind=TRUTH)
        inside, after = self._fresh(), self._fresh()
        self.write(f"br {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.write(f"br label %{after}\n{after}:")

    def cases(self, chosen: Value, options: Sequence[T]) -> Iterator[T]:
        """Yields each option, for the code that is to run when `chosen` is its position."""
        labels, after = [self._fresh() for _ in options], self._fresh()
        jumps = " ".join(f"{chosen.kind} {k}, label %{label}" for k, label in enumerate(labels))
        self.write(f"switch {chosen}, label %{labels[0]} [{jumps}]")
        for label, option in zip(labels, options, strict=True):
            self.write(f"{label}:")
            yield option
            self.write(f"br label %{after}")
        self.write(f"{after}:")

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """A loop that runs at least once. Its last act is to call what is yielded, with whether to go again."""
        inside, after = self._fresh(), self._fresh()
        self.write(f"br label %{inside}\n{inside}:")
        yield lambda again: self.write(f"br {again}, label %{inside}, label %{after}\n{after}:")

    @contextmanager
    def loop(self, stop: Value, step: int | None = None) -> Iterator[Value]:
        """Over 0, step, ... below `stop`, which must be positive. The default step is a vector."""
        counter = Variable(self.constant(0, INTEGER))
        with self.repeat() as again:
            yield (index := counter.value)
            counter.value = following = index + (step or self.width)
            again(following < stop)

    @contextmanager
    def span(self, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
        """Over start, start + step, ... below `stop`, if there are any."""
        with self.when(start < stop), self.loop(stop - start, step) as index:
            yield start + index
