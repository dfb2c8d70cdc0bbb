"""Whether Laplace's approximation can be trusted at some estimates. Three things can change a conclusion:

- Its *error* e, the approximate log-likelihood less the true one, which moves AIC. sampling.py measures it.
- The slope g of that error, which *shifts* the estimates by about (their covariance) g. One standard error along
  the profile of a parameter, e has changed by just that parameter's shift, in standard errors. Under a posterior,
  the sd of e over the draws bounds the shift of every mean, in posterior sds.
- *Other modes* of the states, which a proposal around one mode does not reach. Searches from other paths look for them.

Particles are added until each verdict is clear of Monte Carlo error. The random numbers have a fixed seed, so the
verdict depends on the model and the data alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popfit.errors import ResultWarning, amount
from popfit.filters.laplace.filter import LaplaceFilter
from popfit.filters.laplace.newton import Mode, climb, filled, start_path, taken
from popfit.filters.laplace.sampling import sample
from popfit.filters.laplace.schedule import Bundle
from popfit.filters.laplace.sweeps import LaneTables
from popfit.parallel import stream

ERROR = 0.5  # of the log-likelihood: one unit of AIC
SHIFT = 0.25  # in standard errors: a 95% interval then still covers 94%
OTHER_MODES = 0.2  # what they may add to the log-likelihood
WANTED_SE, USELESS_SE = 0.1, 1.0  # of the error
FEWEST_EFFECTIVE = 25  # particles, with fewer than which a standard error means little
REPLICATES, FEWEST_PARTICLES, MOST_PARTICLES = 8, 32, 8192
FIRST_WORK, MOST_WORK = 5e4, 4e8  # particles times stages; the limit is also times points, and states and latents
PARTICLES_AT_ONCE = 200_000
LONG_STRIDE, SHORT_STRIDE = 24, 6  # latents between chances to resample: at first, and once more particles are needed
OTHER_STARTS, OTHER_ITERATIONS = (1, 2, 3, 4), 30


@dataclass(frozen=True)
class LaplaceCheck:
    """The findings. `shift` is None where there are no estimates, and `parameter` is the one that it is largest for."""

    error: float
    error_se: float
    shift: float | None
    shift_se: float | None
    parameter: str | None
    other_modes: float
    particles: int
    effective_size: float

    @property
    def measured(self) -> bool:
        """Whether the particles can be believed."""
        return self.effective_size >= FEWEST_EFFECTIVE and self.error_se < USELESS_SE

    @property
    def error_is_known(self) -> bool:
        """Whether the particles can be believed, and have missed no mode."""
        return self.measured and self.other_modes < OTHER_MODES

    @property
    def estimates_hold(self) -> bool:
        """Whether all is well, but for an error that is nearly the same at all likely values."""
        unmoved = self.shift is None or _is_within(self.shift, self.shift_se or 0.0, SHIFT)
        return self.error_is_known and bool(unmoved)

    @property
    def verdict(self) -> str:
        within = [_is_within(self.error, self.error_se, ERROR)]
        within += [] if self.shift is None else [_is_within(self.shift, self.shift_se or 0.0, SHIFT)]
        if self.other_modes >= OTHER_MODES or (self.measured and False in within):
            return "poor"
        return "fine" if self.measured and all(within) else "unknown"

    def details(self, outcome: str = "kept") -> dict[str, Any]:
        """`outcome` says whether the approximation was kept, corrected or replaced."""
        names = ("error", "error_se", "shift", "shift_se", "parameter", "other_modes", "particles", "verdict")
        return {name: getattr(self, name) for name in names} | {"outcome": outcome}

    def warnings(self, remedy: str) -> list[ResultWarning]:
        if self.verdict == "unknown":
            cause = (
                f"Laplace's approximation could not be checked: of {self.particles:,} particles drawn from it, as few "
                f"as {self.effective_size:.0f} count, so its error is too uncertain to judge."
            )
            return [ResultWarning("laplace-unchecked", f"{cause} It may be poor. {remedy}")]
        if self.verdict == "fine":
            return []
        size = f"{amount(abs(self.error))} too {'high' if self.error > 0 else 'low'}"
        cause = f"Laplace's approximation makes the log-likelihood {size} (Monte Carlo error {self.error_se:.2g})"
        if self.other_modes >= OTHER_MODES:
            cause = "The states have several modes given the data, and Laplace's approximation sees only one. "
            cause += f"The others add at least {amount(self.other_modes)} to the log-likelihood."
        elif self.shift is None:
            cause += "."
        elif self.estimates_hold:
            cause += ". The estimates and intervals hold, but AIC is out by twice that."
        else:
            moved = f"{self.parameter} by about {self.shift:.2g} standard errors"
            cause += f", and moves {moved if self.parameter else f'the posterior by up to {self.shift:.2g} sds'}."
        return [ResultWarning("laplace-error", f"{cause} {remedy}")]


def _is_within(value: float, se: float, limit: float) -> bool | None:
    """Whether a size is below a limit; None if its Monte Carlo error leaves that open."""
    if abs(abs(value) - limit) > 2 * se or se < limit / 5:
        return abs(value) < limit
    return None


class _Errors(NamedTuple):
    """The error at each point, and the variance of the first and of each other's difference from it."""

    values: np.ndarray
    variances: np.ndarray
    effective_size: float


