"""Where a grid's cells go, at given parameters.

The cells cover 5 sds around the mode of every observation, and the drift over the longest run of nodes with none.
The narrowest thing to integrate is the product of a step in, an observation and a step out. If a step has the sd q
and the sharpest observation the sd s, that product has the sd (2 / q^2 + 1 / s^2)^(-1/2). The midpoint rule
converges very fast once cells are about so wide, so they are 1.5 times that, and every evaluation gets as few as
will do.

Widths come in fixed sizes and cells are anchored at zero, so that nearby parameter values
share one lattice and the likelihood stays smooth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from popfit.filters.modes import Modes

MOST_CELLS = 2000  # chosen automatically; the user may ask for more
FULL_REACH = 38  # in sds, past which a normal density underflows
_FEW_CELLS = 150


@dataclass(frozen=True)
class GridSettings:
    """The user's `cells` and `bounds`, if any, and the corrections that checking has made to the automatic ones."""

    cells: int | None = None
    bounds: tuple[float, float] | None = None
    rule: Literal["midpoint", "trapezoid", "exact"] = "midpoint"
    fineness: float = 1.0  # divides the cells' width
    below: float = 0.0  # further range, as a multiple of the automatic one
    above: float = 0.0
    reach: int = 12  # how far a normal step is followed, in sds
    most: int = MOST_CELLS


@dataclass(frozen=True)
class Lattice:
    """The cells: `centres` is (1 or nodes, cells), and `widths` (1 or nodes, 1). `capped` if it wanted more."""

    centres: np.ndarray
    widths: np.ndarray
    capped: bool = False

    @property
    def cells(self) -> int:
        return int(self.centres.shape[1])

    @property
    def shared(self) -> bool:
        return len(self.centres) == 1

    @property
    def bounds(self) -> tuple[float, float]:
        return float((self.centres - self.widths / 2).min()), float((self.centres + self.widths / 2).max())

    def at(self, nodes: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self.centres, self.widths) if self.shared else (self.centres[nodes], self.widths[nodes])


def place_lattice(
    settings: GridSettings, modes: Modes, start: tuple[float, float], step_sd: float, discrete: bool, wild: bool = False
) -> Lattice | None:
    """The cells, or None if nothing locates the state. `modes` has one entry a node; `start` is a mean and an sd.

    Where observations may be `wild`, the state need not be near its own node's mode, so all nodes share their cells.
    """
    centre, sd = np.concatenate([modes.mode, start[:1]]), np.concatenate([modes.sd, start[1:]])
    located, observed = np.isfinite(centre), np.isfinite(modes.mode)
    if not (located.any() or settings.bounds) or not 0 < step_sd < np.inf:
        return None
    located_nodes = np.concatenate([[True], observed, [True]]).nonzero()[0]
    longest_gap = int((located_nodes[1:] - located_nodes[:-1]).max() - 1)
    if settings.bounds:
        low, high = settings.bounds
    else:
        drift = 5 * step_sd * math.sqrt(longest_gap)
        centre, margin = centre[located], 5 * np.fmax(sd[located], 0.0)
        low, high = float((centre - margin).min()) - drift, float((centre + margin).max()) + drift
        low = max(low, 0.0) if discrete else low
    span = max(high - low, step_sd)
    low, high = low - settings.below * span, high + settings.above * span
    if not math.isfinite(high - low):
        return None
    if discrete:
        return _whole_numbers(low, high, settings.most)

    sharpest_sd = np.fmin.reduce(modes.sd, initial=np.inf)
    width = 1.5 / math.hypot(math.sqrt(2) / step_sd, 1 / sharpest_sd) / settings.fineness
    width = 2 ** (math.floor(4 * math.log2(max(width, 1e-300))) / 4)  # four sizes to each doubling
    wanted = (high - low) / width
    capped = wanted > settings.most
    if settings.cells:
        return _evenly_divided(low, high, round(settings.cells * settings.fineness * (high - low) / span), False)
    if settings.bounds:
        return _evenly_divided(low, high, math.ceil(min(wanted, settings.most)), capped)
    many = wanted > _FEW_CELLS * settings.fineness
    if many and not wild and observed.any() and (modes.sd[observed] < step_sd / 3).all():
        return _around_modes(settings, modes, step_sd, longest_gap)
    if capped:
        width = 2 ** (math.ceil(4 * math.log2((high - low) / settings.most)) / 4)
    first, last = math.floor(low / width), math.ceil(high / width)
    centres = width * (first + 0.5 + np.arange(last - first))
    return Lattice(centres[None], np.full((1, 1), width), capped)


def without_strays(modes: Modes, step_sd: float) -> Modes:
    """The modes without those that lie so far from the bulk that the state cannot have gone there."""
    located = np.isfinite(modes.mode)
    if not located.any():
        return modes
    low, high = np.quantile(modes.mode[located], [0.2, 0.8], method="nearest")
    reach = 3 * (high - low) + 10 * (step_sd + np.median(np.nan_to_num(modes.sd[located])))
    stray = (modes.mode < low - reach) | (modes.mode > high + reach)
    return Modes(np.where(stray, np.nan, modes.mode), np.where(stray, np.nan, modes.sd))


def _whole_numbers(low: float, high: float, most: int) -> Lattice:
    """A cell for each count."""
    first, last = max(math.ceil(low), 0), math.floor(high)
    cells = min(max(last - first + 1, 1), most)
    return Lattice(first + np.arange(float(cells))[None], np.ones((1, 1)), last - first >= most)


def _evenly_divided(low: float, high: float, cells: int, capped: bool) -> Lattice:
    width = (high - low) / cells
    return Lattice(low + width * (np.arange(cells) + 0.5)[None], np.full((1, 1), width), capped)


def _around_modes(settings: GridSettings, modes: Modes, step_sd: float, longest_gap: int) -> Lattice:
    """For observations much sharper than the process noise: each node has a few cells of its own, over 16 sds."""
    observed = np.isfinite(modes.mode)
    nodes = np.arange(len(observed))
    centre = np.interp(nodes, nodes[observed], modes.mode[observed])
    sd = np.where(observed, np.maximum(modes.sd, 1e-9 * np.abs(centre)), step_sd * math.sqrt(longest_gap))
    stretch = 1 + 2 * settings.below + 2 * settings.above
    cells = min(math.ceil(20 * math.sqrt(1 + 2 * longest_gap) * settings.fineness * stretch), settings.most // 4)
    widths = 16 * stretch * sd[:, None] / cells
    return Lattice(centre[:, None] + widths * (np.arange(cells) - (cells - 1) / 2), widths)
