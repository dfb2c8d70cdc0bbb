"""Functions to maximise over the working scale, and their restrictions to a subspace or to a level set.

On the subspace x = origin + B z, the gradient by z is B'g. On the level set q(x) = target, each point of a subspace
is moved along a direction d until it is on the set. With n the gradient of q, the gradient by z is then
B'(g - n g'd / n'd), by the implicit function theorem.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from popfit.engines import make_formulas
from popfit.filters.base import ExactFilter
from popfit.model.algebra import derivative
from popfit.model.evaluate import Evaluator
from popfit.model.expr import Expr
from popfit.model.parameters import Space
from popfit.parallel.trail import reached, recorded

DIFFERENCE = 2e-5  # the relative step of a numerical gradient
BATCH = 512


class Objective(ABC):
    """A function to maximise.

    `bounded` marks the coordinates that are logs or logits, on which a step of 1 is always a large one.
    """

    bounded: np.ndarray
    has_gradient = False  # whether `value_and_gradient` is analytic
    batches = True  # whether a batch of points costs much less than as many calls

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray:
        """From (batch, size) to (batch,), with -inf for a rejected point."""

    def scale(self, point: np.ndarray) -> np.ndarray:
        """The size of a large step in each coordinate."""
        return np.where(self.bounded, 1.0, np.maximum(np.abs(point), 1.0))

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient, by central differences; one-sided beside a rejected point."""
        steps = DIFFERENCE * self.scale(point)
        found = self(np.vstack([point, point + np.diag(steps), point - np.diag(steps)]))
        with np.errstate(invalid="ignore"):
            one_sided = (found[1:].reshape(2, -1) - found[0]) / np.array([steps, -steps])
        usable = np.isfinite(one_sided)
        gradient = np.where(usable, one_sided, 0.0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        return float(found[0]), gradient

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`value_and_gradient` for a batch."""
        values, gradients = zip(*map(self.value_and_gradient, points), strict=True)
        return np.array(values), np.array(gradients)


def bounded_coordinates(space: Space) -> np.ndarray:
    return np.array([np.isfinite([p.low, p.high]).any() for p in space.coordinates], dtype=bool)


class Loglik(Objective):
    """An exact filter's log-likelihood.

    `resolved` holds each coordinate's lowest and highest value that the filter can resolve. Beyond, it is constant.
    """

    def __init__(self, exact: ExactFilter, space: Space, resolved: np.ndarray | None = None) -> None:
        self.resolved = resolved
        self.filter, self.space, self.batches = exact, space, exact.batches
        self.bounded, self.has_gradient = bounded_coordinates(space), exact.has_gradient

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return points if self.resolved is None else np.clip(points, self.resolved[0], self.resolved[1])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.space.natural(self.clipped(points))
        return np.concatenate([self._batch(values[k : k + BATCH]) for k in range(0, len(values), BATCH)])

    def _batch(self, values: np.ndarray) -> np.ndarray:
        logliks = recorded(values, lambda: self.filter.loglik(values))
        reached(logliks, values)
        return logliks

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.has_gradient:
            return super().value_and_gradient(point)
        logliks, gradients = self.values_and_gradients(point[None])
        return float(logliks[0]), gradients[0]

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.has_gradient:
            return super().values_and_gradients(points)
        clipped = self.clipped(points)
        logliks, gradients = self.chained(points, self._transform(clipped))
        return logliks, gradients if self.resolved is None else gradients * (clipped == points)

    def chained(self, points: np.ndarray, transformed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and gradients, from a table of the space's `values_and_slopes` at the points."""
        (rows, to_coordinates), count = self._chain_rule, len(self.space.parameters)
        values, slopes = transformed[:, :count], transformed[:, count:]
        found = recorded(values, lambda: self._logliks_and_gradients(values))
        logliks, by_values = found[:, 0], found[:, 1:]
        reached(logliks, values)
        with np.errstate(all="ignore"):
            gradients = (by_values.take(rows, axis=1) * slopes) @ to_coordinates
        if not np.isfinite(gradients).all():  # as for sqrt(x) at 0, where the likelihood itself may be sound
            for k in np.flatnonzero(~np.isfinite(gradients).all(axis=1)):
                gradients[k] = 0.0 if logliks[k] == -np.inf else super().value_and_gradient(points[k])[1]
        return logliks, gradients

    def _logliks_and_gradients(self, values: np.ndarray) -> np.ndarray:
        logliks, by_values = self.filter.gradients(values)
        return np.concatenate([logliks[:, None], by_values], axis=1)

    @cached_property
    def _transform(self) -> Callable[[np.ndarray], np.ndarray]:
        """In NumPy, since compiling it pays only over thousands of gradients."""
        return make_formulas("numpy", [p.name for p in self.space.coordinates], self.space.values_and_slopes)

    @cached_property
    def _chain_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The row of each of the Jacobian's entries, and the matrix that sums the entries by column."""
        _, rows, columns = self.space.jacobian_entries
        return rows, np.eye(self.space.size)[columns]


class Subspace(Objective):
    """Another objective at origin + basis @ point."""

    def __init__(self, whole: Objective, origin: np.ndarray, basis: np.ndarray) -> None:
        self.whole, self.origin, self.basis, self.has_gradient = whole, origin, basis, whole.has_gradient
        self.bounded = (basis[whole.bounded] != 0).any(axis=0)

    @classmethod
    def holding(cls, whole: Objective, point: np.ndarray, held: np.ndarray) -> Subspace:
        """The subspace in which the `held` coordinates stay as in `point`. The others keep their meaning."""
        return cls(whole, np.where(held, point, 0.0), np.eye(len(point))[:, ~held])

    def lift(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.origin + points @ self.basis.T)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.whole(self.lift(points))

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.has_gradient:
            return super().value_and_gradient(point)
        value, gradient = self.whole.value_and_gradient(self.lift(point))
        return value, gradient @ self.basis

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.has_gradient:
            return super().values_and_gradients(points)
        values, gradients = self.whole.values_and_gradients(self.lift(points))
        return values, gradients @ self.basis


class Quantity:
    """A function of the parameters, seen from the working scale."""

    def __init__(self, root: Expr, space: Space) -> None:
        self.root, self.space, self._value = root, space, Evaluator([root])

    @cached_property
    def _derivatives(self) -> Evaluator:
        return Evaluator(derivative(self.root, name) for name in self.space.names)

    def at(self, values: np.ndarray) -> np.ndarray:
        named = dict(zip(self.space.names, np.moveaxis(values, -1, 0), strict=True))
        return np.broadcast_to(self._value(named)[0], values.shape[:-1])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.at(self.space.natural(points))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        space = self.space
        with np.errstate(all="ignore"):
            derivatives = self._derivatives(dict(zip(space.names, space.natural(point), strict=True)))
            by_values = np.where([p.fixed for p in space.parameters], 0.0, derivatives)
            return np.asarray(by_values @ space.jacobian(point))


def slide_to_level(points: np.ndarray, quantity: Quantity, target: float, direction: np.ndarray) -> np.ndarray:
    """The points moved along `direction` by Newton's method until the quantity equals `target`; NaN if it cannot."""
    found, small = points, 1e-6
    with np.errstate(all="ignore"):
        for _ in range(40):
            here, beside = quantity(np.stack([found, found + small * direction]))
            move = np.clip((target - here) * small / (beside - here), -1, 1)
            found = found + move[..., None] * direction
            if not (np.abs(move) > 1e-8).any():
                break
    return np.where(np.abs(move[..., None]) <= 1e-8, found, np.nan)


class LevelSet(Subspace):
    """Another objective where a quantity equals `target`."""

    def __init__(self, subspace: Subspace, quantity: Quantity, target: float, direction: np.ndarray) -> None:
        super().__init__(subspace.whole, subspace.origin, subspace.basis)
        self.quantity, self.target, self.direction = quantity, target, direction

    def lift(self, points: np.ndarray) -> np.ndarray:
        return slide_to_level(super().lift(points), self.quantity, self.target, self.direction)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        lifted, found = self.lift(points), np.full(len(points), -np.inf)
        if (reached := np.isfinite(lifted).all(axis=1)).any():
            found[reached] = self.whole(lifted[reached])
        return found

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.has_gradient or np.isnan(lifted := self.lift(point)).any():
            return Objective.value_and_gradient(self, point)
        value, gradient = self.whole.value_and_gradient(lifted)
        normal = self.quantity.gradient(lifted)
        along_set = gradient - normal * (gradient @ self.direction) / (normal @ self.direction)
        return value, along_set @ self.basis

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Objective.values_and_gradients(self, points)
