"""`synthetic`, `abc` and `liu-west` on several series, against the joint normal."""

import numpy as np
import pandas as pd
import pytest
from cases import codes, numbers
from panels import TRUTH, ragged_data, trend_data, trend_normal, trend_spec
from scipy import stats

import popfit
from popfit.filters.simulation import Simulator
from popfit.methods import choose_method
from popfit.methods.monte_carlo.joint_probes import JointProbes
from popfit.parallel import Runner
from popfit.spec.load import load

NOISES = {name: {"fixed": TRUTH[name]} for name in ("sigma", "tau")}
PRIORS = {"mu": {"prior": "uniform(-0.2, 0.3)"}, "omega": {"prior": "uniform(0, 0.4)"}}


def fitted(spec, data):
    """The method's own result, without the costly decoding of states and effects."""
    return choose_method(load(spec, (), data)).fit(Runner())


@pytest.fixture(scope="module")
def panel():
    """Ragged data, and by the midpoint rule the posterior's mean and sd and the log evidence."""
    data, shares = ragged_data(series=10, rows=6), (np.arange(60) + 0.5) / 60
    points = np.array([axis.ravel() for axis in np.meshgrid(0.5 * shares - 0.2, 0.4 * shares)])
    logs = np.zeros(points.shape[1])
    for _, own in data.dropna().groupby("site"):
        t = own.time.to_numpy(dtype=float)
        covariance = trend_normal(t, omega=0)[1] + points[1, :, None, None] ** 2 * np.outer(t, t)
        errors = own.y.to_numpy() - 4 - points[0, :, None] * t
        squares = (errors * np.linalg.solve(covariance, errors[..., None])[..., 0]).sum(axis=1)
        logs -= (squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    weights = np.exp(logs - logs.max())
    mean = points @ weights / weights.sum()
    sd = np.sqrt(np.square(points - mean[:, None]) @ weights / weights.sum())
    return data, mean, sd, np.log(weights.mean()) + logs.max()


def test_liu_west_takes_the_series_in_turn(panel):
    data, mean, sd, evidence = panel
    method = {"name": "liu-west", "particles": 5000}
    fit = fitted(trend_spec(**NOISES, **PRIORS) | {"method": method}, data)
    assert (np.abs(numbers(fit, "estimate") - mean) < 0.2 * sd).all()  # the kernel adds a small bias of its own
    assert numbers(fit, "se") == pytest.approx(sd, rel=0.15)
    assert fit.details["log_evidence"] == pytest.approx(evidence, abs=0.1 + 4 * fit.details["log_evidence_se"])
    assert not fit.warnings


def test_liu_west_warns_when_few_draws_of_the_effects_are_left():
    model = {"dimensions": {"site": list("abcdef")}, "observe": {"y[site]": "normal(r[site], 0.3)"}}
    parameters = {"r[site]": {"random": "normal(0, omega)"}, "omega": {"prior": "uniform(0, 0.4)"}}
    y = np.random.default_rng(1).normal(np.linspace(-0.2, 0.2, 6), 0.3, (40, 6))
    data = pd.DataFrame({"time": np.repeat(np.arange(40), 6), "site": list("abcdef") * 40, "y": y.ravel()})
    spec = {"model": model, "parameters": parameters, "seed": 1, "engine": "numpy"}
    fit = fitted(spec | {"method": {"name": "liu-west", "particles": 10_000}}, data)
    assert (fit.converged, codes(fit)) == (False, {"particle-collapse"})
    assert "draws of the random effects" in fit.warnings[0].message


def test_abc_finds_the_spread_of_an_effect(panel):
    """The probes are not sufficient, so the posterior may be somewhat wider, and off by a part of its sd."""
    data, mean, sd, _ = panel
    method = {"name": "abc", "simulations": 30_000, "generations": 4, "particles": 400}
    fit = popfit.fit(trend_spec(**NOISES, **PRIORS) | {"method": method}, data=data)
    assert (np.abs(numbers(fit, "estimate") - mean) < (0.5 + 4 / fit.details["ess"] ** 0.5) * sd).all()
    assert numbers(fit, "se") / sd == pytest.approx(1.2, abs=0.4)
    assert list(fit.tables["probes"]["probe"]) == ["mean of mean", "mean of sd", "sd of mean", "sd of sd"]


def test_a_flat_start_keeps_each_simulation_with_its_parameters():
    """Given a first count of 3, q N is gamma(3) under a flat prior on log N, whatever q is."""
    model = {"initial": {"N": "flat"}, "step": {"N": "N * exp(normal(0, 0.1))"}, "observe": {"y": "poisson(q * N)"}}
    spec = {"model": model, "parameters": {"q": {"start": 1, "min": 0}}}
    problem, q = load(spec, (), pd.DataFrame({"y": [3, 5, 4]})), np.geomspace(0.01, 100, 4000)
    simulator = Simulator(problem, problem.series[0], len(q), "numpy", varying=True)
    first = simulator.run(q[:, None], 1).states[0, 0]
    assert stats.kstest(q * first, stats.gamma(3).cdf).pvalue > 0.001


def test_abc_learns_from_series_with_flat_starts():
    spec, data = trend_spec("flat", **NOISES, **PRIORS), trend_data(series=8, rows=8)
    exact = fitted(spec | {"method": "kalman"}, data).parameters["mu"]
    method = {"name": "abc", "simulations": 12_000, "generations": 4, "particles": 200}
    found = fitted(spec | {"method": method}, data).parameters["mu"]
    assert found.estimate == pytest.approx(exact.estimate, abs=exact.se)
    assert found.se < 2 * exact.se < 0.144  # the prior's sd


def levels(means, mean, **parameters):
    y = np.random.default_rng(2).normal(np.repeat(means, 10), 1)
    sites = np.repeat(np.arange(len(means)), 10)
    data = pd.DataFrame({"site": sites, "time": np.tile(np.arange(10), len(means)), "y": y, "depth": sites - 2.0})
    spec = {"model": {"observe": {"y": f"normal({mean}, 1)"}}, "data": {"series": "site"}, "parameters": parameters}
    method = {"name": "synthetic", "probes": ["mean"], "intervals": "wald"}
    return spec | {"method": method, "seed": 1, "engine": "numpy"}, data


def test_series_with_their_own_parameters_keep_their_own_probes():
    """The means are sufficient and normal, so the synthetic likelihood is the true one."""
    spec, data = levels([1, 3], "m", m={"start": 2, "per_series": True})
    fit = popfit.fit(spec, data=data)
    assert list(fit.tables["probes"]["probe"]) == ["mean in 0", "mean in 1"]
    assert numbers(fit, "estimate") == pytest.approx(data.groupby("site").y.mean(), abs=4 * (0.1 / 1000) ** 0.5)
    assert numbers(fit, "se") == pytest.approx(0.1**0.5, rel=0.1)
    spec["parameters"]["m"] |= {"prior": "normal(0, 5)"}
    with pytest.raises(popfit.InputError, match="own m, as mcmc and pmcmc can"):
        popfit.fit(spec | {"method": "liu-west"}, data=data)


def test_pooled_probes_are_the_mean_sd_and_slope_over_the_series():
    spec, data = levels([3, 2, 1, 0, -1, -2], "a + b * depth", a=1, b=1)
    data = data[(data.site > 0) | (data.time == 0)]
    probes = JointProbes(load(spec, (), data), ())
    wanted = {}
    for name, own in (("mean", data.groupby("site").y.mean()), ("sd", data.groupby("site").y.std().dropna())):
        slope = np.polyfit(own.index, own, 1)[0]
        wanted |= {f"mean of {name}": own.mean(), f"sd of {name}": own.std(), f"slope of {name} on depth": slope}
    assert dict(zip(probes.names, probes.observed, strict=True)) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        ("marginal", "one series only"),
        ({"kind": "acf", "lags": [1, 30]}, r"acf\[30\] has no value"),
        ({"kind": "mean", "transform": "log(x - 4)"}, r"mean in s\d has no value"),
    ],
)
def test_probes_that_cannot_serve_are_refused(probe, message):
    with pytest.raises(popfit.InputError, match=message):
        popfit.loglik(trend_spec() | {"method": {"name": "synthetic", "probes": [probe]}}, data=ragged_data())


