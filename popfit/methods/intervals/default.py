"""The default 95% intervals of a fit with an exact likelihood.

Where the log-likelihood is close to quadratic, they are the Wald intervals. Otherwise the likelihood is integrated
over the other parameters instead of maximised over them (Berger, Liseo and Wolpert 1999), so that a noise which the
data leave uncertain widens every interval, even when its estimate is 0:

1. `prior` gives the weight of the integral, and `sampler` a weighted sample of likelihood times prior.
2. A quantity's limits are its 2.5% and 97.5% points in that sample.
3. `region` moves a limit out wherever a one-sided 5% likelihood-ratio test accepts values beyond it. That is the right
   test for a bound (Self and Liang 1987). So the prior excludes nothing that fits well, an interval holds its
   estimate, and it reaches a bound or is open where the data say so.

The random numbers have a fixed seed, so the intervals depend on the model and the data alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from popfit.engines.vectorized.sampling import systematic
from popfit.errors import ResultWarning
from popfit.methods.exact.bfgs import Optimum, maximise
from popfit.methods.exact.curvature import Curvature
from popfit.methods.exact.objective import Objective
from popfit.methods.intervals.mixture import Mixture, effective_size
from popfit.methods.intervals.noise import Noise
from popfit.methods.intervals.prior import Posterior, Prior
from popfit.methods.intervals.quantities import Quantities
from popfit.methods.intervals.region import Region
from popfit.methods.intervals.sampler import SampleSizes, central_range, importance_sample
from popfit.methods.parameter_draws import SAMPLE_TABLE
from popfit.methods.tables import free_columns, joined
from popfit.model.parameters import Space
from popfit.parallel import stream
from popfit.results import Result
from popfit.spec.problem import Problem

INTEGRATED = "integrated"
KEPT_DRAWS = 1000
ROUGH = 50  # an effective size below which a 2.5% point rests on about one draw
ONE_SIDE, BOTH_SIDES = 0.10, 0.04  # how far the root of the loss at a Wald limit may be from a quadratic's
KNOWN_NOISE = 0.1  # the largest se of a log sd: that of 50 degrees of freedom, where t is 2.5% above z
STRAYED = 2.0  # a loss of log-likelihood, beside 1 for each coordinate
CHEAPER_ERROR = 0.2  # the most that a cheaper log-likelihood may be out, on average, at the ends of its sample
MANY_OBSERVATIONS, FEW_COORDINATES = 10_000, 10
NUISANCE_BIAS = 0.3  # of a noise's estimate, in standard errors


class FittedMaximum(NamedTuple):
    """A fit whose intervals are wanted.

    `others` are the local maxima that rival it. `cutoff` is the loss of log-likelihood at a 95% limit, and
    `one_sided_cutoff` that at a 90% one. `quantile` is the standard errors on each side of a Wald interval.
    `cheaper` is an approximation of the objective, to be sampled in its place.
    """

    problem: Problem
    objective: Objective
    loglik: float
    curvature: Curvature
    noises: Mapping[int, Noise]
    others: list[Optimum]
    cutoff: float
    one_sided_cutoff: float
    quantile: float
    cheaper: Objective | None = None


class Integrated(NamedTuple):
    """`limits` is (2, quantities), on their links' scales. `draws` are equally weighted points of the working scale.

    `best` is the highest point of the sample, and `best_loglik` the log-likelihood there. `strayed` says that
    even this is too far below the maximum for a sample of the peak.
    """

    limits: np.ndarray
    draws: np.ndarray
    effective_size: float
    best: np.ndarray
    best_loglik: float
    strayed: bool


def _wald_points(peak: FittedMaximum, quantities: Quantities) -> tuple[np.ndarray, np.ndarray]:
    """Where a quadratic log-likelihood would be highest at each lower and upper Wald limit, and each half-width."""
    curvature = peak.curvature
    gradients = np.nan_to_num(quantities.gradients(curvature.point), posinf=0.0, neginf=0.0)
    covariances = gradients @ curvature.covariance
    se = np.sqrt(np.maximum((covariances * gradients).sum(axis=1), 1e-300))
    steps = peak.quantile * covariances / se[:, None]
    return np.vstack([curvature.point - steps, curvature.point + steps]), peak.quantile * se


def _log_se(peak: FittedMaximum, k: int) -> float:
    """The standard error of a noise parameter's log, or of the parameter itself if it is a log."""
    space, point = peak.problem.space, peak.curvature.point
    (position,) = space.positions([space.coordinates[k]])
    se = math.sqrt(peak.curvature.variance(space.jacobian(point)[position]))
    return se if peak.noises[k].is_log else se / float(space.natural(point)[position])


