"""Profiles and surfaces, against closed forms and SciPy."""

import cases
import numpy as np
import pandas as pd
import pytest
from cases import Z, codes, numbers
from scipy import optimize, stats

import popfit
from popfit.analysis.profile.monte_carlo import adjusted_profile

CUTOFF = Z**2 / 2


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_a_quadratic_likelihood_gives_wald_intervals_and_any_transform_of_them(level):
    data = cases.line_data()
    estimates, covariance = cases.line_answer(data)
    found = popfit.profile(cases.line_spec(derived={"at_10": "a + 10 * b", "grown": "exp(b)"}), data=data, level=level)
    weights = np.array([[1, 0], [0, 1], [1, 10]])
    half = stats.norm.ppf(0.5 + level / 2) * np.sqrt(np.diag(weights @ covariance @ weights.T))
    for field, ends in (("lower", weights @ estimates - half), ("upper", weights @ estimates + half)):
        assert numbers(found, field, "a", "b", "at_10", "grown") == pytest.approx([*ends, np.exp(ends[1])], abs=1e-3)
    curve = found.tables["profile"].query("parameter == 'b'")
    assert curve["drop"].to_numpy() == pytest.approx(
        (curve["value"] - estimates[1]) ** 2 / covariance[1, 1] / 2, abs=1e-3
    )


@pytest.mark.parametrize("method", ["kalman", "grid"])
def test_interval_ends_lie_at_the_cutoff_of_scipys_profile(method):
    data = cases.gompertz_data(100)
    found = popfit.profile(cases.gompertz_spec("r", "sigma", method=method), "r", data=data)
    for end in (found.parameters["r"].lower, found.parameters["r"].upper):
        _, height = cases.maximise(lambda sigma, r=end: cases.gompertz_loglik(data["y"], r=r, sigma=sigma), sigma=0.2)
        assert found.loglik - height == pytest.approx(CUTOFF, abs=2e-3)


def test_the_profile_of_r0_matches_scipy():
    data = cases.sir_data()
    found = popfit.profile(cases.sir_spec(), "R0", data=data)
    for end in (found.derived["R0"].lower, found.derived["R0"].upper):
        _, height = cases.maximise(
            lambda gamma, rho, r0=end: cases.sir_loglik(data["cases"], r0 * gamma, gamma, rho), gamma=0.5, rho=0.6
        )
        assert found.loglik - height == pytest.approx(CUTOFF, abs=2e-3)


def test_least_squares_gives_students_interval():
    data = cases.line_data(12)
    line, found = (
        stats.linregress(data["time"], data["y"]),
        popfit.profile(cases.line_spec("a + b * t"), "b", data=data),
    )
    assert (found.parameters["b"].lower, found.parameters["b"].upper) == pytest.approx(
        stats.t.interval(0.95, 10, line.slope, line.stderr), abs=1e-4
    )


def test_a_simplex_member_has_the_binomial_profile():
    model = {"observe": {name: f"poisson(100 * p_{name})" for name in "abc"}}
    spec = {"model": model, "parameters": {f"p_{name}": {"start": "1 / 3", "simplex": "p"} for name in "abc"}}
    found = popfit.profile(spec, "p_c", data=pd.DataFrame({"a": [20], "b": [30], "c": [50]})).parameters["p_c"]
    upper = optimize.brentq(
        lambda p: stats.binom.logpmf(50, 100, 0.5) - stats.binom.logpmf(50, 100, p) - CUTOFF, 0.5, 0.9
    )
    assert (found.lower, found.upper) == pytest.approx((1 - upper, upper), abs=1e-4)


def test_an_interval_that_does_not_close_is_open():
    zeros = pd.DataFrame({"y": [0] * 5})
    found = popfit.profile(cases.line_spec("poisson(m)", parameters={"m": {"start": 1, "min": 0}}), data=zeros)
    assert (found.parameters["m"].lower, found.parameters["m"].upper) == pytest.approx((0, CUTOFF / 5), abs=1e-3)
    assert found.details["profile"]["m"]["open_below"]
    found = popfit.profile(cases.line_spec("poisson(1 / m)", parameters={"m": {"start": 1, "min": 0}}), data=zeros)
    assert found.parameters["m"].lower == pytest.approx(5 / CUTOFF, rel=1e-3)
    assert found.parameters["m"].upper is None
    assert "open-interval" in codes(found)


