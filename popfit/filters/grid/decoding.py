"""From a grid's chain to each row's predicted, filtered and smoothed state, its mode and the Viterbi path."""

from __future__ import annotations

from typing import Any

import numpy as np

from popfit.filters.decoding import KINDS, PATHS, Decoder
from popfit.filters.grid.chain import GridPass
from popfit.filters.grid.nodes import NEXT, WIDTH, Nodes
from popfit.model.evaluate import evaluate

ROWS_AT_ONCE = 500
TAIL_CELLS = 60  # on each side of a lattice
TAIL_SOURCES = 100  # about as many cells of the node before stand for its distribution
TAIL_REACH = 6.0  # in sds of a step


def fill_decoding(
    decoder: Decoder, nodes: Nodes, inputs: dict[str, Any], chain: GridPass | None, given: int, columns: tuple[str, ...]
) -> None:
    form, timeline = nodes.form, nodes.timeline

    def known(rows: np.ndarray, points: np.ndarray) -> dict[str, Any]:
        records = {name: column[:, None] for name, column in timeline.named(timeline.rows[rows]).items()}
        return inputs | records | {form.state: form.natural(points)}

    def add(rows: np.ndarray, points: np.ndarray, weights: dict[str, np.ndarray]) -> None:
        decoder.add(rows, known(rows, points), weights, not form.step.discrete)

    def add_path(column: str, rows: np.ndarray, points: np.ndarray) -> None:
        for name, e in decoder.model.reported.items():
            decoder.decoding.states[name][column][rows] = np.ravel(evaluate(e, known(rows, points)))

    if nodes.known_rows and form.known is not None:
        rows, point = np.arange(nodes.known_rows), evaluate(form.known, inputs | timeline.named(timeline.origin))
        add(rows, np.full((1, 1), point), dict.fromkeys(KINDS, np.ones((len(rows), 1))))
        for column in PATHS:
            add_path(column, rows, np.full((1, 1), point))
    if chain is None:
        return
    path = chain.viterbi() if "viterbi" in columns else None
    for chunk, smoothed_chunk in chain.backward():
        inside = np.flatnonzero((nodes.node_of_row >= chunk.start) & (nodes.node_of_row < chunk.stop))
        for part in np.array_split(inside, len(inside) // ROWS_AT_ONCE + 1) if inside.size else ():
            at, rows = nodes.node_of_row[part], nodes.known_rows + part
            points, smoothed = chain.lattice.at(at)[0], smoothed_chunk[at - chunk.start]
            if "predicted" in columns:
                wider_points, predicted = _predictions(chain, at, rows >= given)
                add(rows, wider_points, {"predicted": np.where(rows[:, None] < given, np.nan, predicted)})
            weights = {"filtered": chain.whole.filtered[at], "smoothed": smoothed}
            add(rows, points, {kind: table for kind, table in weights.items() if kind in columns})
            for column, cells in () if path is None else zip(PATHS, (smoothed.argmax(axis=1), path[at]), strict=True):
                add_path(column, rows, np.take_along_axis(points, cells[:, None], 1))


def _predictions(chain: GridPass, at: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of these nodes' predicted distributions.

    A lattice covers what the observations allow, and a prediction can reach far past that. So the mass that left
    the lattice gets cells of its own.
    """
    points, weights = chain.lattice.at(at)[0], chain.whole.predicted[at]
    leaking = np.flatnonzero(wanted & (weights.sum(axis=1) < 1 - 1e-4))
    if not leaking.size:
        return points, weights
    edges = ((0, 0), (TAIL_CELLS, TAIL_CELLS))
    points, weights = np.pad(np.broadcast_to(points, weights.shape), edges, mode="edge"), np.pad(weights, edges)
    outer = np.r_[:TAIL_CELLS, -TAIL_CELLS:0]
    for k in leaking:
        points[k, outer], weights[k, outer] = _tails(chain, int(at[k]))
    return points, weights


def _tails(chain: GridPass, node: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres and predicted masses of TAIL_CELLS cells on each side of a node's lattice."""
    nodes, discrete = chain.nodes, chain.nodes.form.step.discrete
    if node == 0:
        log_mass, location = nodes.start, nodes.start_location
        shares, values = np.ones(1), chain.inputs | nodes.start_inputs
    else:
        log_mass, location = nodes.transition, nodes.step_location
        sources = np.flatnonzero(chain.whole.filtered[node - 1] > 1e-9)
        sources = sources[:: len(sources) // TAIL_SOURCES + 1]
        shares = chain.whole.filtered[node - 1, sources] / chain.whole.filtered[node - 1, sources].sum()
        values = chain.inputs | {name: column[nodes.step[node]] for name, column in nodes.step_inputs.items()}
        values[nodes.form.state] = chain.lattice.at(slice(node - 1, node))[0][0, sources, None]

    mean, sd = location(values)
    centres, widths = chain.lattice.at(slice(node, node + 1))
    low, high = centres[0, [0, -1]] + np.array([-0.5, 0.5]) * widths[0, 0]
    tail_lengths = [low - np.nanmin(mean - TAIL_REACH * sd), np.nanmax(mean + TAIL_REACH * sd) - high]
    tail_widths = np.clip(np.nan_to_num(tail_lengths, posinf=0), 0, None) / TAIL_CELLS
    tail_widths = np.ceil(tail_widths) if discrete else tail_widths
    offsets = np.arange(TAIL_CELLS) + 0.5
    points = np.concatenate([low - tail_widths[0] * offsets[::-1], high + tail_widths[1] * offsets])
    points = np.rint(points) if discrete else points
    masses = np.exp(log_mass.value(values | {NEXT: points[None], WIDTH: np.repeat(tail_widths, TAIL_CELLS)})[0])
    return points, shares @ np.nan_to_num(np.broadcast_to(masses, (len(shares), len(points))))
