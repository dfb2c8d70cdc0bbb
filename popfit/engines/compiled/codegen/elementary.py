"""The elementary operations as branch-free code, good to a few units in the last place.

    exp x = 2^k e^r,                            with x = r + k log 2 and |r| <= log(2) / 2
    log x = e log 2 + 2 atanh((m - 1) / (m + 1)),  with x = m 2^e and m within a factor of root 2 of 1
    log Gamma(x) = (x - 1/2) log x - x + log(2 pi) / 2 + 1 / (12 x) - ...,  after shifting a small x up by 10

The reductions are Cody and Waite's (1980), and the series are shortened by Chebyshev's economisation.

A call into the maths library would take the lanes one at a time. Each `raw_` function skips the special cases, for
callers that know their argument's range.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from popfit.engines.compiled.codegen.ir import TRUTH, Value, Variable
from popfit.model.recurrences import MOST_TERMS, RECURRENCES, Recurrence

LOG_2_HIGH = float.fromhex("0x1.62e42p-1")  # short enough that its whole multiples are exact
LOG_2_LOW = 4.7493250390316726e-07
ROUNDER = 1.5 * 2.0**52  # adding this rounds to a whole number, and leaves that number in the low bits
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
REDUCED = 0.35  # just over half of log 2
STIRLING = 10.0  # from here on, seven terms of Stirling's series reach the last place


def _economised(term: Callable[[int], Fraction], low: float, high: float, degree: int) -> list[float]:
    """A Taylor series shortened to `degree` by Chebyshev's method, in exact arithmetic."""
    series = [term(k) for k in range(degree + 6)]
    slope, offset = 2 / Fraction(high - low), -Fraction(high + low) / Fraction(high - low)
    chebyshev, zero = [[Fraction(1)], [offset, slope]], Fraction(0)
    while len(chebyshev) < len(series):
        last, before = chebyshev[-1], chebyshev[-2]
        parts = zip([*last, zero], [zero, *last], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (offset * same + slope * raised) - older for same, raised, older in parts])
    while len(series) > degree + 1:
        top = chebyshev[len(series) - 1]
        series = [c - series[-1] / top[-1] * t for c, t in zip(series[:-1], top, strict=False)]
    return [float(c) for c in series]


def fitted(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    """The coefficients of the polynomial that meets a function at Chebyshev's points."""
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, [low, high])
    return [float(c) for c in series.convert(kind=np.polynomial.Polynomial).coef]


_EXP = _economised(lambda k: Fraction(1, math.factorial(k + 2)), -REDUCED, REDUCED, 9)  # (e^r - 1 - r) / r^2
_ATANH = _economised(lambda k: Fraction(2, 2 * k + 3), 0, 0.0295, 6)  # (2 atanh s - 2 s) / s^3, in s^2


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    def horner(at: Value, terms: Sequence[float]) -> Value:
        found = x.code.constant(terms[-1], x.kind)
        for term in reversed(terms[:-1]):
            found = found.multiply_add(at, term)
        return found

    if len(coefficients) < 8:
        return horner(x, coefficients)
    square = x * x  # even and odd terms apart: two short chains finish sooner than one long one
    return horner(square, coefficients[1::2]).multiply_add(x, horner(square, coefficients[::2]))


def at_most(x: Value, limit: Value | float) -> Value:
    """NaN in `x` is kept."""
    return (x > limit).select(limit, x)


def at_least(x: Value, limit: Value | float) -> Value:
    return (x < limit).select(limit, x)


def small_expm1(x: Value) -> Value:
    """For |x| up to REDUCED."""
    return polynomial(x, _EXP).multiply_add(x * x, x)


def _reduced(x: Value) -> tuple[Value, Value]:
    """(e^r - 1, k + ROUNDER) with x = r + k log 2."""
    marked = x.multiply_add(1 / math.log(2), ROUNDER)
    k = marked - ROUNDER
    r = k.multiply_add(-LOG_2_LOW, k.multiply_add(-LOG_2_HIGH, x))
    return small_expm1(r), marked


def _power_of_two(marked: Value) -> Value:
    return ((marked.bits() + 1023) << 52).bits()


