"""The equal mixture of distributions that are known only by their summaries: one for each parameter draw.

The mean is the mean of the means, and the variance is the mean of the variances plus the variance of the means.
For quantiles, each component is taken as a shifted lognormal through its own 2.5% and 97.5% points,

    Q(z) = lower + (upper - lower) (exp(k z) - exp(-k Z)) / (exp(k Z) - exp(-k Z)),  Z = 1.96,

with the skew k chosen to give its mean or median. That is exact for normal and lognormal components, which are all
that the Kalman filter gives. The mixture's quantile is then the root of mean Phi(Q^-1(x)) = p.
Arrays are (components, rows). A component that is NaN in a row is left out of that row.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from popfit.filters.decoding import Z_95

_SKEWS = np.linspace(-1.9, 1.9, 380)  # over which the mean's place between the limits falls steadily; 0 is not one
_TAILS = np.exp(-_SKEWS * Z_95)
_RANGES = 2 * np.sinh(_SKEWS * Z_95)
_PLACES = {"mean": (np.exp(_SKEWS**2 / 2) - _TAILS) / _RANGES, "median": (1 - _TAILS) / _RANGES}
MOST_STEPS = 60
PROBIT_ERROR, BRACKET = 1e-7, 1e-10  # a root is found within either: of the normal score, or of the first bracket


def _average(values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return np.asarray(np.where(known, values, 0.0).sum(axis=0) / known.sum(axis=0))


def mixed_moments(means: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        mean = _average(means)
        return mean, np.sqrt(_average(np.square(sds) + np.square(means - mean)))


def mixed_quantile(share: float, lower: np.ndarray, centre: np.ndarray, upper: np.ndarray, kind: str) -> np.ndarray:
    """The mixture's quantile in each row. `kind` says whether `centre` is the components' mean or median."""
    from scipy.special import ndtr, ndtri

    with np.errstate(all="ignore"):
        known, width = np.isfinite(lower) & np.isfinite(upper), upper - lower
        skew = np.interp(-np.nan_to_num((centre - lower) / width, nan=0.5), -_PLACES[kind], _SKEWS)
        skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
        tail, span = np.exp(-skew * Z_95), 2 * np.sinh(skew * Z_95)

        def probability(x: np.ndarray) -> np.ndarray:
            z = np.log(np.maximum(tail + span * (x - lower) / width, 0.0)) / skew
            return _average(np.where(known, np.where(width > 0, ndtr(z), x >= lower), np.nan))

        low, high = np.where(known, lower, np.inf).min(axis=0), np.where(known, upper, -np.inf).max(axis=0)
        # The scale of asinh resolves a limit near 0 as well when another is astronomically large.
        unit = np.where(known & (lower != 0), np.abs(lower), np.inf).min(axis=0)
        unit = np.where(np.isfinite(unit), unit, 1.0)
        ends = np.arcsinh(low / unit), np.arcsinh(high / unit)
        root = _root(lambda u: ndtri(probability(unit * np.sinh(u))) - ndtri(share), *ends)
        found = np.clip(unit * np.sinh(root), low, high)
        counts = (~known | ((lower == np.rint(lower)) & (upper == np.rint(upper)))).all(axis=0)
    return np.where(known.any(axis=0), np.where(counts, np.rint(found), found), np.nan)


def _root(rising: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where a function first reaches 0 in each bracket, or else the nearer end.

    A step goes to where the line through the last two points is 0, which soon finds the root of a normal score. If that
    is outside the bracket, or the last step did not halve the error, it goes to the bracket's middle.
    """
    narrow = BRACKET * (high - low)
    before, error_before, latest, error = high, rising(high), low, rising(low)
    low, high = np.where(error_before < 0, high, low), np.where(error >= 0, low, high)
    halved = np.ones(len(low), dtype=bool)
    for _ in range(MOST_STEPS):
        going = (np.abs(error) > PROBIT_ERROR) & (high - low > narrow)
        if not going.any():
            break
        secant = latest - error * (latest - before) / (error - error_before)
        following = np.where(halved & (low < secant) & (secant < high), secant, (low + high) / 2)
        before, error_before, latest = latest, error, np.where(going, following, latest)
        error = rising(latest)
        low, high = np.where(going & (error < 0), latest, low), np.where(going & (error >= 0), latest, high)
        halved = np.abs(error) < np.abs(error_before) / 2
    return np.where(np.abs(error) <= PROBIT_ERROR, latest, high)
