"""What a filter knows about one series at one set of parameters, row by row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from popfit.engines.vectorized.sampling import sampler
from popfit.model.distributions import distribution_of, lower, without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.model import Model

TAILS = (0.025, 0.975)
Z_95 = 1.959963984540054
STATISTICS = ("mean", "sd", "lower", "upper")
KINDS = ("predicted", "filtered", "smoothed")
PATHS = ("local", "viterbi")
PREDICTIVE_DRAWS = 1000

Columns = dict[str, np.ndarray]


@dataclass
class Decoding:
    """Every array has one entry a row, NaN where there is nothing to say.

    `states` and `signals` hold columns such as smoothed_mean, for each reported quantity and for each observable's
    value without observation error. `forecasts` holds the lower, median and upper of each observation given the
    rows before it; when residuals are asked for, also `below` and `upto`, the probabilities that it is less than,
    and at most, the value seen or the ends of its range. `loglik` is NaN in rows that the likelihood is conditional on.
    """

    loglik: np.ndarray
    states: dict[str, Columns] = field(default_factory=dict)
    signals: dict[str, Columns] = field(default_factory=dict)
    forecasts: dict[str, Columns] = field(default_factory=dict)
    ess: np.ndarray | None = None

    def split(self, bounds: Sequence[int] | np.ndarray) -> list[Decoding]:
        """A decoding for each run of rows between the bounds."""
        return [self.part(slice(*rows)) for rows in pairwise(bounds)]

    def part(self, rows: slice | np.ndarray) -> Decoding:
        """The decoding of these rows."""
        states, signals, forecasts = (
            {name: {key: column[rows] for key, column in columns.items()} for name, columns in table.items()}
            for table in (self.states, self.signals, self.forecasts)
        )
        return Decoding(self.loglik[rows], states, signals, forecasts, None if self.ess is None else self.ess[rows])


def end_to_end(decodings: Sequence[Decoding]) -> Decoding:
    """Several series' summaries as those of one. A column that only some have is NaN in the others."""
    blanks = [np.full(len(decoding.loglik), np.nan) for decoding in decodings]

    def joined(parts: list[Columns]) -> Columns:
        keys = dict.fromkeys(key for part in parts for key in part)
        return {
            key: np.hstack([part.get(key, blank) for part, blank in zip(parts, blanks, strict=True)]) for key in keys
        }

    tables = {
        table: {
            name: joined([getattr(each, table)[name] for each in decodings]) for name in getattr(decodings[0], table)
        }
        for table in ("states", "signals", "forecasts")
    }
    return Decoding(np.hstack([decoding.loglik for decoding in decodings]), ess=None, **tables)


def summarise(points: np.ndarray, weights: np.ndarray, cells: bool) -> np.ndarray:
    """The STATISTICS, (4, kinds, rows), of (1 or rows, points) under weights (kinds, rows, points) that sum to 1.

    Points that stand for `cells` are interpolated between.
    """
    order, rows = np.argsort(points, axis=-1), np.arange(weights.shape[1])
    if len(points) == 1:
        points, weights = points[:, order[0]], weights.take(order[0], axis=-1)
    else:
        order += rows[:, None] * order.shape[1]  # places in the flattened rows, which are quicker to take
        points, weights = points.take(order), weights.reshape(len(weights), -1).take(order, axis=1)
    finite = np.isfinite(points)
    finite_points = np.where(finite, points, 0.0)
    mean = np.vecdot(weights, finite_points)
    if not finite.all():
        mean[np.vecdot(weights, ~finite) > 0] = np.nan
    sd = np.sqrt(np.vecdot(weights, np.square(finite_points - mean[..., None])))
    cumulative = np.cumsum(weights, axis=-1)
    if cells:
        cumulative -= weights / 2  # half of a cell's mass lies below its centre
    limits = [np.where(np.isnan(mean), np.nan, _quantile(points, cumulative, tail, cells)) for tail in TAILS]
    return np.array([mean, sd, *limits])


def _quantile(points: np.ndarray, cumulative: np.ndarray, share: float, interpolated: bool) -> np.ndarray:
    """The first of the sorted points at which the cumulative weight reaches this share, for each kind and row."""
    kinds, rows = np.arange(len(cumulative))[:, None], np.arange(cumulative.shape[1])
    own_points = rows % len(points)
    above = np.minimum(np.count_nonzero(cumulative < share, axis=-1), points.shape[-1] - 1)
    value = points[own_points, above]
    if not interpolated:
        return np.asarray(value)
    below = np.maximum(above - 1, 0)
    low, high = cumulative[kinds, rows, below], cumulative[kinds, rows, above]
    between = value + (points[own_points, below] - value) * np.maximum(high - share, 0) / (high - low)
    return np.where(high > low, between, value)


