"""Parameter values drawn to reflect what a fit leaves uncertain.

They are the fit's own sample, from a posterior, a bootstrap or the integrated likelihood. Otherwise they are normal
on the working scale, so that none crosses a bound: with J the Jacobian of the natural values and V their covariance,
the working covariance is J^-1 V J^-T.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popfit.methods.estimates import values_of
from popfit.model.parameters import Space
from popfit.results import Result

SAMPLE_TABLE = "parameter_sample"
# Each table that holds a sample, its source, and the number of columns before the values.
_SAMPLES = (("draws", "posterior", 2), ("bootstrap", "bootstrap", 1), (SAMPLE_TABLE, "integrated", 1))


class ParameterDraws(NamedTuple):
    """`values` is (draws, parameters), equally weighted. A `source` of "none" says that all are the estimates."""

    values: np.ndarray
    source: str


def draw_parameters(result: Result, space: Space, count: int, rng: np.random.Generator) -> ParameterDraws:
    estimates, names = values_of(result, space), [p.name for p in space.free]
    values = np.tile(estimates, (count, 1))
    # Refits of data that were simulated on a bound stay near it, whatever else the real data allow.
    on_bound = SAMPLE_TABLE in result.tables and any(warning.code == "boundary" for warning in result.warnings)
    for table, source, first in _SAMPLES:
        if table in result.tables and names == result.free and not (on_bound and source == "bootstrap"):
            sample = result.tables[table].iloc[:, first : first + len(names)].to_numpy(dtype=float)
            values[:, space.positions(space.free)] = np.resize(rng.permutation(sample), (count, len(names)))
            return ParameterDraws(values, source)
    covariance = result.details.get("identified_covariance", result.covariance)
    if covariance is None or not names:
        return ParameterDraws(values, "none")

    padded = np.pad(np.nan_to_num(np.array(covariance, dtype=float)), (0, 1))  # zeros, for what the fit held fixed
    places = [result.free.index(p.name) if p.name in result.free else -1 for p in space.coordinates]
    point = space.working(estimates, margin=1e-15)
    jacobian = space.jacobian(point)[space.positions(space.coordinates)]
    inverse = np.linalg.inv(jacobian + 1e-300 * np.eye(space.size))
    working = np.nan_to_num(inverse @ padded[np.ix_(places, places)] @ inverse.T, posinf=0.0, neginf=0.0)
    variances, axes = np.linalg.eigh(working)
    root = axes * np.sqrt(np.maximum(variances, 0))
    half = rng.standard_normal((-(-count // 2), space.size)) @ root.T
    antithetic = np.vstack([half, -half])[:count]  # opposite pairs halve the Monte Carlo error
    return ParameterDraws(space.natural(point + antithetic), "normal")
