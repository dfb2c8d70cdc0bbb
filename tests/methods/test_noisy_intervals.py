"""The default intervals of the methods whose likelihood is noisy, against exact answers."""

from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from cases import codes, numbers
from scipy import stats

import popfit
from popfit.methods.estimators import if2
from popfit.methods.estimators.nlf import newey_west
from popfit.methods.monte_carlo import intervals

IF2 = {"name": "if2", "starts": 1, "iterations": 30, "particles": 500}


def limits(fit):
    return np.array([numbers(fit, "lower"), numbers(fit, "upper")])


def test_if2_gives_the_kalman_filters_intervals_where_a_noise_is_estimated_at_zero():
    rng = np.random.default_rng(2)
    logs = np.cumsum(-0.02 + 0.1 * rng.normal(size=30)) + 0.15 * rng.normal(size=30)
    spec, data = {"model": "exponential", "seed": 1}, pd.DataFrame({"y": 500 * np.exp(logs)})
    exact, noisy = popfit.fit(spec, data=data), popfit.fit(spec | {"method": IF2, "engine": "compiled"}, data=data)
    assert (noisy.interval, noisy.parameters["sigma"].lower) == ("integrated", 0)
    assert (np.abs(limits(noisy) - limits(exact)) < 0.2 * np.diff(limits(exact), axis=0)).all()


def test_an_error_too_small_to_filter_is_not_ruled_out():
    data = cases.gompertz_data(30, seed=4, tau=0.03)
    spec = cases.gompertz_spec("sigma", "tau") | {"derived": {"variance": "tau^2"}}
    noisy = popfit.fit(spec | {"method": IF2, "engine": "compiled"}, data=data)
    assert (noisy.parameters["tau"].lower, noisy.derived["variance"].lower) == (0, 0)


@pytest.fixture
def small_sample():
    """Six normal values with an unknown sd, as a model that if2 can fit with a few particles."""
    model = {"initial": {"x": 0}, "step": {"x": "x"}, "observe": {"y": "normal(m + x, s)"}}
    spec = {"model": model, "parameters": {"m": 1, "s": {"start": 1, "min": 0}}, "engine": "compiled", "seed": 1}
    return spec | {"method": IF2 | {"particles": 100}}, pd.DataFrame({"y": np.random.default_rng(1).normal(3, 1, 6)})


def test_a_mean_gets_students_interval_and_wald_gives_the_normal_one(small_sample):
    spec, data = small_sample
    fit, wald = (popfit.fit(spec, data=data, set={"method.intervals": kind}) for kind in ("auto", "wald"))
    student = stats.t.interval(0.95, 5, data["y"].mean(), data["y"].sem())
    assert limits(fit)[:, 0] == pytest.approx(student, abs=0.5 * data["y"].sem())
    assert np.ptp(limits(wald)[:, 0]) == pytest.approx(2 * cases.Z * wald.parameters["m"].se)
    assert (list(numbers(fit, "se")), codes(fit), codes(wald)) == (list(numbers(wald, "se")), set(), set())


def test_where_integration_costs_too_much_only_a_doubtful_wald_interval_is_warned_of(small_sample, monkeypatch):
    monkeypatch.setattr(intervals, "MOST_WORK", 0)
    spec, data = small_sample
    few = popfit.fit(spec, data=data)
    assert (few.interval, codes(few)) == ("wald", {"rough-intervals"})
    many = popfit.fit(spec, data=pd.DataFrame({"y": np.random.default_rng(1).normal(3, 1, 60)}))
    assert (many.interval, codes(many)) == ("wald", set())


def test_a_sample_that_rises_above_the_fit_is_warned_of(small_sample, monkeypatch):
    def off_the_peak(result, method, loglik, quadratic, work, independent):
        shifted = replace(quadratic.curvature, point=quadratic.curvature.point + np.array([1.0, 0.0]))
        intervals.add_default_intervals(
            result, method, loglik, quadratic._replace(curvature=shifted), work, independent
        )

    monkeypatch.setattr(if2, "add_default_intervals", off_the_peak)
    spec, data = small_sample
    assert "higher-peak" in codes(popfit.fit(spec, data=data))


def test_newey_west_gives_the_variance_of_a_sum_of_correlated_terms():
    shocks = np.random.default_rng(1).standard_normal(40_001)
    terms = (shocks[1:] + shocks[:-1])[:, None]
    assert newey_west(terms, 50)[0, 0] / len(terms) == pytest.approx(4, rel=4 * (4 * 50 / 3 / len(terms)) ** 0.5)
