"""The Bayesian methods, against posteriors known in closed form or by quadrature."""

import cases
import numpy as np
import pandas as pd
import pytest
from cases import codes, numbers
from scipy import stats

import popfit


@pytest.fixture(scope="module")
def gompertz():
    """The posterior's mean and sd, and the log evidence, by the midpoint rule."""
    data, shares = cases.gompertz_data(25), (np.arange(40) + 0.5) / 40
    K, sigma = np.meshgrid(50 * 4**shares, 0.02 + 0.48 * shares)
    logs = np.array(
        [cases.gompertz_loglik(data["y"], K=a, sigma=b) for a, b in zip(K.ravel(), sigma.ravel(), strict=True)]
    )
    weights, points = np.exp(logs - logs.max()), np.array([K.ravel(), sigma.ravel()])
    mean = points @ weights / weights.sum()
    sd = np.sqrt(np.square(points - mean[:, None]) @ weights / weights.sum())
    spec = cases.gompertz_spec(K={"prior": "loguniform(50, 200)"}, sigma={"prior": "uniform(0.02, 0.5)"})
    return spec | {"derived": {"variance": "sigma^2"}}, data, mean, sd, np.log(weights.mean()) + logs.max()


@pytest.mark.parametrize("method", ["mcmc", "pmcmc"])
def test_chains_sample_the_posterior(gompertz, method):
    spec, data, mean, sd, _ = gompertz
    fit = popfit.fit(spec | {"method": {"name": method, "chains": 2, "warmup": 400, "iterations": 2500}}, data=data)
    ess = fit.tables["posterior"]["ess_bulk"].min()
    assert (np.abs(numbers(fit, "estimate") - mean) < 4 * sd / ess**0.5).all()
    assert numbers(fit, "se") == pytest.approx(sd, rel=4 / ess**0.5)
    rhat = fit.tables["posterior"]["rhat"].max()
    assert ess > 400
    assert rhat < 1 + 16 / ess  # by chance alone, R-hat exceeds 1 by a few times 1 / ESS
    assert (fit.converged, fit.aic, fit.interval) == (rhat <= 1.01, None, "posterior")
    draws = fit.tables["draws"]
    assert list(draws) == ["chain", "draw", "K", "sigma", "variance"]
    assert draws["variance"].to_numpy() == pytest.approx(draws["sigma"] ** 2)
    assert fit.parameters["K"].upper == pytest.approx(draws["K"].quantile(0.975))
    if method == "pmcmc":
        paths, smoothed = fit.tables["paths"].groupby("time")["X"], fit.states.set_index("time")
        assert (np.abs(paths.mean() - smoothed["smoothed_mean"]) < 5 * paths.std() / 10).all()


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_liu_west_gives_the_posterior_and_the_evidence(gompertz, engine):
    spec, data, mean, sd, evidence = gompertz
    fit = popfit.fit(spec | {"method": {"name": "liu-west", "particles": 10_000}, "engine": engine}, data=data)
    assert (np.abs(numbers(fit, "estimate") - mean) < 0.2 * sd).all()  # the kernel adds a small bias of its own
    assert numbers(fit, "se") == pytest.approx(sd, rel=0.15)
    assert fit.details["log_evidence"] == pytest.approx(evidence, abs=0.05 + 4 * fit.details["log_evidence_se"])
    assert not fit.warnings


def test_a_degenerate_particle_system_and_short_chains_are_flagged(gompertz):
    spec, data, *_ = gompertz
    assert codes(popfit.fit(spec | {"method": {"name": "liu-west", "particles": 40}}, data=data)) == {
        "particle-collapse"
    }
    short = popfit.fit(spec | {"method": {"name": "mcmc", "warmup": 0, "iterations": 40}}, data=data)
    assert (short.converged, codes(short)) == (False, {"poor-mixing"})


COUNTS = pd.DataFrame({"y": [3, 7, 4, 6, 2, 5, 8, 4, 3, 6]})
CONJUGATE = {"model": {"observe": {"y": "poisson(m)"}}, "parameters": {"m": {"prior": "exponential(1)"}}, "seed": 1}


@pytest.mark.parametrize(
    "method",
    [{"name": "mcmc"}, {"name": "abc", "probes": ["mean"], "simulations": 60_000, "generations": 4}],
)
def test_a_conjugate_posterior_is_found(method):
    """The mean is sufficient, so ABC on it is exact in the limit."""
    fit, truth = popfit.fit(CONJUGATE | {"method": method}, data=COUNTS), stats.gamma(1 + 48, scale=1 / 11)
    ess = fit.details.get("ess") or fit.details["posterior"]["m"]["ess_bulk"]
    assert fit.parameters["m"].estimate == pytest.approx(truth.mean(), abs=4 * truth.std() / ess**0.5)
    assert fit.parameters["m"].se == pytest.approx(truth.std(), rel=4 / (2 * ess) ** 0.5)
    assert stats.kstest(fit.tables["draws"]["m"], truth.cdf).statistic < 2 / ess**0.5


def test_a_simplex_has_its_dirichlet_posterior():
    model = {"observe": {name: f"poisson(10 * p_{name})" for name in "abc"}}
    spec = {
        "model": model,
        "parameters": {f"p_{name}": {"start": "1 / 3", "simplex": "p"} for name in "abc"},
        "method": "mcmc",
        "seed": 1,
    }
    fit, truth = popfit.fit(spec, data=pd.DataFrame({"a": [0], "b": [3], "c": [7]})), stats.dirichlet([1, 4, 8])
    assert (np.abs(numbers(fit, "estimate") - truth.mean()) < 4 * np.sqrt(truth.var() / 800)).all()


@pytest.mark.parametrize("method", ["mcmc", "pmcmc", "abc", "liu-west"])
def test_a_missing_prior_is_refused_with_an_example(method):
    with pytest.raises(popfit.InputError, match=r"needs a prior for K(.|\n)*prior: lognormal"):
        popfit.fit(cases.gompertz_spec("K", method=method), data=cases.gompertz_data())