def raw_exp(x: Value) -> Value:
    """For x from -708 to 709."""
    fraction, marked = _reduced(x)
    scale = _power_of_two(marked)
    return fraction.multiply_add(scale, scale)


def exp(x: Value) -> Value:
    # The power of two goes on in two halves, so that overflow and gradual underflow happen by themselves.
    fraction, marked = _reduced(at_least(at_most(x, 710.0), -746.0))
    k = marked.bits() + 2046 - x.code.constant(ROUNDER).bits()
    half = k >> 1
    scale = (half << 52).bits()
    return fraction.multiply_add(scale, scale) * ((k - half) << 52).bits()


def expm1(x: Value) -> Value:
    fraction, marked = _reduced(at_least(at_most(x, 710.0), -50.0))
    half = ((marked.bits() + 1022) << 52).bits()
    return fraction.multiply_add(half, half - 0.5) * 2


def _log_near_one(s: Value) -> Value:
    """log((1 + s) / (1 - s)), for |s| up to 0.171."""
    square = s * s
    return s * polynomial(square, _ATANH).multiply_add(square, 2.0)


def _split(x: Value) -> tuple[Value, Value]:
    """(m, e) with x = m 2^e and m within a factor of root 2 of 1."""
    biased = (x.bits() + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)) >> 52
    mantissa = (x.bits() - ((biased - 1023) << 52)).bits()
    return mantissa, (biased | 0x4330000000000000).bits() - (2.0**52 + 1023)


def raw_log(x: Value, shift: Value | None = None) -> Value:
    """For positive, finite, normal x; of x 2^shift if a shift is given."""
    m, e = _split(x)
    return (e if shift is None else e + shift).multiply_add(math.log(2), _log_near_one((m - 1) / (m + 1)))


def _log_special(x: Value, found: Value) -> Value:
    return (x > 0).select((x < math.inf).select(found, x), x.equals(0).select(-math.inf, math.nan))


def log(x: Value) -> Value:
    tiny = x < 2.0**-1000
    return _log_special(x, raw_log(tiny.select(x * 2.0**100, x), tiny.select(-100.0, 0.0)))


def raw_log1p(x: Value) -> Value:
    """For finite x above -1."""
    m, e = _split(x + 1)
    f = e.equals(0).select(x, m - 1)  # near 0, x itself has the digits that 1 + x has lost
    return e.multiply_add(math.log(2), _log_near_one(f / (f + 2)))


def power(x: Value, y: Value) -> Value:
    return signed_power(x, y, exp(y * log(abs(x))))


def signed_power(x: Value, y: Value, size: Value) -> Value:
    """x^y from exp(y log |x|), which is the answer for a positive x and a y that is not whole."""
    whole, odd = floor(y).equals(y), floor(y * 0.5).differs(y * 0.5)
    fractional_sign = (x > -math.inf).select(math.nan, 1.0)  # a negative number has no fractional power
    sign = whole.select(odd.select(-1.0, 1.0), fractional_sign)
    signed = (x < 0).select(size * sign, size)
    # Counts raised to whole powers stay whole, as they do in NumPy.
    signed = (whole & (y > 0) & floor(x).equals(x) & (size < 1e13)).select(signed.intrinsic("rint"), signed)
    is_one = y.equals(0) | x.equals(1) | (x.equals(-1) & abs(y).equals(math.inf))
    return is_one.select(1.0, signed)


def floor(x: Value) -> Value:
    return x.intrinsic("floor")


def sqrt(x: Value) -> Value:
    return x.intrinsic("sqrt")


def stirling_tail(inverse: Value, terms: int = 3) -> Value:
    """What log Gamma(x) has beyond Stirling's formula, from 1 / x."""
    series = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
    return polynomial(inverse * inverse, series[:terms]) * inverse


def large_lgamma(x: Value) -> Value:
    """For finite x from STIRLING on."""
    return (x - 0.5).multiply_add(raw_log(x), HALF_LOG_2PI - x) + stirling_tail(1 / x, 7)


