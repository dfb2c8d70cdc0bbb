"""Say what went wrong with a set of particles, in the model's own terms."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from popfit import limits
from popfit.engines.flows import FAULT
from popfit.engines.timeline import Timeline
from popfit.engines.vectorized.sampling import sampler
from popfit.errors import ComputationError, figure
from popfit.model.clock import flag_of
from popfit.model.distributions import distribution_of, log_density, lower, without_noise
from popfit.model.evaluate import Evaluator, evaluate
from popfit.model.exact import is_exact_measurement
from popfit.model.expr import Expr, number
from popfit.model.model import Model
from popfit.model.stationary import StationaryStart
from popfit.spec.censoring import cell_text
from popfit.spec.problem import Series


def _involved(e: Expr, values: Mapping[str, Any]) -> str:
    stated = [f"{name} = {figure(float(values[name]))}" for name in sorted(e.names & values.keys()) if name[0] != "@"]
    return ", ".join(stated) or "no variables"


def _one(values: Mapping[str, Any], particle: int) -> dict[str, Any]:
    return {name: value[particle] if np.ndim(value) else value for name, value in values.items()}


def explain_fault(
    model: Model, series: Series, timeline: Timeline, row: int, values: Mapping[str, Any]
) -> ComputationError:
    """`values` holds the parameters and, on the natural scale, every particle's columns at this row."""
    if model.stationary and (error := StationaryStart(model).failure({**values, **timeline.named(timeline.origin)})):
        return error
    if np.any(values.get(FAULT, 0)):
        return _rate_fault(model, timeline, _one(values, int(np.argmax(values[FAULT] != 0))))
    now = {**values, **timeline.named(timeline.rows[row])}
    for state in model.states:
        if not np.isfinite(values[state]).all():
            section = "initial" if timeline.first[row + 1] == 0 else model.kind.replace("flows", "step")
            e = model.initial[state] if section == "initial" else model.equations.get(state, model.initial[state])
            given = _one({name: value for name, value in now.items() if name not in model.states}, 0)
            cause = f"the state {state} is not a finite number by {series.describe(row)}, with {_involved(e, given)}"
            remedy = (
                "Look for overflow, a negative sd or mean, or the log of a negative number; set bounds that prevent it."
            )
            return ComputationError(cause, remedy, model.places.get((section, state)))
    shape = np.shape(now[model.states[0]]) if model.states else ()
    for name, e in model.observe.items():
        wrong = np.isnan(np.atleast_1d(Evaluator([lower(e)])(now, sampler(np.random.default_rng(0), shape or 1))[0]))
        y = series.y[row, list(model.observe).index(name)]
        if e.random and not np.isnan(y) and not is_exact_measurement(e):
            wrong = wrong | ~(evaluate(log_density(e, number(y)), now) < np.inf)
        if wrong.any():
            one = _one(now, int(np.argmax(wrong)))
            args = ", ".join(figure(value) for value in Evaluator(e.args)(one))
            form = f"{distribution_of(e).name}({args})" if e.random else "not a number"
            cause = f"at {series.describe(row)}, {name} is {form}, which is out of range; there {_involved(e, one)}"
            return ComputationError(
                cause,
                "Bound the parameters, or guard the arguments with max(...).",
                model.places.get(("observe", name)),
            )
    return ComputationError(f"the model gives no number at {series.describe(row)}", "Check the parameters' values.")


def _rate_fault(model: Model, timeline: Timeline, particle: dict[str, Any]) -> ComputationError:
    if particle[FAULT] < 0 and (error := explain_start(model, particle | timeline.named(timeline.origin))):
        return error
    values = particle | timeline.named(timeline.steps[int(particle[FAULT]) - 1])
    if particle[FAULT] % 1:
        cause = f"the step from time {values['t']:.8g} needs more than {limits.GILLESPIE_EVENTS:,} events"
        return ComputationError(cause, "Use `simulator: euler` for large populations, or check the rates.")
    unexplained = f"a flow's rate is out of range at time {values['t']:.8g}"
    error = explain_events(model, values) or explain_rates(model, values)
    return error or ComputationError(unexplained, "Check the parameters' values.")


