"""The Kalman filter and smoother against the joint normal distribution of all states and observations."""

import numpy as np
import pytest
from engines.rigs import ENGINES
from filters.references import (
    AUTOREGRESSION,
    FLAT,
    NA,
    TIMES,
    Dense,
    Y,
    decoded,
    dense_autoregression,
    loglik,
    problem_of,
)
from scipy import stats

from popfit.filters.decoding import KINDS
from popfit.filters.kalman.blocks import independent_blocks
from popfit.filters.kalman.filter import KalmanFilter
from popfit.filters.kalman.linear_model import linear_model

COUPLED = {
    "parameters": {"a": 0.6, "q": 0.5},
    "let": {"shared": "normal(0, q)"},
    "initial": {"u": "normal(1, 2)", "v": "0.5 * u + normal(0, 1)"},
    "step": {"u": "a * u - 0.3 * v + sin(t) + shared", "v": "0.2 * u + 0.9 * v - 2 * shared + normal(1, 0.3)"},
    "observe": {"y": "normal(u + v, 0.4)", "z": "2 * v - 1 + normal(0, 0.7)"},
}
TREND = {
    "initial": {"level": "flat", "slope": "flat"},
    "step": {"level": "normal(level + slope, 0.3)", "slope": "normal(slope, 0.2)"},
    "observe": {"y": "normal(level, 0.4)"},
}
Z = [2.0, NA, 3.5, 4.1, 5.0, NA, 9.3, 8.0]


def dense_coupled(series, a=0.6, q=0.5):
    return Dense(
        series.times,
        series.y,
        A=[[a, -0.3], [0.2, 0.9]],
        c=lambda t: [np.sin(t), 1],
        Q=[[q**2, -2 * q**2], [-2 * q**2, 4 * q**2 + 0.09]],
        H=[[1, 1], [0, 2]],
        d=[0, -1],
        R=[0.16, 0.49],
        mean=[1, 0.5],
        variance=[[4, 2], [2, 2]],
    )


def assert_moments(columns, dense, state=0, first=0):
    for kind in KINDS:
        start = first if kind == "predicted" else 0 if kind == "smoothed" else max(first - 1, 0)
        mean, sd = dense.moments(kind, state, start)
        found = [columns[f"{kind}_{statistic}"][start:] for statistic in ("mean", "sd", "lower", "upper")]
        np.testing.assert_allclose(found, [mean, sd, *stats.norm(mean, sd).interval(0.95)], atol=1e-9, rtol=0)
    assert np.isnan(columns["predicted_mean"][:first]).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_several_states_with_gaps_replicates_and_shared_noise(engine):
    problem = problem_of(COUPLED, {"time": TIMES, "y": Y, "z": Z})
    kalman, series = KalmanFilter(problem, engine), problem.series[0]
    batch = np.array([[0.6, 0.5], [-0.2, 1.5], [1.1, 0.05]])
    assert kalman.loglik(batch) == pytest.approx([dense_coupled(series, *values).loglik() for values in batch])
    decoding, dense = decoded(kalman), dense_coupled(series)
    assert decoding.loglik == pytest.approx(dense.by_row())
    for k, state in enumerate("uv"):
        assert_moments(decoding.states[state], dense, k)


def test_forecasts_and_residuals():
    problem = problem_of(AUTOREGRESSION, {"time": TIMES, "y": Y})
    series, forecasts = problem.series[0], decoded(KalmanFilter(problem, "numpy")).forecasts["y"]
    mean, sd = dense_autoregression(series).moments("predicted")
    ahead = stats.norm(mean, np.hypot(sd, 0.4))
    assert forecasts["upper"] == pytest.approx(ahead.ppf(0.975))
    assert forecasts["upto"] == pytest.approx(ahead.cdf(series.y[:, 0]), nan_ok=True)


@pytest.mark.parametrize(("times", "given"), [(TIMES, 1), ([1, *TIMES[:-1]], 2)])
def test_a_flat_start_is_conditional_on_the_first_time(times, given):
    problem = problem_of(FLAT, {"time": times, "y": Y})
    kalman, dense = KalmanFilter(problem, "numpy"), dense_autoregression(problem.series[0], flat=[0])
    assert loglik(kalman) == pytest.approx(dense.loglik(given))
    assert_moments(decoded(kalman).states["x"], dense, first=1)


