"""A model's ODE as a solver sees it.

On each step of the timeline, y first jumps to restart(y), for events and new reporting windows, and then follows
y' = f(t, y). For flows, f of a compartment is the sum of the total rates in, less those out.

A state beside flows has a step x' = g(x, dt). If g(x, 0) = x it follows its limit, dx/dt = dg/d(dt) at dt = 0. Any
other is a map, which the restart applies at each step of dt, while the rates see its old value in a column of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from popfit.engines.timeline import record_names
from popfit.model.algebra import derivative
from popfit.model.clock import KEEP, NOW
from popfit.model.expr import ONE, ZERO, Expr, substitute, substitute_all, symbol, total, walk
from popfit.model.forcing import forcings, in_continuous_time, step_limit
from popfit.model.lowering import after_events
from popfit.model.model import Model
from popfit.model.operations import JUMPS
from popfit.model.rewrites import accurate

RELATIVE_TOLERANCE = 1e-10  # second differences of the likelihood need this many digits
ABSOLUTE_TOLERANCE = 1e-16  # as a share of the largest initial value
MOST_STEPS = 50_000  # in one segment; a solution that needs more is a rejected point


@dataclass(frozen=True)
class System:
    """An ODE whose first columns are a model's tracked quantities. `restart` lists only the columns that it changes.

    No step is longer than `longest_step`, or than `step_limit`, which depends on the time and the inputs. With `maps`,
    the timeline must have the model's steps of dt.
    """

    columns: tuple[str, ...]
    inputs: tuple[str, ...]
    record: tuple[str, ...]
    derivatives: tuple[Expr, ...]
    restart: dict[str, Expr]
    step_limit: Expr
    longest_step: float
    maps: bool
    tolerance: float = RELATIVE_TOLERANCE


def build_system(model: Model, spacing: float, tolerance: float = RELATIVE_TOLERANCE) -> System:
    """The ODE of a model that has no noise."""
    rates, maps = (dict(model.equations), {}) if model.kind == "ode" else _flow_derivatives(model)
    held = {state: f"@held {state}" for state in maps}
    columns = (*model.tracked, *held.values())
    derivatives = [accurate(rates.get(name, ZERO)) for name in columns]
    derivatives = substitute_all(derivatives, {state: symbol(column) for state, column in held.items()})
    derivatives = in_continuous_time(derivatives, model.covariates)

    restart = {name: symbol(name) * symbol(KEEP) for name in model.counted}
    restart |= maps | {column: symbol(state) for state, column in held.items()}
    after = after_events(model)
    restart = after | dict(zip(restart, substitute_all(restart.values(), after), strict=True))

    # A switch whose time depends on the states cannot be foreseen, so steps are kept short enough to meet it.
    states = frozenset(columns)
    timed = [e for e in rates.values() if "t" in e.names]
    unforeseen = any(e.op in JUMPS and "t" in e.names and not states.isdisjoint(e.names) for e in walk(timed))
    longest = min(model.dt or math.inf, spacing / 20) / 2 if unforeseen else spacing / 4 if timed else math.inf
    return System(
        columns=columns,
        inputs=model.parameters,
        record=record_names(model),
        derivatives=tuple(derivatives),
        restart=restart,
        step_limit=step_limit(forcings([e for e in derivatives if NOW in e.names], states)),
        longest_step=longest,
        maps=bool(maps),
        tolerance=tolerance,
    )


def _flow_derivatives(model: Model) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The derivatives of a model of flows, and the next values of the states that have none."""
    terms: dict[str, list[Expr]] = {state: [] for state in model.compartments}
    for flow in model.flows:
        for state in dict.fromkeys(end for end in (flow.source, *flow.targets) if end):
            terms[state].append(flow.change(state) * flow.total_rate)
    counted = set(model.counted)
    rates = {state: total(own) for state, own in terms.items()}
    rates |= {flow.name: flow.total_rate for flow in model.flows if flow.name in counted}
    maps, instant = {}, {"dt": ZERO, KEEP: ONE}
    for state, e in model.equations.items():
        rate = substitute(derivative(e, "dt"), instant)
        finite = all(math.isfinite(part.value) for part in walk([rate]) if part.op == "number")  # not so for sqrt(dt)
        if finite and substitute(e, instant) is symbol(state):
            rates[state] = rate
        else:
            maps[state] = e
    return rates, maps
