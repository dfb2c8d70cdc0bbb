"""Where simulations start flat states that the first observation does not pin down, such as a level and its slope."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popfit.errors import InputError
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.kalman.linear_model import linear_model
from popfit.model.expr import NAN, symbol
from popfit.model.model import Model
from popfit.spec.problem import Problem, Series


def pinned_down(model: Model, series: Series) -> bool:
    """Whether each flat state has an observable to itself, with a value in the rows that are given."""
    observed = ~np.isnan(series.y[: series.given]).all(axis=0)
    seen = [
        e.names.intersection(model.flat) for e, there in zip(model.observe.values(), observed, strict=True) if there
    ]
    return all({state} in seen for state in model.flat)


class SmoothedStart:
    """A `model` and `series` in which the flat states start from inputs, and the values of those inputs.

    They are the Kalman smoother's means at the first row, given the problem's own data. A model that has no Kalman
    filter starts from what it states in `flat(VALUE)`.
    """

    def __init__(self, problem: Problem, series: Series) -> None:
        model = problem.model
        self._data = next((own for own in problem.series if own.name == series.name), series)
        self._names = {state: f"@start {state}" for state in model.flat}
        self._latest: tuple[bytes, dict[str, float]] | None = None
        self._kalman: KalmanFilter | None = None
        if not isinstance(linear_model(model), str):
            self._kalman = KalmanFilter(replace(problem, model=replace(model, hidden=frozenset(), track={})), "numpy")
            initial = model.initial | {state: symbol(name) for state, name in self._names.items()}
            model = replace(model, initial=initial, parameters=(*model.parameters, *self._names.values()))
        for state in model.flat:
            if model.initial[state] is NAN:
                raise self._unknown(model, state, "the first observation does not")
        self.model, self.series = replace(model, flat=()), replace(series, given=0)

    def inputs(self, values: np.ndarray) -> dict[str, float]:
        """The starts at one set of values. A batch shares those at its median."""
        if self._kalman is None:
            return {}
        values = np.median(values, axis=0) if values.ndim > 1 else values
        if self._latest is None or self._latest[0] != values.tobytes():
            states = self._kalman.decode(values, self._data, 0).states
            starts = {state: float(states[state]["smoothed_mean"][0]) for state in self._names}
            for state, start in starts.items():
                if np.isnan(start) and np.isfinite(self._kalman.series_loglik(values[None], self._data)[0]):
                    raise self._unknown(self.model, state, "the data do not")
            self._latest = values.tobytes(), {self._names[state]: start for state, start in starts.items()}
        return self._latest[1]

    def _unknown(self, model: Model, state: str, what: str) -> InputError:
        cause, remedy = f"{state} is flat, and {what} pin it down", "Give it an initial value or a distribution."
        if self._data.name is not None:
            cause += f" in the series '{self._data.name}'"
            remedy += " Or leave so short a series out, with data.where."
        return InputError(cause, remedy, model.places.get(("initial", state)))
