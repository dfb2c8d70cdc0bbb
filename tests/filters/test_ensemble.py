"""The ensemble Kalman filter, against the exact one."""

import numpy as np
import pytest
from cases import codes, gompertz_data, gompertz_loglik, gompertz_spec, sir_data, sir_spec
from rings import ring_data, ring_spec

import popfit
from popfit.engines.vectorized.sampling import sampler
from popfit.filters.ensemble.filter import EnsembleFilter
from popfit.filters.ensemble.moments import observation_moments
from popfit.filters.ensemble.validity import unbounded_states
from popfit.filters.kalman.filter import KalmanFilter
from popfit.methods import choose_method
from popfit.model.distributions import lower
from popfit.model.evaluate import Evaluator
from popfit.parallel import Runner
from popfit.spec.load import load


def scored(spec, data):
    method = choose_method(load({"engine": "numpy"} | spec, frame=data))
    return method.loglik(method.space.values, Runner())


def model_of(**sections):
    return load({"model": sections, "data": {"times": {"to": 3}}}, needs_data=None).model


@pytest.mark.parametrize(
    ("update", "engine", "start"),
    [("stochastic", "numpy", 0), ("square-root", "numpy", "flat"), ("stochastic", "compiled", "stationary")],
)
def test_strongly_coupled_sites_with_gaps_have_kalmans_likelihood(update, engine, start):
    data = ring_data(6, 12, 0.15)
    data.loc[3:6, "y_2"], data.loc[8, data.columns[1:]] = np.nan, np.nan
    method = {"name": "enkf", "particles": 2000, "update": update}
    spec = ring_spec(6, method, {"c": {"fixed": 0.15}}, initial={"x[site]": start})
    spec |= {"data": {}} if start == "flat" else {}
    found, exact = scored(spec | {"engine": engine}, data), scored(spec | {"method": "kalman"}, data)
    assert found.loglik == pytest.approx(exact.loglik, abs=4 * found.loglik_se)
    assert found.loglik_se < 0.15
    assert (found.method, found.likelihood, found.approximate, found.warnings) == ("enkf", "ensemble", True, [])


def test_a_lognormal_model_is_filtered_on_the_log_scale():
    data = gompertz_data(20)
    found = scored(gompertz_spec(method={"name": "enkf", "particles": 2000}), data)
    assert found.loglik == pytest.approx(gompertz_loglik(data["y"]), abs=4 * found.loglik_se)


@pytest.mark.parametrize("update", ["stochastic", "square-root"])
def test_states_and_last_draws_are_kalmans(update):
    problem = load(ring_spec(4, "enkf", {"c": {"fixed": 0.15}}), frame=ring_data(4, 8, 0.15))
    values, (series,), ensemble = problem.space.values, problem.series, EnsembleFilter(problem, "numpy", 4000, update)
    found, exact = (each.decode(values, series, 1) for each in (ensemble, KalmanFilter(problem, "numpy")))
    for name, own in exact.states.items():
        for column in ("predicted_mean", "filtered_mean", "filtered_sd", "smoothed_mean", "smoothed_sd"):
            np.testing.assert_allclose(found.states[name][column], own[column], atol=0.13)
    last = [own["filtered_mean"][-1] for own in exact.states.values()]
    np.testing.assert_allclose(ensemble.final_states(values, series, 4000, 1).mean(axis=1), last, atol=0.1)


@pytest.mark.parametrize(
    "text",
    [
        *("normal(2, 3)", "poisson(4)", "negbin(5, 2)", "binomial(9, 0.3)", "beta_binomial(9, 2, 3)", "gamma(3, 2)"),
        *("rounded_normal(9, 0.7)", "student_t(9, 1, 2)", "beta(2, 5)", "exponential(2)", "uniform(1, 4)"),
        *("loguniform(1, 9)", "lognormal(1, 0.5)"),
        "mixture(mixture(lognormal(1, 0.3), normal(0, 1), 0.2), gamma(9, 1), 0.1)",
    ],
)
def test_moments_are_those_of_the_draws(text):
    drawn = model_of(observe={"y": text}).observe["y"]
    (draws,) = Evaluator([lower(drawn)])({}, sampler(np.random.default_rng(1), 50_000))
    draws = np.log(draws) if text.startswith("lognormal") else draws
    mean, variance = Evaluator(observation_moments(drawn))({})
    assert mean == pytest.approx(draws.mean(), abs=4 * draws.std() / 50_000**0.5)
    assert variance == pytest.approx(draws.var(), rel=0.05)


def test_only_states_with_normal_noise_are_unbounded():
    step = {"x": "normal(x, 1)", "before": "x", "n": "poisson(exp(x))", "s": "s - binomial(s, 0.1)", "m": "max(x, 0)"}
    model = model_of(initial=dict.fromkeys(step, 5) | {"n": "normal(5, 1)"}, step=step, observe={"y": "normal(n, 1)"})
    assert unbounded_states(model) == {"x", "before"}


def test_compartments_stay_whole_and_not_negative():
    problem = load(sir_spec(method="enkf"), frame=sir_data())
    values, (series,), ensemble = np.array([1.2, 0.5, 0.6]), problem.series, EnsembleFilter(problem, "numpy", 300)
    assert problem.space.names == ("beta", "gamma", "rho")
    last = ensemble.final_states(values, series, 300, 1)
    assert (last >= 0).all()
    assert (last == np.rint(last)).all()
    assert ensemble.run(values, 1, strict=True).block_ess.min() == 300
    assert min(own["smoothed_lower"].min() for own in ensemble.decode(values, series, 1).states.values()) >= 0


def test_a_share_stays_a_share_and_small_counts_are_warned_of():
    model = {"initial": {"p": 0.5}, "step": {"p": "beta(1 + 5 * p, 6 - 5 * p)"}, "observe": {"y": "binomial(8, p)"}}
    spec, data = {"model": model, "method": {"name": "enkf", "particles": 300}}, {"y": [8, 8, 0, 0, 8, 0]}
    found = scored(spec, data)
    assert "approximate-likelihood" in codes(found)
    assert (found.tables["rows"]["ess"] == 300).all()


def test_a_fault_of_the_model_is_named():
    model = {"initial": {"x": -5}, "step": {"x": "normal(x, 1)"}, "observe": {"y": "poisson(x)"}}
    with pytest.raises(popfit.ComputationError, match=r"y is poisson\(-"):
        scored({"model": model, "method": {"name": "enkf", "particles": 50}}, {"y": [1, 2]})
