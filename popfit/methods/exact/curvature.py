"""A log-likelihood at its optimum: which estimates are on a bound, where it is flat, and the covariance of the rest.

Write the observed information of the coordinates that are off their bounds as the sum of e_k v_k v_k'. Where an
eigenvalue e_k is small, the log-likelihood is profiled along v_k, and the direction is flat if that profile does not
fall (Raue and others 2009). The covariance is the sum of v_k v_k' / e_k over the other directions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popfit.methods.exact.bfgs import RUN_OFF, Optimum, maximise, scan_of, weak_coordinates
from popfit.methods.exact.information import second_differences
from popfit.methods.exact.objective import Objective, Subspace

NO_LOSS = 2e-3  # a fall in log-likelihood that no data could call a slope
NO_LOSS_ON_RIDGE = 10 * NO_LOSS
GAIN = 1e-3  # a rise that makes a point a better optimum
WEAK = 0.2  # an eigenvalue, on the working scale, below which its direction is profiled
DISTANCES = (1.0, 3.0)  # at which it is profiled


@dataclass(frozen=True)
class Curvature:
    """The local form of a log-likelihood, on the working scale.

    `sides` is -1 or 1 for a coordinate that runs to its lower or upper limit, and each row of `flat` is a direction
    along which the likelihood does not change. `covariance` holds both of these still.
    """

    point: np.ndarray
    covariance: np.ndarray
    sides: np.ndarray
    flat: np.ndarray

    @classmethod
    def unknown(cls, point: np.ndarray) -> Curvature:
        """The curvature where none could be measured: no quantity has a variance."""
        size = len(point)
        return cls(point, np.zeros((size, size)), np.zeros(size, dtype=int), np.zeros((0, size)))

    def variance(self, gradient: np.ndarray) -> float:
        """The variance of a quantity with this gradient. NaN if it moves with anything that the data leave open."""
        variance = float(gradient @ self.covariance @ gradient)
        moves_on_ridge = (np.abs(self.flat @ gradient) > 0.05 * np.sqrt(max(variance, 0.0))).any()
        moves_with_bound = gradient[self.sides != 0].any()
        return variance if variance > 0 and not moves_on_ridge and not moves_with_bound else np.nan


class _ProfilePoint(NamedTuple):
    loglik: float
    point: np.ndarray


def examine(objective: Objective, optimum: Optimum, home: np.ndarray, initial: np.ndarray) -> tuple[Optimum, Curvature]:
    """The optimum and its curvature. The optimum is a new one if a profile along a ridge led higher.

    `initial` marks the coordinates that do nothing but set the initial state.
    """
    for last in (False, False, False, True):
        curvature, higher = _curvature_at(objective, optimum, home, initial)
        if higher is None or last:
            break
        optimum = maximise(objective, higher)
    return optimum, curvature


def _curvature_at(
    objective: Objective, optimum: Optimum, home: np.ndarray, initial: np.ndarray
) -> tuple[Curvature, np.ndarray | None]:
    """The curvature, and a higher point if one was met."""
    sides, scale = _sides(objective, optimum, home), natural_steps(objective, optimum)
    while True:  # each new bound is held still, and the other coordinates are looked at again
        eigenvalues, axes = _principal_axes(objective, optimum, np.diag(scale)[:, sides == 0])
        flat, higher, held = eigenvalues <= 0, None, np.count_nonzero(sides)
        for k in np.flatnonzero(eigenvalues < WEAK):
            others = np.delete(axes, k, 1), np.delete(eigenvalues, k)
            profiles = [_profile(objective, optimum, sign * axes[:, k], *others) for sign in (-1, 1)]
            best = max((stop for profile in profiles for stop in profile), key=lambda stop: stop.loglik)
            if best.loglik > optimum.loglik + GAIN:
                higher = best.point
            level = [profile for profile in profiles if profile[-1].loglik > optimum.loglik - NO_LOSS_ON_RIDGE]
            flat[k] |= bool(level)
            if len(level) == 1:
                moved = (level[0][-1].point - level[0][0].point) / scale
                sides += _bound_reached(objective, moved, optimum.point - home) * (sides == 0)
        if higher is not None or np.count_nonzero(sides) == held:
            break

    forgotten = initial & np.isin(np.arange(len(sides)), weak_coordinates(objective, optimum.information))
    from_home = optimum.point - home
    for k in np.flatnonzero(flat) if forgotten.any() else ():
        sd = np.sqrt(np.square(axes[:, ~flat]) @ (1 / eigenvalues[~flat]))
        moved = np.abs(axes[:, k]) > 0.05 * sd
        if _is_forgetting(objective, moved, forgotten):
            rate_variance = np.square(axes[moved & ~forgotten, k]).sum() / max(eigenvalues[k], 1e-300)
            flat[k] = rate_variance > 1 / WEAK or np.abs(from_home[moved]).max() > RUN_OFF
            sides[moved] = np.sign(from_home[moved]) if flat[k] else 0
        elif (sides > 0).any() and forgotten[moved].all():  # the rate is infinite already, so any start will do
            sides[moved] = np.where(from_home[moved] < 0, -1, 1)
    covariance = (axes[:, ~flat] / eigenvalues[~flat]) @ axes[:, ~flat].T
    return Curvature(optimum.point, covariance, sides, axes[:, flat].T), higher


def _bound_reached(objective: Objective, moved: np.ndarray, from_home: np.ndarray) -> np.ndarray:
    """The sides that a profile open at one end shows: a bound, if just one coordinate still `moved` out there."""
    sides, most = np.zeros(len(moved), dtype=int), np.abs(moved).argmax()
    if objective.bounded[most] and np.count_nonzero(np.abs(moved) > 0.05 * abs(moved[most])) == 1:
        # Far out, the profile onwards may fail for numerical reasons while the one back is level.
        sides[most] = np.sign(from_home[most] if abs(from_home[most]) > DISTANCES[-1] else moved[most])
    return sides


def _is_forgetting(objective: Objective, moved: np.ndarray, forgotten: np.ndarray) -> bool:
    """Whether a flat direction only trades initial values that the data hardly see against one rate.

    Where the process forgets its start before the first observation, a faster return can be offset by an ever more
    extreme start. A profile that moves the start by a few units hardly moves the rate, and so is level, yet that says
    nothing about the rate. Either the information determines the rate, or both run to their limits.
    """
    others = moved & ~forgotten
    return bool((moved & forgotten).any() and others.sum() == 1 and objective.bounded[others].all())


def _sides(objective: Objective, optimum: Optimum, home: np.ndarray) -> np.ndarray:
    """-1 or 1 for each coordinate that can go to its lower or upper limit at no loss; else 0."""
    sides = np.zeros(len(optimum.point), dtype=int)
    for k in weak_coordinates(objective, optimum.information):
        points = scan_of(optimum.point, k, home[k])
        loss = optimum.loglik - objective(points)
        above = points[:, k] > optimum.point[k]
        sides[k] = int(loss[above].max() < NO_LOSS) - int(loss[~above].max() < NO_LOSS)

    # One that has run off along a ridge takes its partner with it. Holding it still would only seem to fix the other.
    information, from_home = np.abs(optimum.information), optimum.point - home
    for k in np.flatnonzero((sides != 0) & (np.abs(from_home) > RUN_OFF) & (np.diag(information) > 1e-9)):
        coupled = information[k] ** 2 > 0.5 * information[k, k] * np.diag(information)
        partners = coupled & objective.bounded & (sides == 0) & (np.abs(from_home) > 1)
        sides[partners] = np.sign(from_home[partners])
    return sides


def natural_steps(objective: Objective, optimum: Optimum) -> np.ndarray:
    """A large step in each coordinate. For an unbounded one it is at least its conditional sd, whatever its units."""
    scale = objective.scale(optimum.point)
    with np.errstate(all="ignore"):
        conditional_sd = np.diag(optimum.information) ** -0.5
    return np.where(objective.bounded | ~(conditional_sd < 1e6), scale, np.maximum(scale, conditional_sd))


def _principal_axes(objective: Objective, optimum: Optimum, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the information within the span of `basis`, and its axes as columns."""
    eigenvalues, rotation = np.linalg.eigh(basis.T @ optimum.information @ basis)
    axes = basis @ rotation
    if objective.has_gradient or not eigenvalues.size or not eigenvalues[0] < 1e-2 * eigenvalues[-1]:
        return eigenvalues, axes

    # Differences along the coordinates lose a weak direction among strong ones, so these run along the axes
    # themselves. Richardson's extrapolation from two step sizes cancels the error that a bend in a ridge makes.
    steps = np.minimum(0.02 / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-12)), 0.004)
    near, far = (second_differences(objective, optimum.point, (axes * steps * k).T) / k**2 for k in (1, 2))
    eigenvalues, rotation = np.linalg.eigh((4 * near - far) / 3 / np.outer(steps, steps))
    return eigenvalues, axes @ rotation


def _profile(
    objective: Objective, optimum: Optimum, direction: np.ndarray, others: np.ndarray, eigenvalues: np.ndarray
) -> list[_ProfilePoint]:
    """The maximum over the other axes at each distance along a direction, until the likelihood falls."""
    profile, offset = [], np.zeros(len(eigenvalues))
    inverse = np.diag(1 / np.maximum(eigenvalues, 1.0))
    for distance in DISTANCES:
        across = Subspace(objective, optimum.point + distance * direction, others)
        best = maximise(across, offset, inverse, tolerance=1e-6, iterations=100)
        profile.append(_ProfilePoint(best.loglik, across.lift(best.point)))
        if not best.loglik > optimum.loglik - NO_LOSS_ON_RIDGE:
            break
        offset = best.point
    return profile
