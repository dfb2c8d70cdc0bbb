"""Whether a plain particle filter has collapsed because too many things are observed at once.

A particle's weight is the product of all its labels' densities, so the particles needed grow exponentially with the
labels. That is told from an outlier by running one block filter: it mends the first fault, and not the second.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popfit.filters.particle.blocks import likely_dimension
from popfit.filters.particle.filter import LoglikEstimate, ParticleFilter
from popfit.parallel import subseed

MOST_PARTICLES = 2000  # of the block filter
RELIEF = 3.0  # times the plain filter's share of particles that count, in a typical row


def crowding(plain: ParticleFilter, values: np.ndarray, found: LoglikEstimate) -> tuple[str, str] | None:
    """The cause and the remedy, if blocks would mend the filter that gave this estimate."""
    problem, particles = plain.problem, min(plain.particles, MOST_PARTICLES)
    if problem.blocks or (dimension := likely_dimension(problem.model)) is None:
        return None
    by_blocks = ParticleFilter(replace(problem, blocks=(dimension,)), plain.engine, particles)
    run = by_blocks.run(values, subseed(problem.seed, "crowding"), strict=False)

    observed = np.concatenate([series.observed for series in problem.series])
    reached = observed & ~np.isnan(found.ess)
    shares, block_shares = (found.ess / plain.counts)[reached], run.ess[reached] / particles
    typically_crowded = np.median(block_shares) > RELIEF * np.median(shares)
    deaths = found.ess == 0
    if not (typically_crowded or (deaths.any() and np.isfinite(run.loglik[deaths]).all())):
        return None

    at_once = max(int(series.held.sum(axis=1).max()) for series in problem.series)
    cause = (
        f"{at_once} things are observed at once, too many for a plain particle filter of {plain.particles:,} particles"
    )
    remedy = f"Set method.blocks to {dimension}, which filters each label with weights of its own"
    if 1 < (gap := run.loglik.sum() - found.loglik) < np.inf:
        remedy += f": one such filter scores {gap:,.0f} higher"
    return cause, f"{remedy}."