def lgamma(x: Value) -> Value:
    small = x < STIRLING
    base = x * (x + 9)  # x (x + 1) ... (x + 9), in pairs from the two ends
    product = small.select(base * (base + 8) * (base + 14) * (base + 18) * (base + 20), 1.0)
    found = large_lgamma(small.select(x + 10, x)) - log(product)
    return (x >= 0).select((x < math.inf).select(found, x), math.nan)


def digamma(x: Value) -> Value:
    """The derivative of `lgamma`, term by term. Only for x > 0."""
    shifted = x + STIRLING
    series = [1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    square = 1 / (shifted * shifted)
    found = log(shifted) - 0.5 / shifted - polynomial(square, series) * square
    for k in range(int(STIRLING)):
        found = found - 1 / (x + k)
    return (x > 0).select(found, math.nan)


@functools.cache
def _erfc_series() -> list[float]:
    """(1 + x) exp(x^2) erfc(x) as a polynomial in (x - 3) / (x + 3), in which it is nearly flat."""
    from scipy.special import erfcx

    def scaled(t: float) -> float:
        x = 3 * (1 + t) / (1 - t)
        return float((1 + x) * erfcx(x))

    return fitted(scaled, -1, 1, 21)


def scaled_tail(z: Value) -> Value:
    """exp(z^2 / 2) times the normal probability beyond |z|."""
    x = at_most(abs(z) * math.sqrt(0.5), 1e300)
    return polynomial((x - 3) / (x + 3), _erfc_series()) / x.multiply_add(2, 2)


def unfolded(z: Value, below: Value) -> Value:
    """log_ndtr(z) from log_ndtr(-|z|)."""
    return (z > 0).select(raw_log1p(-exp(below)), below)


def log_ndtr(z: Value) -> Value:
    return unfolded(z, log(scaled_tail(z)) - 0.5 * z * z)


def as_number(x: Value) -> Value:
    return x.select(1.0, 0.0) if x.kind == TRUTH else x


def as_truth(x: Value) -> Value:
    return x if x.kind == TRUTH else x.differs(0)


_ON_NUMBERS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": power,
    "lt": operator.lt,
    "le": operator.le,
    "eq": lambda a, b: a.equals(b),
    "min": lambda a, b: b.equals(b).select(at_most(a, b), b),
    "max": lambda a, b: b.equals(b).select(at_least(a, b), b),
    "abs": abs,
    "floor": floor,
    "round": lambda x: x.intrinsic("rint"),
    "sqrt": sqrt,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": lambda x: _log_special(x + 1, raw_log1p(x)),
    "sin": lambda x: x.intrinsic("sin"),  # these three go to the maths library: they nearly always take the time
    "cos": lambda x: x.intrinsic("cos"),
    "atan": lambda x: x.intrinsic("atan"),
    "lgamma": lgamma,
    "digamma": digamma,
    "log_ndtr": log_ndtr,
}
_ON_TRUTHS: dict[str, Callable[..., Value]] = {"and": operator.and_, "or": operator.or_, "not": operator.invert}


def _iterate(recurrence: Recurrence, args: Sequence[Value]) -> Value:
    """A loop in which each lane keeps the value at which it converged."""
    args = args[0].matched(*args[1:])
    code, first = args[0].code, recurrence.start(*args)
    variables, m = [Variable(value) for value in first], Variable(code.constant(1.0))
    going = Variable(first[0].equals(first[0]))
    with code.repeat() as again:
        now, active = tuple(variable.value for variable in variables), going.value
        following, unfinished = recurrence.step(m.value, now, *args)
        for variable, old, new in zip(variables, now, following, strict=True):
            variable.value = active.select(new, old)
        going.value = active & unfinished
        m.value = m.value + 1
        again(going.value.any() & (m.value < MOST_TERMS))
    return going.value.select(math.nan, variables[0].value)


def operate(op: str, args: Sequence[Value]) -> Value:
    if op == "if_else":
        return as_truth(args[0]).select(as_number(args[1]), as_number(args[2]))
    if op in RECURRENCES:
        return _iterate(RECURRENCES[op], [as_number(arg) for arg in args])
    if op in _ON_TRUTHS:
        return _ON_TRUTHS[op](*map(as_truth, args))
    return _ON_NUMBERS[op](*map(as_number, args))
