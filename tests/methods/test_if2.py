"""Iterated filtering, against the Kalman filter's answer and against known parameters."""

import cases
import numpy as np
import pandas as pd
import pytest
from cases import codes, numbers

import popfit

POOR = {"r": 1.5, "sigma": 0.6, "tau": 0.05}


@pytest.fixture(scope="module")
def gompertz():
    data = cases.gompertz_data(100, seed=3)
    spec = cases.gompertz_spec(method={"name": "if2", "starts": 2}, **POOR)
    return spec, data, popfit.fit(spec, data=data), popfit.fit(cases.gompertz_spec(*POOR), data=data)


def test_defaults_reach_the_kalman_peak_from_a_poor_start(gompertz):
    _, data, fit, exact = gompertz
    truth = cases.gompertz_loglik(data["y"], **dict(zip(POOR, numbers(fit, "estimate"), strict=True)))
    assert truth > exact.loglik - 0.15
    assert fit.loglik == pytest.approx(truth, abs=4 * fit.loglik_se)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert fit.details["search"]["start_loglik"] < truth - 10
    assert fit.converged
    assert not fit.warnings


def test_standard_errors_and_correlations_match_kalmans(gompertz):
    *_, fit, exact = gompertz
    assert numbers(fit, "se") == pytest.approx(numbers(exact, "se"), rel=0.25)
    assert fit.correlation.to_numpy() == pytest.approx(exact.correlation.to_numpy(), abs=0.2)


def test_the_adjusted_profile_matches_the_exact_one(gompertz):
    spec, data, fit, exact = gompertz
    noisy = popfit.profile(spec, "r", data=data, earlier=fit, points=16).parameters["r"]
    truth = popfit.profile(cases.gompertz_spec(*POOR), "r", data=data, earlier=exact).parameters["r"]
    assert (noisy.lower, noisy.upper) == pytest.approx(
        (truth.lower, truth.upper), abs=0.1 * (truth.upper - truth.lower)
    )


def test_a_fit_goes_on_from_an_earlier_one_with_the_tuning_it_is_given(gompertz):
    spec, data, fit, _ = gompertz
    tuning = {
        "name": "if2",
        "starts": 1,
        "iterations": 10,
        "particles": 500,
        "cooling": 0.5,
        "perturbation": {"r": 1e-9},
        "standard_errors": False,
    }
    more = popfit.fit(spec | {"method": tuning, "engine": "compiled"}, data=data, earlier=fit)
    added = more.tables["traces"].iloc[len(fit.tables["traces"]) :]
    assert list(added["iteration"] - fit.tables["traces"]["iteration"].max()) == list(range(1, 11))
    assert added["r"].to_numpy() == pytest.approx(fit.parameters["r"].estimate)
    assert added["heat"].iloc[-1] / added["heat"].iloc[0] == pytest.approx(0.5 ** (9 / 50))


def test_the_parameters_of_a_stochastic_sir_are_recovered():
    rng, s, i, reports = np.random.default_rng(5), 9980, 20, []
    for _ in range(25):
        new = 0
        for _ in range(4):
            infected, recovered = rng.binomial([s, i], -np.expm1([-1.0 * i / 10_000 / 4, -0.5 / 4]))
            s, i, new = s - infected, i + infected - recovered, new + infected
        reports.append(rng.poisson(0.3 * new))
    flows = {"infection": {"from": "S", "to": "I", "rate": "beta * I / 10000"}}
    model = cases.SIR | {"initial": {"S": 9980, "I": 20}, "flows": cases.SIR["flows"] | flows, "dt": 0.25}
    fit = popfit.fit(
        cases.sir_spec(model=model, method={"name": "if2", "starts": 2, "particles": 2000}),
        data=pd.DataFrame({"cases": reports}),
        set={"parameters.gamma": {"fixed": 0.5}},
    )
    assert (np.abs(numbers(fit, "estimate") - [1.0, 0.3]) < 3 * numbers(fit, "se")).all()
    assert (numbers(fit, "se") < [0.05, 0.02]).all()
    assert "not-converged" not in codes(fit)


def test_series_share_a_parameter_and_keep_their_own():
    data = pd.concat(
        [
            cases.gompertz_data(30, seed, K=K).assign(site=site)
            for seed, (site, K) in enumerate({"A": 50, "B": 200}.items())
        ]
    )
    spec = cases.gompertz_spec("sigma", K={"start": 100, "per_series": True}) | {"data": {"t0": 0, "series": "site"}}

    def loglik(a, b, sigma):
        return sum(
            cases.gompertz_loglik(data["y"][data["site"] == site], K=K, sigma=sigma) for site, K in (("A", a), ("B", b))
        )

    _, maximum = cases.maximise(loglik, a=50, b=200, sigma=0.2)
    assert popfit.fit(spec, data=data).loglik == pytest.approx(maximum, abs=1e-5)
    fit = popfit.fit(spec | {"method": {"name": "if2", "starts": 1, "particles": 2000}}, data=data)
    assert fit.free == ["K[A]", "K[B]", "sigma"]
    assert loglik(*numbers(fit, "estimate")) > maximum - 0.2
    with pytest.raises(popfit.InputError, match="cannot yet fit several series jointly"):
        popfit.fit(spec | {"method": "nlf"}, data=data)


def test_when_all_particles_die_the_row_is_named():
    model = {"initial": {"n": 10}, "step": {"n": "binomial(n, p)"}, "observe": {"y": "binomial(n, 0.9)"}}
    spec = {"model": model, "parameters": {"p": 0.9}, "method": {"name": "particle", "particles": 200}, "seed": 1}
    with pytest.raises(popfit.ComputationError, match=r"time 3.*40"):
        popfit.loglik(spec, data=pd.DataFrame({"y": [8, 7, 40, 5]}))


def test_too_few_particles_bring_warnings():
    spec = cases.gompertz_spec(method={"name": "particle", "particles": 50}, tau={"fixed": 0.01})
    assert codes(popfit.loglik(spec, data=cases.gompertz_data())) == {"particle-collapse", "noisy-likelihood"}


def test_noise_that_hides_the_peak_gives_no_standard_errors_and_no_false_ridge():
    method = {"name": "if2", "particles": 50, "starts": 1, "iterations": 20}
    fit = popfit.fit(cases.gompertz_spec("K", method=method, tau={"fixed": 0.02}), data=cases.gompertz_data())
    assert fit.parameters["K"].se is None
    assert "noisy-likelihood" in codes(fit)
    assert not codes(fit) & {"unidentifiable", "boundary"}
