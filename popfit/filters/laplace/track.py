"""Where one family's coordinates are at each row, as normal distributions.

- Smoothed: the mode with the correction of gradient.py, and the covariance from the Hessian.
- Filtered: a Kalman filter on the model as it is expanded about that mode (Durbin and Koopman 2012, chapter 10). Let z
  have the mean a, and S be the states' variance beside an identity for the latents. If the stage's cost is
  g'z + z'W z / 2, and E is the identity on the states alone, z then has

      variance = (E + S W)^-1 S,    mean = a - variance (g + W a).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popfit.engines.matrices import dot, symmetric, transposed
from popfit.engines.scan import Arrays
from popfit.filters.laplace.gradient import adjoint, variances
from popfit.filters.laplace.newton import Mode
from popfit.filters.laplace.schedule import Bundle, Piece, bundled
from popfit.filters.laplace.sweeps import LaneTables, Sweeps
from popfit.model.parameters import Space

VAGUE = 1e-9  # the precision that stands for a flat start's, as a share of its precision given all the rows


class Normal(NamedTuple):
    """NaN in `mean` stands for what the rows so far leave open."""

    mean: np.ndarray  # (..., states)
    variance: np.ndarray  # (..., states, states)


class Track:
    """Arrays begin with the axes (parts, rows), for the rows of all the series end to end.

    `heads` has each series' given rows, for each part. Row n of part p is reached by the stages of `records` from
    `first[p, n]` to `last[p, n]`, and its `loglik` is NaN if it is given.
    """

    def __init__(
        self, space: Space, sweeps: Sweeps, heads: Sequence[Sequence[Piece]], values: np.ndarray, filtering: bool
    ) -> None:
        self.sweeps, self.schedules, self.failed = sweeps, [own[0].schedule for own in heads], False
        ends = np.cumsum([len(schedule.series) for schedule in self.schedules])
        shape, n = (len(sweeps.parts), int(ends[-1])), sweeps.n
        self.mode, self.inputs = np.empty((*shape, n)), np.empty((*shape, len(sweeps.stage.inputs)))
        kinds = ("smoothed", "filtered") if filtering else ("smoothed",)
        self.normals = {kind: Normal(np.empty((*shape, n)), np.empty((*shape, n, n))) for kind in kinds}
        self.loglik, self.first, self.last = np.full(shape, np.nan), np.empty(shape, int), np.empty(shape, int)
        self.records = np.empty((0, len(sweeps.stage.record)))

        pieces, self._places = [], {}
        for own, end in zip(heads, ends, strict=True):
            for k, head in enumerate(own):
                pieces.append(head._replace(rows=len(head.schedule.series), sign=1.0))
                self._places[id(pieces[-1])] = (k, end - pieces[-1].rows, head.rows)
        for bundle in bundled(space, sweeps, pieces):
            self._add(bundle, *bundle.modes(values[None]))

    def _add(self, bundle: Bundle, lanes: LaneTables, mode: Mode) -> None:
        sweeps, pieces = self.sweeps, bundle.pieces
        lane = np.repeat(np.arange(len(pieces)), [piece.rows for piece in pieces])
        row = np.concatenate([np.arange(piece.rows) for piece in pieces])
        stage = np.concatenate([piece.schedule.of_row for piece in pieces])
        part, offset, given = np.array([self._places[id(piece)] for piece in pieces])[lane].T
        observed = [piece.schedule.observed(sweeps.model, piece.part) for piece in pieces]
        last_seen = np.array([np.flatnonzero(own).max(initial=-1) for own in observed])[lane]
        found, cells = mode.loglik > -np.inf, (part, offset + row)
        self.failed |= bool((~found[lane] & (last_seen >= 0)).any())

        before, after = variances(sweeps, lanes, mode)
        at_mode = np.where(found, mode.path.after, np.nan)
        means = at_mode + adjoint(sweeps, lanes, mode, before)[1] if sweeps.has_third_derivatives else at_mode
        smoothed = self.normals["smoothed"]
        smoothed.mean[cells], smoothed.variance[cells] = means[stage, :, lane], after[stage, :, :, lane]
        self.mode[cells], self.inputs[cells] = at_mode[stage, :, lane], lanes.inputs.T[lane]
        if "filtered" not in self.normals:
            return

        shifts, spreads, logliks = _filtered(sweeps, lanes, mode)
        filtered = self.normals["filtered"]
        nothing_later = row >= last_seen  # where the smoothed distribution is also the filtered one
        final = (part[nothing_later], (offset + row)[nothing_later])
        filtered.mean[cells] = np.where((row < given - 1)[:, None], np.nan, self.mode[cells] + shifts[stage, lane])
        filtered.variance[cells] = spreads[stage, lane]
        filtered.mean[final], filtered.variance[final] = smoothed.mean[final], smoothed.variance[final]

        first = np.where(row > 0, np.roll(stage, 1) + 1, 0)
        running = np.vstack([np.zeros(len(found)), np.cumsum(logliks, axis=0)])
        self.loglik[cells] = np.where(
            (row >= given) & found[lane], running[stage + 1, lane] - running[first, lane], np.nan
        )
        start = len(self.records) + lane * bundle.stages
        self.first[cells], self.last[cells] = start + first, start + stage
        self.records = np.vstack([self.records, *lanes.records.transpose(2, 0, 1)[: len(pieces)]])


def _quadratic(sweeps: Sweeps, idle: np.ndarray, inputs: np.ndarray, *entries: np.ndarray) -> tuple[Arrays, Arrays]:
    """J, and the stage's cost as a quadratic in z: its value, g and W. The step is taken to be linear."""
    (record, z, after), expansion = entries, sweeps.expansion
    _, J, gradient, hessian = expansion.step(inputs, record, z, np.zeros_like(after))
    row_gradient, row_hessian = expansion.row(inputs, record, after, np.zeros_like(idle))
    g = gradient + dot(transposed(J), row_gradient)
    W = symmetric(hessian + dot(transposed(J), dot(row_hessian, J)))
    return [idle], [J, expansion.advance(inputs, record, z)[1], g, W]


