"""Rejection samplers: gamma draws, and counts with large means.

Gamma (Marsaglia and Tsang 2000). With d = shape - 1/3, z normal and v = (1 + z / sqrt(9 d))^3, accept d v if

    log u < z^2 / 2 + d (1 - v + log v).

Counts (Hörmann 1993: PTRS for the Poisson, BTRS for the binomial). With U uniform on (-1/2, 1/2), propose

    k = floor((2 a / (1/2 - |U|) + b) U + c),

and accept it if V alpha / (a / (1/2 - |U|)^2 + b) <= f(k), for a uniform V. The constants are the papers'.

Where most of a tile is to be drawn, every lane first meets a squeeze, a cheap test that accepts most candidates. The
rest are packed together, so that the full test and the later tries run on full vectors too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

from popfit.engines.compiled.codegen.elementary import (
    HALF_LOG_2PI,
    at_most,
    floor,
    raw_log,
    raw_log1p,
    sqrt,
    stirling_tail,
)
from popfit.engines.compiled.codegen.ir import INTEGER, TRUTH, Code, Value, Variable
from popfit.engines.compiled.codegen.routines import Call, routine
from popfit.engines.compiled.codegen.workspace import DENSE, NOISE, PENDING, RESULT, TILE, TRIAL
from popfit.engines.compiled.samplers.bit_set import BitSet

UNSETTLED = math.inf


class Attempt(NamedTuple):
    """A candidate, whether it passes the squeeze, and a function that writes the full test."""

    value: Value
    squeezed: Value
    full_test: Callable[[], Value]


def try_all(call: Call, kind: str, attempt: Callable[..., Attempt], alike: Value | None = None) -> None:
    """Give each UNSETTLED entry of `out` a candidate, and settle those that pass the squeeze.

    An attempt gets a draw of the given kind, a uniform and the arguments. If all lanes' arguments are `alike`, what
    depends on those alone is computed once.
    """
    code, noise, trial = call.work.code, call.slot(NOISE), call.slot(TRIAL)
    call.run(kind, noise)
    call.run("uniform", trial)

    def squeeze(arguments: Callable[[Value], list[Value]]) -> None:
        with code.registers(2), code.loop(call.size) as i:
            first, so_far = attempt(noise.lanes(i), trial.lanes(i), *arguments(i)), call.out.lanes(i)
            call.out[i] = (so_far.equals(UNSETTLED) & first.squeezed).select(first.value, so_far)

    if alike is not None:
        with code.when(alike):
            shared = [column[0] for column in call.args]
            squeeze(lambda i: shared)
    with nullcontext() if alike is None else code.when(~alike):
        squeeze(lambda i: [column.lanes(i) for column in call.args])


def reject(call: Call, kind: str, attempt: Callable[..., Attempt], tried: Value) -> None:
    """Settle the UNSETTLED entries of `out`. If they were `tried` by `try_all`, its candidates get their full test."""
    code, noise, trial, result = call.work.code, call.slot(NOISE), call.slot(TRIAL), call.slot(RESULT)
    pending = call.slot(PENDING).of(INTEGER)
    dense = [call.slot(DENSE + k) for k in range(2 + len(call.args))]
    unsettled, waiting = BitSet(code, TILE), Variable(code.constant(0, INTEGER))
    with code.vectors_of(8), code.loop(call.size) as i:
        unsettled.add(i, call.out.lanes(i).equals(UNSETTLED))
    with unsettled.each(call.size) as i:
        pending[waiting.value] = i
        for packed, column in zip(dense, (noise, trial, *call.args), strict=True):
            packed[waiting.value] = column[i]
        waiting.value = waiting.value + 1

    needs_draws = Variable(~tried)
    with code.when(waiting.value > 0), code.vectors_of(8), code.repeat() as again:
        size, waiting.value = waiting.value, code.constant(0, INTEGER)
        with code.when(needs_draws.value):
            call.run(kind, dense[0], size=size)
            call.run("uniform", dense[1], size=size)
        with code.loop(size) as i:
            candidate = attempt(*(packed.lanes(i) for packed in dense))
            result[i] = (candidate.squeezed | candidate.full_test()).select(candidate.value, UNSETTLED)
        with code.loop(size, 1) as k:
            call.out[pending[k]] = result[k]
            for column in (pending, *dense[2:]):
                column[waiting.value] = column[k]
            waiting.value = waiting.value + result[k].equals(UNSETTLED).count()
        needs_draws.value = code.constant(1, TRUTH)
        again(waiting.value > 0)


def large_poisson(u: Value, v: Value, mean: Value) -> Attempt:
    b = sqrt(mean).multiply_add(2.53, 0.931)
    a = b.multiply_add(0.02483, -0.059)
    edge = 0.5 - abs(u - 0.5)
    steep = a / edge
    k = floor(steep.multiply_add(2, b).multiply_add(u - 0.5, mean + 0.43))

    def full_test() -> Value:
        x = k + 1
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) * edge / edge.multiply_add(b, steep)
        density = (x - mean) - k * raw_log1p((x - mean) / mean) - HALF_LOG_2PI - stirling_tail(1 / x)
        return (k >= 0) & (raw_log(hat * sqrt(x)) <= density)

    return Attempt(k, (edge >= 0.07) & ((0.9277 - v) * (b - 2) >= 3.6224), full_test)


def large_binomial(u: Value, v: Value, n: Value, given: Value) -> Attempt:
    """Counts the rarer outcome."""
    p = at_most(given, 1 - given)
    sd = sqrt(n * p * (1 - p))
    b = sd.multiply_add(2.53, 1.15)
    a = b.multiply_add(0.0248, p.multiply_add(0.01, -0.0873))
    edge = 0.5 - abs(u - 0.5)
    steep = a / edge
    k = floor(steep.multiply_add(2, b).multiply_add(u - 0.5, n.multiply_add(p, 0.5)))

    def full_test() -> Value:
        # log f(k) / f(mode), with Stirling's formula for each of the four factorials.
        mode, odds = floor((n + 1) * p), p / (1 - p)
        k_in, k_out, mode_in, mode_out = 1 / (k + 1), 1 / (n - k + 1), 1 / (mode + 1), 1 / (n - mode + 1)
        hat = v * b.multiply_add(2.83, 5.1) * sd * edge / (b * edge.multiply_add(b, steep))
        ratio = (
            (k + 0.5) * raw_log(odds * (n - k + 1) * k_in)
            - (mode + 0.5) * raw_log(odds * (n - mode + 1) * mode_in)
            + (n + 1) * raw_log1p((k - mode) * k_out)
            + (stirling_tail(mode_in) + stirling_tail(mode_out) - stirling_tail(k_in) - stirling_tail(k_out))
        )
        return (k >= 0) & (k <= n) & (raw_log(hat) <= ratio)

    return Attempt(k, (edge >= 0.07) & ((0.92 - v) * b >= 4.2), full_test)


def _gamma_attempt(z: Value, u: Value, shape: Value) -> Attempt:
    d = (shape < 1).select(shape + 1, shape) - 1 / 3
    step = z * (1 / 3 / sqrt(d))
    root, square = step + 1, step * step

    def full_test() -> Value:
        growth = step * step.multiply_add(step + 3, 3)  # root^3 - 1, kept apart for the sake of huge shapes
        return (step > -1) & (raw_log(u) < (z * z).multiply_add(0.5, d * (3 * raw_log1p(step) - growth)))

    # The log of the chance of acceptance is 3 d times what log1p(step) has beyond three terms of its series,
    # and that remainder is at least -step^4 / (4 min(root, 1)).
    squeezed = (1 - u) * at_most(root, 1.0) > 0.75 * d * (square * square)
    return Attempt(d * root * (root * root), squeezed, full_test)


def write_gamma(code: Code) -> None:
    with routine(code, "gamma", 1) as call:
        (shapes,), noise = call.args, call.slot(NOISE)
        with code.vectors_of(8):
            first = shapes[0]
            least = Variable(code.constant(1.0).broadcast())
            differences = Variable(code.constant(0, INTEGER).broadcast())
            with code.loop(call.size) as i:
                shape = shapes.lanes(i)
                call.out[i] = (shape > 0).select(shape * 0.0 + UNSETTLED, math.nan)  # an infinite shape gives NaN
                least.value = (shape < least.value).select(shape, least.value)
                differences.value = differences.value | (shape.bits() ^ first.bits())
            any_below_one, alike = (least.value < 1).any(), ~differences.value.differs(0).any()
        try_all(call, "normal", _gamma_attempt, alike)
        reject(call, "normal", _gamma_attempt, tried=code.constant(1, TRUTH))
        with code.when(any_below_one):  # gamma(a) is gamma(a + 1) times U^(1 / a)
            logs = call.slot(TRIAL)
            call.run("uniform", noise)
            call.run("log", logs, noise)
            with code.registers(1), code.loop(call.size) as i:
                logs[i] = (shapes.lanes(i) < 1).select(logs.lanes(i) / shapes.lanes(i), 0.0)
            call.run("exp", noise, logs)
            with code.loop(call.size) as i:
                call.out[i] = call.out.lanes(i) * noise.lanes(i)
