"""One search from one start, by the chosen optimiser, and what to try when it stalls.

The simplex method (Nelder and Mead 1965) and differential evolution (Storn and Price 1997) are SciPy's.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from popfit.errors import ResultWarning
from popfit.methods.exact.bfgs import Optimum, maximise
from popfit.methods.exact.information import positive_inverse
from popfit.methods.exact.objective import Loglik, Objective
from popfit.parallel import stream

Optimizer = Literal["bfgs", "nelder-mead", "differential-evolution"]
OPTIMIZER_NAMES = {
    "bfgs": "the BFGS quasi-Newton method (Nocedal and Wright 2006)",
    "nelder-mead": "the simplex method (Nelder and Mead 1965)",
    "differential-evolution": "differential evolution (Storn and Price 1997)",
}
GLOBAL_REACH = 5.0  # on the working scale, to each side of the start


class Search(NamedTuple):
    objective: Loglik
    optimizer: Optimizer
    iterations: int


def _cost(points: np.ndarray, objective: Objective) -> np.ndarray:
    return np.minimum(-objective(points.T.reshape(-1, len(points))), 1e100)


def _nelder_mead(objective: Objective, start: np.ndarray, size: float, iterations: int) -> np.ndarray:
    from scipy import optimize

    options = {
        "initial_simplex": start + size * np.eye(len(start) + 1, len(start), -1),
        "maxiter": iterations * len(start),
        "adaptive": len(start) > 3,
        "xatol": 1e-6,
    }
    found = optimize.minimize(lambda point: _cost(point, objective)[0], start, method="Nelder-Mead", options=options)
    return np.asarray(found.x)


def _differential_evolution(objective: Objective, start: np.ndarray, iterations: int, seed: int) -> np.ndarray:
    from scipy import optimize

    box = np.column_stack([start - GLOBAL_REACH, start + GLOBAL_REACH])
    options = {
        "tol": 0,
        "atol": 0.1,
        "polish": False,
        "vectorized": True,
        "updating": "deferred",
        "strategy": "rand1bin",
    }
    found = optimize.differential_evolution(
        _cost, box, (objective,), maxiter=iterations, seed=stream(seed), x0=start, **options
    )
    return np.asarray(found.x)


def search_from(search: Search, unit: tuple[np.ndarray, int]) -> Optimum:
    """The optimum reached from one start. A derivative-free search ends with BFGS, which confirms and measures it."""
    (objective, optimizer, iterations), (start, seed) = search, unit
    if optimizer == "nelder-mead" and len(start):
        start = _nelder_mead(objective, start, 0.5, iterations)
    elif optimizer == "differential-evolution" and len(start):
        start = _differential_evolution(objective, start, iterations, seed)
    optimum = maximise(objective, start, iterations=iterations)
    if optimum.converged or optimum.loglik == -np.inf:
        return optimum
    return refined_optimum(objective, optimum, iterations, thorough=False)[1]  # it may have met a grid's edge


def refined_optimum(
    objective: Loglik, optimum: Optimum, iterations: int, thorough: bool = True
) -> tuple[Loglik, Optimum, list[ResultWarning]]:
    """The optimum once the filter's numerical settings are good enough there, with that filter and its warnings."""
    for _ in range(4):
        better, warnings = objective.filter.refined(objective.space.natural(objective.clipped(optimum.point)), thorough)
        if better is objective.filter:
            break
        objective = Loglik(better, objective.space, objective.resolved)
        inverse = positive_inverse(optimum.information, objective.scale(optimum.point)) if optimum.converged else None
        optimum = maximise(objective, optimum.point, inverse, iterations=iterations)
    return objective, optimum, warnings


def at_edge(objective: Objective, point: np.ndarray) -> bool:
    """Whether the point lies against values at which the data are impossible."""
    steps = 1e-3 * np.diag(objective.scale(point))
    return bool(objective(np.vstack([point + steps, point - steps])).min() == -np.inf)


def along_support_edge(objective: Objective, optimum: Optimum, iterations: int) -> Optimum | None:
    """The maximum, if it lies against values at which the data are impossible and a search has stalled there.

    A gradient cannot follow such an edge, and a simplex that is restarted can.
    """
    for _ in range(6 if at_edge(objective, optimum.point) else 0):
        point = optimum.point
        for size in (0.5, -0.5, 0.05, -0.05):
            point = _nelder_mead(objective, point, size, iterations)
        before, optimum = optimum, optimum._replace(point=point, loglik=float(objective(point[None])[0]))
        if optimum.loglik < before.loglik + 1e-4:
            return optimum._replace(converged=True) if at_edge(objective, point) else None
    return None
