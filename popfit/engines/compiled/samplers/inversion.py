"""Poisson and binomial draws by inversion, for a tile of particles. Arguments out of range give NaN.

A draw is the least k with f(0) + ... + f(k) >= u, for one uniform u (Devroye 1986). The terms follow from

    Poisson:   f(0) = exp(-mean),  f(k) / f(k - 1) = mean / k
    binomial:  f(0) = (1 - p)^n,   f(k) / f(k - 1) = ((n + 1) / k - 1) p / (1 - p)

The screens find nearly all draws, a vector at a time, and the range of the tile's means says which screens to run.
The few draws that they decline are summed in double precision. Large means are left to rejection. A binomial draw
counts the rarer outcome until the very end.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

from popfit.engines.compiled.codegen.elementary import at_most, floor, raw_exp, raw_log1p
from popfit.engines.compiled.codegen.ir import FLOAT, INTEGER, LANES, SINGLE, WORD, Array, Code, Value, Variable
from popfit.engines.compiled.codegen.routines import Call, routine
from popfit.engines.compiled.codegen.workspace import NOISE, PENDING, TILE, TRIAL
from popfit.engines.compiled.samplers import screen
from popfit.engines.compiled.samplers.bit_set import BitSet
from popfit.engines.compiled.samplers.generator import as_uniform, single_bits
from popfit.engines.compiled.samplers.rejection import (
    UNSETTLED,
    Attempt,
    large_binomial,
    large_poisson,
    reject,
    try_all,
)
from popfit.engines.vectorized.sampling import LARGEST_COUNT

_SIGN_BIT = -(2**31)  # of a number in single precision
_BAD = math.inf  # stands for the mean where an argument is out of range
_LIFT = 690.0  # terms are scaled by exp of this, as the first may be as small as 4^-LARGE_MEAN
_MOST_TERMS = int(screen.LARGE_MEAN + 10 * math.sqrt(screen.LARGE_MEAN))


def write_counts(code: Code) -> None:
    reciprocals = code.table([1 / k for k in range(1, _MOST_TERMS + LANES + 1)])
    for kind, arguments, attempt in (("poisson", 1, large_poisson), ("binomial", 2, large_binomial)):
        with routine(code, f"{kind}_quantile", arguments) as call:  # of the words in the NOISE slot
            _Quantiles(call, reciprocals).write(attempt)
        with routine(code, kind, arguments) as call:
            call.run("bits", call.slot(NOISE), size=(call.size + 1) >> 1)
            call.run(f"{kind}_quantile", call.out, *call.args)


def _rarer(p: Value) -> Value:
    return at_most(p, 1 - p)


def _widen(extreme: Variable, how: str, x: Value) -> None:
    """As unsigned integers, positive floats keep their order, and NaN and the negative ones come after them."""
    extreme.value = extreme.value.intrinsic(how, x.bits())


def _reaches(extreme: Variable, limit: float) -> Value:
    bits = extreme.value
    return bits.intrinsic("umax", bits.code.constant(limit, SINGLE).bits()).equals(bits).any()


class _Quantiles:
    """The passes over a tile. Two arrays of single precision fit in a slot."""

    def __init__(self, call: Call, reciprocals: Array) -> None:
        self.call, self.code, self.reciprocals, self.binomial = call, call.work.code, reciprocals, len(call.args) == 2
        self.words = call.slot(NOISE).of(WORD)
        self.means, self.between = call.slot(TRIAL).of(SINGLE), call.slot(PENDING).of(SINGLE)
        self.probabilities, self.found = self.means + TILE, self.between + TILE

    def write(self, attempt: Callable[..., Attempt]) -> None:
        code, call = self.code, self.call
        lowest, highest, flipped = self._range_of_means()
        tiny, modest, large = highest < screen.TINY_MEAN, highest < screen.MODEST_MEAN, highest >= screen.LARGE_MEAN
        with code.when(tiny), code.loop(call.size) as i:
            self.found[i] = screen.by_bounds(self.words.lanes(i), self.means.lanes(i))
        with code.when(~modest & (lowest < screen.LARGE_MEAN)):
            self._expand()
        summed_below = modest.select(code.constant(screen.MODEST_MEAN, SINGLE), screen.SMALL_MEAN)
        with code.when(~tiny & (lowest < summed_below)):
            self._sum(summed_below, screen.terms_for(modest.select(highest, screen.SMALL_MEAN)))
        with code.when(large), code.loop(call.size) as i:
            mean = self.means.lanes(i)
            beyond = (mean < _BAD).select(code.constant(UNSETTLED, SINGLE), math.nan)
            self.found[i] = (mean < screen.LARGE_MEAN).select(self.found.lanes(i), beyond)

        declined = BitSet(code, TILE)
        with code.registers(1, SINGLE), code.loop(call.size) as i:
            found = self.found.lanes(i)
            call.out[i] = found.convert("fpext", FLOAT)
            declined.add(i, found.bits() < 0)
        with declined.each(call.size) as i:
            call.out[i] = self._invert_one(i)
        with code.when(large):
            mostly_large = lowest > screen.LARGE_MEAN / 2
            with code.when(mostly_large):
                try_all(call, "uniform", attempt)
            reject(call, "uniform", attempt, tried=mostly_large)
        if self.binomial:
            with code.when(flipped), code.registers(1), code.loop(call.size) as i:
                n, p, k = (column.lanes(i) for column in (*call.args, call.out))
                call.out[i] = (p > 0.5).select(n - k, k)

    def _checked(self, i: Value) -> tuple[Value, Value | None]:
        """The mean and p in single precision. The mean's sign bit is set if an argument is out of range."""
        # A tiny negative number keeps only its sign in single precision. Adding zero clears the sign of -0.
        first = (self.call.args[0].lanes(i) + 0.0).convert("fptrunc", SINGLE)
        first = (first < LARGEST_COUNT).select(first, -1.0)
        if not self.binomial:
            return first, None
        p = _rarer(self.call.args[1].lanes(i) + 0.0).convert("fptrunc", SINGLE)
        p = (p < 1).select(p, -1.0)
        mean = first * p
        either_negative = (first.bits() | p.bits()) & _SIGN_BIT  # the product alone would hide two negatives
        return (mean.bits() | either_negative).bits(), p

    def _range_of_means(self) -> tuple[Value, Value, Value]:
        """Fills `means` and `probabilities`. Returns the least and greatest mean, and whether any p may pass a half.

        The first try assumes that all arguments are in range, and that no p reaches a half.
        """
        code, args = self.code, self.call.args
        zero = code.constant(0, WORD).broadcast()
        lowest, highest, largest, likeliest = Variable(zero - 1), Variable(zero), Variable(zero), Variable(zero)

        def keep(i: Value, mean: Value, p: Value | None) -> None:
            _widen(lowest, "umin", mean)
            _widen(highest, "umax", mean)
            self.means[i] = mean
            if p is not None:
                self.probabilities[i] = p

        with code.loop(self.call.size) as i:
            first = args[0].lanes(i).convert("fptrunc", SINGLE)
            _widen(largest, "umax", first)
            if self.binomial:
                p = args[1].lanes(i).convert("fptrunc", SINGLE)
                _widen(likeliest, "umax", p)
                keep(i, first * p, p)
            else:
                keep(i, first, None)
        unusual = _reaches(largest, LARGEST_COUNT) | _reaches(likeliest, 0.5)
        with code.when(unusual):
            lowest.value, highest.value = zero - 1, zero
            with code.loop(self.call.size) as i:
                mean, chance = self._checked(i)
                keep(i, (mean.bits() >= 0).select(mean, _BAD), chance)
        return lowest.value.reduced("umin").bits(), highest.value.reduced("umax").bits(), unusual

    def _arguments(self, i: Value) -> tuple[Value, Value | None]:
        return self.means.lanes(i), self.probabilities.lanes(i) if self.binomial else None

    def _expand(self) -> None:
        code, size = self.code, self.call.size
        with code.registers(4, SINGLE), code.loop(size) as i:
            self.between[i] = screen.normal_score(self.words.lanes(i))
        with code.registers(2, SINGLE), code.loop(size) as i:
            self.found[i] = screen.by_expansion(self.between.lanes(i), *self._arguments(i))

    def _sum(self, below: Value, terms: Value) -> None:
        code, size = self.code, self.call.size
        with code.registers(4, SINGLE), code.loop(size) as i:
            self.between[i] = screen.chance_of_zero(*self._arguments(i))
        with code.registers(4, SINGLE), code.loop(size) as i:
            count = screen.by_summing(self.words.lanes(i), self.between.lanes(i), terms, *self._arguments(i))
            self.found[i] = (self.means.lanes(i) < below).select(count, self.found.lanes(i))

    def _invert_one(self, i: Value) -> Value:
        """One draw in double precision."""
        known = (self.words[i] >> (32 - screen.KNOWN_BITS)).convert("zext", INTEGER)
        fresh = single_bits(self.call.work) >> screen.KNOWN_BITS
        u = as_uniform(known << (64 - screen.KNOWN_BITS) | fresh)  # the bits that the screens saw, and new ones below
        first = self.call.args[0][i]
        if not self.binomial:
            return self._sum_to(u, -first, lambda reciprocal: first * reciprocal)
        n, p = floor(first), _rarer(self.call.args[1][i])
        odds = p / (1 - p)
        lead = (n + 1) * odds
        log_first = n * raw_log1p(-p)
        count = self._sum_to(u, log_first, lambda reciprocal: lead.multiply_add(reciprocal, -odds))
        return at_most(count, n)

    def _sum_to(self, u: Value, log_first: Value, ratio: Callable[[Value], Value]) -> Value:
        """How many terms of a distribution sum to less than u. `ratio` gives term k over term k - 1, from 1 / k.

        The lanes hold consecutive terms, as multiples of the one before them all.
        """
        code = self.code
        lift = (log_first < -_LIFT).select(_LIFT, 0.0)
        last_term = Variable(raw_exp(log_first + lift))
        left = Variable(u * (lift > 0).select(math.exp(_LIFT), 1.0) - last_term.value)
        start, count = Variable(code.constant(0, INTEGER)), Variable((left.value > 0).count())
        with code.repeat() as again:
            terms = ratio(self.reciprocals.lanes(start.value)).running(operator.mul, neutral=1)
            sums = terms.running(operator.add)
            count.value = count.value + (last_term.value * sums < left.value).how_many()
            left.value = left.value - last_term.value * sums.lane(LANES - 1)
            last_term.value, start.value = last_term.value * terms.lane(LANES - 1), start.value + LANES
            again((left.value > 0) & (start.value < _MOST_TERMS))
        return count.value.convert("sitofp", FLOAT)
