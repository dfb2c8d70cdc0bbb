"""From a Kalman filter's pass to each row's predicted, filtered and smoothed states, and its forecasts.

A state or a signal is w'x + d for some weights w, so it is normal with mean w'a + d and variance w'P w. One that enters
the model as a logarithm, of mean m and variance v, has mean exp(m + v / 2) and sd that times sqrt(exp(v) - 1).
A tracked quantity of neither form is summarised from draws. The rows of all members and series are taken end to end.
"""

from __future__ import annotations

import functools
import math
from statistics import NormalDist
from typing import Any

import numpy as np

from popfit.filters.decoding import KINDS, STATISTICS, Z_95, Columns, Decoding, summarise
from popfit.filters.kalman.blocks import Subsystem
from popfit.filters.kalman.linear_model import LinearModel
from popfit.filters.kalman.passes import StatePass
from popfit.filters.kalman.recursion import DIFFUSE_TOLERANCE, KalmanState
from popfit.filters.kalman.smoother import Moments, smooth
from popfit.model.algebra import affine
from popfit.model.effects import tracked_name
from popfit.model.evaluate import Evaluator, evaluate
from popfit.model.expr import ONE, ZERO, Expr, log, symbol
from popfit.model.linear import variance_root
from popfit.model.model import Model, from_logs

NORMAL_DRAWS = 4000
ROWS_AT_ONCE = 100


def decode_pass(
    model: Model, form: LinearModel, one_pass: StatePass, values: np.ndarray, kinds: tuple[str, ...], residuals: bool
) -> Decoding:
    """Runs the pass. The decoding has each series in turn for the first member, then for the second, and so on.

    It has the columns of these `kinds`, which include the smoothed, and with the predicted it has the forecasts.
    """
    aligned, blocks = one_pass.aligned, one_pass.symbolic.blocks
    member, series, row = np.nonzero(np.broadcast_to(aligned.present.T, (len(values), *aligned.present.T.shape)))

    def end_to_end(array: np.ndarray) -> np.ndarray:
        """From (1 or rows, members, series, ...) to one axis of rows."""
        return array[row % len(array), member, series]

    with np.errstate(all="ignore"):
        one_pass.run(values)
        by_block = []
        for system, found in zip(one_pass.systems, one_pass.found, strict=True):
            predicted, filtered = _moments(found.predicted), _moments(found.filtered)
            smoothed = smooth(predicted, filtered, system.T.values, aligned)
            by_kind = dict(zip(KINDS, (predicted, filtered, smoothed), strict=True))
            by_block.append({kind: Moments(*map(end_to_end, by_kind[kind])) for kind in kinds})

        # The rows' log-likelihoods are on the natural scale, and NaN where all is given or spent on flat states.
        jacobian = np.tile(np.concatenate([own.jacobian for own in aligned.series]), len(values))
        given = row < np.array([own.given for own in aligned.series])[series]
        all_spent = np.isnan(one_pass.standardised()[row, :, member, series]).all(1) & aligned.seen[row, :, series].any(
            1
        )
        decoding = Decoding(np.where(given | all_spent, np.nan, end_to_end(one_pass.loglik.values)[:, 0, 0] - jacobian))

        names = list(model.observe)
        decoding.signals, decoding.forecasts = {name: {} for name in names}, {name: {} for name in names}
        for block, system, moments in zip(blocks, one_pass.systems, by_block, strict=True):
            for k, position in enumerate(block.observables):
                Z, d, H = (end_to_end(stack.values[:, k])[:, 0] for stack in (system.Z, system.d, system.H))
                normals = {kind: _project(each, Z, d[:, 0]) for kind, each in moments.items()}
                name, logged = names[position], form.lognormal[position]
                decoding.signals[name] = _columns(normals, logged)
                if "predicted" in kinds:
                    mean, signal_variance = normals["predicted"]
                    y = aligned.y[row, position, series] if residuals else None
                    decoding.forecasts[name] = _forecast(y, mean, np.sqrt(signal_variance + H[:, 0]), logged)

        known = {name: values[member, own[series]] for name, own in aligned.positions.items()}
        known |= dict(zip(aligned.columns, aligned.records["row"][row, :, series].T, strict=True))
        whole = {kind: _joined(blocks, [moments[kind] for moments in by_block]) for kind in kinds}
        last_rows = np.flatnonzero(np.roll(row, -1) == 0)
        decoding.states = _reported_states(model, form.logged, whole, known, last_rows)
    return decoding


