"""Normal steps by the midpoint rule on the compiled engine, which needs only their means and sds, and no matrices."""

from __future__ import annotations

import numpy as np

from popfit.filters.grid.lattice import FULL_REACH
from popfit.filters.grid.steps import Forward, GridChain, GridSteps


class NormalSteps(GridSteps):
    def __init__(self, chain: GridChain, chunk: slice) -> None:
        from popfit.engines.compiled.normal_chain import NormalChain  # the compiled engine is imported only when used

        super().__init__(chain, chunk)
        centres, widths = chain.lattice.at(self.into)
        mean, sd = chain.nodes.step_location(self.values)
        self._widths = widths[:, None]
        laws = np.empty((len(self.into), chain.lattice.cells, 2))
        laws[..., :1], laws[..., 1:] = (mean - centres[:, None, :1]) / self._widths, sd / self._widths
        self._loops = NormalChain(self.matrix_of_node, laws, chain.reach)

    @staticmethod
    def values_a_cell(chain: GridChain) -> int:
        return 1 if chain.homogeneous else 4

    @property
    def truncated(self) -> bool:
        return self.chain.reach < FULL_REACH

    def forward(self, start: np.ndarray, log_emissions: np.ndarray, keep: bool) -> Forward:
        return Forward(*self._loops.forward(start, log_emissions, keep))

    def backward(self, b: np.ndarray, gradient: dict[str, float] | None) -> tuple[np.ndarray, np.ndarray]:
        b, smoothed, scores = self._loops.backward(b)
        if gradient is not None:
            scores /= self._widths
            self.chain.nodes.step_mean.add_gradient(self.values, scores[..., :1], gradient)
            self.chain.nodes.step_sd.add_gradient(self.values, scores[..., 1:], gradient)
        return b, smoothed
