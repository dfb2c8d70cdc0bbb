"""What a likelihood sees of the data: the rows up to the last observation, and the covariates until then."""

from __future__ import annotations

import hashlib

import numpy as np

from popfit.spec.problem import Problem, Series


def observed_part(series: Series) -> Series:
    """The series without the empty rows that follow its last observation. One with none keeps its first time."""
    last = series.times[series.observed].max(initial=series.times[0])
    return series.part(slice(0, int(np.searchsorted(series.times, last, side="right"))))


def observed_digest(problem: Problem) -> str:
    """A digest that rows added for the future, unused columns and the file's format leave as it is."""
    digest = hashlib.sha256()
    for series in map(observed_part, problem.series):
        digest.update(repr((series.name, series.window, series.given)).encode())
        arrays = [value for name, value in vars(series).items() if isinstance(value, np.ndarray) and name != "lines"]
        ends = np.append(series.t0, series.times)
        for covariate in series.covariates.values():
            knots = np.union1d(ends, covariate.times[(covariate.times > ends[0]) & (covariate.times < ends[-1])])
            arrays += [knots, covariate.at(knots), *([] if covariate.by_row is None else [covariate.by_row])]
        for array in [ends, *arrays]:
            numbers = np.asarray(array, dtype=float)
            digest.update(np.where(np.isnan(numbers), np.nan, numbers + 0.0).tobytes())  # one NaN, and one zero
    return digest.hexdigest()
