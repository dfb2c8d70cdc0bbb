"""A Program or an ODE system as LLVM code. No name from a spec reaches the code: only positions and numbers do."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from popfit import limits
from popfit.engines.compiled.codegen.elementary import as_number, operate, raw_log
from popfit.engines.compiled.codegen.ir import INTEGER, NARROW, POINTER, Array, Code, Value, Variable
from popfit.engines.compiled.codegen.schedule import LoopSchedule, first_free_slot, output_slot
from popfit.engines.compiled.codegen.tape import Tape, is_large
from popfit.engines.compiled.codegen.workspace import COLUMNS, STAGES, TILE
from popfit.engines.compiled.samplers.generator import Generator
from popfit.engines.flows import FAULT
from popfit.engines.program import Program
from popfit.engines.system import System
from popfit.model.clock import END, NOW, STEP
from popfit.model.expr import Expr, symbol, walk
from popfit.model.forcing import RESOLUTION

GILLESPIE_LANES = 8  # all wait for the one with the most events
Table = tuple[Sequence[str], Value]  # names, and the address of their values


def _compute(
    code: Code, roots: Sequence[Expr], known: dict[Expr, Value], fetch: Callable[[Expr], Value | None]
) -> list[Value]:
    """Emit whatever is neither `known` already nor to be had from `fetch`."""

    def needed(e: Expr) -> bool:
        if e not in known and (stored := fetch(e)) is not None:
            known[e] = stored
        return e not in known

    for e in walk(roots, needed):
        if needed(e):
            known[e] = code.constant(e.value) if e.op == "number" else operate(e.op, [known[arg] for arg in e.args])
    return [as_number(known[root]) for root in roots]


def _reader(*numbers: Table, vectors: Sequence[Table] = ()) -> Callable[[Expr], Value | None]:
    """What loads a name from the table that has it, as one number or as a vector."""
    tables = [*((table, False) for table in numbers), *((table, True) for table in vectors)]
    where = {symbol(name): (Array(at), k, wide) for (names, at), wide in tables for k, name in enumerate(names)}

    def read(e: Expr) -> Value | None:
        if e not in where:
            return None
        array, k, wide = where[e]
        return array.lanes(k * NARROW) if wide else array[k]

    return read


def write_system(system: System) -> str:
    """The SYSTEM_FUNCTIONS. `restart` may write over y, and `step_limit` gives the resolution of time as well."""
    code, position = Code(), {name: k for k, name in enumerate(system.columns)}
    outputs = {
        "derivatives": dict(enumerate(system.derivatives)),
        "restart": {position[name]: e for name, e in system.restart.items()},
        "step_limit": {0: system.step_limit, 1: RESOLUTION},
    }
    for function, roots in outputs.items():
        with code.vectors_of(NARROW), code.function(function, *[POINTER] * 4) as (y, out, inputs, record):
            if is_large(list(roots.values())):
                _write_system_tape(system, roots, y, out, inputs, record)
                continue
            read = _reader((system.record, record), vectors=[((*system.columns, NOW), y), (system.inputs, inputs)])
            for k, value in zip(roots, _compute(code, list(roots.values()), {}, read), strict=True):
                Array(out)[k * NARROW] = value.broadcast()
    return str(code)


def _write_system_tape(
    system: System, roots: dict[int, Expr], y: Value, out: Value, inputs: Value, record: Value
) -> None:
    """The tape works on the stack, in a copy of y and the inputs that has room for the results after them."""
    code, names = y.code, (*system.columns, NOW, *system.inputs)
    columns = {name: k * NARROW for k, name in enumerate(names)}
    results = len(names) * NARROW
    targets = {results + k * NARROW: e for k, e in enumerate(roots.values())}
    tape = Tape(targets, columns, [system.record], results + len(roots) * NARROW, NARROW, routines=False)
    work = Array(Value(code, code.allocate(f"[{tape.size} x double]"), POINTER))
    for source, start, count in ((y, 0, len(system.columns) + 1), (inputs, columns[NOW] + NARROW, len(system.inputs))):
        with code.span(code.constant(0, INTEGER), code.constant(count * NARROW, INTEGER), NARROW) as i:
            work[i + start] = Array(source).lanes(i)
    tape.write(work.pointer, code.constant(NARROW, INTEGER), [record])
    positions = code.table([k * NARROW for k in roots], INTEGER)
    with code.loop(code.constant(len(roots), INTEGER), 1) as k:
        Array(out)[positions[k]] = work.lanes(k * NARROW + results)


def write_program(program: Program) -> str:
    """The STAGES, and `workspace_slots(out)`, which gives the size of the workspace that they need."""
    code, plans = Code(), _plans(program)
    slots = max(plan.size // TILE if isinstance(plan, Tape) else plan.slots for plan in plans.values())
    with code.function("workspace_slots", POINTER) as (out,):
        Array(out, INTEGER)[0] = code.constant(slots, INTEGER)
    for name, plan in plans.items():
        with code.function(name, POINTER, INTEGER, POINTER, POINTER) as (work, size, inputs, record):
            read = _reader((program.inputs, inputs), (program.record, record))
            if isinstance(plan, Tape):
                plan.write(work, size, [inputs, record])
            else:
                _write_stage(plan, work, size, read)
            if name == "step" and program.reactions:
                with code.vectors_of(GILLESPIE_LANES):
                    _write_gillespie(program, work, size, read)
    return str(code)


def _plans(program: Program) -> dict[str, LoopSchedule | Tape]:
    """For each stage, the order of its work: a schedule to be written out or, if it is large, a tape."""
    slots = {name: COLUMNS + k for k, name in enumerate(program.columns)}
    assigned = [
        {slots[name]: e for name, e in stage.items()} for stage in (program.initial, program.enter, program.step)
    ]
    log_weights = [block.weigh for block in program.partition]
    outputs = [dict(enumerate(roots, start=output_slot(program))) for roots in (log_weights, program.report)]

    def plan(targets: dict[int, Expr]) -> LoopSchedule | Tape:
        if not is_large(list(targets.values())):
            return LoopSchedule(program, targets)
        return Tape(
            targets={slot * TILE: e for slot, e in targets.items()},
            columns={name: slot * TILE for name, slot in slots.items()},
            tables=[program.inputs, program.record],
            start=first_free_slot(program) * TILE,
            width=TILE,
            routines=True,
        )

    return dict(zip(STAGES, map(plan, [*assigned, *outputs]), strict=True))


def _write_stage(schedule: LoopSchedule, work: Value, size: Value, read: Callable[[Expr], Value | None]) -> None:
    code, shared = work.code, dict[Expr, Value]()
    _compute(code, schedule.shared, shared, read)

    def array(e: Expr) -> Array:
        return Array(work) + schedule.slot[e] * TILE

    for phase in schedule.phases:
        for e in phase.calls:
            code.call(f"popfit_{e.value[0] if e.op == 'random' else e.op}", work, size, *map(array, (e, *e.args)))
        if phase.stores:
            with code.registers(1), code.loop(size) as i:
                known = shared | {e: array(e).lanes(i) for e in phase.reads}
                values = _compute(code, list(phase.stores.values()), known, read)
                for slot, value in zip(phase.stores, values, strict=True):
                    (Array(work) + slot * TILE)[i] = value.broadcast()


def _write_gillespie(program: Program, work: Value, size: Value, read: Callable[[Expr], Value | None]) -> None:
    """Gillespie's (1977) direct method: wait -log(u) / (sum of rates), and pick a reaction in proportion to its rate.

    The lanes take their events in step, each until its own clock runs out.
    """
    code, shared, rates = work.code, dict[Expr, Value](), [reaction.rate for reaction in program.reactions]
    columns = frozenset(program.columns)
    _compute(code, [e for e in walk(rates) if e.names.isdisjoint(columns)], shared, read)
    length, fault_code = _compute(code, [symbol(END) - symbol("t"), symbol(STEP) + 1], shared, read)
    arrays = {name: Array(work) + (COLUMNS + k) * TILE for k, name in enumerate(program.columns)}
    generator = Generator(work)
    with code.loop(size) as i:
        x = {name: Variable(array.lanes(i)) for name, array in arrays.items()}
        left, events = Variable(x[FAULT].value.equals(0).select(length, -1.0)), Variable(code.constant(0.0))
        with code.repeat() as again:
            cumulative: list[Value] = []
            for rate in _compute(code, rates, shared | {symbol(name): x[name].value for name in x}, read):
                cumulative.append(cumulative[-1] + rate if cumulative else rate.broadcast())
            total_rate, active = cumulative[-1], left.value > 0
            patient = events.value < limits.GILLESPIE_PATIENCE
            foretold = events.value + patient.select(0.0, total_rate * left.value)
            runaway = (foretold > limits.GILLESPIE_EVENTS).select(fault_code + 0.5, 0.0)
            fault = (total_rate < math.inf).select(runaway, fault_code)
            x[FAULT].value = active.select(fault, x[FAULT].value)
            after_waiting = left.value + raw_log(generator.uniform()) / abs(total_rate)
            left.value = (active & fault.equals(0)).select(after_waiting, -1.0)

            point, undecided = generator.uniform() * total_rate, left.value > 0
            for reaction, end in zip(program.reactions, cumulative, strict=True):
                happens = (undecided & (point < end)).select(1.0, 0.0)
                undecided = undecided & (point >= end)
                for name, change in reaction.changes.items():
                    x[name].value = happens.multiply_add(change, x[name].value)
            events.value = events.value + 1
            again((left.value > 0).any())
        for name, array in arrays.items():
            array[i] = x[name].value
    generator.store()
