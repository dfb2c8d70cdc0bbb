"""Plots show the right numbers on the right scale, and none of their texts overlap."""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy.integrate import solve_ivp

import popfit
from popfit.model.evaluate import evaluate
from popfit.model.links import OBSERVED, measurements, shown_scales
from popfit.report.plots import figures
from popfit.spec.load import load

LOG_WALK = {
    "model": {
        "initial": {"P": {"value": "4", "about": "log of the population", "unit": "pairs"}},
        "step": {"P": "normal(P, 0.2)"},
        "observe": {"y": "lognormal(P, 0.15)"},
    },
    "seed": 1,
}


def line(ax, name):
    return next(each.get_xydata() for each in ax.lines if each.get_label().startswith(name))


def text_faults(figure, monkeypatch):
    """The drawn texts that overlap or leave the figure, by Matplotlib's own measure."""
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            drawn[text] = text.get_window_extent(renderer).padded(-0.5)
        draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        FigureCanvasAgg(figure).draw()
    pairs = [(a, b) for (a, one), (b, other) in itertools.combinations(drawn.items(), 2) if one.overlaps(other)]
    return pairs + [text for text, box in drawn.items() if figure.bbox.count_contains(box.corners()) < 4]


@pytest.mark.parametrize(
    ("observation", "scale", "value"),
    [
        ("lognormal(X, 1)", "exp({})", 6),
        ("poisson(2 * exp(X))", "exp({})", 3),
        ("poisson(exp(X + log(3)))", "exp({})", 2),
        ("poisson(10^X)", "10^{}", 6),
        ("binomial(24, expit(X))", "expit({})", 0.25),
        ("normal(X, 1)", None, 6),
        ("lognormal(log(0.5 * X), 1)", None, 12),
        ("normal(log(X), 1)", None, np.exp(6)),
        ("poisson(X + Z)", None, None),
        ("poisson(exp(X) + Z)", "exp({})", None),
        ("poisson(X / (1 + X))", None, None),
        ("normal(0, X)", None, None),
    ],
)
def test_the_link_from_a_state_to_its_data_is_read_from_the_tree(observation, scale, value):
    written = {"initial": {"X": 1, "Z": 1}, "step": {"X": "X", "Z": "Z"}, "observe": {"y": observation}}
    model = load({"model": written, "data": {"times": {"to": 2}}}, needs_data=False).model
    assert shown_scales(model).get("X") == scale
    found = [evaluate(link.value, {OBSERVED: 6.0}) for link in measurements(model)]
    assert found == ([] if value is None else [pytest.approx(value)])


def test_a_log_state_is_drawn_as_the_population_with_its_data(tmp_path, monkeypatch):
    data = cases.gompertz_data(20)
    fit = popfit.fit(LOG_WALK, data=data, out=tmp_path, plots=False)
    pyplot_before = "matplotlib.pyplot" in sys.modules
    drawn = figures(popfit.load_result(tmp_path))
    assert list(drawn) == ["fit", "decoding"]
    assert ("matplotlib.pyplot" in sys.modules) == pyplot_before
    state, strip = drawn["decoding"].axes
    assert state.get_ylabel() == "population, exp(P) (pairs)"
    np.testing.assert_allclose(line(state, "data")[:, 1], data["y"])
    np.testing.assert_allclose(line(state, "smoothed mean ≈ Viterbi")[:, 1], np.exp(fit.states["smoothed_mean"]))
    percent = 100 * np.expm1(fit.states["filtered_mean"] - fit.states["smoothed_mean"])
    np.testing.assert_allclose(line(strip, "filtered")[:, 1], percent, atol=1e-9)
    assert not text_faults(drawn["decoding"], monkeypatch)


def test_a_folder_of_release_1_is_drawn_with_its_data():
    stored = popfit.load_result(Path(__file__).parents[1] / "stored/format-1/fit")
    state = figures(stored)["decoding"].axes[0]
    assert state.get_ylabel() == "population, X"
    np.testing.assert_allclose(line(state, "data")[:, 1], stored.tables["fitted"]["observed"])


def test_a_forecast_has_its_history_threshold_and_one_time_axis():
    data = cases.gompertz_data(20)
    drawn = figures(popfit.forecast(LOG_WALK, 3, below=50, simulations=100, data=data))["forecast"]
    for ax in drawn.axes:
        np.testing.assert_allclose(line(ax, "data")[:, 1], data["y"])
        assert line(ax, "threshold")[0, 1] == pytest.approx(50)
        assert 30 < line(ax, "median")[-1, 1] < 300
    assert len(drawn.axes) == 2
    assert len({ax.get_xlim() for ax in drawn.axes}) == 1


