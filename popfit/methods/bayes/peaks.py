"""The peaks of a posterior, and where chains start on them.

Searches begin at the spec's values, near them, and at draws from the prior. By Laplace's approximation, a peak of
height p and information I has a mass proportional to p / sqrt(det I), and the covariance I^-1.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from popfit.errors import InputError
from popfit.methods.bayes.density import LogPosterior
from popfit.methods.bayes.hamiltonian import Position
from popfit.methods.bayes.priors import draw_prior
from popfit.methods.exact.bfgs import Optimum, maximise
from popfit.methods.exact.curvature import natural_steps
from popfit.methods.exact.information import positive_inverse
from popfit.methods.exact.optimizers import at_edge
from popfit.methods.exact.starts import choose_starts, highest, label_peaks
from popfit.methods.intervals.mixture import Mixture
from popfit.parallel import Runner, stream

CANDIDATES = 30  # that are screened for each start
NEGLIGIBLE = 10.0  # a peak is left out if the log of its mass is this far below the greatest
MOST_PEAKS = 8
SCATTER = 1.5  # of the chains' starts, in sds of their peak


def _climb(posterior: LogPosterior, start: np.ndarray) -> Optimum:
    return maximise(posterior, start, tolerance=1e-4, iterations=300)


def _starts(posterior: LogPosterior, count: int, seed: int) -> np.ndarray:
    """Half are about the spec's values. Half are the prior's draws: the best of many, and for variety some others."""
    space, from_prior = posterior.space, count // 2
    starts = choose_starts(posterior, space.start, count - from_prior, 1.0, CANDIDATES)
    with suppress(InputError):  # bounds far out in a prior's tail leave it nothing to draw
        draws = draw_prior(space, CANDIDATES * from_prior, stream(seed, "peaks"))
        ranked = np.argsort(-posterior(draws), kind="stable")
        starts = np.vstack([starts, draws[ranked[np.arange(from_prior) ** 2]]])
    return starts


def find_peaks(posterior: LogPosterior, searches: int, seed: int, runner: Runner) -> Mixture | None:
    """A component for each peak that matters, the heaviest first. None if the highest point met is no smooth peak."""
    with runner.task("Finding the posterior", None):
        optima = runner.map(_climb, posterior, list(_starts(posterior, searches, seed)))
        best = optima[highest(optima)]
        if not best.converged or at_edge(posterior, best.point):
            return None
        labels = label_peaks(posterior, optima, ridge=False)
    peaks = [optima[labels.index(label)] for label in sorted(set(filter(None, labels)))]
    covariances = np.array([positive_inverse(peak.information, natural_steps(posterior, peak)) for peak in peaks])
    try:
        log_volumes = np.log(np.linalg.cholesky(covariances).diagonal(axis1=1, axis2=2)).sum(axis=1)
    except np.linalg.LinAlgError:  # a ridge so thin that rounding hides its width
        return None
    log_masses = np.array([peak.loglik for peak in peaks]) + log_volumes
    order = np.argsort(-log_masses, kind="stable")[:MOST_PEAKS]
    kept = order[log_masses[order] > log_masses.max() - NEGLIGIBLE]
    masses = np.exp(log_masses[kept] - log_masses.max())
    return Mixture(masses / masses.sum(), np.array([peaks[k].point for k in kept]), covariances[kept])


def scattered_chains(posterior: LogPosterior, peaks: Mixture, chains: int, seed: int) -> Position:
    """Starts on each peak in turn, more widely spread than the posterior. One that lands far down is drawn back in."""
    own = np.arange(chains) % len(peaks.shares)
    normals = stream(seed, "scatter").standard_normal((chains, peaks.size, 1))
    offsets = SCATTER * (np.linalg.cholesky(peaks.scales)[own] @ normals)[..., 0]
    lowest = posterior(peaks.centres)[own] - SCATTER**2 * (peaks.size + 4)
    for _ in range(40):
        points = peaks.centres[own] + offsets
        log_densities, gradients = posterior.values_and_gradients(points)
        if (log_densities > lowest).all():
            break
        offsets[log_densities <= lowest] /= 2
    return Position(points, log_densities, gradients)
