"""The likelihood or the sum of squares over two parameters: a slice through the estimates, or a profile.

A slice is l(a, b) with the other parameters at their estimates, and a profile the maximum over them. The region
holds the points within the cutoff for two dimensions of the maximum: 3.00 at 95%.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from popfit.analysis.fitted import Fitted, refuse_random, require_name
from popfit.analysis.profile.curve import HIGHER
from popfit.errors import InputError, ResultWarning, amount
from popfit.filters.base import ExactFilter
from popfit.methods.base import Method, NoisyLikelihood
from popfit.methods.estimates import Link
from popfit.methods.exact.bfgs import maximise
from popfit.methods.exact.objective import Loglik
from popfit.methods.tables import joined
from popfit.model.parameters import Space
from popfit.parallel import Runner, subseed
from popfit.results import Result

Likelihood = TypeVar("Likelihood")
Ranges = Mapping[str, tuple[float, float]]
STANDARD_ERRORS = 4.0  # to each side, by default


def check_surface(method: Method, names: tuple[str, str], ranges: Ranges, profiled: bool) -> None:
    if method.maximises is None or (profiled and method.maximises != "exact"):
        remedy = (
            "A slice needs a maximum-likelihood or least-squares method, and "
            "--profile an exact one: try --set method=auto."
        )
        raise InputError(
            f"the method {method.name} cannot give this surface", remedy, method.problem.document.place("method")
        )
    for name in names:
        refuse_random(name, method, "likelihood surface")
        require_name(name, list(method.space.names), "parameter")
    if names[0] == names[1]:
        raise InputError(f"{names[0]} is named twice", "Name two different parameters.")
    for name, (low, high) in ranges.items():
        require_name(name, list(names), "axis")
        p = method.space[name]
        if not (p.low <= low < high <= p.high and math.isfinite(high - low)):
            raise InputError(
                f"the range of {name}, {low:g} to {high:g}, is not a rising one within its bounds",
                f"Keep between {p.low:g} and {p.high:g}.",
            )


def _axis(fitted: Fitted, name: str, points: int, ranges: Ranges) -> np.ndarray:
    if name in ranges:
        return np.linspace(*ranges[name], points)
    p, se = fitted.method.space[name], fitted.result.parameters[name].se
    link, value = Link(p.low, p.high), fitted.values[fitted.method.space.names.index(name)]
    half = STANDARD_ERRORS * se * link.slope(value) if se else math.inf
    if not se and min(value - p.low, p.high - value) < 1e-4 * min(p.high - p.low, abs(p.value) or 1.0):  # on a bound
        reach = (p.high - p.low) / 2 if link.below and link.above else 2 * abs(p.value - value) or 1.0
        return np.linspace(max(value - reach, p.low), min(value + reach, p.high), points)
    if link.bounded:
        half = min(half, 2.5 if se else 0.7)
    elif not se:
        half = abs(value) / 2 or 1.0
    return link.back(link.forward(value) + half * np.linspace(-1, 1, points))


class SurfaceGrid(NamedTuple, Generic[Likelihood]):
    """What every line of the grid shares. A line holds the first parameter, and runs `across` the second."""

    likelihood: Likelihood
    space: Space  # at the estimates
    names: tuple[str, str]
    across: np.ndarray

    def line(self, first: float) -> dict[int, Space]:
        """The parameters at each point, except where two members of a simplex leave nothing to the rest."""
        found = {}
        for k, second in enumerate(self.across):
            space = self.space.with_values(dict(zip(self.names, (first, second), strict=True)), fixed=True)
            names = {p.simplex for p in space.parameters if p.simplex}
            simplexes = [[p.value for p in space.parameters if p.simplex == name] for name in names]
            if all(min(shares) >= 0 and math.isclose(sum(shares), 1) for shares in simplexes):
                found[k] = space
        return found


def _noisy_slice(grid: SurfaceGrid[NoisyLikelihood], unit: tuple[float, int]) -> np.ndarray:
    (first, seed), logliks = unit, np.full(len(grid.across), -np.inf)
    for k, space in grid.line(first).items():
        logliks[k] = grid.likelihood.loglik(space.values, subseed(seed, k))
    return logliks


def _exact_slice(grid: SurfaceGrid[ExactFilter], first: float) -> np.ndarray:
    logliks = np.full(len(grid.across), -np.inf)
    if line := grid.line(first):
        logliks[list(line)] = grid.likelihood.loglik(np.array([space.values for space in line.values()]))
    return logliks


def _exact_profile(grid: SurfaceGrid[ExactFilter], first: float) -> np.ndarray:
    """The searches go outwards from the estimate, each from its inner neighbour's optimum."""
    line, logliks, optima = grid.line(first), np.full(len(grid.across), -np.inf), dict[int, np.ndarray]()
    middle = int(np.abs(grid.across - grid.space[grid.names[1]].value).argmin())
    for k in sorted(line, key=lambda k: abs(k - middle)):
        objective, estimates = Loglik(grid.likelihood, line[k]), line[k].start
        inner = k - int(np.sign(k - middle))
        starts = np.array([optima.get(inner, estimates), estimates])
        optimum = maximise(objective, starts[objective(starts).argmax()], tolerance=1e-5)
        logliks[k], optima[k] = optimum.loglik, optimum.point
    return logliks


def surface(
    fitted: Fitted,
    names: tuple[str, str],
    ranges: Ranges,
    points: int | None,
    profiled: bool,
    level: float,
    runner: Runner,
) -> Result:
    method, result, space = fitted.method, fitted.continued("surface"), fitted.at_estimates.space
    others = [p.name for p in space.free if p.name not in names]
    exact, searched = method.maximises == "exact", profiled and bool(others)
    points = points or (51 if exact and not searched else 21)
    first, second = (_axis(fitted, name, points, ranges) for name in names)
    if exact:
        likelihood = method.objective(fitted.values, 20 * points**2 if profiled else points**2 / 10).filter
        top = float(likelihood.loglik(fitted.values[None])[0])
        grid = SurfaceGrid(likelihood, space, names, second)
        lines = runner.map(_exact_profile if searched else _exact_slice, grid, first.tolist(), label="Surface")
    else:
        assert result.loglik is not None
        top = result.loglik
        noisy_grid = SurfaceGrid(method.scorer(fitted.values, runner), space, names, second)
        units = [(float(value), subseed(fitted.problem.seed, "surface", k)) for k, value in enumerate(first)]
        lines = runner.map(_noisy_slice, noisy_grid, units, label="Surface")
    logliks, cutoff = np.concatenate(lines), method.cutoff(level, 2)

    estimated = all(space[name] in space.free for name in names)
    if estimated and exact and logliks.max() > top + HIGHER:
        found = f"The surface rises {amount(logliks.max() - top, '.3g')} above the fit in log-likelihood."
        result.warnings.append(ResultWarning("higher-peak", f"{found} Fit again from the best row of surface.csv."))
    if exact or not estimated:  # the highest of many noisy values would overstate the maximum
        top = max(top, logliks.max())
    logliks = np.where(np.isfinite(logliks), logliks, np.nan)
    own = method.loglik_columns(logliks) | {"drop": top - logliks, "inside": top - logliks <= cutoff}
    axes = dict(zip(names, (np.repeat(first, points), np.tile(second, points)), strict=True))
    table = joined(own, axes)
    result.tables["surface"] = table[[*table.columns[-2:], *table.columns[:-2]]]
    result.details["surface"] = {
        "parameters": names,
        "kind": "slice" if others and not profiled else "profile",
        "level": level,
        "cutoff": cutoff,
    }
    return result
