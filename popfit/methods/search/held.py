"""The maxima of a noisy likelihood while one quantity is held at each of several values: the points of a profile.

The search is the fit's own (ascent.py), in one coordinate fewer. Each begins where the line through its two nearest
finished neighbours leads, and with the axes of the nearer.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from popfit.methods.estimates import Link, limits_of
from popfit.methods.exact.objective import Quantity, bounded_coordinates, slide_to_level
from popfit.methods.search.ascent import Goal
from popfit.methods.search.ascents import ascent_within
from popfit.methods.search.filters import Filters
from popfit.model.expr import Expr


class HeldSearch:
    """Called with a value of the quantity `root`, it gives the parameters' best values there; NaN if there are none."""

    def __init__(self, filters: Filters, root: Expr, values: np.ndarray, particles: int, goal: Goal) -> None:
        space = filters.problem.space
        self.filters, self.space, self.particles, self.goal = filters, space, particles, goal
        self.quantity, self.link = Quantity(root, space), Link(*limits_of(root, space))
        self.centre, self.bounded = space.working(values, margin=1e-6), bounded_coordinates(space)
        coordinates = {p.name: k for k, p in enumerate(space.coordinates) if not p.simplex}
        self._own = coordinates.get(root.value) if root.op == "name" else None

        # A derived quantity is held by sliding every coordinate the way that raises it.
        scale = np.where(self.bounded, 1.0, np.maximum(np.abs(self.centre), 1.0))
        slopes = self.quantity.gradient(self.centre) * scale
        with np.errstate(all="ignore"):
            self._direction = scale * slopes / np.abs(slopes).max()
        self._held = np.arange(space.size) == (np.abs(slopes).argmax() if self._own is None else self._own)
        self._found = {self.link.forward(float(self.quantity(self.centre))): self.centre}
        self._axes: dict[float, np.ndarray] = {}

    def _lift(self, points: np.ndarray, value: float, near: np.ndarray) -> np.ndarray:
        """From the other coordinates to all, with the quantity at this value."""
        if self._own is None:
            whole = np.tile(near, (len(points), 1))
            whole[:, ~self._held] = points
            return slide_to_level(whole, self.quantity, value, self._direction)
        return np.insert(points, self._own, self.link.forward(value) / self.space.coordinates[self._own].unit, axis=-1)

    def __call__(self, value: float, label: str) -> np.ndarray:
        u = self.link.forward(value)
        nearest, *farther = sorted(self._found, key=lambda known: abs(known - u))
        guesses = [self._found[nearest]]
        if farther and math.isfinite(farther[0] - nearest):
            share = np.clip((u - nearest) / (farther[0] - nearest), -1.0, 1.0)
            guesses.append(guesses[0] + share * (self._found[farther[0]] - guesses[0]))
        lifted = np.array([self._lift(guess[None, ~self._held], value, guess)[0] for guess in guesses])
        logliks = self.filters.rows(lifted, self.particles, f"{label} guess").sum(axis=1)
        point = start = lifted[logliks.argmax()]
        if np.isnan(start).any():
            return np.full(len(self.space.parameters), np.nan)

        if self.space.size > 1:
            known_axes = self._axes[min(self._axes, key=lambda known: abs(known - u))] if self._axes else None
            lift, free, tied = partial(self._lift, value=value, near=start), ~self._held, self._direction != 0
            ascent = ascent_within(self.filters, lift, free, tied, start[free], self.particles, label, known_axes)
            ascent.reach(self.goal)
            point = self._lift(ascent.point[None], value, start)[0]
            if ascent.rounds and np.isfinite(point).all():
                self._found[u], self._axes[u] = point, ascent.axes
        return self.space.natural(point)
