"""Evaluate expressions with NumPy. Arrays broadcast, so the caller decides what each axis means."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from popfit.model.expr import Expr, walk
from popfit.model.operations import OPERATIONS

Sampler = Callable[..., np.ndarray]  # (kind, *arguments) -> draws


class Evaluator:
    """A list of expressions, flattened once and evaluated many times. Invalid arithmetic gives NaN, silently."""

    def __init__(self, roots: Iterable[Expr], operations: Mapping[str, Callable[..., Any]] = OPERATIONS) -> None:
        self.roots = list(roots)
        nodes = list(walk(self.roots))
        slot = {e: position for position, e in enumerate(nodes)}
        last_use = {slot[arg]: slot[e] for e in nodes for arg in e.args}
        self._results = [slot[root] for root in self.roots]
        self._constants: list[Any] = [np.float64(e.value) if e.op == "number" else e.value for e in nodes]
        self._names = [(slot[e], e.value) for e in nodes if e.op == "name"]
        self._steps = []
        kept = set(self._results)
        for e in nodes:
            if e.args or e.op == "random":
                args = [slot[arg] for arg in e.args]
                spent = [arg for arg in args if last_use[arg] == slot[e] and arg not in kept]
                self._steps.append((slot[e], None if e.op == "random" else operations[e.op], _picker(args), spent))

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.roots,)

    def __call__(self, values: Mapping[str, Any], sampler: Sampler | None = None) -> list[Any]:
        slots = self._constants.copy()
        for position, name in self._names:
            value = values[name]
            slots[position] = np.float64(value) if type(value) in (float, int) else value
        with np.errstate(all="ignore"):
            for position, function, arguments, spent in self._steps:
                if function is not None:
                    slots[position] = function(*arguments(slots))
                elif sampler is not None:
                    slots[position] = sampler(slots[position][0], *arguments(slots))
                else:
                    raise TypeError("a random expression needs a sampler")
                for arg in spent:
                    slots[arg] = None
        return [slots[position] for position in self._results]


def _picker(positions: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """What takes these items from a list, in less time than a comprehension."""
    if len(positions) > 1:
        return itemgetter(*positions)
    return itemgetter(slice(positions[0], positions[0] + 1) if positions else slice(0))


def evaluate(root: Expr, values: Mapping[str, Any]) -> Any:
    return Evaluator([root])(values)[0]
