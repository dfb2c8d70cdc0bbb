"""How far each quantity reaches within the likelihood region {x: l(x) >= max l - cutoff}.

These reaches are the limits of profile-likelihood intervals (Venzon and Moolgavkar 1988). They are approached from
inside, all at once, so that the likelihood is evaluated in batches: every point found in the region is kept, and those
that are most extreme in a quantity breed new ones by differential evolution (Storn and Price 1997).
"""

from __future__ import annotations

import numpy as np

from popfit.methods.exact.objective import Objective
from popfit.methods.intervals.quantities import Quantities

OPEN_LOG = 4.6  # a region that reaches 100 times past a limit is taken to have no end there
OPEN_WIDTHS = 100.0  # for a quantity with no log: so many times the interval's width
PARENTS = 12


class Region:
    """The points known to be in the region, with the quantities there. `highest` is the best point visited."""

    def __init__(self, objective: Objective, quantities: Quantities, lowest: float) -> None:
        self.objective, self.quantities, self.lowest = objective, quantities, lowest
        self.points = np.empty((0, quantities.space.size))
        self.highest = np.full(quantities.space.size, np.nan), -np.inf
        self.outward = np.empty((0, 2 * len(quantities.names)))  # minus each quantity, then each as it is

    def visit(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at these points. Those in the region are kept."""
        logliks, possible = np.full(len(points), -np.inf), np.isfinite(points).all(axis=1)
        if possible.any():
            logliks[possible] = self.objective(points[possible])
            if logliks.max() > self.highest[1]:
                self.highest = points[logliks.argmax()], float(logliks.max())
        self.keep(points, logliks)
        return logliks

    def keep(self, points: np.ndarray, logliks: np.ndarray) -> None:
        inside = logliks >= self.lowest
        linked = self.quantities.linked(points[inside])
        outward = np.hstack([-linked, linked])
        self.points = np.vstack([self.points, points[inside]])
        self.outward = np.vstack([self.outward, np.where(np.isnan(outward), -np.inf, outward)])

    def widened(self, limits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The limits, (2, quantities) on the links' scales, moved out to hold the region. An open end is infinite."""
        ends = np.concatenate([-limits[0], limits[1]])
        children, rounds, hopeless = (max(400 // len(ends), 4), 20, np.inf) if self.objective.batches else (5, 6, 0.15)
        with np.errstate(invalid="ignore"):
            widths = np.tile(np.nan_to_num(limits[1] - limits[0], posinf=1.0), 2) + 1e-300
        bounded = np.tile([link.bounded for link in self.quantities.links], 2)
        open_beyond = ends + np.where(bounded, OPEN_LOG, OPEN_WIDTHS * widths)

        reach = self.outward.max(axis=0)
        history = [reach]
        for turn in range(rounds):
            with np.errstate(all="ignore"):
                shortfall = (ends - reach) / widths
                pace = (reach - history[-3]) / widths if turn >= 2 else np.inf
                # Go on where the last two rounds gained something, at a pace that could pass the limit.
                active = (reach < open_beyond) & (shortfall < hopeless) & (pace > np.maximum(shortfall / 3, 0.005))
            if not active.any():
                break
            self.visit(np.vstack([self._children(end, children, rng) for end in np.flatnonzero(active).tolist()]))
            self._try_bounds(active & (shortfall < 0.1))
            history.append(reach := self.outward.max(axis=0))
        ends = np.where(reach >= open_beyond, np.inf, np.fmax(ends, reach))
        return np.array([-1.0, 1.0])[:, None] * ends.reshape(2, -1)

    def _extreme(self, end: int, count: int) -> np.ndarray:
        """The points that reach furthest towards an end, the furthest first."""
        return self.points[np.argsort(-self.outward[:, end], kind="stable")[:count]]

    def _children(self, end: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """The furthest points, carried on along the way from those behind them, and scattered as those are."""
        parents = self._extreme(end, max(PARENTS, 2 * self.points.shape[1]) * 2)
        front = parents[: -(-len(parents) // 4)]
        onwards = front.mean(axis=0) - parents.mean(axis=0)
        first, second = parents[rng.integers(len(parents), size=(2, count))]
        base = parents[np.minimum(rng.geometric(0.5, count), len(parents)) - 1]
        stride = np.exp(rng.normal(size=(count, 1)))
        scatter = rng.uniform(0, 0.6, (count, 1))
        return np.asarray(base + stride * onwards + scatter * (first - second))

    def _try_bounds(self, near: np.ndarray) -> None:
        """Where the region is `near` a parameter's limit, see whether a plateau carries it on to the bound."""
        space, names, tried = self.quantities.space, self.quantities.names, []
        for k, p in enumerate(space.coordinates):
            for end, sign in ((names.index(p.name), -1), (names.index(p.name) + len(names), 1)):
                if self.objective.bounded[k] and near[end]:
                    tried.append(self._extreme(end, 2) + sign * 1.2 * OPEN_LOG * np.eye(space.size)[k])
        if tried:
            self.visit(np.vstack(tried))
