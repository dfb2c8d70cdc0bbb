"""The block particle filter, against the Kalman filter and against separate filters."""

import numpy as np
import pandas as pd
import pytest
from cases import codes
from rings import ring_data, ring_spec
from scipy import stats

import popfit
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.particle.blocks import partition
from popfit.methods import choose_method
from popfit.parallel import Runner
from popfit.spec.load import load

BLOCKS = {"name": "particle", "blocks": "site", "particles": 1000}


def method_of(spec, data, engine="numpy"):
    return choose_method(load(spec | {"engine": engine}, frame=data))


def scored(spec, data, engine="numpy"):
    method = method_of(spec, data, engine)
    return method.loglik(method.space.values, Runner())


def assert_agrees(spec, data, engine="numpy"):
    found, exact = scored(spec, data, engine), scored(spec | {"method": "auto"}, data)
    assert exact.likelihood == "exact"
    assert found.loglik == pytest.approx(exact.loglik, abs=4 * found.loglik_se + 1e-6)
    assert found.loglik_se < 0.3
    assert found.tables["blocks"]["loglik"].sum() == pytest.approx(found.loglik)
    return found


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
def test_each_uncoupled_block_has_its_own_exact_likelihood_with_gaps(engine):
    data = ring_data(8, 12)
    data.loc[3:6, "y_2"], data.loc[8, data.columns[1:]], data["y_8"] = np.nan, np.nan, [0.5] + [np.nan] * 11
    found = assert_agrees(ring_spec(8, BLOCKS), data, engine)
    loadings = np.tril(0.6 ** np.abs(np.subtract.outer(range(12), range(12))))
    covariance = loadings @ loadings.T + np.eye(12)
    for block in found.tables["blocks"].itertuples():
        seen = (y := data[f"y_{block.block}"]).notna().to_numpy()
        exact = stats.multivariate_normal.logpdf(y[seen], cov=covariance[np.ix_(seen, seen)])
        assert block.loglik == pytest.approx(exact, abs=0.03 + 4 * block.loglik_se)
    assert (found.likelihood, found.to_json()["approximate"], found.warnings) == ("block", True, [])


def test_flat_starts_several_series_and_logged_data():
    data = pd.concat([ring_data(12, 6, seed=seed).assign(place=place) for seed, place in enumerate("AB")])
    sections = {
        "initial": {"x[site]": "flat"},
        "step": {"x[site]": "x[site]^a * lognormal(0, 1)"},
        "observe": {"y[site]": "lognormal(log(x[site]), 1)"},
    }
    spec = ring_spec(12, BLOCKS, {"c": None, "m[site]": None}, **sections)
    assert_agrees(spec | {"data": {"series": "place", "scale": "log"}}, data)


def test_exact_observations_weigh_their_own_block():
    data = ring_data(6, 8)
    data.loc[3, "y_1"] = np.nan
    assert_agrees(ring_spec(6, BLOCKS, {"m[site]": None}, observe={"y[site]": "exact(x[site])"}), data)


def test_states_and_last_draws_are_those_of_the_kalman_smoother():
    method = method_of(ring_spec(8, BLOCKS, {"c": {"fixed": 0.02}}), ring_data(8, 10, 0.02))
    values, (series,) = method.space.values, method.problem.series
    found = (by_blocks := method.filter(values)).decode(values, series, 1)
    exact = KalmanFilter(method.problem, "numpy").decode(values, series, 1)
    for column in ("predicted_mean", "filtered_mean", "smoothed_mean", "smoothed_sd"):
        errors = np.array([found.states[name][column] - own[column] for name, own in exact.states.items()])
        assert np.sqrt(np.mean(errors**2)) < 0.05
    last = [own["filtered_mean"][-1] for own in exact.states.values()]
    np.testing.assert_allclose(by_blocks.final_states(values, series, 4000, 1).mean(axis=1), last, atol=0.12)


