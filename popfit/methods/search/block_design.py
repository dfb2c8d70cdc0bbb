"""The gradient and information of a block filter's log-likelihood, from filters that each serve many axes at once.

A coordinate's *users* are the blocks whose equations name it. Axes with no user in common are given one *colour*, and
are tried in the same pair of filters, each read from its own users' rows. So a round takes two filters for each
parameter that one block sees, however many blocks there are. Every block is a design of its own (design.py), and

    g = sum_b g_b,    H = sum_b H_b.

This leaves out what a parameter does to other blocks through the states, as the iterated block filter does. A block's
rows are still a conditional likelihood, whose score has mean 0 at the truth, so the estimates lose only some precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popfit.methods.search.design import Design, information


class Usage:
    """Which blocks use which coordinates, from a table of (coordinates, blocks). Axis k has coordinate k's users."""

    def __init__(self, users: np.ndarray) -> None:
        self.users, self.colours = users, np.zeros(len(users), dtype=int)
        taken = np.zeros((len(users), users.shape[1]), dtype=bool)  # by each colour
        for k in np.argsort(-users.sum(axis=1), kind="stable"):
            self.colours[k] = np.argmin((taken & users[k]).any(axis=1))
            taken[self.colours[k]] |= users[k]

    @property
    def count(self) -> int:
        """The number of colours."""
        return int(self.colours.max(initial=-1)) + 1

    @cached_property
    def families(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The coordinates that have the same users; and for each such family, those used by only some of them."""
        found = []
        for own in np.unique(self.users, axis=0):
            same = (self.users == own).all(axis=1)
            found.append((np.flatnonzero(same), np.flatnonzero(~same & ~(self.users & ~own).any(axis=1))))
        return found

    def by_colour(self, axes: np.ndarray) -> np.ndarray:
        """The sum of each colour's axes, as (colours, coordinates)."""
        return np.asarray((self.colours == np.arange(self.count)[:, None]) @ axes.T)

    def directions(self, curvature: np.ndarray, least: float) -> np.ndarray:
        """Columns that make the curvature about diagonal, and move nothing that other blocks than their users see.

        Each is an eigenvector of its family's curvature, once the coordinates of fewer blocks have adjusted to it.
        `least` is added to their curvature, so that those which are flat stay still. The largest entry is 1.
        """
        found = np.zeros_like(curvature)
        for own, inner in self.families:
            coupling = curvature[np.ix_(inner, own)]
            adjustment = -np.linalg.solve(curvature[np.ix_(inner, inner)] + least * np.eye(len(inner)), coupling)
            _, vectors = np.linalg.eigh(curvature[np.ix_(own, own)] + coupling.T @ adjustment)
            found[np.ix_(own, own)], found[np.ix_(inner, own)] = vectors, adjustment @ vectors
        return np.asarray(found / np.abs(found).max(axis=0))


@dataclass(frozen=True)
class BlockDesign:
    """The (rows, blocks) of log-likelihoods of filters at a centre, and at each end of each colour's axes."""

    usage: Usage
    centre: np.ndarray
    axes: np.ndarray
    at_centre: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray
    particles: int

    @cached_property
    def parts(self) -> list[tuple[np.ndarray, Design]]:
        """For each block, the axes that it sees, and its own design."""
        found = []
        for block, uses in enumerate(self.usage.users.T):
            seen = np.flatnonzero(uses)
            ahead, behind = (ends[self.usage.colours[seen], :, block] for ends in (self.ahead, self.behind))
            axes, at_centre = self.axes[np.ix_(seen, seen)], self.at_centre[..., block]
            found.append((seen, Design(self.centre[seen], axes, at_centre, ahead, behind, self.particles)))
        return found

    def summed(self, of_parts: Sequence[np.ndarray]) -> np.ndarray:
        """For each axis, the sum of what its users say of it."""
        found = np.zeros(len(self.centre))
        for (seen, _), own in zip(self.parts, of_parts, strict=True):
            found[seen] += own
        return found

    @cached_property
    def logliks(self) -> np.ndarray:
        """Each block's mean log-likelihood at the centre."""
        return np.array([part.loglik for _, part in self.parts])

    @property
    def loglik(self) -> float:
        return float(self.logliks.sum())

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each block's log-likelihood from one filter."""
        return np.array([part.noise**2 for _, part in self.parts])

    @property
    def noise(self) -> float:
        """The sd by which a search chooses its particles: the geometric mean of a typical block's and the whole's.

        The first is what hides a block's own parameters, and the second the shared ones.
        """
        return float(np.sqrt(self.variances.sum() / np.sqrt(len(self.variances))))

    @cached_property
    def wanted(self) -> np.ndarray:
        """For each axis, the second difference at which it stands out from its users' noise."""
        return np.asarray(np.sqrt(self.usage.users @ np.square([part.wanted for _, part in self.parts])))

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.summed([part.gradient for _, part in self.parts])

    @property
    def lopsidedness(self) -> np.ndarray:
        return np.asarray(self.summed([part.lopsidedness for _, part in self.parts]) / self.usage.users.sum(axis=1))

    @property
    def overshoot(self) -> np.ndarray:
        """For each axis, about how many times longer it is than it need be."""
        bends = self.summed([part.second_differences for _, part in self.parts])
        squared_scores = self.summed([np.square(part.scores).sum(axis=1) for _, part in self.parts])
        of_noise = self.usage.users @ self.variances / 2
        return np.asarray(np.sqrt(np.maximum(np.maximum(bends, squared_scores - of_noise), 0.0) / self.wanted))


def block_information(designs: Sequence[BlockDesign]) -> np.ndarray:
    """H in units of the last design's axes."""
    found = np.zeros_like(designs[-1].axes)
    for block, (seen, _) in enumerate(designs[-1].parts):
        if seen.size:
            found[np.ix_(seen, seen)] += information([design.parts[block][1] for design in designs])
    return found
