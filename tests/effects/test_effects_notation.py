"""`random` parameters: what they lower to, against the joint normal, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from panels import TRUTH, trend_data, trend_loglik, trend_spec
from scipy import stats

import popfit
from popfit.errors import InputError
from popfit.spec.load import load


def loglik(spec, data):
    return popfit.loglik(spec | {"engine": "numpy"}, data=data).loglik


@pytest.mark.parametrize("omega", [0.1, 0.0])
def test_a_random_trend_has_the_joint_normal_likelihood(omega):
    data = trend_data()
    assert loglik(trend_spec(omega=omega), data) == pytest.approx(trend_loglik(data, omega=omega), abs=1e-8)


def test_a_lognormal_effect_on_a_built_in_model_stays_linear():
    data = trend_data().assign(y=lambda table: np.exp(table.y))
    parameters = {"X_0": {"random": "lognormal(4, 0.3)"}, "r": {"random": "mu + omega * normal(0, 1)"}} | TRUTH
    spec = {"model": "exponential", "data": {"series": "site"}, "parameters": parameters, "method": "kalman"}
    expected = trend_loglik(trend_data(), start_sd=0.3) - np.log(data.y).sum()
    assert loglik(spec, data) == pytest.approx(expected, abs=1e-8)


def test_labels_draw_as_series_do():
    model = {
        "dimensions": {"site": "data"},
        "initial": {"x[site]": 4},
        "step": {"x[site]": "x[site] + r[site] + normal(0, sigma)"},
        "observe": {"y[site]": "normal(x[site], tau)"},
    }
    spec = {"model": model, "parameters": {"r[site]": {"random": "normal(mu, omega)"}} | TRUTH}
    data = trend_data()
    assert loglik(spec, data) == pytest.approx(trend_loglik(data), abs=1e-8)

    twice = pd.concat([data.assign(year="a"), trend_data(seed=2).assign(year="b")])
    spec["data"] = {"series": "year", "time": "time"}
    assert loglik(spec, twice) == pytest.approx(trend_loglik(data) + trend_loglik(trend_data(seed=2)), abs=1e-8)
    assert "random: r, drawn once for each site in each series" in load(spec, frame=twice).notes


def test_a_model_with_no_states_is_a_mixed_model_at_any_times():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"site": np.repeat(list("abcd"), 5), "time": rng.random(20) * 9, "y": rng.normal(size=20)})
    data["height"] = np.repeat([1.0, 2, 4, 7], 5)
    parameters = {"a": {"random": "normal(0.1 * height, 0.7)"}, "b": 0.2}
    spec = {"model": {"observe": {"y": "normal(a + b * t, 0.5)"}}, "data": {"series": "site"}, "parameters": parameters}
    expected = sum(
        stats.multivariate_normal(0.1 * own.height + 0.2 * own.time, 0.49 + 0.25 * np.eye(5)).logpdf(own.y)
        for _, own in data.groupby("site")
    )
    assert loglik(spec, data) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(InputError, match="uses height, which changes within the series 'a'"):
        loglik(spec, data.assign(height=data.time))


def test_a_stationary_start_is_stationary_given_the_effect():
    model = {"initial": {"x": "stationary"}, "step": {"x": "r + 0.6 * (x - r) + normal(0, sigma)"}}
    spec = trend_spec() | {"model": model | {"observe": {"y": "normal(x, tau)"}}}
    mu, omega, sigma, tau = TRUTH.values()
    lags = np.abs(np.arange(8)[:, None] - np.arange(8))
    joint = stats.multivariate_normal(np.full(8, mu), omega**2 + sigma**2 * 0.6**lags / 0.64 + tau**2 * np.eye(8))
    data = trend_data()
    expected = sum(joint.logpdf(own.y) for _, own in data.groupby("site"))
    assert loglik(spec, data) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"r": {"random": "normal(mu, omega)", "fixed": 1}}, "takes no `fixed`"),
        ({"r": {"random": "normal(mu, omega)", "min": 0}}, "takes no `min`.*lognormal"),
        ({"r": {"random": "normal(mu, omega)", "prior": "normal(0, 1)"}}, "takes no `prior`"),
        ({"r": {"random": "normal(mu, omega)", "per_series": True}}, "takes no `per_series`"),
        ({"r": {"random": "mu + omega"}}, "is no distribution"),
        ({"r": {"random": "normal(mu * x, omega)"}}, "uses x, which changes"),
        ({"r": {"random": "normal(mu * t, omega)"}}, "uses t, which changes"),
        ({"r": {"random": "normal(nu, omega)"}}, "unknown name 'nu' in parameters.r"),
        ({"r": {"random": "normal(r + mu, omega)"}}, "circular"),
        ({"r[s0]": 0.1}, "one series' value of r, which is random"),
        ({"r[site]": {"random": "normal(mu, omega)"}}, "'site' is no dimension.*`r: {random"),
        ({"q": {"random": "normal(mu, omega)"}}, "no parameter 'q'"),
    ],
)
def test_bad_combinations_are_refused(changes, said):
    with pytest.raises(InputError, match=f"(?s){said}"):
        load(trend_spec(**changes), frame=trend_data())


def test_the_skeleton_cannot_stand_in_for_the_effects():
    with pytest.raises(InputError, match="r is random"):
        loglik(trend_spec() | {"method": "trajectory"}, trend_data())


def test_doubtful_effects_are_warned_of():
    def codes(spec, data):
        return {warning.code for warning in load(spec, frame=data).warnings}

    assert codes(trend_spec(), trend_data()) == set()
    assert codes(trend_spec(), trend_data(series=1)) == {"one-effect"}
    assert codes(trend_spec(omega={"fixed": 0.1}), trend_data(series=1)) == set()
    gompertz = {"model": "gompertz", "data": {"series": "site"}}
    assert codes(gompertz | {"parameters": {"K": {"random": "normal(4, 1)"}}}, trend_data()) == {"effect-out-of-bounds"}
    assert codes(gompertz | {"parameters": {"K": {"random": "lognormal(1, 1)"}}}, trend_data()) == set()
