"""The states and the forecasts of each row, from the normal distributions of track.py.

Predicted states are draws from the filtered ones of the row before, carried on by the model's own steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from popfit.engines.vectorized.sampling import normal_quantiles, stratified_sampler
from popfit.filters.decoding import STATISTICS, Z_95, Decoder, Decoding, decoded_quantities, summarise
from popfit.filters.laplace.track import Normal, Track
from popfit.model.algebra import affine
from popfit.model.distributions import lower
from popfit.model.evaluate import Evaluator
from popfit.model.expr import ONE, ZERO, Expr, exp, log, substitute, substitute_all, symbol
from popfit.model.linear import variance_root
from popfit.model.rewrites import accurate
from popfit.spec.censoring import limits_of
from popfit.spec.problem import Problem

FEWEST_DRAWS, MOST_DRAWS, ALL_DRAWS = 100, 2000, 2_000_000  # for each row, and over all the rows and parts
VALUES_AT_ONCE = 500_000
_INDEX = "@index"
_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(20) / np.array([[1.0], [np.sqrt(2 * np.pi)]])

Named = dict[str, Any]
Places = dict[str, tuple[Track, int, int]]  # each state's track, its part there, and its position in the part


def decoded(
    problem: Problem, tracks: Sequence[Track], values: np.ndarray, seed: int, residuals: bool
) -> list[Decoding]:
    """The decoding of each of the tracks' series."""
    model, schedules = problem.model, tracks[0].schedules
    all_series = [schedule.series for schedule in schedules]
    lengths = [len(series) for series in all_series]
    known = schedules[0].timeline.named(np.vstack([schedule.timeline.rows for schedule in schedules]))
    by_series = [problem.inputs(values, series) for series in all_series]
    known |= {name: np.repeat([own[name] for own in by_series], lengths) for name in by_series[0]}
    ranges = np.vstack([limits_of(series) for series in all_series]) if model.censored else None
    decoder = Decoder(model, np.vstack([series.y for series in all_series]), seed, residuals, ranges)
    draws = int(np.clip(ALL_DRAWS // sum(track.loglik.size for track in tracks), FEWEST_DRAWS, MOST_DRAWS))

    natural: dict[str, Expr] = {}
    places: Places = {}
    for track in tracks:
        stage = track.sweeps.stage
        for k, part in enumerate(track.sweeps.parts):
            natural |= zip(
                map(part.own, stage.states), substitute_all(stage.natural.values(), part.meanings), strict=True
            )
            places |= {part.own(state): (track, k, j) for j, state in enumerate(stage.states)}

    decoding, kinds = decoder.decoding, tracks[0].normals
    if "filtered" in kinds:
        logliks = np.vstack([track.loglik for track in tracks])
        observed = np.vstack([_observed(track) for track in tracks])
        given = np.isnan(logliks)  # by part and row
        only_given_values = observed.any(axis=0) & (given | ~observed).all(axis=0)
        all_given = given.all(axis=0) | only_given_values
        decoding.loglik = np.where(all_given, np.nan, np.nansum(logliks, axis=0))
        rng, to_natural = np.random.default_rng(seed), Evaluator(natural.values())
        for rows in _in_turns(np.flatnonzero(np.isfinite(logliks).all(axis=0)), draws * len(natural)):
            points = {id(track): _predicted(track, rows, draws, rng) for track in tracks}
            drawn = {state: points[id(track)][j, k] for state, (track, k, j) in places.items()}
            here = {name: column[rows, None] for name, column in known.items()}
            here |= zip(natural, to_natural(here | drawn), strict=True)
            decoder.add(rows, here, {"predicted": np.isfinite(sum(drawn.values())) * 1.0})

    quantities = [accurate(e) for e in substitute_all(decoded_quantities(model).roots, natural)]
    for columns, e in zip([*decoding.states.values(), *decoding.signals.values()], quantities, strict=True):
        names = sorted(e.names.intersection(places))
        for kind in kinds:
            summary = _summary(e, names, _joint(kind, names, places, sum(lengths)), known, draws)
            columns.update(zip((f"{kind}_{statistic}" for statistic in STATISTICS), summary, strict=True))
    at_mode = Evaluator(quantities)(known | {state: track.mode[k, :, j] for state, (track, k, j) in places.items()})
    for columns, value in zip(decoding.states.values(), at_mode, strict=False):
        columns["local"] = columns["viterbi"] = value + np.zeros(sum(lengths))
    return decoder.finished().split(np.cumsum([0, *lengths]))


def _observed(track: Track) -> np.ndarray:
    model, parts = track.sweeps.model, track.sweeps.parts
    return np.hstack([[schedule.observed(model, part) for part in parts] for schedule in track.schedules])


def _joint(kind: str, names: list[str], places: Places, rows: int) -> Normal:
    """The distribution of some states' coordinates at each row. Those of different parts are independent."""
    joint = Normal(np.empty((rows, len(names))), np.zeros((rows, len(names), len(names))))
    for a, (track, part, j) in enumerate(places[name] for name in names):
        joint.mean[:, a] = track.normals[kind].mean[part, :, j]
        for b, (other_track, other_part, i) in enumerate(places[name] for name in names):
            if other_track is track and other_part == part:
                joint.variance[:, a, b] = track.normals[kind].variance[part, :, j, i]
    return joint


def _in_turns(rows: np.ndarray, values_each: int) -> list[np.ndarray]:
    size = max(VALUES_AT_ONCE // values_each, 1)
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _quantiles(count: int) -> np.ndarray:
    """Evenly spaced quantiles of the standard normal, stretched to a variance of 1."""
    found = normal_quantiles(count)
    return np.asarray(found / found.std())


def _drawn(normal: Normal, count: int, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube of draws, shaped (states, rows, draws)."""
    standard = rng.permuted(np.broadcast_to(_quantiles(count), (*normal.mean.shape, count)), axis=-1)
    return np.asarray((normal.mean[..., None] + variance_root(normal.variance) @ standard).swapaxes(0, 1))


def _predicted(track: Track, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the coordinates at these rows given the rows before, shaped (states, parts, rows, draws)."""
    stage = track.sweeps.stage

    def flat(array: np.ndarray, chosen: np.ndarray = rows) -> np.ndarray:
        return array[:, chosen].reshape(len(array) * len(chosen), *array.shape[2:])

    mean, variance = (flat(moment, rows - 1) for moment in track.normals["filtered"])  # a first stage ignores it
    x, step = _drawn(Normal(mean, variance), count, rng), Evaluator(map(lower, stage.simulated))
    first, last, inputs = flat(track.first), flat(track.last), flat(track.inputs)
    for taken in range(int((last - first).max()) + 1):
        going = np.flatnonzero(first + taken <= last)
        columns = np.hstack([inputs[going], track.records[first[going] + taken]]).T[..., None]
        values = dict(zip((*stage.inputs, *stage.record, *stage.states), (*columns, *x[:, going]), strict=True))
        draw = stratified_sampler(rng, (len(going), count), _quantiles(count))
        for own, moved in zip(x, step(values, draw), strict=True):
            own[going] = moved
    return x.reshape(len(x), -1, len(rows), count)


def _summary(e: Expr, names: list[str], normal: Normal, known: Named, draws: int) -> np.ndarray:
    """The STATISTICS of a function of the named coordinates, at each row.

    A monotone function of one linear combination of them is summarised by quadrature, and any other from draws.
    """
    rows = len(normal.mean)
    found, waiting = np.full((len(STATISTICS), rows), np.nan), np.isfinite(normal.mean).all(axis=1)
    if index := _single_index(e, names):
        outer, coefficients = index
        offset, *weights = np.broadcast_arrays(np.zeros(rows), *Evaluator(coefficients)(known))[1:]
        w = np.reshape(weights, (-1, rows)).T
        mean, variance = offset + np.vecdot(w, normal.mean), np.einsum("ri,rij,rj->r", w, normal.variance, w)
        points = mean + np.sqrt(np.maximum(variance, 0)) * np.append(_NODES, [-Z_95, Z_95])[:, None]
        values = np.broadcast_to(Evaluator([outer])(known | {_INDEX: points})[0], points.shape)
        deviations = values[:-2] - values[-1]  # exactly 0 where nothing varies
        centre = _SHARES @ deviations
        found[:] = values[-1] + centre, np.sqrt(_SHARES @ (deviations - centre) ** 2), *np.sort(values[-2:], axis=0)
        rises = np.diff(values[:-2], axis=0)
        waiting &= ~((rises >= 0).all(axis=0) | (rises <= 0).all(axis=0)) & bool(names)
    for part in _in_turns(np.flatnonzero(waiting), draws * max(len(names), 1)):
        x = _drawn(Normal(*(moment[part] for moment in normal)), draws, np.random.default_rng(0))
        others = {name: known[name][part, None] for name in e.names.difference(names)}
        values = Evaluator([e])(others | dict(zip(names, x, strict=True)))[0]
        possible = np.isfinite(values)
        found[:, part] = summarise(values, (possible / possible.sum(axis=1, keepdims=True))[None], True)[:, 0]
    return found


def _single_index(e: Expr, names: list[str]) -> tuple[Expr, list[Expr]] | None:
    """e as a function of _INDEX, and the offset and the weights that make that from the named coordinates."""
    if len(names) == 1:
        return substitute(e, {names[0]: symbol(_INDEX)}), [ZERO, ONE]
    for inner, outer in ((e, symbol(_INDEX)), (log(e), exp(symbol(_INDEX)))):
        if (form := affine(inner, names)) is not None:
            return outer, [form.get(term, ZERO) for term in (ONE, *map(symbol, names))]
    return None
