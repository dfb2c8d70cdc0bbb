"""The mean and variance of each observation given the states, which is all of it that an ensemble filter uses.

A lognormal observation is taken as its log, which is normal. A mixture with a share p of wild values has

    mean = (1 - p) m1 + p m2,    variance = (1 - p) v1 + p v2 + p (1 - p) (m1 - m2)^2.
"""

from __future__ import annotations

from typing import NamedTuple

from popfit.model.distributions import distribution_of, is_mixture, mixture_parts
from popfit.model.evaluate import evaluate
from popfit.model.expr import Expr, apply, exp, expm1, log

LEAST_DF = 3.0  # Student's t with fewer degrees of freedom is given the variance of this many
NEARLY_NORMAL_DF = 20.0  # from which taking it as normal costs under 0.002 of log-likelihood a value


class ObservationMoments(NamedTuple):
    mean: Expr
    variance: Expr


def is_seen_as_log(drawn: Expr) -> bool:
    return distribution_of(drawn).name == "lognormal"


def is_far_from_normal(drawn: Expr) -> bool:
    """Whether an observation's shape is one that a mean and a variance cannot stand for, or may be so if estimated."""
    family = distribution_of(drawn).name
    if family == "student_t":
        df = drawn.args[0]
        return bool(df.names or evaluate(df, {}) < NEARLY_NORMAL_DF)
    return is_mixture(drawn) or family in ("exponential", "uniform", "loguniform")


def observation_moments(drawn: Expr) -> ObservationMoments:
    """Those of the observation, or of its log if it `is_seen_as_log`."""
    if is_seen_as_log(drawn):
        meanlog, sdlog = drawn.args
        return ObservationMoments(meanlog, sdlog * sdlog)
    return _natural_moments(drawn)


def _natural_moments(drawn: Expr) -> ObservationMoments:
    family, args = distribution_of(drawn), drawn.args
    if is_mixture(drawn):
        usual, wild = map(_natural_moments, mixture_parts(drawn))
        share, gap = args[-1], wild.mean - usual.mean
        within = (1 - share) * usual.variance + share * wild.variance
        return ObservationMoments(usual.mean + share * gap, within + share * (1 - share) * gap * gap)
    if family.name == "lognormal":
        mean = exp(args[0] + args[1] * args[1] / 2)
        return ObservationMoments(mean, mean * mean * expm1(args[1] * args[1]))
    if family.name == "loguniform":
        low, high = args
        mean = (high - low) / log(high / low)
        return ObservationMoments(mean, mean * ((low + high) / 2 - mean))
    if family.name == "student_t":
        df = apply("max", args[0], LEAST_DF)
        return ObservationMoments(args[1], args[2] * args[2] * df / (df - 2))
    sd = family.spread(*args)  # for every other family, the centre and the spread are the mean and the sd
    rounding = 1 / 12 if family.name == "rounded_normal" else 0.0
    return ObservationMoments(family.centre(*args), sd * sd + rounding)
