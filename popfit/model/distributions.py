"""Each distribution, defined once: it serves as observation, noise and prior.

Densities and samplers are expressions, so both engines get them from here, and parts that depend only on
parameters or data leave the particle loop by themselves. Arguments out of range give NaN.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from popfit.errors import InputError
from popfit.model import densities, tails
from popfit.model.densities import capped, checked
from popfit.model.distribution import Distribution
from popfit.model.expr import INF, NAN, ONE, ZERO, Expr, apply, exp, fold, if_else, log, node, rebuild, sqrt
from popfit.model.mixture import mixture_of
from popfit.model.multinomial import cell_distribution


def _unit_gamma(new: Callable[..., Expr], shape: Expr) -> Expr:
    """A gamma draw with mean 1."""
    return new("gamma", capped(shape)) / capped(shape)


def _draw_beta(new: Callable[..., Expr], a: Expr, b: Expr) -> Expr:
    # On the log scale, since both gamma draws underflow when the shapes are small.
    first, second = (log(new("gamma", shape + 1)) + log(new("uniform")) / checked(shape) for shape in (a, b))
    return 1 / (1 + exp(second - first))


def _beta_binomial_cdf(special: Any, y: Any, n: Any, a: Any, b: Any) -> Any:
    found: Any = np.where(np.isnan(y), np.nan, 0.0)
    for k in range(int(np.nan_to_num(np.minimum(y, n)).max(initial=0)) + 1):
        mass = special.betaln(k + a, n - k + b) - special.betaln(a, b) - special.betaln(k + 1, n - k + 1)
        found = found + np.where((k <= y) & (k <= n), np.exp(mass) / (n + 1), 0.0)
    return np.minimum(found, 1.0)


def _negbin_cdf(special: Any, y: Any, mean: Any, size: Any) -> Any:
    size = np.minimum(size, densities.HUGE)
    return special.betaincc(y + 1, size, mean / (mean + size))


def _real_line(*args: Expr) -> tuple[Expr, Expr]:
    return -INF, INF


def _half_line(*args: Expr) -> tuple[Expr, Expr]:
    return ZERO, INF


_ALL = (
    Distribution(
        "normal",
        ("mean", "sd"),
        valid=lambda mean, sd: ONE,  # the density takes log(sd), which is check enough
        support=_real_line,
        density=densities.normal,
        sample=lambda new, mean, sd: mean + checked(sd) * new("normal"),
        centre=lambda mean, sd: mean,
        spread=lambda mean, sd: sd,
        cdf=lambda special, y, mean, sd: special.ndtr((y - mean) / sd),
        tails=tails.normal,
    ),
    Distribution(
        "lognormal",
        ("meanlog", "sdlog"),
        valid=lambda m, s: ONE,
        support=_half_line,
        density=densities.lognormal,
        sample=lambda new, m, s: exp(m + checked(s) * new("normal")),
        centre=lambda m, s: exp(m),
        spread=lambda m, s: exp(m) * s,
        cdf=lambda special, y, m, s: special.ndtr((np.log(np.maximum(y, 0)) - m) / s),
        tails=tails.lognormal,
        positive=True,
        never=(0,),
    ),
    Distribution(
        "poisson",
        ("mean",),
        valid=lambda mean: mean >= 0,
        support=_half_line,
        density=densities.poisson,
        sample=lambda new, mean: new("poisson", mean),
        centre=lambda mean: mean,
        spread=sqrt,
        cdf=lambda special, y, mean: special.gammaincc(y + 1, mean),
        tails=tails.poisson,
        discrete=True,
    ),
    Distribution(
        "negbin",
        ("mean", "size"),
        valid=lambda mean, size: (size > 0) & (mean >= 0),
        support=_half_line,
        density=densities.negbin,
        sample=lambda new, mean, size: new("poisson", checked(mean) * _unit_gamma(new, size)),
        centre=lambda mean, size: mean,
        spread=lambda mean, size: sqrt(mean + mean * mean / size),
        cdf=_negbin_cdf,
        tails=tails.negbin,
        discrete=True,
    ),
    Distribution(
        "binomial",
        ("n", "p"),
        valid=lambda n, p: (p >= 0) & (p <= 1) & (n >= 0),
        support=lambda n, p: (ZERO, n),
        density=densities.binomial,
        sample=lambda new, n, p: new("binomial", apply("round", n), p),
        centre=lambda n, p: n * p,
        spread=lambda n, p: sqrt(n * p * (1 - p)),
        cdf=lambda special, y, n, p: np.where(y >= n, 1.0, special.betaincc(y + 1, n - y, p)),
        tails=tails.binomial,
        discrete=True,
    ),
    Distribution(
        "beta_binomial",
        ("n", "alpha", "beta"),
        valid=lambda n, a, b: (a > 0) & (b > 0) & (n >= 0),
        support=lambda n, a, b: (ZERO, n),
        density=densities.beta_binomial,
        sample=lambda new, n, a, b: new("binomial", apply("round", n), _draw_beta(new, a, b)),
        centre=lambda n, a, b: n * a / (a + b),
        spread=lambda n, a, b: sqrt(n * a * b * (a + b + n) / (a + b + 1)) / (a + b),
        cdf=_beta_binomial_cdf,
        tails=tails.beta_binomial,
        discrete=True,
    ),
    Distribution(
        "rounded_normal",
        ("mean", "sd"),
        valid=lambda mean, sd: sd >= 0,
        support=_half_line,
        density=densities.rounded_normal,
        sample=lambda new, mean, sd: apply("max", apply("round", mean + checked(sd) * new("normal")), 0),
        centre=lambda mean, sd: mean,
        spread=lambda mean, sd: sd,
        cdf=lambda special, y, mean, sd: special.ndtr((y + 0.5 - mean) / (sd + 1e-300)),
        tails=tails.rounded_normal,
        discrete=True,
    ),
    Distribution(
        "student_t",
        ("df", "mean", "scale"),
        valid=lambda df, mean, scale: (df > 0) & (scale > 0),
        support=_real_line,
        density=densities.student_t,
        sample=lambda new, df, mean, scale: mean + checked(scale) * new("normal") / sqrt(_unit_gamma(new, df / 2)),
        centre=lambda df, mean, scale: mean,
        spread=lambda df, mean, scale: scale / (1 + 8 / df),  # the peak is what a grid must resolve
        cdf=lambda special, y, df, mean, scale: special.stdtr(df, (y - mean) / scale),
        tails=tails.student_t,
    ),
    Distribution(
        "gamma",
        ("shape", "rate"),
        valid=lambda shape, rate: (shape > 0) & (rate > 0),
        support=_half_line,
        density=densities.gamma,
        sample=lambda new, shape, rate: new("gamma", shape) / checked(rate),
        centre=lambda shape, rate: shape / rate,
        spread=lambda shape, rate: sqrt(shape) / rate,
        cdf=lambda special, y, shape, rate: special.gammainc(shape, np.maximum(y, 0) * rate),
        tails=tails.gamma,
        positive=True,
        never=(0,),
    ),
    Distribution(
        "beta",
        ("alpha", "beta"),
        valid=lambda a, b: (a > 0) & (b > 0),
        support=lambda a, b: (ZERO, ONE),
        density=densities.beta,
        sample=_draw_beta,
        centre=lambda a, b: a / (a + b),
        spread=lambda a, b: sqrt(a * b / (a + b + 1)) / (a + b),
        cdf=lambda special, y, a, b: special.betainc(a, b, np.clip(y, 0, 1)),
        tails=tails.beta,
        positive=True,
        never=(0, 1),
    ),
    Distribution(
        "exponential",
        ("rate",),
        valid=lambda rate: rate > 0,
        support=_half_line,
        density=lambda y, rate: log(rate) - rate * y,
        sample=lambda new, rate: -log(new("uniform")) / checked(rate),
        centre=lambda rate: 1 / rate,
        spread=lambda rate: 1 / rate,
        cdf=lambda special, y, rate: -np.expm1(-np.maximum(y, 0) * rate),
        tails=tails.exponential,
        positive=True,
    ),
    Distribution(
        "uniform",
        ("min", "max"),
        valid=lambda low, high: low < high,
        support=lambda low, high: (low, high),
        density=lambda y, low, high: -log(high - low),
        sample=lambda new, low, high: low + checked(high - low) * new("uniform"),
        centre=lambda low, high: (low + high) / 2,
        spread=lambda low, high: (high - low) / math.sqrt(12),
        cdf=lambda special, y, low, high: np.clip((y - low) / (high - low), 0, 1),
        tails=tails.uniform,
    ),
    Distribution(
        "loguniform",
        ("min", "max"),
        valid=lambda low, high: (low > 0) & (low < high),
        support=lambda low, high: (low, high),
        density=lambda y, low, high: -log(y) - log(log(high / low)),
        sample=lambda new, low, high: exp(log(low) + checked(log(high / low)) * new("uniform")),
        centre=lambda low, high: sqrt(low * high),
        spread=lambda low, high: sqrt(low * high) * log(high / low) / math.sqrt(12),
        cdf=lambda special, y, low, high: np.log(np.clip(y, low, high) / low) / np.log(high / low),
        tails=tails.loguniform,
        positive=True,
    ),
)

# No error at all. Its density is the process's, which each filter supplies: see model/exact.py.
EXACT = Distribution(
    "exact",
    ("value",),
    valid=lambda value: ONE,
    support=_real_line,
    density=lambda y, value: NAN,
    sample=lambda new, value: value,
    centre=lambda value: value,
    spread=lambda value: ZERO,
    cdf=lambda special, y, value: np.heaviside(y - value, 1.0),
)

# What `exact` comes to for a whole number: it is the one seen, with probability 1.
EXACT_COUNT = replace(
    EXACT,
    name="exact count",
    density=lambda y, value: if_else(abs(y - value) < 0.5, 0, -INF),
    tails=lambda y, value: tails.Tails(log(value <= y), log(value > y)),
    discrete=True,
)

DISTRIBUTIONS = {distribution.name: distribution for distribution in (*_ALL, EXACT)}  # those that a spec may call
_DERIVED = {each.name: each for each in (EXACT_COUNT, cell_distribution(DISTRIBUTIONS["binomial"]))}
_MIXTURE = "mixture/"  # followed by the names of the parts, so that a node says all that a worker must know


def draw(name: str, args: Sequence[Expr], label: str) -> Expr:
    """A random value. Draws with different labels are independent; the same label is the same draw."""
    return node("draw", args, (name, label))


def primitive(kind: str, label: str, *args: Expr) -> Expr:
    """A draw from one of the engines' own samplers."""
    return node("random", args, (kind, label))


