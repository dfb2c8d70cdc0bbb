"""The independent blocks of a linear model.

States that no matrix links, such as the populations of separate sites, form independent blocks. The likelihood is
then the product of the blocks' own, at a cost that is linear in their number and not cubic.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from popfit.filters.kalman.linear_model import LinearModel
from popfit.model.expr import ZERO


class Subsystem(NamedTuple):
    """Positions among the model's states and observables."""

    states: np.ndarray
    observables: np.ndarray


@functools.lru_cache(maxsize=8)
def independent_blocks(form: LinearModel) -> list[Subsystem]:
    T, Q, P, Z = map(
        nonzero, (form.transition.matrix, form.transition.variance, form.initial.variance, form.observation.matrix)
    )
    linked = T | T.T | Q | P | (Z.T @ Z)
    label = np.arange(len(T))
    while (label != (lowest := np.where(linked, label, label[:, None]).min(axis=1).clip(max=label))).any():
        label = lowest
    label_of_observable = label[Z.argmax(axis=1)]  # one that sees no state joins the first block
    return [Subsystem(np.flatnonzero(label == k), np.flatnonzero(label_of_observable == k)) for k in np.unique(label)]


def kalman_work(form: LinearModel) -> float:
    """The cost of one row with its gradient, without compiling, in the units of `choose_engine`."""
    sizes = [(len(block.states), len(block.observables)) for block in independent_blocks(form)]
    return sum((1 + m) * (500 + n**2) for n, m in sizes)


def nonzero(table: Any) -> np.ndarray:
    """Which of a table's expressions are not 0."""
    return np.asarray(np.frompyfunc(lambda e: e is not ZERO, 1, 1)(np.array(table, dtype=object)), dtype=bool)
