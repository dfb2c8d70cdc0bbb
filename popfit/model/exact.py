"""Observations with no error, `y: exact(g(x))`, whose likelihood is the density of the step itself.

If g is one-to-one, a row gives the state: x' = g^-1(y). By the Markov property and a change of variables,

    p(y | earlier rows) = f(g^-1(y) | the states before the step) |d g^-1 / dy|,

where f is the law of the state's equation; a count takes no Jacobian. Several states are taken in turn. Once one is
known, so is the draw that made it, and the equations that share this draw go on from that value.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from popfit.model.algebra import derivative, inverse, is_whole
from popfit.model.clock import KEEP
from popfit.model.distribution import value_of
from popfit.model.distributions import EXACT, EXACT_COUNT, draw
from popfit.model.expr import (
    INF,
    ZERO,
    Expr,
    apply,
    if_else,
    log,
    replace_nodes,
    substitute,
    substitute_all,
    symbol,
    walk,
)
from popfit.model.laws import Law, law_of
from popfit.model.model import Model

SEEN = "@seen"  # the observed value, in a Reading's expressions
_DRAW = "@draw"


def is_exact(e: Expr) -> bool:
    return e.op == "draw" and e.value[0] in (EXACT.name, EXACT_COUNT.name)


def is_exact_measurement(e: Expr) -> bool:
    """Whether an observation is exact and not of a count. It then has no density given the states."""
    return e.op == "draw" and e.value[0] == EXACT.name


def whole_quantities(model: Model) -> frozenset[str]:
    """The tracked quantities that every step leaves whole."""
    if model.kind == "ode":
        return frozenset()
    whole = {*model.compartments, *(flow.name for flow in model.flows), *model.equations, KEEP}
    whole.difference_update(model.effects.states)
    while failing := [name for name, e in model.equations.items() if name in whole and not is_whole(e, whole)]:
        whole.difference_update(failing)
    summed = {name for name, term in model.accumulate.items() if is_whole(term, whole)}
    return frozenset(whole | summed)


def with_exact_counts(model: Model) -> Model:
    """The model with each `exact` of a whole number marked as a count."""
    exact = {name: e for name, e in model.observe.items() if is_exact(e)}
    whole = whole_quantities(model) if exact else frozenset()
    counts = {
        name: draw(EXACT_COUNT.name, e.args, e.value[1]) for name, e in exact.items() if is_whole(e.args[0], whole)
    }
    return replace(model, observe=model.observe | counts)


@dataclass(frozen=True)
class Reading:
    """How an observable gives a state. The expressions are in SEEN, the parameters, and the row's covariates."""

    observable: str
    state: str
    value: Expr
    count: bool

    @property
    def slope(self) -> Expr:
        return derivative(self.value, SEEN)

    @property
    def log_jacobian(self) -> Expr:
        return ZERO if self.count else log(abs(self.slope))


def reading_of(model: Model, observable: str) -> Reading | None:
    """None unless the observable is exact, and a one-to-one function of a single state."""
    e = model.observe[observable]
    states = e.names.intersection(model.tracked)
    if not is_exact(e) or len(states) != 1 or not states <= model.equations.keys():
        return None
    (state,) = states
    value = inverse(e.args[0], state, symbol(SEEN))
    return None if value is None else Reading(observable, state, value, not is_exact_measurement(e))


@dataclass(frozen=True)
class Transition:
    """The step of one observed state, given those before it in turn.

    `drawn` is the random part of the equation, for which the name `placeholder` stands in later ones. `solved` is its
    value when the state's next value is `arrival`.
    """

    reading: Reading
    law: Law
    drawn: Expr
    solved: Expr

    @property
    def placeholder(self) -> str:
        return f"@drawn {self.reading.state}"

    @property
    def arrival(self) -> Expr:
        return _arrival(self.reading.state)

    @property
    def log_density(self) -> Expr:
        density = self.law.log_density(self.arrival)
        if not self.law.discrete:
            return density
        count = self.law.draw_at(self.arrival)
        return if_else(abs(count - apply("round", count)) > 1e-6, -INF, density)


def _arrival(state: str) -> Expr:
    return symbol(f"@arrival {state}")


