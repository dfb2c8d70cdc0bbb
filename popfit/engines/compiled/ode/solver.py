"""ODEs by the compiled integrator, a batch of parameter vectors to a call."""

from __future__ import annotations

import ctypes

import numpy as np

from popfit.engines.compiled.codegen.ir import NARROW
from popfit.engines.compiled.codegen.stages import write_system
from popfit.engines.compiled.codegen.workspace import SYSTEM_FUNCTIONS
from popfit.engines.compiled.ode.integrator import SolverFrame, write_integrator
from popfit.engines.compiled.ode.steppers import MATRICES
from popfit.engines.compiled.runtime.cache import machine_code
from popfit.engines.compiled.runtime.machine import assemble
from popfit.engines.system import System
from popfit.engines.timeline import Timeline
from popfit.model.expr import flatten

_Solve = ctypes.CFUNCTYPE(None, ctypes.POINTER(SolverFrame))


class CompiledSolver:
    """See `Solver`."""

    def __init__(self, system: System, timeline: Timeline) -> None:
        roots = [*system.derivatives, *system.restart.values(), system.step_limit]
        identity = repr((system.columns, system.inputs, system.record, list(system.restart), flatten(roots)))
        own = machine_code(identity, lambda: assemble(write_system(system)))
        self._solve = _Solve(machine_code("integrator", lambda: assemble(write_integrator()))["solve"])
        size = len(system.columns)
        self._arrays = {
            "segments": np.ascontiguousarray(timeline.steps, dtype=float),
            "first_segment": np.ascontiguousarray(timeline.first, dtype=np.int64),
            "longest_step": np.array([system.longest_step], dtype=float),
            "tolerance": np.array([system.tolerance], dtype=float),
            "lane_inputs": np.zeros((len(system.inputs), NARROW)),
            "work": np.zeros((MATRICES + 3 * size, size + 1, NARROW)),
        }
        self._frame = SolverFrame(
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            **{name: own[name] for name in SYSTEM_FUNCTIONS},
            columns=size,
            parameters=len(system.inputs),
            rows=len(timeline.rows),
            record_width=timeline.steps.shape[1],
        )

    def __call__(self, initial: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        frame = self._frame
        initial = np.ascontiguousarray(initial, dtype=float).reshape(len(initial), frame.columns)
        inputs = np.ascontiguousarray(inputs, dtype=float).reshape(len(initial), frame.parameters)
        out = np.empty((len(initial), frame.rows, frame.columns))
        frame.batch, frame.initial, frame.inputs, frame.out = len(out), *(a.ctypes.data for a in (initial, inputs, out))
        if out.size:
            self._solve(frame)
        return out
