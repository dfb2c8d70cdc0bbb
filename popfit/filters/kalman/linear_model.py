"""Recognise a linear-Gaussian model from its equations, on the natural or the log scale of each state.

The form sought is x0 = a + N(0, P), x' = T x + c + N(0, Q) and y = Z x + d + N(0, H), with H diagonal. Every
entry is an expression in the parameters, the covariates and the time.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field

from popfit.model.algebra import affine
from popfit.model.distributions import draw, lower
from popfit.model.exact import is_exact_measurement
from popfit.model.expr import ONE, ZERO, Expr, if_else, log, walk
from popfit.model.laws import GAUSSIAN
from popfit.model.linear import LinearMap, linear_map, matrix_of, offset_of
from popfit.model.model import Model, from_logs


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A model's linear form. `logged` states and `lognormal` observables enter it as their logarithms.

    `flat` and `stationary` are the positions of the states that start so, for which `initial` has zeros.
    """

    logged: frozenset[str]
    initial: LinearMap
    transition: LinearMap
    observation: LinearMap
    lognormal: tuple[bool, ...]
    flat: tuple[int, ...]
    stationary: tuple[int, ...]
    parameters: frozenset[str]


@dataclass(frozen=True)
class _ByEquations:
    """A model that equals any other with the same `equations`: all that its linear form depends on."""

    model: Model = field(compare=False)
    equations: tuple[Hashable, ...]


def linear_model(model: Model) -> LinearModel | str:
    """The model's linear form, or why it has none. A fit asks many times, and `--each` for every series."""
    sections = [tuple(section.items()) for section in (model.initial, model.equations, model.observe)]
    marked = (model.kind, model.logged, model.flat, model.stationary, model.censored, model.parameters)
    return _linear_model(_ByEquations(model, (*sections, *marked)))


@functools.lru_cache(maxsize=8)
def _linear_model(asked: _ByEquations) -> LinearModel | str:
    model = asked.model
    if model.kind != "step":
        return "it is not a `step` model"
    logged = model.logged

    found_later = (*model.flat, *model.stationary)  # the filter fills these in
    zeros = {state: ONE if state in logged else ZERO for state in found_later}
    initial = linear_map(model.initial | zeros, model.states, logged)
    if isinstance(initial, str):
        return f"the initial value of {initial} is not Gaussian"
    transition = linear_map(model.equations, model.states, logged)
    if isinstance(transition, str):
        return f"the step of {transition} is not linear with Gaussian noise, on the natural or the log scale"

    observations = {name: _as_gaussian(e, model) for name, e in model.observe.items()}
    means, variances = [], []
    for name, e in observations.items():
        if not e.random or e.value[0] not in GAUSSIAN:
            return f"{name} is not observed with normal or lognormal error"
        if name in model.censored:
            return f"{name} has censored values"
        mean, sd = affine(from_logs(e.args[0], logged), model.states), e.args[1]
        if mean is None or not sd.names.isdisjoint(model.states):
            return f"the observation of {name} is not linear in the states with a constant sd"
        means.append(mean)
        variances.append(if_else(sd >= 0, sd * sd, float("nan")))
    exact = sum(map(is_exact_measurement, model.observe.values()))
    if exact and exact > min(len(model.states), _noises(model)):
        return "it has more exact observations than sources of noise"
    observation = LinearMap(matrix_of(means, model.states), offset_of(means), variances)
    lognormal = tuple(e.value[0] == "lognormal" for e in observations.values())
    flat, stationary = (tuple(map(model.states.index, states)) for states in (model.flat, model.stationary))
    return LinearModel(
        logged, initial, transition, observation, lognormal, flat, stationary, frozenset(model.parameters)
    )


def _as_gaussian(e: Expr, model: Model) -> Expr:
    """An exact measurement as a normal or lognormal of sd 0, whichever is linear; any other observation as it is."""
    if not is_exact_measurement(e):
        return e
    if affine(from_logs(e.args[0], model.logged), model.states) is not None:
        return draw("normal", [e.args[0], ZERO], e.value[1])
    return draw("lognormal", [log(e.args[0]), ZERO], e.value[1])


def _noises(model: Model) -> int:
    return sum(e.op == "random" for e in walk(lower(e) for e in model.equations.values()))
