"""Particles in buffers that the machine code works on."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import threading

import numpy as np

from popfit.engines.compiled.codegen.stages import write_program
from popfit.engines.compiled.codegen.workspace import STAGES, TILE
from popfit.engines.compiled.library import library
from popfit.engines.compiled.particles.loop import FILTER, INITIALISE, RESAMPLE, SIMULATE, LoopFrame
from popfit.engines.compiled.particles.resampling import SUMMARY
from popfit.engines.compiled.runtime.cache import machine_code
from popfit.engines.compiled.runtime.machine import assemble
from popfit.engines.program import Program
from popfit.engines.timeline import Timeline

STRETCH = 2e7  # particle steps between returns to Python, so that Ctrl-C is heard within a second or so
COLUMNS_A_UNIT = 8  # a step of a larger model counts as several
REACTIONS_A_STEP = 100  # a guess at the work of a Gillespie step
WORTH_A_THREAD = 5e3  # particle steps in a row
_Loop = ctypes.CFUNCTYPE(None, ctypes.POINTER(LoopFrame), ctypes.c_void_p)


@functools.cache
def _yield_address() -> int:
    function = ctypes.windll.kernel32.SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield  # type: ignore[attr-defined]
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


class CompiledParticleKernel:
    """See `ParticleKernel`."""

    def __init__(self, program: Program, timeline: Timeline, particles: int) -> None:
        self._loop = _Loop(library()["popfit_particle_loop"])
        own = machine_code(program.digest, lambda: assemble(write_program(program)))
        tiles, blocks = math.ceil(particles / TILE), len(program.partition)
        self.program, self.particles, self.seed = program, particles, 0
        self.loglik, self.ess, self.faults = np.zeros((3, len(timeline.rows)))
        self.block_loglik, self.block_ess = np.zeros((2, len(timeline.rows), blocks))
        steps_a_row = len(timeline.steps) / len(timeline.rows) + 1
        step_work = max(1, len(program.columns) // COLUMNS_A_UNIT) * (REACTIONS_A_STEP if program.reactions else 1)
        self._row_work = particles * steps_a_row * step_work
        slots = ctypes.c_int64()
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(own["workspace_slots"])(ctypes.byref(slots))
        self._workspaces = [_aligned(slots.value, TILE)]
        self._own_workspace = self._workspaces[0].ctypes.data
        self._arrays = {
            "x": _aligned(2, len(program.columns), tiles * TILE),
            "sums": _aligned(2, blocks, tiles, TILE),
            "summaries": np.zeros((blocks, tiles, SUMMARY)),
            "edges": np.zeros((blocks, tiles + 1)),
            "gains": np.zeros((blocks, tiles)),
            "ancestors": np.zeros((blocks, tiles * TILE), dtype=np.uint32),
            "living": np.zeros(blocks, dtype=np.int64),
            "block_of": np.array(program.block_of, dtype=np.int64),
            "inputs": np.zeros((len(timeline.bounds) - 1, len(program.inputs))),
            "bounds": timeline.bounds,
            "series_of_row": timeline.series_of_row,
            "keys": np.array(timeline.keys or (0,), dtype=np.int64),
            "copies": _aligned(len(timeline.begins), len(program.per_series), tiles * TILE),
            "copied": np.array([program.columns.index(name) for name in program.per_series], dtype=np.int64),
            "first_step": np.ascontiguousarray(timeline.first, dtype=np.int64),
            **{
                name: np.ascontiguousarray(getattr(timeline, name), dtype=float) for name in ("origin", "steps", "rows")
            },
            **{name: getattr(self, name) for name in ("loglik", "ess", "faults", "block_loglik", "block_ess")},
        }
        self._frame = LoopFrame(
            **{stage: own[stage] for stage in STAGES},
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            give_way=_yield_address(),
            particles=particles,
            tiles=tiles,
            blocks=blocks,
            columns=len(program.columns),
            outputs=len(program.report),
            step_width=timeline.steps.shape[1],
            row_width=timeline.rows.shape[1],
            input_width=len(program.inputs),
            panel=bool(timeline.begins),
            copy_width=len(program.per_series),
        )

    @property
    def x(self) -> np.ndarray:
        return self._arrays["x"][self._frame.side, :, : self.particles].copy()

    @x.setter
    def x(self, values: np.ndarray) -> None:
        self._arrays["x"][self._frame.side, :, : self.particles] = values
        self._frame.weighted = 0

    @property
    def copies(self) -> np.ndarray:
        return self._arrays["copies"][..., : self.particles].copy()

    @copies.setter
    def copies(self, values: np.ndarray) -> None:
        self._arrays["copies"][..., : self.particles] = values
        self._arrays["copies"][..., self.particles :] = values[..., -1:]  # the lanes that are only carried along

    def initialise(self, inputs: np.ndarray, seed: int) -> None:
        self.seed, self._arrays["inputs"][:], self._frame.weighted = seed, inputs, 0
        if self._frame.panel:
            return
        self._run(INITIALISE, 0, 0)
        if self.program.whole:
            self.program.rounded(self._arrays["x"][self._frame.side, :, : self.particles])

    def filter(self, first: int, last: int, strict: bool = False, threads: int = 1) -> int:
        threads = max(1, min(threads, self._frame.tiles, int(self._row_work / WORTH_A_THREAD)))
        stretch, self._frame.strict = max(1, int(STRETCH * threads / self._row_work)), bool(strict)
        for start in range(first, last, stretch):
            self._run(FILTER, start, min(start + stretch, last), threads)
            if self._frame.stopped:
                return int(self._frame.open_row) + 1
        return last

    def weights(self, block: int = 0) -> np.ndarray:
        if not (self._frame.weighted and self._arrays["living"][block]):
            return np.full(self.particles, 1 / self.particles)
        sums = self._arrays["sums"][self._frame.side, block]
        within = sums.copy()
        within[:, 1:] -= sums[:, :-1]
        within *= self._arrays["gains"][block, :, None] / self.particles
        return np.asarray(within.ravel()[: self.particles])

    def ancestors(self, block: int = 0) -> np.ndarray:
        return self._arrays["ancestors"][block, : self.particles].astype(np.intp)

    def resample(self) -> None:
        if self._frame.weighted:
            self._run(RESAMPLE, 0, 0)
            self._frame.side, self._frame.weighted = 1 - self._frame.side, 0

    def simulate(self, first: int, last: int) -> np.ndarray:
        self.resample()
        out = np.empty((last - first, self._frame.outputs, self.particles))
        stretch = max(1, int(STRETCH / self._row_work))
        for start in range(first, last, stretch):
            self._frame.reports = out[start - first :].ctypes.data
            self._run(SIMULATE, start, min(start + stretch, last))
        return out

    def _run(self, task: int, first: int, last: int, threads: int = 1) -> None:
        frame = self._frame
        frame.task, frame.seed, frame.first, frame.last = task, self.seed, first, last
        frame.chunks = 1 if threads == 1 else min(frame.tiles, 8 * threads)
        frame.taken, frame.done, frame.open_row, frame.stopped = 0, 0, first, 0
        if threads == 1:
            self._loop(frame, self._own_workspace)
            return
        while len(self._workspaces) < threads:
            self._workspaces.append(_aligned(*self._workspaces[0].shape))
        helpers = [threading.Thread(target=self._work, args=(k,)) for k in range(1, threads)]
        for helper in helpers:
            helper.start()
        self._work(0)
        for helper in helpers:
            helper.join()

    def _work(self, thread: int) -> None:
        self._loop(self._frame, self._workspaces[thread].ctypes.data)
