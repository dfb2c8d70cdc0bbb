"""Each continuous draw as a smooth function of one unbounded *latent* u, whose density is close to a standard normal.

The integral over the draws is the same on any scale, but Laplace's approximation is best where the integrand is
nearly normal. A latent's *cost* is -log(sqrt(2 pi) p(u)), which is u^2 / 2 for a standard normal.

    normal, lognormal       the usual standard normal, as in TMB for a state that is normal or its log is
    gamma, exponential      the log of the draw, in units of 1 / sqrt(shape)
    beta                    the logit, likewise
    student_t               t^2 = df (exp(u^2 / df) - 1), which is Wallace's (1959) normalising transform
    uniform, loguniform     the normal quantile
"""

from __future__ import annotations

from collections.abc import Callable

from popfit.model import densities
from popfit.model.densities import HALF_LOG_2PI, capped, checked
from popfit.model.expr import ONE, ZERO, Expr, apply, exp, expm1, if_else, lgamma, log, log1p, sqrt

Latent = tuple[Expr, Expr]  # the draw, and the cost


def standard_cost(u: Expr) -> Expr:
    return 0.5 * (u * u)


def _normal(u: Expr, mean: Expr, sd: Expr) -> Latent:
    return mean + checked(sd) * u, standard_cost(u)


def _lognormal(u: Expr, meanlog: Expr, sdlog: Expr) -> Latent:
    return exp(meanlog + checked(sdlog) * u), standard_cost(u)


def _stirling_error(a: Expr) -> Expr:
    """log Gamma(a) less Stirling's formula."""
    series = (1 - 1 / (30 * a * a)) / (12 * a)
    return if_else(a > 200, series, lgamma(a) - (a - 0.5) * log(a) + a - HALF_LOG_2PI)


def _gamma(u: Expr, shape: Expr, rate: Expr) -> Latent:
    shape = capped(shape)
    w = u / sqrt(shape)
    series = 0.5 + w * (1 / 6 + w * (1 / 24 + w / 120))  # of (exp(w) - 1 - w) / w^2, which a huge shape needs
    excess = if_else(abs(w) < 1e-3, u * u * series, shape * (expm1(w) - w))
    return shape / checked(rate) * exp(w), excess + _stirling_error(shape)


def _beta(u: Expr, a: Expr, b: Expr) -> Latent:
    w = u * sqrt(1 / checked(a) + 1 / checked(b))  # the logit's distance from its mode
    excess = (a + b) * log1p(a / (a + b) * expm1(w)) - a * w
    constant = _stirling_error(a) + _stirling_error(b) - _stirling_error(a + b)
    return 1 / (1 + b / a * exp(-w)), excess + constant


def _student_t(u: Expr, df: Expr, mean: Expr, scale: Expr) -> Latent:
    df = capped(df)
    z = u * u / df
    series = z * (1 / 2 + z * (1 / 24 - z * z / 2880))
    log_stretch = 0.5 * if_else(z < 0.02, series, z + log(-expm1(-z) / z))  # of t over u
    at_centre = densities.student_t(ZERO, df, ZERO, ONE) + HALF_LOG_2PI
    return mean + checked(scale) * u * exp(log_stretch), (df - 1) / 2 * z + log_stretch - at_centre


def _uniform(u: Expr, low: Expr, high: Expr) -> Latent:
    return low + checked(high - low) * exp(apply("log_ndtr", u)), standard_cost(u)


def _loguniform(u: Expr, low: Expr, high: Expr) -> Latent:
    logarithm, cost = _uniform(u, log(low), log(high))
    return exp(logarithm), cost


LATENTS: dict[str, Callable[..., Latent]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gamma": _gamma,
    "exponential": lambda u, rate: _gamma(u, ONE, rate),
    "beta": _beta,
    "student_t": _student_t,
    "uniform": _uniform,
    "loguniform": _loguniform,
}
