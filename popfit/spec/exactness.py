"""Observations with no error: refuse those that have no likelihood, and point to `exact` where it was meant."""

from __future__ import annotations

import numpy as np

from popfit.errors import InputError, ResultWarning
from popfit.model.algebra import is_whole
from popfit.model.exact import is_exact, is_exact_measurement, whole_quantities
from popfit.model.expr import ZERO
from popfit.spec.problem import Problem


def check_exact(problem: Problem) -> None:
    """Refuses an exact observation of something that the model already fixes, which has no likelihood."""
    model = problem.model
    uncertain_starts = {*model.flat, *model.stationary, *(state for state, e in model.initial.items() if e.random)}
    for k, (name, e) in enumerate(model.observe.items()):
        if not is_exact(e):
            continue
        if model.deterministic or e.names.isdisjoint(model.tracked):
            remedy = "Add noise to the process, or give the observation an error; without `exact` it is least squares."
            raise InputError(f"{name} is exact, and has no noise behind it", remedy, model.places["observe", name])
        for series in problem.series if is_exact_measurement(e) else ():
            rows = np.flatnonzero(~np.isnan(series.y[:, k]))
            if (repeats := rows[1:][np.diff(series.times[rows]) == 0]).size:
                cause = f"{name} is exact, and has two values at time {series.times[repeats[0]]:.8g}"
                raise InputError(cause, "Keep one of them, or give the observation an error.", series.place(repeats[0]))
            if rows.size and series.times[rows[0]] == series.t0 and e.names.isdisjoint(uncertain_starts):
                cause = f"{name} is exact at t0, where `initial` already fixes it"
                remedy = "Make its state `flat` in `initial`, to start from the first value; or set an earlier t0."
                raise InputError(cause, remedy, series.place(rows[0]))


def ignored_noise(problem: Problem) -> list[ResultWarning]:
    """The warning for a noisy process that gets least squares only because an observable has no distribution."""
    model = problem.model
    if problem.method.get("name", "auto") != "auto" or not model.without_density:
        return []
    name = model.without_density[0]
    stated_noise = any(e.random for e in model.process) or any(flow.noise is not ZERO for flow in model.flows)
    counted_outright = model.kind == "flows" and is_whole(model.observe[name], whole_quantities(model))
    if not (stated_noise or counted_outright):
        return []
    written = model.text.get("observe", {}).get(name, "...")
    message = (
        f"{name} has no distribution, so this is least squares on the skeleton, which ignores the process noise. "
        f"If it is seen without error, write `{name}: exact({written})`; otherwise give it an error such as normal or "
        "negbin. To keep least squares, set `method: least-squares`."
    )
    return [ResultWarning("noise-ignored", message)]


def ignored_start(problem: Problem) -> list[ResultWarning]:
    """The warning for a random start that gets the skeleton only because no method can integrate over it."""
    drawn = [state for state, e in problem.model.initial.items() if e.random]
    if problem.method.get("name", "auto") != "auto" or not drawn:
        return []
    message = (
        f"No method can integrate over the random start of {drawn[0]}, so it is held at its centre. Give it a "
        "continuous distribution, or make it a parameter. To keep the centre, set `method: trajectory`."
    )
    return [ResultWarning("noise-ignored", message)]