def test_everything_with_a_label_goes_to_its_block():
    model = {
        "dimensions": {"age": ["young", "old"], "site": ["a", "b"]},
        "initial": {"S[age, site]": 50, "I[site]": 2, "dead": 0},
        "flows": {
            "infection[age, site]": {"from": "S[age, site]", "to": "I[site]", "rate": "0.1 * I[site]"},
            "move[i in site, j in site]": {"from": "I[i]", "to": "I[j]", "rate": 0.1},
            "death[site]": {"from": "I[site]", "to": "dead", "rate": 0.1, "stages": 2},
        },
        "observe": {
            "cases[age, site]": "poisson(infection[age, site])",
            "first": "poisson(I[a])",
            "toll": "poisson(dead)",
        },
    }
    model = load({"model": model, "data": {"times": {"to": 3}}}, needs_data=None).model
    blocks = partition(model, ["site"])
    assert list(blocks.members) == ["a", "b", "(shared)"]
    assert {"S[old,b]", "I[b] (stage 2)", "infection[young,b]", "cases[old,b]"} <= set(blocks.members["b"])
    assert all(name.startswith("move[b,a]") for name in blocks.members["b"] if "move" in name)
    assert "first" in blocks.members["a"]
    assert set(blocks.members["(shared)"]) == {"dead", "toll"}
    assert list(partition(model, ["site", "age"]).members)[:2] == ["a,young", "b,young"]


@pytest.mark.parametrize(
    ("shared", "seen", "said"),
    [
        ("normal(z, 1)", "x[site] + z", "share z"),
        ("z + 1", "x[site] + z", None),
        ("normal(z, 1)", "x[site]", None),
        ("z", "x[site] + x[1]", r"y\[2\], y\[3\] cannot inform"),
    ],
)
def test_what_blocks_share_at_random_is_warned_of(shared, seen, said):
    sections = {
        "initial": {"x[site]": 0, "z": 0},
        "step": {"x[site]": "normal(0, 1)", "z": shared},
        "observe": {"y[site]": f"normal({seen}, 30)"},
    }
    spec = ring_spec(3, BLOCKS, {"a": None, "c": None, "m[site]": None}, **sections)
    messages = pd.Series([warning.message for warning in scored(spec, ring_data(3, 3)).warnings], dtype=str)
    assert messages.str.contains(said).tolist() == [True] if said else messages.empty


def test_a_shared_draw_is_warned_of():
    spec = ring_spec(3, BLOCKS, {"c": None}, let={"weather": "normal(0, 1)"}, step={"x[site]": "a * x[site] + weather"})
    assert "approximate-likelihood" in codes(scored(spec, ring_data(3, 3)))


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ({"name": "if2", "blocks": "sites"}, "no dimension 'sites'.*Did you mean 'site'"),
        ({"name": "pmcmc", "blocks": "site"}, "takes no blocks, since their likelihood is biased"),
        ({"name": "kalman", "blocks": "site"}, "takes no blocks"),
    ],
)
def test_blocks_that_cannot_serve_are_refused(method, said):
    with pytest.raises(popfit.InputError, match=f"(?s){said}"):
        method_of(ring_spec(3, method), ring_data(3, 3))


def test_blocks_need_an_observable_of_their_own_and_make_auto_take_particles():
    total = ring_spec(3, BLOCKS, {"m[site]": None}, observe={"y_1": "normal(sum(x[j] for j in site), 1)"})
    with pytest.raises(popfit.InputError, match="no label of site has both"):
        method_of(total, ring_data(1, 3))
    assert method_of(ring_spec(3, {"blocks": "site"}), ring_data(3, 3)).name == "if2"


PLAIN = {"name": "particle", "particles": 500, "replicates": 3}


def test_a_crowded_filter_names_blocks():
    found = scored(ring_spec(20, PLAIN), ring_data(20, 6))
    assert found.warnings[0].code == "particle-collapse"
    assert "20 things are observed at once" in found.warnings[0].message
    assert all("method.blocks to site" in warning.message for warning in found.warnings)
    narrow = ring_spec(20, PLAIN, {"m[site]": None}, observe={"y[site]": "uniform(x[site] - 1, x[site] + 1)"})
    with pytest.raises(popfit.ComputationError, match=r"(?s)observed at once.*method.blocks to site"):
        scored(narrow, ring_data(20, 3) * ([1] + [0.3] * 20))


@pytest.mark.parametrize("method", [PLAIN, BLOCKS])
def test_an_impossible_value_is_still_blamed_on_the_data(method):
    data = ring_data(3, 4)
    data.loc[2, "y_2"] = 50
    spec = ring_spec(3, method, {"m[site]": None}, observe={"y[site]": "uniform(x[site] - 5, x[site] + 5)"})
    with pytest.raises(popfit.ComputationError, match=r"no particle can explain .* time 3.*y\[2\] is 50") as raised:
        scored(spec, data)
    assert ("y[1]" in raised.value.cause) == (method is PLAIN)
