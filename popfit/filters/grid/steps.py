"""The steps into a run of a chain's nodes. There are two ways to take them: matrices.py and normal_steps.py."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from popfit.engines.interface import EngineName
from popfit.filters.grid.lattice import Lattice
from popfit.filters.grid.nodes import Nodes


class GridChain(NamedTuple):
    """A series' nodes on a lattice, at one set of parameters. A normal step is followed for `reach` sds."""

    nodes: Nodes
    inputs: dict[str, Any]
    lattice: Lattice
    reach: int
    engine: EngineName

    @property
    def homogeneous(self) -> bool:
        """Whether one matrix serves every step."""
        return self.nodes.homogeneous and self.lattice.shared


class Forward(NamedTuple):
    """A forward pass over a run of nodes. The first three are (nodes, cells).

    A node's emissions and its mass are shares of its largest emission, whose log is its `log_scales`.
    """

    predicted: np.ndarray
    filtered: np.ndarray
    emissions: np.ndarray
    masses: np.ndarray
    log_scales: np.ndarray


class GridSteps(ABC):
    """The steps into the nodes of a chunk.

    `matrix_of_node` says which transition matrix leads into each node, or is -1 where the state does not change.
    `into` has a node that each matrix leads into, and `values` what a step's law needs, by (matrix, source cell, 1).
    """

    def __init__(self, chain: GridChain, chunk: slice) -> None:
        self.chain, self.chunk, nodes = chain, chunk, chain.nodes
        stepped = nodes.step[chunk] >= 0
        stepped[0] &= chunk.start > 0  # the step into the first node is part of the start
        self.into = chunk.start + stepped.nonzero()[0]
        if chain.homogeneous:
            self.into, self.matrix_of_node = self.into[:1], stepped - 1
        else:
            self.matrix_of_node = stepped * stepped.cumsum() - 1
        times = {name: column[nodes.step[self.into], None, None] for name, column in nodes.step_inputs.items()}
        sources = chain.lattice.at(self.into - 1)[0]
        self.values = chain.inputs | times | {nodes.form.state: sources[:, :, None]}

    @staticmethod
    @abstractmethod
    def values_a_cell(chain: GridChain) -> int:
        """How many numbers are held for each cell of each node."""

    @property
    @abstractmethod
    def truncated(self) -> bool:
        """Whether the far tails of a step are left out."""

    @abstractmethod
    def forward(self, start: np.ndarray, log_emissions: np.ndarray, keep: bool) -> Forward:
        """The pass from the filtered distribution before the chunk. Without `keep`, only the last node's need stay."""

    @abstractmethod
    def backward(self, b: np.ndarray, gradient: dict[str, float] | None) -> tuple[np.ndarray, np.ndarray]:
        """From b at the chunk's last node, b at the node before the chunk, and the smoothed distributions.

        It follows a forward pass that was kept. The steps' part of the score is added to `gradient`.
        """
