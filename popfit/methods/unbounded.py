"""A likelihood with no maximum: whole-number states seen with a continuous error whose sd is free.

The states equal the counts exactly with some probability P > 0. Each of the n densities is then of order 1 / sd, so the
likelihood is at least of order P / sd^n, which grows without bound as the sd goes to 0.
"""

from __future__ import annotations

import numpy as np

from popfit.errors import ResultWarning, listing
from popfit.model.algebra import is_whole
from popfit.model.distributions import distribution_of
from popfit.model.evaluate import evaluate
from popfit.model.expr import Expr
from popfit.model.model import Model
from popfit.model.parameters import Parameter
from popfit.spec.problem import Problem

_CONTINUOUS = ("normal", "lognormal", "student_t")  # the last two arguments of each are its location and scale
_SOME_COUNTS = np.array([7.0, 12.0, 31.0])


def unbounded_likelihood(problem: Problem) -> list[ResultWarning]:
    """A warning if the likelihood of the model, with its process noise, has no upper bound."""
    counts, observables, culprits = _random_counts(problem.model), [], []
    for k, (name, drawn) in enumerate(problem.model.observe.items()):
        if drawn.op != "draw" or distribution_of(drawn).name not in _CONTINUOUS:
            continue
        y = np.concatenate([series.y[:, k] for series in problem.series])
        if np.isnan(y).all() or (np.abs(y - np.rint(y)) > 1e-6).any() or not _can_be_whole(problem, drawn, counts):
            continue
        if free := _taking_to_zero(problem, drawn):
            observables.append(name)
            culprits += free
    if not observables:
        return []
    names = listing(dict.fromkeys(p.symbol for p in culprits))
    cause = (
        f"The states behind {listing(observables)} are whole numbers and can equal the data exactly, so under a "
        f"continuous error the likelihood is unbounded: it grows for ever as {names} takes the sd to 0. "
        "Any estimate is a local maximum at best, and a posterior may be improper."
    )
    step = "Observe with rounded_normal(mean, sd), or with poisson or negbin."
    return [ResultWarning("unbounded-likelihood", f"{cause} {step}")]


def _random_counts(model: Model) -> frozenset[str]:
    """The tracked quantities that are random whole numbers."""
    if model.kind == "flows":
        return frozenset((*model.compartments, *model.counted))
    whole = frozenset(model.equations if model.kind == "step" and not model.deterministic else ())
    whole = whole.difference(model.effects.states)
    while (kept := frozenset(state for state in whole if is_whole(model.equations[state], whole))) != whole:
        whole = kept
    return whole if any(model.equations[state].random for state in whole) else frozenset()


def _can_be_whole(problem: Problem, drawn: Expr, counts: frozenset[str]) -> bool:
    """Whether the centre depends on counts alone, and can be any whole number: by a free parameter, or as it is."""
    centre = distribution_of(drawn).centre(*drawn.args)
    states = centre.names.intersection(problem.model.tracked)
    if not states or not states <= counts:
        return False
    if any(p.symbol in centre.names for p in problem.space.free):
        return True
    known = problem.inputs(problem.space.values, problem.series[0]) | dict.fromkeys(states, _SOME_COUNTS)
    if not centre.names <= known.keys():
        return False
    with np.errstate(all="ignore"):
        values = evaluate(centre, known)
        steps = 1 / np.abs(np.diff(values) / np.diff(_SOME_COUNTS))  # the counts that move it by 1
    return bool(np.allclose(values, np.rint(values)) or np.allclose(steps, np.rint(steps)))


def _taking_to_zero(problem: Problem, drawn: Expr) -> list[Parameter]:
    """The free parameters that set only the sd, if their bounds let it vanish."""
    mean, sd = drawn.args[-2:]
    free = [p for p in problem.space.free if p.symbol in sd.names - mean.names]
    usual = dict.fromkeys(sd.names, 7.0) | problem.inputs(problem.space.values, problem.series[0])
    for extreme in (1e-30, -700.0, 1e30):  # for an sd or a variance, a log, and a precision
        ends = {p.symbol: np.clip(extreme, p.low, p.high) for p in free}
        with np.errstate(all="ignore"):
            if free and abs(evaluate(sd, usual | ends)) < 1e-9:
                return free
    return []
