"""Recursions of a hidden Markov chain: the scaled forward and backward passes, and Viterbi's (Rabiner 1989).

A chain is a run of nodes. With the transition matrix G into a node and its emission probabilities e, as row vectors,

    predicted = filtered' G            where filtered' is that of the node before
    mass      = sum(predicted * e)     the likelihood of the node's observations, given all before
    filtered  = predicted * e / mass.

The backward pass, b' = (b * e) G^T, is the same recursion run in reverse on the transposed matrices. Viterbi's
recursion puts a maximum in place of the sum: score[j] = max over i of (score'[i] + log G[i, j]) + log e[j].
"""

from __future__ import annotations

from typing import Any

import numpy as np

RESCALE_EVERY = 16  # nodes; scaling at each would take as long as the rest of the recursion
UNDERFLOW_RISK = 1e-60  # unscaled mass below which the tails may have underflowed


def forward(
    start: np.ndarray, matrices: Any, matrix_of_node: np.ndarray, emissions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's predicted distribution, filtered distribution and mass.

    `matrix_of_node` says which of the matrices leads into each node, or is -1 where the state does not change.
    A matrix is an array, or else a sparse one that comes already transposed.
    """
    listed = [*matrices, None]
    into_nodes = [listed[matrix] for matrix in matrix_of_node.tolist()]
    for period in (RESCALE_EVERY, 1):
        predicted, filtered, scales = _recursion(start, into_nodes, emissions, period)
        sums = filtered.sum(axis=1)
        if (sums * scales).min() > UNDERFLOW_RISK:
            break
    previous_sums = np.append(1.0, sums[:-1])
    predicted /= previous_sums[:, None]
    filtered /= sums[:, None]
    return predicted, filtered, np.where(scales == 0, 0.0, sums * scales / previous_sums)


def _recursion(
    start: np.ndarray, into_nodes: list[Any], emissions: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forward pass, scaled only at one node in each period, and what each node was divided by."""
    (all_predicted, all_filtered), scales = np.empty((2, *emissions.shape)), np.ones(len(emissions))
    previous, by_node = start, zip(into_nodes, emissions, all_predicted, all_filtered, strict=True)
    for node, (matrix, emission, predicted, filtered) in enumerate(by_node):
        if type(matrix) is np.ndarray:
            previous.dot(matrix, predicted)
        else:
            predicted[:] = previous if matrix is None else matrix @ previous
        previous = np.multiply(predicted, emission, filtered)
        if node % period == 0:
            scales[node] = filtered.sum()
            filtered /= scales[node]
    return all_predicted, all_filtered, scales


def viterbi_step(scores: np.ndarray, entries: np.ndarray, targets: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The best log score of each cell after one transition, and the cell that it came from.

    `entries` are log probabilities. In a banded matrix, `targets` gives the cell to which each entry leads.
    """
    paths = scores[:, None] + entries
    if targets is None:
        origins = paths.argmax(axis=0)
        return paths[origins, np.arange(len(scores))], origins
    best, origins = np.full(len(scores), -np.inf), np.zeros(len(scores), dtype=np.intp)
    np.maximum.at(best, targets.ravel(), paths.ravel())
    sources, places = np.nonzero(paths == best[targets])
    origins[targets[sources, places]] = sources
    return best, origins
