"""A model as a chain of like *stages*, each a smooth function of the states x and of its own latents u (draws.py):

    x' = F(x, u),    with the cost  c(x, u) + o(x'),

where c is minus the log density of u, and o that of the row, if one follows. The latents are the variables of the
integral, so a state needs no noise of its own: a lag, an accumulator and a random effect are states like any other.

A stage's record says what it does. It STARTS the series from `initial`, or MOVES it by one step, or leaves x as it is,
for a replicate row. A latent that a stage does not use is a standard normal, whose integral is exactly 1. So is the
latent of a state that is seen by `exact`: the row gives x', and c has the step's density there. An ODE moves by one
step of the classical Runge-Kutta method.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from popfit.engines.program import row_density
from popfit.engines.system import build_system
from popfit.engines.timeline import record_names
from popfit.filters.laplace.draws import LATENTS, standard_cost
from popfit.filters.laplace.parts import draws_in, hidden_states, independent_groups
from popfit.model.algebra import derivative, inverse, is_positive
from popfit.model.clock import NOW
from popfit.model.distribution import value_of
from popfit.model.distributions import distribution_of, draw, is_mixture, usual_part, without_noise
from popfit.model.exact import SEEN, is_exact, observed_step, reading_of
from popfit.model.expr import (
    NAN,
    ONE,
    ZERO,
    Expr,
    equal,
    exp,
    flatten,
    fold,
    if_else,
    log,
    names_in,
    rebuild,
    substitute,
    substitute_all,
    symbol,
    total,
    walk,
)
from popfit.model.model import Model
from popfit.model.recurrences import RECURRENCES
from popfit.model.rewrites import accurate
from popfit.model.scales import stored_as_logs
from popfit.model.stationary import StationaryStart

STARTS, MOVES = "@starts", "@moves"
AT_ROW = "@row "
OPENS, LENGTH = "@opens", "@length"  # of a Runge-Kutta step: whether it is the first of its segment, and how long
MOST_LINKED = 150  # states in one independent part
_EXACT_COST = "@exact cost"


def at_row(name: str) -> str:
    """A record's column as the row sees it. Under its plain name, it is as the step sees it."""
    return AT_ROW + name


def stationary_inputs(count: int) -> tuple[str, ...]:
    """The names of several stationary states' means, and then of the root of their variance, by rows."""
    return tuple(f"@stationary {k}" for k in range(count + count * count)) if count > 1 else ()


@dataclass(frozen=True)
class SmoothStage:
    """The expressions of a stage. In them a state's name stands for its *coordinate*, of which `natural` is the state.

    A coordinate is the log of a positive state, the latent of a constant one, and otherwise the state itself.
    """

    natural: dict[str, Expr]
    latents: tuple[str, ...]
    inputs: tuple[str, ...]
    following: tuple[Expr, ...]  # F
    latent_cost: Expr  # c
    row_cost: Expr  # o
    guesses: tuple[Expr, ...]  # the coordinates at which a row's values are as expected; NaN where it does not say
    centres: tuple[Expr, ...]  # the latents to start a search from
    simulated: tuple[Expr, ...]  # F with the model's own draws in it, and no regard to the row
    random_starts: tuple[int, ...]  # the latents of the start's own draws, such as random effects
    has_wild_rows: bool  # whether a value may be an outlier, so that a path which follows the rows can mislead

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.natural)

    @cached_property
    def _roots(self) -> list[Expr]:
        return [*self.following, self.latent_cost, self.row_cost, *self.guesses, *self.centres]

    @cached_property
    def record(self) -> tuple[str, ...]:
        """The columns that a stage reads."""
        used = names_in([*self._roots, *self.simulated]) | {STARTS, MOVES}
        return tuple(sorted(used.difference(self.states, self.latents, self.inputs)))

    @cached_property
    def digest(self) -> str:
        """Changes whenever the compiled code would."""
        content = (self.states, self.latents, self.inputs, self.record, flatten(self._roots))
        return hashlib.sha256(repr(content).encode()).hexdigest()


