"""Several ascents, with the work going to those that lead, until enough of them agree on the maximum.

The two best starts climb with few particles. The better goes on with many, until it is level. Then the others, in the
order of their scores, climb until they come within Monte Carlo error of it or are level themselves. One that overtakes
it takes its place. Once enough agree, a start climbs only if it may be near another local maximum, and is not too
far below. No search uses another's point or axes, so their agreement is evidence. Last, the mean of their ends is
tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popfit.filters.particle.filter import LoglikEstimate
from popfit.filters.particle.system import two_figures
from popfit.methods.monte_carlo.quadratic import Quadratic
from popfit.methods.search.ascent import Ascent, Goal
from popfit.methods.search.ascents import new_ascent, peak_of
from popfit.methods.search.filters import FEWEST_PARTICLES, Effort, Filters, particles_for
from popfit.methods.search.peak import last_rounds, rise_left

ROUGH_NOISE, FINE_NOISE, FINEST_NOISE = 2.0, 0.7, 0.25  # sds of one filter. The last is aimed for only if it is cheap
ROUGH_SHARE, CHEAP_SHARE = 0.3, 0.04  # of the most work for a round
MOST_ROUNDS = 60  # of one stage of one search
SAME_PEAK = 1.0  # a gap in log-likelihood that is no disagreement, even without Monte Carlo error
HIDDEN_RISE = 0.3  # that noise may hide from the best search's last rounds together
SAME_BASIN = 10.0  # a fall that the best search's quadratic may predict for a point, beyond twice the one that is seen
REACH = 1.5  # a start is worth climbing if it is below the best by less than so many times what another has gained
MOST_RISE = 1.0  # that the local check lets pass


def agree(best: LoglikEstimate, other: LoglikEstimate) -> bool:
    """Whether another search's end is as high as the best one, to within their Monte Carlo error."""
    se = float(np.nan_to_num(math.hypot(best.se, other.se), nan=0.5))
    return bool(other.loglik > best.loglik - SAME_PEAK - 2 * se)


def goals(filters: Filters, effort: Effort, stated: int | None) -> tuple[Goal, Goal]:
    """The rough goal and the fine one. `stated` particles are used throughout."""
    rough, fine = (stated or particles_for(filters.problem, effort, share) for share in (ROUGH_SHARE, 1.0))
    rough_goal = Goal(ROUGH_NOISE * effort.noise, rough, 3)
    fine_goal = Goal(FINE_NOISE * effort.noise, fine, effort.level_rounds, HIDDEN_RISE * effort.noise**2)
    return rough_goal, fine_goal


@dataclass
class Entrant:
    """A search, its latest score, and the last stage that it has begun: 1 for the rough, and 2 for the fine."""

    ascent: Ascent
    score: LoglikEstimate
    stage: int = 0
    settled: bool = False


