"""Recursions over small matrices, written once and run on either engine for many lanes at a time.

A lane is one series at one parameter vector. A recursion is a function `(on: MatrixAlgebra, *arguments)`, written as
if for a single lane. Its matrices have `@`, `.mT`, `+ - * /`, `<` and `>`. They broadcast as NumPy's do, so a number is
a 1 x 1 matrix and a column times a row is their outer product.

NumPy calls the function with stacked arrays. The compiled engine calls it just once, with stand-ins that write machine
code for each operation. So a recursion keeps to three rules:

- Whatever depends on the data or the parameters is decided through `on`, never by Python's `if` or `while`.
- A value leaves a loop only by being written in place, with `x[...] =`, `+=` or `-=`.
- Treat a sum or an outer product of matrices as a view: use it before its operands change.

A recursion that must evaluate the model's own equations at each time is written as a scan instead (scan.py).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

Matrix: TypeAlias = Any
Index: TypeAlias = Any  # a whole number, which compiled code may know only when it runs


@dataclass(eq=False)
class Stack:
    """A matrix for each lane and each time, which a recursion reads or writes as `stack[time]` or `stack[time, k]`.

    `values` is (times, members, series, rows, columns), with the axis of k, if any, after that of time. A stack of one
    time serves for every time. `pattern` marks the only entries that are not zero, or that need be written.
    """

    values: np.ndarray
    pattern: np.ndarray | None = None


class MatrixAlgebra(Protocol):
    """What a recursion may use besides arithmetic. A condition is a 1 x 1 matrix, which holds where it is not 0."""

    def zeros(self, rows: int, columns: int) -> Matrix: ...

    def copy(self, matrix: Matrix) -> Matrix: ...

    def where(self, condition: Matrix, yes: Matrix, no: Matrix) -> Matrix: ...

    def log(self, matrix: Matrix) -> Matrix: ...

    def sum_of_squares(self, matrix: Matrix) -> Matrix: ...

    def forwards(self, start: Index, stop: Index) -> Iterable[Index]: ...

    def backwards(self, start: Index, stop: Index) -> Iterable[Index]:
        """From stop - 1 down to start."""

    def whether_any(self, condition: Matrix) -> Iterable[bool]:
        """A loop of one pass, with whether the condition holds in any of the lanes that run together."""

    def while_any(self, condition: Matrix, most: int) -> Iterable[None]:
        """Up to `most` passes, for as long as the condition, which they change in place, holds in any lane."""


class Lanes(Protocol):
    """The arrays and the calls for `members` parameter vectors by `series` series. A `shape` leaves those axes out."""

    def zeros(self, shape: tuple[int, ...], pattern: np.ndarray | None = None) -> Stack: ...

    def scratch(self, shape: tuple[int, ...]) -> Stack:
        """A stack for the recursion's own use, whose values mean nothing outside it."""

    def shared(self, values: np.ndarray) -> Stack:
        """A stack of numbers that all members share, from an array shaped (times, [k,] series)."""

    def bind(self, recursion: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """What runs the recursion on whatever the stacks then hold.

        An argument is a Stack, an int64 vector or number, a named tuple of arguments, or a Python constant.
        """


def with_arrays_replaced(argument: Any, replace: Callable[[Any], Any]) -> Any:
    """An argument of a recursion, with `replace` applied to each stack, vector and NumPy number in it."""
    if isinstance(argument, tuple):
        return type(argument)(*[with_arrays_replaced(part, replace) for part in argument])
    return replace(argument) if isinstance(argument, Stack | np.ndarray | np.integer) else argument
