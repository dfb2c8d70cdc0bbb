"""What an engine provides. Filters and methods use nothing else of one."""

from __future__ import annotations

from typing import Literal, Protocol

import numpy as np

EngineName = Literal["numpy", "compiled"]


class ParticleKernel(Protocol):
    """Particles that follow one Program along one Timeline.

    `x` is (columns, particles). The random numbers depend on `seed`, and never on `threads`. For each row that
    has been filtered, `loglik` is the log of the mean weight, `ess` the effective sample size and `faults` the
    number of particles whose weight was NaN, which count as dead. Where the program has several blocks, these are
    the sum, the least and the greatest over the blocks, and `block_loglik` and `block_ess` are (rows, blocks).

    Along a panel, `filter` draws the initial state itself at each series' first row, so it may begin at any of those.
    Series s has the inputs `inputs[s]` and the seed `seed ^ keys[s]`, and gets the numbers that it would get alone.
    `copies` is (series, the program's `per_series` columns, particles). A series' copy is put into those columns at
    its first row, and is taken back from them, once resampled, at the first row of the next series.
    """

    particles: int
    seed: int
    loglik: np.ndarray
    ess: np.ndarray
    faults: np.ndarray
    block_loglik: np.ndarray
    block_ess: np.ndarray

    @property
    def x(self) -> np.ndarray: ...

    @x.setter
    def x(self, values: np.ndarray) -> None:
        """The new particles have equal weights."""

    @property
    def copies(self) -> np.ndarray: ...

    @copies.setter
    def copies(self, values: np.ndarray) -> None: ...

    def initialise(self, inputs: np.ndarray, seed: int) -> None:
        """Draw the initial state. Columns that the program's `initial` does not assign keep their values."""

    def filter(self, first: int, last: int, strict: bool = False, threads: int = 1) -> int:
        """For each row of first:last, resample by the previous weights, advance and weigh.

        Returns the next row. It stops early after a row where all died or, if `strict`, any went wrong. Going on
        from a row where all died keeps every particle, in the blocks where they did.
        """

    def weights(self, block: int = 0) -> np.ndarray:
        """A block's weights at the last row filtered; they sum to 1."""

    def ancestors(self, block: int = 0) -> np.ndarray:
        """Which particle of the row before each one's block came from."""

    def resample(self) -> None:
        """Do the resampling with which the next row would begin. The weights are then equal."""

    def simulate(self, first: int, last: int) -> np.ndarray:
        """Advance with no weighing, and return the program's `report`, shaped (rows, outputs, particles)."""


class Solver(Protocol):
    def __call__(self, initial: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """From (batch, tracked) and (batch, parameters) to (batch, rows, tracked); NaN from where a solution failed."""
