"""The forward and backward passes of a chain whose steps are normal, working out only the transitions that are taken.

Measure the state in cells. By the midpoint rule, a step with mean m and sd s leads to cell j with the probability

    G[j] = exp(-z^2 / 2) / (s sqrt(2 pi)),  z = (j - m) / s.

Such a row of the transition matrix is made only when its cell holds some of the filtered distribution, as few of a
large lattice's cells do. Since

    d log G[j] = (z dm + (z^2 - 1) ds) / s,

the backward pass gets the score from the first two moments of z. filters/grid/chain.py has the recursions, and
filters/grid/matrices.py computes the same in NumPy.
"""

from __future__ import annotations

import ctypes
import functools
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from popfit.engines.compiled.codegen.elementary import at_least, at_most, raw_exp
from popfit.engines.compiled.codegen.frame import Fields, frame_type
from popfit.engines.compiled.codegen.ir import FLOAT, INTEGER, POINTER, Array, Code, Value, Variable
from popfit.engines.compiled.runtime.cache import machine_code
from popfit.engines.compiled.runtime.machine import Loaded, assemble

WIDTH = 8  # of a vector. Arrays over cells are padded to whole vectors, and a row begins at one
OWNER, FIRST, STOP, MEAN_Z, MEAN_EXCESS, NOTES = range(6)  # what is noted of a row: see `_Row`

Frame = frame_type(
    *("nodes", "cells", "stride", "reach", "slots", "band", "kept", "matrix_of_node", "laws", "rows", "notes"),
    *("previous", "emissions", "predicted", "filtered", "masses", "log_scales"),
    *("b", "ratio", "smoothed", "scores"),
)


