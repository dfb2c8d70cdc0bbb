"""Normal draws by Marsaglia and Tsang's ziggurat (2000).

The curve f(x) = exp(-x^2 / 2) is covered by a stack of layers of equal area A, whose widths satisfy

    f(w[k + 1]) = f(w[k]) + A / w[k].

A draw is a uniform point of a random layer, kept if it lies under f. Beyond the base's edge r, it is r + x with
x = -log(u) / r, kept if -2 log(v) > x^2.

A point within the width of the layer above is under f for certain, so all but 4 draws in 1,000 cost one look-up and
one product.
"""

from __future__ import annotations

import math

from popfit.engines.compiled.codegen.elementary import raw_exp, raw_log
from popfit.engines.compiled.codegen.ir import INTEGER, POINTER, Array, Code, Value, Variable
from popfit.engines.compiled.codegen.routines import routine
from popfit.engines.compiled.codegen.workspace import RESULT, TILE
from popfit.engines.compiled.samplers.bit_set import BitSet
from popfit.engines.compiled.samplers.generator import as_uniform, single_bits

LAYER_BITS = 10
LAYERS = 2**LAYER_BITS


def layer_widths() -> list[float]:
    """From the base, whose width includes the tail's area, to 0 at the peak."""

    def stack(edge: float) -> list[float] | None:
        height = math.exp(-edge * edge / 2)
        area = edge * height + math.sqrt(math.pi / 2) * math.erfc(edge / math.sqrt(2))
        widths = [area / height, edge]
        while (height := height + area / widths[-1]) < 1:
            if len(widths) == LAYERS:
                return None
            widths.append(math.sqrt(-2 * math.log(height)))
        return [*widths, 0.0]

    low, high = 3.0, 5.0  # the tail's edge at which the top layer just reaches the peak
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if stack(middle) else (low, middle)
    return stack(low) or []


def write_normal(code: Code) -> None:
    listed = layer_widths()
    widths, edge = code.table(listed), listed[1]
    heights = code.table([math.exp(-width * width / 2) for width in listed])

    def across_layer(bits: Value) -> Value:
        """From -1 to 1, by the bits below those that choose the layer."""
        return ((bits & (2**52 - 1)) | 0x4000000000000000).bits() - 3

    with code.function("settle_normal", POINTER, INTEGER, POINTER) as (work, first, out_at):
        bits, out = Variable(first), Array(out_at)
        with code.repeat() as again:
            layer = bits.value >> (64 - LAYER_BITS)
            x = across_layer(bits.value) * widths[layer]
            out[0], in_tail = x, layer.equals(0) & (abs(x) >= edge)
            with code.when(in_tail), code.repeat() as retry:
                beyond, trial = (-raw_log(as_uniform(single_bits(work))) / scale for scale in (edge, 1.0))
                out[0] = (beyond + edge).intrinsic("copysign", x)
                retry(2 * trial <= beyond * beyond)
            bottom, top = heights[layer], heights[layer + 1]
            height = as_uniform(single_bits(work)).multiply_add(top - bottom, bottom)
            bits.value = single_bits(work)
            again(layer.differs(0) & (height >= raw_exp(x * x * -0.5)))

    with routine(code, "normal") as call:
        drawn, outside = call.slot(RESULT).of(INTEGER), BitSet(code, TILE)
        call.run("bits", drawn)
        with code.vectors_of(8), code.loop(call.size) as i:
            layers = [drawn[i + lane] >> (64 - LAYER_BITS) for lane in range(code.width)]
            own, above = widths.gather_pairs(layers)
            call.out[i] = x = across_layer(drawn.lanes(i)) * own
            outside.add(i, abs(x) >= above)
        with outside.each(call.size) as i:
            code.call("settle_normal", call.work, drawn[i], call.out + i)
