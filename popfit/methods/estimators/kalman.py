"""Maximum likelihood, or restricted maximum likelihood, by the Kalman filter."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from popfit.engines.interface import EngineName
from popfit.filters.base import ExactFilter
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.kalman.restricted import RestrictedKalmanFilter, fixed_effects
from popfit.methods.exact.bfgs import Optimum, maximise
from popfit.methods.exact.maximum_likelihood import CALLS_A_START, MaximumLikelihood, SearchOptions
from popfit.methods.filter_choice import REPEATED_RUNS, exact_engine
from popfit.methods.intervals.default import Integrated
from popfit.parallel import Runner
from popfit.results import Result
from popfit.spec.problem import Problem


class KalmanOptions(SearchOptions):
    reml: bool = Field(False, description="Restricted maximum likelihood, which removes the bias of the variances.")


class Kalman(MaximumLikelihood):
    """Exact maximum likelihood for linear-Gaussian models, on the natural or the log scale."""

    name = "kalman"
    likelihood_sentence = "The likelihood was computed exactly by the Kalman filter (Durbin and Koopman 2012)."
    Options = KalmanOptions

    @classmethod
    def sentences(cls, problem: Problem, result: Result) -> tuple[str, str]:
        likelihood, search = super().sentences(problem, result)
        if result.likelihood == "restricted":
            likelihood = likelihood.replace("likelihood", "restricted likelihood (Patterson and Thompson 1971)")
        return likelihood, search

    @cached_property
    def effects(self) -> dict[str, bool]:
        """The fixed effects of a restricted likelihood. With none, it is the full likelihood."""
        return fixed_effects(self.problem, KalmanFilter(self.problem, "numpy").form) if self.options.reml else {}

    @property
    def restricted(self) -> bool:
        return bool(self.effects)

    @cached_property
    def _filters(self) -> dict[EngineName, KalmanFilter]:
        return {}

    def _unrestricted(self, calls: float) -> KalmanFilter:
        """One filter for each engine, so that the search and the decoding prepare the data only once."""
        engine = exact_engine(self.problem, self.name, calls)
        return self._filters.setdefault(engine, KalmanFilter(self.problem, engine))

    def exact(self, calls: float) -> ExactFilter:
        if not self.restricted:
            return self._unrestricted(calls)
        engine = exact_engine(self.problem, self.name, 3 * calls)  # each call runs the filter three times
        return RestrictedKalmanFilter(self.problem, engine, self.effects)

    def filter(self, values: np.ndarray, repeated: bool = False) -> ExactFilter:
        return self._unrestricted(REPEATED_RUNS)

    def _integrated(self, found: Any, rivals: list[Optimum], runner: Runner) -> Integrated | None:
        """Integrating the full likelihood over the fixed effects gives the restricted one, so that is integrated."""
        if not self.restricted or self.options.intervals == "wald":
            return super()._integrated(found, rivals, runner)
        full = Kalman(self.problem, self.options.model_copy(update={"reml": False}))
        objective = full.objective(self.space.natural(found.optimum.point), self.starts * CALLS_A_START)
        optimum, *rivals = (maximise(objective, each.point) for each in (found.optimum, *rivals))
        integrated = full._integrated(full._examined(objective, optimum), rivals, runner)
        # The heights in its sample are not those of the restricted likelihood.
        return integrated and integrated._replace(best=found.optimum.point, best_loglik=found.optimum.loglik)

    def scored(self, command: str, exact: ExactFilter, values: np.ndarray, loglik: float) -> Result:
        result = super().scored(command, exact, values, loglik)
        if self.options.reml:
            result.details["fixed_effects"] = [p.name for p in self.space.free if p.symbol in self.effects]
        if self.restricted:
            result.likelihood = "restricted"
        return result
