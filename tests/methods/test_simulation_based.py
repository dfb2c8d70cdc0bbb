"""Probes, synthetic likelihood and nonlinear forecasting."""

import cases
import numpy as np
import pandas as pd
import pytest
from cases import numbers
from scipy import stats

import popfit


def probe_values(probes, data, observe=None):
    model = {"observe": observe or {"y": "normal(m, 1)"}}
    spec = {
        "model": model,
        "parameters": {"m": 0},
        "method": {"name": "synthetic", "probes": probes, "simulations": 2000},
        "seed": 1,
    }
    return popfit.loglik(spec, data=data).tables["probes"].set_index("probe")


def test_probes_have_their_textbook_values():
    y = np.sin(2 * np.pi * np.arange(64) / 8) + 0.3 * np.random.default_rng(1).standard_normal(64)
    c = y - y.mean()
    probes = ["mean", "median", "period", {"kind": "sd", "transform": "x^3"}, {"kind": "quantiles", "levels": [0.1]}]
    probes += [
        {"kind": "acf", "lags": [0, 2]},
        {"kind": "nlar", "lags": [1, 2], "powers": [1, 2]},
        {"kind": "marginal", "order": 2},
    ]
    nlar = np.linalg.lstsq(np.column_stack([c[1:-1], c[:-2] ** 2]), c[2:])[0]
    wanted = [
        y.mean(),
        np.median(y),
        8,
        (y**3).std(ddof=1),
        np.quantile(y, 0.1),
        c @ c / 64,
        c[2:] @ c[:-2] / 62,
        *nlar,
        1,
        0,
    ]
    assert probe_values(probes, pd.DataFrame({"y": y}))["observed"].to_numpy() == pytest.approx(wanted, abs=1e-9)


def test_cross_correlation_pairs_one_series_with_the_other_later():
    x = np.random.default_rng(1).standard_normal(201)
    observe = {"a": "normal(m, 1)", "b": "normal(m, 1)"}
    found = probe_values(
        [{"kind": "ccf", "lags": [-1, 1], "type": "correlation"}], pd.DataFrame({"a": x[1:], "b": x[:-1]}), observe
    )
    assert found["observed"].to_numpy() == pytest.approx([np.corrcoef(x[2:], x[:-2])[0, 1], 1], abs=0.02)
    assert found["p_value"].iloc[1] == pytest.approx(2 / 2001)


def test_the_datas_gaps_are_left_out_of_the_simulations_too():
    y = np.where(np.arange(40) % 10, np.nan, 0.5)
    found = probe_values(["mean"], pd.DataFrame({"time": np.arange(40), "y": y})).iloc[0]
    assert found["sd"] == pytest.approx(4**-0.5, rel=4 / 4000**0.5)
    assert found["p_value"] == pytest.approx(2 * stats.norm.sf(1), abs=8 * (0.16 * 0.84 / 2000) ** 0.5)


def test_a_singular_covariance_names_the_probes():
    with pytest.raises(popfit.ComputationError, match=r"median, quantile\[0.5\] determine one another"):
        probe_values(["mean", "median", {"kind": "quantiles", "levels": [0.5]}], cases.line_data())


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_a_normal_probe_makes_the_synthetic_likelihood_exact(engine):
    data = pd.DataFrame({"y": np.random.default_rng(1).normal(3, 1, 25)})
    spec = cases.line_spec(
        "normal(m, 1)", parameters={"m": 1}, method={"name": "synthetic", "probes": "mean"}, engine=engine
    )
    fit = popfit.fit(spec, data=data)
    assert fit.parameters["m"].estimate == pytest.approx(data["y"].mean(), abs=4 * 0.2 / 1000**0.5)
    assert fit.parameters["m"].se == pytest.approx(0.2, rel=4 / 2000**0.5)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(0, 0, 0.2), abs=4 / 2000**0.5)
    assert fit.loglik_se == pytest.approx(1 / 2000**0.5, rel=0.6)
    assert (fit.likelihood, fit.aic) == ("synthetic", None)


def test_default_probes_come_near_the_likelihoods_answer():
    data = cases.gompertz_data(150)
    fit = popfit.fit(cases.gompertz_spec(K=60, sigma=0.4, method={"name": "synthetic", "simulations": 300}), data=data)
    exact = popfit.fit(cases.gompertz_spec("K", "sigma"), data=data)
    assert (np.abs(numbers(fit, "estimate") - numbers(exact, "estimate")) < 1.5 * numbers(exact, "se")).all()
    assert numbers(fit, "se") == pytest.approx(numbers(exact, "se"), rel=0.4)


def test_nlf_recovers_r_and_k_with_errors_that_agree_with_its_bootstraps():
    data, spec = (
        cases.gompertz_data(600, seed=2),
        cases.gompertz_spec(r=0.6, K=70, method={"name": "nlf", "length": 4000, "resamples": 60, "intervals": "wald"}),
    )
    fit = popfit.fit(spec, data=data)
    assert (np.abs(numbers(fit, "estimate") - [0.3, 100]) < 3 * numbers(fit, "se")).all()
    assert (fit.likelihood, fit.aic) == ("quasi", None)
    assert numbers(fit, "se") == pytest.approx(
        numbers(popfit.fit(cases.gompertz_spec("r", "K"), data=data), "se"), rel=0.4
    )
    for errors in ("case", "block"):
        again = popfit.fit(spec, data=data, set={"method.errors": errors}, earlier=fit)
        assert again.interval == "bootstrap"
        assert numbers(again, "se") == pytest.approx(numbers(fit, "se"), rel=0.1 + 3 / 120**0.5)


def test_the_quasi_likelihood_of_two_observables_prefers_the_true_lag():
    x = np.random.default_rng(1).standard_normal((402, 2))
    data = pd.DataFrame({"a": x[2:, 0], "b": x[:-2, 0] + 0.5 * x[2:, 1]})
    model = {
        "initial": dict.fromkeys("uvw", 0),
        "step": {"u": "normal(0, 1)", "v": "u", "w": "v"},
        "observe": {"a": "u", "b": "normal(w, s)"},
    }
    found = [
        popfit.loglik(
            {
                "model": model,
                "parameters": {"s": 0.5},
                "method": {"name": "nlf", "lags": lag, "length": 2000},
                "seed": 1,
            },
            data=data,
        )
        for lag in (1, 2)
    ]
    per_row = [each.details["loglik_per_row"] for each in found]
    assert per_row == pytest.approx([-np.log(2 * np.pi * np.e * sd) for sd in (1.25**0.5, 0.5)], abs=4 / 400**0.5)


def test_nlf_claims_no_more_precision_than_the_likelihood_on_a_short_persistent_series():
    slow = {"r": 0.1, "sigma": 0.1, "tau": 0.1, "X_0": 100}
    spec, data = (
        cases.gompertz_spec("K", **{name: {"fixed": value} for name, value in slow.items()}),
        cases.gompertz_data(100, 7, **slow),
    )
    fit, exact = (
        popfit.fit(spec | {"method": method, "engine": "compiled"}, data=data) for method in ("nlf", "kalman")
    )
    least = 0.65 * exact.parameters["K"].se  # from seed to seed, nlf's standard error has an sd of 0.12 of this one
    assert fit.parameters["K"].se > least
    assert np.ptp([numbers(fit, "lower"), numbers(fit, "upper")]) > 2 * cases.Z * least
