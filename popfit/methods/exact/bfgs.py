"""Local maximisation of a log-likelihood l by BFGS (Nocedal and Wright 2006, chapters 3 and 6).

With gradient g, and H an estimate of the inverse information, one iteration is

    s = a H g                                   the step; a is cut until l rises by 1e-4 g's (Armijo's condition)
    y = g - g_new                               the fall in the gradient
    H = (I - s y'/s'y) H (I - y s'/s'y) + s s'/s'y

An end is then checked against the observed information, and against the plateaus that a log or logit scale makes
near a bound. If either shows that l can still rise, the search goes on from there. A ridge may rise for ever towards a
limit that it never reaches, so a search along one ends once its gains are too small to matter.

SciPy's minimisers are not used here. They cannot cap each coordinate's step, which keeps a search off those plateaus
and away from values at which a solver fails. On five of the manual's fits its BFGS and L-BFGS-B both needed 30% more
gradients for the same optima, and importing them takes as long as a small fit.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from popfit.methods.exact.information import observed_information, positive_inverse
from popfit.methods.exact.objective import Objective

TOLERANCE = 1e-8  # of the log-likelihood
LONGEST_LOG_STEP = 2.0  # of a coordinate that is a log or a logit
LONGEST_RELATIVE_STEP = 10.0  # of any other coordinate
ARMIJO = 1e-4
RESTARTS = 12
RIDGE_STEPS, RIDGE_GAIN = 10, 1e-3  # a search that gains so little in so many steps, while it runs off, is on a ridge
RUN_OFF = 10.0  # how far a log or logit has then come
FAR = 40.0  # on the working scale, past which a value is its bound to the last digit


class Optimum(NamedTuple):
    """The end of a search. `information` is minus the Hessian at `point`."""

    point: np.ndarray
    loglik: float
    converged: bool
    information: np.ndarray


class _Iterate(NamedTuple):
    point: np.ndarray
    loglik: float
    gradient: np.ndarray


def maximise(
    objective: Objective,
    start: np.ndarray,
    inverse: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    iterations: int = 500,
) -> Optimum:
    """The local maximum that a search reaches from `start`. `inverse` is a guess at the inverse information."""
    point, previous, size = start, -np.inf, len(start)
    if not size:
        return Optimum(point, float(objective(point[None])[0]), True, np.zeros((0, 0)))
    for _ in range(RESTARTS):
        (point, loglik, gradient), ending = _bfgs(objective, point, inverse, tolerance, iterations, start)
        if loglik == -np.inf:
            return Optimum(point, loglik, False, np.zeros((size, size)))
        information = observed_information(objective, point, gradient)
        if ending == "cut short":
            return Optimum(point, loglik, False, information)

        worthwhile = RIDGE_GAIN if ending == "ridge" else 100 * tolerance
        escape = _off_plateau(objective, point, information, start, loglik + worthwhile)
        if escape is not None:
            point, inverse, previous = escape, None, loglik
            continue

        if ending == "ridge" and loglik - previous < 2 * RIDGE_GAIN:  # a fresh start from the information did no better
            return Optimum(point, loglik, True, information)
        inverse = positive_inverse(information, objective.scale(point))
        newton_gain = gradient @ inverse @ gradient / 2
        if newton_gain < 10 * tolerance or loglik - previous < 10 * tolerance:
            converged = newton_gain < 0.01 or _is_cusp(objective, point, loglik)
            return Optimum(point, loglik, converged, information)
        previous = loglik
    return Optimum(point, float(objective(point[None])[0]), False, information)


def _bfgs(
    objective: Objective,
    start: np.ndarray,
    inverse: np.ndarray | None,
    tolerance: float,
    iterations: int,
    home: np.ndarray,
) -> tuple[_Iterate, Literal["stopped", "ridge", "cut short"]]:
    """The last iterate, and why it is the last. `home` is where the whole search began."""
    here = _Iterate(start, *objective.value_and_gradient(start))
    stalled, path = 0, [here]
    longest = np.where(objective.bounded, LONGEST_LOG_STEP, LONGEST_RELATIVE_STEP)
    for _ in range(iterations):
        if here.loglik == -np.inf or not here.gradient.any():
            break
        scale = objective.scale(here.point)
        if inverse is None:  # steepest ascent, by 0.3 in the coordinate that moves most
            step = here.gradient * scale**2 * (0.3 / np.abs(here.gradient * scale).max())
        else:
            step = inverse @ here.gradient
        if here.gradient @ step < 2 * tolerance:
            break
        step /= max(1.0, np.abs(step / scale / longest).max())

        step, reached = _line_search(objective, here, step, tolerance)
        if not reached.loglik > here.loglik:
            break
        stalled = stalled + 1 if reached.loglik - here.loglik < tolerance else 0
        gradient_fall = here.gradient - reached.gradient
        here = reached
        if stalled >= 3:
            break
        path = [*path[-RIDGE_STEPS:], here]
        if len(path) > RIDGE_STEPS and _runs_off(objective, path[0], here, home):
            return here, "ridge"
        inverse = _updated(inverse, step, gradient_fall, scale)
    else:
        return here, "cut short"
    return here, "stopped"


def _runs_off(objective: Objective, before: _Iterate, here: _Iterate, home: np.ndarray) -> bool:
    """Whether the search has gained next to nothing since `before`, with a log or logit far out and still moving."""
    if not here.loglik - before.loglik < RIDGE_GAIN:
        return False
    far_out = objective.bounded & (np.abs(here.point - home) > RUN_OFF)
    moving = np.abs(here.point - before.point) > 0.1
    return bool((far_out & moving).any())


def _line_search(
    objective: Objective, here: _Iterate, step: np.ndarray, tolerance: float
) -> tuple[np.ndarray, _Iterate]:
    """The step, cut until it meets Armijo's condition, and where it leads."""
    for _ in range(20):
        loglik, gradient = objective.value_and_gradient(here.point + step)
        linear_gain = here.gradient @ step
        if loglik >= here.loglik + ARMIJO * linear_gain or linear_gain < tolerance:
            break
        shortfall = linear_gain - (loglik - here.loglik)
        top_of_parabola = linear_gain / (2 * shortfall)
        step = step * min(max(top_of_parabola, 0.1), 0.5)
    return step, _Iterate(here.point + step, loglik, gradient)