def check_laplace(
    laplace: LaplaceFilter,
    values: np.ndarray,
    profiles: Mapping[str, np.ndarray] | None = None,
    draws: np.ndarray | None = None,
) -> LaplaceCheck:
    """The check at these values, where the approximation must be finite.

    `profiles` gives, for some parameters, one or more sets of values about one standard error along their profiles.
    `draws` are from a posterior.
    """
    names = [name for name, own in (profiles or {}).items() for _ in np.atleast_2d(own)]
    points = np.vstack([values, *(profiles or {}).values(), *([] if draws is None else draws)])
    bundles = laplace.bundles(laplace.problem.series, 1)
    stages = max(sum(bundle.stages * len(bundle.pieces) for bundle in bundles), 1)
    work = sum(bundle.stages * len(bundle.pieces) * (bundle.sweeps.n + bundle.sweeps.m) for bundle in bundles)
    affordable = MOST_WORK / (REPLICATES * max(work, 1))
    particles = 4 * int(np.clip(FIRST_WORK / (REPLICATES * stages), FEWEST_PARTICLES, 512) / 4)
    shift = shift_se = parameter = None
    with np.errstate(all="ignore"):
        logliks = laplace.loglik(points)
        possible = np.isfinite(logliks)
        names, points = [name for name, kept in zip(names, possible[1:], strict=False) if kept], points[possible]
        distances = np.sqrt(np.maximum(2 * (logliks[0] - logliks[possible][1:]), 1.0))  # in standard errors
        while True:
            errors = _errors(bundles, points, particles)
            error, error_se = float(errors.values[0]), float(np.sqrt(errors.variances[0]))
            changes, ses = np.abs(errors.values[1:] - error), np.sqrt(errors.variances[1:])
            if len(points) > 1 and draws is not None:
                shift, shift_se = float(errors.values[1:].std()), float(np.sqrt(np.mean(ses**2)))
            elif len(points) > 1:
                worst = int(np.argmax((changes + 2 * ses) / distances))
                shift, shift_se = (float(each[worst] / distances[worst]) for each in (changes, ses))
                parameter = names[worst]
            believed = errors.effective_size >= 2 * FEWEST_EFFECTIVE
            shift_is_clear = believed and _is_within(shift or 0.0, shift_se or 0.0, SHIFT) is not None
            if shift_is_clear or 4 * particles * len(points) > affordable:
                points = points[:1]
            if believed and error_se < WANTED_SE and len(points) == 1:
                break
            if 4 * particles > min(affordable, MOST_PARTICLES):
                break
            particles *= 4
        others = sum(_other_modes(bundle, *bundle.modes(points[:1])) for bundle in bundles)
    error_se = error_se if np.isfinite(error_se) else np.inf
    return LaplaceCheck(
        error, error_se, shift, shift_se, parameter, float(others), REPLICATES * particles, errors.effective_size
    )


def _errors(bundles: list[Bundle], points: np.ndarray, particles: int) -> _Errors:
    """Each piece's replicates are averaged on the likelihood scale, with variances by the delta method."""
    values, variances, fewest = np.zeros(len(points)), np.zeros(len(points)), np.inf
    rng = stream(0, "laplace", particles)
    for bundle in _in_turns(bundles, PARTICLES_AT_ONCE // (len(points) * REPLICATES * particles)):
        stride = max((LONG_STRIDE if particles <= FEWEST_PARTICLES else SHORT_STRIDE) // bundle.sweeps.m, 1)
        shape = (len(points), len(bundle.pieces), REPLICATES, particles)
        swarm = sample(bundle.sweeps, *bundle.modes(points), shape, stride, rng)
        highest = swarm.log_weights.max(axis=(2, 3), keepdims=True)
        replicates = np.exp(swarm.log_weights - highest).mean(axis=3)
        means = replicates.mean(axis=2)
        values -= (np.log(means) + highest[..., 0, 0]) @ bundle.signs
        relative = replicates / means[..., None]
        relative[1:] -= relative[0]
        variances += relative.var(axis=2, ddof=1).sum(axis=1) / REPLICATES
        # Where one replicate outweighs the rest, the delta method cannot show how little is known.
        variances[0] += np.square(
            np.maximum(np.log(relative[0].max(axis=1) / np.median(relative[0], axis=1)) - 2, 0)
        ).sum()
        fewest = min(fewest, swarm.fewest)
    return _Errors(values, variances, fewest)


def _in_turns(bundles: list[Bundle], states: int) -> Iterator[Bundle]:
    """The pieces in bundles with about so many states in all."""
    for bundle in bundles:
        size = max(states // bundle.sweeps.n, 1)
        yield from (bundle.some(slice(first, first + size)) for first in range(0, len(bundle.pieces), size))


def _other_modes(bundle: Bundle, lanes: LaneTables, mode: Mode) -> float:
    """What the modes that other starts reach would add to the log-likelihood."""
    sweeps, count, n = bundle.sweeps, len(bundle.pieces), bundle.sweeps.n
    start, piece = np.divmod(filled(np.arange(len(OTHER_STARTS) * count), sweeps.width), count)
    again = taken(lanes, piece)
    found = climb(sweeps, again, start_path(sweeps, again, np.array(OTHER_STARTS)[start]), OTHER_ITERATIONS)
    sds = np.einsum("tiil->til", mode.policy.root)[..., :count]
    known, ratios = [mode.path.z[:, n:, :count]], np.zeros(count)
    for k in range(len(OTHER_STARTS)):
        own = slice(k * count, (k + 1) * count)
        latents = np.where(found.loglik[own] > -np.inf, found.path.z[:, n:, own], known[0])
        is_new = np.all([(np.abs(latents - other) > sds / 2).any(axis=(0, 1)) for other in known], axis=0)
        ratios += np.where(is_new, np.exp(np.minimum(found.loglik[own] - mode.loglik[:count], 700)), 0.0)
        known.append(latents)
    return float(np.log1p(ratios[bundle.signs > 0]).sum())
