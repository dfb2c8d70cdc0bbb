"""Whether a grid is so slow beside a particle filter that its exactness is not worth the wait.

With k steps to a row, a step's noise is about 1 / sqrt(k) of a row's, so the grid needs sqrt(k) times the cells, and
passes over them at every step. If the steps differ, each has a transition matrix of its own to build. A particle
filter's cost grows only with the steps, and with the particles that a long series needs.

Work is counted in steps of a grid with one step to a row, about 2 microseconds each. No parameter's value plays a
part, so that a fit and all that is done with it agree on the filter.
"""

from __future__ import annotations

import math

from popfit.engines.timeline import build_timeline
from popfit.filters.grid.form import GridModel
from popfit.spec.problem import Problem

FEW_STEPS = 4  # to a row: with fewer, the grid is always taken
OWN_MATRIX = 35.0  # the cost of a step that builds its matrix, over one that reuses it
AFFORDABLE = 15_000.0  # for one likelihood; a fit then takes about a minute
WORTH_EXACTNESS = 5.0  # the multiple of the particle filter's work that the grid may take in any case
PARTICLE_STEP, ROWS_A_THOUSAND = 0.5, 100  # the work of a step of 1,000 particles, and the rows that they suffice for


def too_costly(form: GridModel, problem: Problem) -> bool:
    model, rows = problem.model, problem.n_rows
    assert model.dt is not None
    steps = sum(float(series.times[-1] - series.t0) for series in problem.series) / model.dt
    if steps < FEW_STEPS * rows:
        return False
    own_matrices = form.exact is not None or _steps_differ(problem)  # exact values give each step cells of its own
    grid_work = steps * math.sqrt(steps / rows) * (OWN_MATRIX if own_matrices else 1.0)
    particle_work = steps * PARTICLE_STEP * max(1.0, rows / ROWS_A_THOUSAND)
    return grid_work > max(AFFORDABLE, WORTH_EXACTNESS * particle_work)


def _steps_differ(problem: Problem) -> bool:
    """Whether the step's equation sees a time, a dt or a covariate that changes within some series."""
    (equation,) = problem.model.equations.values()
    for series in problem.series:
        timeline = build_timeline(problem.model, series)
        seen = [column for name, column in timeline.named(timeline.steps).items() if name in equation.names]
        if any((column != column[:1]).any() for column in seen):
            return True
    return False