def distribution_of(drawn: Expr) -> Distribution:
    name = drawn.value[0]
    if name.startswith(_MIXTURE) and name not in _DERIVED:
        parts: list[Distribution] = []
        for word in reversed(name.split("/")):
            parts.append(mixture_of(parts.pop(), parts.pop()) if word == "mixture" else DISTRIBUTIONS[word])
        _DERIVED[name] = parts[0]
    return DISTRIBUTIONS.get(name) or _DERIVED[name]


def mixture(usual: Expr, wild: Expr, share: Expr) -> Expr:
    """A draw from `wild` with probability `share`, and otherwise from `usual`."""
    if any(part.op != "draw" or part.value[0] == EXACT.name for part in (usual, wild)):
        remedy = "Write them out inside it, as in mixture(poisson(m), negbin(m, 0.2), 0.01)."
        raise InputError("the first two arguments of mixture must be distributions", remedy)
    first, second = distribution_of(usual), distribution_of(wild)
    if first.discrete != second.discrete:
        cause = f"{first.name} and {second.name} cannot be mixed, since only one of them gives counts"
        raise InputError(cause, "For wild counts use negbin with a small size, and for wild measurements student_t.")
    name = f"{_MIXTURE}{usual.value[0]}/{wild.value[0]}"
    return draw(name, [*usual.args, *wild.args, share], usual.value[1])