def test_an_ode_is_its_own_curve_between_the_rows():
    model = {
        "initial": {"S": 990, "I": 10},
        "flows": {"infection": {"from": "S", "to": "I", "rate": "I / 500"}, "recovery": {"from": "I", "rate": 0.5}},
        "observe": {"cases": "poisson(infection)"},
    }
    data = pd.DataFrame({"time": [2, 4, 6, 8], "cases": [170, 680, 100, 14]})
    spec = {"model": model, "method": "trajectory", "engine": "numpy"}
    _, infectious, count = figures(popfit.fit(spec, data=data))["decoding"].axes

    def slopes(t, x):
        return [-x[0] * x[1] / 500, x[0] * x[1] / 500 - x[1] / 2]

    exact = solve_ivp(slopes, (0, 8), [990, 10], dense_output=True, rtol=1e-9).sol
    times, drawn = line(infectious, "trajectory").T
    assert len(times) > 100
    np.testing.assert_allclose(drawn, exact(times)[1], rtol=1e-4)
    np.testing.assert_allclose(line(count, "trajectory")[:, 1], exact(times - 2)[0] - exact(times)[0], rtol=2e-3)


def test_each_element_has_a_panel_on_shared_axes():
    model = {
        "dimensions": {"site": ["$a", "b", "c", "d", "e"]},
        "initial": {"N[site]": "10^site"},
        "step": {"N[site]": "N[site]"},
        "observe": {"y[site]": "poisson(N[site])", "all": "poisson(sum(N[j] for j in site))"},
    }
    drawn = figures(popfit.simulate({"model": model, "data": {"times": {"to": 4}}, "seed": 1}))
    assert list(drawn) == ["simulations", "simulations-2"]
    plain, indexed = drawn.values()
    assert [ax.get_ylabel() for ax in plain.axes] == ["all"]
    assert [ax.get_title("left") for ax in indexed.axes] == ["$a", "b", "c", "d", "e"]
    assert len({(ax.get_xlim(), ax.get_ylim(), ax.get_yscale()) for ax in indexed.axes}) == 1
    assert indexed.axes[0].get_yscale() == "log"
    assert indexed.get_supylabel() == "y, by site"


def test_many_series_are_counted_truly_and_drawn_over_their_own_years(monkeypatch):
    names = [f"$ Columba palumbus of the long wood, number {k}" for k in range(50)]
    years = np.arange(1950, 2020)
    parts = [
        pd.DataFrame({"series": name, "time": years, "observable": "y"}).assign(
            observed=np.where((years >= 1950 + k) & (years < 1960 + k), 10.0 ** (k % 7), np.nan)
        )
        for k, name in enumerate(names)
    ]
    fitted = pd.concat(parts).assign(fitted=1.0, fitted_lower=1, fitted_upper=1, predicted_lower=1, predicted_upper=1)
    estimates = pd.DataFrame({"series": names, "parameter": "r", "kind": "free", "estimate": 1, "lower": 0, "upper": 2})
    estimates.loc[:5, ["parameter", "kind"]] = None
    result = popfit.Result("fit", "custom", "kalman", 1, 1, tables={"fitted": fitted, "series": estimates})
    drawn = figures(result)
    assert (drawn["fit"].get_suptitle(), len(drawn["fit"].axes)) == ("The first 48 of 50 panels", 48)
    assert drawn["fit"].axes[20].get_xlim() == pytest.approx((1970, 1979), abs=0.5)
    assert drawn["series"].get_suptitle() == "6 of 50 series have no fit"
    assert len(drawn["series"].axes[0].get_yticks()) == 44
    assert not [fault for figure in drawn.values() for fault in text_faults(figure, monkeypatch)]


def test_the_diagram_has_each_compartment_and_flow_once(monkeypatch):
    flows = {
        "birth[age]": {"to": "S[age]", "rate": 1},
        "ageing[age]": {"from": "S[age]", "to": "S[age + 1]", "rate": 0.1},
        "infection[age]": {"from": "S[age]", "to": "I[age]", "rate": "0.01 * I[age]"},
        "vaccination[age]": {"from": "S[age]", "to": "R[age]", "rate": 0.1},
        "recovery[age]": {"from": "I[age]", "to": "R[age]", "rate": 0.5, "stages": 3},
        "waning[age]": {"from": "R[age]", "to": "S[age]", "rate": 0.1},
        "death[age]": {"from": "R[age]", "rate": 0.1},
    }
    initial = {f"{name}[age]": 30 for name in "SIR"}
    model = {"dimensions": {"age": 4}, "initial": initial, "flows": flows, "observe": {"y": "poisson(I[1])"}}
    result = popfit.check({"model": model, "data": {"times": {"to": 2}}})
    diagram = figures(result)["compartments"]
    texts = [text.get_text() for text in diagram.axes[0].texts]
    for expected in (*initial, "3 stages", *(name.removesuffix("[age]") for name in flows)):
        assert texts.count(expected) == 1
    assert not text_faults(diagram, monkeypatch)
    assert not figures(replace(result, command="profile"))
