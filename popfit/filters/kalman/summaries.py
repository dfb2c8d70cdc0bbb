"""The mean, sd and 95% limits of functions of a normal state, row by row.

A state or a signal is w'x + d for some weights w, so it is normal with mean w'a + d and variance w'P w. One that enters
the model as a logarithm, of mean m and variance v, has mean exp(m + v / 2) and sd that times sqrt(exp(v) - 1).
A tracked quantity of neither form is summarised from draws.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from popfit.engines.vectorized.sampling import normal_quantiles
from popfit.filters.decoding import STATISTICS, Z_95, Columns, summarise
from popfit.filters.kalman.recursion import DIFFUSE_TOLERANCE
from popfit.filters.kalman.smoother import Moments
from popfit.model.algebra import affine
from popfit.model.evaluate import Evaluator
from popfit.model.expr import ONE, ZERO, Expr, symbol
from popfit.model.linear import variance_root

NORMAL_DRAWS = 4000
ROWS_AT_ONCE = 100

# Some states as independent groups: the positions of each group among them, and its moments.
Groups = list[tuple[np.ndarray, Moments]]


def project(groups: Groups, weights: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of weights @ states + offset at each row; NaN where it has a diffuse part."""
    mean, variance, diffuse_variance = offset, np.zeros(len(offset)), np.zeros(len(offset))
    for positions, moments in groups:
        own = weights[:, positions]
        mean = mean + np.vecdot(own, moments.mean)
        variance += np.einsum("ri,rij,rj->r", own, moments.variance, own)
        diffuse_variance += np.square(np.einsum("ri,rij->rj", own, moments.diffuse)).sum(axis=1)
    unknown = diffuse_variance > DIFFUSE_TOLERANCE * np.vecdot(weights, weights)
    return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, np.maximum(variance, 0))


def normal_columns(normals: dict[str, tuple[np.ndarray, np.ndarray]], logged: bool) -> Columns:
    """The columns of a quantity from each kind's mean and variance, which are of its log if it is `logged`."""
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


def if_linear(
    e: Expr, states: Sequence[str], by_kind: dict[str, Groups], known: dict[str, Any], is_log: bool
) -> Columns:
    """The exact columns of `e`, or of exp(e) if it `is_log`; none unless `e` is linear in the states."""
    form = affine(e, states)
    if form is None:
        return {}
    coefficients = Evaluator(form.get(term, ZERO) for term in (ONE, *map(symbol, states)))(known)
    table = np.stack([np.broadcast_to(each, len(known["t"])) for each in coefficients], axis=-1)
    if not np.isfinite(table).all():
        return {}
    return normal_columns({kind: project(each, table[:, 1:], table[:, 0]) for kind, each in by_kind.items()}, is_log)


def from_draws(e: Expr, states: Sequence[str], groups: Groups, known: dict[str, Any], rows: np.ndarray) -> np.ndarray:
    """The STATISTICS of any function of the states, from normal draws. They are NaN but in these rows."""
    standard, quantity = _standard_normals(len(states)), Evaluator([e])
    summaries = np.full((len(STATISTICS), len(known["t"])), np.nan)
    for first in range(0, len(rows), ROWS_AT_ONCE):
        part = rows[first : first + ROWS_AT_ONCE]
        values = {name: column[part, None] for name, column in known.items()}
        for positions, moments in groups:
            draws = moments.mean[part, :, None] + variance_root(moments.variance[part]) @ standard[positions]
            values |= {states[position]: draws[:, k] for k, position in enumerate(positions)}
        points = np.broadcast_to(quantity(values)[0], (len(part), NORMAL_DRAWS)).astype(float)
        summaries[:, part] = summarise(points, np.full((1, *points.shape), 1 / NORMAL_DRAWS), False)[:, 0]
    for _, moments in groups:
        summaries[:, np.square(moments.diffuse).sum(axis=(1, 2)) > DIFFUSE_TOLERANCE] = np.nan
    return summaries


@functools.cache
def _standard_normals(dimensions: int) -> np.ndarray:
    """A fixed Latin hypercube, (dimensions, NORMAL_DRAWS): evenly spaced quantiles, each in an order of its own."""
    quantiles = normal_quantiles(NORMAL_DRAWS)
    return np.random.default_rng(0).permuted(np.tile(quantiles, (dimensions, 1)), axis=1)
