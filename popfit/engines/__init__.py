"""A Model turned into array kernels, by NumPy or as machine code. The compiled engine is imported only when used."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from popfit import limits
from popfit.engines.compiling import preparing
from popfit.engines.interface import EngineName, ParticleKernel, Solver
from popfit.engines.lanes import Lanes
from popfit.engines.program import Program
from popfit.engines.system import System
from popfit.engines.timeline import Timeline
from popfit.model.expr import Expr

# About 0.2 s of NumPy. Cached code loads in less, and a job that is smaller is a small part of any command.
WORTH_COMPILING = 2e6


def choose_engine(asked: str, work: float) -> EngineName:
    """The engine for a job that would take NumPy this much `work`, in particle steps of about 0.1 microseconds.

    Reckon it from the spec alone, so that the same spec always gets the same engine and the same numbers. In doubt,
    reckon high: needless compiling costs a second or two once, and needless NumPy costs on every run.
    """
    return "compiled" if asked == "compiled" or (asked == "auto" and work >= WORTH_COMPILING) else "numpy"


def make_particle_kernel(engine: EngineName, program: Program, timeline: Timeline, particles: int) -> ParticleKernel:
    size = particles * (len(program.columns) + 2) * 2
    limits.refuse_above(limits.ARRAY_VALUES, size, "the size of the particles' states", "Use fewer particles.")
    if engine == "numpy":
        from popfit.engines.vectorized.particles import VectorizedParticleKernel

        return VectorizedParticleKernel(program, timeline, particles)
    with preparing():
        from popfit.engines.compiled.particles.kernel import CompiledParticleKernel

    return CompiledParticleKernel(program, timeline, particles)


def make_solver(engine: EngineName, system: System, timeline: Timeline) -> Solver:
    if engine == "numpy":
        from popfit.engines.vectorized.solver import VectorizedSolver

        return VectorizedSolver(system, timeline)
    with preparing():
        from popfit.engines.compiled.ode.solver import CompiledSolver

    return CompiledSolver(system, timeline)


def make_formulas(
    engine: EngineName, names: Sequence[str], roots: Sequence[Expr]
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from a table of these names' values, (..., names), to that of the expressions, (..., roots)."""
    if engine == "numpy":
        from popfit.engines.vectorized.formulas import VectorizedFormulas

        return VectorizedFormulas(names, roots)
    with preparing():
        from popfit.engines.compiled.formulas import CompiledFormulas

    return CompiledFormulas(names, roots)


def make_lanes(engine: EngineName, members: int, series: int) -> Lanes:
    """What runs matrix recursions for so many parameter vectors and series at once."""
    if engine == "numpy":
        from popfit.engines.vectorized.lanes import VectorizedLanes

        return VectorizedLanes(members, series)
    with preparing():
        from popfit.engines.compiled.matrices.lanes import CompiledLanes

    return CompiledLanes(members, series)
