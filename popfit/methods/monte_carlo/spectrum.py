"""A series' power spectrum in a few bands, for spectrum matching (Reuman and others 2006).

With x the series less its mean, 0 in its gaps, and m of its n rows observed, the periodogram is

    I(k) = |sum_t x_t exp(-2 pi i k t / n)|^2 / m,    at the periods n / k,  k = 1, ..., n / 2.

A band's value is the log of the mean of its I(k). Bands do not overlap, so their values are nearly independent.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

BANDS = 8
FEWEST_ORDINATES = 2  # in a band that popfit chooses: the log of one alone is too skewed
FLOOR = 1e-6  # of the data's variance, added to all power so that a constant simulation has a value


def _geometric_edges(ordinates: int, bands: int) -> list[int]:
    """The first k of each band, and one past the last. The bands share the log frequencies that are left equally."""
    edges, end = [1], ordinates + 1
    for left in range(bands, 1, -1):
        edge = max(round(edges[-1] * (end / edges[-1]) ** (1 / left)), edges[-1] + FEWEST_ORDINATES)
        if edge + FEWEST_ORDINATES <= end:
            edges.append(edge)
    return [*edges, end]


class Spectrum:
    """The spectrum of series with the same gaps as `data`, in at most so many `bands` or between these `periods`.

    A band has the periods from its shorter edge up to, and not including, its longer. The attribute `periods` has the
    shortest and longest of each, in rows.
    """

    def __init__(self, data: np.ndarray, bands: int = BANDS, periods: Sequence[float] = ()) -> None:
        self._seen, rows = ~np.isnan(data), len(data)
        k = np.arange(1, rows // 2 + 1)
        if periods:
            edges = np.unique(periods)
            self.periods = np.column_stack([edges[:-1], edges[1:]])
            members = (self.periods[:, :1] <= rows / k) & (rows / k < self.periods[:, 1:])
        else:
            edges = np.array(_geometric_edges(len(k), bands))[::-1]
            self.periods = rows / np.column_stack([np.maximum(edges[:-1] - 1, 1), edges[1:]])
            members = (edges[1:, None] <= k) & (k < edges[:-1, None])
        self._members = members.astype(float)
        with np.errstate(invalid="ignore"):
            self._floor = FLOOR * data[self._seen].var() if self._seen.any() else np.nan

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """From (rows, series) to (bands, series). A band that holds no period of the periodogram is NaN."""
        with np.errstate(all="ignore"):
            x, seen = np.where(self._seen[:, None], x, 0.0), self._seen.sum()
            transformed = np.fft.rfft((x - x.sum(axis=0) / seen) * self._seen[:, None], axis=0)[1:]
            periodogram = (np.square(transformed.real) + np.square(transformed.imag)) / seen
            return np.asarray(np.log(self._members @ periodogram / self._members.sum(axis=1)[:, None] + self._floor))
