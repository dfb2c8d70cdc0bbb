"""The Kalman likelihood of any number of series at any number of parameter vectors, in passes small enough to hold."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from popfit.engines.interface import EngineName
from popfit.filters.kalman.alignment import AlignedSeries
from popfit.filters.kalman.matrices import SymbolicSystem
from popfit.filters.kalman.passes import LikelihoodPass, ScorePass, SteadyScorePass

BATCH_VALUES = 2_000_000  # that one pass may hold; more series or a larger batch are filtered in parts
SPARE_VALUES = 50_000  # that may be filtered for nothing, so that batches of many sizes share a few passes
KEPT_PASSES = 12

Pass = TypeVar("Pass", bound=LikelihoodPass)


class KalmanLikelihood:
    """A model's matrices with their data, in `groups` of series. The latest passes are kept for the next call.

    With `sampling`, thousands of gradients are expected.
    """

    def __init__(
        self, engine: EngineName, symbolic: SymbolicSystem, groups: Sequence[AlignedSeries], sampling: bool = False
    ) -> None:
        self.symbolic, self.groups = symbolic, groups
        self._pass: Any = functools.lru_cache(KEPT_PASSES)(
            lambda kind, aligned, members: kind(engine, symbolic, aligned, members)
        )
        self._varies = any(set(matrix.timed) - {"dt"} for matrix in self.symbolic.matrices)
        self._score_passes = [
            SteadyScorePass if sampling and _is_steady(symbolic, aligned) else ScorePass for aligned in groups
        ]

    def passes(self, kind: type[Pass], aligned: AlignedSeries, members: int) -> Iterator[tuple[slice, Pass]]:
        """Each part of a batch of so many members, with a pass that can take it."""
        values_a_row, rows = self.symbolic.values_a_row * len(aligned.series), max(len(aligned.y), aligned.steps)
        rows_held = rows if self._varies or kind is not LikelihoodPass else 2
        most = max(BATCH_VALUES // (values_a_row * rows_held), 1)
        for first in range(0, members, most):
            size = min(most, members - first)
            rounded = max(2 ** (size - 1).bit_length(), 8)
            if kind.takes_fewer and (rounded - size) * values_a_row * rows < SPARE_VALUES:
                size = rounded
            yield slice(first, first + most), self._pass(kind, aligned, size)

    def loglik(self, values: np.ndarray) -> np.ndarray:
        """The log density of the numbers in the file, from (batch, parameters) to (batch,)."""
        logliks = np.zeros(len(values))
        for aligned in self.groups:
            for part, one_pass in self.passes(LikelihoodPass, aligned, len(values)):
                logliks[part] += one_pass.run(values[part])
        return logliks

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`loglik`, and its derivatives by the values."""
        logliks, slopes = np.zeros(len(values)), np.zeros(values.shape)
        for aligned, kind in zip(self.groups, self._score_passes, strict=True):
            for part, one_pass in self.passes(kind, aligned, len(values)):
                own_logliks, own_slopes = one_pass.gradients(values[part])
                logliks[part] += own_logliks
                slopes[part] += own_slopes
        return logliks, slopes


def _is_steady(symbolic: SymbolicSystem, aligned: AlignedSeries) -> bool:
    """Whether every matrix is the same at all times."""
    return all(len(aligned.column(name, matrix.clock)) == 1 for matrix in symbolic.matrices for name in matrix.timed)
