"""A method together with its fit: where every analysis begins."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popfit.errors import InputError, Place, shorten, suggest
from popfit.filters.base import Filter
from popfit.filters.decoding import Decoding
from popfit.filters.simulation import Simulated
from popfit.methods.base import Method
from popfit.methods.estimates import values_of
from popfit.methods.filter_choice import exact_choice
from popfit.methods.monte_carlo.simulator import LazySimulator
from popfit.parallel import stream, subseed
from popfit.results import Result
from popfit.spec.declaration import base_of
from popfit.spec.problem import Problem, Series


@dataclass
class Fitted:
    method: Method
    result: Result

    def __post_init__(self) -> None:
        self.method = self.method.behind(self.result)

    @property
    def problem(self) -> Problem:
        return self.method.problem

    @cached_property
    def values(self) -> np.ndarray:
        return values_of(self.result, self.method.space)

    @property
    def point(self) -> np.ndarray:
        return self.method.space.working(self.values, margin=1e-15)

    @property
    def at_estimates(self) -> Problem:
        return self.method.started_at(self.values)

    @cached_property
    def filter(self) -> Filter:
        require_filter(self.method)
        return self.method.filter(self.values)

    @property
    def has_one_path(self) -> bool:
        """Whether the parameters alone fix the states, as they do a skeleton's."""
        return not self.method.process_noise or exact_choice(self.problem) == "trajectory"

    def seed(self, label: str) -> int:
        """The seed for a part of decoding. With an exact filter it is constant, so that a fit's tables never vary."""
        return subseed(self.problem.seed, label) if self.filter.monte_carlo else 0

    def decode(self, residuals: bool = False) -> list[Decoding]:
        """Each series decoded at the estimates."""
        return self.filter.decode_each(self.values, self.seed("decode"), residuals)

    def simulator(
        self, series: Series, size: int, runs: float = 1, varying: bool = False, **noise: bool
    ) -> LazySimulator:
        """A simulator with the noise that the method assumed, unless `noise` says otherwise."""
        return self.simulator_of(self.problem, series, size, runs, varying, **noise)

    def simulator_of(
        self, problem: Problem, series: Series, size: int, runs: float, varying: bool, **noise: bool
    ) -> LazySimulator:
        """The same for a changed model, such as one with scenarios."""
        noise = {"process_noise": self.method.process_noise, "observation_noise": not self.method.own_errors} | noise
        return LazySimulator(problem, series, size, runs, varying=varying, **noise)

    def observations(self, simulated: Simulated, seed: int) -> np.ndarray:
        """The observations of one of `simulator`'s runs, with the method's own errors if it has any."""
        if self.method.own_errors:
            return self.method.with_errors(simulated.y, self.result.sse or 0.0, stream(seed, "errors"))
        return simulated.y

    def continued(self, command: str) -> Result:
        """The fit's numbers and warnings, for another command to add its tables to."""
        return copy.deepcopy(replace(self.result, command=command, tables={}, run={}))


def require_model(method: Method) -> None:
    if not method.needs_model:
        raise InputError(
            f"{method.name} fits no model, and this needs one",
            "Fit a model, such as `model: sir`.",
            method.problem.document.place("method"),
        )


def require_filter(method: Method) -> None:
    require_model(method)
    if not method.has_filter:
        remedy = "Give every observable a distribution, such as `poisson(N)`."
        raise InputError(
            "the states cannot be filtered from an observation with no error",
            remedy,
            method.problem.document.place("model", "observe"),
        )


def refuse_random(name: str, method: Method, lacking: str) -> None:
    """Refuse a random effect where an estimated parameter is wanted. `lacking` is what it therefore has none of."""
    if any(base_of(name) == base_of(effect) for effect in method.problem.model.effects.reported):
        remedy = "`popfit fit` gives each value's interval, in effects.csv. Name its distribution's parameters here."
        raise InputError(f"{name} is random and integrated out, so it has no {lacking}", remedy)


def require_name(name: str, known: list[str], what: str) -> None:
    if name not in known:
        raise InputError(f"there is no {what} '{shorten(name)}'", suggest(name, known), Place("the command line"))


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"the level is {level:g}", "Give a share between 0 and 1, such as 0.95.")


def require_between(least: int, most: int, value: int, option: str) -> None:
    if not least <= value <= most:
        raise InputError(f"{option} is {value}", f"Give a number from {least} to {most:,}.")