class Contest:
    """The searches from these points, which have these scores. `show` is told the best log-likelihood and its point."""

    def __init__(
        self,
        filters: Filters,
        points: np.ndarray,
        scores: list[LoglikEstimate],
        effort: Effort,
        particles: int | None,
        replicates: int,
        show: Callable[[float, np.ndarray], None],
    ) -> None:
        self.filters, self.effort, self.replicates, self._show = filters, effort, replicates, show
        self.rough, self.fine = goals(filters, effort, particles)
        self._cheap = particles or particles_for(filters.problem, effort, CHEAP_SHARE)
        first = particles or FEWEST_PARTICLES
        self.entrants = [
            Entrant(new_ascent(filters, point, first, f"ascent {k}"), score)
            for k, (point, score) in enumerate(zip(points, scores, strict=True))
        ]
        self.best = self._ranked()[0]
        self._shown, self._scorings = self.best.score.loglik, 0
        self._second_start = self._ranked()[:2][-1].score.loglik

    def _ranked(self) -> list[Entrant]:
        return sorted(self.entrants, key=lambda entrant: -entrant.score.loglik)

    @property
    def particles(self) -> int:
        """Those of the best search, with which all are compared."""
        return self.best.ascent.particles

    def run(self) -> None:
        """Climbs until enough searches agree, all have ended, or the work is spent."""
        first = self._ranked()[:2]
        for entrant in first:
            self._climb_roughly(entrant, share=0.25)
        self._score(first, max(entrant.ascent.particles for entrant in first))
        self.best = max(first, key=lambda entrant: entrant.score.loglik)
        self.finish(self.best)
        for entrant in sorted(self._ranked(), key=lambda entrant: -entrant.stage):
            if entrant is self.best or not self._may_work():
                continue
            if not self._confirmed() or (self._within_reach(entrant) and self._elsewhere(entrant)):
                self._chase(entrant)
        self._pool()

    def _within_reach(self, entrant: Entrant) -> bool:
        best = self.best.score.loglik
        return best - entrant.score.loglik < REACH * (best - self._second_start)

    def _elsewhere(self, entrant: Entrant) -> bool:
        """Whether a search is far higher than the best one's quadratic predicts, as if near another maximum."""
        if not self.best.ascent.rounds:
            return False
        seen = max(self.best.score.loglik - entrant.score.loglik, 0.0)
        return self.best.ascent.predicted_fall(entrant.ascent.point) > 2 * seen + SAME_BASIN

    def _pool(self) -> None:
        """Moves the best search to the mean of the finished ones' ends, if that is higher.

        Searches come to rest on different sides of a flat maximum, so their mean is often nearer to it than any.
        """
        finished = [entrant.ascent.point for entrant in self.entrants if entrant.stage == 2]
        if len(finished) < 2:
            return
        mean = np.mean(finished, axis=0)
        (score,) = self.filters.scores(mean[None], self.particles, self.replicates, "pooled")
        if score.loglik > self.best.score.loglik:
            self.best.ascent.point, self.best.score = mean, score

    def _confirmed(self) -> bool:
        """Whether enough searches agree. One that has not climbed was scored by other filters, and does not count."""
        agreeing = sum(entrant.stage == 2 and agree(self.best.score, entrant.score) for entrant in self.entrants)
        return agreeing >= self.effort.agreeing

    def _may_work(self) -> bool:
        return self.filters.work < self.effort.work

    def _score(self, entrants: list[Entrant], particles: int) -> None:
        self._scorings += 1
        points = np.array([entrant.ascent.point for entrant in entrants])
        scores = self.filters.scores(points, particles, self.replicates, f"contest {self._scorings}")
        for entrant, score in zip(entrants, scores, strict=True):
            entrant.score = score

    def _round(self, entrant: Entrant, goal: Goal) -> bool:
        ascent = entrant.ascent
        reached = ascent.pursue(goal)
        if ascent.rounds and ascent.rounds[-1].design.loglik > self._shown:
            self._shown = ascent.rounds[-1].design.loglik
            self._show(self._shown, ascent.rounds[-1].design.centre)
        return reached

    def _climb(self, entrant: Entrant, goal: Goal, share: float) -> bool:
        """Whether the goal is reached before this share of all the work is spent on it."""
        limit = min(self.filters.work + share * self.effort.work, self.effort.work)
        for turn in range(MOST_ROUNDS):
            if self._round(entrant, goal):
                return True
            never_possible = turn > 2 and not entrant.ascent.rounds
            if self.filters.work > limit or never_possible:
                break
        return False

    def _stage(self, verb: str, entrant: Entrant) -> str:
        number = next(k for k, other in enumerate(self.entrants, 1) if other is entrant)
        return f"{verb} start {number}"

    def _climb_roughly(self, entrant: Entrant, share: float) -> None:
        entrant.stage = 1
        with self.filters.runner.task(self._stage("Climbing from", entrant)):
            level = self._climb(entrant, self.rough, share)
            if level and entrant.ascent.leave_plateaus(self.filters.problem.space.start):
                self._climb(entrant, self.rough, share / 2)

    def finish(self, entrant: Entrant) -> None:
        """Takes a search to the fine goal, and scores it."""
        ascent, entrant.stage = entrant.ascent, 2
        self._shown = -math.inf  # the best of many small filters was partly luck
        if (noise := ascent.noise_with(1)) is not None:
            finest = min((noise / (FINEST_NOISE * self.effort.noise)) ** 2, self._cheap)
            wanted = min(max((noise / self.fine.noise) ** 2, finest), self.fine.particles)
            ascent.particles = max(ascent.particles, two_figures(wanted))
        with self.filters.runner.task(self._stage("Closing in from", entrant)):
            entrant.settled = self._climb(entrant, self.fine, share=0.7)
            self._score([entrant], ascent.particles)

    def _chase(self, entrant: Entrant) -> None:
        """Climbs until the search has joined the best, or can do no better. If it is higher, it becomes the best."""
        if not entrant.stage:
            self._climb_roughly(entrant, share=0.2)
        entrant.stage, entrant.ascent.particles = 2, self.particles
        goal = Goal(self.fine.noise, self.particles, self.fine.rounds)
        with self.filters.runner.task(self._stage("Confirming from", entrant)):
            self._score([entrant], self.particles)
            for _ in range(MOST_ROUNDS):
                joined = agree(self.best.score, entrant.score) and not self._elsewhere(entrant)
                if joined or not self._may_work() or not entrant.ascent.rounds:
                    break
                level = self._round(entrant, goal)
                self._score([entrant], self.particles)
                if level:
                    break
        se = np.nan_to_num(math.hypot(entrant.score.se, self.best.score.se))
        if entrant.score.loglik > self.best.score.loglik + 0.3 + 1.5 * se:
            self.finish(entrant)
            self.best = max(self.best, entrant, key=lambda either: either.score.loglik)

    @property
    def at_peak(self) -> bool:
        """Whether the best search came to rest, and its last rounds found no rise."""
        if not self.best.settled:
            return False
        rounds = last_rounds(self.best.ascent)
        size = len(self.best.ascent.point)
        error = np.mean([past.noise_rise for past in rounds]) * math.sqrt(2 / (size * len(rounds)))
        return bool(rise_left(self.best.ascent) < MOST_RISE + 3 * error)

    def quadratic(self) -> Quadratic | None:
        """The quadratic at the best search's end. If looking for it turns up a higher point, the search goes on."""
        for is_last_try in (False, False, True):
            if not self.best.ascent.rounds:
                return None
            with self.filters.runner.task("Measuring the peak"):
                peak = peak_of(self.best.ascent, checks=3 if self.filters.work < CHEAP_SHARE * self.effort.work else 1)
            if peak.higher is None:
                break
            if is_last_try or not self._may_work():
                self.best.settled = False
                break
            self.best.ascent.point = peak.higher
            self.finish(self.best)
        return peak.quadratic
