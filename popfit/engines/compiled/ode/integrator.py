"""Adaptive ODE solving, the same code for every model.

A step of size h is accepted if err = max_i |error[i]| / (atol + rtol |y[i]|) is at most 1. The next is

    h * min(5, max(0.1, 0.9 * err^(-1 / order)))      (Hairer and Wanner 1996).

A lane is one parameter set, with its own step size and choice of method, so its solution does not depend on the
rest of the batch. Steps are explicit until stability rather than accuracy limits them, and implicit for the rest of
the segment. No step passes a segment's end, or the limit that the forcing sets.
"""

from __future__ import annotations

import math

from popfit.engines.compiled.codegen.elementary import at_least, at_most, raw_exp, raw_log
from popfit.engines.compiled.codegen.frame import Fields, frame_type
from popfit.engines.compiled.codegen.ir import INTEGER, NARROW, POINTER, Code, Value, Variable
from popfit.engines.compiled.codegen.workspace import SYSTEM_FUNCTIONS
from popfit.engines.compiled.ode import steppers as s
from popfit.engines.system import ABSOLUTE_TOLERANCE, MOST_STEPS
from popfit.engines.timeline import CLOCK
from popfit.model.clock import END
from popfit.model.forcing import CROSSING

EXPLICIT_STEPS = 1000  # after this many in a segment, the implicit method is tried whatever the test for stiffness says
STRAINED_STEPS = 15  # near the edge of stability, before the implicit method takes over

SolverFrame = frame_type(
    *SYSTEM_FUNCTIONS,  # addresses of machine code
    *("batch", "columns", "parameters", "rows", "record_width"),
    *("initial", "inputs", "out"),  # (batch, columns), (batch, parameters) and (batch, rows, columns)
    *("segments", "first_segment"),  # a timeline's `steps` and `first`
    *("longest_step", "tolerance", "lane_inputs", "work"),
)


def write_integrator() -> str:
    """`solve(frame)`."""
    code = Code()
    with code.vectors_of(NARROW), code.function("solve", POINTER) as (pointer,):
        frame = Fields(pointer, SolverFrame)
        with code.loop(frame["batch"]) as first:
            _solve(frame, [(first + lane).intrinsic("smin", frame["batch"] - 1) for lane in range(NARROW)])
    return str(code)


def _solve(frame: Fields, members: list[Value]) -> None:
    code, size, zero = members[0].code, frame["columns"], members[0].code.constant(0, INTEGER)
    y, inputs = s.Vector(frame.array("work") + (size + 1) * (NARROW * s.Y)), frame.array("lane_inputs")
    largest, h = Variable(code.constant(1e-3).broadcast()), Variable(code.constant(math.inf).broadcast())
    with code.span(zero, frame["parameters"]) as k:
        s.Vector(inputs).write(
            k, frame.array("inputs").gather([member * frame["parameters"] + k for member in members])
        )
    with code.loop(size, 1) as i:
        y.write(i, frame.array("initial").gather([member * size + i for member in members]))
        largest.value = at_least(largest.value, abs(y.read(i)))

    first_segment = frame.array("first_segment", INTEGER)
    with code.span(zero, frame["rows"]) as row:
        with code.span(first_segment[row], first_segment[row + 1]) as k:
            record = frame.array("segments") + k * frame["record_width"]
            stepper = s.Stepper(
                frame.array("work"),
                size,
                record[CLOCK.index(END)],
                lambda function, at, out: code.call_at(frame.array(function), at, out, inputs, record),
            )
            stepper.restart()
            start, longest = record[CLOCK.index("t")], frame.array("longest_step")[0]
            _segment(stepper, start, h, longest, frame.array("tolerance")[0], ABSOLUTE_TOLERANCE * largest.value)
        with code.loop(size, 1) as i:
            found = (h.value > 0).select(y.read(i), math.nan)
            for lane, member in enumerate(members):
                frame.array("out")[(member * frame["rows"] + row) * size + i] = found.lane(lane)


def _segment(stepper: s.Stepper, start: Value, h: Variable, longest: Value, rtol: Value, atol: Value) -> None:
    """Carry the row Y to the segment's end. `h` is the step to try next, or 0 in a lane that has failed."""
    code, length = stepper.code, stepper.end - start
    # Time is counted from the segment's start, where a fast transient needs the digits.
    done, strained = Variable(code.constant(0.0).broadcast()), Variable(code.constant(0.0).broadcast())
    going, tries = Variable(h.value > 0), Variable(code.constant(0, INTEGER))
    stepper.slope(s.Y, start, s.FIRST_SLOPE)
    with code.when(going.value.any()), code.repeat() as again:
        active, wanted, now = going.value, at_most(h.value, longest), start + done.value
        limit, resolution = stepper.limit(now)
        left = length - done.value
        final = (wanted.multiply_add(1.01, done.value) >= length) & (limit >= left)
        step = final.select(left, at_most(wanted, limit))
        crossing = limit <= CROSSING * resolution
        stiff = active & ((strained.value > STRAINED_STEPS) | (tries.value > EXPLICIT_STEPS))
        edge = Variable(stiff)
        with code.when((active & ~stiff).any()):
            edge.value = stepper.explicit(now, step)
        with code.when(stiff.any(), rarely=True):
            stepper.implicit(now, step, atol, stiff)

        error = _error(stepper, rtol, atol)
        # A jump in the derivative cannot be resolved by any step, so the tiniest steps are taken on trust.
        trusted = (crossing & (error < 1e300)) | ((step < 1e-13 * done.value) & (error < 1e6))
        accepted = active & ((error <= 1) | trusted)
        with stepper.each() as i:
            stepper.row(s.Y).write(i, stepper.row(s.NEW).read(i), accepted)
            stepper.row(s.FIRST_SLOPE).write(i, stepper.row(s.LAST_SLOPE).read(i), accepted)
        done.value = accepted.select(done.value + step, done.value)
        strained.value = (accepted & edge.value).select(strained.value + 1, strained.value)
        tries.value = tries.value + 1

        power = stiff.select(-1 / s.IMPLICIT_ORDER, -1 / s.EXPLICIT_ORDER)
        proposed = step * at_least(at_most(0.9 * raw_exp(raw_log(error) * power), 5.0), 0.1)
        proposed = (accepted & (limit < wanted)).select(wanted, proposed)  # a step that was cut short says nothing
        hopeless = (proposed < at_least(1e-16 * done.value, 1e-40 * length)) | (tries.value >= MOST_STEPS)
        arrived = accepted & final
        h.value = active.select(arrived.select(at_least(wanted, step), hopeless.select(0.0, proposed)), h.value)
        going.value = active & ~arrived & ~hopeless
        again(going.value.any())


def _error(stepper: s.Stepper, rtol: Value, atol: Value) -> Value:
    """The largest error as a multiple of its tolerance, kept positive and finite."""
    worst = Variable(stepper.code.constant(1e-10).broadcast())
    with stepper.each() as i:
        size = at_least(abs(stepper.row(s.NEW).read(i)), abs(stepper.row(s.Y).read(i)))
        ratio = abs(stepper.row(s.ERROR).read(i)) / size.multiply_add(rtol, atol)
        worst.value = at_least(worst.value, ((ratio < 1e300) & (size < 1e308)).select(ratio, 1e300))
    return worst.value
