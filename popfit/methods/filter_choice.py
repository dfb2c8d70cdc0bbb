"""Which filter suits a model, and with which engine and how many particles. All follows from the spec and the seed."""

from __future__ import annotations

import math

import numpy as np

from popfit.engines import choose_engine
from popfit.engines.interface import EngineName
from popfit.filters.base import ExactFilter, Filter
from popfit.filters.grid.cost import too_costly
from popfit.filters.grid.filter import GridFilter
from popfit.filters.grid.form import grid_model
from popfit.filters.grid.lattice import MOST_CELLS, GridSettings
from popfit.filters.grid.point_masses import loses_mass
from popfit.filters.kalman.blocks import kalman_work
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.kalman.linear_model import linear_model
from popfit.filters.laplace.filter import LaplaceFilter
from popfit.filters.laplace.stage import stage_objection
from popfit.filters.particle.filter import ParticleFilter
from popfit.filters.particle.system import marginal_work, particle_engine
from popfit.filters.trajectory.filter import TrajectoryFilter
from popfit.filters.transition.filter import TransitionFilter
from popfit.filters.transition.form import transition_objection
from popfit.model.exact import is_exact, is_exact_measurement, observed_step
from popfit.parallel import Runner, subseed
from popfit.spec.problem import Problem

EXACT = {
    "kalman": KalmanFilter,
    "grid": GridFilter,
    "trajectory": TrajectoryFilter,
    "transition": TransitionFilter,
    "laplace": LaplaceFilter,
}
GRID_OPTIONS = frozenset({"cells", "bounds", "rule", "optimizer"})  # which if2 does not have
# NumPy's work for one row. A filter that is not listed is always compiled: only the values decide the grid's size, and
# SciPy's ODE solvers take as long to import as a model does to compile.
ROW_WORK = {"laplace": 100_000.0, "kalman": 300.0}
DECODING_PARTICLES = 5000
REPEATED_PARTICLES, REPEATED_RUNS = 2000, 100  # of a filter that is run for each of many parameter draws


def skeleton_objection(problem: Problem) -> str | None:
    flat = problem.model.flat
    for name in problem.model.effects.values:
        return f"{name} is random, and the skeleton would give every series the same value"
    return f"the skeleton needs an initial value for {flat[0]}, which is flat" if flat else None


def exact_objection(name: str, problem: Problem) -> str | None:
    """Why an exact filter cannot serve a problem, if it cannot."""
    model = problem.model
    if name == "trajectory":
        if exact := [observable for observable, e in model.observe.items() if is_exact(e)]:
            return f"{exact[0]} is exact, and a path with no noise cannot pass through the data"
        return skeleton_objection(problem)
    if name == "transition":
        return transition_objection(problem)
    if name == "laplace":
        return stage_objection(model) or _exact_at_start(problem)
    form = linear_model(model) if name == "kalman" else grid_model(model)
    return form if isinstance(form, str) else None


def particle_objection(problem: Problem) -> str | None:
    """Why the particle filter cannot serve a problem, if it cannot."""
    model = problem.model
    if model.kind == "ode":
        return "an `ode` has no process noise to filter"
    if isinstance(step := observed_step(model), str):
        return f"{step}; give it a small error, such as normal(x, 0.01)"
    return _exact_at_start(problem)


def _exact_at_start(problem: Problem) -> str | None:
    model = problem.model
    for k, (name, e) in enumerate(model.observe.items()):
        at_t0 = any(series.times[0] == series.t0 and not np.isnan(series.y[0, k]) for series in problem.series)
        if at_t0 and is_exact_measurement(e) and e.names.isdisjoint(model.flat):
            return f"{name} is exact at t0, where no step leads to it; make its state `flat`"
    return None