def _updated(
    inverse: np.ndarray | None, step: np.ndarray, gradient_fall: np.ndarray, scale: np.ndarray
) -> np.ndarray | None:
    """H after the step s, over which the gradient fell by y."""
    curvature, scaled_step, scaled_fall = float(step @ gradient_fall), step / scale, gradient_fall * scale
    squared_fall = float(scaled_fall @ scaled_fall)
    rounding = 1e-10 * math.sqrt(scaled_step @ scaled_step) * math.sqrt(squared_fall)
    if not curvature > rounding:  # l is not concave along s, so there is nothing to learn but to go further
        return None if inverse is None else 3 * inverse
    if inverse is None:
        inverse = np.diag(scale**2) * np.divide(curvature, squared_fall)
    # A step that met little curvature shows that all of H is too small, and BFGS alone is slow to learn so.
    growth = min(max(curvature / (gradient_fall @ inverse @ gradient_fall), 1.0), 4.0)
    weighted_step = step[:, None] / curvature
    projection = np.identity(len(step)) - weighted_step * gradient_fall
    return np.asarray(growth * (projection @ inverse @ projection.T) + weighted_step * step)


def _is_cusp(objective: Objective, point: np.ndarray, loglik: float) -> bool:
    """Whether a point with a gradient is a maximum all the same, as at a kink or beside rejected points."""
    steps = np.vstack([size * np.diag(objective.scale(point)) for size in (1e-4, -1e-4, 1e-2, -1e-2)])
    return len(point) == 1 and bool(objective(point + steps).max() <= loglik + 1e-6)


def _off_plateau(
    objective: Objective, point: np.ndarray, information: np.ndarray, start: np.ndarray, to_beat: float
) -> np.ndarray | None:
    """A point above `to_beat` that differs in one weakly determined coordinate, if a scan of them finds one."""
    scans = [scan_of(point, k, start[k]) for k in weak_coordinates(objective, information)]
    scans += _scans_of_magnitude(objective, point, information)
    if not scans:
        return None
    points = np.vstack(scans)
    logliks = objective(points)
    return points[logliks.argmax()] if logliks.max() > to_beat else None


def weak_coordinates(objective: Objective, information: np.ndarray) -> np.ndarray:
    """The logs and logits with so little information that they may be on the plateau beside a bound."""
    return np.flatnonzero(objective.bounded & (np.diag(information) < 0.5))


def scan_of(point: np.ndarray, k: int, home: float) -> np.ndarray:
    """Points that differ in coordinate k: a few on each side, then all the way back from a bound to `home` and 0."""
    low, high = min(home, 0.0) - 4, max(home, 0.0) + 4
    way_back = np.arange(point[k], high, 3.0) if point[k] < (low + high) / 2 else np.arange(point[k], low, -3.0)
    nearby = point[k] + np.array([-4.0, -1.0, 1.0, 4.0])
    positions = np.concatenate([nearby, way_back[2:][-15:]])
    points = np.tile(point, (len(positions), 1))
    points[:, k] = np.clip(positions, min(-FAR, point[k] - 1), max(FAR, point[k] + 1))
    return points


def _scans_of_magnitude(objective: Objective, point: np.ndarray, information: np.ndarray) -> list[np.ndarray]:
    """Points up to 1e15 away in each unbounded parameter that seems to do nothing: it may be in the wrong units."""
    scale = objective.scale(point)
    multiples = np.outer([1, -1], 10.0 ** np.arange(1, 16, 0.5)).reshape(-1, 1)
    idle = ~objective.bounded & (np.abs(np.diag(information)) * scale**2 < 1e-3)
    return [point + multiples * step for step in np.diag(scale)[idle]]
