"""The gradient of the skeleton's likelihood, against a closed form and against differences."""

import cases
import numpy as np
import pytest
from engines.rigs import ENGINES
from filters.references import NA, problem_of
from scipy import stats

import popfit
from popfit.filters.trajectory.filter import SquaresFilter, TrajectoryFilter
from popfit.methods.exact.objective import Loglik, Objective

TIMES, Y = np.arange(1.0, 6), np.array([14, 22, NA, 52, 61])
GROWTH = {"initial": {"N": "N_0"}, "ode": {"N": "r * N * (1 - N / K)"}, "observe": {"y": "normal(N, s)"}}
STARTS = {"r": 0.6, "K": 100, "N_0": 10, "s": 5}


def growth(changes=None, starts=None, y=Y, data=None):
    model = {key: value for key, value in (GROWTH | (changes or {})).items() if value}
    columns = {"time": TIMES, "y": y} | ({"rain": [1, 3, 0, 2, 1]} if "rain" in str(model) else {})
    return problem_of(model, columns, {"t0": 1} | (data or {}), parameters=STARTS | (starts or {}))


def assert_agrees_with_differences(exact, error=1e-4):
    space = exact.problem.space
    objective, points = Loglik(exact, space), space.start + np.array([[0.0], [0.05]])
    logliks, slopes = exact.gradients(space.natural(points))
    assert exact.has_gradient and np.isfinite(slopes).all()
    assert logliks == pytest.approx(objective(points), rel=1e-8)
    differences = np.array([Objective.value_and_gradient(objective, point)[1] for point in points])
    assert objective.values_and_gradients(points)[1] == pytest.approx(differences, rel=error, abs=error)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("start", [10.0, 100.0], ids=["growing", "at rest"])
def test_logistic_growth_has_its_closed_form(engine, start):
    """At rest the solver could stride, were it not for the sensitivities. Complex steps give exact derivatives."""

    def loglik(r, K, N_0, s):
        errors = (Y - K / (1 + (K / N_0 - 1) * np.exp(-r * (TIMES - 1))))[~np.isnan(Y)]
        return np.sum(-0.5 * (errors / s) ** 2 - np.log(s))

    space = (problem := growth(starts={"r": 3, "N_0": start})).space
    stepped = [dict(zip(space.names, row, strict=True)) for row in space.values + 1e-30j * np.eye(4)]
    expected = [loglik(**values).imag / 1e-30 for values in stepped]
    found = TrajectoryFilter(problem, engine).gradients(space.values[None])[1][0]
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-8)


CULL = {"events": {"cull": {"at": 3, "set": {"N": "N * K / (K + s)"}}}}
KINDS = {
    "events, covariates and sums": CULL
    | {
        "ode": {"N": "r * rain * N * (1 - N / K) * if_else(t > 2.5, 1, 0.5)"},
        "accumulate": {"seen": "N * s / 5"},
        "observe": {"y": "negbin(seen + N, s)"},
    },
    "steps": CULL
    | {"ode": None, "step": {"N": "N * exp(r * (1 - lag(N, 1) / K) + normal(0, 0.1))"}, "observe": {"y": "poisson(N)"}},
    "flows beside a map": {
        "ode": None,
        "initial": {"S": "10 * K", "I": "N_0", "b": "r"},
        "step": {"b": "0.9 * b + 0.1"},
        "dt": 0.5,
        "flows": {"infection": {"from": "S", "to": "I", "rate": "b * I / 1000"}},
        "observe": {"y": "rounded_normal(infection + I, s)"},
    },
    "stiff": {
        "initial": {"N": "N_0", "F": 0},
        "ode": {"N": "r * F * (1 - N / K)", "F": "1e6 * r * (N - F)"},
        "observe": {"y": "lognormal(log(N), s / 20)"},
    },
    "kinks": {"ode": {"N": "r * min(N, K / 4) + max(t - s / 2.1, 0)"}},
    "no states": {"initial": None, "ode": None, "observe": {"y": "student_t(s, N_0 * exp(r * t), K)"}},
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model(kind, engine):
    error = 1e-3 if kind == "kinks" else 1e-4  # differences magnify the solver's error at a kink
    assert_agrees_with_differences(TrajectoryFilter(growth(KINDS[kind]), engine), error)


@pytest.mark.parametrize("observe", ["poisson(N * s / 5)", "negbin(N, s)", "lognormal(log(N), s)", "normal(N, s)"])
def test_censored_values(observe):
    problem = growth({"observe": {"y": observe}}, y=["<15", "22", "", ">50", "61"], data={"censored": True})
    assert_agrees_with_differences(TrajectoryFilter(problem, "numpy"))


@pytest.mark.parametrize("scale", ["identity", "log"])
def test_least_squares(scale):
    assert_agrees_with_differences(SquaresFilter(growth({"observe": {"y": "N + s"}}), "numpy", scale))


def test_series_with_parameters_of_their_own():
    columns = {"site": list("aabb"), "time": [1, 2, 1, 2], "y": [12, 20, 30, 45]}
    starts = STARTS | {"N_0": {"start": 10, "min": 0, "per_series": True}, "K": {"fixed": 100}}
    problem = problem_of(GROWTH, columns, {"series": "site", "t0": 0}, parameters=starts)
    assert_agrees_with_differences(TrajectoryFilter(problem, "numpy"))


@pytest.mark.parametrize(
    "changes",
    [
        {"ode": {"N": "if_else(N < K, r * N, 0)"}},
        {"ode": {"N": "r * N * (t < K)"}},
        {"initial": {"N": "round(N_0)"}},
        {"observe": {"y": "normal(floor(N), s)"}},
    ],
)
def test_a_jump_that_can_move_leaves_the_gradient_to_differences(changes):
    assert not TrajectoryFilter(growth(changes), "numpy").has_gradient


def test_an_infinite_slope_leaves_the_likelihood_as_it_is():
    problem = growth({"initial": {"N": "N_0", "Z": 0}, "ode": {"N": "r * N * (1 - N / K) + sqrt(Z)", "Z": "r * Z"}})
    objective, point = Loglik(TrajectoryFilter(problem, "numpy"), problem.space), problem.space.start
    plain = Loglik(TrajectoryFilter(growth(), "numpy"), problem.space)
    for found, expected in zip(objective.value_and_gradient(point), plain.value_and_gradient(point), strict=True):
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("spoil", [lambda slopes: slopes + 3, lambda slopes: 1.2 * slopes, lambda slopes: 0 * slopes])
def test_a_wrong_gradient_does_not_change_a_fit(monkeypatch, spoil):
    right = TrajectoryFilter.series_gradients

    def wrong(self, values, series):
        logliks, slopes = right(self, values, series)
        return logliks, spoil(slopes)

    monkeypatch.setattr(TrajectoryFilter, "series_gradients", wrong)
    fit = popfit.fit(cases.line_spec(method={"starts": 1, "intervals": "wald"}), data=cases.line_data())
    estimates, covariance = cases.line_answer(cases.line_data())
    assert cases.numbers(fit, "estimate") == pytest.approx(estimates, rel=1e-4)
    assert cases.numbers(fit, "se") == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_a_fit_with_nothing_free_needs_no_gradient():
    data = cases.line_data()
    fit = popfit.fit(cases.line_spec(parameters={"a": {"fixed": 2}, "b": {"fixed": 0.5}}), data=data)
    assert fit.loglik == pytest.approx(stats.norm(2 + 0.5 * data["time"]).logpdf(data["y"]).sum())