@pytest.mark.parametrize("engine", ENGINES)
def test_two_flat_states_take_two_observations(engine):
    problem = problem_of(TREND, {"time": TIMES, "y": Y})
    series, kalman = problem.series[0], KalmanFilter(problem, engine)
    dense = Dense(
        series.times,
        series.y,
        A=[[1, 1], [0, 1]],
        c=0,
        Q=np.diag([0.09, 0.04]),
        H=[1, 0],
        d=0,
        R=0.16,
        mean=[0, 0],
        variance=np.zeros((2, 2)),
        t0=1,
        flat=[0, 1],
    )
    assert loglik(kalman) == pytest.approx(dense.loglik(2))
    for k, state in enumerate(TREND["initial"]):
        assert_moments(decoded(kalman).states[state], dense, k, first=2)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1990, 1), (1e6, 1e4), (0, 1e-6)])
def test_flat_coefficients_are_least_squares_whatever_the_units(origin, unit):
    model = {
        "initial": {"a": "flat", "b": "flat"},
        "step": {"a": "a", "b": "b"},
        "observe": {"y": "normal(a + b * w, 1)"},
    }
    x, y = np.arange(1.0, 21), np.random.default_rng(1).normal(size=20)
    kalman = KalmanFilter(problem_of(model, {"time": x, "w": origin + unit * x, "y": y}), "numpy")
    line, covariance = np.polyfit(x, y, 1, cov="unscaled")
    volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    assert loglik(kalman) == pytest.approx(stats.norm(np.polyval(line, x)).logpdf(y).sum() + volume)
    decoding = decoded(kalman)
    assert decoding.signals["y"]["smoothed_mean"] == pytest.approx(np.polyval(line, x), abs=1e-5)
    assert decoding.states["b"]["smoothed_sd"] * unit == pytest.approx(np.sqrt(covariance[0, 0]), rel=1e-4)


def test_a_first_row_that_says_nothing_of_a_flat_state():
    model = FLAT | {"observe": {"y": "normal(x * (t > 0), s)"}}
    kalman = KalmanFilter(problem_of(model, {"time": [0, *TIMES], "y": [0.2, *Y]}), "numpy")
    dense = dense_autoregression(problem_of(FLAT, {"time": TIMES, "y": Y}).series[0], flat=[0])
    assert loglik(kalman) == pytest.approx(dense.loglik(1))


def test_a_flat_state_that_nothing_sees_stays_unknown():
    model = FLAT | {"initial": {"x": "flat", "u": "flat"}, "step": FLAT["step"] | {"u": "normal(u + x, 1)"}}
    problem = problem_of(model, {"time": TIMES, "y": Y})
    kalman, dense = KalmanFilter(problem, "numpy"), dense_autoregression(problem.series[0], flat=[0])
    assert loglik(kalman) == pytest.approx(dense.loglik(1))
    assert_moments(decoded(kalman).states["x"], dense, first=1)
    assert np.isnan(decoded(kalman).states["u"]["smoothed_mean"]).all()


@pytest.mark.parametrize("scale", ["natural", "log"])
def test_the_likelihood_is_that_of_the_numbers_in_the_file(scale):
    values = {"r": 0.4, "K": 3, "sigma": 0.5, "tau": 0.4, "X_0": 2}
    columns = {"time": TIMES, "y": Y if scale == "log" else np.exp(Y)}
    problem = problem_of("gompertz", columns, {"scale": scale}, parameters=values)
    series, kalman, kept = problem.series[0], KalmanFilter(problem, "numpy"), np.exp(-0.4)
    logs = np.log(series.y)
    dense = Dense(
        series.times, logs, A=kept, c=(1 - kept) * np.log(3), Q=0.25, H=1, d=0, R=0.16, mean=np.log(2), variance=0
    )
    assert loglik(kalman) == pytest.approx(dense.loglik() - (scale == "natural") * np.nansum(logs))
    mean, sd = dense.moments("smoothed")
    smoothed, columns = stats.lognorm(sd, scale=np.exp(mean)), decoded(kalman).states["X"]
    assert columns["smoothed_mean"] == pytest.approx(smoothed.mean())
    assert columns["smoothed_sd"] == pytest.approx(smoothed.std())
    assert columns["smoothed_lower"] == pytest.approx(smoothed.ppf(0.025))


def test_a_flat_start_on_the_log_scale_takes_no_jacobian_for_the_first_row():
    model = {"initial": {"N": "flat"}, "step": {"N": "N^0.7 * exp(normal(0.3, 0.5))"}}
    model["observe"] = {"y": "lognormal(log(N), 0.4)"}
    logs = problem_of(model, {"time": TIMES, "y": Y}, {"scale": "log"})
    natural = problem_of(model, {"time": TIMES, "y": np.exp(Y)})
    expected = dense_autoregression(problem_of(FLAT, {"time": TIMES, "y": Y}).series[0], flat=[0]).loglik(1)
    assert loglik(KalmanFilter(logs, "numpy")) == pytest.approx(expected)
    assert loglik(KalmanFilter(natural, "numpy")) == pytest.approx(expected - np.nansum(Y[1:]))


