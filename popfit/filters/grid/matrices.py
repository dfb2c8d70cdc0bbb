"""Steps as transition matrices, for any law and rule. With many cells, a normal step's matrix is banded."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from popfit.filters.grid.hmm import forward, viterbi_step
from popfit.filters.grid.nodes import NEXT, WIDTH
from popfit.filters.grid.steps import Forward, GridChain, GridSteps

DENSE_CELLS = 400  # with more, a Gaussian step gets a banded matrix
DENSE_CELLS_IF_VARYING = 90  # where every step has a matrix of its own, building them is most of the work


class Banded(NamedTuple):
    """A banded matrix that is used only once, for which setting up a SciPy matrix would cost more than the product."""

    entries: np.ndarray
    targets: np.ndarray
    transposed: bool

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        if self.transposed:
            return np.bincount(self.targets.ravel(), (self.entries * vector[:, None]).ravel(), len(vector))
        return np.asarray(np.vecdot(self.entries, vector[self.targets]))


def _normal_masses(centres: Any, widths: Any, mean: Any, sd: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The midpoint rule for a Gaussian step, worked in place: with a matrix for every step, it is most of the cost."""
    valid = np.isfinite(mean) & (sd > 0) & (sd < np.inf)
    mean, sd = np.where(valid, mean, 0.0), np.where(valid, sd, 1.0)
    log_peak = np.where(valid, np.log(widths / (sd * math.sqrt(2 * math.pi))), -np.inf)
    masses = np.subtract(centres, mean, out=np.empty(shape))
    masses *= math.sqrt(0.5) / sd
    np.square(masses, out=masses)
    np.subtract(log_peak, masses, out=masses)
    return np.asarray(np.exp(masses, out=masses))


def _band(chain: GridChain) -> int:
    """How many cells a step can lead to: those within `reach` sds of its mean, or all."""
    lattice, nodes = chain.lattice, chain.nodes
    dense = DENSE_CELLS if nodes.homogeneous else DENSE_CELLS_IF_VARYING
    if not (lattice.shared and nodes.form.step.gaussian and lattice.cells > dense):
        return lattice.cells
    step_sd = nodes.step_sd.value
    if not step_sd.roots[0].names.isdisjoint(nodes.step_inputs) and not nodes.homogeneous:
        return lattice.cells
    times = {name: column[:1, None] for name, column in nodes.step_inputs.items()}
    sds = step_sd(chain.inputs | times | {nodes.form.state: lattice.centres})[0]
    band = 2 * chain.reach * np.fmax.reduce(sds, axis=None, initial=0.0) / lattice.widths[0, 0] + 3
    return int(band) if band < lattice.cells / 3 else lattice.cells