def last_moments(one_pass: StatePass) -> Moments:
    """The filtered state of the first member and series, at the last row that the pass has kept."""
    by_block = [Moments(*(part[-1, 0, 0] for part in _moments(found.filtered))) for found in one_pass.found]
    return _joined(one_pass.symbolic.blocks, by_block)


def _moments(kept: KalmanState | None) -> Moments:
    assert kept is not None
    mean = kept.a.values[..., 0]
    return Moments(mean, kept.P.values, np.empty((*mean.shape, 0)) if kept.A is None else kept.A.values.mT)


def _joined(blocks: list[Subsystem], by_block: list[Moments]) -> Moments:
    """The moments of all the states, from those of the independent blocks."""
    if len(blocks) == 1:
        return by_block[0]
    rows, n = by_block[0].mean.shape[:-1], sum(len(block.states) for block in blocks)
    ends = np.cumsum([own.diffuse.shape[-1] for own in by_block])
    whole = Moments(np.zeros((*rows, n)), np.zeros((*rows, n, n)), np.zeros((*rows, n, ends[-1])))
    for (states, _), own, end in zip(blocks, by_block, ends, strict=True):
        whole.mean[..., states] = own.mean
        whole.variance[..., states[:, None], states] = own.variance
        whole.diffuse[..., states, end - own.diffuse.shape[-1] : end] = own.diffuse
    return whole


def _reported_states(
    model: Model, logged: frozenset[str], moments: dict[str, Moments], known: dict[str, Any], last_rows: np.ndarray
) -> dict[str, Columns]:
    """The columns of each reported quantity. `known` has each row's parameters, time and covariates."""
    found = {}
    smoothed_means = dict(zip(model.states, moments["smoothed"].mean.T, strict=True))
    for name, natural in model.reported.items():
        e = from_logs(natural, logged)
        columns = _if_linear(e, model, moments, known, False) or _if_linear(log(e), model, moments, known, True)
        if not columns:  # of a random effect, only the smoothed last row is ever read
            is_effect = name.startswith(tracked_name(""))
            wanted = {"smoothed": last_rows} if is_effect else dict.fromkeys(KINDS, np.arange(len(known["t"])))
            columns = _from_draws(e, model, moments, known, wanted)
        found[name] = columns
        at_mode = np.where(np.isnan(columns["smoothed_mean"]), np.nan, evaluate(e, known | smoothed_means))
        columns |= {"local": at_mode, "viterbi": at_mode}
    return found


def _if_linear(e: Expr, model: Model, moments: dict[str, Moments], known: dict[str, Any], is_log: bool) -> Columns:
    """The exact columns of `e`, or of exp(e) if it `is_log`; none unless `e` is linear in the states."""
    form = affine(e, model.states)
    if form is None:
        return {}
    coefficients = Evaluator(form.get(term, ZERO) for term in (ONE, *map(symbol, model.states)))(known)
    table = np.stack(np.broadcast_arrays(*coefficients), axis=-1)
    if not np.isfinite(table).all():
        return {}
    return _columns({kind: _project(each, table[..., 1:], table[..., 0]) for kind, each in moments.items()}, is_log)