class NormalChain:
    """`laws` is (matrices, cells, 2): each step's mean and sd. Steps are followed for `reach` sds.

    `matrix_of_node` is -1 where the state does not change. With one matrix, each row is kept once it is made.
    """

    def __init__(self, matrix_of_node: np.ndarray, laws: np.ndarray, reach: int) -> None:
        self._matrix_of_node, self._laws = np.ascontiguousarray(matrix_of_node, np.int64), np.ascontiguousarray(laws)
        self.nodes, self.cells = len(matrix_of_node), laws.shape[1]
        self._stride = -(-self.cells // WIDTH) * WIDTH
        slots, band = 1, self._stride
        if len(laws) == 1:
            widest = np.fmax.reduce(laws[0, :, 1], initial=0.0)
            slots, band = self.cells, int(min(2 * reach * widest / WIDTH + 3, band // WIDTH)) * WIDTH
        self._rows, self._notes = np.empty((slots, band)), np.full((slots, NOTES), -1.0)
        self._frame = Frame(self.nodes, self.cells, self._stride, reach, slots, band)
        self._point_to(matrix_of_node=self._matrix_of_node, laws=self._laws, rows=self._rows, notes=self._notes)

    def _point_to(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            setattr(self._frame, name, array.ctypes.data)

    def _padded(self, values: np.ndarray, filler: float = 0.0) -> np.ndarray:
        padded = np.empty((*values.shape[:-1], self._stride))
        padded[..., : self.cells], padded[..., self.cells :] = values, filler
        return padded

    def _call(self, function: str) -> None:
        _entry(machine_code("normal chain", _build), function)(ctypes.byref(self._frame))

    def forward(self, start: np.ndarray, log_emissions: np.ndarray, keep: bool) -> tuple[np.ndarray, ...]:
        """The predicted and filtered distributions, the emissions, each node's mass and its largest log emission.

        Emissions and masses are shares of that largest. Without `keep`, only the last node's distributions are given.
        """
        if log_emissions.shape != (self.nodes, self.cells):
            raise ValueError("the emissions need a row for each node, and a column for each cell")
        self._frame.kept = kept = self.nodes if keep else 1
        self._previous, self._emissions = self._padded(start), self._padded(log_emissions, -np.inf)
        self._predicted, self._filtered = np.empty((2, kept, self._stride))
        masses, log_scales = np.empty((2, self.nodes))
        self._point_to(previous=self._previous, emissions=self._emissions, predicted=self._predicted)
        self._point_to(filtered=self._filtered, masses=masses, log_scales=log_scales)
        self._call("forward")
        tables = (self._predicted, self._filtered, self._emissions)
        return *(table[:, : self.cells] for table in tables), masses, log_scales

    def backward(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From b at the last node: b at the start, the smoothed distributions, and the score of each of the `laws`."""
        if self._frame.kept != self.nodes:
            raise ValueError("the forward pass must be kept")
        b, ratio = self._padded(b), np.empty(self._stride)
        smoothed, scores = np.empty_like(self._predicted), np.zeros_like(self._laws)
        self._point_to(b=b, ratio=ratio, smoothed=smoothed, scores=scores)
        self._call("backward")
        return b[: self.cells], smoothed[:, : self.cells], scores


@functools.cache
def _entry(loaded: Loaded, function: str) -> Callable[..., None]:
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(loaded[function])


def _build() -> bytes:
    code = Code()
    for name, write in (("forward", _write_forward), ("backward", _write_backward)):
        with code.vectors_of(WIDTH), code.function(name, POINTER) as (frame,):
            write(_Loops(code, Fields(frame, Frame)))
    return assemble(str(code))


class _Sum:
    """A sum over the vectors of a loop."""

    def __init__(self, code: Code) -> None:
        self._lanes = Variable(code.constant(0.0).broadcast())

    def add(self, terms: Value) -> None:
        self._lanes.value = self._lanes.value + terms

    def total(self) -> Value:
        return self._lanes.value.across(operator.add)


def _exp(x: Value) -> Value:
    """For x up to 0. It is 0 for NaN, and where it would underflow."""
    return (x > -708.0).select(raw_exp(x), 0.0)


class _Row(NamedTuple):
    """The steps from one cell, which holds `share` of the filtered distribution.

    `entries[j]` is G[j], for j from `first` up to `stop`. If the row was divided by its sum, `note` holds its means of
    z and of z^2 - 1, which give that sum's derivatives. Otherwise they are 0.
    """

    cell: Value
    law: Value
    share: Value
    mean: Value
    inverse_sd: Value
    entries: Array
    first: Value
    stop: Value
    note: Array


class _Loops:
    """What both passes are written with."""

    def __init__(self, code: Code, frame: Fields) -> None:
        self.code, self.frame = code, frame
        self.nodes, self.cells, self.stride = frame["nodes"], frame["cells"], frame["stride"]
        self.slots, self.band, self.reach = frame["slots"], frame["band"], frame["reach"].convert("sitofp", FLOAT)
        self.laws, self.rows, self.notes = map(frame.array, ("laws", "rows", "notes"))
        self.matrix_of_node = frame.array("matrix_of_node", INTEGER)
        self.negligible = _exp(-self.reach * self.reach)
        self.lanes = code.table([float(lane) for lane in range(WIDTH)]).lanes(0)

    def at(self, table: str, node: Value) -> Array:
        return self.frame.array(table) + node * self.stride

    def positions(self, j: Value) -> Value:
        """The numbers of the cells in the vector that begins at j."""
        return j.convert("sitofp", FLOAT) + self.lanes

    def scale(self, values: Array, factor: Value) -> None:
        with self.code.loop(self.stride) as j:
            values[j] = values.lanes(j) * factor

    @contextmanager
    def each_row(self, matrix: Value, sources: Array) -> Iterator[_Row]:
        """Over the rows of a matrix whose cells hold more than a negligible share of `sources`."""
        code = self.code
        with (
            code.when(matrix >= 0),
            code.loop(self.stride) as vector,
            code.when((sources.lanes(vector) > self.negligible).any()),
            code.span(vector, vector + WIDTH) as cell,
            code.when(sources[cell] > self.negligible),
        ):
            law, slot = 2 * (matrix * self.cells + cell), cell.intrinsic("smin", self.slots - 1)
            mean, sd = self.laws[law], self.laws[law + 1]
            entries, note = self.rows + slot * self.band, self.notes + slot * NOTES
            whole = note.of(INTEGER)
            with code.when(whole[OWNER].differs(law)):
                whole[OWNER] = law
                self._make_row(mean, sd, entries, note)
            first, stop = whole[FIRST], whole[STOP]
            with code.when(first < stop):
                yield _Row(cell, law, sources[cell], mean, 1 / sd, entries + (0 - first), first, stop, note)

    def _make_row(self, mean: Value, sd: Value, entries: Array, note: Array) -> None:
        """A row that is undefined, or that leads off the lattice, is empty."""
        code, cells, whole = self.code, self.cells.convert("sitofp", FLOAT), note.of(INTEGER)
        whole[FIRST] = whole[STOP] = code.constant(0, INTEGER)
        note[MEAN_Z] = note[MEAN_EXCESS] = code.constant(0.0)
        low, high = mean - self.reach * sd, mean + self.reach * sd + 2
        with code.when((sd > 0) & (sd < math.inf) & (low < cells) & (high >= 1)):
            whole[FIRST] = first = at_least(low, 0.0).convert("fptosi", INTEGER) & -WIDTH
            count = (at_most(high, cells).convert("fptosi", INTEGER) - first).intrinsic("smin", self.band)
            whole[STOP] = first + count
            inverse_sd, total = 1 / sd, _Sum(code)
            with code.loop(count) as k:
                z = (self.positions(first + k) - mean) * inverse_sd
                density = _exp(-0.5 * z * z) * (inverse_sd * (1 / math.sqrt(2 * math.pi)))
                entries[k] = entry = (self.positions(first + k) < cells).select(density, 0.0)
                total.add(entry)
            row_sum = total.total()
            with code.when(row_sum > 1):  # mass may leave the grid, but coarse cells must not create any
                mean_z, mean_square = _Sum(code), _Sum(code)
                with code.loop(count) as k:
                    z = (self.positions(first + k) - mean) * inverse_sd
                    entries[k] = entry = entries.lanes(k) * (1 / row_sum)
                    mean_z.add(entry * z)
                    mean_square.add(entry * z * z)
                note[MEAN_Z], note[MEAN_EXCESS] = mean_z.total(), mean_square.total() - 1


def _write_forward(loops: _Loops) -> None:
    """Turns the log emissions into scaled emissions on the way."""
    code, frame = loops.code, loops.frame
    before = Variable(frame.array("previous").pointer)
    with code.loop(loops.nodes, 1) as node:
        place, matrix = node.intrinsic("smin", frame["kept"] - 1), loops.matrix_of_node[node]
        previous, predicted, filtered = Array(before.value), loops.at("predicted", place), loops.at("filtered", place)
        emissions, highest = loops.at("emissions", node), Variable(code.constant(-math.inf).broadcast())
        with code.loop(loops.stride) as j:
            predicted[j] = (matrix < 0).broadcast().select(previous.lanes(j), 0.0)
            highest.value = at_least(highest.value, emissions.lanes(j))
        with loops.each_row(matrix, previous) as row, code.span(row.first, row.stop, WIDTH) as j:
            predicted[j] = row.entries.lanes(j).multiply_add(row.share, predicted.lanes(j))

        frame.array("log_scales")[node] = log_scale = highest.value.across(at_least)
        mass = _Sum(code)
        with code.loop(loops.stride) as j:
            emissions[j] = emission = _exp(emissions.lanes(j) - log_scale)
            filtered[j] = joint = predicted.lanes(j) * emission
            mass.add(joint)
        frame.array("masses")[node] = total = mass.total()
        loops.scale(filtered, 1 / total)
        before.value = filtered.pointer


def _write_backward(loops: _Loops) -> None:
    """`ratio` is smoothed / predicted, so a pair of cells has the probability share * G[j] * ratio[j]."""
    code, frame = loops.code, loops.frame
    b, ratio, scores = map(frame.array, ("b", "ratio", "scores"))
    with code.loop(loops.nodes, 1) as done:
        node = loops.nodes - 1 - done
        emissions, predicted, smoothed = (loops.at(table, node) for table in ("emissions", "predicted", "smoothed"))
        matrix, total = loops.matrix_of_node[node], _Sum(code)
        with code.loop(loops.stride) as j:
            ratio[j] = b.lanes(j) * emissions.lanes(j)
            smoothed[j] = ratio.lanes(j) * predicted.lanes(j)
            total.add(smoothed.lanes(j))
        factor = 1 / total.total()
        loops.scale(ratio, factor)
        loops.scale(smoothed, factor)
        with code.loop(loops.stride) as j:
            b[j] = (matrix < 0).broadcast().select(ratio.lanes(j), 0.0)

        sources = (node > 0).select(loops.at("filtered", node - 1).pointer, frame.array("previous").pointer)
        with loops.each_row(matrix, Array(sources)) as row:
            weight, first_moment, second_moment = _Sum(code), _Sum(code), _Sum(code)
            with code.span(row.first, row.stop, WIDTH) as j:
                z = (loops.positions(j) - row.mean) * row.inverse_sd
                pair = row.entries.lanes(j) * ratio.lanes(j)
                weight.add(pair)
                first_moment.add(pair * z)
                second_moment.add(pair * z * z)
            b[row.cell] = onwards = weight.total()
            by_mean = first_moment.total() - onwards * row.note[MEAN_Z]
            by_sd = second_moment.total() - onwards * (1 + row.note[MEAN_EXCESS])
            scores[row.law] = scores[row.law] + row.share * by_mean * row.inverse_sd
            scores[row.law + 1] = scores[row.law + 1] + row.share * by_sd * row.inverse_sd
