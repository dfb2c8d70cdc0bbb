"""The public object for a loaded spec, against closed forms and against the commands."""

import pickle

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import popfit

DATA = cases.gompertz_data(30)


def gompertz(method="auto", **parameters):
    return popfit.load_spec(cases.gompertz_spec("r", "sigma", method=method, **parameters), data=DATA)


def bootstrap_filter(model, values, series=None, particles=4000):
    rng = np.random.default_rng(1)
    x, loglik = model.initial(values, particles, rng, series), 0.0
    for row in range(len(model.times(series))):
        x = model.step(values, x, row, rng, series)
        log_weights = model.log_density(values, x, row, series)
        loglik += logsumexp(log_weights) - np.log(particles)
        x = x[rng.choice(particles, particles, p=softmax(log_weights))]
    return loglik


def test_loglik_takes_arrays_mappings_and_batches():
    model, y = gompertz(), DATA.iloc[:, 1].to_numpy()
    assert model.parameters == ("r", "sigma")
    rates = np.array([[0.1, 0.3], [0.5, 0.9]])
    exact = [[cases.gompertz_loglik(y, r=r, sigma=0.25) for r in row] for row in rates]
    assert model.loglik({"r": rates, "sigma": 0.25}) == pytest.approx(np.array(exact))
    assert model.loglik([0.1, 0.25]) == pytest.approx(exact[0][0])
    assert model.loglik(pd.DataFrame({"sigma": 0.25, "r": rates[1]})) == pytest.approx(exact[1])
    assert list(model.loglik([[0.1, -1], [np.nan, 1]])) == [-np.inf, -np.inf]
    assert pickle.loads(pickle.dumps(model)).loglik([0.1, 0.25]) == pytest.approx(exact[0][0])


def test_a_noisy_likelihood_follows_its_seed():
    model = gompertz({"name": "particle", "particles": 3000})
    logliks = model.loglik(np.tile(model.start, (8, 1)), seed=1)
    assert model.noisy
    assert len(set(logliks)) == 8
    assert model.loglik(model.start, seed=1) == logliks[0]
    assert logliks.mean() == pytest.approx(gompertz().loglik(model.start), abs=5 * logliks.std() / np.sqrt(8))


def test_priors_and_transforms():
    priors = {"r": {"prior": "uniform(0, 2)"}, "sigma": {"prior": "lognormal(-1, 0.5)"}}
    model = popfit.load_spec(cases.gompertz_spec(method="mcmc", **priors), data=DATA)
    values = np.array([0.4, 0.3])
    assert model.log_prior(values) == pytest.approx(np.log(0.5) + stats.lognorm(0.5, scale=np.exp(-1)).logpdf(0.3))
    assert model.log_prior([2.5, 0.3]) == -np.inf
    assert model.loglik(values) == pytest.approx(gompertz().loglik(values))
    point = model.to_working(values)
    assert model.to_natural(point) == pytest.approx(values)
    slopes = (model.to_natural(point + 1e-6 * np.eye(2)) - values) / 1e-6
    assert model.log_jacobian(point) == pytest.approx(np.log(np.linalg.det(slopes)), abs=1e-5)


def test_a_uniform_simplex_has_a_prior_that_integrates_to_one():
    shares = {name: {"start": 1, "simplex": "p"} for name in "abc"} | {"d": {"fixed": 0.4, "simplex": "p"}}
    spec = {"model": {"observe": {"y": "normal(a + 2 * b + 3 * c + d, 1)"}}, "parameters": shares}
    model = popfit.load_spec(spec, data=pd.DataFrame({"time": [1, 2, 3], "y": [1, 2, 1]}))
    triangle = 0.6**2 / 2
    assert np.exp(model.log_prior(model.start)) * triangle == pytest.approx(1)


def test_no_values_and_no_free_parameters():
    assert gompertz().loglik(np.empty((0, 2))).shape == (0,)
    held = popfit.load_spec(cases.gompertz_spec(), data=DATA)
    assert held.parameters == ()
    assert held.log_prior([]) == 0
    assert held.loglik([]) == pytest.approx(cases.gompertz_loglik(DATA.iloc[:, 1].to_numpy()))


def test_the_likelihood_that_mcmc_states_is_the_one_given():
    skeleton = gompertz({"name": "mcmc", "likelihood": "trajectory"})
    assert skeleton.loglik(skeleton.start) == pytest.approx(gompertz("trajectory").loglik(skeleton.start))
    assert abs(skeleton.loglik(skeleton.start) - gompertz().loglik(skeleton.start)) > 1


