"""Which ascent suits a problem: the one that tries each axis alone, or the one that tries many blocks' at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from popfit.methods.exact.objective import bounded_coordinates
from popfit.methods.search.ascent import Ascent
from popfit.methods.search.block_ascent import BlockAscent
from popfit.methods.search.block_design import Usage
from popfit.methods.search.filters import Filters
from popfit.methods.search.peak import Peak, examine


def new_ascent(filters: Filters, point: np.ndarray, particles: int, name: str) -> Ascent:
    """A search in all the coordinates."""
    everything = np.ones(len(point), dtype=bool)
    return ascent_within(filters, lambda points: points, everything, ~everything, point, particles, name, None)


def ascent_within(
    filters: Filters,
    lift: Callable[[np.ndarray], np.ndarray],
    free: np.ndarray,
    tied: np.ndarray,
    point: np.ndarray,
    particles: int,
    name: str,
    axes: np.ndarray | None,
) -> Ascent:
    """A search in the `free` coordinates, which `lift` takes to all. To move one that is `tied` moves the others."""

    def cells(points: np.ndarray, particles: int, label: str) -> np.ndarray:
        return filters.cells(lift(points), particles, label)

    bounded = bounded_coordinates(filters.problem.space)[free]
    if filters.usage is None:
        return Ascent(
            lambda *request: cells(*request).sum(axis=2), point, bounded, particles, name, axes, filters.learn
        )
    users = filters.usage.users
    users = np.where(tied[:, None], users[tied].any(axis=0), users)
    return BlockAscent(cells, Usage(users[free]), point, bounded, particles, name, axes)


def peak_of(ascent: Ascent, checks: int) -> Peak:
    return ascent.peak() if isinstance(ascent, BlockAscent) else examine(ascent, checks)
