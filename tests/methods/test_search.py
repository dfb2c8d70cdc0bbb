"""Fisher scoring on a noisy likelihood: against regressions, whose answers are known, and through whole fits."""

from types import SimpleNamespace

import cases
import numpy as np
import pandas as pd
import pytest
from cases import codes, numbers

import popfit
from popfit.filters.particle.filter import ParticleFilter
from popfit.methods.estimators.if2 import If2
from popfit.methods.search.ascent import Ascent, Goal
from popfit.methods.search.contest import Contest, agree
from popfit.methods.search.filters import EFFORTS, Filters
from popfit.methods.search.options import If2Options
from popfit.methods.search.peak import examine
from popfit.methods.search.schedule import default_sds
from popfit.parallel import Runner
from popfit.spec.load import load

ROWS = 300


def noisy_rows(mean, y, seed):
    """Normal rows with unit variance. One filter of 1,000 particles has an sd of 2."""
    rng, calls = np.random.default_rng(seed), []

    def rows(points, particles, label):
        calls.append(len(points))
        exact = np.array([-((y - mean(point)) ** 2) / 2 for point in points])
        return exact + 2 * np.sqrt(1000 / particles / ROWS) * rng.standard_normal(exact.shape)

    return rows, calls


def climbed(rows, start, bounded=False):
    ascent = Ascent(rows, np.array(start, dtype=float), np.full(len(start), bounded), 1000, "test")
    assert any(ascent.pursue(Goal(0.3, 50_000, 3)) for _ in range(60))
    return ascent


def regression(size, seed):
    """Correlated predictors whose scales span a factor of 300."""
    rng = np.random.default_rng(seed)
    x = (rng.standard_normal((ROWS, size)) + 2 * rng.standard_normal((ROWS, 1))) * np.geomspace(0.3, 100, size)
    return x, x @ rng.normal(0, 0.5, size) + rng.standard_normal(ROWS)


@pytest.mark.parametrize("seed", range(3))
def test_twelve_badly_scaled_coefficients_get_their_estimates_and_errors(seed):
    x, y = regression(12, seed)
    rows, calls = noisy_rows(lambda point: x @ point, y, seed)
    ascent = climbed(rows, np.zeros(12))
    miss = ascent.point - np.linalg.lstsq(x, y)[0]
    assert miss @ x.T @ x @ miss / 2 < 0.3
    calls.clear()
    covariance = examine(ascent, checks=2).quadratic.curvature.covariance
    assert np.sqrt(np.diag(covariance) / np.diag(np.linalg.inv(x.T @ x))) == pytest.approx(1, abs=0.2)
    assert sum(calls) < 13 * 14 / 2  # fewer filters than a quadratic has coefficients


def test_errors_follow_the_curvature_where_the_outer_product_is_wrong():
    """The residuals have twice the variance that the model states, so the scores' outer product is twice too large."""
    x, y = regression(3, 1)
    y = y + np.random.default_rng(9).standard_normal(ROWS)
    ascent = climbed(noisy_rows(lambda point: x @ point, y, 1)[0], np.zeros(3))
    covariance = examine(ascent, checks=3).quadratic.curvature.covariance
    assert np.sqrt(np.diag(covariance) / np.diag(np.linalg.inv(x.T @ x))) == pytest.approx(1, abs=0.15)


def test_a_ridge_and_a_bound_are_told_from_an_estimate():
    rng = np.random.default_rng(1)
    x, y = rng.standard_normal((ROWS, 2)), rng.standard_normal(ROWS) - 0.3
    rows, _ = noisy_rows(lambda point: x @ [point[0] + point[1], point[2]] + np.exp(point[3]), y, 1)
    curvature = examine(climbed(rows, [0.5, 0.2, 0.3, 0.0], bounded=True), checks=2).quadratic.curvature
    variances = [curvature.variance(gradient) for gradient in np.eye(4)]
    assert list(curvature.sides) == [0, 0, 0, -1]
    assert list(np.isnan(variances)) == [True, True, False, True]
    assert variances[2] == pytest.approx(1 / ROWS, rel=0.4)


def test_a_rate_that_was_lost_near_zero_is_brought_back():
    y = 1 + np.random.default_rng(1).standard_normal(ROWS)
    ascent = climbed(noisy_rows(lambda point: np.exp(point[0]), y, 1)[0], [-20.0], bounded=True)
    assert ascent.point[0] < -10
    assert ascent.leave_plateaus(home=np.zeros(1))
    assert ascent.point[0] == pytest.approx(0)


def test_searches_agree_only_within_their_monte_carlo_error():
    def score(loglik, se):
        return SimpleNamespace(loglik=loglik, se=se)

    assert agree(score(0, 0.1), score(-1, 0.1))
    assert not agree(score(0, 0.1), score(-2, 0.1))
    assert agree(score(0, 0.5), score(-2, 0.5))
    assert not agree(score(0, 0.5), score(-np.inf, np.nan))


