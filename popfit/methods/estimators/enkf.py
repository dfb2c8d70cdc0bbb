"""Maximum likelihood by the ensemble Kalman filter (Evensen 1994), whose likelihood is approximate.

The filter is in filters/ensemble/. It cannot collapse, so the search needs no iterated filtering to find the region of
a maximum: it is if2's Fisher scoring, from the starts themselves, with that method's standard errors and profiles.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import Field

from popfit.errors import InputError
from popfit.filters.ensemble.filter import EnsembleFilter
from popfit.filters.ensemble.update import Update
from popfit.filters.particle.system import particle_engine
from popfit.methods.estimators.if2 import If2
from popfit.methods.filter_choice import DECODING_PARTICLES, REPEATED_PARTICLES, REPEATED_RUNS, particle_objection
from popfit.methods.intervals.options import IntervalOptions
from popfit.methods.search.filters import Effort, EffortName, Filters, work_of_a_particle
from popfit.parallel import Runner
from popfit.spec.fields import Count, Repeats
from popfit.spec.problem import Problem

ROW_WORK, QUANTITY_WORK = 100, 12  # of updating one member at a row: in any case, and for each state and observable
ROUGHER = 2.0  # times if2's sd of one filter, since the approximation's own error is seldom smaller


class EnkfOptions(IntervalOptions):
    particles: Annotated[Count, Field(ge=10)] | None = Field(
        None, description="The ensemble's members. Default: 1,000, and more if the noise calls for it."
    )
    replicates: Repeats = Field(10, description="Filters that are averaged for each reported likelihood.")
    update: Update = Field("square-root", description="With no draws, or `stochastic`, with perturbed observations.")
    effort: EffortName = Field("normal", description="As for if2.")
    starts: Repeats | None = Field(None, description="As for if2.")
    standard_errors: bool = Field(True, description="Measure the peak, for standard errors.")


class Enkf(If2):
    """An approximate likelihood for many states, if they and the observations are roughly normal."""

    name = "enkf"
    Options = EnkfOptions  # type: ignore[assignment]
    likelihood_sentence = "The likelihood was approximated by an ensemble Kalman filter (Evensen 1994)."
    search_sentence = "It was maximised by Fisher scoring (Berndt and others 1974)."
    small = False

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        model = problem.model
        if not model.states:
            return "it has no states to filter"
        if model.censored:
            return f"{model.censored[0]} has censored values, and an ensemble can be moved only towards a number"
        return particle_objection(problem)

    @property
    def filter_cost(self) -> float:
        model, rows = self.problem.model, self.problem.n_rows
        updates = rows * (ROW_WORK + QUANTITY_WORK * (len(model.tracked) + len(model.observe)))
        return 1 + updates / work_of_a_particle(self.problem)

    @property
    def effort(self) -> Effort:
        usual, cost = super().effort, self.filter_cost
        return usual._replace(
            noise=ROUGHER * usual.noise,
            particles=int(usual.particles / ROUGHER**2),
            round_work=usual.round_work / cost,
            work=usual.work / cost,
        )

    def particle_filter(self, particles: int, runs: float) -> EnsembleFilter:
        at_once = max(int(series.held.sum(axis=1).max()) for series in self.problem.series)
        if self.options.particles and particles <= at_once:
            cause = f"{particles} members are too few for the covariance of {at_once} observations"
            raise InputError(cause, "Leave method.particles out.", self.problem.document.place("method", "particles"))
        engine = particle_engine(self.problem, particles, runs)
        return EnsembleFilter(self.problem, engine, particles, self.options.update)

    def filter(self, values: np.ndarray, repeated: bool = False) -> EnsembleFilter:
        if repeated:
            return self.particle_filter(REPEATED_PARTICLES, REPEATED_RUNS)
        return self.particle_filter(max(self.options.particles or 0, DECODING_PARTICLES), 1)

    def _filters(self, runner: Runner) -> Filters:
        return Filters(self._first_filter(), runner, even=True)

    def _iterations(self) -> int:
        return 0

    def _iterated(self, starts: np.ndarray, heat: float, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((len(starts), 0, 1 + self.space.size)), np.zeros(0)