def stage_objection(model: Model) -> str | None:
    """Why a model has no stages, if it has none."""
    if model.kind == "flows":
        return "flows move whole numbers, and it needs continuous states"
    if model.kind == "static" or not (model.flat or model.stationary or not model.deterministic):
        return "it has no process noise, random start or random effect to integrate over"
    for section in ("initial", "equations"):
        for state, e in getattr(model, section).items():
            for drawn in draws_in([e]):
                if drawn.value[0] not in LATENTS:
                    kind = "a count" if distribution_of(drawn).discrete else "a mixture"
                    return f"{state} is drawn as {kind}, and it needs continuous draws with one mode"
    step = observed_step(model)
    if isinstance(step, str):
        return step
    if unread := [name for name, e in model.observe.items() if is_exact(e) and name not in step.observables]:
        return f"{unread[0]} is an exact count, and it needs continuous states"
    if (linked := max(len(states) for states, _ in independent_groups(model))) > MOST_LINKED:
        return f"{linked} states depend on each other, and its time grows as their cube; it takes {MOST_LINKED}"
    hidden = hidden_states(model)
    for name, e in (model.equations | model.observe).items():
        if any(part.op in ("floor", "round") and (part.random or hidden & part.names) for part in walk([e])):
            return f"the expression of {name} rounds a random value, so it has no slope"
    for name in model.censored:
        for part in walk([row_density(replace(model, observe={name: model.observe[name]}))]):
            shapes = part.args[: 2 if part.op == "beta_fraction" else None] if part.op in RECURRENCES else ()
            if any(derivative(shape, state) is not ZERO for shape in shapes for state in hidden & shape.names):
                return f"the probability of a censored value of {name} has no derivative that popfit can work out"
    return None


def acts_on_draws(model: Model, operations: Collection[str]) -> bool:
    """Whether the model puts a random value through one of these operations."""
    hidden, roots = hidden_states(model), [*model.initial.values(), *model.equations.values(), *model.observe.values()]
    return any(e.op in operations and (e.random or not hidden.isdisjoint(e.names)) for e in walk(roots))


def _with_latents(roots: Mapping[str, Expr]) -> tuple[dict[str, Expr], dict[Expr, tuple[Expr, Expr]]]:
    """The expressions with latents in place of their draws, and each draw's latent and cost."""
    found: dict[Expr, tuple[Expr, Expr]] = {}

    def visit(e: Expr, args: list[Expr]) -> Expr:
        if e.op != "draw":
            return rebuild(e, args)
        u = symbol(_latent(len(found)))
        value, cost = LATENTS[e.value[0]](u, *args)
        found[e] = u, cost
        return value

    return dict(zip(roots, fold(roots.values(), visit, lambda e: e.random), strict=True)), found


def _latent(k: int) -> str:
    return f"@latent {k}"


