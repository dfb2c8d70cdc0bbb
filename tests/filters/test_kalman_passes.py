"""The Kalman filter's exact gradient against differences, and many series or states at once against one at a time."""

import numpy as np
import pytest
from engines.rigs import ENGINES
from filters.references import NA, Dense, problem_of

from popfit.filters.decoding import end_to_end
from popfit.filters.kalman.filter import KalmanFilter
from popfit.methods import choose_method

# Series of other lengths and spacings, with replicates, a late first value, and gaps in either observable.
TIMES = {"a": [1, 2, 3, 3, 4, 7, 8], "b": [2, 3, 5, 6, 9], "c": [1, 4, 4, 5, 6, 7], "d": [3, 4]}


def panel(seed=1):
    rng, site = np.random.default_rng(seed), [name for name, times in TIMES.items() for _ in times]
    y, z, w = rng.lognormal(0.5, 0.4, (3, len(site)))
    y[[4, 9, 14]], z[[0, 1, 9, 16]] = NA, NA
    return {"site": site, "time": np.concatenate(list(TIMES.values())), "y": y, "z": z, "w": w}


MODELS = {
    "random start, shared noise, and a parameter in every matrix": {
        "parameters": {"a": 0.6, "q": 0.5, "m": 1.2, "s": {"start": 0.4, "per_series": True}, "g": 0.3},
        "let": {"shared": "normal(0, q)"},
        "initial": {"u": "normal(m, 2 * q)", "v": "a * u + normal(0, 1)"},
        "step": {"u": "a * u - g * w * v + m * sin(t) + shared", "v": "0.2 * u + 0.9 * v - g * shared"},
        "observe": {"y": "normal(u + g * v, s * w)", "z": "normal(a * w * v - m, 0.7)"},
    },
    "flat states that parameters turn and see": {
        "parameters": {"a": 0.8, "q": 0.3, "g": 0.4, "s": 0.5},
        "initial": {"level": "flat", "slope": "flat", "third": "flat"},
        "step": {"level": "normal(level + g * slope, q)", "slope": "normal(a * slope, 0.2)", "third": "g * third"},
        "observe": {"y": "normal(level + a * w * third, s)", "z": "normal(g * level - slope, 0.3)"},
    },
    "stationary beside flat, on the log scale, in two blocks": {
        "parameters": {"a": 0.5, "b": -0.3, "c": 0.2, "q": 0.3, "s": 0.2},
        "initial": {"x": "stationary", "u": "stationary", "N": "flat", "other": "stationary"},
        "step": {
            "x": "normal(a * x + b * u + c, q)",
            "u": "x",
            "N": "N * exp(x + normal(0, s))",
            "other": "normal(b * other + a, q)",
        },
        "observe": {"y": "lognormal(log(N), s)", "z": "normal(other, c)"},
    },
    "more states than are unrolled": {
        "dimensions": {"k": 6},
        "parameters": {"a[k]": 0.5, "b": 0.2, "q": 0.4, "s": 0.3},
        "initial": {"x[k]": "stationary"},
        "step": {"x[k]": "normal(a[k] * x[k] - b * mean(x[j] for j in k), q)"},
        "observe": {"y": "normal(sum(x[j] for j in k), s)", "z": "normal(s * x[2] + b, 0.5)"},
    },
}


def batch_near(space, size=3):
    return space.values * np.random.default_rng(2).uniform(0.8, 1.2, (size, len(space.values)))