def test_a_higher_peak_is_reported_and_used():
    spec = cases.line_spec("normal(a^3 - 3 * a, 4)", parameters={"a": -1.5}, method={"name": "trajectory", "starts": 1})
    data = pd.DataFrame({"y": [3.0, 3.0]})
    assert popfit.fit(spec, data=data).parameters["a"].estimate == pytest.approx(-1, abs=1e-3)
    found = popfit.profile(spec, data=data)
    assert "higher-peak" in codes(found)
    assert found.parameters["a"].estimate == pytest.approx(np.roots([1, 0, -3, -3]).real.max(), abs=1e-3)


def test_the_adjusted_cutoff_grows_with_the_noise_and_a_plateau_keeps_its_edge():
    u, noise = np.linspace(-3, 3, 30), np.random.default_rng(1).standard_normal(30)
    assert adjusted_profile(u, -(u**2) / 2, 0.95).ends() == pytest.approx([-Z, Z], abs=1e-3)
    assert (
        CUTOFF
        < adjusted_profile(u, -(u**2) / 2 + 0.2 * noise, 0.95).cutoff
        < adjusted_profile(u, -(u**2) / 2 + noise, 0.95).cutoff
    )
    u = np.linspace(-8, 1, 40)
    lower, upper = adjusted_profile(u, -np.exp(2 * u) + 0.1 * np.resize(noise, 40), 0.95).ends()
    assert (lower, upper) == (None, pytest.approx(np.log(CUTOFF) / 2, abs=0.15))


def test_a_slice_and_a_profile_surface_match_their_quadratics():
    data = cases.line_data()
    design = np.vander(data["time"], 3, increasing=True)
    estimates, information = np.linalg.lstsq(design, data["y"])[0], design.T @ design
    spec = cases.line_spec("normal(a + b * t + c * t^2, 1)", parameters={"a": 1, "b": 1, "c": 0.01})
    for profile, curvature in ((False, information[:2, :2]), (True, np.linalg.inv(np.linalg.inv(information)[:2, :2]))):
        table = popfit.surface(spec, "a", "b", data=data, points=7, profile=profile, ranges={"b": (0.3, 0.7)}).tables[
            "surface"
        ]
        offsets = table[["a", "b"]].to_numpy() - estimates[:2]
        drops = np.einsum("ri,ij,rj->r", offsets, curvature, offsets) / 2
        assert table["drop"].to_numpy() == pytest.approx(drops, abs=0.02)
        assert list(table["inside"]) == list(drops < stats.chi2.ppf(0.95, 2) / 2)
        assert (table["b"].min(), table["b"].max(), len(table)) == (0.3, 0.7, 49)


def test_surfaces_of_squares_and_of_a_particle_likelihood():
    data = cases.line_data()
    table = popfit.surface(cases.line_spec("a + b * t"), "b", "a", data=data, points=3).tables["surface"]
    assert list(table["sse"]) == pytest.approx(
        [np.square(row.a + row.b * data["time"] - data["y"]).sum() for row in table.itertuples()]
    )
    data, ranges = cases.gompertz_data(15), {"K": (80, 120), "r": (0.2, 0.4)}
    table = popfit.surface(
        cases.gompertz_spec(method={"name": "if2", "particles": 20_000}), "K", "r", data=data, points=3, ranges=ranges
    ).tables["surface"]
    assert list(table["loglik"]) == pytest.approx(
        [cases.gompertz_loglik(data["y"], K=row.K, r=row.r) for row in table.itertuples()], abs=0.4
    )  # one filter's sd is about 0.08


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda spec, data: popfit.profile(spec, "sigm", data=data), "Did you mean 'sigma'"),
        (lambda spec, data: popfit.profile(spec, "K", data=data), "K is fixed"),
        (lambda spec, data: popfit.profile(spec, data=data, level=95), "between 0 and 1"),
        (lambda spec, data: popfit.profile(spec | {"method": "abc"}, data=data), "no likelihood to profile"),
        (lambda spec, data: popfit.surface(spec, "r", "r", data=data), "named twice"),
        (lambda spec, data: popfit.surface(spec, "r", "K", data=data, ranges={"r": (-1, 1)}), "within its bounds"),
    ],
)
def test_impossible_requests_are_refused(call, said):
    with pytest.raises(popfit.InputError, match=said):
        call(cases.gompertz_spec("r", "sigma"), cases.gompertz_data())
