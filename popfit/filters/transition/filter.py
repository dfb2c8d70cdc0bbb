"""The likelihood of a fully observed Markov chain, which needs no filtering:

    log L = sum over rows of log f(x_t | x_(t-1)) + log |dx_t / dy_t| + log g(other observables | x_t).

model/exact.py finds f, and form.py the rest. All rows are computed at once, in NumPy on either engine.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from popfit.engines.interface import EngineName
from popfit.engines.timeline import Timeline, build_timeline
from popfit.engines.vectorized.sampling import normal_quantiles, sampler, stratified_sampler
from popfit.errors import ComputationError
from popfit.filters.base import ExactFilter
from popfit.filters.decoding import KINDS, PREDICTIVE_DRAWS, Decoder, Decoding
from popfit.filters.transition.form import rows_with_data, transition_model
from popfit.model.distribution import value_of
from popfit.model.distributions import lower
from popfit.model.evaluate import Evaluator, Sampler, evaluate
from popfit.model.exact import SEEN
from popfit.spec.problem import Problem, Series

ROWS_AT_ONCE = 200

Named = dict[str, Any]


class TransitionFilter(ExactFilter):
    def __init__(self, problem: Problem, engine: EngineName) -> None:
        super().__init__(problem, engine)
        form = transition_model(problem.model)
        assert not isinstance(form, str), form
        self.form = form
        self._initial = Evaluator(self.model.initial.values())
        self._readings, self._followers = Evaluator(form.readings.values()), Evaluator(form.followers.values())
        self._step_density, self._row_density = Evaluator([form.step_density]), Evaluator([form.row_density])
        self._draw_step = Evaluator(lower(self.model.equations[state]) for state in self.model.states)

    def _timeline(self, series: Series) -> Timeline:
        return build_timeline(self.model, series)

    def _path(self, values: np.ndarray, series: Series) -> tuple[Named, Named]:
        """What the steps see and what the rows see, by name, ready to broadcast to (batch, steps or rows).

        A given row has no step that leads to it. Every other row with data has one.
        """
        timeline, form = self.once(self._timeline, series), self.form
        rows, batch = rows_with_data(series), len(values)
        steps = max(rows - series.given, 0)
        inputs = {name: column[:, None] for name, column in self.problem.inputs(values, series).items()}
        at_rows = inputs | timeline.named(timeline.rows[:rows])

        paths = {state: np.empty((batch, steps + 1)) for state in self.model.states}
        for path, start in zip(paths.values(), self._initial(inputs | timeline.named(timeline.origin)), strict=True):
            path[:, :1] = start
        for state, read in zip(form.readings, self._readings(at_rows), strict=True):
            paths[state][:, steps + 1 - rows :] = read

        def seen_by(chosen: slice) -> Named:
            before = {state: path[:, :-1][:, chosen] for state, path in paths.items()}
            after = {name: paths[state][:, 1:][:, chosen] for state, name in form.arrivals.items()}
            return inputs | timeline.named(timeline.steps[:steps][chosen]) | before | after

        for step in range(steps if form.followers else 0):
            for state, value in zip(form.followers, self._followers(seen_by(slice(step, step + 1))), strict=True):
                paths[state][:, step + 1 : step + 2] = value
        return seen_by(slice(None)), at_rows | {state: path[:, steps + 1 - rows :] for state, path in paths.items()}

    def _rows(self, values: np.ndarray, series: Series) -> np.ndarray:
        """The log density of each row, as (batch, rows)."""
        at_steps, at_rows = self._path(values, series)
        found, rows = np.zeros((len(values), len(series))), rows_with_data(series)
        found[:, :rows] = self._row_density(at_rows)[0]
        found[:, : series.given] = np.where(np.isfinite(found[:, : series.given]), 0.0, np.nan)
        found[:, series.given : rows] += self._step_density(at_steps)[0]
        return found

    def series_loglik(self, values: np.ndarray, series: Series) -> np.ndarray:
        return np.asarray(self._rows(values, series).sum(axis=1))

    def failure(self, values: np.ndarray) -> ComputationError:
        for series in self.problem.series:
            with np.errstate(all="ignore"):
                impossible = self._rows(values[None], series)[0] == -np.inf
            if impossible.any():
                cause = f"no step of the model leads to the exact values at {series.describe(int(impossible.argmax()))}"
                return ComputationError(cause, "Check that row and the one before, or allow observation error.")
        return super().failure(values)

    def _later_states(self, values: np.ndarray, series: Series, size: int, draw: Sampler) -> list[Named]:
        """Draws of the states at the last row with data, and at each empty row after it."""
        timeline, inputs = self.once(self._timeline, series), self.problem.inputs(values, series)
        at_rows, rows = self._path(values[None], series)[1], rows_with_data(series)
        found = [{state: np.full(size, at_rows[state][0, -1]) for state in self.model.states}]
        for row in range(rows, len(series)):
            states = found[-1]
            for record in timeline.steps[timeline.first[row] : timeline.first[row + 1]]:
                drawn = self._draw_step(inputs | timeline.named(record) | states, draw)
                states = {state: np.broadcast_to(x, size) for state, x in zip(states, drawn, strict=True)}
            found.append(states)
        return found

    def final_states(self, values: np.ndarray, series: Series, size: int, seed: int) -> np.ndarray:
        draw = sampler(np.random.default_rng(seed), size)
        return np.array(list(self._later_states(values, series, size, draw)[-1].values()))

    def decode(self, values: np.ndarray, series: Series, seed: int, residuals: bool = False) -> Decoding:
        decoder, rng = Decoder(self.model, series.y, seed, residuals, series.ranges), np.random.default_rng([seed, 1])
        timeline, inputs = self.once(self._timeline, series), self.problem.inputs(values, series)
        rows = np.arange(rows_with_data(series))
        at_steps, at_rows = self._path(values[None], series)

        known = np.ones((len(rows), 1))
        decoder.add(rows, _as_columns(at_rows, len(rows), rows), {"filtered": known, "smoothed": known})
        stepped, quantiles = rows[series.given :], normal_quantiles(PREDICTIVE_DRAWS)
        for part in np.array_split(stepped, len(stepped) // ROWS_AT_ONCE + 1) if stepped.size else ():
            shape = (len(part), PREDICTIVE_DRAWS)
            before = _as_columns(at_steps, len(stepped), part - series.given)
            drawn = self._draw_step(before, stratified_sampler(rng, shape, quantiles))
            states = {state: np.broadcast_to(x, shape) for state, x in zip(self.model.states, drawn, strict=True)}
            decoder.add(part, _as_columns(at_rows, len(rows), part) | states, {"predicted": np.ones(shape)})
        later = self._later_states(
            values, series, PREDICTIVE_DRAWS, stratified_sampler(rng, quantiles.shape, quantiles)
        )
        for row, states in enumerate(later[1:], start=len(rows)):
            weights = dict.fromkeys(KINDS, np.ones((1, PREDICTIVE_DRAWS)))
            decoder.add([row], inputs | timeline.named(timeline.rows[row]) | states, weights)
        if residuals:
            self._exact_residuals(decoder.decoding, at_steps, at_rows, stepped)
        with np.errstate(all="ignore"):
            decoder.decoding.loglik = self._rows(values[None], series)[0]
        decoder.decoding.loglik[: series.given] = np.nan
        return decoder.finished()

    def _exact_residuals(self, decoding: Decoding, at_steps: Named, at_rows: Named, rows: np.ndarray) -> None:
        """Each step's own cdf takes the place of the draws', which cannot reach far into a tail."""
        for transition in self.form.step.transitions:
            reading = transition.reading
            below, upto = transition.law.substituted(self.form.meanings).below_and_upto(transition.arrival, at_steps)
            slope = evaluate(reading.slope, at_rows | {SEEN: at_rows[value_of(reading.observable)]})
            rising = np.broadcast_to(slope, at_rows[reading.state].shape)[0, rows] > 0
            forecast = decoding.forecasts[reading.observable]
            forecast["below"][rows] = np.where(rising, below, 1 - upto).ravel()
            forecast["upto"][rows] = np.where(rising, upto, 1 - below).ravel()


def _as_columns(named: Named, length: int, chosen: np.ndarray) -> Named:
    """Some entries of one member's arrays, as (entries, 1)."""
    return {name: np.broadcast_to(value, (1, length)).T[chosen] for name, value in named.items()}