def test_every_other_probe_passes_over_a_series_that_is_too_short():
    probes = ["median", "quantiles", "acf", "nlar", "period", "spectrum"]
    spec = trend_spec() | {"method": {"name": "synthetic", "probes": probes, "simulations": 200}}
    result = popfit.loglik(spec, data=ragged_data(series=8, rows=12))
    assert np.isfinite(result.loglik)
    assert {"sd of quantile[0.25]", "mean of nlar[1^1]"} <= set(result.tables["probes"]["probe"])


def test_effects_of_numbered_series_are_in_order_of_size():
    data = trend_data(series=11, rows=3)
    held = trend_spec(**{name: {"fixed": value} for name, value in TRUTH.items()})
    numbered = popfit.fit(held, data=data.assign(site=data.site.str[1:])).effects
    assert list(numbered["series"]) == [str(k) for k in range(11)]
    named = popfit.fit(held, data=data).effects.set_index("series")
    assert list(numbered["estimate"]) == pytest.approx(list(named["estimate"]["s" + numbered["series"]]))


@pytest.mark.parametrize(
    ("error", "warned"),
    [
        ("mixture(normal(x, tau), normal(x, 3), 0.05)", True),
        ("student_t(3, x, tau)", True),
        ("student_t(50, x, tau)", False),
    ],
)
def test_the_ensemble_filter_warns_of_an_error_far_from_normal(error, warned):
    spec = trend_spec() | {"method": {"name": "enkf", "particles": 200}}
    spec["model"]["observe"] = {"y": error}
    assert ("approximate-likelihood" in codes(popfit.loglik(spec, data=trend_data(series=2)))) == warned