def _from_draws(
    e: Expr, model: Model, moments: dict[str, Moments], known: dict[str, Any], wanted: dict[str, np.ndarray]
) -> Columns:
    """The columns of any function of the states in the `wanted` rows of each kind, from draws of those that it uses."""
    used = [k for k, state in enumerate(model.states) if state in e.names]
    standard, quantity, rows = _standard_normals(len(used)), Evaluator([e]), len(known["t"])
    columns: Columns = {}
    for kind, each in moments.items():
        summaries = np.full((len(STATISTICS), rows), np.nan)
        for first in range(0, len(wanted.get(kind, ())), ROWS_AT_ONCE):
            part = wanted[kind][first : first + ROWS_AT_ONCE]
            root = variance_root(each.variance[part][:, used][:, :, used])
            states = each.mean[part][:, used, None] + root @ standard
            values = {name: column[part, None] for name, column in known.items()}
            values |= {model.states[k]: states[:, j] for j, k in enumerate(used)}
            points = np.broadcast_to(quantity(values)[0], (len(states), NORMAL_DRAWS)).astype(float)
            summaries[:, part] = summarise(points, np.full((1, *points.shape), 1 / NORMAL_DRAWS), False)[:, 0]
        summaries[:, np.square(each.diffuse[:, used]).sum(axis=(1, 2)) > DIFFUSE_TOLERANCE] = np.nan
        columns |= {f"{kind}_{name}": column for name, column in zip(STATISTICS, summaries, strict=True)}
    return columns


@functools.cache
def _standard_normals(dimensions: int) -> np.ndarray:
    """A fixed Latin hypercube, (dimensions, NORMAL_DRAWS): evenly spaced quantiles, each in an order of its own."""
    quantiles = [NormalDist().inv_cdf((k + 0.5) / NORMAL_DRAWS) for k in range(NORMAL_DRAWS)]
    return np.random.default_rng(0).permuted(np.tile(quantiles, (dimensions, 1)), axis=1)


def _project(moments: Moments, weights: np.ndarray, offset: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of weights @ state + offset at each row; NaN where it has a diffuse part."""
    used = np.flatnonzero(np.atleast_2d(weights).any(axis=0))  # of many states, a quantity seldom needs more than a few
    weights = weights[..., used]
    mean = (moments.mean[:, used] * weights).sum(axis=1) + offset
    variance = np.einsum("...i,...ij,...j->...", weights, moments.variance[:, used[:, None], used], weights)
    diffuse_variance = np.square(np.einsum("...i,...ij->...j", weights, moments.diffuse[:, used])).sum(axis=1)
    unknown = diffuse_variance > DIFFUSE_TOLERANCE * np.square(weights).sum(axis=-1)
    return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, np.maximum(variance, 0))


def _columns(normals: dict[str, tuple[np.ndarray, np.ndarray]], logged: bool) -> Columns:
    columns: Columns = {}
    for kind, (mean, variance) in normals.items():
        sd = np.sqrt(variance)
        lower, upper = mean - Z_95 * sd, mean + Z_95 * sd
        if logged:
            mean = np.exp(mean + variance / 2)
            sd = mean * np.sqrt(np.expm1(variance))
            lower, upper = np.exp(lower), np.exp(upper)
        columns |= {f"{kind}_{name}": v for name, v in zip(STATISTICS, (mean, sd, lower, upper), strict=True)}
    return columns


def _forecast(y: np.ndarray | None, mean: np.ndarray, sd: np.ndarray, logged: bool) -> Columns:
    """The columns of a normal forecast, and with `y` its residuals. All three are on the scale of the linear form."""
    band = {"lower": mean - Z_95 * sd, "median": mean, "upper": mean + Z_95 * sd}
    if logged:
        band = {name: np.exp(column) for name, column in band.items()}
    if y is None:
        return band
    normal_cdf = np.array([math.erfc(z * -math.sqrt(0.5)) / 2 for z in (y - mean) / sd])
    return band | {"below": normal_cdf, "upto": normal_cdf}