def build_stage(model: Model) -> SmoothStage:
    """The stage of a model to which `stage_objection` has none."""
    to_row = {name: symbol(at_row(name)) for name in record_names(model)}
    plain = _runge_kutta(model) if model.kind == "ode" else model.equations
    equations, settled = _given_exact_values(model, plain, to_row)
    equations, step_latents = _with_latents(equations)
    step_costs = [
        if_else(settled[drawn.value], standard_cost(u), cost) if drawn.value in settled else cost
        for drawn, (u, cost) in step_latents.items()
    ]
    drawn_starts = _starts(model, to_row)
    starts, start_latents = _with_latents(drawn_starts)
    start_costs = [ZERO if drawn.value[1].startswith("@flat") else cost for drawn, (_, cost) in start_latents.items()]
    latents = tuple(map(_latent, range(max(len(step_costs), len(start_costs), 1))))

    natural, logged = {state: symbol(state) for state in model.states}, stored_as_logs(model)
    first = {state: log(accurate(e)) if state in logged else accurate(e) for state, e in starts.items()}
    for state, e in starts.items():
        own = e.names.difference(model.parameters)
        if _is_constant(model, state) and len(own) == 1 and own <= set(latents) and state not in model.flat:
            (u,) = own
            natural[state], first[state] = accurate(substitute(e, {u: symbol(state)})), symbol(u)
        elif state in logged or (_is_constant(model, state) and is_positive(drawn_starts[state], model.nonnegative)):
            natural[state], first[state] = exp(symbol(state)), log(accurate(e))

    def in_coordinates(e: Expr) -> Expr:
        return accurate(substitute(e, natural))

    def staged(state: str, start: Expr, step: Expr) -> Expr:
        if _is_constant(model, state):
            return if_else(symbol(STARTS), start, symbol(state))
        moved = in_coordinates(step) if natural[state] is symbol(state) else log(in_coordinates(step))
        return if_else(symbol(STARTS), start, if_else(symbol(MOVES), moved, symbol(state)))

    def padded(costs: list[Expr]) -> Expr:
        return total([*costs, *(standard_cost(symbol(u)) for u in latents[len(costs) :])])

    step_cost = if_else(symbol(MOVES), in_coordinates(padded(step_costs) + equations[_EXACT_COST]), padded([]))
    guesses = _guesses(model, natural, to_row)
    return SmoothStage(
        natural=natural,
        latents=latents,
        inputs=(*model.parameters, *stationary_inputs(len(model.stationary))),
        following=tuple(staged(state, first[state], equations[state]) for state in model.states),
        latent_cost=if_else(symbol(STARTS), padded(start_costs), step_cost),
        row_cost=-substitute(in_coordinates(row_density(model)), to_row),
        guesses=tuple(guesses.get(state, NAN) for state in model.states),
        centres=_centres(model, latents, start_latents, to_row),
        simulated=tuple(staged(s, _with_draws(first[s], start_latents), plain[s]) for s in model.states),
        random_starts=tuple(k for k, cost in enumerate(start_costs) if cost is not ZERO),
        has_wild_rows=any(is_mixture(e) or distribution_of(e).name == "student_t" for e in model.observe.values()),
    )


def _is_constant(model: Model, state: str) -> bool:
    unmoved = ZERO if model.kind == "ode" else symbol(state)
    return model.equations[state] is unmoved and all(state not in event.changes for event in model.events)


def _with_draws(e: Expr, latents: Mapping[Expr, tuple[Expr, Expr]]) -> Expr:
    """With a standard normal for each latent, which is exact for normal and lognormal draws and close for others."""
    return substitute(e, {u.value: _standard(u.value) for u, _ in latents.values()})


def _standard(label: str) -> Expr:
    return draw("normal", [ZERO, ONE], label)


def _starts(model: Model, to_row: Mapping[str, Expr]) -> dict[str, Expr]:
    """`initial`, with draws for flat and stationary states too. A flat state's draw is labelled so, and has no cost."""
    starts = dict(model.initial)
    for state in model.flat:
        starts[state] = exp(_standard(f"@flat {state}")) if state in model.logged else _standard(f"@flat {state}")
    for reading in filter(None, (reading_of(model, name) for name in model.observe)):
        if reading.state in model.flat:
            seen = substitute(reading.value, {SEEN: symbol(value_of(reading.observable))})
            starts[reading.state] = substitute(seen, to_row)
    if (count := len(model.stationary)) == 1:
        starts[model.stationary[0]] = StationaryStart(model).as_expression()
    elif count:
        logged, moments = StationaryStart(model).logged, [symbol(name) for name in stationary_inputs(count)]
        for k, state in enumerate(model.stationary):
            root = moments[count * (k + 1) : count * (k + 2)]
            linear = moments[k] + total(entry * _standard(f"@stationary {j}") for j, entry in enumerate(root))
            starts[state] = exp(linear) if state in logged else linear
    return starts


