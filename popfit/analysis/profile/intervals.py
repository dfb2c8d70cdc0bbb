"""Profile likelihood intervals, for parameters and derived quantities.

The profile of a quantity g is l_p(u) = max {l(theta) : g(theta) = u}. Its interval holds the u at which l_p(u) is
within the method's cutoff of its maximum (Venzon and Moolgavkar 1988).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from popfit.analysis.fitted import Fitted, refuse_random, require_name
from popfit.analysis.profile.curve import Curve
from popfit.analysis.profile.exact import exact_profiles
from popfit.analysis.profile.monte_carlo import monte_carlo_profile
from popfit.errors import InputError, ResultWarning
from popfit.methods.base import Method
from popfit.methods.estimates import limits_of
from popfit.model.elements import names_meant
from popfit.model.expr import Expr, symbol
from popfit.parallel import Runner
from popfit.results import Result


def profiled_quantities(method: Method, names: Sequence[str]) -> dict[str, Expr]:
    """The quantities named or, with no names, every free parameter and, for an exact likelihood, every derived one."""
    problem = method.problem
    if method.maximises is None:
        remedy = "Profiles need kalman, grid, trajectory, least-squares or if2: try --set method=auto."
        raise InputError(
            f"the method {method.name} maximises no likelihood to profile", remedy, problem.document.place("method")
        )
    free = {p.name: symbol(p.name) for p in method.space.free}
    varying = {name: root for name, root in problem.derived.items() if root.names & free.keys()}
    known = free | (varying if method.maximises == "exact" or method.searches_held else {})

    names = [element for name in names for element in names_meant(name, known) or [name]]
    for name in names:
        refuse_random(name, method, "profile")
        require_name(name, [*method.space.names, *problem.derived], "parameter or derived quantity")
        if name in varying.keys() - known.keys():
            raise InputError(
                f"{name} is derived, and {method.name} can profile only parameters",
                f"Write the model with {name} as a parameter.",
            )
        if name not in known:
            raise InputError(f"{name} is fixed, so it has no profile", "Give it a start in place of its fixed value.")
    if not known:
        raise InputError("every parameter is fixed, so there is nothing to profile", "Give some a start.")
    return {name: known[name] for name in names or (known if method.maximises == "exact" else free)}


def profile(fitted: Fitted, roots: dict[str, Expr], level: float, points: int, runner: Runner) -> Result:
    """The fit with these quantities' profile intervals. `points` is the number of searches along a noisy profile."""
    if fitted.method.maximises == "exact":
        result, curves = exact_profiles(fitted, roots, level, runner)
    else:
        result = fitted.continued("profile")
        curves = {name: monte_carlo_profile(fitted, result, name, roots[name], level, points, runner) for name in roots}
    for name, curve in curves.items():
        _add_interval(result, name, curve, limits_of(roots[name], fitted.method.space))
    result.interval, result.details["level"] = "profile", level
    if level != 0.95:  # one table never mixes two levels
        for group in (result.parameters, result.derived):
            group |= {
                name: replace(group[name], lower=None, upper=None, interval=None) for name in group if name not in roots
            }
    if curves:
        result.tables["profile"] = pd.concat([curve.table for curve in curves.values()], ignore_index=True)
    return result


def _add_interval(result: Result, name: str, curve: Curve, limits: tuple[float, float]) -> None:
    """An open end is the quantity's own limit."""
    group = result.parameters if name in result.parameters else result.derived
    lower, upper = (limit if end is None else end for end, limit in zip(curve.ends, limits, strict=True))
    group[name] = replace(group[name], lower=lower, upper=upper, interval="profile")
    result.details.setdefault("profile", {})[name] = {
        "open_below": curve.ends[0] is None,
        "open_above": curve.ends[1] is None,
        "cutoff": curve.cutoff,
    }
    followed = curve.table["value"].min(), curve.table["value"].max()
    for end, limit, side, farthest in zip(curve.ends, limits, ("below", "above"), followed, strict=True):
        if end is None:
            given = f"Its bound of {limit:g} stands for that end" if math.isfinite(limit) else "That end is null"
            found = (
                f"The interval of {name} is open {side}: the profile does not fall far "
                f"enough by {farthest:.4g}, as far as it was followed."
            )
            result.warnings.append(ResultWarning("open-interval", f"{found} {given}: report a one-sided limit."))
