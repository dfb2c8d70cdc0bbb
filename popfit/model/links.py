"""Which observables measure which states, and on what scale a state is a population, read from the expression trees.

An observable y measures a quantity X if its value without error is g(X), where g can be inverted and holds no other
state. Then g^-1(y) is that observation on the scale of X: y / q for an index q X, or y / n for a binomial(n, X).

A state that the observations see only through exp(X), 10^X or expit(X) is a log or a logit of what is counted, and
is shown as that.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from popfit.model.algebra import affine, inverse
from popfit.model.distributions import without_noise
from popfit.model.expr import ONE, Expr, exp, log, number, replace_nodes, symbol
from popfit.model.functions import expit
from popfit.model.model import Model

OBSERVED = "@observed"
_SHOWN = "@shown"
SCALES: dict[str, Callable[[Expr], Expr]] = {  # each by how it is written, with {} for the state
    "exp({})": exp,
    "10^{}": lambda x: number(10) ** x,
    "expit({})": expit,
}


class Measurement(NamedTuple):
    """`value` takes an observation, named OBSERVED, to the scale on which the state is shown."""

    state: str
    observable: str
    value: Expr


def shown_scales(model: Model) -> dict[str, str]:
    """The key in SCALES of each state that is not shown as it is. The elements of one name share a scale."""
    seen_in, families = defaultdict(list), defaultdict(list)
    for centre in map(without_noise, model.observe.values()):
        for name in centre.names:
            seen_in[name].append(centre)
    for name, root in model.reported.items():
        if root is symbol(name):
            families[model.elements[name].base if name in model.elements else name].append(name)
    found: dict[str, str] = {}
    for states in families.values():
        sightings = [(centre, state) for state in states for centre in seen_in[state]]
        for scale in SCALES if sightings else ():
            if all(_sees_only(centre, state, scale) for centre, state in sightings):
                found |= dict.fromkeys(states, scale)
    return found


def _sees_only(centre: Expr, state: str, scale: str) -> bool:
    """Whether `centre` depends on the state only through its value on this scale. exp(a + X) does on exp(X)."""
    if state not in replace_nodes(centre, {SCALES[scale](symbol(state)): symbol(_SHOWN)}).names:
        return True
    form = affine(log(centre), [state]) if SCALES[scale] is exp else None
    return form is not None and form.get(symbol(state)) is ONE


def measurements(model: Model) -> Iterator[Measurement]:
    """Each pair of a reported quantity and an observable that measures it."""
    tracked, scales = frozenset(model.tracked), shown_scales(model)
    made_of = defaultdict(list)
    for name, root in model.reported.items():
        made_of[root.names & tracked].append(name)
    for observable, e in model.observe.items():
        centre = without_noise(e)
        states = centre.names & tracked
        for name in made_of[states] if states else ():
            root = model.reported[name]
            show = SCALES[scales[name]] if name in scales else lambda x: x
            if (value := _solved(centre, show(root), states)) is not None:
                yield Measurement(name, observable, value)
            elif name in scales and (value := _solved(centre, root, states)) is not None:
                yield Measurement(name, observable, show(value))


def _solved(centre: Expr, part: Expr, states: frozenset[str]) -> Expr | None:
    """The value of `part` at which `centre` is the observation, if the states enter through nothing else."""
    centre = replace_nodes(centre, {part: symbol(_SHOWN)})
    return inverse(centre, _SHOWN, symbol(OBSERVED)) if centre.names.isdisjoint(states) else None
