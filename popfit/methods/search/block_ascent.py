"""Fisher scoring (ascent.py) where many blocks have parameters of their own, at a cost that is linear in the blocks.

A round measures all the blocks' parameters in the same few filters (block_design.py). Newton's step is then taken in
two parts. Each block's own parameters go as far as that block's likelihood bears out, and the shared ones as far as
the whole does. The axes take random signs, so that what one block's axis does to its neighbours averages out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from popfit.methods.exact.curvature import Curvature
from popfit.methods.monte_carlo.quadratic import Quadratic
from popfit.methods.search.ascent import (
    AT_CENTRE,
    AT_TRIAL,
    LEAST_CURVATURE,
    LONGEST_MOVE,
    LONGEST_STEP,
    MOST_LOPSIDED,
    MOST_OVERSHOOT,
    OPENING,
    SHORTENINGS,
    Ascent,
    Goal,
    Round,
    expected_gains,
    signal_share,
)
from popfit.methods.search.block_design import BlockDesign, Usage, block_information
from popfit.methods.search.design import Design, floored
from popfit.methods.search.peak import FAR, MINOR, PROBES, WALD_BEND, Peak, last_rounds, rise_left
from popfit.parallel import stream

# From (points, coordinates), a number of particles, and a label for the random numbers, to (points, rows, blocks).
BlockLogliks = Callable[[np.ndarray, int, str], np.ndarray]

SHARES = np.array([0.35, 1.0, 2.5])  # of Newton's step, which are tried
CLEAR_BEND = 20  # times the sd of one filter: a second difference that is measured to within a tenth
NEGLIGIBLE_RISE = 0.01  # for each coordinate: that of an error of a seventh of its standard error


class BlockAscent(Ascent):
    """One search. Its rounds hold a `BlockDesign`, which offers all that is asked of a round's design."""

    def __init__(
        self,
        cells: BlockLogliks,
        usage: Usage,
        point: np.ndarray,
        bounded: np.ndarray,
        particles: int,
        name: str,
        axes: np.ndarray | None = None,
    ) -> None:
        super().__init__(lambda *request: cells(*request).sum(axis=2), point, bounded, particles, name, axes)
        self._cells, self.usage = cells, usage

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihoods of every row and block at these points, from fresh random numbers."""
        self._calls += 1
        return self._cells(points, self.particles, f"{self.name} {self._calls}")

    def logliks(self, points: np.ndarray, filters: int) -> np.ndarray:
        """Each block's mean log-likelihood at each point, as (points, blocks)."""
        totals = np.maximum(self.cells(np.repeat(points, filters, axis=0)).sum(axis=1), -1e9)
        return np.asarray(totals.reshape(len(points), filters, -1).mean(axis=1))

    def pursue(self, goal: Goal) -> bool:
        return super().pursue(goal._replace(hidden_rise=goal.hidden_rise * len(self.point) / self.usage.count))

    def predicted_fall(self, point: np.ndarray) -> float:
        designs = [cast(BlockDesign, past.design) for past in self.rounds[-OPENING:]]
        offset = np.linalg.solve(designs[-1].axes, point - self.point)
        return float(offset @ block_information(designs) @ offset / 2)

    def _measure(self) -> BlockDesign | None:
        """The design around the point, with its axes shortened where need be. None if a block's filters die there."""
        usage, signs = self.usage, stream(self._calls, self.name).choice([-1.0, 1.0], len(self.point))
        axes = self.axes * signs
        moves = usage.by_colour(axes)
        points = self.point + np.vstack([moves, -moves, np.zeros((AT_CENTRE, len(axes)))])
        ahead, behind, at_centre = np.split(self.cells(points), [usage.count, 2 * usage.count])
        if np.isfinite(at_centre).all(axis=1).sum(axis=0).min() < 2:
            return None
        design = BlockDesign(usage, self.point, axes, at_centre, ahead, behind, self.particles)
        for _ in range(SHORTENINGS):
            too_long = design.overshoot > MOST_OVERSHOOT
            if not too_long.any():
                break
            axes = design.axes / np.where(too_long, np.minimum(design.overshoot, 5.0), 1.0)
            again = np.unique(usage.colours[too_long])
            ahead, behind, moves = design.ahead.copy(), design.behind.copy(), usage.by_colour(axes)[again]
            ahead[again], behind[again] = np.split(self.cells(self.point + np.vstack([moves, -moves])), 2)
            design = replace(design, axes=axes, ahead=ahead, behind=behind)
        return design

    def _round(self) -> Round | None:
        design = self._measure()
        if design is None:
            self._halve_last_step()
            return None
        units = np.sqrt(np.outer(design.wanted, design.wanted))
        curvature = floored(block_information([design]) / units, LEAST_CURVATURE) * units
        inverse = np.linalg.inv(curvature)
        rise = float(design.gradient @ inverse @ design.gradient / 2)
        noise_rise = float(np.diag(inverse) @ (self.usage.users @ design.variances) / 4)
        noise_rise += NEGLIGIBLE_RISE * len(self.point)
        step, gain = self._two_part_step(design, signal_share(rise, noise_rise) * design.gradient, curvature)
        self._last_step, self.point = step, self.point + step
        self.axes = self._turned_axes(design, curvature)
        self.rounds.append(Round(cast(Design, design), rise, noise_rise, max(gain - noise_rise, 0.0)))
        return self.rounds[-1]

    def _two_part_step(
        self, design: BlockDesign, gradient: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The step on the working scale, and its gain, judged by the quadratic and by filters."""
        users = self.usage.users
        local = users.sum(axis=1) == 1
        blocks = np.arange(users.shape[1])
        # Each part has its axes, and groups of blocks that choose their own share of the step.
        parts = [(local, blocks[:, None] == blocks), (~local, np.ones((1, len(blocks)), dtype=bool))]
        newton, taken = np.linalg.solve(curvature, gradient), np.zeros(len(gradient))
        baseline, gain = design.logliks, 0.0
        for moving, groups in parts:
            if not moving.any():
                continue
            members = (groups @ users.T) & moving  # (groups, axes)
            steps = np.array([self._within_reach(design, share * newton * members) for share in SHARES])
            bends = np.einsum("sgi,sgi->sg", steps @ curvature, steps) / 2
            predicted = steps @ (gradient - curvature @ taken) - bends
            logliks = self.logliks(self.point + (taken + steps.sum(axis=1)) @ design.axes.T, AT_TRIAL)
            observed = (logliks - baseline) @ groups.T
            error = groups @ design.variances * 2 / AT_TRIAL
            gains = expected_gains(predicted, bends, observed, error)
            best = gains.argmax(axis=0)
            accepted = gains.max(axis=0) > -np.sqrt(error) / 2
            for group in np.flatnonzero(accepted):
                taken = taken + steps[best[group], group]
            accepted_gains = np.where(accepted, gains.max(axis=0), 0.0)
            spread_over_blocks = groups / groups.sum(axis=1)[:, None]
            baseline = baseline + accepted_gains @ spread_over_blocks
            gain += accepted_gains.sum()
        return design.axes @ taken, float(gain)

    def _within_reach(self, design: BlockDesign, steps: np.ndarray) -> np.ndarray:
        """Each of these rows of steps, shortened to the region in which the design can be trusted."""
        in_axes = np.abs(steps).max(axis=1) / LONGEST_STEP
        on_working_scale = np.abs(steps @ design.axes.T / self.longest).max(axis=1) / LONGEST_MOVE
        return np.asarray(steps / np.maximum(1.0, np.maximum(in_axes, on_working_scale))[:, None])

    def _turned_axes(self, design: BlockDesign, curvature: np.ndarray) -> np.ndarray:
        """Axes along which H is diagonal, each with the wanted second difference unless too long or lopsided."""
        too_lopsided = np.maximum(design.wanted * (design.lopsidedness / MOST_LOPSIDED) ** 2 - np.diag(curvature), 0.0)
        to_axes = np.linalg.solve(design.axes, np.diag(self.longest))
        in_longest = to_axes.T @ (curvature + np.diag(too_lopsided)) @ to_axes
        directions = self.usage.directions(in_longest, least=0.0)
        bends = np.einsum("ik,ik->k", directions, in_longest @ directions)
        return np.asarray(self.longest[:, None] * directions / np.sqrt(np.maximum(bends / design.wanted, 1.0)))

    def peak(self) -> Peak:
        """The covariance from the last rounds, as in peak.py. Their axes already lie along the profiles.

        A shared direction's curvature is measured again, since as a sum over the blocks it gathers all their errors.
        """
        designs = [cast(BlockDesign, past.design) for past in last_rounds(self)]
        longest, size = self.longest, len(self.point)
        variances = np.mean([design.variances for design in designs], axis=0)
        noises = np.sqrt(self.usage.users @ variances)
        unmeasured = 0.3 + noises  # a second difference over the longest axis that may be noise alone

        # From here on, lengths are in longest axes.
        to_axes = np.linalg.solve(designs[-1].axes, np.diag(longest))
        curvature = to_axes.T @ block_information(designs) @ to_axes
        probes = _ColouredProbes(self, noises)
        level = probes.falls(np.eye(size), np.diag(curvature) < 2 * unmeasured) < probes.tolerances
        free, sides = ~level.any(axis=0), level[0].astype(int) - level[1]
        curvature = np.where(np.outer(free, free), curvature, np.diag(1e12 * ~free))  # holds the others still

        directions = self.usage.directions(curvature, least=0.3)
        along = directions.T @ curvature @ directions
        held, weak = np.diag(along) > 1e11, np.diag(along) < unmeasured
        falls = probes.falls(directions, weak)
        ridge = (falls < probes.tolerances).all(axis=0)
        by_probe = np.maximum(falls.mean(axis=0), probes.tolerances) * 2 / FAR**2
        bends = np.where(weak, np.minimum(by_probe, np.maximum(np.diag(along), unmeasured / 2)), np.diag(along))
        correlations = np.where(weak | weak[:, None], np.eye(size), along / np.sqrt(np.outer(bends, bends)))

        lengths = np.sqrt(np.maximum(CLEAR_BEND * noises, WALD_BEND) / bends)
        shared = (self.usage.users.sum(axis=1) > 1) & ~weak & ~held & (lengths < 1)
        measured = probes.falls(directions * lengths / FAR, shared).sum(axis=0) / lengths**2
        bends = np.where(shared, np.clip(measured, bends / 4, 4 * bends), bends)

        kept = ~ridge & ~held
        scaled = (longest * free)[:, None] * directions[:, kept] / np.sqrt(bends[kept])
        covariance = scaled @ np.linalg.inv(floored(correlations[np.ix_(kept, kept)], 0.05)) @ scaled.T
        flat = np.vstack([np.eye(size)[~free], np.where(np.abs(directions) > MINOR, directions, 0.0).T[ridge]])
        noise = math.sqrt(np.mean([design.noise**2 for design in designs]))
        found = Curvature(self.point, covariance, sides, flat * longest)
        return Peak(Quadratic(found, rise_left(self), noise), probes.higher)


class _ColouredProbes:
    """Filters far to each side of the point, along many directions at once. `higher` is a point that beats it."""

    def __init__(self, ascent: BlockAscent, noises: np.ndarray) -> None:
        self.ascent, self.tolerances = ascent, 0.3 + 1.5 * noises / math.sqrt(PROBES)
        self.higher: np.ndarray | None = None
        self._at_centre: np.ndarray | None = None

    def falls(self, directions: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """How far its users' log-likelihood falls ahead and behind along each chosen column; infinite for the rest."""
        ascent, usage = self.ascent, self.ascent.usage
        falls = np.full((2, len(chosen)), np.inf)
        for colour in np.unique(usage.colours[chosen]):
            if self._at_centre is None:
                self._at_centre = ascent.logliks(ascent.point[None], 2 * PROBES)[0]
            own = chosen & (usage.colours == colour)
            reaches = FAR * ascent.longest[:, None] * directions[:, own]
            ends = ascent.point + np.outer([1, -1], reaches.sum(axis=1))
            falls[:, own] = (self._at_centre - ascent.logliks(ends, PROBES)) @ usage.users[own].T
            rising = -falls[:, own].min(axis=0) > 0.5 + 2 * self.tolerances[own]
            if rising.any() and self._at_centre.min() > -1e8:
                self.higher = ascent.point + reaches @ (rising * (1 - 2 * falls[:, own].argmin(axis=0)))
        return falls