def test_a_shared_initial_value_is_perturbed_less_the_more_series_there_are():
    data = pd.concat([cases.gompertz_data(2, seed).assign(site=seed) for seed in range(100)])
    problem = load(cases.gompertz_spec("X_0") | {"data": {"t0": 0, "series": "site"}}, frame=data)
    assert default_sds(problem) == pytest.approx([0.04])


@pytest.fixture(scope="module")
def five_parameters():
    data = cases.gompertz_data(40, seed=2, X_0=20.0, tau=0.2)
    spec = cases.gompertz_spec(r=1.0, K=50, sigma=0.5, tau=0.4, X_0=40)
    noisy = spec | {"method": {"name": "if2", "effort": "quick", "intervals": "wald"}, "engine": "compiled"}
    return spec, noisy, data, popfit.fit(spec, data=data), popfit.fit(noisy, data=data)


def test_a_quick_fit_of_five_parameters_reaches_the_kalman_maximum(five_parameters):
    *_, data, exact, fit = five_parameters
    reached = cases.gompertz_loglik(data["y"], **dict(zip(fit.free, numbers(fit, "estimate"), strict=True)))
    assert reached > exact.loglik - 0.3
    assert (fit.converged, fit.details["search"]["at_best"]) == (True, 2)
    assert numbers(fit, "se") == pytest.approx(numbers(exact, "se"), rel=0.35, nan_ok=True)
    assert (fit.tables["traces"]["heat"] == 0).sum() == fit.details["search"]["rounds"] > 0


def test_a_refit_of_five_parameters_climbs_to_the_maximum_of_its_data(five_parameters):
    spec, _, data, exact, _ = five_parameters
    problem = load(spec | {"engine": "compiled"}, frame=data)
    values = If2(problem, If2Options(particles=1000)).refit(problem)
    assert cases.gompertz_loglik(data["y"], **dict(zip(problem.space.names, values, strict=True))) > exact.loglik - 1


def test_a_derived_quantity_has_the_exact_profile():
    data, derived = cases.gompertz_data(40, seed=2), {"derived": {"spread": "sigma / sqrt(r)"}}
    spec = cases.gompertz_spec("r", "sigma") | derived
    method = {"name": "if2", "starts": 1, "iterations": 20, "particles": 1000, "intervals": "wald"}
    noisy = popfit.profile(spec | {"method": method, "engine": "compiled"}, "spread", data=data, points=16)
    found, truth = noisy.derived["spread"], popfit.profile(spec, "spread", data=data).derived["spread"]
    assert (found.lower, found.upper) == pytest.approx(
        (truth.lower, truth.upper), abs=0.12 * (truth.upper - truth.lower)
    )


def test_searches_that_end_apart_have_not_converged():
    """One iteration with no perturbation to speak of leaves each search at its start."""
    method = {"name": "if2", "starts": 2, "iterations": 1, "perturbation": 1e-9, "particles": 500, "intervals": "wald"}
    spec = cases.gompertz_spec("K", method=method, r={"fixed": 2.0}) | {"engine": "compiled"}
    fit = popfit.fit(spec, data=cases.gompertz_data(40, r=2.0), set={"parameters.K": 20})
    assert fit.details["search"]["at_best"] == 1
    assert not fit.converged
    assert "not-converged" in codes(fit)


def test_a_start_low_on_a_higher_hill_climbs_though_two_others_agree():
    """The log-likelihood has peaks near b = -1 and, 4 higher, near b = 1."""
    rng = np.random.default_rng(1)
    shapes = np.linalg.qr(rng.standard_normal((ROWS, 2)))[0]
    rows, _ = noisy_rows(lambda point: shapes @ [8 * (point[0] ** 2 - 1), np.sqrt(2) * (point[0] - 1)], 0, 1)

    def scores(points, particles, replicates, label):
        logliks = rows(points, particles * replicates, label).sum(axis=1)
        return [SimpleNamespace(loglik=loglik, se=2 * np.sqrt(1000 / particles / replicates)) for loglik in logliks]

    problem = load(cases.line_spec(parameters={"a": {"fixed": 0}, "b": 1}), frame=cases.line_data())
    filters = Filters(ParticleFilter(problem, "numpy", 1000), Runner(), even=True)
    filters.cells, filters.scores = lambda *request: rows(*request)[..., None], scores
    starts = np.array([[-1.2], [-0.8], [1.28]])
    first_scores = scores(starts, 20_000, 10, "")
    contest = Contest(filters, starts, first_scores, EFFORTS["normal"], None, 10, lambda *_: None)
    contest.run()
    assert first_scores[2].loglik < min(score.loglik for score in first_scores[:2])
    assert contest.best.ascent.point == pytest.approx(1, abs=0.05)