@dataclass(frozen=True)
class ObservedStep:
    """A step cut up by what the exact observations say of it. `equations` are the model's, with placeholders."""

    transitions: tuple[Transition, ...]
    equations: dict[str, Expr]

    @property
    def observables(self) -> frozenset[str]:
        return frozenset(transition.reading.observable for transition in self.transitions)

    def meanings(self, arrivals: Mapping[str, Expr], seen: Mapping[str, Expr] | None = None) -> dict[str, Expr]:
        """What to substitute in `equations` and in the transitions, when the states arrive at these values.

        A state whose condition in `seen` is false is drawn as usual.
        """
        found: dict[str, Expr] = {}
        for transition in self.transitions:
            state = transition.reading.state
            found[transition.arrival.value] = arrivals[state]
            value = if_else(seen[state], transition.solved, transition.drawn) if seen else transition.solved
            found[transition.placeholder] = substitute(value, found)
        return found

    def guided(self, rows: Mapping[str, Expr], seen: Mapping[str, Expr]) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """The equations that put each observed state at its value, and each observable's log density of getting there.

        `rows` has what stands for the row's time and covariates, and for each observable's `value_of`. Where an
        observable's condition in `seen` is false, its state is drawn as usual and its log density is 0.
        """
        arrivals, is_seen, log_jacobians = {}, {}, {}
        for reading in (transition.reading for transition in self.transitions):
            at_row = {**rows, SEEN: rows[value_of(reading.observable)]}
            arrivals[reading.state] = substitute(reading.value, at_row)
            log_jacobians[reading.state] = substitute(reading.log_jacobian, at_row)
            is_seen[reading.state] = seen[reading.observable]

        meanings = self.meanings(arrivals, is_seen)
        equations = dict(zip(self.equations, substitute_all(self.equations.values(), meanings), strict=True))
        log_densities = {}
        for transition in self.transitions:
            state = transition.reading.state
            equations[state] = if_else(is_seen[state], arrivals[state], equations[state])
            log_density = substitute(transition.log_density, meanings) + log_jacobians[state]
            log_densities[transition.reading.observable] = if_else(is_seen[state], log_density, 0)
        return equations, log_densities


def observed_step(model: Model) -> ObservedStep | str:
    """The step given the exact observations, or why it has no density.

    A count whose step has no law is left out, since its probability can be found by simulating.
    """
    equations, transitions = dict(model.equations) if model.kind == "step" else {}, list[Transition]()
    readings = {name: reading_of(model, name) for name, e in model.observe.items() if is_exact(e)}
    waiting = [reading for reading in readings.values() if reading is not None and reading.state in equations]
    while transition := next(filter(None, (_transition(reading, equations) for reading in waiting)), None):
        transitions.append(transition)
        waiting.remove(transition.reading)
        known = {transition.drawn: symbol(transition.placeholder)}
        equations = {state: replace_nodes(e, known) for state, e in equations.items()}
    step = ObservedStep(tuple(transitions), equations)
    for name, reading in readings.items():
        if name not in step.observables and is_exact_measurement(model.observe[name]):
            return _why_no_density(name, reading, equations)
    return step


def _why_no_density(name: str, reading: Reading | None, equations: Mapping[str, Expr]) -> str:
    if reading is None or reading.state not in equations:
        return f"{name} is exact, and is neither a count nor a one-to-one function of one state of a `step` model"
    if not equations[reading.state].random:
        return f"{name} is exact, and the step of {reading.state} has no noise of its own"
    return f"{name} is exact, and the step of {reading.state} has no density that popfit can work out"


def _transition(reading: Reading, equations: Mapping[str, Expr]) -> Transition | None:
    """None unless the state's step has a law, and seeing the state settles every draw that it shares."""
    e = equations[reading.state]
    law = law_of(e, shifted_counts=True) if e.random else None
    if law is None or law.discrete != reading.count:
        return None
    own = _draws([e])
    drawn, solved = e, _arrival(reading.state)
    if len(own) == 1:
        (only,) = own
        if (value := inverse(replace_nodes(e, {only: symbol(_DRAW)}), _DRAW, solved)) is not None:
            drawn, solved = only, value
    left = _draws([replace_nodes(other, {drawn: symbol(_DRAW)}) for other in equations.values()])
    return Transition(reading, law, drawn, solved) if own.isdisjoint(left) else None


def _draws(roots: Collection[Expr]) -> frozenset[Expr]:
    return frozenset(e for e in walk(roots, lambda e: e.random) if e.op == "draw")