def decoded_quantities(model: Model) -> Evaluator:
    """What a Decoding describes: its states, and then its signals."""
    return Evaluator([*model.reported.values(), *map(without_noise, model.observe.values())])


class Decoder:
    """Fills a Decoding from weighted points. Arrays are (rows, points), for any run of rows at a time."""

    def __init__(
        self, model: Model, y: np.ndarray, seed: int, residuals: bool, ranges: np.ndarray | None = None
    ) -> None:
        # An exact value is a range of no width.
        self._limits = np.where(np.isnan(y[..., None]), [np.nan, np.nan] if ranges is None else ranges, y[..., None])
        self.model, self.y, self.residuals, self._rng = model, y, residuals, np.random.default_rng(seed)
        self.decoding = Decoding(np.zeros(len(y)))
        for table, names in ((self.decoding.states, model.reported), (self.decoding.signals, model.observe)):
            table.update({name: defaultdict(self._blank) for name in names})
        self.decoding.forecasts.update({name: defaultdict(self._blank) for name in model.observe})
        self._quantities = decoded_quantities(model)
        self._arguments = [Evaluator(e.args) for e in model.observe.values()]
        self._draws = Evaluator(lower(e) for e in model.observe.values())

    def _blank(self) -> np.ndarray:
        return np.full(len(self.y), np.nan)

    def finished(self) -> Decoding:
        for table in (self.decoding.states, self.decoding.signals, self.decoding.forecasts):
            table.update({name: dict(columns) for name, columns in table.items()})
        return self.decoding

    def add(self, rows: Any, values: Mapping[str, Any], weights: Mapping[str, np.ndarray], cells: bool = False) -> None:
        """`values` holds the points, parameters and covariates by name, and `weights` the weights of each kind."""
        shares = np.array(list(weights.values()))
        targets = [*self.decoding.states.values(), *self.decoding.signals.values()]
        with np.errstate(all="ignore"):
            shares /= shares.sum(axis=-1, keepdims=True)
            for columns, points in zip(targets, self._quantities(values), strict=True):
                found = summarise(np.atleast_2d(points * np.ones(shares.shape[-1])), shares, cells)
                for statistic, by_kind in zip(STATISTICS, found, strict=True):
                    for kind, column in zip(weights, by_kind, strict=True):
                        columns[f"{kind}_{statistic}"][rows] = column
        if "predicted" in weights:
            self._forecast(rows, values, np.nan_to_num(weights["predicted"]))

    def _forecast(self, rows: Any, values: Mapping[str, Any], weights: np.ndarray) -> None:
        """Fills the forecasts, from PREDICTIVE_DRAWS observations drawn at points chosen by the predicted weights."""
        known = weights.sum(axis=1) > 0
        weights = np.where(known[:, None], weights, 1.0)
        weights = weights / weights.sum(axis=1, keepdims=True)
        # Systematic sampling in every row at once: each row's points are laid end to end with the next row's.
        ends = (np.cumsum(weights, axis=1) + np.arange(len(weights))[:, None]).ravel()
        marks = (np.arange(len(weights) * PREDICTIVE_DRAWS) + 0.5) / PREDICTIVE_DRAWS
        chosen = np.searchsorted(ends, marks).reshape(len(weights), -1) % weights.shape[1]
        picked = dict(values)
        for name, value in values.items():
            if np.ndim(value) and np.shape(value)[-1] > 1:
                picked[name] = np.take_along_axis(np.broadcast_to(value, weights.shape), chosen, 1)
        draws = self._draws(picked, sampler(self._rng, chosen.shape))
        for k, (name, e) in enumerate(self.model.observe.items()):
            ordered = np.sort(np.broadcast_to(draws[k], chosen.shape), axis=1)
            for column, share in zip(("lower", "upper", "median"), (*TAILS, 0.5), strict=True):
                value = ordered[:, round(share * (PREDICTIVE_DRAWS - 1))]
                self.decoding.forecasts[name][column][rows] = np.where(known, value, np.nan)
            if self.residuals and e.random:
                distribution, args = distribution_of(e), self._arguments[k](values)
                lowest, highest = self._limits[rows, k].T[..., None]
                for column, at in (("below", lowest - distribution.discrete), ("upto", highest)):
                    finite = distribution.cumulative(np.where(np.isfinite(at), at, 0.0), *args)
                    by_point = np.where(np.isinf(at), at > 0, finite)
                    mass = np.where(weights > 0, by_point * weights, 0.0).sum(axis=1)
                    self.decoding.forecasts[name][column][rows] = np.where(known & ~np.isnan(at[:, 0]), mass, np.nan)
