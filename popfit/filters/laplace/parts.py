"""A model's independent parts, such as uncoupled sites, gathered into families whose members differ only in names.

The likelihood is the product of the parts'. A family is compiled once, and its members run side by side as series do,
so time is linear in the labels of a dimension.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from popfit.engines.timeline import limits_for
from popfit.model.clock import slope_of
from popfit.model.distribution import value_of
from popfit.model.expr import Expr, fold, names_in, number, rebuild, symbol, walk
from popfit.model.model import Model


class Part(NamedTuple):
    """What the names in its family's model stand for in one part: other names, or numbers. The rest are themselves."""

    names: dict[str, str]
    numbers: dict[str, float]

    def own(self, name: str) -> str:
        return self.names.get(name, name)

    @property
    def meanings(self) -> dict[str, Expr]:
        named = {name: symbol(own) for name, own in self.names.items()}
        return named | {name: number(value) for name, value in self.numbers.items()}


class Family(NamedTuple):
    """`model` is the first part, with a parameter for each number in which the parts differ."""

    model: Model
    parts: list[Part]


def hidden_states(model: Model) -> frozenset[str]:
    """The states that some draw reaches, unlike a counter."""
    found = {*model.flat, *model.stationary, *(state for state, e in model.initial.items() if e.random)}
    while more := [s for s, e in model.equations.items() if s not in found and (e.random or found & e.names)]:
        found.update(more)
    return frozenset(found)


def draws_in(roots: Iterable[Expr]) -> list[Expr]:
    return [e for e in walk(roots, lambda e: e.random) if e.op == "draw"]


def independent_groups(model: Model) -> list[tuple[list[str], list[str]]]:
    """Each part's states and observables. A state that no draw reaches is in every part that uses it."""
    if model.kind == "ode" and model.events:
        return [([*model.states], [*model.observe])]
    hidden, states = hidden_states(model), frozenset(model.states)
    uses = {state: model.equations[state].names & states for state in model.states}
    uses |= {value_of(name): e.names & states for name, e in model.observe.items()}
    leader: dict[Any, Any] = {}

    def root(item: Any) -> Any:
        while leader.setdefault(item, item) != item:
            leader[item] = leader[leader[item]]
            item = leader[item]
        return item

    first = next(state for state in model.states if state in hidden)
    for name, used in uses.items():
        own = draws_in([model.initial[name], model.equations[name]]) if name in hidden else []
        for link in [*own, *used & hidden] or [name if name in hidden else first]:
            leader[root(link)] = root(name)
    groups: dict[Any, set[str]] = {}
    for name in uses:
        groups.setdefault(root(name), set()).add(name)

    order, observables = {name: k for k, name in enumerate(uses)}, {value_of(name): name for name in model.observe}
    found = []
    for group in groups.values():
        while needed := {state for name in group for state in uses[name]} - group:
            group |= needed
        names = sorted(group, key=order.__getitem__)
        found.append(([n for n in names if n in states], [observables[n] for n in names if n not in states]))
    return found


class _Written:
    """A part's expressions. Its `form` is the same as another's if they differ only in names and in numbers."""

    def __init__(self, model: Model, kinds: dict[str, Any], states: list[str], observables: list[str]) -> None:
        self.states, self.observables = states, observables
        sections = ((model.initial, states), (model.equations, states), (model.observe, observables))
        self.roots = [section[name] for section, names in sections for name in names]
        self.nodes = list(walk([*map(symbol, states), *self.roots]))
        position = {e: k for k, e in enumerate(self.nodes)}

        def content(e: Expr) -> Any:
            if e.op == "number":  # its sign may decide that a state is positive
                return (e.value > 0) - (e.value < 0) if math.isfinite(e.value) else str(e.value)
            return kinds.get(e.value, e.value) if e.op == "name" else e.value and e.value[0]

        shape = tuple((e.op, content(e), *(position[arg] for arg in e.args)) for e in self.nodes)
        censored = tuple(name in model.censored for name in observables)
        self.form = shape, tuple(position[e] for e in self.roots), censored


def families(model: Model) -> list[Family]:
    kinds: dict[str, Any] = dict.fromkeys(model.covariates, "covariate")
    kinds |= {name: ("parameter", name in model.nonnegative) for name in model.parameters}
    marks = (frozenset(model.flat), frozenset(model.stationary), model.logged, model.hidden, model.accumulate)
    kinds |= {state: ("state", *(state in marked for marked in marks)) for state in model.states}
    alike: dict[Any, list[_Written]] = {}
    for states, observables in independent_groups(model):
        written = _Written(model, kinds, states, observables)
        alike.setdefault(written.form, []).append(written)
    return [_family(model, members) for members in alike.values()]


def _family(model: Model, members: list[_Written]) -> Family:
    first = members[0]
    differing = {
        k: f"@number {k}"
        for k, e in enumerate(first.nodes)
        if e.op == "number" and any(member.nodes[k] is not e for member in members)
    }
    named = {first.nodes[k]: symbol(name) for k, name in differing.items()}
    roots = iter(fold(first.roots, lambda e, args: named[e] if e in named else rebuild(e, args)))
    initial, equations, observe = (
        {name: next(roots) for name in names} for names in (first.states, first.states, first.observables)
    )
    used = names_in(first.roots)
    template = replace(
        model,
        initial=initial,
        equations=equations,
        observe=observe,
        flat=tuple(state for state in model.flat if state in initial),
        stationary=tuple(state for state in model.stationary if state in initial),
        logged=model.logged.intersection(initial),
        accumulate={name: term for name, term in model.accumulate.items() if name in initial},
        censored=tuple(name for name in model.censored if name in observe),
        covariates=tuple(name for name in model.covariates if name in used),
        parameters=(*(name for name in model.parameters if name in used), *differing.values()),
        nonnegative=model.nonnegative | {name for k, name in differing.items() if first.nodes[k].value > 0},
        track={},
    )

    def part(member: _Written) -> Part:
        names = {e.value: own.value for e, own in zip(first.nodes, member.nodes, strict=True) if e.op == "name"}
        names |= {slope_of(name): slope_of(names[name]) for name in template.covariates}
        for name, own in zip(first.observables, member.observables, strict=True):
            names |= zip((value_of(name), *limits_for(name)), (value_of(own), *limits_for(own)), strict=True)
        return Part(names, {name: member.nodes[k].value for k, name in differing.items()})

    return Family(template, [part(member) for member in members])
