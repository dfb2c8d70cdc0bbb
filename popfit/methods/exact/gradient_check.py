"""A check of an exact gradient g against the log-likelihood l itself, so that a wrong one costs time and no more.

Over a short step h along each coordinate, the trapezoid rule gives l(x + h) - l(x) = h (g(x) + g(x + h)) / 2, with an
error of order h^3. At a peak both sides are of order h^2, so this tests the curvature as well as the slope.
"""

from __future__ import annotations

import copy

import numpy as np

from popfit.methods.exact.objective import Loglik

STEP = 3e-4  # as a share of a large step
RELATIVE_ERROR, ABSOLUTE_ERROR = 0.02, 1e-6  # that are allowed in the change of the log-likelihood


def checked(objective: Loglik, point: np.ndarray) -> Loglik:
    """The objective itself if its gradient is right at this point; else the same by differences.

    A filter that does not batch is not checked: its nodes move with the parameters, so its values are less smooth.
    """
    if not (objective.has_gradient and objective.batches and len(point)):
        return objective
    steps = STEP * objective.scale(point)
    logliks, gradients = objective.values_and_gradients(np.vstack([point, point + np.diag(steps)]))
    with np.errstate(invalid="ignore"):
        rise = logliks[1:] - logliks[0]
        trapezoid = steps * (gradients[0] + np.diag(gradients[1:])) / 2
        wrong = np.abs(rise - trapezoid) > ABSOLUTE_ERROR + RELATIVE_ERROR * np.abs(rise)
    if not wrong.any():
        return objective
    plain = copy.copy(objective.filter)
    plain.has_gradient = False
    return Loglik(plain, objective.space, objective.resolved)
