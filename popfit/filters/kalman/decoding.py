"""From a pass of the Kalman filter to each row's predicted, filtered and smoothed states, and its forecasts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from popfit.filters.decoding import KINDS, STATISTICS, Z_95, Columns, Decoding
from popfit.filters.kalman.linear_model import LinearModel
from popfit.filters.kalman.passes import StatePass
from popfit.filters.kalman.recursion import KalmanState
from popfit.filters.kalman.smoother import Moments, smooth
from popfit.filters.kalman.summaries import Groups, from_draws, if_linear, normal_columns, project
from popfit.model.effects import tracked_name
from popfit.model.evaluate import evaluate
from popfit.model.expr import log
from popfit.model.model import Model, from_logs


class PassDecoder:
    """Decodes a pass that has been run. Its rows are laid end to end: by member, then series, then time.

    The `kinds` must include the smoothed. With the predicted come the forecasts.
    """

    def __init__(self, model: Model, form: LinearModel, one_pass: StatePass, kinds: tuple[str, ...]) -> None:
        self.model, self.form, self.one_pass, self.kinds = model, form, one_pass, kinds
        self.aligned, self.blocks = one_pass.aligned, one_pass.symbolic.blocks
        present = self.aligned.present.T
        self.member, self.series, self.row = np.nonzero(np.broadcast_to(present, (one_pass.members, *present.shape)))

        self._moments = []  # of each block, by kind
        self._block_of, self._place_in_block = np.empty((2, len(model.states)), dtype=int)
        for k, (block, system, found) in enumerate(zip(self.blocks, one_pass.systems, one_pass.found, strict=True)):
            predicted, filtered = kept_moments(found.predicted), kept_moments(found.filtered)
            smoothed = smooth(predicted, filtered, system.T.values, self.aligned)
            by_kind = dict(zip(KINDS, (predicted, filtered, smoothed), strict=True))
            self._moments.append({kind: Moments(*map(self._by_row, by_kind[kind])) for kind in kinds})
            self._block_of[block.states], self._place_in_block[block.states] = k, np.arange(len(block.states))

    def _by_row(self, array: np.ndarray) -> np.ndarray:
        """From (1 or rows, members, series, ...) to one axis of rows."""
        return np.asarray(array[self.row if len(array) > 1 else 0, self.member, self.series])

    def _marginals(self, states: np.ndarray) -> dict[str, Groups]:
        """Each kind's moments of the states at these positions alone."""
        by_kind: dict[str, Groups] = {kind: [] for kind in self.kinds}
        for block in sorted(set(self._block_of[states].tolist())):
            positions = np.flatnonzero(self._block_of[states] == block)
            own = self._place_in_block[states[positions]]
            for kind, (mean, variance, diffuse) in self._moments[block].items():
                by_kind[kind].append(
                    (positions, Moments(mean[:, own], variance[:, own[:, None], own], diffuse[:, own]))
                )
        return by_kind

    def decoding(self, values: np.ndarray, residuals: bool) -> Decoding:
        """`values` are those at which the pass was run."""
        decoding = Decoding(self._logliks(), states=self._reported(values))
        decoding.signals = {name: {} for name in self.model.observe}
        decoding.forecasts = {name: {} for name in self.model.observe}
        names = list(self.model.observe)
        for block, system in zip(self.blocks, self.one_pass.systems, strict=True):
            for k, position in enumerate(block.observables):
                name, logged, seen = names[position], self.form.lognormal[position], system.Z.pattern[k, 0]
                Z, d, H = system.Z.values[:, k, ..., 0, :], system.d.values[:, k], system.H.values[:, k]
                weights, offset = self._by_row(Z.compress(seen, axis=-1)), self._by_row(d)[:, 0, 0]
                by_kind = self._marginals(block.states[seen])
                normals = {kind: project(groups, weights, offset) for kind, groups in by_kind.items()}
                decoding.signals[name] = normal_columns(normals, logged)
                if "predicted" in normals:
                    mean, signal_variance = normals["predicted"]
                    sd = np.sqrt(signal_variance + self._by_row(H)[:, 0, 0])
                    y = self.aligned.y[self.row, position, self.series] if residuals else None
                    decoding.forecasts[name] = _forecast(y, mean, sd, logged)
        return decoding

    def _logliks(self) -> np.ndarray:
        """On the natural scale of the data; NaN in a row that is given, or all spent on flat states."""
        aligned, one_pass = self.aligned, self.one_pass
        jacobian = np.tile(np.concatenate([own.jacobian for own in aligned.series]), one_pass.members)
        given = self.row < np.array([own.given for own in aligned.series])[self.series]
        no_density = np.isnan(one_pass.standardised()[self.row, :, self.member, self.series]).all(axis=1)
        all_spent = no_density & aligned.seen[self.row, :, self.series].any(axis=1)
        return np.where(given | all_spent, np.nan, self._by_row(one_pass.loglik.values)[:, 0, 0] - jacobian)

    def _reported(self, values: np.ndarray) -> dict[str, Columns]:
        """The columns of each reported quantity."""
        aligned, found = self.aligned, {}
        position_of = {state: k for k, state in enumerate(self.model.states)}
        records = dict(zip(aligned.columns, aligned.records["row"].swapaxes(0, 1), strict=True))
        for name, natural in self.model.reported.items():
            e = from_logs(natural, self.form.logged)
            states = sorted(e.names & position_of.keys(), key=position_of.__getitem__)
            by_kind = self._marginals(np.array([position_of[state] for state in states], dtype=int))
            known: dict[str, Any] = {x: records[x][self.row, self.series] for x in (e.names | {"t"}) & records.keys()}
            known |= {x: values[self.member, aligned.positions[x][self.series]] for x in e.names & self.form.parameters}

            columns = if_linear(e, states, by_kind, known, False) or if_linear(log(e), states, by_kind, known, True)
            for kind in () if columns else self.kinds:
                summaries = from_draws(e, states, by_kind[kind], known, self._rows_to_draw(name, kind))
                columns |= {f"{kind}_{part}": column for part, column in zip(STATISTICS, summaries, strict=True)}

            for positions, moments in by_kind["smoothed"]:
                known |= {states[position]: mean for position, mean in zip(positions, moments.mean.T, strict=True)}
            at_mode = np.where(np.isnan(columns["smoothed_mean"]), np.nan, evaluate(e, known))
            found[name] = columns | {"local": at_mode, "viterbi": at_mode}
        return found

    def _rows_to_draw(self, name: str, kind: str) -> np.ndarray:
        """All, but that a random effect is only ever read in each series' last row, smoothed."""
        if not name.startswith(tracked_name("")):
            return np.arange(len(self.row))
        return np.flatnonzero((np.roll(self.row, -1) == 0) & (kind == "smoothed"))


def kept_moments(kept: KalmanState | None) -> Moments:
    """The states that a pass has kept of one block, as (rows, members, series, ...)."""
    assert kept is not None
    mean = kept.a.values[..., 0]
    return Moments(mean, kept.P.values, np.empty((*mean.shape, 0)) if kept.A is None else kept.A.values.mT)


def _forecast(y: np.ndarray | None, mean: np.ndarray, sd: np.ndarray, logged: bool) -> Columns:
    """The columns of a normal forecast, and with `y` its residuals. All three are on the scale of the linear form."""
    band = {"lower": mean - Z_95 * sd, "median": mean, "upper": mean + Z_95 * sd}
    if logged:
        band = {name: np.exp(column) for name, column in band.items()}
    if y is None:
        return band
    normal_cdf = np.array([math.erfc(z * -math.sqrt(0.5)) / 2 for z in (y - mean) / sd])
    return band | {"below": normal_cdf, "upto": normal_cdf}
