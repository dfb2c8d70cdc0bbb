"""What an estimator declares, and what the rest of popfit may ask of it.

Analyses ask these declarations and never a method's class, so a new method or filter touches none of them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np

from popfit.errors import InputError
from popfit.filters.base import Filter
from popfit.methods.estimates import point_estimates
from popfit.methods.exact.objective import Loglik
from popfit.methods.filter_choice import best_filter
from popfit.methods.parameter_draws import ParameterDraws, draw_parameters
from popfit.methods.unbounded import unbounded_likelihood
from popfit.model.expr import Expr
from popfit.parallel import Runner, stream
from popfit.results import Result
from popfit.spec.fields import Block
from popfit.spec.problem import Problem


def chi_square_cutoff(level: float, dimensions: int = 1) -> float:
    """Half the chi-square quantile with one or two degrees of freedom: the cutoff of Wilks's theorem."""
    return NormalDist().inv_cdf(0.5 + level / 2) ** 2 / 2 if dimensions == 1 else -float(np.log1p(-level))


class NoisyLikelihood(Protocol):
    """A log-likelihood with Monte Carlo error, such as a particle filter's."""

    def loglik(self, values: np.ndarray, seed: int) -> float:
        """One run's estimate."""

    def estimates(self, points: list[np.ndarray], replicates: int, seed: int, runner: Runner) -> Sequence[Any]:
        """For each set of values, the average of several runs, as an object with `loglik` and `se`."""


