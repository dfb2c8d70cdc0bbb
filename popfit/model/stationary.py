"""The stationary distribution of states whose step is linear and Gaussian, on the natural or the log scale.

If x' = T x + c + N(0, Q) and every eigenvalue of T lies inside the unit circle, x is stationary with

    mean     a = T a + c        = sum over k of T^k c,
    variance P = T P T' + Q     = sum over k of T^k Q T'^k.

The sums are taken by doubling: a <- a + T a, P <- P + T P T' and T <- T T give twice as many terms each time. They
converge just when T^k vanishes, which is the test of stationarity. Time and covariates are held as they are at t0.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from popfit.errors import ComputationError, InputError, listing
from popfit.model.distributions import draw
from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr, names_in, sqrt
from popfit.model.linear import LinearMap, linear_map, variance_root
from popfit.model.model import Model

DOUBLINGS = 50  # enough for an eigenvalue within 1e-13 of the unit circle
VANISHED = 1e-30  # so small that the states' units cannot matter


class StationaryStart:
    """The joint start of a model's `stationary` states. It is an error if their equations have none to give."""

    def __init__(self, model: Model) -> None:
        self.model, self.states = model, model.stationary
        self.logged, self.step = _linear_step(model)
        table = np.column_stack([np.array(part, dtype=object) for part in vars(self.step).values()])
        self._entries = Evaluator(table.flat)  # the rows of [T | c | Q]

    def moments(self, values: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The mean (1 or batch, n) and variance (1 or batch, n, n) on the linear scale; NaN where there are none.

        `values` has the parameters, each a number or a (batch,) array, and the time and covariates at t0.
        """
        n = len(self.states)
        table = np.stack(np.broadcast_arrays(*self._entries(values)), axis=-1).reshape(-1, n, 2 * n + 1).astype(float)
        T, mean, variance = table[..., :n], table[..., n : n + 1], table[..., n + 1 :]
        with np.errstate(all="ignore"):
            for _ in range(DOUBLINGS):
                mean = mean + T @ mean
                variance = variance + T @ variance @ T.swapaxes(1, 2)
                T = T @ T
                size = np.abs(T).max(axis=(1, 2), keepdims=True)
                if not ((size > VANISHED) & (size < np.inf)).any():
                    break
        stationary = size <= VANISHED
        variance = (variance + variance.swapaxes(1, 2)) / 2
        return np.where(stationary, mean, np.nan)[..., 0], np.where(stationary, variance, np.nan)

    def sample(self, values: Mapping[str, Any], rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        """Draws of each state on the natural scale."""
        mean, variance = self.moments(values)
        noise = variance_root(variance) @ rng.standard_normal((size, len(self.states), 1))
        return self.natural(mean + noise[..., 0])

    def natural(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each state on the natural scale, from (batch, n) points on the linear one."""
        named = zip(self.states, points.T, strict=True)
        with np.errstate(over="ignore"):
            return {state: np.exp(x) if state in self.logged else x for state, x in named}

    def as_expression(self, label: str = "stationary") -> Expr:
        """The distribution of a single state, in closed form."""
        ((T,),), (c,), Q = self.step.matrix, self.step.offset, np.ravel(np.array(self.step.variance, dtype=object))[0]
        return draw("lognormal" if self.logged else "normal", [c / (1 - T), sqrt(Q / (1 - T * T))], label)

    def failure(self, values: Mapping[str, Any]) -> ComputationError | None:
        """Why there is no stationary distribution, if at any of these values there is none."""
        mean, _ = self.moments(values)
        if not np.isnan(mean).any():
            return None
        member = int(np.argmax(np.isnan(mean).any(axis=1)))
        names = sorted(names_in(e for row in self.step.matrix for e in row).intersection(self.model.parameters))
        stated = ", ".join(f"{name} = {np.broadcast_to(values[name], len(mean))[member]:.6g}" for name in names)
        shown = listing(state for state in self.states if state not in self.model.hidden)
        return ComputationError(
            f"the step of {shown} has no stationary distribution" + (f" at {stated}" if stated else ""),
            "It must pull the state back to a mean, as `c * x` does for c between -1 and 1. Otherwise use `flat`.",
            self.model.places.get(("initial", self.states[0])),
        )


def stationary_start(model: Model) -> StationaryStart | None:
    return StationaryStart(model) if model.stationary else None


def _linear_step(model: Model) -> tuple[frozenset[str], LinearMap]:
    """The states that enter as logs, and the step on that scale."""
    equations, remedy = {}, "Give it a value or a distribution, or make it `flat`."
    for state in model.stationary:
        place = model.places.get(("initial", state))
        if state not in model.equations:
            raise InputError(f"{state} cannot be stationary, since it has no equation in `step`", remedy, place)
        equations[state] = model.equations[state]
        if others := [name for name in model.states if name in equations[state].names - set(model.stationary)]:
            cause = f"{state} cannot be stationary, since its step depends on {listing(others)}"
            raise InputError(cause, f"Make {listing(others)} stationary too. Or: {remedy.lower()}", place)
    all_states = frozenset(model.stationary)
    scales = (model.logged & all_states, frozenset[str](), all_states)
    maps = {logged: linear_map(equations, model.stationary, logged) for logged in scales}
    for logged, step in maps.items():
        if isinstance(step, LinearMap):
            return logged, step
    state = str(maps[scales[0]])
    cause = f"{state} cannot be stationary: its step is not linear with Gaussian noise, on the natural or the log scale"
    raise InputError(cause, remedy, model.places.get(("initial", state)))