def explain_start(model: Model, values: Mapping[str, Any]) -> ComputationError | None:
    for state in model.compartments:
        if not -1e-9 < values[state] < np.inf:
            involved = _involved(model.initial[state], values)
            cause = f"the compartment {state} starts at {figure(values[state])}, with {involved}"
            remedy = "A compartment cannot be negative: check `initial`."
            return ComputationError(cause, remedy, model.places["initial", state])
    return None


def explain_events(model: Model, values: Mapping[str, Any]) -> ComputationError | None:
    """The first event of a step that leaves a compartment out of range, or else may have drawn it so."""
    values, suspect = dict(values), None
    for event in [event for event in model.events if values[flag_of(event.name)]]:
        sizes = {state: float(evaluate(without_noise(e), values)) for state, e in event.changes.items()}
        for state in [state for state in sizes if state in model.compartments]:
            e, wrong = event.changes[state], not 0 <= sizes[state] < np.inf
            found = figure(sizes[state]) if wrong else "a draw that is negative or not a number"
            cause = f"the event '{event.name}' sets {state} to {found} at time {values['t']:.8g}"
            remedy = "A compartment cannot be negative: take no more than there are, as in max(0, N - 100)."
            error = ComputationError(
                f"{cause}, with {_involved(e, values)}", remedy, model.places["events", event.name]
            )
            if wrong:
                return error
            suspect = suspect or (error if e.random else None)
        values |= sizes
    return suspect


def explain_rates(model: Model, values: Mapping[str, Any]) -> ComputationError | None:
    """The first flow whose rate or noise is out of range at one set of values, or else may have been drawn so."""
    for flow in sorted(model.flows, key=lambda flow: flow.rate.random):
        for what, e in (("rate", flow.rate), ("noise", flow.noise)):
            value = float(evaluate(without_noise(e), values))
            if e.random or not 0 <= value < np.inf:
                found = "was drawn negative or not a number" if e.random else f"is {figure(value)}"
                cause = f"the {what} of the flow '{flow.name}' {found} at time {values['t']:.8g}"
                cause += f", with {_involved(e, values)}"
                remedy = "It must be finite and not negative. Bound the parameters, or guard it with max(...)."
                return ComputationError(cause, remedy, model.places["flows", flow.name])
    return None


def _mixture_example(model: Model) -> str:
    """How this model's kind of observation is written with a share of wild values."""
    if any(e.random and distribution_of(e).discrete for e in model.observe.values()):
        return "mixture(poisson(m), negbin(m + 1, 0.1), 0.01)"
    return "mixture(normal(m, s), student_t(1, m, 10 * s), 0.01)"


def explain_death(
    model: Model, series: Series, timeline: Timeline, row: int, values: Mapping[str, Any], among: Collection[str] = ()
) -> ComputationError:
    """What the row holds and what the particles predict, for the observables `among` these names, or else for all."""
    now, parts = {**values, **timeline.named(timeline.rows[row])}, []
    for k, (name, e) in enumerate(model.observe.items()):
        if series.held[row, k] and (name in among or not among):
            predicted = np.ravel(evaluate(without_noise(e), now))
            predicted = predicted[~np.isnan(predicted)]  # particles that went wrong earlier predict nothing
            span = f"{figure(predicted.min())} to {figure(predicted.max())}" if predicted.size else "no value"
            parts.append(f"{name} is {cell_text(series, row, k)}, and the model predicts {span}")
    remedy = (
        "Check that row, try other parameter values or more particles, or allow more observation error (negbin). "
        f"If a few rows are simply wild, allow for them: {_mixture_example(model)}."
    )
    return ComputationError(
        f"no particle can explain the observation at {series.describe(row)}: {'; '.join(parts)}", remedy
    )
