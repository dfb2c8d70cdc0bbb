"""Quick tests that find most quantiles of a Poisson or binomial distribution without summing it in full.

A screen sees only the first 23 bits of a uniform draw, and works in single precision, twice as many lanes to the
instruction. It gives a count only where that count holds for every draw with those bits, by a margin that covers
all its errors. So it changes no result: it agrees with inversion in double precision, or declines to answer
by giving a negative number.

There are three, by the size of the mean: bounds on P(0) and P(1); the sum of the first terms; and the expansion of
Cornish and Fisher (1938). For the Poisson distribution, with z the normal quantile of the draw, that is

    mean + z sqrt(mean) + (z^2 + 2) / 6 - (z^3 + 2 z) / (72 sqrt(mean)) + (3 z^4 + 7 z^2 - 16) / (810 mean),

and the count is its floor.

Throughout, `p` is at most a half, and None for the Poisson distribution.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from popfit.engines.compiled.codegen.elementary import at_least, at_most, fitted, floor, polynomial, sqrt
from popfit.engines.compiled.codegen.ir import INTEGER, SINGLE, WORD, Code, Value, Variable

KNOWN_BITS = 23
TINY_MEAN = 0.06  # below this, bounds decide all but mean^2 of the draws
SMALL_MEAN = 4.0  # from here on the quantile can be expanded
MODEST_MEAN = 7.0  # a tile whose means are all below this is summed instead
LARGE_MEAN = 1000.0  # from here on, rounding takes too much of the gap between one count and the next
_SUM_MARGIN = 2e-5
_MOST_TERMS = 17
_TAG = 31  # the bits that hold a number of terms
_ROUNDER = 1.5 * 2.0**23  # adding this rounds to a whole number, and leaves that number in the low bits
_DEEPEST = 2.0**-11  # normal scores are fitted for 4 u (1 - u) down to this, which is |z| up to 3.67


def _one_plus(word: Value) -> Value:
    """1 + the least uniform draw that begins with this word."""
    return ((word >> (32 - KNOWN_BITS)) | 0x3F800000).bits()


def _declined(code: Code) -> Value:
    return code.constant(-1, SINGLE)


def by_bounds(word: Value, mean: Value) -> Value:
    """For tiny means: mean - mean^2 / 2 <= P(more than 0) <= mean, and P(more than 1) <= mean^2 / 2."""
    above, slack = 2 - _one_plus(word), mean.multiply_add(0.5 * mean, _SUM_MARGIN)
    one = (at_most(above, mean - above) > slack).select(1.0, _declined(word.code))
    return (above > mean + _SUM_MARGIN).select(0.0, one)


def chance_of_zero(mean: Value, p: Value | None) -> Value:
    """exp(-mean) or (1 - p)^n, as a whole power of 2 times a fractional one. For means below MODEST_MEAN."""
    per_mean = [-1 / math.log(2)] if p is None else fitted(lambda x: math.log2(1 - x) / x, 0, 0.5, 8)
    exponent = mean * (per_mean[0] if p is None else polynomial(p, per_mean))
    marked = exponent + _ROUNDER
    fraction = polynomial(exponent - (marked - _ROUNDER), fitted(lambda x: 2**x, -0.5, 0.5, 5))
    return (fraction.bits() + (marked.bits() << 23)).bits()


def terms_for(mean: Value) -> Value:
    """How many terms after the first leave about one draw in 1,000 undecided."""
    return sqrt(mean).multiply_add(3.3, mean + 1.5).convert("fptosi", INTEGER)


def by_summing(word: Value, first: Value, terms: Value, mean: Value, p: Value | None) -> Value:
    """For means below MODEST_MEAN. The lanes subtract terms from their draws in step."""
    code, lead, odds = word.code, mean, None
    if p is not None:  # term k is (lead / k - odds) times the one before
        inverse = 1 / (1 - p)
        lead, odds = (mean + p) * inverse, p * inverse
    reciprocals = code.table([1 / k for k in range(1, _MOST_TERMS + 1)], SINGLE)
    term, left = Variable(first), Variable(_one_plus(word) - (1 - _SUM_MARGIN) - first)
    # The least positive remainder, with the number of terms that left it in its last bits. As unsigned integers,
    # positive floats keep their order, and the negative ones come after them all.
    closest = Variable(code.constant(1, SINGLE).bits().broadcast())
    with code.loop(terms, 1) as k:
        tagged = left.value.bits() & ~_TAG | (k + 1).convert("trunc", WORD)
        closest.value = closest.value.intrinsic("umin", tagged)
        ratio = lead * reciprocals[k] if odds is None else lead.multiply_add(reciprocals[k], -odds)
        term.value = term.value.multiply_add(ratio, 1e-20)  # never subnormal, which some processors find slow
        left.value = left.value - term.value
    count = (closest.value & _TAG).convert("sitofp", SINGLE)
    # The sum must have passed the draw, and no partial sum may lie within the margin of it.
    decided = at_least(left.value, 2 * _SUM_MARGIN - closest.value.bits()) < 0
    return decided.select(count, _declined(code))


def _score_fraction() -> tuple[list[float], list[float]]:
    """The normal quantile of (1 + x) / 2, over x, as a ratio of quartics in s = sqrt(1 - x^2).

    They meet it at Chebyshev's points in log s. All their coefficients are positive, so nothing cancels.
    """
    s = math.sqrt(_DEEPEST) ** ((1 + np.cos(np.pi * (np.arange(9) + 0.5) / 9)) / 2)
    ratios = np.array([NormalDist().inv_cdf((1 + x) / 2) / x for x in np.sqrt(1 - s * s)])
    powers = np.vander(s, 5, increasing=True)
    solved = np.linalg.solve(np.hstack([powers, -ratios[:, None] * powers[:, 1:]]), ratios).tolist()
    return solved[:5], [1.0, *solved[5:]]


def normal_score(word: Value) -> Value:
    """The normal quantile of the draw, to 1e-5 near the centre; NaN in the far tails."""
    x = _one_plus(word).multiply_add(2, -3) + 2.0**-KNOWN_BITS  # 2 u - 1
    square = x.multiply_add(-x, 1)
    numerator, denominator = (polynomial(sqrt(square), terms) for terms in _score_fraction())
    return (square > _DEEPEST).select(x, math.nan) * (numerator / denominator)


def by_expansion(z: Value, mean: Value, p: Value | None) -> Value:
    """For means from SMALL_MEAN to LARGE_MEAN: the Cornish-Fisher expansion of the quantile, to the order 1 / variance.

    The bound on what it leaves out is numerical, and the tests check it at every step of many distributions.
    """
    square = z * z
    odd = square.multiply_add(-1 / 72, -2 / 72)
    even = polynomial(square, [-16 / 1620, 7 / 1620, 3 / 1620])
    if p is None:
        variance, shift, even = mean, square.multiply_add(1 / 6, 1 / 3), even + even
    else:
        q = 1 - p
        variance, trial_variance, skew = mean * q, p * q, q - p
        shift = skew.multiply_add(square.multiply_add(1 / 6, -1 / 6), 0.5)
        odd = trial_variance.multiply_add(square.multiply_add(-2 / 72, 14 / 72), odd)
        even = even * (skew * (trial_variance + 2))
    sd, inverse = sqrt(variance), 1 / variance
    scaled = odd.multiply_add(inverse, 1) * z
    quantile = scaled.multiply_add(sd, even.multiply_add(inverse, shift) + mean)
    central_error = (inverse * inverse).multiply_add(0.05, 4.5e-5) * sd  # of the truncation, and of rounding
    tail_growth = (square * square).multiply_add(square * 0.02, 1)
    margin = central_error * tail_growth
    count = floor(quantile + margin)
    return (quantile - margin >= count).select(count, _declined(z.code))
