"""Matrix recursions in NumPy, where one operation on stacked matrices serves every lane. See engines/lanes.py."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from popfit.engines.lanes import Stack, with_arrays_replaced


class VectorizedLanes:
    """See `Lanes`."""

    def __init__(self, members: int, series: int) -> None:
        self._lanes = (members, series)

    def zeros(self, shape: tuple[int, ...], pattern: np.ndarray | None = None) -> Stack:
        return Stack(np.zeros((*shape[:-2], *self._lanes, *shape[-2:])), pattern)

    def scratch(self, shape: tuple[int, ...]) -> Stack:
        return self.zeros(shape)

    def shared(self, values: np.ndarray) -> Stack:
        return Stack(values[..., None, :, None, None])

    def bind(self, recursion: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        unwrapped = [with_arrays_replaced(argument, _unwrapped) for argument in arguments]
        return functools.partial(np.errstate(all="ignore")(recursion), _StackedAlgebra(self._lanes), *unwrapped)


def _unwrapped(argument: Any) -> Any:
    if not isinstance(argument, Stack):
        return argument.tolist()
    return _AtEveryTime(argument.values[0]) if len(argument.values) == 1 else argument.values


class _AtEveryTime:
    """A stack of one time, which ignores the first part of an index."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def __getitem__(self, index: Any) -> Any:
        return self._values[index[1]] if type(index) is tuple else self._values

    def __setitem__(self, index: Any, matrix: np.ndarray) -> None:
        self[index][...] = matrix


class _StackedAlgebra:
    """See `MatrixAlgebra`."""

    def __init__(self, lanes: tuple[int, int]) -> None:
        self._lanes = lanes
        self.copy, self.where, self.log, self.forwards = np.array, np.where, np.log, range

    def zeros(self, rows: int, columns: int) -> np.ndarray:
        return np.zeros((*self._lanes, rows, columns))

    def sum_of_squares(self, matrix: np.ndarray) -> Any:
        return np.square(matrix).sum(axis=(-2, -1), keepdims=True)

    def backwards(self, start: int, stop: int) -> Iterable[int]:
        return range(stop - 1, start - 1, -1)

    def whether_any(self, condition: np.ndarray) -> Iterable[bool]:
        return [bool(np.count_nonzero(condition))]

    def while_any(self, condition: np.ndarray, most: int) -> Iterator[None]:
        for _ in range(most):
            if not np.count_nonzero(condition):
                return
            yield
