"""Flows between compartments as the stages of a Program.

An Euler step is the Euler-multinomial scheme (Bretó, He, Ionides and King 2009). From a compartment of n, whose
exits have the rates r[1], ..., r[m] with sum R, each leaves with the chance P = 1 - exp(-R dt). For k from m down to 1,

    exit k ~ binomial(those not yet placed, P r[k] / ((1 - P) R + P (r[1] + ... + r[k]))).

An inflow is poisson(r dt). Noise of sd s multiplies a rate by a gamma draw of mean 1 and variance s^2 / dt. Events
act first. Rates, and the equations of the states beside the flows, then all see the same old values.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from popfit.model.clock import KEEP, STEP
from popfit.model.distributions import lower, primitive
from popfit.model.expr import (
    INF,
    NAN,
    ONE,
    ZERO,
    Expr,
    apply,
    equal,
    floor,
    if_else,
    pairwise,
    substitute_all,
    symbol,
    total,
)
from popfit.model.lowering import after_events
from popfit.model.model import Flow, Model
from popfit.model.rewrites import accurate

# A particle whose rates go wrong is frozen as it was, and this column says when: 1 + the step's number, plus a half
# if the fault is too many reactions; -1 for an impossible initial state.
FAULT = "@fault"
UNFROZEN = equal(symbol(FAULT), 0)
DT = symbol("dt")
LARGEST_RATE = 1e300  # so that sums of rates are finite
_AT_A_TIME = 1 << 18  # values that are rounded together


@dataclass(frozen=True)
class Reaction:
    """A flow as Gillespie's method sees it: its total rate, and what one passage adds to each column."""

    rate: Expr
    changes: dict[str, int]


def initial_fault(sizes: Iterable[Expr]) -> Expr:
    """The FAULT column at t0."""
    return pairwise("and", [(size > -1e-9) & (size < INF) for size in sizes]) - 1