def _given_exact_values(
    model: Model, plain: dict[str, Expr], to_row: Mapping[str, Expr]
) -> tuple[dict[str, Expr], dict[tuple[str, str], Expr]]:
    """The equations when the row gives some states, with minus their log density; and when it settles each draw."""
    step = observed_step(model)
    if isinstance(step, str) or not step.transitions:
        return plain | {_EXACT_COST: ZERO}, {}
    values = {name: to_row[value_of(name)] for name in step.observables}
    seen = {name: equal(y, y) for name, y in values.items()}
    equations, log_densities = step.guided(to_row, seen)
    cost, settled = ZERO, dict[tuple[str, str], Expr]()
    for transition in step.transitions:
        name = transition.reading.observable
        cost -= log_densities[name]
        settled |= {drawn.value: seen[name] for drawn in draws_in([transition.drawn])}
    return equations | {_EXACT_COST: cost}, settled


def _runge_kutta(model: Model) -> dict[str, Expr]:
    """An ODE's states after LENGTH from NOW. The step that OPENS a segment begins with the segment's jump."""
    system, length = build_system(model, 1.0), symbol(LENGTH)
    start = [if_else(symbol(OPENS), system.restart.get(name, symbol(name)), symbol(name)) for name in system.columns]
    slopes = [[ZERO] * len(start)]
    for share in (0.0, 0.5, 0.5, 1.0):
        point = {name: x + share * length * k for name, x, k in zip(system.columns, start, slopes[-1], strict=True)}
        slopes.append(substitute_all(system.derivatives, point | {NOW: symbol(NOW) + share * length}))
    return {
        name: x + length / 6 * (k1 + 2 * (k2 + k3) + k4)
        for name, x, k1, k2, k3, k4 in zip(system.columns, start, *slopes[1:], strict=True)
    }


def _read_off(model: Model, state: str, meanings: Mapping[str, Expr], others: Collection[str]) -> Expr:
    """The value of the state's name at which an observable that sees none of the `others` is as expected, or NaN."""
    found = NAN
    for name, e in model.observe.items():
        expected = substitute(without_noise(usual_part(e)), meanings)
        if state in expected.names and expected.names.isdisjoint(others) and not is_exact(e):
            y = symbol(value_of(name))
            if (value := inverse(expected, state, y + 0.5 * distribution_of(e).discrete)) is not None:
                found = if_else(equal(value - value, 0), value, found)  # if it is finite
    return found


def _guesses(model: Model, natural: Mapping[str, Expr], to_row: Mapping[str, Expr]) -> dict[str, Expr]:
    moving = {state for state in model.states if state in model.flat or not _is_constant(model, state)}
    return {state: substitute(_read_off(model, state, natural, moving - {state}), to_row) for state in moving}


def _centres(
    model: Model, latents: tuple[str, ...], drawn: Mapping[Expr, tuple[Expr, Expr]], to_row: Mapping[str, Expr]
) -> tuple[Expr, ...]:
    """0, except for a flat state: what the first row says of it, or of the state that it lags, or its stated value."""
    typical = {state: without_noise(e) for state, e in _starts(model, {}).items() if state not in model.flat}
    scales = {state: exp(symbol(state)) for state in model.logged if state in model.flat}
    centres = {}
    for e, (u, _) in drawn.items():
        if (state := e.value[1].removeprefix("@flat ")) != e.value[1]:
            stated = log(model.initial[state]) if state in scales else model.initial[state]
            while state in model.hidden and model.equations[state].op == "name":
                state = model.equations[state].value
            seen = substitute(_read_off(model, state, typical | scales, set(model.flat) - {state}), to_row)
            known = if_else(equal(seen, seen), seen, if_else(equal(stated - stated, 0), stated, 0))
            centres[u.value] = if_else(symbol(STARTS), known, 0)
    return tuple(centres.get(u, ZERO) for u in latents)
