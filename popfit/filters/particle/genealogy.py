"""The ancestral lines of a filter's particles, in bounded memory.

A particle's line, traced back from the last row, is a draw of the whole path given all the data (Kitagawa 1996).
Most lines die out within a few rows, so dropping the particles that have no living descendant leaves about
rows + N log N of them in place of rows * N (Jacob, Murray and Rubenthaler 2015). In a block filter each block has its
own lines.
"""

from __future__ import annotations

import numpy as np

from popfit.filters.particle.panel import Panel
from popfit.filters.particle.system import ParticleSystem

MOST_VALUES = 25_000_000


class _Lines:
    """One block's particles through the rows, and how they descend from one another."""

    def __init__(self) -> None:
        self.states: list[np.ndarray] = []  # for each row, (the block's tracked quantities, particles kept)
        self.parents: list[np.ndarray] = []  # for each row, positions among those kept of the row before
        self.held = 0  # particles, over all rows
        self._pruned = 0  # how many of the oldest rows have been pruned before

    def append(self, states: np.ndarray, parents: np.ndarray) -> None:
        self.states.append(states)
        self.parents.append(parents)
        self.held += len(parents)

    def keep_latest(self, chosen: np.ndarray) -> None:
        self.states[-1], self.parents[-1] = self.states[-1][:, chosen], self.parents[-1][chosen]

    def forget(self, rows: int) -> None:
        self.held -= sum(map(len, self.parents[:rows]))
        del self.states[:rows], self.parents[:rows]
        self._pruned = max(self._pruned - rows, 0)

    def prune(self) -> None:
        for k in range(len(self.states) - 2, -1, -1):
            has_child = np.zeros(len(self.parents[k]), dtype=bool)
            has_child[self.parents[k + 1]] = True
            kept = np.flatnonzero(has_child)
            if len(kept) == len(has_child) and k < self._pruned:
                break  # nothing older has changed since it was last pruned
            self.held -= len(has_child) - len(kept)
            self.states[k], self.parents[k] = self.states[k].take(kept, axis=1), self.parents[k][kept]
            new_position = np.cumsum(has_child) - 1
            self.parents[k + 1] = new_position[self.parents[k + 1]]
        self._pruned = len(self.states) - 1


class Genealogy:
    """Runs a started filter row by row, and keeps its lines from the row `first` on, on the engine's scale.

    `blocks` has the places of each block's tracked quantities. Particles are given by their positions, either as
    (blocks, particles) or as one list for all the blocks.
    """

    def __init__(self, system: ParticleSystem | Panel, rng: np.random.Generator, first: int = 0) -> None:
        self.system, self.rng, self.first = system, rng, first
        self._width, count = len(system.model.tracked), len(system.program.partition)
        block_of = np.array(system.program.block_of[: self._width])
        self.blocks = [np.flatnonzero(block_of == block) for block in range(count)]
        self._lines = [_Lines() for _ in self.blocks]
        self._most = max(MOST_VALUES // (self._width + count), 4 * (system.size + len(system.timeline.rows)))

    def __len__(self) -> int:
        return len(self._lines[0].states)

    @property
    def _held(self) -> float:
        """The particles kept of a block, over all rows."""
        return sum(lines.held for lines in self._lines) / len(self._lines)

    def advance(self) -> None:
        """Filters the next row. It is an error if none can explain the row."""
        kernel, row = self.system.kernel, self.first + len(self)
        if self._held > self._most:
            self._make_room()
        kernel.filter(row, row + 1)
        if kernel.loglik[row] == -np.inf and (error := self.system.failure(row)):
            raise error
        x = kernel.x
        for block, (lines, columns) in enumerate(zip(self._lines, self.blocks, strict=True)):
            lines.append(x[columns], kernel.ancestors(block))

    def draw(self, size: int) -> np.ndarray:
        """The positions of `size` of the latest particles, drawn by their weights."""
        return self.system.drawn(self.rng, size)

    def thinned(self, size: int) -> np.ndarray:
        """The positions of `size` of the latest particles, evenly spaced, whatever their weights."""
        particles = self.system.size
        return (np.arange(size) * particles + int(self.rng.random() * particles)) // size

    def trace(self, particles: np.ndarray, last: int | None = None) -> np.ndarray:
        """The lines of these latest particles, over the `last` rows or all held: (rows, tracked, particles)."""
        particles = np.broadcast_to(particles, (len(self.blocks), particles.shape[-1]))
        traced = np.empty((last or len(self), self._width, particles.shape[1]))
        for lines, columns, own in zip(self._lines, self.blocks, particles, strict=True):
            for k in range(-1, -len(traced) - 1, -1):
                traced[k, columns] = lines.states[k].take(own, axis=1)
                own = lines.parents[k].take(own)
        return traced

    def forget(self, rows: int) -> None:
        """Drops the oldest rows."""
        for lines in self._lines:
            lines.forget(rows)
        self.first += rows

    def _make_room(self) -> None:
        """Prunes. Where the data say so little that few lines die out, it also resamples to fewer distinct ones."""
        for lines in self._lines:
            lines.prune()
        size = distinct = self.system.size
        while self._held > 0.7 * self._most and distinct > 1:
            distinct //= 2
            chosen = np.array([np.sort(np.resize(self.rng.permutation(own), size)) for own in self.draw(distinct)])
            self.system.kernel.x = self.system.gathered(chosen)
            for lines, own in zip(self._lines, chosen, strict=True):
                lines.keep_latest(own)
                lines.prune()
