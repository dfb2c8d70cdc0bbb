"""Whole commands by Laplace's approximation, its check at the estimates, and what `auto` does with the verdict."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import popfit
from popfit.errors import InputError
from popfit.filters.laplace.check import check_laplace
from popfit.methods import choose_method
from popfit.parallel import Runner
from popfit.spec.load import load

# Each site's counts share a random log mean, so the true likelihood is a product of integrals in one dimension.
SITES = {
    "model": {"observe": {"y": "poisson(exp(b))"}},
    "data": {"series": "site"},
    "parameters": {
        "b": {"random": "normal(mu, omega)"},
        "mu": {"start": 1, "prior": "normal(0, 5)"},
        "omega": {"start": 0.5, "min": 0, "prior": "uniform(0, 5)"},
    },
    "engine": "compiled",
    "seed": 1,
}
QUICK = {"starts": 1, "intervals": "wald"}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)


def counts(sites, mu, omega):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(rng.normal(mu, omega, (sites, 1))), (sites, 2))
    return pd.DataFrame({"site": np.repeat(np.arange(sites), 2), "time": [1, 2] * sites, "y": y.ravel()})


def true_loglik(data, mu, omega):
    logs = stats.poisson.logpmf(data.y.to_numpy().reshape(-1, 2, 1), np.exp(mu + omega * NODES)).sum(axis=1)
    return special.logsumexp(logs, b=WEIGHTS / WEIGHTS.sum(), axis=1).sum()


def true_maximum(data):
    return optimize.minimize(lambda point: -true_loglik(data, *point), [0.0, 1.0], method="Nelder-Mead").x


def estimates(fit):
    return [fit.parameters[name].estimate for name in ("mu", "omega")]


@pytest.fixture(scope="module")
def plenty():
    data = counts(12, 2.5, 0.8)
    return data, popfit.fit(SITES | {"method": QUICK}, data=data)


def test_auto_takes_it_where_the_check_passes(plenty):
    data, fit = plenty
    check = fit.details["laplace_check"]
    assert (fit.method, fit.likelihood, check["verdict"], fit.warnings) == ("laplace", "laplace", "fine", [])
    assert estimates(fit) == pytest.approx(true_maximum(data), abs=0.002)
    assert fit.loglik - check["error"] == pytest.approx(true_loglik(data, *estimates(fit)), abs=4 * check["error_se"])


def test_the_analyses_take_it_as_they_do_an_exact_likelihood(plenty):
    data, fit = plenty
    spec, (mu, omega) = SITES | {"method": QUICK}, estimates(fit)
    upper = popfit.profile(spec, "omega", data=data, earlier=fit).parameters["omega"].upper
    held = optimize.minimize_scalar(lambda mu: -true_loglik(data, mu, upper), [2, 3]).fun
    assert true_loglik(data, mu, omega) + held == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.03)

    b = mu + omega * NODES
    posterior = WEIGHTS * stats.poisson.pmf(data.y.to_numpy()[:2, None], np.exp(b)).prod(axis=0)
    effect, mean = fit.tables["effects"].iloc[0], np.average(b, weights=posterior)
    assert effect["estimate"] == pytest.approx(mean, abs=0.002)
    assert effect["conditional_sd"] == pytest.approx(np.sqrt(np.average((b - mean) ** 2, weights=posterior)), rel=0.02)
    assert popfit.diagnose(spec, data=data, earlier=fit).tables["residuals"]["residual"].notna().all()


def test_a_forecast_goes_on_from_each_series_own_effect(plenty):
    data, fit = plenty
    table = popfit.forecast(SITES | {"method": QUICK}, data=data, earlier=fit, ahead=1, simulations=200).tables[
        "forecast"
    ]
    means = table[table["quantity"] == "y"].set_index("series")["mean"]
    effects = fit.tables["effects"].set_index("series")
    assert means[effects.index].to_numpy() == pytest.approx(np.exp(effects["estimate"]).to_numpy(), rel=0.15)


def test_mcmc_samples_it_and_checks_it(plenty):
    data, _ = plenty
    fit = popfit.fit(SITES | {"method": {"name": "mcmc", "chains": 4, "warmup": 60, "iterations": 100}}, data=data)
    mu, omega = (grid.ravel() for grid in np.meshgrid(np.linspace(1, 4, 16), np.linspace(0.1, 2, 16)))
    density = np.exp([true_loglik(data, *point) for point in zip(mu, omega, strict=True)]) * stats.norm.pdf(mu, 0, 5)
    assert estimates(fit) == pytest.approx(np.average([mu, omega], axis=1, weights=density), abs=0.05)
    assert (fit.likelihood, fit.details["laplace_check"]["verdict"]) == ("laplace", "fine")


def test_mcmc_solves_an_ode_finely_enough_where_the_posterior_lies():
    t = np.array([1, 2])
    logs = -3 * t + np.array([0.03, -0.05])
    spec = {
        "model": {"initial": {"x": "exp(b)"}, "ode": {"x": "-k * x"}, "observe": {"y": "lognormal(log(x), 0.05)"}},
        "data": {"t0": 0},
        "parameters": {"k": {"start": 0.1, "prior": "lognormal(0, 1)"}, "b": {"random": "normal(0, 0.2)"}},
        "method": {"name": "mcmc", "chains": 4, "warmup": 10, "iterations": 10},
        "engine": "compiled",
        "seed": 1,
    }
    fit = choose_method(load(spec, frame=pd.DataFrame({"time": t, "y": np.exp(logs)}))).fit(Runner())
    exact = stats.multivariate_normal(-fit.parameters["k"].estimate * t, 0.2**2 + 0.05**2 * np.eye(2))
    assert fit.details["sampler"] == "hamiltonian"
    assert fit.loglik == pytest.approx(exact.logpdf(logs) - logs.sum(), abs=0.01)


def test_the_random_start_of_an_ode_is_fitted_forecast_and_simulated():
    t = np.arange(1, 5)
    data = pd.DataFrame({"time": t, "y": np.exp(2 - 0.3 * t)})  # from a start two sds above the centre
    spec = {
        "model": {
            "initial": {"x": "lognormal(0, 1)"},
            "ode": {"x": "-k * x"},
            "observe": {"y": "lognormal(log(x), 0.05)"},
        },
        "data": {"t0": 0},
        "parameters": {"k": 0.1},
        "method": QUICK,
        "seed": 1,
    }
    fit = popfit.fit(spec, data=data)
    assert fit.parameters["k"].estimate == pytest.approx(0.3, abs=0.005)
    forecast = popfit.forecast(spec, 1, data=data, earlier=fit, simulations=100).tables["forecast"]
    assert forecast["median"].to_numpy() == pytest.approx(np.exp(0.5), rel=0.05)
    simulated = popfit.simulate(spec, data=data, simulations=200).tables["simulations"]
    assert np.log(simulated["y"][:: len(t)]).std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("method", "warned"), [("auto", True), ("trajectory", False)])
def test_a_start_that_cannot_be_integrated_is_not_ignored_in_silence(method, warned):
    model = {"initial": {"x": "poisson(5)"}, "ode": {"x": "-x"}, "observe": {"y": "normal(x, 1)"}}
    result = popfit.loglik({"model": model, "method": method}, data=pd.DataFrame({"time": [1, 2], "y": [2, 1]}))
    assert any(warning.code == "noise-ignored" for warning in result.warnings) == warned


def test_a_model_with_no_parameters_is_scored():
    model = {"initial": {"x": 0}, "step": {"x": "normal(x, 0.3)"}, "observe": {"y": "normal(x, 0.4)"}}
    fit = popfit.fit({"model": model, "method": "laplace", "engine": "numpy"}, data=pd.DataFrame({"time": [1], "y": 1}))
    assert fit.loglik == pytest.approx(stats.norm.logpdf(1, 0, 0.5))


def test_the_check_reaches_the_long_tail_of_a_gamma_effect():
    y = np.random.default_rng(1).negative_binomial(0.5, 0.2, 100)
    parameters = {"b": {"random": "gamma(a, a / 2)"}, "a": {"start": 0.5, "min": 0}}
    spec = SITES | {"model": {"observe": {"y": "poisson(b)"}}, "parameters": parameters}
    found = popfit.loglik(spec, data=pd.DataFrame({"site": range(100), "time": 1, "y": y}))
    assert found.loglik == pytest.approx(stats.nbinom.logpmf(y, 0.5, 0.2).sum(), abs=3 * found.loglik_se)


def test_the_check_measures_how_far_the_estimates_are_moved():
    data = counts(300, -2, 1.5)
    fit = popfit.fit(SITES | {"method": QUICK | {"name": "laplace"}}, data=data)
    ses = [fit.parameters[name].se for name in ("mu", "omega")]
    check, moved = fit.details["laplace_check"], np.abs(estimates(fit) - true_maximum(data)) / ses
    assert [warning.code for warning in fit.warnings] == ["laplace-error"]
    assert check["shift"] == pytest.approx(moved.max(), rel=0.35) and check["shift"] > 0.25
    assert check["error"] == pytest.approx(fit.loglik - true_loglik(data, *estimates(fit)), abs=4 * check["error_se"])


def test_auto_takes_a_plain_error_off_the_log_likelihood():
    data = counts(200, 0.5, 0.5)
    found = popfit.loglik(SITES | {"parameters": SITES["parameters"] | {"mu": 0.5, "omega": 1}}, data=data)
    assert (found.likelihood, found.details["laplace_check"]["outcome"], found.warnings) == (
        "particle",
        "corrected",
        [],
    )
    assert found.loglik == pytest.approx(true_loglik(data, 0.5, 1), abs=4 * found.loglik_se)


def test_auto_goes_to_particles_where_the_check_fails():
    spec = SITES | {"model": {"observe": {"y": "poisson(b^2)"}}, "engine": "numpy"}
    spec["parameters"] = {"b": {"random": "normal(0, omega)"}, "omega": {"start": 2, "min": 0}}
    data = pd.DataFrame({"site": [1, 2], "time": 1, "y": [6, 3]})
    found = popfit.loglik(spec, data=data)
    true = np.log(stats.poisson.pmf([[6], [3]], (2 * NODES) ** 2) @ WEIGHTS / WEIGHTS.sum()).sum()
    assert (found.method, found.details["laplace_check"]["outcome"]) == ("particle", "replaced")
    assert found.loglik == pytest.approx(true, abs=4 * found.loglik_se)
    assert choose_method(load(spec, frame=data)).behind(found).name == "if2"


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"method": {"starts": 3}}, "laplace"),
        ({"method": {"particles": 500}}, "if2"),
        ({"method": {"iterations": 20}}, "if2"),
        ({"model": {"observe": {"y": "poisson(if_else(b > 0, 9, 1))"}}}, "if2"),
    ],
)
def test_auto_leaves_it_for_the_options_of_if2_and_for_jumps(changes, name):
    assert choose_method(load(SITES | changes, frame=counts(3, 2, 0.4))).name == name


def test_it_refuses_flows_with_the_reason():
    data = pd.DataFrame({"time": [1, 2, 3], "cases": [1, 4, 9]})
    with pytest.raises(InputError, match="needs continuous states"):
        popfit.loglik({"model": "sir", "parameters": {"N": 100}, "method": "laplace"}, data=data)


def test_a_peak_far_narrower_than_its_draws_is_checked_on_both_flanks(plenty):
    data, fit = plenty
    method, peak = choose_method(load(SITES, frame=data)), np.array(estimates(fit))
    along_profile = fit.covariance[0] / fit.parameters["mu"].se
    assert method._with_flanks(fit, "mu", peak + along_profile).shape == (2,)
    points = method._with_flanks(fit, "mu", peak + 10 * along_profile)
    assert points == pytest.approx(peak + np.outer([10, -1, 1], along_profile))
    assert check_laplace(method.exact(1000), peak, {"mu": points}).parameter == "mu"
