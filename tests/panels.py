"""Random walks with a random trend, and their answers from the joint normal."""

import numpy as np
import pandas as pd
from scipy import stats

TRUTH = {"mu": 0.05, "omega": 0.1, "sigma": 0.1, "tau": 0.15}


def trend_data(series=6, rows=8, seed=1, **changes):
    """`attrs["r"]` holds each series' true trend."""
    mu, omega, sigma, tau = (TRUTH | changes).values()
    rng = np.random.default_rng(seed)
    r = rng.normal(mu, omega, (series, 1))
    y = 4 + np.cumsum(r + rng.normal(0, sigma, (series, rows)), axis=1) + rng.normal(0, tau, (series, rows))
    sites = np.repeat([f"s{k}" for k in range(series)], rows)
    data = pd.DataFrame({"site": sites, "time": np.tile(np.arange(1, rows + 1), series), "y": y.ravel()})
    data.attrs["r"] = dict(zip(sites[::rows], r[:, 0].tolist(), strict=True))
    return data


def ragged_data(**sizes):
    """The series s1 has no observations, and s2 has one."""
    data = trend_data(**sizes)
    data.loc[data.site == "s1", "y"] = np.nan
    return data[(data.site != "s2") | (data.time == 1)]


def trend_spec(start=4, **changes):
    model = {"initial": {"x": start}, "step": {"x": "x + r + normal(0, sigma)"}, "observe": {"y": "normal(x, tau)"}}
    parameters = {name: {"start": value, "min": 0} for name, value in TRUTH.items()} | {"mu": TRUTH["mu"]}
    parameters = {"r": {"random": "normal(mu, omega)"}} | parameters | changes
    return {"model": model, "data": {"series": "site"}, "parameters": parameters, "seed": 1, "engine": "numpy"}


def trend_normal(times, start_sd=0.0, **changes):
    """The mean and covariance of one series' observations."""
    mu, omega, sigma, tau = (TRUTH | changes).values()
    t = np.asarray(times, dtype=float)
    covariance = start_sd**2 + omega**2 * np.outer(t, t) + sigma**2 * np.minimum.outer(t, t) + tau**2 * np.eye(len(t))
    return 4 + mu * t, covariance


def trend_loglik(data, **changes):
    groups = data.dropna().groupby("site")
    return sum(stats.multivariate_normal(*trend_normal(own.time, **changes)).logpdf(own.y) for _, own in groups)


def trend_given(own, **changes):
    """The mean and sd of one series' trend, given its observations."""
    values, own = TRUTH | changes, own.dropna()
    mean, covariance = trend_normal(own.time, **changes)
    shared = values["omega"] ** 2 * own.time.to_numpy(dtype=float)
    weights = np.linalg.solve(covariance, shared)
    return values["mu"] + weights @ (own.y - mean), np.sqrt(values["omega"] ** 2 - weights @ shared)
