"""Where a filter's lines may be cut, because later rows can say nothing more of the earlier ones.

By the Markov property, p(x_s | all rows) = E[p(x_s | x_t, earlier rows) | all rows] for s < t. Once x_s and x_t are
independent given the rows before t, the lines as they stand at t are final for every row up to s.

The series is divided into stretches, each just so long that the states at its two ends are nearly uncorrelated. A
row is final once two whole stretches lie after it, across which the correlation is about the square of that.
"""

from __future__ import annotations

import math

import numpy as np

from popfit.filters.particle.genealogy import Genealogy

FORGOTTEN = 0.2  # the largest correlation across one stretch
TEST_LINES = 1000
TEST_VALUES = 10_000_000  # a stretch whose test would take more is never ended


class Forgetting:
    """Follows one filter through a series of so many `rows`, and says when the oldest are final."""

    def __init__(self, genealogy: Genealogy, rows: int) -> None:
        self.genealogy, self._last = genealogy, genealogy.first + rows
        # Stretches grow with the particles, so that the error of cutting the lines also falls with effort.
        self._shortest = math.ceil(math.log2(max(genealogy.system.size, 256)) / 2)
        self._ends = [genealogy.first]  # the rows at which stretches meet
        self._length = self._shortest  # at which the open stretch is tested next

    def final_rows(self, row: int) -> int:
        """How many of the genealogy's oldest rows have become final with this one."""
        length, system = row - self._ends[-1], self.genealogy.system
        near_the_end = row + 2 * length >= self._last  # so that a cut would save next to nothing
        if length < self._length or near_the_end or length * len(system.model.tracked) * TEST_LINES > TEST_VALUES:
            return 0
        lines = self.genealogy.trace(self.genealogy.thinned(TEST_LINES), last=length + 1)
        if not all(_has_forgotten(lines[:, block]) for block in self.genealogy.blocks):
            self._length = math.ceil(1.25 * length)
            return 0
        self._ends.append(row)
        self._length = max(self._shortest, length * 3 // 4)
        return self._ends[-3] + 1 - self.genealogy.first if len(self._ends) > 2 else 0


def _has_forgotten(lines: np.ndarray) -> bool:
    """Whether the end of these (rows, tracked, lines) paths is independent of their start.

    No random state may only rise or only fall, since Monte Carlo error could make it turn back at a cut.
    """
    start, end = _standardised(lines[0]), _standardised(lines[-1])
    correlations = start @ end.T / lines.shape[2]
    if not (np.abs(correlations) < FORGOTTEN).all():
        return False
    rises, falls = (lines[1:] > lines[:-1]).any(axis=(0, 2)), (lines[1:] < lines[:-1]).any(axis=(0, 2))
    return not ((rises != falls) & end.any(axis=1)).any()


def _standardised(states: np.ndarray) -> np.ndarray:
    """Each row with mean 0 and sd 1, or all 0 if it is constant."""
    with np.errstate(all="ignore"):
        shifted = np.where(states == states[:, :1], 0.0, states - states[:, :1])  # so that a constant is exactly 0
        centred = shifted - shifted.mean(axis=1, keepdims=True)
        sd = centred.std(axis=1, keepdims=True)
        return np.asarray(centred / np.where(sd == 0, 1.0, sd))