def is_mixture(e: Expr) -> bool:
    return e.op == "draw" and e.value[0].startswith(_MIXTURE)


def mixture_parts(e: Expr) -> tuple[Expr, Expr]:
    """The usual and the wild draw of a mixture."""
    words, end, awaited = e.value[0].split("/")[1:], 0, 1
    while awaited:  # the name is in prefix notation
        awaited += 1 if words[end] == "mixture" else -1
        end += 1
    usual, wild = "/".join(words[:end]), "/".join(words[end:])
    count = len(distribution_of(draw(usual, (), "")).arguments)
    return draw(usual, e.args[:count], e.value[1]), draw(wild, e.args[count:-1], e.value[1])


def usual_part(e: Expr) -> Expr:
    """A mixture without its wild values, and anything else as it is."""
    if not is_mixture(e):
        return e
    name = next(word for word in e.value[0].split("/") if word != "mixture")
    return draw(name, e.args[: len(DISTRIBUTIONS[name].arguments)], e.value[1])


def log_density(drawn: Expr, y: Expr) -> Expr:
    return distribution_of(drawn).log_density(y, drawn.args)


def lower(root: Expr, only: Collection[str] | None = None) -> Expr:
    """`root` with its draws, or only those of the named distributions, in terms of the engines' samplers."""

    def visit(e: Expr, args: list[Expr]) -> Expr:
        if e.op != "draw" or (only is not None and e.value[0] not in only):
            return rebuild(e, args)
        part = itertools.count()
        return distribution_of(e).sample(lambda kind, *a: primitive(kind, f"{e.value[1]}.{next(part)}", *a), *args)

    return fold([root], visit, lambda e: e.random)[0]


def without_noise(root: Expr) -> Expr:
    """Each draw replaced by its mean; for the lognormal and loguniform, by its median."""

    def visit(e: Expr, args: list[Expr]) -> Expr:
        return distribution_of(e).centre(*args) if e.op == "draw" else rebuild(e, args)

    return fold([root], visit, lambda e: e.random)[0]
