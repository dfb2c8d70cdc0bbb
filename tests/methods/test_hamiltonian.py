"""The Hamiltonian sampler, against posteriors known in closed form or by quadrature; and the chains' diagnostics."""

import cases
import numpy as np
import pandas as pd
import pytest
from cases import codes, numbers
from scipy import signal, stats

import popfit
from popfit.filters.trajectory.filter import TrajectoryFilter
from popfit.methods.bayes import hamiltonian_run
from popfit.methods.bayes.density import LogPosterior
from popfit.methods.bayes.diagnostics import mixing
from popfit.methods.bayes.hamiltonian import Position, trajectory
from popfit.methods.exact.objective import Objective
from popfit.spec.load import load

Y = pd.DataFrame({"y": [3.1, 4.9, 4.2, 3.6, 5.3, 2.9, 4.4, 3.6]})  # their mean is 4


def static(observe, method="mcmc", **priors):
    parameters = {name: prior if isinstance(prior, dict) else {"prior": prior} for name, prior in priors.items()}
    return {"model": {"observe": {"y": observe}}, "parameters": parameters, "method": method, "seed": 1}


def assert_moments(fit, mean, sd):
    table = fit.tables["posterior"]
    assert (fit.details["sampler"], fit.converged) == ("hamiltonian", True)
    assert (np.abs(numbers(fit, "estimate") - mean) < 4 * sd / table["ess_bulk"].min() ** 0.5).all()
    assert numbers(fit, "se") == pytest.approx(sd, rel=4 / table["ess_tail"].min() ** 0.5)


def test_a_ridge_in_unequal_units_has_its_normal_posterior():
    spec = static("normal(a + 1000 * b + c * t, 0.01)", a="normal(1, 2)", b="normal(0, 0.003)", c="normal(0, 50)")
    design = np.column_stack([np.ones(8), np.full(8, 1000), np.arange(1, 9)])
    precision = np.diag([2.0**-2, 0.003**-2, 50.0**-2])
    covariance = np.linalg.inv(precision + design.T @ design / 0.01**2)
    mean = covariance @ (precision @ [1, 0, 0] + design.T @ Y["y"] / 0.01**2)
    fit = popfit.fit(spec, data=Y.assign(time=np.arange(1, 9)))
    assert_moments(fit, mean, np.sqrt(np.diag(covariance)))
    assert (fit.details["chains"], fit.details["divergences"], codes(fit)) == (32, 0, set())


def test_a_posterior_against_the_edge_of_a_uniform_prior():
    truth = stats.truncnorm(-4 * 8**0.5, -(8**0.5), loc=4, scale=8**-0.5)
    assert_moments(popfit.fit(static("normal(a, 1)", a="uniform(0, 3)"), data=Y), truth.mean(), truth.std())


def test_two_peaks_get_their_weights_and_a_warning():
    fit, a = popfit.fit(static("normal(a^2, 1)", a="normal(1, 2)"), data=Y), np.linspace(-3, 3, 2001)
    weights = stats.norm(1, 2).pdf(a) * stats.norm(4, 8**-0.5).pdf(a**2)
    mean = np.average(a, weights=weights)
    assert_moments(fit, mean, np.sqrt(np.average((a - mean) ** 2, weights=weights)))
    assert codes(fit) == {"several-peaks"}


def test_a_wrong_gradient_leaves_the_posterior_right(monkeypatch):
    right = TrajectoryFilter.series_gradients

    def wrong(self, values, series):
        logliks, slopes = right(self, values, series)
        return logliks, 0.7 * slopes

    monkeypatch.setattr(TrajectoryFilter, "series_gradients", wrong)
    assert_moments(popfit.fit(static("normal(a, 1)", a="normal(4, 1)"), data=Y), 4, 1 / 3)


def test_divergences_are_reported(monkeypatch):
    """A scale that may be tiny makes a funnel, for whose neck the steps are too long."""
    monkeypatch.setattr(hamiltonian_run, "HALVINGS", 0)
    method = {"name": "mcmc", "chains": 16, "warmup": 40, "iterations": 40}
    fit = popfit.fit(static("normal(a, s)", method, a="normal(3, 3)", s="lognormal(0, 3)"), data=Y[:1])
    assert "divergences" in codes(fit) and fit.details["divergences"] > 0


def test_the_posteriors_gradient_conserves_energy_to_second_order():
    share = {"start": 0.5, "simplex": "p"}
    spec = static("gamma(k * p, q)", k="gamma(3, 0.5)", p=share | {"prior": "beta(2, 3)"}, q=share)
    posterior, rng = LogPosterior(TrajectoryFilter(load(spec, frame=Y), "numpy")), np.random.default_rng(1)
    points, momenta = rng.standard_normal((2, 3, 2))
    start = Position(points, *posterior.values_and_gradients(points))
    assert start.gradients == pytest.approx(np.array([Objective.value_and_gradient(posterior, x)[1] for x in points]))
    errors = [trajectory(posterior, start, momenta, np.eye(2), np.full((3, 1), 0.1 / n), n)[1] for n in (20, 40)]
    assert errors[0] == pytest.approx(4 * errors[1], rel=0.02)


SHORT = {"name": "mcmc", "chains": 3, "warmup": 30, "iterations": 20}


@pytest.mark.parametrize(
    ("observe", "options", "sampler"),
    [
        ("normal(a, 1)", {}, "hamiltonian"),
        ("normal(a, 1)", {"sampler": "metropolis"}, "metropolis"),
        ("normal(a, 1)", {"proposal": 0.3}, "metropolis"),
        ("normal(a, 1)", {"warmup": 0}, "metropolis"),
        ("normal(round(a), 1)", {}, "metropolis"),
        ("uniform(0, a)", {}, "metropolis"),
    ],
)
def test_the_choice_of_sampler_keeps_the_stated_lengths(observe, options, sampler):
    spec = static(observe, SHORT | options, a={"start": 6, "prior": "normal(4, 2)"})
    fit = popfit.fit(spec, data=Y)
    assert (fit.details["sampler"], fit.details["chains"], len(fit.tables["draws"])) == (sampler, 3, 60)
    if sampler == "metropolis" and "sampler" not in options:
        with pytest.raises(popfit.InputError, match="Hamiltonian sampler cannot serve"):
            popfit.fit(spec | {"method": spec["method"] | {"sampler": "hamiltonian"}}, data=Y)


def test_groups_of_chains_give_the_same_draws_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(hamiltonian_run, "WORTH_SHARING", 0)
    spec = cases.gompertz_spec(method=SHORT, K={"prior": "lognormal(4, 1)"}, tau={"prior": "exponential(1)"})
    one, two = (popfit.fit(spec, data=cases.gompertz_data(10), jobs=jobs) for jobs in (1, 2))
    assert one.details["sampler"] == "hamiltonian"
    pd.testing.assert_frame_equal(one.tables["draws"], two.tables["draws"], check_exact=True)


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.6, 0.99])
@pytest.mark.parametrize("shape", [(4, 500), (16, 125), (2, 41)])
def test_the_diagnostics_are_those_of_arviz(correlation, shape):
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    noise = np.random.default_rng(2).standard_t(3, shape)
    chains = signal.lfilter([1], [1, -correlation], noise).round(1)  # with ties, as a refused proposal leaves
    expected = [
        arviz.rhat(chains),
        arviz.ess(chains, method="bulk"),
        arviz.ess(chains, method="tail", prob=(0.05, 0.95)),
    ]
    assert mixing(chains) == pytest.approx(np.array(expected, dtype=float), rel=1e-6)
