"""From log weights to ancestors, by systematic resampling in linear time (Kitagawa 1996).

With N particles, one uniform u and the running sum W of the normalised weights w, particle k has the offspring

    from floor(u + N W[k - 1]) to floor(u + N W[k]),    and ESS = (sum w)^2 / sum w^2.

Each tile keeps the running sum of its weights, relative to its own largest. Between rows only the tiles' totals
are combined, so threads share nearly all the work, and the result does not depend on who did which tile.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from popfit.engines.compiled.codegen.elementary import at_least, at_most, exp, raw_exp, raw_log
from popfit.engines.compiled.codegen.ir import FLOAT, INTEGER, LANES, WORD, Array, Value, Variable
from popfit.engines.compiled.codegen.workspace import TILE

PEAK, SQUARES, FAULTS = range(3)
SUMMARY = 3
# Weights are rounded to the last place of this number. A tile's sums are then exact in any order: they never fall,
# and a particle of zero weight adds exactly nothing.
_GRAIN = float(TILE)


class CumulativeWeights(NamedTuple):
    """Particle k of tile b has the offspring up to floor(edges[b] + gains[b] * sums[k])."""

    sums: Array
    edges: Array
    gains: Array
    tiles: Value

    def ends(self, particle: Value, read: Callable[[Array, Value], Value]) -> Value:
        tile = particle // TILE
        return self.edges[tile] + self.gains[tile] * read(self.sums, particle)


class RowSummary(NamedTuple):
    loglik: Value
    ess: Value
    faults: Value


def _scan(source: Array, target: Array, size: Value, combine: Callable[[Value, Value], Value]) -> None:
    """The running combination of a tile's values, which must be exact, with zero neutral.

    What follows the first `size` values counts as zero, and must be so up to a whole vector.
    """
    code, whole = size.code, (size + (LANES - 1)) & -LANES
    with code.registers(1, source.kind):
        carried = Variable(code.constant(0, source.kind).broadcast())
        with code.loop(whole) as i:
            within = source.lanes(i).running(combine)
            target[i] = combine(within, carried.value)
            carried.value = combine(carried.value, within.lane(code.width - 1))
        with code.span(whole, code.constant(TILE, INTEGER), code.width) as i:
            target[i] = carried.value


def accumulate(logs: Array, size: Value, sums: Array, summary: Array) -> None:
    """A tile's running sum of exp(log weight - PEAK), and its summary. `logs` is used up."""
    code = size.code
    with code.span(size, (size + (LANES - 1)) & -LANES) as i:
        logs[i] = code.constant(-math.inf)
    highest, faults = Variable(code.constant(-math.inf).broadcast()), Variable(code.constant(0.0))
    with code.loop(size) as i:
        with code.when((~(logs.lanes(i) < math.inf)).any(), rarely=True):
            sound = logs.lanes(i) < math.inf
            faults.value = faults.value + sound.select(0.0, 1.0).across(operator.add)
            logs[i] = sound.select(logs.lanes(i), -math.inf)
        highest.value = at_least(highest.value, logs.lanes(i))
    summary[PEAK] = peak = highest.value.across(at_least)
    summary[FAULTS], shift = faults.value, at_least(peak, -1.7e308)

    with code.registers(4), code.loop(size) as i:
        weight = raw_exp(at_least(logs.lanes(i) - shift, -50.0))
        logs[i] = (weight + _GRAIN) - _GRAIN
    squares = Variable(code.constant(0.0).broadcast())
    with code.loop(size) as i:
        squares.value = logs.lanes(i).multiply_add(logs.lanes(i), squares.value)
    summary[SQUARES] = squares.value.across(operator.add)
    _scan(logs, sums, size, operator.add)


def combine(weights: CumulativeWeights, summaries: Array, particles: Value, offset: Value) -> RowSummary:
    """Put the tiles on one scale, and lay out the next resampling."""
    code, count = offset.code, particles.convert("sitofp", FLOAT)
    peak, total_weight, squares, faults = (Variable(code.constant(first)) for first in (-math.inf, 0.0, 0.0, 0.0))

    def tile_weight(tile: Value) -> Value:
        return weights.gains[tile] * weights.sums[tile * TILE + (TILE - 1)]

    with code.loop(weights.tiles, 1) as tile:
        peak.value = at_least(peak.value, summaries[tile * SUMMARY + PEAK])
        faults.value = faults.value + summaries[tile * SUMMARY + FAULTS]
    with code.loop(weights.tiles, 1) as tile:
        weights.gains[tile] = gain = exp(summaries[tile * SUMMARY + PEAK] - peak.value)
        total_weight.value = total_weight.value + tile_weight(tile)
        squares.value = squares.value + gain * gain * summaries[tile * SUMMARY + SQUARES]
    weights.edges[0] = offset.multiply_add(1 - 2e-6, 1e-6)  # clear of 0 and 1, where rounding could lose an offspring
    with code.loop(weights.tiles, 1) as tile:
        weights.gains[tile] = weights.gains[tile] * (count / total_weight.value)
        weights.edges[tile + 1] = weights.edges[tile] + tile_weight(tile)
    alive = peak.value > -math.inf
    loglik = alive.select(peak.value + raw_log(total_weight.value / count), -math.inf)
    ess = alive.select(total_weight.value * total_weight.value / squares.value, 0.0)
    return RowSummary(loglik, ess, faults.value)


def find_ancestors(weights: CumulativeWeights, start: Value, size: Value, ancestors: Array, scratch: Array) -> None:
    """For the offspring start:start + size. The rest of the tile repeats the last of them."""
    code, marks, places = size.code, scratch.of(WORD), scratch.of(WORD) + (TILE + LANES)
    before, room = start.convert("sitofp", FLOAT), size.convert("sitofp", FLOAT)

    # The first vector of particles with offspring here, by bisection.
    first, width = Variable(code.constant(0, INTEGER)), Variable(weights.tiles * (TILE // LANES))
    with code.repeat() as again:
        half = width.value >> 1
        passed = weights.ends((first.value + half) * LANES - 1, Array.__getitem__) < before + 1
        first.value, width.value = first.value + passed.count() * half, width.value - half
        again(width.value > 1)

    # Each particle marks the place where its offspring would begin. One that has none is overwritten by the next.
    with code.loop(code.constant(TILE, INTEGER)) as i:
        marks[i] = code.constant(0, WORD).broadcast()
    particle = Variable(first.value * LANES)
    marks[0] = particle.value.convert("trunc", WORD)
    with code.repeat() as again:
        ends = weights.ends(particle.value, Array.lanes) - before
        places[0] = at_most(at_least(ends, 0.0), room).convert("fptosi", WORD)
        for lane in range(LANES):
            marks[places[lane].convert("zext", INTEGER)] = (particle.value + (lane + 1)).convert("trunc", WORD)
        particle.value = particle.value + LANES
        again((ends.lane(LANES - 1) < room) & (particle.value < weights.tiles * TILE))
    marks[size] = code.constant(0, WORD)
    _scan(marks, ancestors, size, lambda a, b: a.intrinsic("umax", b))
