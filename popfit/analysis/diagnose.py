"""Whether a fitted model could have made the data: quantile residuals, each row's likelihood, and simulations.

The quantile residual of y_t is Phi^-1(u), with u uniform between P(Y_t < y_t) and P(Y_t <= y_t) given the earlier
rows (Dunn and Smyth 1996). Under the true model the residuals are independent and standard normal. Their
autocorrelations r_k, each from n_k pairs, are tested by sum n_k r_k^2, a chi-square (Box and Pierce 1970).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popfit.analysis.fitted import Fitted
from popfit.analysis.simulate import simulated_table
from popfit.errors import ResultWarning, listing
from popfit.filters.decoding import Decoding
from popfit.methods.monte_carlo.probes import among_simulations, transform_of, usual_transform
from popfit.methods.monte_carlo.spectrum import Spectrum
from popfit.methods.tables import row_columns
from popfit.parallel import stream, subseed
from popfit.results import Result
from popfit.spec.censoring import limit_columns, range_text
from popfit.spec.problem import Problem, Series

FALSE_ALARMS = 0.02  # the chance that a true model fails any of the tests; and likewise that it has an outlier
FEWEST, MOST_LAGS, SPECTRUM_ROWS = 8, 20, 16
_MEANINGS = {
    "mean": "are not centred on zero",
    "variance": "have a variance other than one",
    "normality": "are not normal",
    "autocorrelation": "are autocorrelated",
}


def diagnose(fitted: Fitted, simulations: int) -> Result:
    result, problem = fitted.continued("diagnose"), fitted.problem
    if fitted.method.has_filter:
        decoded = list(zip(problem.series, fitted.decode(residuals=True), strict=True))
        parts = {name: [_residuals(fitted, *pair, name) for pair in decoded] for name in problem.model.observe}
        result.tables["residuals"] = pd.concat([part for own in parts.values() for part in own], ignore_index=True)
        _name_outliers(result, result.tables["residuals"])
        if not fitted.method.own_errors:
            result.tables["rows"] = pd.concat([_rows(fitted, *pair) for pair in decoded], ignore_index=True)
        _add_tests(result, {name: [part["residual"].to_numpy() for part in own] for name, own in parts.items()})
    simulated, spectra = [], list[pd.DataFrame]()
    for series in problem.series:
        y = _simulated(fitted, series, simulations)
        simulated.append(simulated_table(problem, series, y))
        spectra += _spectra(problem, series, y)
    result.tables["simulated"] = pd.concat(simulated, ignore_index=True)
    if spectra:
        result.tables["spectrum"] = pd.concat(spectra, ignore_index=True)
    return result


def _residuals(fitted: Fitted, series: Series, decoding: Decoding, name: str) -> pd.DataFrame:
    """One observable's quantile residuals and two-sided p-values."""
    from scipy.special import ndtr, ndtri

    k = list(fitted.problem.model.observe).index(name)
    y = series.y[:, k]
    if fitted.method.own_errors:
        expected = decoding.signals[name]["smoothed_mean"]
        below = upto = ndtr(fitted.method.residuals(y, expected, fitted.result.sse or 0.0))
    else:
        below, upto = decoding.forecasts[name]["below"], decoding.forecasts[name]["upto"]
    uniform = stream(fitted.problem.seed, "residuals", name, str(series.name)).random(len(y))
    probability = below + (upto - below) * uniform
    columns = {
        "observable": name,
        "line": pd.array([line or None for line in series.lines.tolist()], dtype="Int64"),
        "observed": y,
        "residual": ndtri(np.clip(probability, 1e-15, 1 - 1e-15)),
        "p_value": np.clip(2 * np.minimum(upto, 1 - below), 0, 1),
        **limit_columns(fitted.problem, series, k),
    }
    return pd.DataFrame(row_columns(fitted.problem, series) | columns)


def _rows(fitted: Fitted, series: Series, decoding: Decoding) -> pd.DataFrame:
    columns = {"loglik": np.where(series.observed, decoding.loglik + series.jacobian, np.nan)}
    if decoding.ess is not None:
        columns["ess"] = decoding.ess
    return pd.DataFrame(row_columns(fitted.problem, series) | columns)


def _as_seen(row: Mapping[Any, Any]) -> str:
    if not np.isnan(row["observed"]):
        return f"= {row['observed']:.6g}"
    return range_text(np.fmax(row["observed_min"], -np.inf), np.fmin(row["observed_max"], np.inf))


