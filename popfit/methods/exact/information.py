"""The observed information, minus the Hessian of the log-likelihood l, by finite differences.

With an analytic gradient g, column i is (g(x - h e_i) - g(x + h e_i)) / 2h. With none, let

    D(u) = 2 l(x) - l(x + u) - l(x - u),    which is u' I u for a quadratic.

Then u' I v = (D(u + v) - D(u) - D(v)) / 2 (Nocedal and Wright 2006, section 8.1).
"""

from __future__ import annotations

import numpy as np

from popfit.methods.exact.objective import Objective

LEAST_EIGENVALUE = 1e-4


def observed_information(objective: Objective, point: np.ndarray, gradient: np.ndarray | None = None) -> np.ndarray:
    """Minus the Hessian at `point`. `gradient` is the one there, if it is at hand."""
    if not objective.has_gradient:
        steps = _difference_steps(objective, point)
        return np.asarray(second_differences(objective, point, np.diag(steps)) / np.outer(steps, steps))

    def gradients_at(steps: np.ndarray) -> np.ndarray:
        return objective.values_and_gradients(point + np.diag(steps))[1]

    scale = objective.scale(point)
    if gradient is not None and len(point) > 1:
        # One-sided steps cost half as much. They are so short that a change of grid spoils them, and their symmetry.
        steps = 3e-6 * scale
        one_sided = (gradient - gradients_at(steps)) / steps[:, None]
        typical = np.sqrt(np.abs(np.diag(one_sided))) + 0.1 / scale
        if (np.abs(one_sided - one_sided.T) < 1e-4 * np.outer(typical, typical)).all():
            return np.asarray((one_sided + one_sided.T) / 2)
    steps = 5e-4 * scale
    central = (gradients_at(-steps) - gradients_at(steps)) / (2 * steps[:, None])
    return np.asarray((central + central.T) / 2)


def _difference_steps(objective: Objective, point: np.ndarray) -> np.ndarray:
    """For each coordinate, a step of about 0.02 of its conditional sd: clear of both rounding and cubic terms."""
    trial = 1e-3 * objective.scale(point)
    logliks = objective(np.vstack([point, point + np.diag(trial), point - np.diag(trial)]))
    with np.errstate(all="ignore"):
        drops = np.abs(2 * logliks[0] - logliks[1:].reshape(2, -1).sum(axis=0))
        stretch = np.clip(0.02 / np.sqrt(drops), 1e-3, np.where(objective.bounded, 20, 1e4))
    return np.asarray(trial * stretch)


def second_differences(objective: Objective, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """u' I v for each pair of rows of `steps`. A rejected point leaves zeros."""
    size = len(steps)
    first, second = np.triu_indices(size, 1)
    moves = np.vstack([steps, steps[first] + steps[second]])
    logliks = objective(np.vstack([point, point + moves, point - moves]))
    with np.errstate(invalid="ignore"):
        drops = 2 * logliks[0] - logliks[1:].reshape(2, -1).sum(axis=0)
        products = np.diag(drops[:size])
        products[first, second] = products[second, first] = (drops[size:] - drops[first] - drops[second]) / 2
    return np.where(np.isfinite(products), products, 0.0)


def positive_inverse(information: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The inverse with its eigenvalues made positive, so that a Newton step by it always leads uphill."""
    scaled = np.nan_to_num(information * np.outer(scale, scale), posinf=0.0, neginf=0.0)
    eigenvalues, axes = np.linalg.eigh(scaled)
    inverse = (axes / np.maximum(np.abs(eigenvalues), LEAST_EIGENVALUE)) @ axes.T
    return np.asarray(inverse * np.outer(scale, scale))