def _filtered(sweeps: Sweeps, lanes: LaneTables, mode: Mode) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """After each stage and in each lane: the mean less the mode, the variance, and the stage's log density."""
    n, size, count = sweeps.n, sweeps.n + sweeps.m, len(mode.loglik)
    scan = sweeps.scan(_quadratic, [(n, size), (), (size,), (size, size)])
    _, tables = scan([np.zeros(count)], [lanes.inputs], [lanes.records, mode.path.z, mode.path.after])
    Js, costs, gs, Ws = (np.moveaxis(table, -1, 1) for table in tables)
    Ws[0, :, range(n, size), range(n, size)] += VAGUE / np.einsum("iil->il", mode.policy.root[0]) ** 2
    Ws[:, mode.loglik == -np.inf] = np.eye(size)

    means, spreads = np.zeros((len(Js), count, n)), np.zeros((len(Js), count, n, n))
    logliks, of_states = -costs, np.diag(np.arange(size) < n)
    a, S = np.zeros((count, size)), np.tile(1.0 * np.diag(np.arange(size) >= n), (count, 1, 1))
    for t, (J, g, W) in enumerate(zip(Js, gs, Ws, strict=True)):
        system = of_states + S @ W
        variance, slope = np.linalg.solve(system, S), g + _times(W, a)
        change = _times(variance, slope)
        logliks[t] += (np.vecdot(slope, change) - np.vecdot(g + slope, a) - np.linalg.slogdet(system)[1]) / 2
        means[t], spreads[t] = _times(J, a - change), J @ variance @ J.swapaxes(1, 2)
        a[:, :n], S[:, :n, :n] = means[t], spreads[t]
    return means, spreads, logliks


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