def _name_outliers(result: Result, table: pd.DataFrame) -> None:
    table["outlier"] = table["p_value"] < FALSE_ALARMS / max(table["p_value"].count(), 1)
    named = [
        f"{row['observable']} {_as_seen(row)} at time {row['time']:.8g}"
        + (f" of series {row['series']}" if "series" in row else "")
        + f" (line {row['line']})"
        for row in table[table["outlier"]].sort_values("p_value", kind="stable").to_dict("records")
    ]
    if named:
        found = f"The model can hardly have produced {listing(named, 5)}."
        result.warnings.append(
            ResultWarning(
                "outlier", f"{found} Check those rows, or allow a wider error, such as negbin, student_t or a mixture."
            )
        )


def autocorrelations(runs: list[np.ndarray]) -> pd.DataFrame:
    """Pooled over series, from the pairs of rows in which neither value is missing."""
    pooled = np.concatenate(runs)
    mean, variance, rows = np.nanmean(pooled), np.nanvar(pooled), []
    for lag in range(1, min(MOST_LAGS, max(map(len, runs)) // 4) + 1):
        products = np.concatenate([(run[lag:] - mean) * (run[:-lag] - mean) for run in runs])
        if (pairs := np.count_nonzero(~np.isnan(products))) >= FEWEST // 2:
            rows.append((lag, np.nansum(products) / pairs / variance, pairs))
    return pd.DataFrame(rows, columns=["lag", "autocorrelation", "pairs"])


def residual_tests(runs: list[np.ndarray]) -> dict[str, tuple[float, float]]:
    """Each test's statistic and p-value, against independent standard normal residuals."""
    from scipy import stats

    pooled = np.concatenate(runs)
    pooled = pooled[~np.isnan(pooled)]
    size = len(pooled)
    sum_of_squares, chi_square = size * pooled.var(), stats.chi2(size - 1)
    tests = {
        "mean": (pooled.mean(), 2 * stats.norm.sf(abs(pooled.mean()) * size**0.5)),
        "variance": (pooled.var(ddof=1), 2 * min(chi_square.cdf(sum_of_squares), chi_square.sf(sum_of_squares))),
        "normality": tuple(stats.shapiro(pooled) if size <= 5000 else stats.normaltest(pooled)),
    }
    if len(lags := autocorrelations(runs).head(10)):
        portmanteau = float(lags["pairs"] @ lags["autocorrelation"] ** 2)
        tests["autocorrelation"] = (portmanteau, stats.chi2.sf(portmanteau, len(lags)))
    return tests


def _add_tests(result: Result, residuals: dict[str, list[np.ndarray]]) -> None:
    enough = {
        name: runs
        for name, runs in residuals.items()
        if np.count_nonzero(~np.isnan(np.concatenate(runs))) >= FEWEST and np.nanstd(np.concatenate(runs)) > 0
    }
    if not enough:
        return
    rows = [(name, test, *found) for name, runs in enough.items() for test, found in residual_tests(runs).items()]
    result.tables["tests"] = table = pd.DataFrame(rows, columns=["observable", "test", "statistic", "p_value"])
    table["passed"] = table["p_value"] >= FALSE_ALARMS / len(table)
    result.details["tests"] = table.to_dict("records")
    lags = pd.concat({name: autocorrelations(runs) for name, runs in enough.items()}, names=["observable"])
    result.tables["autocorrelation"] = lags.reset_index(level=0).reset_index(drop=True)
    for name, failed in table[~table["passed"]].groupby("observable", sort=False):
        faults = ", and ".join(
            f"{_MEANINGS[test]} (p = {p:.2g})" for test, p in zip(failed["test"], failed["p_value"], strict=True)
        )
        result.warnings.append(
            ResultWarning("misfit", f"The residuals of {name} {faults}. See residuals.png, and reconsider the model.")
        )


def _simulated(fitted: Fitted, series: Series, size: int) -> np.ndarray:
    seed = subseed(fitted.problem.seed, "simulated", str(series.name))
    simulated = fitted.simulator(series, size).simulator.run(fitted.values, seed)
    return fitted.observations(simulated, seed)


def _spectra(problem: Problem, series: Series, y: np.ndarray) -> Iterator[pd.DataFrame]:
    """Each observable's log spectrum among those of the simulations, if its rows are even and many enough."""
    for k, name in enumerate(problem.model.observe):
        if not series.regular or np.count_nonzero(~np.isnan(series.y[:, k])) < SPECTRUM_ROWS:
            continue
        transform = transform_of(usual_transform(problem, name), problem.document.place())
        data, simulated = (transform({"x": values})[0] for values in (series.y[:, k], y[:, k]))
        spectrum = Spectrum(data)
        observed, draws = spectrum(data[:, None])[:, 0], spectrum(simulated).T
        if np.isfinite(observed).all() and np.count_nonzero(np.isfinite(draws).all(axis=1)) > 1:
            shortest, longest = spectrum.periods.T * series.spacing
            columns = {"observable": name, "shortest": shortest, "longest": longest}
            own = {} if series.name is None else {"series": series.name}
            yield pd.DataFrame(own | columns | among_simulations(observed, draws))