class Method(ABC):
    """A method bound to one problem and its options."""

    name: ClassVar[str]
    Options: ClassVar[type[Block]] = Block

    # What it needs.
    needs_model: ClassVar[bool] = True
    needs_density: ClassVar[bool] = True  # of every observable

    # What it offers.
    joint: ClassVar[bool] = True  # whether it fits several series together
    bayesian: ClassVar[bool] = False
    maximises: ClassVar[Literal["exact", "noisy"] | None] = None  # a likelihood, given by `objective` or `scorer`
    searches_held: ClassVar[bool] = False  # whether a noisy likelihood has a `held_search`
    own_errors: ClassVar[bool] = False  # whether `residuals` and `with_errors` replace the model's observation errors
    process_noise = True  # False for a method that follows the skeleton

    # Its sentences for a paper's methods section. They cite works by author and year.
    likelihood_sentence: ClassVar[str] = ""
    search_sentence: ClassVar[str] = ""  # or how it samples

    def __init__(self, problem: Problem, options: Any) -> None:
        self.problem, self.options, self.space = problem, options, problem.space

    def on(self, problem: Problem) -> Self:
        """The same method and options, bound to another problem."""
        return type(self)(problem, self.options)

    def behind(self, result: Result) -> Method:
        """The method that made this fit. It is another if this one may hand over to another, as `auto`'s may."""
        return self

    def started_at(self, values: np.ndarray) -> Problem:
        """The problem with these values in place of the spec's."""
        return self.problem.with_space(self.space.with_values(dict(zip(self.space.names, values, strict=True))))

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Why the method cannot serve this model, if it cannot."""
        return None

    @classmethod
    def sentences(cls, problem: Problem, result: Result) -> tuple[str, str]:
        """How this result's likelihood was computed, and its estimates found. Override it where options change that."""
        return cls.likelihood_sentence, cls.search_sentence

    @abstractmethod
    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        """The fit. `earlier` is one to go on from, whose estimates are already the problem's starting values."""

    def loglik(self, values: np.ndarray, runner: Runner) -> Result:
        raise InputError(
            f"the method {self.name} has no likelihood to evaluate",
            "Choose another with --set method=auto.",
            self.problem.document.place("method"),
        )

    def result(self, command: str, values: np.ndarray, **fields: Any) -> Result:
        parameters, derived = point_estimates(self.problem, values)
        fields = {"method": self.name, "n_params": self.space.size, **fields}
        if command in ("fit", "check") and self.needs_model and self.process_noise:
            fields["warnings"] = [*fields.get("warnings", ()), *unbounded_likelihood(self.problem)]
        return Result(
            command, self.problem.model.name, n_obs=self.problem.n_obs, parameters=parameters, derived=derived, **fields
        )

    @property
    def restricted(self) -> bool:
        """Whether the likelihood is that of some contrasts of the data, so that no criterion can rank it."""
        return False

    def require_enough_data(self) -> None:
        if self.problem.n_obs < self.space.size:
            cause = f"{self.problem.n_obs} values cannot determine {self.space.size} parameters"
            raise InputError(
                cause, "Fix some, or give them priors and use mcmc or pmcmc.", self.problem.document.place("parameters")
            )

    def show_best(self, runner: Runner, value: float, values: np.ndarray, measure: str = "log-likelihood") -> None:
        """Tell the user that these values of the parameters are the best so far."""
        estimates = {p.name: float(v) for p, v in zip(self.space.parameters, values, strict=True) if not p.fixed}
        runner.best(value, estimates, measure)

    # For states, residuals and forecasts.

    @property
    def has_filter(self) -> bool:
        """Whether `filter` can decode the states."""
        return self.needs_model and (self.own_errors or not self.problem.model.without_density)

    def filter(self, values: np.ndarray, repeated: bool = False) -> Filter:
        """What decodes the states at these values. One that is `repeated` for many parameter draws may be rougher."""
        return best_filter(self.problem, values, repeated)

    def parameter_draws(self, result: Result, count: int, seed: int) -> ParameterDraws:
        """Values that reflect what this fit leaves uncertain. The result may have been read from a folder."""
        return draw_parameters(result, self.space, count, stream(seed, "parameters"))

    # For the bootstrap, and for profiles of a noisy likelihood.

    def refit(self, problem: Problem) -> np.ndarray:
        """The estimates alone, for other data and from a good start, as cheaply as will do."""
        raise InputError(f"the method {self.name} cannot refit other data")

    def prepare_refits(self) -> None:  # noqa: B027
        """Compile what `refit` needs for this problem, so that each worker need not."""

    # For profiles, surfaces and comparisons, of a method that `maximises`.

    def objective(self, values: np.ndarray, calls: float) -> Loglik:
        """The exact log-likelihood on the working scale, for about so many calls near these values."""
        raise NotImplementedError

    def scorer(self, values: np.ndarray, runner: Runner) -> NoisyLikelihood:
        """The noisy log-likelihood, with effort enough near these values."""
        raise NotImplementedError

    def held_search(self, root: Expr, values: np.ndarray, runner: Runner) -> Callable[[float, str], np.ndarray]:
        """A search that begins near these values, and finds the best ones at which `root` has a given value.

        Its second argument selects the random numbers. Without it, a noisy profile uses `refit`.
        """
        raise NotImplementedError

    def restarted(self, values: np.ndarray) -> Self:
        """The same method, set to search for the maximum that is nearest to these values."""
        return self.on(self.started_at(values))

    def cutoff(self, level: float, dimensions: int = 1) -> float:
        """How far the log-likelihood falls at the edge of a confidence region for one quantity, or for two."""
        return chi_square_cutoff(level, dimensions)

    def loglik_columns(self, logliks: np.ndarray) -> dict[str, np.ndarray]:
        """How values of the objective are shown in a table."""
        return {"loglik": logliks}

    # Of a method with its `own_errors`, whose size is measured by the sum of squares `sse`.

    def residuals(self, y: np.ndarray, expected: np.ndarray, sse: float) -> np.ndarray:
        """The errors, in units of their estimated sd."""
        raise NotImplementedError

    def with_errors(self, expected: np.ndarray, sse: float, rng: np.random.Generator) -> np.ndarray:
        """Observations drawn around their expected values."""
        raise NotImplementedError