def round_keeping_total(x: np.ndarray, compartments: list[int], fault: int) -> None:
    """Round these rows of (columns, particles) in place, by the method of largest remainders.

    All are rounded down, and what is left of the total goes to those with the largest remainders, the first of any
    that tie. A particle with a fault is left as it is.
    """
    width = max(1, _AT_A_TIME // len(compartments))
    for start in range(0, x.shape[1], width):
        part = x[:, start : start + width]
        sizes = part[compartments]
        whole = np.floor(sizes)
        if (whole == sizes).all():
            continue
        with np.errstate(invalid="ignore"):
            remainders = sizes - whole
        alike = (sizes == sizes[:, :1]).all()  # as they usually are, and then one particle's ranks serve all
        remainders = remainders[:, :1] if alike else remainders
        ranks = np.argsort(np.argsort(-remainders, axis=0, kind="stable"), axis=0)
        whole += ranks < np.rint(remainders.sum(axis=0))
        part[compartments] = np.where(part[fault] == 0, whole, sizes)


def rounded_keeping_total(sizes: Mapping[str, Expr], fault: Expr) -> dict[str, Expr]:
    """`round_keeping_total` as expressions."""
    remainders = [size - floor(size) for size in sizes.values()]
    left_over = total(remainders)
    nearest = floor(left_over + 0.5)
    to_share = nearest - if_else(
        equal(nearest, left_over + 0.5), nearest - 2 * floor(nearest / 2), 0
    )  # a tie goes to even
    rounded = {}
    for k, (name, size) in enumerate(sizes.items()):
        own = remainders[k]
        ahead = [*(other >= own for other in remainders[:k]), *(other > own for other in remainders[k + 1 :])]
        rank = total(if_else(condition, 1, 0) for condition in ahead)
        rounded[name] = if_else(equal(fault, 0), floor(size) + if_else(rank < to_share, 1, 0), size)
    return rounded


def euler_step(model: Model) -> dict[str, Expr]:
    rates, checks = _noisy_rates(model.flows)
    exits: dict[str, list[str]] = {state: [] for state in model.compartments}
    arrivals: dict[str, list[str]] = {state: [] for state in model.compartments}
    counts = {}
    for flow in model.flows:
        for target in flow.targets:
            arrivals[target].append(flow.name)
        if flow.source:
            exits[flow.source].append(flow.name)
        else:
            counts[flow.name] = primitive("poisson", f"flow.{flow.name}", rates[flow.name] * DT)
    for state, names in exits.items():
        counts |= _multinomial(state, {name: rates[name] for name in names})

    moved = {name: symbol(name) * symbol(KEEP) + counts[name] for name in model.counted if name in counts}
    for state in model.compartments:
        arriving, leaving = (total(counts[name] for name in names[state]) for names in (arrivals, exits))
        moved[state] = symbol(state) + arriving - leaving
    moved |= zip(model.equations, (accurate(lower(e)) for e in model.equations.values()), strict=True)
    return _after_events_or_frozen(model, moved, checks)


def gillespie_step(model: Model) -> tuple[dict[str, Expr], tuple[Reaction, ...]]:
    """What happens at the start of a step, and the reactions that then run until its end."""
    counted = set(model.counted)
    step = {name: symbol(name) * symbol(KEEP) for name in model.counted}
    if model.events:
        step = _after_events_or_frozen(model, step, [])
    reactions = []
    for flow in model.flows:
        ends = [state for state in (flow.source, *flow.targets) if state]
        changes = {state: flow.change(state) for state in ends if flow.change(state)}
        rate = if_else(flow.rate >= 0, flow.total_rate, NAN)
        reactions.append(Reaction(rate, changes | ({flow.name: 1} if flow.name in counted else {})))
    return step, tuple(reactions)


def _noisy_rates(flows: tuple[Flow, ...]) -> tuple[dict[str, Expr], list[Expr]]:
    """Each flow's rate during one step, and the conditions under which all are valid."""
    rates, checks = {}, []
    for flow in flows:
        rate, noise = lower(flow.rate), lower(flow.noise)
        checks += [(rate >= 0) & (rate < LARGEST_RATE), noise >= 0]
        if noise is not ZERO:
            shape = apply("min", DT / (noise * noise), 1e30)
            rate = rate * (primitive("gamma", f"noise.{flow.noise_group or flow.name}", shape) * (1 / shape))
        rates[flow.name] = rate
    return rates, checks


def _multinomial(state: str, rates: dict[str, Expr]) -> dict[str, Expr]:
    """How many take each exit. The last is drawn first, since rare ones such as deaths are usually listed last."""
    if not rates:
        return {}
    up_to = dict(zip(rates, accumulate(rates.values()), strict=True))  # each rate, with those before it
    *_, all_exits = up_to.values()
    leaves = -apply("expm1", all_exits * -DT)
    left, counts = symbol(state), dict[str, Expr]()
    for name in reversed(rates):
        still_open = (1 - leaves) * all_exits + leaves * up_to[name] if counts else all_exits
        chance = if_else(still_open > 0, leaves * rates[name] / still_open, 0) if len(rates) > 1 else leaves
        counts[name] = primitive("binomial", f"flow.{name}", left, chance)
        left = left - counts[name]
    return counts


def _after_events_or_frozen(model: Model, moved: dict[str, Expr], checks: list[Expr]) -> dict[str, Expr]:
    """The step that applies any events and then gives the columns their `moved` values, unless a check fails."""
    after = {state: lower(e) for state, e in after_events(model, whole=True).items()}
    if after:
        moved = {state: symbol(state) for state in after} | moved
        moved = dict(zip(moved, substitute_all(moved.values(), after), strict=True))
        sizes = [after[state] for state in model.compartments if state in after]
        checks = [*((size >= 0) & (size < INF) for size in sizes), *substitute_all(checks, after)]

    # Checks that all particles share are combined first, outside the particle loop.
    states = frozenset(model.states)
    checks = [check for check in dict.fromkeys(checks) if check is not ONE]
    shared = [check for check in checks if not check.random and states.isdisjoint(check.names)]
    own = [check for check in checks if check.random or not states.isdisjoint(check.names)]
    sound = pairwise("and", shared) & pairwise("and", [UNFROZEN, *own])
    fault = if_else(sound | apply("not", UNFROZEN), symbol(FAULT), symbol(STEP) + 1)
    return {name: if_else(sound, e, symbol(name)) for name, e in moved.items()} | {FAULT: fault}
