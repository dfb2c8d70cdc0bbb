"""Where each observation, taken alone, puts a state, and how sharply. Grids and flat starts are placed by this.

It is Laplace's approximation of g(x) = log p(y | x): the mode of g, and sd = (-g'')^(-1/2) there. The mode is found
by a scan, and then by Newton's method, x <- x + g' sd^2, with both derivatives from central differences.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]  # from (1 or rows, points) to (rows, points)

_LOG_SCALE = np.linspace(-60, 60, 161)
_ANY_SCALE = 1e-3 * np.sinh(np.linspace(-36, 36, 481))
_CLOSER = np.linspace(-1, 1, 401)
_AROUND = np.array([-1.0, 0.0, 1.0])


@dataclass(frozen=True)
class Modes:
    """One entry a row. `mode` is NaN where there is none, as for a zero count on the log scale; `sd` also at a cusp."""

    mode: np.ndarray
    sd: np.ndarray


def scan_points(logged: bool) -> np.ndarray:
    """Values of a state, or of its logarithm, that cover every scale."""
    return _LOG_SCALE if logged else _ANY_SCALE


def find_modes(log_density: LogDensity, logged: bool) -> Modes:
    """The modes, by a scan of every scale and then Newton's method."""
    points = scan_points(logged)
    scan = np.nan_to_num(log_density(points[None]), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    best = scan.argmax(axis=1)
    highest = scan[np.arange(len(best)), best]
    interior = (highest > scan[:, 0] + 1e-6) & (highest > scan[:, -1] + 1e-6)
    rough = Modes(np.where(interior, points[best], np.nan), np.gradient(points)[best] / 10)
    found = follow_modes(log_density, rough, logged)
    missed = interior & np.isnan(found.sd)
    if not missed.any():
        return found

    # A narrow peak with heavy tails, such as Student's t has, is concave only between two points of the scan.
    near = rough.mode[:, None] + 10 * rough.sd[:, None] * _CLOSER
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(log_density(near), nan=-np.inf)
    closer = Modes(near[np.arange(len(near)), heights.argmax(axis=1)], rough.sd / 10)
    again = follow_modes(log_density, closer, logged)
    smooth = missed & np.isclose(follow_modes(log_density, again, logged).sd, again.sd, rtol=0.05)  # unlike a cusp
    return Modes(np.where(smooth, again.mode, found.mode), np.where(smooth, again.sd, found.sd))


def follow_modes(log_density: LogDensity, known: Modes, logged: bool) -> Modes:
    """The modes at other parameter values, by Newton's method from those already known."""
    mode, h = known.mode, 0.1 * known.sd
    with np.errstate(all="ignore"):
        for _ in range(25):
            left, middle, right = log_density(mode[:, None] + h[:, None] * _AROUND).T
            sd = h / np.sqrt(2 * middle - left - right)
            slope = (right - left) / (2 * h)
            step = np.where(sd < np.inf, slope * sd**2, 0.0)
            stepped = mode + (step.clip(-3, 3) if logged else step)
            moving = np.abs(step) > 0.02 * sd
            if not moving.any():
                break
            mode = np.where(moving, stepped, mode)  # a row that has settled does not depend on the others
    converged = (sd > 0) & (sd < np.inf) & (np.abs(step) <= sd)
    return Modes(np.where(converged, stepped, known.mode), np.where(converged, sd, np.nan))
