"""Whether the searches of a fit by `if2` agree on a maximum, and the warnings where they fall short."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from popfit.errors import ResultWarning, amount
from popfit.filters.particle.filter import LoglikEstimate, ParticleFilter
from popfit.methods.monte_carlo.quadratic import Quadratic, no_quadratic_warning
from popfit.methods.search.ascent import Round
from popfit.methods.search.contest import agree

MORE_EFFORT = "Set method.effort to thorough, or raise method.particles."


@dataclass
class Searches:
    """Where the searches stand. `point` is the estimate, and `scorer` the filter that suits it."""

    ends: np.ndarray
    scores: list[LoglikEstimate]
    point: np.ndarray
    scorer: ParticleFilter
    at_peak: bool  # by the local check
    too_noisy: LoglikEstimate | None = None  # the score whose scatter hides the peak
    quadratic: Quadratic | None = None
    rounds: list[list[Round]] = field(default_factory=list)  # of each start's Fisher scoring


def count_agreeing(scores: list[LoglikEstimate]) -> int:
    """How many searches ended as high as the best one, itself included."""
    best = max(scores, key=lambda score: score.loglik)
    return sum(agree(best, score) for score in scores)


def no_lower(one: LoglikEstimate, other: LoglikEstimate) -> bool:
    """Whether one log-likelihood is as high as the other, to within their Monte Carlo error."""
    se = np.nan_to_num(math.hypot(one.se, other.se), nan=1.0)
    return bool(one.loglik > other.loglik - 0.1 - 3 * se)


def disagreement_warnings(ends: list[LoglikEstimate]) -> list[ResultWarning]:
    """A warning if no second search came near the best one."""
    if len(ends) < 2:
        return []
    best, second, *_ = sorted(ends, key=lambda end: -end.loglik)
    gap, se = best.loglik - second.loglik, np.nan_to_num(math.hypot(best.se, second.se))
    if gap < 3 + 3 * se:
        return []
    found = f"Only one of {len(ends)} starts reached the best log-likelihood; the next is {amount(gap, '.1f')} lower."
    return [ResultWarning("several-peaks", f"{found} Go on with --from, or raise method.starts.")]


def shortfall_warnings(searches: Searches, errors_wanted: bool, converged: bool) -> list[ResultWarning]:
    """Why a fit has no standard errors, or has not converged."""
    warnings = []
    if searches.too_noisy is not None:
        lost = ", so there are no standard errors" if errors_wanted else ""
        found = f"Single filters {searches.too_noisy.scatter}, which hides the peak's shape{lost}."
        warnings.append(ResultWarning("noisy-likelihood", f"{found} {MORE_EFFORT}"))
    if errors_wanted and searches.quadratic is None and searches.too_noisy is None:
        warnings.append(no_quadratic_warning("raise method.particles, or try `popfit profile`."))
    elif not converged:
        found = "The search may have ended short of the peak."
        if searches.at_peak:
            agreeing = count_agreeing(searches.scores)
            found = f"Only {agreeing} of {len(searches.scores)} searches reached this peak, so it is unconfirmed."
        remedy = "Look at traces.png, and go on with --from, or set method.effort to thorough."
        warnings.append(ResultWarning("not-converged", f"{found} {remedy}"))
    return warnings
