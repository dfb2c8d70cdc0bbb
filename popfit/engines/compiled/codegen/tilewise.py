"""The costly elementary functions, a tile at a time.

Each is a long chain of dependent instructions. In a short loop of its own, many lanes' chains overlap; inside a
model's loop they would wait on one another. Special cases are computed only for a tile that has one.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from popfit.engines.compiled.codegen import elementary
from popfit.engines.compiled.codegen.ir import INTEGER, Array, Code, Value, Variable
from popfit.engines.compiled.codegen.routines import Call, routine
from popfit.engines.compiled.codegen.workspace import NOISE, TRIAL

TILEWISE = ("exp", "expm1", "log", "log1p", "lgamma", "log_ndtr", "pow")


def _apply(call: Call, op: str, shortcut: Callable[[Value], Value], margin: Callable[[Value], Value]) -> None:
    """Write a function of one argument. Its `shortcut` must hold wherever the integer `margin` is not negative."""
    code, (x,) = call.work.code, call.args
    with code.vectors_of(8):
        signs = Variable(code.constant(0, INTEGER).broadcast())
        with code.loop(call.size) as i:
            signs.value = signs.value | margin(x.lanes(i))
        special = (signs.value < 0).any()
    with code.when(~special), code.registers(4), code.loop(call.size) as i:
        call.out[i] = shortcut(x.lanes(i))
    with code.when(special), code.vectors_of(8), code.loop(call.size) as i:
        call.out[i] = elementary.operate(op, [x.lanes(i)])


def _below(x: Value, high: float) -> Value:
    """The bits of positive numbers are ordered as the numbers are, with NaN last."""
    return x.code.constant(high).bits() - x.bits()


def _between(x: Value, low: float, high: float = 1e300) -> Value:
    return (x.bits() - x.code.constant(low).bits()) | _below(x, high)


def write_functions(code: Code) -> None:
    shortcuts: dict[str, tuple[Callable[[Value], Value], Callable[[Value], Value]]] = {
        "exp": (elementary.raw_exp, lambda x: _below(abs(x), 700)),
        "expm1": (elementary.small_expm1, lambda x: _below(abs(x), elementary.REDUCED)),
        "log": (elementary.raw_log, lambda x: _between(x, 1e-300)),
        "log1p": (elementary.raw_log1p, lambda x: _between(x + 1, 1e-300)),
        "lgamma": (elementary.large_lgamma, lambda x: _between(x, elementary.STIRLING)),
    }
    for op, (shortcut, margin) in shortcuts.items():
        with routine(code, op, 1) as call:
            _apply(call, op, shortcut, margin)
    with routine(code, "log_ndtr", 1) as call:
        _write_log_ndtr(call, *call.args)
    with routine(code, "pow", 2) as call:
        _write_power(call, *call.args)


def _write_log_ndtr(call: Call, z: Array) -> None:
    code, tails = call.work.code, call.slot(NOISE)
    with code.registers(4), code.loop(call.size) as i:
        tails[i] = elementary.scaled_tail(z.lanes(i))
    call.run("log", call.out, tails)
    with code.loop(call.size) as i:
        call.out[i] = below = call.out.lanes(i) - 0.5 * z.lanes(i) * z.lanes(i)
        with code.when((z.lanes(i) > 0).any()):
            call.out[i] = elementary.unfolded(z.lanes(i), below)


def _write_power(call: Call, x: Array, y: Array) -> None:
    code, sizes, logs = call.work.code, call.slot(NOISE), call.slot(TRIAL)
    with code.loop(call.size) as i:
        sizes[i] = abs(x.lanes(i))
    call.run("log", logs, sizes)
    with code.loop(call.size) as i:
        logs[i] = logs.lanes(i) * y.lanes(i)
    call.run("exp", call.out, logs)
    with code.loop(call.size) as i:
        base, exponent = x.lanes(i), y.lanes(i)
        plain = (base > 0).select(exponent - elementary.floor(exponent), math.nan) > 0
        with code.when((~plain).any()):
            call.out[i] = elementary.signed_power(base, exponent, call.out.lanes(i))
