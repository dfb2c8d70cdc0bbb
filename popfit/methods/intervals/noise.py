"""Which parameters set the size of a noise, and which power of each is a standard deviation.

This is read from the model's equations. So an sd, a variance, a precision, a log sd and a negative binomial's size are
all recognised, whatever they are called.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from popfit.model.distributions import distribution_of, is_mixture, without_noise
from popfit.model.evaluate import Evaluator
from popfit.model.expr import ZERO, Expr, names_in, sqrt, walk
from popfit.model.model import Model
from popfit.model.parameters import Parameter, Space

_TYPICAL = 0.37  # stands for every other name while one parameter is varied
_POWERS = (0.2, 2.1)  # the range of a power that an sd can plausibly be


class Noise(NamedTuple):
    """A noise's sd is proportional to parameter^power, or to exp(power * parameter) if the parameter `is_log`.

    It is `alone` if nothing else can explain the scatter of its observations, so that the data rule out 0.
    """

    power: float
    is_log: bool = False
    alone: bool = False


def noise_parameters(model: Model, space: Space, process_noise: bool = True) -> dict[int, Noise]:
    """The noise parameters among the space's coordinates, by position. Without `process_noise`, only the errors'."""
    process = [*model.initial.values(), *model.process, *model.effects.distributions.values()] if process_noise else []
    equations = [*process, *model.observe.values()]
    in_skeleton = names_in(without_noise(e) for e in [*model.initial.values(), *model.process, *model.observe.values()])
    noisy_process = any(e.random for e in process)
    observations = [e for e in model.observe.values() if e.op == "draw" and not is_mixture(e)]
    continuous = [e for e in observations if not distribution_of(e).discrete]
    errors = {sd for e in continuous for sd in _sds_of(e)}

    found: dict[int, Noise] = {}
    for sd in _standard_deviations(equations):
        candidates = {k: p for k, p in enumerate(space.coordinates) if p.symbol in sd.names and not p.simplex}
        noises = {k: noise for k, p in candidates.items() if (noise := _dependence(sd, p))}
        # One that also moves the mean, as in lognormal(log(m) - s^2 / 2, s), counts if it is all that sets the sd.
        only = len({candidates[k].symbol for k in noises}) == 1 and sd.names.isdisjoint(model.tracked)
        for k, noise in noises.items():
            if only or candidates[k].symbol not in in_skeleton:
                found.setdefault(k, noise._replace(alone=noise.alone and sd in errors and not noisy_process))
    return found


def _standard_deviations(equations: list[Expr]) -> Iterator[Expr]:
    """What scales each draw: an argument of its own, or a factor on a draw that is centred at 0."""
    for e in walk(equations, lambda e: e.random):
        if e.op == "draw":
            yield from (sd for sd in _sds_of(e) if not sd.random)
        elif e.op in ("mul", "div") and e.args[0].random != e.args[1].random:
            drawn, factor = e.args if e.args[0].random else e.args[::-1]
            if without_noise(drawn) is ZERO:
                yield factor if e.op == "mul" else 1 / factor


def _sds_of(drawn: Expr) -> Iterator[Expr]:
    """The draw's sd, or its coefficient of variation beyond that of a count, up to a factor. A mixture has several."""
    for k, (name, argument) in enumerate(zip(distribution_of(drawn).arguments, drawn.args, strict=False)):
        if name in ("sd", "sdlog", "scale"):
            yield argument
        elif name in ("size", "shape"):
            yield 1 / sqrt(argument)
        elif name == "alpha":  # which beta follows
            yield 1 / sqrt(argument + drawn.args[k + 1])


def _dependence(sd: Expr, p: Parameter) -> Noise | None:
    """How the sd depends on the parameter where that dependence is strongest, if as a power or an exponential."""
    is_log = p.low < 0
    steps = np.arange(-14.0, 15.0)
    if not is_log and math.isfinite(p.high):
        steps += min(math.log(p.high) - 15, 0.0) if p.high <= 1 else 0.0
    values = dict.fromkeys(sd.names, _TYPICAL) | {p.symbol: steps if is_log else np.exp(steps)}
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log(np.abs(np.broadcast_to(Evaluator([sd])(values)[0], steps.shape))))
    if not np.isfinite(slopes).all():
        return None
    power = float(slopes[np.abs(slopes).argmax()])
    if not _POWERS[0] < abs(power) < _POWERS[1]:
        return None
    return Noise(round(power, 2), is_log, alone=bool(np.ptp(slopes) < 1e-6))
