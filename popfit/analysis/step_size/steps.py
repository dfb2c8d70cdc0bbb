"""Which models only approximate a process in continuous time, and the same problem with a shorter step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popfit.engines.timeline import build_timeline
from popfit.engines.vectorized.sampling import sampler
from popfit.methods.base import Method
from popfit.model.clock import KEEP, flag_of
from popfit.model.distributions import lower, without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.expr import names_in
from popfit.model.model import Model
from popfit.spec.problem import Problem
from popfit.spec.stops import with_stops

TRIALS, INSTANT = 64, 1e-10


def uses_dt(model: Model) -> bool:
    """Whether the step plays any part in the model's simulations."""
    if model.kind == "flows":
        return model.simulator == "euler"
    return model.kind == "step" and "dt" in names_in(model.process) and not model.lags


def takes_steps(method: Method) -> bool:
    """Whether the method's answer depends on dt. A skeleton of flows is solved as an ODE."""
    model = method.problem.model
    return method.needs_model and uses_dt(model) and (model.kind != "flows" or method.process_noise)


def approximates(problem: Problem) -> bool:
    """Whether the steps stand in for continuous time: whether one of almost no length leaves every state as it was.

    It does in an Euler or Euler-Maruyama scheme. It does not if a noise or a count is stated for one step, as in
    the built-in population models: such a model is in discrete time, and another step would make it another model.
    """
    model, series = problem.model, problem.series[0]
    if not model.equations:
        return True
    values = np.where(problem.space.values == 0, 0.1, problem.space.values)  # a noise of 0 would hide its form
    timeline = build_timeline(model, series)
    if not len(timeline.steps):
        return False
    known = problem.inputs(values, series) | timeline.named(timeline.steps[len(timeline.steps) // 2])
    known |= {KEEP: 1.0} | {flag_of(event.name): 0.0 for event in model.events}  # a step with no reset or event
    with np.errstate(all="ignore"):
        initial = Evaluator(map(without_noise, model.initial.values()))(known)
        known |= dict(zip(model.states, np.fmax(np.abs(np.array(initial, dtype=float)), 1.0), strict=True))
        step = Evaluator(map(lower, model.equations.values()))

        def changes(dt: float) -> np.ndarray:
            after = step(known | {"dt": dt}, sampler(np.random.default_rng(0), TRIALS))
            pairs = zip(model.equations, after, strict=True)
            return np.array([np.mean(np.abs(value / known[state] - 1)) for state, value in pairs])

        return bool((changes(INSTANT * known["dt"]) <= 1e-3 * np.nan_to_num(changes(known["dt"])) + 1e-9).all())


def longest_step(problem: Problem) -> float:
    """The model's dt, unless every gap between rows is shorter."""
    assert problem.model.dt is not None
    longest_gap = max(np.diff(series.times, prepend=series.t0).max() for series in problem.series)
    return min(problem.model.dt, float(longest_gap)) or problem.model.dt


def halved(problem: Problem) -> Problem:
    """The problem with half the step, cut wherever its values put a brief pulse: halving alone can miss one too."""
    finer = with_step(problem, longest_step(problem) / 2)
    return replace(finer, model=with_stops(finer.model, problem.space, problem.series, dt_stated=True))


def with_step(problem: Problem, dt: float) -> Problem:
    return replace(problem, model=replace(problem.model, dt=dt))
