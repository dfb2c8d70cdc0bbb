"""Maximum likelihood for any stochastic model: iterated filtering (Ionides and others 2015), then Fisher scoring.

Iterated filtering takes each start to the region of a maximum (search/schedule.py). Its perturbations bias the noise
parameters, and one size cannot suit every direction, so filters with no perturbation finish the search:

- A small problem, whose searches agree, takes a last step on a full quadratic (monte_carlo/quadratic.py). That needs
  O(p^2) filters, and assumes nothing of the rows.
- Any other is climbed by Fisher scoring (search/contest.py), with O(p) filters a round.

A fit has converged if independent searches agree and a local check finds no rise (search/verdict.py). The intervals are
those of monte_carlo/intervals.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from popfit.filters.particle.filter import LoglikEstimate, ParticleFilter
from popfit.filters.particle.system import particle_engine, particle_work
from popfit.methods.estimates import add_uncertainty
from popfit.methods.exact.objective import bounded_coordinates
from popfit.methods.exact.starts import choose_starts
from popfit.methods.monte_carlo.evolution_strategy import NoisyLoglik
from popfit.methods.monte_carlo.intervals import add_default_intervals, integrating_sd
from popfit.methods.monte_carlo.iterated_filtering import IteratedFilter, Iterations
from popfit.methods.monte_carlo.particle import ParticleMethod
from popfit.methods.monte_carlo.quadratic import (
    STREAM,
    Quadratic,
    contradicts,
    find_boundaries,
    fit_quadratic,
    noise_warnings,
)
from popfit.methods.search.ascent import Goal
from popfit.methods.search.ascents import new_ascent
from popfit.methods.search.contest import Contest, goals
from popfit.methods.search.filters import EFFORTS, Effort, Filters, filters_in_a_round, work_of_a_particle
from popfit.methods.search.held import HeldSearch
from popfit.methods.search.options import If2Options
from popfit.methods.search.schedule import (
    Schedule,
    cooling_factors,
    default_sds,
    ends_of,
    iterate,
    leader,
    still_rising,
)
from popfit.methods.search.tables import starts_table, traces_table
from popfit.methods.search.verdict import (
    MORE_EFFORT,
    Searches,
    count_agreeing,
    disagreement_warnings,
    no_lower,
    shortfall_warnings,
)
from popfit.methods.settings import by_coordinate
from popfit.model.expr import Expr
from popfit.parallel import Runner, subseed
from popfit.results import Result
from popfit.spec.problem import Problem

SEARCH_PARTICLES = 1000
FILTER_RUNS = 1000  # about how many a fit takes in all, which decides the engine
SMALL_COORDINATES, SMALL_WORK = 4, 6000  # the most of a small problem; the work is that of one particle
BATCH = 10  # iterations, after each of which the search looks at its progress
MOST_UNCOOLED, COOLING_ITERATIONS = 200, 60
SHORT_UNCOOLED, SHORT_COOLING, SHORT_BATCH, SHORT_PARTICLES = 30, 4, 2, 2000
SCORING_SD, SCORING_WORK = 0.2, 4e7  # of one filter
LARGE_SCORING_SD, LARGE_SCORING_WORK = 0.4, 3e8
MOST_NOISE, MOST_SCORING_NOISE = 2.0, 4.0  # the sd of one filter that hides the peak from the quadratic, and scoring


class If2(ParticleMethod):
    """Maximum likelihood for any stochastic model, by iterated filtering and Fisher scoring."""

    name = "if2"
    search_sentence = (
        "It was maximised by iterated filtering (Ionides and others 2015), and then by steps that use the filter "
        "without perturbations."
    )
    Options = If2Options
    maximises = "noisy"
    searches_held = True

    @property
    def effort(self) -> Effort:
        usual = EFFORTS[self.options.effort]
        starts = self.options.starts or usual.starts
        return usual._replace(starts=starts, agreeing=min(usual.agreeing, starts))

    @cached_property
    def small(self) -> bool:
        """Whether long iterated filtering and a full quadratic are cheap."""
        return self.space.size <= SMALL_COORDINATES and work_of_a_particle(self.problem) <= SMALL_WORK

    def iterated_filter(self) -> IteratedFilter:
        short = not (self.small or self.options.iterations or self.options.cooling)
        particles = self.options.particles or (SHORT_PARTICLES if short else SEARCH_PARTICLES)
        return IteratedFilter(self.problem, particle_engine(self.problem, particles, FILTER_RUNS), particles)

    def _perturbation_sds(self) -> np.ndarray:
        return by_coordinate(self.problem, "perturbation", self.options.perturbation, default_sds(self.problem))

    def _schedule(self) -> Schedule:
        """A large problem's default is short. Once the filter follows the data, each hard row leaves the swarm with a
        few survivors, and further iterations only scatter the weakly determined parameters.
        """
        stated, after_fifty = self.options.iterations, self.options.cooling
        if stated:
            return Schedule(cooling_factors(stated, after_fifty), 0, BATCH)
        if self.small or after_fifty:
            return Schedule(cooling_factors(COOLING_ITERATIONS, after_fifty), MOST_UNCOOLED, BATCH)
        return Schedule(cooling_factors(SHORT_COOLING, None), SHORT_UNCOOLED, SHORT_BATCH)

    def _iterations(self) -> int:
        """About how many iterations a search takes."""
        return self.options.iterations or (100 if self.small else 20)

    def _iterated(self, starts: np.ndarray, heat: float, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """The traces of iterated filtering from these starts, and its cooling factors."""
        sds, show = heat * self._perturbation_sds(), partial(self._show, runner)
        return iterate(self.iterated_filter(), starts, sds, self._schedule(), runner, show)

    def _first_filter(self) -> ParticleFilter:
        return self.particle_filter(self.options.particles or SEARCH_PARTICLES, FILTER_RUNS)

    def _filters(self, runner: Runner) -> Filters:
        return Filters(self._first_filter(), runner, even=bool(self.options.particles))

    def _show(self, runner: Runner, loglik: float, point: np.ndarray) -> None:
        self.show_best(runner, loglik, self.space.natural(point))

    def refit(self, problem: Problem) -> np.ndarray:
        space, method = problem.space, self.on(problem)
        if not space.size:
            return space.values
        if not method.small:
            filters = method._filters(Runner())
            rough, _ = goals(filters, self.effort, self.options.particles)
            ascent = new_ascent(filters, space.start, rough.particles, "refit")
            ascent.reach(rough)
            return space.natural(ascent.point)
        iterated = method.iterated_filter()
        cooling = np.append(np.full(2 * BATCH, 0.7), np.geomspace(0.7, 0.05, COOLING_ITERATIONS))
        swarm = np.repeat(space.start[:, None], iterated.particles, axis=1)
        _, trace = iterated.run(Iterations(swarm, cooling[:, None] * method._perturbation_sds(), problem.seed))
        return space.natural(ends_of(trace[None])[0])

    def prepare_refits(self) -> None:
        if self.small:
            self.iterated_filter()
        else:
            self._first_filter()

    def held_search(self, root: Expr, values: np.ndarray, runner: Runner) -> Callable[[float, str], np.ndarray]:
        filters = self._filters(runner)
        rough, fine = goals(filters, self.effort, self.options.particles)
        particles = min(self.scorer(values, runner).particles, rough.particles)
        return HeldSearch(filters, root, values, particles, Goal(fine.noise, rough.particles, 2))

    def _objective(self, scorer: ParticleFilter, runner: Runner, task: str) -> NoisyLoglik:
        """The log-likelihood on the working scale, from one filter a point, each with its own random numbers."""

        def loglik(points: np.ndarray, label: str) -> np.ndarray:
            seeds = [subseed(self.problem.seed, label, k) for k in range(len(points))]
            units = list(zip(self.space.natural(points), seeds, strict=True))
            return np.array(runner.map(_loglik, scorer, units, label=task))

        return loglik

    def scorer(self, values: np.ndarray, runner: Runner) -> ParticleFilter:
        """The filter with no perturbation that compares points near these values."""
        if self.options.particles:
            return self.particle_filter(self.options.particles, FILTER_RUNS)
        sd, work = (SCORING_SD, SCORING_WORK) if self.small else (LARGE_SCORING_SD, LARGE_SCORING_WORK)
        share = self.effort.noise
        sized = self.sized_filter(values, sd * share, work / share**2, runner, FILTER_RUNS)
        if self.small:
            return sized
        filters = self._filters(runner)
        filters.learn_at(self.space.working(values, margin=1e-6), SHORT_PARTICLES)
        return filters.of(sized.particles)

    def _starts(self, spread: float, runner: Runner) -> np.ndarray:
        """The spec's values, and the best of some points scattered around them."""
        loglik = self._objective(self._first_filter(), runner, "Choosing starts")
        return choose_starts(lambda points: loglik(points, "starts"), self.space.start, self.effort.starts, spread, 6)

    def _announce(self, runner: Runner) -> None:
        """State the expected work. The particles that a filter needs grow about in proportion to the rows."""
        filters, effort, stated = self._filters(runner), self.effort, self.options.particles
        first = stated or SEARCH_PARTICLES
        most = goals(filters, effort, stated)[1].particles
        last = stated or int(np.clip(10 * self.problem.n_rows / effort.noise**2, first, most))
        rounds = 4 * effort.level_rounds + effort.starts
        runs = 2 * effort.starts * self._iterations() + rounds * filters_in_a_round(self.problem) * last / first
        work = f"{effort.starts} starts, then some {rounds} rounds of {filters_in_a_round(self.problem)} filters"
        one_filter = partial(filters.of(first).loglik, self.space.values, 0)
        runner.expect_calls(f"{work} of up to {most:,} particles", runs, one_filter, filters_in_a_round(self.problem))

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        self.require_enough_data()
        space, options = self.space, self.options
        if not space.size:
            result = self.loglik(space.values, runner)
            result.command, result.maximised, result.converged = "fit", True, True
            return result
        self._announce(runner)
        starts = self._starts(0.1 if earlier else 0.6, runner)
        heat = 0.5 if earlier else 1.0  # multiplies the perturbations
        traces, cooling = self._iterated(starts, heat, runner)

        # The spec's own start competes with the ends, in case the searches have only made it worse.
        only_iterated = bool(cooling.size and options.iterations) and (self.small or not options.standard_errors)
        if self.small or only_iterated:
            scorer = self.scorer(space.natural(leader(traces)[1]), runner)
        else:
            scorer = self._first_filter()
        candidates = np.vstack([ends_of(traces) if cooling.size else starts, starts[:1]])
        seed = subseed(self.problem.seed, "ends")
        scores = scorer.estimates(list(space.natural(candidates)), options.replicates, seed, runner)
        best = int(np.argmax([score.loglik for score in scores]))
        self.require_survivors(scorer, space.natural(candidates[best]), scores[best])
        if only_iterated or (self.small and count_agreeing(scores[:-1]) >= self.effort.agreeing):
            searches = self._finish_by_quadratic(traces, candidates, scores, scorer, runner)
        else:
            searches = self._finish_by_scoring(candidates, scores, runner)

        result = self._result(searches, runner)
        result.details["search"] = {
            "starts": len(starts),
            "iterations": len(cooling),
            "start_loglik": scores[-1].loglik,
            "start_loglik_se": scores[-1].se,
            "at_best": count_agreeing(searches.scores),
            "rounds": sum(map(len, searches.rounds)),
        }
        result.tables["starts"] = starts_table(space, starts, searches.ends, searches.scores)
        before = earlier.tables.get("traces") if earlier and earlier.method == self.name else None
        result.tables["traces"] = traces_table(space, traces, heat * cooling, searches.rounds, before)
        return result

    def _finish_by_quadratic(
        self,
        traces: np.ndarray,
        candidates: np.ndarray,
        scores: list[LoglikEstimate],
        scorer: ParticleFilter,
        runner: Runner,
    ) -> Searches:
        """The ends of iterated filtering, with a last step from the best. The last candidate is the spec's start."""
        logliks = np.array([score.loglik for score in scores])
        best, best_search = int(logliks.argmax()), int(logliks[:-1].argmax())
        self._show(runner, logliks[best], candidates[best])
        levelled_off = not still_rising(traces[[best_search], :, 0], BATCH, margin=2.0)
        at_peak = levelled_off and no_lower(scores[best_search], scores[best])
        searches = Searches(candidates[:-1], scores[:-1], candidates[best], scorer, at_peak)
        if scores[best].sd > MOST_NOISE:
            return replace(searches, too_noisy=scores[best], at_peak=False)
        if not self.options.standard_errors:
            return searches
        if (quadratic := self._quadratic(candidates[best], scores[best], scorer, runner)) is None:
            return replace(searches, at_peak=False)
        return replace(searches, point=quadratic.curvature.point, quadratic=quadratic, at_peak=quadratic.at_peak)

    def _finish_by_scoring(self, candidates: np.ndarray, scores: list[LoglikEstimate], runner: Runner) -> Searches:
        """The ends of Fisher scoring. The last candidate is the spec's start, which may stand in for the first."""
        options, filters, show = self.options, self._filters(runner), partial(self._show, runner)
        chosen = [0 if scores[0].loglik >= scores[-1].loglik else -1, *range(1, len(scores) - 1)]
        entering = [scores[k] for k in chosen]
        contest = Contest(
            filters, candidates[chosen], entering, self.effort, options.particles, options.replicates, show
        )
        contest.run()
        quadratic = contest.quadratic() if options.standard_errors else None
        best = contest.best
        searches = Searches(
            np.array([entrant.ascent.point for entrant in contest.entrants]),
            [entrant.score for entrant in contest.entrants],
            best.ascent.point,
            filters.of(contest.particles),
            at_peak=contest.at_peak and (quadratic is not None or not options.standard_errors),
            rounds=[entrant.ascent.rounds for entrant in contest.entrants],
        )
        if best.ascent.rounds and best.ascent.rounds[-1].design.noise > MOST_SCORING_NOISE:
            return replace(searches, too_noisy=best.score, at_peak=False)
        return replace(searches, quadratic=quadratic)

    def _result(self, searches: Searches, runner: Runner) -> Result:
        """The estimates, with their uncertainty and the verdict."""
        options, quadratic = self.options, searches.quadratic
        result = self.scored("fit", searches.scorer, self.space.natural(searches.point), 2 * options.replicates, runner)
        confirmed = count_agreeing(searches.scores) >= self.effort.agreeing
        result.maximised, result.converged = True, searches.at_peak and confirmed
        result.warnings += disagreement_warnings(searches.scores)
        if quadratic is not None:
            result.warnings += noise_warnings(quadratic, MORE_EFFORT)
            add_uncertainty(result, self.problem, quadratic.curvature)
            self._add_intervals(result, quadratic, searches.scorer, runner)
        result.warnings += shortfall_warnings(searches, options.standard_errors, bool(result.converged))
        return result

    def _quadratic(
        self, end: np.ndarray, score: LoglikEstimate, scorer: ParticleFilter, runner: Runner
    ) -> Quadratic | None:
        """The quadratic around the best end, with its bounds marked; None if none holds there.

        It is centred at its own maximum, unless that scores lower than the end.
        """
        loglik, bounded = self._objective(scorer, runner, "Measuring the peak"), bounded_coordinates(self.space)
        quadratic = fit_quadratic(loglik, end, bounded, self.problem.seed)
        if quadratic is None:
            return None
        maximum = self.space.natural(quadratic.curvature.point)
        (refined,) = scorer.estimates([maximum], self.options.replicates, subseed(self.problem.seed, STREAM), runner)
        if contradicts(quadratic, refined.loglik, score.loglik):
            return None
        curvature = find_boundaries(loglik, quadratic, bounded, self.space.start)
        return quadratic._replace(curvature=curvature if no_lower(refined, score) else replace(curvature, point=end))

    def _add_intervals(self, result: Result, quadratic: Quadratic, scorer: ParticleFilter, runner: Runner) -> None:
        """Add the default intervals. Importance sampling averages noise away, so its filters may be smaller."""
        wanted_sd = integrating_sd(self.problem, quadratic.curvature)
        enough = math.ceil(scorer.particles * (quadratic.noise / wanted_sd) ** 2)
        particles = min(max(enough, SEARCH_PARTICLES), scorer.particles)
        loglik = self._objective(scorer.resized(particles, scorer.shares), runner, "Finding the intervals")
        noisier = quadratic._replace(noise=quadratic.noise * math.sqrt(scorer.particles / particles))
        work = particle_work(self.problem, particles) if self.small else particles * work_of_a_particle(self.problem)
        work *= self.filter_cost
        add_default_intervals(result, self, loglik, noisier, work, independent=True)


class Particle(If2):
    """The particle filter's likelihood. In a fit it means if2."""

    name = "particle"

    def result(self, command: str, values: np.ndarray, **fields: Any) -> Result:
        return super().result(command, values, **({"method": If2.name} | fields))


def _loglik(scorer: ParticleFilter, unit: tuple[np.ndarray, int]) -> float:
    return scorer.loglik(*unit)
