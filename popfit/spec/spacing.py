"""The usual spacing of observation times, and whether they lie on a lattice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

SLACK = 1e-3  # of a step, for times that were rounded in a file


def rounding_unit(times: np.ndarray) -> float:
    """The last decimal place in which the times were written; 0 if they seem to be exact."""
    for decimals in range(9):
        scaled = times * 10.0**decimals
        whole = np.rint(scaled)
        if (np.abs(scaled - whole) <= 1e-7 + 1e-14 * np.abs(whole)).all():
            return 10.0**-decimals
    return 0.0


def rounding_error(times: np.ndarray) -> float:
    """How far rounding may have moved distinct times in order; 0 if their gaps are exact multiples of the shortest."""
    gaps, unit = np.diff(times), rounding_unit(times)
    if not gaps.size or unit >= 0.1:
        return 0.0
    uneven = np.abs(gaps - gaps.min() * np.rint(gaps / gaps.min())).max() > unit / 2
    return unit / 2 if uneven or gaps.size < 4 else 0.0


def tolerance(times: np.ndarray, step: float) -> float:
    """How far a time may be from a lattice point. Whole numbers are taken at their word."""
    unit = rounding_unit(times)
    return max(SLACK * step, 1.01 * unit if unit < min(0.13 * step, 0.1) else 0.0)


def pooled_gaps(all_times: Sequence[np.ndarray]) -> np.ndarray:
    """The gaps between each series' distinct times, in one array."""
    return np.concatenate([np.diff(np.unique(times)) for times in all_times])


def usual_spacing(all_times: Sequence[np.ndarray]) -> tuple[float | None, bool]:
    """The commonest gap among the series' distinct times, and whether every gap is a multiple of it."""
    gaps = np.sort(pooled_gaps(all_times))
    if not gaps.size:
        return None, True
    pooled = np.concatenate(all_times)
    alike = np.searchsorted(gaps, gaps + tolerance(pooled, float(np.median(gaps))), side="right")
    first = int(np.argmax(alike - np.arange(gaps.size)))
    spacing = float(gaps[first : alike[first]].mean())
    multiples = np.rint(gaps / spacing)
    refined = float(gaps.sum() / multiples.sum())
    if multiples.min() >= 1 and np.abs(gaps - multiples * refined).max() <= tolerance(pooled, refined):
        return refined, True
    return spacing, False


def divides(step: float, times: np.ndarray) -> np.ndarray:
    """For each gap between the times, whether it is a whole number of steps."""
    gaps = np.diff(times)
    steps = np.rint(gaps / step)
    near = np.abs(gaps - steps * step) <= tolerance(times[1:], step) + 1e-6 * gaps
    return np.asarray(near & ((steps >= 1) | (gaps == 0)))


def omitted_times(times: np.ndarray, spacing: float, most: int) -> np.ndarray:
    """The lattice points between the times; none if there would be more than `most`."""
    distinct = np.unique(times)
    counts = np.rint(np.diff(distinct) / spacing)
    if (counts - 1).sum() > most:
        return np.empty(0)
    pieces = [np.linspace(distinct[k], distinct[k + 1], int(counts[k]) + 1)[1:-1] for k in np.flatnonzero(counts > 1)]
    omitted, unit = np.concatenate([np.empty(0), *pieces]), rounding_unit(distinct)
    # Rounded as the file's times are, or the slack that those need would no longer be allowed.
    return np.round(omitted, round(-np.log10(unit))) if unit else omitted


def finer_lattice(all_times: Sequence[np.ndarray]) -> float | None:
    """The shortest gap, where all gaps are multiples of it and it cannot be a slip of the pen: it is 1, or common."""
    gaps = pooled_gaps(all_times)
    shortest = float(gaps.min())
    common = np.count_nonzero(gaps < 1.5 * shortest) >= max(3, gaps.size / 4)
    fits = all(divides(shortest, np.sort(times)).all() for times in all_times)
    return shortest if fits and (common or shortest == 1) else None


def spacing_share(all_times: Sequence[np.ndarray], spacing: float) -> tuple[int, int]:
    """How many gaps are one spacing long, and how many gaps there are."""
    gaps = pooled_gaps(all_times)
    return int(np.count_nonzero(np.rint(gaps / spacing) == 1)), gaps.size