def assert_gradients(exact, values):
    logliks, slopes = exact.gradients(values)
    steps = 1e-5 * np.eye(values.shape[1])
    differences = [(exact.loglik(at + steps) - exact.loglik(at - steps)) / 2e-5 for at in values]
    assert np.isfinite(logliks).all()
    np.testing.assert_allclose(logliks, exact.loglik(values), rtol=1e-11)
    np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_gradients_of_several_series(name):
    problem = problem_of(MODELS[name], panel(), {"series": "site"})
    values, (reference, *others) = batch_near(problem.space), (KalmanFilter(problem, engine) for engine in ENGINES)
    assert_gradients(reference, values)
    for other in others:
        for found, expected in zip(other.gradients(values), reference.gradients(values), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("steady", [True, False])
def test_a_sampler_gets_the_same_gradients(steady):
    """Its entries are compiled if the covariate differs only between series. One member is impossible."""
    model = {
        "parameters": {"a": 0.6, "q": 0.5, "unit": {"fixed": 2}, "s": {"start": 0.4, "per_series": True}},
        "initial": {"u": "normal(w, unit * q)"},
        "step": {"u": "normal(exp(-a * dt) * u + a * w, q)"},
        "observe": {"y": "normal(unit * u, s * w)"},
    }
    data = panel()
    data["w"] = [1 + "abcd".index(site) for site in data["site"]] if steady else data["w"]
    problem = problem_of(model, data, {"series": "site"})
    reference, sampled = KalmanFilter(problem, "numpy"), KalmanFilter(problem, "compiled").for_sampling()
    for size in (11, 3, 1):
        values = batch_near(problem.space, size)
        values[1:2, problem.space.names.index("q")] = -1
        (logliks, slopes), expected = sampled.gradients(values), reference.gradients(values)
        possible = values[:, problem.space.names.index("q")] > 0
        np.testing.assert_allclose(logliks, expected[0], rtol=1e-11)
        np.testing.assert_allclose(slopes[possible], expected[1][possible], rtol=1e-8, atol=1e-9)
        assert (np.isfinite(logliks) == possible).all()


@pytest.mark.parametrize("name", list(MODELS)[:3])
def test_series_side_by_side_are_as_each_alone(name):
    problem = problem_of(MODELS[name], panel(), {"series": "site"})
    kalman, values = KalmanFilter(problem, "numpy"), batch_near(problem.space)
    alone = sum(kalman.series_loglik(values, series) + series.total_jacobian for series in problem.series)
    np.testing.assert_allclose(kalman.loglik(values), alone, rtol=1e-11)

    found = end_to_end(kalman.decode_each(values[0], 0, residuals=True))
    expected = end_to_end([kalman.decode(values[0], series, 0, residuals=True) for series in problem.series])
    np.testing.assert_allclose(found.loglik, expected.loglik, atol=1e-10)
    for table in ("states", "signals", "forecasts"):
        for quantity, columns in getattr(expected, table).items():
            for key, column in columns.items():
                np.testing.assert_allclose(getattr(found, table)[quantity][key], column, rtol=1e-7, atol=1e-7)


def test_an_entry_need_not_be_defined_where_there_is_no_value():
    model = {
        "parameters": {"b": 0.7, "s": 0.4},
        "initial": {"x": "normal(0, 1)"},
        "step": {"x": "normal(b * x, 0.3)"},
        "observe": {"y": "normal(b * x / effort + b * log(effort), s / effort)"},
    }
    problem = problem_of(model, {"time": range(4), "effort": [1, 0, 2, 3], "y": [0.3, NA, 0.9, 1.1]})
    assert_gradients(KalmanFilter(problem, "numpy"), batch_near(problem.space))


@pytest.mark.parametrize("start", ["flat", "stationary", {"start": 2, "min": 0, "per_series": True}])
def test_gradients_of_the_restricted_likelihood(start):
    own = isinstance(start, dict)
    model = {
        "parameters": {"r": 0.1, "again": 0.2, "b": 0.1, "c": 0.7, "q": 0.3, "s": 0.2} | ({"N0": start} if own else {}),
        "initial": {"N": "N0" if own else start},
        "step": {"N": "lognormal(c * log(N) + r + 2 * again, q)"},
        "observe": {"y": "lognormal(log(N) + b * w^c, s)"},
    }
    method = choose_method(problem_of(model, panel(), {"series": "site"}, method={"name": "kalman", "reml": True}))
    assert len(method.effects) == 3 + own
    assert_gradients(method.exact(1), batch_near(method.space, 2))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_ring_of_sites_is_their_joint_normal(engine):
    sites, rows = 7, 5
    ring = 0.6 * np.eye(sites) + 0.2 * np.roll(np.eye(sites), 1, axis=1) - 0.1 * np.roll(np.eye(sites), -1, axis=1)
    model = {
        "dimensions": {"site": sites},
        "tables": {"ring[site, site]": ring.tolist()},
        "initial": {"x[site]": "normal(1, 2)"},
        "step": {"x[site]": "normal(sum(ring[site, j] * x[j] for j in site), 0.5)"},
        "observe": {"y[site]": "normal(x[site], 0.3)"},
    }
    y = np.random.default_rng(3).normal(size=(rows, sites))
    y[1, 2] = y[3, :] = NA
    times = np.arange(1, rows + 1)
    long = {"time": np.repeat(times, sites), "site": np.tile(np.arange(1, sites + 1), rows), "y": y.ravel()}
    problem, same = problem_of(model, long), np.eye(sites)
    start = {"mean": np.ones(sites), "variance": 4 * same}
    dense = Dense(times, y, A=ring, c=0, Q=0.25 * same, H=same, d=np.zeros(sites), R=np.full(sites, 0.09), **start)
    kalman, values = KalmanFilter(problem, engine), problem.space.values
    assert kalman.loglik(values[None])[0] == pytest.approx(dense.loglik())
    smoothed = kalman.decode_each(values, 0)[0].states["x[3]"]
    np.testing.assert_allclose([smoothed["smoothed_mean"], smoothed["smoothed_sd"]], dense.moments("smoothed", 2))


def test_draws_decoded_together_are_as_each_alone(monkeypatch):
    """The series fall into several groups, the draws into several passes, and one quantity spans both blocks."""
    monkeypatch.setattr("popfit.filters.kalman.likelihood.BATCH_VALUES", 1500)
    model = MODELS["stationary beside flat, on the log scale, in two blocks"] | {"track": {"both": "x + c * other"}}
    problem = problem_of(model, panel(), {"series": "site"})
    kalman, draws = KalmanFilter(problem, "numpy"), batch_near(problem.space, 4)
    found = kalman.decode_draws(draws, 0, only_smoothed=True).states
    alone = end_to_end([kalman.decode(values, series, 0) for values in draws for series in problem.series]).states
    for name in ("N", "both"):
        np.testing.assert_allclose(found[name]["smoothed_upper"], alone[name]["smoothed_upper"], rtol=1e-8)
    c = np.repeat(draws[:, problem.space.names.index("c")], sum(map(len, problem.series)))
    np.testing.assert_allclose(
        found["both"]["smoothed_sd"], np.hypot(alone["x"]["smoothed_sd"], c * alone["other"]["smoothed_sd"])
    )


@pytest.mark.parametrize("parameters", [{}, {"q": {"fixed": 0}}])
def test_a_model_with_nothing_free_has_a_gradient_of_zeros(parameters):
    model = {
        "initial": {"x": 1},
        "step": {"x": f"normal(x, {'sqrt(q)' if parameters else 0})"},
        "observe": {"y": "normal(x, 1)"},
    }
    problem = problem_of(model, {"time": [1, 2], "y": [1.0, 1.0]}, parameters=parameters)
    logliks, slopes = KalmanFilter(problem, "numpy").gradients(problem.space.values[None])
    assert (logliks[0], slopes.tolist()) == (pytest.approx(-np.log(2 * np.pi)), [[0.0] * len(parameters)])
