"""The default intervals of a fit whose log-likelihood has Monte Carlo noise.

They are those of an exact likelihood (intervals/default.py): the likelihood is integrated by importance sampling, which
needs only an unbiased estimate of it at each point (Tran and others 2013). That takes a few thousand evaluations. Where
those cost too much, the Wald intervals stand, and a few dozen evaluations test whether they can be trusted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from popfit.errors import ResultWarning
from popfit.filters.decoding import Z_95
from popfit.methods.base import Method, chi_square_cutoff
from popfit.methods.exact.curvature import Curvature
from popfit.methods.exact.objective import Objective, bounded_coordinates
from popfit.methods.intervals.default import FittedMaximum, Integrated, add_integrated, integrate, wald_is_enough
from popfit.methods.intervals.mixture import Mixture
from popfit.methods.intervals.noise import noise_parameters
from popfit.methods.intervals.prior import Prior
from popfit.methods.intervals.quantities import Quantities
from popfit.methods.intervals.sampler import SampleSizes
from popfit.methods.monte_carlo.evolution_strategy import NoisyLoglik
from popfit.methods.monte_carlo.quadratic import Quadratic
from popfit.model.exact import is_exact
from popfit.model.expr import names_in
from popfit.parallel import subseed
from popfit.results import Result
from popfit.spec.problem import Problem

POINTS, FUNNEL_POINTS, STAGES = 300, 1200, 5  # the sampler's points in a stage, and about how many stages it takes
MOST_WORK = 4e9  # of them all, in steps of one particle of a one-state model
MOST_COORDINATES = 10  # past which so few points cannot find the integral's mass
TEST_ERROR, MOST_REPLICATES = 0.1, 45  # of each log-likelihood in the test of the Wald intervals
TEST_WORK, MOST_TEST_ERROR = 1e10, 0.4  # the most work for that test, and the error at which it can tell nothing
PEAK_SD, PLATEAU_SD = 0.65, 0.4  # of one estimate of the log-likelihood
FLAT_SD = 0.5  # of the first proposal along a flat direction, on the working scale
BREAKDOWN = 1.0  # the sd of one filter at which importance sampling starts to miss the likelihood's mass
WIDENINGS = (1.0, 3.0, 9.0)  # of the first proposal's components
HIGHER, RESCORINGS = 0.5, 16  # a rise above the fit that is worth a warning, and the evaluations that test it
LUCK = 1.5  # in sds of one evaluation
LENIENCY = 2.5  # of that test, where its only outcome is a warning


class Averaged(Objective):
    """The log of the mean of several estimates of the likelihood. Every call has fresh random numbers."""

    batches = False

    def __init__(self, loglik: NoisyLoglik, bounded: np.ndarray, replicates: int, label: str) -> None:
        self.loglik, self.bounded, self.replicates, self.label = loglik, bounded, replicates, label
        self.calls = 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        self.calls += 1
        logliks = self.loglik(np.tile(points, (self.replicates, 1)), f"{self.label} {self.calls}")
        return np.asarray(np.logaddexp.reduce(logliks.reshape(self.replicates, -1)) - math.log(self.replicates))


def _guess(peak: FittedMaximum, prior: Prior) -> Mixture:
    """The sampler's first proposal: the quadratic's normal distribution, off any plateau, and wider ones beside it.

    Where a noise is uncertain the integral is a funnel, in which the other coordinates spread as the noise grows. So
    the wider components spread those, and lie at larger noises.
    """
    curvature = peak.curvature
    centre = np.where(curvature.sides != 0, prior.start, curvature.point)
    units = peak.objective.scale(centre)
    flat = curvature.flat / np.linalg.norm(curvature.flat / units, axis=1, keepdims=True)
    covariance = curvature.covariance + FLAT_SD**2 * flat.T @ flat
    slopes = prior.slopes(centre[None])[0]
    sds = np.sqrt(np.diag(covariance))
    factors = slopes * np.where(prior.bounded, np.minimum(1.0, 1.0 / sds), 1.0)  # no log starts wider than 1
    scale = covariance * np.outer(factors, factors)
    scale += 1e-6 * np.diag(np.diag(scale))
    noise_sds = np.sqrt(np.diag(scale)) * ~prior.ordinary
    centres, scales = [], []
    for shift, widening in enumerate(WIDENINGS):
        factors = np.where(prior.ordinary, widening, min(widening, 2.0))
        centres.append(prior.sampled(centre[None])[0] + shift * noise_sds)
        scales.append(scale * np.outer(factors, factors))
    return Mixture(np.full(len(WIDENINGS), 1 / len(WIDENINGS)), np.array(centres), np.array(scales))


def _is_funnel(curvature: Curvature, noises: Iterable[int]) -> bool:
    """Whether some noise is so poorly known that it may be near 0."""
    axes = np.eye(len(curvature.point))
    return any(not curvature.variance(axes[k]) < 0.5**2 for k in noises)


def integrating_sd(problem: Problem, curvature: Curvature) -> float:
    """The sd that each estimate of the log-likelihood may have.

    The weights' variance grows as exp(sd^2), and a filter's cost falls as 1 / sd^2, so noisy filters are the cheaper.
    To follow a plateau out to a bound takes more precise ones.
    """
    plateau = curvature.sides.any() or curvature.flat.size
    funnel = _is_funnel(curvature, noise_parameters(problem.model, problem.space))
    return PLATEAU_SD if plateau or funnel else PEAK_SD


def _effort(peak: FittedMaximum) -> SampleSizes:
    """The sampler's effort. Few points miss the mouth of a funnel, and give intervals up to 40% too narrow."""
    funnel, size = _is_funnel(peak.curvature, peak.noises), peak.problem.space.size
    points = max(FUNNEL_POINTS if funnel else POINTS, 80 * size)
    return SampleSizes(points, enough=1.5 * points, fewest=4 if funnel else 3, most=7)