class Matrices(GridSteps):
    """`entries` is (matrices, cells, band). If they are banded, `targets` has the cell to which each entry leads."""

    def __init__(self, chain: GridChain, chunk: slice) -> None:
        super().__init__(chain, chunk)
        nodes, cells, band = chain.nodes, chain.lattice.cells, _band(chain)
        centres, widths = chain.lattice.at(self.into)
        self.values |= {NEXT: centres[:, None], WIDTH: widths[:, None]}
        shape, self.targets = (len(self.into), cells, band), None
        mean, sd = nodes.step_location(self.values) if nodes.form.step.gaussian else (None, None)
        if band < cells:
            cell_of_mean = np.nan_to_num((mean - centres[0, 0]) / widths[0, 0])
            first = np.clip(cell_of_mean - band // 2 + 1, 0, cells - band).astype(np.intp)
            first = np.broadcast_to(first, (*shape[:2], 1))[..., 0]
            self.targets = sliding_window_view(np.arange(cells), band)[first]
            self.values[NEXT] = sliding_window_view(centres[0], band)[first]
        if nodes.normal_steps:
            self.entries = _normal_masses(self.values[NEXT], self.values[WIDTH], mean, sd, shape)
        else:
            self.entries = nodes.probabilities(nodes.transition, nodes.form.step, self.values, shape)
        row_sums = (self.entries.reshape(-1, band) @ np.ones(band)).reshape(*shape[:2], 1)
        self.entries *= 1 / np.maximum(row_sums, 1.0)  # mass may leave the grid, but coarse cells must not create any
        self.scaled_down = row_sums > 1

    @staticmethod
    def values_a_cell(chain: GridChain) -> int:
        return 1 if chain.homogeneous else _band(chain)

    @property
    def truncated(self) -> bool:
        return self.targets is not None

    def _matrices(self, transposed: bool) -> Any:
        """As `forward` takes them."""
        if self.targets is None:
            return np.ascontiguousarray(self.entries.transpose(0, 2, 1)) if transposed else self.entries
        if len(self.entries) != 1:
            return [Banded(*pair, not transposed) for pair in zip(self.entries, self.targets, strict=True)]
        from scipy.sparse import csr_array

        cells, band = self.entries.shape[1:]
        starts = np.arange(0, cells * band + 1, band)
        sparse = csr_array((self.entries.ravel(), self.targets.ravel(), starts), (cells, cells))
        return [sparse if transposed else sparse.T]

    def forward(self, start: np.ndarray, log_emissions: np.ndarray, keep: bool) -> Forward:
        log_scales = log_emissions.max(axis=1)
        if np.isnan(log_scales).any():  # in cells where the state is impossible
            log_emissions = np.where(np.isnan(log_emissions), -np.inf, log_emissions)
            log_scales = log_emissions.max(axis=1)
        emissions = np.exp(log_emissions - log_scales[:, None])
        predicted, filtered, masses = forward(start, self._matrices(False), self.matrix_of_node, emissions)
        self._start, self._pass = start, Forward(predicted, filtered, emissions, masses, log_scales)
        return self._pass

    def backward(self, b: np.ndarray, gradient: dict[str, float] | None) -> tuple[np.ndarray, np.ndarray]:
        # Each node is reached by the matrix that leads out of it, and one blank node more carries b out of the chunk.
        emissions = np.vstack([self._pass.emissions[::-1], np.ones(len(b))])
        all_b, all_eb, _ = forward(b, self._matrices(True), np.append(-1, self.matrix_of_node[::-1]), emissions)
        ratio = all_eb[-2::-1]
        smoothed = self._pass.predicted * ratio
        total = smoothed.sum(axis=1, keepdims=True)
        smoothed /= total
        ratio /= total  # it is now smoothed / predicted
        if gradient is not None and (stepped := np.flatnonzero(self.matrix_of_node >= 0)).size:
            sources = np.vstack([self._start, self._pass.filtered])[stepped]
            pairs = self.entries * self._outer_products(sources, ratio[stepped])
            # A row that was divided by its sum has that sum's derivative too.
            pairs -= self.entries * (pairs.sum(axis=2, keepdims=True) * self.scaled_down)
            self.chain.nodes.transition.add_gradient(self.values, pairs, gradient)
        return all_b[-1], smoothed

    def _outer_products(self, sources: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
        """sources[n, i] * arrivals[n, j] in the shape of the matrices' entries, summed over nodes that share one."""
        targets = self.targets
        if not self.chain.homogeneous:
            reached = arrivals[:, None] if targets is None else np.take_along_axis(arrivals[:, None], targets, 2)
            return sources[:, :, None] * reached
        if targets is None:
            return (sources.T @ arrivals)[None]
        blocks = []
        for first in range(0, self.chain.lattice.cells, 128):
            own = targets[0, first : first + 128]
            product = sources[:, first : first + 128].T @ arrivals[:, own.min() : own.max() + 1]
            blocks.append(np.take_along_axis(product, own - own.min(), 1))
        return np.vstack(blocks)[None]

    def viterbi(self, scores: np.ndarray, emissions: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Each cell's best log score at the chunk's last node. Fills `origins` with the cells that they came from."""
        log_entries = np.log(self.entries)
        for node, matrix in enumerate(self.matrix_of_node, start=self.chunk.start):
            if matrix < 0:
                origins[node] = np.arange(len(scores))
            else:
                targets = None if self.targets is None else self.targets[matrix]
                scores, origins[node] = viterbi_step(scores, log_entries[matrix], targets)
            scores = scores + np.log(emissions[node])
        return scores