def test_a_poor_approximation_that_auto_chose_is_warned_of():
    data = pd.DataFrame(
        {"site": np.repeat(np.arange(30), 2), "time": np.tile([1, 2], 30), "y": [0, 0, 1, 1, 0, 1] * 10}
    )
    parameters = {"a": {"random": "normal(0, omega)"}, "omega": {"start": 4, "min": 0}}
    spec = {"model": {"observe": {"y": "binomial(1, expit(a))"}}, "data": {"series": "site"}, "parameters": parameters}
    model = popfit.load_spec(spec | {"engine": "numpy"}, data=data)
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    p, weights = expit(4 * z), weights / weights.sum()
    exact = 20 * np.log(weights @ p**2) + 10 * np.log(weights @ (p * (1 - p)))
    with pytest.warns(popfit.PopfitWarning, match="laplace-error"):
        assert abs(model.loglik(model.start) - exact) > 0.5


def test_simulations_have_the_models_moments():
    model = gompertz()
    logs = np.log(model.simulate(model.start, 4000, seed=1)[model.observables[0]])
    mean, covariance = cases.gompertz_normal(30, **dict(zip(model.parameters, model.start, strict=True)))
    assert (np.abs(logs.mean(axis=0) - mean) < 4.5 * np.sqrt(np.diag(covariance) / 4000)).all()
    quiet, wild = np.diff(np.log(model.simulate({"sigma": [1e-9, 1]}, seed=1)["X"]), 2)
    assert quiet.std() < 0.05 < 0.5 < wild.std()


@pytest.mark.parametrize("start", ["flat", "stationary"])
def test_a_filter_written_with_the_steps_agrees_with_kalman(start):
    data = pd.DataFrame({"site": np.repeat(["a", "b"], 15), "time": np.tile(np.arange(15), 2)})
    data["y"] = np.random.default_rng(3).normal(size=30)
    data.loc[20, "y"] = np.nan
    equations = {"initial": {"x": start}, "step": {"x": "b * x + normal(0, 0.7)"}, "observe": {"y": "normal(x, 1)"}}
    model = popfit.load_spec({"model": equations, "data": {"series": "site"}, "parameters": {"b": 0.6}}, data=data)
    found = sum(bootstrap_filter(model, [0.6], series) for series in model.series)
    assert found == pytest.approx(model.loglik([0.6]), abs=0.3)  # its sd is 0.06


def test_the_steps_serve_flows_and_a_parameter_for_each_particle():
    flows = {"death": {"from": "N", "rate": "m"}}
    equations = {"initial": {"N": 50}, "flows": flows, "observe": {"y": "poisson(death)"}, "dt": 0.5}
    data = pd.DataFrame({"time": [1, 2], "y": [3, 5]})
    model = popfit.load_spec({"model": equations, "parameters": {"m": {"start": 0.1, "min": 0}}}, data=data)
    rates = np.repeat([[0.1], [1.0]], 2000, axis=0)
    x = model.initial(rates, 4000, 1)
    for row in range(2):
        x = model.step(rates, x, row, 1)
    deaths = x[:, model.states.index("death")]
    chances = np.exp([-0.1, -1.0]) - np.exp([-0.2, -2.0])
    assert deaths.reshape(2, -1).mean(axis=1) == pytest.approx(50 * chances, abs=4 * 3 / np.sqrt(2000))
    assert model.log_density(rates, x, 1) == pytest.approx(stats.poisson(deaths).logpmf(5))


def test_a_flat_start_leaves_each_particle_with_its_own_parameters():
    equations = {"initial": {"x": "flat"}, "step": {"x": "normal(x, 1)"}, "observe": {"y": "normal(x + bias, 1)"}}
    model = popfit.load_spec({"model": equations, "parameters": {"bias": 0}}, data=pd.DataFrame({"y": [3, 5, 4]}))
    bias = np.linspace(-2, 2, 2000)
    assert stats.kstest(model.initial({"bias": bias}, 2000, 1)[:, 0] + bias, stats.norm(3).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.loglik([1, 2, 3]), "last axis must have 2: r, sigma"),
        (lambda model: model.loglik({"sigmma": 1}), "Did you mean 'sigma'"),
        (lambda model: model.log_prior(model.start), "needs a prior for r, sigma"),
        (lambda model: model.step(model.start, np.ones((5, 1)), 30), "no row 30"),
        (lambda model: model.step(np.ones((4, 2)), np.ones((5, 1)), 0), "5 particles"),
        (lambda model: model.times("north"), "no series 'north'"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(popfit.InputError, match=message):
        call(gompertz())
