"""`check --halve-dt`: whether simulations and the likelihood at given values move when the step is halved."""

from __future__ import annotations

import math
from dataclasses import replace

from popfit.analysis.step_size.bias import simulated_effect
from popfit.analysis.step_size.steps import halved, longest_step, uses_dt
from popfit.errors import InputError, ResultWarning, amount
from popfit.methods import METHODS
from popfit.methods.base import Method
from popfit.methods.filter_choice import exact_choice
from popfit.parallel import Runner, subseed
from popfit.results import Result

SHIFT, CHANGE = 0.2, 0.5  # of simulated observations, in their sd; and of the log-likelihood: enough to matter


def add_halving(result: Result, method: Method, runner: Runner) -> None:
    """The simulated observations are compared, and the likelihood too if there are data."""
    problem, model, values = method.problem, method.problem.model, method.space.values
    if model.kind == "flows" and not method.process_noise:
        raise InputError(
            f"{method.name} solves the flows as an ODE, in which dt plays no part",
            "Add --set method=particle to check the stochastic model.",
        )
    if not uses_dt(model):
        raise InputError(
            "this model has no step to halve",
            "Only Euler flows, and steps written in terms of dt, depend on it.",
            problem.document.place("model"),
        )
    dt = longest_step(problem)
    pair = problem, halved(problem)
    shift = simulated_effect(pair, values).size
    found: dict[str, object] = {"dt": [dt, dt / 2], "conclusive": True, "shift": shift}
    moves = [f"the mean of a simulated observation by {amount(shift)} of its sd"] if shift > SHIFT else []
    if problem.layout.from_file and not model.without_density:
        noisy = method.name if method.maximises == "noisy" else None
        kind = METHODS[noisy or exact_choice(problem) or "particle"]
        kept = (
            {"particles", "replicates", "blocks", "update"} & kind.Options.model_fields.keys() & problem.method.keys()
        )
        options = kind.Options.model_validate({key: problem.method[key] for key in kept})
        seeded = [replace(each, seed=subseed(problem.seed, k)) for k, each in enumerate(pair)]
        whole, half = (kind(each, options).loglik(values, runner) for each in seeded)
        change = (half.loglik or 0.0) - (whole.loglik or 0.0)
        se = math.hypot(whole.loglik_se or 0.0, half.loglik_se or 0.0)
        found |= {"loglik": [whole.loglik, half.loglik], "change": change, "change_se": se}
        if abs(change) > max(CHANGE, 3 * se):
            moves.append(f"the log-likelihood by {change:.2f} (Monte Carlo error {se:.2f})")
        if not moves and not 3 * se < 4 * CHANGE:
            found["conclusive"] = False
            message = (
                f"A Monte Carlo error of {se:.2g} could hide the effect of halving dt. "
                "Check at a fit's values with --from, or raise method.particles."
            )
            result.warnings.append(ResultWarning("noisy-likelihood", message))
    result.details["halved_dt"] = found | {"moves": bool(moves)}
    if moves:
        result.warnings.append(
            ResultWarning(
                "coarse-dt",
                f"Halving dt from {dt:.6g} moves {', and '.join(moves)}. Set a smaller model.dt, and check again.",
            )
        )
