"""The particle loop, which carries tiles of particles along the rows. It is the same for every model.

For row n, the bootstrap filter (Gordon, Salmond and Smith 1993) does this to each particle j:

    a[j] ~ the weights of row n - 1,    x[j] ~ f(x | old x[a[j]]),    w[j] = g(y[n] | x[j]),

and the row's likelihood is the mean of w. With several blocks of columns, each has its own w and a, and the row's
likelihood is the product of their means (Rebeschini and van Handel 2015).

A tile is gathered from its ancestors, advanced and weighed in one visit. Threads run this same loop and take
tickets from a shared counter; whoever finishes a row's last ticket closes the row and opens the next.
"""

from __future__ import annotations

import math

from popfit.engines.compiled.codegen.elementary import at_least, at_most
from popfit.engines.compiled.codegen.frame import Fields, frame_type
from popfit.engines.compiled.codegen.ir import INTEGER, LANES, POINTER, WORD, Array, Code, Value, Variable
from popfit.engines.compiled.codegen.workspace import COLUMNS, NOISE, STAGES, TILE
from popfit.engines.compiled.particles.resampling import SUMMARY, CumulativeWeights, accumulate, combine, find_ancestors
from popfit.engines.compiled.samplers.generator import as_uniform, seed_singles, single_bits

INITIALISE, FILTER, SIMULATE, RESAMPLE = range(4)
LoopFrame = frame_type(  # all that the threads share
    *(*STAGES, "give_way"),  # addresses of machine code
    *("particles", "tiles", "blocks", "columns", "outputs", "step_width", "row_width", "input_width"),
    *("panel", "bounds", "series_of_row", "keys"),  # whether there are several series, and what tells them apart
    *("copies", "copied", "copy_width"),  # (series, copy_width, padded particles), and the columns that they are of
    *("x", "sums"),  # each holds two copies: (2, columns, padded particles) and (2, blocks, padded particles)
    *("summaries", "edges", "gains", "ancestors"),  # each has one part a block
    "block_of",  # each column's block
    "living",  # for each block, whether any particle had weight at the last row
    *("loglik", "ess", "faults", "block_loglik", "block_ess"),
    *("inputs", "origin", "steps", "first_step", "rows"),
    "reports",  # (rows, outputs, particles)
    *("task", "seed", "first", "last", "strict", "chunks"),
    *("side", "weighted"),  # which copy holds the particles, and whether they await resampling
    *("taken", "done", "open_row", "stopped"),
)


def write_particle_loop(code: Code) -> None:
    """`popfit_particle_loop(frame, workspace)`; each thread has a workspace of its own."""
    with code.function("popfit_particle_loop", POINTER, POINTER) as (frame, work):
        _ParticleLoop(frame, work).write()


