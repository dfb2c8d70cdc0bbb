"""Refuse data that the observation model cannot produce at any parameter values, naming the row."""

from __future__ import annotations

import numpy as np

from popfit.errors import InputError
from popfit.model.distribution import value_of
from popfit.model.distributions import distribution_of
from popfit.model.evaluate import evaluate
from popfit.model.expr import ZERO, Expr, substitute
from popfit.spec.censoring import cell_text, limits_of
from popfit.spec.problem import Problem, Series
from popfit.spec.steps import cut_steps, row_values

_FOR_ZEROS = (
    "Use a distribution for counts (poisson, negbin). If a zero means too little to detect, give the limit, as in "
    '`censored: {"0": "<0.5"}` under `data`. Empty the cell only if nothing was measured.'
)


def check_support(problem: Problem) -> None:
    for series in problem.series:
        if problem.model.counted or problem.model.events:  # refuses windows that overlap, and endless events
            cut_steps(problem.model, series, continuous=True)
        for k, (name, drawn) in enumerate(problem.model.observe.items()):
            if drawn.random:
                _check_column(problem, series, name, drawn, k)


def _check_column(problem: Problem, series: Series, name: str, drawn: Expr, column: int) -> None:
    distribution, y = distribution_of(drawn), series.y[:, column]
    lowest, highest = limits_of(series)[:, column].T

    def refuse(at_fault: np.ndarray, reason: str, remedy: str) -> None:
        if at_fault.any():
            row = int(np.argmax(at_fault))
            found = f"{name} is {cell_text(series, row, column)} in the row for time {series.times[row]:.8g}"
            raise InputError(f"{found}, and {distribution.name} {reason}", remedy, series.place(row))

    logs = "" if problem.layout.logged else "If the file holds logarithms, set `scale: log` under `data`. "
    if distribution.discrete:
        remedy = f"{logs}For measurements that are not counts, observe a lognormal or normal."
        refuse((y != np.floor(y)) & ~np.isnan(y), "gives only whole numbers", remedy)
    if distribution.tails is None:
        refuse(~np.isnan(lowest), "cannot be censored", "Give the observation an error, such as normal or poisson.")
    if not distribution.discrete:
        refuse(lowest == highest, "gives a range of no width no probability", "Write the value itself.")
    if 0 in distribution.never:
        refuse(y == 0, "gives no zeros", _FOR_ZEROS)
    if 1 in distribution.never:
        refuse(y == 1, "stays below 1", "Observe the counts behind the proportion with binomial or beta_binomial.")

    held = {p.symbol: p.value for p in problem.space.parameters if p.fixed and p.series in (None, series.name)}
    observed = dict(zip(map(value_of, problem.model.observe), series.y.T, strict=True))
    known = row_values(problem.model, series) | held | observed
    low, high = (evaluate(e, known) if e.names <= known.keys() else np.nan for e in distribution.support(*drawn.args))
    refuse(
        (y < low) | (highest < low),
        "cannot be so low",
        f"{logs}If the value marks a missing one, list it under data.missing.",
    )
    refuse((y > high) | (lowest > high), "cannot be so high", "Correct the value, or the distribution's arguments.")

    if series.t0 == series.times[0] and problem.model.counted:
        centre = substitute(distribution.centre(*drawn.args), dict.fromkeys(problem.model.counted, ZERO))
        if centre is ZERO:
            remedy = "Make t0 one reporting period earlier than the first row."
            refuse((series.times == series.t0) & (y > 0), "counts a flow that has had no time since t0", remedy)
