"""The course of a run of Markov chains: find the posterior, warm up, and sample until the chains have mixed.

1. An evolution strategy finds the mode, with a covariance C. The chains start at draws from N(mode, 4 C).
2. The warm-up runs in four stages. After each, the proposal takes the mean and covariance of that stage's draws.
3. With the proposal fixed, the draws are doubled until R-hat and the effective sample sizes pass (posterior.py).

The steps themselves are in metropolis.py.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from popfit import limits
from popfit.errors import ComputationError
from popfit.methods.base import Method
from popfit.methods.bayes.metropolis import Chain, Proposal, Target, adapted, extend, first_draw, join
from popfit.methods.bayes.posterior import posterior_result, well_mixed
from popfit.methods.bayes.priors import require_priors
from popfit.methods.monte_carlo.evolution_strategy import SearchDistribution, evolve
from popfit.methods.settings import ByParameter, by_coordinate
from popfit.parallel import Runner, stream, subseed
from popfit.results import Result
from popfit.spec.fields import Block, Count, Natural, Repeats

FIRST_DRAWS, MOST_DRAWS, WANTED_ESS = 1000, 16_000, 800
STAGES = (0.1, 0.15, 0.25, 0.5)  # shares of the warm-up, after each of which the proposal is learnt anew

T = TypeVar("T", bound=Target)


class ChainOptions(Block):
    chains: Repeats = Field(4, description="Run in parallel.")
    iterations: Count | None = Field(
        None,
        description="Draws kept from each chain. Default: doubled from 1,000 up to 16,000 until the chains have mixed.",
    )
    warmup: Natural = Field(
        1000,
        description="Draws that tune the proposal and are dropped. With 0, chains start at the spec's values.",
    )
    proposal: ByParameter = Field(
        {}, description="The first random walk's sd on the working scale: a number, or one for each name."
    )


class Lengths(NamedTuple):
    """How many chains run, and the iterations of each: the draws are doubled from `first` to `most` until they mix."""

    chains: int
    warmup: int
    first: int
    most: int

    @classmethod
    def of(cls, options: ChainOptions) -> Lengths:
        return cls(options.chains, options.warmup, options.iterations or FIRST_DRAWS, options.iterations or MOST_DRAWS)

    @property
    def description(self) -> str:
        more = ", and more if they mix slowly" if self.most > self.first else ""
        return f"{self.chains} {'chain' if self.chains == 1 else 'chains'} of {self.warmup + self.first:,} steps{more}"


class ChainMethod(Method, Generic[T]):
    """An estimator that samples the posterior by Markov chains."""

    bayesian = True

    @abstractmethod
    def target(self, point: np.ndarray, runner: Runner, tuned: bool) -> T:
        """The log posterior, with numerical settings for this point. They need only be rough unless `tuned`."""

    @abstractmethod
    def finish(self, result: Result, target: T, chains: list[Chain], runner: Runner) -> None:
        """Add to the result what is particular to the likelihood."""

    def _chains_at(self, target: T, points: np.ndarray, label: str, runner: Runner) -> list[Chain]:
        units = [(point, subseed(self.problem.seed, label, k)) for k, point in enumerate(points)]
        return runner.map(first_draw, target, units)

    def _find_mode(self, runner: Runner) -> SearchDistribution:
        target = self.target(self.space.start, runner, tuned=False)

        def log_posterior(points: np.ndarray, label: str) -> np.ndarray:
            return np.hstack([chain.log_densities for chain in self._chains_at(target, points, label, runner)])

        with runner.task("Finding the posterior", None):
            return evolve(log_posterior, self.space.start, self.problem.seed, generations=40)

    def _announce(self, target: T, point: np.ndarray, runner: Runner) -> None:
        """State the work of the chains, once the cost of one draw is known."""
        lengths = Lengths.of(self.options)
        calls = lengths.chains * (lengths.warmup + lengths.first)
        runner.expect_calls(lengths.description, calls, lambda: first_draw(target, (point, 0)), units=lengths.chains)

    def _warm_up(self, runner: Runner) -> tuple[T, list[Chain], Proposal]:
        """The target, the chains and the proposal with which sampling begins."""
        options, seed = self.options, self.problem.seed
        proposal = Proposal(np.diag(by_coordinate(self.problem, "proposal", options.proposal, 0.1)), 1.0)
        if not options.warmup:
            target = self.target(self.space.start, runner, tuned=True)
            self._announce(target, self.space.start, runner)
            starts = np.tile(self.space.start, (options.chains, 1))
            return target, self._chains_at(target, starts, "first", runner), proposal

        mode = self._find_mode(runner)
        root = np.linalg.cholesky(mode.covariance)
        if not options.proposal:
            proposal = Proposal(root, 1.5)
        target = self.target(mode.mean, runner, tuned=True)
        self._announce(target, mode.mean, runner)
        normals = stream(seed, "scatter").standard_normal((options.chains, self.space.size))
        chains = self._chains_at(target, mode.mean + 2 * normals @ root.T, "first", runner)
        for stage, share in enumerate(STAGES):
            steps = max(round(share * options.warmup), 1)
            chains = extend(target, chains, proposal, steps, subseed(seed, "warmup", stage), runner, "Warming up")
            proposal = adapted(proposal, chains)
            if stage == len(STAGES) - 2 and proposal.centre is not None:  # the posterior's centre is known by now
                target = self.target(proposal.centre, runner, tuned=True)
                chains = self._chains_at(target, np.array([chain.points[-1] for chain in chains]), "again", runner)
        return target, chains, proposal

    def require_room(self, lengths: Lengths) -> None:
        limits.refuse_above(
            limits.ARRAY_VALUES,
            lengths.chains * max(lengths.most, lengths.warmup) * (len(self.space.parameters) + 4),
            "the size of the draws",
            "Use fewer iterations or chains.",
            self.problem.document.place("method"),
        )

    def sample(self, runner: Runner) -> tuple[T, list[Chain]]:
        options, seed = self.options, self.problem.seed
        self.require_room(Lengths.of(options))
        target, chains, proposal = self._warm_up(runner)
        draws = options.iterations or FIRST_DRAWS
        chains = extend(target, chains, proposal, draws, subseed(seed, "draws"), runner, "Sampling")
        if any(chain.log_densities[0] == -np.inf for chain in chains):
            self.loglik(self.space.values, runner)  # raises with the cause, if the spec's own values are impossible
            raise ComputationError(
                "a chain found no parameters at which the data are possible",
                "Give better starts, or a longer method.warmup.",
            )
        while not options.iterations and draws < MOST_DRAWS and not well_mixed(_stacked(chains), WANTED_ESS):
            more = extend(target, chains, proposal, draws, subseed(seed, "draws", draws), runner, "Sampling")
            chains = [join(pair) for pair in zip(chains, more, strict=True)]
            draws *= 2
        return target, chains

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        require_priors(self.problem, self.name)
        with runner.following(lambda top, values: self.show_best(runner, top, values, "log posterior")):
            target, chains = self.sample(runner)
        result = self.summarised(_stacked(chains))
        self.finish(result, target, chains, runner)
        return result

    def summarised(self, points: np.ndarray) -> Result:
        """The fit that (chains, draws, coordinates) amount to."""
        result = posterior_result(self, points, markov=True)
        moved = (np.diff(points, axis=1) != 0).any(axis=2)
        result.details |= {
            "chains": len(points),
            "iterations": points.shape[1],
            "acceptance": moved.sum() / max(moved.size, 1),
        }
        return result


def _stacked(chains: list[Chain]) -> np.ndarray:
    """The draws, as (chains, draws, coordinates)."""
    return np.array([chain.points for chain in chains])