def _opened(integrated: Integrated, peak: FittedMaximum, noise: float) -> Integrated:
    """The limits, with a noise's running on to an sd of 0 wherever the filter breaks down before the likelihood falls.

    A small observation error leaves few particles any weight. The estimate of the likelihood is then nearly always far
    too low, which would pass for evidence of a larger error. So it is with a small process noise, if the particles
    differ from the start and it cannot renew them. If they start alike, the filter fails only as the likelihood does.
    """
    model = peak.problem.model
    drawn_start = bool(model.flat or model.stationary or model.effects.distributions)
    drawn_start = drawn_start or any(e.random for e in model.initial.values())
    alike = not drawn_start and not any(map(is_exact, model.observe.values()))  # else the step's density is a weight
    quantities, limits = Quantities(peak.problem), integrated.limits.copy()
    for k, dependence in peak.noises.items():
        if alike and peak.problem.space.coordinates[k].symbol not in names_in(model.observe.values()):
            continue
        larger_sd = math.copysign(1, dependence.power)
        order = np.argsort(larger_sd * integrated.draws[:, k])
        at_limit = integrated.draws[order[len(order) // 40]]
        if np.std(peak.objective(np.tile(at_limit, (16, 1)))) < max(BREAKDOWN, 2 * noise):
            continue
        at_bound = np.where(np.arange(len(at_limit)) == k, -larger_sd * np.inf, at_limit)
        before, after = quantities.linked(np.array([at_limit, at_bound]))
        moved = np.where(after != before, after, np.nan)
        limits = np.array([np.fmin(limits[0], moved), np.fmax(limits[1], moved)])
    return integrated._replace(limits=limits)


def _check_height(result: Result, integrated: Integrated, peak: FittedMaximum) -> None:
    """Warn if the sample's best point is above the fit. It was chosen for its luck too, so both are scored afresh."""
    if not integrated.best_loglik > peak.loglik + HIGHER:
        return
    pairs = np.tile([integrated.best, peak.curvature.point], (RESCORINGS, 1))
    with np.errstate(invalid="ignore"):
        rises = np.subtract(*peak.objective(pairs).reshape(-1, 2).T)
        certain_rise = rises.mean() - 3 * rises.std(ddof=1) / math.sqrt(RESCORINGS)
    if certain_rise > HIGHER:
        cause = f"Other values fit better than the estimates, by about {rises.mean():.2g} in log-likelihood."
        result.warnings.append(ResultWarning("higher-peak", f"{cause} Fit again with more starts, or other ones."))


def add_default_intervals(
    result: Result, method: Method, loglik: NoisyLoglik, quadratic: Quadratic, work: float, independent: bool
) -> None:
    """Replace the result's Wald intervals unless they are enough, or warn if they are doubtful and must stay.

    `work` is that of one evaluation. Evaluations at one point are `independent`, or else all alike.
    """
    if method.options.intervals == "wald":
        return
    problem, space = method.problem, method.space
    bounded, curvature = bounded_coordinates(space), quadratic.curvature
    most = int(np.clip(TEST_WORK / (work * (2 * space.size + 2)), 1, MOST_REPLICATES))
    replicates = min(math.ceil((quadratic.noise / TEST_ERROR) ** 2), most) if independent else 1
    if independent and most < MOST_REPLICATES and quadratic.noise > MOST_TEST_ERROR * math.sqrt(most):
        message = (
            "The intervals are Wald's, and filters precise enough to test them would cost too much. They may be too "
            "narrow where the likelihood is far from quadratic: check those that matter with `popfit profile`."
        )
        result.warnings.append(ResultWarning("rough-intervals", message))
        return
    precise = Averaged(loglik, bounded, max(replicates, 1), "wald test")
    peak = FittedMaximum(
        problem,
        precise,
        float(precise(np.tile(curvature.point, (2, 1))).mean()),
        curvature,
        noise_parameters(problem.model, space),
        others=[],
        cutoff=chi_square_cutoff(0.95),
        # Among so many evaluations, some are in the likelihood region by luck alone.
        one_sided_cutoff=max(chi_square_cutoff(0.9) - LUCK * quadratic.noise, 0.1),
        quantile=Z_95,
    )
    effort = _effort(peak)
    affordable = work * effort.points * STAGES <= MOST_WORK and space.size <= MOST_COORDINATES
    if wald_is_enough(peak, 1.0 if affordable else LENIENCY):
        return
    single = peak._replace(objective=Averaged(loglik, bounded, 1, "intervals"))
    if affordable and (integrated := integrate(single, subseed(problem.seed, "intervals"), _guess, effort)):
        add_integrated(result, problem, _opened(integrated, single, quadratic.noise) if independent else integrated)
        _check_height(result, integrated, single)
        return
    cause = "would cost too much" if not affordable else "failed"
    check = "`popfit profile`" if method.maximises else "--bootstrap"
    message = (
        f"The likelihood is far from quadratic, or a noise is poorly known, and to integrate it {cause}. "
        f"So the intervals are Wald's, and may be too narrow. Check those that matter with {check}."
    )
    result.warnings.append(ResultWarning("rough-intervals", message))