def test_a_negative_sd_is_impossible():
    kalman = KalmanFilter(problem_of(AUTOREGRESSION, {"time": TIMES, "y": Y}), "numpy")
    assert (kalman.loglik(np.array([[0.7, -0.5, 0.4, 1], [0.7, 0.5, -0.4, 1]])) == -np.inf).all()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"step": {"x": "normal(a * x^2, q)"}}, "step of x is not linear"),
        ({"step": {"x": "normal(a * x, q * x)"}}, "step of x is not linear"),
        ({"step": {"x": "student_t(4, a * x, q)"}}, "step of x is not linear"),
        ({"initial": {"x": "uniform(0, m)"}}, "initial value of x is not Gaussian"),
        ({"observe": {"y": "normal(x, s * x)"}}, "constant sd"),
        ({"observe": {"y": "student_t(4, x, s)"}}, "not observed with normal"),
    ],
)
def test_models_that_are_not_linear_and_gaussian(change, said):
    assert said in linear_model(problem_of(AUTOREGRESSION | change, {"y": Y}).model)


@pytest.mark.parametrize("scale", ["natural", "log"])
def test_a_value_spent_on_a_flat_state_takes_no_jacobian(scale):
    """The second state is first seen in a row where the other's value counts, so the two parts must add up."""

    def walks(**columns):
        model = {
            "initial": {name.upper(): "flat" for name in columns},
            "step": {name.upper(): f"lognormal(log({name.upper()}), 0.3)" for name in columns},
            "observe": {name: f"lognormal(log({name.upper()}), 0.2)" for name in columns},
        }
        written = {name: np.log(y) if scale == "log" else y for name, y in columns.items()}
        return KalmanFilter(problem_of(model, {"time": range(4)} | written, {"scale": scale}), "numpy")

    a, b = [5.0, 7, 6, 9], [np.nan, 40, 55, 35]
    both = walks(a=a, b=b)
    assert loglik(both) == pytest.approx(loglik(walks(a=a)) + loglik(walks(b=b)), abs=1e-10)
    rows = decoded(both).loglik + both.problem.series[0].jacobian
    assert np.isnan(rows[0]) and rows[1:].sum() == pytest.approx(loglik(both))


@pytest.mark.parametrize("engine", ENGINES)
def test_independent_blocks_of_states(engine, monkeypatch):
    """Two linked states lie on either side of a flat one, and a batch is filtered in parts."""
    monkeypatch.setattr("popfit.filters.kalman.likelihood.BATCH_VALUES", 90)
    model = {
        "parameters": {"a": 0.5},
        "initial": {"u": "normal(1, 1)", "x": "flat", "v": 2, "unseen": 0},
        "step": {"u": "normal(a * v, 0.3)", "x": "normal(x, 0.2)", "v": "normal(v, 0.1)", "unseen": "normal(0, 1)"},
        "observe": {"y": "normal(x, 0.4)", "z": "normal(u, 0.5)"},
    }
    y = np.random.default_rng(1).normal(size=(6, 2))
    kalman = KalmanFilter(problem_of(model, {"time": range(6), "y": y[:, 0], "z": y[:, 1]}), engine)
    assert [block.states.tolist() for block in independent_blocks(kalman.form)] == [[0, 2], [1], [3]]

    def dense(a):
        A, H = np.diag([0.0, 1, 1, 0]), [[0, 1, 0, 0], [1, 0, 0, 0]]
        A[0, 2] = a
        start = {"mean": [1, 0, 2, 0], "variance": np.diag([1.0, 0, 0, 0]), "flat": [1]}
        return Dense(range(6), y, A=A, c=0, Q=np.diag([0.09, 0.04, 0.01, 1]), H=H, d=[0, 0], R=[0.16, 0.25], **start)

    slopes = np.array([0.5, -0.2, 0.9])
    assert kalman.loglik(slopes[:, None]) == pytest.approx([dense(a).loglik(1) for a in slopes])
    states = decoded(kalman).states
    for k, name in enumerate(model["initial"]):
        found = [states[name]["smoothed_mean"], states[name]["smoothed_sd"]]
        np.testing.assert_allclose(found, dense(0.5).moments("smoothed", k), atol=1e-7)
