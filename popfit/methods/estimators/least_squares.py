"""Least squares between the skeleton and the data, with the standard errors of nonlinear regression.

It minimises SSE = sum of (g(y) - g(skeleton))^2, as the normal log-likelihood -n/2 log(SSE) with the variance profiled
out. With k parameters the variance is estimated as SSE / (n - k), and a confidence region for d of them is where
SSE <= min SSE (1 + d F(d, n - k) / (n - k)) (Bates and Watts 1988).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field

from popfit.errors import InputError
from popfit.filters.base import ExactFilter
from popfit.filters.trajectory.filter import SCALES, Scale, SquaresFilter
from popfit.methods.estimators.trajectory import Trajectory
from popfit.methods.exact.curvature import Curvature
from popfit.methods.exact.maximum_likelihood import SearchOptions
from popfit.methods.filter_choice import exact_engine, skeleton_objection
from popfit.results import Result
from popfit.spec.exactness import ignored_noise
from popfit.spec.problem import Problem


class SquaresOptions(SearchOptions):
    scale: Scale = Field("identity", description="The scale on which differences are taken.")


class LeastSquares(Trajectory):
    """The skeleton that is closest to the data in the sum of squares."""

    name = "least-squares"
    likelihood_sentence = (
        "The model's deterministic skeleton was compared with the data by least squares (Bates and Watts 1988)."
    )
    search_sentence = "The sum of squares was minimised by {optimizer}."
    Options = SquaresOptions
    needs_density = False
    own_errors = True

    def __init__(self, problem: Problem, options: SquaresOptions) -> None:
        super().__init__(problem, options)
        as_in_file = problem.layout.logged and options.scale == "identity"
        self.scale: Scale = "log" if as_in_file else options.scale
        self.residual_df = problem.n_obs - self.space.size
        if self.residual_df < 1:
            raise InputError(
                f"{problem.n_obs} values cannot determine {self.space.size} parameters and a variance",
                "Fix some parameters.",
            )
        for series in problem.series:
            with np.errstate(all="ignore"):
                wrong = np.argwhere(~np.isfinite(SCALES[options.scale](series.y)) & ~np.isnan(series.y))
            for row, k in wrong[:1]:
                cause = (
                    f"{list(problem.model.observe)[k]} is {series.y[row, k]:g} at time "
                    f"{series.times[row]:g}, which has no {options.scale}"
                )
                raise InputError(
                    cause,
                    "Choose another method.scale, or add a constant in data.observe and in the model.",
                    series.place(row),
                )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return skeleton_objection(problem)

    def exact(self, calls: float) -> SquaresFilter:
        return SquaresFilter(self.problem, exact_engine(self.problem, "trajectory", calls), self.scale)

    def loglik_columns(self, logliks: np.ndarray) -> dict[str, np.ndarray]:
        return {"sse": self.exact(1).sse_at(logliks)}

    def scored(self, command: str, exact: ExactFilter, values: np.ndarray, loglik: float) -> Result:
        assert isinstance(exact, SquaresFilter)
        result = self.result(command, values, sse=float(exact.sse(values[None])[0]), details={"scale": exact.scale})
        result.warnings += ignored_noise(self.problem)
        return result

    def residuals(self, y: np.ndarray, expected: np.ndarray, sse: float) -> np.ndarray:
        """The residuals in units of their estimated sd."""
        return np.asarray((SCALES[self.scale](y) - SCALES[self.scale](expected)) / np.sqrt(sse / self.residual_df))

    def with_errors(self, expected: np.ndarray, sse: float, rng: np.random.Generator) -> np.ndarray:
        """Observations with the normal errors that least squares assumes."""
        drawn = SCALES[self.scale](expected) + np.sqrt(sse / self.residual_df) * rng.standard_normal(expected.shape)
        if self.scale == "sqrt":
            return np.asarray(np.maximum(drawn, 0) ** 2)
        return np.asarray(np.exp(drawn) if self.scale == "log" else drawn)

    def inflated(self, curvature: Curvature) -> Curvature:
        """The residual variance is the sum of squares over n - k, not over n."""
        return replace(curvature, covariance=curvature.covariance * self.problem.n_obs / self.residual_df)

    def quantile(self) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(self.residual_df, 0.975))

    def cutoff(self, level: float, dimensions: int = 1) -> float:
        from scipy.special import fdtri

        relative_rise = dimensions * fdtri(dimensions, self.residual_df, level) / self.residual_df
        return float(self.problem.n_obs / 2 * np.log1p(relative_rise))
