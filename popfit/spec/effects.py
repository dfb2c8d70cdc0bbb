"""What a loaded spec must settle about its random effects: their covariates, their starts, and what is doubtful."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from popfit.errors import InputError, ResultWarning, listing
from popfit.model.distributions import distribution_of
from popfit.model.effects import LOCATION_SCALE
from popfit.model.expr import Expr, names_in, substitute_all, walk
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.model.stationary import StationaryStart
from popfit.spec.declaration import base_of
from popfit.spec.notation.parameters import ParameterEntry
from popfit.spec.problem import Series


def with_effects(model: Model, derived: Mapping[str, Expr]) -> tuple[Model, dict[str, Expr]]:
    """The model with the derived quantities that depend on a random effect, and the other derived quantities."""
    own = {name: e for name, e in derived.items() if not e.names.isdisjoint(model.effects.states)}
    further = names_in(own.values()).difference(model.effects.states, model.covariates, model.parameters)
    parameters = (*model.parameters, *sorted(further))
    model = replace(model, parameters=parameters, effects=replace(model.effects, derived=own))
    return model, {name: e for name, e in derived.items() if name not in own}


def with_conditional_starts(model: Model) -> Model:
    """The model in which a stationary state that depends on a random effect is stationary given that effect."""
    effects, starts = frozenset(model.effects.states), {}
    stationary = {state: model.equations[state] for state in model.stationary if state in model.equations}
    for state, e in stationary.items():
        if effects.isdisjoint(e.names):
            continue
        others = [other for name, other in stationary.items() if name != state]
        shared = {part for part in walk(others) if part.op == "draw"}.intersection(walk([e]))
        if shared or e.names.intersection(model.states) - effects - {state} or any(state in o.names for o in others):
            cause = f"{state} cannot be stationary, since its step depends on a random effect and on other states"
            remedy = "Give it a value or a distribution, or make it `flat`."
            raise InputError(cause, remedy, model.places.get(("initial", state)))
        alone = replace(model, initial={state: model.initial[state]}, stationary=(state,))
        start = StationaryStart(alone).as_expression(f"stationary.{state}")
        starts[state] = substitute_all([start], {name: model.initial[name] for name in effects})[0]
    left = tuple(state for state in model.stationary if state not in starts)
    return replace(model, initial=model.initial | starts, stationary=left)


def check_constant_covariates(model: Model, all_series: Sequence[Series]) -> None:
    """An effect is drawn once, so what its distribution uses must not change within a series."""
    for name, e in model.effects.distributions.items():
        for covariate in sorted(e.names.intersection(model.covariates)):
            for series in all_series:
                values = series.covariates[covariate].values
                if np.ptp(values) > 1e-9 * np.abs(values).max():
                    where = f" within the series '{series.name}'" if series.name else ""
                    cause = f"the distribution of {base_of(name)} uses {covariate}, which changes{where}"
                    remedy = "An effect is drawn once. Use that column in the equations instead."
                    raise InputError(cause, remedy, model.places["let", name])


def effect_notes(model: Model, all_series: Sequence[Series]) -> list[str]:
    """What each effect is drawn for. A label's effect is not shared among series, which are independent."""
    drawn_for: dict[str, dict[str, None]] = {}
    for name in model.effects.values:
        element = model.elements.get(name)
        units = [f"each {' and '.join(element.dimensions)}"] if element else []
        units += ["each series"] if len(all_series) > 1 else []
        drawn_for.setdefault(f" for {' in '.join(units)}" if units else "", {})[base_of(name)] = None
    said = [f"{listing(bases)}, drawn once{units}" for units, bases in drawn_for.items()]
    return [f"random: {'; '.join(said)}"] if said else []


def _lone_effects(model: Model, space: Space) -> list[str]:
    """The effects of which one series holds a single draw, and whose spread is to be estimated."""
    free = {p.symbol for p in space.parameters if not p.fixed}
    bases = [base_of(name) for name in model.effects.values]
    found = []
    for name, e in model.effects.distributions.items():
        spread = e.args[-1] if e.op == "draw" and distribution_of(e).name in LOCATION_SCALE else e
        if bases.count(base_of(name)) == 1 and free & spread.names:
            found.append(name)
    return found


def check_fitted_apart(model: Model, space: Space) -> None:
    for name in _lone_effects(model, space):
        cause = f"{name} is random across the series, and --each would see only one draw of it in each fit"
        remedy = f"Leave --each out to fit them together, or make {name} an ordinary parameter."
        raise InputError(cause, remedy, model.places["let", name])


def effect_warnings(
    model: Model, space: Space, all_series: Sequence[Series], layers: Mapping[str, list[ParameterEntry]]
) -> list[ResultWarning]:
    """`layers` has every entry of each random parameter."""
    found = []
    if len(all_series) == 1 and all_series[0].observed.any() and (lone := _lone_effects(model, space)):
        message = (
            f"The data are one series, so they hold one draw of {listing(lone)}, which cannot show its spread. "
            "Set data.series, or make it an ordinary parameter."
        )
        found.append(ResultWarning("one-effect", message))
    beyond = {
        base_of(name): bound
        for name, e in model.effects.distributions.items()
        if (bound := _bound_crossed(e, layers[name]))
    }
    for base, bound in beyond.items():
        message = (
            f"The model keeps {base} {bound}, and its distribution does not. Bounds do not apply to a random "
            "parameter: take lognormal or gamma for a positive value, and beta for a share."
        )
        found.append(ResultWarning("effect-out-of-bounds", message))
    return found


def _bound_crossed(distribution: Expr, entries: list[ParameterEntry]) -> str | None:
    """The bound of the model's own entry that the distribution reaches past, if its support shows one."""
    if distribution.op != "draw":
        return None
    low = next((entry.block.min for entry in entries[::-1] if entry.block.min is not None), -math.inf)
    high = next((entry.block.max for entry in entries[::-1] if entry.block.max is not None), math.inf)
    lowest, highest = distribution_of(distribution).support(*distribution.args)
    if lowest.op == "number" and lowest.value < low:
        return f"above {low:g}"
    return f"below {high:g}" if highest.op == "number" and highest.value > high else None
