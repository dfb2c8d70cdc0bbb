"""A model with every `let` written out: what the engines and filters derive their kernels from."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

from popfit.errors import Place
from popfit.model.distributions import without_noise
from popfit.model.effects import Effects
from popfit.model.elements import Element
from popfit.model.expr import ZERO, Expr, exp, names_in, substitute, symbol
from popfit.model.rewrites import accurate

Kind = Literal["step", "flows", "ode", "static"]


@dataclass(frozen=True)
class Flow:
    name: str
    source: str | None
    targets: tuple[str, ...]  # each gains everyone who passes
    rate: Expr  # per head of the source, or a total where there is none
    noise: Expr = ZERO
    noise_group: str | None = None  # flows of one group share their draw of the noise

    @property
    def total_rate(self) -> Expr:
        return self.rate * symbol(self.source) if self.source else self.rate

    def change(self, state: str) -> int:
        return self.targets.count(state) - (state == self.source)


@dataclass(frozen=True)
class Event:
    """New values of some states, all from the old ones, at each of the `times` and `every` so long after."""

    name: str
    times: tuple[float, ...]
    changes: dict[str, Expr]
    every: float | None = None
    until: float | None = None


class Condition(NamedTuple):
    """A quantity, free of states and draws, that must not be negative at t0 or at any step."""

    section: Literal["initial", "step"]
    quantity: Expr


@dataclass(frozen=True)
class Model:
    """`equations` holds the derivatives of an `ode`, or the next values of a `step`, which may stand beside flows.

    A flat state's entry in `initial` is the value to simulate from when there are no data, or NaN. `text` keeps
    the sections as the user wrote them, for reports; `places` is keyed by (section, name).

    Indices, stages and lags are already written out, and `lowered` has made the accumulators states.
    `elements` says what each indexed name is an element of,
    `hidden` has the states and flows that stages, lags and `effects` add, and `order` the other names as written.
    """

    name: str
    kind: Kind
    initial: dict[str, Expr]
    observe: dict[str, Expr]
    equations: dict[str, Expr] = field(default_factory=dict)
    flows: tuple[Flow, ...] = ()
    flat: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    nonnegative: frozenset[str] = frozenset()  # parameters whose declared bounds say so
    logged: frozenset[str] = frozenset()  # states that filters treat as logs, on which scale `flat` is flat
    presumed: tuple[Condition, ...] = ()  # what keeps those positive at the spec's values, but not at all allowed ones
    censored: tuple[str, ...] = ()  # the observables of which some values are known only as ranges
    dt: float | None = None
    starts_at_first_row: bool = False  # whether that is the default t0
    simulator: Literal["euler", "gillespie"] = "euler"
    text: dict[str, dict[str, str]] = field(default_factory=dict)
    places: dict[tuple[str, str], Place] = field(default_factory=dict)
    accumulate: dict[str, Expr] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    track: dict[str, Expr] = field(default_factory=dict)
    stationary: tuple[str, ...] = ()
    lags: dict[str, int] = field(default_factory=dict)  # each lagged state's longest lag, in steps of dt
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    elements: dict[str, Element] = field(default_factory=dict)
    hidden: frozenset[str] = frozenset()
    order: tuple[str, ...] = ()
    divisible: bool = False  # whether a step may be cut short
    stated: dict[str | None, dict[str, float]] = field(default_factory=dict)  # the parameters' values, by series
    effects: Effects = field(default_factory=Effects)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @property
    def is_static(self) -> bool:
        """Whether nothing moves: there is no state, or none but those of random effects."""
        return len(self.initial) == len(self.effects.states)

    @property
    def compartments(self) -> tuple[str, ...]:
        """The states that flows move whole numbers between."""
        return tuple(state for state in self.initial if self.kind == "flows" and state not in self.equations)

    @cached_property
    def counted(self) -> tuple[str, ...]:
        """What is summed over each reporting window: the flows that are observed, and the accumulators."""
        seen = names_in([*self.observe.values(), *self.track.values()])
        return (*(flow.name for flow in self.flows if flow.name in seen), *self.accumulate)

    @property
    def incidences(self) -> tuple[str, ...]:
        """The observables that report a flow, and so add up over time."""
        return tuple(name for name, e in self.observe.items() if e.names.intersection(self.counted))

    @property
    def without_density(self) -> tuple[str, ...]:
        """The observables that are given as a plain expression, with no distribution."""
        return tuple(name for name, e in self.observe.items() if e.op != "draw")

    @property
    def tracked(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.states, *self.counted)))

    @cached_property
    def reported(self) -> dict[str, Expr]:
        """What results show as states, each in terms of the tracked quantities."""
        shown = {name: symbol(name) for name in self.tracked if name not in self.hidden} | self.track
        return {name: shown[name] for name in self.order if name in shown} | shown

    @property
    def process(self) -> list[Expr]:
        rates = [e for flow in self.flows for e in (flow.rate, flow.noise)]
        return [*self.equations.values(), *rates, *(e for event in self.events for e in event.changes.values())]

    @property
    def deterministic(self) -> bool:
        return self.kind != "flows" and not any(e.random for e in [*self.initial.values(), *self.process])

    @property
    def initial_only(self) -> frozenset[str]:
        """The parameters that do nothing but set the initial state."""
        later = names_in([*self.process, *self.observe.values()])
        return names_in(self.initial.values()).intersection(self.parameters) - later

    def skeleton(self) -> Model:
        """The model with its process noise switched off. Flows keep their names, and are read as an ODE."""
        return replace(
            self,
            initial={state: without_noise(e) for state, e in self.initial.items()},
            equations={state: without_noise(e) for state, e in self.equations.items()},
            flows=tuple(replace(flow, rate=without_noise(flow.rate), noise=ZERO) for flow in self.flows),
            events=tuple(
                replace(event, changes={state: without_noise(e) for state, e in event.changes.items()})
                for event in self.events
            ),
        )

    def on_natural_scale(self) -> Model:
        """The model with no state treated as a logarithm."""
        return replace(self, logged=frozenset(), presumed=())


def from_logs(root: Expr, logged: frozenset[str]) -> Expr:
    """`root` in the form to compute with, for when the logged states' names stand for their logarithms."""
    return accurate(substitute(root, {state: exp(symbol(state)) for state in logged & root.names}))
