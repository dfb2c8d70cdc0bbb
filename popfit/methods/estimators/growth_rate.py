"""The growth rate at an outbreak's start, by ordinary least squares on log y = intercept + rate t.

Intervals use Student's t on n - 2 degrees of freedom. For an SIR model with mean infectious period D,
R0 = 1 + rate D (Wallinga and Lipsitch 2007).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from pydantic import Field

from popfit.data import parse_date
from popfit.errors import InputError, ResultWarning, suggest
from popfit.methods.base import Method
from popfit.methods.exact.objective import Quantity
from popfit.methods.tables import joined, row_columns
from popfit.model.expr import symbol
from popfit.model.parameters import Parameter, Space
from popfit.model.parser import constant
from popfit.parallel import Runner
from popfit.results import Estimate, Result
from popfit.spec.fields import Block, Positive, Text
from popfit.spec.load import NO_MODEL
from popfit.spec.problem import Problem

NAMES = ("intercept", "rate")


class GrowthOptions(Block):
    since: Text | None = Field(
        None, description="The window's first time or date. Default: the first row after the last zero before the peak."
    )
    until: Text | None = Field(None, description="Its last. Default: the first row that reaches half the peak.")
    infectious_period: Positive | None = Field(None, description="In the unit of time. With it, R0 is reported.")


class GrowthRate(Method):
    """The exponential growth rate of an outbreak's start, and R0 from it. Needs no model."""

    name = "growth-rate"
    likelihood_sentence = "The counts were taken to grow exponentially, with normal errors on the log scale."
    search_sentence = "The growth rate was estimated by ordinary least squares on the logs of the counts."
    Options = GrowthOptions
    needs_model = needs_density = joint = False

    def __init__(self, problem: Problem, options: GrowthOptions) -> None:
        own = problem.derived if problem.model.name == NO_MODEL else {}
        for name, root in own.items():
            for unknown in sorted(root.names - set(NAMES)):
                raise InputError(
                    f"growth-rate has no parameter '{unknown}'",
                    suggest(unknown, NAMES),
                    problem.document.place("derived", name),
                )
        r0 = {"R0": 1 + symbol("rate") * options.infectious_period} if options.infectious_period else {}
        space = Space(tuple(Parameter(name, name, 0.0) for name in NAMES))
        super().__init__(replace(problem, space=space, derived=r0 | own), options)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return "it takes one observed column" if len(problem.model.observe) > 1 else None

    def _time(self, key: str) -> float | None:
        text, calendar = getattr(self.options, key), self.problem.layout.calendar
        if text is not None and calendar is not None and (date := parse_date(text, None)) is not None:
            return float(calendar.times(np.array([date]))[0])
        return None if text is None else constant(text, self.problem.document.place("method", key))

    def _window(self, times: np.ndarray, y: np.ndarray) -> tuple[int, int]:
        """The window's first row, and the one after its last."""
        since, until, slack = self._time("since"), self._time("until"), 1e-6 * self.problem.series[0].spacing
        half_peak = int(np.argmax(y >= y.max() / 2))
        last = half_peak + 1 if until is None else int(np.searchsorted(times, until + slack))
        if since is not None:
            first = int(np.searchsorted(times, since - slack))
        elif until is None:
            zeros = np.flatnonzero(y[:last] <= 0)
            first = int(zeros[-1]) + 1 if zeros.size else 0
        else:
            first = int(np.argmax(y > 0))
        return first, last if until is not None else min(max(last, first + 3), len(y))

    def fit(self, runner: Runner, earlier: Result | None = None) -> Result:
        (series,), rows = self.problem.series, np.flatnonzero(self.problem.series[0].observed)
        times, y = series.times[rows], series.y[rows, 0]
        first, last = self._window(times, y)
        for row in first + np.flatnonzero(y[first:last] <= 0)[:1]:
            remedy = "Start the window later with method.since, or fit a model with Poisson errors."
            raise InputError(
                f"the count at time {times[row]:g} is {y[row]:g}, which has no logarithm",
                remedy,
                series.place(rows[row]),
            )
        if len(np.unique(times[first:last])) < 2:
            raise InputError(
                "the window holds fewer than two times with a positive count",
                "Set method.since and method.until.",
                self.problem.document.place("method"),
            )

        result = self._regression(times[first:last], y[first:last])
        result.details["window"] = {"since": times[first], "until": times[last - 1]}
        if last - 1 > np.argmax(y) or last - first < 3:
            what = (
                "runs past the peak, so growth in it is not exponential"
                if last - first > 2
                else "has two rows, too few for a standard error"
            )
            result.warnings.append(
                ResultWarning("doubtful-window", f"The window {what}. Choose method.until from windows.csv.")
            )
        next_zero = first + int(np.argmax(np.append(y[first:], 0) <= 0))
        twice_the_window, past_the_peak = 2 * last - first, int(np.argmax(y)) + 5
        stop = min(next_zero, max(twice_the_window, past_the_peak))
        ends = [
            end for end in np.unique(np.linspace(first + 2, stop, 200).astype(int)) if times[end - 1] > times[first]
        ]
        result.tables["windows"] = pd.concat(
            [self._window_row(times[first:end], y[first:end]) for end in ends], ignore_index=True
        )
        inside = (np.arange(len(y)) >= first) & (np.arange(len(y)) < last)
        line = np.polyval([result.parameters[name].estimate or 0.0 for name in NAMES[::-1]], times)
        result.tables["growth"] = pd.DataFrame(
            row_columns(self.problem, series, rows) | {"observed": y, "fitted": np.exp(np.where(inside, line, np.nan))}
        )
        return result

    def _window_row(self, times: np.ndarray, y: np.ndarray) -> pd.DataFrame:
        found = self._regression(times, y)
        columns = {"until": [times[-1]], "rows": len(y)}
        for name, estimate in ({"rate": found.parameters["rate"]} | found.derived).items():
            numbers = np.array([estimate.estimate, estimate.se, estimate.lower, estimate.upper], dtype=float)
            columns |= dict(zip((name, f"{name}_se", f"{name}_lower", f"{name}_upper"), numbers, strict=True))
        return joined(columns)

    def _regression(self, times: np.ndarray, y: np.ndarray) -> Result:
        from scipy.special import stdtrit

        centred, logs, residual_df = times - times.mean(), np.log(y), len(y) - 2
        rate = centred @ logs / (centred @ centred)
        values = np.array([logs.mean() - rate * times.mean(), rate])
        sse = float(np.square(logs - logs.mean() - rate * centred).sum())
        lever = np.array([-times.mean(), 1.0])
        unscaled = np.outer(lever, lever) / (centred @ centred) + np.diag([1 / len(y), 0])  # the inverse of X'X
        covariance = unscaled * (sse / residual_df if residual_df else np.nan)
        result = self.result("fit", values, sse=sse, converged=True, interval="wald", covariance=covariance)
        result.n_obs, result.model = len(y), "exponential growth"
        for group, roots in (
            (result.parameters, {name: symbol(name) for name in NAMES}),
            (result.derived, self.problem.derived),
        ):
            for name, root in roots.items():
                quantity = Quantity(root, self.space)
                value, gradient = float(quantity.at(values)), quantity.gradient(values)
                se = np.sqrt(gradient @ covariance @ gradient)
                half_width = stdtrit(residual_df, 0.975) * se
                group[name] = Estimate(
                    value, se, value - half_width, value + half_width, interval="wald" if residual_df else None
                )
        return result
