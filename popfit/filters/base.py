"""What every filter offers, and what those with an exact likelihood offer besides."""

from __future__ import annotations

import contextlib
import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.timeline import build_timeline
from popfit.errors import ComputationError, PopfitError, ResultWarning
from popfit.filters.decoding import KINDS, PATHS, Decoding, end_to_end
from popfit.model.stationary import StationaryStart
from popfit.parallel import subseed
from popfit.spec.problem import Problem, Series

T = TypeVar("T")


class Filter(ABC):
    """`values` are all of the problem's parameters, on the natural scale."""

    monte_carlo: ClassVar[bool]  # whether the likelihood and the states depend on a seed
    decodes_together: ClassVar[bool] = False  # whether `decode_draws` costs far less than a call for each draw
    columns: tuple[str, ...] = (*KINDS, *PATHS)  # that are wanted of `decode`, which may give others too

    def __init__(self, problem: Problem, engine: EngineName) -> None:
        self.problem, self.model, self.engine = problem, problem.model, engine
        self._prepared: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": {}}  # machine code and buffers are made again on a worker

    def once(self, make: Callable[[Series], T], series: Series) -> T:
        """What `make` prepares for a series, kept for later calls."""
        key = (make.__name__, series.name)
        if key not in self._prepared:
            self._prepared[key] = make(series)
        return self._prepared[key]

    @abstractmethod
    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        """The states of one series, at the cost of about one likelihood."""

    def decode_each(self, values: np.ndarray, seed: int, residuals: bool = False) -> list[Decoding]:
        """`decode` for every series."""
        return [self.decode(values, series, seed, residuals) for series in self.problem.series]

    def decode_draws(self, draws: np.ndarray, seed: int, only_smoothed: bool) -> Decoding | None:
        """Every series at the first draw, then at the second and so on, end to end; None if no draw is possible.

        A draw at which the data are impossible is left out. With `only_smoothed`, the other columns need not be there.
        """
        decodings, decoder = [], copy.copy(self)
        decoder._prepared, decoder.columns = self._prepared, ("smoothed",) if only_smoothed else KINDS
        for k, values in enumerate(draws):
            with contextlib.suppress(PopfitError):
                decodings += decoder.decode_each(values, subseed(seed, k))
        return end_to_end(decodings) if decodings else None

    def decode_all(
        self, values: np.ndarray, seed: int, residuals: bool = False
    ) -> tuple[list[Decoding], list[ResultWarning]]:
        """The states of every series, accurate enough to report, or else with a warning."""
        return self.decode_each(values, seed, residuals), []

    @abstractmethod
    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        """Draws of the tracked quantities at the last row given all the data, shaped (tracked, size)."""

    def final_states_at(self, draws: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        """`final_states` at each draw of the parameters, side by side."""
        return np.hstack([self.final_states(values, series, size, subseed(seed, n)) for n, values in enumerate(draws)])


class ExactFilter(Filter):
    """A likelihood with no Monte Carlo error."""

    monte_carlo = False
    has_gradient = False  # whether `gradients` is available
    batches = True  # whether `loglik` of a batch is cheaper than one call for each member

    @abstractmethod
    def series_loglik(self, values: np.ndarray, series: Series) -> np.ndarray:
        """From (batch, parameters) to (batch,), on the natural scale of the data."""

    def logliks_by_series(self, values: np.ndarray) -> np.ndarray:
        """`series_loglik` of every series, as (series, batch)."""
        return np.array([self.series_loglik(values, series) for series in self.problem.series])

    def loglik(self, values: np.ndarray) -> np.ndarray:
        """The density of the numbers in the file, for a batch; -inf wherever it cannot be computed."""
        with np.errstate(all="ignore"):
            found = sum(self.series_loglik(values, series) for series in self.problem.series) + self.jacobian
        return np.where(np.isfinite(found), found, -np.inf)

    def series_gradients(self, values: np.ndarray, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """`series_loglik`, and its derivatives by the values as (batch, parameters). A fixed one's may be left 0."""
        raise NotImplementedError

    def gradients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`loglik` of a batch, and its derivatives. Where a derivative is not finite, callers take differences."""
        logliks, slopes = np.full(len(values), self.jacobian), np.zeros(values.shape)
        with np.errstate(all="ignore"):
            for series in self.problem.series:
                own_logliks, own_slopes = self.series_gradients(values, series)
                logliks += own_logliks
                slopes += own_slopes
        return np.where(np.isfinite(logliks), logliks, -np.inf), slopes

    @cached_property
    def jacobian(self) -> float:
        return float(sum(series.total_jacobian for series in self.problem.series))

    def refined(self, values: np.ndarray, thorough: bool = True) -> tuple[ExactFilter, list[ResultWarning]]:
        """This filter if its numerical settings are good enough at these values, else a better one."""
        return self, []

    def for_sampling(self) -> ExactFilter:
        """The same likelihood with only the digits that a sampler needs, if that is quicker."""
        return self

    def failure(self, values: np.ndarray) -> ComputationError:
        """Why the likelihood is not finite at these values."""
        for series in self.problem.series if self.model.stationary else ():
            timeline = build_timeline(self.model, series)
            at_t0 = self.problem.inputs(values, series) | timeline.named(timeline.origin)
            if error := StationaryStart(self.model).failure(at_t0):
                return error
        stated = ", ".join(
            f"{name} = {value:.6g}" for name, value in zip(self.problem.space.names, values, strict=True)
        )
        remedy = "Look for a negative or zero sd, or the log of a negative number; try other values, and bound them."
        return ComputationError(f"the likelihood is zero or undefined at {stated}", remedy)

    def settings(self, values: np.ndarray) -> dict[str, Any]:
        """The numerical settings in use, for the result."""
        return {}