class _ParticleLoop(Fields):
    def __init__(self, frame: Value, work: Value) -> None:
        super().__init__(frame, LoopFrame)
        self.code, self.work = frame.code, work
        self.padded, self.filtering = self["tiles"] * TILE, self["task"].equals(FILTER)
        self.outputs = self._slot(self["columns"])
        self.zero = self.code.constant(0, INTEGER)

    def _slot(self, column: Value) -> Array:
        """Where the workspace holds a column of the tile."""
        return Array(self.work) + (column + COLUMNS) * TILE

    def _column(self, side: Value, column: Value) -> Array:
        return self.array("x") + (side * self["columns"] + column) * self.padded

    def _weights(self, side: Value, block: Value) -> CumulativeWeights:
        tiles = self["tiles"]
        return CumulativeWeights(
            sums=self.array("sums") + (side * self["blocks"] + block) * self.padded,
            edges=self.array("edges") + block * (tiles + 1),
            gains=self.array("gains") + block * tiles,
            tiles=tiles,
        )

    def _summaries(self, block: Value) -> Array:
        return self.array("summaries") + block * self["tiles"] * SUMMARY

    def _ancestors(self, block: Value) -> Array:
        return self.array("ancestors", WORD) + block * self.padded

    def write(self) -> None:
        code, chunks = self.code, self["chunks"]
        with code.repeat() as again:
            # A ticket is a chunk of tiles: for one row when filtering, else for all the rows at once.
            ticket = self.address("taken").add_atomically(1)
            turn = ticket // chunks
            chunk, row = ticket - turn * chunks, self["first"] + turn
            code.leave(turn >= self.filtering.select(self["last"] - self["first"], 1))
            with code.when(self.filtering):
                self._wait_for(row)
            with code.span(chunk * self["tiles"] // chunks, (chunk + 1) * self["tiles"] // chunks) as tile:
                self._visit(tile, row, self.filtering.select(row + 1, self["last"]))
            with code.when(self.filtering):
                finished = self.address("done").add_atomically(1) + 1
                with code.when(finished.equals((turn + 1) * chunks)):
                    self._close(row)
            again(self.filtering)

    def _wait_for(self, row: Value) -> None:
        with self.code.repeat() as again:
            early = self.address("open_row").read_atomically() < row
            with self.code.when(early):
                self.code.leave(self.address("stopped").read_atomically().differs(0))
                self.code.call_at(self.array("give_way"))
            again(early)

    def _visit(self, tile: Value, first: Value, last: Value) -> None:
        """Carry one tile through the rows first:last."""
        code, start = self.code, tile * TILE
        old = self["side"]
        new = old ^ (self.filtering | self["task"].equals(RESAMPLE)).count()
        size = (self["particles"] - start).intrinsic("smin", TILE)
        whole = (size + (LANES - 1)) & -LANES  # the last vector is filled with copies, which are carried along

        def run(stage: str, series: Value, record: Array) -> None:
            code.call_at(
                self.array(stage), self.work, whole, self.array("inputs") + series * self["input_width"], record
            )

        def initialise(series: Value) -> None:
            code.call("popfit_seed", self.work, self._seed_of(series), code.constant(-1, INTEGER), tile)
            run("initial", series, self.array("origin"))

        self._gather(old, start, size)
        with code.when(self["task"].equals(INITIALISE)):
            initialise(self.zero)
        with code.span(first, last) as row:
            record, first_step = self.array("rows") + row * self["row_width"], self.array("first_step", INTEGER)
            series, own_row = self._place(row)
            with code.when(self["panel"].differs(0) & own_row.equals(0)):
                self._exchange_copies(series, start, size)
                initialise(series)
            code.call("popfit_seed", self.work, self._seed_of(series), own_row, tile)
            run("enter", series, record)
            with code.span(first_step[row], first_step[row + 1]) as step:
                run("step", series, self.array("steps") + step * self["step_width"])
            with code.when(self.filtering):
                run("weigh", series, record)
                with code.loop(self["blocks"], 1) as block:
                    sums, summary = self._weights(new, block).sums + start, self._summaries(block) + tile * SUMMARY
                    accumulate(self.outputs + block * TILE, size, sums, summary)
            with code.when(~self.filtering):
                run("report", series, record)
                self._report(row - first, start, size)
        with code.span(self.zero, self["columns"]) as column:
            source, target = self._slot(column), self._column(new, column) + start
            with code.loop(size) as i:
                target[i] = source.lanes(i)

    def _place(self, row: Value) -> tuple[Value, Value]:
        """A row's series, and its number within that series."""
        series = self.array("series_of_row", INTEGER)[row]
        return series, row - self.array("bounds", INTEGER)[series]

    def _seed_of(self, series: Value) -> Value:
        return self["seed"] ^ self.array("keys", INTEGER)[series]

    def _exchange_copies(self, series: Value, start: Value, size: Value) -> None:
        """Put away the columns that belong to the series before, and bring in this one's."""
        code, width = self.code, self["copy_width"]
        with code.span(self.zero, width) as k:
            slot = self._slot(self.array("copied", INTEGER)[k])
            before, own = (self.array("copies") + ((s * width + k) * self.padded + start) for s in (series - 1, series))
            with code.when(series > 0), code.loop(size) as i:
                before[i] = slot.lanes(i)
            with code.loop(size) as i:
                slot[i] = own.lanes(i)

    def _gather(self, side: Value, start: Value, size: Value) -> None:
        """Copy each particle's ancestors into the workspace. With equal weights, it is its own."""
        code = self.code
        with code.loop(self["blocks"], 1) as block:
            ancestors = self._ancestors(block) + start
            weighted = self["weighted"].differs(0) & self.array("living", INTEGER)[block].differs(0)
            with code.when(weighted):
                find_ancestors(self._weights(side, block), start, size, ancestors, Array(self.work) + NOISE * TILE)
            first, last = start.convert("trunc", WORD), (size - 1).convert("trunc", WORD)
            with code.when(~weighted), code.loop(size) as i:
                ancestors[i] = code.table(list(range(TILE)), WORD).lanes(i).intrinsic("smin", last) + first
        with code.span(self.zero, self["columns"]) as column:
            source, target = self._column(side, column), self._slot(column)
            ancestors = self._ancestors(self.array("block_of", INTEGER)[column]) + start
            with code.loop(size) as i:
                target[i] = source.gather([ancestors[i + lane].convert("zext", INTEGER) for lane in range(LANES)])

    def _report(self, row: Value, start: Value, size: Value) -> None:
        with self.code.span(self.zero, self["outputs"]) as output:
            target = self.array("reports") + ((row * self["outputs"] + output) * self["particles"] + start)
            with self.code.loop(size, 1) as i:
                target[i] = self.outputs[output * TILE + i]

    def _close(self, row: Value) -> None:
        """Record the row's likelihood, lay out the next resampling, and open the next row or stop."""
        code, new = self.code, self["side"] ^ 1
        series, own_row = self._place(row)
        seed_singles(self.work, self._seed_of(series), own_row, code.constant(-1, INTEGER))
        loglik, ess, faults = (Variable(code.constant(first)) for first in (0.0, math.inf, 0.0))
        with code.loop(self["blocks"], 1) as block:
            offset = as_uniform(single_bits(self.work))
            own = combine(self._weights(new, block), self._summaries(block), self["particles"], offset)
            cell = row * self["blocks"] + block
            self.array("block_loglik")[cell], self.array("block_ess")[cell] = own.loglik, own.ess
            self.array("living", INTEGER)[block] = (own.loglik > -math.inf).count()
            loglik.value = loglik.value + own.loglik
            ess.value = at_most(ess.value, own.ess)
            faults.value = at_least(faults.value, own.faults)
        for name, result in (("loglik", loglik), ("ess", ess), ("faults", faults)):
            self.array(name)[row] = result.value

        alive = loglik.value > -math.inf
        self.address("side")[0], self.address("weighted")[0] = new, code.constant(1, INTEGER)
        stop = ~alive | (self["strict"].differs(0) & (faults.value > 0))
        signal = stop.select(self.address("stopped").pointer, self.address("open_row").pointer)
        Array(signal, INTEGER).add_atomically(1)
