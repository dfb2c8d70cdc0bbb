"""Random states that set only the size of some noise, such as a stochastic volatility or a random effect on an sd.

Such a state multiplies other draws. So their joint density is a funnel, to which Laplace's approximation is poor, and
it is uncorrelated with the observations, so that an ensemble's linear update never learns it.
"""

from __future__ import annotations

from collections.abc import Iterable

from popfit.model.expr import Expr, names_in
from popfit.model.model import Model


def volatilities(model: Model, seen: Iterable[Expr]) -> list[str]:
    """The random states that act on the observables, but not on the expressions `seen` once process noise is off."""
    by_noise_alone = _causes(model, model.observe.values()) - _causes(model.skeleton(), seen)
    drawn = {state for section in (model.initial, model.equations) for state, e in section.items() if e.random}
    return [state for state in model.states if state in by_noise_alone and state in drawn]


def _causes(model: Model, roots: Iterable[Expr]) -> set[str]:
    """The names that these expressions depend on, over any number of steps."""
    inputs: dict[str, set[str]] = {name: set() for name in (*model.tracked, *(flow.name for flow in model.flows))}
    for changes in (model.equations, model.accumulate, *(event.changes for event in model.events)):
        for name, e in changes.items():
            inputs[name] |= e.names
    for flow in model.flows:
        for name in filter(None, (flow.name, flow.source, *flow.targets)):
            inputs[name] |= flow.total_rate.names | flow.noise.names
    found: set[str] = set()
    latest = set(names_in(roots))
    while latest:
        found |= latest
        latest = {name for each in latest for name in inputs.get(each, ())} - found
    return found