def exact_choice(problem: Problem, at_any_cost: bool = False) -> str | None:
    """The exact filter of the model as it is written, noise and all, unless particles would be far quicker."""
    model = problem.model
    if model.kind in ("ode", "static") or (model.deterministic and not model.flat):
        has_random_start = not model.deterministic and exact_objection("laplace", problem) is None
        return None if model.effects or has_random_start else "trajectory"
    if exact_objection("kalman", problem) is None:
        return "kalman"
    if transition_objection(problem) is None:
        return "transition"
    if isinstance(form := grid_model(model), str) or loses_mass(form, problem, problem.space.values):
        return None
    if not (at_any_cost or _wants_grid(problem)) and too_costly(form, problem) and particle_objection(problem) is None:
        return None
    largest = max(np.nanmax(series.y, initial=0.0) for series in problem.series)
    return None if form.step.discrete and largest > MOST_CELLS / 5 else "grid"  # a count needs a cell for each value


def _wants_grid(problem: Problem) -> bool:
    """Whether the spec asks for the grid, by its name or by an option."""
    name = problem.method.get("name", "auto")
    return name == "grid" or (name == "auto" and not GRID_OPTIONS.isdisjoint(problem.method))


def exact_engine(problem: Problem, name: str, calls: float) -> EngineName:
    """`calls` is about how many times the likelihood is wanted, a batch counting as one."""
    model = problem.model
    if name == "transition" or (name == "trajectory" and model.kind == "static"):
        return "numpy"
    if name == "trajectory" and model.kind == "step":
        return particle_engine(problem, 1, calls / 4)
    per_row = ROW_WORK.get(name, math.inf)
    if name == "kalman" and not isinstance(form := linear_model(model), str):
        # A search in more parameters takes more steps, and larger batches for each.
        per_row = max(kalman_work(form), per_row) * (max(problem.space.size / 5, 1.0) if calls > 1 else 1.0)
    return choose_engine(problem.engine, per_row * calls * problem.n_rows)


def exact_filter(problem: Problem, name: str, calls: float, grid: GridSettings | None = None) -> ExactFilter:
    engine = exact_engine(problem, name, calls)
    return GridFilter(problem, engine, grid or GridSettings()) if name == "grid" else EXACT[name](problem, engine)


def best_filter(problem: Problem, values: np.ndarray, repeated: bool = False) -> Filter:
    if name := exact_choice(problem):
        return exact_filter(problem, name, REPEATED_RUNS if repeated and name == "kalman" else 1).refined(values)[0]
    if particle_objection(problem) and not exact_objection("laplace", problem):  # an ODE with a random start
        return exact_filter(problem, "laplace", 1).refined(values)[0]
    return decoding_filter(problem, repeated)


def decoding_filter(problem: Problem, repeated: bool, stated: int | None = None) -> ParticleFilter:
    """A particle filter for the states. One that is run only once has at least the `stated` particles."""
    if repeated:
        return ParticleFilter(problem, particle_engine(problem, REPEATED_PARTICLES, REPEATED_RUNS), REPEATED_PARTICLES)
    particles = max(stated or 0, DECODING_PARTICLES)
    return ParticleFilter(problem, particle_engine(problem, particles), particles)


def affordable_particles(problem: Problem, work: float) -> int:
    """The most particles that one filter may have for this much work."""
    return int(min(work / marginal_work(problem), 200_000))


def enough_particles(
    pilot: ParticleFilter, values: np.ndarray, sd: float, limits: tuple[int, int], seed: int, runner: Runner
) -> int:
    """The particles, within the limits, for a log-likelihood with about this sd. Its variance falls as 1/n."""
    low, high = limits[0], max(limits)
    for attempt in range(3):
        (found,) = pilot.estimates([values], 16, subseed(seed, "pilot", attempt), runner)
        wanted = pilot.particles * min((found.sd / sd) ** 2, 1e4)
        particles = int(min(max(float(f"{wanted:.1e}"), low), high))
        if found.sd < 2 or particles <= 2 * pilot.particles:  # a noisier pilot says little about larger filters
            break
        pilot = pilot.resized(min(particles, math.ceil(5 * pilot.particles)))
    return particles
