"""Where the time of the London filter goes.

A part's time is what the filter gains when the model makes that part's calls several times over. The floor is a filter
whose samplers only generate their random bits and return their means.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite.binding as llvm
from jobs import problem_of

from popfit.engines.compiled.codegen.ir import Code
from popfit.engines.compiled.codegen.routines import Call, routine
from popfit.engines.compiled.codegen.tilewise import TILEWISE
from popfit.engines.compiled.codegen.workspace import NOISE
from popfit.engines.compiled.library import library
from popfit.engines.compiled.runtime import cache
from popfit.engines.compiled.runtime.machine import Loaded, assemble, share
from popfit.filters.particle.system import ParticleSystem
from popfit.spec.problem import Problem

PARTICLES, EXTRA_CALLS, REPEATS = 1024, 3, 5
PARTS = {
    "six binomial draws": ("binomial",),
    "a gamma draw": ("gamma",),
    "a Poisson draw": ("poisson",),
    "powers, exponentials and the density's functions": TILEWISE,
}
WORDS = {"binomial": 1, "poisson": 1, "gamma": 6}  # of 32 bits, for one draw that is not rejected


def repeated(call: Call, name: str) -> None:
    for _ in range(1 + EXTRA_CALLS):
        call.run(name, call.out, *call.args)


def bits_and_mean(call: Call, name: str) -> None:
    code = call.work.code
    for _ in range(WORDS[name]):
        call.run("bits", call.slot(NOISE), size=call.size >> 1)
    with code.registers(1), code.loop(call.size) as i:
        first, *p = (arg.lanes(i) for arg in call.args)
        call.out[i] = first * p[0] if p else first


class Variant:
    """The filter, with `write` giving the body of each of the routines `names`."""

    def __init__(self, problem: Problem, names: tuple[str, ...], write: Callable[[Call, str], None]) -> None:
        code = Code()
        for name in names:
            with routine(code, f"changed_{name}", 2 if name in ("binomial", "pow") else 1) as call:
                write(call, name)
        self._routines = Loaded(assemble(str(code)))
        for name in names:
            llvm.add_symbol(f"popfit_{name}", self._routines[f"popfit_changed_{name}"])
        (series,) = problem.series
        self.system = ParticleSystem(problem.model, series, PARTICLES, "compiled")
        self._stages = cache._loaded.pop(self.system.program.digest)  # so that the next variant is linked afresh
        share(library(), [f"popfit_{name}" for name in names])
        self._inputs = problem.inputs(problem.space.values, series)

    def nanoseconds(self) -> float:
        """For one particle's step."""
        began, timeline = time.process_time(), self.system.timeline
        self.system.start(self._inputs, 1)
        if self.system.kernel.filter(0, len(timeline.rows)) < len(timeline.rows):
            raise RuntimeError("the filter stopped early")
        return 1e9 * (time.process_time() - began) / (PARTICLES * len(timeline.steps))


def measure_london_step(folder: Path, scratch: Path) -> Iterator[tuple[str, str]]:
    problem = problem_of("london", folder)
    share(library(), ["popfit_bits"])
    variants = [Variant(problem, names, repeated) for names in ((), *PARTS.values())]
    variants.append(Variant(problem, tuple(WORDS), bits_and_mean))
    rounds = [[variant.nanoseconds() for variant in variants] for _ in range(REPEATS)]
    whole, *longer, floor = map(min, zip(*rounds, strict=True))

    rows = {part: (total - whole) / EXTRA_CALLS for part, total in zip(PARTS, longer, strict=True)}
    rows["other arithmetic, weights and resampling"] = whole - sum(rows.values())
    rows["the floor: random bits, and all but the samplers"] = floor
    yield "one particle's step in the London filter", f"{whole:.1f} ns"
    for part, nanoseconds in rows.items():
        yield part, f"{nanoseconds:.1f} ns, {nanoseconds / whole:.0%}"