def wald_is_enough(peak: FittedMaximum, leniency: float = 1.0) -> bool:
    """Whether the likelihood has one peak, and falls as its quadratic does at every Wald limit. One batch tells.

    `leniency` multiplies every tolerance.
    """
    curvature, space = peak.curvature, peak.problem.space
    if not space.size:
        return True
    if curvature.sides.any() or curvature.flat.size or peak.others:
        return False
    if any(abs(noise.power) * _log_se(peak, k) > leniency * KNOWN_NOISE for k, noise in peak.noises.items()):
        return False
    # Each fitted mean biases a noise's log by 1 / 2n, against a standard error of 1 / sqrt(2n).
    means = space.size - len(peak.noises)
    if peak.noises and means > leniency * NUISANCE_BIAS * math.sqrt(2 * peak.problem.n_obs * len(peak.noises)):
        return False

    quantities = Quantities(peak.problem)
    points, half_widths = _wald_points(peak, quantities)
    centre = quantities.linked(curvature.point[None])[0]
    slopes = [link.slope(float(link.back(z))) for link, z in zip(quantities.links, centre, strict=True)]
    reached = np.diagonal(quantities.linked(points).reshape(2, len(centre), -1), axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        distances = np.abs(reached - centre) / (half_widths * slopes)
        roots = np.sqrt((peak.loglik - peak.objective(points)) / peak.cutoff).reshape(2, -1)
        errors = (roots / distances - 1) / leniency
    return bool((np.abs(errors) < ONE_SIDE).all() and (np.abs(errors.mean(axis=0)) < BOTH_SIDES).all())


def integrate(
    peak: FittedMaximum,
    seed: int = 0,
    guess: Callable[[FittedMaximum, Prior], Mixture] | None = None,
    effort: SampleSizes | None = None,
) -> Integrated | None:
    """The limits of every quantity, and draws of the parameters. None if no possible point could be drawn.

    `guess` gives the sampler's first proposal, in place of a search for the modes, which needs a smooth likelihood.
    """
    if peak.cheaper is not None:
        found = integrate(peak._replace(objective=peak.cheaper, cheaper=None), seed, guess, effort)
        if found is not None and not found.strayed:
            checked = np.vstack([found.best, _draws_at_limits(found.draws)])
            exact = peak.objective(checked)
            with np.errstate(invalid="ignore"):
                if np.abs(exact - peak.cheaper(checked)).mean() < CHEAPER_ERROR:
                    return found._replace(best_loglik=float(exact[0]))
    return _sampled(peak, seed, guess or _modes, effort or _effort(peak))


def _draws_at_limits(draws: np.ndarray) -> np.ndarray:
    """The draws at each coordinate's 2.5% and 97.5% points."""
    tail = len(draws) // 40
    return np.asarray(draws[np.argsort(draws, axis=0)[[tail, -1 - tail]].ravel()])


def _sampled(
    peak: FittedMaximum, seed: int, guess: Callable[[FittedMaximum, Prior], Mixture], effort: SampleSizes
) -> Integrated | None:
    objective, curvature, space = peak.objective, peak.curvature, peak.problem.space
    rng, quantities = stream(seed, "intervals"), Quantities(peak.problem)
    prior = Prior(objective, space, peak.noises, curvature, peak.loglik)
    region = Region(objective, quantities, peak.loglik - peak.one_sided_cutoff)

    def log_posterior(sampled: np.ndarray) -> np.ndarray:
        return np.asarray(region.visit(prior.working(sampled)) + prior.log_density(sampled))

    sample = importance_sample(log_posterior, guess(peak, prior), effort, rng, list(peak.noises))
    if sample is None:
        return None
    points = prior.working(sample.points)
    limits = np.array([central_range(column, sample.weights) for column in quantities.linked(points).T]).T
    best, best_loglik = region.highest
    # A typical draw loses 1/2 for each coordinate, so the best of many should be well within twice that.
    strayed = best_loglik < peak.loglik - STRAYED - space.size

    region.keep(curvature.point[None], np.array([peak.loglik]))
    for other in peak.others:
        region.keep(other.point[None], np.array([other.loglik]))
    wald_steps = _wald_points(peak, quantities)[0] - curvature.point
    along_ridges = [distance * curvature.flat for distance in (-30, -10, -3, 3, 10, 30)]
    region.visit(curvature.point + np.vstack([0.6 * wald_steps, 0.8 * wald_steps, *along_ridges]))
    limits = region.widened(limits, rng)

    draws = rng.permutation(points[systematic(sample.weights, 0.5, KEPT_DRAWS)])
    return Integrated(limits, draws, effective_size(sample.weights), best, best_loglik, strayed)


def _effort(peak: FittedMaximum) -> SampleSizes:
    """The sampler's effort: less for a likelihood that gains nothing from batches, or that has very many terms."""
    size = peak.problem.space.size
    if peak.objective.batches and (peak.problem.n_obs < MANY_OBSERVATIONS or size > FEW_COORDINATES):
        return SampleSizes(points=min(max(1500, 200 * size), 6000), enough=1500, fewest=4, most=16)
    return SampleSizes(points=min(max(160, 32 * size), 600), enough=300, fewest=4, most=8)


def _modes(peak: FittedMaximum, prior: Prior) -> Mixture:
    """Laplace's approximation at each mode of the posterior, on the sampling scale."""
    posterior, estimate = Posterior(peak.objective, prior), peak.curvature.point
    candidates = np.array([prior.start, np.where(prior.ordinary, estimate, prior.start)])
    starts = [candidates[posterior(candidates).argmax()]]
    starts += [np.where(prior.ordinary, other.point, prior.start) for other in peak.others]
    modes: list[Optimum] = []
    for start in starts:
        mode = maximise(posterior, start, tolerance=1e-3, iterations=60)
        offsets = [(mode.point - known.point, known.information) for known in modes]
        if mode.loglik > -np.inf and all(abs(offset @ information @ offset) > 1 for offset, information in offsets):
            modes.append(mode)
    modes = modes or [Optimum(estimate, peak.loglik, False, np.zeros((len(estimate),) * 2))]

    centres = np.array([mode.point for mode in modes])
    scales = []
    for mode, slopes in zip(modes, prior.slopes(centres), strict=True):
        widest = np.where(prior.ordinary, 1.5 * prior.scales, 1.5)
        eigenvalues, axes = np.linalg.eigh(np.nan_to_num(mode.information) * np.outer(widest, widest))
        variances = 1 / np.clip(np.abs(eigenvalues), 1.0, None)
        variances = np.maximum(variances, 1e-14 * variances.max())
        scales.append(axes * variances @ axes.T * np.outer(widest * slopes, widest * slopes))
    return Mixture(np.full(len(modes), 1 / len(modes)), prior.sampled(centres), np.array(scales))


def sample_table(space: Space, integrated: Integrated) -> pd.DataFrame:
    values = space.natural(integrated.draws)
    return joined({"draw": np.arange(1, len(values) + 1)}, free_columns(space, values))


def add_integrated(result: Result, problem: Problem, integrated: Integrated) -> None:
    """Give the result these intervals in place of its Wald ones, and the draws for its states and forecasts."""
    quantities, rough = Quantities(problem), integrated.effective_size < ROUGH or integrated.strayed
    for k, (name, link) in enumerate(zip(quantities.names, quantities.links, strict=True)):
        group = result.parameters if k < len(problem.space.free) else result.derived
        old, (lower, upper) = group[name], link.back(integrated.limits[:, k])
        if np.isnan([lower, upper]).any():
            continue
        held = [old.estimate, *((old.lower, old.upper) if rough else ())]
        known = [value for value in held if value is not None]
        group[name] = replace(old, lower=min([lower, *known]), upper=max([upper, *known]), interval=INTEGRATED)
    result.interval = INTEGRATED
    result.details["intervals"] = {"effective_size": round(integrated.effective_size)}
    result.tables[SAMPLE_TABLE] = sample_table(problem.space, integrated)
    if rough:
        cause = f"The likelihood was hard to integrate: its sample is worth {integrated.effective_size:.0f} draws."
        if integrated.strayed:
            cause = "The likelihood was hard to integrate: no point of its sample fits nearly as well as the estimates."
        step = "So the intervals may be wrong. Check those that matter with `popfit profile`, or use mcmc."
        result.warnings.append(ResultWarning("rough-intervals", f"{cause} {step}"))
