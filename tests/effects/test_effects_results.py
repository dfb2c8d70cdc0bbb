"""What the commands report of random effects, against the joint normal and quadrature."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cases import Z, codes
from panels import TRUTH, ragged_data, trend_data, trend_given, trend_loglik, trend_normal, trend_spec
from scipy import optimize, stats

import popfit
from popfit.analysis import averaging
from popfit.errors import InputError
from popfit.filters.simulation import Simulator
from popfit.report.plots import figures
from popfit.report.summary import sheets
from popfit.spec.load import load

HELD = {name: {"fixed": value} for name, value in TRUTH.items()}
QUICK = {"method": {"starts": 1, "intervals": "wald"}}


def given(data, **changes):
    """Each series' conditional mean and sd. One with no data has the population's."""
    values = TRUTH | changes
    return np.transpose(
        [
            trend_given(own, **changes) if own.y.notna().any() else (values["mu"], values["omega"])
            for _, own in data.groupby("site")
        ]
    )


def test_effects_are_the_conditional_distributions_and_no_states():
    data = ragged_data()
    result = popfit.fit(trend_spec(**HELD) | {"derived": {"growth": "exp(r)"}}, data=data)
    mean, sd = given(data)
    r, growth = (own for _, own in result.effects.groupby("quantity", sort=False))
    assert r.parameter.tolist() == [f"r[s{k}]" for k in range(6)]
    assert r[["estimate", "sd", "lower", "upper"]].T.to_numpy() == pytest.approx(
        np.array([mean, sd, mean - Z * sd, mean + Z * sd])
    )
    assert growth.estimate.to_numpy() == pytest.approx(np.exp(mean + sd**2 / 2))
    assert (set(r.centre), set(r.kind), set(growth.kind)) == ({TRUTH["mu"]}, {"random"}, {"derived"})
    assert result.loglik == pytest.approx(trend_loglik(data))
    assert (result.n_params, set(result.states.state), result.derived) == (0, {"x"}, {})


def test_the_interval_has_the_uncertainty_of_the_mean():
    data = ragged_data()
    result = popfit.fit(trend_spec(**HELD | {"mu": 0.0}) | QUICK, data=data)
    mu = result.parameters["mu"]
    best = optimize.minimize_scalar(lambda value: -trend_loglik(data, mu=value))
    assert (mu.estimate, result.n_params) == (pytest.approx(best.x, abs=1e-5), 1)
    mean, sd = given(data, mu=mu.estimate)
    slope = given(data, mu=mu.estimate + 1)[0] - mean
    assert result.effects.estimate.to_numpy() == pytest.approx(mean)
    assert result.effects.conditional_sd.to_numpy() == pytest.approx(sd)
    assert result.effects.sd.to_numpy() == pytest.approx(np.hypot(sd, slope * mu.se), rel=0.01)


def test_a_spread_estimated_at_zero_leaves_the_effects_uncertain(monkeypatch):
    one = trend_data(series=1, rows=4)
    data = pd.concat([one.assign(site=name) for name in "abcdef"])
    monkeypatch.setattr(averaging, "MOST", 12)
    spec = trend_spec(sigma=HELD["sigma"], tau=HELD["tau"]) | {"method": {"starts": 1}}
    result = popfit.fit(spec, data=data)
    mu, omega = result.parameters["mu"], result.parameters["omega"]
    assert "boundary" in codes(result)
    assert (omega.lower, omega.upper > 0.02) == (0, True)
    assert result.effects.estimate.to_numpy() == pytest.approx(mu.estimate, abs=1e-6)
    assert (result.effects.conditional_sd < 1e-3).all()
    assert (result.effects.sd > 1.1 * mu.se).all()


def test_particles_agree_with_quadrature_for_a_gamma_effect():
    counts = np.array([[2, 4, 3], [11, 9, 14], [0, 1, 0]])
    data = pd.DataFrame({"site": np.repeat(list("abc"), 3), "time": [1, 2, 3] * 3, "y": counts.ravel()})
    data.loc[len(data)] = "a0", 1, np.nan
    spec = {
        "model": {"observe": {"y": "poisson(m)"}},
        "data": {"series": "site"},
        "parameters": {"m": {"random": "gamma(2, 0.4)"}},
        "method": {"name": "particle", "particles": 2000},
        "engine": "numpy",
        "seed": 1,
    }
    result = popfit.fit(spec, data=data)
    m = np.linspace(1e-3, 60, 6000)
    joint = stats.poisson.pmf(counts[..., None], m).prod(axis=1) * stats.gamma.pdf(m, 2, scale=2.5)
    assert result.loglik == pytest.approx(np.log(np.trapezoid(joint, m)).sum(), abs=4 * result.loglik_se)
    exact = stats.gamma(2 + counts.sum(axis=1), scale=1 / 3.4)
    effects = result.effects.set_index("series")
    assert (np.abs(effects.estimate.drop("a0") - exact.mean()) < 0.2 * exact.std()).all()
    assert (np.abs(effects.upper.drop("a0") - exact.ppf(0.975)) < 0.5 * exact.std()).all()
    population = stats.gamma(2, scale=2.5).interval(0.95)
    assert effects.loc["a0", ["lower", "upper"]].tolist() == pytest.approx(population, rel=0.03)
    assert result.states is None


def test_a_forecast_has_each_series_own_effect():
    data = ragged_data()
    table = popfit.forecast(trend_spec(**HELD), 6, simulations=2000, data=data).tables["forecast"]
    last = table[table.quantity == "y"].groupby("series").tail(1)
    for (_, own), row in zip(data.groupby("site"), last.itertuples(), strict=True):
        seen = own.dropna()
        mean, covariance = trend_normal([*seen.time, row.time])
        weights = np.linalg.solve(covariance[:-1, :-1], covariance[-1, :-1])
        sd = np.sqrt(covariance[-1, -1] - weights @ covariance[-1, :-1])
        assert row.mean == pytest.approx(mean[-1] + weights @ (seen.y - mean[:-1]), abs=4 * sd / 2000**0.5)
        assert row.sd == pytest.approx(sd, rel=4 / 4000**0.5)
    assert set(table.quantity) == {"x", "y", "expected_y"}


@pytest.mark.parametrize(
    "moving",
    [
        {"step": {"x": "x * exp(-r)"}},
        {"ode": {"x": "-r * x"}},
        {"flows": {"loss": {"from": "x", "rate": "r"}}, "dt": 0.5},
    ],
)
def test_every_simulation_draws_a_fresh_effect_and_keeps_it(moving):
    model = {"initial": {"x": 1e8}, "observe": {"y": "normal(x, 1)"}} | moving
    spec = {"model": model, "parameters": {"r": {"random": "lognormal(-2, 0.3)"}}, "data": {"times": {"to": 2}}}
    table = popfit.simulate(spec | {"engine": "numpy"}, simulations=400, states=True, seed=1).tables["simulations"]
    assert table.x.to_numpy() == pytest.approx(1e8 * np.exp(-table.r * table.time), rel=1e-3)
    assert stats.kstest(np.log(table.r[table.time == 1]), stats.norm(-2, 0.3).cdf).pvalue > 1e-3


def test_an_ode_goes_on_from_given_states():
    model = {"initial": {"x": 1}, "ode": {"x": "r * t"}, "observe": {"y": "normal(x, 1)"}}
    spec = {"model": model, "parameters": {"r": {"random": "normal(1, 2)"}}, "data": {"times": {"to": 4}}}
    problem = load(spec, needs_data=False)
    after = 1, np.array([[10.0, 20.0], [0.0, 1.0]])  # at time 2, with r = 1 and 3
    states = Simulator(problem, problem.series[0], 2, "numpy").run(problem.space.values, 1, after=after).states
    assert states[:, 0] == pytest.approx(np.array([[12.5, 27.5], [16, 38]]))


def test_with_a_flat_start_a_series_with_no_data_has_the_population():
    result = popfit.fit(trend_spec("flat", **HELD), data=ragged_data())
    effects = result.effects.set_index("series")
    for name in ("s1", "s2"):  # the only value of s2 is spent on its start
        assert effects.loc[name, ["estimate", "sd"]].tolist() == pytest.approx([0.05, 0.1], abs=1e-3)
    assert "s1" not in set(result.states.series)


@pytest.mark.parametrize(
    ("start", "observe", "method"),
    [("flat", "normal(x, 0.15)", "kalman"), ("x0", "normal(x, 0.15)", "kalman"), (4, "exact(x)", "transition")],
)
def test_an_empty_series_changes_no_joint_likelihood(start, observe, method):
    model = {"initial": {"x": start}, "step": {"x": "x + r + normal(0, 0.1)"}, "observe": {"y": observe}}
    parameters = {"r": 0.1} | ({"x0": {"start": 4, "per_series": True}} if start == "x0" else {})
    spec = trend_spec() | {"model": model, "parameters": parameters, "method": method}
    data = ragged_data(series=3, rows=4)
    whole, without = (popfit.loglik(spec, data=own) for own in (data, data.dropna()))
    assert (whole.loglik, whole.n_params) == (pytest.approx(without.loglik), without.n_params)
    assert any("left out: series s1" in note for note in whole.run["notes"])


def test_an_empty_series_needs_no_covariates():
    data = ragged_data().assign(height=lambda table: np.where(table.site == "s1", np.nan, 2.0))
    result = popfit.loglik(trend_spec(r={"random": "normal(mu * height / 2, omega)"}), data=data)
    assert result.loglik == pytest.approx(trend_loglik(data))
    assert any("s1 is left out" in note for note in result.run["notes"])


def test_data_with_nothing_to_fit_are_refused():
    with pytest.raises(InputError, match="none of the 6 series holds an observation after the first"):
        load(trend_spec("flat"), frame=trend_data(rows=1))


def test_many_effects_are_summarised_by_their_extremes():
    result = popfit.fit(trend_spec(**HELD), data=trend_data(series=13, rows=2))
    (sheet,) = (sheet for sheet in sheets(result) if sheet.file == "effects")
    ranked = result.effects.sort_values("estimate").parameter.tolist()
    assert [row[0] for row in sheet.rows] == ranked[:3] + ranked[-3:]
    assert "all 13" in sheet.title


def test_moments_that_mean_nothing_are_left_out():
    derived = {"doubling": "log(2) / r", "huge": "exp(5000 * r)"}
    result = popfit.fit(trend_spec(**HELD) | {"derived": derived}, data=ragged_data())
    effects = result.effects.set_index("parameter")
    assert effects.loc[["doubling[s1]", "huge[s1]"], ["estimate", "sd"]].isna().all(axis=None)
    assert effects.lower["doubling[s1]"] < 0 < effects.upper["doubling[s1]"]
    assert len(sheets(result)[1].rows) == 18
    assert len(figures(replace(result, tables={"effects": result.effects}))["effects"].axes) == 3


def test_what_has_no_meaning_for_an_effect_is_refused():
    with pytest.raises(InputError, match="--each would see only one draw"):
        popfit.fit(trend_spec(), each=True, data=trend_data())
    with pytest.raises(InputError, match="several series jointly") as refusal:
        popfit.fit(trend_spec() | {"method": "nlf"}, data=trend_data())
    assert "--each" not in str(refusal.value)
    with pytest.raises(InputError, match="r is random and integrated out"):
        popfit.profile(trend_spec(), "r", data=trend_data())
    with pytest.raises(InputError, match="random and integrated out"):
        popfit.surface(trend_spec(), "r[s1]", "mu", data=trend_data())
    with pytest.raises(InputError, match="r is random and integrated out"):
        popfit.calibrate(trend_spec(), against={"r": 0}, data=trend_data())


def test_the_plot_names_few_effects_in_order_and_ranks_many():
    few = popfit.fit(trend_spec(**HELD), data=ragged_data())
    (ax,) = figures(replace(few, tables={"effects": few.effects}))["effects"].axes
    ranked = few.effects.sort_values("estimate")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ranked.series.tolist()
    assert ax.lines[0].get_xdata() == pytest.approx(ranked.estimate)

    (ax,) = figures(replace(few, tables={"effects": pd.concat([few.effects] * 50)}))["effects"].axes
    assert (ax.get_ylabel(), len(ax.get_yticks()) < 12) == ("rank of series", True)
