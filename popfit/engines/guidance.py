"""Particles for a model with exact observations.

No particle would hit an exact value by chance. So the last step before a row puts each observed state at its value,
and the particle is weighed by the density of getting there. Other states, and all steps in a gap, are drawn as usual.
It is the locally optimal proposal (Doucet, Godsill and Andrieu 2000), and has no error where every state is seen.
"""

from __future__ import annotations

from typing import NamedTuple

from popfit.model.clock import END
from popfit.model.distribution import value_of
from popfit.model.exact import ObservedStep
from popfit.model.expr import Expr, equal, symbol
from popfit.model.model import Model


def upcoming(name: str) -> str:
    """The column in which a guided program keeps a value of the row that it is approaching."""
    return f"@upcoming {name}"


def unguided(state: str) -> str:
    """The column that holds where a state would have gone by itself, which is its prediction."""
    return f"@unguided {state}"


class GuidedStep(NamedTuple):
    """The arguments of `Program.guided`, on the natural scale. Each exact observable has a term of the log ratio."""

    equations: dict[str, Expr]
    log_ratios: dict[str, Expr]
    looks_at: list[str]


def exact_proposal(model: Model, step: ObservedStep) -> GuidedStep:
    readings = [transition.reading for transition in step.transitions]
    shared = [name for name in model.covariates if any(name in reading.value.names for reading in readings)]
    of_the_row = {name: symbol(upcoming(name)) for name in ("t", *shared)}
    last_step = symbol(END) >= of_the_row["t"]

    values = {reading.observable: symbol(upcoming(value_of(reading.observable))) for reading in readings}
    seen = {name: last_step & equal(y, y) for name, y in values.items()}
    equations, log_ratios = step.guided(of_the_row | {value_of(name): y for name, y in values.items()}, seen)
    changed = {state: e for state, e in equations.items() if e is not model.equations[state]}
    return GuidedStep(changed, log_ratios, [*of_the_row, *(value_of(reading.observable) for reading in readings)])
