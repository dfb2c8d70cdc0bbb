"""Random bits and uniform draws, seeded afresh for each row and tile of particles.

Vectors come from one xoshiro256+ generator a lane (Blackman and Vigna 2021). With state (a, b, c, d) it gives a + d,
and moves by exclusive ors, a shift by 17 and a rotation by 45. Seeds, and the rare draws that are made singly, come
from SplitMix64 (Steele, Lea and Flood 2014): a counter that advances by 2^64 / phi, put through a mixing function.
"""

from __future__ import annotations

from popfit.engines.compiled.codegen.ir import INTEGER, LANES, POINTER, Array, Code, Value, Variable
from popfit.engines.compiled.codegen.routines import routine

GOLDEN = 0x9E3779B97F4A7C15
STREAMS = LANES
_COUNTER = 4 * STREAMS  # where SplitMix64's state is kept, after the streams'


def as_uniform(bits: Value) -> Value:
    """Strictly between 0 and 1, on a lattice of 2^52 points."""
    return ((bits >> 12) | 0x3FF0000000000000).bits() - (1 - 2.0**-53)


class Generator:
    """One stream a lane, from stream `first` on. Their state is held in variables until `store`."""

    def __init__(self, work: Value, first: int = 0) -> None:
        self._memory = Array(work, INTEGER) + first
        self._state = [Variable(self._memory.lanes(k * STREAMS)) for k in range(4)]

    def bits(self) -> Value:
        """The lowest three are weak, and must not decide anything."""
        a, b, c, d = (cell.value for cell in self._state)
        drawn = a + d
        c, d = c ^ a, d ^ b
        for cell, new in zip(self._state, (a ^ d, b ^ c, c ^ (b << 17), (d << 45) | (d >> 19)), strict=True):
            cell.value = new
        return drawn

    def uniform(self) -> Value:
        return as_uniform(self.bits())

    def store(self) -> None:
        for k, cell in enumerate(self._state):
            self._memory[k * STREAMS] = cell.value


def _mix(z: Value) -> Value:
    """SplitMix64's output function."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def single_bits(work: Value) -> Value:
    memory = Array(work, INTEGER)
    memory[_COUNTER] = counter = memory[_COUNTER] + GOLDEN
    return _mix(counter)


def seed_singles(work: Value, seed: Value, row: Value, tile: Value) -> None:
    """Start the draws of `single_bits`."""
    of_seed = _mix(seed + GOLDEN)
    of_row = _mix(of_seed + row * GOLDEN)
    Array(work, INTEGER)[_COUNTER] = _mix(of_row + tile * GOLDEN)


def write_generator(code: Code) -> None:
    with code.function("popfit_seed", POINTER, INTEGER, INTEGER, INTEGER) as (work, seed, row, tile):
        seed_singles(work, seed, row, tile)
        memory, advances = Array(work, INTEGER), code.table([(k + 1) * GOLDEN for k in range(_COUNTER)], INTEGER)
        counter = memory[_COUNTER]
        for word in range(0, _COUNTER, LANES):  # the first single draws, a vector at a time
            memory[word] = _mix(advances.lanes(word) + counter)
        memory[_COUNTER] = counter + _COUNTER * GOLDEN

    for kind, draw in (("bits", Generator.bits), ("uniform", Generator.uniform)):
        with routine(code, kind) as call, code.registers(2):
            for first in range(0, STREAMS, code.width):  # as many streams at a time as the registers hold
                generator = Generator(call.work, first)
                with code.loop(call.size, STREAMS) as i:
                    call.out[i + first] = draw(generator)
                generator.store()
