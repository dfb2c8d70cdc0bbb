"""A one-state model as a hidden Markov chain on a lattice, at one set of parameters.

nodes.py gives the chain's start p, transition matrices G and emissions e, and steps.py the recursions. Then

    log-likelihood = sum over nodes of log mass,
    smoothed       = predicted * e * b, scaled to sum to 1, where b comes from the backward pass.

The gradient is Fisher's identity: the score is the expected score of the whole path, given the data,

    sum_i smoothed_0[i] d log p[i] + sum_n,i,j pair_n[i, j] d log G_n[i, j] + sum_n,i smoothed_n[i] d log e_n[i],

in which pair_n[i, j], the probability of passing from cell i to cell j, is proportional to
filtered_(n-1)[i] G_n[i, j] e_n[j] b_n[j] (Zucchini, MacDonald and Langrock 2016).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from popfit.filters.grid.lattice import FULL_REACH
from popfit.filters.grid.matrices import Matrices
from popfit.filters.grid.nodes import NEXT, WIDTH
from popfit.filters.grid.normal_steps import NormalSteps
from popfit.filters.grid.steps import Forward, GridChain, GridSteps

CHUNK = 2_000_000  # values in one array, so that a likelihood's memory does not grow with the series
SAFE_TAIL = 0.75  # of the log density at which a step is cut off


class GridPass:
    """The forward pass, run a chunk of nodes at a time. With `keep`, each node's distributions stay in `whole`."""

    def __init__(self, chain: GridChain, keep: bool) -> None:
        self.chain, (self.nodes, self.inputs, self.lattice) = chain, chain[:3]
        nodes, cells = self.nodes, self.lattice.cells
        self._kind: type[GridSteps] = NormalSteps if nodes.normal_steps and chain.engine == "compiled" else Matrices
        centres, widths = self.lattice.at(slice(0, 1))
        self._start_values = self.inputs | nodes.start_inputs | {NEXT: centres[0], WIDTH: widths[0]}
        start = nodes.probabilities(nodes.start, nodes.start_law, self._start_values, (cells,))
        total = float(start.sum())
        self.start, self.start_scaled_down = start / max(total, 1.0), total > 1
        self.loglik = np.empty(len(nodes))

        # What a step leaves out is nothing beside a node's mass, unless the data lie nearly as far in its tail.
        if not self._run(keep) > math.exp(-SAFE_TAIL * chain.reach**2 / 2) and self._last_steps.truncated:
            self.chain = chain._replace(reach=FULL_REACH)
            self._run(keep)

    def _chunks(self, kind: type[GridSteps]) -> list[slice]:
        size, count = max(1, CHUNK // (self.lattice.cells * kind.values_a_cell(self.chain))), len(self.nodes)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def _steps(self, chunk: slice, start: np.ndarray, keep: bool) -> tuple[GridSteps, Forward]:
        steps = self._kind(self.chain, chunk)
        log_emissions = self.nodes.log_emissions(self.inputs, chunk, self.lattice.at(chunk)[0])
        return steps, steps.forward(start, log_emissions, keep)

    def _run(self, keep: bool) -> float:
        """Runs the pass, and gives the least of the nodes' masses."""
        self.last_filtered, least_mass, parts = self.start, 1.0, []
        for chunk in self._chunks(self._kind):
            self._last_steps, part = self._steps(chunk, self.last_filtered, keep)
            self.loglik[chunk], self.last_filtered = np.log(part.masses) + part.log_scales, part.filtered[-1]
            least_mass = part.masses.min(initial=least_mass)
            parts += [part] if keep else []
        if keep:
            self.whole = parts[0] if len(parts) == 1 else Forward(*map(np.concatenate, zip(*parts, strict=True)))
        return float(least_mass)

    def backward(self, gradient: dict[str, float] | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Each chunk from the last, with its smoothed distributions. The steps' score is added to `gradient`."""
        b, steps = np.ones(self.lattice.cells), self._last_steps
        for chunk in reversed(self._chunks(self._kind)):
            if chunk != steps.chunk:  # the steps of every chunk would take too much memory, so they are taken again
                steps, _ = self._steps(chunk, self.whole.filtered[chunk.start - 1] if chunk.start else self.start, True)
            b, smoothed = steps.backward(b, gradient)
            yield chunk, smoothed

    def clear_of_edges(self) -> bool:
        """Whether each observation alone rules the end cells out, and all the data together do too."""
        if not self.whole.emissions[:, [0, -1]].max() < 1e-4:
            return False
        return bool(sum(smoothed[:, [0, -1]].sum() for _, smoothed in self.backward()) < 1e-7)

    def add_gradient(self, given: int, gradient: dict[str, float]) -> None:
        """Adds the score. `given` is the number of nodes on which the likelihood is conditional."""
        nodes = self.nodes
        for chunk, smoothed in self.backward(gradient):
            if chunk.start == 0:
                weights = smoothed[0] - self.start * self.start_scaled_down
                nodes.start.add_gradient(self._start_values, weights, gradient)
            # Conditioning on the first nodes subtracts their own score.
            smoothed[: max(given - chunk.start, 0)] -= self.whole.filtered[given - 1]
            observed = {name: column[chunk] for name, column in nodes.emission_inputs.items()}
            values = self.inputs | observed | {nodes.form.state: self.lattice.at(chunk)[0]}
            nodes.emission.add_gradient(values, smoothed, gradient)

    def viterbi(self) -> np.ndarray:
        """The cell of each node on the most probable path."""
        scores, origins = np.log(self.start), np.empty(self.whole.emissions.shape, dtype=np.int32)
        for chunk in self._chunks(Matrices):
            scores = Matrices(self.chain, chunk).viterbi(scores, self.whole.emissions, origins)
        path = np.full(len(origins), scores.argmax())
        for node in range(len(path) - 1, 0, -1):
            path[node - 1] = origins[node, path[node]]
        return path
